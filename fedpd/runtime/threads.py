"""Which library gets a run's threads. Each keeps its own, which spin while idle, so only one may have them."""

import importlib
import os
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from functools import cache

from threadpoolctl import ThreadpoolController

from fedpd.kernels.threads import taken_from_torch
from fedpd.oracles.linear import LinearLosses
from fedpd.problems.base import Problem

TORCH_THREADS_FROM = 20_000_000
"""Below so many numbers, torch gains little from threads, and slows a great deal if they wait for a busy core."""


def threads_of_a_job(problem: Problem) -> AbstractContextManager[None]:
    """A small convex problem runs torch on one thread, unless the user has set their number."""
    return taken_from_torch() if _is_small(problem) and "OMP_NUM_THREADS" not in os.environ else nullcontext()


@contextmanager
def threads_of_a_run(problem: Problem, on_sums: bool) -> Iterator[None]:
    """NumPy and SciPy get one in a convex run. A linear model gives torch's to the kernels, unless its tensors are large."""
    with ExitStack() as stack:
        if problem.convex and threading.current_thread() is threading.main_thread():
            stack.enter_context(_pools().limit(limits=1, user_api="blas"))
            if isinstance(getattr(problem, "losses", None), LinearLosses) and (on_sums or _is_small(problem)):
                stack.enter_context(taken_from_torch())
        yield


def _is_small(problem: Problem) -> bool:
    return problem.convex and problem.size * problem.width * problem.rows_each < TORCH_THREADS_FROM


@cache
def _pools() -> ThreadpoolController:
    importlib.import_module("scipy.linalg")  # only libraries that are loaded can be found
    return ThreadpoolController()
