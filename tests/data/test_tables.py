"""A file as people save it gives the clean file's numbers, or a message."""

import bz2
import csv
import gzip
import io
import lzma
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, regression
from sklearn.compose import make_column_transformer
from sklearn.datasets import dump_svmlight_file
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

import fedpd
from fedpd import FedpdError
from fedpd.data.catalog import Request, load_data

FLATS = ROOT / "datasets/flats.csv"


def load(content, request=None, **options):
    if content is not None:
        Path("file").write_bytes(content if isinstance(content, bytes) else content.encode())
    return load_data({"name": "file", "path": "file"} | options, request or Request())


def zipped(content):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr("table.csv", content)
    return buffer.getvalue()


@pytest.mark.parametrize("seed", range(60))
def test_random_savings_of_random_tables(seed):
    rng = np.random.default_rng(seed)

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    numbers, kinds = (rng.standard_normal((12, 3)) * [1, 5000, 0.01]).round(4), rng.permutation(["né", "a, b", "c"] * 4)
    separator, mark, grouped, gap = (
        pick(",", ";", "\t", "|"),
        pick(".", ","),
        pick("", ","),
        pick("", "NA", "?", "#N/A"),
    )
    spelling = str.maketrans(".,", ".," if mark == "." else ",.")
    rows = [
        [f"{v:{grouped}.4f}".translate(spelling) for v in row] + [pick("", " ") + kind]
        for row, kind in zip(numbers, kinds, strict=True)
    ]
    rows[4][0], numbers[4, 0] = gap, np.delete(numbers[:, 0], 4).mean()
    head = pick([], [["Survey, 2024"], []], [["Exported", "3", "", ""]])
    text = io.StringIO()
    csv.writer(text, delimiter=separator, lineterminator=pick("\n", "\r\n", "\r"), quoting=pick(0, 1)).writerows(
        [
            *head,
            ["a", pick("price", " Price "), "b", "kind"],
            *rows[:6],
            pick([], [""] * 4),
            *rows[6:],
            *pick([], [["Source: us"]]),
        ]
    )
    content = text.getvalue().encode(pick("utf-8", "utf-8-sig", "utf-16", "cp1252"))
    train = load(pick(bytes, gzip.compress, bz2.compress, lzma.compress)(content), target="price").train
    assert train.columns == ("a", "b", "kind=a, b", "kind=c", "kind=né")
    np.testing.assert_allclose(
        train.features, np.column_stack([numbers[:, [0, 2]], kinds[:, None] == ["a, b", "c", "né"]]), rtol=1e-13
    )
    np.testing.assert_array_equal(train.target, numbers[:, 1])


@pytest.mark.parametrize("name", ["a.xlsx", "a.parquet", "a.csv.zip", "indexed.csv", "a.npz"])
def test_other_formats_give_the_same_numbers(name):
    frame, clean = pd.read_csv(FLATS), load(FLATS.read_bytes(), target="rent").train
    {
        "a.xlsx": lambda: frame.to_excel(name, index=False, startrow=2, startcol=1),
        "a.parquet": lambda: frame.to_parquet(name),
        "a.csv.zip": lambda: Path(name).write_bytes(zipped(FLATS.read_bytes())),
        "indexed.csv": lambda: frame.to_csv(name),
        "a.npz": lambda: np.savez(name, **{key: np.array(column.tolist()) for key, column in frame.items()}),
    }[name]()
    train = load(None, path=name, target="rent").train
    assert train.columns == clean.columns
    np.testing.assert_allclose(train.features, clean.features)


def test_no_header_and_a_target_by_position():
    data = load("1,2,0\n3,4,1\n", target=-1)
    assert (data.train.features.tolist(), data.train.target.tolist()) == ([[1, 2], [3, 4]], [0, 1])
    assert "no header" in data.notes[0]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("a;y\n1.234;1\n2.500;2\n", "data.decimal"),
        ("a,y\n1,1\n2,2\noops,3\n", "line 4, column 'a'"),
        ("a,y\n1,1\ninf,2\n", "line 3, column 'a'"),
        ("a,y\n$1,1\n€2,2\n", "'a' mixes \\$ in file and €"),
        ("a,b,y\n1,2,3\n1,2\n1,2,3\n", "line 3"),
        ("a,b,y\n1,2,3\n1,2,3,4\n1,2,3\n", "line 3"),
        ("a,A,y\n1,2,3\n", "more than one column"),
        ("a,b\n1,2\n", "unknown column"),
        ("a,y\n", "no rows"),
        ("", "no rows"),
        ("a,y\nSüd,1\nNörd,2\n".encode("utf-8-sig") + b"\xff,3\n", "line 4: a byte"),
        ("a,y\n" + "".join(f"name{k},1\n" for k in range(30)), "data.drop"),
        ("1 1:2\n-1 1:nan\n", "line 2"),
        ("1 1:2\n-1 2:1 1:1\n", "line 2"),
        ("1 2000000000:1\n", "limit"),
    ],
)
def test_what_is_ambiguous_or_wrong_is_refused(text, words):
    with pytest.raises(FedpdError, match=words):
        load(text, target="y")


def test_sizes_are_checked_before_the_memory_is_taken(monkeypatch):
    monkeypatch.setenv("FEDPD_MEMORY_GB", "0.01")
    with pytest.raises(FedpdError, match="limit"):
        load(gzip.compress(b"0" * 10**7))


def test_statistics_come_from_the_training_rows():
    Path("test").write_text("Y,kind,A\n1,new,\n2,u,100\n")
    data = load("a,kind,y\n1,u,1\n3,v,2\n,U,3\n", target="y", test_path="test")
    assert data.test.features.tolist() == [[2, 0, 0], [100, 1, 0]]
    assert all(word in " ".join(data.notes) for word in ("filled with 2", "unseen", "letter case"))


@pytest.mark.parametrize("seed", range(10))
def test_libsvm_files_stay_aligned(seed):
    rng = np.random.default_rng(seed)
    rows = rng.standard_normal((2, 8, 5)).round(3) * (rng.random((2, 8, 5)) < 0.5)
    rows[0, 0], rows[0, 1], rows[1, :, 0], rows[1, :, -1] = 1, 0, 0, 0
    for name, part in zip(("file", "test"), rows, strict=True):
        dump_svmlight_file(
            part,
            np.arange(8) % 2,
            name,
            zero_based=bool(seed % 2),
            comment="made up",
            query_id=np.arange(8) if seed % 3 else None,
        )
    data = load(None, test_path="test")
    np.testing.assert_allclose([data.train.features.toarray(), data.test.features.toarray()], rows)


def pipeline(frame, model):
    text = frame.select_dtypes(exclude="number").columns
    columns = make_column_transformer((OneHotEncoder(sparse_output=False), text), remainder=SimpleImputer())
    return make_pipeline(columns, StandardScaler(), model)


def test_predict_answers_in_the_users_labels(cli):
    frame = pd.read_csv(FLATS).replace({"yes": "=1+1", "no": "<b>no</b>"})
    frame.to_csv("train.csv", index=False)
    rows = frame.drop(columns=["id", "lift", "office"])
    rows[rows.columns[::-1]].rename(columns=str.upper).to_csv("new.csv", sep=";", decimal=",", index=False)
    done = cli("data.path=train.csv data.target=lift partition=by_column partition.column=office tol=1e-13 out=run")
    assert done.result["clients"] == 3
    assert all(word in done.out for word in ("district=Süd", "3 missing", "dropped 'id'"))
    peer = pipeline(rows, LogisticRegression(solver="newton-cholesky", tol=1e-12)).fit(rows, frame["lift"])
    answers = pd.read_csv(io.StringIO(cli("predict run new.csv").out))
    assert answers["prediction"].tolist() == [label.replace("=", "'=") for label in peer.predict(rows)]
    np.testing.assert_allclose(answers.iloc[:, 1:], peer.predict_proba(rows), atol=1e-4)
    assert "lacks the column 'age'" in (
        frame.drop(columns="age").to_csv("short.csv") or cli("predict run short.csv").err
    )


@pytest.mark.parametrize("labels", [(0, 1), (1, 2), (2, 4)])
def test_numeric_labels_and_libsvm_predictions(cli, labels):
    Path("rows").write_text(f"{labels[0]} 1:1 3:1\n{labels[1]} 2:1\n" * 3)
    Path("new").write_text("0 2:5\n0 1:5\n")
    cli("data.path=rows data.scale=unit_rows out=run")
    assert fedpd.predict("run", "new")["prediction"].tolist() == [labels[1], labels[0]]


def test_a_network_predicts_from_a_table(cli):
    result = cli(
        f"problem=neural 'data.path={FLATS}' 'data.test_path={FLATS}' data.target=lift rounds=9 out=run"
    ).result
    right = fedpd.predict("run", FLATS)["prediction"] == pd.read_csv(FLATS)["lift"]
    assert right.mean() == result["test"]["accuracy"]


def test_a_data_frame_from_python():
    frame = pd.read_csv(FLATS)
    fedpd.solve(fedpd.linear_model(frame, "rent", "least_squares", scale="standard"), tol=1e-13, out="run")
    rows = frame.drop(columns=["id", "rent"])
    expected = pipeline(rows, LinearRegression()).fit(rows, frame["rent"]).predict(rows)
    np.testing.assert_allclose(fedpd.predict("run", frame)["prediction"], expected, rtol=1e-5)


@pytest.mark.parametrize("name", ["housing.csv", "pd_speech_features.csv"])
def test_real_files_match_scikit_learn(cli, data_folder, name):
    housing, path = name == "housing.csv", data_folder / name
    frame, target = pd.read_csv(path, header=0 if housing else 1), "median_house_value" if housing else "class"
    rows = frame.drop(columns=[target, "id"], errors="ignore")
    model = LinearRegression() if housing else LogisticRegression(solver="newton-cholesky", tol=1e-12)
    peer = pipeline(rows, model).fit(rows, frame[target])
    cli(f"'data.path={path}' data.target={target} {'problem=least_squares' * housing} tol=1e-12 out=run")
    expected = peer.predict(rows) if housing else peer.predict_proba(rows)[:, 1]
    np.testing.assert_allclose(fedpd.predict("run", path).iloc[:, -1], expected, atol=1e-4 * expected.max())


@pytest.mark.parametrize("workers", [1, 2])
def test_parties_files_are_matched_by_id(cli, workers):
    features, target = regression(30, 7)
    table = pd.DataFrame(features * 10, columns=list("abcdefg")).assign(
        y=target, key=[f"r{k}" for k in range(30)], g=list("uvw") * 10
    )
    table[2:].drop(columns="key").to_csv("all.csv", index=False)
    for party, columns in enumerate([["key", "y"], ["key", "a", "b", "c", "y", "d", "e"], ["f", "key", "g"]]):
        table[party:].sample(frac=1, random_state=party)[columns].to_csv(f"party{party}.csv", index=False)
    common = "problem=least_squares problem.l2=0.5 partition=vertical data.target=y"
    cli(f"{common} data.path=all.csv 'partition.columns=[[g,a],[b,c,d],[F,e]]' tol=1e-13 out=pooled")
    done = cli(f"{common} data.path=party{{client}}.csv data.id=key clients=3 workers={workers} tol=1e-8 out=apart")
    assert "left out 2 rows" in done.out
    pd.testing.assert_frame_equal(fedpd.predict("apart", "all.csv"), fedpd.predict("pooled", "all.csv"), atol=1e-5)
