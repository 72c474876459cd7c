"""The local losses f_i of the hosted clients, evaluated together."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from fedpd.functions.centred_metric import CentredMetric
from fedpd.functions.linalg import copies, largest_eigenvalues
from fedpd.functions.regularizer import Regularizer
from fedpd.functions.substitution import Substitution
from fedpd.problems.oracles.linear_total import RowHessian
from fedpd.problems.oracles.local_sgd import LocalSgd
from fedpd.problems.oracles.local_training import is_plain, weight_decay
from fedpd.problems.oracles.module_total import ModuleTotal
from fedpd.problems.oracles.optimizer import Optimizer
from fedpd.problems.oracles.total import Total

EXACT_CONVEXITY_UP_TO = 200


class LocalLosses(ABC):
    """The hosted clients' losses f_i. A model x has a row for each client, and nothing here is counted."""

    clients: int
    width: int
    like: Tensor
    smooth: bool = True
    quadratic: bool = False
    ridge: float = 0.0
    """The weight of ½‖w‖² in each f_i."""
    convex: bool = True
    sizes: np.ndarray | None = None
    """Each client's number of rows, if batches can be drawn from them."""
    cohort_size: int = 2**62
    classes: int = 0
    """The number of classes that the hosted labels show, or 0 if they are not those of classes."""
    carried: int = 0
    """The number of entries at the end of x that are no weights, but buffers that a network changes as it trains."""
    compiled_training: bool = False
    """Whether a kernel takes the steps of plain SGD."""
    no_singles: bool = False
    """Whether a batch needs two rows or more."""

    @cached_property
    def kept(self) -> dict[str, Tensor]:
        """What the clients keep between rounds outside the algorithm's state, with a row for each. It is stored too."""
        return {}

    def forget(self) -> None:
        """Drop what an earlier run has left in `kept`."""
        self.kept.clear()

    @property
    def parameter_sizes(self) -> list[int]:
        """The sizes of the tensors that a client's optimizer updates."""
        return [self.width]

    def first(self) -> Tensor:
        """The model that every client starts from."""
        return self.like.new_zeros(self.width)

    def start(self) -> Tensor:
        return copies(self.first(), self.clients)

    @cached_property
    def total(self) -> Total:
        """The sum of these losses, as a function of one model."""
        return ModuleTotal(lambda model: self.value(model.expand(self.clients, -1)), self.width, self.like)

    @property
    def pooled(self) -> Total:
        """The sum of these losses, for callers that need not know which rows are whose."""
        return self.total

    def lay_out(self) -> None:
        """Arrange the data now, in place of at the first call with a row for each client."""
        return

    def common_sum(self, model: Tensor) -> Tensor:
        """Σ f_i over the hosted clients at one model, or the column of its terms."""
        return self.common_value(model)

    def common_gradient(self, model: Tensor) -> Tensor:
        """Σ ∇f_i over the hosted clients at one model, as one row; or its terms, as a row for each client."""
        return self.gradient(copies(model, self.clients))

    def smoothness_scale(self) -> Tensor:
        """A column whose sum over all clients is about the smoothness of Σ f_i."""
        return self.smoothness

    def row_mask(self, most: int) -> np.ndarray:
        """The mask of the entries that stand for a data row, in an array with `most` entries for each client."""
        return np.arange(most) < np.asarray(self.sizes)[:, None]

    def common_value(self, model: Tensor) -> Tensor:
        """f_i at one model, as a column."""
        return self.value(copies(model, self.clients))

    def batch_gradient(self, x: Tensor, first: int, size: int, seed: int, round_: int) -> Tensor:
        """An unbiased gradient, from the first batch of a round. `first` is row 0's number among all clients."""
        return self.gradient(x)

    def row_gradient(self, x: Tensor, rows: np.ndarray, first: int) -> Tensor:
        """The mean gradient over chosen rows, as in `Consensus.row_gradient`. A client without any may get anything."""
        return self.gradient(x)

    @property
    def row_smoothness(self) -> Tensor:
        """A bound on the smoothness of each of a client's rows, as a column.

        No convex term of a mean of m bends more than m times as much as the mean.
        """
        return self.smoothness * (1 if self.sizes is None else self.like.new_tensor(self.sizes[:, None]))

    def relabelled(self, clients: np.ndarray, relabel: Callable[[Tensor], Tensor]) -> "LocalLosses":
        """These losses with other labels at the clients in a mask. `relabel` takes and gives the numbers of classes."""
        raise NotImplementedError

    def train(self, cohort: np.ndarray, x: Tensor, sgd: LocalSgd) -> Tensor:
        """The steps of `Federation.train`."""
        y, pulls = x.new_zeros(2, self.clients, self.width)
        y[cohort] = x
        batches = sgd.batches
        counts = np.zeros(self.clients, dtype=int)
        counts[cohort] = batches.counts
        first = int(batches.clients[0] - cohort[0])
        if sgd.pull is not None:
            pulls[cohort] = sgd.pull
        optimizers = {}
        if not is_plain(sgd.options):
            for place, client in enumerate(cohort.tolist()):
                memory = sgd.memory[place] if sgd.memory else None
                optimizers[client] = Optimizer([y[client]], sgd.options, sgd.step_size, memory)
        for step in range(counts.max()):
            if batches.size and self.sizes is not None:
                picked = batches.at_step(step)[0]
                rows = np.full((self.clients, picked.shape[1]), -1)
                rows[cohort] = picked
                slope = self.row_gradient(y, rows, first)
            else:
                slope = self.gradient(y)
            slope = (sgd.scale * slope).add_(y, alpha=sgd.mu + (0 if optimizers else weight_decay(sgd.options))) - pulls
            if not optimizers:
                y -= torch.as_tensor(sgd.step_size * (step < counts)[:, None]).to(y) * slope
            for client, optimizer in optimizers.items():
                if step < counts[client]:
                    optimizer.step([slope[client]])
        for optimizer in optimizers.values():
            optimizer.close()
        return y[cohort]

    @abstractmethod
    def value(self, x: Tensor) -> Tensor:
        """f_i(x_i), as a column."""

    @abstractmethod
    def gradient(self, x: Tensor) -> Tensor: ...

    def hessian(self, x: Tensor, among: Tensor) -> Tensor:
        """The Hessians of the clients that the boolean vector `among` picks."""
        raise NotImplementedError

    def hessian_times(self, x: Tensor) -> Callable[[Tensor], Tensor]:
        """The product of each client's Hessian at x with its row of a matrix. By default, a difference of gradients."""
        here, reach = self.gradient(x), torch.finfo(x.dtype).eps ** 0.5 * (1 + x.norm(dim=1, keepdim=True))

        def times(v: Tensor) -> Tensor:
            step = (reach / v.norm(dim=1, keepdim=True)).nan_to_num(1, 1)
            return (self.gradient(x + step * v) - here) / step

        return times

    def fused_newton(self, change: Substitution | None = None) -> Callable[..., Tensor] | None:
        """A kernel for all of `Consensus.conjugate_gradients` on f_i(P z), or None."""
        return None

    def summed_hessian(self, x: Tensor) -> RowHessian | None:
        """The sum of the hosted clients' Hessians, each at its own x, if they are sums over rows."""
        return None

    def metric(self, x: Tensor, add_up: Callable[[Tensor], Tensor]) -> CentredMetric | None:
        """`Consensus.metric`, if these losses have one that may have gone out of date. `add_up` sums over processes."""
        return None

    @property
    @abstractmethod
    def smoothness(self) -> Tensor:
        """L_i, as a column."""

    @property
    def strong_convexity(self) -> Tensor:
        """A lower bound on μ_i, as a column."""
        return self.like.new_full((self.clients, 1), self.ridge)

    def at_least(self, known: Tensor) -> Tensor:
        """A lower bound on μ_i: the `known` one, or for a small quadratic its least eigenvalue."""
        if not self.quadratic or self.width > EXACT_CONVEXITY_UP_TO:
            return known
        everyone = torch.ones(self.clients, dtype=torch.bool, device=self.like.device)
        eigenvalues = torch.linalg.eigvalsh(self.hessian(self.start(), everyone))
        rounding = 100 * self.width * torch.finfo(self.like.dtype).eps * eigenvalues[:, -1:]
        return torch.maximum(known, eigenvalues[:, :1] - rounding)

    def smoothness_after(self, change: Substitution) -> Tensor:
        """L_i of f_i(P z), as a column."""
        raise NotImplementedError

    def row_smoothness_after(self, change: Substitution) -> Tensor | None:
        """`row_smoothness` of f_i(P z), or None if only the general bound is known."""
        return None

    def ridge_after(self, change: Substitution) -> float:
        """The largest curvature of the l2 term as a function of z."""
        if not self.ridge:
            return 0.0
        ridges = self.ridges
        return float(largest_eigenvalues(lambda v: change.adjoint(ridges * change.forward(v)), self.first()[None]))

    @property
    def ridges(self) -> Tensor:
        """The l2 term's weight for each entry of x."""
        return self.like.new_full((self.width,), self.ridge)

    @property
    def ridge_excess(self) -> float:
        """How far the l2 term's curvature exceeds `ridge` in some direction, as it does after a change of variables."""
        return 0.0

    @property
    def mass(self) -> Tensor:
        """How much data each client has, as a column in any one unit."""
        return self.like.new_ones(self.clients, 1)

    def divided(self, mass: Tensor) -> "LocalLosses":
        """Each f_i over its mass, but with the same ridge. If the masses average 1, their weighted sum is Σ f_i."""
        return self

    def minimize(self, pull: Tensor, eta: float | Tensor) -> Tensor:
        """argmin f_i − ⟨pull, ·⟩ + (η/2)‖·‖², for quadratic losses."""
        values, vectors, slope = self._eigensystem
        return torch.bmm(torch.bmm((pull - slope)[:, None], vectors) / (values + eta)[:, None], vectors.mT)[:, 0]

    @cached_property
    def _eigensystem(self) -> tuple[Tensor, Tensor, Tensor]:
        origin = self.like.new_zeros(self.clients, self.width)
        values, vectors = torch.linalg.eigh(self.hessian(origin, origin[:, 0] == 0))
        return values.clamp(min=0), vectors, self.gradient(origin)

    def slide(
        self, u: Tensor, pull: Tensor, eta: float, inertia: np.ndarray, weights: np.ndarray, g: Regularizer
    ) -> tuple[Tensor, Tensor]:
        """The steps of `Consensus.slide`."""
        mean = torch.zeros_like(u)
        for p, weight in zip(inertia.tolist(), weights.tolist(), strict=True):
            u = g.prox(pull.add(u, alpha=p).sub_(self.gradient(u)).div_(p + eta), 1 / (p + eta))
            mean.add_(u, alpha=weight)
        return u, mean
