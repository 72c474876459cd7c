"""The Python interface: make a task, and solve it."""

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from os import PathLike
from typing import Any

from torch import Tensor, nn

from fedpd.algorithms.base import Algorithm
from fedpd.data.dataset import Scale, finite_array
from fedpd.data.examples import Examples, as_examples, each_client
from fedpd.data.sources.memory import SITE, CallersData, table_options
from fedpd.errors import FedpdError
from fedpd.functions.regularizer import Proximable, Regularizer
from fedpd.launch import run_job
from fedpd.models.catalog import DType, Setting, empty_like_run, problems
from fedpd.models.composite import composite_task
from fedpd.models.modules import module_task
from fedpd.models.parties import party_task
from fedpd.models.registered import build_task
from fedpd.neural_nets.task import Training, neural_task
from fedpd.options import Count, Natural, NonNegative, Positive, checked, takes
from fedpd.pooled.preconditioning import Precondition
from fedpd.problems.composite import ServerTerm
from fedpd.problems.consensus import Consensus
from fedpd.problems.oracles.constraints import Constraint
from fedpd.problems.oracles.parties import Party
from fedpd.registry import PREFIX, Choice, split_choice
from fedpd.runtime.discovery import load_plugins
from fedpd.runtime.job import JobConfig, without_stamps
from fedpd.runtime.run import Callback, Run
from fedpd.runtime.signals import passing_on_sigterm
from fedpd.runtime.threads import taking_turns
from fedpd.store.result import Result
from fedpd.task import Task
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
    columns: Sequence[str | int] | None = None,
    sites: Any = None,
    seed: int = 0,
    dtype: DType | None = None,
    device: str = "cpu",
    transport: Transport | None = None,
    **options: Any,
) -> Task:
    """The task of a linear model on pooled rows, which are dealt to clients.

    For N rows it minimizes (1/N) Σ loss(a·w + b, y) + l1·‖w‖₁ + (l2/2)·‖w‖², whatever the split. The result's model has
    `weight` and `bias`, for the unscaled columns.

    Args:
        features: (N, d): an array, a sparse matrix, a tensor, a DataFrame or the path of a file. A DataFrame is
            prepared like a file. pandas objects are matched by their index, and a masked entry is missing.
        target: (N,), or the name of a column.
        problem: A name such as `least_squares`, or a mapping of `name` and options.
        clients: The number of clients; by default 10, or what the partition settles.
        partition: How the rows are dealt: a name, or a mapping.
        scale: `none`, `standard`, `minmax` or `unit_rows`. The penalties apply to the scaled columns' weights.
        test: A pair of features and target, to score the model on.
        columns: The only columns of a table to learn from, as `data.features` lists them.
        sites: Which client holds each row: a label for each, or a column's name. It replaces `partition`.
        seed: Fixes the split.
        dtype: `float64`, the default, or `float32`.
        device: A torch device.
        transport: From `connect`, to run on several processes.
        **options: The problem's, such as l1, l2 and intercept; and those of data=file, such as drop, categorical,
            missing, positive and test_share. `weights`, `offset`, `exposure`, `event` and `cluster` name a column, or
            are arrays.

    Examples:
        >>> task = fedpd.linear_model([[0], [1], [2], [3]], [1, 3, 5, 7], "least_squares", clients=2)
        >>> round(float(fedpd.solve(task).model["weight"]), 6)
        2.0
    """
    load_plugins()
    name, given = split_choice(problem)
    reading = {key: options.pop(key) for key in (table_options() - problems.options(name).keys()) & options.keys()}
    if columns is not None:
        reading["features"] = [columns] if isinstance(columns, str) else list(columns)
    if sites is not None:
        if partition != "iid":
            raise FedpdError("give either sites= or partition=.")
        partition = {"name": f"{PREFIX}by_column", "column": sites if isinstance(sites, str) else SITE}
        if not isinstance(sites, str):
            reading[SITE] = sites
    scale = checked("scale", scale, Scale)
    clients, seed = checked("clients", clients, Count | None), checked("seed", seed, Natural)
    choice = {"name": name} | given | options
    data = CallersData(features, target, test, reading, scale)
    setting = Setting(data, partition, clients, seed, dtype, device, transport or Transport())
    task = build_task(choice, setting)
    return replace(task, origin=replace(task.origin, call=(choice, setting)))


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
    """The task min Σ_i clients[i]() + g(w), where w is the modules' common parameters. It is a sum, and not a mean.

    The result's model is a state dict of one of the modules.

    Args:
        clients: Modules whose `forward()` takes nothing and gives a convex loss, such as `Client` and `LinearClient`.
            With a transport, each rank passes only its own.
        l1: g is l1·‖w‖₁.
        radius: A bound on ‖w‖.
        term: Any other g: a registered choice, or an object with `value(w)` and `prox(w, step)`.
        constraints: A list of `Constraint` for each client.
        start: The first w as a flat vector, or one for each client.
        dtype: `float64`, the default, or `float32`.
        device: A torch device.
        transport: From `connect`, to run on several processes.

    Examples:
        >>> clients = [fedpd.LinearClient([[1.0]], [y], intercept=False) for y in (1.0, 2.0, 6.0)]
        >>> round(float(fedpd.solve(fedpd.consensus(clients, l1=3), "ring").model["weight"]), 6)
        2.0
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
    """The task min Σ f_i(x_i) + g_i(x_i), subject to low ≤ Σ A_i x_i ≤ high, or plus h(Σ A_i x_i).

    The result's model is `x`: the blocks, one after the other.

    Args:
        parties: A `Party` for each client. With a transport, each rank passes only its own.
        low: A number, or one for each row of the A_i; by default −∞.
        high: A number, or one for each row; by default +∞.
        h: In place of the limits: an object with `value(z)` and `prox(z, step)`.
        dtype: `float64`, the default, or `float32`.
        device: A torch device.
        transport: From `connect`, to run on several processes.

    Examples:
        >>> plants = [fedpd.Party([[1.0]], quadratic=cost) for cost in (1.0, 2.0)]
        >>> fedpd.solve(fedpd.coupled(plants, low=3, high=3), "path").model["x"].round(decimals=2).tolist()
        [2.0, 1.0]
    """
    if (h is None) == (low is None and high is None):
        raise FedpdError("give the coupling either as low= and high=, or as h=.")
    bounds = -math.inf if low is None else low, math.inf if high is None else high
    like = empty_like_run(dtype, device)
    return party_task(list(parties), h or bounds, like, transport or Transport(), hosted_only=True)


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
    """The task min f(x) + g(x) + Σ R_s(K_s x), where a server keeps x, and each client one block.

    The result's model is `x`.

    Args:
        blocks: A pair (K_s, R_s) for each client: a dense or sparse matrix (rows, d), and an object with `value(z)` and
            `prox(z, step)`. With a transport, each rank passes only its own.
        f: A convex torch function of x.
        g: An object like R_s.
        smoothness: A bound on the second derivative of f, if it has one.
        convexity: The modulus of strong convexity of f + g.
        start: The first x, (d,); by default zeros.
        dtype: `float64`, the default, or `float32`.
        device: A torch device.
        transport: From `connect`, to run on several processes.

    Examples:
        >>> blocks = [(numpy.eye(1), terms.build({"name": "l1", "weight": 0.5}))] * 2
        >>> task = fedpd.composite(blocks, f=lambda x: (x - 3).square().sum() / 2, smoothness=1, convexity=1)
        >>> round(float(fedpd.solve(task, "star").model["x"]), 1)
        2.0
    """
    smoothness = checked("smoothness", smoothness, Positive | None)
    convexity = checked("convexity", convexity, NonNegative)
    if (smoothness and f is None) or (convexity and f is None and g is None):
        raise FedpdError("smoothness describes f, and convexity f + g. Give the function too.")
    if smoothness and g is None and convexity > smoothness:
        raise FedpdError("convexity and smoothness are the least and the largest curvature of f. These are reversed.")
    server = ServerTerm(f, g, smoothness, convexity)
    return composite_task(list(blocks), server, start, empty_like_run(dtype, device), transport or Transport())


def neural(
    model: nn.Module,
    criterion: Callable[[Any, Any], Tensor] | None,
    clients: Sequence[Any],
    *,
    test: Any = None,
    client_tests: Sequence[Any] | None = None,
    collate: Callable[[list[Any]], Any] | None = None,
    metrics: Mapping[str, Any] | None = None,
    personal: str | type[nn.Module] | Sequence[str | type[nn.Module]] = (),
    trained_only: bool = False,
    l2: float = 0.0,
    term: Choice | Proximable | None = None,
    dtype: DType = "float32",
    device: str = "cpu",
    transport: Transport | None = None,
) -> Task:
    """The task of training any model in mini-batches. It minimizes the criterion on all clients' examples together.

    The result's model loads into `model`, which is itself left as it is.

    Args:
        model: Its parameters with `requires_grad` are trained. An input that is a dict goes to it as keywords, and a
            tuple as several arguments.
        criterion: Gives the mean loss of a batch, from whatever the model returns and the targets. With None, the
            model gives the loss itself, or an output with a `loss`.
        clients: For each, a torch Dataset of (input, target) or of dicts with `labels`; or the same as whole tensors,
            arrays or frames. With a transport, each rank passes only its own.
        test: One more of those, to score the model on.
        client_tests: One of those, or None, for each client.
        collate: Makes a batch from a list of examples, as a DataLoader's `collate_fn` does.
        metrics: More test scores, by name: functions of the outputs and targets, or objects as in TorchMetrics.
        personal: The layers that each client trains for itself, and does not send: names, globs or classes.
        trained_only: Leave the frozen weights out of the result's model.
        l2: Adds (l2/2)·‖parameters‖².
        term: Adds a convex function of the flat parameters: a registered choice, or an object with `value` and `prox`.
        dtype: `float32` or `float64`.
        device: A torch device.
        transport: From `connect`, to run on several processes.

    Examples:
        >>> shards = [(x, (x[:, 0] > 0).long()) for x in torch.randn(4, 50, 3)]
        >>> task = fedpd.neural(torch.nn.Linear(3, 2), torch.nn.CrossEntropyLoss(), shards[:3], test=shards[3])
        >>> fedpd.solve(task, "star", "fedavg", rounds=50).test["accuracy"] > 0.8
        True
    """
    like = empty_like_run(dtype, device)
    transport = transport or Transport()
    clients = each_client("clients", clients)
    first = transport.block(transport.total(len(clients))).start

    def read(source: Any, origin: str) -> Examples:
        return as_examples(source, origin, like, collate)

    tests = client_tests and [
        None if each is None else read(each, f"the test set of client {k}")
        for k, each in enumerate(each_client("client_tests", client_tests), first)
    ]
    how = Training(
        None if test is None else read(test, "the test set"),
        tests,
        metrics or {},
        checked("l2", l2, NonNegative),
        term,
        personal if isinstance(personal, list | tuple | set) else [personal],  # type: ignore[list-item]
        checked("trained_only", trained_only, bool),
    )
    held = [read(each, f"client {k}") for k, each in enumerate(clients, first)]
    task = neural_task(model, criterion, held, how, transport)
    for note in task.origin.warnings:
        warnings.warn(note, stacklevel=2)
    return task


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
    keep_best: str | None = None,
    callback: Callback | None = None,
) -> Result:
    """Run an algorithm on a task. Nothing is written unless `out` is given.

    A *choice* is a registered name, or a mapping of `name` and options.

    Args:
        task: From `linear_model`, `consensus`, `coupled`, `composite` or `neural`; or a list of client modules.
        topology: A choice, a networkx graph, or a list of graphs that repeats in time.
        algorithm: A choice, or an instance of `Algorithm`. `auto` picks one that fits.
        rounds: The most calls of `step`; by default the method's own limit.
        tol: The accuracy for `converged`; 0 runs all rounds. By default 1e-6; 1e-4 for float32 or a loss with kinks;
            and 0 for a neural network.
        reference: `auto` computes the pooled optimum where it can. Or `none`, or a known optimal value.
        participation: The share of clients that is awake in a round; `one`; or a list of probabilities.
        seed: Fixes the graph and every draw.
        out: A folder for the run, which holds none yet.
        checkpoint_every: In rounds; by default about every 10 s. 0 saves nothing.
        metrics: Any of `distance`, `bregman`, `function_error` and `mean_error`.
        resume: Go on with the run in `out`.
        log_every: Measure every so many rounds, in place of each 5% of the run.
        progress: Show a progress bar.
        precondition: `auto`, `none`, `diagonal`, `centred`, `full` or `outputs`. Without a step size, `auto`.
        compression: A choice, such as `top_k`.
        attack: A choice, such as `sign_flip`.
        keep_best: Also keep the model of the measured round with the best test score, such as `max_accuracy` or
            `min_loss`.
        callback: Called at each measured round with its line of `history` and the model's state dict. If it returns
            True, the run ends as `stopped`.

    Examples:
        >>> task = fedpd.linear_model(numpy.eye(6), range(6), "least_squares", l2=0.1, clients=3)
        >>> fedpd.solve(task, "ring", {"name": "extra", "step_size": 0.5}).status
        'converged'
    """
    if isinstance(metrics, Mapping):
        raise FedpdError("your own metrics go to fedpd.neural(metrics=...). Those of solve are the papers' measures.")
    if callback is not None and not takes(callback, {}, {}):
        raise FedpdError("the callback must take two arguments: a line of the history, and the model's state dict.")
    named_graph = isinstance(topology, str | dict)
    instance = algorithm if isinstance(algorithm, Algorithm) else None
    job = JobConfig.of(
        {
            "algorithm": algorithm if instance is None else "auto",
            "topology": topology if named_graph else "complete",
            "compression": compression,
            "attack": attack,
            "logger": {"every": log_every, "progress": progress},
            "rounds": rounds,
            "tol": tol,
            "reference": reference,
            "participation": participation,
            "seed": seed,
            "out": out,
            "checkpoint_every": checkpoint_every,
            "metrics": metrics,
            "precondition": precondition,
            "keep_best": keep_best,
        }
    )
    task = task if isinstance(task, Task) else consensus(task)
    transport = task.problem.transport
    transport.require_equal(job.shared_keys(transport.federated))
    graph = None if named_graph else topology
    with taking_turns(task.problem), passing_on_sigterm():
        return Run(job, transport, resume, task=task, graph=graph, algorithm=instance, callback=callback).run()


def run(job: Mapping[str, Any] | None = None, *, resume: bool = False, **keys: Any) -> Result:
    """Run a job that is given by the command line's keys.

    Args:
        job: A mapping of keys, such as a run's config.yaml holds.
        resume: Go on with the run in `out`.
        **keys: More keys, which go over those. A group with options is a mapping with a `name`.

    Examples:
        >>> fedpd.run(problem={"name": "svm", "l2": 0.1}, clients=5).status
        'converged'
    """
    with passing_on_sigterm():
        return run_job(JobConfig.of(without_stamps(job or {}, replaced=keys) | keys), resume)
