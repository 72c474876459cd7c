"""The time to an answer: fedpd on 100 clients, beside solvers that have the pooled rows (pip install glum skglm).

Every solver gets the same arrays, and must reach a gap of 1e-8. A pooled solver runs at the loosest `tol` that does so,
which only the optimum can tell. fedpd is told `tol=1e-8` and no reference, so its time includes its proof.
"""

import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from workloads import installed

import fedpd
from fedpd.data.catalog import Request, load_data

GAP = 1e-8
CLIENTS = 100
L2 = 1e-4
L1_SHARE = 0.01
"""Of the least l1 that keeps all weights at zero."""
PROBLEMS = ("logistic", "lasso", "poisson")

Fit = Callable[[], tuple[np.ndarray, float]]
"""Gives the weights and the intercept."""


@dataclass
class Case:
    problem: str
    features: Any
    target: np.ndarray

    def __post_init__(self) -> None:
        largest = abs(self.features.T @ (self.target - self.target.mean())).max() / len(self.target)
        self.l1, self.l2 = (L1_SHARE * largest, 0.0) if self.problem == "lasso" else (0.0, L2)

    def objective(self, w: np.ndarray, b: float) -> float:
        z, y = self.features @ w + b, self.target
        if self.problem == "lasso":
            return float(np.mean((z - y) ** 2) / 2 + self.l1 * abs(w).sum())
        losses = (np.logaddexp(0, z) if self.problem == "logistic" else np.exp(z)) - y * z
        return float(losses.mean() + self.l2 / 2 * w @ w)

    def solved(self, algorithm: str) -> fedpd.Result:
        task = fedpd.linear_model(self.features, self.target, self.problem, l1=self.l1, l2=self.l2, clients=CLIENTS)
        result = fedpd.solve(task, algorithm=algorithm, tol=GAP, reference="none")
        if result.status != "converged":
            raise SystemExit(f"{self.problem} by {algorithm} ended as {result.status}")
        return result

    def ours(self) -> tuple[np.ndarray, float]:
        model = self.solved("auto").model
        return model["weight"][0].numpy(), float(model["bias"])

    def theirs(self, make: Callable[..., Any], tol: float) -> tuple[np.ndarray, float]:
        model = make(tol=tol).fit(self.features, self.target)
        return np.ravel(model.coef_), float(np.ravel(model.intercept_)[0])

    def scikit_learn(self) -> dict[str, Callable[..., Any]]:
        """liblinear is left out, since it penalizes the intercept."""
        from sklearn.linear_model import Lasso, LogisticRegression, PoissonRegressor

        if self.problem == "lasso":
            ways = {"coordinate descent": False, "coordinate descent on the Gram matrix": True}
            return {name: partial(Lasso, self.l1, precompute=gram, max_iter=9999) for name, gram in ways.items()}
        if self.problem == "poisson":
            make, solvers = partial(PoissonRegressor, alpha=self.l2), ["lbfgs", "newton-cholesky"]
        else:
            make = partial(LogisticRegression, C=1 / (self.l2 * len(self.target)))
            solvers = ["lbfgs", "newton-cholesky", "newton-cg"]
        return {solver: partial(make, solver=solver, max_iter=9999) for solver in solvers}

    def glum(self) -> dict[str, Callable[..., Any]]:
        from glum import GeneralizedLinearRegressor

        def make(tol: float) -> Any:
            family = {"logistic": "binomial", "lasso": "normal", "poisson": "poisson"}[self.problem]
            penalty = {"alpha": self.l1 + self.l2, "l1_ratio": float(self.l1 > 0)}
            return GeneralizedLinearRegressor(family=family, gradient_tol=tol, **penalty)

        return {"auto": make}

    def skglm(self) -> dict[str, Callable[..., Any]]:
        from skglm import GeneralizedLinearEstimator, Lasso, datafits, penalties, solvers

        def make(tol: float) -> Any:
            datafit = datafits.Logistic() if self.problem == "logistic" else datafits.Poisson()
            solver = solvers.ProxNewton(tol=tol, fit_intercept=True, max_iter=100)
            return GeneralizedLinearEstimator(datafit, penalties.L1_plus_L2(self.l2, 0.0), solver)

        return {"auto": partial(Lasso, self.l1) if self.problem == "lasso" else make}

    def loosest(self, make: Callable[..., Any], best: float) -> Fit | None:
        """The fit at the loosest `tol` that reaches the gap."""
        start = self.objective(np.zeros(self.features.shape[1]), 0.0)
        for tol in 10.0 ** np.arange(-2, -11, -0.5):
            if self.objective(*self.theirs(make, tol)) - best <= GAP * max(abs(best), start - best):
                return partial(self.theirs, make, tol)
        return None


def w8a() -> tuple[Any, dict[str, np.ndarray]]:
    """49,749 sparse rows of 300 columns. Every problem predicts the label, as 0 or 1."""
    train = load_data("w8a", Request()).train
    features = train.features
    features.indices, features.indptr = features.indices.astype(np.int32), features.indptr.astype(np.int32)
    return features, dict.fromkeys(PROBLEMS, 1.0 * (train.target > 0))


def california() -> tuple[Any, dict[str, np.ndarray]]:
    """20,640 rows of 8 standardized columns. The class is whether a price is above the median."""
    train = load_data("california_housing", Request()).train
    features, price = (train.features - train.features.mean(0)) / train.features.std(0), train.target
    return features, {"logistic": 1.0 * (price > np.median(price)), "lasso": price, "poisson": price}


def dense(rows: int = 1_000_000, columns: int = 50) -> tuple[Any, dict[str, np.ndarray]]:
    """Independent normal columns, which suit the pooled solvers best. Half of them have no effect."""
    rng = np.random.default_rng(0)
    features = rng.standard_normal((rows, columns))
    z = features @ (rng.standard_normal(columns) * (np.arange(columns) % 2) * (2 / columns) ** 0.5)
    targets = rng.random(rows) < 1 / (1 + np.exp(-2 * z)), z + rng.standard_normal(rows), rng.poisson(np.exp(z / 2))
    return features, {problem: 1.0 * target for problem, target in zip(PROBLEMS, targets, strict=True)}


TABLES = {"w8a": w8a, "California housing": california, "dense, 1,000,000 × 50": dense}


def race(case: Case, peers: list[str], seconds: float = 5.0) -> dict[tuple[str, str], float]:
    """The least time of each library and solver. They take turns, at least seven times and for about `seconds`.

    A solver that takes over five times as long as fedpd drops out after two turns.
    """
    tight = case.theirs([*case.scikit_learn().values()][1], 1e-12)
    best = case.objective(*tight)
    if (gap := case.objective(*case.ours()) - best) > GAP * abs(best):
        raise SystemExit(f"fedpd's {case.problem} is {gap:.1e} above scikit-learn's")
    fits: dict[tuple[str, str], Fit] = {("fedpd", "auto"): case.ours}
    for library in ("scikit_learn", *peers):
        for solver, make in getattr(case, library)().items():
            fits |= {(library, solver): fit} if (fit := case.loosest(make, best)) else {}
    times, turns, end = dict.fromkeys(fits, np.inf), 0, time.perf_counter() + seconds
    while turns < 7 or time.perf_counter() < end:
        for name, fit in fits.items():
            if turns >= 2 and times[name] > 5 * times["fedpd", "auto"]:
                continue
            began = time.perf_counter()
            fit()
            times[name] = min(times[name], time.perf_counter() - began)
        turns += 1
    return times


def lines(peers: list[str] | None = None) -> Iterator[list[Any]]:
    """The table and problem; scikit-learn's best solver and its time; and the others' times over that."""
    peers = [name for name in ("glum", "skglm") if installed(name)] if peers is None else peers
    for name, make in TABLES.items():
        features, targets = make()
        for problem in PROBLEMS:
            with warnings.catch_warnings(action="ignore"):
                times = race(Case(problem, features, targets[problem]), peers)
            least, solver = min((taken, solver) for (library, solver), taken in times.items() if library[:2] == "sc")
            others = (times.get((library, "auto")) for library in ("fedpd", "glum", "skglm"))
            yield [name, problem, solver, 1e3 * least, *(taken and taken / least for taken in others)]
