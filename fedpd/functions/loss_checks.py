"""What a plugin's loss is really like, seen on a grid around the targets."""

from dataclasses import dataclass

import numpy as np
import torch

from fedpd.functions.losses import Loss


@dataclass(frozen=True)
class Traits:
    concave_somewhere: bool = False
    nan_curvature: bool = False
    no_curvature: bool = False
    """It is declared smooth, but all its bending is in kinks."""
    needs_signs: bool = False
    """It depends on y·z alone, and the targets are not ±1."""


def examine(loss: Loss, target: np.ndarray) -> Traits:
    if type(loss).__module__.startswith("fedpd.") or loss.outputs > 1:
        return Traits()
    low, high = float(target.min()), float(target.max())
    reach = 15.0 if loss.target == "sign" else 10 * max(1.0, high - low)
    offsets = reach * torch.logspace(-9, 0, 400, dtype=torch.float64)
    falls, nans, bends, rises = False, False, False, False
    for y in (low, high):
        centres = (0.0,) if loss.target == "sign" else (0.0, y)
        z = torch.cat([centre + sign * offsets for centre in centres for sign in (-1, 1)]).sort().values
        z = z[loss.value(z, torch.full_like(z, y)).isfinite()]
        slopes = loss.derivative(z, torch.full_like(z, y))
        z, slopes = z[slopes.isfinite()], slopes[slopes.isfinite()]
        if len(z):
            highest = slopes.cummax(0).values
            falls |= bool((highest - slopes > 1e-6 * (highest.abs() + slopes.abs().median())).any())
            rises |= bool(slopes[-1] > slopes[0])
        if loss.smooth:
            curvatures = loss.curvature(z, torch.full_like(z, y))
            nans, bends = nans or bool(curvatures.isnan().any()), bends or bool((curvatures != 0).any())
    unsigned = loss.target != "sign" and not np.isin(target, (-1, 1)).all()
    return Traits(falls, nans, loss.smooth and rises and not bends, unsigned and _of_margins(loss))


def _of_margins(loss: Loss) -> bool:
    z = torch.linspace(-2, 2, 9, dtype=torch.float64)
    ones = torch.ones_like(z)
    return all(torch.allclose(loss.value(z, y * ones), loss.value(y * z, ones)) for y in (-1, 0.5, 2))


def takes_vectors(loss: Loss) -> bool:
    """Whether it has a value for one prediction in each row, as a linear model of two classes gives."""
    try:
        return loss.value(torch.zeros(3), torch.ones(3)).shape == (3,)
    except (RuntimeError, IndexError, ValueError):
        return False
