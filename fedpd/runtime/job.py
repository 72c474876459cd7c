"""A job: every key of a run, with its checked value.

The command line, `fedpd.run`, `solve`, a stored run and a site all make a `JobConfig`. A new key is one more field of
it with a default: Hydra, `fedpd.run`, config.yaml and the comparison of ranks take it from there.
"""

from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal

from fedpd.errors import FedpdError, unknown
from fedpd.importing import located, located_member, with_located_targets, without_folders
from fedpd.models.catalog import DType
from fedpd.options import (
    Count,
    Natural,
    NonNegative,
    Option,
    Positive,
    PositiveShare,
    checked,
    checked_options,
    fixed_words,
    options_of,
)
from fedpd.pooled.preconditioning import Precondition
from fedpd.registry import (
    NESTED,
    PREFIX,
    Choice,
    built_in,
    chosen_names,
    own_name,
    plugin_names,
    renamed,
    split_choice,
    without_paths,
)
from fedpd.runtime.discovery import CHOSEN, GROUPS, REGISTRIES, load_plugins
from fedpd.runtime.loggers import logger_choice
from fedpd.runtime.metrics import Metric
from fedpd.store.folder import RunFolder, version_of
from fedpd.store.migrate import FORMAT, SETTLING_KEYS, migrated, with_old_defaults
from fedpd.store.resuming import differences
from fedpd.transport.gloo import TIMEOUT_SECONDS

Config = dict[str, Any]
"""Keys and values as plain Python: a job as it is typed or stored, or one choice with its `name` and options."""
DEFAULT_CHOICES = {
    "algorithm": "auto",
    "problem": "logistic",
    "data": "auto",
    "partition": "iid",
    "topology": "small_world",
    "compression": "none",
    "attack": "none",
}
STAMPS = ("format", "from_plugins", "first_rules", "by_site", "run", "fingerprint", "versions")
"""The keys of a stored config that are not settings."""
FREE_ON_RESUME = ("rounds", "tol", "workers", "device", "timeout", "checkpoint_every", "logger", "plugins", "out")
FILE_FORMAT = ("header", "body", "separator", "decimal", "encoding", "sheet")


@dataclass(frozen=True)
class JobConfig:
    """Make one with `of`, which checks it. docs/reference.md says what each key does."""

    algorithm: Config
    problem: Config
    data: Config
    partition: Config
    topology: Config
    compression: Config
    attack: Config
    logger: Config

    clients: Count | None = None
    workers: Count = 1
    device: str = "cpu"
    dtype: DType | None = None
    timeout: Positive = TIMEOUT_SECONDS
    plugins: Sequence[str] | str = ()
    rounds: Natural | None = None
    tol: NonNegative | None = None
    reference: Literal["auto", "none"] | float | None = "auto"
    participation: PositiveShare | Literal["one"] | Sequence[PositiveShare] = 1.0
    seed: Natural = 0
    out: str | None = None
    checkpoint_every: Natural | None = None
    metrics: Sequence[Metric] = ()
    exchange_cost: NonNegative = 1.0
    gradient_cost: NonNegative = 1.0
    precondition: Precondition | None = None
    keep_best: str | None = None

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> "JobConfig":
        """The job for some keys, or for a stored config. Its plugins are loaded, and defaults are filled in."""
        given = without_stamps(given)
        if others := [key for key in given if key not in (*CHOSEN, *KEYS)]:
            raise unknown("key", others[0], [*CHOSEN, *KEYS])
        values = checked_options(KEYS, {key: given[key] for key in given if key in KEYS}, "", "key")
        values["plugins"] = _loaded(values["plugins"])
        choices: Any = {group: _choice(group, given.get(group, default)) for group, default in DEFAULT_CHOICES.items()}
        return cls(**choices, logger=logger_choice(given.get("logger")), **values)

    def config(self) -> Config:
        """Every key with its value."""
        groups = {group: dict(getattr(self, group)) for group in GROUPS}
        return groups | {key: getattr(self, key) for key in KEYS} | {"logger": dict(self.logger)}

    def stamped(self, without: Container[str] = ()) -> Config:
        """The config for config.yaml or for a worker. It says which names are plugins', so it holds anywhere."""
        config, from_plugins = {key: value for key, value in self.config().items() if key not in without}, []
        for key, name in _names(config).items():
            config = renamed(config, key, name.removeprefix(PREFIX))
            if name in plugin_names(_registry_at(key)):
                from_plugins.append(key)
        return {"format": FORMAT} | config | {"from_plugins": from_plugins}

    @property
    def folder(self) -> RunFolder | None:
        return RunFolder(Path(self.out).expanduser()) if self.out else None

    def with_absolute_paths(self) -> "JobConfig":
        """The same job, which holds from any working folder."""
        groups: Any = {group: _with_absolute_paths(group, getattr(self, group)) for group in GROUPS}
        return replace(self, **groups)

    def as_begun(self, stored: Config) -> "JobConfig":
        """This job with what `auto` and the defaults stood for when its `stored` run began."""
        config = self.config()
        if self.algorithm["name"] == "auto":  # another release or machine may choose otherwise
            others = [key for key in (*GROUPS, *NESTED.values()) if key != "algorithm"]
            config["algorithm"] = _choice("algorithm", _as_named_now(stored, replaced=others)["algorithm"])
        if self.precondition in (None, "auto"):
            config["precondition"] = stored["precondition"]
        return JobConfig(**with_old_defaults(config, stored))

    def changed_keys(self, folder: RunFolder, free: Container[str] = FREE_ON_RESUME) -> list[str]:
        """The keys in which this job differs from the one that began the run in a folder."""
        stored = folder.read_config()
        now = self.as_begun(stored).stamped()
        return differences(stored, now, [key for key in self.config() if key not in free])

    def shared_keys(self, federated: bool) -> Config:
        """What all ranks must agree on, or they would wait on each other or mix up messages.

        They may differ in their paths and devices, and organisations also in how their files are written.
        """
        own = ["out", "device", "plugins", "timeout"]
        if federated:
            own += [f"data.{key}" for key in FILE_FORMAT]
        config = self.stamped()
        shared = {f"{group}.{key}": each for group in GROUPS for key, each in without_paths(config[group]).items()}
        if federated and "problem.model" in shared:
            shared["problem.model"] = without_folders(self.problem["model"])
        shared |= {key: config[key] for key in (*KEYS, "from_plugins")}
        shared |= {"logger.every": self.logger["every"], "fedpd's version": version_of("fedpd")}
        return {key: str(each) if isinstance(each, Path) else each for key, each in shared.items() if key not in own}


KEYS: dict[str, Option] = options_of(JobConfig)
"""The keys that are no choice."""


def group_options(group: str, name: str) -> dict[str, Option]:
    """The options of a choice. `auto` has only those that the whole group has."""
    automatic = name == "auto" == DEFAULT_CHOICES.get(group)
    return CHOSEN[group].common if automatic else CHOSEN[group].options(name)


def _choice(group: str, choice: Choice) -> Config:
    name, given = split_choice(choice)
    if name != "auto" or DEFAULT_CHOICES[group] != "auto":
        name, values = GROUPS[group].resolve(choice)
        return {"name": name} | values
    options = group_options(group, name)
    if others := [key for key in given if key not in options]:
        raise FedpdError(f"{group}.{others[0]} needs a choice of {group}, as in {group}=NAME. `fedpd list` shows them.")
    return {"name": name} | checked_options(options, given, f"{group}.", "key")


def _loaded(plugins: Sequence[str] | str) -> list[str]:
    named = [located(name) for name in ([plugins] if isinstance(plugins, str) else plugins)]
    load_plugins(named)
    return named


def _with_absolute_paths(group: str, choice: Config) -> Config:
    def absolute(key: str, value: Any, hint: Any) -> Any:
        if key == "model":
            return located_member(value) if isinstance(value, str) and ":" in value else with_located_targets(value)
        if not key.endswith("path") or (isinstance(value, str) and value in fixed_words(hint)):
            return value
        if isinstance(value, tuple | list):
            return type(value)(absolute(key, each, hint) for each in value)
        return str(Path(value).expanduser().absolute()) if value and isinstance(value, str | Path) else value

    options = group_options(group, choice["name"])
    return choice | {key: absolute(key, choice[key], option.hint) for key, option in options.items()}


# Stored jobs


def without_stamps(config: Mapping[str, Any], replaced: Container[str] = ()) -> Config:
    """A stored config as the keys that one would type in this process. Any other is left as it is.

    `replaced` are the keys that the caller is about to give other values.
    """
    found = dict(config)
    if "format" in config:
        found = migrated("config", found, "the job")
        if "plugins" not in replaced:
            _loaded(checked("plugins", found.get("plugins", ()), KEYS["plugins"].hint))
        found = _as_named_now(found, replaced)
    return {key: value for key, value in found.items() if key not in STAMPS}


def _as_named_now(stored: Config, replaced: Container[str]) -> Config:
    """A stored config with the names that its choices have now. No built-in stands in for a plugin that is missing."""
    for key, name in _names(stored).items():
        registry = _registry_at(key)
        if key not in stored.get("from_plugins", ()):
            stored = renamed(stored, key, own_name(registry, name))
        elif built_in(registry, name) and key not in replaced:
            raise FedpdError(
                f"the job was made with a plugin's {key}={name}, which is not loaded in this process. Install that "
                f"plugin, or name its file with plugins=. fedpd's own is {key}={PREFIX}{name}."
            )
    return stored


def _names(config: Config) -> dict[str, str]:
    """The registered name at each key that makes a choice. A problem's own words, such as `cross_entropy`, are none."""
    names = chosen_names(config, GROUPS)
    options = GROUPS["problem"].options(names["problem"]) if names.get("problem") in GROUPS["problem"] else {}
    for kind, key in NESTED.items():
        if kind in options and names.get(key) in fixed_words(options[kind].hint):
            del names[key]
    return names


def _registry_at(key: str) -> Any:
    return REGISTRIES[key.removeprefix("problem.")]


def to_resume(path: Path, changes: Mapping[str, Any]) -> Config:
    """The config of a run folder, with some changes. Those may have dotted keys."""
    folder, free = RunFolder(path), [key for key in FREE_ON_RESUME if key != "out"]
    stored = folder.read_config()
    if folder.site_file.exists():
        raise FedpdError(f"{path} is one site's part of a run. To go on, repeat its `fedpd host` or `fedpd join`.")
    if "problem" not in stored:
        raise FedpdError(f"{path} was started from Python. Call solve(..., resume=True) with the same task.")
    for key, value in changes.items():
        group, _, option = key.partition(".")
        if not (group in free or option.endswith("path") or key in SETTLING_KEYS):
            raise FedpdError(
                f"{key} cannot change in a run. These can: {', '.join(free)}, and the paths of files that moved."
            )
        if key == "logger":
            value = {"name": value} | {kept: stored[key][kept] for kept in ("every", "progress")}
        stored[group] = stored[group] | {option: value} if option else value
    return stored | {"out": str(path)}
