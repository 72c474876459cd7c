"""A network's scores on test examples. They are added up batch by batch, and no output is kept."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fedpd.data.examples import Examples
from fedpd.oracles.neural.criterion import Judged, blaming
from fedpd.oracles.neural.losses import NeuralLosses
from fedpd.oracles.neural.randomness import own_randomness
from fedpd.tasks.neural.accuracy import Accuracy
from fedpd.tasks.neural.metrics import OwnMetrics
from fedpd.transport.base import Transport

Sums = dict[str, list[float]]
"""For each score, its total and its weight."""


@dataclass
class Tally:
    sums: Sums = field(default_factory=dict)
    by_class: dict[int, np.ndarray] = field(default_factory=lambda: defaultdict(lambda: np.zeros(3)))
    """The examples, the right predictions and the total loss."""


class Scorer:
    """On a common test set, on each client's own, or on both."""

    def __init__(
        self,
        losses: NeuralLosses,
        common: Examples | None,
        own: Sequence[Examples | None] | None,
        metrics: OwnMetrics,
        labels: set[int],
        mixes: list[Counter[int]],
        transport: Transport,
        spread: bool,
    ) -> None:
        """`labels` are those of all clients, and `mixes` each one's counts. `spread` is that of `Training`."""
        self._with_spread = spread and not transport.federated
        self._losses, self._common, self._own, self._metrics, self._transport = losses, common, own, metrics, transport
        self._accuracy, self._labels = Accuracy(losses.loss, labels), mixes
        self._mixes: np.ndarray | None = None
        self.by_client: list[dict[str, Any]] = []
        """Each client's scores on its own test set, as last measured."""

    @torch.no_grad()
    def __call__(self, model: Tensor) -> dict[str, float]:
        losses, common, scores = self._losses, self._common, {}
        losses.model.load(model, None, losses.statistics[0])
        if common and losses.model.personal_names:
            each = self._of_clients([common] * losses.clients)
            means = zip((_means(sums) for _, _, sums in each), losses.mass[:, 0].tolist(), strict=True)
            scores = self._pooled([{name: [mass * m[name], mass] for name in m} for m, mass in means])
            scores |= _spread(self._reported(each)) if not self._transport.federated else {}
        elif common:
            tally = self._tally(common, by_class=bool(self._labels) and not self._transport.federated)
            scores = _means(tally.sums) | (self._by_mix(tally) if "accuracy" in tally.sums else {})
        if self._own is not None:
            each = self._of_clients(self._own)
            self.by_client, pooled = self._reported(each), self._pooled([sums for _, _, sums in each])
            scores |= {f"client_{name}" if common else name: value for name, value in pooled.items()}
            scores |= _spread(self.by_client if self._with_spread else [])
        return scores

    def _pooled(self, parts: list[Sums]) -> dict[str, float]:
        """The means over all ranks' clients, of the scores that each has."""
        named = self._transport.gather("job", [_shared(parts)] if parts else [], list[str])
        names = _shared([dict.fromkeys(each) for each in named])
        (totals,) = self._transport.add(
            np.reshape([[sums[name] for name in names] for sums in parts], (len(parts), len(names), 2)).sum(0)
        )
        return _means(dict(zip(names, totals.tolist(), strict=True)))

    def _reported(self, each: list[tuple[str, int, Sums]]) -> list[dict[str, Any]]:
        return self._transport.report(
            "scores", [{"site": name, "rows": rows} | _means(sums) for name, rows, sums in each]
        )

    def _of_clients(self, tests: Sequence[Examples | None]) -> list[tuple[str, int, Sums]]:
        """For the hosted clients that have a test set, each with its own model."""
        found = []
        for client, examples in enumerate(tests):
            if examples:
                self._losses.visit(client)
                found.append(
                    (examples.origin.removeprefix("the test set of "), len(examples), self._tally(examples).sums)
                )
        return found

    def _tally(self, examples: Examples, by_class: bool = False) -> Tally:
        losses, tally = self._losses, Tally({"loss": [0.0, 0.0], "accuracy": [0.0, 0.0]})
        scale = len(examples) if losses.loss.adds else 1
        self._metrics.begin()
        with own_randomness(losses.like.device):
            for batch in examples.batches(losses.rows_at_once):
                judged = losses.loss.judge(batch)
                self._metrics.add(judged.outputs, batch)
                if not judged.weight:
                    continue
                _add(tally.sums["loss"], scale * judged.weight * float(judged.loss), judged.weight)
                with blaming(batch):
                    if "accuracy" not in tally.sums or not (found := self._accuracy(judged, batch.targets, batch.rows)):
                        tally.sums.pop("accuracy", None)
                        continue
                    _add(tally.sums["accuracy"], float(found[1].sum()), len(found[1]))
                    if by_class and isinstance(batch.targets, Tensor) and batch.targets.numel() == len(found[0]):
                        self._add_by_class(tally, judged, batch.targets, *found)
            tally.sums |= self._metrics.finish()
        return tally

    def _add_by_class(self, tally: Tally, judged: Judged, targets: Tensor, counted: Tensor, right: Tensor) -> None:
        """By the labels as the data have them, which the criterion may rename."""
        loss, outputs = self._losses.loss, judged.outputs
        by_row = isinstance(outputs, Tensor) and loss.criterion is not None and outputs.shape[:1] == targets.shape[:1]
        labels = targets.flatten()[counted].long()
        present, places, counts = labels.unique(return_inverse=True, return_counts=True)
        hits = torch.bincount(places, right, len(present))
        for label, count, hit in zip(present.tolist(), counts.tolist(), hits.tolist(), strict=True):
            rows = (targets.flatten() == label).nonzero()[:, 0]
            value = float(loss.of(outputs.index_select(0, rows), targets.index_select(0, rows))) if by_row else np.nan
            tally.by_class[label] += count, hit, value * (1 if loss.adds else count)

    def _by_mix(self, tally: Tally) -> dict[str, float]:
        """The spread of the clients' scores, each on the common test set weighted to its own mix of classes."""
        if not tally.by_class:
            return {}
        present = sorted(tally.by_class)
        if self._mixes is None:
            self._mixes = np.array([[counts[label] for label in present] for counts in self._labels], dtype=float)
        mixes, sums = self._mixes[self._mixes.any(axis=1)], np.array([tally.by_class[label] for label in present])
        each = mixes @ (sums[:, 1:] / sums[:, :1]) / mixes.sum(axis=1, keepdims=True)
        return _spread([{"accuracy": a} | ({} if np.isnan(b) else {"loss": b}) for a, b in each.tolist()])


def _add(pair: list[float], total: float, weight: float) -> None:
    pair[:] = pair[0] + total, pair[1] + weight


def _means(sums: Sums) -> dict[str, float]:
    return {name: total / weight for name, (total, weight) in sums.items() if weight}


def _shared(each: Sequence[dict[str, Any]]) -> list[str]:
    return [name for name in each[0] if all(name in other for other in each)]


def _spread(each: list[dict[str, Any]]) -> dict[str, float]:
    found: dict[str, float] = {}
    for name, worst, extreme in (("accuracy", "min", np.min), ("loss", "max", np.max)):
        if values := [scores[name] for scores in each if name in scores]:
            found |= {f"client_{name}_{worst}": float(extreme(values)), f"client_{name}_std": float(np.std(values))}
    return found
