"""Many classes and levels take little memory, and input that would take without end is refused."""

import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.sparse as sp
import statsmodels.api as sm
from sklearn.linear_model import LogisticRegression

import fedpd
from fedpd import FedpdError
from fedpd.data.catalog import Request, load_data
from fedpd.functions.losses import Softmax
from fedpd.problems.oracles.linear_total import SoftmaxHessian


def levels(rows=1500, count=150):
    rng = np.random.default_rng(0)
    group, x = np.arange(rows) % count, rng.normal([0, 500], [1, 10], (rows, 2))
    z = rng.normal(size=count)[group] + x[:, 0]
    frame = pd.DataFrame({"a": x[:, 0], "b": x[:, 1], "g": [f"g{k:03}" for k in group]})
    return frame.assign(
        v=z + rng.normal(size=rows), y=1 * (z + rng.logistic(size=rows) > 0), t=rng.exponential(np.exp(-z))
    )


@pytest.mark.parametrize("keys", [{}, {"algorithm": "lbfgs"}, {"partition": {"name": "vertical"}, "clients": 2}])
def test_many_levels_stay_sparse_and_give_scikit_learns_model(keys):
    frame = levels()
    frame.to_csv("a.csv", index=False)
    data = {"name": "file", "path": "a.csv", "target": "y", "features": ["a", "b", "g"]}
    assert sp.issparse(load_data(data, Request()).train.features)
    fedpd.run(data=data, tol=1e-12, out="run", **keys)
    rows = pd.get_dummies(frame[["a", "b", "g"]], dtype=float)
    rows = (rows - rows.mean()) / rows.std(ddof=0)
    peer = LogisticRegression(solver="newton-cholesky", tol=1e-12).fit(rows, frame["y"])
    np.testing.assert_allclose(fedpd.predict("run", "a.csv").iloc[:, -1], peer.predict_proba(rows)[:, 1], atol=1e-4)


def test_many_levels_give_the_standard_errors_of_statsmodels():
    frame = levels()
    for site in range(3):
        frame[500 * site : 500 * site + 500].to_csv(f"site{site}.csv", index=False)
    data = {"name": "sites", "path": "site*.csv", "target": "v", "features": ["a", "b", "g"]}
    fedpd.run(data=data, problem="glm", out="run")
    rows = pd.get_dummies(frame[["a", "b", "g"]], drop_first=True, dtype=float).assign(one=1)
    peer, table = sm.OLS(frame["v"], rows).fit(), pd.read_csv("run/coefficients.csv")
    np.testing.assert_allclose(table[["estimate", "std_error"]].T, [peer.params, peer.bse], rtol=1e-6)


@pytest.mark.parametrize(
    ("problem", "keys"),
    [("cox", {"target": "t", "event": "y"}), ("lasso", {"target": "v"}), ("svm", {"target": "y"})],
)
def test_sparse_and_dense_storage_give_one_model(problem, keys):
    levels(1200, 120).assign(**{"y": 1} if problem == "cox" else {}).to_csv("a.csv", index=False)
    data = {"name": "file", "path": "a.csv", "features": ["a", "b", "g"], "test_share": 0.1} | keys
    sparse, dense = (fedpd.run(data=data | {"sparse": each}, problem=problem, tol=1e-10) for each in (None, False))
    np.testing.assert_allclose(sparse.model["weight"], dense.model["weight"], atol=1e-4)
    assert sparse.test == pytest.approx(dense.test, rel=1e-4)


def test_a_thousand_levels_are_never_dense():
    frame = levels(20_000, 1000)[["a", "b", "g", "y"]]
    tracemalloc.start()
    fedpd.linear_model(frame, "y", scale="standard")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 20_000 * 1000 / 8


@pytest.mark.parametrize("algorithm", ["newton", "lbfgs", "hippo"])
def test_many_classes_need_no_matrix_for_each_row(algorithm, monkeypatch):
    monkeypatch.setattr(Softmax, "curvature", None)
    rng = np.random.default_rng(0)
    labels = np.arange(600) % 12
    rows = rng.normal(size=(12, 3))[labels] + rng.normal(size=(600, 3))
    result = fedpd.solve(fedpd.linear_model(rows, labels, clients=3), algorithm=algorithm, tol=1e-10)
    peer = LogisticRegression(tol=1e-12, max_iter=5000).fit(rows, labels)
    assert result.status == "converged"
    np.testing.assert_allclose(result.model["weight"], peer.coef_, atol=2e-3)


def test_many_classes_give_the_errors_of_statsmodels(monkeypatch):
    monkeypatch.setattr(SoftmaxHessian, "_weights", property())  # a matrix for each row
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.normal(size=900), "y": rng.integers(0, 12, 900)})
    for errors, kind in (("model", "nonrobust"), ("sandwich", "HC0")):
        task = fedpd.linear_model(frame, "y", "glm", family="multinomial", std_errors=errors)
        fedpd.solve(task, out=errors)
        peer = sm.MNLogit(frame["y"], frame[["x"]].assign(one=1)).fit(disp=0, cov_type=kind)
        np.testing.assert_allclose(
            pd.read_csv(f"{errors}/coefficients.csv")["std_error"], peer.bse.T.to_numpy().ravel(), rtol=1e-4
        )


LAUGHS = "a0: &a0 [x, x]\n" + "".join(f"a{k + 1}: &a{k + 1} [*a{k}, *a{k}, *a{k}]\n" for k in range(25))


@pytest.mark.parametrize(
    ("content", "words"),
    [(LAUGHS, "aliases stand for more"), ("data: &d {path: *d}\n", "holds itself"), ("a: " + "[" * 999, "levels deep")],
)
@pytest.mark.parametrize("command", ["--config a.yaml", "--config-dir conf experiment=a", "resume run"])
def test_yaml_that_multiplies_or_recurses_is_refused(cli, content, words, command):
    for path in map(Path, ("a.yaml", "conf/experiment/a.yaml", "run/config.yaml")):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(content)
    assert words in cli(command).err


def test_a_few_aliases_are_read(cli):
    Path("a.yaml").write_text("clients: &few 3\nrounds: *few\n")
    assert cli("--config a.yaml out=run").result["clients"] == 3


@pytest.mark.parametrize("kind", ["repeated", "nested", "long", "lists"])
def test_parquet_that_unpacks_beyond_the_limit_is_refused(kind, monkeypatch):
    repeated = pa.DictionaryArray.from_arrays(np.zeros(20_000, np.int32), ["x" * 500_000])
    column = {
        "repeated": repeated,
        "nested": pa.ListArray.from_arrays([0, 20_000], repeated),
        "long": pa.array([str(k) * 10**7 for k in range(3)]),
        "lists": pa.ListArray.from_arrays([0, 10**7], np.zeros(10**7, np.int8)),
    }[kind]
    pq.write_table(pa.table({"a": column, "y": np.ones(len(column))}), "a", compression="zstd", store_schema=False)
    monkeypatch.setenv("FEDPD_MEMORY_GB", "0.1")
    with pytest.raises(FedpdError, match="limit"):
        load_data({"name": "file", "path": "a", "target": "y"}, Request())


@pytest.mark.parametrize("keys", ["topology.failure=0.999999", "topology.keep=1e-9 topology.window=1000000000"])
def test_links_that_are_hardly_ever_up_are_refused(cli, keys):
    assert "Lower topology.failure" in cli(f"topology=ring {keys}").err
