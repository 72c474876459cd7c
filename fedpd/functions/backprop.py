"""A compiled epoch of SGD for a ReLU classifier. A client's weights stay in the cache for all of its steps."""

import numpy as np

from fedpd.functions.kernels import Array, compiled


@compiled
def _step(
    x: Array, out: Array, widths: Array, signal: Array, labels: Array, step: float, keep: float, room: Array
) -> None:
    """out ← keep·out − step·(the mean cross-entropy's gradient at x). `out` may be x itself."""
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
        slope, own = room[: rows * columns + rows], out[at : at + rows * columns + rows]
        np.dot(error.T, signals[layer], slope[: rows * columns].reshape(rows, columns))
        slope[rows * columns :] = error.sum(axis=0)
        for j in range(len(own)):
            own[j] = x.dtype.type(keep) * own[j] - slope[j]
        error = below


@compiled
def epochs(
    x: Array,
    out: Array,
    widths: Array,
    inputs: Array,
    labels: Array,
    orders: Array,
    sizes: Array,
    batch: int,
    steps: Array,
    keep: float,
    pushes: Array,
) -> None:
    """Each row of `orders` is an epoch: `sizes` examples of each client in turn. Any `pushes` are added each step."""
    room, first = np.empty(x.shape[1], x.dtype), 0
    for client in range(len(x)):
        own, last = out[client], first + sizes[client]
        for order in orders:
            for start in range(first, last, batch):
                rows = order[start : min(start + batch, last)]
                signal = np.empty((len(rows), inputs.shape[1]), inputs.dtype)
                for k, row in enumerate(rows):
                    copy, example = signal[k], inputs[row]
                    for j in range(len(copy)):
                        copy[j] = example[j]
                _step(x[client], own, widths, signal, labels[rows], steps[client], keep, room)
                if len(pushes):
                    own += pushes[client]
        first = last
