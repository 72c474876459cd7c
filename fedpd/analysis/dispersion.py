"""The α of a negative binomial model, by maximum likelihood."""

from functools import cache

import numpy as np

from fedpd.analysis.ledger import rows_of
from fedpd.certificates.duality import find_optimum
from fedpd.errors import FedpdError
from fedpd.functions.families import NegativeBinomial
from fedpd.functions.losses import Poisson
from fedpd.problems.pool import Pool

LEAST_EXCESS = 1e-6
"""If α adds less than this share to the variance of the mean count, it is taken as 0."""
LARGEST = 1e8


def estimate_alpha(pool: Pool) -> float:
    """The root of the profile likelihood's slope; or 0 if the counts vary no more than Poisson's would.

    Each trial fits the weights, from those of the last, and costs one more sum for the slope.
    """
    from scipy.optimize import brentq
    from scipy.special import digamma

    total = rows_of(pool)
    y, x = total.target, find_optimum(pool.over(total.with_loss(Poisson())), np.zeros(total.width)).x
    mean = np.exp(total.predictions(x))
    excess, squares, counts = pool.sums(*map(total.mean, ((y - mean) ** 2 - y, mean**2, mean)))
    if not excess > LEAST_EXCESS * counts:
        return 0.0

    @cache
    def slope(log_alpha: float) -> float:
        nonlocal x
        size = np.exp(-log_alpha)
        x = find_optimum(pool.over(total.with_loss(NegativeBinomial(1 / size))), x).x
        mean = np.exp(total.predictions(x))
        in_size = digamma(y + size) - digamma(size) - np.log1p(mean / size) + (mean - y) / (mean + size)
        return float(pool.down(-size * pool.up(total.mean(in_size))[0]))

    start = float(pool.down(np.log(excess / squares)))
    stride = 0.5 if slope(start) > 0 else -0.5
    while slope(start + stride) * stride > 0:
        start, stride = start + stride, 1.5 * stride
        if np.exp(start) * squares < LEAST_EXCESS * counts:
            return 0.0
        if np.exp(start) > LARGEST:
            break
    if not slope(start) * slope(start + stride) <= 0:
        raise FedpdError("the likelihood has no maximum in the negative binomial's alpha. Give one as problem.alpha.")
    return float(np.exp(brentq(slope, start, start + stride, xtol=1e-11)))
