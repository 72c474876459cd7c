"""The models that problem=neural can name."""

import math
from collections.abc import Sequence
from itertools import pairwise

from torch import nn

from fedpd.errors import FedpdError, optional_module, unknown
from fedpd.importing import import_named
from fedpd.limits import require_memory


def build_model(
    name: str, shape: Sequence[int], outputs: int, hidden: Sequence[int], dropout: float = 0.0
) -> nn.Module:
    """`name` is mlp, cnn, a torchvision classifier, or module:Class (or file.py:Class), which is called bare."""
    if ":" in name:
        module, _, member = name.rpartition(":")
        try:
            model = getattr(import_named(module), member)()
        except Exception as error:
            raise FedpdError(f"cannot make problem.model={name}: {type(error).__name__}: {error}") from None
        if not isinstance(model, nn.Module):
            raise FedpdError(f"problem.model={name} must give a torch.nn.Module, not a {type(model).__name__}.")
        return model
    if name == "mlp":
        return nn.Sequential(*_dense([math.prod(shape), *hidden, outputs], dropout))
    if len(shape) != 3:
        raise FedpdError(f"problem.model={name} needs images. For a table use mlp, or your own file.py:Class.")
    if name == "cnn":
        stages = (
            layer
            for a, b in pairwise([shape[0], 8, 16])
            for layer in (nn.Conv2d(a, b, 3, padding=1), nn.ReLU(), nn.MaxPool2d(2))
        )
        return nn.Sequential(*stages, *_dense([16 * (shape[1] // 4) * (shape[2] // 4), *hidden, outputs], dropout))
    models = optional_module("torchvision", "vision").models
    if name not in models.list_models(models):
        raise unknown("problem.model", name, ["mlp", "cnn", *models.list_models(models)])
    return models.get_model(name, weights=None, num_classes=outputs)


def _dense(widths: list[int], dropout: float) -> list[nn.Module]:
    require_memory(4 * sum(a * b for a, b in pairwise(widths)), "the model", "Use a smaller problem.hidden.")
    layers: list[nn.Module] = [nn.Flatten()]
    for before, after in pairwise(widths[:-1]):
        layers += [nn.Linear(before, after), nn.ReLU(), *([nn.Dropout(dropout)] if dropout else [])]
    return [*layers, nn.Linear(widths[-2], widths[-1])]


def channels_for(name: str, shape: Sequence[int]) -> tuple[int, ...]:
    """torchvision's models take three channels, so a grey image is repeated."""
    return tuple(shape) if ":" in name or name in ("mlp", "cnn") or len(shape) != 3 else (3, *shape[1:])
