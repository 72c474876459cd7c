"""OPTRA's Figures 1 to 5 with the paper's steps, the same problems with defaults and tuned, and its hard instance."""

from dataclasses import replace

from common import Study, last, priced, table
from search import SETTINGS, Goal, Method, compare

BUDGET = 12
STEP = {"step_size": None}
METHODS = {
    "optra": Method("algorithm=optra", {"nu": None, "horizon": None}),
    "apm_c": Method("algorithm=apm_c", {"c": None, "beta": None}),
    **{name: Method(f"algorithm={name}", STEP) for name in ("acc_dngd", "next", "extra", "dpsgd")},
}
ON_SUMS = {name: Method(f"algorithm={name} logger.every=1", paper=None) for name in ("lbfgs", "newton")}
GOALS = {"regression": Goal("bregman", 1e-4, 100_000), "logistic": Goal("bregman", 0.1, 75_000)}
"""Each limit is the cost of OPTRA's run in the paper."""
SMALL = {"regression": "data.rows=120", "logistic": "data=breast_cancer data.rows=120 data.scale=minmax"}
COSTS = ["cost", "exchanges", "computation"]


def figures(study: Study, problem: str, names: tuple[str, str, str]) -> None:
    """Each method runs the paper's number of rounds."""
    line, quick = f"experiment=optra_{problem}", f"rounds=8 {SMALL[problem]}"
    series = [study.run(f"{problem}/{method}", f"{line} algorithm={method}", quick) for method in METHODS]
    repriced = [priced(each, exchange=1, gradient=5) for each in series]
    study.figure(f"optra_{names[0]}", series, "bregman", COSTS)
    study.figure(f"optra_{names[1]}", series, "function_error", COSTS)
    study.figure(f"optra_{names[2]}", repriced, "bregman", COSTS[:1])
    accuracy, rows = GOALS[problem].accuracy, []
    for one, five in zip(series, repriced, strict=True):
        spent = [one.cost_to(accuracy, cost, "bregman") for cost in ("exchanges", "computation", "cost")]
        rows.append(
            [
                one.label,
                last(one, "bregman"),
                last(one, "function_error"),
                *spent,
                five.cost_to(accuracy, "cost", "bregman"),
            ]
        )
    table(
        [problem, "last Bregman distance", "last function error", "exchanges", "gradients", "cost, 1:1", "cost, 1:5"],
        rows,
    )


def main(arguments: list[str] | None = None) -> None:
    study = Study("optra", __doc__, arguments)
    for problem, names in (("regression", ("1", "2", "4")), ("logistic", ("3", "3_function_error", "5"))):
        figures(study, problem, names)
        line = f"experiment=optra_{problem}" + f" {SMALL[problem]}" * study.quick
        found = compare(study, f"{problem} compared", line, METHODS | ON_SUMS, GOALS[problem], BUDGET)
        table([problem, *SETTINGS, "tuned values"], found.rows("cost", "bytes"))
    methods = METHODS | {"primal_dual": Method("algorithm=primal_dual", {"nu": None})} | ON_SUMS
    methods = {
        name: replace(each, paper="" if name in ("optra", "primal_dual") else None) for name, each in methods.items()
    }
    found = compare(study, "worst case", "experiment=optra_worst_case", methods, Goal("bregman", 1e-4, 30_000), BUDGET)
    table(["hard instance", *SETTINGS, "tuned values"], found.rows())


if __name__ == "__main__":
    main()
