"""Where Hydra finds configs: in the user's folders, in the registries, and in `fedpd.conf`."""

import codecs
import io
import os
import re
import time
from itertools import count
from pathlib import Path
from typing import Any

import yaml
from hydra.core.object_type import ObjectType
from hydra.core.singleton import Singleton
from hydra.plugins.config_source import ConfigResult, ConfigSource
from omegaconf import DictConfig, OmegaConf

from fedpd.cli.overrides import in_grammar, literal
from fedpd.errors import FedpdError
from fedpd.registry import PREFIX, built_in
from fedpd.runtime.discovery import CHOSEN
from fedpd.runtime.job import DEFAULT_CHOICES, KEYS, Config, group_options
from fedpd.storage import bounded_yaml
from fedpd.transport.gloo import under_torchrun

BASE = "hydra/env/default"
"""The path of the config with our keys. Hydra puts it beneath every primary config, so a user's own has them too."""
PRESET = "${oc.select:presets."
"""How the default of an option begins. A preset takes its place, and a value that is set goes over both."""


class Nodes(metaclass=Singleton):
    """The configs that have no file, by path. Launchers hand Hydra's singletons on to their jobs."""

    def __init__(self) -> None:
        self.by_path: dict[str, Config] = {}


def choice_nodes() -> dict[str, Config]:
    """A config for each registered choice, with its options."""
    nodes: dict[str, Config] = {"experiment/null": {}}
    for group, registry in CHOSEN.items():
        for name in {*registry, DEFAULT_CHOICES.get(group, "csv")}:
            defaults = option_defaults(group, name)
            start = f"{PRESET}{group}.{preset_key(name)}"
            node = {key: f"{start}.{key},{_argument(value)}}}" for key, value in defaults.items() if _plain(key, value)}
            nodes[f"{group}/{name}"] = {"name": name} | node
            if plain := built_in(registry, name):
                nodes[f"{group}/{PREFIX}{plain}"] = {"name": name} | node
    return nodes


def option_defaults(group: str, name: str) -> dict[str, Any]:
    defaults = {key: option.default for key, option in group_options(group, name).items()}
    if group == "logger":
        defaults |= {"tensorboard": name == "tensorboard", "progress": True}
    return defaults


def preset_key(name: str) -> str:
    return name.replace(".", "_")


def _plain(key: str, value: Any) -> bool:
    """Whether Hydra can hold an option with this default.

    A plugin's option may have any object for its default. Such a one can be set, but not interpolated.
    """
    if isinstance(value, list | tuple):
        return all(_plain(key, each) for each in value)
    return key.isascii() and (value is None or type(value) in (str, int, float, bool))


def _argument(value: Any) -> str:
    return in_grammar(literal(value))


def base_node(own_keys: list[str]) -> Config:
    folder = fresh_folder()
    hydra = {"run": {"dir": folder}, "sweep": {"dir": folder, "subdir": ""}}
    keys = {key: option.default for key, option in KEYS.items()}
    return keys | {"measure": None, "presets": {"algorithm": {}}, "hydra": hydra} | dict.fromkeys(own_keys)


def fresh_folder() -> str:
    launch_id = os.environ.get("TORCHELASTIC_RUN_ID", "none")  # the same in every restart
    if under_torchrun() and launch_id != "none":
        return f"runs/{safe_name(launch_id)}"
    stamp = time.strftime("%Y-%m-%d_%H-%M-%S")
    names = (f"runs/{stamp}_{os.getpid()}{f'_{k}' if k else ''}" for k in count())
    return next(name for name in names if not Path(name).exists())


def safe_name(text: str) -> str:
    return re.sub(r"[^\w.=+-]+", "_", text).strip("_.")


def read_yaml(path: Path) -> tuple[str, DictConfig]:
    """The text and the content of a user's file."""
    try:
        raw = path.read_bytes()
        text = raw.decode("utf-16" if raw[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE) else "utf-8-sig")
        content = OmegaConf.load(io.StringIO(bounded_yaml(text), newline=None))
    except (OSError, ValueError, yaml.YAMLError) as error:
        raise unreadable(path, error) from None
    if not isinstance(content, DictConfig):
        raise FedpdError(f"{path} must hold keys and values, as `fedpd --cfg` prints them.")
    return text, content


def unreadable(path: Path, error: Exception) -> FedpdError:
    if isinstance(error, UnicodeError):
        return FedpdError(f"cannot read {path}: save it as UTF-8.")
    cause = re.sub(r'in "<[\w ]+>", ', "at ", " ".join(str(getattr(error, "strerror", None) or error).split()))
    return FedpdError(f"cannot read {path}: {cause}.")


class _Source(ConfigSource):
    def available(self) -> bool:
        return True

    def names(self, group: str) -> set[str]:
        raise NotImplementedError

    def list(self, config_path: str, results_filter: ObjectType | None) -> list[str]:
        tests = {ObjectType.GROUP: self.is_group, ObjectType.CONFIG: self.is_config}.get(results_filter, self.exists)  # type: ignore[arg-type]
        return sorted(name for name in self.names(config_path) if tests(f"{config_path}/{name}".lstrip("/")))


class RegistrySource(_Source):
    """Serves `Nodes`. Unlike a ConfigStore it costs nothing for the choices that are not taken."""

    @staticmethod
    def scheme() -> str:
        return "registry"

    def load_config(self, config_path: str) -> ConfigResult:
        path = config_path.removesuffix(".yaml")
        config, chosen = OmegaConf.create(Nodes().by_path[path]), path.partition("/")[0] in CHOSEN
        # Open to any key: `resolve` then names a wrong one with the right ones, and fails only that job of a sweep.
        if chosen:
            OmegaConf.set_struct(config, False)
        elif path == BASE:
            OmegaConf.set_struct(config.presets, False)
        return ConfigResult(self.provider, self.full_path(), config, {"package": None if chosen else "_global_"})

    def is_config(self, config_path: str) -> bool:
        return config_path.removesuffix(".yaml") in Nodes().by_path

    def is_group(self, config_path: str) -> bool:
        return config_path.rstrip("/") in ("", *CHOSEN)

    def names(self, group: str) -> set[str]:
        if group in CHOSEN:
            return {*CHOSEN[group], DEFAULT_CHOICES.get(group, "csv")}
        return set() if group else {*CHOSEN}


class FolderSource(_Source):
    """Serves a user's folder. Unlike Hydra's, it takes `.yml`, a byte order mark, and a headerless experiment."""

    @staticmethod
    def scheme() -> str:
        return "folder"

    def file(self, config_path: str) -> Path | None:
        stem = re.sub(r"\.ya?ml$", "", config_path)
        return next((file for end in ("yaml", "yml") if (file := Path(f"{self.path}/{stem}.{end}")).is_file()), None)

    def load_config(self, config_path: str) -> ConfigResult:
        text, config = read_yaml(self.file(config_path) or Path(config_path))
        header = self._get_header_dict(text)
        if config_path.startswith("experiment/"):
            header["package"] = header["package"] or "_global_"
        return ConfigResult(self.provider, self.full_path(), config, header)

    def is_config(self, config_path: str) -> bool:
        return self.file(config_path) is not None

    def is_group(self, config_path: str) -> bool:
        """Whether a folder is a group of configs. One that is named after a key, such as `out` or `plugins`, is not."""
        return config_path not in KEYS and Path(f"{self.path}/{config_path}").is_dir()

    def names(self, group: str) -> set[str]:
        files = Path(f"{self.path}/{group}").glob("[!.]*")
        return {file.stem if file.suffix in (".yaml", ".yml") else file.name for file in files}


def user_folder(path: str | Path) -> FolderSource:
    if not (folder := Path(path).expanduser()).is_dir():
        raise FedpdError(f"there is no folder {path}, so it cannot hold configs.")
    return FolderSource("command-line", f"folder://{folder.absolute()}")
