"""Linear models: from a data set and a split to a task."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any, ClassVar, Literal

import numpy as np

from fedpd.data.catalog import is_benchmark
from fedpd.data.dataset import Data, Observations, UserData, data_warnings
from fedpd.data.inputs import feature_groups
from fedpd.data.labels import classes_of, encode
from fedpd.data.partition import describe_split
from fedpd.data.parts import Parts, each_part
from fedpd.data.scaling import Scaler, centring, fit_scaler
from fedpd.errors import FedpdError
from fedpd.functions.cox import Cox
from fedpd.functions.families import LARGEST_LOG, Family, Outcome, family_of, link_of
from fedpd.functions.loss_checks import loss_fingerprint
from fedpd.functions.losses import Logistic, Loss, Poisson, Softmax, build_loss, losses
from fedpd.functions.terms import term_names, term_values
from fedpd.hashing import digest
from fedpd.limits import MATRIX_UP_TO, matrix_fits
from fedpd.models.catalog import Setting
from fedpd.models.design import Design, Intercept, design_rows, is_vertical, sites_of
from fedpd.models.linear_forms import Fit, Form, LinearObjective
from fedpd.models.linear_reference import LinearReference, objective_in_words, vet_loss
from fedpd.models.linear_scoring import IMPUTED, HeldOut, LinearScoring
from fedpd.models.tuning import Folds, Penalties, require_tunable, tune
from fedpd.models.weighting import ClassWeight, class_weighted
from fedpd.pooled.inference import Errors
from fedpd.pooled.objective import Ledger
from fedpd.problems.consensus import Consensus
from fedpd.registry import PREFIX, label, split_choice
from fedpd.task import Deferred, Findings, Origin, Task, data_digest, joint_digest
from fedpd.transport.base import Transport

BENCHMARK_L2 = 0.01
HUGE_PENALTY = 1e12
"""A penalty that holds the weights at zero."""
RARE_BELOW = 3
"""The fewest rows that a category needs for a report to name it."""


@dataclass(frozen=True)
class LinearModel(LinearObjective):
    """Any registered loss on a linear model."""

    for_analysts: ClassVar[bool] = False
    """Whether each site is scored on its training rows."""
    shift: bool | None = None
    """Whether data.scale shifts the columns of a model without an intercept. That gives it one in the user's units."""
    class_weight: ClassWeight = None
    std_errors: Literal["model", "sandwich", "none"] | None = None
    cv: Folds = None
    penalties: Penalties = None

    @property
    def loss_name(self) -> str:
        return split_choice(self.loss)[0].removeprefix(PREFIX)

    def loss_label(self, loss: Loss) -> str:
        return label(losses, self.loss)

    def make_loss(self) -> Loss:
        return build_loss(self.loss)

    def default_data(self) -> str:
        return {"number": "diabetes", "count": "counts"}.get(self.make_loss().target, "breast_cancer")

    @property
    def penalized(self) -> bool:
        return bool(self.l1 or self.l2 or self.term)

    def build(self, setting: Setting) -> Task:
        if self.domain == "simplex" and self.radius:
            raise FedpdError("problem.domain=simplex cannot be combined with problem.radius. Leave one out.")
        fit = self._fit(setting, *self._dealt(setting))
        fit = replace(fit, cells=fit.holders.guard.small_cells(fit))
        model = self if self.l2 is not None else replace(self, l2=self._default_l2(fit))
        unchosen = (key for key in ("l1", "l2") if getattr(self, key) == getattr(type(self), key))
        defaults = {key: getattr(model, key) for key in unchosen if getattr(model, key)}
        return model._task(replace(fit, default_penalties=defaults))

    def _default_l2(self, fit: Fit) -> float:
        """The l2 of a kind that leaves it at None: that of scikit-learn's C = 1, or on a built-in set BENCHMARK_L2."""
        if is_benchmark(fit.data):
            return BENCHMARK_L2
        return float(f"{self._unit_weight(fit):.12g}")  # the last digits of a sum depend on the number of ranks

    def _task(self, fit: Fit) -> Task:
        setting, design = fit.setting, fit.design
        setting.transport.guard.check_weights(fit.data, len(design.order))
        warnings, doubt = vet_loss(design.loss, self.loss_name, fit.train.target, fit.holders)
        form = self.form(fit)
        require_tunable(self, fit, form, self.cv, self.penalties)
        self._require_errors(fit, form)
        origin = replace(self._origin(fit, form), warnings=(*warnings, *data_warnings(fit.data)))
        test = None if design.test is None else HeldOut.of(fit.data, design.test, setting.transport)
        fit = replace(fit, doubt=doubt, test=test)
        if self._needs_sums(fit):
            return UnsettledTask(form.problem, origin, export=design, model=self, fit=fit, form=form)
        return self._completed(origin, fit, form, Findings())

    def _origin(self, fit: Fit, form: Form) -> Origin:
        """The task's origin, with a fingerprint and a split that are worked out on demand if that costs no memory.

        Hashing takes as long as a fit, and only a run with a folder needs it.
        """
        setting, design = fit.setting, fit.design
        can_wait = callable(setting.data) and setting.transport.size == 1 and fit.data.scale == "none"
        kept = _with_own_rows(fit) if can_wait else fit
        fingerprint: Mapping[str, Any] = Deferred(partial(self._fingerprint, kept, form))
        split: Mapping[str, Any] = Deferred(partial(describe_split, design.parts, kept.data, fit.holders))
        if not can_wait:
            fingerprint, split = dict(fingerprint), dict(split)
        return Origin(fingerprint, self._about(fit), split, design.sites)

    # From the data to the design

    def _dealt(self, setting: Setting) -> tuple[Data, Parts | None]:
        loss = self.make_loss()
        setting.transport.guard.check_loss(loss, self.loss_name)
        by_class = loss.target not in ("number", "count")
        data = setting.load(self.default_data(), by_class, most_classes=None if type(loss) is Logistic else 2)
        return data, setting.split(data) if data.pooled else None

    def _fit(self, setting: Setting, data: Data, parts: Parts | None) -> Fit:
        """Settle the loss, the classes, the intercept and the scaling, and encode the rows by them."""
        transport, given = setting.transport, Observations.of(data.train)
        holders = setting.holders(data)
        loss, classes = self._loss(data, parts, holders)
        _require_fitting_roles(given, loss)
        intercept = self.intercept or ("free" if loss.smooth else "penalized")
        if not sum(data.widths or [given.width]) and intercept == "none":
            raise FedpdError("the model has neither a feature nor an intercept. Name a column in data.features.")
        local_scaler = self._scaler(data, intercept, holders, is_vertical(data, parts))
        scaler = local_scaler.joined(transport) if data.widths else local_scaler
        train = design_rows(given, local_scaler, intercept, classes)
        train = replace(train, weights=class_weighted(train, classes, self.class_weight, holders))
        design = Design(
            loss,
            classes,
            intercept,
            scaler,
            sum(data.widths or [given.width]),
            parts,
            columns=given.columns,
            sites=sites_of(data, parts),
            site_columns=data.site_columns if isinstance(data, UserData) else 0,
            has_bias=intercept != "none" or bool(self.shift),
        )
        if setting.dtype == "float32" and loss.target == "number":
            design = replace(design, spread=largest(float(train.target.std()), data, holders))
        if data.test is not None and isinstance(data, UserData) and data.test_by_party and data.widths:
            first = sum(data.widths[: transport.block(len(data.widths)).start])
            test = design_rows(data.test, local_scaler, "none", classes)
            design = replace(design, test=test, test_columns=(slice(first, first + test.width), transport))
        elif data.test is not None:
            design = replace(design, test=design_rows(data.test, scaler, "none", classes))
        own_mass = len(train) if train.weights is None else train.weights.sum()
        own_sums = given.features.sum(axis=0) if data.encoding or holders.federated else []
        rows, mass, sums = holders.add(len(train), own_mass, own_sums)
        return Fit(setting, data, design, train, int(rows), float(mass), sums=sums)

    def _scaler(self, data: Data, intercept: Intercept, holders: Transport, vertical: bool) -> Scaler:
        features, weights = data.train.features, Observations.of(data.train).weights
        if vertical and intercept == "free" and data.scale == "none" and isinstance(features, np.ndarray):
            return centring(features, weights)
        scaler = fit_scaler(data.scale, features, holders, weights)
        sparse_table = data.encoding and not isinstance(features, np.ndarray)
        if scaler.shift is not None and sparse_table and self._ignores_shifts(intercept):
            return scaler.sparing()
        if scaler.shift is None or self._shifts(intercept):
            return scaler
        return replace(scaler, shift=0 * scaler.shift)

    def _ignores_shifts(self, intercept: Intercept) -> bool:
        """Whether a shift of the columns leaves the model as it is."""
        return intercept == "free"

    def _shifts(self, intercept: Intercept) -> bool:
        return self._ignores_shifts(intercept) or intercept != "none" or bool(self.shift)

    def _loss(self, data: Data, parts: Parts | None, holders: Transport) -> tuple[Loss, list[Any] | None]:
        loss = self.make_loss()
        if isinstance(loss, Poisson):
            loss.largest_count = outcome_of(data, holders).largest_count("Poisson")
        classes = classes_of(data, holders, wanted=loss.target not in ("number", "count"))
        if classes is None or len(classes) == 2:
            return loss, classes
        if type(loss) is not Logistic:
            raise FedpdError(f"the {self.loss_name} loss needs two classes, not {len(classes)}. Use problem=logistic.")
        return Softmax(len(classes)), classes

    # What needs sums before the first round

    def _needs_sums(self, fit: Fit) -> bool:
        return self.cv is not None

    def _settled(self, fit: Fit, form: Form, ledger: Ledger) -> tuple[Fit, Findings]:
        """The fit with what this kind of model must learn from the rows, at these penalties."""
        return fit, Findings()

    def _passes(self) -> int:
        """How often to cross-validate. What `_settled` learns may depend on the penalty that the last pass chose."""
        return 1

    def settled_task(self, origin: Origin, given: Fit, form: Form, ledger: Ledger) -> Task:
        """The task, once sums over the clients have chosen its penalty, its columns or its loss."""
        if not self.cv:
            fit, found = self._settled(given, form, ledger)
            return self._completed(origin, fit, form if fit is given else self.form(fit), found)
        huge = HUGE_PENALTY / (self.l1 + self.l2 or 1)  # only their ratio counts
        model = replace(self, l1=huge * self.l1, l2=huge * self.l2)
        for _ in range(self._passes()):
            fit, found = model._settled(given, model.form(given), ledger)
            tuning = tune(self, fit, self.form(fit), self.cv, self.penalties, ledger)
            model = replace(self, l1=tuning.l1, l2=tuning.l2)
        if self.penalized and not model.penalized:
            fit, found = model._settled(given, model.form(given), ledger)
        form = model.form(fit)
        record = found.record | {"cross_validation": tuning.record}
        if isinstance(form.problem, Consensus) and not matrix_fits(len(tuning.model)):  # or it could take very long
            form.problem.starts = fit.setting.like.new_tensor(np.nan_to_num(tuning.model))
        return model._completed(origin, fit, form, Findings(record, tuning.tables, [*found.warnings, *tuning.warnings]))

    # The task

    def _completed(self, origin: Origin, fit: Fit, form: Form, found: Findings) -> Task:
        """The task with all that depends on the penalties, the loss or the columns."""
        design, data = fit.design, fit.data
        errors, reason = self._errors(fit, form)
        reference = LinearReference(
            form.problem,
            form.whole if data.pooled else None,
            design.order,
            design.columns,
            design.features,
            intercept=design.intercept != "none",
            default_penalties={} if self.cv else fit.default_penalties,
            doubt=fit.doubt,
            exacting=fit.setting.exacting or reason is None or data.encoding is not None,
        )
        scoring = LinearScoring(
            form.problem,
            design,
            fit.test,
            form.sample,
            errors,
            reason,
            likelihood=self._likelihood(fit),
            unpenalized=not (self.penalized or form.g),
            known={"rows": fit.rows} | found.record,
            tables=found.tables,
            by_site=self.for_analysts and bool(design.sites) and not fit.vertical,
            imputed=fit.imputed,
            rows_digest=None if reason else _rows_digest(fit),
            test_digest=fit.test.digest if fit.test else "",
        )
        words = objective_in_words(
            design.loss, self.loss_label(design.loss), self.reduction, self.l2, form.g, data.scale
        )
        about = origin.about | {"objective": words if fit.train.weights is None else f"weighted {words}"}
        origin = replace(origin, about=about, warnings=(*origin.warnings, *found.warnings))
        return Task(form.problem, origin, reference, scoring, design)

    def _errors(self, fit: Fit, form: Form) -> tuple[Errors | None, str | None]:
        """The kind of standard errors, or why there are none."""
        zeros = " ".join(f"problem.{key}=0" for key in ("l1", "l2") if getattr(self, key)) or "problem.term=null"
        if self.std_errors == "none":
            return None, "problem.std_errors=none"
        if self.penalized:
            return None, f"a penalty shrinks the estimates, so p-values would not be valid. {zeros} takes it off"
        if form.g or form.problem.constrained or form.whole.limits:
            return None, "the weights are constrained, so the usual formulas do not hold"
        if not fit.design.loss.smooth:
            return None, "the loss has a kink, so it has no Hessian"
        if not matrix_fits(len(fit.design.order)):
            return None, f"they need a Hessian, of at most {MATRIX_UP_TO:,} weights"
        if fit.vertical and fit.setting.transport.federated and not self.std_errors:
            return None, "every party would see the others' whole columns. To allow that, give problem.std_errors=model"
        if fit.train.cluster is not None:
            return "cluster", None
        if self.std_errors == "sandwich" or not self._likelihood(fit):
            return "sandwich", None
        if self.std_errors == "model":
            return "model", None
        return self._usual_errors(fit), None

    def _usual_errors(self, fit: Fit) -> Errors:
        """The default kind of standard errors for a likelihood of independent rows."""
        return "model"

    def _likelihood(self, fit: Fit) -> Family | None:
        """The loss's family, unless the rows are weighted in a way that no model of the data would."""
        return family_of(fit.design.loss) if self.class_weight is None and self.reduction != "client_mean" else None

    def _require_errors(self, fit: Fit, form: Form) -> None:
        errors, reason = self._errors(fit, form)
        if self.std_errors in (None, "none"):
            return
        if fit.imputed:
            reason = reason or IMPUTED
        if self.std_errors == "model" and errors == "cluster":
            reason = "the rows come in clusters. If they are independent, add data.cluster=none"
        if self.std_errors == "model" and errors == "sandwich":
            reason = "this objective is no likelihood. Use problem.std_errors=sandwich"
        if reason:
            raise FedpdError(f"problem.std_errors={self.std_errors} cannot be given: {reason}.")

    def _fingerprint(self, fit: Fit, form: Form) -> dict[str, Any]:
        design, data, problem = fit.design, fit.data, form.problem
        limits = problem.constraints.digests if isinstance(problem, Consensus) else []
        loss = " + ".join([self.loss_label(design.loss), *term_names(form.g)])
        terms = loss, self.l1, self.l2, design.intercept, self.radius, self.domain, self.reduction, data.scale
        given: list[Any] = [
            (key, value) for key in ("class_weight", "cv", "penalties") if (value := getattr(self, key))
        ]
        if self.cv:
            given.append(fit.setting.seed)
        rows = data_digest(data, problem.transport, limits, design.classes)
        return {
            "data": digest(rows, *terms, *each_part(design.parts), *given),
            **loss_fingerprint(design.loss),
            "shift of the columns": str(design.scaler.shift is not None and self._shifts(design.intercept)),
            **term_values(form.g),
        }

    def _about(self, fit: Fit) -> dict[str, Any]:
        design, data = fit.design, fit.data
        model: dict[str, Any] = {
            "kind": "linear",
            "loss": self.loss_name,
            "link": link_of(design.loss),
            "classes": design.classes,
            "intercept": design.intercept,
        }
        if fit.train.offset is not None:
            model["offset"] = True
        if rare := _rare_indicators(data, fit.sums):
            model["rare"] = rare
        if isinstance(data, UserData) and data.encoding:  # to rank the columns by their effect
            scaler = design.scaler
            if data.scale != "standard":
                scaler = fit_scaler("standard", data.train.features, fit.holders)
                if data.widths:
                    scaler = scaler.joined(fit.setting.transport)
            model["deviations"] = np.asarray(scaler.spread).tolist()
        return data.about() | model


@dataclass(frozen=True, kw_only=True)
class UnsettledTask(Task):
    """A linear model that needs sums over the clients before its first round."""

    model: LinearModel
    fit: Fit
    form: Form

    def settled(self, ledger: Ledger) -> Task:
        return self.model.settled_task(self.origin, self.fit, self.form, ledger)


def _rare_indicators(data: Data, sums: np.ndarray) -> tuple[int, ...]:
    """The features of a table that stand for a category of very few rows. `sums` are the features' over all rows."""
    if not data.encoding or len(sums) != len(data.train.columns or ()):
        return ()
    indicators = (column for _, each, columns in feature_groups(data) if each.categories for column in columns)
    return tuple(column for column in indicators if sums[column] < RARE_BELOW)


def _with_own_rows(fit: Fit) -> Fit:
    """The fit with data that the caller cannot change any more. Dense unscaled rows are a part of the design."""
    rows = fit.data.train
    dense_rows: dict[str, Any] = {}
    if isinstance(rows.features, np.ndarray):
        dense_rows["features"] = fit.train.features[:, : rows.width]
    others = {key: copy.deepcopy(each) for key, each in vars(rows).items() if key not in dense_rows}
    return replace(fit, data=replace(fit.data, train=replace(rows, **dense_rows, **others)))


def _rows_digest(fit: Fit) -> str:
    """A digest of the rows and target, which tells whose likelihoods can be compared. A Cox model's strata count."""
    data, train = fit.data, fit.train
    columns = [train.target, Observations.of(data.train).weights, data.lines if isinstance(data, UserData) else None]
    if isinstance(fit.design.loss, Cox):
        times, _, _, strata = fit.design.loss.given
        columns += [times, strata if data.pooled else None]
    ends = pairwise(np.cumsum([0, *(data.sizes or [len(train)])]))
    own = [digest(*(each[start:stop] for each in columns if each is not None)) for start, stop in ends]
    return digest(joint_digest(own, fit.holders), fit.rows)[:16]


def outcome_of(data: Data, holders: Transport) -> Outcome:
    """The numeric target of the training rows, as a family sees it."""
    rows = Observations.of(data.train)
    return Outcome(encode(rows.target, None), rows.offset, partial(largest, data=data, holders=holders))


def largest(own: float, data: Data, holders: Transport) -> float:
    """The largest of a figure that each process has from its rows. That of sites' rows is rounded up."""
    return holders.bound(own) if data.sizes else own


def _require_fitting_roles(rows: Observations, loss: Loss) -> None:
    if rows.event is not None and not isinstance(loss, Cox):
        raise FedpdError("these data are survival times, some of them censored. Use problem=cox.")
    if rows.offset is None:
        return
    if loss.outputs > 1:
        raise FedpdError("an offset needs a model with one output, and this one has one for each class.")
    if (family := family_of(loss)) and family.ratio and abs(rows.offset).max() > LARGEST_LOG:
        raise FedpdError(
            f"the offset is added on a log scale, and some of it is beyond ±{LARGEST_LOG}. For a column such as years "
            "at risk, use data.exposure, which takes its logarithm."
        )
