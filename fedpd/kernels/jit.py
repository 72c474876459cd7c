"""How kernels are compiled, and spread over threads."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from itertools import pairwise
from typing import Any

import numba
import numpy as np
import torch

Array = np.ndarray
THREADS_FROM = 2_000_000


def compiled(function: Callable[..., Any], reorder: bool = True) -> Callable[..., Any]:
    """Compile on first use, and keep the result on disk if any cache folder can be written."""
    options = {"nogil": True, "fastmath": {"reassoc", "contract"} if reorder else False, "error_model": "numpy"}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:
        return numba.njit(**options)(function)


def parallel_for(kernel: Callable[..., None], count: int, numbers: int, *arguments: Any) -> None:
    """Run a kernel over range(count), in as many threads as torch has if it goes through enough numbers."""
    if numbers < THREADS_FROM or (threads := min(torch.get_num_threads(), count)) == 1:
        kernel(0, count, *arguments)
        return
    ends = [count * part // threads for part in range(threads + 1)]
    others = [_pool().submit(kernel, start, stop, *arguments) for start, stop in pairwise(ends[1:])]
    kernel(0, ends[1], *arguments)
    for future in others:
        future.result()


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(thread_name_prefix="fedpd-kernel")
