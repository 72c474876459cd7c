"""problem=lp: the MT-PDHG paper's generator, or an MPS file. HiGHS reads files and gives the reference."""

import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from fedpd.data.dataset import Dataset
from fedpd.data.mps import require_sound
from fedpd.data.partition import Columns, split
from fedpd.data.text import decode, read_bytes
from fedpd.errors import FedpdError
from fedpd.functions.draws import generator
from fedpd.hashing import digest
from fedpd.limits import require_memory
from fedpd.options import Count
from fedpd.problems.catalog import Setting, problems
from fedpd.problems.program import LinearProgram, Program
from fedpd.problems.task import Task

DEFAULT_BLOCKS = 6


@problems.register("lp")
@dataclass(frozen=True)
class Lp:
    """A linear program: the MPS file at data.path, or else a random one in standard form with m rows and n columns."""

    m: Count = 60
    n: Count = 150

    def build(self, setting: Setting) -> Task:
        path = setting.path("problem=lp")
        return program_task(read_mps(path) if path else self._random(setting.seed), setting)

    def _random(self, seed: int) -> Program:
        require_memory(6 * self.m * self.n, "the matrix", "Use a smaller problem.m or problem.n.")
        rng = generator(seed, "data")
        cost, matrix = rng.standard_normal(self.n), rng.random((self.m, self.n))
        target = matrix @ rng.random(self.n)
        return Program(cost, sp.csr_array(matrix), target, target, np.zeros(self.n), np.full(self.n, np.inf))


def program_task(program: Program, setting: Setting) -> Task:
    rows = len(program.low)
    if (program.lower > program.upper).any() or (program.low > program.high).any():
        raise FedpdError("the program is infeasible: a lower limit lies above its upper one.")
    clients = setting.count(min(DEFAULT_BLOCKS, rows))
    parts = split(setting.partition, Dataset(program.matrix, np.zeros(rows)), clients, setting.seed)
    if isinstance(parts, Columns) or sum(map(len, parts)) != rows:
        raise FedpdError("a linear program's rows go to one client each. Use partition=iid or partition=contiguous.")
    return Task(
        LinearProgram(program, parts, setting.like, setting.transport),
        export=lambda model: {"x": model.cpu().clone()},
        reference=lambda: _optimum(program),
        fingerprint=digest(*vars(program).values()),
        about={"variables": program.names},
    )


def _highs() -> Any:
    import highspy

    solver = highspy.Highs()
    solver.setOptionValue("output_flag", False)
    return solver


def read_mps(path: Path) -> Program:
    text, solver = require_sound(decode(read_bytes(path), path), path), _highs()
    with tempfile.TemporaryDirectory() as folder:  # HiGHS goes by the suffix, and reads only plain bytes
        (Path(folder) / "model.mps").write_text(text, encoding="utf-8")
        status = solver.readModel(str(Path(folder) / "model.mps"))
    lp = solver.getLp()
    if status.name == "kError" or not lp.num_row_ or not lp.num_col_:
        raise FedpdError(f"{path} is not an MPS file with at least one constraint and one variable.")
    if any(kind.name != "kContinuous" for kind in lp.integrality_) or solver.getModel().hessian_.dim_:
        raise FedpdError(f"{path} has integer variables or a quadratic term, and problem=lp solves linear programs.")
    sense, stored = -1 if lp.sense_.name == "kMaximize" else 1, lp.a_matrix_
    matrix = sp.csc_array((stored.value_, stored.index_, stored.start_), shape=(lp.num_row_, lp.num_col_), dtype=float)
    low, high, lower, upper = map(np.array, (lp.row_lower_, lp.row_upper_, lp.col_lower_, lp.col_upper_))
    cost = sense * np.array(lp.col_cost_)
    return Program(cost, sp.csr_array(matrix), low, high, lower, upper, sense * lp.offset_, sense, tuple(lp.col_names_))


def _optimum(program: Program) -> float:
    solver, matrix = _highs(), program.matrix
    solver.addVars(len(program.cost), program.lower, program.upper)
    solver.changeColsCost(len(program.cost), np.arange(len(program.cost)), program.cost)
    solver.addRows(
        len(program.low), program.low, program.high, matrix.nnz, matrix.indptr[:-1], matrix.indices, matrix.data
    )
    solver.run()
    status = solver.modelStatusToString(solver.getModelStatus()).lower()
    if status != "optimal":
        raise FedpdError(f"HiGHS finds the program {status}, so there is no optimum to reach. Check its limits.")
    return program.sense * (solver.getObjectiveValue() + program.offset)
