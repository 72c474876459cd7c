"""Harrell's concordance index: how often, of two rows at one site, the one with the higher risk had its event first."""

import numpy as np
import torch

from fedpd.data.dataset import Observations
from fedpd.functions.cox import tied
from fedpd.transport.base import Transport


def concordance(risks: np.ndarray, rows: Observations, transport: Transport) -> dict[str, float]:
    """Only three sums leave a process. A pair counts with the product of its weights, and a tie in risk as half."""
    assert rows.event is not None
    weights, totals = np.ones(len(rows)) if rows.weights is None else rows.weights, np.zeros(3)
    groups = np.zeros(len(rows)) if rows.groups is None else rows.groups
    ends = np.cumsum(np.unique(groups, return_counts=True)[1])
    for site in np.split(np.argsort(groups, kind="stable"), ends)[:-1]:
        ranks = np.unique(risks[site], return_inverse=True)[1]
        outcome = tied(rows.target[site], 0 * site), rows.event[site], weights[site]
        later = np.unique(2 * np.unique(-outcome[0], return_inverse=True)[1] + outcome[1], return_inverse=True)[1]
        totals += [_pairs(each, *outcome) for each in (ranks, ranks.max() - ranks, later)]
    right, wrong, pairs = transport.sum(torch.from_numpy(totals)).tolist()
    return {"concordance": (pairs + right - wrong) / (2 * pairs)} if pairs else {}


def _pairs(ranks: np.ndarray, times: np.ndarray, events: np.ndarray, weights: np.ndarray) -> float:
    """The weight of the pairs of an event and a row that outlived it and has a lower rank.

    Two ranks first differ in one bit, so each bit takes one pass over the rows, from the last time to the first.
    """
    order = np.lexsort((-ranks, events, -times))
    ranks, events, weights, total = ranks[order], events[order], weights[order], 0.0
    for bit in range(int(ranks.max()).bit_length()):
        grouped = np.argsort(ranks >> (bit + 1), kind="stable")
        prefix, high = ranks[grouped] >> (bit + 1), (ranks[grouped] >> bit) & 1
        lower = np.concatenate([[0], np.cumsum(weights[grouped] * (1 - high))])
        total += (weights * events)[grouped] * high @ (lower[1:] - lower[np.searchsorted(prefix, prefix)])
    return total
