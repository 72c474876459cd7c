"""What `make run` shows: MT-PDHG, OPTRA and HIPPO on w8a, iD2A on California housing, and a report on them.

It downloads nothing. Without those files it takes two small sets that come with scikit-learn.
"""

import shlex
import sys

from fedpd.cli.main import main as fedpd
from fedpd.cli.sources import fresh_folder
from fedpd.data.sources.download import data_folder
from fedpd.data.sources.named import CALIFORNIA, W8A, W8A_TEST

BY_ROWS = "problem=logistic problem.l2=0.001 problem.intercept=penalized clients=25"
BY_COLUMNS = "problem=elastic_net partition=vertical clients=8"


def commands(folder: str) -> list[str]:
    at_hand = all((data_folder() / each.name).exists() for each in (W8A, W8A_TEST, CALIFORNIA))
    if not at_hand:
        print(f"w8a and California housing are not in {data_folder()}, so small sets stand in. See datasets/README.md.")
    classes, numbers = ("w8a", "california_housing") if at_hand else ("breast_cancer", "diabetes")
    jobs = {
        "mt_pdhg": f"{BY_ROWS} data={classes} topology=tree",
        "optra": f"{BY_ROWS} data={classes} topology=small_world",
        "hippo": f"{BY_ROWS} data={classes} topology=small_world participation=0.5",
        "id2a": f"{BY_COLUMNS} data={numbers} topology=small_world",
    }
    return [*(f"algorithm={name} {job} out={folder}/{name}" for name, job in jobs.items()), f"report {folder}"]


def main() -> int:
    for command in commands(fresh_folder()):
        print(f"\n$ fedpd {command}", flush=True)
        if code := fedpd(shlex.split(command)):
            return code
    return 0


if __name__ == "__main__":
    sys.exit(main())
