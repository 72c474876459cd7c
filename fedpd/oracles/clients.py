"""Clients as torch modules. A client is any module whose `forward()` takes nothing and returns its local loss."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor, nn

from fedpd.data.dataset import as_dataset
from fedpd.errors import FedpdError
from fedpd.functions.linalg import to_torch
from fedpd.functions.losses import build_loss, losses
from fedpd.options import NonNegative, Positive, checked
from fedpd.registry import Choice, label, split_choice


@contextmanager
def refusing_broadcasts() -> Iterator[None]:
    """torch only warns if targets of shape (n,) meet outputs of shape (n, 1), and then fits their mean."""
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "Using a target size")
        try:
            yield
        except UserWarning as warning:
            raise FedpdError(
                f"the targets need the shape of the model's output, such as y[:, None]. {warning}"
            ) from None


class Client(nn.Module):
    """The loss `criterion(model(inputs), targets) + (l2/2)·‖parameters‖²` of any model."""

    inputs: Tensor
    targets: Tensor

    def __init__(
        self,
        model: nn.Module,
        criterion: Callable[[Tensor, Tensor], Tensor],
        inputs: Any,
        targets: Any,
        l2: float = 0.0,
    ) -> None:
        super().__init__()
        self.model, self.criterion, self.l2 = model, criterion, checked("l2", l2, NonNegative)
        self.register_buffer("inputs", torch.as_tensor(inputs), persistent=False)
        self.register_buffer("targets", torch.as_tensor(targets), persistent=False)

    def forward(self) -> Tensor:
        loss = self.criterion(self.model(self.inputs), self.targets)
        if self.l2:
            loss = loss + self.l2 / 2 * sum(p.square().sum() for p in self.model.parameters() if p.requires_grad)
        return loss


class LinearClient(nn.Module):
    """The loss `weight · Σ_j ℓ(a_j·w + b, y_j) + (l2/2)·‖w‖²`, with closed-form oracles. Sparse features stay sparse.

    `weight` is by default one over the number of rows. The targets of a classifier are −1 and +1.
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
        self.loss_name, self.loss, self.l2 = split_choice(loss)[0], build_loss(loss), checked("l2", l2, NonNegative)
        self._loss_label = label(losses, loss, lasting=True)
        self.smooth = self.loss.smooth
        self.row_weight = 1 / len(self.data) if weight is None else checked("weight", weight, Positive)
        numeric = self.data.target.dtype.kind in "fiub"
        if not numeric or (self.loss.target == "sign" and not np.isin(self.data.target, (-1, 1)).all()):
            raise FedpdError(
                f"the targets for the {self.loss_name} loss must be {'-1 or +1' if numeric else 'numbers'}."
            )
        self.weight = nn.Parameter(torch.zeros(1, self.data.width, dtype=torch.float64))
        self.bias = nn.Parameter(torch.zeros(1, dtype=torch.float64)) if intercept else None

    def forward(self) -> Tensor:
        rows = self.data.features
        matrix = to_torch(rows, self.weight) if sp.issparse(rows) else torch.tensor(rows).to(self.weight)
        z = (matrix @ self.weight.T)[:, 0] + (0 if self.bias is None else self.bias)
        total = self.loss.value(z, torch.tensor(self.data.target).to(z)).sum()
        return self.row_weight * total + self.l2 / 2 * self.weight.square().sum()
