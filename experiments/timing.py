"""The benchmark's stopwatch."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import torch
from threadpoolctl import threadpool_limits

REPEATS = 9


def seconds(work: Callable[[], object], repeats: int = 3) -> float:
    """The least of a few."""
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        work()
        times.append(time.perf_counter() - began)
    return min(times)


@contextmanager
def on_threads(count: int) -> Iterator[None]:
    """For every library."""
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    with threadpool_limits(count):
        yield
    torch.set_num_threads(before)
