"""From overrides to a job. Hydra composes the groups, whose nodes are made from the registries."""

import re
from importlib.resources import files
from pathlib import Path
from typing import Any

import yaml
from hydra import compose, initialize_config_module
from hydra.core.config_store import ConfigStore
from hydra.errors import HydraException
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from fedpd.cli.overrides import Overrides
from fedpd.data.paths import names_several
from fedpd.errors import FedpdError, unknown
from fedpd.registry import built_in, current_name, split_choice
from fedpd.runtime.checkpoint import require_format
from fedpd.runtime.discovery import GROUPS, load_plugins
from fedpd.runtime.job import DEFAULT_CHOICES, KEYS, Config, group_options, resolve
from fedpd.runtime.provenance import as_named_now

FILE_GROUPS = ("logger", "experiment")


def shipped(group: str) -> dict[str, str]:
    """The text of each YAML file of a group, by name."""
    entries = sorted(files("fedpd.conf").joinpath(group).iterdir(), key=lambda entry: entry.name)
    return {
        entry.name.removesuffix(".yaml"): entry.read_text("utf-8") for entry in entries if entry.name.endswith(".yaml")
    }


def read_job(path: Path) -> Config:
    """A YAML file with the command line's keys, such as a run's config.yaml."""
    try:
        job = yaml.load(path.read_bytes(), _Loader)
    except (OSError, yaml.YAMLError) as error:
        raise FedpdError(f"cannot read {path}: {' '.join(str(getattr(error, 'strerror', error)).split())}.") from None
    if not isinstance(job, dict):
        raise FedpdError(f"{path} must hold keys and values, as `fedpd --cfg` prints them.")
    if "format" in job:  # a repeat of a run gets a folder of its own
        require_format(job["format"], path)
        job.pop("out", None)
    return job


class _Loader(yaml.SafeLoader):
    """Reads 1e-4 as a number, as Hydra does."""


_Loader.add_implicit_resolver("tag:yaml.org,2002:float", re.compile(r"[-+]?\d+\.?\d*[eE][-+]?\d+$"), None)


def compose_job(overrides: Overrides, base: Config | None = None) -> Config:
    """In rising order of precedence: the defaults, the experiment, the `base` file, and the overrides."""
    base = base or {}
    plugins = overrides.get("plugins", base.get("plugins")) or []
    load_plugins([plugins] if isinstance(plugins, str) else plugins)
    base = as_named_now(base, replaced=overrides)
    picks = {group: split_choice(base[group])[0] for group in GROUPS if group in base}
    picks |= {group: overrides[group] for group in (*GROUPS, *FILE_GROUPS) if overrides.get(group) is not None}
    for group in ("data", "topology"):
        if f"{group}.path" in overrides and group not in picks:
            picks[group] = "sites" if group == "data" and names_several(overrides["data.path"]) else "file"
    picks |= {group: current_name(GROUPS[group], str(picks[group])) for group in GROUPS if group in picks}
    job = _composed(picks, overrides.get("rounds", base.get("rounds")))
    presets = job.pop("presets")
    for group in GROUPS:
        name = job[group]["name"]
        for preset, options in presets.get(group, {}).items():
            job[group] |= options if built_in(GROUPS[group], preset) == name else {}
        if group in base and current_name(GROUPS[group], str(split_choice(base[group])[0])) == name:
            job[group] |= split_choice(base[group])[1]
    job |= {key: value for key, value in base.items() if key not in GROUPS and key not in picks}
    for key, value in overrides.items():
        group, dot, option = key.partition(".")
        if dot and isinstance(job.get(group), dict) and option != "name":
            job[group][option] = value
        elif key in KEYS:
            job[key] = value
        elif key not in (*GROUPS, *FILE_GROUPS):
            dotted = [f"{g}.{o}" for g in GROUPS for o in group_options(g, job[g]["name"])]
            if meant := [known for known in dotted if known.endswith(f".{key}")]:
                raise FedpdError(f"unknown key {key!r}. Did you mean {meant[0]!r}?")
            raise unknown("key", key, [*GROUPS, *FILE_GROUPS, *KEYS])
    return resolve(job)


def _composed(picks: dict[str, Any], rounds: Any) -> Config:
    """An experiment's presets may refer to `rounds`."""
    store = ConfigStore.instance()
    for group, registry in GROUPS.items():
        names = {*registry, DEFAULT_CHOICES[group]}
        if str(picks.get(group, DEFAULT_CHOICES[group])) not in names:
            raise unknown(group, picks[group], names)
        for name in names:
            store.store(group=group, name=name, node={"name": name})
    for group in FILE_GROUPS:
        if group in picks and str(picks[group]) not in shipped(group):
            raise unknown(group, picks[group], shipped(group))
    try:
        with initialize_config_module("fedpd.conf", version_base="1.3"):
            composed = compose("config", [f"{group}={name}" for group, name in picks.items()])
        if isinstance(rounds, int) and rounds and "rounds" in composed:
            composed.rounds = rounds
        return OmegaConf.to_container(composed, resolve=True)  # type: ignore[return-value]
    except (HydraException, OmegaConfBaseException) as error:
        raise FedpdError(f"cannot compose the configuration: {str(error).splitlines()[0]}") from None
