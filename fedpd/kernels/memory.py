"""Allocation of large arrays. Unlike the rest of this package, it does not load Numba."""

import math
import weakref

import numpy as np
import torch
from torch import Tensor

HUGE_FROM = 2**24
"""In bytes."""
CACHE_LINE = 64
"""In bytes."""

# Freeing one large block makes glibc keep smaller ones, and not hand each round's arrays back to the system.
np.empty(31 * 2**20, np.uint8)


def allocate(like: Tensor, *shape: int) -> Tensor:
    """An empty tensor. A large one comes from NumPy, which asks for huge pages, and so fills several times faster."""
    if like.is_cpu and math.prod(shape) * like.element_size() >= HUGE_FROM:
        return torch.from_numpy(np.empty(shape, like.detach().numpy().dtype))
    return like.new_empty(shape)


def allocate_aligned(rows: int, columns: int, like: Tensor) -> Tensor:
    """An empty matrix, widened so that every row starts on a cache line: a load across two takes twice as long."""
    each = CACHE_LINE // like.element_size()
    width = -(-columns // each) * each
    room = allocate(like, rows * width + each)
    skip = -room.data_ptr() % CACHE_LINE // like.element_size()
    return room[skip : skip + rows * width].view(rows, width)


class Recycler:
    """Like `allocate`, but a large tensor's memory comes back when nothing uses it. Fresh pages cost several copies."""

    def __init__(self) -> None:
        self._free: list[np.ndarray] = []

    def allocate(self, like: Tensor, *shape: int) -> Tensor:
        if not like.is_cpu or math.prod(shape) * like.element_size() < HUGE_FROM:
            return like.new_empty(shape)
        room = self._free.pop() if self._free else None
        if room is None or room.shape != shape:
            room = np.empty(shape, like.detach().numpy().dtype)
        weakref.finalize(lent := room.view(), self._take_back, room)
        return torch.from_numpy(lent)

    def _take_back(self, room: np.ndarray) -> None:
        self._free[:] = [room]
