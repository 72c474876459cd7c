"""Whether the names in a stored run stood for built-ins or for plugins.

A name that fedpd added after its first release can stand for either, by what is installed. So config.yaml lists those
that stood for fedpd's under `built_in`, as in `algorithm=NAME`. Any other such name stood for a plugin.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from fedpd.errors import FedpdError
from fedpd.functions.losses import losses
from fedpd.options import checked
from fedpd.registry import PREFIX, Registry, built_in, is_later_built_in
from fedpd.runtime.discovery import GROUPS


def _names(config: Mapping[str, Any]) -> Iterator[tuple[Registry[Any], str, str, str]]:
    """For each registered name in a job: its registry, its group and option in the job, and the name."""
    places = [*((registry, group, "name") for group, registry in GROUPS.items()), (losses, "problem", "loss")]
    for registry, group, option in places:
        if isinstance(config.get(group), Mapping) and isinstance(name := config[group].get(option), str):
            yield registry, group, option, name


def _later_built_ins(config: Mapping[str, Any]) -> list[str]:
    return [f"{registry.kind}={name}" for registry, _, _, name in _names(config) if is_later_built_in(registry, name)]


def _stamp(stored: Mapping[str, Any]) -> Sequence[str]:
    return checked("built_in", stored.get("built_in", ()), Sequence[str])


def stamped(config: dict[str, Any]) -> dict[str, Any]:
    """A job, as it is to be stored."""
    return config | {"built_in": ours} if (ours := _later_built_ins(config)) else config


def as_named_now(stored: Mapping[str, Any]) -> dict[str, Any]:
    """A stored job, with the names that its built-ins have beside the plugins that are loaded now."""
    config = {key: value for key, value in stored.items() if key != "built_in"}
    for registry, group, option, name in _names(stored):
        if f"{registry.kind}={name}" in _stamp(stored):
            config[group] = {**config[group], option: built_in(registry, name.removeprefix(PREFIX))}
    return config


def require_its_plugins(stored: Mapping[str, Any]) -> None:
    """A built-in must not go on with a run that a plugin of the same name began."""
    for choice in _later_built_ins(stored):
        if choice not in _stamp(stored):
            raise FedpdError(
                f"the run began with a plugin's {choice}, and not with fedpd's. "
                "Install that plugin, or name its file with plugins=."
            )
