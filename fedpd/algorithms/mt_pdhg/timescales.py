"""MT-PDHG's Algorithm 1: dual blocks that update at their own rates, on any `Saddle`."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from torch import Tensor

from fedpd.algorithms.mt_pdhg.saddle import Saddle, Sliding
from fedpd.errors import FedpdError


@dataclass(frozen=True)
class Plan:
    """For each dual block: its rate r_s, its weight ρ_s, and the factor ρ_s / (κ_s² r_s) in its step."""

    rates: np.ndarray
    rho: np.ndarray
    factors: np.ndarray

    @cached_property
    def groups(self) -> list[tuple[int, np.ndarray, float]]:
        """For each distinct rate: the rate, the mask of its blocks, and their joint weight."""
        masks = {int(rate): self.rates == rate for rate in np.unique(self.rates)}
        return [(rate, mask, float(self.rho[mask].sum())) for rate, mask in masks.items()]

    def moment(self, power: int) -> float:
        """Σ ρ_s r_s^power. The paper writes r̄, r̄² and r̄³ for these."""
        return float(self.rho @ self.rates.astype(float) ** power)


def make_plan(
    saddle: Saddle, rates: np.ndarray, sizes: np.ndarray | None, merge: bool, given: np.ndarray | None
) -> Plan:
    """ρ_s ∝ `given`; or else ∝ κ_s · sizes_s, as in Corollary 3.3, where `sizes` bounds each ‖y_s‖; or else equal.

    With `merge`, the blocks of one rate count as one block. The theorems hold for that too, with longer dual steps.
    """
    groups = rates if merge else np.arange(len(rates))
    rho, factors = np.empty(len(rates)), np.empty(len(rates))
    for group in np.unique(groups):
        members = groups == group
        squared_norm = saddle.squared_norm(members)
        weight = members.sum() if sizes is None else np.sqrt(squared_norm * np.square(sizes[members]).sum())
        rho[members] = weight / members.sum() if given is None else given[members]
        factors[members] = rho[members].sum() / squared_norm / rates[members]
    return Plan(rates, rho / rho.sum(), factors / rho.sum())


def per_block(key: str, values: float | Sequence[float], levels: np.ndarray) -> np.ndarray:
    """One value for each block, from one for all, one for each level, or one for each block."""
    given = np.atleast_1d(values)
    if len(given) == len(levels):
        return given
    if len(given) not in (1, levels.max() + 1):
        raise FedpdError(
            f"algorithm.{key} has {len(given)} entries. Give one, one for each of the {levels.max() + 1} levels "
            f"(from the root down), or one for each of the {len(levels)} dual blocks."
        )
    return given[levels * (len(given) > 1)]


@dataclass(frozen=True)
class Round:
    """The parameters of round k: θ_k = theta + slope·k, η_k, and the part of the dual steps that all blocks share."""

    theta: float
    slope: float
    eta: float
    dual_step: float
    sliding: Sliding

    def weight(self, k: float) -> float:
        return self.theta + self.slope * k


@dataclass
class Iterates:
    k: int
    past: tuple[Tensor, ...]
    """X^{k−1}, X^{k−2}, …, as far back as the largest rate."""
    behind: tuple[Tensor, ...]
    """For each distinct rate, the first sum of (5a), so far."""
    ahead: tuple[Tensor, ...]
    """Likewise the second sum."""
    y: Tensor
    pull: Tensor
    """K*Y."""
    x_mean: Tensor
    """(9)."""
    y_mean: Tensor
    weight: float


def begin(x: Tensor, y: Tensor, pull: Tensor, plan: Plan) -> Iterates:
    sums = (x * 0,) * len(plan.groups)
    return Iterates(0, (x,) * int(plan.rates.max()), sums, sums, y, pull, x, y, 0.0)


def advance(
    now: Iterates, saddle: Saddle, plan: Plan, radii: np.ndarray | None, this: Round, awake: np.ndarray | bool = True
) -> Iterates:
    """One pass of Algorithm 1's loop. A block that is not `awake` skips its turn."""
    k, y, pull, rates = now.k, now.y, now.pull, [rate for rate, _, _ in plan.groups]
    behind, ahead = list(now.behind), list(now.ahead)
    for place, (rate, members, _) in saddle.network.traffic.side_by_side(enumerate(plan.groups)):
        if k % rate:
            continue
        coming = rate * this.weight(k + (rate - 1) / 2)  # Σθ until the block's next turn
        if k == 0:
            ahead[place] = now.past[0] * coming
        due, extrapolated = members & awake, behind[place] + ahead[place]  # (5a)
        before, y = y, saddle.ascend(y, extrapolated, due, this.dual_step * plan.factors, radii, coming)  # (5b)
        pull = pull + saddle.adjoint(y - before, due)
        behind[place], ahead[place] = -ahead[place], ahead[place] * 0

    anchors = [(this.eta * rho, now.past[rate - 1]) for rate, _, rho in plan.groups]
    x, x_hat = saddle.descend(now.past[0], anchors, pull, this.sliding)  # (6) to (8)

    weight = now.weight + this.weight(k)
    return replace(
        now,
        k=k + 1,
        past=(x, *now.past[:-1]),
        behind=tuple(total.add(x_hat, alpha=this.weight(k)) for total in behind),
        ahead=tuple(total.add(x, alpha=this.weight(k + rate)) for total, rate in zip(ahead, rates, strict=True)),
        y=y,
        pull=pull,
        x_mean=now.x_mean.lerp(x_hat, this.weight(k) / weight),
        y_mean=now.y_mean.lerp(y, this.weight(k) / weight),
        weight=weight,
    )
