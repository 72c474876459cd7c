"""Which case of the iD2A paper's Table II a problem is, and the constants of Lemma 6."""

import math

import torch

from fedpd.algorithms.id2a.subsolvers import Constants
from fedpd.network.graph import Spectrum
from fedpd.network.network import Network
from fedpd.problems.coupled import Coupled

RANK_UP_TO = 500
"""The most rows of A for which its rank is looked into."""


def recognise(problem: Coupled, network: Network, spectrum: Spectrum, rho: float | None) -> tuple[int, Constants]:
    """The case (0 for none of the three), and the constants for a ρ; by default ρ* of Remark 12."""
    coupling, size = problem.coupling, network.size
    mu_h, l_h = coupling.conjugate_convexity / size, coupling.conjugate_smoothness / size
    mu_f, l_f = network.min(problem.strong_convexity), network.max(problem.smoothness)
    squared_norm, reach = (
        network.max(problem.squared_norms),
        network.max(problem.squared_norms / problem.strong_convexity),
    )
    if rho is None:
        rho = (reach + (l_h if l_h < math.inf else mu_h) or 1.0) / spectrum.high

    case, mu_dual, least = int(mu_h > 0), mu_h, 0.0
    if not case and not problem.composite and problem.rows <= min(RANK_UP_TO, problem.widths.sum()):
        rounding = 10 * problem.rows * torch.finfo(problem.dtype).eps
        grams = problem.row_grams()
        smallest = network.min(torch.linalg.eigvalsh(grams)[:, :1])
        if smallest > rounding * squared_norm:
            case, mu_dual, least = 2, smallest / l_f, math.sqrt(smallest)
        elif rho:
            both = torch.stack([grams, problem.row_grams(unit_columns=True)], 1)
            raw, even = torch.linalg.eigvalsh(network.sum(both.flatten(1)).view_as(both[0])).tolist()
            tie = rho * l_f * spectrum.low / 2  # a lower bound on the least eigenvalue of AAᵀ + ρ L_f C follows
            if even[0] > rounding * even[-1]:
                case, mu_dual = 3, max(0.0, min(raw[0] / size * tie / (tie + squared_norm), tie)) / l_f
    l_penalty = rho * spectrum.high * (size > 1)
    constants = Constants(mu_f, l_f, math.sqrt(squared_norm), reach, mu_h, mu_dual, rho, l_penalty, l_h, least)
    return case * (l_h < math.inf), constants
