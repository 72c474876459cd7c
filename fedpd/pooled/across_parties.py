"""What only the parties' columns together can tell: which depend on each other, and whether they separate the classes.

Both follow from a sketch: a few more random sums of the rows than there are weights. Columns that depend on each other
do so in the sketch too, and others do not. Standard errors need the whole columns.
"""

from collections.abc import Iterator

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from fedpd.draws import generator
from fedpd.functions.couplings import LossCoupling
from fedpd.functions.linalg import Matrix, chunks, dense, stack_rows, to_numpy
from fedpd.functions.losses import Squared
from fedpd.functions.regularizer import Regularizer
from fedpd.limits import matrix_fits
from fedpd.network.network import Network
from fedpd.pooled.aliasing import aliased_columns
from fedpd.pooled.objective import PooledObjective
from fedpd.problems.oracles.blocks import in_best_storage
from fedpd.problems.oracles.linear_total import LinearTotal
from fedpd.problems.vertical import Vertical
from fedpd.transport.base import in_one_message

SPARE_ROWS = 20
"""The most rows that a sketch has beyond its columns. It never has more than twice as many."""
CERTAIN_BELOW = 1e-4
"""The slope of its loss under which a row counts as predicted perfectly."""
NEGLIGIBLE = 1e-9
"""The share of its terms under which a change of a prediction is rounding."""


def whole_columns(problem: Vertical, network: Network) -> LinearTotal:
    """The pooled objective, with the weights in the model's order. Every party sends its columns, and all get them."""
    columns, h = problem.columns, problem.h
    pieces = []
    for rows in chunks(columns.examples, problem.size * columns.shape[1], 2**22):
        pieces.append(in_best_storage(_side_by_side(problem, network, _own_rows(problem, rows), 1.0)))
    ridges = problem.l2 * (np.arange(problem.weights) < problem.weights - problem.g.free)
    offset = None if h.offset is None else h.offset.numpy()
    return LinearTotal(stack_rows(pieces), h.target.numpy(), h.weights.numpy(), h.loss, ridges, offset)


def _own_rows(problem: Vertical, rows: slice) -> list[np.ndarray]:
    return [dense(part.rows[rows]) for part in problem.columns.parts]


def _side_by_side(problem: Vertical, network: Network, own: list[np.ndarray], ones: np.ndarray | float) -> np.ndarray:
    """All parties' matrices side by side, from the hosted ones. `ones` is a free intercept's column."""
    height, widths = len(own[0]), (problem.widths - problem.g.free) // problem.columns.outputs
    padded = np.stack([np.pad(each, ((0, 0), (0, widths.max() - each.shape[1]))) for each in own])
    everyones = network.download(network.gather(torch.from_numpy(padded).flatten(1)).flatten())
    everyones = everyones.view(problem.size, height, -1)
    found = [each[:, :width].numpy() for each, width in zip(everyones, widths, strict=True)]
    return np.column_stack([*found, np.broadcast_to(ones, height)] if problem.columns.intercept else found)


def _sketch(problem: Vertical, network: Network, factors: np.ndarray) -> np.ndarray:
    """Random sums of the design's rows, each times its factor. With several outputs, `factors` has a column for each.

    Then a sum takes only the differences between those outputs whose factors are not 0.
    """
    outputs, columns = factors.shape[1], problem.weights // problem.columns.outputs
    height = columns * outputs + min(SPARE_ROWS, columns * outputs)
    own = [np.zeros((width, outputs * height)) for width in problem.columns.widths]
    ones = np.zeros(outputs * height)
    for rows, mix in _mixtures(factors, height):
        ones += mix.sum(axis=0)
        for total, part in zip(own, problem.columns.parts, strict=True):
            total += part.rows[rows].T @ mix
    sums = _side_by_side(problem, network, [total.T for total in own], ones)
    return sums.reshape(outputs, height, columns).transpose(1, 2, 0).reshape(height, -1)


def _mixtures(factors: np.ndarray, height: int) -> Iterator[tuple[slice, np.ndarray]]:
    """The random numbers of a sketch, for some rows at a time. Every party draws the same."""
    rng, outputs = generator(0, "sketch"), factors.shape[1]
    for rows in chunks(len(factors), outputs * height):
        own = factors[rows, :, None]
        mix = (rng.random((len(own), outputs, height)) - 0.5) * own * (12 / height) ** 0.5
        if outputs > 1:
            mix -= own * mix.sum(axis=1, keepdims=True) / own.sum(axis=1, keepdims=True)
        yield rows, mix.reshape(len(own), -1)


def agreed(array: np.ndarray, network: Network) -> np.ndarray:
    """The central party's array. Each process has computed it, but unlike machines round differently."""
    return network.transport.from_lead(network.download(torch.tensor(array, dtype=torch.float64))).numpy()


class KnownToAll(PooledObjective):
    """An objective whose rows every party has. Its sums need no messages, but all take the central party's digits."""

    def __init__(self, total: LinearTotal, network: Network) -> None:
        super().__init__(total, Regularizer())
        self._parties = network

    def down(self, array: np.ndarray) -> np.ndarray:
        return agreed(array, self._parties)

    def sums(self, *parts: ArrayLike, largest: bool = False) -> list[np.ndarray]:
        return in_one_message(lambda whole: torch.from_numpy(self.down(whole.numpy())), parts)


def _as_objective(sketch: Matrix) -> PooledObjective:
    """Least squares on the rows of a sketch."""
    height, width = sketch.shape
    return PooledObjective(
        LinearTotal(sketch, np.zeros(height), np.ones(height), Squared(), np.zeros(width)), Regularizer()
    )


def aliased_across(problem: Vertical, network: Network, places: np.ndarray, intercept: bool) -> dict[int, list[int]]:
    """`aliased_columns` of the pooled design. `places` has the place in it of each of the parties' columns."""
    sketch = _sketch(problem, network, problem.h.weights.sqrt().numpy()[:, None])
    found = aliased_columns(_as_objective(sketch[:, np.argsort(places)]), intercept)
    mask = agreed(np.isin(np.arange(len(places)), [*found]), network)
    return {column: found.get(column, []) for column in np.flatnonzero(mask).tolist()}


def ranges_across(problem: Vertical) -> np.ndarray:
    """`PooledObjective.ranges` of all parties' columns, in the model's order, as two rows."""
    columns, found = problem.columns, np.zeros((2, *problem.columns.shape))
    for party, (part, width) in enumerate(zip(columns.parts, columns.widths, strict=True)):
        if width:
            least, most = dense(part.rows.min(axis=0)).ravel(), dense(part.rows.max(axis=0)).ravel()
            found[:, party, :width] = problem.transport.rounded_up([most - least, np.maximum(most, -least)])[..., None]
    return np.array([problem.model_of(torch.from_numpy(each).flatten(1))[:: columns.outputs] for each in found])


class Margins:
    """The margins of some predictions. Those that are `certain` are large, and the loss falls for ever as they grow.

    With one output, a row's margin is the size of its prediction. With several, a row has a margin for each other
    class: the lead of its own class over that one.
    """

    def __init__(self, h: LossCoupling, z: Tensor) -> None:
        self._own = h.target.long().numpy() if h.loss.outputs > 1 else None
        self.certain = h.slopes(z).abs().numpy() < CERTAIN_BELOW
        if self._own is not None:
            self.certain[np.arange(len(self._own)), self._own] = False
            return
        signs = h.shifted(z).sign()
        near, far, farthest = (h.loss.derivative(reach * signs, h.target) * signs for reach in (20, 300, 1e30))
        self.certain &= ((near < 0) & (torch.where(farthest.isnan(), far, farthest) <= 0)).numpy()[:, None]
        self._signs = signs.numpy()[:, None]

    def growth(self, t: np.ndarray) -> np.ndarray:
        """How each margin grows if the predictions move by t."""
        t = t.reshape(self.certain.shape)
        return t * self._signs if self._own is None else t[np.arange(len(t)), self._own, None] - t


def escape_across(
    problem: Vertical, h: LossCoupling, network: Network, model: np.ndarray, z: np.ndarray
) -> np.ndarray | None:
    """A direction in which the loss falls for ever, if the model with the predictions z has gone far along it.

    It changes only the rows that are predicted perfectly. If those are all, it is the model itself.
    """
    g, margins = problem.g, Margins(h, torch.from_numpy(z))
    penalized = bool(problem.l2 or g.l1)
    movable = np.arange(len(model)) >= len(model) - g.free
    if not penalized:
        movable |= (g.domain == "all") | (model > 0)
    some, every = agreed(np.array([margins.certain.any(), margins.certain.any(axis=1).all()]), network)
    if not (some and movable.any()):
        return None
    escape = _combined(problem, network, (model * movable)[:, None], margins) if every else None
    if escape is None and not penalized and matrix_fits(len(model)):
        unseen = _null_space(_sketch(problem, network, 1.0 - margins.certain) * movable, network)
        escape = _combined(problem, network, unseen * movable[:, None], margins)
    if escape is None or (g.domain != "all" and (escape[: len(model) - g.free] < 0).any()):
        return None
    return escape


def _null_space(sketch: np.ndarray, network: Network) -> np.ndarray:
    """A column for each direction that changes no row of the sketch."""
    pooled, zero = _as_objective(sketch), np.zeros(sketch.shape[1])
    null = pooled.derivatives(zero, pooled.total.typical_hessian(zero))[1].null
    assert null is not None
    count = int(agreed(np.array([null.shape[1]]), network)[0])
    return agreed(np.resize(null.T, count * len(zero)), network).reshape(count, len(zero)).T if count else null[:, :0]


def _combined(problem: Vertical, network: Network, ways: np.ndarray, margins: Margins) -> np.ndarray | None:
    """A combination of the columns of `ways` that raises some certain margins, lowers none, and changes no other.

    Each way costs a sum of predictions. The linear program is that of Konis (Oxford, 2007).
    """
    from scipy.optimize import LinearConstraint, milp

    weights = problem.h.weights.numpy()
    sizes = to_numpy(problem.model_of(torch.from_numpy(problem.columns.squares(weights / weights.sum())).sqrt()))
    kept, growths = [], []
    for way in (way / length for way, length in zip(ways.T, sizes @ abs(ways), strict=True) if length):
        growth = margins.growth(problem.predictions(torch.from_numpy(way), network).numpy())
        growth[abs(growth) < NEGLIGIBLE] = 0
        if growth.any() and not growth[~margins.certain].any():
            kept.append(way)
            growths.append(growth[margins.certain])
    escape = np.zeros(len(sizes))
    if kept:
        rows = np.column_stack(growths)
        left, values, right = np.linalg.svd(rows[rows.any(axis=1)], full_matrices=False)
        real = values > 100 * NEGLIGIBLE * values[0]
        found = milp(-left[:, real].sum(0), bounds=(-np.inf, np.inf), constraints=LinearConstraint(left[:, real], 0, 1))
        if found.success and found.fun < -0.5:
            escape = np.column_stack(kept) @ (right[real].T @ (found.x / values[real]))
            escape[abs(escape) * sizes < 100 * NEGLIGIBLE * (abs(escape) @ sizes)] = 0
    escape = agreed(escape, network)
    return escape if escape.any() else None
