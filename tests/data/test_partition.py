import numpy as np
import pytest
from helpers import named
from sklearn.preprocessing import MinMaxScaler, Normalizer, StandardScaler

from fedpd.data.dataset import Dataset
from fedpd.data.partition import split
from fedpd.data.scaling import fit_scaler

ROW_SPLITS = ["iid", "contiguous", "dirichlet", named("dirichlet", alpha=1e-6), "label_shards", "quantity", "overlap"]


@pytest.mark.parametrize("choice", ROW_SPLITS, ids=str)
def test_every_row_is_dealt_and_no_client_is_empty(choice):
    for seed in range(30):
        rng = np.random.default_rng(seed)
        rows = int(rng.integers(1, 80))
        data = Dataset(np.zeros((rows, 2)), rng.integers(3, size=rows) if seed % 2 else rng.standard_normal(rows))
        clients = int(rng.integers(1, rows + 1))
        parts = split(choice, data, clients, seed)
        assert min(map(len, parts)) >= 1
        assert set(np.concatenate(parts)) == set(range(rows))
        assert choice == "overlap" or sum(map(len, parts)) == rows
        assert all(map(np.array_equal, parts, split(choice, data, clients, seed)))


def test_a_small_alpha_skews_the_labels():
    data = Dataset(np.zeros((5000, 1)), np.arange(5000) % 10)

    def purity(alpha):
        parts = split(named("dirichlet", alpha=alpha), data, 10, 0)
        return np.mean([np.bincount(data.target[part]).max() / len(part) for part in parts])

    assert purity(0.1) > 0.45
    assert purity(100) < 0.15


@pytest.mark.parametrize(
    ("kind", "peer"), [("standard", StandardScaler), ("minmax", MinMaxScaler), ("unit_rows", Normalizer)]
)
def test_scaling_equals_scikit_learn(kind, peer):
    features = np.random.default_rng(0).normal(5, 3, (30, 4))
    features[:, 2], features[7] = 0, 0
    np.testing.assert_allclose(fit_scaler(kind, features).apply(features), peer().fit_transform(features), atol=1e-12)
