"""What a Hydra user types, and the YAML files that they write."""

import json
from pathlib import Path

import pytest
import torch
import yaml
from helpers import write
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import fedpd
from fedpd.cli.jobs import composed_job
from fedpd.cli.listing import yaml_files

EXPERIMENT = """
# @package _global_
# My study.
defaults:
  - override /algorithm: extra
  - override /topology: sparse
step: 0.25
clients: 6
rounds: 5
presets:
  algorithm:
    extra: {step_size: "${step}"}
    optra: {horizon: "${rounds}"}
  topology:
    erdos_renyi: {p: 0.9, keep: 1}
"""
PLUGIN = """
from dataclasses import dataclass
from fedpd.algorithms.gossip.nids import Nids
from fedpd.plugin import register

@register("mine")
@dataclass(frozen=True)
class Mine(Nids):
    count: int = 4
    anything: object = len
"""


@pytest.fixture
def job(cli):
    write("conf/experiment/study.yaml", EXPERIMENT)
    write("conf/topology/sparse.yaml", "defaults: [erdos_renyi]\np: 0.4\n")

    def composed(line):
        done = cli(f"--cfg --resolve {line}")
        assert done.code == 0, done.err
        return yaml.safe_load(done.out)

    return composed


def test_an_own_experiment_and_topology_give_the_run_that_the_library_gives(job, cli):
    result = cli("--config-dir conf experiment=study out=run").result
    keys = {"algorithm": {"name": "extra", "step_size": 0.25}, "topology": {"name": "erdos_renyi", "p": 0.4}}
    direct = fedpd.run(keys, clients=6, rounds=5)
    assert (result["objective"], result["communication"]) == (direct.objective, direct.communication)
    Path("conf").rename("gone")
    assert cli("resume run rounds=7").code == 0
    assert json.loads(Path("run/result.json").read_text())["rounds"] == 7


@pytest.mark.parametrize(
    ("line", "key", "value"),
    [
        ("", "algorithm.step_size", 0.25),
        ("step=2", "algorithm.step_size", 2),
        ("algorithm.step_size=3", "algorithm.step_size", 3),
        ("+algorithm.step_size=3", "algorithm.step_size", 3),
        ("presets.algorithm.extra.step_size=4 '++rounds=${step}' step=1", "algorithm.step_size", 4),
        ("'~algorithm.step_size'", "algorithm.step_size", None),
        ("algorithm=nids", "algorithm.step_size", None),
        ("algorithm=optra rounds=9", "algorithm.horizon", 9),
        ("", "topology.p", 0.4),
        ("topology=erdos_renyi", "topology.p", 0.9),
        ("'problem.l2=${topology.p}' topology=erdos_renyi", "problem.l2", 0.9),
        ("problem=elastic_net 'problem.l1=${problem.l2}'", "problem.l1", 0.01),
        ("'~rounds'", "rounds", None),
        ("'~logger'", "logger.tensorboard", False),
        ("+lr=0.5 'problem.l2=${lr}'", "problem.l2", 0.5),
        ("'out=a/${hydra:runtime.choices.topology}/${seed}, x' seed=3", "out", "a/sparse/3, x"),
        ("'out=${oc.env:FEDPD_OFFLINE}'", "out", "1"),
        (r"'out=\${seed}'", "out", "${seed}"),
        ("'data.target=${price}' data.path=t.csv", "data.target", "${price}"),
        ("'data.path=${step}.csv'", "data.path", "0.25.csv"),
        ("'data.missing.âge 2=0,-9' data.path=t.csv", "data.missing", {"âge 2": ["0", "-9"]}),
    ],
)
def test_who_goes_over_whom(job, line, key, value):
    found = job(f"-cd conf +experiment=study {line}")
    for part in key.split("."):
        found = found[part]
    assert found == value


@pytest.mark.parametrize(
    ("group", "name", "option", "value"),
    [
        ("algorithm", "hippo", "newton_share", 0.3),
        ("problem", "lasso", "l1", 0.3),
        ("data", "diabetes", "test_share", 0.3),
        ("partition", "dirichlet", "alpha", 0.3),
        ("topology", "optra_random", "keep", 0.3),
        ("logger", "csv", "every", 3),
    ],
)
def test_a_file_in_any_group_extends_a_choice(job, group, name, option, value):
    write(f"conf/{group}/mine.yml", f"defaults:\n  - {name}\n{option}: {value}\n")
    assert job(f"-cd conf {group}=mine") == job(f"{group}={name} {group}.{option}={value}") != job(f"{group}={name}")


def test_an_experiment_extends_a_shipped_one_and_a_users_file_hides_ours(job):
    write("conf/experiment/more.yaml", "---\ndefaults: [hippo_lasso]\nclients: 7\n")
    assert job("-cd conf experiment=more") == job("experiment=hippo_lasso clients=7")
    write("conf/experiment/mnist.yaml", "# @package _global_\nclients: 3\n")
    assert job("-cd conf experiment=mnist") == job("clients=3")


@pytest.mark.parametrize("group", ["topology", "partition"])
def test_the_shipped_examples_set_what_they_say(group):
    for name, file in yaml_files(group).items():
        options = yaml.safe_load(file.read_text())
        options["name"] = options.pop("defaults")[0]
        assert composed_job([f"{group}={name}"])[group].items() >= options.items()


@pytest.mark.parametrize(
    "text",
    [
        "defaults: [fedpd, _self_, {override algorithm: extra}]\nalgorithm: {step_size: 1e-2}\nrounds: 3",
        "defaults: [{algorithm: extra}, _self_]\nalgorithm: {step_size: 1e-2}\nrounds: 3",
        "algorithm: {name: extra, step_size: 1e-2}\nrounds: ${n}\nn: 3",
    ],
)
def test_a_primary_config_of_ones_own(job, text):
    write("own/config.yaml", text)
    write("own/other.yaml", text)
    more = "seed=2 topology=ring problem.l2=1"
    expected = job(f"algorithm=extra algorithm.step_size=0.01 rounds=3 {more}")
    for flags in (
        "--config-path own",
        "-cd own",
        "-cp own -cn other",
        "-cd own -cn other.yaml",
        "--config own/other.yaml",
    ):
        assert job(f"{flags} {more}") == expected, flags


def test_a_config_says_where_runs_go_and_that_it_is_a_sweep(cli):
    write(
        "conf/grid.yaml",
        """
        defaults: [config, _self_]
        rounds: 1
        out: ${hydra:runtime.output_dir}
        hydra:
          mode: MULTIRUN
          sweep: {dir: "results/${problem.name}", subdir: "${algorithm.name}/${seed}"}
          sweeper:
            params: {algorithm: "extra,nids"}
        """,
    )
    assert cli("-cd conf -cn grid seed=0,4").code == 0
    found = {str(file.parent): json.loads(file.read_text())["algorithm"] for file in Path().rglob("result.json")}
    assert found == {f"results/logistic/{name}/{seed}": name for name in ("extra", "nids") for seed in (0, 4)}


def test_a_config_may_choose_from_the_plugins_that_it_names(job):
    write("mine.py", PLUGIN)
    write("conf/algorithm/tuned.yaml", "defaults: [mine]\nstep_size: 2\n")
    lines = "defaults: [{override /algorithm: tuned}]\nplugins: [mine.py]\nrounds: ${algorithm.count}"
    write("conf/experiment/theirs.yaml", f"# @package _global_\n{lines}")
    found = job("-cd conf experiment=theirs algorithm.anything=1")
    assert (found["algorithm"], found["rounds"]) == ({"name": "mine", "step_size": 2, "count": 4, "anything": 1}, 4)


@pytest.mark.parametrize(("encoding", "end"), [("utf-8-sig", "\r\n"), ("utf-16", "\r\n"), ("utf-8", "\r")])
def test_files_as_windows_saves_them(job, encoding, end):
    clean = job("-cd conf experiment=study")
    Path("conf/experiment/study.yaml").write_text(EXPERIMENT.lstrip(), encoding, newline=end)
    assert job("-cd conf experiment=study") == clean


@pytest.mark.parametrize(
    ("file", "text", "line", "words"),
    [
        ("x", "defaults: [fedpd, _self_]\nexperiment: mnist", "-cn x", "override experiment"),
        ("experiment/x", "# @package _global_\nround: 3", "experiment=x", "Did you mean 'rounds'"),
        ("experiment/x", "# @package _global_\nalgorithm: extra", "experiment=x algorithm=nids", "override /algorithm"),
        ("experiment/x", "# @package _global_\npresets: {algorithm: {extar: {}}}", "experiment=x", "mean 'extra'"),
        ("experiment/x", "# @package _global_\npresets: {algorithm: {step_size: 1}}", "experiment=x", "in presets"),
        ("experiment/x", "# @package _global_\nrounds: ${n}\nn: ???", "experiment=x", "mandatory"),
        ("topology/x", "p: 0.5", "topology=x", "defaults: [NAME]"),
        ("topology/x", "defaults: [rng]", "topology=x", "Did you mean 'ring'"),
        ("topology/x", "defaults: [ring]\np: 0.5", "topology=x", "option of topology=ring"),
        ("topology/x", "defaults: [ring]\n\tkeep: 1", "topology=x", "x.yaml"),
        ("topology/x", "defaults: [ring]\nkeep: 1\nkeep: 0.5", "topology=x", "duplicate key keep"),
        ("topology/x", "- ring", "topology=x", "keys and values"),
        ("topology/ring", "defaults: [ring]", "topology=ring", "names itself"),
        ("x", "", "experiment=nope", "unknown experiment"),
        ("x", "", "'out=runs/${sed}'", "'sed' not found"),
        ("x", "", "+tag=1", "unknown key 'tag'"),
        ("x", "", "-cn nope", "unknown config"),
        ("x", "", "-cp nowhere", "no folder"),
        ("x", "", "-cp conf", "--config-name"),
        ("x", "defaults: [{algorithm: '???'}]", "-cn x", "must specify 'algorithm'"),
        ("x", "", "hydra/launcher=joblib", "Add -m"),
        ("x", "", "logger=[csv,tensorboard]", "logger.tensorboard=true"),
        ("experiment/x", "defaults: [{override /topology: [ring, star]}]", "experiment=x", "one topology"),
        ("x", "", "-m +hydra.callbacks.mine._target_=no.Such", "no.Such"),
        ("x", "", "--resolve", "--cfg"),
        ("x", "", "-m hydra/launcher=jobib", "Did you mean 'joblib'"),
    ],
)
def test_a_faulty_config_is_refused_with_one_message(cli, file, text, line, words):
    write(f"conf/{file}.yaml", text)
    done = cli(f"-cd conf {line}")
    assert (done.code, len(done.err.splitlines())) == (2, 1)
    assert words in done.err
    assert [path.name for path in Path().iterdir()] == ["conf"]


@settings(max_examples=25, derandomize=True, deadline=None, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.text("a1 é,=:'\"\\${}[]()~#?*", min_size=1, max_size=8).map("é{}é".format).filter(lambda text: "${a" not in text)
)
def test_any_text_arrives_as_typed(text):
    words = [f"out={text}", f"data.path={text}", f"data.target={text}", f"data.missing.{text.replace('=', '')}=0"]
    found = composed_job(words)
    assert [found["out"], found["data"]["path"], found["data"]["target"]] == [text] * 3
    assert found["data"]["missing"] == {text.replace("=", ""): ["0"]}


def test_an_interpolated_folder_and_a_file_that_only_looks_like_one(cli):
    write("${b}/a${seed}.svm", "1 1:2\n-1 1:-1 2:1\n1 2:3\n")
    assert cli("'data.path=${b}/a${seed}.svm' seed=3 'out=runs/${seed}'").code == 0
    assert cli("--config runs/3/config.yaml out=again").code == 0
    assert [path.name for path in Path("runs").iterdir()] == ["3"]


def test_cfg_and_info(job, cli):
    line = "-cd conf experiment=study 'out=r/${step}'"
    write("shown.yaml", cli(f"--cfg job {line}").out)
    assert yaml.safe_load(Path("shown.yaml").read_text())["out"] == "r/${step}"
    assert job("--config shown.yaml") == job(line)
    assert cli(f"--cfg -p topology.p {line}").out == "0.4\n"
    assert yaml.safe_load(cli(f"--cfg all {line}").out).keys() >= {"hydra", "algorithm"}
    assert "topology/sparse" in cli(f"--info defaults {line}").out
    assert str(Path("conf").absolute()) in cli(f"--info {line}").out
    assert "hydra/launcher" in cli("--hydra-help").out
    assert "My study." in cli("list experiment -cd conf").out


@pytest.mark.parametrize(
    ("line", "offered"),
    [
        ("fedpd algorithm=opt", ["algorithm=optra", "algorithm=optra_n"]),
        ("fedpd -m algorithm=hippo seed=0,1 'out=a' algorithm.newton_s", ["algorithm.newton_share="]),
        ("fedpd -cd conf experiment=st", ["experiment=study"]),
        ("fedpd rep", ["report"]),
        ("fedpd report ", []),
        ("fedpd algorithm=nonsense se", []),
    ],
)
def test_tab_completion(job, cli, monkeypatch, line, offered):
    monkeypatch.setenv("COMP_LINE", line.replace("'", ""))
    assert cli("-sc query=bash").out.split() == offered


@pytest.mark.parametrize("name", ["list", "resume", "report", "predict", "check"])
def test_each_command_has_its_own_help(cli, capsys, name):
    with pytest.raises(SystemExit, match="0"):
        cli(f"{name} --help")
    text = capsys.readouterr().out
    assert text.startswith(f"usage: fedpd {name} ")
    assert f"example: fedpd {name}" in text


def test_a_model_by_its_target_trains_as_the_same_one_by_its_class_and_resumes_elsewhere(cli, monkeypatch):
    write(
        "nets/small.py",
        """
        from torch import nn
        def net(width=5, between=None):
            return nn.Sequential(nn.Flatten(), nn.Linear(64, width), between or nn.LeakyReLU(0.3), nn.Linear(width, 10))
        """,
    )
    model = "model: {_target_: nets.small.net, width: 9, between: {_target_: torch.nn.LeakyReLU, _args_: [0.3]}}"
    write("conf/problem/mine.yaml", f"defaults: [neural]\n{model}")
    line = "data.rows=100 clients=2 logger=csv"
    whole = cli(f"problem=neural problem.model=nets/small.py:net {line} rounds=2 out=whole").result
    cli(f"-cd conf problem=mine problem.model.width=5 {line} rounds=1 out=run")
    assert "torch.load" in cli("predict run nets/small.py").err
    monkeypatch.chdir("conf")
    assert cli("resume ../run rounds=2").code == 0
    assert json.loads(Path("../run/result.json").read_text())["objective"] == whole["objective"]
    cli(f"problem=neural problem.model._target_=../nets/small.py:net problem.model.width=3 {line} rounds=0 out=thin")
    assert torch.load("thin/model.pt")["1.weight"].shape == (3, 64)
