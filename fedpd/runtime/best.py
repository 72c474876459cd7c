"""Keeps the model of the round with the best test score."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

import torch
from torch import Tensor

from fedpd.errors import FedpdError, unknown
from fedpd.runtime.checkpoint import Checkpoint

StateDict = dict[str, Tensor]


@dataclass(frozen=True)
class Best:
    round: int | None = None
    score: float = -math.inf
    """With the sign by which more is better."""
    model: StateDict | None = field(default=None, repr=False)
    personal: dict[int, StateDict] | None = field(default=None, repr=False)

    def packed(self) -> Checkpoint:
        if self.model is None:
            return Checkpoint({}, {})
        states = {"model": self.model} | {str(client): own for client, own in (self.personal or {}).items()}
        entries = {f"best/{owner}/{name}": each for owner, state in states.items() for name, each in state.items()}
        arrays = {name: each.numpy() for name, each in entries.items() if isinstance(each, Tensor)}
        return Checkpoint({"best": [self.round, self.score]}, arrays)

    @classmethod
    def unpacked(cls, header: Mapping[str, list[int]], stored: Checkpoint) -> "Best":
        """Only rank 0 has the arrays, and so the models."""
        states: dict[str, StateDict] = {}
        for key in (key for key in stored.arrays if key.startswith("best/")):
            _, owner, name = key.split("/", 2)
            states.setdefault(owner, {})[name] = torch.from_numpy(stored.arrays[key])
        model = states.pop("model", None)
        round_, score = header.get("best") or (None, -math.inf)
        return cls(round_, score, model, {int(client): own for client, own in states.items()} or None)


def signed_score(wanted: str, scores: Mapping[str, float]) -> float:
    """The score that `keep_best` names, so that more is better."""
    way, _, name = wanted.partition("_")
    if not scores:
        raise FedpdError("keep_best needs test rows. Pass test=, or hold some out with data.test_share=.")
    if way not in ("max", "min"):
        raise FedpdError(f"keep_best must be max_ or min_ and a test score, as in max_accuracy, not {wanted!r}.")
    if name not in scores:
        raise unknown("test score", name, scores)
    return scores[name] if way == "max" else -scores[name]
