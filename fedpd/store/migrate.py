"""Run folders of format 1, as today's code wants them. No other file knows an older format.

A file is migrated when it is read, and stays on the disk as it is until its run goes on. Format 1 had two releases. The
first stored fewer keys, and read tables by other rules.
"""

import math
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fedpd.data.columns import Column
from fedpd.data.dataset import name_key
from fedpd.data.numbers import MISSING, plain
from fedpd.data.reading import Dialect
from fedpd.data.roles import CENSORING
from fedpd.data.tables import Table, find_column
from fedpd.errors import FedpdError
from fedpd.models.registered import build_task
from fedpd.network.graph import Graph
from fedpd.network.topologies import build_graph
from fedpd.problems.base import Problem
from fedpd.problems.consensus import Consensus
from fedpd.registry import NESTED, PREFIX, chosen_names, renamed
from fedpd.task import Task

FORMAT = 2
"""The version of every file in a run folder."""
Content = dict[str, Any]


def migrated(kind: str, content: Content, where: object) -> Content:
    """The content of a stored file in today's format. `kind` is its name without the suffix, such as `config`."""
    if content.get("format") not in (1, FORMAT):
        raise FedpdError(
            f"{where} has format {content.get('format')!r}, and this fedpd reads up to format {FORMAT}. Upgrade fedpd."
        )
    change = {"config": _config, "model": _about, "sweep": _sweep}.get(kind)
    if content["format"] == FORMAT or change is None:
        return content
    try:
        return change(content) | {"format": FORMAT}
    except (KeyError, TypeError, AttributeError) as error:
        raise FedpdError(f"{where} is damaged: {type(error).__name__}: {error}.") from None


# config.yaml

FIRST_NAMES = {
    "algorithm": (
        "acc_dngd apm_c dgd dpsgd dpda_s dpda_d dpda_tv dpda extra fedavg fedprox scaffold fedpd hippo id2a mid2a "
        "mt_pdhg amt_pdhg pdhg nids npga dcpa optra optra_n primal_dual diging next push_diging tracking_admm auto"
    ),
    "problem": (
        "intersection linear logistic svm least_squares lasso elastic_net huber poisson nonneg_regression "
        "isotonic_lasso constrained_lasso lp neural resource_allocation mpc"
    ),
    "data": (
        "file sites correlated isotonic counts mnist fashion_mnist cifar10 breast_cancer diabetes digits w8a "
        "space_ga california_housing parkinsons auto"
    ),
    "partition": "iid contiguous dirichlet label_shards quantity overlap by_column vertical",
    "topology": "ring path star grid complete erdos_renyi small_world tree directed_ring directed_random file custom",
    "compression": "none top_k rand_k quantize",
    "attack": "none sign_flip noise label_flip",
    "loss": "squared logistic hinge huber poisson cross_entropy",
    "term": "l1 group_lasso",
}
"""The names that no plugin could take. Any other was a plugin's, unless the config lists it under `built_in`."""


def _config(stored: Content) -> Content:
    config = {"compression": {"name": "none"}, "attack": {"name": "none"}} | stored
    config["precondition"] = config.get("precondition") or "none"
    config["first_rules"] = stored.get("first_rules", "precondition" not in stored)

    built_in, config["from_plugins"] = config.pop("built_in", ()), []
    for key, name in chosen_names(config, [kind for kind in FIRST_NAMES if kind not in NESTED]).items():
        kind, name = key.removeprefix("problem."), name.removeprefix(PREFIX)
        config = renamed(config, key, name)
        if name not in FIRST_NAMES[kind].split() and f"{kind}={name}" not in built_in:
            config["from_plugins"].append(key)

    parts = {"data": config.get("fingerprint"), "graph": config.pop("graph", None)}
    config["fingerprint"] = parts | (config.pop("made_of", None) or {})

    for group, options in _old_defaults(config).items():
        config[group] = {key: old for key, (old, _) in options.items()} | config[group]
    if _penalized_intercept(config):
        config["problem"] = config["problem"] | {"intercept": "penalized"}
    data = config.get("data", {})
    config["by_site"] = data.get("name") == "sites" and config["partition"]["name"] != "vertical"
    if "data" in config["from_plugins"] and config["partition"]["name"] == "iid":  # its `groups` were ignored
        config["partition"] = {"mix_groups": True} | config["partition"]
    if CENSORING.search(str(data.get("event") or "")) and data.get("positive") is None:  # it was not doubted
        config["data"] = data | {"positive": 1}
    return config


# Defaults that have changed

WITH_L2 = ("logistic", "svm", "huber", "poisson", "nonneg_regression")
SHIFTING = (*WITH_L2, "linear", "least_squares", "lasso", "elastic_net", "isotonic_lasso", "constrained_lasso")
OF_ALGORITHMS: dict[str, dict[str, tuple[Any, Any]]] = {
    "hippo": {"cg_steps": (0, None)},
    "id2a": {"subsolver": ("idapg", None)},
    "mid2a": {"subsolver": ("idapg", None)},
    "npga": {"adapt": (False, True)},
    "dcpa": {"adapt": (False, True)},
    "tracking_admm": {"adapt": (False, True), "inner_cut": (1e-3, 0.5)},
}
SETTLING_KEYS = ("data.numeric", "data.categorical", "data.positive", "problem.std_errors")
"""Keys that may be added on resuming, since today's fedpd refuses some doubts that an older one let pass."""


def _penalized_intercept(job: Mapping[str, Any]) -> bool:
    """Whether the job is a split by columns that leaves its intercept to the default, which was `penalized`."""
    names = chosen_names(job, ("problem", "partition"))
    linear = names.get("problem") in (*SHIFTING, "glm")
    return linear and names.get("partition") == "vertical" and job["problem"].get("intercept") is None


def _old_defaults(job: Mapping[str, Any]) -> dict[str, dict[str, tuple[Any, Any]]]:
    """The old and today's default of each option of this job's choices that has changed, by group."""
    names = chosen_names(job, ("algorithm", "problem", "data"))
    problem: dict[str, tuple[Any, Any]] = {}
    if names.get("problem") in WITH_L2:
        problem["l2"] = 0.01, None
    if names.get("problem") in SHIFTING and job["problem"].get("intercept") == "none":
        problem["shift"] = True, None
    if _penalized_intercept(job):
        problem["intercept"] = "penalized", None
    data: dict[str, tuple[Any, Any]] = {}
    if names.get("data") in ("file", "sites"):
        data = {"impute": ("mean", None), "cluster": ("none", None), "sparse": (False, None)}
    found = {"algorithm": OF_ALGORITHMS.get(names.get("algorithm", ""), {}), "problem": problem, "data": data}
    return {group: options for group, options in found.items() if options}


def with_old_defaults(job: Mapping[str, Any], stored: Mapping[str, Any] | None = None) -> Content:
    """A job with the old default in place of today's, wherever its `stored` run has the old one.

    Without a stored run, it is a job of an old sweep that has not begun, and its problem and data get them all.
    A method that it names is not preconditioned, like the sweep's other jobs.
    """
    found = dict(job)
    if (
        stored is None
        and found.get("precondition") is None
        and chosen_names(job, ["algorithm"]) != {"algorithm": "auto"}
    ):
        found["precondition"] = "none"
    for group, options in _old_defaults(job).items():
        for key, (old, today) in options.items():
            kept = group != "algorithm" if stored is None else stored.get(group, {}).get(key) == old
            if kept and job[group].get(key, today) == today:
                found[group] = found[group] | {key: old}
    return found


@contextmanager
def explaining(stored: Content) -> Iterator[None]:
    """Add to a refusal of the `stored` run's data that the rules for reading them have changed, if they have."""
    try:
        yield
    except FedpdError as error:
        if stored.get("first_rules"):
            error.args = (
                f"{error} The first release of fedpd began this run, and today's rules may read its files otherwise. "
                "Its model still predicts. To train further, start a new run.",
            )
        raise


def task_as_begun(task: Task, stored: Content) -> Task:
    """A caller's linear model with the old defaults, if it is not the one that began the `stored` run as it is."""
    if task.origin.call is None or task.origin.fingerprint["data"] == stored["fingerprint"]["data"]:
        return task
    problem, setting = task.origin.call
    source = "file" if task.origin.about.get("encoding") else "auto"
    data = setting.data.options | {"name": source}
    old = with_old_defaults({"problem": problem, "data": data, "partition": setting.partition})
    del old["data"]["name"]
    return build_task(old["problem"], replace(setting, data=replace(setting.data, options=old["data"])))


def graph_as_begun(graph: Graph, topology: Any, seed: int, stored: Content) -> Graph:
    """The graph with its nodes in sorted order, if the `stored` run began before they were matched to sites by name."""
    if graph.fingerprint == stored["fingerprint"]["graph"]:
        return graph
    return build_graph(topology, graph.size, seed)


def _sweep(stored: Content) -> Content:
    return stored | {"old_defaults": True}


# checkpoint.npz

RENAMED_FIELDS: dict[str, dict[str, str | None]] = {
    "scaffold fedpd": {"own": "correction", "shared": "mean_correction"},
    "fedavg fedprox": {"own": None, "shared": None},
    "hippo": {"damping": None},
    "id2a mid2a": {"look": "check_every"},
    "dpda_s dpda_d dpda_tv dpda": {"bend": "lipschitz"},
}
"""Today's name of each field of these methods' states that had another, or None if it is gone."""


def checkpoint_header(header: Content, config: Content, history: list[dict[str, Any]]) -> Content:
    """A checkpoint's header in today's format. `config` and `history` are those of its folder."""
    if header["format"] == FORMAT:
        return header
    name = config["algorithm"]["name"]
    fields = next((fields for methods, fields in RENAMED_FIELDS.items() if name in methods.split()), {})
    header = {"measuring_seconds": 0.0, "planned_rounds": None} | header
    if "run" not in header:  # it is known by the last objectives that it has noted
        logged = {row["round"]: row.get("objective") for row in history}
        pairs = [(noted, logged.get(round_)) for round_, noted in header["recent"]]
        own = all(found is None or math.isclose(noted, found, rel_tol=1e-6) for noted, found in pairs)
        header["run"] = config.get("run") if own else "another"
    return header | {"state": _with_fields(header["state"], fields), "format": FORMAT}


def _with_fields(node: Content, names: Mapping[str, str | None]) -> Content:
    if "fields" not in node:
        return node
    fields = {names.get(key, key): _with_fields(entry, names) for key, entry in node["fields"].items()}
    return {"fields": {key: entry for key, entry in fields.items() if key}}


def with_buffers(stored: Tensor, fresh: Any, problem: Problem) -> Tensor:
    """A stored tensor with the buffers that a network changes, which the first release's x lacked."""
    carried = problem.losses.carried if isinstance(problem, Consensus) else 0
    if carried and isinstance(fresh, Tensor) and stored.shape[-1:] == (problem.width - carried,) != fresh.shape[-1:]:
        return torch.cat([stored, fresh[..., -carried:]], -1)
    return stored


# model.json

LINKS = {"poisson": "log", "gamma": "log", "negative_binomial": "log", "proportion": "logit"}


def _about(stored: Content) -> Content:
    loss = stored.get("loss")
    ours = "family" in stored or loss == "poisson"  # a plugin's loss could have a family's name
    about = stored | {"link": LINKS.get(loss, "identity") if ours and loss else "identity"}
    if encoding := dict(stored.get("encoding") or {}):
        about["first_rules"] = "inputs" in encoding and encoding.pop("rules", 1) == 1
        about["encoding"] = encoding
    return about


def with_first_schema(about: Content, read_config: Callable[[], Content]) -> Content:
    """The first release's model.json, with what it noted of its table only in its notes and its config."""
    if not about.get("first_rules") or "dialect" in about["encoding"]:
        return about
    options = read_config().get("data") or {}
    last = re.search(r"no header, so the columns are named 0 to (\d+)", "\n".join(about.get("notes", ())))
    columns = [str(place) for place in range(int(last[1]) + 1)] if last else []
    target = find_column(options["target"], columns, "the model") if columns and "target" in options else None
    encoding, headed = options.get("encoding") or "cp1252", False if last else None
    dialect = vars(Dialect(None, options.get("decimal"), encoding, options.get("sheet"), headed))
    return about | {"encoding": about["encoding"] | {"columns": columns, "target": target, "dialect": dialect}}


def as_first_read(table: Table, about: Content) -> Table:
    """New rows as the first release would have seen them, if it trained the model.

    It left out empty columns without a name, wrote a workbook's 0.5 as 0.5e0, and took 042 for 42 and a dash for a gap.
    """
    if not about.get("first_rules"):
        return table
    inputs, headed = about["encoding"]["inputs"], table.dialect.headed
    with_empty = len(table.names) <= max(len(about["encoding"]["columns"]), len(inputs))
    names, columns = [], []
    for name, column in zip(table.names, table.columns, strict=True):
        if with_empty or not column.is_empty or (headed and not name.startswith("Unnamed: ")):
            fractional = table.dialect.sheet is not None and re.fullmatch(r"-?\d+\.\d+", name)
            names.append(f"{name}e0" if fractional else name)
            columns.append(column)
    names = names if headed else [str(place) for place in range(len(names))]
    return replace(
        table, names=names, columns=columns, margins=(table.margins[0], table.margins[1] if with_empty else 0)
    )


def with_first_labels(table: Table, about: Content) -> Table:
    """New rows with their labels as the first release would have spelt them. The columns have the training's names."""
    if not about.get("first_rules"):
        return table
    columns = list(table.columns)
    for each in about["encoding"]["inputs"]:
        if each["categories"] is not None and table.has(each["name"]):
            gaps = {*MISSING, *(plain(code.casefold()) for code in table.reading.codes("missing", each["name"]))}
            labels = [plain(label) for label in table.texts(each["name"])]
            cells = np.array(["" if label.casefold() in gaps else label for label in labels], dtype=object)
            columns[table.places[name_key(each["name"])]] = Column(cells)
    return replace(table, columns=columns)
