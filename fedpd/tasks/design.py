"""A linear model's design: from the user's rows to a design matrix, and from a solution back to the user's units."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from fedpd.data.dataset import Data, Dataset, Share
from fedpd.data.labels import encode
from fedpd.data.partition import Columns, Parts
from fedpd.data.scaling import Scaler
from fedpd.functions.linalg import with_ones
from fedpd.functions.losses import Loss, Poisson
from fedpd.tasks.scores import score

Intercept = Literal["free", "penalized", "none"]


@dataclass(frozen=True)
class Design:
    """It lives as long as the task, so it does not hold the training rows: the oracles have their own copy."""

    loss: Loss
    classes: list[Any] | None
    intercept: Intercept
    scaler: Scaler
    """Of all columns, also those of other processes."""
    features: int
    """The number of those columns."""
    parts: Parts | None
    """Each client's rows or columns; None if the data came split."""
    test: Dataset | None

    @cached_property
    def order(self) -> np.ndarray:
        """For each entry of a model, its place among the coefficients. A vertical split reorders them by party."""
        order = np.arange((self.features + (self.intercept != "none")) * self.loss.outputs)
        if isinstance(self.parts, Columns):
            order[: self.features] = np.concatenate(self.parts)
        return order

    def coefficients(self, model: Tensor) -> np.ndarray:
        """A row for each column of the design matrix, and a column for each output."""
        flat = np.empty(len(self.order))
        flat[self.order] = model.cpu().numpy()
        return flat.reshape(-1, self.loss.outputs)

    def export(self, model: Tensor) -> dict[str, Tensor]:
        """The state dict of a `torch.nn.Linear` on the unscaled columns."""
        weight, bias = np.split(self.coefficients(model), [self.features])
        weight, bias = self.scaler.fold(weight.T, bias.sum(axis=0))
        return {"weight": torch.tensor(weight).to(model.dtype), "bias": torch.tensor(bias).to(model.dtype)}

    def test_scores(self, model: Tensor) -> dict[str, float]:
        assert self.test is not None
        z = self.test.features @ self.coefficients(model)
        predictions = np.exp(z.clip(max=300)) if isinstance(self.loss, Poisson) else z
        return score(predictions, self.test.target, len(self.classes or ()) or None)

    def null_model(self, target: np.ndarray, share: Share, like: Tensor) -> Tensor | None:
        """For a regression with an intercept, the model that predicts the mean."""
        if self.loss.target != "number" or self.intercept == "none":
            return None
        total, count = np.sum(share([float(target.sum()), len(target)]), axis=0)
        return like.new_tensor(np.append(np.zeros(self.features), total / count))


def design_rows(rows: Dataset, scaler: Scaler, intercept: Intercept, classes: list[Any] | None) -> Dataset:
    """The rows scaled, with a last column of ones for an intercept, and with their target encoded."""
    features = scaler.apply(rows.features)
    return Dataset(features if intercept == "none" else with_ones(features), encode(rows.target, classes))


def is_vertical(data: Data, parts: Parts | None) -> bool:
    return isinstance(parts, Columns) or data.widths is not None
