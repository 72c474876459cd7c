"""Standard errors and measures of fit at an unpenalized optimum, from one sum of Hessians and a few small ones.

With the information matrix I and each row's score s_j, the covariance of the weights is

    model:  φ I⁻¹        sandwich:  I⁻¹ (Σ_j s_j s_jᵀ) I⁻¹

φ is 1, or Pearson's χ² over the residual degrees of freedom where the family has a dispersion. The first uses the
expected information, as R and statsmodels do, and the second the observed one (HC0).

With G clusters, each s_j is the sum over one of them. For N rows and K parameters, the covariance then has the factor
G/(G − 1) · (N − 1)/(N − K), as in statsmodels and Stata; but for Cox it has none, as in R.

An organisation with small cells sends both matrices blurred. Each then says how the variances would change without its
own blur, which leaves an error of the second order.
"""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import scipy.sparse as sp

from fedpd.functions.cox import Cox
from fedpd.functions.families import CoxFamily, Family, GaussianFamily, MultinomialFamily
from fedpd.functions.whitening import Whitening
from fedpd.pooled.objective import PooledObjective, rows_of
from fedpd.problems.oracles.linear_total import LinearTotal, RowHessian
from fedpd.problems.oracles.total import Cells

Errors = Literal["model", "sandwich", "cluster"]

ESTIMABLE_WITHIN = 1e-9


@dataclass(frozen=True)
class Sample:
    """How the hosted rows of an objective Σ_j c_j ℓ_j stand for observations."""

    sizes: np.ndarray
    """The number of rows of each hosted client."""
    weights: np.ndarray
    """The rows' weights as the user gave them, without those of the classes."""
    counts: np.ndarray
    """How many observations each row is: 1 or its frequency weight, shared among the clients that hold it."""
    unit: float
    """The ratio of c_j to the row's weight: 1/N for a mean."""
    copies: np.ndarray
    """How many clients hold each row."""
    clusters: np.ndarray | None
    """Each row's cluster, numbered from 0 and client by client."""


@dataclass(frozen=True)
class Inference:
    """The covariance of the weights, and the measures of fit."""

    hessian: Whitening
    middle: np.ndarray
    """The covariance in the Hessian's basis: that of the weights is basis·middle·basisᵀ."""
    measures: dict[str, float]
    degrees: float
    """The degrees of freedom of the t distribution for tests and intervals; infinite for the normal one."""
    blur: "Blur | None" = None
    """What this site has added to the matrices, or None if no site has sent blurred ones."""

    def std_errors(self, combinations: np.ndarray) -> np.ndarray:
        """The standard error of each row's combination of the weights, or NaN if the data do not determine it."""
        hessian = self.hessian
        images, scaled = combinations @ hessian.basis, combinations / hessian.size
        undetermined = hessian.flat if hessian.null is None else np.hstack([hessian.flat, hessian.null])
        free = np.linalg.qr(hessian.size[:, None] * undetermined)[0]
        determined = np.linalg.norm(scaled @ free, axis=1) < ESTIMABLE_WITHIN * np.linalg.norm(scaled, axis=1)
        variances = self.blur.variances(images, self.middle) if self.blur else _forms(images, self.middle)
        return np.where(determined, np.sqrt(abs(variances)), np.nan)


@dataclass(frozen=True)
class Blur:
    """What this site has added to the matrices, in the coordinates in which the sum of the Hessians is I."""

    pooled: PooledObjective
    hessian: np.ndarray
    middle: np.ndarray | None
    """What was added to Σ s sᵀ, or None if the covariance is the Hessian's inverse times a number."""
    cells: Cells | None
    """The site's cells, or None if it has added nothing."""

    def variances(self, images: np.ndarray, middle: np.ndarray) -> np.ndarray:
        """The variances of some combinations of the weights, corrected for every site's blur.

        For one weight, a variance is m/h² or 1/h, and the sites' changes of m and h add up. Many are taken alike.
        """
        sent = _forms(images, middle)
        power = 1 if self.middle is None else 2
        unblurred = np.linalg.solve(np.eye(len(middle)) - self.hessian, images.T).T
        with np.errstate(invalid="ignore", divide="ignore"):
            if self.middle is None:
                in_hessian = sent / np.sum(unblurred @ middle * images, axis=1) - 1
                in_middle = 0 * sent
            else:
                own = _forms(unblurred, middle)
                in_hessian = np.sqrt(sent / own) - 1
                in_middle = -_forms(unblurred, self.middle) / own
        if self.cells:
            in_middle += self.pooled.hosted_share**0.5 * self.cells.variance_noise(self.hessian, len(sent))
        in_hessian, in_middle = self.pooled.sums(*map(np.nan_to_num, (in_hessian, in_middle)))
        return sent * (1 + in_middle) / (1 + in_hessian) ** power


def _forms(rows: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """The quadratic form r·matrix·rᵀ of each row r."""
    return np.sum(rows @ matrix * rows, axis=1)


def infer(pooled: PooledObjective, x: np.ndarray, sample: Sample, errors: Errors, family: Family | None) -> Inference:
    """The covariance and the measures of fit at an optimum x. `family` is None if the objective is no likelihood."""
    total = rows_of(pooled)
    z = total.predictions(x)
    if family:
        family = type(family)(total.loss)  # a Cox loss belongs to these very rows, in their order
    if errors == "model" and family and not isinstance(family, CoxFamily) and z.ndim == 1:
        local = RowHessian(total, family.information(z, total.target))
    else:
        local = total.hessian(x)
    exact = not total.cells or (errors == "model" and local.even)
    blurred = None if exact else local.pinned().blurred()
    more = [sample.counts.sum()]
    if total.cells:
        more.append(bool(blurred))
    more += _fit_sums(total, family, z)
    _, hessian, (rows, *sums) = pooled.derivatives(x, local, *more)
    any_blurred = bool(sums.pop(0)) if total.cells else False
    rank, outputs = hessian.basis.shape[1], total.loss.outputs
    parameters = rank // outputs * max(1, outputs - 1)
    measures = {"observations": rows, "parameters": parameters}
    measures |= _fit_measures(pooled, family, z, sample, [each / sample.unit for each in sums], rows, parameters)

    added = None
    if errors == "model":
        middle = sample.unit * measures.get("dispersion", 1.0) * np.eye(rank)
    elif rows - parameters < 1e-6:  # every residual is 0
        middle = np.full((rank, rank), np.nan)
    else:
        pooled.count("hessian")
        basis = pooled.down(hessian.basis)
        added = blurred.error(basis, _score_weights(total, x, sample, errors)) if blurred else np.zeros((rank, rank))
        if errors == "sandwich":
            middle, _ = pooled.symmetric_up(total.score_products(x, basis, total.weights / sample.counts) + added)
        else:
            products, own_clusters = _cluster_products(total, x, basis, sample)
            middle, (clusters,) = pooled.symmetric_up(products + added, own_clusters)
            measures["clusters"] = count = round(float(clusters))
            factor = _cluster_factor(total, count, rows, parameters)
            middle, added = factor * middle, factor * added
    exact = errors == "model" and "dispersion" in measures
    inference = Inference(hessian, middle, measures, rows - parameters if exact else np.inf)
    if not any_blurred:
        return inference
    in_hessian = blurred.error(hessian.basis) if blurred and not local.even else np.zeros((rank, rank))
    return replace(inference, blur=Blur(pooled, in_hessian, added, total.cells if blurred else None))


def _cluster_factor(total: LinearTotal, clusters: int, rows: float, parameters: int) -> float:
    if clusters < 2:
        return np.nan
    return 1.0 if isinstance(total.loss, Cox) else clusters / (clusters - 1) * (rows - 1) / (rows - parameters)


def _score_weights(total: LinearTotal, x: np.ndarray, sample: Sample, errors: Errors) -> np.ndarray:
    """What each row adds to its cell's entry of Σ s sᵀ: its score, times that of its cluster's rows in the cell."""
    scores = total.row_scores(x)
    partners = scores / sample.counts[:, None]
    if errors == "cluster" and sample.clusters is not None and total.cells:
        kinds = np.column_stack([sample.clusters, *total.cells.levels()])
        groups = np.unique(kinds, axis=0, return_inverse=True)[1].ravel()
        sums = np.zeros_like(scores)
        np.add.at(sums, groups, scores)
        partners = sums[groups]
    products = scores[:, :, None] * partners[:, None]
    return (products + products.transpose(0, 2, 1)) / 2


def _cluster_products(total: LinearTotal, x: np.ndarray, basis: np.ndarray, sample: Sample) -> tuple[np.ndarray, float]:
    """Σ s sᵀ over the hosted clusters, and their number. One that several clients hold counts once."""
    assert sample.clusters is not None
    rows = np.arange(len(sample.clusters))
    scores = total.cluster_scores(x, basis, sp.csr_array((np.ones(len(rows)), (sample.clusters, rows))))
    copies = sample.copies[np.unique(sample.clusters, return_index=True)[1]]
    return (scores.T * copies) @ scores, float(np.sum(1 / copies))


def _fit_sums(total: LinearTotal, family: Family | None, z: np.ndarray) -> list[float]:
    """The deviance and Pearson's χ²; for Cox, the number of events."""
    if family is None:
        return []
    if isinstance(family, CoxFamily):
        return [total.mean(total.target)]
    deviance = total.mean(family.deviance(z, total.target))
    if isinstance(family, MultinomialFamily):
        return [deviance]
    variances = np.maximum(family.information(z, total.target), np.finfo(float).tiny)
    return [deviance, total.mean(total.at(total.loss.derivative, z) ** 2 / variances)]


def _fit_measures(
    pooled: PooledObjective,
    family: Family | None,
    z: np.ndarray,
    sample: Sample,
    sums: list[float],
    rows: float,
    parameters: int,
) -> dict[str, float]:
    if family is None:
        return {}
    total, left = rows_of(pooled), rows - parameters
    if isinstance(family, CoxFamily):
        measures = {"events": float(f"{sums[0]:.12g}")}
    else:
        measures = dict(zip(("deviance", "pearson_chi2"), sums, strict=False))
    if family.has_dispersion:
        measures["dispersion"] = measures["pearson_chi2"] / left if left > 1e-6 else np.nan
    likeliest = measures["deviance"] / rows if isinstance(family, GaussianFamily) else measures.get("dispersion", 1.0)
    precisions = total.weights / sample.unit / sample.counts
    pooled.count("value")
    (found,) = pooled.sums(sample.counts @ family.log_likelihood(z, total.target, precisions, likeliest))
    return measures | {"log_likelihood": float(found), "aic": 2 * parameters - 2 * float(found)}
