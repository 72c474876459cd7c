"""A linear model's design: from the user's rows to a design matrix, and from a solution back to the user's units."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from fedpd.data.dataset import Data, Dataset, Observations, UserData
from fedpd.data.labels import encode
from fedpd.data.parts import Columns, Parts
from fedpd.data.paths import site_names
from fedpd.data.reading import listed
from fedpd.data.scaling import Scaler
from fedpd.functions.families import INVERSE_LINKS, link_of
from fedpd.functions.losses import Loss
from fedpd.models.scores import concordance, score
from fedpd.pooled.table import INTERCEPT, Table, coefficient_table
from fedpd.task import Export, StateDict
from fedpd.transport.base import ALONE, Transport

Intercept = Literal["free", "penalized", "none"]

ROUNDING_UP_TO = 1e-5
"""How far saving in float32 may move the predictions, against their spread."""


@dataclass(frozen=True)
class Design(Export):
    """How a linear model's variables stand for the user's columns.

    It lives as long as the task, so it does not hold the training rows: the oracles have their own copy."""

    loss: Loss
    classes: list[Any] | None
    intercept: Intercept
    scaler: Scaler
    """The scaling of all columns, also those of other processes."""
    features: int
    """The number of columns over all processes, without the intercept's."""
    parts: Parts | None
    """Each client's rows or columns; None if the data came split."""
    test: Observations | None = None
    """The test rows, scaled and encoded, without a column for the intercept."""
    test_columns: tuple[slice, Transport] | None = None
    """The columns that `test` has, and the way to the parties that have the others; or None if it has all."""
    spread: float = 1.0
    """The standard deviation of a numeric target. Only a float32 run measures it."""
    columns: Sequence[str] | None = None
    sites: Sequence[str] = ()
    """The names of all clients, if they are real sites."""
    site_columns: int = 0
    """The number of the sites' indicators. They are the last features, and are penalized only if the intercept is."""
    aliased: tuple[int, ...] = ()
    """The features that are held at zero, since others determine them."""
    has_bias: bool = True
    """Whether the saved model has a bias: it has an intercept, or shifted columns. A Cox model never needs one."""

    @cached_property
    def places(self) -> np.ndarray:
        """The place of each of a model's columns in the design. A vertical split reorders them by party."""
        places = np.arange(self.features + (self.intercept != "none"))
        if isinstance(self.parts, Columns):
            places[: self.features] = np.concatenate(self.parts)
        return places

    @cached_property
    def order(self) -> np.ndarray:
        """The place of each entry of a model among the coefficients."""
        return (self.places[:, None] * self.loss.outputs + np.arange(self.loss.outputs)).ravel()

    def coefficients(self, model: Tensor) -> np.ndarray:
        """The model as a matrix, with a row for each column of the design and a column for each output."""
        flat = np.empty(len(self.order))
        flat[self.order] = model.cpu().numpy()
        return flat.reshape(-1, self.loss.outputs)

    def _saved(self, model: Tensor) -> tuple[Tensor, Tensor]:
        """The weight and bias for unscaled columns: in the model's type, or in float64 if that would change them.

        Beside a column such as a time stamp, float32 has too few digits for the bias.
        """
        weight, bias = np.split(self.coefficients(model), [self.features])
        exact = [torch.tensor(each) for each in self.scaler.fold(weight.T, bias.sum(axis=0))]
        rounded = [each.to(model.dtype) for each in exact]
        kept_weight, kept_bias = self._unfolded(*rounded)
        moved = np.linalg.norm(kept_weight - weight.T) + np.linalg.norm(kept_bias - bias.sum(axis=0))
        keeps = self.scaler.shift is None or not moved > ROUNDING_UP_TO * self.spread
        weight_saved, bias_saved = rounded if keeps else exact
        return weight_saved, bias_saved if self.has_bias else torch.zeros_like(bias_saved)

    def _unfolded(self, weight: Tensor, bias: Tensor) -> tuple[np.ndarray, np.ndarray]:
        return self.scaler.unfold(weight.double().numpy(), bias.double().numpy())

    def state_dict(self, model: Tensor) -> StateDict:
        """The state dict of a `torch.nn.Linear` on the unscaled columns."""
        return dict(zip(("weight", "bias"), self._saved(model), strict=True))

    def test_predictions(self, model: Tensor) -> np.ndarray:
        """The predictions for the test rows, by the model as it is saved."""
        assert self.test is not None
        if model.dtype == torch.float64:
            weight, bias = np.split(self.coefficients(model), [self.features])
            weight, bias = weight.T, bias.sum(axis=0)
        else:
            weight, bias = self._unfolded(*self._saved(model))
        columns, transport = self.test_columns or (slice(None), ALONE)
        z = transport.sum(torch.as_tensor(self.test.features @ weight.T[columns])).numpy() + bias
        return self.mean(z if self.test.offset is None else z + self.test.offset[:, None])

    def mean(self, z: np.ndarray) -> np.ndarray:
        """What is scored: the mean of a number, or else the linear predictor."""
        return INVERSE_LINKS[link_of(self.loss)](z)

    def score(self, predictions: np.ndarray, rows: Observations, transport: Transport) -> dict[str, float]:
        if rows.event is not None:
            return concordance(predictions[:, 0], rows, transport)
        return score(predictions, rows.target, len(self.classes or ()) or None, transport, rows.weights)

    # The table of coefficients

    @cached_property
    def terms(self) -> list[str]:
        names = list(self.columns or map(str, range(self.features)))
        return [*names, INTERCEPT] if self.has_bias else names

    def table(self, model: Tensor, contrasts: bool) -> Table:
        """The estimates of the model as it is saved. With `contrasts`, several classes are compared with the first."""
        weight, bias = (each.double().numpy() for each in self._saved(model))
        weight[:, self.aliased] = np.nan
        estimates, classes = np.column_stack([weight, bias])[:, : len(self.terms)], None
        if self.classes and self.loss.outputs > 1:
            classes = self.classes
            if contrasts:
                estimates, classes = estimates[1:] - estimates[0], classes[1:]
        return coefficient_table(self.terms, estimates.ravel(), classes)

    def combinations(self) -> np.ndarray:
        """The combination of x that each line of the table with contrasts is, or zeros if it was not estimated."""
        columns, outputs = self.features + (self.intercept != "none"), self.loss.outputs
        units = np.eye(columns)
        units[list(self.aliased)] = 0
        weight, bias = self.scaler.fold(units[:, : self.features], units[:, self.features :].sum(axis=1))
        by_term = np.column_stack([weight, bias * (self.intercept != "none")]).T[: len(self.terms)]
        by_class = np.eye(outputs)[1:] - np.eye(outputs)[0] if outputs > 1 else np.eye(1)
        return np.einsum("tc,ko->ktco", by_term, by_class).reshape(-1, columns * outputs)[:, self.order]


def design_rows(rows: Dataset, scaler: Scaler, intercept: Intercept, classes: list[Any] | None) -> Observations:
    """The rows scaled, with a last column of ones for an intercept, and with their target encoded."""
    features = scaler.levelled(rows.features, ones=intercept != "none")
    return replace(Observations.of(rows), features=features, target=encode(rows.target, classes))


def sites_of(data: Data, parts: Parts | None) -> list[str]:
    """The clients' names, if each has a file, or a value of a column."""
    if isinstance(data, UserData) and data.sites:
        return site_names(data.sites)
    if data.train.groups is None or not parts or is_vertical(data, parts):
        return []
    names = listed([data.train.groups[part[:1]].tolist()[0] for part in parts])
    return [data.spellings.get(name, name) for name in names] if isinstance(data, UserData) else names


def is_vertical(data: Data, parts: Parts | None) -> bool:
    return isinstance(parts, Columns) or data.widths is not None
