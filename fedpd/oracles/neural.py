"""Any model's losses on its clients' samples, in mini-batches. A row of x is the trainable parameters, flattened."""

import copy
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor, nn
from torch.func import functional_call, grad, vmap
from torch.nn.modules.batchnorm import _BatchNorm

from fedpd.draws import uniform
from fedpd.errors import FedpdError
from fedpd.functions.linalg import copies
from fedpd.network.network import Network
from fedpd.oracles.base import LocalLosses
from fedpd.oracles.clients import refusing_broadcasts
from fedpd.oracles.local_sgd import LocalSgd, epoch_order
from fedpd.oracles.perceptron import Perceptron

Criterion = Callable[[Tensor, Tensor], Tensor]

COHORT_NUMBERS = 2_000_000
"""About how many parameters a cohort holds at once."""
BATCHED_SAMPLES = 1024
"""The most examples that go through the model at once, unless one batch is larger."""


@dataclass(frozen=True)
class Samples:
    inputs: Tensor
    targets: Tensor

    def __len__(self) -> int:
        return len(self.targets)


class NeuralLosses(LocalLosses):
    """f_i(x) = mass_i · (the mean loss on client i's examples) + (ridge/2)‖x‖², with masses that average 1.

    Clients train together under `vmap`. A model that cannot, such as one with dropout, runs in a loop, with torch's
    generator seeded by the run, the step and the client.

    BatchNorm layers normalize by the batch in training, and their running statistics are not part of x. They are
    measured when a model is scored or stored: over all clients' examples, by `calibrate`.
    """

    convex = False
    sizes: np.ndarray

    def __init__(
        self,
        model: nn.Module,
        criterion: Criterion,
        samples: Samples,
        sizes: np.ndarray,
        mean_size: float,
        ridge: float,
        like: Tensor,
    ) -> None:
        self.like, self.ridge, self.samples, self.sizes, self.clients = like, ridge, samples, sizes, len(sizes)
        self.criterion = (
            copy.deepcopy(criterion).to(like.device, like.dtype) if isinstance(criterion, nn.Module) else criterion
        )
        self._training = copy.deepcopy(model).to(like.device, like.dtype)
        self.scoring = copy.deepcopy(self._training).eval().requires_grad_(False)
        trained = {name: p.detach() for name, p in self._training.named_parameters() if p.requires_grad}
        if not trained:
            raise FedpdError("the model has no parameter to train.")
        self._shapes = {name: p.shape for name, p in trained.items()}
        self.initial = torch.cat([p.flatten() for p in trained.values()])
        self.width, self.cohort_size = len(self.initial), max(1, COHORT_NUMBERS // len(self.initial))
        self._perceptron = Perceptron.of(self._training, criterion, samples.inputs, samples.targets)
        self._training.requires_grad_(False)
        self._norms = [
            name for name, part in self._training.named_modules() if isinstance(part, _BatchNorm) and part.training
        ]
        for layer in map(self._training.get_submodule, self._norms):
            layer.running_mean = layer.running_var = layer.num_batches_tracked = None  # type: ignore[assignment]
        if self._norms and sizes.min() < 2:
            raise FedpdError("BatchNorm needs at least two examples at every client. Use fewer clients.")
        if samples.targets.ndim == 1 and not samples.targets.is_floating_point():
            self.classes = int(samples.targets.max()) + 1
        self._starts = np.cumsum(sizes) - sizes
        self._mass = self._weights = like.new_tensor(sizes / mean_size)[:, None]
        self._batchable = self._try_batching()

    def first(self) -> Tensor:
        return self.initial

    @property
    def mass(self) -> Tensor:
        return self._mass

    def divided(self, mass: Tensor) -> "NeuralLosses":
        other = copy.copy(self)
        other._weights = self._weights / mass
        return other

    def relabelled(self, clients: np.ndarray, relabel: Callable[[Tensor], Tensor]) -> "NeuralLosses":
        other, targets = copy.copy(self), self.samples.targets.clone()
        theirs = torch.as_tensor(np.repeat(clients, self.sizes), device=targets.device) & (targets >= 0)
        targets[theirs] = relabel(targets[theirs].long()).to(targets)
        other.samples = Samples(self.samples.inputs, targets)
        other._perceptron = self._perceptron and self._perceptron.with_targets(targets)
        return other

    @cached_property
    def smoothness(self) -> Tensor:
        raise FedpdError(
            "a neural network has no smoothness constant. Give the algorithm a step size, or have it take a default "
            "of its own where problem.convex is false."
        )

    def unflatten(self, x: Tensor) -> dict[str, Tensor]:
        pieces = x.split([shape.numel() for shape in self._shapes.values()], dim=-1)
        return {
            name: p.view(p.shape[:-1] + shape) for (name, shape), p in zip(self._shapes.items(), pieces, strict=True)
        }

    # Gradients

    def _loss(self, parameters: dict[str, Tensor], inputs: Tensor, targets: Tensor) -> Tensor:
        return self.criterion(functional_call(self._training, parameters, (inputs,)), targets)

    def _try_batching(self) -> bool:
        x, rows = copies(self.initial, 2), np.tile(np.arange(2) % len(self.samples), (2, 1))
        try:
            with refusing_broadcasts():
                self._looped(x, rows, np.zeros(2))
        except (RuntimeError, TypeError, ValueError, IndexError) as error:
            shape = tuple(self.samples.inputs.shape[1:])
            raise FedpdError(f"the model and its criterion fail on inputs of shape {shape}: {error}") from error
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("error")  # such as that of an operation that vmap would loop over anyway
                self._batched(x, rows)
        except (RuntimeError, UserWarning, ValueError, TypeError):
            return False
        # On a CPU, the grouped convolutions that vmap makes are slower than a loop.
        return (
            not any(isinstance(part, nn.modules.conv._ConvNd) for part in self._training.modules()) or self.like.is_cuda
        )

    def _batched(self, x: Tensor, rows: np.ndarray) -> Tensor:
        slopes = vmap(grad(self._loss))(self.unflatten(x), self.samples.inputs[rows], self.samples.targets[rows])
        return torch.cat([slope.reshape(len(x), -1) for slope in slopes.values()], 1)

    def _looped(self, x: Tensor, rows: np.ndarray, chances: np.ndarray) -> Tensor:
        slopes = torch.empty_like(x)
        with torch.random.fork_rng([x.device] if x.is_cuda else []), torch.enable_grad():
            for x_i, batch, chance, slope in zip(x, rows, chances, slopes, strict=True):
                (torch.manual_seed if x.is_cuda else torch.default_generator.manual_seed)(int(chance * 2**53))
                parameters = {name: p.detach().requires_grad_() for name, p in self.unflatten(x_i).items()}
                loss = self._loss(parameters, self.samples.inputs[batch], self.samples.targets[batch])
                found = torch.autograd.grad(loss, list(parameters.values()), materialize_grads=True)
                torch.cat([each.flatten() for each in found], out=slope)
        return slopes

    def _slopes(self, y: Tensor, rows: np.ndarray, chances: np.ndarray) -> Tensor:
        """The mean loss's gradient on each client's rows."""
        if self._perceptron:
            length = rows.shape[1]
            return self._perceptron.train(
                y, rows.reshape(1, -1), np.full(len(y), length), length, -torch.ones(len(y), 1), 0.0
            )
        return self._batched(y, rows) if self._batchable else self._looped(y, rows, chances)

    def _order(self, cohort: np.ndarray, first: int, keys: tuple[int, int, int]) -> np.ndarray:
        sizes = self.sizes[cohort]
        return epoch_order(*keys, first + cohort, sizes) + np.repeat(self._starts[cohort], sizes)

    def _batches(
        self, cohort: np.ndarray, first: int, size: int, keys: tuple[int, int, int]
    ) -> Iterator[list[tuple[np.ndarray, np.ndarray, np.ndarray]]]:
        """For each step of an epoch, the groups whose batches are equally long: their places, rows and seeds."""
        sizes = self.sizes[cohort]
        order = self._order(cohort, first, keys)
        starts, done = np.cumsum(sizes) - sizes, np.zeros_like(sizes)
        while (left := sizes - done).any():
            lengths = np.where((left == size + 1) & bool(self._norms), left, np.minimum(left, size))  # no batch of one
            groups, looped = [], not (self._batchable or self._perceptron)
            chances = uniform(keys[0], "dropout", *keys[1:], first + cohort, done) if looped else done
            for places, length in _groups(lengths, len(cohort)):
                groups.append((places, order[(starts + done)[places, None] + np.arange(length)], chances[places]))
            yield groups
            done = done + lengths

    def batch_gradient(self, x: Tensor, first: int, size: int, keys: tuple[int, int, int], batch: int = 0) -> Tensor:
        slopes = x * self.ridge
        for cohort in np.array_split(np.arange(self.clients), -(-self.clients // self.cohort_size)):
            for places, rows, chances in next(self._batches(cohort, first, size, keys)):
                group = _selection(cohort[places])
                slopes[group] += self._slopes(x[group], rows, chances).mul_(self._weights[group])
        return slopes

    def row_gradient(self, x: Tensor, rows: np.ndarray, first: int) -> Tensor:
        slopes, lengths = x * self.ridge, (rows >= 0).sum(axis=1)
        if self._norms and (lengths == 1).any():
            raise FedpdError("BatchNorm needs at least two rows in each call of problem.row_gradient.")
        chances = uniform(0, "dropout", first + np.arange(len(x)), np.maximum(rows, 0).sum(axis=1))
        for places, length in _groups(lengths, self.cohort_size):
            batches = rows[places][rows[places] >= 0].reshape(-1, length) + self._starts[places, None]
            slopes[places] += self._slopes(x[places], batches, chances[places]).mul_(self._weights[places])
        return slopes

    def gradient(self, x: Tensor) -> Tensor:
        return self.batch_gradient(x, 0, int(self.sizes.max()), (0, 0, 0))

    def train(
        self, cohort: np.ndarray, first: int, x: Tensor, sgd: LocalSgd, pull: Tensor | None
    ) -> tuple[Tensor, np.ndarray]:
        keep, size = 1 - sgd.step_size * (sgd.mu + self.ridge), sgd.batch_size or int(self.sizes.max())
        step_sizes, push = sgd.step_size * self._weights[cohort], None if pull is None else sgd.step_size * pull
        epochs, sizes = [(sgd.seed, sgd.round, epoch) for epoch in range(sgd.epochs)], self.sizes[cohort]
        if self._perceptron:
            orders = np.array([self._order(cohort, first, keys) for keys in epochs])
            trained = self._perceptron.train(torch.atleast_2d(x), orders, sizes, size, step_sizes, keep, push)
            return trained, sgd.epochs * -(-sizes // size)
        y, steps = copies(x, len(cohort)) if x.ndim == 1 else x.clone(), np.zeros(len(cohort))
        for places, rows, chances in (
            group for keys in epochs for groups in self._batches(cohort, first, size, keys) for group in groups
        ):
            members = _selection(places)
            move = self._slopes(y[members], rows, chances).mul_(-step_sizes[members])
            y[members] = (move if push is None else move.add_(push[members])).add_(y[members], alpha=keep)
            steps[places] += 1
        return y, steps

    # Scoring

    def outputs(self, model: Tensor, inputs: Tensor) -> Tensor:
        parameters = self.unflatten(model)
        return torch.cat([functional_call(self.scoring, parameters, (part,)) for part in inputs.split(BATCHED_SAMPLES)])

    def _samples_of(self, client: int) -> Samples:
        rows = slice(self._starts[client], self._starts[client] + self.sizes[client])
        return Samples(self.samples.inputs[rows], self.samples.targets[rows])

    def value(self, x: Tensor) -> Tensor:
        held = map(self._samples_of, range(self.clients))
        means = [
            self.criterion(self.outputs(row, client.inputs), client.targets)
            for row, client in zip(x, held, strict=True)
        ]
        return self._weights * torch.stack(means)[:, None] + self.ridge / 2 * x.norm(dim=1, keepdim=True) ** 2

    def common_value(self, model: Tensor) -> Tensor:
        parts = self.outputs(model, self.samples.inputs).split(self.sizes.tolist())
        means = list(map(self.criterion, parts, self.samples.targets.split(self.sizes.tolist())))
        return self._weights * torch.stack(means)[:, None] + self.ridge / 2 * model.square().sum()

    def calibrate(self, model: Tensor, network: Network) -> None:
        """Give each BatchNorm layer the mean and variance of its inputs over all clients, in one pass."""
        names = [name for name in self._norms if self.scoring.get_submodule(name).running_mean is not None]
        if not names:
            return
        sums: dict[str, Tensor] = {}

        def record(name: str, inputs: Tensor) -> None:
            values = inputs.transpose(0, 1).flatten(1).double()
            sums[name] = sums.get(name, 0) + torch.stack(
                [values[:, 0] * 0 + values.shape[1], values.sum(1), values.square().sum(1)]
            )

        probe = copy.deepcopy(
            self._training
        ).eval()  # without running statistics, a layer still normalizes by the batch
        for name in names:
            probe.get_submodule(name).register_forward_pre_hook(lambda _, given, name=name: record(name, given[0]))
        for client in range(self.clients):
            for part in self._samples_of(client).inputs.tensor_split(-(-int(self.sizes[client]) // BATCHED_SAMPLES)):
                functional_call(probe, self.unflatten(model), (part,))
        for name, moments in sums.items():
            (count, total, squares), layer = network.sum(moments[None]), self.scoring.get_submodule(name)
            layer.get_buffer("running_mean").copy_(total / count)
            layer.get_buffer("running_var").copy_(((squares - total**2 / count) / (count - 1)).clamp(min=0))


def _groups(lengths: np.ndarray, most: int) -> Iterator[tuple[np.ndarray, int]]:
    """The places of equally long batches, with that length, in groups that go through the model at once."""
    for length in np.unique(lengths[lengths > 0]).tolist():
        alike = np.flatnonzero(lengths == length)
        groups = max(-(-len(alike) * length // BATCHED_SAMPLES), -(-len(alike) // most))
        for places in np.array_split(alike, min(len(alike), groups)):
            yield places, length


def _selection(places: np.ndarray) -> slice | np.ndarray:
    """A run of places as a slice, which gives a view and not a copy."""
    return slice(places[0], places[-1] + 1) if places[-1] - places[0] == len(places) - 1 else places
