"""Attacks: what they change, that any method can be put under one, and that a run is judged on the true data."""

import numpy as np
import pytest
import torch
from helpers import named, network_of, regression, run_rank

import fedpd
from fedpd.algorithms.base import algorithms
from fedpd.conformance.algorithm_trials import Trial
from fedpd.conformance.cases import CASES
from fedpd.errors import Misfit
from fedpd.runtime.job import JobConfig
from fedpd.runtime.run import Run
from fedpd.runtime.workers import in_threads

A, Y = regression(60, 4)
ATTACKERS = network_of("ring", 10).sample(3, "attackers")
THEIRS = np.repeat(ATTACKERS, 6)
SPLIT = {"partition": "contiguous", "l2": 0.1}


@pytest.mark.parametrize("name", sorted(algorithms))
def test_every_method_feels_an_attack(name):
    def first_fit():
        for case in CASES:
            try:
                return Trial(algorithms.build(name), case).runner(rounds=20, tol=0, reference="none")
            except Misfit:
                continue
        raise AssertionError("no case fits")

    usual = first_fit()
    parts = {"task": usual.task, "graph": usual.network.graph, "algorithm": usual.algorithm}
    attacks = named("noise", share=0), named("noise", scale=1), named("sign_flip", scale=0.5)
    jobs = (JobConfig.of(usual.job.config() | {"attack": each, "compression": "none"}) for each in ("none", *attacks))
    clean, harmless, *attacked = (Run(job, usual.transport, **parts).run().objective for job in jobs)
    assert clean == harmless
    assert all(abs(each - clean) > 1e-9 for each in attacked)


@pytest.mark.parametrize(("algorithm", "rounds"), [("extra", 1500), ("admm", 1), ("fedavg", 1)])
def test_sign_flips_weigh_the_attackers_losses_negatively(algorithm, rounds):
    task = fedpd.linear_model(A, Y, "least_squares", intercept="none", **SPLIT)
    options = {"admm": {"rho": 2}, "fedavg": {"step_size": 0.1, "local_epochs": 1}}.get(algorithm, {})
    attack = named("sign_flip", share=0.3, scale=0.25)
    result = fedpd.solve(task, "complete", named(algorithm, **options), attack=attack, rounds=rounds)
    signs, rows, pulls = (
        np.where(ATTACKERS, -0.25, 1),
        A.reshape(10, 6, 4),
        (A * Y[:, None]).reshape(10, 6, 4).sum(1) / 60,
    )
    hessians = rows.mT @ rows / 60 + 0.01 * np.eye(4)
    expected = {
        "extra": np.linalg.solve(np.tensordot(signs, hessians, 1), signs @ pulls),
        "admm": signs @ np.linalg.solve(hessians + 2 * np.eye(4), pulls[:, :, None])[:, :, 0] / 10,
        "fedavg": 0.1 * signs @ pulls,
    }
    np.testing.assert_allclose(result.model["weight"][0], expected[algorithm], rtol=1e-5)
    assert result.status == "round_limit"


@pytest.mark.parametrize("classes", [2, 3])
@pytest.mark.parametrize(("algorithm", "dtype"), [("newton", "float32"), ("nids", "float64"), ("fedavg", "float64")])
def test_flipped_labels_give_the_model_of_flipped_data_and_the_true_objective(algorithm, dtype, classes):
    labels = np.argsort(np.argsort(Y)) * classes // 60
    true, flipped = (
        fedpd.linear_model(A, each, dtype=dtype, **SPLIT)
        for each in (labels, np.where(THEIRS, classes - 1 - labels, labels))
    )
    attacked = fedpd.solve(true, "ring", algorithm, attack=named("label_flip", share=0.3), rounds=15, tol=0)
    torch.testing.assert_close(
        attacked.model,
        fedpd.solve(flipped, "ring", algorithm, rounds=15, tol=0, precondition="none").model,
        atol=0.02 if algorithm == "nids" else 1e-6,
        rtol=0,
    )
    assert attacked.reference_objective == fedpd.solve(true).reference_objective
    assert attacked.gap > 0.01


@pytest.mark.parametrize("hidden", [4, 4000], ids=["torch", "compiled"])
def test_a_network_trains_on_flipped_labels(hidden):
    model = torch.nn.Sequential(torch.nn.Linear(4, hidden), torch.nn.ReLU(), torch.nn.Linear(hidden, 3))

    def trained(labels, attack):
        shards = list(zip(np.split(A, 10), np.split(labels, 10), strict=True))
        return fedpd.solve(
            fedpd.neural(model, torch.nn.CrossEntropyLoss(), shards), "star", attack=attack, rounds=2
        ).model

    labels = np.arange(60) % 3
    torch.testing.assert_close(
        trained(labels, named("label_flip", share=0.3)), trained(np.where(THEIRS, 2 - labels, labels), "none")
    )


def test_only_the_honest_clients_are_judged():
    task, attack = fedpd.linear_model(A, Y, "least_squares", **SPLIT), named("noise", share=0.3, scale=1e6)
    attacked = fedpd.solve(task, "ring", named("dgd", step_size=0.1), attack=attack, rounds=1)
    honest = -0.1 * task.problem.gradient(task.problem.start())[~ATTACKERS].mean(0)
    torch.testing.assert_close(attacked.model["weight"][0], honest[:4])


@pytest.mark.parametrize("algorithm", [named("fedavg", aggregate="median"), "nids", "lbfgs"])
def test_noise_is_the_same_on_three_ranks_and_after_a_resume(algorithm):
    job = {
        "algorithm": algorithm,
        "attack": named("noise", share=0.3, scale=1),
        "reference": "none",
        "tol": 0,
        "rounds": 6,
    }
    alone = fedpd.run(job)
    fedpd.run(job, rounds=3, out="run")
    torch.testing.assert_close(fedpd.run(job, out="run", resume=True).model, alone.model, atol=0, rtol=0)
    torch.testing.assert_close(in_threads(lambda transport: run_rank(job, transport), 3).model, alone.model)
    assert fedpd.run(job, seed=1).objective != alone.objective


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("attack=label_flip problem=least_squares", "needs a linear or neural classifier"),
        ("attack=label_flip partition=vertical", "needs a linear or neural classifier"),
        ("attack=noise attack.share=0.99", "no honest client"),
        ("attack.share=0.3", "unknown option of attack=none"),
        ("algorithm=fedavg algorithm.trim=0.1", "needs algorithm.aggregate=trimmed_mean"),
        ("algorithm=scaffold algorithm.aggregate=median", "unknown option"),
    ],
)
def test_what_cannot_be_honoured_is_refused(cli, line, words):
    done = cli(line)
    assert (done.code, words in done.err) == (2, True), done.err
