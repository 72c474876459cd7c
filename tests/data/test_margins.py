"""Margins are left out and named, no row of data is, and a long file reads as a short one does."""

import csv
import io
import os
import threading
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from savers import pick

import fedpd
from fedpd import FedpdError
from fedpd.data.catalog import Request, load_data
from fedpd.data.readers import delimited, text
from fedpd.store.prediction import predictions


def load(content=None, **options):
    if content is not None:
        Path("file").write_text(content, encoding="utf-8")
    return load_data({"name": "file", "path": "file", "target": "y"} | options, Request())


def written(rows, separator=",", quoting=0):
    csv.writer(found := io.StringIO(), delimiter=separator, quoting=quoting, lineterminator="\n").writerows(rows)
    return found.getvalue()


@pytest.mark.parametrize("seed", range(120))
def test_random_margins_are_left_out_and_named(seed):
    rng = np.random.default_rng(seed)
    count = pick(rng, 8, 20, 130)
    numbers = rng.gamma(3, 20, (count, 3)).round(2)
    body = [[f"town {k}", *row] for k, row in enumerate(numbers.tolist())]
    sums, means = ["Insgesamt", *numbers.sum(0).round(2)], ["Mittel", *numbers.mean(0).round(3)]
    above = pick(rng, [], [["Survey, 2024"], []], [["Exported", "3", "", ""]], [["", "Sizes", "", "Outcome"]])
    first = pick(rng, [], [["", "cm", "kg", "%"]], [sums], [["Name", "First", "Second", "Third"]] * 2)
    last = pick(rng, [], [means], [sums, means], [sums, ["Least", *numbers.min(0)]], [["Total", 1, 2, ""]])
    last = [] if first == [sums] else last
    below = pick(
        rng, [], [[], ["Source: us"], ["Provisional", "may change"]], [["Note", "", "", ""], ["Year", 2024, "", ""]]
    )
    rows = [*above, ["town", "a", "b", "y"], *first, *body, *last, *below]
    if pick(rng, True, False, False):
        pd.DataFrame([[*row, *[None] * (4 - len(row))] for row in rows]).to_excel(
            "file", header=False, index=False, engine="openpyxl"
        )
    else:
        Path("file").write_text(written(rows, pick(rng, ",", ";", "\t", "|")))
    data = load(drop="town")
    np.testing.assert_array_equal(np.column_stack([data.train.features, data.train.target]), numbers)
    lines = [line for line, row in enumerate(rows, 1) if row and row not in body and row[0] != "town"]
    assert all(f" {line} (" in " ".join(data.notes) for line in lines)


@pytest.mark.parametrize("seed", range(150))
def test_no_row_of_a_clean_table_is_taken_for_a_margin(seed):
    rng = np.random.default_rng(seed)
    shape = pick(rng, 5, 9, 40, 400), pick(rng, 2, 3, 8)
    rows = pick(
        rng,
        rng.integers(1, 6, shape),
        rng.random(shape) < 0.1,
        rng.poisson(2, shape),
        rng.choice([-1, 0, 1], shape),
        rng.normal(size=shape).round(1),
        rng.lognormal(size=shape).round(2),
    ).astype(float)
    data = load(written([[*"abcdefg"[: shape[1] - 1], "y"], *([f"{each:g}" for each in row] for row in rows)]))
    np.testing.assert_array_equal(np.column_stack([data.train.features, data.train.target]), rows)


ROWS = "".join(f"{k},{k * k % 11},{k % 7}\n" for k in range(1, 9))


@pytest.mark.parametrize(
    ("content", "options", "words"),
    [
        ("a,b,y\n" + ROWS + "9,oops,1\n", {}, "line 10, column 'b'"),
        ("a,b,y\n1,oops,1\n" + ROWS, {}, "line 2, column 'b'"),
        ("a,b,y\n" + ROWS + "Source\n1,2,3\n", {}, "line 10: 1 cell,.*data.body"),
        ("a,b,y\n" + ROWS + "a,b,y\n" + ROWS, {}, "line 10.*repeats the header"),
        ("a,b,y\n" + ROWS + "1,2\n3,4\n", {}, "line 10: 2 cells"),
        ("a,b,y,note\n" + ROWS + "1,2,3,ok\n" + ROWS, {"drop": "note"}, "line 2: 3 cells"),
        ("a,y,note\n" + "u,v\nv,u\n" * 5 + "u,v,ok\n", {"drop": "note"}, "line 2: 2 cells"),
        ("0,1,2\n" + "0.5,1.5,2.25\n1.5,0.5,1.75\n" * 2, {"target": 2}, "data.header=1"),
        ("2019,2020,2021\n" + "1990.5,2100,2017\n2030,1800.5,2400\n" * 3, {"target": -1}, "data.header=1"),
        ("400,450,500\n" + ROWS, {"target": -1}, "data.header=1"),
        ('a,note,y\n1,"big,2\n' + "3,u,4\n" * 300, {"drop": "note"}, "line 2: .*quotation mark"),
        ("note,a,y\n" + "u,1,2\n" * 200 + '",3,4\n"x, y",5,6\n",7,8\n' + "u,1,2\n" * 200, {}, "line 202: .*quotation"),
        ("a,b,y\n" + ROWS, {"body": [5, 2]}, r"\[FIRST,LAST\]"),
    ],
)
def test_doubt_is_refused(content, options, words):
    with pytest.raises(FedpdError, match=words):
        load(content, **options)


NAMED = "k,a,y\n" + "".join(f"{name},{k},{k * k % 11}\n" for k, name in enumerate("ABCDEFGH"))


@pytest.mark.parametrize("block", ["Mean Min Max", "Min Max Mean", "Median SD", "N Mean SD", "Subtotal Total"])
def test_a_block_of_statistics_is_a_margin(block):
    assert len(load(NAMED + "".join(f"{label},3,7\n" for label in block.split()), drop="k").train) == 8
    assert len(load(NAMED + "Max,3,7\n", drop="k").train) == 9


def test_totals_in_other_places():
    people = np.random.default_rng(0).integers(1000, 9000, 12)
    states = "".join(f"s{k},{each},{k % 5}.5\n" for k, each in enumerate(people))
    assert load(f"k,a,y\nAll states,{people.sum()},2.4\n{states}", drop="k").train.features[:, 0].tolist() == [*people]
    assert len(load("a,k,y\n" + "1,u,2\n3,v,5\n" * 4 + "17,Total,29\n").train) == 8
    data = load(NAMED + "Subtotal,28,30\n" + NAMED[6:], drop="k")
    assert data.notes[0] == "warning: line 10 of file is called a total, and is used as data"


def test_a_short_new_row_is_refused_and_not_left_without_a_prediction():
    Path("train").write_text("a,b,y\n" + ROWS)
    fedpd.solve(fedpd.linear_model("train", "y", "glm"), out="run")
    Path("new").write_text("a,b,y\n" + ROWS + "1,2\n")
    with pytest.raises(FedpdError, match="line 10: 2 cells"):
        fedpd.predict("run", "new")


def test_data_body_keeps_and_leaves_out_what_it_says():
    content = "a,b,y\n" + ROWS + "36,39,22\n"
    assert len(load(content).train) == 8
    assert len(load(content, body=[2, -1]).train) == 9
    assert load(content + "Second table\nu,v\n", body=[3, 5]).train.features[:, 0].tolist() == [2, 3, 4]


@pytest.fixture
def small_pieces(monkeypatch):
    monkeypatch.setattr(delimited, "PIECE", 700)


def long_table(rng, rows=500):
    """Cells as they are written, and the numbers or labels that they stand for."""
    mark, late = pick(rng, ".", ","), rng.integers(300, 400)
    values = pd.DataFrame({"a": rng.normal(size=rows).round(4), "b": rng.integers(-5, 900, rows) * 1.0})
    values["c"] = np.where(np.arange(rows) < 250, 1 + values["b"] % 7 + 0.125, values["a"])
    values["k"] = rng.choice(["1.1", "1.10", "u", "v w", "x"], rows)
    values.loc[:150, "k"] = rng.choice(["1.1", "1.10"], 151)
    values.loc[151:, "k"] = rng.choice(["u", "v w", "x", 'a "b"', "é, f"][: pick(rng, 3, 5)], rows - 151)
    values["y"] = rng.integers(0, 50, rows) * 1.0
    cells = values.astype(object)
    for name in "abcy":
        cells[name] = [f"{each:g}".replace(".", mark) for each in values[name]]
    cells.loc[late, "b"], values.loc[late, "b"] = pick(rng, ("007", 7), ("1e2", 100), (" 5 ", 5), ("+3", 3), ("−2", -2))
    gaps = rng.random(rows) < 0.03
    cells.loc[gaps, "a"], values.loc[gaps, "a"] = pick(rng, "NA", "?", "n.a.", ".", "None"), values["a"][~gaps].mean()
    return cells, values


@pytest.mark.parametrize("seed", range(40))
def test_a_file_of_many_pieces_gives_its_numbers_labels_and_lines(seed, small_pieces):
    rng = np.random.default_rng(seed)
    cells, values = long_table(rng)
    separator, quoting = pick(rng, ",", ";", "\t", " "), pick(rng, 0, 0, 1)
    rows = [written([row], separator, quoting) for row in (cells.columns, *cells.to_numpy())]
    if seed % 3 == 0:
        rows[200] += pick(rng, "\n", separator * 4 + "\n", "# a remark\n" if separator != " " else "\n")
        rows[310] = written([[*cells.iloc[309, :3], "v\nw", cells["y"][309]]], separator, quoting)
        values.loc[309, "k"] = "v w"
    Path("file").write_bytes("".join([*rows, "Source: us\n"]).replace("\n", pick(rng, "\n", "\r\n", "\r")).encode())
    data, expected = load(), pd.get_dummies(values.drop(columns="y"), prefix_sep="=", dtype=float)
    assert list(data.train.columns) == list(expected.columns)
    np.testing.assert_allclose(data.train.features, expected, rtol=1e-12)
    np.testing.assert_array_equal(data.train.target, values["y"])
    np.testing.assert_array_equal(data.lines, 1 + np.cumsum([row.count("\n") for row in rows[:-1]]))


def test_numbers_are_rounded_as_python_rounds_them(small_pieces):
    numbers = np.random.default_rng(0).normal(size=(400, 2)) * 10.0 ** np.linspace(-30, 10, 400)[:, None]
    assert load(written([["a", "y"], *numbers.tolist()])).train.features[:, 0].tolist() == numbers[:, 0].tolist()


def test_a_late_slip_and_a_late_code_page_are_found():
    rows = "a,k,y\n" + "1.5,u,2\n2,v,3\n" * 100_000
    with pytest.raises(FedpdError, match="line 200002, column 'a': 'oops'"):
        load(rows + "oops,u,1\n" + rows[6:2806])
    Path("file").write_bytes((rows + "3,Zürich,4\n").encode("cp1252"))
    assert load().train.columns == ("a", "k=Zürich", "k=u", "k=v")


def test_predict_answers_before_it_has_read_the_file(small_pieces, cli):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {"id": [f"{k:05}" for k in range(900)], "a": rng.normal(size=900).round(3), "k": [*"uvw"] * 300}
    )
    frame.assign(y=2 * frame["a"] + (frame["k"] == "v")).to_csv("train.csv", index=False)
    fedpd.solve(fedpd.linear_model("train.csv", "y", "glm"), out="run")
    frame.loc[200:500, "a"] = None  # whole pieces without a prediction
    frame.to_csv("new.csv", index=False, sep=";", decimal=",")
    answers = pd.read_csv(io.StringIO(cli("predict run new.csv data.id=id").out), dtype={"id": str})
    assert answers["id"].tolist() == frame["id"].tolist()
    np.testing.assert_allclose(answers["prediction"], 2 * frame["a"] + (frame["k"] == "v"), atol=1e-9)
    np.testing.assert_allclose(fedpd.predict("run", "new.csv")["prediction"], answers["prediction"], atol=1e-12)
    Path("new.csv").write_text(Path("new.csv").read_text() + "1;2\n" + "1;2;u\n" * 100)
    pieces = predictions("run", "new.csv")
    assert 0 < len(next(pieces)) < 200
    with pytest.raises(FedpdError, match="line 902"):
        list(pieces)


def test_a_long_read_shows_progress_on_a_terminal(monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    monkeypatch.setattr(text, "PROGRESS_FROM", 10)
    monkeypatch.setattr("sys.stderr", terminal := Terminal())
    monkeypatch.setenv("TERM", "xterm")
    Path("[b]file").write_text("a,b,y\n" + ROWS)
    load(path="[b]file")
    assert "reading [b]file" in terminal.getvalue()


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="this system has no named pipes")
def test_a_pipe_is_read():
    os.mkfifo("file")
    threading.Thread(target=Path("file").write_text, args=["a,b,y\n" + ROWS], daemon=True).start()
    assert len(load().train) == 8
