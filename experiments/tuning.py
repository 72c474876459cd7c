"""The rounds that OPTRA and HIPPO need with their defaults, against the best point of a grid over their parameters."""

import argparse
import itertools

from common import table

import fedpd

DIRICHLET, SORTED = {"name": "dirichlet", "alpha": 0.1}, {"name": "label_shards", "shards": 1}
SETTINGS = {
    "logistic, breast_cancer, iid, small world 10": ("logistic", "breast_cancer", "iid", "small_world", 10),
    "logistic, breast_cancer, sorted, ring 20": ("logistic", "breast_cancer", SORTED, "ring", 20),
    "logistic 1e-4, breast_cancer, Dirichlet, grid 16": (
        {"name": "logistic", "l2": 1e-4},
        "breast_cancer",
        DIRICHLET,
        "grid",
        16,
    ),
    "least squares, diabetes, iid, path 8": ("least_squares", "diabetes", "iid", "path", 8),
    "least squares, diabetes, Dirichlet, star 12": ("least_squares", "diabetes", DIRICHLET, "star", 12),
    "least squares, space_ga, sorted, random 50": ("least_squares", "space_ga", SORTED, "erdos_renyi", 50),
    "Poisson, counts, quantity, complete 10": ("poisson", "counts", "quantity", "complete", 10),
}


def rounds(setting: tuple, algorithm: dict, limit: int | None = None) -> fedpd.Result:
    job = dict(zip(("problem", "data", "partition", "topology", "clients"), setting, strict=True))
    return fedpd.run(job, algorithm=algorithm, tol=1e-8, rounds=limit, precondition="auto")


def compare(setting: tuple, name: str, size: int) -> list[float]:
    """The grid is in factors of 2 (and 4 for ν) about where the defaults end up. No point runs longer than the best."""
    default = rounds(setting, {"name": name})
    found, factors = default.hyperparameters, [2.0**power for power in range(-size, size + 1)]
    if name == "hippo":
        grid = [{"mu_z": found["mu_z"] * factor} for factor in factors]
    else:
        pairs = itertools.product(factors[1:-1] if size > 1 else factors, factors)
        grid = [{"horizon": max(1, round(found["horizon"] * a)), "nu": found["nu"] * a * b**2} for a, b in pairs]
    best = 3 * default.rounds
    for point in grid:
        if (result := rounds(setting, {"name": name} | point, best)).status == "converged":
            best = result.rounds
    return [default.rounds, best, default.rounds / best]


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    quick = parser.parse_args(arguments).quick
    settings = list(SETTINGS.items())[: 1 if quick else None]
    rows = [
        [label, *(n for name in ("optra", "hippo") for n in compare(each, name, 1 if quick else 5))]
        for label, each in settings
    ]
    table(["setting", "OPTRA", "grid", "ratio", "HIPPO", "grid", "ratio"], rows)


if __name__ == "__main__":
    main()
