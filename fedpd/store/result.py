"""What a run returns, and its form in result.json."""

import json
import math
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

from torch import Tensor

from fedpd.pooled.table import Table
from fedpd.store.migrate import FORMAT

STATUSES = ("converged", "round_limit", "diverged", "interrupted", "stopped")
RECORD: dict[str, Any] = {
    "status": str,
    "algorithm": str,
    "rounds": int,
    "tol": float,
    "clients": int,
    "seconds": float,
    "communication": dict[str, float],
    "oracles": dict[str, float],
    **dict.fromkeys(("objective", "gap", "residual", "consensus_error", "constraint_violation", "cost"), float | None),
    "test": dict[str, float | None] | None,
    "test_by_site": list[dict[str, str | float | None]] | None,
    "analysis": dict[str, Any] | None,
}
"""The types of those entries of result.json that fedpd reads again."""

Row = dict[str, float | int | None]
"""One line of metrics.csv."""


def is_cost(column: str) -> bool:
    costs = ("round", "exchanges", "messages", "bytes", "failures", "seconds", "computation", "cost")
    return column in costs or column.endswith("_calls")


@dataclass(frozen=True)
class Result:
    """What `solve` and `run` return. None stands for a measure that does not apply.

    Examples:
        >>> result = fedpd.run(algorithm="extra", topology="ring", rounds=10, precondition="none")
        >>> result.status, result.oracles["gradient"], sorted(result.model)
        ('round_limit', 100, ['bias', 'weight'])
    """

    status: str
    """How the run ended: converged, round_limit, diverged or interrupted; or stopped, by a callback."""
    algorithm: str
    """The name of the method that ran."""
    rounds: int
    """The number of rounds, which are the calls of `step`."""
    objective: float
    """The objective F at the model."""
    reference_objective: float | None
    """The pooled optimum F*, if it is known."""
    gap: float | None
    """The relative distance from the optimum: |F − F*| over max(|F*|, |F(0) − F*|)."""
    residual: float | None
    """A measure of stationarity, over that at zero. It stands in for the gap if there is no reference."""
    consensus_error: float | None
    """The clients' root-mean-square distance from their mean, over max(1, ‖mean‖)."""
    constraint_violation: float | None
    """The relative distance from the constraints."""
    extras: dict[str, float]
    """Measures that only some problems have, such as kkt_residual."""
    tol: float
    """The accuracy that was asked for."""
    test: dict[str, float] | None
    """The scores on the test rows, such as `accuracy`."""
    communication: dict[str, int]
    """The method's `exchanges`, `messages` and `bytes`, with its set-up."""
    monitoring: dict[str, int]
    """The `exchanges`, `messages` and `bytes` that measuring the run took."""
    oracles: dict[str, float]
    """The oracle calls by kind, added up over the clients."""
    computation: float
    """The work of an average client, in gradients."""
    cost: float
    """The total cost: exchange_cost × exchanges + gradient_cost × computation."""
    seconds: float
    """The time in the rounds alone."""
    clients: int
    """The number of clients."""
    hyperparameters: dict[str, Any]
    """The method's options, with the values that it derived."""
    model: dict[str, Tensor] = field(repr=False)
    """The trained model, as a state dict."""
    history: list[Row] = field(repr=False)
    """The lines of metrics.csv: the measures and costs at each measured round."""
    about: dict[str, Any] = field(repr=False)
    """What model.json holds, such as the names of the columns and classes."""
    message: str | None = None
    """What the user should know: warnings, and why the run did not converge. One on each line."""
    out: Path | None = None
    """The run's folder, if it has one."""
    excess: float | None = None
    """A certified bound on the objective's distance from the optimum."""
    reason: str | None = None
    """Why `algorithm=auto` took this method."""
    test_by_site: list[dict[str, Any]] | None = None
    """The scores of each site with test rows of its own, with its file as `site` and their number as `rows`."""
    measuring_seconds: float = 0.0
    """The time spent on the objective, the test scores and the other measures. It is not in result.json."""
    personal: dict[int, dict[str, Tensor]] | None = field(default=None, repr=False)
    """The state dict of each client's personal layers: of all clients on rank 0, and elsewhere of the hosted ones."""
    best_round: int | None = None
    """The measured round with the best score, if `keep_best` was given. Its scores are in `history`."""
    best_model: dict[str, Tensor] | None = field(default=None, repr=False)
    """The `model` of the best round, on rank 0."""
    best_personal: dict[int, dict[str, Tensor]] | None = field(default=None, repr=False)
    """The `personal` layers of the best round, on rank 0."""

    analysis: dict[str, Any] | None = None
    """The statistics of a linear model's fit.

    They are the `rows` used, the kind of `std_errors` or a `note` on why there are none, measures such as `deviance`
    and `aic`, any `cross_validation`, and the `cost` of finding these.
    """
    _tables: dict[str, Table] = field(default_factory=dict, repr=False, compare=False)

    @property
    def coefficients(self) -> Any:
        """A linear model's coefficients.csv as a DataFrame: each term's estimate, standard error and p-value."""
        return self._frame("coefficients")

    @property
    def cross_validation(self) -> Any:
        """The held-out loss at each penalty of `problem.cv`: cross_validation.csv as a DataFrame."""
        return self._frame("cross_validation")

    @property
    def penalty_path(self) -> Any:
        """The estimates at each penalty of `problem.cv`: penalty_path.csv as a DataFrame."""
        return self._frame("penalty_path")

    def _frame(self, name: str) -> Any:
        import pandas as pd

        return pd.DataFrame(self._tables[name]) if name in self._tables else None

    def record(self) -> dict[str, Any]:
        """What result.json holds."""
        left_out: tuple[str, ...] = ("model", "history", "about", "out", "extras", "measuring_seconds", "_tables")
        left_out += ("personal", "best_model", "best_personal")
        kept = {f.name: getattr(self, f.name) for f in fields(self) if f.name not in left_out}
        return {"format": FORMAT} | kept | self.extras


def strict_json(value: Any) -> str:
    """JSON without NaN or Infinity, which become null."""

    def finite(item: Any) -> Any:
        if isinstance(item, dict):
            return {key: finite(entry) for key, entry in item.items()}
        if isinstance(item, list | tuple):
            return [finite(entry) for entry in item]
        return None if isinstance(item, float) and not math.isfinite(item) else item

    return json.dumps(finite(value), indent=2, allow_nan=False, default=_as_text) + "\n"


def _as_text(value: Any) -> str:
    return str(value) if isinstance(value, Path) else repr(value)
