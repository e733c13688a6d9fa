"""Runs one load step in this process, and keeps its records in memory."""

from numbers import Integral
from typing import Any

from voltfed.arrays import Checkpoint
from voltfed.errors import InputError
from voltfed.parties.records import RoundRecord, RunInfo, StepRecord
from voltfed.parties.roles import controller_for
from voltfed.transport.in_process import run_in_process
from voltfed_runner.assembly.study import Study
from voltfed_runner.scenario.model import Scenario

IDEAL: dict[str, Any] = {
    "links": {},
    "meters": {},
    "federation": {},
    "control.iterations": None,
    "control.model": None,
    "output.solution": False,
}
"""Overrides for instant links, true meters and a true model."""


class LastRecords:
    """An Observer."""

    info: RunInfo
    last_round: RoundRecord
    last_step: StepRecord

    def start(self, info: RunInfo) -> None:
        self.info = info

    def round(self, record: RoundRecord) -> None:
        self.last_round = record

    def step(self, record: StepRecord) -> None:
        self.last_step = record

    def checkpoint(self, state: Checkpoint) -> None: ...

    def finish(self, status: str) -> None: ...

    def fail(self, message: str) -> None: ...


def check_step(scenario: Scenario, step: int) -> None:
    steps = scenario.time.steps if scenario.time else 1
    if not (isinstance(step, Integral) and 0 <= step < steps):
        raise InputError(f"step: the scenario has the load steps 0 to {steps - 1}, not {step!r}")


def run_step(study: Study, step: int = 0, records: LastRecords | None = None) -> StepRecord:
    """A snapshot, or that load step of a series."""
    records = records or LastRecords()
    grid = study.grid(records, step if study.scenario.time else None)
    run_in_process([grid, *map(controller_for, study.controllers)])
    return records.last_step
