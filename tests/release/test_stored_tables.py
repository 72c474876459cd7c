"""What c7c1281 stored predicts and resumes as it did, also where its rules for tables have since been corrected."""

import json
import shutil
from pathlib import Path

import pytest
import record_tables

import fedpd

STORED = Path(__file__).parent / "tables"
ANSWERS = json.loads((STORED / "answers.json").read_text())


@pytest.mark.parametrize("name", ANSWERS)
def test_a_run_keeps_the_rules_that_it_began_with(name):
    record_tables.make_inputs()
    shutil.copytree(STORED / name, name)
    expected = ANSWERS[name]["predictions"]
    assert record_tables.predictions(name) == {column: pytest.approx(values) for column, values in expected.items()}
    record_tables.resumed_objective(name, rounds=4)  # which rewrites the folder
    assert record_tables.resumed_objective(name) == pytest.approx(ANSWERS[name]["objective"], rel=1e-9)
    assert record_tables.predictions(name).keys() == expected.keys()


def test_an_empty_column_shifts_no_other_for_a_stored_model():
    shutil.copytree(STORED / "spacer", "run")
    Path("gaps.csv").write_text("50,,1\n")
    mean = json.loads(Path("run/model.json").read_text())["encoding"]["inputs"][1]["fill"]
    Path("filled.csv").write_text(f"50,{mean},1\n")
    assert fedpd.predict("run", "gaps.csv").equals(fedpd.predict("run", "filled.csv"))
