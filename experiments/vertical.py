"""How many sums of predictions `block_lbfgs` needs to a gap of 1e-6, on raw columns with the default penalties."""

import argparse

from common import table
from raw_data import real

import fedpd

PROBLEMS = (
    ("california_housing", "least_squares"),
    ("california_housing", "lasso"),
    ("w8a", "logistic"),
    ("breast_cancer", "logistic"),
    ("digits", "logistic"),
)
PARTIES = (2, 4, 8)


def sums(data: str, problem: str, parties: int, rows: int) -> int | str:
    """Each round has one."""
    task = fedpd.linear_model(*real(data, rows), problem, clients=parties, partition="vertical")
    result = fedpd.solve(task, "star", "block_lbfgs", tol=1e-6)
    return result.rounds if result.status == "converged" else result.status


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    quick = parser.parse_args(arguments).quick
    problems, rows = (PROBLEMS[:1], 500) if quick else (PROBLEMS, 10**6)
    lines = [
        [f"`{data}`", f"`{problem}`", *(str(sums(data, problem, parties, rows)) for parties in PARTIES)]
        for data, problem in problems
    ]
    table(["data", "problem", *(f"{parties} parties" for parties in PARTIES)], lines)


if __name__ == "__main__":
    main()
