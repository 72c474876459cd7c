"""Linear models: from a data set and a split to a task."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, Literal

import numpy as np
import scipy.sparse as sp

from fedpd.data.dataset import Data, Dataset, Share, UserData, alone, data_warnings
from fedpd.data.labels import classes_of, encode
from fedpd.data.partition import Parts, describe_split
from fedpd.data.scaling import Scaler, fit_scaler
from fedpd.errors import FedpdError
from fedpd.functions.couplings import LossCoupling
from fedpd.functions.linalg import Matrix, dense
from fedpd.functions.losses import Logistic, Loss, Poisson, Softmax, build_loss, losses
from fedpd.functions.regularizer import Domain, Regularizer
from fedpd.functions.terms import term_names, with_term
from fedpd.hashing import digest
from fedpd.limits import require_memory
from fedpd.options import NonNegative, Positive
from fedpd.oracles.blocks import side_by_side
from fedpd.oracles.constraints import Constraint
from fedpd.oracles.linear import LinearLosses, Ridge
from fedpd.problems.consensus import Consensus
from fedpd.problems.coupled import Coupled
from fedpd.registry import Choice, label, split_choice
from fedpd.tasks.catalog import Setting
from fedpd.tasks.design import Design, Intercept, design_rows, is_vertical
from fedpd.tasks.reference import Pooled, expressions, with_reference
from fedpd.tasks.review import objective_in_words, vet_loss, with_review
from fedpd.tasks.scores import scoring
from fedpd.tasks.task import Task, fingerprint
from fedpd.transport.base import Transport

COPIES = 16
"""About how many arrays the size of the clients' variables a run holds at once."""


@dataclass(frozen=True)
class LinearModel:
    """Any registered loss on a linear model."""

    nonnegative_predictions: ClassVar[bool] = False
    loss: Choice = "squared"
    l1: NonNegative = 0.0
    l2: NonNegative = 0.0
    intercept: Intercept | None = None
    radius: Positive | None = None
    domain: Domain = "all"
    reduction: Literal["mean", "sum", "client_mean"] = "mean"
    term: Choice | None = None

    @property
    def loss_name(self) -> str:
        return split_choice(self.loss)[0]

    def make_loss(self) -> Loss:
        return build_loss(self.loss)

    def default_data(self) -> str:
        return {"number": "diabetes", "count": "counts"}.get(self.make_loss().target, "breast_cancer")

    def constraints(self, client: int, scaler: Scaler, features: int, width: int) -> list[Constraint]:
        """A client's private constraints on x, whose first entries are the weights of the scaled features."""
        return []

    def build(self, setting: Setting) -> Task:
        if self.domain == "simplex" and self.radius:
            raise FedpdError("problem.domain=simplex cannot be combined with problem.radius. Leave one out.")
        data = setting.load(self.default_data(), self.make_loss().target not in ("number", "count"))
        parts = setting.split(data) if data.pooled else None
        share, vertical = setting.transport.share if data.sizes else alone, is_vertical(data, parts)
        design, train = self._design(data, parts, share, setting.transport)
        if setting.dtype == "float32" and design.loss.target == "number":
            design = replace(design, spread=max(share(float(train.target.std()))))
        vetted = vet_loss(design.loss, self.loss_name, train.target, share)
        vetted["warnings"] += data_warnings(data)
        problem, pooled = (self._by_columns if vertical else self._by_rows)(design, train, data, setting)
        task = Task(
            problem,
            design.export,
            **scoring(
                data,
                None if design.test is None else design.test.target,
                design.test_predictions,
                design.score,
                setting.transport,
            ),
            fingerprint=self._fingerprint(design, data, problem),
            about=self._about(design, data, share, problem),
            split=describe_split(parts, data, share),
            **vetted,
        )
        kept = pooled if data.pooled else None
        task = with_review(task, kept, design.order, design.intercept != "none", self._default_penalties())
        return with_reference(task, pooled, design.order) if data.pooled else task

    def _default_penalties(self) -> dict[str, float]:
        """Those that are at a default above 0."""
        return {key: value for key in ("l1", "l2") if 0 < (value := getattr(self, key)) == getattr(type(self), key)}

    def _design(self, data: Data, parts: Parts | None, share: Share, transport: Transport) -> tuple[Design, Dataset]:
        """Settle the loss, the classes, the intercept and the scaling, and encode the rows by them."""
        loss, classes = self._loss(data, share)
        intercept = self.intercept or ("penalized" if is_vertical(data, parts) or not loss.smooth else "free")
        local_scaler = fit_scaler(data.scale, data.train.features, share)
        scaler = local_scaler.joined(transport.share) if data.widths else local_scaler
        train = design_rows(data.train, local_scaler, intercept, classes)
        features = sum(data.widths or [data.train.width])
        design = Design(loss, classes, intercept, scaler, features, parts)
        if data.test is not None and isinstance(data, UserData) and data.test_by_party and data.widths:
            first = sum(data.widths[: transport.block(len(data.widths)).start])
            test = design_rows(data.test, local_scaler, "none", classes)
            return replace(design, test=test, test_columns=(slice(first, first + test.width), transport)), train
        return replace(
            design, test=None if data.test is None else design_rows(data.test, scaler, "none", classes)
        ), train

    def _loss(self, data: Data, share: Share) -> tuple[Loss, list[Any] | None]:
        loss = self.make_loss()
        if isinstance(loss, Poisson):
            counts = encode(data.train.target, None)
            if counts.min() < 0:
                raise FedpdError(f"Poisson regression needs targets of 0 or more, and one is {counts.min():g}.")
            loss.largest_count = max(share(float(counts.max())))
        classes = classes_of(data, share, wanted=loss.target not in ("number", "count"))
        if classes is None or len(classes) == 2:
            return loss, classes
        if type(loss) is not Logistic:
            raise FedpdError(f"the {self.loss_name} loss needs two classes, not {len(classes)}. Use problem=logistic.")
        return Softmax(len(classes)), classes

    def _regularizer(self, design: Design) -> Regularizer:
        return Regularizer(self.l1, self.radius, design.loss.outputs * (design.intercept == "free"), self.domain)

    def _by_rows(self, design: Design, train: Dataset, data: Data, setting: Setting) -> tuple[Consensus, Pooled]:
        transport, parts = setting.transport, design.parts
        if parts is None:  # the rows at hand are those of the hosted clients, and no one has the others
            clients, rows = transport.total(len(data.sizes or ())), sum(transport.share(len(data.train)))
            parts = np.split(np.arange(len(data.train)), np.cumsum(data.sizes or ())[:-1])
            hosted = range(len(parts))
        else:
            clients, rows, hosted = len(parts), len(data.train), transport.block(len(parts))
        width = train.width * design.loss.outputs
        what = f"{len(hosted):,} clients with {width:,} weights each"
        require_memory(COPIES * len(hosted) * width, what, "Use fewer clients or features.")
        g = with_term(self._regularizer(design), self.term, width, setting.like)
        sizes, dealt = np.array([len(part) for part in parts]), np.concatenate(parts)
        if self.reduction == "client_mean":
            weights = 1 / np.repeat(sizes, sizes)
        else:  # a row that several clients hold still counts once
            weights = 1 / np.bincount(dealt)[dealt] / (rows if self.reduction == "mean" else 1)
        local = slice(sizes[: hosted.start].sum(), sizes[: hosted.stop].sum())
        held = train.features, train.target[dealt[local]], weights[local], sizes[hosted.start : hosted.stop]
        oracle = LinearLosses(*held, design.loss, self.l2 / clients, g.free, setting.like, dealt[local])
        problem = Consensus(oracle, g, clients, transport)
        pooled = Pooled(train.features, train.target, np.bincount(dealt, weights), design.loss, self.l2, g)

        first = problem.hosted.start - hosted.start
        limits = [self.constraints(first + k, design.scaler, design.features, width) for k in range(len(parts))]
        if self.nonnegative_predictions:
            limits = [[Constraint((-train.features[part], 0))] for part in parts]
        if any(transport.share(any(limits))):
            if g.opaque:
                raise FedpdError("problem.term cannot go with a problem that has constraints.")
            problem.restrict(limits[hosted.start : hosted.stop])
            pooled = replace(pooled, limits=partial(expressions, limits))
        return problem, pooled

    def _by_columns(self, design: Design, train: Dataset, data: Data, setting: Setting) -> tuple[Coupled, Pooled]:
        self._require_separable(design, train.width)
        (rows, columns), transport, like = train.features.shape, setting.transport, setting.like
        widths = np.array(data.widths or [len(part) for part in design.parts or ()])
        hosted, ones = transport.block(len(widths)), np.arange(data.train.width, columns)
        require_memory(COPIES * len(hosted) * rows, f"{len(hosted):,} clients with {rows:,} rows", "Use fewer clients.")
        if design.parts is None:
            parts = np.split(np.arange(data.train.width), np.cumsum(widths[hosted.start : hosted.stop])[:-1])
        else:
            parts = design.parts[hosted.start : hosted.stop]
        widths[-1] += len(ones)
        if hosted.stop == len(widths):
            parts[-1] = np.append(parts[-1], ones)
        by_column, weight = sp.csc_array(train.features), 1.0 if self.reduction == "sum" else 1 / rows
        blocks = side_by_side([by_column[:, part] for part in parts], int(widths.max()), like)
        coupling = LossCoupling(design.loss, like.new_tensor(train.target), weight, self.nonnegative_predictions)
        ridge, g = Ridge(self.l2, len(hosted), int(widths.max()), like), self._regularizer(design)
        pooled = Pooled(train.features, train.target, np.full(rows, weight), design.loss, self.l2, g)
        if self.nonnegative_predictions:
            pooled = replace(pooled, limits=lambda x: [train.features @ x >= 0])
        return Coupled(ridge, g, blocks, coupling, widths, transport), pooled

    def _require_separable(self, design: Design, columns: int) -> None:
        """Refuse what does not split into one term for each party's columns."""
        limits = self.constraints(0, design.scaler, design.features, columns)
        tied = self._regularizer(design).ties_weights
        for refused, way_out in (
            (design.intercept == "free", "problem.intercept=penalized or none, so that every weight has the l2 term"),
            (tied, "weights without a radius or simplex, which would tie the blocks"),
            (self.term, "a problem without problem.term, which could tie the blocks"),
            (limits, "a problem without constraints on the weights"),
            (design.loss.outputs > 1, "a target with two classes; split by rows for more"),
        ):
            if refused:
                raise FedpdError(f"a vertical split needs {way_out}.")

    def _fingerprint(self, design: Design, data: Data, problem: Consensus | Coupled) -> str:
        """Stored runs hold this hash. If its terms change, they no longer resume."""
        loss = " + ".join([label(losses, self.loss, lasting=True), *term_names(_g(problem))])
        terms = loss, self.l1, self.l2, design.intercept, self.radius, self.domain, self.reduction, data.scale
        limits = problem.constraints.digests if isinstance(problem, Consensus) else []
        return digest(fingerprint(data, problem.transport, limits, design.classes), *terms, *(design.parts or ()))

    def _about(self, design: Design, data: Data, share: Share, problem: Consensus | Coupled) -> dict[str, Any]:
        if data.scale == "none" and _badly_scaled(data.train.features):
            note = "the columns' sizes differ widely: data.scale=standard is far faster for methods without a Hessian"
            data = replace(data, notes=(*data.notes, note))
        model = {"kind": "linear", "loss": self.loss_name, "classes": design.classes, "intercept": design.intercept}
        words = objective_in_words(
            design.loss, label(losses, self.loss), self.reduction, self.l2, _g(problem), data.scale
        )
        if isinstance(data, UserData) and data.encoding:  # to rank the columns by their effect
            scaler = design.scaler if data.scale == "standard" else fit_scaler("standard", data.train.features, share)
            if data.widths and scaler is not design.scaler:
                scaler = scaler.joined(problem.transport.share)
            model["deviations"] = np.asarray(scaler.spread).tolist()
        return data.about() | model | {"objective": words}


def _g(problem: Consensus | Coupled) -> Regularizer:
    assert isinstance(problem.regularizer, Regularizer)
    return problem.regularizer


def _badly_scaled(features: Matrix) -> bool:
    sizes = np.maximum(dense(features.max(axis=0)), -dense(features.min(axis=0))).ravel()
    return bool(sizes.max(initial=0) > 1000 * sizes[sizes > 0].min(initial=1))
