"""`problem=glm` and `problem=cox`: linear models as a statistician states them."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, Literal

import numpy as np
import scipy.sparse as sp

from fedpd.data.dataset import WARNING, Data, Observations, UserData
from fedpd.data.labels import classes_of, encode
from fedpd.data.partition import partitioners
from fedpd.data.parts import Parts
from fedpd.data.scaling import Scaler
from fedpd.data.spellings import few
from fedpd.errors import FedpdError
from fedpd.functions.cox import Cox
from fedpd.functions.families import GLM_FAMILIES, NegativeBinomial, Outcome, Proportion, count_loss
from fedpd.functions.losses import Loss
from fedpd.limits import matrix_fits
from fedpd.models.catalog import Setting, problems
from fedpd.models.design import Intercept, is_vertical
from fedpd.models.linear import LinearModel, outcome_of
from fedpd.models.linear_forms import Fit, Form
from fedpd.options import Positive
from fedpd.pooled.across_parties import aliased_across
from fedpd.pooled.aliasing import aliased_columns
from fedpd.pooled.dispersion import ProfileByColumns, ProfileByRows, estimate_alpha
from fedpd.pooled.inference import Errors
from fedpd.pooled.objective import Ledger
from fedpd.problems.vertical import Vertical
from fedpd.registry import built_in
from fedpd.task import Findings
from fedpd.transport.base import Transport

FamilyName: Any = Literal[tuple(GLM_FAMILIES)]
LOSSES = {"gaussian": "squared", "binomial": "logistic", "multinomial": "logistic"}
"""The names of the registered losses that families have, for model.json."""


@dataclass(frozen=True)
class StatisticalModel(LinearModel):
    """A linear model whose categories have a reference level. Without a penalty, aliased columns are left out."""

    for_analysts = True
    loss: ClassVar[str]  # type: ignore[misc]
    shift: ClassVar[None] = None  # type: ignore[misc]

    def _scaler(self, data: Data, intercept: Intercept, holders: Transport, vertical: bool) -> Scaler:
        """Standardize even under data.scale=none, if no penalty or bound makes the estimates depend on it.

        That saves digits.
        """
        free = not (self.penalized or self.radius or self.domain != "all")
        harmless = free and data.scale == "none" and not sp.issparse(data.train.features)
        return super()._scaler(replace(data, scale="standard") if harmless else data, intercept, holders, vertical)

    def _needs_sums(self, fit: Fit) -> bool:
        return True

    def _settled(self, fit: Fit, form: Form, ledger: Ledger) -> tuple[Fit, Findings]:
        design = fit.design
        if self.penalized or form.g or not matrix_fits(len(design.order)):
            return fit, Findings()
        if isinstance(form.problem, Vertical):
            aliased = aliased_across(form.problem, ledger.network, design.places, design.intercept != "none")
        else:
            aliased = aliased_columns(ledger.pooled(form.problem), design.intercept != "none")
        if not aliased:
            return fit, Findings({"aliased": []}, {})
        names = design.terms

        def cause(others: list[int]) -> str:
            varying = [names[k] for k in others if k < design.features]
            return f"it is determined by {few(varying)}" if varying else self._why_constant()

        warnings = [f"{names[k]} is aliased, so it has no estimate: {cause(others)}" for k, others in aliased.items()]
        if len(aliased) > 10:
            warnings[10:] = [f"and {len(aliased) - 10:,} more are aliased"]
        kept = ~np.isin(fit.columns_at_hand, [*aliased])
        train = replace(fit.train, features=fit.train.features @ sp.diags_array(kept.astype(float)))
        fit = replace(fit, train=train, design=replace(design, aliased=tuple(aliased)))
        return fit, Findings({"aliased": [names[k] for k in aliased]}, {}, warnings)

    def _why_constant(self) -> str:
        return "it is constant"


@problems.register("glm")
@dataclass(frozen=True)
class GeneralizedLinearModel(StatisticalModel):
    """A generalized linear model without a penalty, with standard errors and p-values, as R's glm gives them."""

    family: FamilyName = "gaussian"
    alpha: Positive | None = None

    @property
    def loss_name(self) -> str:
        return LOSSES.get(self.family, self.family)

    @property
    def by_class(self) -> bool:
        return GLM_FAMILIES[self.family].by_class

    def loss_label(self, loss: Loss) -> str:
        return f"{self.family} (alpha = {loss.alpha:.6g})" if isinstance(loss, NegativeBinomial) else self.family

    def default_data(self) -> str:
        return GLM_FAMILIES[self.family].default_data

    def _dealt(self, setting: Setting) -> tuple[Data, Parts | None]:
        if self.alpha and self.family != "negative_binomial":
            raise FedpdError("problem.alpha belongs to problem.family=negative_binomial. For a penalty, use l1 or l2.")
        binomial = self.family == "binomial"
        data = setting.load(
            self.default_data(),
            self.by_class,
            contrasts="but_first" if self.intercept == "none" else "all",
            most_classes=2 if binomial else None,
            shares=binomial,
            impute="drop",
        )
        return data, setting.split(data) if data.pooled else None

    def _loss(self, data: Data, parts: Parts | None, holders: Transport) -> tuple[Loss, list[Any] | None]:
        family = GLM_FAMILIES[self.family]
        if self.family == "binomial" and _holds_shares(data, holders):
            return Proportion(), classes_of(data, holders, wanted=False)
        if self.by_class:
            classes = classes_of(data, holders) or []
            if len(classes) > 2 and self.family == "binomial":
                raise FedpdError(
                    f"problem.family=binomial needs two classes, and there are {len(classes)}: {few(classes)}. "
                    "Use problem.family=multinomial. For successes out of trials, give their share, and data.weights."
                )
            return family.loss_for(Outcome(data.train.target, None, float, classes)), classes
        if data.train.target.dtype.kind in "OU":
            raise FedpdError(f"the target holds text, and problem.family={self.family} models a number. Use binomial.")
        loss = family.loss_for(replace(outcome_of(data, holders), alpha=self.alpha))
        return loss, classes_of(data, holders, wanted=False)

    def _settled(self, fit: Fit, form: Form, ledger: Ledger) -> tuple[Fit, Findings]:
        settled, found = super()._settled(fit, form, ledger)
        if self.alpha:
            return settled, replace(found, record=found.record | {"alpha": self.alpha})
        if self.family != "negative_binomial":
            return settled, found
        problem = (form if settled is fit else self.form(settled)).problem
        if isinstance(problem, Vertical):
            alpha = estimate_alpha(ProfileByColumns(ledger.counted(problem), ledger.network))
        else:
            alpha = estimate_alpha(ProfileByRows(ledger.pooled(problem)))
        loss = count_loss(alpha, vars(fit.design.loss)["largest_count"])
        warnings = list(found.warnings)
        if not alpha:
            warnings.append("the likelihood is greatest at alpha = 0, so this is the Poisson model")
        found = Findings(found.record | {"alpha": alpha, "alpha_estimated": True}, {}, warnings)
        return replace(settled, design=replace(settled.design, loss=loss)), found

    def _passes(self) -> int:
        return 2 if self.family == "negative_binomial" and not self.alpha and self.l1 + self.l2 else 1

    def _about(self, fit: Fit) -> dict[str, Any]:
        about = super()._about(fit) | {"family": self.family}
        if isinstance(fit.design.loss, Proportion):
            about["loss"] = "proportion"
        return about


def _holds_shares(data: Data, holders: Transport) -> bool:
    """Whether the target is a share of successes, and not a class."""
    y = data.train.target
    within = y.dtype.kind == "f" and bool(((y >= 0) & (y <= 1)).all())
    outside, fractions = holders.any([not within, within and bool((y % 1).any())])
    return fractions and not outside


@problems.register("cox")
@dataclass(frozen=True)
class CoxRegression(StatisticalModel):
    """Cox's proportional hazards model for survival times, with a baseline hazard for each site and Efron's ties."""

    intercept: ClassVar[Intercept] = "none"  # type: ignore[misc]
    class_weight: ClassVar[None] = None  # type: ignore[misc]

    @property
    def loss_name(self) -> str:
        return "cox"

    def loss_label(self, loss: Loss) -> str:
        return "Cox"

    def _ignores_shifts(self, intercept: Intercept) -> bool:
        """The columns can always be shifted, since the baseline hazards take that up."""
        return True

    def _usual_errors(self, fit: Fit) -> Errors:
        """The model's own errors, or the sandwich for fractional weights.

        Those are no counts of subjects, so the likelihood overstates or understates what they tell.
        """
        weights, counted = fit.train.weights, isinstance(fit.data, UserData) and fit.data.frequencies
        fractional = weights is not None and not counted and fit.holders.any(bool((weights % 1).any()))
        return "sandwich" if fractional else "model"

    def _why_constant(self) -> str:
        return "it is constant within each site, so the site's baseline hazard takes it up"

    def _dealt(self, setting: Setting) -> tuple[Data, Parts | None]:
        """The data and their split. A table of one's own is one stratum, unless the user says how to split it."""
        data = setting.load("survival", False, contrasts="all", survival=True, impute="drop")
        if Observations.of(data.train).event is None:
            raise FedpdError("problem=cox needs survival times: a table with data.event, or data=survival.")
        if not data.pooled:
            return data, None
        if data.train.groups is not None or (data._built_in and data._source == "survival"):
            return data, setting.split(data)
        unsplit = setting.clients is None and built_in(partitioners, setting.partition) == "iid"
        parts = (replace(setting, clients=1) if unsplit else setting).split(data)
        if len(parts) > 1:
            note = f"each of the {len(parts):,} clients has its own baseline hazard, so the split changes the fit"
            data = replace(data, notes=(*data.notes, WARNING + note))
        return data, parts

    def _loss(self, data: Data, parts: Parts | None, holders: Transport) -> tuple[Loss, list[Any] | None]:
        rows = Observations.of(data.train)
        if is_vertical(data, parts) or (parts and sum(map(len, parts)) > len(rows)):
            raise FedpdError("problem=cox needs a split by rows, in which each row is at one client.")
        assert rows.event is not None
        if (times := encode(rows.target, None)).min() < 0:
            raise FedpdError("problem=cox needs times of 0 or more, and some are negative.")
        if not holders.any(rows.event.any()):
            raise FedpdError("no training row has an event, so there is nothing to fit.")
        sizes = [len(part) for part in parts] if parts else data.sizes or ()
        strata = np.repeat(np.arange(len(sizes)), sizes)
        if parts:
            strata = strata[np.argsort(np.concatenate(parts))]
        return Cox(times, rows.event, np.ones(len(rows)) if rows.weights is None else rows.weights, strata), None

    def _fit(self, setting: Setting, data: Data, parts: Parts | None) -> Fit:
        """The fit with the event as its target, which the rest of fedpd may share. The times stay inside the loss."""
        fit = super()._fit(setting, data, parts)
        return replace(fit, train=replace(fit.train, target=np.asarray(fit.train.event, dtype=float)))

    def _about(self, fit: Fit) -> dict[str, Any]:
        return super()._about(fit) | {"family": "cox"}
