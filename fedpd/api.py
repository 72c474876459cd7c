"""The Python interface: make a task, and solve it."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, replace
from functools import partial
from os import PathLike
from typing import Any

from torch import Tensor, nn

from fedpd.algorithms.base import Algorithm
from fedpd.data.catalog import Request
from fedpd.data.dataset import Data, Scale, finite_array
from fedpd.data.sources.memory import from_memory, table_options
from fedpd.errors import FedpdError
from fedpd.functions.regularizer import Proximable, Regularizer
from fedpd.network.topologies import build_graph
from fedpd.options import Count, Natural, NonNegative, Positive, checked
from fedpd.oracles.constraints import Constraint
from fedpd.oracles.parties import Party
from fedpd.problems.composite import ServerTerm
from fedpd.problems.consensus import Consensus
from fedpd.problems.preconditioning import Precondition
from fedpd.registry import Choice, split_choice
from fedpd.runtime.discovery import load_plugins
from fedpd.runtime.job import run_job
from fedpd.runtime.result import Result
from fedpd.runtime.runner import Runner, RunOptions, as_begun, stored_config
from fedpd.runtime.signals import passing_on_sigterm
from fedpd.tasks.catalog import DType, Setting, empty_like_run
from fedpd.tasks.composite import composite_task
from fedpd.tasks.modules import module_task
from fedpd.tasks.neural import as_samples, neural_task
from fedpd.tasks.parties import party_task
from fedpd.tasks.registered import problem_kind
from fedpd.tasks.task import Task
from fedpd.transport.base import Transport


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
    """Deal pooled rows to clients.

    `features` is an array, a sparse matrix, a tensor, a DataFrame or the path of a file. A DataFrame is prepared like a
    file, and `target` may name one of its columns. `options` are the problem's, such as l1, l2 and intercept, and
    those of data=file, such as drop, categorical, missing, positive and test_share.
    """
    load_plugins()
    reading = {key: options.pop(key) for key in table_options() & options.keys()}
    scale = checked("scale", scale, Scale)
    clients, seed = checked("clients", clients, Count | None), checked("seed", seed, Natural)
    name, given = split_choice(problem)
    build = problem_kind({"name": name} | given | options)

    def load(request: Request) -> Data:
        return replace(from_memory(features, target, test, reading, request), scale=scale)

    setting = Setting(load, partition, clients, seed, dtype, device, transport or Transport())
    task = build(setting)
    earlier = partial(build, replace(setting, first_rules=True))
    return replace(task, as_first_release=earlier) if hasattr(features, "iloc") else task


def consensus(
    clients: Sequence[nn.Module],
    *,
    l1: float = 0.0,
    radius: float | None = None,
    term: Choice | Proximable | None = None,
    constraints: Sequence[Sequence[Constraint]] | None = None,
    start: Any = None,
    dtype: DType | None = None,
    device: str = "cpu",
    transport: Transport | None = None,
) -> Task:
    """Minimize Σ_i clients[i]() + l1·‖w‖₁ over ‖w‖ ≤ radius, where w is the modules' common parameters.

    `constraints` has a list for each client. `start` is a flat vector, or one for each client. With a `transport` from
    `connect`, each rank passes only its own clients.
    """
    regularizer = Regularizer(checked("l1", l1, NonNegative), checked("radius", radius, Positive | None))
    limits = constraints and [[given] if isinstance(given, Constraint) else given for given in constraints]
    like = empty_like_run(dtype, device)
    task = module_task(list(clients), regularizer, limits, like, transport or Transport(), term)
    if start is not None and isinstance(task.problem, Consensus):
        task.problem.starts = like.new_tensor(finite_array("start", start))
        if task.problem.starts.shape not in ((task.problem.width,), (len(clients), task.problem.width)):
            raise FedpdError(f"start must have {task.problem.width} entries, or a row of them for each client.")
    return task


def coupled(
    parties: Sequence[Party],
    *,
    low: Any = None,
    high: Any = None,
    h: Proximable | None = None,
    dtype: DType | None = None,
    device: str = "cpu",
    transport: Transport | None = None,
) -> Task:
    """Minimize Σ f_i(x_i) + g_i(x_i), subject to low ≤ Σ A_i x_i ≤ high or plus h(Σ A_i x_i).

    `h` has `value(z)` and `prox(z, step)`. The model is {"x": the blocks, one after the other}.
    """
    if (h is None) == (low is None and high is None):
        raise FedpdError("give the coupling either as low= and high=, or as h=.")
    bounds = -math.inf if low is None else low, math.inf if high is None else high
    return party_task(
        list(parties), h or bounds, empty_like_run(dtype, device), transport or Transport(), hosted_only=True
    )


def composite(
    blocks: Sequence[tuple[Any, Proximable]],
    *,
    f: Callable[[Tensor], Tensor] | None = None,
    g: Proximable | None = None,
    smoothness: float | None = None,
    convexity: float = 0.0,
    start: Any = None,
    dtype: DType | None = None,
    device: str = "cpu",
    transport: Transport | None = None,
) -> Task:
    """Minimize f(x) + g(x) + Σ R_s(K_s x), where a server keeps x, and each client one of the `blocks` (K_s, R_s).

    K_s is a dense or sparse matrix. g and each R_s have `value(z)` and `prox(z, step)`. f is a convex torch function;
    give its `smoothness`, a bound on its second derivative, if it has one. `convexity` is the modulus of strong
    convexity of f + g. The model is {"x": x}. With a `transport`, each rank passes only its own blocks.
    """
    smoothness, convexity = (
        checked("smoothness", smoothness, Positive | None),
        checked("convexity", convexity, NonNegative),
    )
    if (smoothness and f is None) or (convexity and f is None and g is None):
        raise FedpdError("smoothness describes f, and convexity f + g. Give the function too.")
    if smoothness and g is None and convexity > smoothness:
        raise FedpdError("convexity and smoothness are the least and the largest curvature of f. These are reversed.")
    server = ServerTerm(f, g, smoothness, convexity)
    return composite_task(list(blocks), server, start, empty_like_run(dtype, device), transport or Transport())


def neural(
    model: nn.Module,
    criterion: Callable[[Tensor, Tensor], Tensor],
    clients: Sequence[Any],
    *,
    test: Any = None,
    l2: float = 0.0,
    term: Choice | Proximable | None = None,
    dtype: DType = "float32",
    device: str = "cpu",
    transport: Transport | None = None,
) -> Task:
    """Train any model. Each of `clients`, and `test`, is a torch Dataset of (input, target), or a pair of tensors.

    `criterion` gives the mean loss of a batch. The result's model loads into `model`, which is itself left as it is.
    """
    like, l2 = empty_like_run(dtype, device), checked("l2", l2, NonNegative)
    held, held_out = [as_samples(client, like) for client in clients], None if test is None else as_samples(test, like)
    return neural_task(model, criterion, held, held_out, l2, like, transport or Transport(), term)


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
    precondition: Precondition | None = None,
    compression: Choice = "none",
    attack: Choice = "none",
) -> Result:
    """Run an algorithm on a task, or on a list of client modules. Nothing is written unless `out` is given.

    `topology` and `algorithm` are names, or mappings of `name` and options.
    `topology` may be a networkx graph, or a list of them that repeats in time.
    """
    load_plugins()
    given: Any = rounds, tol, reference, participation, seed, out, checkpoint_every, metrics
    options = replace(RunOptions(*given), precondition=precondition)
    if resume and not out:
        raise FedpdError("resume=True needs out=, the folder of the run.")
    task = task if isinstance(task, Task) else consensus(task)
    graph = build_graph(topology, task.problem.size, options.seed)
    if resume:
        algorithm, options = as_begun(algorithm, options, task.problem.transport)
        if (
            task.as_first_release
            and stored_config(options, task.problem.transport).get("fingerprint") != task.fingerprint
        ):
            task = task.as_first_release()
    runner = Runner(task, graph, algorithm, options, {"every": log_every, "progress": progress}, compression, attack)
    name, settings = split_choice(topology) if isinstance(topology, str | dict) else ("custom", {})
    with passing_on_sigterm():
        return runner.run({"algorithm": runner.choice, "topology": {"name": name} | settings} | asdict(options), resume)


def run(job: Mapping[str, Any] | None = None, *, resume: bool = False, **keys: Any) -> Result:
    """Run a job given by the command line's keys, as in run(data="w8a", problem={"name": "svm", "l2": 0.1})."""
    with passing_on_sigterm():
        return run_job({**(job or {}), **keys}, resume)
