"""Options are the annotated parameters of a plugin. This module lists them and checks their values."""

import inspect
import math
import numbers
import os
import sys
import types
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Annotated, Any, Literal, Union, get_args, get_origin

from fedpd.errors import FedpdError


@dataclass(frozen=True)
class Bound:
    text: str
    holds: Callable[[float], bool]


Positive = Annotated[float, Bound("a number above 0", lambda v: v > 0)]
"""An option's type: a number above 0.

Examples:
    >>> def plugin(step_size: Positive | None = None): ...
"""
NonNegative = Annotated[float, Bound("a number of 0 or more", lambda v: v >= 0)]
"""An option's type: a number of 0 or more.

Examples:
    >>> def plugin(l2: NonNegative = 0.0): ...
"""
Share = Annotated[float, Bound("a number from 0 to 1", lambda v: 0 <= v <= 1)]
"""An option's type: a number from 0 to 1.

Examples:
    >>> def plugin(tau: Share = 0.5): ...
"""
PositiveShare = Annotated[float, Bound("a number above 0 and at most 1", lambda v: 0 < v <= 1)]
"""An option's type: a number above 0 and at most 1.

Examples:
    >>> def plugin(probability: PositiveShare = 0.1): ...
"""
BelowOne = Annotated[float, Bound("a number from 0 to below 1", lambda v: 0 <= v < 1)]
"""An option's type: a number from 0 to below 1.

Examples:
    >>> def plugin(momentum: BelowOne = 0.9): ...
"""
Count = Annotated[int, Bound("a whole number of 1 or more", lambda v: v >= 1)]
"""An option's type: a whole number of 1 or more.

Examples:
    >>> def plugin(epochs: Count = 1): ...
"""
Natural = Annotated[int, Bound("a whole number of 0 or more", lambda v: 0 <= v < 2**63)]

_WORDS = {float: "a number", int: "a whole number", bool: "true or false", str: "text", type(None): "null"}


@dataclass(frozen=True)
class Option:
    hint: Any
    default: Any


@cache
def options_of(factory: Any) -> dict[str, Option]:
    """The parameters of a class or function that have defaults."""
    found = {}
    for name, parameter in inspect.signature(factory).parameters.items():
        if parameter.default is parameter.empty:
            continue
        hint = parameter.annotation
        if isinstance(hint, str):  # the module postpones its annotations
            hint = eval(hint, vars(sys.modules[factory.__module__]))
        found[name] = Option(hint, parameter.default)
    return found


def takes(function: Any, /, *arguments: Any, **keywords: Any) -> bool:
    """Whether it can be called with these, as far as its signature tells."""
    try:
        inspect.signature(function).bind(*arguments, **keywords)
    except TypeError:
        return False
    except ValueError:  # it has no signature, as in TorchScript
        pass
    return True


def checked(key: str, value: Any, hint: Any) -> Any:
    """`value` as the type that `hint` names, or an error that names `key`."""
    try:
        return _convert(value, hint)
    except (ValueError, OverflowError):
        raise FedpdError(f"{key} must be {describe(hint)}, not {value!r}.") from None


def check_fields(frozen: Any, prefix: str = "") -> None:
    """Check and convert the options of a frozen dataclass, in place."""
    kind: Any = type(frozen)
    for name, option in options_of(kind).items():
        object.__setattr__(frozen, name, checked(prefix + name, getattr(frozen, name), option.hint))


def describe(hint: Any) -> str:
    origin, arguments = get_origin(hint), get_args(hint)
    if origin is Annotated:
        return arguments[1].text
    if origin in (Union, types.UnionType):
        return ", or ".join(describe(argument) for argument in arguments)
    if origin is Literal:
        return "one of " + " | ".join(map(str, arguments))
    if origin is Sequence:
        return f"a list (each entry {describe(arguments[0])})"
    if origin is Mapping:
        return "a mapping"
    return _WORDS.get(hint, "any value")


def _convert(value: Any, hint: Any) -> Any:
    origin, arguments = get_origin(hint), get_args(hint)
    number = isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)
    if origin is Annotated:
        value = _convert(value, arguments[0])
        if arguments[1].holds(value):
            return value
    elif origin in (Union, types.UnionType):
        for argument in arguments:
            try:
                return _convert(value, argument)
            except ValueError:
                continue
    elif origin is Literal:
        if value in arguments:
            return value
    elif origin is Sequence:
        if isinstance(value, list | tuple):
            return tuple(_convert(entry, arguments[0]) for entry in value)
    elif hint is float and number:
        return float(value)
    elif hint is int and number and value == int(value):
        return int(value)
    elif hint is str and isinstance(value, str | os.PathLike):
        return os.fspath(value)
    elif hint not in _WORDS or (hint in (bool, type(None)) and isinstance(value, hint)):
        return value
    raise ValueError
