"""Conversion between Hydra's configs and jobs, which are plain mappings."""

import re
from collections.abc import Container, Iterable, Iterator
from contextlib import chdir, contextmanager
from pathlib import Path
from typing import Any

import yaml
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import InterpolationKeyError, OmegaConfBaseException

from fedpd.cli.overrides import OURS, REFERENCE, literal, parse, protected
from fedpd.cli.sources import PRESET, option_defaults, preset_key, unreadable
from fedpd.data.paths import names_several
from fedpd.errors import FedpdError, unknown
from fedpd.registry import NESTED, current_name
from fedpd.runtime.discovery import CHOSEN, GROUPS, load_plugins
from fedpd.runtime.job import (
    DEFAULT_CHOICES,
    KEYS,
    Config,
    JobConfig,
    group_options,
    without_stamps,
)
from fedpd.runtime.loggers import logger_choice
from fedpd.storage import EXPONENT, bounded_yaml
from fedpd.store.migrate import migrated


@contextmanager
def plain_errors() -> Iterator[None]:
    """Turn what Hydra and OmegaConf raise into a `FedpdError` of one line."""
    try:
        yield
    except (HydraException, OmegaConfBaseException, ValueError, yaml.YAMLError) as error:
        text = f"{error}\n{error.__cause__ or ''}" if isinstance(error, HydraException) else str(error)
        where = f" in {key}" if (key := getattr(error, "full_key", None)) else ""
        cause = " ".join(re.sub(r"\n +(full_key|reference_type|object_type)[:=].*", "", text).split()).rstrip(".")
        hint = r" If it is meant as text, write \${ for ${." if isinstance(error, InterpolationKeyError) else ""
        raise FedpdError(f"cannot compose the configuration{where}: {cause}.{hint}") from None


def read_job(path: Path) -> Config:
    """Read a YAML file with the command line's keys, such as a run's config.yaml."""
    try:
        job = yaml.load(bounded_yaml(path.read_bytes()), _Loader)
    except (OSError, yaml.YAMLError) as error:
        raise unreadable(path, error) from None
    if not isinstance(job, dict):
        raise FedpdError(f"{path} must hold keys and values, as `fedpd --cfg` prints them.")
    if "format" in job:  # a repeat of a run gets a folder of its own
        job = migrated("config", job, path)
        job.pop("out", None)
    return job


class _Loader(yaml.SafeLoader):
    """Reads 1e-4 as a number and 2024-01-31 as text, as Hydra does."""


_Loader.add_implicit_resolver(*EXPONENT)
_Loader.add_constructor("tag:yaml.org,2002:timestamp", _Loader.construct_yaml_str)


def as_primary(keys: Config, typed: Container[str]) -> Config:
    """A file of keys, as a config over ours. Its options are presets, so they lapse if another choice is typed."""
    if "plugins" not in typed and "${" not in str(named := keys.get("plugins") or []):
        load_plugins([named] if isinstance(named, str) else map(str, named))
    escaped = literal if "format" in keys else protected
    keys = escaped(without_stamps(keys, replaced=typed))
    if "logger" in typed:
        keys.pop("logger", None)
    elif "name" not in (logger := keys.get("logger") or {"name": None}) and isinstance(logger, dict):
        keys["logger"] = {"name": logger_choice({"tensorboard": logger.get("tensorboard", True)})["name"]} | logger
    picks, presets = {}, {}
    for group in (*CHOSEN, "experiment"):
        choice = keys.pop(group, None)
        options = {"name": choice} if isinstance(choice, str) else choice or {}
        if not isinstance(options, dict) or (options and "name" not in options):
            raise FedpdError(f"{group} must be a name, or a mapping with a `name` and options, not {choice!r}.")
        if options:
            picks[group] = name = str(options.pop("name"))
            if options and group in CHOSEN:
                presets[group] = {preset_key(current_name(CHOSEN[group], name)): options}
    defaults = ["fedpd", "_self_", *({f"override {group}": name} for group, name in picks.items())]
    with plain_errors():
        merged = OmegaConf.merge({"defaults": defaults, "presets": presets}, keys)
    return OmegaConf.to_container(merged)  # type: ignore[return-value]


def plugins_of(config: DictConfig) -> list[str]:
    named = value_of(config, "plugins") or []
    return [str(name) for name in (named if isinstance(named, list) else [named])]


def value_of(config: DictConfig, key: str) -> Any:
    """The value of a key, interpolated and as plain Python."""
    with plain_errors():
        value = "???" if OmegaConf.is_missing(config, key) else config.get(key)
        return OmegaConf.to_container(value, resolve=True) if OmegaConf.is_config(value) else value


@plain_errors()
def job_of(config: DictConfig, hydra: Any) -> JobConfig:
    """The checked job that a composed config stands for. `hydra` is that config's node of this name."""
    hydra = OmegaConf.to_container(hydra)
    if not hydra["job"]["chdir"]:
        return _job_of(config, hydra)
    with chdir(hydra["runtime"]["cwd"]):  # paths mean what they meant where they were typed
        return _job_of(config, hydra).with_absolute_paths()


def _job_of(config: DictConfig, hydra: Any) -> JobConfig:
    load_plugins(plugins_of(config))
    written, typed = as_written(config), [parse(override) for override in hydra["overrides"]["task"]]
    job = {key: value_of(config, key) for key in KEYS if key in written}
    for group in CHOSEN:
        picked = [each for each in typed if each.key_or_group == group and not each.is_delete()]
        deleted = {each.key_or_group for each in typed if each.is_delete()}
        if group in written:
            job[group] = _choice(config, group, written[group], picked[-1].value() if picked else None, deleted)
    if "problem" in job:
        job["problem"] |= {kind: both for kind in NESTED if (both := _nested(config, job["problem"], kind, typed))}
    job.setdefault("logger", {"name": "csv", "progress": True})
    _require_used(written, hydra, job)
    return JobConfig.of(job)


def as_written(config: DictConfig) -> Config:
    """The keys of a config, not interpolated, and without the options that are at their defaults."""
    keys: Any = OmegaConf.to_container(OmegaConf.masked_copy(config, [str(key) for key in config if key != "hydra"]))
    for group in CHOSEN:
        if isinstance(keys.get(group), dict):
            keys[group] = {key: value for key, value in keys[group].items() if not str(value).startswith(PRESET)}
    return keys


def _choice(config: DictConfig, group: str, written: Any, typed: Any, deleted: set[str]) -> Config:
    if isinstance(written, dict):
        given = {key: _option(config, group, key, text) for key, text in written.items()}
        name = given.get("name")
    else:
        given, name = {}, value_of(config, group)
    if not isinstance(name, str):
        raise FedpdError(
            f"the config of {group} names no registered choice. Begin your file with `defaults: [NAME]` or "
            f"`name: NAME`, where NAME is from `fedpd list {group}`."
        )
    registry = CHOSEN[group]
    name = current_name(registry, name)
    if typed in registry and current_name(registry, typed) != name:
        raise FedpdError(
            f"{group}={typed} is overwritten with {name!r}. A config must choose in its `defaults`, as in "
            f"`- override /{group}: {name}`."
        )
    if group in ("data", "topology") and "path" in given and not typed and "path" not in group_options(group, name):
        name = "sites" if group == "data" and names_several(given["path"]) else "file"
    presets = _presets(config, group).get(preset_key(name))
    wanted = (key for key in presets or () if key not in given and f"{group}.{key}" not in deleted)
    preset = {key: value_of(presets, key) for key in wanted}
    return ({"progress": True} if group == "logger" else {}) | preset | given | {"name": name}


def _nested(config: DictConfig, problem: Config, kind: str, typed: list[Any]) -> Config | None:
    """The problem's loss or term with the options that were typed for it, or None if none were.

    Hydra cannot hold `problem.loss=NAME problem.loss.OPTION=…` at once: the later replaces the earlier.
    """
    key, given = NESTED[kind], problem.get(kind)
    words = {each.key_or_group: each.value() for each in typed if not each.is_delete()}
    options = {word.removeprefix(f"{key}."): value for word, value in words.items() if word.startswith(f"{key}.")}
    if not options:
        return None
    preset: Any = _presets(config, "problem").get(preset_key(problem["name"])) or {}
    usual = option_defaults("problem", problem["name"]).get(kind)
    base = words.get(key) or (value_of(preset, kind) if kind in preset else usual)
    both = ({"name": base} if isinstance(base, str) else dict(base or {})) | options
    if isinstance(given, dict):
        both |= given
    if "name" not in both:
        raise FedpdError(f"{key}.{next(iter(options))} needs a choice, as in {key}=NAME. See `fedpd list {kind}`.")
    return both


def _option(config: DictConfig, group: str, key: str, written: Any) -> Any:
    """The value of one option of a choice, interpolated unless it may name a column.

    A column may be called ${price}. If that was meant as an interpolation, the reader says that it is missing.
    """
    if group in ("data", "partition") and {*re.findall(r"(?<!\\)\$\{(\w+)\}", str(written))} - {*config}:
        return written
    return value_of(config[group], key)


def _presets(config: DictConfig, group: str) -> Any:
    everything = config.get("presets") or {}
    _require_known("group in presets:", everything, CHOSEN)
    presets = everything.get(group) or {}
    _require_known(
        f"{group} in presets:", presets, [*map(preset_key, CHOSEN[group]), DEFAULT_CHOICES.get(group, "csv")]
    )
    for name in presets:
        if not isinstance(presets[name], DictConfig | None):
            raise FedpdError(f"presets.{group}.{name} must hold options, as in presets.algorithm.extra.step_size.")
    return presets


def _require_known(kind: str, given: Any, known: Iterable[str]) -> None:
    if not isinstance(given, DictConfig | dict):
        raise FedpdError("presets must be by group, choice and option, as in presets.algorithm.extra.step_size.")
    names = set(known)
    if stray := [name for name in given if name not in names]:
        raise unknown(kind, stray[0], names)


def _require_used(written: Config, hydra: Any, job: Config) -> None:
    """Refuse a key of the user's own that no interpolation uses, since it is a misspelling and no variable."""
    used = {re.split(r"[.\[]", name.lstrip("."))[0] for name in _references(repr([written, hydra]))}
    unused = [key for key in written if key not in {*used, *CHOSEN, *KEYS, "measure", "presets"}]
    if not unused:
        return
    key = unused[0]
    if key == "experiment":
        raise FedpdError("a config must choose its experiment in its `defaults`, as in `- override experiment: NAME`.")
    dotted = [f"{g}.{option}" for g in GROUPS if g in job for option in group_options(g, job[g]["name"])]
    if meant := [known for known in dotted if known.endswith(f".{key}")]:
        raise FedpdError(f"unknown key {key!r}. Did you mean {meant[0]!r}?")
    raise unknown("key", key, OURS)


def _references(text: str) -> list[str]:
    return [*REFERENCE.findall(text), *re.findall(r"\$\{oc\.[\w.]+:[\s\\'\"]*([\w.]+)", text)]
