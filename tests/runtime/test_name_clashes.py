"""A plugin keeps its name when a later fedpd adds a built-in of that name. Here the later fedpd is made up."""

import json
import shutil
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import networkx as nx
import pytest
import yaml
from helpers import ROOT, regression

import fedpd
from fedpd.algorithms import selection
from fedpd.algorithms.gossip.extra import Extra
from fedpd.algorithms.gossip.nids import Nids
from fedpd.functions.losses import Huber
from fedpd.plugin import losses, register, topologies
from fedpd.registry import seal
from fedpd.runtime.discovery import REGISTRIES

PLUGIN = """
from dataclasses import dataclass
import networkx
from fedpd.algorithms.gossip.extra import Extra
from fedpd.plugin import Loss, losses, register, topologies

@register("novel")
@dataclass(frozen=True)
class Theirs(Extra):
    theirs: bool = True

@losses.register("novel")
class TheirLoss(Loss):
    def value(self, z, y):
        return 3 * (z - y) ** 2

@topologies.register("novel")
def wheel(clients, rng):
    return networkx.wheel_graph(clients)
"""
BUILT_IN = """
from dataclasses import dataclass
from fedpd.algorithms.base import register
from fedpd.algorithms.gossip.nids import Nids

@register("novel")
@dataclass(frozen=True)
class Ours(Nids):
    ours: bool = True
"""
JOB = "problem=linear problem.loss=novel topology=novel clients=5 tol=0"


@dataclass(frozen=True)
class Ours(Nids):
    """Made up."""


@pytest.fixture
def upgrade(monkeypatch):
    """A call makes this a release that has a `novel` of three kinds, and whose `auto` prefers that algorithm."""
    Path("theirs.py").write_text(PLUGIN)
    for registry in REGISTRIES.values():
        for table in ("_built_ins", "_plugins"):
            monkeypatch.setattr(registry, table, dict(getattr(registry, table)))

    def add_built_ins():
        register("novel")(Ours)
        losses.register("novel")(Huber)
        topologies.register("novel")(lambda clients, rng: nx.path_graph(clients))
        for registry in REGISTRIES.values():
            seal(registry)
        monkeypatch.setattr(selection, "PREFERRED", ("novel", *selection.PREFERRED))

    return add_built_ins


def uninstall():
    for kind in ("algorithm", "loss", "topology"):
        REGISTRIES[kind].remove("novel")
    for key in ("theirs", str(Path("theirs.py").resolve())):
        if getattr(sys.modules.get(key), "__file__", None) == str(Path("theirs.py").resolve()):
            del sys.modules[key]


def outcome(folder):
    return json.loads(Path(folder, "result.json").read_text()) | {"seconds": 0}


def test_the_plugin_wins_with_a_warning_and_its_runs_go_on(cli, upgrade):
    line = f"plugins=theirs.py algorithm=novel {JOB}"
    assert cli(f"{line} rounds=9 out=before").err == cli(f"{line} rounds=4 out=short").err == ""
    uninstall()
    upgrade()
    done = cli(f"{line} rounds=9 out=after")
    assert "warning: fedpd now has its own algorithm 'novel'" in done.err
    assert done.err.count("'fedpd.novel'") == 3
    assert cli("resume short rounds=9").code == 0
    assert outcome("after") == outcome("short") == outcome("before")
    assert outcome("after")["hyperparameters"]["theirs"]


def test_auto_and_the_prefixed_name_give_ours(cli, upgrade):
    upgrade()
    ours = cli("algorithm=novel rounds=9 out=ours").result
    for folder, line in (("auto", ""), ("named", "algorithm=fedpd.novel")):
        assert cli(f"plugins=theirs.py {line} rounds=9 out={folder}").code == 0
        assert outcome(folder) == outcome("ours") | {"algorithm": "fedpd.novel"}
    assert ours["algorithm"] == "novel"
    assert "Made up." in cli("list fedpd.novel").out
    assert fedpd.solve(fedpd.linear_model(*regression(), "lasso"), rounds=1).algorithm == "fedpd.novel"


def test_auto_takes_any_built_in_before_a_plugin():
    @register("a_first_name")
    @dataclass(frozen=True)
    class Theirs(Extra):
        requires = REGISTRIES["algorithm"]["push_diging"].requires

    assert fedpd.run(problem="neural", topology="directed_ring", rounds=0).algorithm == "push_diging"


def test_a_run_of_ours_stays_ours_when_the_plugin_comes_and_goes(cli, upgrade):
    upgrade()
    cli(f"{JOB} rounds=9 out=whole")
    cli(f"{JOB} rounds=3 out=run")
    stored = yaml.safe_load(Path("run/config.yaml").read_text())
    assert stored["built_in"] == ["algorithm=novel", "topology=novel", "loss=novel"]
    assert "fedpd.novel: round_limit after 6" in cli("resume run rounds=6 plugins=theirs.py").out
    assert cli("--config whole/config.yaml out=again").result["objective"] == outcome("whole")["objective"]
    assert cli("--config whole/config.yaml algorithm=novel out=theirs").result["hyperparameters"]["theirs"]
    uninstall()
    assert cli("resume run rounds=9 plugins=[]").code == 0
    assert outcome("run") == outcome("whole")


def test_a_run_of_the_plugin_is_not_taken_for_ours(cli, upgrade):
    task = fedpd.linear_model(*regression(), "least_squares")
    register("novel")(Ours)  # the same options and state, so nothing else would tell
    fedpd.solve(task, "ring", "novel", rounds=3, out="python")
    cli("algorithm=novel rounds=3 out=run")
    REGISTRIES["algorithm"].remove("novel")
    upgrade()
    assert "began with a plugin's algorithm=novel" in cli("resume run rounds=9").err
    with pytest.raises(fedpd.FedpdError, match="began with a plugin's algorithm"):
        fedpd.solve(task, "ring", "novel", rounds=9, out="python", resume=True)


def test_two_plugins_with_one_name_are_an_error(cli, upgrade):
    upgrade()
    Path("others.py").write_text(PLUGIN)
    done = cli("plugins=theirs.py,others.py")
    assert (done.code, "others.py cannot be loaded: the algorithm name 'novel' is taken" in done.err) == (2, True)


def test_a_plugin_that_fails_gives_the_name_back(cli, upgrade):
    upgrade()
    Path("theirs.py").write_text(PLUGIN + "1 / 0")
    assert "ZeroDivisionError" in cli("plugins=theirs.py").err
    assert REGISTRIES["algorithm"]["novel"] is Ours
    assert "fedpd.novel" not in cli("list").out


def test_a_new_file_in_the_package_is_a_built_in_that_yields_on_every_worker():
    shutil.copytree(ROOT / "fedpd", "fedpd", ignore=shutil.ignore_patterns("__pycache__"))
    Path("fedpd/algorithms/gossip/novel.py").write_text(BUILT_IN)
    Path("theirs.py").write_text(PLUGIN)
    line = "-m plugins=theirs.py algorithm=novel,fedpd.novel workers=2 rounds=2 out=sweep"
    done = subprocess.run([sys.executable, "-m", "fedpd", *line.split()], capture_output=True, text=True)
    assert (done.returncode, "its own algorithm 'novel'" in done.stderr) == (0, True), done.stderr
    options = [list(outcome(folder)["hyperparameters"]) for folder in sorted(Path("sweep").glob("*novel"))]
    assert options == [["step_size", "theirs"], ["step_size", "ours"]]
