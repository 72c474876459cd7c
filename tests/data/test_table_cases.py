"""The made-up files of cases/tables, which release d524f13 misread or refused, and others of their kinds."""

import shutil
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest
import statsmodels.api as sm

import fedpd
from fedpd import FedpdError
from fedpd.data.catalog import Request, load_data


@pytest.fixture(autouse=True)
def cases(in_scratch_folder):
    shutil.copytree(Path(__file__).parent / "cases/tables", ".", dirs_exist_ok=True)


def fit(path, target="y", problem="glm", **options):
    data = {"name": "sites" if Path(path).is_dir() else "file", "path": path, "target": target} | options
    shutil.rmtree("run", ignore_errors=True)
    return fedpd.run(data=data, problem=problem, logger={"tensorboard": False}, out="run")


def load(path, target="y", **options):
    return load_data({"name": "file", "path": path, "target": target} | options, Request())


@pytest.mark.parametrize(
    ("path", "target", "options", "slope"),
    [
        ("summary_rows.csv", "thefts", {"features": "shops"}, -0.647),
        ("year_header.csv", -1, {"features": 1, "header": 1}, -0.821),
        ("year_header.csv", 2019, {"features": 2018}, -0.821),
        ("thousands.csv", "cars", {}, 1.194),
        ("footnotes.csv", "cars", {"features": "homes"}, 1.118),
        ("same_name.csv", "level", {"features": "dose"}, 1.95),
        ("same_name.csv", "level", {"drop": "unit"}, 1.95),
        ("hidden_sheet.xlsx", "y", {}, 2),
        ("durations.sav", "y", {}, 1.016),
        ("far_date.dta", "y", {"features": "x"}, 0.0730),
    ],
)
def test_the_slope(path, target, options, slope):
    assert fit(path, target, **options).model["weight"].item() == pytest.approx(slope, abs=5e-4)


@pytest.mark.parametrize(
    ("path", "target", "words"),
    [
        ("stray_quote.tsv", "level", "line 3: .* down to line 6"),
        ("year_header.csv", -1, "line 1 .*data.header=1"),
        ("second_header.csv", "Q2", r"line 2 .*data.body=\["),
        ("same_name.csv", "level", "more than one column named 'unit'"),
    ],
)
def test_what_is_in_doubt_is_refused_with_its_line(path, target, words):
    with pytest.raises(FedpdError, match=words):
        load(path, target)


def test_the_keys_of_those_refusals_settle_them():
    assert fit("second_header.csv", "Q2", "logistic", body=[4, -1]).about["classes"] == ["No", "Yes"]
    Path("mended.tsv").write_text(Path("stray_quote.tsv").read_text().replace('"', "ditto"))
    assert fit("mended.tsv", "level", features="dose").model["weight"].item() == pytest.approx(1.968, abs=5e-4)


def test_a_hidden_sheet_is_read_only_by_name():
    (hidden,) = (sheet.title for sheet in openpyxl.load_workbook("hidden_sheet.xlsx") if sheet.sheet_state != "visible")
    assert fit("hidden_sheet.xlsx", sheet=hidden).model["weight"].item() == pytest.approx(-5)


def test_levels_keep_their_declared_order():
    assert list(fit("declared_order.arff").about["columns"]) == ["dose=low", "dose=high"]
    Path("parts").mkdir()
    for place, levels in enumerate([["none", "low"], ["none", "low", "high"]]):
        pd.DataFrame({"dose": pd.Categorical(levels * 3, levels)}).assign(y=lambda rows: rows.index).to_parquet(
            f"parts/{place}"
        )
    task = fedpd.linear_model("parts", "y", "glm")
    assert list(task.origin.about["columns"]) == ["dose=low", "dose=high"]


def test_bands_are_categories_and_a_limit_of_detection_is_none():
    assert fit("bands").about["encoding"]["inputs"][0]["categories"] == ["25-29", "30-35", "<25", ">35"]
    Path("counts").write_text("n,y\n" + "0,1\n1-2,2\n>2,3\n>2,1\n" * 3)
    assert load("counts").train.columns == ("n=0", "n=1-2", "n=>2")
    Path("lab").write_text("n,y\n" + "<0.5,1\n<0.5,2\n0.7,3\n" * 3)
    with pytest.raises(FedpdError, match=r"'<0\.5' is not a finite number"):
        load("lab")


def test_a_declared_missing_range_and_long_ids_hold_for_new_rows(cli):
    model = fit("missing_range.sav").model
    answers = fedpd.predict("run", "missing_range_new.csv")["prediction"]
    assert answers.tolist() == pytest.approx([np.nan, 50 * model["weight"].item() + model["bias"].item()], nan_ok=True)
    printed = [line.split(",")[0] for line in cli("predict run long_ids.parquet data.id=id").out.splitlines()[1:]]
    assert printed == [str(each or "") for each in pq.read_table("long_ids.parquet")["id"].to_pylist()]
    assert fedpd.predict("run", pd.DataFrame({"age": [1, 2], "k": [7.0, None]}), id="k")["k"].tolist() == [7, None]


def test_parties_keep_what_their_files_declare_missing():
    rows = pd.DataFrame({"id": np.arange(12.0), "age": [950, *range(20, 31)], "y": np.arange(12.0) % 5})
    pyreadstat.write_sav(rows, "a.sav", missing_ranges={"age": [{"lo": 900, "hi": 5000}]})
    rows.assign(x=rows["id"] ** 2)[["id", "x"]].to_csv("b.csv", index=False)
    data = {"name": "sites", "path": ["a.sav", "b.csv"], "target": "y"}
    fedpd.run(data=data, problem="glm", partition="vertical", out="run")
    assert fedpd.predict("run", pd.DataFrame({"age": [1234, 25], "x": 1}))["prediction"].isna().tolist() == [
        True,
        False,
    ]


def test_durations_are_hours_in_every_format():
    lengths = [timedelta(hours=hours) for hours in (2, 26, 7.5, 50)]
    frame = pd.DataFrame({"stay": lengths, "y": [2, 26, 7.5, 50]})
    frame.to_parquet("a.parquet")
    sheet = (book := openpyxl.Workbook()).active
    for row in (["stay", "y"], *zip(lengths, frame["y"], strict=True)):
        sheet.append(row)
    book.save("a.xlsx")
    Path("new.csv").write_text("stay\n26:30:00\n1:15\n4\n")
    pyreadstat.write_sav(frame.assign(stay=3600 * frame["y"]), "a.sav", variable_format={"stay": "MTIME5"})
    for path in ("a.parquet", "a.xlsx", "a.sav"):
        fit(path)
        assert "are hours" in fedpd.predict("run", frame.assign(stay=1)).attrs["notes"][0]
        assert fedpd.predict("run", "new.csv")["prediction"].tolist() == pytest.approx([26.5, 1.25, 4])
        assert fedpd.predict("run", frame)["prediction"].tolist() == pytest.approx(frame["y"].tolist())


def test_an_unused_column_refuses_no_file():
    odd = {"day": pa.array([0, 2**30, 1], pa.date32()), "time": pa.array([0, 2**50, 1], pa.timestamp("ms"))}
    odd |= {"list": [[1], [], [2, 3]], "when": [date(2020, 1, 1)] * 3}
    pq.write_table(pa.table({"x": [1, 2, 4], "y": [1, 0, 1]} | odd), "a.parquet")
    np.savez("a.npz", x=[1, 2, 4], y=[1, 0, 1], names=["x", "y"])
    Path("a.csv").write_text("x;price;;note;note;y\n1;1.234;a;#REF!;u;1\n2;2.500;b;inf;v;0\n4;3.100;c;5%;w;1\n")
    for path in ("a.parquet", "a.npz", "a.csv"):
        assert load(path, features="x").train.features.tolist() == [[1], [2], [4]]


def test_what_spreadsheets_leave_around_a_table():
    frame = pd.DataFrame({"g": np.repeat([1, 2, 5], 3), "id": range(9), "y": range(9)})
    Path("sites").mkdir()
    frame.assign(**{"": [None] * 8 + ["check"]}).to_excel("sites/a.xlsx", index=False)
    Path("sites/~$a.xlsx").write_text("Excel's lock")
    assert list(fit("sites").about["columns"]) == ["g"]


def test_comments_in_arff():
    head = "% made up\n@relation r % a name\n@attribute x numeric % cm\n@attribute k {5%,'a % b'}% kinds\n"
    Path("a").write_text(head + "@attribute y real\n@data % rows\n1,5%,2 % first\n  % none\n3,'a % b',4\n")
    train = load("a").train
    assert (train.columns, train.features.tolist()) == (("x", "k=5%", "k=a % b"), [[1, 1, 0], [3, 0, 1]])


@pytest.mark.parametrize("text", ["1,3 1:0.5 2:1\n2 1:1\n", "2 1:1\n1,3,4 1:0.5 2:1\n", "0,5,7 1:0.5\n1,2 2:1\n"])
def test_a_multi_label_file_is_called_one(text):
    Path("a").write_text(text)
    with pytest.raises(FedpdError, match="multi-label"):
        load("a")


@pytest.mark.parametrize(
    ("family", "peer"), [("gaussian", "Gaussian"), ("binomial", "Binomial"), ("poisson", "Poisson")]
)
@pytest.mark.parametrize("alone", [False, True])
def test_a_model_with_only_an_intercept(family, peer, alone):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.normal(size=40), "y": rng.integers(0, 2 if family == "binomial" else 9, 40)})
    (frame[["y"]] if alone else frame).to_csv("a.csv", index=False)
    fit("a.csv", problem={"name": "glm", "family": family}, **({} if alone else {"features": []}))
    expected = sm.GLM(frame["y"], np.ones(40), getattr(sm.families, peer)()).fit()
    (row,) = pd.read_csv("run/coefficients.csv").itertuples()
    assert (row.estimate, row.std_error) == pytest.approx((expected.params.iloc[0], expected.bse.iloc[0]), rel=1e-5)
    assert fedpd.predict("run", "a.csv").iloc[:, -1].tolist() == pytest.approx([frame["y"].mean()] * 40)
    with pytest.raises(FedpdError, match="neither a feature nor an intercept"):
        fit("a.csv", problem={"name": "least_squares", "intercept": "none"}, features=[])
