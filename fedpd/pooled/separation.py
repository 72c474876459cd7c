"""Problems without a finite optimum, as when a column separates the classes."""

from collections.abc import Sequence
from itertools import compress

import numpy as np

from fedpd.functions.quadratic import penalized
from fedpd.functions.regularizer import Regularizer
from fedpd.functions.whitening import EPS
from fedpd.pooled.objective import PooledObjective
from fedpd.problems.oracles.linear_total import LinearTotal

NEGLIGIBLE = 1e-7
NAMED = 3


def find_escape(pooled: PooledObjective, x: np.ndarray, step: np.ndarray) -> np.ndarray | None:
    """A direction along which some rows' losses fall for ever and no row's rises, from a Newton step or from x."""
    total, g = pooled.total, pooled.g
    if not isinstance(total, LinearTotal) or total.quadratic:
        return None
    held = penalized(g, len(x)) & bool(total.ridges.any() or g.l1 or g.ties_weights)
    if held.all():
        return None
    step = total.contrasts(step.reshape(-1, total.loss.outputs)).ravel()
    (sizes,) = pooled.sums(total.column_sizes**2)
    effects = abs(step) * np.sqrt(sizes)
    tried = [np.where(effects > NEGLIGIBLE * effects.max(), step, 0)]
    if not held.any():
        tried += [step, x]
    ways = [np.where(held | (penalized(g, len(x)) & (g.domain != "all") & (way < 0)), 0, way) for way in tried]
    ways = [way for way in ways if way.any()]
    if not ways:
        return None
    return next(compress(ways, _fall_for_ever(pooled, total, x, ways)), None)


def _fall_for_ever(pooled: PooledObjective, total: LinearTotal, x: np.ndarray, ways: list[np.ndarray]) -> np.ndarray:
    """Whether some rows' losses fall for ever along each way, and none rises. All ways share the same two messages."""
    z = total.predictions(x).reshape(len(total.target), -1)
    moves = [total.contrasts(total.forward(way).reshape(z.shape)) for way in ways]
    bounds = pooled.bounds([abs(t).max() for t in moves])
    trends = []
    for way, t, largest in zip(ways, moves, bounds, strict=True):
        terms = total.products.magnitudes(way.reshape(-1, total.loss.outputs)).max(axis=1, keepdims=True)
        t = np.where(abs(t) > NEGLIGIBLE * np.minimum(largest, terms) + 100 * EPS * terms, t, 0)
        trends.append(total.trends(z, t, NEGLIGIBLE))
    rising, falling = pooled.sums(trends)[0].T
    return (falling > 0) & (rising == 0)


def describe_escape(
    escape: np.ndarray, spreads: np.ndarray, largest: np.ndarray, columns: Sequence[str], g: Regularizer
) -> str:
    """Why no finite optimum exists, and what to do, in words.

    `spreads` and `largest` are the design's `ranges`. `columns` names all columns but the intercept's.
    """
    by_column = escape.reshape(len(spreads), -1)
    sizes = np.ptp(by_column, axis=1) if by_column.shape[1] > 1 else abs(by_column[:, 0])
    ranges = spreads if len(spreads) > len(columns) else largest
    effects = (ranges * sizes)[: len(columns)]
    chief = [repr(columns[k]) for k in np.argsort(-effects, kind="stable") if effects[k] > effects.max() * 0.6]
    if not chief:
        return "no finite optimum exists: the loss falls for ever as the intercept grows in size. Check the target"
    names = ", ".join(chief[:NAMED])
    if len(chief) > NAMED:
        names += f" and {len(chief) - NAMED} more"
    which = f"the columns {names} predict" if len(chief) > 1 else f"the column {names} predicts"
    outputs = by_column.shape[1]
    has_site_effects = g.free > outputs
    held = penalized(g, len(escape))[::outputs]
    if has_site_effects and not held[effects.argmax()]:
        way_out = "No penalty holds a site's effect: leave out data.site_effects, or merge that site with another"
    else:
        way_out = "Give an l2 term (problem.l2 above 0), or leave such columns out"
    return (
        f"no finite optimum exists: {which} some rows perfectly, alone or with others (separation), so the weights "
        f"grow without end. {way_out}"
    )
