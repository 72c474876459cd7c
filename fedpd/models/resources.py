"""Shared resources and model predictive control, as in the iD2A paper's appendices: generated, or from a .npz file."""

from dataclasses import dataclass
from typing import Annotated, Literal

import numpy as np
from scipy.linalg import block_diag

from fedpd.data.readers.npz import Arrays
from fedpd.draws import generator
from fedpd.limits import require_memory
from fedpd.models.catalog import Setting, problems
from fedpd.models.parties import party_task
from fedpd.options import Bound, Count, Positive
from fedpd.problems.oracles.parties import Party
from fedpd.task import Task


@problems.register("resource_allocation")
@dataclass(frozen=True)
class ResourceAllocation:
    """min Σ ½ x_iᵀP_i x_i + q_iᵀx_i subject to Σ B_i x_i ≤ b and bounds on each x_i; or an energy balance, with =.

    The generator is Experiment III, with q multiplied by `appetite`. At 1, as in the paper, a resource seldom runs out.
    The eigenvalues of the P_i are drawn from 1 to 1,000. With `condition`, they are stretched to span 1 to that number.
    """

    form: Literal["limits", "energy"] = "limits"
    resources: Count = 10
    width: Count = 2
    appetite: Positive = 300.0
    condition: Annotated[float, Bound("a number of 1 or more", lambda v: v >= 1)] | None = None

    def build(self, setting: Setting) -> Task:
        if path := setting.path("problem=resource_allocation"):
            arrays = Arrays.read(path)
        else:
            make = self._energy if self.form == "energy" else self._limits
            arrays = Arrays(make(setting.count(20), generator(setting.seed, "data")))
        matrices, squares, slopes = arrays.take("B", "n p d"), arrays.take("P", "n d d"), arrays.take("q", "n d")
        lower, upper = arrays.take("lower", "n d", -np.inf), arrays.take("upper", "n d", np.inf)
        b = arrays.take("b", "p")
        arrays.require_used()
        rows = zip(matrices, squares, slopes, lower, upper, strict=True)
        parties = [Party(matrix, square, slope, lower=least, upper=most) for matrix, square, slope, least, most in rows]
        setting.require_count(len(parties))
        return party_task(parties, (b if self.form == "energy" else -np.inf, b), setting.like, setting.transport)

    def _limits(self, n: int, rng: np.random.Generator) -> dict[str, np.ndarray]:
        d, p = self.width, self.resources
        require_memory(8 * n * d * (d + p), "the matrices", "Use a smaller problem.width or problem.resources.")
        turns = np.linalg.qr(rng.standard_normal((n, d, d)))[0]
        eigenvalues = rng.uniform(1, 1000, (n, 1, d))
        if self.condition:
            eigenvalues = np.interp(eigenvalues, [eigenvalues.min(), eigenvalues.max()], [1, self.condition])
        return {
            "P": turns * eigenvalues @ turns.transpose(0, 2, 1),
            "q": self.appetite * rng.standard_normal((n, d)),
            "B": rng.standard_normal((n, p, d)),
            "b": abs(rng.standard_normal(p)),
            "lower": np.zeros((n, d)),
            "upper": abs(rng.standard_normal((n, d))),
        }

    def _energy(self, n: int, rng: np.random.Generator) -> dict[str, np.ndarray]:
        """Every fourth node stores energy, and is paid for it. The rest produce. Demand is 60% of their capacity."""
        signs = np.where(np.arange(n) % 4 == 3, -1.0, 1.0)[:, None]
        capacity = rng.uniform(1, 3, (n, 1))
        return {
            "P": rng.uniform(0.5, 2, (n, 1, 1)),
            "q": np.where(signs > 0, rng.uniform(1, 3, (n, 1)), -rng.uniform(3, 6, (n, 1))),
            "B": signs[:, :, None],
            "b": np.array([0.6 * capacity[signs > 0].sum()]),
            "lower": 0 * capacity,
            "upper": capacity,
        }


@problems.register("mpc")
@dataclass(frozen=True)
class PredictiveControl:
    """Linear systems x⁺ = A_i x + B_i u with quadratic costs, whose inputs share a resource: Σ use_i u_i ≤ limit.

    A client's block is its states x¹ … x^K and then its inputs u⁰ … u^(K−1). The dynamics are rows of the coupling.
    """

    horizon: Count = 8

    def build(self, setting: Setting) -> Task:
        path, steps = setting.path("problem=mpc"), self.horizon
        arrays = Arrays.read(path) if path else Arrays(_carts(setting.count(5), generator(setting.seed, "data")))
        a, b = arrays.take("A", "n s s"), arrays.take("B", "n s u")
        start, use = arrays.take("x0", "n s"), arrays.take("use", "n r u")
        n, s, u = b.shape
        every = np.eye(steps)
        setting.require_count(n)
        numbers = 4 * n * (steps * (s + u)) ** 2 + (n * steps * s) ** 2
        require_memory(numbers, "the dynamics", "Shorten problem.horizon.")
        q, r = arrays.take("Q", "n s s", np.eye(s)), arrays.take("R", "n u u", np.eye(u))

        def bounds(side: str, default: float) -> np.ndarray:
            states, inputs = arrays.take(f"x_{side}", "n s", default), arrays.take(f"u_{side}", "n u", default)
            return np.hstack([np.tile(states, steps), np.tile(inputs, steps)])

        lower, upper = bounds("lower", -np.inf), bounds("upper", np.inf)
        limit = np.tile(arrays.take("limit", "r"), steps)
        arrays.require_used()
        parties = []
        for i in range(n):
            dynamics = np.hstack([np.eye(steps * s) - np.kron(np.eye(steps, k=-1), a[i]), -np.kron(every, b[i])])
            drawn = np.hstack([np.zeros((len(limit), steps * s)), np.kron(every, use[i])])
            matrix = np.vstack([np.kron(np.eye(n, 1, -i), dynamics), drawn])
            costs = block_diag(np.kron(every, q[i]), np.kron(every, r[i]))
            parties.append(Party(matrix, costs, lower=lower[i], upper=upper[i]))
        drift = np.pad((a @ start[:, :, None])[:, :, 0], ((0, 0), (0, (steps - 1) * s))).ravel()
        h = np.append(drift, np.full(len(limit), -np.inf)), np.append(drift, limit)
        return party_task(parties, h, setting.like, setting.transport)


def _carts(n: int, rng: np.random.Generator) -> dict[str, np.ndarray]:
    """Damped carts, to be pushed to the origin with a limited total force."""
    a = np.tile([[1.0, 0.5], [0.0, 1.0]], (n, 1, 1))
    a[:, 1, 1] = rng.uniform(0.7, 0.95, n)
    return {
        "A": a,
        "B": np.array([[0.125], [0.5]]) * rng.uniform(0.7, 1.3, (n, 1, 1)),
        "x0": np.column_stack([rng.uniform(-4, -1, n), np.zeros(n)]),
        "use": np.ones((n, 1, 1)),
        "limit": np.array([0.4 * n]),
        "u_lower": -np.ones((n, 1)),
        "u_upper": np.ones((n, 1)),
    }
