"""What is measured of a network, what that costs, and which models a run keeps."""

import json
import re
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import metrics, named, regression
from plain_loop import SIZES, assert_same, classifying, mlp, plain_fedavg, pooled, shards, trained
from sklearn.metrics import f1_score, roc_auc_score
from torch import nn
from torch.nn import functional as F

import fedpd
from fedpd import FedpdError
from fedpd.neural_nets import metrics as own_metrics
from fedpd.neural_nets import probe, problem
from fedpd.runtime.workers import in_threads, launch

CE = nn.CrossEntropyLoss()


@pytest.fixture
def small_batches(monkeypatch):
    monkeypatch.setattr(probe, "MOST_ROWS", 16)


def outputs_of(model, state, inputs):
    model.load_state_dict(state)
    with torch.no_grad():
        return model.eval()(inputs)


def by_hand(z, y):
    return -(y * z[:, 0].log() + (1 - y) * (1 - z[:, 0]).log()).mean()


ONE_OUTPUT = {
    "torch's own": (nn.Identity(), nn.BCEWithLogitsLoss(), 0),
    "a function": (nn.Identity(), lambda z, y: F.binary_cross_entropy_with_logits(z[:, 0], y.to(z)), 0),
    "a flat output": (nn.Flatten(0), lambda z, y: F.binary_cross_entropy_with_logits(z, y.to(z)), 0),
    "a sigmoid in the criterion": (nn.Identity(), lambda z, y: F.binary_cross_entropy(z[:, 0].sigmoid(), y.to(z)), 0),
    "a hinge": (nn.Identity(), lambda z, y: (1 - (2 * y - 1) * z[:, 0]).relu().mean(), 0),
    "a probability": (nn.Sigmoid(), nn.BCELoss(), 0.5),
    "a probability by hand": (nn.Sigmoid(), by_hand, 0.5),
    "least squares": (nn.Identity(), lambda z, y: F.mse_loss(z[:, 0], y.to(z)), 0.5),
}


@pytest.mark.parametrize("name", ONE_OUTPUT)
def test_the_accuracy_of_one_output_with_integer_labels(name):
    last, criterion, threshold = ONE_OUTPUT[name]
    model, held = (
        nn.Sequential(nn.Linear(6, 1), last).double(),
        [(x, (x[:, 0] > 0).long()) for x, _ in shards([80] * 4)],
    )
    result, (inputs, labels) = trained(model, criterion, held, test=pooled(held)), pooled(held)
    right = (outputs_of(model, result.model, inputs).flatten() > threshold) == labels
    assert result.test["accuracy"] == right.double().mean() > 0.9


HEAD = torch.eye(3, dtype=torch.float64).roll(1, 0)


def with_margin(scores, labels):
    return CE(scores - 3 * F.one_hot(labels, 3), labels)


def masked(outputs, targets):
    labels, mask = targets
    return (F.cross_entropy(outputs, labels, reduction="none") * mask).sum() / mask.sum()


@pytest.mark.parametrize(
    ("criterion", "relabel", "predict"),
    [
        (lambda z, y: CE(z, y - 1), lambda y: y + 1, lambda z: z.argmax(1)),
        (lambda z, y: CE(-z, y), None, lambda z: z.argmin(1)),
        (lambda z, y: CE(z @ HEAD, y), None, lambda z: (z @ HEAD).argmax(1)),
        (lambda z, y: CE(z + torch.tensor([4, 0, 0]), y), None, lambda z: z.argmax(1)),
        (with_margin, None, lambda z: z.argmax(1)),
        (lambda z, y: with_margin(z @ HEAD, y), None, None),
        (lambda z, y: -z.log_softmax(1).gather(1, y[:, None]).mean(), None, lambda z: z.argmax(1)),
        (lambda z, y: -(-z).log_softmax(1).gather(1, y[:, None]).mean(), None, None),
        (nn.MultiMarginLoss(), None, lambda z: z.argmax(1)),
    ],
)
def test_the_accuracy_is_right_or_absent_whatever_the_criterion_does(criterion, relabel, predict):
    model, held = mlp(), shards()
    given = [(x, relabel(y) if relabel else y) for x, y in held]
    result, (inputs, labels) = trained(model, criterion, given, test=pooled(given)), pooled(held)
    expected = predict and (predict(outputs_of(model, result.model, inputs)) == labels).double().mean()
    assert result.test.get("accuracy") == expected


@pytest.mark.parametrize("way", ["a mask", "a weight of 0"])
def test_labels_that_the_criterion_leaves_out_are_not_scored(way):
    model, held, (inputs, labels) = mlp(), shards(), pooled(shards())
    criterion = masked if way == "a mask" else nn.CrossEntropyLoss(torch.tensor([0.0, 1, 2]))
    given = [(x, (y, y > 0) if way == "a mask" else y) for x, y in [*held, (inputs, labels)]]
    result = trained(model, criterion, given[:-1], test=given[-1])
    right = outputs_of(model, result.model, inputs).argmax(1) == labels
    assert result.test["accuracy"] == right[labels > 0].double().mean()


@pytest.mark.parametrize("main", ["out", "other"])
def test_of_several_heads_only_a_named_one_is_scored(main):
    class Heads(nn.Sequential):
        def forward(self, inputs):
            return {"aux": inputs[:, 3:] * self[2].bias, main: super().forward(inputs)}

    model, held, (inputs, labels) = Heads(*mlp()), shards(), pooled(shards())
    result = trained(model, lambda z, y: sum(CE(each, y) for each in z.values()), held, test=(inputs, labels))
    right = (outputs_of(model, result.model, inputs)[main].argmax(1) == labels).double().mean()
    assert result.test.get("accuracy") == (right if main == "out" else None)


def test_counts_have_no_accuracy():
    held = [(x, (3 * x[:, 0]).abs().long()) for x, _ in shards()]
    result = trained(nn.Linear(6, 1), lambda z, y: F.poisson_nll_loss(z[:, 0], y), held, test=pooled(held))
    assert list(result.test) == ["loss"]


def test_positions_that_a_criterion_masks_by_itself_give_no_wrong_accuracy():
    def criterion(outputs, targets):
        return (F.cross_entropy(outputs.mT, targets, reduction="none") * (targets > 0)).sum() / (targets > 0).sum()

    held = [(x, x[..., :3].argmax(2)) for x, _ in shards(shape=(5, 6))]
    assert list(trained(mlp(), criterion, held, test=pooled(held)).test) == ["loss"]


def test_ignored_test_labels_are_left_out(small_batches):
    model, held = mlp(), shards()
    inputs, labels = pooled(held)
    result = trained(model, CE, held, test=(inputs, torch.where(torch.arange(80) < 40, -100, labels)))
    outputs = outputs_of(model, result.model, inputs[40:])
    assert result.test["accuracy"] == (outputs.argmax(1) == labels[40:]).double().mean()
    assert result.test["loss"] == pytest.approx(CE(outputs, labels[40:]).item())


class Largest:
    def reset(self):
        self.most = -np.inf

    def update(self, outputs, targets):
        self.most = max(self.most, outputs.max())

    def compute(self):
        return self.most


METRICS = {
    "top2": lambda outputs, targets: (outputs.topk(2).indices == targets[:, None]).any(1),
    "f1": lambda outputs, targets: f1_score(targets, outputs.argmax(1), average="macro"),
    "auc": lambda outputs, targets: roc_auc_score(targets, outputs.softmax(1), multi_class="ovr"),
    "largest": Largest(),
}


def test_own_metrics_are_those_of_the_whole_test_set(small_batches):
    model, (inputs, labels) = mlp(), shards([200], seed=1)[0]
    test = inputs[labels.argsort()], labels.sort().values
    result = trained(model, CE, shards(), test=test, metrics=METRICS, solving={"out": "run"})
    outputs = outputs_of(model, result.model, test[0])
    expected = [np.mean(np.asarray(METRICS[name](outputs, test[1]))) for name in ("top2", "f1", "auc")]
    assert [result.test[name] for name in METRICS] == pytest.approx([*expected, outputs.max().item()])
    assert float(metrics("run")[-1]["test_f1"]) == result.test["f1"]


def test_outputs_are_kept_only_for_a_metric_that_needs_them_and_only_so_many(monkeypatch):
    monkeypatch.setattr(own_metrics, "KEPT_BYTES", 100)
    run = partial(trained, mlp(), CE, shards(), test=pooled(shards()))
    assert run(metrics={name: METRICS[name] for name in ("top2", "largest")}).test["top2"] > 0.8
    with pytest.raises(FedpdError, match=r"the metric f1 gives one number.*a value for each example"):
        run(metrics=METRICS)
    with pytest.raises(FedpdError, match="Make a metric of each entry"):
        run(metrics={"by_class": lambda outputs, targets: f1_score(targets, outputs.argmax(1), average=None)})
    with pytest.raises(FedpdError, match=r"the metric odd fails.*ZeroDivisionError"):
        run(metrics={"odd": lambda outputs, targets: 1 / 0}, test=(torch.zeros(1, 6), [0]))


def test_a_test_set_for_each_client():
    model, tests = mlp(), [*shards([30, 10, 50], seed=1), None]
    result = trained(model, CE, shards(), client_tests=tests)
    right = [(outputs_of(model, result.model, x).argmax(1) == y).double() for x, y in tests[:3]]
    assert [(each["site"], each["rows"], each["accuracy"]) for each in result.test_by_site] == [
        (f"client {k}", len(each), each.mean()) for k, each in enumerate(right)
    ]
    assert result.test["accuracy"] == pytest.approx(torch.cat(right).mean())
    assert result.test["client_accuracy_min"] == min(each.mean() for each in right)
    both = trained(mlp(), CE, shards(), client_tests=tests, test=tests[0]).test
    assert (both["accuracy"], both["client_accuracy"]) == (right[0].mean(), result.test["accuracy"])


# Personal layers


def with_own_labels(held):
    return [(x, (y + client) % 3) for client, (x, y) in enumerate(held)]


@pytest.mark.parametrize("personal", ["2", ["2.*"], ["2.weight", "2.bias"]])
def test_fedper_equals_a_plain_loop_and_is_scored_with_each_clients_own_head(personal):
    model, held, tests = mlp(), with_own_labels(shards()), with_own_labels(shards([50] * 4, seed=1))
    method = {"momentum": 0.5, "step_size": 0.1}
    result = trained(model, CE, held, 15, method, {"out": "run"}, personal=personal, client_tests=tests)
    optimizer = partial(torch.optim.SGD, lr=0.1, momentum=0.5)
    mean, workers = plain_fedavg(model, classifying(held), SIZES, 15, own=("2",), optimizer=optimizer)
    assert_same(result.model, mean)
    losses = []
    for client, (worker, (x, y)) in enumerate(zip(workers, tests, strict=True)):
        assert_same(result.personal[client], {k: v for k, v in worker.state_dict().items() if k.startswith("2")})
        own = partial(outputs_of, model, result.model | result.personal[client])
        assert result.test_by_site[client]["accuracy"] == (own(x).argmax(1) == y).double().mean()
        losses.append(CE(own(held[client][0]), held[client][1]).item())
    assert result.objective == pytest.approx(np.average(losses, weights=SIZES))
    shared = trained(mlp(), CE, held, 15, method, client_tests=tests)
    assert result.test["accuracy"] > shared.test["accuracy"] + 0.25
    assert shared.communication["bytes"] - result.communication["bytes"] == 15 * 2 * 3 * 27 * 8
    assert_same(torch.load("run/personal.pt", weights_only=True)[3], result.personal[3])


@pytest.mark.parametrize("personal", [nn.BatchNorm1d, "BatchNorm"])
def test_fedbn_gives_each_client_its_own_statistics(personal):
    model, held = mlp(nn.BatchNorm1d(8), nn.Tanh()), [(x + 5 * k, y) for k, (x, y) in enumerate(shards())]
    result = trained(model, CE, held, personal=personal, test=held[0])
    _, workers = plain_fedavg(model, classifying(held), SIZES, own=("1",))
    scores = []
    for client, (x, _) in enumerate(held):
        own = result.model | result.personal[client]
        scores.append((outputs_of(model, own, held[0][0]).argmax(1) == held[0][1]).double().mean())
        torch.testing.assert_close(own["1.weight"], workers[client][1].weight.data)
        torch.testing.assert_close(own["1.running_mean"], model[0](x).mean(0))
        torch.testing.assert_close(own["1.running_var"], model[0](x).var(0))
    assert result.test["accuracy"] == pytest.approx(np.average(scores, weights=SIZES))


def with_everything(transport=None, rounds=6, **solving):
    hosted = transport.block(4) if transport else range(4)
    model = mlp(
        nn.BatchNorm1d(8), nn.Dropout(0.1), nn.utils.parametrizations.spectral_norm(nn.Linear(8, 8).requires_grad_())
    )
    for k, each in enumerate(model[3].state_dict().values()):
        each.copy_(torch.arange(each.numel()).view(each.shape).add(k).sin())
    held, tests = (with_own_labels(shards(seed=seed))[hosted.start : hosted.stop] for seed in (0, 1))
    method = named("fedprox", optimizer="adam", step_size=0.2, keep_optimizer=True)
    solving |= {"participation": 0.5, "keep_best": "min_off"}
    metrics = {"off": lambda outputs, targets: (CE(outputs, targets) - 1).abs()}  # least on the way
    return trained(
        model,
        CE,
        held,
        rounds,
        method,
        solving,
        personal=["1", "4"],
        client_tests=tests,
        metrics=metrics,
        transport=transport,
    )


def test_all_of_it_is_the_same_across_workers_and_resumes():
    whole = with_everything()
    launch(partial(with_everything, rounds=5, out=Path("run").absolute()), 2)
    resumed = in_threads(partial(with_everything, out="run", resume=True), 3)
    assert 0 < whole.best_round == resumed.best_round < 5
    for name in ("model", "personal", "best_model", "best_personal"):
        torch.testing.assert_close(getattr(resumed, name), getattr(whole, name), atol=1e-6, rtol=1e-6)
    assert resumed.test == pytest.approx(whole.test)


def test_personal_layers_need_local_training():
    with pytest.raises(FedpdError, match="trains locally"):
        fedpd.solve(fedpd.neural(mlp(), CE, shards(), personal="2"), "ring", "dpsgd")


# The best model, and callbacks


def test_the_best_model_is_kept_beside_the_last():
    """The test labels are those that the first step teaches, and the later ones undo."""
    model, held, inputs = mlp(), shards(), shards([300], seed=1)[0][0]
    test = inputs, outputs_of(mlp(), trained(model, CE, held, 2).model, inputs).argmax(1)
    result = trained(model, CE, held, 6, test=test, solving={"keep_best": "max_accuracy", "out": "run"})
    assert result.best_round == json.loads(Path("run/result.json").read_text())["best_round"] == 2
    assert_same(torch.load("run/best_model.pt", weights_only=True), trained(model, CE, held, 2).model, atol=0)
    assert_same(result.model, trained(model, CE, held, 6).model, atol=0)


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("keep_best=min_loss", "needs test rows"),
        ("keep_best=accuracy data.test_share=0.2", "as in max_accuracy"),
        ("keep_best=max_acuracy data.test_share=0.2", "Did you mean 'accuracy'"),
    ],
)
def test_a_best_that_cannot_be_told_is_refused(cli, line, words):
    assert words in cli(f"problem=neural {line} out=run").err
    assert not Path("run").exists()


def test_the_summary_shows_the_best_round_and_the_time_of_measuring(cli):
    done = cli("problem=neural problem.personal=3 data.test_share=0.2 keep_best=min_loss rounds=2 out=run")
    assert "round 2: loss" in done.out
    assert float(re.search(r"([.\d]+) s measuring", done.out)[1]) > 0
    assert cli("resume run rounds=3").code == 0


def test_the_test_set_may_change_in_a_run_unless_its_best_is_kept():
    def run(out, rows, **solving):
        return trained(mlp(), CE, shards(), test=shards([rows])[0], solving={"out": out, "resume": rows > 3} | solving)

    run("free", 3), run("free", 50), run("kept", 3, keep_best="min_loss")
    with pytest.raises(FedpdError, match="the test set, with keep_best, cannot change"):
        run("kept", 50, keep_best="min_loss")


def test_a_linear_models_best_is_kept_too():
    task = fedpd.linear_model(*regression(8), "least_squares", clients=2, test=regression(50, seed=1))
    result = fedpd.solve(task, "ring", "extra", keep_best="min_mse", rounds=30, precondition="none")
    assert 0 < result.best_round == min(result.history, key=lambda row: row["test_mse"])["round"] < 30
    again = fedpd.solve(task, "ring", "extra", rounds=result.best_round, precondition="none")
    assert_same(result.best_model, again.model)


def test_a_callback_sees_each_round_and_can_stop_the_run():
    model, held, seen = mlp(), shards(), []

    def callback(row, state):
        seen.append(row["round"])
        assert row["objective"] == pytest.approx(CE(outputs_of(mlp(), state, pooled(held)[0]), pooled(held)[1]).item())
        return torch.tensor(True) if row["round"] == 2 else 7  # such as the result of a write

    result = trained(model, CE, held, 9, solving={"callback": callback, "out": "run"})
    assert (result.status, result.rounds, seen) == ("stopped", 2, [0, 1, 2])
    assert_same(
        trained(model, CE, held, 4, solving={"out": "run", "resume": True}).model, trained(model, CE, held, 4).model
    )


def test_one_ranks_callback_stops_all():
    def work(transport):
        callback = (lambda row, state: row["round"] == 1) if transport.rank else None
        return trained(
            model, CE, shards()[2 * transport.rank :][:2], 9, solving={"callback": callback}, transport=transport
        )

    model = mlp()
    assert in_threads(work, 2).rounds == 1


# The cost of measuring


class Counted(nn.Sequential):
    rows = most = 0

    def forward(self, inputs):
        if not self.training:
            Counted.rows, Counted.most = Counted.rows + len(inputs), max(Counted.most, len(inputs))
        return super().forward(inputs)


def test_many_clients_are_measured_on_a_sample_until_the_last_round():
    model, held = Counted(*mlp(nn.BatchNorm1d(8))), with_own_labels(shards([20, 60] * 100))
    held = [(x, torch.where(y == k % 3, 0, y)) for k, (x, y) in enumerate(held)]
    run = partial(trained, model, CE, held, 10)
    Counted.rows = 0
    result = run(solving={"participation": 0.05, "out": "run"})
    assert 2 * 8000 < Counted.rows < 2 * (8000 + 11 * 512)  # one pass for the statistics, and one for the loss
    exact = run(solving={"participation": 0.05, "log_every": 1})
    assert result.objective == exact.objective
    assert result.objective == pytest.approx(
        CE(outputs_of(model, result.model, pooled(held)[0]), pooled(held)[1]).item()
    )
    assert [row.get("objective_rows") for row in result.history] == [512] * 10 + [None]
    assert "objective_rows" not in exact.history[0] | result.record()
    estimates, values = ([row["objective"] for row in each.history] for each in (result, exact))
    assert estimates == pytest.approx(values, rel=0.1)  # from 32 of 200 unlike clients


def test_the_sample_is_the_same_on_any_ranks_and_a_stopped_run_is_measured_whole(monkeypatch):
    monkeypatch.setattr(problem, "CHEAP_PASS", 0)
    model, held = mlp(nn.BatchNorm1d(8)), shards([30, 200, 100, 4] * 2)

    def work(transport=None, rounds=3, **solving):
        hosted = transport.block(8) if transport else range(8)
        return trained(model, CE, held[hosted.start : hosted.stop], rounds, solving=solving, transport=transport)

    alone, shared = work(), in_threads(work, 3)
    assert alone.history[1]["objective_rows"] <= 160
    assert [row["objective"] for row in shared.history] == pytest.approx([row["objective"] for row in alone.history])
    monkeypatch.setattr(problem, "JOINED_NUMBERS", 0)
    assert work().history[1]["objective"] == pytest.approx(alone.history[1]["objective"])
    assert work(rounds=9, callback=lambda row, state: row["round"] == 3).objective == alone.objective


def test_a_large_output_is_never_held_whole():
    """All of its logits would take 160 MB, and a batch of the training 26 MB."""
    model, words = nn.Sequential(nn.Embedding(10_000, 8), nn.Linear(8, 10_000)), torch.randint(10_000, (200, 21))
    held = [(part[:, :-1], part[:, 1:]) for part in words.split(100)]
    with torch.profiler.profile(activities=[torch.profiler.ProfilerActivity.CPU], profile_memory=True) as profile:
        task = fedpd.neural(model, CE, held, test=pooled(held))
        result = fedpd.solve(task, "star", named("fedavg", local_steps=1), rounds=1)
    changes = sorted((event.time_range.start, event.self_cpu_memory_usage) for event in profile.events())
    assert np.cumsum([change for _, change in changes]).max() < 4 * 26e6
    assert result.test["loss"] == pytest.approx(result.objective)


def test_a_dataset_is_read_only_where_it_is_needed():
    class Reading(list):
        reads = 0

        def __getitem__(self, row):
            Reading.reads += 1
            return super().__getitem__(row)

    task = fedpd.neural(mlp(), CE, [Reading(zip(*each, strict=True)) for each in shards([40] * 100)])
    assert 4000 <= Reading.reads < 4050
    fedpd.solve(task, "star", named("fedavg", local_epochs=1), participation=0.02, rounds=10)
    assert Reading.reads <= 4050 + 10 * (80 + 400) + 4000
