import numpy as np
import pytest
from helpers import regression, states

import fedpd
from fedpd.algorithms.base import algorithms


def test_the_papers_metrics_and_the_cost_model(cli):
    features, target = regression()
    parts = np.array_split(np.arange(60), 3)
    task = fedpd.linear_model(features, target, "least_squares", clients=3, partition="contiguous", intercept="none")
    result = fedpd.solve(task, "path", "extra", rounds=4, metrics=["bregman", "function_error"], precondition="none")
    *_, state = states(algorithms.build("extra"), task, "path", 4)
    x, best = state.x.numpy(), np.linalg.lstsq(features, target)[0]
    bregman = sum(np.square(features[part] @ (own - best)).sum() for part, own in zip(parts, x, strict=True)) / 120
    assert result.extras["bregman"] == pytest.approx(bregman)
    assert result.extras["function_error"] == pytest.approx(np.square(features @ (x - best).T).sum(0).max() / 120)
    priced = cli("algorithm=extra algorithm.step_size=0.1 rounds=10 gradient_cost=5 exchange_cost=2 out=run").result
    assert priced["cost"] == 70
