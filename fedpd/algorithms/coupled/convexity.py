"""Methods that need strongly convex f_i, on a linear model whose f_i are not: it lends them a curvature σ_i."""

import copy

from torch import Tensor

from fedpd.algorithms.base import Requires
from fedpd.functions.linalg import dot
from fedpd.network.network import Network
from fedpd.problems.base import Problem
from fedpd.problems.coupled import Coupled
from fedpd.problems.oracles.base import LocalLosses
from fedpd.problems.party_problem import PartyProblem


class RequiresCurvature(Requires):
    def objection(self, problem: Problem, network: Network) -> str | None:
        if isinstance(problem, PartyProblem) and not problem.strongly_convex:
            return "it needs strong convexity: for every party, a positive definite `quadratic`, or a `convexity`"
        return super().objection(problem, network)


class Tangents(LocalLosses):
    """∇f_i(c_i)·(x − c_i) + (σ_i/2)‖x − c_i‖². Up to a constant it lies above f_i, and touches it at the centre c_i."""

    def __init__(self, centre: Tensor, slope: Tensor, curvature: Tensor) -> None:
        self.centre, self.slope, self.curvature = centre, slope, curvature
        (self.clients, self.width), self.like = centre.shape, centre

    def value(self, x: Tensor) -> Tensor:
        return dot(self.slope + self.gradient(x), x - self.centre) / 2

    def gradient(self, x: Tensor) -> Tensor:
        return self.slope.addcmul(self.curvature, x - self.centre)

    @property
    def smoothness(self) -> Tensor:
        return self.curvature

    @property
    def strong_convexity(self) -> Tensor:
        return self.curvature


def around(problem: Coupled, centre: Tensor) -> Coupled:
    """The problem with `Tangents` in the place of f, if it lends a curvature; or else the problem itself."""
    if problem.lent_curvature is None:
        return problem
    norms, other = problem.squared_norms, copy.copy(problem)
    other.losses, other.squared_norms = Tangents(centre, problem.gradient(centre), problem.lent_curvature), norms
    return other
