"""The rule for `converged`: the model looks close, and a certificate proves it."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fedpd.models.reference import NoReference
from fedpd.network.network import Network
from fedpd.pooled.certificate import Bound, Certificate, certificate_for
from fedpd.pooled.column_certificate import column_certificate
from fedpd.pooled.optimum import Optimum
from fedpd.pooled.probing import probe
from fedpd.problems.base import Assessment, Problem
from fedpd.problems.vertical import Vertical
from fedpd.task import Task

EXACT = 1e-20
"""The excess, as a share of the noise, that leaves ten digits of the weights."""
QUICK_ROUNDS = 12
"""The rounds in which a model that is not yet close gets a quick bound.

Without this limit, a slow method would pay a Hessian at every measurement.
"""


def default_tol(problem: Problem) -> float:
    smooth = problem.h.loss.smooth if isinstance(problem, Vertical) else problem.smooth
    rough = problem.dtype != torch.float64 or not smooth
    if not problem.convex:
        return 0.0
    return 1e-4 if rough else 1e-6


class Judge:
    """Holds the reference and the certificate of a run, and what they have found out."""

    def __init__(self, task: Task, network: Network, reference: str | float | None, tol: float, origin: float) -> None:
        self.task, self.tol, self._network, self._origin = task, tol, network, origin
        self.reference = reference if isinstance(reference, float) else None
        self.warnings = list(task.origin.warnings)
        self.doubt = task.reference.doubt
        """Why no model can be called optimal."""
        self.local = False
        """Whether the loss has been seen not to be convex, so that a bound holds only nearby."""
        self.exact_until = 0.0
        """Before this round the run goes on past `tol`, until the weights have all their digits."""
        self.exacting = False
        self.impatient = False
        """Whether the certificate's `patience` is over."""
        self._pooled: Optimum | None = None
        if reference == "auto" and not self.doubt:
            self._find_reference()
        wanted = tol > 0 and task.reference.certify and not self.doubt
        self.certificate = self._certificate() if wanted else None

    def _certificate(self) -> Certificate | None:
        if isinstance(problem := self.task.problem, Vertical):
            return column_certificate(problem, self._network, self._pooled)
        return certificate_for(problem, self._network, self._pooled, self._origin)

    def _find_reference(self) -> None:
        """Take the pooled optimum with its certificate if the task has one, and else its optimal value."""
        found = _shared_optimum(self.task)
        if found is None:
            self.reference = self.task.problem.transport.from_first(self._optimal_value)
            return
        if 1e-7 * self.unit(found.objective) < found.gap < math.inf:
            found = replace(found, doubt=f"its duality gap is still {found.gap:.1e}")
        self._pooled = found
        if found.doubt:
            self.warnings.append(f"no reference optimum was accepted: {found.doubt}")
        else:
            self.reference = found.objective

    def _optimal_value(self) -> float | None:
        try:
            return self.task.reference.objective()
        except NoReference as failure:
            self.warnings.append(f"no reference optimum was found: {failure.cause}")
            return None

    @property
    def optimum(self) -> Optimum | None:
        return (self.certificate and self.certificate.optimum) or self._pooled

    @property
    def escapes(self) -> bool:
        return self.optimum is not None and self.optimum.escape is not None

    def unit(self, optimum: float) -> float:
        """What `gap` divides by."""
        return max(abs(optimum), abs(self._origin - optimum)) or 1.0

    def bound(
        self, round_: int, found: Assessment, multiplier: Tensor | None, close: bool, change: float
    ) -> Bound | None:
        """A bound, if one is worth its cost: the model is `close`, or its objective has had little `change` of late."""
        certificate, smooth = self.certificate, self.task.problem.smooth
        self.exacting = round_ < self.exact_until
        if certificate is None:
            return None
        little = max(self.tol, 1e-8) * (self.unit(found.objective) if smooth else abs(found.objective))
        self.impatient = round_ >= certificate.patience
        if close or self.impatient or (change <= little and certificate.needs_optimum(multiplier)):
            if quick := self._quick_bound(certificate, round_, found.model, close):
                return quick
            certificate.seek(round_, found.model, multiplier, self.tol)
        elif not (self.reference is None and change <= 100 * little and certificate.follows(multiplier)):
            return None
        return certificate.bound(found.model, multiplier)

    def _quick_bound(self, certificate: Certificate, round_: int, model: Tensor, close: bool) -> Bound | None:
        """A bound that spares seeking the optimum. It proves a close model, or a quick method has digits to gain."""
        if self.reference is not None or self.exacting or not (close or round_ < QUICK_ROUNDS):
            return None
        found = certificate.quick_bound(model)
        if found is None or found.excess > self._allowed(found):
            return None
        return found if close or found.excess > EXACT * found.yardstick.noise else None

    def _allowed(self, bound: Bound) -> float:
        problem = self.task.problem
        return bound.yardstick.allowed(self.tol, default_tol(problem), torch.finfo(problem.dtype).eps)

    def drops_reference(self, objective: float | None) -> bool:
        """Give up a reference that a feasible model with this objective beats, or that a proved optimum belies."""
        reference, optimum = self.reference, self.optimum
        if reference is None or not self.task.problem.convex:
            return False
        best = optimum.objective if optimum and optimum.gap <= self.tol * self.unit(reference) / 2 else None
        if objective is not None and objective < reference - max(self.tol, 1e-5) * self.unit(reference):
            fault = f"is above the {objective:.10g} that the run reached"
            best = best if best is not None and best <= objective else None
        elif best is not None and abs(best - reference) > self.tol * self.unit(reference):
            fault = f"is not the optimum, which is {best:.10g}"
        else:
            return False
        self.warnings.append(f"the reference {reference:.10g} {fault}, so it was dropped")
        self.reference = best
        return True

    def accepts(self, model: Tensor, bound: Bound | None, close: bool, last: bool = False) -> bool:
        """Whether the model counts as converged.

        `close` says whether the gap or residual is within `tol`. It need not be if only rounding errors are left.
        """
        if self.certificate is None or bound is None or self.doubt:
            return close and self.certificate is None and not self.doubt
        problem = self.task.problem
        eps, yardstick = torch.finfo(problem.dtype).eps, bound.yardstick
        rounding = yardstick.rounding(eps) + eps**1.6 * yardstick.noise
        allowed = self._allowed(bound)
        if problem.smooth and self.optimum and math.isfinite(self.optimum.gap):
            rounding += 10 * self.optimum.gap
        if self.exacting and not last and bound.excess > max(EXACT * yardstick.noise, rounding):
            return False
        if not (bound.excess <= allowed and (close or bound.excess <= rounding)):
            return False
        found = probe(problem, model, allowed, self._network)
        if found.belied:
            self.reference = None  # it came from the same derivatives
            self.doubt = (
                "the objective's values contradict its derivatives. A derivative or a prox of yours does not fit its "
                "value, or a part of the loss is cut off from autograd"
            )
        elif found.concave:
            self.local = True
            self.warnings.append("the loss is not convex, so this is a local optimum, and a better fit may exist")
        return not self.doubt

    def finding(self, converged: bool) -> str | None:
        """Why the run cannot converge, if that is known."""
        optimum = self.optimum
        if optimum is not None and optimum.escape is not None:
            return self.task.reference.explain_escape(optimum.escape, self._network) or (
                "no finite optimum exists: the loss falls for ever as the weights grow (separation). Add an l2 term"
            )
        if doubt := self.doubt or (optimum.doubt if optimum and not converged else None):
            return f"convergence cannot be proved: {doubt}"
        return None


def _shared_optimum(task: Task) -> Optimum | None:
    """The pooled optimum, which the first rank finds."""

    def plain() -> dict[str, Any] | None:
        if (found := task.reference.optimum()) is None:
            return None
        fields = vars(replace(found, multipliers=None))
        return {key: value.tolist() if isinstance(value, np.ndarray) else value for key, value in fields.items()}

    if (fields := task.problem.transport.from_first(plain)) is None:
        return None
    arrays = {key: np.array(fields[key]) for key in ("x", "escape") if fields[key] is not None}
    return Optimum(**fields | arrays)
