"""MT-PDHG's Figures 3 to 8: linear programs, the SVM on a tree at several rates and costs, and similar clients."""

import matplotlib
import numpy as np
from common import Series, Study, error_at, last, priced, table
from matplotlib.figure import Figure
from search import DEFAULTS, SETTINGS, Goal, Method, compare

from fedpd.reports.figures import RC

BUDGET = 12
LP_RATES = {"1": "1", "1 and 10": "[1,1,1,10,10,10]", "10": "10", "50": "50"}
TREE_RATES = [(1, 1, 1), (6, 6, 6), (3, 2, 1), (9, 6, 3), (1, 2, 3), (3, 6, 9), (12, 2, 1), (1, 2, 12)]
"""Two of each of the paper's three ratios, and two with one very slow level."""
AGENTS = (1, 5, 25)
COSTS = [(1, 1, 1), (1000, 10, 1), (10, 1000, 1), (1, 10, 1000)]
SHARES = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8)
SETUPS = {
    "type 0": "",
    "type 1": "algorithm.subgradient_bound=1 algorithm.penalty=hard algorithm.warm_start=0",
    "our estimate": "algorithm.subgradient_bound=null algorithm.widen=true algorithm.warm_start=0",
}
SIMILAR = {"mt_pdhg": ("", 1e-2), "amt_pdhg": ("problem.l2=0.1 rounds=200", 1e-3)}
"""The keys of each method's runs, and the gap to reach."""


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
        for rate in ((10,) if study.quick else (1, 10, 50))
        for method in ("mt_pdhg", "pdhg")
    }
    found = compare(study, "lp", "experiment=mt_pdhg_lp", methods, Goal("kkt_residual", 0.1, 15_000, "round"), BUDGET)
    table(["m = 120: rounds", *SETTINGS, "tuned values"], found.rows())


def panels(study: Study, name: str, drawn: dict[str, list[tuple[Series, str, dict]]], y: str, log: bool) -> None:
    """One panel for each title, with the gap of each series against its cost, in its own style."""
    with matplotlib.rc_context(RC | {"text.parse_math": True}):
        figure = Figure(figsize=(2.0 + 2.6 * len(drawn), 3.0), layout="constrained")
        for axes, (title, lines) in zip(figure.subplots(1, len(drawn), sharey=True), drawn.items(), strict=True):
            for series, cost, style in lines:
                spent, gaps = series.runs[0].curve(cost, "gap")
                axes.plot(spent[1:], gaps[1:], **{"label": series.label} | style)
            axes.set(title=title, xlabel=cost, xscale="log" if log else "linear", yscale="log")
        figure.axes[0].set_ylabel(y)
        figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside right center")
        figure.savefig(study.out / f"{name}.png", dpi=90)


def trees(study: Study) -> None:
    """Figures 5 to 7. Rates with one ratio have one colour."""
    chosen = TREE_RATES[: 2 if study.quick else None]
    styles = [{"color": f"C{place // 2}", "linestyle": ("-", "--")[place % 2]} for place in range(len(chosen))]
    by_round, quick = {}, "rounds=3 algorithm.inner_steps=2 data=breast_cancer"
    for number, method, more in ((6, "mt_pdhg", "rounds=3000"), (7, "amt_pdhg", "problem.l2=0.01 rounds=500")):
        line = f"experiment=mt_pdhg_svm algorithm={method} {more}"
        series = [study.run(f"{method}/{rates}", f"{line} 'algorithm.rates={list(rates)}'", quick) for rates in chosen]
        by_round[method] = [(each, "round", style) for each, style in zip(series, styles, strict=True)]
        rows = [[s.label, s.runs[0].result["hyperparameters"]["mean_rate"], last(s, "gap")] for s in series]
        by_cost = {}
        for costs in COSTS:
            amortized = [sum(n * c / r for n, c, r in zip(AGENTS, costs, rates, strict=True)) for rates in chosen]
            scaled = [priced(each, round_=cost) for each, cost in zip(series, amortized, strict=True)]
            by_cost[f"costs {costs}"] = [(each, "cost", style) for each, style in zip(scaled, styles, strict=True)]
            for row, each in zip(rows, scaled, strict=True):
                row.append(error_at(each, "cost", min(last(other, "cost") for other in scaled), "gap"))
        panels(study, f"mt_pdhg_{number}", by_cost, f"gap of {method}", log=True)
        table([f"{method}, rates", "mean rate", "last gap", *by_cost], rows)
    panels(study, "mt_pdhg_5", by_round, "gap", log=False)


def svm_methods(study: Study) -> None:
    """A round may be hundreds of subgradients, so the cost counts those too."""
    small = " data=breast_cancer" * study.quick
    for l2, name, knobs in ((0, "mt_pdhg", {"eta": None}), (0.01, "amt_pdhg", {})):
        methods = {
            f"{name}, rates {rates}": Method(f"algorithm={name} 'algorithm.rates={list(rates)}'", knobs)
            for rates in ((1, 1, 1), (12, 2, 1), (6, 6, 6))[: 1 if study.quick else None]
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
    """Figure 8. Type 0 has the paper's a = 2γ√m. Type 1 has the worst case 2√m, and a bound that never binds."""
    small, shares = "rounds=3 data=breast_cancer", SHARES[: 1 if study.quick else None]
    colours, drawn = matplotlib.colormaps["viridis"](np.linspace(0, 0.9, len(shares))), {}
    for method, (more, accuracy) in SIMILAR.items():
        lines = [f"experiment=mt_pdhg_similarity algorithm={method} {more} partition.private={each}" for each in shares]
        goal, runs = Goal("gap", accuracy, 260_000), {}
        for name, setup in SETUPS.items():
            labels = (f"similar {method}/{name}, private {share}" for share in shares)
            runs[name] = [study.run(label, f"{line} {setup}", small) for label, line in zip(labels, lines, strict=True)]
        rows = [[name, *(goal.shown(each.runs[0], ["round"]) for each in series)] for name, series in runs.items()]
        ours = {method: Method(" data=breast_cancer" * study.quick, paper=None)}
        found = [
            compare(study, f"similar {share}", line, ours, goal, BUDGET)
            for share, line in zip(shares, lines, strict=True)
        ]
        rows.append([SETTINGS[1], *(each.rows("round")[0][2] for each in found)])
        if method == "mt_pdhg":
            for name in ("type 0", "our estimate"):
                rows.append([f"{name}: a", *(s.runs[0].result["hyperparameters"]["similarity"][0] for s in runs[name])])
        table([f"{method} to a gap of {accuracy:g}, γ =", *map(str, shares)], rows)
        drawn[method] = [
            (series, "round", {"color": colour, "linestyle": dashes, "label": f"γ = {share}" if dashes == "-" else ""})
            for name, dashes in (("type 0", "-"), ("type 1", ":"))
            for series, share, colour in zip(runs[name], shares, colours, strict=True)
        ]
    panels(study, "mt_pdhg_8", drawn, "gap", log=False)


def main(arguments: list[str] | None = None) -> None:
    study = Study("mt_pdhg", __doc__, arguments)
    linear_programs(study)
    similarity(study)
    links(study)
    trees(study)
    svm_methods(study)


if __name__ == "__main__":
    main()
