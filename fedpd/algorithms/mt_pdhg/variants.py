"""The methods that differ from MT-PDHG only in their schedule: its accelerated form, and its baseline."""

from dataclasses import dataclass

import numpy as np

from fedpd.algorithms.base import Requires, register
from fedpd.algorithms.mt_pdhg.algorithm import Form, MtPdhg, MtPdhgState
from fedpd.algorithms.mt_pdhg.saddle import Saddle
from fedpd.algorithms.mt_pdhg.timescales import Group, Plan, Round
from fedpd.errors import FedpdError
from fedpd.network.network import Network
from fedpd.problems.composite import Composite
from fedpd.problems.consensus import Consensus

LATEST_START = 1e6
"""The furthest round of its schedule at which AMT-PDHG begins an epoch. By then its steps are as good as constant."""


@register("amt_pdhg")
@dataclass(frozen=True)
class AmtPdhg(MtPdhg):
    """AMT-PDHG: MT-PDHG with the schedule for strongly convex losses, whose error falls as 1/k².

    Algorithm 1 of Zhang and Jaillet, arXiv:2506.15387v2 (2026), with the parameters of Theorem 3.2. For r̄ = Σ ρ_s r_s
    and q = Σ ρ_s r_s² / r̄, they are:

        θ_k = k + 2q        η_k = μ (k + q) / (2r̄)        τ_s = 4 r_s r̄ κ_s² / (ρ_s μ)

    The theorem prints a square on r̄ in τ_s. Its proof needs none, and the longer step is faster. μ is the l2 term's;
    a free intercept has none, and is then outside the theorem. `warm_start=T` first takes T local steps
    (Corollary 4.3), which count as oracle calls of round 0.

    A small μ would keep η far too small for very long. So with restarts, each epoch enters the schedule at the k whose
    η_k is the one that MT-PDHG has found to balance its steps.
    """

    requires = Requires((Consensus, Composite), smooth=False, prox=True, ridge=True)

    def init(self, problem: Form, network: Network) -> MtPdhgState:
        if self.distance == "entropy" or self.eta:
            raise FedpdError("amt_pdhg takes η from μ, in the Euclidean distance. For eta or entropy use mt_pdhg.")
        return super().init(problem, network)

    def parameters(self, state: MtPdhgState, saddle: Saddle) -> Round:
        """The parameters of this round, by Theorem 3.2."""
        mean_rate, mu = state.plan.moment(1), saddle.ridge
        q = state.plan.moment(2) / mean_rate
        growth, first = mu / (2 * mean_rate), q  # η_k = growth · (k + first)
        if self.restart:
            growth = max(growth, state.eta / LATEST_START)
            first = max(q, state.eta / growth)
        eta = growth * (state.iterates.k + first)
        sliding = self.sliding(state, eta, saddle)
        return Round(theta=first + q, slope=1.0, eta=eta, dual_step=growth / 2, sliding=sliding)


@register("pdhg")
@dataclass(frozen=True)
class Pdhg(MtPdhg):
    """PDHG with delayed duals: the baseline of MT-PDHG, without its longer extrapolation and its mixed anchors.

        y_s ← prox(y_s + K_s (X^{k−1} + X̂^{k−1} − X^{k−2}) / τ_s) if r_s divides k
        X^k ≈ argmin F(X) + ⟨K*Y, X⟩ + η D(X, X^{k−1})

    With all rates 1 it is MT-PDHG. With large rates it can be unstable. Chambolle and Pock, JMIV 40 (2011), in the form
    (3) and (4) of Zhang and Jaillet, arXiv:2506.15387v2 (2026).
    """

    def plan(self, state: MtPdhgState) -> Plan:
        """The plan of all rates 1, which looks back by one round for every block."""
        rates = state.plan.rates
        return Plan(np.ones_like(rates), state.plan.rho, state.plan.factors * rates)

    def updated_blocks(self, state: MtPdhgState, group: Group) -> np.ndarray:
        """The mask of the blocks whose own rate divides the round."""
        return state.iterates.k % state.plan.rates == 0
