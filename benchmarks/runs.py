"""The benchmarks' cases, and a run in process that times each party in each round."""

import gc
import time
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from voltfed.arrays import Checkpoint, Floats
from voltfed.errors import RunError
from voltfed.kernels.compiled import warm_up
from voltfed.parties.records import RoundRecord, RunInfo, StepRecord
from voltfed.parties.roles import controller_for
from voltfed.protocol.party import Packet, Party
from voltfed.transport.in_process import run_in_process
from voltfed_runner.assembly import Study
from voltfed_runner.scenario.loading import ScenarioSource, load_scenario

DEFAULT, PAPER = "feeder4518", "feeder4518-paper"
WARM_UP = 10
"""Rounds at the start that a steady time a round leaves out."""


def study_of(source: ScenarioSource, overrides: Mapping[str, Any] | None = None) -> Study:
    gc.collect()  # the last study's circuit, which must not be freed on the clock
    return Study(load_scenario(source, overrides))


def fixed_rounds(rounds: int, **control: Any) -> dict[str, Any]:
    """Overrides for exactly `rounds` rounds of primal-dual."""
    table = {"max_rounds": rounds, "stop_kw": 0.0, **control}
    return {f"control.{key}": value for key, value in table.items()}


def violation_pu(v_pu: Floats, limits: tuple[float, float]) -> float:
    """How far the worst of `v_pu` (M,) lies outside the limits; infinite after divergence."""
    worst = np.maximum(limits[0] - v_pu.min(), v_pu.max() - limits[1])
    return max(float(worst), 0.0) if np.isfinite(worst) else np.inf


class _StoppedError(Exception):
    """Ends a run early."""


class Run:
    """Runs a snapshot of T rounds, and is its Observer."""

    last: StepRecord
    status = "stopped"

    def __init__(
        self, study: Study, keep: bool = False, stop: Callable[["Run"], bool] | None = None
    ) -> None:
        self.study, self._keep, self._stop = study, keep, stop
        self.costs: list[float] = []
        self.violations_pu: list[float] = []
        self.wall_s: list[float] = []
        """(T,) from just before the parties are made to the end of each power flow."""
        self.path: list[tuple[Floats, float]] = []
        """With `keep`, each round's set-points (D, 2) and solver tolerance."""
        self.sent: dict[str, list[tuple[int, dict[str, int]]]] = defaultdict(list)
        """With `keep`, each party's wakes: the time, and the length of each vector that it sent."""
        self.cpu_s: dict[str, dict[int, float]] = defaultdict(lambda: defaultdict(float))
        """By party and round."""
        self._start = time.perf_counter()
        self.parties = [study.grid(self), *(controller_for(spec) for spec in study.controllers)]
        with suppress(_StoppedError):
            run_in_process([_Timed(party, self) for party in self.parties])
        self.total_s = time.perf_counter() - self._start

    def cpu_ms(self, skip: int = WARM_UP) -> dict[str, float]:
        """Each party's mean CPU time a round, without the first `skip` rounds."""
        rounds = range(skip + 1, len(self.costs) + 1)
        return {
            name: 1e3 * float(np.mean([by_round[k] for k in rounds]))
            for name, by_round in self.cpu_s.items()
        }

    def acted(self, name: str, now_ns: int, packet: Packet, cpu_s: float) -> None:
        self.cpu_s[name][len(self.costs)] += cpu_s
        if self._keep:
            self.sent[name].append((now_ns, {key: np.size(v) for key, v in packet.items()}))

    def round(self, record: RoundRecord) -> None:
        self.wall_s.append(time.perf_counter() - self._start)
        self.costs.append(record.cost)
        self.violations_pu.append(violation_pu(record.v_pu, self.study.plant.limits))
        if self._keep:
            self.path.append((self.study.plant.setpoints.copy(), self.study.circuit.tolerance_pu))
        if self._stop and self._stop(self):
            raise _StoppedError

    def step(self, record: StepRecord) -> None:
        self.last = record

    def finish(self, status: str) -> None:
        self.status = status

    def fail(self, message: str) -> None:
        raise RunError(message)

    def start(self, info: RunInfo) -> None: ...

    def checkpoint(self, state: Checkpoint) -> None: ...


def converged(study: Study) -> Run:
    warm_up()  # A process loads the kernels once, whatever the feeder's size.
    run = Run(study)
    if run.status != "converged":
        raise RunError(f"{study.feeder.name} ended as {run.status}, so it cannot be timed")
    return run


class _Timed:
    def __init__(self, party: Party, run: Run) -> None:
        self._party, self._run = party, run
        self.name, self.wake_ns = party.name, party.wake_ns
        self.publishes, self.subscribes = party.publishes, party.subscribes
        self.impairment = party.impairment

    def act(self, now_ns: int, inbox: Sequence[Packet]) -> Packet:
        start = time.process_time()
        packet = self._party.act(now_ns, inbox)
        self._run.acted(self.name, now_ns, packet, time.process_time() - start)
        self.wake_ns = self._party.wake_ns
        return packet
