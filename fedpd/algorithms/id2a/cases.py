"""Which case of the iD2A paper's Table II a problem is, and the constants of Lemma 6."""

import math

import torch

from fedpd.algorithms.base import maxima
from fedpd.algorithms.id2a.subsolvers import Constants
from fedpd.network.network import Network
from fedpd.network.spectra import Spectrum
from fedpd.problems.coupled import Coupled

RANK_UP_TO = 500
"""The most rows of A for which its rank is looked into."""


def recognise(
    problem: Coupled, network: Network, spectrum: Spectrum, rho: float | None, typical: bool, by_case: bool
) -> tuple[int, Constants]:
    """The case (0 for none of the three), and the constants for a ρ.

    By default ρ is ρ* of Remark 12; or with `typical`, the same for the mean of ‖A_i‖²/μ_i in place of the largest.

    Case 3 is told by Σ A_i A_iᵀ, which shows a party's column if it has only one. By Remark 14 the usual iterates do
    not depend on it. So parties with data of their own send it only if the options go `by_case`.
    """
    coupling, size, reaches = problem.coupling, network.size, problem.squared_norms / problem.strong_convexity
    mu_h, l_h = coupling.conjugate_convexity / size, coupling.conjugate_smoothness / size
    columns = [-problem.strong_convexity, problem.smoothness, problem.squared_norms, reaches]
    if by_rank := not mu_h and not problem.composite and problem.rows <= min(RANK_UP_TO, problem.widths.sum()):
        grams = problem.row_grams()
        singular = torch.linalg.eigvalsh(grams)[:, :1]
        columns += [-singular, -singular / problem.smoothness]
    (less_mu, l_f, squared_norm, reach, *less_least), total = network.traffic.at_once(
        lambda: maxima(network, *columns), lambda: network.totals(reaches)[0] if typical else None
    )
    if rho is None:
        rho = ((total / size if typical else reach) + (l_h if l_h < math.inf else mu_h) or 1.0) / spectrum.high

    case, mu_f, mu_dual, least = int(mu_h > 0), -less_mu, mu_h, 0.0
    if by_rank:
        rounding = 10 * problem.rows * torch.finfo(problem.dtype).eps
        if -less_least[0] > rounding * squared_norm:
            case, mu_dual, least = 2, -less_least[1], math.sqrt(-less_least[0])
        elif rho and (by_case or not problem._apart):
            both = torch.stack([grams, problem.row_grams(unit_columns=True)], 1)
            raw, even = torch.linalg.eigvalsh(network.sum(both.flatten(1)).view_as(both[0])).tolist()
            tie = rho * l_f * spectrum.low / 2  # a lower bound on the least eigenvalue of AAᵀ + ρ L_f C follows
            if even[0] > rounding * even[-1]:
                case, mu_dual = 3, max(0.0, min(raw[0] / size * tie / (tie + squared_norm), tie)) / l_f
    l_penalty = rho * spectrum.high * (size > 1)
    constants = Constants(mu_f, l_f, math.sqrt(squared_norm), reach, mu_h, mu_dual, rho, l_penalty, l_h, least)
    return case * (l_h < math.inf), constants
