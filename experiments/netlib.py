"""Linear programs beside PDLP: those in the folder netlib of FEDPD_DATA, or any MPS files.

OR-Tools clashes with HiGHS. So install ortools and scipy in another environment, and name its python in PDLP_PYTHON.
Both stop at 1e-4, row by row. fedpd has 3 clients and no reference, and its time includes reading and measuring.
"""

import json
import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from common import table
from timing import seconds

import fedpd
from fedpd.data.readers.mps import read_mps

TOL = 1e-4


def by_pdlp(file: Path) -> dict[str, float]:
    program, _ = read_mps(file)
    vectors = {name: getattr(program, name) for name in ("cost", "low", "high", "lower", "upper")}
    matrix = {name: getattr(program.matrix, name) for name in ("data", "indices", "indptr")}
    with tempfile.TemporaryDirectory() as folder:
        np.savez(f"{folder}/program.npz", **vectors, **matrix)
        words = [str(Path(__file__).with_name("pdlp_peer.py")), f"{folder}/program.npz", str(TOL)]
        python = os.environ["PDLP_PYTHON"]
        return json.loads(subprocess.run([python, *words], check=True, capture_output=True).stdout)


def by_fedpd(file: Path) -> fedpd.Result:
    return fedpd.run(problem="lp", data={"name": "file", "path": str(file)}, clients=3, reference="none", tol=TOL)


def programs(files: list[Path] | None = None) -> None:
    """`auto` and PDLP on each program. The least of three times counts."""
    if not {"FEDPD_DATA", "PDLP_PYTHON"} <= os.environ.keys():
        print("The linear programs are left out: they need FEDPD_DATA and PDLP_PYTHON.")
        return
    rows = []
    for file in files or sorted(Path(os.environ["FEDPD_DATA"], "netlib").glob("*.mps")):
        ours, theirs = by_fedpd(file), by_pdlp(file)
        if ours.status != "converged" or not theirs["solved"]:
            raise SystemExit(f"{file.name}: fedpd ended as {ours.status}, and PDLP with {theirs}")
        rows.append([file.stem, ours.rounds, theirs["iterations"], seconds(partial(by_fedpd, file)), theirs["seconds"]])
    rows.append(["all", *np.sum([row[1:] for row in rows], axis=0).tolist()])
    head = ["program", "rounds", "PDLP's iterations", "seconds", "PDLP's", "rounds over PDLP's", "time over PDLP's"]
    table(head, [[*row, row[1] / row[2], row[3] / row[4]] for row in rows])


if __name__ == "__main__":
    programs([Path(each) for each in sys.argv[1:]])
