"""Runs between organisations: their answers, policies, logs, and breaks."""

import json
import os
import random
import re
import shutil
import signal
import subprocess
import time
from contextlib import ExitStack, closing
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import members
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
import three_sites
import torch
from helpers import ROOT, metrics, wait_for
from members import ALLOW, LAX, ROWS, ending_well, federate, frames, free_address, job, save, saved_round
from PIL import Image
from three_sites import HOST, SITES, STUDY, Relay, make_keys, round_trips, sent, start

import fedpd
from fedpd.algorithms.gossip.extra import Extra
from fedpd.plugin import register
from fedpd.store.checkpoint import Checkpoint


def assert_as_simulated(found, given):
    simulated = fedpd.run(given)
    for site, each in found.items():
        assert each.error is None
        torch.testing.assert_close(torch.load(f"run/{site}/model.pt"), simulated.model, atol=1e-9, rtol=1e-7)
        assert (each.result.status, each.result.communication) == (simulated.status, simulated.communication)
        assert_same_scores(each.result.test or {}, simulated.test or {})
    return simulated


def assert_same_scores(found, exact):
    """Between organisations, rows that lie close together tie for the AUC."""
    assert found | {"auc": 0} == pytest.approx(exact | {"auc": 0}, rel=1e-4)
    assert found.get("auc", 0) == pytest.approx(exact.get("auc", 0), abs=0.01)


def test_sites_in_namespaces_of_their_own_each_end_with_the_pooled_glm():
    with ExitStack() as stack:
        try:
            names = stack.enter_context(three_sites.namespaces())
        except (OSError, subprocess.CalledProcessError):
            pytest.skip("needs root and iproute2, to make network namespaces")
        make_keys()
        line = f"{three_sites.MODELS['binomial']} {three_sites.FEATURES}"
        assert three_sites.in_namespaces(names, line, 0.002, "run") == [0, 0, 0]
    rows = pd.concat(map(pd.read_csv, STUDY.iterdir())).assign(y=lambda frame: (frame.infection == "yes") * 1)
    peer = smf.logit("y ~ age + sex + bmi + smoker + operation", rows).fit(disp=0, tol=1e-12)
    terms = [name.replace("[T.", "=").rstrip("]").replace("Intercept", "(intercept)") for name in peer.params.index]
    for site in SITES:
        table = pd.read_csv(f"run/{site}/coefficients.csv", index_col="term").loc[terms]
        np.testing.assert_allclose(table[["estimate", "std_error"]].T, [peer.params, peer.bse], rtol=1e-9)
    assert len({Path(f"{site}.log").read_text().splitlines()[1] for site in SITES}) == 1  # the roster's fingerprint
    assert 40 < round_trips("run/valley") <= 85


def test_the_commands_of_the_manual_print_what_it_shows():
    text, address = (ROOT / "docs/federation.md").read_text("utf-8"), free_address()
    Path("study.yaml").write_text(re.search(r"```yaml\n(.*?)```", text, re.DOTALL)[1])
    Path("datasets").symlink_to(ROOT / "datasets")
    make_keys()
    commands = re.findall(r"^fedpd (?:host|join) \S+ key=keys/(\w+).key roster=roster (.*)", text, re.MULTILINE)
    processes = [start(site, address, line) for site, line in commands]
    for process in processes:
        process.join(90)
    assert [process.exitcode for process in processes] == [0, 0, 0]
    for line in (
        "this is hill, in a roster of harbour, hill, valley",
        "all 3 sites are here",
        "converged after 5 rounds",
    ):
        assert line in text and line in Path("hill.log").read_text()


@pytest.mark.parametrize(
    "given",
    [
        job("y", {"name": "lasso", "cv": 3, "penalties": 3}, {"test_share": 0.2}),
        job(problem={"name": "logistic", "class_weight": "balanced"}, data={"test_share": 0.2}, logger="tensorboard"),
        job(problem="svm", data={"test_share": 0.2, "scale": "minmax"}),
    ],
    ids=["lasso", "logistic", "svm"],
)
def test_jobs_that_need_only_sums_send_no_vector_and_no_score(given):
    save(frames(90))
    found = federate(given, policy=ROWS if given["problem"] == "svm" else {})
    assert_as_simulated(found, given)
    for site, each in found.items():
        assert sum("warning" in line for line in each.said) == 2 * (given["problem"] == "svm")
        assert {line["kind"] for line in sent(f"run/{site}")}.isdisjoint(
            {"vectors", "sum", "scores", "notes", "digests"}
        )
        assert [Path(line["site"]).stem for line in each.result.test_by_site or [{"site": site}]] == [site]


def test_a_network_with_a_personal_layer_and_a_best_model(cli):
    """In processes, since threads would share torch's generator."""
    save(frames(90))
    make_keys()
    line = "data=sites data.target=sick data.features=x,z,ward data.test_share=0.2 problem=neural problem.hidden=[2]"
    line, address = f"{line} problem.personal=3 rounds=3 dtype=float64 keep_best=min_loss logger=csv", free_address()
    processes = [start(site, address, f"{line} data.path={site}.csv out=run/{site}") for site in SITES]
    simulated = cli(f"{line} data.path=*.csv out=whole").result
    for client, (site, process) in enumerate(zip(SITES, processes, strict=True)):
        process.join(90)
        assert process.exitcode == 0 and "warning" not in Path(f"{site}.log").read_text()
        for name in ("model", "best_model"):
            torch.testing.assert_close(torch.load(f"run/{site}/{name}.pt"), torch.load(f"whole/{name}.pt"))
        torch.testing.assert_close(
            torch.load(f"run/{site}/personal.pt"), {client: torch.load("whole/personal.pt")[client]}
        )
        assert json.loads(Path(f"run/{site}/result.json").read_text())["test"] == pytest.approx(simulated["test"])


def test_state_stays_at_its_site_and_the_log_says_what_left(cli):
    save(frames())
    found = federate(given := job(algorithm="nids", topology="path", rounds=30), policy=ALLOW)
    assert_as_simulated(found, given)
    log = pd.DataFrame(sent("run/harbour"))
    assert set(log[log.kind == "vectors"].to) == set(log[log.kind == "masked sum"].to) == {"hill"}
    assert (log.kind == "vectors").sum() == 30 and set(log[log.kind == "vectors"].bytes) == {"48"}
    assert '"east", "north", "west"' in "".join(log[log.kind == "labels"].content)
    assert pd.to_datetime(log.time).is_monotonic_increasing and "round 30" in set(log.stage)
    assert {len(each) for each in Checkpoint.load(Path("run/hill/checkpoint.npz")).arrays.values()} == {1}
    assert "repeat its `fedpd host` or `fedpd join`" in cli("resume run/hill").err
    assert cli("predict run/valley valley.csv").code == cli("report run/valley").code == 0


def test_a_vertical_split_and_folders_of_images():
    rows = frames(40)["hill"].assign(id=range(40))
    save({"harbour": rows[["id", "x", "ward"]], "hill": rows[["id", "z", "y"]].assign(w=rows.x**2)[::-1]})
    given = job("y", {"name": "least_squares", "l2": 0.1}, {"features": None}, partition="vertical", rounds=5)
    assert_as_simulated(
        federate(given, {"hill": {"job": given | {"logger": "tensorboard"}}}, SITES[:2], policy=ROWS), given
    )

    shutil.rmtree("run")
    for k, (site, kind) in enumerate((site, kind) for site in SITES[:2] for kind in "ab" * 5):
        Path(f"{site}_pics/{kind}").mkdir(parents=True, exist_ok=True)
        Image.new("L", (2, 2), 12 * k).save(f"{site}_pics/{kind}/{k}.png")
    given = {"data": {"name": "images", "path": "*_pics"}, "logger": "csv"}
    for site in SITES[:2]:
        Path(f"{site}.csv").unlink()
        Path(f"{site}.csv").symlink_to(f"{site}_pics")
    assert_as_simulated(federate(given, sites=SITES[:2], policy=ALLOW | {"max_weights_per_row": 1}), given)


def test_each_site_may_write_its_file_in_its_own_way_and_have_a_test_file():
    save(tables := frames())
    tables["hill"].to_csv("hill_test.txt", index=False)
    simulated = fedpd.run(job(data={"test_path": "hill_test.txt"}))
    tables["valley"][::-1].iloc[:, ::-1].to_csv("valley.csv", index=False, sep="|", decimal=",")
    apart = {"valley": {"job": job(data={"separator": "|"})}, "hill": {"job": job(data={"test_path": "hill_test.txt"})}}
    assert "fewer than three sites have a test file" in federate(job(), apart)["hill"].error
    apart["hill"]["policy"] = ALLOW
    for site, each in federate(job(), apart).items():
        assert ("fewer than three sites have a test file" in "".join(each.said)) == (site == "hill")
        torch.testing.assert_close(each.result.model, simulated.model)
        assert_same_scores(each.result.test, simulated.test)


@pytest.mark.parametrize(
    ("other", "words"),
    [
        (job(problem={"name": "logistic", "l2": 0.5}), "problem.l2=None but site valley has 0.5"),
        (job(data={"features": ["x"]}), "data.features="),
        (job(problem="poisson"), "problem.name=logistic but site valley has poisson"),
    ],
)
def test_jobs_that_differ_are_refused_before_anything_of_the_data_is_sent(other, words):
    save(frames())
    for site, each in federate(job(), {"valley": {"job": other}}).items():
        assert words in each.error and [line["kind"] for line in sent(f"run/{site}")] == ["job"]


@pytest.mark.parametrize(
    ("given", "words"),
    [
        (job(algorithm="extra"), "algorithm=extra shows"),
        (job(algorithm={"name": "fedavg", "aggregate": "median"}), "algorithm=fedavg shows"),
        (job(algorithm="fedavg", participation=0.5), "participation="),
        (job(problem={"name": "logistic", "cv": "sites", "penalties": 2}), "problem.cv=sites"),
        (job(data={"site_effects": True}), "data.site_effects"),
        (job(data={"scale": "minmax"}), "least and largest value"),
        (job(problem="svm"), "the hinge loss is made of pieces"),
        (job("y", "huber"), "the huber loss is made of pieces"),
    ],
)
def test_a_refusal_says_what_would_be_shown_and_which_value_admits_it(given, words):
    save(frames())
    shows_rows = "value" in words or "loss" in words
    enough, less, shown = (ROWS, ALLOW, "single rows") if shows_rows else (ALLOW, {}, "this site's own totals")
    found = federate(given | {"rounds": 1}, {"harbour": {"policy": less}}, policy=enough)
    assert f"it would show {shown}" in found["harbour"].error and words in found["harbour"].error
    assert found["harbour"].error.endswith(f"give policy.unmasked={enough['unmasked']}.")
    assert not Path("run/harbour/sent.csv").exists()
    for site in ("hill", "valley"):
        assert words in found[site].said[0] and "site harbour refused to go on" in found[site].error


def test_two_sites_are_told_that_masks_hide_nothing():
    save(frames())
    found = federate(job(), sites=SITES[:2], policy=ALLOW)
    assert all("with two sites" in each.said[0] and each.result.status == "converged" for each in found.values())
    assert "masked sum" not in {line["kind"] for line in sent("run/harbour")}


def test_a_method_that_breaks_its_word_is_stopped_at_the_door_and_auto_keeps_it():
    @register("fibbing")
    @dataclass(frozen=True)
    class Fibbing(Extra):
        only_sums = True

    save(frames())
    for site, each in federate(job(algorithm="fibbing")).items():
        assert "announced to send only masked sums" in each.error
        assert "vectors" not in {line["kind"] for line in sent(f"run/{site}")}
    found = federate(job(topology={"name": "ring", "keep": 0.5}), out="other")
    assert "must be asked for. Name one as algorithm=" in found["hill"].error


@pytest.mark.parametrize(
    ("change", "given", "key"),
    [
        (lambda rows: rows[:9], job(), "min_rows=10"),
        (lambda rows: rows.assign(x=rows.x.where(rows.index < 9)), job(data={"impute": "drop"}), "min_rows=10"),
        (lambda rows: rows.assign(ward=rows.ward.where(rows.index > 1, "south")), job(), "min_count=3"),
        (lambda rows: rows.assign(sick=(rows.index < 2) * 1), job(), "min_count=3"),
        (lambda rows: rows.assign(z=(rows.index == 7) * 1), job(), "min_count=3"),
        (lambda rows: rows.assign(z=rows.z.where(rows.index == 7)), job(), "min_count=3"),
        (lambda rows: rows.assign(n=1 + (rows.index == 7)), job(data={"weights": "n"}), "min_count=3"),
        (
            lambda rows: rows[:20],
            job("sick", {"name": "logistic", "cv": 7, "penalties": 2}, {"features": "x"}),
            "min_count=3",
        ),
        (lambda rows: rows.assign(z=rows.z.where(rows.index != 7, 40)), job(), "max_share=0.9"),
        (lambda rows: rows.assign(y=rows.y.where(rows.index != 7, -50)), job("y", "glm"), "max_share=0.9"),
        (lambda rows: rows[:15], job(), "max_weights_per_row=0.33"),
    ],
)
def test_a_site_s_policy_refuses_what_would_give_rows_away_unless_that_site_lifts_it(change, given, key):
    save((tables := {site: rows.assign(n=1) for site, rows in frames().items()}) | {"valley": change(tables["valley"])})
    found = federate(given)
    assert f"This site's policy.{key} forbids" in found["valley"].error
    assert all("site valley refused to go on" in found[site].error for site in SITES[:2])
    assert_as_simulated(federate(given, {"valley": {"policy": LAX}}), given)


def test_parties_send_their_whole_columns_only_if_standard_errors_are_asked_for():
    rows = frames(300)["hill"].assign(id=range(300), w=lambda rows: rows.x**2, twice=lambda rows: 2 * rows.x - rows.z)
    save({"harbour": rows[["id", "x", "ward"]], "hill": rows[["id", "z", "w", "twice", "sick"]][::-1]})
    peer = smf.logit("sick ~ x + ward + z + w", rows).fit(disp=0)
    for asked in (None, "model"):
        problem = {"name": "glm", "family": "binomial", "std_errors": asked}
        given = job(problem=problem, data={"features": None}, partition="vertical")
        for site, each in federate(given, sites=SITES[:2], policy=ROWS, out=str(asked)).items():
            table, log = each.result.coefficients.set_index("term"), pd.DataFrame(sent(f"{asked}/{site}"))
            assert each.result.analysis["aliased"] == ["twice"]
            np.testing.assert_allclose(table.estimate[["x", "z", "w"]], peer.params[["x", "z", "w"]], rtol=1e-7)
            assert (log[log.kind == "vectors"].bytes.astype(int).max() >= 8 * 300) == bool(asked)
            assert ("whole columns" in "".join(each.said)) == bool(asked)
            if asked:
                np.testing.assert_allclose(table.std_error[["x", "z", "w"]], peer.bse[["x", "z", "w"]], rtol=1e-7)
            else:
                assert table.std_error.isna().all() and "problem.std_errors=model" in each.result.analysis["note"]


def test_a_party_of_one_column_is_refused():
    rows = frames(40)["hill"].assign(id=range(40))
    save({"harbour": rows[["id", "x"]], "hill": rows[["id", "z", "ward", "sick"]]})
    found = federate(job(data={"features": None}, partition="vertical"), sites=SITES[:2], policy=ROWS)
    assert "policy.min_columns=2" in found["harbour"].error and "vertical split" in found["hill"].said[0]


def test_a_run_goes_on_from_the_last_round_that_all_have_saved():
    save(frames())
    given = job(algorithm="extra", tol=0, checkpoint_every=5)
    federate = partial(members.federate, policy=ALLOW)
    federate(given | {"rounds": 15})
    assert all(each.result is None and not each.error for each in federate(given | {"rounds": 15}).values())
    assert "holds a run with another seed" in federate(given | {"seed": 1})["hill"].error

    Path("run/valley").rename("run/kept")
    assert "site valley has no checkpoint that matches" in federate(given | {"rounds": 30})["hill"].error
    shutil.rmtree("run/valley")
    Path("run/kept").rename("run/valley")
    Path("run/valley/checkpoint.npz").unlink()  # as after a kill between its two renamings
    found = federate(given | {"rounds": 30})
    assert_as_simulated(found, given | {"rounds": 30})
    assert "Going on from round 10" in found["hill"].said[-1]
    assert [row["round"] for row in metrics("run/hill")] == list(map(str, range(31)))

    save({"hill": frames()["valley"]})
    found = federate(given | {"rounds": 40})
    assert "the data have changed" in found["hill"].error and "site hill refused" in found["valley"].error


def test_a_finished_folder_is_not_passed_off_as_the_result_for_other_files_and_is_never_cleared():
    save(frames())
    federate(given := job(checkpoint_every=0))
    assert "no checkpoint to go on from" in federate(given | {"rounds": 99})["hill"].error
    save({"valley": frames()["hill"]})
    assert "holds the result for other files" in federate(given)["valley"].error
    assert all(Path(f"run/{site}/coefficients.csv").exists() for site in SITES)


def test_a_column_that_few_sites_fill_is_not_sent_by_a_site_that_forbids_it():
    save({site: rows.assign(z=rows.z if site == "valley" else np.nan) for site, rows in frames().items()})
    found = federate(job())
    assert "fewer than three sites have values of 'z'" in found["valley"].error


def test_parties_with_too_few_rows_in_common_send_no_target():
    rows = frames(40)["hill"].assign(id=range(40))
    save({"harbour": rows[["id", "x", "ward"]][:22], "hill": rows[["id", "z", "y", "sick"]].assign(w=rows.x**2)[18:]})
    given = job("y", {"name": "least_squares", "l2": 0.1}, {"features": None}, partition="vertical")
    assert "only 4 rows" in federate(given, sites=SITES[:2], policy=ROWS)["hill"].error
    assert "targets" not in {line["kind"] for line in sent("run/hill")}


def test_a_site_that_missed_the_farewell_keeps_its_result():
    save(frames())
    federate(job())
    noted = Path("run/valley/federation.json")
    noted.write_text(json.dumps(json.loads(noted.read_text()) | {"closed": False}))
    (found,) = federate(job(timeout=0.3), sites=["valley"]).values()
    assert (found.error, found.result, Path("run/valley/model.pt").exists()) == (None, None, True)


def test_cuts_and_kills_at_random_moments_end_in_the_unbroken_run_s_model():
    save(frames())
    given = job(algorithm="hippo", participation=0.7, tol=0, rounds=260, checkpoint_every=7, logger={"every": 20})
    assert [each.error for each in federate(given, out="whole", policy=ALLOW).values()] == [None] * 3
    line = "data=sites data.target=sick data.features=x,z,ward algorithm=hippo participation=0.7 tol=0 rounds=260"
    line += " checkpoint_every=7 logger.every=20 timeout=60 policy.unmasked=allow"
    address, chance = free_address(), random.Random(0)
    with closing(Relay(int(address.split(":")[1]), delay=0.004, proxy=True)) as relay:
        ways = {
            "harbour": f"{address} proxy=none",
            "hill": address,
            "valley": f"{address} proxy=127.0.0.1:{relay.port}",
        }

        def begin(site):
            return start(site, ways[site], f"{line} data.path={site}.csv out=run/{site}")

        processes = {site: begin(site) for site in SITES}
        with ending_well(processes):
            for victim in ("link", "harbour", "hill", "valley", "link", "harbour"):
                wait_for(lambda before=saved_round(): saved_round() > before + 7)  # noqa: B008
                time.sleep(chance.uniform(0, 0.06))
                if victim == "link":
                    relay.cut()
                    continue
                os.kill(processes[victim].pid, signal.SIGTERM if saved_round() > 100 else signal.SIGKILL)
                processes[victim].join()
                processes[victim] = begin(victim)
    assert Path(f"{HOST}.log").read_text().count("Going on from round") == 6
    for site in SITES:
        torch.testing.assert_close(*(torch.load(f"{run}/{site}/model.pt") for run in ("run", "whole")), rtol=0, atol=0)
        broken, whole = ([row | {"seconds": 0} for row in metrics(f"{run}/{site}")] for run in ("run", "whole"))
        assert broken == whole
