import torch
from helpers import regression

import fedpd


def test_mini_batch_gradients_are_unbiased_and_priced_by_their_share():
    problem = fedpd.linear_model(*regression(), "least_squares", clients=6, partition="label_shards").problem
    x = problem.start() + 1
    mean = torch.stack([problem.sampled_gradient(x, 5, 0, k) for k in range(3000)]).mean(0)
    assert problem.oracles["gradient"] == 3000 * 6 / 2
    torch.testing.assert_close(mean, problem.gradient(x), atol=0.03, rtol=0)
