import cvxpy as cp
import numpy as np
import pytest
import torch
from helpers import targets
from torch.func import grad

from fedpd.functions.cones import project_dual
from fedpd.functions.families import NegativeBinomial, Proportion
from fedpd.functions.losses import Loss, Softmax, losses
from fedpd.functions.regularizer import Regularizer

BUILT_IN = list(losses)


@pytest.mark.parametrize("name", BUILT_IN)
def test_closed_forms_equal_autograd_and_bisection(name):
    rng, loss = np.random.default_rng(0), losses.build(name)
    z, y = torch.tensor(3 * rng.standard_normal(200)), torch.tensor(targets(loss, rng, 200))
    torch.testing.assert_close(loss.derivative(z, y), Loss.derivative(loss, z, y))
    if loss.smooth:
        torch.testing.assert_close(loss.curvature(z, y), grad(lambda z: Loss.derivative(loss, z, y).sum())(z))
        assert loss.target == "count" or loss.curvature(z, y).max() <= loss.curvature_bound()
    for step in (1e-6, 0.3, 50.0, 1e5):
        torch.testing.assert_close(loss.prox(z, y, step), Loss.prox(loss, z, y, step), atol=1e-8, rtol=1e-8)


@pytest.mark.parametrize("loss", [Proportion(), NegativeBinomial(0.01), NegativeBinomial(30.0), Softmax(4)])
@pytest.mark.parametrize("spread", [0.1, 5, 300])
def test_the_prox_of_a_family_meets_its_condition_of_optimality(loss, spread):
    rng = np.random.default_rng(0)
    y = torch.tensor(rng.integers(0, 4, 200) / (3 if isinstance(loss, Proportion) else 1))
    v = torch.tensor(rng.normal(0, spread, (200, loss.outputs))).squeeze(1)
    steps = torch.tensor(10 ** rng.uniform(-6, 5, 200))
    z = loss.prox(v, y, steps)
    slopes = torch.func.grad(lambda z: steps @ loss.value(z, y))(z)
    assert ((slopes + z - v).abs().view(200, -1).amax(1) <= 1e-9 * (1 + steps) * (1 + spread)).all()


@pytest.mark.parametrize("seed", range(12))
def test_regularizer_prox_equals_cvxpy(seed):
    rng = np.random.default_rng(seed)
    domain = ("all", "nonnegative", "simplex")[seed % 3]
    g = Regularizer(rng.uniform(0, 1), None if domain == "simplex" or seed % 2 else 0.8, seed // 6, domain)
    v, step, x = 2 * rng.standard_normal(6), rng.uniform(0.1, 2), cp.Variable(6)
    w = x[: 6 - g.free]
    limits = [cp.norm2(w) <= g.radius] if g.radius else []
    limits += {"all": [], "nonnegative": [w >= 0], "simplex": [w >= 0, cp.sum(w) == 1]}[domain]
    cp.Problem(cp.Minimize(step * g.l1 * cp.norm1(w) + cp.sum_squares(x - v) / 2), limits).solve(solver="CLARABEL")
    np.testing.assert_allclose(g.prox(torch.tensor(v)[None], step)[0], x.value, atol=1e-4)


@pytest.mark.parametrize("cone", ["nonnegative", "second_order", "semidefinite"])
def test_cone_projections_equal_cvxpy(cone):
    for v in np.random.default_rng(0).standard_normal((6, 9)) + np.outer([-5, 0, 0, 0, 0, 5], np.eye(9)[0]):
        x = cp.vec(cp.Variable((3, 3), PSD=True), order="C") if cone == "semidefinite" else cp.Variable(9)
        inside = {"nonnegative": [x >= 0], "second_order": [cp.norm2(x[1:]) <= x[0]], "semidefinite": []}[cone]
        cp.Problem(cp.Minimize(cp.sum_squares(x - v)), inside).solve(solver="CLARABEL")
        np.testing.assert_allclose(project_dual(cone, torch.tensor(v)[None])[0], x.value, atol=1e-3)
