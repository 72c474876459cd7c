"""Features, weights, offsets, complete cases, reference levels and site effects, for every linear problem."""

from pathlib import Path

import cvxpy
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import statsmodels.api as sm
from helpers import regression, write
from sklearn import metrics
from sklearn.linear_model import LogisticRegression
from study import FEATURES, as_files, assert_table, at_sites, design, glm, study

import fedpd
from fedpd import FedpdError

FRAME = study()
X, Y = regression(60, 4)
OFFSET, WEIGHTS = np.random.default_rng(5).normal(size=60), np.random.default_rng(6).integers(0, 4, 60)
LOSSES = {
    "elastic_net": (Y, lambda z, y: (z - y) ** 2 / 2),
    "huber": (Y, lambda z, y: cvxpy.huber(z - y) / 2),
    "logistic": (np.sign(Y - 1), lambda z, y: cvxpy.logistic(-cvxpy.multiply(y, z))),
    "svm": (np.sign(Y - 1), lambda z, y: cvxpy.pos(1 - cvxpy.multiply(y, z))),
    "poisson": (abs(Y).round(), lambda z, y: cvxpy.exp(z) - cvxpy.multiply(y, z)),
    "nonneg_regression": (Y, lambda z, y: (z - y) ** 2 / 2),
}
WAYS = [(problem, partition, "auto") for problem in LOSSES for partition in ("iid", "vertical")]
WAYS += [("logistic", "iid", name) for name in ("extra", "hippo", "proxskip")] + [("svm", "iid", "amt_pdhg")]


@pytest.mark.parametrize(("problem", "partition", "algorithm"), WAYS)
def test_weights_and_an_offset_give_the_optimum_of_cvxpy(problem, partition, algorithm):
    (y, loss), x = LOSSES[problem], cvxpy.Variable(5)
    z = X @ x[:4] + x[4] + OFFSET
    objective = WEIGHTS @ loss(z, y) / WEIGHTS.sum() + 0.01 * cvxpy.norm1(x) + 0.15 * cvxpy.sum_squares(x)
    best = cvxpy.Problem(cvxpy.Minimize(objective), [z[WEIGHTS > 0] >= 0] * (problem == "nonneg_regression")).solve(
        "CLARABEL"
    )
    options = {"weights": WEIGHTS, "offset": OFFSET, "l1": 0.01, "l2": 0.3, "intercept": "penalized"}
    task = fedpd.linear_model(sp.csr_array(X), y, problem, clients=3, partition=partition, **options)
    result = fedpd.solve(task, "complete", algorithm, tol=1e-3 if problem in ("svm", "nonneg_regression") else 1e-6)
    assert (result.status, result.reference_objective) == ("converged", pytest.approx(best, 1e-6))
    x.value = np.append(result.model["weight"], result.model["bias"])
    assert result.objective == pytest.approx(objective.value)


def test_the_compiled_gradient_does_not_lose_the_offset():
    rows, y = regression(5000, 24)
    offset = np.sin(np.arange(5000))
    shifted, plain = (
        fedpd.linear_model(rows, y - o, "least_squares", offset=k).problem for o, k in ((0, offset), (offset, None))
    )
    np.testing.assert_allclose(shifted.gradient(shifted.start() + 1), plain.gradient(plain.start() + 1))


def test_a_whole_weight_is_so_many_rows_also_in_the_scaling_and_the_scores():
    options = {"columns": FEATURES, "scale": "standard", "l1": 0.01, "class_weight": "balanced"}
    repeated = FRAME.loc[FRAME.index.repeat(FRAME.n - 1)]
    frame = FRAME.assign(n=FRAME.n - 1)
    weighted = fedpd.solve(
        fedpd.linear_model(frame, "binomial", weights="n", test=(frame, "binomial"), **options), tol=1e-12
    )
    plain = fedpd.solve(fedpd.linear_model(repeated, "binomial", test=(repeated, "binomial"), **options), tol=1e-12)
    pd.testing.assert_frame_equal(weighted.coefficients, plain.coefficients)
    assert weighted.test == pytest.approx(plain.test)


def test_balanced_classes_are_balanced_over_all_sites():
    result = at_sites(FRAME, "binomial", glm("binomial", class_weight="balanced"))
    rows = design(FRAME, intercept=False)
    peer = LogisticRegression(C=np.inf, class_weight="balanced", solver="newton-cg", tol=1e-13)
    peer.fit((rows - rows.mean()) / rows.std(), FRAME.binomial)
    np.testing.assert_allclose(result.coefficients.estimate[:-1], peer.coef_[0] / rows.std(), rtol=1e-7)
    assert result.analysis["std_errors"] == "sandwich" and "aic" not in result.analysis


def test_features_are_taken_in_their_order_and_the_other_columns_may_be_anything(cli):
    as_files(FRAME)
    other = (
        pd.read_csv("sites/b.csv").drop(columns="gamma").assign(name=lambda f: "n" + f.index.astype(str), code="1,5")
    )
    other.to_csv("sites/b.csv", index=False)
    done = cli("data=sites data.path=sites data.target=gaussian data.features=SMOKER,0 problem=glm out=run")
    assert pd.read_csv("run/coefficients.csv").term.tolist() == ["smoker=yes", "age", "(intercept)"], done.err
    assert (
        "take it off data.features"
        in cli("data=sites data.path=sites data.target=age data.features=arm,gamma problem=glm").err
    )


def test_complete_cases(cli):
    rng, frame = np.random.default_rng(0), FRAME.assign(unused=np.nan).astype({"arm": object})
    for column, gap in (
        ("age", np.nan),
        ("arm", "N/A"),
        ("w", np.nan),
        ("years", np.nan),
        ("poisson", np.nan),
        ("gamma", np.nan),
    ):
        frame[column] = frame[column].mask(rng.random(len(frame)) < 0.05, gap)
    result = at_sites(
        frame, "poisson", glm("poisson"), {"impute": "drop", "weights": "w", "exposure": "years"}, out="run"
    )
    known = frame.replace("N/A", np.nan)
    whole = known.dropna(subset=[*FEATURES, "w", "years", "poisson"])
    peer = sm.GLM(
        whole.poisson, design(whole), sm.families.Poisson(), exposure=whole.years.values, var_weights=whole.w
    ).fit(tol=1e-13)
    assert_table(result, peer.params, peer.bse)
    assert result.analysis["rows"] == len(whole) < 200

    answers = fedpd.predict("run", frame).prediction
    assert answers.isna().tolist() == known[[*FEATURES, "years"]].isna().any(axis=1).tolist()
    np.testing.assert_allclose(answers[whole.index], peer.predict())
    frame.to_csv("new.csv", index=False)
    assert [line == '""' for line in cli("predict run new.csv").out.splitlines()[1:]] == answers.isna().tolist()
    assert "were filled in" in at_sites(frame, "poisson", glm("poisson"), {"impute": "mean"}).analysis["note"]


@pytest.mark.parametrize(
    ("values", "given", "terms"),
    [
        (["none", "low", "high"], None, ["low", "none"]),
        (["none", "low", "high"], "NONE", ["high", "low"]),
        ([10, 9, 2], None, ["9", "10"]),
        ([10, 9, 2], 9.0, ["2", "10"]),
        (["+", "-", "+"], None, ["+"]),
        (["b", "", "c"], None, ["c", "(missing)"]),
        (pd.Categorical(["mid", "low", "high"], ["unused", "low", "mid", "high"]), None, ["mid", "high"]),
    ],
)
def test_the_reference_level(values, given, terms):
    frame = pd.DataFrame({"x": pd.Series(values).take(np.arange(12) % 3).array, "y": np.arange(12.0) ** 2})
    task = fedpd.linear_model(
        frame, "y", "glm", categorical=["x"], reference={"x": given} if given else (), impute="mean"
    )
    table = fedpd.solve(task).coefficients
    assert table.term.tolist() == [*(f"x={term}" for term in terms), "(intercept)"]
    means = frame.groupby(frame.x.astype(str).replace("", "(missing)")).y.mean()
    np.testing.assert_allclose(table.estimate[:-1], means[terms] - means.drop(terms).item())


def test_an_effect_for_each_site(cli):
    peer = sm.OLS(FRAME.gaussian, design(FRAME, [*FEATURES, "site"])).fit()
    result = at_sites(FRAME, "gaussian", "glm", {"site_effects": True, "test_path": "sites/*.csv"}, out="run")
    assert_table(result, peer.params, peer.bse)
    assert result.test["r2"] == pytest.approx(peer.rsquared)
    by_column = fedpd.solve(
        fedpd.linear_model(FRAME, "gaussian", "glm", columns=FEATURES, sites="site", site_effects=True)
    )
    assert_table(by_column, peer.params, peer.bse)

    np.testing.assert_allclose(fedpd.predict("run", FRAME).prediction, peer.predict())
    np.testing.assert_allclose(
        fedpd.predict("run", "sites/b.csv", site="b").prediction, peer.predict()[FRAME.site == "b"]
    )
    assert "as in data.site=a" in cli("predict run sites/b.csv").err
    assert "unknown site 'd'" in cli("predict run sites/b.csv data.site=d").err


def test_the_sites_effects_are_not_penalized():
    result = at_sites(
        FRAME, "gaussian", {"name": "lasso", "l1": 100}, {"site_effects": True, "reference": {"arm": "low"}}
    )
    means, table = FRAME.groupby("site").gaussian.mean(), result.coefficients.set_index("term").estimate
    assert table[table != 0].to_dict() == pytest.approx(
        {"site=b": means.b - means.a, "site=c": means.c - means.a, "(intercept)": means.a}
    )


def test_each_site_s_scores_on_its_training_rows():
    result = at_sites(FRAME, "binomial", glm("binomial"))
    chances = sm.Logit(FRAME.binomial, design(FRAME)).fit(disp=0).predict()
    for scores, (site, rows) in zip(result.analysis["sites"], FRAME.assign(p=chances).groupby("site"), strict=True):
        wanted = {"site": site, "rows": len(rows), "observed": rows.binomial.mean(), "predicted": rows.p.mean()}
        wanted["accuracy"] = metrics.accuracy_score(rows.binomial, rows.p > 0.5)
        assert scores == pytest.approx(
            wanted | ({"auc": metrics.roc_auc_score(rows.binomial, rows.p)} if site != "c" else {})
        )


def test_parties_with_columns_of_their_own_share_the_weights_and_the_offset():
    frame = FRAME.assign(id=range(len(FRAME)), age=FRAME.age.mask(FRAME.index % 17 == 0), n=FRAME.n - 1)
    frame[["id", "age", "gamma", "n"]].to_csv("left.csv", index=False)
    frame[["id", "arm", "shift", "gaussian"]][::-1].to_csv("right.csv", index=False)
    options = {"weights": "n", "offset": "shift", "impute": "drop"}
    problem = {"name": "least_squares", "l2": 0.5, "intercept": "penalized"}
    data = {"name": "sites", "path": ["left.csv", "right.csv"], "target": "gaussian", "features": ["age", "arm"]}
    result = fedpd.run(data=data | options, problem=problem, partition="vertical", tol=1e-12)
    pooled = fedpd.solve(
        fedpd.linear_model(frame, "gaussian", problem, columns=["age", "arm"], scale="standard", **options)
    )
    pd.testing.assert_frame_equal(result.coefficients, pooled.coefficients)
    frame.assign(n=2 * frame.n)[["id", "arm", "shift", "gaussian", "n"]].to_csv("right.csv", index=False)
    with pytest.raises(FedpdError, match="with different values"):
        fedpd.run(data=data | options, problem=problem, partition="vertical")


@pytest.mark.parametrize("change", [{"w": FRAME.w**2}, {"shift": -FRAME["shift"]}])
def test_a_run_does_not_resume_with_other_weights_or_offsets(change, cli):
    at_sites(FRAME, "gaussian", "glm", {"weights": "w", "offset": "shift"}, out="run", rounds=0)
    as_files(FRAME.assign(**change))
    assert "the data have changed" in cli("resume run rounds=5").err
    options = {"weights": "w", "offset": "shift", "columns": FEATURES}
    fedpd.solve(fedpd.linear_model(FRAME, "gaussian", "glm", **options), out="other", rounds=0)
    with pytest.raises(FedpdError, match="the data have changed"):
        fedpd.solve(fedpd.linear_model(FRAME.assign(**change), "gaussian", "glm", **options), out="other", resume=True)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ("data.weights=shift", "is not a number of 0 or more"),
        ("data.exposure=poisson", "is not a number above 0"),
        ("data.offset=arm", "It is named in data.offset"),
        ("data.weights=gappy data.impute=mean", "add data.impute=drop"),
        ("data.weights=nope", "unknown column"),
        ("data.weight_type=frequency", "needs data.weights"),
        ("data.features=age,gaussian", "both data.target and data.features"),
        ("data.features=age,arm data.drop=arm", "both data.features and data.drop"),
        ("data.reference.arm=mid", "It has high, low, none"),
        ("data.reference.age=60", "no categorical feature"),
        ("data.reference=mid", "no column has the level"),
        ("data.site_effects=true", "needs sites"),
        ("data.features=age,site partition=by_column partition.column=site", "use data.site_effects=true"),
        ("data.reference.gaussian=1", "this problem predicts a number"),
        ("data.features=age,gappy data.impute=drop data.missing.gappy=1", "no row of"),
        ("data.weights=w problem=neural", "only a linear model takes data.weights"),
        ("data.weights=w data.path=rows.svm", "a LIBSVM file has none"),
        ("data.target=smoker problem=logistic problem.class_weight={maybe:2}", "the classes are no, yes"),
    ],
)
def test_a_column_that_cannot_serve_is_refused(keys, words, cli):
    FRAME.assign(gappy=[np.nan, 2, *[1] * 238], age=FRAME.age.mask(FRAME.index == 1)).to_csv("all.csv", index=False)
    write("rows.svm", "1 1:2\n0 1:3\n")
    done = cli(f"data=file data.path=all.csv data.target=gaussian problem=glm {keys}")
    assert (done.code, words in done.err) == (2, True), done.err


def test_the_reference_site_the_sites_spelling_and_an_unseen_site():
    frame = FRAME.assign(site=FRAME.site.str.upper())
    peer = sm.OLS(frame.gaussian, design(frame.assign(site=frame.site.replace("B", "0")), ["age", "site"])).fit()
    data = {"site_effects": True, "features": "age", "reference": {"site": "b"}}
    assert_table(at_sites(frame, "gaussian", "glm", data, out="run"), peer.params, peer.bse)
    answers = fedpd.predict("run", frame.assign(site=frame.site.replace("C", "Paris")))
    assert answers.prediction.isna().tolist() == (frame.site == "C").tolist()
    result = fedpd.solve(fedpd.linear_model(frame, "gaussian", "glm", columns=["age"], sites="site"))
    assert [site["site"] for site in result.analysis["sites"]] == ["A", "B", "C"]


def test_a_site_without_a_case_is_not_sent_to_a_penalty():
    assert "leave out data.site_effects" in at_sites(FRAME, "binomial", "logistic", {"site_effects": True}).message


def test_a_sweep_over_sets_of_features(cli):
    line = f"-m data=sites data.path={as_files(FRAME)} data.target=gaussian problem=glm out=sweep"
    cli(f"{line} data.features=[age],[age,arm]")
    assert sorted(len(pd.read_csv(file)) for file in Path("sweep").rglob("coefficients.csv")) == [2, 4]


@pytest.mark.parametrize("options", [{"columns": [2, 1, 0, 3]}, {"categorical": [3]}])
def test_a_model_of_a_matrix_predicts_that_matrix(options):
    rows = np.column_stack([X[:, :3], 1 + (X[:, 3] > 0)])
    fedpd.solve(fedpd.linear_model(rows, Y, "glm", **options), out="run")
    np.testing.assert_allclose(fedpd.predict("run", rows).prediction, sm.OLS(Y, sm.add_constant(rows)).fit().predict())
