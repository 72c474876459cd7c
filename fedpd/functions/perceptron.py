"""Backpropagation by hand for many copies of a ReLU classifier, with each update fused into its matrix product."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn


class Perceptron:
    def __init__(self, shapes: list[tuple[int, int]], inputs: Tensor, targets: Tensor) -> None:
        self._shapes, self._inputs, self._targets = shapes, inputs.flatten(1), targets

    @classmethod
    def of(cls, model: nn.Module, criterion: Any, inputs: Tensor, targets: Tensor) -> "Perceptron | None":
        """Only for a plain Sequential of Linear and ReLU under a plain cross-entropy, with nothing frozen or hooked."""
        plain = criterion is nn.functional.cross_entropy or (
            type(criterion) is nn.CrossEntropyLoss
            and criterion.weight is None
            and criterion.reduction == "mean"
            and not criterion.label_smoothing
            and criterion.ignore_index < 0
        )
        if (
            type(model) is not nn.Sequential
            or not plain
            or targets.dtype != torch.int64
            or targets.ndim != 1
            or targets.min() < 0
        ):
            return None
        layers: list[Any] = list(model)
        if layers and type(layers[0]) is nn.Flatten and (layers[0].start_dim, layers[0].end_dim) == (1, -1):
            layers = layers[1:]
        elif inputs.ndim != 2:
            return None
        if [type(layer) for layer in layers] != [nn.Linear, nn.ReLU] * (len(layers) // 2) + [nn.Linear]:
            return None
        trained = [p for p in model.parameters() if p.requires_grad]
        hooked = any(part._forward_hooks or part._forward_pre_hooks or part._backward_hooks for part in model.modules())
        if hooked or len(trained) != 2 * len(layers[::2]):
            return None
        return cls([layer.weight.shape for layer in layers[::2]], inputs, targets)

    def _layers(self, x: Tensor) -> list[tuple[Tensor, Tensor]]:
        pieces = x.split([size for rows, columns in self._shapes for size in (rows * columns, rows)], dim=1)
        return [
            (w.view(-1, *shape), b[:, :, None])
            for w, b, shape in zip(pieces[::2], pieces[1::2], self._shapes, strict=True)
        ]

    def descend(self, x: Tensor, rows: np.ndarray, steps: Tensor, out: Tensor) -> None:
        """out ← out − steps · (each copy's gradient on its rows). `out` may be x itself. An example is a column."""
        picked, (copies, length) = torch.as_tensor(rows.ravel(), device=x.device), rows.shape
        layers, signals = self._layers(x), [self._inputs.index_select(0, picked).view(copies, length, -1).mT]
        for weight, bias in layers[:-1]:
            signals.append(torch.bmm(weight, signals[-1]).add_(bias).relu_())
        error = torch.bmm(layers[-1][0], signals[-1]).add_(layers[-1][1]).softmax(1)
        error.scatter_add_(1, self._targets[picked].view(copies, 1, length), error.new_full((copies, 1, length), -1))
        error *= steps[:, :, None] / -length
        for depth, (weight, bias) in reversed(list(enumerate(layers if out is x else self._layers(out)))):
            below = torch.bmm(layers[depth][0].mT, error).mul_(signals[depth].sign()) if depth else error
            weight.baddbmm_(error, signals[depth].mT)
            bias += error.sum(2, keepdim=True)
            error = below
