"""Whether the papers' methods solve raw data with their defaults: problems of mixed scale, loss, split and graph.

A problem counts as solved if the run ends as `converged` at the default `tol`, within the method's own round limit.
"""

import argparse
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cache, partial
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from common import table

import fedpd
from fedpd.data.catalog import Request, load_data
from fedpd.errors import Misfit
from fedpd.functions.terms import L1
from fedpd.task import Task

DIRICHLET, SORTED = {"name": "dirichlet", "alpha": 0.3}, {"name": "label_shards", "shards": 1}
SPLITS = ("iid", SORTED, "quantity", DIRICHLET)
GRAPHS = (("ring", 8), ("small_world", 20), ("star", 5), ("grid", 9), ("erdos_renyi", 12), ("path", 4), ("complete", 6))
CHANGING = ({"name": "ring", "keep": 0.7}, 6), ("directed_random", 8), ("small_world", 10)
METHODS = {
    "smooth": ("optra", "hippo"),
    "hinge": ("mt_pdhg", "amt_pdhg"),
    "composite": ("mt_pdhg", "amt_pdhg"),
    "constrained": ("dpda_tv",),
}


@dataclass(frozen=True)
class Case:
    kind: str
    label: str
    make: Callable[[], Task]
    topology: Any
    run: dict[str, Any] = field(default_factory=dict)


@cache
def real(name: str, rows: int = 3000) -> tuple[Any, np.ndarray]:
    """At most so many random rows of a data set, with its columns as they come."""
    train = load_data(name, Request()).train
    picked = np.random.default_rng(0).permutation(len(train))[:rows]
    return train.features[picked], train.target[picked]


def generated(loss: str, seed: int, rows: int = 1500, width: int = 12, sparse: bool = False) -> tuple[Any, np.ndarray]:
    """Correlated columns with sizes from 0.01 to 10,000. Half of them have means of up to 1,000 deviations."""
    rng = np.random.default_rng(seed)
    plain = rng.standard_normal((rows, width)) + rng.standard_normal((rows, 1)) * rng.uniform(0, 2, width)
    shifts = 10 ** rng.uniform(0, 3, width) * (rng.random(width) < 0.5)
    if sparse:
        dense = np.arange(width) < 3
        plain, shifts = plain * (dense | (rng.random(plain.shape) < 0.03)), shifts * dense
    scores = plain / plain.std(axis=0) @ rng.standard_normal((width, 3))
    scores *= 1.5 / scores.std(axis=0)
    z = scores[:, 0]
    targets = {
        "number": 50 + 10 * (z + rng.standard_t(3, rows)),
        "sign": 1.0 * (z + rng.logistic(size=rows) > 1),
        "class": (scores + rng.gumbel(size=scores.shape)).argmax(axis=1),
        "count": 1.0 * rng.poisson(np.exp(2 + z / 2)),
    }
    features = (plain + shifts) * 10 ** rng.uniform(-2, 4, width)
    return sp.csr_array(features) if sparse else features, targets[loss]


def above_median(name: str) -> tuple[Any, np.ndarray]:
    features, target = real(name)
    return features, 1.0 * (target > np.median(target))


HOUSING, CANCER, DIABETES = (partial(real, name) for name in ("california_housing", "breast_cancer", "diabetes"))
WIDE = {"rows": 4000, "width": 400, "sparse": True}
SMOOTH: list[tuple[str, Callable[[], Any], dict[str, Any]]] = [
    ("housing", HOUSING, {"name": "least_squares"}),
    ("housing", HOUSING, {"name": "huber"}),
    ("housing", HOUSING, {"name": "poisson"}),
    ("housing", HOUSING, {"name": "lasso", "l1": 0.01}),
    ("housing", partial(above_median, "california_housing"), {"name": "logistic"}),
    ("housing", HOUSING, {"name": "least_squares", "intercept": "none"}),
    ("breast_cancer", CANCER, {"name": "logistic"}),
    ("breast_cancer", CANCER, {"name": "logistic", "intercept": "penalized"}),
    ("breast_cancer", CANCER, {"name": "logistic", "l1": 0.003}),
    ("breast_cancer", CANCER, {"name": "logistic", "scale": "standard"}),
    ("diabetes", DIABETES, {"name": "least_squares"}),
    ("diabetes", DIABETES, {"name": "huber"}),
    ("diabetes", DIABETES, {"name": "poisson"}),
    ("diabetes", DIABETES, {"name": "least_squares", "domain": "nonnegative"}),
    ("diabetes", DIABETES, {"name": "least_squares", "radius": 5.0}),
    ("space_ga", partial(real, "space_ga"), {"name": "huber", "delta": 0.05}),
    ("digits", partial(real, "digits", 600), {"name": "logistic"}),
    ("w8a", partial(real, "w8a", 8000), {"name": "logistic"}),
    ("generated", partial(generated, "number", 1), {"name": "least_squares"}),
    ("generated", partial(generated, "number", 2), {"name": "huber"}),
    ("generated", partial(generated, "number", 3), {"name": "elastic_net", "l1": 0.5, "intercept": "none"}),
    ("generated", partial(generated, "sign", 4), {"name": "logistic"}),
    ("generated", partial(generated, "class", 5), {"name": "logistic"}),
    ("generated", partial(generated, "count", 6), {"name": "poisson"}),
    ("generated", partial(generated, "sign", 7), {"name": "logistic", "term": {"name": "l1", "weight": 0.01}}),
    ("generated, sparse", partial(generated, "sign", 8, **WIDE), {"name": "logistic"}),
    ("generated, sparse", partial(generated, "number", 9, **WIDE), {"name": "least_squares", "intercept": "none"}),
    ("generated, sparse", partial(generated, "number", 10, **WIDE), {"name": "lasso", "l1": 0.5}),
    ("generated, sparse", partial(generated, "count", 11, **WIDE), {"name": "poisson"}),
    ("generated, wide", partial(generated, "sign", 12, 3000, 250), {"name": "logistic"}),
]
HINGE: list[tuple[str, Callable[[], Any], dict[str, Any]]] = [
    ("breast_cancer", CANCER, {"name": "svm"}),
    ("breast_cancer", CANCER, {"name": "svm", "scale": "standard"}),
    ("housing", partial(above_median, "california_housing"), {"name": "svm"}),
    ("housing", partial(above_median, "california_housing"), {"name": "svm", "scale": "standard"}),
    ("diabetes", partial(above_median, "diabetes"), {"name": "svm", "intercept": "penalized"}),
    ("space_ga", partial(above_median, "space_ga"), {"name": "svm", "l1": 0.001}),
    ("w8a", partial(real, "w8a", 8000), {"name": "svm"}),
    ("w8a", partial(real, "w8a", 8000), {"name": "svm", "intercept": "none", "scale": "unit_rows", "radius": 5.0}),
    ("generated", partial(generated, "sign", 13), {"name": "svm"}),
    ("generated", partial(generated, "sign", 14), {"name": "svm", "l1": 0.003}),
    ("generated, sparse", partial(generated, "sign", 15, **WIDE), {"name": "svm"}),
]


def limits(width: int, seed: int) -> dict[str, Any]:
    """Three random rows, and a bound on the sum of the weights."""
    matrix = np.vstack([np.random.default_rng(seed).standard_normal((3, width)), np.ones(width)])
    return {"name": "constrained_lasso", "A": matrix.tolist(), "b": [0.0, 0.0, 0.0, 0.1]}


def lowered(name: str) -> tuple[Any, np.ndarray]:
    """With a target so low that some plain predictions would be negative."""
    features, target = real(name, 400)
    return features, target - np.quantile(target, 0.1)


CONSTRAINED: list[tuple[str, Callable[[], Any], dict[str, Any]]] = [
    ("housing", HOUSING, {"name": "isotonic_lasso"}),
    ("housing", HOUSING, {"name": "isotonic_lasso", "scale": "standard"}),
    ("housing", HOUSING, limits(8, 0)),
    ("housing", partial(lowered, "california_housing"), {"name": "nonneg_regression"}),
    ("housing", partial(lowered, "california_housing"), {"name": "nonneg_regression", "scale": "standard"}),
    ("diabetes", DIABETES, {"name": "isotonic_lasso"}),
    ("diabetes", DIABETES, limits(10, 1) | {"scale": "standard"}),
    ("diabetes", partial(lowered, "diabetes"), {"name": "nonneg_regression", "scale": "standard"}),
    ("space_ga", partial(real, "space_ga"), {"name": "isotonic_lasso", "scale": "standard"}),
    ("breast_cancer", CANCER, limits(30, 2) | {"scale": "standard"}),
    ("generated", partial(generated, "number", 16), limits(12, 3)),
    ("generated", partial(generated, "number", 17), {"name": "isotonic_lasso"}),
]


@dataclass
class Deviations:
    """The sum of the absolute errors, or of half their squares."""

    target: torch.Tensor
    squared: bool

    def value(self, z: torch.Tensor) -> torch.Tensor:
        return (z - self.target).square().sum() / 2 if self.squared else (z - self.target).abs().sum()

    def prox(self, z: torch.Tensor, step: float) -> torch.Tensor:
        return (z + step * self.target) / (1 + step) if self.squared else z - (z - self.target).clamp(-step, step)


def composite(source: Callable[[], Any], squared: bool, penalty: str) -> Task:
    """A regression with a column of ones, whose rows lie in four blocks."""
    features, target = source()
    rows = np.column_stack([features, np.ones(len(target))])[:400]
    blocks: list[Any] = [(rows[k::4], Deviations(torch.tensor(target[:400][k::4]), squared)) for k in range(4)]
    l1 = L1(5.0)
    if penalty == "an l1 block":
        return fedpd.composite([*blocks, (np.eye(rows.shape[1]), l1)])
    if penalty == "a ridge as f":
        return fedpd.composite(blocks, f=lambda x: x.square().sum() / 2, smoothness=1.0, convexity=1.0)
    return fedpd.composite(blocks, g=l1 if penalty == "l1 as g" else None)


def linear(source: Callable[[], Any], problem: dict[str, Any], clients: int, split: Any) -> Task:
    options = {key: value for key, value in problem.items() if key != "name"}
    return fedpd.linear_model(*source(), problem["name"], clients=clients, partition=split, **options)


def _name(choice: Any) -> str:
    return choice if isinstance(choice, str) else choice["name"] + (", changing" if "keep" in choice else "")


def cases() -> Iterator[Case]:
    """Each problem takes the next split and graph, so that they are mixed."""
    for kind, listed in (("smooth", SMOOTH), ("hinge", HINGE), ("constrained", CONSTRAINED)):
        for place, (data, source, problem) in enumerate(listed):
            graphs = CHANGING if kind == "constrained" else GRAPHS
            split, (graph, clients) = SPLITS[place % len(SPLITS)], graphs[place % len(graphs)]
            options = [f"{key}={_name(value) if key == 'term' else value}" for key, value in problem.items()]
            words = [word for word in options if word.partition("=")[0] not in ("name", "A", "b")]
            label = f"{' '.join([problem['name'], *words])}; {data}; {_name(split)}; {_name(graph)} {clients}"
            yield Case(kind, label, partial(linear, source, problem, clients, split), graph)
    for data, source in (("housing", HOUSING), ("generated", partial(generated, "number", 18))):
        for place, penalty in enumerate(("no penalty", "an l1 block", "l1 as g", "a ridge as f")):
            squared = (place % 2 == 1) == (data == "housing")
            label = f"{'squared' if squared else 'absolute'} errors, {penalty}; {data}"
            yield Case("composite", label, partial(composite, source, squared, penalty), "star")


def solved(case: Case, method: str, **options: Any) -> fedpd.Result | None:
    """The run, or None if the method does not fit."""
    try:
        return fedpd.solve(case.make(), case.topology, method, **options)
    except Misfit:
        return None


def shown(result: fedpd.Result | None) -> str | None:
    if result is None:
        return None
    spent = f"{result.rounds:,} / {result.communication['exchanges']:,}"
    return spent if result.status == "converged" else f"({result.status} after {spent})"


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    quick = parser.parse_args(arguments).quick
    chosen = [case for case in cases() if not quick or "; generated; iid" in case.label]
    summary = []
    for kind, methods in METHODS.items():
        of_kind = [case for case in chosen if case.kind == kind]
        results = [[solved(case, method, rounds=5 if quick else None) for method in methods] for case in of_kind]
        rows = [[case.label, *map(shown, found)] for case, found in zip(of_kind, results, strict=True)]
        table([f"{kind}: rounds / exchanges", *methods], rows)
        for place, method in enumerate(methods):
            runs = [run for found in results if (run := found[place])]
            rounds = [run.rounds for run in runs if run.status == "converged"]
            spread = [np.median(rounds), max(rounds)] if rounds else [None, None]
            summary.append([kind, method, f"{len(rounds)} of {len(runs)}", *spread])
    table(["problems", "method", "solved", "median rounds", "most rounds"], summary)


if __name__ == "__main__":
    main()
