"""Random numbers that depend on a key alone, so that every process draws the same without agreeing on anything."""

import zlib
from typing import Any

import numpy as np

_BITS = 2**64 - 1


def generator(seed: int, purpose: str) -> np.random.Generator:
    """An independent stream for each use of one seed."""
    return np.random.default_rng([seed, zlib.crc32(purpose.encode())])


def uniform(seed: int, purpose: str, *keys: int | np.ndarray) -> np.ndarray:
    """A number in [0, 1) for each combination of keys (they broadcast), by the SplitMix64 hash."""
    state: Any = seed
    for key in (zlib.crc32(purpose.encode()), *keys):  # leading keys that are plain integers cost no array operations
        wide = key.astype(np.uint64) if isinstance(key, np.ndarray) else int(key)
        state = (state + ((wide + 1) * 0x9E3779B97F4A7C15 & _BITS)) & _BITS
        state = (state ^ state >> 30) * 0xBF58476D1CE4E5B9 & _BITS
        state = (state ^ state >> 27) * 0x94D049BB133111EB & _BITS
        state = state ^ state >> 31
    return np.atleast_1d((state >> 11) / 2**53)
