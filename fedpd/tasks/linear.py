"""Linear models: from a data set and a split to a task."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, Literal

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from fedpd.data.dataset import Data, Dataset, Share, alone
from fedpd.data.labels import encode, find_classes
from fedpd.data.partition import Columns, Parts, picture
from fedpd.data.scaling import Scaler, fit_scaler
from fedpd.errors import FedpdError
from fedpd.functions.couplings import LossCoupling
from fedpd.functions.linalg import Matrix, dense, with_ones
from fedpd.functions.losses import Logistic, Loss, Poisson, Softmax, losses
from fedpd.functions.regularizer import Domain, Regularizer
from fedpd.hashing import digest
from fedpd.limits import require_memory
from fedpd.options import NonNegative, Positive
from fedpd.oracles.blocks import side_by_side
from fedpd.oracles.constraints import Constraint
from fedpd.oracles.linear import LinearLosses, Ridge
from fedpd.problems.consensus import Consensus
from fedpd.problems.coupled import Coupled
from fedpd.tasks.catalog import Setting
from fedpd.tasks.reference import Pooled, expressions
from fedpd.tasks.scores import score
from fedpd.tasks.task import Task, fingerprint

COPIES = 16
"""About how many arrays the size of the clients' variables a run holds at once."""


@dataclass(frozen=True)
class LinearModel:
    """Any registered loss on a linear model."""

    nonnegative_predictions: ClassVar[bool] = False
    loss: str = "squared"
    l1: NonNegative = 0.0
    l2: NonNegative = 0.0
    intercept: Literal["free", "penalized", "none"] | None = None
    radius: Positive | None = None
    domain: Domain = "all"
    reduction: Literal["mean", "sum", "client_mean"] = "mean"

    def make_loss(self) -> Loss:
        return losses.build(self.loss)

    def default_data(self) -> str:
        return {"number": "diabetes", "count": "counts"}.get(self.make_loss().target, "breast_cancer")

    def constraints(self, client: int, scaler: Scaler, features: int, width: int) -> list[Constraint]:
        """A client's private constraints on x, whose first entries are the weights of the scaled features."""
        return []

    def build(self, setting: Setting) -> Task:
        if self.domain == "simplex" and self.radius:
            raise FedpdError("problem.domain=simplex cannot be combined with problem.radius. Leave one out.")
        data = setting.load(self.default_data())
        parts = setting.split(data) if data.pooled else None
        vertical = isinstance(parts, Columns) or data.widths is not None
        share = setting.transport.share if data.sizes else alone
        loss, classes = self._loss(data.train, share)
        intercept = self.intercept or ("penalized" if vertical or not loss.smooth else "free")
        scaler = own_scaler = fit_scaler(data.scale, data.train.features, share)
        if data.widths:
            scaler = scaler.joined(setting.transport.share)

        def prepared(rows: Dataset, by: Scaler) -> tuple[Matrix, np.ndarray]:
            features = by.apply(rows.features)
            return features if intercept == "none" else with_ones(features), encode(rows.target, classes)

        design, target = prepared(data.train, own_scaler)
        regularizer = Regularizer(self.l1, self.radius, loss.outputs * (intercept == "free"), self.domain)
        pooled = Pooled(design, target, np.ones(len(target)), loss, self.l2, regularizer)
        width = sum(data.widths or [data.train.width])
        order = np.arange((width + (intercept != "none")) * loss.outputs)  # for each entry of a model, its column
        problem: Consensus | Coupled
        if vertical:
            pooled, problem = self._by_columns(pooled, parts, data, scaler, setting)
            order[:width] = np.concatenate(parts) if parts else order[:width]
        else:
            pooled, problem = self._by_rows(pooled, parts, data, scaler, setting)

        def coefficients(model: Tensor) -> np.ndarray:
            flat = np.empty(len(order))
            flat[order] = model.cpu().numpy()
            return flat.reshape(-1, loss.outputs)

        def export(model: Tensor) -> dict[str, Tensor]:
            weight, bias = np.split(coefficients(model), [width])
            weight, bias = scaler.fold(weight.T, bias.sum(axis=0))
            return {"weight": torch.tensor(weight).to(model.dtype), "bias": torch.tensor(bias).to(model.dtype)}

        test = prepared(data.test, scaler) if data.test else None

        def scores(model: Tensor) -> dict[str, float]:
            assert test is not None
            z = test[0] @ coefficients(model)
            return score(
                np.exp(z.clip(max=300)) if isinstance(loss, Poisson) else z, test[1], len(classes or ()) or None
            )

        constant = None
        if loss.target == "number" and intercept != "none" and not vertical:
            total, count = np.sum(share([float(target.sum()), len(target)]), axis=0)
            constant = setting.like.new_tensor(np.append(np.zeros(width), total / count))
        if data.scale == "none" and _badly_scaled(data.train.features):
            data = replace(
                data, notes=(*data.notes, "the columns' sizes differ widely: data.scale=standard is far faster")
            )
        terms = self.loss, self.l1, self.l2, intercept, self.radius, self.domain, self.reduction, data.scale
        own = problem.constraints.digests if isinstance(problem, Consensus) else []
        return Task(
            problem,
            export,
            reference=pooled.optimum if parts else None,
            scores=scores if test else None,
            fingerprint=digest(fingerprint(data, setting.transport, own), *terms, *(parts or ())),
            about=data.about() | {"kind": "linear", "loss": self.loss, "classes": classes, "intercept": intercept},
            solution=(lambda: pooled.solution()[order]) if parts else None,
            objectives=pooled.objectives if parts else None,
            constant=constant,
            split=picture(parts, data, share),
        )

    def _loss(self, train: Dataset, share: Share) -> tuple[Loss, list[Any] | None]:
        loss = self.make_loss()
        if isinstance(loss, Poisson):
            counts = encode(train.target, None)
            if counts.min() < 0:
                raise FedpdError(f"Poisson regression needs targets of 0 or more, and one is {counts.min():g}.")
            loss.largest_count = max(share(float(counts.max())))
        if loss.target in ("number", "count"):
            return loss, None
        classes = find_classes(train.target, share)
        if len(classes) == 2:
            return loss, classes
        if type(loss) is not Logistic:
            raise FedpdError(f"the {self.loss} loss needs two classes, not {len(classes)}. Use problem=logistic.")
        return Softmax(len(classes)), classes

    def _by_rows(
        self, pooled: Pooled, parts: Parts | None, data: Data, scaler: Scaler, setting: Setting
    ) -> tuple[Pooled, Consensus]:
        transport, design = setting.transport, pooled.design
        if parts is None:  # the rows at hand are those of the hosted clients, and no one has the others
            clients, rows = transport.total(len(data.sizes or ())), sum(transport.share(len(data.train)))
            parts = np.split(np.arange(len(data.train)), np.cumsum(data.sizes or ())[:-1])
            hosted = range(len(parts))
        else:
            clients, rows, hosted = len(parts), len(data.train), transport.block(len(parts))
        width = design.shape[1] * pooled.loss.outputs
        what = f"{len(hosted):,} clients with {width:,} weights each"
        require_memory(COPIES * len(hosted) * width, what, "Use fewer clients or features.")
        sizes, dealt = np.array([len(part) for part in parts]), np.concatenate(parts)
        if self.reduction == "client_mean":
            weights = 1 / np.repeat(sizes, sizes)
        else:  # a row that several clients hold still counts once
            weights = 1 / np.bincount(dealt)[dealt] / (rows if self.reduction == "mean" else 1)
        own = slice(sizes[: hosted.start].sum(), sizes[: hosted.stop].sum())
        held = design, pooled.target[dealt[own]], weights[own], sizes[hosted.start : hosted.stop]
        local = LinearLosses(*held, pooled.loss, self.l2 / clients, pooled.regularizer.free, setting.like, dealt[own])
        problem = Consensus(local, pooled.regularizer, clients, transport)

        first = problem.hosted.start - hosted.start
        limits = [self.constraints(first + k, scaler, data.train.width, width) for k in range(len(parts))]
        if self.nonnegative_predictions:
            limits = [[Constraint((-design[part], 0))] for part in parts]
        if any(transport.share(any(limits))):
            problem.restrict(limits[hosted.start : hosted.stop])
            pooled = replace(pooled, limits=lambda x: expressions(limits, x))
        return replace(pooled, weights=np.bincount(dealt, weights)), problem

    def _by_columns(
        self, pooled: Pooled, parts: Parts | None, data: Data, scaler: Scaler, setting: Setting
    ) -> tuple[Pooled, Coupled]:
        (rows, columns), transport, design = pooled.design.shape, setting.transport, pooled.design
        for refused, way_out in (
            (pooled.regularizer.free, "problem.intercept=penalized or none, so that every weight has the l2 term"),
            (
                self.radius or self.domain == "simplex",
                "weights without a radius or simplex, which would tie the blocks",
            ),
            (
                self.constraints(0, scaler, sum(data.widths or [data.train.width]), columns),
                "a problem without constraints on the weights",
            ),
            (pooled.loss.outputs > 1, "a target with two classes; split by rows for more"),
        ):
            if refused:
                raise FedpdError(f"a vertical split needs {way_out}.")
        widths = np.array(data.widths or [len(part) for part in parts or ()])
        hosted, ones = transport.block(len(widths)), np.arange(data.train.width, columns)
        require_memory(COPIES * len(hosted) * rows, f"{len(hosted):,} clients with {rows:,} rows", "Use fewer clients.")
        if parts is None:
            owned = np.split(np.arange(data.train.width), np.cumsum(widths[hosted.start : hosted.stop])[:-1])
        else:
            owned = parts[hosted.start : hosted.stop]
        widths[-1] += len(ones)
        if hosted.stop == len(widths):
            owned[-1] = np.append(owned[-1], ones)
        by_column, like, weight = sp.csc_array(design), setting.like, 1.0 if self.reduction == "sum" else 1 / rows
        blocks = side_by_side([by_column[:, own] for own in owned], int(widths.max()), like)
        coupling = LossCoupling(pooled.loss, like.new_tensor(pooled.target), weight, self.nonnegative_predictions)
        ridge = Ridge(self.l2, len(hosted), int(widths.max()), like)
        if self.nonnegative_predictions:
            pooled = replace(pooled, limits=lambda x: [design @ x >= 0])
        problem = Coupled(ridge, pooled.regularizer, blocks, coupling, widths, transport)
        return replace(pooled, weights=np.full(rows, weight)), problem


def _badly_scaled(features: Matrix) -> bool:
    sizes = np.maximum(dense(features.max(axis=0)), -dense(features.min(axis=0))).ravel()
    return bool(sizes.max(initial=0) > 1000 * sizes[sizes > 0].min(initial=1))
