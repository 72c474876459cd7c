"""The DPDA-TV slides' experiments: the effect of the topology, and DPDA-TV against DPDA-D on both kinds of graph."""

import numpy as np
from common import Series, Study, last, table
from search import SETTINGS, Goal, Method, compare

MEASURES = ("gap", "constraint_violation", "distance")
BUDGET = 18
METHODS = {
    "dpda_tv": Method("algorithm=dpda_tv", {"gamma": None, "gossip_factor": 5.0}),
    "dpda_d": Method("algorithm=dpda_d", {"gamma": None, "c": None, "gossip_factor": 5.0}),
}
ERGODIC = {"dpda_tv": "", "dpda_tv with our α": "algorithm.alpha=null", "dpda_d": "algorithm=dpda_d"}
GOAL = Goal("distance", 1e-4, 150_000, "exchanges")


def slope(series: Series, measure: str) -> float | None:
    """The power of K in the error, fitted over the last three quarters of the run."""
    rounds, errors = series.runs[0].curve("round", measure)
    late = (rounds > rounds[-1] / 4) & (errors > 0)
    return float(np.polyfit(np.log(rounds[late]), np.log(errors[late]), 1)[0]) if late.sum() > 2 else None


def main(arguments: list[str] | None = None) -> None:
    study, line = Study("dpda", __doc__, arguments), "experiment=dpda_isotonic"
    series = [
        study.run(
            f"{n} clients, degree {d}", f"{line} topology=small_world clients={n} topology.degree={d}", "rounds=5"
        )
        for n in (10, 40)
        for d in (2, 8)
    ]
    study.figure("dpda_topology", series, "distance", ["round"])
    table(["graph", *MEASURES], [[each.label, *(last(each, measure) for measure in MEASURES)] for each in series])
    # With the slides' noise of 0.001 the constraints hardly bind, and there is no violation to compare.
    graphs = {"undirected": "topology=complete clients=10", "directed": ""}
    series = [
        study.run(f"{label}, {kind}", f"{line} {words} {graph} data.noise=3", "rounds=5")
        for kind, graph in graphs.items()
        for label, words in ERGODIC.items()
    ]
    for measure in MEASURES:
        study.figure(f"dpda_{measure}", series, measure, ["round", "exchanges"])
    rows = [
        [each.label, *(value for m in MEASURES[:2] for value in (last(each, m), slope(each, m)))] for each in series
    ]
    table(["", "gap", "its power of K", "violation", "its power of K"], rows)
    for kind, graph in graphs.items():
        found = compare(study, f"compared, {kind}", f"{line} {graph} data.noise=3", METHODS, GOAL, BUDGET)
        table(
            [f"{kind}: rounds / exchanges / MB", *SETTINGS, "tuned values"], found.rows("round", "exchanges", "bytes")
        )


if __name__ == "__main__":
    main()
