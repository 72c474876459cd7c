"""A split by columns gives the pooled model: against statsmodels, scikit-learn, CVXPY and a split by rows."""

from pathlib import Path

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import statsmodels.api as sm
from helpers import named, run_rank
from sklearn.linear_model import ElasticNet, LogisticRegression
from study import FEATURES, assert_table, design, glm, sm_family, study

import fedpd
from fedpd.data.catalog import Request, load_data
from fedpd.pooled import block_descent
from fedpd.runtime.workers import in_threads

FRAME = study().assign(id=lambda rows: rows.index)
FAMILIES = ["gaussian", "binomial", "multinomial", "poisson", "gamma", "negative_binomial"]
PARTIES = [["age", "arm"], ["stamp"], ["smoker"]]


def as_parties(frame, target, parties=PARTIES, shared=()):
    """A file for each party, each with its rows in another order. The first has the target and the `shared` columns."""
    Path("parties").mkdir(exist_ok=True)
    for k, columns in enumerate(parties):
        rows = frame[["id", *columns, *([target, *shared] if k == 0 else [])]]
        rows.sample(frac=1, random_state=k).to_csv(f"parties/{k}.csv", index=False)
    return {"data": {"name": "sites", "path": "parties", "target": target}, "partition": "vertical"}


def at_parties(frame, target, problem, parties=PARTIES, workers=1, **roles):
    keys = as_parties(frame, target, parties, roles.values()) | {"problem": problem, "out": None}
    keys["data"] |= roles
    return in_threads(lambda transport: run_rank(keys, transport), workers) if workers > 1 else fedpd.run(keys)


def raw_table(seed, family, rows=400):
    """Correlated columns with sizes from 0.001 to 100,000, and means of up to 1,000 deviations."""
    rng = np.random.default_rng([seed, FAMILIES.index(family)])
    width = rng.integers(4, 10)
    plain = rng.normal(size=(rows, width)) + rng.normal(size=(rows, 1)) * rng.uniform(0, 2, width)
    plain[:, 0] = plain[:, 0] > 1
    scores = plain @ rng.normal(size=(width, 3)) / (2 * width**0.5)
    options = {"weights": rng.lognormal(0, 1, rows)} if seed % 2 else {}
    if family != "multinomial" and seed % 3:
        options["offset"] = rng.normal(0, 0.5, rows)
    z = scores[:, 0] + options.get("offset", 0)
    target = {
        "gaussian": 1e4 + 30 * (z + rng.normal(size=rows)),
        "binomial": z - 1.5 + rng.logistic(size=rows) > 0,
        "multinomial": (scores + rng.gumbel(size=scores.shape)).argmax(1),
        "poisson": rng.poisson(np.exp(z + 3 * (seed % 3) - 1)),
        "gamma": rng.gamma(2, 500 * np.exp(z)),
        "negative_binomial": rng.poisson(rng.gamma(2, 2 * np.exp(z))),
    }[family]
    columns = (plain + 10 ** rng.uniform(0, 3, width) * (rng.random(width) < 0.5)) * 10 ** rng.uniform(-3, 5, width)
    owners = np.array_split(rng.permutation(width), rng.integers(2, min(width, 6) + 1))
    return columns, target, options, named("vertical", columns=[each.tolist() for each in owners])


def weights_of(result):
    return np.column_stack([result.model["weight"], result.model["bias"]])


def sums_of_predictions(result, rows):
    return result.communication["bytes"] / (2 * (result.clients - 1) * 8 * rows)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize(("seed", "algorithm"), [(0, "auto"), (1, "auto"), (2, "auto"), (5, "id2a"), (4, "mid2a")])
def test_columns_and_rows_agree_within_a_tenth_of_a_standard_error(family, seed, algorithm):
    columns, target, options, split = raw_table(seed, family)
    options["scale"] = ["none", "standard"][seed == 2]
    rows = fedpd.solve(fedpd.linear_model(columns, target, glm(family), clients=3, **options))
    task = fedpd.linear_model(columns, target, glm(family), partition=split, **options)
    found = fedpd.solve(task, "path", algorithm, reference="none", tol=1e-6)
    assert (found.status, found.algorithm) == ("converged", algorithm.replace("auto", "block_lbfgs"))
    pooled, table = rows.coefficients, found.coefficients
    assert (abs(table.estimate - pooled.estimate) < 0.1 * pooled.std_error).all()
    np.testing.assert_allclose(table.std_error, pooled.std_error, rtol=1e-3)
    assert found.analysis["aic"] == pytest.approx(rows.analysis["aic"], rel=1e-5)


def test_a_rare_event_keeps_its_risk_and_equals_scikit_learn():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(1000, 4)), columns=list("abcd")).assign(id=range(1000))
    frame["y"] = 1 * (frame.a - frame.c / 2 - 4.5 + rng.logistic(size=1000) > 0)
    fedpd.run(as_parties(frame, "y", [["a", "b"], ["c", "d"]]), out="run")
    scaled = (frame[list("abcd")] - frame[list("abcd")].mean()) / frame[list("abcd")].std(ddof=0)
    peer = LogisticRegression(solver="newton-cholesky", tol=1e-14).fit(scaled, frame.y)
    risks = fedpd.predict("run", "parties").astype({"id": int}).sort_values("id").probability_1
    np.testing.assert_allclose(risks, peer.predict_proba(scaled)[:, 1], rtol=1e-7)
    assert risks.mean() == pytest.approx(frame.y.mean())


@pytest.mark.parametrize(
    ("family", "roles", "workers"),
    [
        ("gaussian", {"weights": "w"}, 1),
        ("binomial", {}, 3),
        ("poisson", {"exposure": "years", "offset": "shift"}, 2),
        ("gamma", {}, 1),
        ("negative_binomial", {}, 2),
    ],
)
def test_the_table_from_parties_files_equals_statsmodels(family, roles, workers):
    result = at_parties(FRAME, family, glm(family), workers=workers, **roles)
    alpha = None
    if family == "negative_binomial":
        scaled = design(FRAME).assign(stamp=(FRAME.stamp - 2e4) / 300, age=(FRAME.age - 60) / 10)
        alpha = sm.NegativeBinomial(FRAME[family], scaled).fit(method="newton", disp=0).params["alpha"]
        assert result.analysis["alpha"] == pytest.approx(alpha, rel=1e-6)
    given = {key.replace("weights", "var_weights"): FRAME[name] for key, name in roles.items()}
    peer = sm.GLM(FRAME[family], design(FRAME), sm_family(family, alpha), **given).fit(tol=1e-14)
    assert_table(result, peer.params, peer.bse, rtol=1e-5)
    assert result.analysis["cost"]["bytes"] > 8 * design(FRAME, intercept=False).size


def test_three_classes_at_two_ranks_and_the_sandwich():
    result = at_parties(FRAME, "grade", glm("multinomial", std_errors="sandwich"), workers=2)
    peer = sm.MNLogit(FRAME.grade, design(FRAME)).fit(disp=0, cov_type="HC0")
    table = result.coefficients.pivot(index="term", columns="class").loc[design(FRAME).columns]
    np.testing.assert_allclose(table.estimate, peer.params, rtol=1e-6)
    np.testing.assert_allclose(table.std_error, peer.bse, rtol=1e-6)


@pytest.mark.parametrize("workers", [1, 3])
def test_columns_that_are_aliased_across_parties(workers):
    frame = FRAME.assign(born=2020 - FRAME.age - FRAME.stamp / 100, never=1 * (FRAME.smoker == "no"))
    parties = [["age", "arm"], ["stamp", "smoker"], ["born", "never"]]
    result = at_parties(frame, "gaussian", "glm", parties, workers)
    assert result.analysis["aliased"] == ["born", "never"]
    assert "born is aliased, so it has no estimate: it is determined by age, stamp" in result.message
    peer, table = sm.OLS(FRAME.gaussian, design(FRAME)).fit(), result.coefficients.set_index("term")
    np.testing.assert_allclose(table.loc[peer.params.index, ["estimate", "std_error"]].T, [peer.params, peer.bse])


def test_a_column_that_is_only_nearly_aliased_gets_its_estimate():
    frame = FRAME.assign(twin=FRAME.age + 1e-4 * np.random.default_rng(1).normal(size=len(FRAME)))
    result = at_parties(frame, "gaussian", "glm", [["age", "arm"], ["twin", "smoker"]])
    peer = sm.OLS(frame.gaussian, design(frame, ["age", "arm", "twin", "smoker"])).fit()
    assert_table(result, peer.params, peer.bse, rtol=1e-5)


GAP = np.where(np.arange(len(FRAME)) % 20 == 0, 5.0, 0.0)
"""Twelve rows stand out, but only in the difference of two parties' columns."""


@pytest.mark.parametrize(
    ("family", "target"),
    [
        ("binomial", np.where(GAP > 0, 1, FRAME.binomial)),
        ("binomial", 1 * (GAP > 0)),
        ("poisson", np.where(GAP > 0, 0, FRAME.poisson)),
        ("multinomial", np.where((GAP > 0) & (FRAME.grade == "iii"), "ii", FRAME.grade)),
    ],
    ids=["some rows", "all rows", "no counts", "a class that some rows lack"],
)
def test_separation_by_two_parties_columns(family, target):
    frame = FRAME.assign(later=FRAME.age + GAP, y=target)
    parties = [["age", "arm"], ["later", "smoker"]]
    result = at_parties(frame, "y", glm(family), parties, workers=2)
    assert result.status == "diverged"
    assert "no finite optimum exists" in result.message and "'age'" in result.message and "'later'" in result.message
    assert at_parties(frame, "y", glm(family, l2=0.01), parties).status == "converged"


def test_a_gossip_method_ends_on_separation_too():
    keys = as_parties(FRAME.assign(later=FRAME.age + GAP, y=1 * (GAP > 0)), "y", [["age"], ["later"]])
    result = fedpd.run(keys, problem=glm("binomial"), algorithm="npga", out=None)
    assert (result.status, result.rounds < 1000, "separation" in result.message) == ("diverged", True, True)


def test_counts_that_are_all_zero_have_no_intercept():
    assert "as the intercept grows" in at_parties(FRAME.assign(y=0), "y", glm("poisson")).message


def test_rows_that_are_predicted_almost_perfectly_are_no_separation():
    rng = np.random.default_rng(0)
    frame = FRAME.assign(y=1 * (FRAME.age - 60 + rng.logistic(size=len(FRAME)) > 0), odd=0.0)
    frame.loc[[frame.age.idxmin(), frame.age.idxmax()], "odd"] = 1.0  # both are far out, on opposite sides
    assert at_parties(frame, "y", glm("binomial"), [["age"], ["odd", "arm"]]).status == "converged"


@pytest.mark.parametrize("algorithm", ["block_lbfgs", "id2a", "npga", "dcpa"])
@pytest.mark.parametrize("l2", [0, 0.5])
def test_an_l1_term_with_a_free_intercept_equals_scikit_learn(algorithm, l2):
    columns, target, _, split = raw_table(0, "gaussian")
    columns = columns / columns.std(0) * np.geomspace(0.1, 100, columns.shape[1])
    peer = ElasticNet(2 + l2, l1_ratio=2 / (2 + l2), tol=1e-14, max_iter=10**5).fit(columns, target)
    task = fedpd.linear_model(sp.csr_array(columns), target, "elastic_net", partition=split, l1=2, l2=l2)
    result = fedpd.solve(task, "ring", algorithm, tol=1e-10, reference="none")
    assert result.status == "converged"
    assert 0 < np.count_nonzero(peer.coef_) < len(peer.coef_)
    np.testing.assert_allclose(result.model["weight"][0], peer.coef_, rtol=1e-4)  # so the zeros are exact


@pytest.mark.parametrize("algorithm", ["block_lbfgs", "id2a"])
@pytest.mark.parametrize("options", [{}, {"l1": 0.02}, {"domain": "nonnegative"}], ids=str)
@pytest.mark.parametrize("wide", [False, True])
def test_several_classes_with_a_penalty_equal_the_split_by_rows(algorithm, options, wide, monkeypatch):
    columns, target, _, split = raw_table(3, "multinomial", rows=150)
    if wide:
        monkeypatch.setattr(block_descent, "FULL_UP_TO", 1)
    rows = fedpd.solve(fedpd.linear_model(columns, target, scale="standard", **options))
    task = fedpd.linear_model(columns, target, scale="standard", partition=split, **options)
    result = fedpd.solve(task, "star", algorithm, reference="none", precondition="centred" if wide else None)
    assert (result.status, result.objective) == ("converged", pytest.approx(rows.objective, rel=1e-6))
    assert ((weights_of(result) == 0) == (weights_of(rows) == 0)).all()


def test_id2a_takes_short_inner_solves_while_only_the_l1_term_moves_the_weights():
    """A rise in every class's weight changes no probability, and on a large column its penalty is slight."""
    columns, target, options, split = raw_table(18, "multinomial", rows=120)
    task = fedpd.linear_model(columns, target, glm("multinomial", l1=0.01), partition=split, **options)
    result = fedpd.solve(task, "path", "id2a", rounds=60, tol=0)
    assert result.communication["exchanges"] < 6000 and result.gap < 1e-6


@pytest.mark.parametrize("problem", ["svm", "nonneg_regression"])
def test_a_kink_with_a_free_intercept_is_proved_without_a_reference(problem):
    columns, target, _, split = raw_table(0, "gaussian", rows=60)
    columns, target = (columns - columns.mean(0)) / columns.std(0) + 3, (target - np.quantile(target, 0.3)) / 30
    w, b = cp.Variable(columns.shape[1]), cp.Variable()
    z, signs = columns @ w + b, np.sign(target)
    loss = cp.pos(1 - cp.multiply(signs, z)) if problem == "svm" else cp.square(z - target) / 2
    best = cp.Problem(cp.Minimize(cp.mean(loss) + 0.05 * cp.sum_squares(w)), [z >= 0] * (problem != "svm")).solve()
    task = fedpd.linear_model(
        columns, signs if problem == "svm" else target, problem, partition=split, l2=0.1, intercept="free"
    )
    result = fedpd.solve(task, "star", reference="none")
    assert (result.status, result.algorithm) == ("converged", "id2a")
    assert abs(result.objective - best) <= result.excess + 1e-7 <= 1e-4


@pytest.mark.parametrize("algorithm", ["block_lbfgs", "id2a", "mid2a"])
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_float32_on_raw_columns(algorithm, family):
    columns, target, options, split = raw_table(1, family)
    pooled = fedpd.solve(fedpd.linear_model(columns, target, glm(family), **options)).coefficients
    task = fedpd.linear_model(columns, target, glm(family), partition=split, dtype="float32", **options)
    result = fedpd.solve(task, "path", algorithm, rounds=60)
    assert result.status == "converged"
    assert (abs(result.coefficients.estimate - pooled.estimate) < 0.1 * pooled.std_error).all()


@pytest.mark.parametrize("parties", [2, 8])
@pytest.mark.parametrize(
    ("name", "problem", "most"), [("california_housing", "least_squares", 15), ("w8a", "logistic", 100)]
)
def test_the_sums_of_predictions_on_real_data(name, problem, most, parties, data_folder):
    train = load_data(name, Request()).train
    result = fedpd.solve(
        fedpd.linear_model(train.features, train.target, problem, clients=parties, partition="vertical")
    )
    assert (result.status, result.algorithm) == ("converged", "block_lbfgs") and result.gap <= 1e-6
    assert result.rounds <= sums_of_predictions(result, len(train)) <= most


def test_the_sums_of_predictions_on_a_table_of_indicators():
    """Each column's indicators add up to the intercept, and the outcome is rare."""
    rng = np.random.default_rng(0)
    hidden = rng.normal(size=(5000, 3))
    frame = pd.DataFrame(
        {f"c{k}": (hidden @ rng.normal(size=(3, k)) + rng.gumbel(size=(5000, k))).argmax(1) for k in range(4, 16)}
    ).astype(str)
    frame["y"] = hidden[:, 0] + rng.logistic(size=5000) / 2 > 2.5
    task = fedpd.linear_model(frame, "y", clients=5, partition="vertical", categorical=list(frame)[:-1])
    result = fedpd.solve(task, reference="none")
    assert result.status == "converged" and sums_of_predictions(result, 5000) <= 100


def test_a_resumed_run_takes_the_same_steps():
    keys = as_parties(FRAME, "poisson") | {
        "problem": glm("poisson", l1=0.01),
        "algorithm": named("block_lbfgs", memory=3),
    }
    whole = fedpd.run(keys, rounds=8, tol=0, out=None)
    fedpd.run(keys, rounds=5, tol=0, out="run")
    resumed = fedpd.run(keys, rounds=8, tol=0, out="run", resume=True)
    assert (resumed.communication, resumed.oracles) == (whole.communication, whole.oracles)
    np.testing.assert_array_equal(weights_of(resumed), weights_of(whole))


@pytest.mark.parametrize("share", [0.5, 0.45, 0.1])
def test_an_svm_on_classes_of_any_balance(share):
    columns, target, _, split = raw_table(0, "gaussian", rows=200)
    keys = {"problem": "svm", "scale": "standard", "l2": 0.01}
    labels = target > np.quantile(target, 1 - share)
    result = fedpd.solve(fedpd.linear_model(columns, labels, partition=split, **keys), "star", rounds=40)
    assert result.status == "converged"
    assert result.objective == pytest.approx(fedpd.solve(fedpd.linear_model(columns, labels, **keys)).objective, 2e-4)


@pytest.mark.parametrize("workers", [1, 2])
def test_numbers_that_a_party_has_filled_in_allow_no_standard_errors(workers):
    keys = as_parties(FRAME.assign(stamp=FRAME.stamp.mask(FRAME.id < 9)), "gaussian") | {"problem": "glm", "out": None}
    keys["data"]["impute"] = "mean"
    result = in_threads(lambda transport: run_rank(keys, transport), workers)
    assert result.coefficients.std_error.isna().all() and "filled in" in result.analysis["note"]


def test_without_an_intercept_only_the_first_category_keeps_all_its_levels():
    result = at_parties(FRAME, "gaussian", named("glm", intercept="none"), [["age"], ["arm"], ["smoker"]], workers=3)
    rows = design(FRAME, ["age", "arm", "smoker"], intercept=False).assign(**{"arm=high": 1.0 * (FRAME.arm == "high")})
    table, peer = result.coefficients.set_index("term"), sm.OLS(FRAME.gaussian, rows).fit()
    assert not result.analysis["aliased"]
    np.testing.assert_allclose(table.estimate[rows.columns], peer.params)


@pytest.mark.parametrize("chosen", [{"features": ["smoker"]}, {"drop": ["age", "arm", "stamp"]}])
def test_a_model_may_leave_out_all_of_a_party_s_columns(chosen):
    keys = as_parties(FRAME, "gaussian")
    peer = sm.OLS(FRAME.gaussian, design(FRAME, ["smoker"])).fit()
    assert_table(fedpd.run(keys, data=keys["data"] | chosen, problem="glm", out=None), peer.params, peer.bse)


@pytest.mark.parametrize("key", ["target", "features", "drop", "categorical"])
def test_a_misspelt_column_is_refused(key):
    keys = as_parties(FRAME, "gaussian")
    with pytest.raises(fedpd.FedpdError, match=r"any party: 'stmp'\. Did you mean 'stamp'"):
        fedpd.run(keys, data=keys["data"] | {key: "stmp"}, problem="glm", out=None)


class TestPredictions:
    @pytest.fixture(autouse=True)
    def fitted(self):
        frame = FRAME.assign(id=[f"{k:04}" for k in FRAME.id])
        keys = as_parties(frame, "poisson", shared=["years"])
        for file in Path("parties").iterdir():
            file.write_text(file.read_text().replace("id,", "person,", 1))
        fedpd.run(keys, data=keys["data"] | {"id": "person", "exposure": "years"}, problem=glm("poisson"), out="run")
        peer = sm.GLM(frame.poisson, design(frame, FEATURES), sm_family("poisson"), exposure=frame.years).fit()
        self.wanted = peer.fittedvalues.set_axis(frame.id)

    def printed(self, done):
        assert done.code == 0, done.err
        Path("answers.csv").write_text(done.out)
        return pd.read_csv("answers.csv", dtype={"person": str}, index_col=0).prediction

    @pytest.mark.parametrize(
        "files",
        [
            "parties",
            "parties/*.csv data.id=person",
            "parties/2.csv parties/0.csv parties/1.csv",
            "[parties/0.csv,parties/1.csv,parties/2.csv]",
        ],
    )
    def test_the_files_are_joined_by_id(self, cli, files):
        found = self.printed(cli(f"predict run {files}"))
        assert (found.index.name, len(found)) == ("person", len(FRAME))
        np.testing.assert_allclose(found, self.wanted[found.index], rtol=1e-6)

    def test_dataframes_are_joined_too(self):
        found = fedpd.predict("run", [pd.read_csv(file, dtype={"person": str}) for file in Path("parties").iterdir()])
        np.testing.assert_allclose(found.prediction, self.wanted[found.person], rtol=1e-6)

    def test_each_file_has_its_own_format_and_rows(self, cli):
        other = pd.read_csv("parties/1.csv", dtype={"person": str})
        other.loc[5, "stamp"] = np.nan
        other[2:].to_csv("parties/1.csv", index=False, sep=";", decimal=",")
        found = self.printed(done := cli("predict run parties"))
        assert "left out 2 rows of parties/0.csv without a match" in done.err
        assert found.index[found.isna()].tolist() == [other.person[5]]
        np.testing.assert_allclose(found.dropna(), self.wanted[found.dropna().index], rtol=1e-6)
        assert len(fedpd.predict("run", list(Path("parties").iterdir()))) == len(FRAME) - 2

    @pytest.mark.parametrize(
        ("change", "words"),
        [
            (lambda rows: rows.drop(columns="stamp").assign(other=1), "no file has the column 'stamp'"),
            (lambda rows: rows.assign(age=1), "both have the column 'age', with different values"),
            (lambda rows: rows.assign(person=rows.person.astype(int)), "Write the ids alike"),
            (lambda rows: rows.assign(person="x" + rows.person), "is in every file"),
            (lambda rows: pd.concat([rows, rows[:1]]), "is empty or repeated"),
            (lambda rows: rows.rename(columns={"person": "who"}), "has no column 'person'"),
        ],
    )
    def test_files_that_do_not_fit_together(self, cli, change, words):
        change(pd.read_csv("parties/1.csv", dtype={"person": str})).to_csv("parties/1.csv", index=False)
        done = cli("predict run parties")
        assert (done.code, words in done.err) == (2, True), done.err
