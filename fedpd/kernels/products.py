"""Compiled products of small matrices, in tiles that stay in registers.

Unlike BLAS they pack nothing, read a batch's rows where they lie, and update a matrix in the same pass. Arrays are
flat, and row k of `a` starts at `starts[k]`. A tile that hangs over the edge repeats the last row.
"""

from fedpd.kernels.jit import Array, compiled
from fedpd.kernels.simd import SPAN, fma, lanes, load, store, total, zeros

ROWS_AT_ONCE = 64
"""So many rows of `a` stay in the second cache."""


@compiled
def dots(a: Array, starts: Array, w: Array, rows: int, columns: int, out: Array) -> None:
    """out[k, i] ← ⟨row k of a, row i of w⟩, for a w of `rows` × `columns`."""
    zero, last = zeros(w, 1), len(starts) - 1
    for first in range(0, len(starts), ROWS_AT_ONCE):
        for i0 in range(0, rows, 3):
            i1, i2 = min(i0 + 1, rows - 1), min(i0 + 2, rows - 1)
            for k0 in range(first, min(first + ROWS_AT_ONCE, len(starts)), 4):
                k1, k2, k3 = min(k0 + 1, last), min(k0 + 2, last), min(k0 + 3, last)
                a0, a1, a2, a3 = starts[k0], starts[k1], starts[k2], starts[k3]
                p0 = p1 = p2 = q0 = q1 = q2 = r0 = r1 = r2 = s0 = s1 = s2 = zero
                for j in range(0, columns, lanes(zero)):
                    room = columns - j
                    w0, w1 = load(w, i0 * columns + j, room, zero), load(w, i1 * columns + j, room, zero)
                    w2 = load(w, i2 * columns + j, room, zero)
                    row = load(a, a0 + j, room, zero)
                    p0, p1, p2 = fma(row, w0, p0), fma(row, w1, p1), fma(row, w2, p2)
                    row = load(a, a1 + j, room, zero)
                    q0, q1, q2 = fma(row, w0, q0), fma(row, w1, q1), fma(row, w2, q2)
                    row = load(a, a2 + j, room, zero)
                    r0, r1, r2 = fma(row, w0, r0), fma(row, w1, r1), fma(row, w2, r2)
                    row = load(a, a3 + j, room, zero)
                    s0, s1, s2 = fma(row, w0, s0), fma(row, w1, s1), fma(row, w2, s2)
                out[k0, i0], out[k0, i1], out[k0, i2] = total(p0), total(p1), total(p2)
                out[k1, i0], out[k1, i1], out[k1, i2] = total(q0), total(q1), total(q2)
                out[k2, i0], out[k2, i1], out[k2, i2] = total(r0), total(r1), total(r2)
                out[k3, i0], out[k3, i1], out[k3, i2] = total(s0), total(s1), total(s2)


@compiled
def add_rows(old: Array, keep: float, factors: Array, a: Array, starts: Array, columns: int, new: Array) -> None:
    """Row i of new ← keep · (row i of old) + Σ_k factors[k, i] · (row k of a). `new` may be `old`."""
    zero, last = zeros(a, SPAN), factors.shape[1] - 1
    for first in range(0, len(starts), ROWS_AT_ONCE):
        for i0 in range(0, last + 1, 4):
            i1, i2, i3 = min(i0 + 1, last), min(i0 + 2, last), min(i0 + 3, last)
            for j in range(0, columns, lanes(zero)):
                room, p, q, r, s = columns - j, zero, zero, zero, zero
                for k in range(first, min(first + ROWS_AT_ONCE, len(starts))):
                    row = load(a, starts[k] + j, room, zero)
                    p, q = fma(factors[k, i0], row, p), fma(factors[k, i1], row, q)
                    r, s = fma(factors[k, i2], row, r), fma(factors[k, i3], row, s)
                j0, j1, j2, j3 = i0 * columns + j, i1 * columns + j, i2 * columns + j, i3 * columns + j
                p, q = fma(keep, load(old, j0, room, zero), p), fma(keep, load(old, j1, room, zero), q)
                r, s = fma(keep, load(old, j2, room, zero), r), fma(keep, load(old, j3, room, zero), s)
                store(new, j0, room, p)
                store(new, j1, room, q)
                store(new, j2, room, r)
                store(new, j3, room, s)
        old, keep = new, 1.0
