"""Scores of a model's predictions on test rows, which may lie at several sites."""

from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fedpd.data.dataset import Data, Observations, UserData
from fedpd.errors import FedpdError
from fedpd.functions.whitening import EPS
from fedpd.hashing import digest
from fedpd.tasks.task import joint_digest
from fedpd.transport.base import Transport, rounded_up

BINS = 4096
REFINEMENTS = 3


def scoring(
    data: Data,
    test: Observations | None,
    predict: Callable[[Tensor], np.ndarray],
    score: Callable[[np.ndarray, Observations, Transport], dict[str, float]],
    transport: Transport,
) -> dict[str, Any]:
    """A task's `scores`, and its `site_scores` if each site has test rows."""
    if test is None:
        return {}
    if not isinstance(data, UserData) or not data.test_sizes:
        stamp = digest(test.target)
        return {"scores": lambda model: score(predict(model), test, Transport()), "test_fingerprint": stamp}
    if not transport.any(len(test)):
        raise FedpdError("no site has a row to test on, since every site and class needs one for training.")
    hosted, ends = transport.block(len(data.sites)), np.cumsum([0, *data.test_sizes]).tolist()
    sites = [
        (name, slice(*each)) for name, each in zip(data.sites[hosted.start : hosted.stop], pairwise(ends), strict=True)
    ]
    rows = replace(test, groups=np.repeat(hosted, data.test_sizes))

    def site_scores(model: Tensor) -> list[dict[str, Any]]:
        predictions = predict(model)
        local = [
            {"site": name, "rows": own.stop - own.start} | score(predictions[own], rows.take(own), Transport())
            for name, own in sites
            if own.stop > own.start
        ]
        return transport.report("scores", local)

    return {
        "scores": lambda model: score(predict(model), rows, transport),
        "site_scores": site_scores,
        "test_fingerprint": joint_digest([digest(rows.target[own]) for _, own in sites], transport),
    }


def score(
    predictions: np.ndarray,
    target: np.ndarray,
    classes: int | None,
    transport: Transport,
    weights: np.ndarray | None = None,
) -> dict[str, float]:
    """Over the rows of all ranks. `predictions` has one column, or one for each of more than two classes.

    scikit-learn gives the same numbers, but its checks of the input would cost more than the rounds between two scores.
    """
    w = np.ones(len(target)) if weights is None else weights
    if classes is None:
        rows, total, error = transport.add(w.sum(), np.sum(w * target), np.sum(w * (predictions[:, 0] - target) ** 2))
        (variation,) = transport.add(np.sum(w * (target - total / rows) ** 2))
        varies = variation > rows * (4 * EPS * total / rows) ** 2
        return {"mse": float(error / rows)} | ({"r2": float(1 - error / variation)} if varies else {})
    codes = (target > 0 if classes == 2 else target).astype(int)
    right = (predictions[:, 0] > 0 if classes == 2 else predictions.argmax(axis=1)) == codes
    counts, hits = transport.add(np.bincount(codes, w, classes), np.bincount(codes, w * right, classes))
    recalls = hits[counts > 0] / counts[counts > 0]
    scores = {"accuracy": float(hits.sum() / counts.sum()), "balanced_accuracy": float(recalls.mean())}
    if classes == 2 and counts.all():
        negatives, positives = _histograms(predictions[:, 0], codes, w, transport)
        scores["auc"] = float(positives @ (np.cumsum(negatives) - negatives / 2) / counts.prod())
    return scores


def _histograms(z: np.ndarray, codes: np.ndarray, weights: np.ndarray, transport: Transport) -> np.ndarray:
    """Each class's counts in rising bins of z. One rank gives each value a bin, and several send only their counts.

    Then the bins that hold both classes are cut finer. A pair of rows that is still in one bin counts as a tie.
    """

    def counted(edges: np.ndarray) -> np.ndarray:
        bins = np.searchsorted(edges, z, "right") - 1
        return transport.add([np.bincount(bins, weights * (codes == code), len(edges)) for code in (0, 1)])[0]

    if transport.size == 1:
        return counted(np.unique(z))
    z = np.arcsinh(np.nan_to_num(z))
    low, high = transport.max(torch.tensor(rounded_up([-z.min(initial=np.inf), z.max(initial=-np.inf)]))).tolist()
    counts = counted(edges := np.array([-low, high]))
    for _ in range(REFINEMENTS):
        mixed = np.flatnonzero(counts[:, :-1].all(axis=0))
        finer = np.linspace(edges[mixed], edges[mixed + 1], 2 + max(3, BINS // max(1, len(mixed))))
        counts = counted(edges := np.union1d(edges, finer))
    return counts
