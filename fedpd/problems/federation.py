"""A consensus problem as the methods with local training see it: shares of the data, and SGD in cohorts."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from fedpd.network.arguments import mask_of_all, refusal, require_tensor, require_whole
from fedpd.network.network import Network
from fedpd.problems.consensus import Consensus, exact_sum
from fedpd.problems.oracles.base import LocalLosses
from fedpd.problems.oracles.local_sgd import Batches, LocalSgd
from fedpd.problems.oracles.local_training import LocalTraining, scheduled
from fedpd.problems.oracles.optimizer import state_width

NEURAL_STEP = 0.1
NEURAL_BATCH = 32
ADAM_STEP = 0.001
PLAIN_SGD = LocalTraining()


class Federation:
    """Local training. It sees the objective as Σ p_i F_i, for a client's mean loss F_i and its share p_i of the data.

    So a step size is an ordinary learning rate, whatever the number of clients. Make it first in `init`, where it
    costs one network-wide sum. After that it is free to make again.

    Args:
        problem: The problem, as `init` and `step` receive it.
        network: The network, as `init` and `step` receive it.
        options: The clients' optimizer, schedule and `local_steps`; by default plain SGD.

    Examples:
        >>> def mean_after_training(x, k, problem, network):  # FedAvg's round k
        ...     clients, awake, total = Federation(problem, network), network.awake(k), torch.zeros_like(x)
        ...     x = network.download(x, awake)
        ...     for cohort in clients.cohorts(awake):
        ...         y, steps = clients.train(cohort, x, k, step_size=0.1)
        ...         total += clients.shares[cohort] @ y
        ...     return network.upload(total, awake) / clients.share_of(awake)
    """

    def __init__(self, problem: Consensus, network: Network, options: LocalTraining = PLAIN_SGD) -> None:
        def agree() -> tuple[float, LocalLosses, Tensor, np.ndarray]:
            mass = problem.losses.mass
            (total,) = network.totals(mass)
            scale = network.size / total
            shares = mass[:, 0] / total
            everyones = np.array(network.transport.gather("sizes", shares.tolist(), float))
            return scale, problem.losses.divided(mass * scale), shares, everyones

        self._problem, self._network, self._options = problem, network, options
        self._scale, self._losses, shares, self._all_shares = network.keep((Federation, problem), agree)
        self.shares: Tensor = shares
        """p_i for each hosted client, as a vector (hosted,). Those of all clients add up to 1."""
        if options.keep_optimizer and "optimizer" not in problem.losses.kept:
            problem.losses.kept["optimizer"] = problem.zeros(state_width(options, problem.losses.parameter_sizes))

    @property
    def smoothness(self) -> Tensor:
        """The smoothness constant of each F_i, as a column (hosted, 1). A neural network has none."""
        return self._losses.smoothness * self._scale

    def share_of(self, among: np.ndarray) -> float:
        """Σ p_i over a mask of all clients. The server knows it without traffic."""
        return float(self._all_shares[mask_of_all("share_of", among, self._network.size)].sum())

    @property
    def heaviest_sleeper(self) -> float:
        """The largest p_i / π_i: a client's share of the data, over its chance to be awake."""
        return float((self._all_shares / self._network.chances).max())

    def defaults(
        self, step_size: float | None = None, epochs: int | None = None, batch_size: int | None = None
    ) -> tuple[float, int | None, int | None]:
        """The step size, epochs and batch size for `train`, with FedAvg's default in place of each None.

        A convex problem gets 5 full-batch steps of 1/(2 max L_i), which costs a network-wide maximum. A neural network
        gets 2 epochs in batches of 32, at 0.1. Momentum multiplies the step by 1 − momentum, and Adam's is 0.001.
        """
        options, convex = self._options, self._problem.convex
        if not step_size and options.optimizer == "sgd":
            plain = 1 / (2 * (self._network.max(self.smoothness) or 1.0)) if convex else NEURAL_STEP
            step_size = plain * (1 - options.momentum)
        if options.local_steps:
            epochs = None
        elif not epochs:
            epochs = 5 if convex else 2
        return step_size or ADAM_STEP, epochs, batch_size or (None if convex else NEURAL_BATCH)

    def schedule(self, round_: int) -> float:
        """The factor by which `train` multiplies its step size in this round."""
        return scheduled(self._options, round_, self._network._planned_rounds)

    def cohorts(self, among: np.ndarray | None = None) -> Iterator[np.ndarray]:
        """The row numbers of the hosted clients in a mask over all clients, in groups that fit in memory at once.

        Processes have different numbers of cohorts, and some have none. So send nothing inside this loop.
        """
        hosted, most = self._problem.hosted, self._losses.cohort_size
        rows = np.flatnonzero(mask_of_all("cohorts", among, self._network.size)[hosted.start : hosted.stop])
        return (rows[start : start + most] for start in range(0, len(rows), most))

    def train(
        self,
        cohort: np.ndarray,
        x: Tensor,
        round_: int,
        step_size: float,
        epochs: int | None = 1,
        batch_size: int | None = None,
        *,
        mu: float = 0.0,
        pull: Tensor | None = None,
    ) -> tuple[Tensor, Tensor]:
        """Local SGD: from y = x, `y ← y − step_size · (∇F_i(y; batch) + mu·y − pull)` for each batch.

        With `options`, their optimizer takes the bracket as its gradient, at `step_size * schedule(round_)`.
        An epoch counts as one gradient, for the cohort's clients alone. The proximable term g is not applied.

        Args:
            cohort: Row numbers, from `cohorts`.
            x: One model (d,) for all, or a row (cohort, d) for each.
            round_: With the seed and the client, it fixes the batches, their transforms and any dropout.
            step_size: The learning rate.
            epochs: The passes over each client's rows, unless the options have `local_steps`.
            batch_size: None stands for all rows.
            mu: With `pull = mu * x`, FedProx's term.
            pull: A constant force, such as a control variate: (d,) or (cohort, d).

        Returns:
            y: The trained models, (cohort, d).
            steps: The number of steps that each took, as a column (cohort, 1).
        """
        problem, hosted = self._problem, self._problem.hosted
        numbers = isinstance(cohort, np.ndarray) and cohort.dtype.kind in "iu" and cohort.ndim == 1 and len(cohort)
        if not (numbers and cohort[0] >= 0 and cohort[-1] < len(hosted) and (np.diff(cohort) > 0).all()):
            raise refusal("train", "rising row numbers of hosted clients, as `cohorts` gives", cohort)
        for name, given in (("x", x), ("pull", x if pull is None else pull)):
            require_tensor(f"train, as {name},", given, self.shares, (len(cohort), problem.width), (problem.width,))
        options = self._options
        sizes = problem._sizes[cohort]
        epochs = options.local_steps or epochs or 0
        for name, number, least in (("round", round_, 0), ("epochs", epochs, 1), ("batch_size", batch_size or 1, 1)):
            require_whole(f"train, as its {name},", number, least)
        seed, no_singles = self._network.seed, self._losses.no_singles
        batches = Batches(
            hosted.start + cohort, sizes, batch_size, seed, round_, epochs, options.local_steps, no_singles
        )
        if options.local_steps:
            problem.oracles["gradient"] += exact_sum(batches.rows_read / sizes, 2**24)
        else:
            problem.oracles["gradient"] += len(cohort) * epochs
        memory = [problem.losses.kept["optimizer"][row] for row in cohort] if options.keep_optimizer else None
        if pull is not None:
            pull = pull.expand(len(cohort), -1)
        sgd = LocalSgd(batches, step_size * self.schedule(round_), self._scale, mu, pull, options, memory)
        y = self._losses.train(cohort, x, sgd)
        return problem._reported(y, x, cohort), torch.as_tensor(batches.counts[:, None]).to(y)
