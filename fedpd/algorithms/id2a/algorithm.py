import math
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from typing import Any, Literal

import torch
from torch import Tensor

from fedpd.algorithms.base import Algorithm, register
from fedpd.algorithms.coupled.convexity import RequiresCurvature, around
from fedpd.algorithms.id2a.cases import recognise
from fedpd.algorithms.id2a.subsolvers import SUBSOLVERS, Constants, Subproblem
from fedpd.algorithms.momentum import extrapolate
from fedpd.errors import Misfit, Stalled
from fedpd.functions.linalg import dot
from fedpd.network.chebyshev import accelerated_spectrum
from fedpd.network.network import Network
from fedpd.network.spectra import Spectrum
from fedpd.options import Count, NonNegative, Positive, PositiveShare
from fedpd.problems.coupled import Coupled

LEAST_CHECK_INTERVAL = 5
"""The fewest inner steps between two tests of their accuracy."""
ENOUGH = 1e-14
"""The share of its terms under which a residual is small enough for any solve."""
STALLS = 3
"""The number of fruitless inner solves in a row that ends a run."""


@dataclass
class Id2aState:
    x: Tensor
    lam: Tensor
    w: Tensor
    z: Tensor
    k: int
    age: int
    """Rounds since the momentum last started."""
    check_every: int
    """The inner steps between two tests of their accuracy."""
    stalls: int
    first_residual: Tensor
    case: int
    constants: Constants
    outer_smoothness: float
    outer_convexity: float
    kappa_c: float
    centre: Tensor | None = None
    """The point c about which f is lent its curvature, or None if it has enough."""


@register("id2a")
@dataclass(frozen=True)
class Id2a(Algorithm[Coupled, Id2aState]):
    """iD2A: Nesterov's method on the dual of the dual, with each gradient from an inexact saddle-point solve.

    Algorithm 1 of Li and Lau, "Accelerated Decentralized Constraint-Coupled Optimization: A Dual² Approach",
    arXiv:2505.03719 (2025), with C = I − W:

        (x⁺, λ⁺) ≈ the solution of (SP) at z        w⁺ = z + Cλ⁺ / L_F        z⁺ = w⁺ + β(w⁺ − w)

    β is (√κ − 1)/(√κ + 1) for `schedule=strongly_convex`, k/(k + 3) for `general`, and by default the smaller, begun
    again whenever it points uphill. ρ is by default ρ* of Remark 12; with ρ = 0 the inner steps need no traffic.

    The inner accuracy decides everything: a fixed number of inner steps, or a residual that is only halved, diverges.
    By default each solve cuts its residual to `inner_cut` of that at its warm start. `accuracy=theorem` is Lemma 9 with
    the sequence of Theorem 3 (c = 1 + `delta`) and Remark 15, or outside Table II that of Theorem 1.

    With those defaults the sub-solver is `scaled`, our iDAPG with each client's own constants, and ρ* is taken for the
    average client. Otherwise it is `idapg`, which `inner_restart=false` makes Algorithm 5. Its μ_φ is `mu_dual`: by
    default that of Lemma 6, with a lower bound for the eigenvalue of AAᵀ + ρL_f C, which no client can compute.
    `tight_kappa` takes the second κ of Lemma 7 where that holds: in Cases 1 and 2, with g = 0.

    The paper needs strongly convex f_i, which a free intercept or l2 = 0 rules out. So for a linear model that is
    preconditioned, or not strongly convex, (SP) has ∇f(c)·x + (σ/2)‖x − c‖² in the place of f. Its value is convex and
    smooth in (z, c) together, so Nesterov's method moves both: c⁺ = x⁺ + β(x⁺ − x). That is our addition.
    """

    requires = RequiresCurvature(Coupled, smooth=False, prox=True)
    rounds = 20_000
    rho: NonNegative | None = None
    schedule: Literal["restart", "strongly_convex", "general"] = "restart"
    subsolver: Literal["idapg", "scaled", "lpd", "pdpg", "apdg"] | None = None
    accuracy: Literal["relative", "theorem"] = "relative"
    inner_cut: PositiveShare = 0.1
    delta: Positive = 1.0
    inner_limit: Count = 20_000
    inner_restart: bool = True
    mu_dual: Positive | None = None
    tight_kappa: bool = False

    @property
    def hand_tuned(self) -> bool:
        """The paper's own schedules count too, since they rest on the constants of the problem as it was posed."""
        return bool(self.rho or self.mu_dual) or self.by_case or self.schedule == "general"

    @property
    def by_case(self) -> bool:
        """Whether the options make the iterates depend on the case of Table II."""
        return self.schedule == "strongly_convex" or self.accuracy == "theorem" or not self.inner_restart

    @property
    def inner(self) -> str:
        """The name of the sub-solver. With ρ = 0 traffic is what counts, and `scaled` takes more outer rounds."""
        ours = self.schedule == "restart" and self.accuracy == "relative" and self.inner_restart and self.rho != 0
        return self.subsolver or ("scaled" if ours else "idapg")

    def spectrum(self, network: Network) -> Spectrum:
        """The spectrum of the gossip matrix C."""
        return network.spectrum

    def gossip(self, lam: Tensor, network: Network) -> Tensor:
        """The product Cλ."""
        return network.gossip(lam)

    def init(self, problem: Coupled, network: Network) -> Id2aState:
        spectrum = self.spectrum(network)
        x, lent = problem.start(), problem.lent_curvature is not None
        case, known = recognise(around(problem, x), network, spectrum, self.rho, self.inner == "scaled", self.by_case)
        known = replace(known, mu_dual=self.mu_dual or known.mu_dual)
        if not (known.rho or known.mu_dual):
            raise Misfit("algorithm.rho=0 needs a smooth h, or g = 0 and every A_i of full row rank. Leave rho unset.")
        if self.schedule == "strongly_convex" and (lent or not case):
            raise Misfit(
                "this problem is none of the three strongly convex cases. Use algorithm.schedule=general. A linear "
                "model is one with problem.l2 above 0, problem.intercept=penalized and precondition=none."
            )
        if self.subsolver == "apdg" and (problem.composite or case not in (1, 2)):
            raise Misfit("algorithm.subsolver=apdg needs g = 0, and Case 1 or 2 of the paper. Use idapg.")
        smoothness = 1 / max(known.rho, known.mu_dual / spectrum.high)  # Lemma 6
        convexity = spectrum.low / (known.reach + known.rho * spectrum.high + known.l_h or 1.0)
        if self.tight_kappa and case in (1, 2) and not problem.composite:  # Lemma 16, which gives that κ
            smoothness = spectrum.high / (known.mu_dual + known.rho * spectrum.high)
            convexity = spectrum.low / (known.reach + known.l_h + known.rho * spectrum.low)
        lam = problem.zeros(problem.rows)
        return Id2aState(
            x=x,
            lam=lam,
            w=lam,
            z=lam,
            k=0,
            age=0,
            check_every=LEAST_CHECK_INTERVAL,
            stalls=0,
            first_residual=problem.zeros(1),
            case=0 if lent else case,
            constants=known,
            outer_smoothness=smoothness,
            outer_convexity=0.0 if lent else convexity,
            kappa_c=1 / network.spectrum.eigengap,
            centre=x if lent else None,
        )

    def step(self, state: Id2aState, problem: Coupled, network: Network) -> Id2aState:
        x, centre = state.x, state.centre
        state = self._solve(state, problem if centre is None else around(problem, centre), network)  # x⁺, λ⁺ by (SP)
        spread = self.gossip(state.lam.double(), network).to(x)  # float32's errors would add up in Σ w_i, which is 0
        w = state.z + spread / state.outer_smoothness  # w⁺ = z + Cλ⁺ / L_F
        age = 0 if self._restarts(state, w, x, problem, network) else state.age  # the paper's k, in β_k
        beta = self._beta(age, state)
        z = extrapolate(w, state.w, beta)  # z⁺ = w⁺ + β(w⁺ − w)
        centre = None if centre is None else extrapolate(state.x, x, beta)  # c⁺ = x⁺ + β(x⁺ − x)
        return replace(state, w=w, z=z, centre=centre, k=state.k + 1, age=age + 1)

    def _restarts(self, state: Id2aState, w: Tensor, before: Tensor, problem: Coupled, network: Network) -> bool:
        """Whether the momentum starts again, because it points uphill. `before` is the last round's x."""
        if self.schedule != "restart":
            return False
        if state.case and not state.constants.rho:  # traffic counts, and Table II's constant momentum needs no test
            return False
        fall = dot(state.lam, w - state.w) + torch.finfo(w.dtype).eps ** 0.75 * dot(state.lam.abs(), w.abs())
        if state.centre is not None and problem.lent_curvature is not None:
            fall += problem.lent_curvature * dot(state.x - state.centre, state.x - before)
        return network.totals(fall)[0] < 0

    def _beta(self, k: int, state: Id2aState) -> float:
        """The momentum β_k."""
        root = _inverse_root(state)
        growing, constant = k / (k + 3), (1 - root) / (1 + root)
        if self.schedule == "general":
            return growing
        if self.schedule == "strongly_convex":
            return constant
        return min(growing, constant)

    def _target(self, state: Id2aState, residual: Tensor) -> Tensor:
        """The residual at which this round's solve may stop, given that of its warm start."""
        if self.accuracy == "relative":
            return self.inner_cut * residual
        if not state.case or self.schedule == "general":
            return self.inner_cut * state.first_residual / (state.k + 1) ** (2 + self.delta)
        root = _inverse_root(state)
        theta = 1 - root / (1 + self.delta)
        return state.first_residual * (math.sqrt(theta) - math.sqrt(1 - root)) * math.sqrt(theta**state.k / 2)

    def _solve(self, state: Id2aState, problem: Coupled, network: Network) -> Id2aState:
        """Run the sub-solver on (SP) until its residual is small. With ρ = 0 each client stops for itself."""
        gossip = partial(self.gossip, network=network)
        sub = Subproblem(problem, network, gossip, state.constants, state.z, state.check_every, self.inner_restart)
        x, lam = state.x, state.lam
        if state.centre is not None:  # or the move of c, which one step mends, would pass for most of the residual
            x = sub.minimize(x, lam)
        iterates = SUBSOLVERS[self.inner](sub, x, lam)
        residual = start = sub.residual(x, lam)[0]
        if state.k == 0:
            state = replace(state, first_residual=start)
        target = self._target(state, start)
        working, steps, eps = torch.ones_like(start, dtype=torch.bool), 0, torch.finfo(x.dtype).eps
        least, least_at, lost = start, 0 * start, ~working
        while steps < self.inner_limit and working.any():
            with problem.counting(working):
                new_x, new_lam = next(islice(iterates, sub.check_every - 1, None))
                residual, terms = sub.residual(new_x, new_lam)
            x, lam = torch.where(working, new_x, x), torch.where(working, new_lam, lam)
            steps += sub.check_every
            fallen = residual < 0.9 * least
            least, least_at = torch.where(fallen, residual, least), torch.where(fallen, steps, least_at)
            lost = (residual <= eps**0.75 * terms) & (steps > 2 * least_at + 50)  # near rounding, and not falling
            working = working & (residual > torch.maximum(target, ENOUGH * terms)) & ~lost
        if not sub.constants.rho:
            return replace(state, x=x, lam=lam, check_every=2 * LEAST_CHECK_INTERVAL)
        if lost.any():  # its steps say nothing of the next solve
            steps = 0
        stalled = (working & (residual > 0.9 * start)).any()
        stalls = state.stalls + 1 if stalled else 0
        if stalls >= STALLS:
            raise Stalled(
                f"{STALLS} solves of {self.inner_limit:,} inner steps gained nothing: the problem may be infeasible, "
                "or need a larger algorithm.inner_limit"
            )
        return replace(state, x=x, lam=lam, check_every=self._check_every(steps, network), stalls=stalls)

    def _check_every(self, steps: int, network: Network) -> int:
        """The inner steps between two tests, from the `steps` of the last solve. A test is a network-wide sum."""
        if self.inner == "scaled":
            return min(max(LEAST_CHECK_INTERVAL, network.graph.round_trip, steps // 3), 1000)
        return min(max(LEAST_CHECK_INTERVAL, steps // 6), 100)

    def multiplier(self, state: Id2aState) -> Tensor:
        return state.lam

    def hyperparameters(self, state: Id2aState) -> dict[str, Any]:
        known = state.constants
        return super().hyperparameters(state) | {
            "rho": known.rho,
            "subsolver": self.inner,
            "case": state.case or None,
            "kappa_c": state.kappa_c,
            "kappa_f": known.l_f / known.mu_f,
            "kappa_pd": known.norm**2 / (known.mu_f * known.mu_h) if known.mu_h else None,
        }


def _inverse_root(state: Id2aState) -> float:
    """The number 1/√κ, for the condition number κ of the outer problem."""
    return min(1.0, math.sqrt(state.outer_convexity / state.outer_smoothness))


@register("mid2a")
@dataclass(frozen=True)
class Mid2a(Id2a):
    """MiD2A: iD2A with Chebyshev gossip, for fewer oracle calls and more exchanges.

    Algorithm 2 of Li and Lau, arXiv:2505.03719 (2025): C becomes P_K(C), with K = ⌊√κ_C⌋. Algorithm 3's loop must run
    from k = 1, and not from 0, to give a polynomial of degree K; and its c₂ divides by zero on a complete graph.
    """

    def degree(self, network: Network) -> int:
        return math.floor(1 / math.sqrt(network.spectrum.eigengap) + 1e-9)

    def spectrum(self, network: Network) -> Spectrum:
        return accelerated_spectrum(network.spectrum, self.degree(network))

    def gossip(self, lam: Tensor, network: Network) -> Tensor:
        return network.chebyshev(lam, self.degree(network))
