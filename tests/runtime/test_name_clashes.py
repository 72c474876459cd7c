"""A plugin keeps its name when a later fedpd adds a built-in of that name. Here the later fedpd is made up."""

import copy
import json
import shutil
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import networkx as nx
import numpy as np
import pytest
import yaml
from helpers import ROOT, regression

import fedpd
from fedpd.algorithms import selection
from fedpd.algorithms.gossip.extra import Extra
from fedpd.algorithms.gossip.nids import Nids
from fedpd.functions.losses import Huber
from fedpd.plugin import losses, partitioners, register, topologies
from fedpd.registry import seal
from fedpd.reports.comparison import find_runs, gather
from fedpd.runtime.discovery import REGISTRIES, load_plugins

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
from fedpd.functions.losses import Huber, losses
from fedpd.network.topologies import ring, topologies

losses.register("novel")(Huber)
topologies.register("also_novel")(ring)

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
        for table in ("_built_ins", "_plugins", "_load_installed"):
            monkeypatch.setattr(registry, table, copy.copy(getattr(registry, table)))

    def add_built_ins():
        register("novel")(Ours)
        losses.register("novel")(Huber)
        topologies.register("novel")(lambda clients, rng: nx.path_graph(clients))
        for registry in REGISTRIES.values():
            seal(registry, load_plugins)
        monkeypatch.setattr(selection, "PREFERRED", ("novel", *selection.PREFERRED))
        monkeypatch.setattr(selection, "forecasts", lambda problem, network: {})

    return add_built_ins


def uninstall():
    for kind in ("algorithm", "loss", "topology"):
        REGISTRIES[kind].remove("novel")
    for key in ("theirs", str(Path("theirs.py").resolve())):
        if getattr(sys.modules.get(key), "__file__", None) == str(Path("theirs.py").resolve()):
            del sys.modules[key]


def outcome(folder):
    return json.loads(Path(folder, "result.json").read_text()) | {"seconds": 0, "reason": None}


def test_the_plugin_wins_with_a_warning_and_its_runs_go_on(cli, upgrade):
    line = f"plugins=theirs.py algorithm=novel {JOB}"
    assert cli(f"{line} rounds=9 out=before").err == cli(f"{line} rounds=4 out=short").err == ""
    uninstall()
    upgrade()
    done = cli(f"{line} rounds=9 out=after")
    assert "warning: fedpd has its own algorithm 'novel'" in done.err
    assert done.err.count("'fedpd.novel'") == 3
    assert cli("resume short rounds=9").code == 0
    assert outcome("after") == outcome("short") == outcome("before")
    assert outcome("after")["hyperparameters"]["theirs"]


def test_auto_and_the_prefixed_name_give_ours(cli, upgrade):
    upgrade()
    ours = cli("algorithm=novel precondition=none rounds=9 out=ours").result
    for folder, line in (("auto", ""), ("named", "algorithm=fedpd.novel")):
        assert cli(f"plugins=theirs.py {line} precondition=none rounds=9 out={folder}").code == 0
        assert outcome(folder) == outcome("ours") | {"algorithm": "fedpd.novel"}
    assert ours["algorithm"] == "novel"
    assert "Made up." in cli("list fedpd.novel").out
    assert fedpd.solve(fedpd.linear_model(*regression(), "lasso"), rounds=1).algorithm == "fedpd.novel"


def test_a_plugin_called_newton_keeps_its_name():
    @register("newton")
    @dataclass(frozen=True)
    class Theirs(Extra):
        pass

    task = fedpd.linear_model(*regression(), "least_squares")
    assert "step_size" in fedpd.solve(task, "ring", "newton", rounds=1).hyperparameters
    assert (fedpd.solve(task).algorithm, fedpd.solve(task).rounds) == ("fedpd.newton", 1)


def test_a_plugin_may_take_the_name_of_any_built_in(cli):
    ours = cli("problem=least_squares topology=ring algorithm=extra rounds=3 out=ours").result

    @register("extra")
    @dataclass(frozen=True)
    class Theirs(Extra):
        theirs: bool = True

    topologies.register("ring")(lambda clients, rng: nx.complete_graph(clients))
    partitioners.register("vertical")(lambda data, clients, rng: np.array_split(np.arange(len(data)), clients))
    theirs = cli("problem=least_squares topology=ring algorithm=extra partition=vertical rounds=3 out=theirs").result
    assert theirs["hyperparameters"]["theirs"] and theirs["communication"] != ours["communication"]
    again = cli("problem=least_squares topology=fedpd.ring algorithm=fedpd.extra rounds=3 out=again").result
    assert (again["objective"], again["communication"]) == (ours["objective"], ours["communication"])
    assert "fedpd.extra: round_limit after 5" in cli("resume ours rounds=5").out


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
    assert (stored["algorithm"]["name"], stored["from_plugins"]) == ("novel", [])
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
    for line in ("resume run rounds=9", "--config run/config.yaml"):
        assert "made with a plugin's algorithm=novel" in cli(line).err
    assert cli("--config run/config.yaml algorithm=fedpd.novel out=ours").result["algorithm"] == "novel"
    with pytest.raises(fedpd.FedpdError, match="made with a plugin's algorithm"):
        fedpd.solve(task, "ring", "novel", rounds=9, out="python", resume=True)


@pytest.mark.parametrize("make", ["linear_model", "consensus"])
def test_python_does_not_resume_with_the_other_loss(upgrade, make):
    def solve(loss, **options):
        clients = [fedpd.LinearClient(*regression(seed=seed), loss) for seed in range(3)]
        task = (
            fedpd.consensus(clients) if make == "consensus" else fedpd.linear_model(*regression(), "linear", loss=loss)
        )
        return fedpd.solve(task, "ring", "extra", tol=0, out="run", **options)

    upgrade()
    solve("novel", rounds=3)
    load_plugins(["theirs.py"])
    with pytest.raises(fedpd.FedpdError, match="the loss cannot change"):
        solve("novel", rounds=6, resume=True)
    assert solve("fedpd.novel", rounds=6, resume=True).rounds == 6


def test_a_loss_that_is_one_of_a_few_fixed_words_is_no_plugins(cli, upgrade):
    cli("problem=neural data.rows=60 problem.hidden=[2] clients=2 rounds=1 out=run")
    losses.register("cross_entropy")(Huber)
    upgrade()
    assert cli("resume run rounds=2").code == 0


def test_a_report_keeps_the_two_apart(cli, upgrade):
    def series(*folders):
        return sorted((each.label, len(each.runs)) for each in gather(find_runs(list(map(Path, folders)))[0])[0])

    upgrade()
    cli("algorithm=novel rounds=2 out=alone")
    cli("plugins=theirs.py algorithm=novel rounds=2 out=theirs")
    cli("algorithm=fedpd.novel rounds=2 seed=1 out=beside")
    assert series("alone", "beside") == [("novel", 2)]
    assert series("alone", "beside", "theirs") == [("fedpd.novel", 2), ("novel", 1)]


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


SCRIPT = """
import fedpd.plugin, networkx
from fedpd.cli.main import main

if __name__ == "__main__":
    print(type(fedpd.LinearClient([[1.0]], [1.0], "novel").loss).__name__)
    main("-m algorithm=novel,fedpd.novel workers=2 rounds=2 out=sweep".split())
    fedpd.plugin.topologies.register("also_novel")(lambda clients, rng: networkx.star_graph(clients - 1))
    main("topology=also_novel workers=2".split())
"""


def test_new_files_in_the_package_beside_an_installed_plugin_and_workers():
    shutil.copytree(ROOT / "fedpd", "fedpd", ignore=shutil.ignore_patterns("__pycache__"))
    shutil.copytree(ROOT / "conf", "fedpd/conf")
    Path("fedpd/algorithms/gossip/novel.py").write_text(BUILT_IN)
    Path("theirs.py").write_text(PLUGIN)
    Path("theirs-1.dist-info").mkdir()
    Path("theirs-1.dist-info/METADATA").write_text("Name: theirs\nVersion: 1\n")
    Path("theirs-1.dist-info/entry_points.txt").write_text("[fedpd.plugins]\ntheirs = theirs\n")
    Path("script.py").write_text(SCRIPT)
    done = subprocess.run([sys.executable, "script.py"], capture_output=True, text=True, check=True)
    assert done.stdout.startswith("TheirLoss")
    assert "its own algorithm 'novel'" in done.stderr
    options = [list(outcome(folder)["hyperparameters"]) for folder in sorted(Path("sweep").glob("*novel"))]
    assert options == [["step_size", "theirs"], ["step_size", "ours"]]
    assert "a plugin's topology=also_novel, which is not loaded" in done.stderr  # workers cannot see it
