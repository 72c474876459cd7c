"""A compiled epoch of SGD for a ReLU classifier. A client's weights stay in the cache for all of its steps."""

from functools import cache

import numpy as np
from threadpoolctl import ThreadpoolController

from fedpd.functions.kernels import Array, compiled, in_parts


@compiled
def _step(
    x: Array, out: Array, widths: Array, signal: Array, labels: Array, step: float, keep: float, room: Array
) -> None:
    """out ← keep·x − step·(the mean cross-entropy's gradient at x). `out` may be x itself."""
    signals, at = [signal], 0
    for layer in range(len(widths) - 1):
        rows, columns = widths[layer + 1], widths[layer]
        z, at = np.dot(signals[-1], x[at : at + rows * columns].reshape(rows, columns).T), at + rows * columns
        bias, floor = x[at : at + rows], x.dtype.type(0 if layer < len(widths) - 2 else -np.inf)
        for example in z:
            for j in range(rows):
                example[j] = max(example[j] + bias[j], floor)
        signals.append(z)
        at += rows

    error = signals.pop()
    for k, example in enumerate(error):
        top, total = example.max(), 0.0
        for j in range(len(example)):
            example[j] = np.exp(example[j] - top)
            total += example[j]
        for j in range(len(example)):
            example[j] = (example[j] / total - (j == labels[k])) * step / len(error)

    for layer in range(len(widths) - 2, -1, -1):
        rows, columns, below = widths[layer + 1], widths[layer], error
        at -= rows * columns + rows
        if layer:
            below = np.dot(error, x[at : at + rows * columns].reshape(rows, columns))
            flat, active = below.ravel(), signals[layer].ravel()
            for j in range(len(flat)):
                flat[j] = flat[j] if active[j] > 0 else 0
        end = at + rows * columns + rows
        slope, old, new = room[: end - at], x[at:end], out[at:end]
        np.dot(error.T, signals[layer], slope[: rows * columns].reshape(rows, columns))
        slope[rows * columns :] = error.sum(axis=0)
        if old.ctypes.data == new.ctypes.data:  # a loop over two names for one array would not be vectorized
            for j in range(len(new)):
                new[j] = x.dtype.type(keep) * new[j] - slope[j]
        else:
            for j in range(len(new)):
                new[j] = x.dtype.type(keep) * old[j] - slope[j]
        error = below


@compiled
def _epochs(
    start: int,
    stop: int,
    data: tuple[Array, Array, Array],
    batches: tuple[Array, Array, int],
    x: Array,
    out: Array,
    steps: Array,
    keep: float,
    pushes: Array,
) -> None:
    (widths, inputs, labels), (orders, ends, batch), room = data, batches, np.empty(x.shape[1], x.dtype)
    for client in range(start, stop):
        now, own = x[client % len(x)], out[client]
        for order in orders:
            for first in range(ends[client], ends[client + 1], batch):
                rows = order[first : min(first + batch, ends[client + 1])]
                signal = np.empty((len(rows), inputs.shape[1]), inputs.dtype)
                for k, row in enumerate(rows):
                    copy, example = signal[k], inputs[row]
                    for j in range(len(copy)):
                        copy[j] = example[j]
                _step(now, own, widths, signal, labels[rows], steps[client], keep, room)
                now = own
                if len(pushes):
                    own += pushes[client]


def epochs(
    data: tuple[Array, Array, Array],
    batches: tuple[Array, Array, int],
    x: Array,
    out: Array,
    steps: Array,
    keep: float,
    pushes: Array,
) -> None:
    """Threads divide the clients. BLAS keeps to one, since its own would fight torch's over such small products."""
    with _blas().limit(limits=1, user_api="blas"):
        in_parts(_epochs, len(out), batches[0].size * x.shape[1], data, batches, x, out, steps, keep, pushes)


@cache
def _blas() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (loads the BLAS that Numba calls)

    return ThreadpoolController()
