"""What `make run` shows: MT-PDHG, OPTRA, HIPPO and iD2A on one problem with bundled data, and a report on them."""

import shlex
import sys

from fedpd.cli.main import main as fedpd
from fedpd.cli.sources import fresh_folder

PROBLEM = "problem=logistic problem.l2=0.1 problem.intercept=penalized data=breast_cancer"
METHODS = {
    "mt_pdhg": "topology=tree",
    "optra": "topology=small_world",
    "hippo": "topology=small_world participation=0.5",
    "id2a": "topology=small_world partition=vertical",
}


def main() -> int:
    folder = fresh_folder()
    commands = [f"algorithm={name} {setting} {PROBLEM} out={folder}/{name}" for name, setting in METHODS.items()]
    for command in [*commands, f"report {folder}"]:
        print(f"\n$ fedpd {command}", flush=True)
        if code := fedpd(shlex.split(command)):
            return code
    return 0


if __name__ == "__main__":
    sys.exit(main())
