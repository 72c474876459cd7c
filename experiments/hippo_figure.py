"""HIPPO's Figure 1: more Newton agents, against rounds and against computation."""

from common import Study, table
from search import SETTINGS, Goal, Method, compare

BUDGET = 12
SHARES = (20, 50, 80, 100)
GOAL = Goal("mean_error", 1e-6, 30_000, "round")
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


if __name__ == "__main__":
    main()
