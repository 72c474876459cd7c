"""Sweeps on Hydra's launchers and sweepers, and sweeps that were cut short."""

import json
import os
import shutil
import signal
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
import yaml
from helpers import spawn, wait_for, write

import fedpd
from fedpd.plugin import partitioners
from fedpd.store.folder import RunFolder

EASY = "problem.l2=0.1 logger=csv"
SEARCH = f"-m hydra/sweeper=optuna algorithm=extra {EASY} rounds=300 'algorithm.step_size=tag(log,interval(0.5,50))'"
PLUGIN = """
import os, torch
from dataclasses import dataclass
from fedpd.algorithms.gossip.nids import Nids
from fedpd.plugin import register, topologies

@register("mine")
@dataclass(frozen=True)
class Mine(Nids):
    pass

@topologies.register("spy")
def spy(clients, rng):
    import networkx
    with open(os.environ["SPY"], "a") as file:
        print(os.getpid(), torch.get_num_threads(), file=file)
    return networkx.cycle_graph(clients)
"""


def jobs(folder):
    return json.loads(Path(folder, "sweep.json").read_text())["jobs"]


def results(folder):
    files = Path(folder).rglob("result.json")
    return {str(file.parent.relative_to(folder)): json.loads(file.read_text()) | {"seconds": 0} for file in files}


def stamps(folder):
    return {file: file.stat().st_mtime_ns for file in Path(folder).rglob("result.json")}


def test_from_a_wheel_each_launcher_gives_the_serial_results_with_own_files_and_plugins(cli, wheel, monkeypatch):
    write("mine.py", PLUGIN)
    write("conf/topology/own.yaml", "defaults: [spy]\nkeep: 1.0\n")
    lines = "defaults: [{override /topology: own}]\nplugins: [mine.py]\npresets: {algorithm: {mine: {step_size: 2}}}"
    write("conf/experiment/own.yaml", f"# @package _global_\n{lines}")
    line = f"-cd conf -m experiment=own algorithm=mine,optra,nonsense {EASY}"
    monkeypatch.setenv("SPY", "serial.txt")
    assert cli(f"{line} out=serial").code == 1
    assert [each["hyperparameters"].get("step_size") for _, each in sorted(results("serial").items())] == [2, None]
    for launcher in ("joblib", "submitit_local"):
        environment = os.environ | {"PYTHONPATH": str(wheel), "OMP_NUM_THREADS": "2", "SPY": f"{launcher}.txt"}
        more = [f"hydra/launcher={launcher}", f"out={launcher}", *["hydra.launcher.n_jobs=2"] * (launcher == "joblib")]
        with spawn(*line.split(), *more, env=environment) as process:
            out, err = process.communicate()
        assert (process.returncode, err, out.count("converged after")) == (1, "", 2)
        assert (results(launcher), jobs(launcher)) == (results("serial"), jobs("serial"))
        seen = [row.split() for row in Path(f"{launcher}.txt").read_text().splitlines()]
        assert [(int(pid) == process.pid, threads) for pid, threads in seen] == [(False, "1")] * 2


def test_workers_that_are_not_forked_load_plugins_and_start_ranks():
    write("mine.py", PLUGIN)
    line = f"-m plugins=mine.py algorithm=mine workers=2 hydra/launcher=joblib hydra.launcher.n_jobs=2 {EASY} out=sweep"
    with spawn(*line.split(), env=os.environ | {"OMP_NUM_THREADS": "2"}) as process:
        assert process.communicate()[1] == ""
    assert [job["status"] for job in jobs("sweep")] == ["converged"]


def test_optuna_tunes_extras_step_for_the_exchanges_to_converge(cli):
    done = cli(f"{SEARCH} measure=exchanges hydra.sweeper.n_trials=6 out=search")
    best = yaml.safe_load(Path("search/optimization_results.yaml").read_text())
    trials = results("search").values()
    costs = [each["communication"]["exchanges"] for each in trials if each["status"] == "converged"]
    assert (done.code, len(trials), best["best_value"]) == (0, 6, min(costs))
    assert 0 < len(costs) < 6
    assert f"Best exchanges to converge: {min(costs)}, with algorithm.step_size=" in done.out
    keys = {"problem": {"name": "logistic", "l2": 0.1}, "algorithm": {"name": "extra"}}
    default = fedpd.run(keys)
    keys["algorithm"]["step_size"] = best["best_params"]["algorithm.step_size"]
    assert fedpd.run(keys).communication["exchanges"] == min(costs) < default.communication["exchanges"] / 5

    before = stamps("search")
    assert cli("resume search hydra.sweeper.n_trials=7").code == 0
    assert (len(jobs("search")), stamps("search").items() > before.items()) == (7, True)
    assert "another sweep" in cli(f"{SEARCH.replace('50', '60')} out=search").err


def test_a_score_is_maximized_and_several_measures_give_a_front(cli):
    line = f"-m hydra/sweeper=optuna data.test_share=0.3 {EASY} 'problem.l1=interval(0.0,0.4)' hydra.sweeper.n_trials=3"
    cli(f"{line} measure=test_accuracy out=one")
    scores = {each["test"]["accuracy"] for each in results("one").values()}
    assert yaml.safe_load(Path("one/optimization_results.yaml").read_text())["best_value"] == max(scores) > min(scores)
    cli(f"{line} measure=[test_accuracy,bytes] out=two")
    front = yaml.safe_load(Path("two/optimization_results.yaml").read_text())["solutions"]
    assert max(each["values"][0] for each in front) == max(scores)


@pytest.mark.parametrize(
    ("line", "words"),
    [
        (f"{SEARCH} measure=exchnges", "Did you mean 'exchanges'"),
        (f"{SEARCH} measure=bytes tol=0", "Set tol="),
        (f"{SEARCH} algorithm=optra", "option of algorithm=optra"),
        (f"{SEARCH} 'out=${{algorithm.step_size}}'", "one out="),
        (f"{SEARCH} measure=gap hydra.sweeper.direction=maximize", "does not suit"),
        (f"{SEARCH} measure=test_auc hydra.sweeper.direction=minimize", "does not suit"),
        (f"{SEARCH} measure=test_auc", "data.test_share"),
        (f"{SEARCH} hydra.sweeper.storage=nonsense", "the sweeper stopped"),
        ("-m 'tol=interval(0,1)'", "hydra/sweeper=optuna"),
        ("-m 'seed=range(101)' 'rounds=range(100)'", "10,000"),
        ("-m 'seed=range(0)'", "no list"),
        ("-m seed=0,1 hydra.sweep.subdir=same", "share the folder"),
    ],
)
def test_a_sweep_that_cannot_work_is_refused(cli, line, words):
    done = cli(f"out=sweep {line}")
    assert (done.code, len(done.err.splitlines()), words in done.err) == (2, 1, True), done.err


def test_a_search_can_be_stored_in_a_database(cli):
    assert cli(f"{SEARCH} hydra.sweeper.n_trials=1 rounds=1 measure=gap hydra.sweeper.storage=sqlite:///s.db").code == 0
    with closing(sqlite3.connect("s.db")) as database:
        assert database.execute("select value from trial_values").fetchall() == [
            (next(iter(results("runs").values()))["gap"],)
        ]


def test_the_best_setting_is_not_that_of_the_luckiest_seed(cli):
    line = f"-m algorithm=diging algorithm.step_size=3,4 seed=0,1 {EASY} rounds=300 data.test_share=0.2 measure=gap"
    out = cli(f"{line} out=sweep").out
    gaps = [each["gap"] for _, each in sorted(results("sweep").items())]
    assert (min(gaps), max(gaps)) == (gaps[2], gaps[3])
    assert f"{(gaps[0] + gaps[1]) / 2:.6g} (the median of 2), with algorithm.step_size=3\n" in out


def test_jobs_that_differ_only_in_name_are_pointed_out_and_paths_survive_chdir(cli):
    write("d.svm", "1 1:2\n-1 1:-1 2:1\n1 2:3\n")
    line = "-m data.path=d.svm algorithm=extra presets.algorithm.extra.step_size=1,2 rounds=1 hydra.job.chdir=true"
    done = cli(f"{line} algorithm.step_size=3 out=same")
    assert (done.code, "very same settings" in done.out, "very same" in cli(f"{line} out=other").out) == (
        0,
        True,
        False,
    )
    cli("-m rounds=0 seed=0,1 out=a/b 'hydra.sweep.subdir=${hydra.job.override_dirname}'")
    assert sorted(results("a/b")) == ["rounds=0,seed=0", "rounds=0,seed=1"]


def test_a_mistyped_sweep_leaves_nothing_behind(cli):
    assert cli("-m l2=1,2 out=a/b").code == 1
    assert list(Path().iterdir()) == []


def test_options_for_one_choice_and_folders_from_interpolation(cli):
    line = "-m algorithm=extra,optra seed=0,1 presets.algorithm.extra.step_size=0.5 rounds=1 logger=csv"
    assert cli(f"{line} 'out=a/${{algorithm.name}}/${{seed}}'").code == cli(f"{line} 'out=b/${{seed}}'").code == 0
    assert sorted(results("a")) == ["extra/0", "extra/1", "optra/0", "optra/1"]
    assert results("a")["extra/1"] == results("b")["1/1_algorithm=extra_seed=1"]
    assert results("a")["extra/1"]["hyperparameters"]["step_size"] == 0.5
    assert (
        cli("-m algorithm=nids,dgd algorithm.step_size=2 rounds=1 'out=a/${algorithm.name}${algorithm.step_size}'").code
        == 0
    )
    assert {"nids2", "dgd2", "optra/1"} < results("a").keys()
    assert cli("-m seed=0,1 rounds=1 logger=csv 'out=c/${now:%f}/${seed}'").code == 0
    assert len(list(Path("c").iterdir())) == 1


def test_a_glob_takes_registered_choices_and_the_users_files(cli):
    write("conf/partition/own_d.yaml", "defaults: [dirichlet]\n")
    cli("-cd conf -m 'partition=glob(*d*)' rounds=0 logger=csv out=sweep")
    names = [job["overrides"].removeprefix("partition=") for job in jobs("sweep")]
    assert names == ["dirichlet", "iid", "label_shards", "own_d"]

    partitioners.register("added")(lambda data, clients, rng: np.array_split(np.arange(len(data)), clients))
    assert cli("resume sweep rounds=1").code == 0
    assert [job["overrides"].removeprefix("partition=") for job in jobs("sweep")] == names


def test_the_jobs_that_are_left_keep_their_numbers_and_no_other_sweep_gets_in(cli, monkeypatch):
    write("data.svm", "1 1:2\n-1 1:-1 2:1\n1 2:3\n")
    line = "-m data.path=data.svm algorithm=extra,nids,optra 'seed=${hydra:job.num}' logger=csv out=sweep"
    cli(f"{line} rounds=3")
    whole = results("sweep")
    assert "no job is left" in cli(f"{line} rounds=3").err
    shutil.rmtree("sweep/2_algorithm=optra")
    before = stamps("sweep")
    for other in ("rounds=4", "rounds=3 problem.l2=1", "rounds=3 algorithm=extra,hippo"):
        assert "already holds a run" in cli(f"{line} {other}").err
    assert "cannot change" in cli("resume sweep problem.l2=1").err
    assert cli(f"{line} rounds=3").code == 0
    assert (results("sweep"), stamps("sweep").items() > before.items()) == (whole, True)
    assert RunFolder(Path("sweep/2_algorithm=optra")).read_config()["seed"] == 2

    Path("far").mkdir()
    Path("sweep").rename("far/moved")
    monkeypatch.chdir("far")
    assert cli("resume moved rounds=5").code == 0
    assert [each["rounds"] for each in results("moved").values()] == [5, 5, 5]


def test_a_sweep_of_the_first_release_goes_on(cli):
    shutil.copytree(Path(__file__).parents[1] / "release/c7c1281/stored/sweep", "sweep")
    whole = results("sweep")
    shutil.rmtree("sweep/1_algorithm=optra_seed=1")
    more = "clients=3 rounds=3 logger=csv out=sweep"
    assert "Run that command again" in cli("resume sweep").err
    cli(f"-m algorithm=optra,id2a seed=0,1 problem=poisson data=counts data.width=2 {more}")
    assert {key: each["reference_objective"] for key, each in results("sweep").items()} == pytest.approx(
        {key: each["reference_objective"] for key, each in whole.items()}
    )
    assert "precondition: none" in Path("sweep/1_algorithm=optra_seed=1/config.yaml").read_text()


@pytest.mark.parametrize(
    ("launcher", "number"), [("basic", signal.SIGINT), ("joblib", signal.SIGTERM), ("joblib", signal.SIGKILL)]
)
def test_a_sweep_that_is_stopped_goes_on_to_the_same_results(cli, launcher, number):
    line = "-m algorithm=extra tol=0 rounds=1,6000,6001 checkpoint_every=500 logger=csv"
    with spawn(*line.split(), f"hydra/launcher={launcher}", "out=sweep") as process:
        try:
            wait_for(
                lambda: (
                    Path("sweep/0_rounds=1/result.json").exists()
                    and Path("sweep/1_rounds=6000/checkpoint.npz").exists()
                )
            )
        finally:
            process.send_signal(number)
        out, err = process.communicate()  # returns once the workers have ended too
    if number != signal.SIGKILL:
        assert (process.returncode, "fedpd resume sweep" in out, err) == (130, True, "")
    assert "round_limit" not in [each["status"] for key, each in results("sweep").items() if key[0] == "2"]
    first = Path("sweep/0_rounds=1/result.json").stat().st_mtime_ns
    assert cli("resume sweep hydra/launcher=basic").code == cli(f"{line} out=whole").code == 0
    assert (results("sweep"), jobs("sweep")) == (results("whole"), jobs("whole"))
    assert Path("sweep/0_rounds=1/result.json").stat().st_mtime_ns == first


def test_a_launcher_that_is_not_installed_is_named_with_its_extra():
    program = "import sys; sys.modules['hydra_plugins'] = None; from fedpd.cli.main import main; main(sys.argv[1:])"
    done = subprocess.run([sys.executable, "-c", program, "-m", "hydra/launcher=submitit_slurm"], capture_output=True)
    assert b'pip install "fedpd[submitit]"' in done.stderr


def test_a_search_needs_a_trial(cli):
    assert "n_trials must be a whole number of 1 or more" in cli(f"{SEARCH} hydra.sweeper.n_trials=0 out=search").err
