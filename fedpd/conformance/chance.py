"""Notices an algorithm that draws at random, though it has not declared so."""

import pkgutil
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any
from unittest import mock

from torch.overrides import TorchFunctionMode

SEEDERS = ("numpy.random.default_rng", "numpy.random.seed", "random.seed")
DRAWS = ("rand", "bernoulli", "multinomial", "normal", "uniform", "dropout")
"""How the names of torch's random functions begin."""


class _TorchDraws(TorchFunctionMode):
    def __init__(self, seen: set[str]) -> None:
        super().__init__()
        self._seen = seen

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if (name := getattr(func, "__name__", "")).startswith(DRAWS) and name != "normalize":
            self._seen.add(f"torch.{name}")
        return func(*args, **kwargs or {})


@contextmanager
def sources_of_chance(problem: Any) -> Iterator[set[str]]:
    """Gathers the names of those that are called in this context, but for fedpd's own fixed starts."""
    seen: set[str] = set()

    def noting(name: str, function: Callable[..., Any]) -> Callable[..., Any]:
        def noted(*arguments: Any, **keywords: Any) -> Any:
            if (
                not sys._getframe(1)
                .f_globals["__name__"]
                .startswith(("fedpd.functions.", "fedpd.network.", "scipy.", "torch."))
            ):
                seen.add(name)
            return function(*arguments, **keywords)

        return noted

    with ExitStack() as stack:
        for name in SEEDERS:
            stack.enter_context(mock.patch(name, noting(name, pkgutil.resolve_name(name))))
        if sampled := getattr(problem, "sampled_gradient", None):
            stack.enter_context(mock.patch.object(problem, "sampled_gradient", noting("sampled_gradient", sampled)))
        stack.enter_context(_TorchDraws(seen))
        yield seen
