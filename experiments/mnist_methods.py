"""The federated methods on MNIST under an IID and a Dirichlet(0.1) split: accuracy against bytes."""

from common import Study, last, table

GOSSIP = "topology=small_world rounds=640 logger.every=16"
METHODS = {"fedavg": "", "fedprox": "", "scaffold": "", "fedpd": "", "dpsgd": GOSSIP, "next": GOSSIP}
COLUMNS = ("test_accuracy", "test_client_accuracy_min")


def main(arguments: list[str] | None = None) -> None:
    study = Study("mnist", __doc__, arguments)
    for split in ("iid", "dirichlet"):
        line, quick = f"experiment=mnist partition={split}", "rounds=1 data=digits data.test_share=0.2"
        series = [
            study.run(f"{split}/{name}", f"{line} algorithm={name} {more}", quick) for name, more in METHODS.items()
        ]
        study.figure(f"mnist_{split}", series, "test_accuracy", ["bytes", "computation"])
        rows = [[s.label, *(f"{last(s, c):.1%}" for c in COLUMNS), last(s, "bytes") / 1e6] for s in series]
        table([split, "accuracy", "worst client", "MB"], rows)


if __name__ == "__main__":
    main()
