"""One whole run of FedAvg on a network, in a process of its own: `python whole_runs.py WORKLOAD WAY THREADS`.

It prints the seconds from having a model and data to having the trained model, the peak MB above what was in use
before, and the last test accuracy. Every way takes one epoch in batches of 32, and scores the test set in each round.
"""

import copy
import importlib
import re
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn

BATCH, STEP = 32, 0.05
Pair = tuple[Tensor, Tensor]


def cnn() -> nn.Module:
    stages = [(nn.Conv2d(a, b, 3, padding=1), nn.ReLU(), nn.MaxPool2d(2)) for a, b in ((1, 16), (16, 32))]
    head = nn.Flatten(), nn.Dropout(0.25), nn.Linear(32 * 7 * 7, 128), nn.ReLU(), nn.Dropout(0.5), nn.Linear(128, 10)
    return nn.Sequential(*stages[0], *stages[1], *head)


def resnet() -> nn.Module:
    return importlib.import_module("torchvision.models").resnet18(num_classes=10)


def mlp() -> nn.Module:
    return nn.Sequential(nn.Flatten(), nn.Linear(64, 64), nn.ReLU(), nn.Dropout(0.2), nn.Linear(64, 10))


@dataclass(frozen=True)
class Workload:
    model: Callable[[], nn.Module]
    shape: tuple[int, ...]
    clients: int
    sampled: int
    rows_each: int
    test_rows: int
    rounds: int

    def data(self) -> tuple[list[Pair], Pair]:
        """Each class is a picture of blocks, under noise."""
        pictures = nn.functional.interpolate(torch.randn(10, self.shape[0], 4, 4), self.shape[1:])

        def draw(rows: int) -> Pair:
            labels = torch.randint(10, (rows,))
            return torch.randn(rows, *self.shape).add_(pictures[labels], alpha=0.4), labels

        return [draw(self.rows_each) for _ in range(self.clients)], draw(self.test_rows)


RESNET = Workload(resnet, (3, 32, 32), 10, 10, 200, 500, 5)
WORKLOADS = {
    "CNN with dropout, 10 clients": Workload(cnn, (1, 28, 28), 10, 10, 600, 2000, 8),
    "CNN with dropout, 10 of 1,000": Workload(cnn, (1, 28, 28), 1000, 10, 60, 2000, 40),
    "ResNet-18, 32 × 32": RESNET,
    "ResNet-18, 96 × 96": replace(RESNET, shape=(3, 96, 96), rows_each=64, test_rows=200, rounds=3),
    "MLP with dropout, 100 clients": Workload(mlp, (1, 8, 8), 100, 100, 64, 2000, 100),
}


@torch.no_grad()
def accuracy(model: nn.Module, test: Pair) -> float:
    model.eval()
    batches = zip(*(part.split(256) for part in test), strict=True)
    return sum(int((model(inputs).argmax(1) == labels).sum()) for inputs, labels in batches) / len(test[1])


def loop(work: Workload, server: nn.Module, shards: list[Pair], test: Pair) -> float:
    worker, rng = copy.deepcopy(server), np.random.default_rng(0)
    for _ in range(work.rounds):
        sums = {name: torch.zeros_like(each, dtype=torch.float32) for name, each in server.state_dict().items()}
        for client in rng.choice(work.clients, work.sampled, replace=False):
            worker.load_state_dict(server.state_dict())
            optimizer, (inputs, labels) = torch.optim.SGD(worker.train().parameters(), lr=STEP), shards[client]
            for rows in torch.randperm(len(labels)).split(BATCH):
                optimizer.zero_grad()
                nn.functional.cross_entropy(worker(inputs[rows]), labels[rows]).backward()
                optimizer.step()
            for name, each in worker.state_dict().items():
                sums[name].add_(each, alpha=1 / work.sampled)
        server.load_state_dict(sums)
        score = accuracy(server, test)
    return score


def through_fedpd(work: Workload, model: nn.Module, shards: list[Pair], test: Pair) -> float:
    """With a run folder: metrics.csv, TensorBoard, checkpoints and the stored model."""
    import fedpd

    method = {"name": "fedavg", "step_size": STEP, "local_epochs": 1, "batch_size": BATCH}
    task, share = fedpd.neural(model, nn.CrossEntropyLoss(), shards, test=test), work.sampled / work.clients
    with tempfile.TemporaryDirectory() as folder:
        return fedpd.solve(task, "star", method, rounds=work.rounds, participation=share, out=folder).test["accuracy"]


def through_pfl(work: Workload, model: nn.Module, shards: list[Pair], test: Pair) -> float:
    from pfl import algorithm, data, hyperparam, metrics
    from pfl.aggregate.simulate import SimulatedBackend
    from pfl.callback.base import TrainingProcessCallback
    from pfl.model.pytorch import PyTorchModel

    scores, scorer = [], TrainingProcessCallback()
    model.loss = lambda inputs, labels: nn.functional.cross_entropy(model.train()(inputs), labels.long())
    model.metrics = lambda *batch: {}
    scorer.after_central_iteration = lambda *_, **__: (scores.append(accuracy(model, test)) or False, metrics.Metrics())
    clients = data.FederatedDataset.from_slices(shards, data.get_user_sampler("minimize_reuse", range(len(shards))))
    algorithm.FederatedAveraging().run(
        algorithm.NNAlgorithmParams(work.rounds, 10**9, work.sampled, 0),
        SimulatedBackend(clients, None),
        PyTorchModel(model, torch.optim.SGD, torch.optim.SGD(model.parameters(), lr=1.0)),
        hyperparam.NNTrainHyperParams(local_batch_size=BATCH, local_num_epochs=1, local_learning_rate=STEP),
        hyperparam.NNEvalHyperParams(local_batch_size=None),
        callbacks=[scorer],
        send_metrics_to_platform=False,
    )
    return scores[-1]


WAYS = {"loop": loop, "fedpd": through_fedpd, "pfl": through_pfl}


def megabytes(key: str) -> float:
    return int(re.findall(key + r":\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 1024


def measure(work: Workload, way: str) -> tuple[float, float, float]:
    """A way's top-level import comes before the clock and the memory are read. What it imports later counts."""
    importlib.import_module("torch" if way == "loop" else way)
    torch.manual_seed(0)
    run = partial(WAYS[way], work, work.model(), *work.data())
    Path("/proc/self/clear_refs").write_text("5")  # starts the peak anew
    idle, began = megabytes("VmRSS"), time.perf_counter()
    score = run()
    return time.perf_counter() - began, megabytes("VmHWM") - idle, score


if __name__ == "__main__":
    torch.set_num_threads(int(sys.argv[3]))
    print(*measure(WORKLOADS[sys.argv[1]], sys.argv[2]))
