"""How a kernel is spread over threads. It does not load Numba.

A result never depends on the number of threads, so they can take pieces of the work as they come free. The calling
thread works too, and waits only for pieces that another has begun. So a busy core costs little.
"""

import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from itertools import pairwise
from typing import Any

import torch

THREADS_FROM = 1_000_000
"""The numbers that a kernel must go through, to repay waking a thread."""
MOST_PIECES = 8
"""For each thread."""

_lent = threading.local()


@contextmanager
def taken_from_torch() -> Iterator[None]:
    """The kernels get torch's threads, and torch runs on one. Its idle threads spin, and would take the same cores."""
    before, outer = torch.get_num_threads(), getattr(_lent, "threads", 0)
    _lent.threads = outer or before
    torch.set_num_threads(1)
    try:
        yield
    finally:
        _lent.threads = outer
        torch.set_num_threads(before)


def parallel_for(kernel: Callable[..., None], count: int, numbers: int, *arguments: Any) -> None:
    """Call kernel(start, stop, *arguments) for pieces of range(count). In all, it goes through so many `numbers`."""
    threads = 1 if numbers < THREADS_FROM else min(getattr(_lent, "threads", 0) or torch.get_num_threads(), count)
    if threads <= 1:
        kernel(0, count, *arguments)
        return
    number = min(count, threads * min(MOST_PIECES, 1 + numbers // THREADS_FROM))
    pieces = iter([*pairwise(count * piece // number for piece in range(number + 1))])

    def work() -> None:
        for start, stop in pieces:
            kernel(start, stop, *arguments)

    helpers = [_pool().submit(work) for _ in range(threads - 1)]
    work()
    for helper in helpers:
        if not helper.cancel():
            helper.result()


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="fedpd-kernel")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)
