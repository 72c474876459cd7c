"""Import a module that the user names, by its name or by its file."""

import importlib
import importlib.util
import sys
from pathlib import Path
from types import ModuleType


def located(name: str) -> str:
    """The name in a form that holds from any working folder."""
    file = Path(name if name.endswith(".py") else f"{name}.py").expanduser()
    return str(file.resolve()) if name.endswith(".py") or file.is_file() else name


def import_named(name: str) -> ModuleType:
    name = located(name)
    if not name.endswith(".py"):
        return importlib.import_module(name)
    stem = Path(name).stem
    for key in (stem, name):
        if getattr(sys.modules.get(key), "__file__", None) == name:
            return sys.modules[key]
    key = name if stem in sys.modules else stem
    spec = importlib.util.spec_from_file_location(key, name)
    assert spec is not None and spec.loader is not None
    module = sys.modules[key] = importlib.util.module_from_spec(spec)
    try:
        spec.loader.exec_module(module)
    except BaseException:
        del sys.modules[key]
        raise
    return module
