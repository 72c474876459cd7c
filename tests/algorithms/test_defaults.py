"""The default steps of the coupled methods and of DPDA-TV, against steps that were tuned by hand, and on hard cases."""

import numpy as np
import pytest
from helpers import metrics, named, regression

import fedpd

ELASTIC_NET, NONNEG = "experiment=id2a_elastic_net", "experiment=id2a_nonneg"
RESOURCES = "experiment=id2a_resources problem.appetite=300 problem.condition=null seed=0"


def cost_to_1e_4(cli, line, out):
    assert cli(f"{line} ~presets.algorithm logger=csv out={out}").result["status"] == "converged"
    return next(float(row["cost"]) for row in metrics(out) if float(row["distance"]) <= 1e-4)


@pytest.mark.parametrize(
    ("line", "tuned"),
    [
        (
            f"{ELASTIC_NET} algorithm=npga algorithm.variant=exact_diffusion",
            "algorithm.alpha=1.6e-5 algorithm.beta=0.011",
        ),
        (f"{ELASTIC_NET} algorithm=dcpa", "algorithm.alpha=5.1e-6 algorithm.beta=0.0057"),
        (f"{NONNEG} algorithm=npga", "algorithm.alpha=3.9e-5 algorithm.beta=0.0047"),
        (f"{RESOURCES} algorithm=tracking_admm", "algorithm.c=14.2 algorithm.inner_cut=1"),
    ],
)
def test_a_baselines_defaults_are_near_its_tuned_cost(cli, data_folder, line, tuned):
    assert cost_to_1e_4(cli, line, "defaults") < 2.5 * cost_to_1e_4(cli, f"{line} {tuned}", "tuned")


@pytest.mark.parametrize("line", [NONNEG, RESOURCES])
def test_id2a_gains_by_each_clients_own_constants(cli, data_folder, line):
    line += " precondition=none"  # which would make the clients' constants alike
    assert cost_to_1e_4(cli, line, "own") < cost_to_1e_4(cli, f"{line} algorithm.subsolver=idapg", "worst") / 2


def unequal_parties(seed):
    """Columns, curvatures and graphs of many sizes, with bounds and an equality that bind."""
    rng = np.random.default_rng(seed)
    matrices = rng.standard_normal((5, 3, 2)) * 10 ** rng.uniform(-0.5, 0.5, (5, 1, 2))
    parties = [fedpd.Party(a, 10 ** rng.uniform(-2, 0, 2), rng.standard_normal(2), lower=-1, upper=1) for a in matrices]
    target = np.einsum("ipd,id->p", matrices, rng.uniform(-0.5, 0.5, (5, 2)))
    return fedpd.coupled(parties, low=target, high=target), ("path", "star", "complete")[seed % 3]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", ["npga", "dcpa", "tracking_admm"])
def test_adapted_steps_reach_the_optimum_of_cvxpy(name, seed):
    assert fedpd.solve(*unequal_parties(seed), name, rounds=10_000).status == "converged"


@pytest.mark.parametrize(("name", "key"), [("npga", "beta"), ("tracking_admm", "c")])
def test_a_step_stays_fixed_if_it_is_given_or_adapting_is_off(name, key):
    def ends(**options):
        keys = {"algorithm": named(name, **options), "tol": 0, "precondition": "none"}
        runs = (fedpd.solve(*unequal_parties(0), rounds=n, **keys) for n in (0, 45))
        return [result.hyperparameters[key] for result in runs]

    first, last = ends()
    assert last != first
    assert ends(adapt=False) == [first, first]
    assert ends(**{key: 0.001}) == [0.001, 0.001]


def test_dpda_tv_takes_the_slides_steps_for_a_fraction_of_their_bytes():
    """With fewer rows than weights at each client, α is needed, for which the slides send x beside ω."""
    task = fedpd.linear_model(*regression(30, 5), "isotonic_lasso", clients=10)
    ours, slides = (
        fedpd.solve(task, "complete", named("dpda_tv", gossip_factor=factor), rounds=60, tol=0)
        for factor in (None, 0.1)
    )
    assert ours.hyperparameters["alpha"] > 0
    np.testing.assert_allclose(ours.model["weight"], slides.model["weight"], rtol=0, atol=1e-10)
    assert ours.communication["bytes"] < 0.55 * slides.communication["bytes"]


def test_dpda_tv_sends_less_than_its_baseline_on_a_changing_directed_graph():
    job = {"problem": "isotonic_lasso", "topology": named("directed_random", keep=0.8), "clients": 12}
    ours, baseline = (fedpd.run(job, algorithm=name) for name in ("dpda_tv", "dpda_d"))
    assert ours.status == baseline.status == "converged"
    assert ours.communication["bytes"] < baseline.communication["bytes"]
