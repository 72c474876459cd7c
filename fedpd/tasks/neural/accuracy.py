"""Which of a batch's predictions are right. Where that is in doubt, there is no accuracy rather than a wrong one."""

from collections.abc import Collection
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from fedpd.oracles.neural.criterion import BatchLoss, Judged, entry
from fedpd.oracles.neural.watch import THRESHOLDS, Call

IGNORED = -100


class Accuracy:
    def __init__(self, loss: BatchLoss, labels: Collection[int]) -> None:
        """`labels` are those of the training examples, if each has one."""
        self._loss, known = loss, set(labels) - {IGNORED}
        self._lower = 0 if known and known <= {0, 1} else -1 if known == {-1, 1} else None
        self._example: tuple[Tensor, Tensor]

    def __call__(self, judged: Judged, targets: Any, rows: int) -> tuple[Tensor, Tensor] | None:
        """For each target that counts: its label, and whether it was predicted."""
        outputs, call = judged.outputs, judged.calls.get(self._loss.classifier or ("", 0))
        ignored = call.options.get("ignore_index", IGNORED) if call else IGNORED
        if call and not (isinstance(outputs, Tensor) and _is_one_of_several(outputs, targets)):
            predicted, labels = self._by_call(call)
        elif _are_whole(targets):
            predicted, labels = self._by_shape(outputs, targets), targets
        else:
            return None
        if predicted is None:
            return None
        predicted, labels = predicted.flatten(), labels.flatten()
        counted = (labels != ignored) & (labels >= (-1 if self._lower == -1 else 0))
        # A criterion with a mask of its own leaves out positions that the labels do not show.
        if (
            len(labels) > rows
            and not (call and call.averages)
            and judged.weight not in (rows, len(labels), counted.sum())
        ):
            return None
        return labels[counted].long(), (predicted == labels)[counted]

    def _by_call(self, call: Call) -> tuple[Tensor | None, Tensor]:
        """From the very scores and labels that the criterion compares."""
        scores, labels = call.arguments[:2]
        if call.has_labels:
            return scores.argmax(min(1, scores.ndim - 1)), labels
        hard = self._loss.name or ((labels == 0) | (labels == 1)).all()
        return (scores > THRESHOLDS[call.name]).long() if hard else None, (labels > 0.5).long()

    def _by_shape(self, outputs: Any, targets: Tensor) -> Tensor | None:
        scores = outputs if isinstance(outputs, Tensor) else entry(outputs, "logits")
        if not isinstance(scores, Tensor):
            return None
        if scores.numel() == targets.numel():
            if self._lower is None or scores is not outputs:
                return None
            self._example = scores, targets
            return torch.where(scores > self._threshold, 1, self._lower)
        last = scores.shape[:-1].numel() == targets.numel()
        second = scores.ndim > 2 and scores.shape[:1] + scores.shape[2:] == targets.shape
        return None if last == second else scores.argmax(-1 if last else 1)

    @cached_property
    def _threshold(self) -> float:
        """One output is a logit if, for the label 0, the loss goes on falling below 0. If not, it is a chance."""
        scores, targets = self._example
        try:
            low, zero = (self._loss.of(torch.full_like(scores, z), torch.zeros_like(targets)) for z in (-2, 0))
        except Exception:
            return 0.0 if self._lower else 0.5
        return 0.0 if self._lower or 0 <= low < zero else 0.5


def _are_whole(targets: Any) -> bool:
    return isinstance(targets, Tensor) and not targets.is_floating_point()


def _is_one_of_several(outputs: Tensor, targets: Any) -> bool:
    """A row of scores for each label. A margin or a prior that the criterion adds is no part of the prediction."""
    return _are_whole(targets) and outputs.ndim == 2 and outputs.shape[1] > 1 and targets.shape == outputs.shape[:1]
