"""Bounds on F(model) − F* for a split by columns. No party sends its columns for them."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from fedpd.functions.linalg import dot, to_numpy
from fedpd.functions.losses import finite_curvature
from fedpd.functions.quadratic import penalty_change
from fedpd.network.network import Network
from fedpd.pooled.across_parties import agreed, escape_across
from fedpd.pooled.block_descent import BlockDescent, Point
from fedpd.pooled.certificate import Bound, Certificate
from fedpd.pooled.optimum import Optimum
from fedpd.pooled.yardstick import Yardstick, dispersion
from fedpd.problems.vertical import Vertical

LOOKS = (50, 100, 200, 400, 800, 1600, 3200)
"""The steps after which a search looks for separation. It ends with the last."""


def column_certificate(problem: Vertical, network: Network, optimum: Optimum | None) -> Certificate | None:
    """The certificate for a split by columns. Without an l2 term, a loss with a kink has none."""
    if problem.h.smooth or (problem.h.loss.smooth and optimum and math.isfinite(optimum.gap)):
        return SmoothByColumns(problem, network, optimum)
    return KinkedByColumns(problem, network, optimum) if problem.l2 else None


def optimum_by_columns(descent: BlockDescent, model: np.ndarray) -> tuple[Optimum, Point]:
    """The optimum of a smooth loss, sought from a model until the gradient is lost in rounding; and the last point."""
    problem, network, h = descent.problem, descent.network, descent.h
    start = torch.from_numpy(model)
    point = descent.start(problem.blocks_of(start).numpy(), problem.predictions(start, network).numpy())
    taken, escape = 0, None
    for look in LOOKS:
        while taken < look and not point.settled:
            point, taken = descent.step(point), taken + 1
        model = problem.model_of(point.x).numpy()
        if (escape := escape_across(problem, h, network, model, point.z)) is not None or point.settled:
            break
    found = Optimum(model, h.value(torch.from_numpy(point.z)) + network.totals(problem.penalty(point.x))[0])
    if escape is not None:
        return replace(found, escape=escape), point
    if not point.settled:
        return replace(found, doubt=f"L-BFGS was still moving after {taken:,} steps"), point
    if not point.decrease <= 1e-12 * abs(found.objective) and point.failures:
        return replace(found, doubt="L-BFGS stalls, as it does if the loss has a kink or is not convex"), point
    return replace(found, gap=4 * point.decrease if point.failures else 0.0), point


def _yardstick(problem: Vertical, network: Network, x: Tensor, z: Tensor) -> Yardstick:
    """The yardstick of a smooth loss, as `measure_yardstick` has it for rows."""
    h, weights = problem.h, problem.h.weights
    bent = h.curvatures(z).sum(1) if h.loss.outputs > 1 else finite_curvature(h.loss, h.shifted(z), h.target)
    mass, curvature, squares = (float(weights @ each) for each in (weights**0, bent, h.slopes(z).square().sum(1)))
    diagonal = torch.from_numpy(problem.columns.squares((weights * bent).numpy()))
    penalty, size = network.totals(problem.penalty(x), dot(diagonal * x, x))
    size += 0.0 if h.offset is None else float(weights @ (bent * h.offset.square()))
    noise = mass * dispersion(squares / mass, curvature / mass, len(weights), h.loss.target) / 2
    if h.loss.target == "number":
        spread = curvature * float(h.target.max() - h.target.min()) ** 2 / 100
    else:
        spread, size = curvature, size + curvature
    return Yardstick(noise, penalty, len(weights), size, spread or math.inf)


def _as_agreed(excess: float, yardstick: Yardstick, network: Network) -> Bound:
    """Every party has worked out the bound by itself. All must stop together."""
    excess, *sizes = agreed(np.array([excess, *vars(yardstick).values()]), network).tolist()
    return Bound(excess, Yardstick(*sizes))


class SmoothByColumns(Certificate):
    """The bound of `Smooth`, from the gradients at the model and at an optimum x*."""

    patience = 200  # a gossip method would take many thousands of rounds to follow a separation to its end

    def __init__(self, problem: Vertical, network: Network, optimum: Optimum | None) -> None:
        self.problem, self.network, self.optimum = problem, network, optimum
        self._at_optimum: tuple[Optimum, Tensor, Tensor, Yardstick] | None = None
        self._seek_from = 0

    def needs_optimum(self, multiplier: Tensor | None) -> bool:
        return True

    def seek(self, round_: int, model: Tensor, multiplier: Tensor | None, tol: float) -> None:
        """Seek the optimum. If it is not found, go on from there whenever the rounds have doubled."""
        known = self.optimum
        if round_ < self._seek_from or (known and (known.escape is not None or math.isfinite(known.gap))):
            return
        self._seek_from = 2 * round_ + 10
        start = known.x if known else to_numpy(model)
        self.optimum = optimum_by_columns(BlockDescent(self.problem, self.network), start)[0]

    def bound(self, model: Tensor, multiplier: Tensor | None) -> Bound | None:
        problem, network, h, optimum = self.problem, self.network, self.problem.h, self.optimum
        if optimum is None or not math.isfinite(optimum.gap):
            return None
        x, z = problem.blocks_of(model.cpu().double()), problem.predictions(model, network)
        if self._at_optimum is None or self._at_optimum[0] is not optimum:
            best = torch.from_numpy(optimum.x)
            best_x, best_z = problem.blocks_of(best), problem.predictions(best, network)
            self._at_optimum = optimum, best_x, best_z, _yardstick(problem, network, best_x, best_z)
        _, best_x, best_z, yardstick = self._at_optimum

        way, slopes, held = (x - best_x).numpy(), h.gradient(best_z), problem.held
        gradient = problem.columns.adjoint(slopes.numpy()) + problem.l2 * held * best_x.numpy()
        tilt = np.vdot(gradient, way) + penalty_change(problem.g.l1 * held, best_x.numpy(), way)
        tilt, ridge = network.sum(torch.tensor([[tilt, problem.l2 * np.vdot(held * way, way)]])).tolist()
        distance = abs(float((h.gradient(z) - slopes) @ (z - best_z)) + ridge) / (2 if h.loss.quadratic else 1)
        return _as_agreed(distance + abs(tilt) + optimum.gap, yardstick, network)


class KinkedByColumns(Certificate):
    """The duality gap at the clients' mean multiplier, for a loss with a kink or with limits on the predictions."""

    def __init__(self, problem: Vertical, network: Network, optimum: Optimum | None) -> None:
        self.problem, self.network, self.optimum = problem, network, optimum

    def bound(self, model: Tensor, multiplier: Tensor | None) -> Bound | None:
        problem, network, h, l2 = self.problem, self.network, self.problem.h, self.problem.l2
        x, predictions = problem.blocks_of(model.cpu().double()), problem.predictions(model, network)
        z, loss, y, weights = h.shifted(predictions), h.loss, h.target, h.weights
        slopes = loss.derivative(z, y)
        guess = slopes if multiplier is None else network.sum(multiplier).cpu().double() / (problem.size * weights)
        p, u = self._subgradient(z, guess)
        if loss.smooth:
            rows = ((slopes + loss.derivative(p, y)) / 2 - u) * (z - p)
        else:
            rows = loss.value(z, y) - loss.value(p, y) - u * (z - p)

        g, held = problem.g, torch.from_numpy(problem.held)
        pull = torch.from_numpy(problem.columns.adjoint((weights * u).numpy()))
        best = g.prox(-pull / l2, 1 / l2)
        blocks = dot(pull + l2 * (x + best) / 2, held * (x - best)) + (g.value(x) - g.value(best))[:, None]
        columns, penalty = network.totals(blocks, problem.penalty(x))
        excess = float(weights @ rows.abs()) + abs(columns)
        if loss.smooth:
            return _as_agreed(excess, _yardstick(problem, network, x, predictions), network)
        if self.optimum:  # a reference has a lower bound of its own
            excess = min(excess, max(0.0, h.value(predictions) + penalty - self.optimum.objective + self.optimum.gap))
        above = float(weights @ (loss.value(z, y) - loss.value(y, y)))
        return _as_agreed(excess, Yardstick(max(0.0, above + penalty - excess)), network)

    def _subgradient(self, z: Tensor, guess: Tensor) -> tuple[Tensor, Tensor]:
        """Predictions p near z, and a subgradient u of the loss at p that is near the guess.

        No l2 term holds a free intercept, so then u must have the mean 0. A shift of z brings that about.
        """
        from scipy.optimize import brentq

        h, step = self.problem.h, 1e3

        def at(shift: float) -> tuple[Tensor, Tensor]:
            p = h.loss.prox(z + shift + step * guess, h.target, step).clamp(min=0 if h.nonnegative else -math.inf)
            return p, guess + (z + shift - p) / step

        def mean(shift: float) -> float:
            return float(h.weights @ at(shift)[1])

        if not self.problem.g.free:
            return at(0.0)
        reach = 2 * float((z + step * guess).abs().max() + h.target.abs().max()) + 2 * step
        if not mean(-reach) <= 0 <= mean(reach):
            return z, torch.full_like(z, math.nan)
        return at(brentq(mean, -reach, reach, xtol=1e-300, rtol=1e-14, maxiter=200, disp=False))
