"""PDLP's rules for restarting a primal-dual method, and for balancing its two steps."""

import math

SUFFICIENT, NECESSARY, LONGEST = 0.2, 0.8, 0.36
LARGEST_FACTOR = 10


def is_due(error: float | None, first: float, last: float, share: float) -> bool:
    """Whether to restart: the error has fallen enough from the epoch's `first`, or somewhat and has begun to rise.

    An epoch also ends once it is a large `share` of all rounds so far.
    """
    gained = error is not None and (error <= SUFFICIENT * first or last < error <= NECESSARY * first)
    return gained or share >= LONGEST


def rebalanced(weight: float, primal: float, dual: float) -> float:
    """The weight of the dual step against the primal one, moved towards the ratio of their distances in an epoch.

    One side may have stood still, as y does until x meets a limit. The weight then moves by the largest factor.
    """
    if not (primal or dual) or not math.isfinite(primal + dual):
        return weight
    factor = math.sqrt(dual / primal / weight) if primal else math.inf
    return weight * min(max(factor, 1 / LARGEST_FACTOR), LARGEST_FACTOR)
