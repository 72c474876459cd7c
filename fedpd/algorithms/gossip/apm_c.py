import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from fedpd.algorithms.base import Algorithm, Requires, curvature_range, register
from fedpd.algorithms.momentum import blend, extrapolate
from fedpd.network.network import Network
from fedpd.options import NonNegative, Positive
from fedpd.problems.consensus import Consensus


@dataclass
class ApmState:
    x: Tensor
    before: Tensor
    theta: float
    k: int
    smoothness: float
    mu: float
    beta: float


@register("apm_c")
@dataclass(frozen=True)
class ApmC(Algorithm[Consensus, ApmState]):
    """APM-C: Nesterov's method on a consensus penalty that grows, with ever more accelerated gossip in each round.

        y = x + m_k (x − x⁻)        z = y − ∇f(y)/L        u = T_k steps of u⁺ = (1 + ω) W′u − ω u⁻ from z
        x⁺ = (L φ_k z + β u) / (L φ_k + β)

    W′ = I − (I − W)/λ_max has the second eigenvalue s. For μ = 0: φ_k = θ_k² and T_k = ⌈c ln k / √(1 − s)⌉. For μ > 0:
    θ = √(μ/L), φ_k = (1 − θ)^(k+1) and T_k = ⌈c k θ / √(1 − s)⌉, up to where gossip is exact to rounding.
    Li, Fang, Yin and Lin, IEEE TSP 68 (2020); checked against the stored curves of the OPTRA paper, and not its own.
    """

    requires = Requires(Consensus)
    rounds = 20_000
    unit_free = ("c",)
    c: Positive = 3.0
    beta: Positive | None = None
    mu: NonNegative | None = None
    smoothness: Positive | None = None

    def init(self, problem: Consensus, network: Network) -> ApmState:
        smoothness, mu, x = self.smoothness, self.mu, problem.start()
        if smoothness is None or mu is None:
            largest, least = curvature_range(problem, network)
            smoothness = smoothness or largest
            mu = least if mu is None else mu
        mu = min(mu, smoothness) if mu > 1e-6 * smoothness else 0.0
        return ApmState(x, x, 1.0, 1, smoothness, mu, self.beta or 100 * smoothness)

    def step(self, state: ApmState, problem: Consensus, network: Network) -> ApmState:
        k, smoothness = state.k, state.smoothness
        if state.mu:
            theta = math.sqrt(state.mu / smoothness)
            momentum, phi, growth = (1 - theta) / (1 + theta), (1 - theta) ** (k + 1), k * theta
        else:
            theta = (math.sqrt(state.theta**4 + 4 * state.theta**2) - state.theta**2) / 2
            momentum, phi, growth = theta * (1 - state.theta) / state.theta, theta**2, math.log(k)

        y = extrapolate(state.x, state.before, momentum)
        z = y.sub(problem.gradient(y), alpha=1 / smoothness)
        u = _accelerated_gossip(z, self.c * growth, network)
        x = blend(state.beta / (smoothness * phi + state.beta), u, z)  # x⁺ = (Lφz + βu) / (Lφ + β)
        return replace(state, x=x, before=state.x, theta=theta, k=k + 1)


def _accelerated_gossip(z: Tensor, length: float, network: Network) -> Tensor:
    """The u after ⌈length / √(1 − s)⌉ steps of u⁺ = (1 + ω) W′u − ω u⁻ from z, or fewer if those make it exact."""
    spectrum = network.spectrum
    one_plus_omega = 2 / (1 + math.sqrt(1 - (1 - spectrum.eigengap) ** 2))
    enough = -math.log(torch.finfo(z.dtype).eps)
    u = earlier = z
    for _ in range(math.ceil(min(length, enough) / math.sqrt(spectrum.eigengap))):
        mixed = u.sub(network.gossip(u), alpha=1 / spectrum.high)  # W′u
        earlier, u = u, blend(one_plus_omega, mixed, earlier)
    return u
