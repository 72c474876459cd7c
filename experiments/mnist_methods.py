"""The federated methods on MNIST under an IID and a Dirichlet(0.1) split: accuracy against bytes.

The search for a step size goes by the training loss, so the test images play no part in it.
"""

from common import Study, table
from search import Goal, Method, compare

BUDGET = 6
SERVER, GOSSIP = ("fedavg", "fedprox", "scaffold", "fedpd"), ("dpsgd", "next")
FAMILIES = ((SERVER, "logger.every=2", 40), (GOSSIP, "topology=small_world logger.every=32", 640))


def main(arguments: list[str] | None = None) -> None:
    study = Study("mnist", __doc__, arguments)
    for split in ("iid", "dirichlet"):
        series, rows = [], []
        for names, words, rounds in FAMILIES:
            line = f"experiment=mnist partition={split} {words}" + " data=digits data.test_share=0.2" * study.quick
            methods = {name: Method(f"algorithm={name}", {"step_size": None}, paper=None) for name in names}
            found = compare(study, split, line, methods, Goal("objective", 0, rounds, "round"), BUDGET)
            series += found.series(1)
            for name, each in found.entries.items():
                ends = [run.rows[-1] for run in each.runs if run]
                scores = [f"{end['test_accuracy']:.1%}" for end in ends]
                rows.append([name, *scores, each.values["step_size"], ends[0]["exchanges"], ends[0]["bytes"] / 1e6])
        study.figure(f"mnist_{split}", series, "test_accuracy", ["bytes", "computation"])
        table([split, "our defaults", "tuned", "tuned step", "exchanges", "MB"], rows)


if __name__ == "__main__":
    main()
