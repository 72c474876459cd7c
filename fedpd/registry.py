"""Tables from names to plugins: one for each kind."""

import sys
from collections.abc import Callable, Iterator, Mapping
from functools import wraps
from typing import Any, Generic, TypeVar

from fedpd.errors import FedpdError, unknown
from fedpd.options import Option, checked, options_of
from fedpd.reserved import reserved

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])

Choice = str | Mapping[str, Any]
"""A plugin's name, or a mapping of `name` and some of its options."""

PREFIX = "fedpd."
"""Before the name of a built-in that came after the first release, it tells that from a plugin of the same name."""

NESTED = {"loss": "problem.loss", "term": "problem.term"}
"""The kinds that are chosen by an option of a problem, with their keys."""

_COMPACT: dict[Callable[..., Any], Callable[..., Any]] = {}


def split_choice(choice: Choice) -> tuple[str, dict[str, Any]]:
    if isinstance(choice, str):
        return choice, {}
    if not isinstance(choice, Mapping) or "name" not in choice:
        raise FedpdError(f"expected a name, or a mapping with a 'name' and options, not {choice!r}.")
    return choice["name"], {key: value for key, value in choice.items() if key != "name"}


def dotted(key: str, value: Any) -> dict[str, Any]:
    """A choice as the command line has it: its name at `key`, and each option at `key.OPTION`."""
    if not (isinstance(value, Mapping) and "name" in value):
        return {key: value}
    name, options = split_choice(value)
    return {key: name} | {k: v for option, each in options.items() for k, v in dotted(f"{key}.{option}", each).items()}


def without_paths(options: Any) -> Any:
    """A choice without the options that end in `path`. Those are each site's own, and are never sent."""
    if not isinstance(options, Mapping):
        return options
    return {key: without_paths(value) for key, value in options.items() if not str(key).endswith("path")}


class Registry(Generic[T]):
    """Named classes or functions that make a `T`. Their parameters with defaults are their options.

    The parameters of `common` are options of every entry, which the caller of `build` acts on.
    """

    def __init__(self, kind: str, common: Callable[..., Any] | None = None) -> None:
        self.kind = kind
        """What it holds, such as "loss"."""
        self.common = options_of(common) if common else {}
        """The options that every entry has."""
        self._built_ins: dict[str, Callable[..., T]] = {}
        self._plugins: dict[str, Callable[..., T]] = {}
        self._load_installed: Callable[[], None] = lambda: None

    def _find(self, name: object) -> Callable[..., T] | None:
        if not isinstance(name, str):
            return None
        if is_later_built_in(self, name):
            return self._built_ins[name.removeprefix(PREFIX)]
        return self._plugins.get(name, self._built_ins.get(name))

    def register(self, name: str) -> Callable[[F], F]:
        """A decorator that adds a class or function by this name. Its docstring is what `fedpd list` shows."""

        def add(factory: F) -> F:
            if not name.isidentifier():
                raise FedpdError(f"the {self.kind} name {name!r} must consist of letters, digits and underscores.")
            if name in self and not is_later_built_in(self, name):
                raise FedpdError(f"the {self.kind} name {name!r} is taken by {self._find(name).__module__}.")
            if "name" in options_of(factory):
                raise FedpdError(f"the {self.kind} {name!r} cannot have an option called 'name'.")
            if name in self:
                print(
                    f"warning: fedpd now has its own {self.kind} {name!r}. The name stays with the plugin from "
                    f"{factory.__module__}, and fedpd's is called '{PREFIX}{name}'.",
                    file=sys.stderr,
                )
            self._plugins[name] = factory
            return factory

        return add

    def remove(self, name: str) -> None:
        """Take an entry out again."""
        del (self._plugins if name in self._plugins else self._built_ins)[name]

    def __iter__(self) -> Iterator[str]:
        return iter([*(built_in(self, name) for name in self._built_ins), *self._plugins])

    def __contains__(self, name: object) -> bool:
        return self._find(name) is not None

    def __getitem__(self, name: str) -> Callable[..., T]:
        if name not in reserved(self.kind):  # an installed plugin may hold it
            self._load_installed()
        if (factory := self._find(name)) is None:
            raise unknown(self.kind, name, self)
        return factory

    def name_of(self, factory: Callable[..., T]) -> str:
        """The name that a class or function is registered by."""
        return next((name for name in self if self._find(name) is factory), factory.__name__)

    def options(self, name: str) -> dict[str, Option]:
        """An entry's options, each with its `hint` and `default`."""
        return options_of(self[name]) | self.common

    def resolve(self, choice: Choice) -> tuple[str, dict[str, Any]]:
        """The name and the value of every option, checked, with defaults filled in."""
        name, given = split_choice(choice)
        options, key_of_kind = self.options(name), NESTED.get(self.kind, self.kind)
        for key in given.keys() - options.keys():
            raise unknown(f"option of {key_of_kind}={name}:", key, options)
        return current_name(self, name), {
            key: checked(f"{key_of_kind}.{key}", given.get(key, option.default), option.hint)
            for key, option in options.items()
        }

    def build(self, choice: Choice, *arguments: Any) -> T:
        """Call an entry with these arguments and its options. A choice is a name, or a mapping with a `name`."""
        entry, options = _chosen(self, choice)
        return entry(*arguments, **options)


# These are not methods, since a registry's members are public.


def _chosen(registry: Registry[T], choice: Choice) -> tuple[Callable[..., T], dict[str, Any]]:
    """The entry, and the values of its own options, without those that all entries have."""
    name, options = registry.resolve(choice)
    return registry[name], {key: options[key] for key in options_of(registry[name])}


def seal(registry: Registry[Any], load_installed: Callable[[], None]) -> None:
    """Declare that all that is registered so far is built in, and say how to find the installed plugins."""
    registry._load_installed = load_installed
    factories = registry._built_ins | registry._plugins
    registry._built_ins = {name: factories[name] for name in reserved(registry.kind)} | factories
    registry._plugins = {}


def plugin_names(registry: Registry[Any]) -> set[str]:
    return set(registry._plugins)


def built_in(registry: Registry[Any], name: str) -> str:
    """What the built-in `name` is called, with the plugins that are loaded now."""
    return PREFIX + name if name in registry._plugins and name in registry._built_ins else name


def is_later_built_in(registry: Registry[Any], name: str) -> bool:
    """Whether a name stands for a built-in that came after the first release, and so might have been a plugin's."""
    bare = name.removeprefix(PREFIX)
    return bare in registry._built_ins and bare not in reserved(registry.kind) and name not in registry._plugins


def current_name(registry: Registry[Any], name: str) -> str:
    """The name with the prefix only if it is needed beside the plugins that are loaded now."""
    return built_in(registry, name.removeprefix(PREFIX)) if is_later_built_in(registry, name) else name


def lasting_name(registry: Registry[Any], name: str) -> str:
    """The name with the prefix wherever it can have one, so that it means the same with any plugins."""
    return PREFIX + name.removeprefix(PREFIX) if is_later_built_in(registry, name) else name


def changed_options(registry: Registry[Any], choice: Choice) -> dict[str, Any]:
    """Those that are given, and not at their defaults."""
    name, given = split_choice(choice)
    if not given:
        return {}
    values, options = registry.resolve(choice)[1], registry.options(name)
    return {key: value for key, value in values.items() if key in given and value != options[key].default}


def label(registry: Registry[Any], choice: Choice, lasting: bool = False) -> str:
    """The name, with its `changed_options`."""
    name = (lasting_name if lasting else current_name)(registry, split_choice(choice)[0])
    changed = ", ".join(f"{key}={value!r}" for key, value in changed_options(registry, choice).items())
    return name + f"({changed})" * bool(changed)


def expanded_by(expand: Callable[[Any], Any]) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """For a built-in that makes its result in a compact form. Other programs get it expanded, as from any entry."""

    def wrap(compact: Callable[..., Any]) -> Callable[..., Any]:
        @wraps(compact, updated=())
        def entry(*arguments: Any, **options: Any) -> Any:
            return expand(compact(*arguments, **options))

        _COMPACT[entry] = compact
        return entry

    return wrap


def build_compact(registry: Registry[Any], choice: Choice, *arguments: Any) -> Any:
    """`build`, but in the compact form if the entry has one."""
    entry, options = _chosen(registry, choice)
    return _COMPACT.get(entry, entry)(*arguments, **options)
