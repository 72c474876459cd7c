"""Kernels whose threads take pieces of a range in compiled code. Through Python, each piece would wait for the GIL."""

from collections.abc import Callable
from typing import Any

from numba import types
from numba.extending import intrinsic

from fedpd.kernels.jit import Array, compiled
from fedpd.kernels.threads import DONE, PIECES, TAKEN

PATIENCE = 50_000
"""How often a thread looks whether the others are done, before it sleeps: about a fifth of a millisecond."""


@intrinsic
def _fetch_and_add(_: Any, array: Any, at: Any, amount: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        return builder.atomic_rmw("add", builder.gep(data, [arguments[1]]), arguments[2], "seq_cst")

    return types.int64(array, types.int64, types.int64), build


def in_pieces(function: Callable[..., None]) -> Callable[..., bool]:
    """Compile function(start, stop, *arguments) for `parallel_for`. The result says whether all pieces are done."""
    kernel = compiled(function)

    def take(tally: Array, count: int, *arguments: Any) -> bool:
        pieces = tally[PIECES]
        piece = _fetch_and_add(tally, TAKEN, 1) if pieces > 1 else 0
        while piece < pieces:
            kernel(count * piece // pieces, count * (piece + 1) // pieces, *arguments)
            if pieces == 1:
                return True
            _fetch_and_add(tally, DONE, 1)
            piece = _fetch_and_add(tally, TAKEN, 1)
        looks = 0
        while looks < PATIENCE and _fetch_and_add(tally, DONE, 0) < pieces:
            looks += 1
        return looks < PATIENCE

    take.__qualname__ = f"{function.__module__.rpartition('.')[2]}_{function.__name__}"  # its name in the cache
    return compiled(take)
