from dataclasses import dataclass, replace

import pytest

from fedpd.algorithms.base import algorithms
from fedpd.algorithms.gossip.extra import Extra
from fedpd.conformance.algorithm_trials import Trial
from fedpd.conformance.cases import CASES
from fedpd.plugin import assert_conforms


@pytest.mark.parametrize("name", sorted(algorithms))
def test_every_built_in_conforms(name):
    assert_conforms(name)


@dataclass(frozen=True)
class Biased(Extra):
    rounds = 500

    def step(self, state, problem, network):
        return replace(super().step(state, problem, network), correction=problem.zeros())


@dataclass(frozen=True)
class Peeking(Extra):
    """It takes the exact mean without paying for it, so it converges and agrees across transports."""

    def step(self, state, problem, network):
        state = super().step(state, problem, network)
        return replace(state, x=state.x.lerp(network.transport.sum(state.x.sum(0)) / network.size, 0.01))


@dataclass(frozen=True)
class Forgetful(Extra):
    def step(self, state, problem, network):
        hidden = network.keep("rounds", list)
        hidden.append(None)
        return super().step(replace(state, step_size=state.step_size * (1 - 0.1 / len(hidden) ** 2)), problem, network)


@dataclass(frozen=True)
class Blockwise(Extra):
    def init(self, problem, network):
        return replace(super().init(problem, network), step_size=0.3 / float(problem.smoothness.sum()))


def test_a_wrong_answer_fails():
    with pytest.raises(AssertionError, match="FAIL optimum"):
        assert_conforms(Biased())


@pytest.mark.parametrize(
    ("algorithm", "check", "words"),
    [
        (Peeking(), "locality", "links away"),
        (Forgetful(), "resume", "after a resume"),
        (Blockwise(), "transports", "workers"),
    ],
)
def test_a_cheat_fails_though_it_converges(algorithm, check, words):
    trial = Trial(algorithm, CASES[0])
    assert trial.optimum() is None
    assert words in getattr(trial, check)()
