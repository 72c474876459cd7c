"""MT-PDHG's Figures 3 to 8: linear programs, the SVM on a tree at several rates and costs, and similar clients."""

from itertools import product

from common import Study, error_at, last, priced, table
from search import DEFAULTS, SETTINGS, Goal, Method, compare

BUDGET = 12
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
    methods = {
        f"{method}, rates {rate}": Method(f"algorithm={method} algorithm.rates={rate}", {"eta": None})
        for rate in (1, 10, 50)
        for method in ("mt_pdhg", "pdhg")
    }
    found = compare(study, "lp", "experiment=mt_pdhg_lp", methods, Goal("kkt_residual", 0.1, 15_000, "round"), BUDGET)
    table(["m = 120: rounds", *SETTINGS, "tuned values"], found.rows())


def trees(study: Study) -> None:
    for method, more in (("mt_pdhg", "rounds=1000"), ("amt_pdhg", "problem.l2=0.01 rounds=500")):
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


def svm_methods(study: Study) -> None:
    """A round is hundreds of subgradients, so the cost counts those too."""
    small = " data=breast_cancer" * study.quick
    for l2, name, knobs in ((0, "mt_pdhg", {"eta": None, "inner_steps": 50}), (0.01, "amt_pdhg", {"inner_steps": 50})):
        methods = {
            f"{name}, rates {rates}": Method(f"algorithm={name} 'algorithm.rates={list(rates)}'", knobs)
            for rates in ((1, 1, 1), (12, 2, 1), (6, 6, 6))
        }
        line, goal = f"experiment=mt_pdhg_svm problem.l2={l2} rounds=500{small}", Goal("gap", 1e-3, 250_000)
        found = compare(
            study, f"svm {l2}", line, methods | {"ssnal": Method("algorithm=ssnal", paper=None)}, goal, BUDGET
        )
        table(
            [f"l2 = {l2}: exchanges / computation", *SETTINGS, "tuned values"], found.rows("exchanges", "computation")
        )


def links(study: Study) -> None:
    """The messages over each level's links, by the meter, until the run has converged."""
    line, rows = f"experiment=mt_pdhg_svm {DEFAULTS} problem.l2=0.01 tol=1e-4 algorithm.inner_steps=50", []
    for prices in ("[1,1,1000]", "[1000,10,1]"):
        setups = {"equal rates": "algorithm.rates=1", "link_costs": ""}
        for name, setup in setups.items():
            words = f"{line} 'algorithm.link_costs={prices}' {setup}"
            result = study.run(f"links {prices} {name}", words, "rounds=3 data=breast_cancer").runs[0].result
            found = result["hyperparameters"]
            rates = tuple(found["rates"][first] for first in (0, 1, 6))
            rows.append([prices, name, rates, result["rounds"], *found["link_messages"], found["link_cost"]])
    table(["prices", "rates by", "rates", "rounds", "root's links", "middle", "clients' links", "link cost"], rows)


def similarity(study: Study) -> None:
    """Type 0 has the paper's a = 2γ√m. Type 1 has the worst case 2√m, and a bound on the duals that never binds."""
    setups = {
        "type 0": "",
        "type 1": "algorithm.subgradient_bound=1 algorithm.penalty=hard",
        "our estimate": "algorithm.subgradient_bound=null algorithm.widen=true",
    }
    starts = {"": "algorithm.warm_start=0", ", warm start": "algorithm.warm_start=221"}
    small, shares = "rounds=3 data=breast_cancer", (0.1, 0.4, 0.8)[: 1 if study.quick else 3]
    for method, more, accuracy in (("mt_pdhg", "", 1e-2), ("amt_pdhg", "problem.l2=0.1 rounds=200", 1e-3)):
        lines = [
            f"experiment=mt_pdhg_similarity algorithm={method} {more} partition.private={share}" for share in shares
        ]
        drawn, rows, goal = [], [], Goal("gap", accuracy, 260_000)
        for (name, setup), start in product(setups.items(), list(starts)[: 1 + (method == "amt_pdhg")]):
            series = [
                study.run(f"similar {method}/{name}{start}, private {share}", f"{line} {setup} {starts[start]}", small)
                for share, line in zip(shares, lines, strict=True)
            ]
            drawn += series * (not start)
            rows.append([name + start, *(goal.shown(each.runs[0], ["round", "computation"]) for each in series)])
            if method == "mt_pdhg":
                rows.append(
                    [f"{name}: a", *(each.runs[0].result["hyperparameters"]["similarity"][0] for each in series)]
                )
        knobs = {"inner_steps": 50} | ({"eta": None} if method == "mt_pdhg" else {})
        ours = {method: Method(" data=breast_cancer" * study.quick, knobs, None)}
        found = [
            compare(study, f"similar {share}", line, ours, goal, BUDGET)
            for share, line in zip(shares, lines, strict=True)
        ]
        rows += [[SETTINGS[k], *(each.rows("round", "computation")[0][k + 1] for each in found)] for k in (1, 2)]
        study.figure(f"{method}_8", drawn, "gap", ["round"])
        table([f"{method} to a gap of {accuracy:g}, γ =", *map(str, shares)], rows)


def main(arguments: list[str] | None = None) -> None:
    study = Study("mt_pdhg", __doc__, arguments)
    linear_programs(study)
    similarity(study)
    links(study)
    trees(study)
    svm_methods(study)


if __name__ == "__main__":
    main()
