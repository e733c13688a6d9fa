"""Our model's power flows, kept until the outside grid can no longer answer them."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

from voltfed.arrays import Bools, Checkpoint, Complexes, Floats, Ints
from voltfed.network.feeder import Branch
from voltfed.parties.records import Observer, RoundRecord, RunInfo, StepRecord
from voltfed.units import NS_PER_S

Moved = tuple[Branch, ...]
"""The change of each branch's admittance since the feeder was read."""


class Estimate(NamedTuple):
    """The outside grid's state at one of its power flows."""

    model: "Solve"
    """What the model alone gives, with the grid's positions and switches."""
    v_pu: Complexes
    head_kva: complex
    sigma_pu: Floats
    """(M,) of the limited voltages."""
    amps_error: Complexes
    measured_pu: Complexes
    """(S,)"""


@dataclass(eq=False)
class Solve:
    """One power flow of the model."""

    v_pu: Complexes
    """(N,) without any correction."""
    head_kva: complex
    moved: Moved
    positions: Ints
    opened: frozenset[str]
    powers: Floats
    """(E, 2) with `is_set`, as in a `Scene`."""
    is_set: Bools
    energy_kwh: Floats
    """(E,) as `Charges` counts it."""
    correction_pu: Complexes
    """(N,) what the controllers were shown on top of `v_pu`."""
    commands: int
    """How many times commands had been sent, up to and with its own."""
    round: int = 0
    step: int = 0
    shown_from_ns: int = 0
    """The grid's power flows from this time on have these set-points, until a later Solve's."""
    estimate: Estimate | None = None
    """From the last reading that answered it."""


class Reviser(Protocol):
    def round(self, record: RoundRecord, found: Estimate) -> RoundRecord: ...

    def step(self, record: StepRecord, solve: Solve, found: Estimate | None) -> StepRecord: ...


class History:
    """The model's Observer. The model runs ahead of the grid, so its records are predictions. Each
    is held back until the grid has had its say, corrected, and only then passed to `observer`."""

    revise: Reviser
    state: Callable[[], Checkpoint]
    """The bridge's own part of a checkpoint."""

    def __init__(self, observer: Observer, meters: tuple[str, ...]) -> None:
        self._observer, self._meters = observer, meters
        self._held: deque[tuple[RoundRecord | StepRecord | Checkpoint, Solve | None]] = deque()
        self._solves: deque[Solve] = deque()
        self._first_pu: Floats | None = None
        self._answered_ns = -1
        self._notes: tuple[str, ...] = ()
        self.unrecorded: Callable[[], Solve] | None = None
        """Describes the power flow whose record comes next; None if it diverged."""
        self.confirmed = True
        """Whether the grid has borne the last prediction out."""

    @property
    def has_begun(self) -> bool:
        return bool(self._solves)

    @property
    def latest(self) -> Solve:
        return self._solves[-1]

    def in_force(self, time_ns: int) -> Solve:
        """The one that a power flow of the grid at `time_ns` answers."""
        earlier = (solve for solve in reversed(self._solves) if solve.shown_from_ns <= time_ns)
        return next(earlier, self._solves[0])

    def answer(self, solve: Solve, estimate: Estimate, time_ns: int) -> None:
        solve.estimate, self._answered_ns = estimate, time_ns

    def release(self, time_ns: int) -> None:
        """Pass on what no power flow of the grid at `time_ns` or later can change."""
        oldest = self.in_force(time_ns)
        while self._solves[0] is not oldest:
            self._solves.popleft()

        def is_final(record: object) -> bool:
            if isinstance(record, StepRecord):
                return round((record.time_s + record.duration_s) * NS_PER_S) <= time_ns
            return isinstance(record, RoundRecord) and record.round < oldest.round

        final = [k for k, (record, _) in enumerate(self._held) if is_final(record)]
        self._pass_on(final[-1] + 1 if final else 0)

    def _pass_on(self, count: int) -> None:
        for _ in range(count):
            record, solve = self._held.popleft()
            estimate = solve.estimate if solve else None
            if isinstance(record, RoundRecord):
                record = self.revise.round(record, estimate) if estimate else record
                self._first_pu = record.v_pu if self._first_pu is None else self._first_pu
                self._observer.round(record)
            elif isinstance(record, StepRecord):
                self._pass_step_on(self.revise.step(record, solve, estimate) if solve else record)
            else:
                self._observer.checkpoint(record)

    def _pass_step_on(self, record: StepRecord) -> None:
        if not self._notes and self._answered_ns < round(record.time_s * NS_PER_S):
            self._notes = (
                f"Some load steps had no reading from the grid (first step {record.step}), so "
                "their results are predictions; see readings.csv.",
            )
        first_pu, self._first_pu = self._first_pu, None
        record = replace(
            record,
            v_first_pu=record.v_pu if first_pu is None else first_pu,
            status=self._status(record.status),
            notes=(*record.notes, *self._notes),
        )
        self._observer.step(record)

    def _status(self, verdict: str) -> str:
        return "max_rounds" if verdict == "converged" and not self.confirmed else verdict

    def start(self, info: RunInfo) -> None:
        self._observer.start(replace(info, meters=self._meters))

    def round(self, record: RoundRecord) -> None:
        solve, self.unrecorded = self.unrecorded() if self.unrecorded else None, None
        if solve:
            solve.round, solve.step = record.round, record.step
            solve.shown_from_ns = round(record.time_s * NS_PER_S)
            self._solves.append(solve)
        self._held.append((record, solve))

    def step(self, record: StepRecord) -> None:
        self._held.append((record, self.latest))

    def checkpoint(self, state: Checkpoint) -> None:
        self._held.append((state | self.state(), None))

    def finish(self, status: str) -> None:
        self._pass_on(len(self._held))
        self._observer.finish(self._status(status))

    def fail(self, message: str) -> None:
        self._observer.fail(message)
