"""How many threads a run uses."""

import importlib
import os
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache
from typing import Any

import torch
from threadpoolctl import ThreadpoolController

from fedpd.problems.base import Problem

THREADS_FROM = 20_000_000


@contextmanager
def torch_threads_for(problem: Problem) -> Iterator[None]:
    """A small problem gains nothing from more threads, and slows a great deal if they wait for a busy core."""
    before = torch.get_num_threads()
    small = problem.size * problem.width * problem.rows_each < THREADS_FROM and problem.convex
    torch.set_num_threads(1 if small and "OMP_NUM_THREADS" not in os.environ else before)
    try:
        yield
    finally:
        torch.set_num_threads(before)


def one_blas_thread(problem: Problem) -> AbstractContextManager[Any]:
    """NumPy, SciPy and torch each keep threads that spin while idle. Taking turns, they are up to ten times slower."""
    if not problem.convex or threading.current_thread() is not threading.main_thread():
        return nullcontext()
    return _pools().limit(limits=1, user_api="blas")


@cache
def _pools() -> ThreadpoolController:
    importlib.import_module("scipy.linalg")  # only libraries that are loaded can be found
    return ThreadpoolController()
