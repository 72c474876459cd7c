"""Random numbers that depend on a key alone, so that every process draws the same without agreeing on anything."""

import zlib

import numpy as np


def generator(seed: int, purpose: str) -> np.random.Generator:
    """An independent stream for each use of one seed."""
    return np.random.default_rng([seed, zlib.crc32(purpose.encode())])


def uniform(seed: int, purpose: str, *keys: int | np.ndarray) -> np.ndarray:
    """A number in [0, 1) for each combination of keys (they broadcast), by the SplitMix64 hash."""
    state = np.full(1, seed, dtype=np.uint64)
    for key in (zlib.crc32(purpose.encode()), *keys):
        state = state + (np.array(key, dtype=np.uint64, ndmin=1) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
        state = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
        state = (state ^ (state >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
        state ^= state >> np.uint64(31)
    return (state >> np.uint64(11)) / 2**53
