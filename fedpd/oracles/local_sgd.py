"""The settings of local training, and the seeded order of a client's mini-batches."""

from dataclasses import dataclass

import numpy as np

from fedpd.draws import uniform


@dataclass(frozen=True)
class LocalSgd:
    """One round of local steps y ← y − step_size · (∇F_i(y; batch) + mu·y − pull). No batch size means all rows."""

    step_size: float
    epochs: int
    batch_size: int | None
    seed: int
    round: int
    mu: float = 0.0


def epoch_order(seed: int, round_: int, epoch: int, clients: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """For each of some clients in turn, its own row numbers in the order of an epoch."""
    owners = np.repeat(np.arange(len(sizes)), sizes)
    rows = np.arange(len(owners)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    return rows[np.lexsort((uniform(seed, "batch", round_, epoch, clients[owners], rows), owners))]
