"""Any model's losses on its clients' examples, in mini-batches."""

import copy
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from fedpd.data.batches import Batch, leaves, shapes, tensors
from fedpd.data.examples import Examples, InMemory, Relabelled
from fedpd.draws import uniform
from fedpd.errors import FedpdError
from fedpd.functions.linalg import copies
from fedpd.kernels.memory import Recycler
from fedpd.limits import require_memory
from fedpd.oracles.base import LocalLosses
from fedpd.oracles.local_sgd import Batches, LocalSgd
from fedpd.oracles.local_training import is_plain, weight_decay
from fedpd.oracles.neural.criterion import blaming
from fedpd.oracles.neural.perceptron import Perceptron
from fedpd.oracles.neural.probe import Probed
from fedpd.oracles.neural.randomness import own_randomness
from fedpd.oracles.neural.together import Together
from fedpd.oracles.optimizer import Optimizer

COHORT_NUMBERS = 2_000_000
"""About how many parameters a cohort holds at once."""
POOLED_NUMBERS = 2**24
"""A cohort's tensors are joined when it trains. Once that has copied as much as all have, up to so many stay joined."""


class NeuralLosses(LocalLosses):
    """f_i(x) = mass_i · (the criterion on client i's examples) + (ridge/2)‖x‖², with masses that average 1.

    Clients take turns in the one working model. Small models on tensors in memory go faster under plain SGD: by a
    compiled kernel, or together under `vmap`. Every way gives the same steps, up to rounding.
    """

    convex = False
    sizes: np.ndarray

    def __init__(
        self, probed: Probed, examples: Sequence[Examples], mass: np.ndarray, ridge: float, even: bool
    ) -> None:
        """`even` tells that every target counts, so that no batch can be empty."""
        self.loss, self.model, self.rows_at_once = probed.loss, probed.loss.model, probed.rows_at_once
        self.like, self.ridge, self.examples, self.clients = self.model.like, ridge, list(examples), len(examples)
        self.initial, self._initial_personal = probed.initial, probed.initial_personal
        self.sizes, self.no_singles = np.array([len(each) for each in examples]), self.model.norms.by_batch
        self.width, self.carried = len(self.initial), self.model.shared.carried
        self.cohort_size = max(1, COHORT_NUMBERS // self.width)
        self._mass = self.weights = self.like.new_tensor(mass)[:, None]
        if self.no_singles and self.sizes.min() < 2:
            raise FedpdError("BatchNorm needs at least two examples at every client. Use fewer clients.")
        self.statistics = self.model.norms.first.expand(self.clients, -1, -1)
        """Of the norms, for each client, as last measured."""
        self.kept = {}  # one for this and all its copies
        self._joined: tuple[Batch, np.ndarray] | None = None
        self._rows_joined, self._recycler = 0, Recycler()
        self.forget()
        self._perceptron, self._together = self._quick_ways() if even else (None, None)

    def _quick_ways(self) -> tuple[Perceptron | None, Together | None]:
        held = [each.whole.parts for each in self.examples if isinstance(each, InMemory)]
        forms = {(*shapes(each), *(part.dtype for part in leaves(each))) for each in held}
        if len(held) < self.clients or len(forms) > 1 or self.model.personal.width:
            return None, None
        batch = self.examples[0].read(np.arange(4) % self.sizes[0])
        if perceptron := Perceptron.of(self.model.module, self.loss.criterion, batch):
            return perceptron, None
        if self.cohort_size == 1:
            return None, None
        with own_randomness(self.like.device) as seed:

            def alone(chance: float) -> Tensor:
                seed(chance)
                return self._flat_slope(self.initial, batch.map(torch.clone))

            return None, Together.of(self.loss, self.initial, batch, alone)

    def forget(self) -> None:
        self.kept.clear()
        if own := len(self._initial_personal):
            require_memory(self.clients * own, "the clients' personal layers", "Make fewer layers personal.")
            self.kept["personal"] = copies(self._initial_personal, self.clients)

    def first(self) -> Tensor:
        return self.initial

    @property
    def mass(self) -> Tensor:
        return self._mass

    @property
    def parameter_sizes(self) -> list[int]:
        return [p.numel() for p in (*self.model.shared.parameters, *self.model.personal.parameters)]

    def divided(self, mass: Tensor) -> "NeuralLosses":
        other = copy.copy(self)
        other.weights = self.weights / mass
        return other

    def relabelled(self, clients: np.ndarray, relabel: Callable[[Tensor], Tensor]) -> "NeuralLosses":
        other = copy.copy(self)
        other.examples, other._joined = list(self.examples), None
        for client in np.flatnonzero(clients):
            true = self.examples[client]
            other.examples[client] = Relabelled(true.size, true.origin, true.like, true, relabel)
        return other

    @cached_property
    def smoothness(self) -> Tensor:
        raise FedpdError(
            "a neural network has no smoothness constant. Give the algorithm a step size, or have it take a default "
            "of its own where problem.convex is false."
        )

    def personal(self, client: int) -> Tensor | None:
        return self.kept["personal"][client] if "personal" in self.kept else None

    def visit(self, client: int) -> None:
        """Where a model is loaded for scoring: make it this client's own."""
        if self.model.personal_names:
            self.model.load(None, self.personal(client), self.statistics[client])

    # One client at a time

    def _gradients(self, batch: Batch, parameters: list[Tensor], factor: float = 1.0) -> list[Tensor | None]:
        """At the loaded weights. None stands for a parameter that the loss does not use."""
        with torch.enable_grad():
            loss = self.loss(batch) * factor
        if not loss.requires_grad or (self.loss.mean and loss.isnan() and not self.loss.judge(batch).weight):
            return [torch.zeros_like(p) for p in parameters]  # no target of this batch counts
        with blaming(batch):
            found = torch.autograd.grad(loss, parameters, allow_unused=True)
        return [slope.to_dense() if slope is not None and slope.is_sparse else slope for slope in found]

    def _flat_slope(self, x: Tensor, batch: Batch) -> Tensor:
        """For what the model carries, it is the way back from where the batch has moved it."""
        shared = self.model.shared
        self.model.load(x)
        found = self._gradients(batch, shared.parameters)
        slope = x - shared.vector(x) if self.carried else torch.zeros_like(x)
        for piece, each in zip(shared.views(slope), found, strict=False):
            piece.zero_() if each is None else piece.copy_(each)
        return slope

    def _train_alone(self, client: int, place: int, x: Tensor, sgd: LocalSgd, seed: Callable[[float], None]) -> None:
        """It leaves the client's weights loaded."""
        model, own = self.model, self.personal(client)
        model.load(x, own)
        shared, parameters = len(model.shared.parameters), [*model.shared.parameters, *model.personal.parameters]
        optimizer = Optimizer(parameters, sgd.options, sgd.step_size, sgd.memory[place] if sgd.memory else None)
        pulls = [] if sgd.pull is None else model.shared.views(sgd.pull[place])[:shared]
        decays = [sgd.scale * self.ridge + sgd.mu * (k < shared) for k in range(len(parameters))]
        factor = sgd.scale * float(self.weights[client])
        for rows, chance in sgd.batches.of_client(place):
            seed(chance)
            slopes = self._gradients(self.examples[client].read(rows), parameters, factor)
            for k, p in enumerate(parameters if pulls or any(decays) else ()):
                if k < len(pulls) or decays[k]:
                    force = p * decays[k] if k >= len(pulls) else (p * decays[k]).sub_(pulls[k])
                    slopes[k] = force if (slope := slopes[k]) is None else force.add_(slope)
            optimizer.step(slopes)
            del slopes  # or two sets would be held
        optimizer.close()
        if own is not None:
            model.personal.store(own)

    # Many clients at once

    def _pooled(self, clients: np.ndarray) -> tuple[Batch, np.ndarray]:
        """Tensors that hold these clients' examples, and the row at which each one's begin."""

        if self._joined is not None:
            return self._joined[0], self._joined[1][clients]
        self._rows_joined += (sizes := self.sizes[clients]).sum()
        parts = [self.examples[k].all() for k in clients]
        columns = map(torch.cat, zip(*(tensors(each.parts) for each in parts), strict=True))
        found = parts[0].map(lambda _: next(columns)), np.cumsum(sizes) - sizes
        numbers = sum(each[0].numel() for each in tensors(found[0].parts)) * self.sizes.sum()
        if len(clients) == self.clients and numbers <= POOLED_NUMBERS:
            self._joined = found
        elif self._rows_joined >= self.sizes.sum() and numbers <= POOLED_NUMBERS:
            self._pooled(np.arange(self.clients))
        return found

    def _slopes(self, y: Tensor, data: Batch, rows: np.ndarray, seeds: np.ndarray) -> Tensor:
        """The mean loss's gradient for each row of y, on equally many `rows` of the data."""
        if self._perceptron:
            length, backwards = rows.shape[1], -torch.ones(len(y), 1)
            return self._perceptron.train(data, y, rows.reshape(1, -1), np.full(len(y), length), length, backwards, 0.0)
        assert self._together
        picked = torch.from_numpy(rows).to(y.device)
        batches = replace(data.map(lambda column: column[picked]), rows=rows.shape[1], origin="a cohort")
        return self._together.slopes(y, batches, seeds)

    def _groups(self, rows: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The places of equally long batches, with their rows, in groups that go through the model at once."""
        lengths = (rows >= 0).sum(axis=1)
        for length in np.unique(lengths[lengths > 0]).tolist():
            alike = np.flatnonzero(lengths == length)
            groups = max(-(-len(alike) * length // self.rows_at_once), -(-len(alike) // self.cohort_size))
            for places in np.array_split(alike, min(len(alike), groups)):
                yield places, rows[places][rows[places] >= 0].reshape(-1, length)

    def _train_together(self, cohort: np.ndarray, x: Tensor, sgd: LocalSgd) -> Tensor:
        (data, starts), batches = self._pooled(cohort), sgd.batches
        keep = 1 - sgd.step_size * (sgd.mu + sgd.scale * self.ridge + weight_decay(sgd.options))
        rates, push = sgd.step_size * sgd.scale * self.weights[cohort], sgd.pull
        push = None if push is None else sgd.step_size * push
        if self._perceptron and not batches.steps:
            orders = np.array([batches.order(epoch) for epoch in range(batches.epochs)]) + starts.repeat(batches.sizes)
            size = batches.size or int(batches.sizes.max())
            return self._perceptron.train(data, torch.atleast_2d(x), orders, batches.sizes, size, rates, keep, push)
        y = copies(x, len(cohort)) if x.ndim == 1 else x.clone()
        for rows, seeds in map(batches.at_step, range(batches.counts.max())):
            for places, picked in self._groups(rows):
                members = _selection(places)
                move = self._slopes(y[members], data, picked + starts[places, None], seeds[places]).mul_(
                    -rates[members]
                )
                y[members] = (move if push is None else move.add_(push[members])).add_(y[members], alpha=keep)
        return y

    # The oracles

    @torch.no_grad()
    def train(self, cohort: np.ndarray, x: Tensor, sgd: LocalSgd) -> Tensor:
        if is_plain(sgd.options) and (self._perceptron or (self._together and len(cohort) > 1)):
            return self._train_together(cohort, x, sgd)
        y = self._recycler.allocate(x, len(cohort), self.width)
        with own_randomness(x.device) as seed:
            for place, client in enumerate(cohort.tolist()):
                self._train_alone(client, place, x if x.ndim == 1 else x[place], sgd, seed)
                self.model.shared.store(y[place])
        self.model.require_constants()
        return y

    @torch.no_grad()
    def _gradient_on(self, x: Tensor, rows: np.ndarray, seeds: np.ndarray) -> Tensor:
        if "personal" in self.kept:
            raise FedpdError(
                "personal layers need a method that trains locally, such as fedavg, fedprox, scaffold or fedadam."
            )
        slopes, trained = x * self.ridge, self.width - self.carried
        if self._perceptron or self._together:
            for places, picked in self._groups(rows):
                (data, starts), group = self._pooled(places), _selection(places)
                found = self._slopes(x[group], data, picked + starts[:, None], seeds[places])
                slopes[group] += found.mul_(self.weights[group])
            return slopes
        with own_randomness(x.device) as seed:
            for client in np.flatnonzero((rows >= 0).any(axis=1)).tolist():
                seed(seeds[client])
                found = self._flat_slope(x[client], self.examples[client].read(rows[client][rows[client] >= 0]))
                slopes[client, :trained].addcmul_(found[:trained], self.weights[client])
                slopes[client, trained:] = found[trained:]
        self.model.require_constants()
        return slopes

    def batch_gradient(self, x: Tensor, first: int, size: int, seed: int, round_: int) -> Tensor:
        clients = first + np.arange(self.clients)
        return self._gradient_on(x, *Batches(clients, self.sizes, size, seed, round_, 1, 1, self.no_singles).at_step(0))

    def row_gradient(self, x: Tensor, rows: np.ndarray, first: int) -> Tensor:
        if self.no_singles and ((rows >= 0).sum(axis=1) == 1).any():
            raise FedpdError("BatchNorm needs at least two rows in each call of problem.row_gradient.")
        return self._gradient_on(x, rows, uniform(0, "dropout", first + np.arange(len(x)), rows.clip(0).sum(axis=1)))

    def gradient(self, x: Tensor) -> Tensor:
        return self.batch_gradient(x, 0, int(self.sizes.max()), 0, 0)

    @torch.no_grad()
    def value(self, x: Tensor) -> Tensor:
        means = []
        with own_randomness(x.device) as seed:
            for client, examples in enumerate(self.examples):
                self.model.load(x[client], self.personal(client), self.statistics[client])
                seed(0.0)
                means.append(self.loss.mean_over(examples, self.rows_at_once)[0])
        squares = x[:, : self.width - self.carried].square().sum(1, keepdim=True)
        return self.weights * x.new_tensor(means)[:, None] + self.ridge / 2 * squares


def _selection(places: np.ndarray) -> slice | np.ndarray:
    """A run of places as a slice, which gives a view and not a copy."""
    return slice(places[0], places[-1] + 1) if places[-1] - places[0] == len(places) - 1 else places
