"""The benchmark's workloads. Each has ways to run it: fedpd, a plain loop over clients, and a peer if it is installed.

A way takes a number of rounds, and returns the seconds that they took, without set-up, and the model that they gave.
"""

import copy
import importlib.util
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import nn

import fedpd
from fedpd.data.catalog import Request, load_data

Way = Callable[[int], tuple[float, np.ndarray]]
Shards = list[tuple[np.ndarray, np.ndarray]]


@dataclass
class Workload:
    rounds: int
    ways: dict[str, Way]
    touched: float
    """The bytes of data and of one set of models, which any method must go through in a round."""


def installed(package: str) -> bool:
    return importlib.util.find_spec(package) is not None


def through_fedpd(task: object, topology: str, algorithm: dict, rounds: int) -> tuple[float, np.ndarray]:
    result = fedpd.solve(
        task, topology, algorithm, rounds=rounds, tol=0, reference=0.0, log_every=rounds, precondition="none"
    )
    return result.seconds, np.concatenate([tensor.numpy().ravel() for tensor in result.model.values()])


def _squared_slope(features: np.ndarray, target: np.ndarray, w: np.ndarray) -> np.ndarray:
    return features.T @ (features @ w - target) / len(target)


def _logistic_slope(features: np.ndarray, signs: np.ndarray, w: np.ndarray) -> np.ndarray:
    return features.T @ (-signs / (1 + np.exp(signs * (features @ w)))) / len(signs)


def _extra_loop(shards: Shards, slope: Callable, step: float, rounds: int) -> tuple[float, np.ndarray]:
    n, began = len(shards), time.perf_counter()
    models, corrections = ([np.zeros(shards[0][0].shape[1]) for _ in shards] for _ in range(2))
    for _ in range(rounds):
        updated = []
        for i, shard in enumerate(shards):
            mixed = (models[i - 1] + models[i] + models[(i + 1) % n]) / 3
            updated.append(mixed - step * slope(*shard, models[i]) - corrections[i])
            corrections[i] += (models[i] - mixed) / 2
        models = updated
    return time.perf_counter() - began, np.mean(models, axis=0)


def _extra_tvopt(shards: Shards, slope: Callable, step: float, rounds: int) -> tuple[float, np.ndarray]:
    """With the loop's gradient, which is far faster here than tvopt's own costs."""
    from tvopt import costs, distributed_solvers, networks, sets

    def cost(features: np.ndarray, target: np.ndarray) -> object:
        made = costs.Cost(sets.R(features.shape[1], 1))
        made.gradient, made.smooth = partial(slope, features, target[:, None]), 2
        return made

    problem = {"f": costs.SeparableCost([cost(*shard) for shard in shards])}
    problem["network"], began = networks.Network(networks.circle_graph(len(shards))), time.perf_counter()
    models = distributed_solvers.pg_extra(problem, step, num_iter=rounds)
    return time.perf_counter() - began, models.mean(axis=-1).ravel()


def _extra(shards: Shards, loss: str, step: float, rounds: int, data_bytes: float) -> Workload:
    task = fedpd.consensus([fedpd.LinearClient(*shard, loss, intercept=False) for shard in shards])
    arguments = shards, _squared_slope if loss == "squared" else _logistic_slope, step
    ways = {"fedpd": partial(through_fedpd, task, "ring", {"name": "extra", "step_size": step})}
    ways["loop"] = partial(_extra_loop, *arguments)
    if installed("tvopt"):
        ways["tvopt"] = partial(_extra_tvopt, *arguments)
    return Workload(rounds, ways, data_bytes + 8 * len(shards) * shards[0][0].shape[1])


def w1(clients: int) -> Workload:
    """EXTRA on least squares: a ring, 10 rows of 500 features each."""
    rng = np.random.default_rng(0)
    shards = [(rng.standard_normal((10, 500)), rng.standard_normal(10)) for _ in range(clients)]
    return _extra(shards, "squared", 0.002, max(10, 20_000 // clients), 8 * 5000 * clients)


def w2() -> Workload:
    """EXTRA on logistic regression: w8a on a ring of 125, given dense to every way."""
    train = load_data("w8a", Request()).train
    parts = np.array_split(np.random.default_rng(0).permutation(len(train)), 125)
    shards = [(train.features[part].toarray(), train.target[part]) for part in parts]
    return _extra(shards, "logistic", 0.2, 100, 2 * train.features.nnz + 16 * len(train))


def _flat(model: nn.Module) -> np.ndarray:
    return nn.utils.parameters_to_vector(model.parameters()).detach().numpy()


def _fedavg_loop(start: nn.Module, shards: list, rounds: int) -> tuple[float, np.ndarray]:
    server, worker, began = copy.deepcopy(start), copy.deepcopy(start), time.perf_counter()
    optimizer = torch.optim.SGD(worker.parameters(), lr=0.05)
    for _ in range(rounds):
        sums = [torch.zeros_like(p) for p in server.parameters()]
        for inputs, labels in shards:
            worker.load_state_dict(server.state_dict())
            for rows in (slice(32), slice(32, 64)):
                optimizer.zero_grad()
                nn.functional.cross_entropy(worker(inputs[rows]), labels[rows]).backward()
                optimizer.step()
            for total, p in zip(sums, worker.parameters(), strict=True):
                total += p.detach()
        for total, p in zip(sums, server.parameters(), strict=True):
            p.data = total / len(shards)
    return time.perf_counter() - began, _flat(server)


def _fedavg_pfl(start: nn.Module, shards: list, rounds: int) -> tuple[float, np.ndarray]:
    """pfl scores every client in its first round, so that round is left out of the time."""
    from pfl import algorithm, data, hyperparam, metrics
    from pfl.aggregate.simulate import SimulatedBackend
    from pfl.callback.base import TrainingProcessCallback
    from pfl.model.pytorch import PyTorchModel

    model, stamps, stamper = copy.deepcopy(start), [], TrainingProcessCallback()
    model.loss = lambda inputs, labels: nn.functional.cross_entropy(model(inputs), labels.long())
    model.metrics = lambda *batch: {"loss": metrics.Weighted.from_unweighted(model.loss(*batch).item())}
    stamper.after_central_iteration = lambda *_, **__: (stamps.append(time.perf_counter()) or False, metrics.Metrics())
    clients = data.FederatedDataset.from_slices(shards, data.get_user_sampler("minimize_reuse", range(len(shards))))
    algorithm.FederatedAveraging().run(
        algorithm.NNAlgorithmParams(rounds, 10**9, len(shards), 0),
        SimulatedBackend(clients, None),
        PyTorchModel(model, torch.optim.SGD, torch.optim.SGD(model.parameters(), lr=1.0)),
        hyperparam.NNTrainHyperParams(local_batch_size=32, local_num_epochs=1, local_learning_rate=0.05),
        hyperparam.NNEvalHyperParams(local_batch_size=None),
        callbacks=[stamper],
        send_metrics_to_platform=False,
    )
    return (stamps[-1] - stamps[0]) * rounds / (rounds - 1), _flat(model)


def w3(clients: int = 100) -> Workload:
    """FedAvg: 64 examples each, a 784-64-10 network, one epoch of batch 32. Only fedpd shuffles its batches."""
    torch.manual_seed(0)
    model, inputs = nn.Sequential(nn.Linear(784, 64), nn.ReLU(), nn.Linear(64, 10)), torch.randn(clients, 64, 784)
    shards = list(zip(inputs, (inputs @ torch.randn(784, 10)).argmax(2), strict=True))
    method = {"name": "fedavg", "step_size": 0.05, "local_epochs": 1, "batch_size": 32}
    ways = {"fedpd": partial(through_fedpd, fedpd.neural(model, nn.CrossEntropyLoss(), shards), "star", method)}
    ways["loop"] = partial(_fedavg_loop, model, shards)
    if installed("pfl"):
        ways["pfl"] = partial(_fedavg_pfl, model, shards)
    return Workload(10, ways, 4 * (inputs.numel() + clients * len(_flat(model))))
