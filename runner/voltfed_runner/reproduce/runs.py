"""The paper's two cases, and runs of them that keep what its figures and tables need."""

import time
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from voltfed.arrays import Checkpoint, Floats, Ints
from voltfed.errors import RunError
from voltfed.parties.records import RoundRecord, RunInfo, StepRecord
from voltfed.parties.roles import controller_for
from voltfed.problem.limits.voltage import OUTSIDE_PU
from voltfed.protocol.party import Packet, Party
from voltfed.transport.in_process import run_in_process
from voltfed_runner.assembly import Study
from voltfed_runner.feeders.bundled import bundled_scenarios
from voltfed_runner.scenario.loading import load_scenario

LIMITS_PU = (0.95, 1.05)
GRADIENTS = ("linear", "improved", "exact")
LINEAR_CONTROL = ("linear", "model")
IMPROVED_CONTROL = ("improved", "measured")
"""The paper's two controls, each a gradient and a source of voltages."""


@dataclass(frozen=True)
class Case:
    """A bundled scenario with Algorithm 1's step sizes, and changes to it."""

    title: str
    scenario: str
    changes: tuple[tuple[str, Any], ...] = ()

    def study(self, overrides: Mapping[str, Any] | None = None) -> Study:
        path = bundled_scenarios()[self.scenario]
        return Study(load_scenario(path, {**dict(self.changes), **(overrides or {})}))


IEEE123 = Case("IEEE 123", "ieee123-paper")
FEEDER4518 = Case("4,518 nodes", "feeder4518-paper")


class Run:
    """An Observer that holds one snapshot run of T rounds, M nodes and D devices in memory."""

    info: RunInfo
    last: StepRecord
    status: str
    traced: Ints
    """Each region's lowest node before control."""

    def __init__(self, study: Study, keep_path: bool = False) -> None:
        """Run `study` in process, and add up each party's CPU time."""
        self.study, self._keep_path = study, keep_path
        self.traces_pu: list[Floats] = []
        """(T, regions) the voltages at `traced`."""
        self.path: list[Floats] = []
        """(T, D, 2) the set-points of every round, if kept."""
        self.cpu_s: dict[str, float] = defaultdict(float)
        """By party: ``grid``, ``cc``, ``rc1``..."""
        parties = [study.grid(self), *(controller_for(spec) for spec in study.controllers)]
        run_in_process([_Timed(party, self.cpu_s) for party in parties])

    def start(self, info: RunInfo) -> None:
        self.info = info

    def round(self, record: RoundRecord) -> None:
        if not self.traces_pu:
            area = self.info.bus_area[self.info.node_bus]
            regions = np.arange(1, len(self.info.areas))[:, None]
            self.traced = np.where(area == regions, record.v_pu, np.inf).argmin(axis=1)
        self.traces_pu.append(record.v_pu[self.traced])
        if self._keep_path:
            self.path.append(self.study.plant.setpoints.copy())

    def step(self, record: StepRecord) -> None:
        self.last = record

    def checkpoint(self, state: Checkpoint) -> None:
        """A snapshot has none."""

    def finish(self, status: str) -> None:
        self.status = status

    def fail(self, message: str) -> None:
        raise RunError(message)


class _Timed:
    """A party whose CPU time is added to `totals` under its name."""

    def __init__(self, party: Party, totals: dict[str, float]) -> None:
        self._party, self._totals = party, totals
        self.name, self.wake_ns = party.name, party.wake_ns
        self.publishes, self.subscribes = party.publishes, party.subscribes
        self.impairment = party.impairment

    def act(self, now_ns: int, inbox: Sequence[Packet]) -> Packet:
        start = time.process_time()
        packet = self._party.act(now_ns, inbox)
        self._totals[self.name] += time.process_time() - start
        self.wake_ns = self._party.wake_ns
        return packet


class Runs:
    """Makes each run once, however many figures use it."""

    def __init__(
        self,
        cases: Sequence[Case],
        rounds: int,
        quick: bool = False,
        say: Callable[[str], object] = lambda text: None,
    ) -> None:
        self.cases, self.rounds, self.quick, self.say = cases, rounds, quick, say
        self._done: dict[tuple[object, ...], Run] = {}

    def primal_dual(self, case: Case, gradient: str, voltages: str, rounds: int = 0) -> Run:
        """Exactly `rounds` rounds, by default `self.rounds`, with the case's step sizes."""
        key = (case, gradient, voltages, rounds := rounds or self.rounds)
        if key not in self._done:
            self.say(f"  {case.title}: {gradient} gradient, {voltages} voltages, {rounds:,} rounds")
            control = {"gradient": gradient, "voltages": voltages, "max_rounds": rounds}
            overrides = {f"control.{k}": v for k, v in {**control, "stop_kw": 0}.items()}
            self._done[key] = Run(case.study(overrides), keep_path=case == IEEE123)
        return self._done[key]

    def optimum(self, case: Case, gradient: str = "exact") -> Run:
        """The optimiser's answer. With an inexact gradient, primal-dual comes to rest there."""
        key = (case, gradient)
        if key not in self._done:
            self.say(f"  {case.title}: newton, {gradient} gradient")
            run = Run(case.study({"control": {"method": "newton", "gradient": gradient}}))
            if run.status != "converged":
                raise RunError(f"{case.title}: newton with the {gradient} gradient: {run.status}")
            self._done[key] = run
        return self._done[key]


def nodes_outside(v_pu: Floats) -> int:
    low, high = LIMITS_PU
    return int(((v_pu < low - OUTSIDE_PU) | (v_pu > high + OUTSIDE_PU)).sum())


def replay(study: Study, setpoints: Floats) -> Floats:
    """(M,) the voltages that OpenDSS gives for `setpoints` (D, 2). The plant stays there."""
    plant = study.plant
    plant.actuate(setpoints)
    if not plant.solve():
        raise RunError(f"the power flow of {study.feeder.name} diverges at the given set-points")
    return np.abs(plant.v_pu[study.monitors.node])
