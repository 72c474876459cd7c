"""Solve one linear program by PDLP, and print what that took. netlib.py runs this in another environment.

The arguments are a .npz file of the program, and the tolerance, which PDLP applies row by row.
"""

import json
import sys
import time

import numpy as np
import scipy.sparse as sp
from ortools.pdlp import solve_log_pb2, solvers_pb2
from ortools.pdlp.python import pdlp

if __name__ == "__main__":
    arrays, tol = np.load(sys.argv[1]), float(sys.argv[2])
    program = pdlp.QuadraticProgram()
    program.objective_vector = arrays["cost"]
    shape = len(arrays["low"]), len(arrays["cost"])
    program.constraint_matrix = sp.csc_matrix(
        sp.csr_matrix((arrays["data"], arrays["indices"], arrays["indptr"]), shape)
    )
    program.constraint_lower_bounds, program.constraint_upper_bounds = arrays["low"], arrays["high"]
    program.variable_lower_bounds, program.variable_upper_bounds = arrays["lower"], arrays["upper"]

    options = solvers_pb2.PrimalDualHybridGradientParams()
    criteria = options.termination_criteria
    criteria.optimality_norm = solvers_pb2.OPTIMALITY_NORM_L_INF_COMPONENTWISE
    criteria.simple_optimality_criteria.eps_optimal_absolute = tol
    criteria.simple_optimality_criteria.eps_optimal_relative = tol
    criteria.iteration_limit = 1_000_000

    times = []
    for _ in range(3):
        began = time.perf_counter()
        log = pdlp.primal_dual_hybrid_gradient(program, options).solve_log
        times.append(time.perf_counter() - began)
    solved = log.termination_reason == solve_log_pb2.TERMINATION_REASON_OPTIMAL
    print(json.dumps({"solved": solved, "iterations": log.iteration_count, "seconds": min(times)}))
