"""iD2A's Experiments I, II and III: the three costs to a relative distance of 1e-4 from CVXPY's solution."""

from dataclasses import replace

from common import Study, table
from search import SETTINGS, Goal, Method, compare

BUDGET = 30
COSTS = ["A_calls", "B_calls", "exchanges"]
INNER = {"rho": None, "inner_cut": None}
OURS = {"id2a": Method("algorithm=id2a", INNER), "mid2a": Method("algorithm=mid2a", INNER)}


def inside(solver: str) -> dict[str, Method]:
    return {f"id2a, {solver}": Method(f"algorithm.subsolver={solver}", INNER)}


def baselines(*variants: str) -> dict[str, Method]:
    """The steps of their theorems are not known to us. Fixed cautious ones stand in for them."""
    words = {"dcpa": "algorithm=dcpa"} | {f"npga {v}": f"algorithm=npga algorithm.variant={v}" for v in variants}
    return {
        label: Method(each, {"alpha": None, "beta": None}, "algorithm.adapt=false") for label, each in words.items()
    }


EXACT_SOLVES = "algorithm.c=1.5 algorithm.inner_cut=1e-10"
"""The paper tunes c by hand, and does not print it."""
TRACKING = {"tracking_admm": Method("algorithm=tracking_admm", {"c": None, "inner_cut": None}, EXACT_SOLVES)}
EXPERIMENTS = {
    "I": ("experiment=id2a_elastic_net", OURS | baselines("extra", "exact_diffusion", "i")),
    "II": ("experiment=id2a_nonneg", OURS | inside("pdpg") | baselines("extra", "atc_tracking", "ii")),
    "III": (
        "experiment=id2a_resources",
        OURS
        | inside("pdpg")
        | inside("lpd")
        | TRACKING
        | {"npga extra": Method("algorithm=npga", {"alpha": None, "beta": None}, None)},
    ),
}
GOAL = Goal("distance", 1e-4, 300_000)


def main(arguments: list[str] | None = None) -> None:
    study = Study("id2a", __doc__, arguments)
    for number, (name, (line, methods)) in enumerate(EXPERIMENTS.items(), 1):
        found = compare(study, name, line, methods, GOAL, BUDGET)
        study.figure(f"id2a_{number}", found.series(0), "distance", COSTS)
        study.figure(f"id2a_{number}_tuned", found.series(2), "distance", COSTS)
        constants = found.series(0)[0].runs[0].result["hyperparameters"]
        print({key: value for key, value in constants.items() if key.startswith(("kappa", "case"))})
        rows = [[*row, found.ratio(label)] for row, label in zip(found.rows(*COSTS), methods, strict=True)]
        table([f"Experiment {name}", *SETTINGS, "tuned values", "defaults over tuned"], rows)
    local = {"id2a, rho=0": Method("algorithm.rho=0")}
    found = compare(study, "I", EXPERIMENTS["I"][0], local, replace(GOAL, limit=3_000_000), BUDGET)
    table(["Experiment I", *SETTINGS[:2]], [row[:3] for row in found.rows(*COSTS)])


if __name__ == "__main__":
    main()
