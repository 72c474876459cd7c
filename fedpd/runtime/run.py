"""One run of a job: its set-up, and the loop that steps an algorithm, measures it, saves and stops."""

import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fedpd.algorithms.base import Algorithm, algorithms, answer_of
from fedpd.algorithms.forecasts import Prices
from fedpd.algorithms.selection import choose
from fedpd.algorithms.sums.base import OnSums
from fedpd.errors import FedpdError, Stalled
from fedpd.models.catalog import Setting
from fedpd.models.registered import build_task
from fedpd.network.compression import build_compressor
from fedpd.network.meter import Traffic
from fedpd.network.network import Network
from fedpd.network.topologies import build_graph, fixed_size
from fedpd.options import options_of
from fedpd.pooled.objective import Ledger
from fedpd.pooled.party_scaling import ScaledParties, scale_parties
from fedpd.pooled.preconditioning import Preconditioned, precondition
from fedpd.problems.attacks import Adversary
from fedpd.problems.base import all_calls
from fedpd.problems.consensus import Consensus
from fedpd.problems.coupled import Coupled
from fedpd.problems.oracles.local_training import LocalTraining, schedule_notes
from fedpd.registry import split_choice, without_paths
from fedpd.runtime.best import Best, Keeper
from fedpd.runtime.convergence import default_tol
from fedpd.runtime.diagnosis import diagnose
from fedpd.runtime.job import Config, JobConfig
from fedpd.runtime.loggers import MEASURES
from fedpd.runtime.metrics import client_measures
from fedpd.runtime.monitor import Measures, Monitor, next_measurement
from fedpd.runtime.recorder import Recorder
from fedpd.runtime.signals import StopRequest, handling
from fedpd.runtime.threads import threads_of_a_job, threads_of_a_run, threads_of_rounds
from fedpd.store import migrate
from fedpd.store.checkpoint import pack, unpack
from fedpd.store.result import Result, Row
from fedpd.task import Task
from fedpd.transport.base import Transport

Callback = Callable[[Row, dict[str, Tensor]], Any]

CHECKPOINT_SECONDS = 10.0
"""The least time between saves, without `checkpoint_every`. It grows to 20 times the last save's duration."""
POLL_SECONDS = 1.0
"""About how often several ranks ask each other whether to stop. torchrun kills them 30 s after its SIGTERM."""


OF_THE_TASK = ("problem", "data", "partition", "clients", "dtype", "device")
"""The keys that a caller's own task takes the place of."""


def task_of(job: JobConfig, transport: Transport) -> Task:
    """The task that a job's keys stand for."""
    clients = job.clients or fixed_size(job.topology)
    return build_task(
        job.problem, Setting(job.data, job.partition, clients, job.seed, job.dtype, job.device, transport)
    )


class Run:
    """One process's part in a run. Every rank makes one, and they proceed in step.

    Args:
        job: All ranks are known to have the same.
        transport: The way to the other ranks.
        resume: Go on with the run in the job's folder.
        task: A caller's own, in place of the job's problem and data.
        graph: A caller's graph, or a list of them, in place of the job's topology.
        algorithm: A caller's instance, in place of the job's choice.
        callback: Hears of each measured round, and may stop the run.
    """

    def __init__(
        self,
        job: JobConfig,
        transport: Transport,
        resume: bool = False,
        *,
        task: Task | None = None,
        graph: Any = None,
        algorithm: Algorithm[Any, Any] | None = None,
        callback: Callback | None = None,
    ) -> None:
        self.transport, self._resume, self._callback = transport, resume, callback
        self._own_task, self._own_graph = task is not None, graph is not None
        self.recorder = Recorder(job, transport, resume)
        stored = self.recorder.stored
        if resume and algorithm:
            choice = migrate.with_old_defaults({"algorithm": _choice_of(algorithm)}, stored)["algorithm"]
            algorithm = replace(algorithm, **split_choice(choice)[1])
            if job.precondition in (None, "auto"):
                job = replace(job, precondition=stored["precondition"])
        elif resume:
            job = job.as_begun(stored)
        self.job = job

        with migrate.explaining(stored):
            if task is None:
                task = task_of(job, transport)
            elif resume:
                task = migrate.task_as_begun(task, stored)
        self.task = task

        topology = job.topology if graph is None else graph
        graph = build_graph(topology, task.problem.size, job.seed, task.origin.sites)
        if resume:
            graph = migrate.graph_as_begun(graph, topology, job.seed, stored)
        compressor = build_compressor(job.compression, task.problem.width)
        self.network = Network(graph, transport, job.seed, job.participation, compressor)
        self.ledger = Ledger(Network(graph, transport))

        self.adversary = Adversary(job.attack, self.network)
        self.problem = self.adversary.corrupt(task.problem)
        prices = Prices(job.exchange_cost, job.gradient_cost)
        asked = job.precondition or ("none" if self.adversary else None)  # attackers would forge its sum too
        self.plan = choose(algorithm or job.algorithm, self.problem, self.network, prices, asked)
        self.algorithm = self.plan.algorithm
        self.name = algorithms.name_of(type(self.algorithm))
        self.rounds = self.algorithm.round_limit(self.problem) if job.rounds is None else job.rounds

        self.round, self.seconds = 0, 0.0
        self.history: list[Row] = []
        self._stalled: str | None = None
        self._preconditioned: Preconditioned | ScaledParties | None = None

    def run(self) -> Result:
        self._require_one_plan()
        if self.recorder.folder:
            self.recorder.accept(self._config())
        with torch.no_grad(), np.errstate(all="ignore"), ExitStack() as stack:
            if not self._own_task:
                stack.enter_context(threads_of_a_job(self.task.problem))
            stack.enter_context(threads_of_a_run(self.problem, isinstance(self.algorithm, OnSums)))
            self._set_up()
            stop = StopRequest()
            if not self.transport.federated:  # a site leaves at once, and the others wait for it to come back
                stack.enter_context(handling(stop.handle))
            stack.enter_context(self.recorder.holding())
            if self._resume:
                self._restore()
            if self.recorder.folder:
                layout = {"graph": self.network.graph.layout(), "split": dict(self.task.origin.split)}
                self.recorder.open(layout, self.history)
            self.recorder.show_progress(self.name, self.rounds, self.monitor.tol)
            return self.recorder.finish(self._loop(stop))

    # Before the first round

    def _require_one_plan(self) -> None:
        """Refuse ranks that have made different things of one job."""
        self.transport.require_equal(
            {
                "algorithm": repr(without_paths(_choice_of(self.algorithm))),
                "graph": self.network.graph.fingerprint,
                "width": self.problem.width,
                "resume": self._resume,
            }
        )

    def _config(self) -> Config:
        """What config.yaml holds: the job as it runs, and the fingerprint of what it runs on."""
        job = replace(self.job, algorithm=_choice_of(self.algorithm), precondition=self.plan.precondition)
        if self._own_graph:
            job = replace(job, topology={"name": "custom"})
        config = job.stamped(without=OF_THE_TASK if self._own_task else ())
        fingerprint = {**self.task.origin.fingerprint, "graph": self.network.graph.fingerprint}
        if job.keep_best:
            fingerprint["test set, with keep_best,"] = self.task.scoring.test_digest
        return config | {"fingerprint": fingerprint, "by_site": bool(self.task.origin.split.get("by_site"))}

    def _set_up(self) -> None:
        """Settle the task, and make the first state and the monitor. A resumed run finds the same again."""
        self.transport.stage = "before the first round"
        if (settled := self.task.settled(self.ledger)) is not self.task:
            self.task, self.problem = settled, self.adversary.corrupt(settled.problem)
        self.problem.oracles.clear()
        if self.plan.precondition != "none" and not self.plan.invariant:
            if isinstance(self.problem, Coupled):
                self._preconditioned = scale_parties(self.plan.precondition, self.problem, self.network)
            else:
                assert isinstance(self.problem, Consensus)
                self._preconditioned = precondition(self.plan.precondition, self.problem, self.network)
            self.problem = self._preconditioned.problem
        for problem in (self.task.problem, self.problem):
            if isinstance(problem, Consensus):
                problem.losses.forget()
        if isinstance(self.problem, Consensus) and not isinstance(self.algorithm, OnSums):
            self.problem.losses.lay_out()  # or the first round's seconds would include it
        self.network._planned_rounds = self.rounds
        self.state = self.algorithm.init(self.problem, self.network)

        job, began = self.job, time.perf_counter()
        tol = default_tol(self.problem) if job.tol is None else job.tol
        network = Network(self.network.graph, self.transport)
        self.monitor = Monitor(self.task, network, job.reference, tol, job.metrics, bool(job.logger["every"]))
        if self.task.reference.exacting and job.tol is None:
            self.monitor.judge.exact_until = self.plan.exact_until
        self.keeper = Keeper(self.task, job.keep_best)
        self.keeper.check(self.monitor.first_model)
        self.monitor.seconds = time.perf_counter() - began

    # The loop

    def _loop(self, stop: StopRequest) -> Result:
        """Run to the end. Each pass stands at a round where something is due, does it, and steps to the next."""
        log_every, save_every = self.job.logger["every"], self.job.checkpoint_every
        stored, by_client = self.transport.from_first(lambda: [bool(self.recorder.folder), self.recorder.wants_clients])
        calling = self.transport.any(self._callback is not None)
        saving = stored and save_every != 0
        measure_at, clients_at, save_at = 0, self.round, time.monotonic() + CHECKPOINT_SECONDS
        while measure_at < self.round:
            measure_at = next_measurement(measure_at, log_every)
        stride = 1
        while True:
            stopping, late, stride = self._agree(bool(stop), time.monotonic() > save_at, stride)
            last, status = self.round >= self.rounds or self._stalled is not None, None
            self.transport.stage = f"measuring round {self.round}"
            calls = all_calls(self.problem.oracles, self.transport)
            counters, best = self._counters(), self.keeper.best  # before measuring, which a resumed run does again
            if saving and stopping:  # a measurement may take longer than there is
                self._save(counters | {"oracles": calls()}, best)

            if self.round == measure_at or last:
                measures = self.monitor.measure(self.round, *self._answer(), last)
                self._log(measures, calls())
                status = self.monitor.verdict(measures, last)
                if self.monitor.blown_up(measures) and not last and self.algorithm.provisional(self.state):
                    status = None
                self.keeper.offer(self.round, measures.model, measures.test)
                if calling and self._call(measures) and not (status or last):
                    status, measures = "stopped", self._finished(measures)
                measure_at = next_measurement(self.round, log_every)
                if by_client and (self.round >= clients_at or last or status):
                    self._log_clients(measures)
                    clients_at = 2 * self.round
            elif stopping:
                measures = self.monitor.measure(self.round, *self._answer())
            if not status and (last or stopping):
                status = "round_limit" if last else "interrupted"

            due = self.round % save_every == 0 if save_every else late
            if saving and not stopping and status != "diverged" and (due or status):
                began = time.monotonic()
                self._save(counters | {"oracles": calls()}, best)
                save_at = time.monotonic() + max(CHECKPOINT_SECONDS, 20 * (time.monotonic() - began))
            if status:
                self.transport.stage = "analysis"
                return self._result(status, measures, calls())

            next_save = self.round + save_every - self.round % save_every if save_every else measure_at
            with threads_of_rounds(self.problem, self.algorithm):
                stride = self._advance(min(measure_at, self.rounds, next_save), stride, stop)

    def _call(self, measures: Measures) -> bool:
        """Whether any rank's callback asks to stop."""
        model = self.task.export.state_dict(measures.model)
        try:
            with torch.enable_grad():
                answer: Any = self._callback and self._callback(dict(self.history[-1]), model)
        except OSError as error:  # or the run's folder would get the blame
            raise FedpdError(f"the callback failed: {error}") from error
        return self.transport.any((answer.tolist() if hasattr(answer, "tolist") else answer) is True)

    def _finished(self, measures: Measures) -> Measures:
        """The measures of a round that has turned out to be the last."""
        return self.monitor.measure(self.round, *self._answer(), last=True) if self.monitor.estimates else measures

    def _agree(self, stopping: bool, late: bool, stride: int) -> tuple[bool, bool, int]:
        """Whether any rank raises each flag, and the least stride. Sites save at each stop, and so need not ask."""
        if self.transport.federated:
            return False, True, self.rounds
        stops, lates, strides = zip(*self.transport.tell("job", [stopping, late, stride], Any), strict=True)
        return any(stops), any(lates), min(strides)

    def _advance(self, until: int, stride: int, stop: StopRequest) -> int:
        """Step until a round, and return the next stride. Ranks can only stop together, so go at most one stride."""
        alone, first, began = self.transport.size == 1, self.round, time.perf_counter()
        until = until if alone else min(until, first + stride)
        while self.round < until:
            self.adversary.round = self.round
            if not alone:
                self.transport.stage = f"round {self.round + 1}"
            try:
                self.state = self.algorithm.step(self.state, self.problem, self.network)
            except Stalled as finding:
                self._stalled = str(finding)
            self.round += 1
            if self._stalled or (alone and stop):
                break
        self.seconds += (took := time.perf_counter() - began)
        return max(1, min(2 * stride, 1000, int(POLL_SECONDS * (self.round - first) / max(took, 1e-9))))

    def _answer(self) -> tuple[Tensor, Tensor | None]:
        x = answer_of(self.algorithm, self.state, self.problem)
        answer = self.adversary.without_attackers(x, self.problem), self.algorithm.multiplier(self.state)
        return self._preconditioned.answer(*answer) if self._preconditioned else answer

    def _counters(self) -> dict[str, Any]:
        return {
            "round": self.round,
            "seconds": self.seconds,
            "measuring_seconds": self.monitor.seconds,
            "planned_rounds": self.network._planned_rounds,
            "communication": self.network.traffic.counts(),
            "monitoring": self.monitor.network.traffic.counts(),
            "recent": list(self.monitor.recent),
        }

    def _log(self, measures: Measures, oracles: dict[str, float]) -> None:
        row: Row = {"round": self.round} | {name: getattr(measures, name) for name in MEASURES}
        row |= measures.extras
        row |= {f"test_{name}": value for name, value in measures.test.items()}
        row |= self.network.traffic.counts() | {"seconds": self.seconds} | self._costs(oracles)
        row |= {f"{name}_calls": count for name, count in self.problem.tally(oracles).items()}
        self.history.append(row)
        self.recorder.log(row)

    def _log_clients(self, measures: Measures) -> None:
        found = client_measures(self.task.problem, *self._answer(), measures.model, measures.client_losses)
        self.recorder.log_clients(self.round, found)

    def _costs(self, oracles: dict[str, float]) -> dict[str, Any]:
        computation = self.problem.computation(oracles)
        cost = self.job.exchange_cost * self.network.traffic.exchanges + self.job.gradient_cost * computation
        return {"computation": computation, "cost": cost}

    # Checkpoints

    def _kept(self) -> tuple[Tensor, ...]:
        return tuple(self.problem.losses.kept.values()) if isinstance(self.problem, Consensus) else ()

    def _save(self, counters: dict[str, Any], best: Best) -> None:
        state, kept = pack(self.state, self.problem), pack(self._kept(), self.problem, "kept")
        self.recorder.save(counters, state, kept, best.packed())

    def _restore(self) -> None:
        stored, history = self.recorder.starting_point(self.rounds)
        header = stored.header
        if not header:  # killed before its first save
            return
        self.state = unpack(header["state"], stored.arrays, self.state, self.problem)
        if kept := self._kept():
            for rows, saved in zip(kept, unpack(header["kept"], stored.arrays, kept, self.problem), strict=True):
                rows.copy_(saved)
        self.round, self.seconds, self.keeper.best = header["round"], header["seconds"], Best.unpacked(header, stored)
        self.monitor.seconds += header["measuring_seconds"]
        self.network._planned_rounds = header["planned_rounds"] or self.rounds
        self.network.traffic = Traffic(**header["communication"])
        self.monitor.network.traffic = Traffic(**header["monitoring"])
        self.monitor.recent = header["recent"]
        self.problem.oracles.clear()
        self.problem.oracles.update({name: 0 if self.transport.rank else n for name, n in header["oracles"].items()})
        self.history = [row for row in history if (row["round"] or 0) < self.round]

    # The end

    def _result(self, status: str, measures: Measures, oracles: dict[str, float]) -> Result:
        task, judge, best = self.task, self.monitor.judge, self.keeper.best
        notes = diagnose(status, self.monitor, measures, self.history, self.plan)
        if self._stalled and status == "round_limit":
            notes.append(self._stalled)
        if isinstance(self.algorithm, LocalTraining):
            notes += schedule_notes(self.algorithm, self.round, self.network._planned_rounds)
        if self.adversary:
            notes.append(str(self.adversary))
        found = task.scoring.analyse(measures.model, status, self.ledger)
        notes += [*judge.warnings, *(found.warnings if found else ())]
        return Result(
            status=status,
            algorithm=self.name,
            rounds=self.round,
            reference_objective=judge.reference,
            **{name: getattr(measures, name) for name in MEASURES},
            extras=measures.extras,
            tol=self.monitor.tol,
            test=measures.test or None,
            communication=self.network.traffic.counts(),
            monitoring=self.monitor.network.traffic.counts(),
            oracles=self.problem.tally(oracles),
            **self._costs(oracles),
            seconds=self.seconds,
            clients=self.network.size,
            hyperparameters=self.algorithm.hyperparameters(self.state),
            model=task.export.state_dict(measures.model),
            history=self.history,
            about=task.origin.about,
            message="\n".join(notes) or None,
            out=self.recorder.folder.path if self.recorder.folder else None,
            excess=measures.bound.excess if measures.bound and not (judge.doubt or judge.local) else None,
            reason=self.plan.reason,
            test_by_site=task.scoring.site_scores(measures.model) if measures.test else None,
            measuring_seconds=self.monitor.seconds,
            personal=task.export.personal(),
            best_round=best.round,
            best_model=best.model,
            best_personal=best.personal,
            analysis=found.record | {"cost": self.ledger.cost(task.problem)} if found else None,
            _tables=found.tables if found else {},
        )


def _choice_of(algorithm: Algorithm[Any, Any]) -> Config:
    """The name and the options of an instance."""
    options = {key: getattr(algorithm, key) for key in options_of(type(algorithm))}
    return {"name": algorithms.name_of(type(algorithm))} | options
