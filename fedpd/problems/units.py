"""Errors of single rows and variables, each in its own units, so that a large one cannot hide the others."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

SPAN = 1e-6
"""The least share of its unit that a row is measured against, if its limit and terms all vanish."""
ROUNDING = 100
"""The units in the last place of a sum's terms that count as rounding, and not as an error."""
RAY_WITHIN = 1e-8
"""The share by which a matrix's entries may be off, for a ray that proves a problem unsolvable to be exact."""


def least_scale(sizes: np.ndarray, most: float = np.inf) -> float:
    """The smallest finite size above 0, or `most` if that is less. Without either it is 1."""
    least = min(most, sizes[np.isfinite(sizes) & (sizes > 0)].min(initial=np.inf))
    return float(least) if np.isfinite(least) else 1.0


@dataclass(frozen=True)
class Units:
    """The range of sizes that each row's error is measured against.

    A row's own size is that of its limit. If that is near 0, it is that of the row's terms, from `least` to `most`.

    The terms alone would not do: beside two variables of a million, a difference of 4 would count for nothing.
    """

    least: Tensor
    most: Tensor

    def distance(self, values: Tensor, limits: Tensor, terms: Tensor) -> Tensor:
        """How far each value is from its limit, relative to its own size. `terms` add up its terms' absolute values."""
        sizes = torch.maximum(limits.abs(), terms.clamp(self.least.maximum(SPAN * self.most), self.most))
        return torch.where(limits.isinf(), torch.inf, relative(values - limits, sizes, terms))


def relative(error: Tensor, size: Tensor, terms: Tensor) -> Tensor:
    """Each error over its size, less what rounding explains in a sum whose absolute terms add up to `terms`."""
    return (error.abs() - ROUNDING * torch.finfo(error.dtype).eps * terms).clamp(min=0) / size


def ray_margin(like: Tensor) -> float:
    """The share of its terms by which an inequality must hold, to count as proved."""
    return max(100 * RAY_WITHIN, ROUNDING * torch.finfo(like.dtype).eps)


def least_over_box(slopes: Tensor, terms: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    """A lower bound on each entry's slope · x between the bounds. `terms` are the sizes of the slopes' terms.

    A slope within `RAY_WITHIN` of zero counts as zero, however far the bounds are.
    """
    bounds = torch.where(slopes > 0, lower, upper)
    bounds = torch.where(slopes.abs() > RAY_WITHIN * terms, bounds, torch.zeros_like(bounds).clamp(lower, upper))
    return torch.where(bounds.isinf(), -torch.inf, slopes * bounds - ray_margin(slopes) * terms * bounds.abs())
