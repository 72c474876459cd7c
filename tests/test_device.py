"""Each method and kind of problem, on the device that `--device` names."""

import numpy as np
import pytest
import torch
from helpers import named
from torch import nn

import fedpd
from fedpd.algorithms.base import algorithms
from fedpd.errors import Misfit

JOBS = [
    {"problem": "logistic"},
    {"problem": "svm"},
    {"problem": "elastic_net", "partition": "vertical"},
    {"problem": "resource_allocation"},
    {"problem": "lp"},
]


def on_both(job, device):
    """Broken off and resumed on the device, and whole on the CPU."""
    job = job | {"clients": 4, "tol": 0, "reference": "none", "logger": "csv"}
    fedpd.run(job, device=device, rounds=2, out="run")
    return fedpd.run(job, device=device, rounds=4, out="run", resume=True), fedpd.run(job, rounds=4)


@pytest.mark.parametrize("algorithm", list(algorithms))
def test_a_method_takes_the_steps_that_it_takes_on_the_cpu(algorithm, device):
    for job in JOBS:
        try:
            there, here = on_both(job | {"algorithm": algorithm}, device)
        except Misfit:
            continue
        torch.testing.assert_close(there.model, here.model, rtol=1e-6, atol=1e-8)
        assert there.communication == here.communication
        return
    pytest.fail("no job fits it")


@pytest.mark.parametrize(
    "job",
    [
        {"problem": "lp"},
        {"problem": "isotonic_lasso"},
        {"problem": "cox"},
        {"problem": "neural", "data": named("digits", rows=200, test_share=0.2), "dtype": "float64"},
        {"problem": named("neural", model="cnn"), "data": named("digits", rows=200), "dtype": "float64"},
    ],
    ids=str,
)
def test_a_problem_gives_what_it_gives_on_the_cpu(job, device):
    there, here = on_both(job, device)
    torch.testing.assert_close(there.model, here.model, rtol=1e-5, atol=1e-7)


def test_modules_reach_the_least_squares_fit(device):
    x, y = torch.randn(3, 20, 4).double(), torch.randn(3, 20, 1).double()
    clients = [fedpd.Client(nn.Linear(4, 1, bias=False), nn.MSELoss(), *each) for each in zip(x, y, strict=True)]
    found = fedpd.solve(fedpd.consensus(clients, device=device), "ring").model["weight"]
    np.testing.assert_allclose(found.T, np.linalg.lstsq(x.flatten(0, 1), y.flatten(0, 1))[0], atol=1e-6)
