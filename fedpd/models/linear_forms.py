"""A linear model's objective, as a problem for the clients: split by rows, or by columns."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import ClassVar, Literal

import numpy as np
import scipy.sparse as sp
import torch

from fedpd.data.dataset import Data, Observations, UserData
from fedpd.data.parts import Packed
from fedpd.data.scaling import Scaler
from fedpd.errors import FedpdError
from fedpd.functions.couplings import LossCoupling
from fedpd.functions.cox import Cox
from fedpd.functions.quadratic import penalized
from fedpd.functions.regularizer import Domain, Proximable, Regularizer
from fedpd.functions.terms import with_term
from fedpd.limits import require_memory
from fedpd.models.catalog import Setting
from fedpd.models.dealing import clients_of
from fedpd.models.design import Design, Intercept, is_vertical
from fedpd.models.linear_scoring import HeldOut
from fedpd.models.reference import Centralized, expressions
from fedpd.options import NonNegative, Positive
from fedpd.pooled.inference import Sample
from fedpd.problems.consensus import Consensus
from fedpd.problems.oracles.base import LocalLosses
from fedpd.problems.oracles.columns import PartyColumns
from fedpd.problems.oracles.constraints import Constraint
from fedpd.problems.oracles.cox import CoxLosses, CoxTotal
from fedpd.problems.oracles.linear import LinearLosses
from fedpd.problems.oracles.total import Cells
from fedpd.problems.vertical import Vertical
from fedpd.registry import Choice
from fedpd.transport.base import Transport

COPIES = 16
"""About how many arrays the size of the clients' variables a run holds at once."""


@dataclass(frozen=True)
class Fit:
    """All that a problem is built from."""

    setting: Setting
    data: Data
    design: Design
    train: Observations
    """The design matrix, the encoded target, and weights that include those of the classes."""
    rows: int
    """The number of training rows of all clients."""
    mass: float
    """The sum of all training rows' weights."""
    default_penalties: Mapping[str, float] = field(default_factory=dict)
    """The penalties above 0 that the user has not chosen."""
    sums: np.ndarray = field(default_factory=lambda: np.empty(0))
    """Each feature's sum over all rows, before it is scaled. They are taken for tables, and between organisations."""
    cells: Cells | None = None
    """The cells that an organisation's Hessians must hide."""
    test: HeldOut | None = None
    doubt: str | None = None
    """Why no model with this loss can be called optimal."""

    @property
    def holders(self) -> Transport:
        return self.setting.holders(self.data)

    @property
    def imputed(self) -> bool:
        return isinstance(self.data, UserData) and self.data.imputed

    @property
    def vertical(self) -> bool:
        return is_vertical(self.data, self.design.parts)

    @property
    def columns_at_hand(self) -> np.ndarray:
        """The place in the design of each column of `train`. Other processes may have the rest."""
        own, widths = self.data.train.width, self.data.widths or ()
        first = sum(widths[: self.setting.transport.block(len(widths)).start])
        return np.r_[first : first + own, self.design.features : self.design.features + self.train.width - own]


@dataclass(frozen=True)
class Dealing:
    """The rows at hand, client by client. They are all clients' if the data are pooled, and else the hosted ones'."""

    rows: np.ndarray
    sizes: np.ndarray
    hosted: range
    """The places of the hosted clients in `sizes`."""
    clients: int
    """The number of all clients."""

    @classmethod
    def of(cls, fit: Fit) -> "Dealing":
        transport, parts = fit.setting.transport, fit.design.parts
        if parts is None:
            sizes = np.array(fit.data.sizes)
            return cls(np.arange(len(fit.train)), sizes, range(len(sizes)), clients_of(fit.data, transport))
        packed = Packed.of(parts)
        return cls(packed.rows, packed.sizes, transport.block(len(parts)), len(parts))

    @property
    def local(self) -> slice:
        """The hosted clients' part of `rows`."""
        return slice(self.sizes[: self.hosted.start].sum(), self.sizes[: self.hosted.stop].sum())

    @property
    def local_sizes(self) -> np.ndarray:
        return self.sizes[self.hosted.start : self.hosted.stop]

    @cached_property
    def copies(self) -> np.ndarray:
        """How many clients hold each of `rows`."""
        return np.bincount(self.rows)[self.rows] if len(self.rows) > self.rows.max() + 1 else np.ones(len(self.rows))

    @cached_property
    def owners(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.sizes)), self.sizes)


@dataclass(frozen=True)
class Form:
    """A linear model's problem as the clients have it, and in one piece."""

    problem: Consensus | Vertical
    whole: Centralized
    """The problem of the rows at hand."""
    sample: Sample
    """How the hosted rows stand for observations."""

    @property
    def g(self) -> Regularizer:
        return self.whole.regularizer


@dataclass(frozen=True)
class LinearObjective:
    """The options that define a linear model's objective, and the problem that they make of a fit."""

    nonnegative_predictions: ClassVar[bool] = False
    loss: Choice = "squared"
    l1: NonNegative = 0.0
    l2: NonNegative = 0.0
    intercept: Intercept | None = None
    radius: Positive | None = None
    domain: Domain = "all"
    reduction: Literal["mean", "sum", "client_mean"] = "mean"
    term: Choice | Proximable | None = None

    def constraints(self, client: int, scaler: Scaler, features: int, width: int) -> list[Constraint]:
        """A client's private constraints on x, whose first entries are the weights of the scaled features."""
        return []

    def form(self, fit: Fit) -> Form:
        return self._by_columns(fit) if fit.vertical else self._by_rows(fit)

    def _regularizer(self, design: Design) -> Regularizer:
        free = design.loss.outputs * (1 + design.site_columns) if design.intercept == "free" else 0
        return Regularizer(self.l1, self.radius, free, self.domain)

    def _unit_weight(self, fit: Fit) -> float:
        """The c_j of a row of weight 1: 1/N in a mean."""
        if self.reduction == "client_mean" and not fit.vertical:
            return Dealing.of(fit).clients / fit.mass
        return 1.0 if self.reduction == "sum" else 1 / fit.mass

    def _row_weights(self, fit: Fit, dealing: Dealing) -> np.ndarray:
        """The weight c_j of each dealt row. A row that several clients hold counts once."""
        own = np.ones(len(dealing.rows)) if fit.train.weights is None else fit.train.weights[dealing.rows]
        if self.reduction == "client_mean":
            return own / np.bincount(dealing.owners, own)[dealing.owners]
        return own / dealing.copies / (fit.mass if self.reduction == "mean" else 1.0)

    def _by_rows(self, fit: Fit) -> Form:
        design, train, like = fit.design, fit.train, fit.setting.like
        dealing = Dealing.of(fit)
        width, hosted = train.width * design.loss.outputs, len(dealing.hosted)
        what = f"{hosted:,} clients with {width:,} weights each"
        require_memory(COPIES * hosted * width, what, "Use fewer clients or features.")
        g = with_term(self._regularizer(design), self.term, width, like)
        weights, loss = self._row_weights(fit, dealing), design.loss
        rows, sizes, own = dealing.rows[dealing.local], dealing.local_sizes, weights[dealing.local]
        offset = None if train.offset is None else train.offset[rows]
        if isinstance(loss, Cox):
            total = CoxTotal(
                train.features[rows],
                train.target[rows],
                own,
                loss.take(rows),
                self.l2 * hosted / dealing.clients * penalized(g, width),
                offset,
                fit.cells,
            )
            oracle: LocalLosses = CoxLosses(total, sizes, like)
        else:
            ridge = self.l2 / dealing.clients
            oracle = LinearLosses(
                train.features, train.target[rows], own, sizes, loss, ridge, g.free, like, rows, offset, fit.cells
            )
        problem = Consensus(oracle, g, dealing.clients, fit.setting.transport)
        if oracle.sizes is None:
            problem.rows_each = fit.rows / dealing.clients
        whole = Centralized(train.features, train.target, np.bincount(dealing.rows, weights), loss, self.l2, g)
        whole = self._restricted(problem, replace(whole, offset=train.offset), fit, dealing)

        clusters = train.cluster
        if clusters is not None:
            clusters = dealing.owners[dealing.local] * (clusters.max() + 1) + clusters[rows]
        return Form(problem, whole, self._sample(fit, rows, sizes, dealing.copies[dealing.local], clusters))

    def _sample(
        self, fit: Fit, rows: np.ndarray, sizes: np.ndarray, copies: np.ndarray, clusters: np.ndarray | None
    ) -> Sample:
        given = Observations.of(fit.data.train).weights
        given = np.ones(len(rows)) if given is None else given[rows]
        counts = given if isinstance(fit.data, UserData) and fit.data.frequencies else 1.0
        numbered = None if clusters is None else np.unique(clusters, return_inverse=True)[1]
        return Sample(sizes, given, counts / copies, self._unit_weight(fit), copies, numbered)

    def _restricted(self, problem: Consensus, whole: Centralized, fit: Fit, dealing: Dealing) -> Centralized:
        """Give the problem its constraints, and return the pooled one with them."""
        design, train, first = fit.design, fit.train, problem.hosted.start - dealing.hosted.start
        features = design.features - design.site_columns
        if self.nonnegative_predictions:
            parts = np.split(dealing.rows, np.cumsum(dealing.sizes)[:-1])
            limits = [[Constraint((-train.features[p], 0 if train.offset is None else train.offset[p]))] for p in parts]
        elif type(self).constraints is LinearObjective.constraints:
            return whole
        else:
            limits = [
                self.constraints(first + k, design.scaler, features, problem.width) for k in range(len(dealing.sizes))
            ]
        if not fit.holders.any(any(limits)):
            return whole
        if whole.regularizer.opaque:
            raise FedpdError("problem.term cannot go with a problem that has constraints.")
        problem.restrict(limits[dealing.hosted.start : dealing.hosted.stop])
        return replace(whole, limits=partial(expressions, limits))

    def _by_columns(self, fit: Fit) -> Form:
        design, train, data = fit.design, fit.train, fit.data
        self._require_separable(design, train.width)
        rows, outputs, transport = len(train), design.loss.outputs, fit.setting.transport
        widths = np.array(data.widths or [len(part) for part in design.parts or ()])
        hosted = transport.block(len(widths))
        what = f"{len(hosted):,} clients with {rows:,} rows"
        require_memory(COPIES * len(hosted) * rows * outputs, what, "Use fewer clients.")
        if design.parts is None:
            parts = np.split(np.arange(data.train.width), np.cumsum(widths[hosted.start : hosted.stop])[:-1])
        else:
            parts = list(design.parts[hosted.start : hosted.stop])
        if design.intercept == "penalized":  # it is one more column of the last party
            widths[-1] += 1
            if hosted.stop == len(widths):
                parts[-1] = np.append(parts[-1], data.train.width)
        by_column = sp.csc_array(train.features) if sp.issparse(train.features) else train.features
        matrices = [by_column[:, part] for part in parts]
        columns = PartyColumns(matrices, int(widths.max()), outputs, design.intercept == "free")

        unit, g = self._unit_weight(fit), self._regularizer(design)
        weights = unit * (np.ones(rows) if train.weights is None else train.weights)
        target = torch.tensor(train.target, dtype=torch.float64)
        offset = None if train.offset is None else torch.tensor(train.offset, dtype=torch.float64)
        weight = unit if train.weights is None else torch.from_numpy(weights)
        h = LossCoupling(design.loss, target, weight, self.nonnegative_predictions, offset)
        problem = Vertical(columns, h, self.l2, g, widths, fit.setting.like, transport)
        problem._apart = not data.pooled

        whole = Centralized(train.features, train.target, weights, design.loss, self.l2, g, offset=train.offset)
        if self.nonnegative_predictions:
            least = 0 if train.offset is None else -train.offset
            whole = replace(whole, limits=lambda x: [train.features @ x >= least])
        return Form(problem, whole, self._sample(fit, np.arange(rows), np.array([rows]), np.ones(rows), train.cluster))

    def _require_separable(self, design: Design, columns: int) -> None:
        """Refuse what does not split into one term for each party's columns."""
        limits = self.constraints(0, design.scaler, design.features, columns)
        tied = self._regularizer(design).ties_weights
        for refused, way_out in (
            (tied, "weights without a radius or simplex, which would tie the blocks"),
            (self.term, "a problem without problem.term, which could tie the blocks"),
            (limits, "a problem without constraints on the weights"),
            (design.site_columns, "a model without data.site_effects"),
        ):
            if refused:
                raise FedpdError(f"a vertical split needs {way_out}.")
