"""Linear models: from a data set and a split to a task."""

from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from fedpd.data.dataset import Data, Dataset, alone
from fedpd.data.labels import encode, find_classes
from fedpd.data.partition import Columns, Parts
from fedpd.data.scaling import fit_scaler
from fedpd.errors import FedpdError
from fedpd.functions.blocks import block_diagonal
from fedpd.functions.couplings import LossCoupling
from fedpd.functions.linalg import Matrix, with_ones
from fedpd.functions.losses import Logistic, Loss, Softmax, losses
from fedpd.functions.regularizer import Domain, Regularizer
from fedpd.limits import require_memory
from fedpd.options import NonNegative, Positive
from fedpd.problems.catalog import Setting, problems
from fedpd.problems.consensus import Consensus
from fedpd.problems.coupled import Coupled
from fedpd.problems.local import LinearLosses, Ridge
from fedpd.problems.reference import Pooled
from fedpd.problems.scores import score
from fedpd.problems.task import Task, digest

COPIES = 16
"""About how many arrays the size of the clients' variables a run holds at once."""


@dataclass(frozen=True)
class LinearModel:
    """Any registered loss on a linear model."""

    loss: str = "squared"
    l1: NonNegative = 0.0
    l2: NonNegative = 0.0
    intercept: Literal["free", "penalized", "none"] | None = None
    radius: Positive | None = None
    domain: Domain = "all"
    reduction: Literal["mean", "sum", "client_mean"] = "mean"

    def build(self, setting: Setting) -> Task:
        if self.domain == "simplex" and self.radius:
            raise FedpdError("problem.domain=simplex cannot be combined with problem.radius. Leave one out.")
        data = setting.load("diabetes" if losses.build(self.loss).target == "number" else "breast_cancer")
        parts = setting.split(data) if data.sizes is None else None
        share = setting.transport.share if parts is None else alone
        loss, classes = self._loss(data.train, share)
        intercept = self.intercept or ("penalized" if isinstance(parts, Columns) or not loss.smooth else "free")
        scaler = fit_scaler(data.scale, data.train.features, share)

        def prepared(rows: Dataset) -> tuple[Matrix, np.ndarray]:
            features = scaler.apply(rows.features)
            return features if intercept == "none" else with_ones(features), encode(rows.target, classes)

        design, target = prepared(data.train)
        regularizer = Regularizer(self.l1, self.radius, loss.outputs * (intercept == "free"), self.domain)
        pooled = Pooled(design, target, np.full(len(target), 1.0), loss, self.l2, regularizer)
        problem: Consensus | Coupled
        if isinstance(parts, Columns):
            pooled, problem = self._by_columns(pooled, parts, setting)
        else:
            pooled, problem = self._by_rows(pooled, parts, data, setting)

        def coefficients(model: Tensor) -> np.ndarray:
            flat = model.cpu().double().numpy()
            if isinstance(parts, Columns):  # from the clients' order back to the file's
                flat = flat[np.argsort(np.concatenate([*parts, np.arange(data.train.width, len(flat))]))]
            return flat.reshape(-1, loss.outputs)

        def export(model: Tensor) -> dict[str, Tensor]:
            weight, bias = np.split(coefficients(model), [data.train.width])
            weight, bias = scaler.fold(weight.T, bias.sum(axis=0))
            return {"weight": torch.tensor(weight).to(model.dtype), "bias": torch.tensor(bias).to(model.dtype)}

        test = prepared(data.test) if data.test else None

        def scores(model: Tensor) -> dict[str, float]:
            return score(test[0] @ coefficients(model), test[1], (classes and len(classes)) or None) if test else {}

        return Task(
            problem,
            export,
            reference=None if parts is None else pooled.optimum,
            scores=scores if test else None,
            fingerprint=_fingerprint(data, share),
            about={"columns": data.train.columns, "classes": classes, "scale": data.scale, "intercept": intercept},
        )

    def _loss(self, train: Dataset, share: Any) -> tuple[Loss, list[Any] | None]:
        loss = losses.build(self.loss)
        if loss.target == "number":
            return loss, None
        classes = find_classes(train.target, share)
        if len(classes) == 2:
            return loss, classes
        if type(loss) is not Logistic:
            raise FedpdError(f"the {self.loss} loss needs two classes, not {len(classes)}. Use problem=logistic.")
        return Softmax(len(classes)), classes

    def _by_rows(self, pooled: Pooled, parts: Parts | None, data: Data, setting: Setting) -> tuple[Pooled, Consensus]:
        transport = setting.transport
        if parts is None:  # the rows at hand are those of the hosted clients, and no one has the others
            clients, rows = sum(transport.share(len(data.sizes or ()))), sum(transport.share(len(data.train)))
            parts = np.split(np.arange(len(data.train)), np.cumsum(data.sizes or ())[:-1])
            hosted = range(len(parts))
        else:
            clients, rows, hosted = len(parts), len(data.train), transport.block(len(parts))
        width = pooled.design.shape[1] * pooled.loss.outputs
        require_memory(
            COPIES * len(hosted) * width, f"{len(hosted):,} clients with {width:,} weights each", "Use fewer clients."
        )
        sizes, dealt = np.array([len(part) for part in parts]), np.concatenate(parts)
        if self.reduction == "client_mean":
            weights = 1 / np.repeat(sizes, sizes)
        else:  # a row that several clients hold still counts once
            weights = 1 / np.bincount(dealt)[dealt] / (rows if self.reduction == "mean" else 1)
        own = slice(sizes[: hosted.start].sum(), sizes[: hosted.stop].sum())
        local = LinearLosses(
            pooled.design[dealt[own]],
            pooled.target[dealt[own]],
            weights[own],
            sizes[hosted.start : hosted.stop],
            pooled.loss,
            self.l2 / clients,
            pooled.regularizer.free,
            setting.like,
        )
        pooled_weights = np.bincount(dealt, weights)
        return replace(pooled, weights=pooled_weights), Consensus(local, pooled.regularizer, clients, transport)

    def _by_columns(self, pooled: Pooled, parts: Columns, setting: Setting) -> tuple[Pooled, Coupled]:
        rows, columns = pooled.design.shape
        for refused, way_out in (
            (pooled.regularizer.free, "problem.intercept=penalized or none, so that every weight has the l2 term"),
            (
                self.radius or self.domain == "simplex",
                "weights without a radius or simplex, which would tie the blocks",
            ),
            (pooled.loss.outputs > 1, "a target with two classes; split by rows for more"),
        ):
            if refused:
                raise FedpdError(f"a vertical split needs {way_out}.")
        owned = [*parts[:-1], np.append(parts[-1], np.arange(sum(map(len, parts)), columns))]
        widths = np.array([len(part) for part in owned])
        hosted = setting.transport.block(len(owned))
        require_memory(COPIES * len(hosted) * rows, f"{len(hosted):,} clients with {rows:,} rows", "Use fewer clients.")
        by_column = sp.csc_array(pooled.design)
        padded = [sp.csr_array(by_column[:, owned[client]]) for client in hosted]
        for block in padded:
            block.resize(rows, widths.max())
        like = setting.like
        blocks = block_diagonal(sp.vstack(padded, format="csr"), np.full(len(hosted), rows), like, keep_order=True)
        weight = 1.0 if self.reduction == "sum" else 1 / rows
        coupling = LossCoupling(pooled.loss, torch.tensor(pooled.target).to(like), weight)
        ridge = Ridge(self.l2, len(hosted), int(widths.max()), like)
        problem = Coupled(ridge, pooled.regularizer, blocks, coupling, widths, setting.transport)
        return replace(pooled, weights=np.full(rows, weight)), problem


def _fingerprint(data: Data, share: Any) -> str:
    """The same for any number of processes."""
    ends = np.cumsum(data.sizes or [len(data.train)])
    parts = [data.train.take(slice(start, end)) for start, end in zip([0, *ends], ends, strict=False)]
    own = [digest(part.features, part.target, part.columns) for part in parts]
    return digest([each for part in share(own) for each in part])


problems.register("linear")(LinearModel)


@problems.register("logistic")
@dataclass(frozen=True)
class LogisticRegression(LinearModel):
    """Logistic regression; softmax regression for more than two classes."""

    loss: str = "logistic"
    l2: NonNegative = 0.01


@problems.register("svm")
@dataclass(frozen=True)
class SupportVectorMachine(LinearModel):
    """A linear support vector machine, with the hinge loss."""

    loss: str = "hinge"
    l2: NonNegative = 0.01


@problems.register("least_squares")
@dataclass(frozen=True)
class LeastSquares(LinearModel):
    """Least squares; ridge regression with l2 above 0."""


@problems.register("lasso")
@dataclass(frozen=True)
class Lasso(LinearModel):
    """Least squares with an l1 term."""

    l1: NonNegative = 0.001


@problems.register("elastic_net")
@dataclass(frozen=True)
class ElasticNet(LinearModel):
    """Least squares with l1 and l2 terms."""

    l1: NonNegative = 0.001
    l2: NonNegative = 0.01
