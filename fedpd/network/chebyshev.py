"""Chebyshev acceleration: K exchanges that act as one exchange on a well-connected graph."""

import math
from collections.abc import Callable

from torch import Tensor

from fedpd.network.spectra import Spectrum


def recurrence(spectrum: Spectrum, degree: int) -> tuple[float, list[float]]:
    """The s and the K weights ω for which x_k = ω_k (I − sL) x_{k−1} + (1 − ω_k) x_{k−2} is T_k(c(I − sL)) x / T_k(c).

    Here s = 2 / (λ₂ + λₙ) and c = (λₙ + λ₂) / (λₙ − λ₂). It runs on those ratios and on 1/c, since the papers' form
    divides by zero on a complete graph, where λ₂ = λₙ, and overflows for large K.
    """
    inverse_c = (spectrum.high - spectrum.low) / (spectrum.high + spectrum.low)
    omegas, omega = [1.0], 2.0
    for _ in range(degree - 1):
        omega = 1 / (1 - inverse_c**2 * omega / 4)
        omegas.append(omega)
    return 2 / (spectrum.low + spectrum.high), omegas


def accelerated(x: Tensor, laplacian: Callable[[Tensor], Tensor], spectrum: Spectrum, degree: int) -> Tensor:
    """P_K(L) x = x − T_K(c(I − sL)) x / T_K(c), by the `recurrence`."""
    scale, omegas = recurrence(spectrum, degree)
    before, now = x, x.sub(laplacian(x), alpha=scale)
    for omega in omegas[1:]:
        before, now = now, before.lerp(now.sub(laplacian(now), alpha=scale), omega)
    return x - now


def accelerated_spectrum(spectrum: Spectrum, degree: int) -> Spectrum:
    """Bounds on the positive eigenvalues of P_K(L): 1 ± 2c^K / (1 + c^2K), with c = (1 − √η) / (1 + √η)."""
    root = math.sqrt(spectrum.eigengap)
    power = ((1 - root) / (1 + root)) ** degree
    spread = 2 * power / (1 + power**2)
    return Spectrum(1 - spread, 1 + spread)
