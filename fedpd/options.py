"""Options are the annotated parameters of a plugin. This module lists them and checks their values."""

import inspect
import math
import numbers
import os
import sys
import types
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path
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

_WORDS: dict[Any, str] = {
    float: "a number",
    int: "a whole number",
    bool: "true or false",
    str: "text",
    type(None): "null",
    Path: "a path",
    Any: "any value",
}
_UNIONS = (Union, types.UnionType)
_LISTS = (Sequence, list, tuple)
_MAPPINGS = (Mapping, dict)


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
            with suppress(NameError, AttributeError):
                hint = eval(hint, vars(sys.modules[factory.__module__]))
        hint = Any if hint is parameter.empty else hint
        if not _is_checkable(hint):
            raise FedpdError(
                f"the option {name!r} of {factory.__name__} has the annotation {hint}, which cannot be checked. Use a "
                "class, a Literal, a list, tuple, dict or union of those, or Any."
            )
        found[name] = Option(hint, parameter.default)
    return found


def _is_checkable(hint: Any) -> bool:
    origin, arguments = get_origin(hint), get_args(hint)
    if origin is Annotated:
        return _is_checkable(arguments[0]) and all(isinstance(each, Bound | str) for each in arguments[1:])
    if origin in (*_UNIONS, *_LISTS, *_MAPPINGS):
        return all(each is ... or _is_checkable(each) for each in arguments)
    if hint is Any or origin in (Literal, Callable):
        return True
    try:
        isinstance(None, hint)
    except TypeError:
        return False
    return True


def alternatives(hint: Any) -> list[Any]:
    """The types of a union, or the one type; without their bounds."""
    origin, arguments = get_origin(hint), get_args(hint)
    if origin is Annotated:
        return alternatives(arguments[0])
    return [each for argument in arguments for each in alternatives(argument)] if origin in _UNIONS else [hint]


def fixed_words(hint: Any) -> list[Any]:
    """Those of its Literals. They are no paths, and no names in a registry."""
    return [word for each in alternatives(hint) if get_origin(each) is Literal for word in get_args(each)]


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
    origin, arguments = get_origin(hint) or hint, get_args(hint)
    if origin is Annotated:
        return ", and ".join(bound.text for bound in _bounds(hint)) or describe(arguments[0])
    if origin in _UNIONS:
        return ", or ".join(describe(argument) for argument in arguments)
    if origin is Literal:
        return "one of " + " | ".join(map(str, arguments))
    if origin is tuple and arguments and ... not in arguments:
        return f"a list of {len(arguments)} ({'; '.join(map(describe, arguments))})"
    if origin in _LISTS:
        return f"a list (each entry {describe(arguments[0])})" if arguments else "a list"
    if origin in _MAPPINGS:
        return "a mapping"
    return _WORDS.get(hint) or f"a Python {origin.__name__}"


def _bounds(hint: Any) -> list[Bound]:
    return [each for each in get_args(hint)[1:] if isinstance(each, Bound)]


def _convert(value: Any, hint: Any) -> Any:
    origin, arguments = get_origin(hint) or hint, get_args(hint)
    number = isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)
    if origin is Annotated:
        value = _convert(value, arguments[0])
        if all(bound.holds(value) for bound in _bounds(hint)):
            return value
    elif origin in _UNIONS:
        for argument in arguments:
            with suppress(ValueError):
                return _convert(value, argument)
    elif origin is Literal:
        if value in arguments:
            return value
    elif origin in _LISTS:
        if isinstance(value, list | tuple):
            fixed = origin is tuple and arguments and ... not in arguments
            hints = arguments if fixed else [arguments[0] if arguments else Any] * len(value)
            entries = [_convert(*pair) for pair in zip(value, hints, strict=True)]
            return entries if origin is list else tuple(entries)
    elif origin in _MAPPINGS:
        if isinstance(value, Mapping):
            keys, values = arguments or (Any, Any)
            return {_convert(key, keys): _convert(each, values) for key, each in value.items()}
    elif hint in (float, int):
        if number and (hint is float or value == int(value)):
            return hint(value)
    elif hint in (str, Path):
        if isinstance(value, str | os.PathLike):
            return os.fspath(value) if hint is str else Path(value)
    elif hint is Any or isinstance(value, origin):
        return value
    raise ValueError
