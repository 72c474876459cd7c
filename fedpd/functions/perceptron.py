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
            type(criterion) is nn.CrossEntropyLoss and criterion.weight is None and criterion.reduction == "mean" and not criterion.label_smoothing and criterion.ignore_index < 0
        )
        if type(model) is not nn.Sequential or not plain or targets.dtype != torch.int64 or targets.ndim != 1 or targets.min() < 0:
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
        return [(w.unflatten(1, shape), b[:, None]) for w, b, shape in zip(pieces[::2], pieces[1::2], self._shapes, strict=True)]

    def descend(self, x: Tensor, rows: np.ndarray, steps: Tensor, out: Tensor) -> None:
        """out ← out − steps · (each copy's gradient on its rows). `out` may be x itself."""
        picked = torch.as_tensor(rows.ravel(), device=x.device)
        layers, signals = self._layers(x), [self._inputs.index_select(0, picked).view(*rows.shape, -1)]
        for weight, bias in layers[:-1]:
            signals.append(torch.baddbmm(bias, signals[-1], weight.mT).relu_())
        error = torch.baddbmm(layers[-1][1], signals[-1], layers[-1][0].mT).softmax(2)
        error.scatter_add_(2, self._targets[picked].view(*rows.shape, 1), error.new_full((*rows.shape, 1), -1))
        error *= steps[:, :, None] / -rows.shape[1]
        for depth, (weight, bias) in reversed(list(enumerate(self._layers(out)))):
            below = torch.bmm(error, layers[depth][0]).mul_(signals[depth] > 0) if depth else error
            weight.baddbmm_(error.mT, signals[depth])
            bias += error.sum(1, keepdim=True)
            error = below
