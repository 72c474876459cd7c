import pytest
import torch

from fedpd.functions.centred_metric import CentredMetric


@pytest.mark.parametrize("outputs", [0, 1, 3], ids=["identity", "one output", "three"])
@pytest.mark.parametrize("columns", [False, True])
def test_it_acts_as_its_matrix(outputs, columns):
    torch.manual_seed(0)
    (spreads, means), x, eye = torch.rand(2, 6).double(), torch.randn(4, 6).double(), torch.eye(6).double()
    metric, matrix = CentredMetric(), eye
    if outputs:
        blocks = torch.kron(torch.ones(6 // outputs, 6 // outputs), torch.eye(outputs))
        metric, matrix = CentredMetric(spreads, means, outputs), torch.diag(spreads) + blocks * means.outer(means)
    matrices = matrix.expand(4, 6, 6)
    if columns:
        factor, shift = torch.rand(2, 4, 1).double()
        metric, matrices = (
            metric.scaled(factor, 0.5).plus(shift),
            factor[..., None] * matrix + (shift[..., None] + 0.5) * eye,
        )
    torch.testing.assert_close(metric.times(x), (matrices @ x[..., None])[..., 0])
    torch.testing.assert_close(metric.solve(x), torch.linalg.solve(matrices, x))
    picked = torch.tensor([True, False, True, False])
    metric.add_to(total := torch.ones(2, 6, 6).double(), picked)
    torch.testing.assert_close(total, 1 + matrices[picked])
