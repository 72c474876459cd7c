"""The Python interface: make a task, and solve it."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from functools import partial
from os import PathLike
from typing import Any

from torch import nn

from fedpd.algorithms.base import Algorithm
from fedpd.data.dataset import Data, Scale, as_dataset
from fedpd.errors import FedpdError
from fedpd.network.topologies import build_graph
from fedpd.network.transport import Transport
from fedpd.options import Count, Natural, NonNegative, Positive, checked
from fedpd.problems.catalog import DType, Setting, empty_like_run, problems
from fedpd.problems.modules import module_task
from fedpd.problems.task import Task
from fedpd.registry import Choice, split_choice
from fedpd.runtime.discovery import load_plugins
from fedpd.runtime.job import resolve, run_rank, with_absolute_paths
from fedpd.runtime.launcher import launch
from fedpd.runtime.result import Result
from fedpd.runtime.runner import Logging, Runner, RunOptions


def linear_model(
    features: Any,
    target: Any,
    problem: Choice = "logistic",
    *,
    clients: int | None = None,
    partition: Choice = "iid",
    scale: Scale = "none",
    test: tuple[Any, Any] | None = None,
    seed: int = 0,
    dtype: DType | None = None,
    device: str = "cpu",
    transport: Transport | None = None,
    **options: Any,
) -> Task:
    """Deal pooled rows to clients. `options` are the problem's, such as l1, l2 and intercept."""
    load_plugins()
    train, held_out = as_dataset(features, target), as_dataset(*test) if test else None
    if held_out and held_out.width != train.width:
        raise FedpdError(f"the test rows have {held_out.width} columns, and the training rows {train.width}.")
    setting = Setting(
        Data(train, held_out, checked("scale", scale, Scale)),
        partition,
        checked("clients", clients, Count | None),
        checked("seed", seed, Natural),
        dtype,
        device,
        transport or Transport(),
    )
    name, given = split_choice(problem)
    return problems.build({"name": name} | given | options).build(setting)


def consensus(
    clients: Sequence[nn.Module],
    *,
    l1: float = 0.0,
    radius: float | None = None,
    dtype: DType | None = None,
    device: str = "cpu",
    transport: Transport | None = None,
) -> Task:
    """Minimize Σ_i clients[i]() + l1·‖w‖₁ over ‖w‖ ≤ radius, where w is the modules' common parameters.

    With a `transport` from `connect`, each rank passes only its own clients.
    """
    l1, radius = checked("l1", l1, NonNegative), checked("radius", radius, Positive | None)
    return module_task(list(clients), l1, radius, empty_like_run(dtype, device), transport or Transport())


def solve(
    task: Task | Sequence[nn.Module],
    topology: Choice | Any = "small_world",
    algorithm: Choice | Algorithm[Any, Any] = "auto",
    *,
    rounds: int | None = None,
    tol: float | None = None,
    reference: str | float | None = "auto",
    participation: float | str | Sequence[float] = 1.0,
    seed: int = 0,
    out: str | PathLike[str] | None = None,
    checkpoint_every: int | None = None,
    metrics: Sequence[str] = (),
    resume: bool = False,
    log_every: int | None = None,
    progress: bool = False,
) -> Result:
    """Run an algorithm on a task, or on a list of client modules. Nothing is written unless `out` is given.

    `topology` and `algorithm` are names, or mappings of `name` and options. `topology` may be a networkx graph.
    """
    load_plugins()
    given: Any = rounds, tol, reference, participation, seed, out, checkpoint_every, metrics
    options = RunOptions(*given)
    if resume and not out:
        raise FedpdError("resume=True needs out=, the folder of the run.")
    task = task if isinstance(task, Task) else consensus(task)
    graph = build_graph(topology, task.problem.size, options.seed)
    runner = Runner(task, graph, algorithm, options, Logging(every=log_every, progress=progress))
    name, settings = split_choice(topology) if isinstance(topology, str | dict) else ("custom", {})
    return runner.run({"algorithm": runner.choice, "topology": {"name": name} | settings} | asdict(options), resume)


def run(job: Mapping[str, Any] | None = None, *, resume: bool = False, **keys: Any) -> Result:
    """Run a job given by the command line's keys, as in run(data="w8a", problem={"name": "svm", "l2": 0.1})."""
    config = with_absolute_paths(resolve({**(job or {}), **keys}))
    work = partial(run_rank, config, resume=resume)
    return work(Transport()) if config["workers"] == 1 else launch(work, config["workers"], config["timeout"])
