"""MT-PDHG's Figures 3 to 8: linear programs, the SVM on a tree at several rates and costs, and similar clients."""

from common import Study, error_at, last, priced, table

LP_RATES = {"1": "1", "1 and 10": "[1,1,1,10,10,10]", "10": "10", "50": "50"}
TREE_RATES = [(1, 1, 1), (3, 2, 1), (1, 2, 3), (6, 6, 6), (12, 2, 1), (1, 2, 12)]
AGENTS = (1, 5, 25)
COSTS = [(1, 1, 1), (1000, 10, 1)]


def linear_programs(study: Study) -> None:
    for size in ("problem.m=120 problem.n=300", "problem.m=300 problem.n=600")[: 1 if study.quick else 2]:
        line, rows = f"experiment=mt_pdhg_lp {size}", size.split()[0][10:]
        series = [
            study.run(
                f"lp {rows}/{method}, rates {name}", f"{line} algorithm={method} algorithm.rates={rates}", "rounds=10"
            )
            for method in ("mt_pdhg", "pdhg")
            for name, rates in LP_RATES.items()
        ]
        study.figure(f"mt_pdhg_3_4_m{rows}", series, "kkt_residual", ["round", "seconds"], log_cost=False)
        residuals = [last(each, "kkt_residual") for each in series]
        table([f"m = {rows}, rates", *LP_RATES], [["mt_pdhg", *residuals[:4]], ["pdhg", *residuals[4:]]])


def trees(study: Study) -> None:
    for method, more in (("mt_pdhg", ""), ("amt_pdhg", "problem.l2=0.01 rounds=500")):
        line, quick = (
            f"experiment=mt_pdhg_svm algorithm={method} {more}",
            "rounds=3 algorithm.inner_steps=2 data=breast_cancer",
        )
        series = [
            study.run(f"{method}/{rates}", f"{line} 'algorithm.rates={list(rates)}'", quick) for rates in TREE_RATES
        ]
        study.figure(f"{method}_5", series, "gap", ["round"])
        rows = [[s.label, s.runs[0].result["hyperparameters"]["mean_rate"], last(s, "gap")] for s in series]
        for costs in COSTS:
            amortized = [sum(n * c / r for n, c, r in zip(AGENTS, costs, rates, strict=True)) for rates in TREE_RATES]
            scaled = [priced(each, round_=cost) for each, cost in zip(series, amortized, strict=True)]
            study.figure(f"{method}_{6 if method == 'mt_pdhg' else 7}_{costs[0]}", scaled, "gap", ["cost"])
            for row, each in zip(rows, scaled, strict=True):
                row.append(error_at(each, "cost", min(last(other, "cost") for other in scaled), "gap"))
        table([f"{method}, rates", "mean rate", "last gap", *(f"gap at one budget, costs {c}" for c in COSTS)], rows)


def similarity(study: Study) -> None:
    """Type 1 ignores the similarity: it has the worst-case a = 2√m, and no bound on the duals."""
    setups = {"type 0": "", "type 1": "algorithm.similarity=6.32 algorithm.penalty=hard"}
    for method, more in (("mt_pdhg", ""), ("amt_pdhg", "problem.l2=0.1 rounds=200")):
        series, shares = [], (0.1, 0.4, 0.8)
        for name, setup in setups.items():
            warm = "algorithm.warm_start=2000" * (method == "amt_pdhg" and not setup)
            line = f"experiment=mt_pdhg_similarity algorithm={method} {more} {setup} {warm}"
            for share in shares:
                label = f"similar {method}/{name}, private {share}"
                series.append(study.run(label, f"{line} partition.private={share}", "rounds=3 data=breast_cancer"))
        study.figure(f"{method}_8", series, "gap", ["round"])
        needed = [each.cost_to(1e-2, "round", "gap") for each in series]
        table(
            [f"{method}: rounds to 1e-2, private share", *map(str, shares)],
            [["type 0", *needed[:3]], ["type 1", *needed[3:]]],
        )


def main(arguments: list[str] | None = None) -> None:
    study = Study("mt_pdhg", __doc__, arguments)
    linear_programs(study)
    similarity(study)
    trees(study)


if __name__ == "__main__":
    main()
