"""HIPPO's Figure 1: more Newton agents, against rounds and against computation."""

from common import Study, last, table


def main(arguments: list[str] | None = None) -> None:
    study, series = Study("hippo", __doc__, arguments), []
    for share in (20, 50, 80, 100):
        line = f"experiment=hippo_lasso algorithm.newton_share={share / 100} logger.every=20"
        series.append(study.run(f"HIPPO-{share}", line, "rounds=20"))
    study.figure("hippo_1", series, "mean_error", ["round", "computation"], log_cost=False)
    table(
        ["", "rounds", "computation", "gap"],
        [[s.label, *(last(s, c) for c in ("round", "computation", "gap"))] for s in series],
    )


if __name__ == "__main__":
    main()
