"""How a linear model is scored: on the test rows, and at the end by its table of coefficients and measures of fit."""

from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any

import numpy as np
from torch import Tensor

from fedpd.data.dataset import Data, Observations, UserData
from fedpd.data.spellings import few
from fedpd.errors import FedpdError
from fedpd.functions.cox import Cox
from fedpd.functions.families import Family, PoissonFamily, ProportionFamily, family_of
from fedpd.functions.linalg import to_numpy
from fedpd.hashing import digest
from fedpd.models.design import Design
from fedpd.pooled.across_parties import whole_columns
from fedpd.pooled.inference import Errors, Inference, Sample, infer
from fedpd.pooled.objective import Ledger, PooledObjective, rows_of
from fedpd.pooled.table import INTERCEPT, Table, with_errors
from fedpd.problems.base import Problem
from fedpd.problems.oracles.linear_total import LinearTotal
from fedpd.problems.vertical import Vertical
from fedpd.task import Findings, Scoring, joint_digest
from fedpd.transport.base import ALONE, Transport

MOST_TERMS = 1_000_000
"""The most weights of a model that gets a table."""
MOST_SITES = 200
OVERDISPERSED = 1.5
"""The ratio of Pearson's χ² to its degrees of freedom at which model-based errors are too small by a fifth."""
SITE_SCORES = ("observed", "predicted", "accuracy", "auc", "mse", "r2", "concordance")
BLURRED = "a site has hidden small cells, so they are approximate, usually within 1%"
IMPUTED = "missing numbers were filled in, which would make them too small. data.impute=drop uses the complete rows"


@dataclass(frozen=True)
class HeldOut:
    """The test rows: common ones, or each hosted site's own."""

    rows: Observations
    holders: Transport
    """The way to the processes that have the other test rows."""
    sites: dict[str, slice] | None
    """The rows of each hosted site, if they are the sites' own."""
    digest: str

    @classmethod
    def of(cls, data: Data, rows: Observations, transport: Transport) -> "HeldOut":
        if not isinstance(data, UserData) or not data.test_sizes:
            return cls(rows, ALONE, None, digest(rows.target))
        if not transport.any(len(rows)):
            raise FedpdError("no site has a row to test on, since every site and class needs one for training.")
        hosted = transport.block(len(data.sites))
        ends = np.cumsum([0, *data.test_sizes]).tolist()
        sites = {data.sites[client]: slice(*each) for client, each in zip(hosted, pairwise(ends), strict=True)}
        rows = replace(rows, groups=np.repeat(hosted, data.test_sizes))
        digests = [digest(rows.target[own]) for own in sites.values()]
        return cls(rows, transport, sites, joint_digest(digests, transport))


@dataclass(frozen=True)
class LinearScoring(Scoring):
    problem: Problem
    design: Design
    test: HeldOut | None
    sample: Sample
    errors: Errors | None
    reason: str | None
    """Why there can be no standard errors, whatever the run."""
    likelihood: Family | None
    unpenalized: bool
    known: dict[str, Any]
    """What was found before the run."""
    tables: dict[str, Table] = field(default_factory=dict)
    by_site: bool = False
    """Whether to score each site on its training rows."""
    imputed: bool = False
    """Whether missing numbers were filled in. Then there are measures of fit, but no standard errors."""
    rows_digest: str | None = None
    test_digest: str = ""

    def scores(self, model: Tensor) -> dict[str, float]:
        if self.test is None:
            return {}
        return self.design.score(self.design.test_predictions(model), self.test.rows, self.test.holders)

    def site_scores(self, model: Tensor) -> list[dict[str, Any]] | None:
        if self.test is None or self.test.sites is None:
            return None
        predictions, lines = self.design.test_predictions(model), []
        for name, own in self.test.sites.items():
            if rows := self.test.rows.take(own):
                lines.append({"site": name, "rows": len(rows)} | self.design.score(predictions[own], rows, ALONE))
        return self.test.holders.report("scores", lines)

    def analyse(self, model: Tensor, status: str, ledger: Ledger) -> Findings:
        design, family = self.design, family_of(self.design.loss)
        reason = self.reason or (None if status == "converged" else "the run has not converged")
        record = {"family": family.name if family else None, **self.known, "std_errors": None, "note": reason}
        if status == "diverged" or len(design.order) > MOST_TERMS:
            return Findings(record, self.tables)
        table, warnings = design.table(model, contrasts=self.unpenalized), []
        if not reason:
            assert self.errors
            pooled = self._pooled(ledger)
            inference = infer(pooled, to_numpy(model), self.sample, self.errors, self.likelihood)
            record |= inference.measures | {"rows_digest": self.rows_digest}
            if self.likelihood and self.known.get("alpha_estimated"):
                record["aic"] += 2
            if self.imputed:
                record["note"] = IMPUTED
            elif record.get("clusters") == 1:
                record["note"] = "all rows are one cluster. If they are independent, add data.cluster=none"
            else:
                errors = inference.std_errors(design.combinations())
                record |= {"std_errors": self.errors, "note": self._gaps(table, errors, inference)}
                if inference.blur:
                    record["note"] = "; ".join(filter(None, [record["note"], BLURRED]))
                table = with_errors(table, errors, inference.degrees, family.ratio if family else None)
                warnings = self._overdispersion(record, pooled)
        if self.by_site and self.problem.size <= MOST_SITES:
            record["sites"] = self._training_scores(ledger.pooled(self.problem), to_numpy(model))
        return Findings(record, self.tables | {"coefficients": table}, warnings)

    def _pooled(self, ledger: Ledger) -> PooledObjective:
        """The objective by sums; or in a split by columns, from all parties' columns."""
        if not isinstance(problem := self.problem, Vertical):
            return ledger.pooled(problem)
        return PooledObjective(whole_columns(problem, ledger.network), problem.g, None, ledger.counted(problem))

    def _gaps(self, table: Table, errors: np.ndarray, inference: Inference) -> str | None:
        """Why some estimates have no standard error."""
        if np.isnan(inference.middle).any():
            return "there are no more rows than coefficients, so the noise cannot be estimated"
        lacking = np.array(table["term"])[np.isnan(errors) & np.isfinite(table["estimate"])].tolist()
        lacking = [term for term in dict.fromkeys(lacking) if term != INTERCEPT or self.design.intercept != "none"]
        if not lacking:
            return None
        return (
            f"the data do not determine {few(lacking)}, as when a column's indicators add up to the intercept. "
            "problem=glm gives each category a reference level, and leaves out aliased columns"
        )

    def _overdispersion(self, record: dict[str, Any], pooled: PooledObjective) -> list[str]:
        """A warning if the target varies more than the model assumes. One that is 0 or 1 cannot do so."""
        family, left = family_of(self.design.loss), record["observations"] - record["parameters"]
        if not (isinstance(family, PoissonFamily | ProportionFamily) and self.errors == "model" and left > 0):
            return []
        ratio = record["pearson_chi2"] / left
        if not ratio > max(OVERDISPERSED, 1 + 3 * (2 / left) ** 0.5):
            return []
        binary = np.isin(rows_of(pooled).target, (0, 1)).all()
        (with_other_values,) = pooled.sums(not binary)
        if not with_other_values:
            return []
        ways_out = "problem.std_errors=sandwich"
        if isinstance(family, PoissonFamily) and "alpha" not in record:
            ways_out += ", or problem=glm problem.family=negative_binomial"
        return [
            f"the target varies {ratio:.3g} times as much as the model assumes, so the standard errors are too small. "
            f"Use {ways_out}"
        ]

    def _training_scores(self, pooled: PooledObjective, x: np.ndarray) -> list[dict[str, Any]]:
        """The scores on each site's training rows. An organisation gets only its own."""
        total, lines = rows_of(pooled), []
        pooled.count("value")
        for client, ends in zip(self.problem.hosted, pairwise(np.cumsum([0, *self.sample.sizes])), strict=True):
            scores = self._scores(total.take(np.arange(*ends)), self.sample.weights[slice(*ends)], x)
            line = {"site": self.design.sites[client], "rows": int(ends[1] - ends[0])}
            lines.append(line | {name: float(scores[name]) for name in SITE_SCORES if name in scores})
        return self.problem.transport.report("scores", lines)

    def _scores(self, total: LinearTotal, weights: np.ndarray, x: np.ndarray) -> dict[str, float]:
        design, weights = self.design, weights / weights.sum()
        predictions = design.mean(total.predictions(x).reshape(len(weights), -1))
        if isinstance(total.loss, Cox):
            rows = Observations(total.rows, total.loss.given[0], weights=weights, event=total.target > 0)
            return {"observed": weights @ total.target} | design.score(predictions, rows, ALONE)
        scores = design.score(predictions, Observations(total.rows, total.target, weights=weights), ALONE)
        if not design.classes:
            return scores | {"observed": weights @ total.target, "predicted": weights @ predictions[:, 0]}
        if len(design.classes) > 2:
            return scores
        return scores | {
            "observed": weights @ (total.target > 0),
            "predicted": weights @ (1 / (1 + np.exp(-predictions[:, 0]))),
        }
