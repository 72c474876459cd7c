"""HIPPO's Figure 1: more Newton agents, against rounds and against computation, with all agents awake and with some."""

from dataclasses import replace

from common import Study, table
from search import SETTINGS, Goal, Method, compare

BUDGET = 12
SHARES = (20, 50, 80, 100)
GOAL = Goal("mean_error", 1e-6, 30_000, "round")
AWAKE = (0.5, 0.2)
"""The paper's C: the share of the agents that is active in a round."""
LINE = "experiment=hippo_lasso"
EPSILON = 77
"""Just above the largest L_i. A third of that diverges with gradient agents."""


def main(arguments: list[str] | None = None) -> None:
    study = Study("hippo", __doc__, arguments)
    methods = {f"HIPPO-{share}": Method(f"algorithm.newton_share={share / 100}", {"mu_z": None}) for share in SHARES}
    methods |= {
        f"HIPPO-{share}, Δ = ε": Method(
            f"algorithm.newton_share={share / 100} algorithm.epsilon={EPSILON}", {"mu_z": None}
        )
        for share in (20, 100)
    }
    found = compare(study, "lasso", LINE, methods | {"newton": Method("algorithm=newton", paper=None)}, GOAL, BUDGET)
    study.figure("hippo_1", found.series(0)[: len(SHARES)], "mean_error", ["round", "computation"], log_cost=False)
    table(["exchanges / computation", *SETTINGS, "tuned values"], found.rows("exchanges", "computation"))
    sleeping(study)


def sleeping(study: Study) -> None:
    """The paper's parameters and our defaults, without a search."""
    columns, goal = {}, replace(GOAL, limit=100_000)
    for awake in AWAKE:
        methods = {f"HIPPO-{share}": Method(f"algorithm.newton_share={share / 100}") for share in SHARES}
        found = compare(study, f"awake {awake}", f"{LINE} participation={awake}", methods, goal, BUDGET)
        study.figure(f"hippo_awake_{awake}", found.series(0), "mean_error", ["round", "computation"], log_cost=False)
        for place, setting in enumerate(SETTINGS[:2], 1):
            columns[f"C = {awake}, {setting}"] = [row[place] for row in found.rows("round", "computation")]
    rows = zip(methods, *columns.values(), strict=True)
    table(["rounds / computation", *columns], [list(row) for row in rows])


if __name__ == "__main__":
    main()
