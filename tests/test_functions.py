import os
import platform
import subprocess
import sys

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
import torch
from torch.func import grad, jacrev

from fedpd.functions import blocks, products
from fedpd.functions.losses import Loss, Softmax, losses
from fedpd.functions.regularizer import Regularizer
from fedpd.problems.local import LinearLosses, LocalLosses

LIKE = torch.empty(0, dtype=torch.float64)
BUILT_IN = list(losses)


def targets(loss, rng, count):
    if loss.target == "class":
        return rng.integers(loss.outputs, size=count).astype(float)
    return rng.choice([-1.0, 1.0], count) if loss.target == "sign" else rng.integers(4, size=count).astype(float)


@pytest.mark.parametrize("name", BUILT_IN)
def test_closed_forms_equal_autograd_and_bisection(name):
    rng, loss = np.random.default_rng(0), losses.build(name)
    z, y = torch.tensor(3 * rng.standard_normal(200)), torch.tensor(targets(loss, rng, 200))
    torch.testing.assert_close(loss.derivative(z, y), Loss.derivative(loss, z, y))
    for step in (1e-6, 0.3, 50.0, 1e5):
        torch.testing.assert_close(loss.prox(z, y, step), Loss.prox(loss, z, y, step), atol=1e-8, rtol=1e-8)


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


@pytest.mark.parametrize("storage", ["dense", "compiled dense", "sparse", "compiled sparse"])
@pytest.mark.parametrize("loss", [losses.build("squared"), losses.build("logistic"), Softmax(3)], ids=type)
@pytest.mark.parametrize(("sizes", "width"), [([5, 5, 5], 6), ([1, 40, 3, 2], 37)], ids=["equal", "unequal"])
def test_batched_oracles_equal_autograd_for_each_client(storage, loss, sizes, width, monkeypatch):
    monkeypatch.setattr(blocks, "KERNELS_FROM", 0 if "compiled" in storage else 10**9)
    monkeypatch.setattr(blocks, "SPARSE_BELOW", 0 if "dense" in storage else 2)
    monkeypatch.setattr(blocks, "WIDE_FROM", 1)
    rng, rows = np.random.default_rng(1), sum(sizes)
    a = rng.standard_normal((rows, width)) * (rng.random((rows, width)) < 0.5)
    y, weights = targets(loss, rng, rows), rng.random(rows)
    local = LinearLosses(a, y, weights, np.array(sizes), loss, 0.3, loss.outputs, LIKE)
    x = torch.tensor(rng.standard_normal((len(sizes), local.width)))
    hessians = local.hessian(x, torch.ones(len(sizes), dtype=torch.bool))
    for client, own in enumerate(np.split(np.arange(rows), np.cumsum(sizes)[:-1])):

        def f(w, own=own):
            z = (torch.tensor(a[own]) @ w.view(width, -1)).squeeze(1)
            return (
                loss.value(z, torch.tensor(y[own])) @ torch.tensor(weights[own])
                + 0.15 * w[: -loss.outputs].square().sum()
            )

        torch.testing.assert_close(local.value(x)[client, 0], f(x[client]))
        torch.testing.assert_close(local.gradient(x)[client], grad(f)(x[client]))
        torch.testing.assert_close(hessians[client], jacrev(grad(f))(x[client]))
        top = np.linalg.norm(a[own] * np.sqrt(weights[own, None]), 2) ** 2
        assert float(local.smoothness[client]) == pytest.approx(loss.curvature_bound() * top + 0.3)


@pytest.mark.parametrize("seed", range(8))
def test_compiled_sparse_rows_equal_dense_products(seed, monkeypatch):
    monkeypatch.setattr(blocks, "KERNELS_FROM", 0)
    rng = np.random.default_rng(seed)
    sizes = rng.permutation([1, 2, 3, 4, 5, 8, 11, 60])
    a = (rng.random((sizes.sum(), 9)) < rng.random((sizes.sum(), 1))) * (1.0 if seed % 2 else rng.random(9))
    rows, x = blocks.SparseBlocks(sp.csr_array(a), sizes, LIKE, keep_order=seed < 4), rng.random((len(sizes), 9))
    np.testing.assert_allclose(rows.forward(torch.tensor(x))[rows.slots], (a * np.repeat(x, sizes, axis=0)).sum(1))


def test_one_large_client_does_not_pad_the_others():
    sizes = np.array([5000] + [1] * 999)
    tiles = blocks.block_diagonal(np.ones((sizes.sum(), 3)), sizes, LIKE)
    assert len(tiles.owners) <= 2 * sizes.sum()


def test_rounding_is_not_taken_for_strong_convexity():
    a = np.random.default_rng(0).standard_normal((3, 8))
    local = LinearLosses(a, np.ones(3), np.ones(3), np.array([3]), losses.build("squared"), 0.0, 0, LIKE)
    assert float(local.strong_convexity) == 0


@pytest.mark.parametrize("seed", range(6))
def test_fused_sliding_equals_the_plain_path(seed):
    rng, sizes = np.random.default_rng(seed), np.array([60, 1, 25])
    a = sp.random_array((86, 15), density=0.2, rng=rng, format="csr")
    a = a[np.where(rng.random(86) < 0.3, 0, np.arange(86))]  # some rows are equal
    local = LinearLosses(
        a, rng.choice([-1.0, 1], 86), rng.random(86) / 20, sizes, losses.build("hinge"), 0.05, seed % 2, LIKE
    )
    u, pull = (torch.tensor(rng.standard_normal((3, 15))) for _ in range(2))
    t = np.arange(1.0, 301)
    arguments = (
        u,
        0.1 * pull,
        0.1,
        0.05 * t,
        t / t.sum(),
        Regularizer(0.01 * (seed % 3), 2.0 if seed < 3 else None, seed % 2),
    )
    torch.testing.assert_close(local.slide(*arguments), LocalLosses.slide(local, *arguments), atol=1e-10, rtol=0)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_tiled_products_equal_numpy_and_stay_inside_their_rows(dtype):
    rng, close = np.random.default_rng(0), {"rtol": 0, "atol": 1000 * np.finfo(dtype).eps}
    for batch, units, columns in [(1, 1, 1), (64, 12, 128), *rng.integers(1, [150, 14, 200], (40, 3))]:
        a, w, factors = (rng.standard_normal(size, dtype) for size in [(9, columns), (units, columns), (batch, units)])
        a[1::2], rows = np.nan, 2 * rng.integers(5, size=batch)  # a load that strays meets a NaN
        out, fenced = np.empty_like(factors), np.append(w, np.full(70, np.inf, dtype))
        products.dots(a.ravel(), rows * columns, fenced, units, columns, out)
        np.testing.assert_allclose(out, a[rows] @ w.T, **close)
        products.add_rows(fenced, 0.5, factors, a.ravel(), rows * columns, columns, fenced)
        np.testing.assert_allclose(fenced[:-70], (w / 2 + factors.T @ a[rows]).ravel(), **close)
        assert np.isposinf(fenced[-70:]).all()


@pytest.mark.skipif(platform.machine() != "x86_64", reason="names an x86 processor")
def test_tiled_products_hold_without_wide_registers():
    narrow = os.environ | {"NUMBA_CPU_NAME": "x86-64", "NUMBA_CPU_FEATURES": ""}
    chosen = f"{__file__}::{test_tiled_products_equal_numpy_and_stay_inside_their_rows.__name__}[float32]"
    subprocess.run([sys.executable, "-m", "pytest", "-q", chosen], env=narrow, check=True)
