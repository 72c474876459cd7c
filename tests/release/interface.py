"""The public interface of the fedpd that is imported, as plain values: what it exports, and its keys."""

import inspect
import json
from dataclasses import fields, is_dataclass
from typing import Literal, get_args, get_origin

import numpy as np
import torch

import fedpd
import fedpd.plugin
from fedpd.network.network import Network
from fedpd.network.topologies import build_graph
from fedpd.options import checked, options_of
from fedpd.runtime.discovery import REGISTRIES
from fedpd.runtime.job import KEYS
from fedpd.runtime.loggers import Logging

TRIAL_VALUES = [None, True, -1, 0, 0.5, 1, 12, "text", [0.5, 1], [1, 12], ["text"], [[1, 2]]]
"""An option must go on taking each of these that it takes now."""


def parameters(function):
    """As they are written in a signature, without annotations."""
    signature = inspect.signature(function)
    bare = [each.replace(annotation=each.empty) for each in signature.parameters.values()]
    text = str(signature.replace(parameters=bare, return_annotation=signature.empty))
    return [] if text == "()" else text[1:-1].split(", ")


def _instances():
    """One of each class that sets attributes in its constructor."""
    rows, target = np.eye(3), np.arange(3.0)
    return [
        fedpd.Client(torch.nn.Linear(3, 1), torch.nn.MSELoss(), rows, target),
        fedpd.Constraint((rows, target)),
        fedpd.LinearClient(rows, target),
        fedpd.Party(rows),
        fedpd.linear_model(rows, target, "least_squares").problem,
        fedpd.linear_model(rows, target, "elastic_net", partition="vertical").problem,
        Network(build_graph("ring", 3, 0)),
        fedpd.plugin.losses,
    ]


def _members(kind, instances):
    """Methods with their parameters, and attributes with None. What comes from torch or Python is left out."""
    names = {field.name for field in fields(kind)} if is_dataclass(kind) else set()
    for base in kind.__mro__:
        if base.__module__.startswith("fedpd."):
            names |= {*vars(base), *vars(base).get("__annotations__", ())}
    for instance in instances:
        if isinstance(instance, kind):
            names |= set(dir(instance)) - set(dir(torch.nn.Module()))
    names = (name for name in names if not name.startswith("_") or name in ("__len__", "__iter__", "__getitem__"))
    members = {name: getattr(kind, name, None) for name in sorted(names)}
    return {name: parameters(member) if inspect.isfunction(member) else None for name, member in members.items()}


def exports():
    """Every exported name and public member, with its parameters if it can be called."""
    found, instances = {}, _instances()
    for module in (fedpd, fedpd.plugin):
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            is_class = inspect.isclass(value)
            has_signature = inspect.isfunction(value) or (is_class and inspect.isfunction(value.__init__))
            found[path] = parameters(value) if has_signature else None
            members = _members(value if is_class else type(value), instances)
            found |= {f"{path}.{member}": each for member, each in members.items()}
    return found


def must_implement():
    """The abstract methods of each exported class. One more would break every subclass."""
    classes = {name: getattr(fedpd.plugin, name) for name in fedpd.plugin.__all__}
    return {name: sorted(getattr(kind, "__abstractmethods__", ())) for name, kind in classes.items()}


def options():
    """Every key, as `KEY` or `GROUP=CHOICE OPTION`, with its type and default."""
    found = dict(KEYS) | {f"logger {key}": option for key, option in options_of(Logging).items()}
    for kind, registry in REGISTRIES.items():
        found |= {f"{kind}={name} {key}": each for name in registry for key, each in registry.options(name).items()}
    return found


def accepts(hint, value):
    try:
        checked("key", value, hint)
    except fedpd.FedpdError:
        return False
    return True


def _named_values(hint):
    if get_origin(hint) is Literal:
        return list(get_args(hint))
    inner = [value for argument in get_args(hint) for value in _named_values(argument)]
    return inner + [[value] for value in inner]


def plain(value):
    return json.loads(json.dumps(value))


def describe():
    def key(option):
        values = [value for value in (*TRIAL_VALUES, *_named_values(option.hint)) if accepts(option.hint, value)]
        return {"default": plain(option.default), "accepts": values}

    return {
        "exports": exports(),
        "must_implement": must_implement(),
        "choices": {kind: list(registry) for kind, registry in REGISTRIES.items()},
        "keys": {name: key(option) for name, option in options().items()},
    }
