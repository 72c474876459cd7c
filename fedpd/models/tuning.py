"""`problem.cv`: the folds and penalties that the user asks for, and what cross-validation makes of them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated, Any, Literal

import numpy as np
import torch

from fedpd.errors import FedpdError
from fedpd.limits import require_memory
from fedpd.models.linear_forms import Dealing, Fit, Form, LinearObjective
from fedpd.options import Bound, NonNegative
from fedpd.pooled.cross_validation import Path, cross_validate, random_folds, usual_penalties
from fedpd.pooled.objective import Ledger, rows_of
from fedpd.pooled.table import Table

MOST = 1000
"""The most folds, and the most penalties."""
Several = Annotated[int, Bound(f"a whole number from 2 to {MOST:,}", lambda value: 2 <= value <= MOST)]
Folds = Several | Literal["sites"] | None
Penalties = Several | Sequence[NonNegative] | None
USUAL_PENALTIES = 30


@dataclass(frozen=True)
class Tuning:
    """The penalties that cross-validation has chosen, and what it has to report."""

    l1: float
    l2: float
    model: np.ndarray
    """The fit to all rows at these penalties."""
    record: dict[str, Any]
    """The summary for result.json."""
    tables: dict[str, Table]
    warnings: list[str]


def require_tunable(objective: LinearObjective, fit: Fit, form: Form, folds: Folds, penalties: Penalties) -> None:
    if folds is None:
        if penalties is not None:
            raise FedpdError("problem.penalties needs problem.cv, which chooses among them.")
        return
    clients, by_site = form.problem.size, folds == "sites"
    for refused, cause in (
        (fit.vertical, "a split by rows"),
        (form.problem.constrained, "a problem without constraints"),
        (not fit.vertical and Dealing.of(fit).copies.max() > 1, "a split in which no two clients hold the same row"),
        (by_site and not 2 <= clients <= MOST, f"from 2 to {MOST:,} sites"),
        (by_site and fit.design.site_columns, "a model without data.site_effects, which has none for a new site"),
        (penalties is not None and not objective.l1 + objective.l2, "problem.l1 or problem.l2 above 0, to tell which"),
        (isinstance(penalties, tuple) and not 0 < len(penalties) <= MOST, f"from 1 to {MOST:,} problem.penalties"),
    ):
        if refused:
            raise FedpdError(f"problem.cv={folds} needs {cause}.")
    if isinstance(folds, int) and fit.data.sizes:
        fit.holders.guard.check_fold_size(folds, min(fit.data.sizes))
    count = len(penalties) if isinstance(penalties, Sequence) else penalties or USUAL_PENALTIES
    require_memory(30 * count * form.problem.width, f"a path of {count} models", "Give fewer problem.penalties.")


def tune(
    objective: LinearObjective, fit: Fit, form: Form, folds: Folds, penalties: Penalties, ledger: Ledger
) -> Tuning:
    """Choose the size of the penalty by cross-validation. The ratio of l1 to l2 stays as it was given."""
    problem, pooled = form.problem, ledger.pooled(form.problem)
    given = objective.l1 + objective.l2
    share = objective.l1 / given if given else 0.0
    assert folds is not None
    if folds == "sites":
        count, dealt = problem.size, np.repeat(problem.hosted, form.sample.sizes)
    else:
        classes = rows_of(pooled).target if fit.design.classes or fit.train.event is not None else None
        sizes, clusters = form.sample.sizes, form.sample.clusters
        count, dealt = folds, random_folds(folds, sizes, problem.hosted.start, classes, fit.setting.seed, clusters)
        fit.holders.guard.check_folds(fit, dealt, count)
    if isinstance(penalties, Sequence) or not given:
        grid = np.unique(penalties or [0.0])[::-1]
    else:
        grid = usual_penalties(pooled, share, penalties or USUAL_PENALTIES)
    mean, intercept = objective.reduction != "sum", fit.design.intercept != "none"
    path = cross_validate(pooled, dealt, count, grid, share, mean, intercept)

    names = list(fit.design.sites if folds == "sites" and fit.design.sites else range(count))
    failed = [names[fold] for fold in np.flatnonzero(~np.isfinite(path.losses).all(axis=1))]
    lacking = f"without the {'site' if folds == 'sites' else 'fold'} {failed[0]!r}" if failed else ""
    if not np.isfinite(path.loss).any():
        raise FedpdError(
            f"problem.cv={folds} finds no optimum {lacking}. The other rows may lack a class, or a case for some "
            "site's effect; or, without a penalty, a column may separate them."
        )
    best = float(pooled.down(grid[path.best]))
    warnings = []
    if failed:
        warnings.append(f"some penalties were passed over, since no optimum was found {lacking}")
    tables = _tables(fit, path)
    if not tables["cross_validation"]["nonzero"][path.best]:
        warnings.append("cross-validation chose a penalty that holds every weight at zero: no feature helped")
    elif len(grid) > 2 and path.best in (0, len(grid) - 1) and best:
        end, other = ("largest", "larger") if path.best == 0 else ("smallest", "smaller")
        warnings.append(
            f"cross-validation chose the {end} penalty tried. A {other} one in problem.penalties may be better"
        )
    record: dict[str, Any] = {
        "folds": folds,
        "penalties": len(grid),
        "penalty": best,
        "l1": share * best,
        "l2": (1 - share) * best,
        "loss": float(path.loss[path.best]),
        "std_error": float(path.std_error[path.best]),
        "fold_losses": dict(zip(map(str, names), path.losses[:, path.best].tolist(), strict=True)),
    }
    model = path.models[int(np.argmin(abs(grid - best)))]
    return Tuning(share * best, (1 - share) * best, model, record, tables, warnings)


def _tables(fit: Fit, path: Path) -> dict[str, Table]:
    design = fit.design
    fits = [design.table(torch.from_numpy(x), contrasts=False) for x in path.models]
    kept = design.features - design.site_columns
    nonzero = [np.count_nonzero(design.coefficients(torch.from_numpy(x))[:kept].any(axis=1)) for x in path.models]
    along: Table = {"penalty": np.repeat(path.penalties, len(fits[0]["term"]))}
    along |= {key: [cell for each in fits for cell in each[key]] for key in ("term", "class") if key in fits[0]}
    return {
        "cross_validation": {
            "penalty": path.penalties,
            "loss": path.loss,
            "std_error": path.std_error,
            "nonzero": nonzero,
        },
        "penalty_path": along | {"estimate": np.concatenate([each["estimate"] for each in fits])},
    }
