"""The second promise: what a release stored opens, whole, in every later one."""

import json
import re
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
import record
import yaml
from helpers import metrics

import fedpd

RELEASES = {file.parent: json.loads(file.read_text()) for file in sorted(Path(__file__).parent.glob("*/expected.json"))}
FIRST, SECOND = (Path(__file__).parent / commit for commit in ("c7c1281", "d524f13"))


def stored(section):
    cases = [(folder, name, each) for folder, known in RELEASES.items() for name, each in known[section].items()]
    return pytest.mark.parametrize(
        ("release", "name", "expected"), cases, ids=[f"{folder.name}-{name}" for folder, name, _ in cases]
    )


def stored_with_path(folder, path):
    """Outside torchrun a release stores the whole path."""
    config = yaml.safe_load((folder / "config.yaml").read_text("utf-8"))
    config["data"]["path"] = str(Path(path).absolute())
    (folder / "config.yaml").write_text(yaml.safe_dump(config))


@pytest.fixture(autouse=True)
def copied(release, monkeypatch):
    for part in ("inputs", "stored"):
        shutil.copytree(release / part, part)
    monkeypatch.syspath_prepend(Path("inputs").resolve())
    sys.modules.pop("released_plugin", None)


NEW_RULES = ("optra", "amt_pdhg", "dpda_d")
"""The methods whose defaults have changed since, so that their next iterates differ."""


@stored("resumed")
def test_a_run_goes_on_as_it_did_in_its_release(cli, name, expected):
    folder = Path("stored", name)
    rows, result = metrics(folder), json.loads((folder / "result.json").read_text())
    if name in record.PROGRAMS:
        record.PROGRAMS[name](record.RESUMED_TO, resume=True)
    elif name == record.SITE:
        record.between_sites(record.RESUMED_TO)
    else:
        done = cli(f"resume {folder} rounds={record.RESUMED_TO}")
        assert done.code == 0, done.err
    found, precision = record.outcome(name), 1e-4 if name in ("network", "personal") else 1e-9
    # A run that began again would give the same model, but not the same seconds.
    assert all(then.items() <= now.items() for then, now in zip(rows[:-1], metrics(folder), strict=False))
    assert result.keys() <= json.loads((folder / "result.json").read_text()).keys()
    if result["algorithm"] in NEW_RULES:  # it begins where it stood, and ends at the release's own optimum
        assert float(metrics(folder)[len(rows) - 1]["objective"]) == pytest.approx(result["objective"], rel=1e-12)
        assert cli(f"resume {folder} rounds=20000 tol=1e-5").code == 0
        final = json.loads((folder / "result.json").read_text())
        assert final["status"] == "converged"
        optimum = result["reference_objective"]
        if optimum is None:  # sites' files have no reference
            job = yaml.safe_load((folder / "config.yaml").read_text("utf-8"))
            optimum = fedpd.run(job, algorithm={"name": "newton"}, rounds=100, tol=1e-8, out=None).objective
        assert final["objective"] == pytest.approx(optimum, rel=1e-3)
        return
    if name == "python":  # the releases left the l2 of its three clients out of the objective
        weights = np.concatenate(list(expected["model"].values()))
        found["objective"] -= 3 * 0.1 / 2 * weights @ weights
    assert found["objective"] == pytest.approx(expected["objective"], rel=precision)
    assert found["bytes"] == expected["bytes"] or name == "parties"  # its inner solves now go on to rounding
    for key, numbers in expected["model"].items():
        np.testing.assert_allclose(found["model"][key], numbers, rtol=0, atol=precision * max(1, *np.abs(numbers)))


@pytest.mark.parametrize("release", [FIRST])
@pytest.mark.parametrize("saved", [True, False], ids=["from its checkpoint", "killed before its first"])
@pytest.mark.parametrize(("name", "keys"), [("npga", ["alpha", "beta"]), ("tracking_admm", ["c", "inner_cut"])])
def test_a_run_keeps_its_parameters_though_the_defaults_have_changed(name, keys, saved):
    """It is resumed as a program would, which names the algorithm and leaves its options to the defaults."""
    folder = Path("stored", name)
    then, job = json.loads((folder / "result.json").read_text()), yaml.safe_load((folder / "config.yaml").read_text())
    if not saved:
        (folder / "checkpoint.npz").unlink()
        (folder / "result.json").unlink()
    for rounds in (50, 100):  # the first of these stores the run anew
        now = fedpd.run(job, algorithm={"name": name}, rounds=rounds, resume=True).hyperparameters
        assert [now[key] for key in keys] == pytest.approx([then["hyperparameters"][key] for key in keys], rel=1e-12)
    fresh = fedpd.run(job, algorithm={"name": name}, rounds=100, out=None).hyperparameters
    assert fresh[keys[0]] != pytest.approx(now[keys[0]])


@stored("predictions")
def test_a_model_predicts_as_it_did_in_its_release(name, expected):
    answers = fedpd.predict(Path("stored", name), expected["rows"])
    for column, values in expected["answers"].items():
        wanted = values if isinstance(values[0], str) else pytest.approx(values, rel=1e-9, nan_ok=True)
        assert answers[column].tolist() == wanted


@pytest.mark.parametrize("release", [SECOND])
def test_a_sweep_goes_on_with_the_penalty_that_it_began_with(cli):
    """Also in a job that had not begun."""
    first, second = sorted(Path("stored/table_sweep").glob("*algorithm*"))
    then = json.loads((first / "result.json").read_text())["reference_objective"]
    shutil.rmtree(second)
    stored_with_path(first, "inputs/table.csv")
    done = cli("resume stored/table_sweep rounds=5")
    assert done.code == 0, done.out + done.err
    for now in (json.loads((folder / "result.json").read_text()) for folder in (first, second)):
        assert (now["rounds"], now["reference_objective"]) == (5, pytest.approx(then, rel=1e-9))


@pytest.mark.parametrize("release", RELEASES, ids=lambda folder: folder.name)
class TestTheFolders:
    def test_all_are_reported(self, cli):
        done = cli("report stored x=bytes y=objective")
        assert (done.code, "left out" in done.out) == (0, False)
        assert "skipped: algorithm=id2a" in done.out
        table = Path("stored/report/summary.csv").read_text().splitlines()
        assert len(table) - 1 == len(list(Path("stored").rglob("result.json")))
        assert all(json.loads(file.read_text())["algorithm"] in "".join(table) for file in Path().rglob("result.json"))
        assert Path("stored/report/layout_0.png").exists()

    @pytest.mark.parametrize("name", ["table", "hippo", "id2a", "amt_pdhg"])
    def test_a_configuration_poses_the_same_problem(self, cli, name):
        then = json.loads(Path("stored", name, "result.json").read_text())
        now = cli(f"--config stored/{name}/config.yaml out=again").result
        assert now["reference_objective"] == pytest.approx(then["reference_objective"], rel=1e-6)

    def test_a_run_follows_its_data_to_another_place(self, cli):
        stored_with_path(Path("stored/table"), "gone/table.csv")
        assert "no file" in cli("resume stored/table rounds=20").err
        assert "after 20 rounds" in cli("resume stored/table rounds=20 data.path=inputs/table.csv").out

    def test_none_holds_an_absolute_path(self):
        absolute = re.compile(rb"(?<![\w./{}])(/[a-zA-Z][\w.-]+/[\w.-]+|[A-Z]:\\\\?\w\w+\\)")
        assert absolute.search(f'"in {Path.cwd()}"'.encode())
        files = [file for file in Path("stored").rglob("*") if file.is_file()]
        assert [file for file in files if absolute.search(file.read_bytes())] == []
