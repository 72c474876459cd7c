"""Clients as torch modules. A client is any module whose `forward()` takes nothing and returns its local loss."""

import warnings
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor, nn

from fedpd.data.arrays import aligned, is_pandas, require_unmasked
from fedpd.data.batches import type_in_run
from fedpd.data.dataset import as_dataset
from fedpd.errors import FedpdError
from fedpd.functions.linalg import to_torch
from fedpd.functions.losses import build_loss, losses
from fedpd.options import NonNegative, Positive, checked
from fedpd.registry import Choice, label, split_choice


@contextmanager
def refusing_broadcasts() -> Iterator[None]:
    """Refuse targets of shape (n,) for outputs of shape (n, 1). torch only warns of them, and then fits their mean."""
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "Using a target size")
        try:
            yield
        except UserWarning as warning:
            raise FedpdError(
                f"the targets need the shape of the model's output, such as y[:, None]. {warning}"
            ) from None


def converted(module: nn.Module, like: Tensor, kept: Collection[torch.dtype] = ()) -> nn.Module:
    """Convert a module in place to the run's device and precision. `Module.to` would make complex numbers real."""
    return module._apply(lambda tensor: tensor.to(like.device, type_in_run(tensor, like, kept)))


class Client(nn.Module):
    """The loss `criterion(model(inputs), targets) + (l2/2)·‖parameters‖²` of any model.

    Args:
        model: Convex in its parameters. Every client needs the same parameters.
        criterion: Gives one number from the outputs and the targets.
        inputs: All of this client's, as one batch.
        targets: In the shape that the criterion wants.
        l2: This client's own. The objective adds up all clients' losses.

    Examples:
        >>> model, loss = torch.nn.Linear(1, 1, bias=False), torch.nn.MSELoss()
        >>> clients = [fedpd.Client(model, loss, [[1.0]], [[y]]) for y in (1.0, 3.0)]
        >>> round(float(fedpd.solve(clients).model["weight"]), 6)
        2.0
    """

    inputs: Tensor
    """The client's inputs, as a buffer."""
    targets: Tensor
    """The client's targets, as a buffer."""

    def __init__(
        self,
        model: nn.Module,
        criterion: Callable[[Tensor, Tensor], Tensor],
        inputs: Any,
        targets: Any,
        l2: float = 0.0,
    ) -> None:
        super().__init__()
        self.model = model
        """The model as it was given. A run trains a copy."""
        self.criterion = criterion
        """The criterion as it was given."""
        self.l2 = checked("l2", l2, NonNegative)
        """The weight of ½‖parameters‖²."""
        self._trained: set[str] | None = None
        given = {"inputs": inputs, "targets": targets}
        for name, value in zip(given, aligned(given), strict=True):
            require_unmasked(name, value)
            tensor = torch.as_tensor(np.array(value) if is_pandas(value) else value)
            self.register_buffer(name, tensor, persistent=False)

    def _note_trained(self) -> None:
        """Remember which parameters the l2 term is for, before a run's copy stops requiring their gradients."""
        self._trained = {name for name, p in self.model.named_parameters() if p.requires_grad}

    def forward(self) -> Tensor:
        """The loss at the model's parameters."""
        loss = self.criterion(self.model(self.inputs), self.targets)
        if self.l2:
            named = self.model.named_parameters()
            trained = (p for name, p in named if (p.requires_grad if self._trained is None else name in self._trained))
            loss = loss + self.l2 / 2 * sum(p.square().sum() for p in trained)
        return loss


class LinearClient(nn.Module):
    """The loss `weight · Σ_j ℓ(a_j·w + b, y_j) + (l2/2)·‖w‖²`, with closed-form oracles. Sparse features stay sparse.

    Args:
        features: (rows, d).
        target: (rows,). Those of a classifier are −1 and +1.
        loss: A registered name, or a mapping of `name` and options.
        l2: This client's own. The objective adds up all clients' losses.
        intercept: Whether there is a b.
        weight: By default one over the number of rows.

    Examples:
        >>> fedpd.LinearClient([[1.0], [2.0]], [1, -1], "hinge")().item()
        1.0
    """

    def __init__(
        self,
        features: Any,
        target: Any,
        loss: Choice = "squared",
        l2: float = 0.0,
        intercept: bool = True,
        weight: float | None = None,
    ) -> None:
        super().__init__()
        self.data = as_dataset(features, target)
        """The rows, as a `Dataset`."""
        self.loss_name = split_choice(loss)[0]
        """The registered name of ℓ."""
        self.loss = build_loss(loss)
        """The loss ℓ of one row."""
        self.l2 = checked("l2", l2, NonNegative)
        """The weight of ½‖w‖²."""
        self._loss_label = label(losses, loss)
        self.smooth = self.loss.smooth
        """Whether ℓ is smooth."""
        self.row_weight = 1 / len(self.data) if weight is None else checked("weight", weight, Positive)
        """The factor on each row's loss, which the argument `weight` sets."""
        numeric = self.data.target.dtype.kind in "fiub"
        if not numeric or (self.loss.target == "sign" and not np.isin(self.data.target, (-1, 1)).all()):
            raise FedpdError(
                f"the targets for the {self.loss_name} loss must be {'-1 or +1' if numeric else 'numbers'}."
            )
        self.weight = nn.Parameter(torch.zeros(1, self.data.width, dtype=torch.float64))
        """The weights w, as (1, d)."""
        self.bias = nn.Parameter(torch.zeros(1, dtype=torch.float64)) if intercept else None
        """The intercept b, as (1,), or None."""

    def forward(self) -> Tensor:
        """The loss at `weight` and `bias`."""
        rows = self.data.features
        matrix = to_torch(rows, self.weight) if sp.issparse(rows) else torch.tensor(rows).to(self.weight)
        z = (matrix @ self.weight.T)[:, 0] + (0 if self.bias is None else self.bias)
        total = self.loss.value(z, torch.tensor(self.data.target).to(z)).sum()
        return self.row_weight * total + self.l2 / 2 * self.weight.square().sum()
