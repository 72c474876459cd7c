"""The algorithm base class, the registry, and one module for each algorithm. Importing a module registers it."""

import importlib
import pkgutil

for _module in pkgutil.iter_modules(__path__):
    importlib.import_module(f"{__name__}.{_module.name}")
