"""Our model's power flows, kept until the outside grid can no longer answer them."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from voltfed.arrays import Checkpoint, Complexes, Floats, Ints
from voltfed.network.feeder import Branch
from voltfed.parties.records import Observer, RoundRecord, RunInfo, StepRecord
from voltfed.units import NS_PER_S

Moved = tuple[Branch, ...]
"""The change of each branch's admittance since the feeder was read."""


@dataclass(eq=False)
class Solve:
    """One power flow of the model."""

    v_pu: Complexes
    """(N,) without any correction."""
    head_kva: complex
    moved: Moved
    positions: Ints
    controlled: bool
    setpoints: Floats
    decided: Floats
    """The positions that are commanded."""
    correction_pu: Complexes
    """(N,) what the controllers were shown on top of `v_pu`."""
    round: int = 0
    step: int = 0
    shown_from_ns: int = 0
    """The grid's power flows from this time on have these set-points, until a later Solve's."""


class Estimate(NamedTuple):
    """The outside grid's state at one of its power flows."""

    v_pu: Complexes
    head_kva: complex
    moved: Moved
    positions: Ints


@dataclass
class _Held:
    record: RoundRecord | StepRecord | Checkpoint
    solve: Solve | None
    estimate: Estimate | None = None


class History:
    """The model's Observer. The model runs ahead of the grid, so its records are predictions. Each
    is held back until the grid has had its say, corrected, and only then passed to `observer`."""

    def __init__(self, observer: Observer) -> None:
        self._observer = observer
        self._held: deque[_Held] = deque()
        self._solves: deque[Solve] = deque()
        self._first_pu: Floats | None = None
        self.unrecorded: Solve | None = None
        """The power flow whose record comes next; None if it diverged."""
        self.revise: Callable[[Any, Estimate], Any] = lambda record, _: record
        self.estimate: Callable[[Solve], Estimate] | None = None
        """The best that is known of a power flow that the grid has not answered."""
        self.confirmed = True
        """Whether the grid has borne the last prediction out."""

    @property
    def latest(self) -> Solve:
        return self._solves[-1]

    def in_force(self, time_ns: int) -> Solve:
        """The one that a power flow of the grid at `time_ns` answers."""
        earlier = (solve for solve in reversed(self._solves) if solve.shown_from_ns <= time_ns)
        return next(earlier, self._solves[0])

    def answer(self, solve: Solve, estimate: Estimate) -> None:
        for held in self._held:
            if held.solve is solve:
                held.estimate = estimate

    def release(self, time_ns: int) -> None:
        """Pass on what no power flow of the grid at `time_ns` or later can change."""
        oldest = self.in_force(time_ns)
        while self._solves[0] is not oldest:
            self._solves.popleft()

        def is_final(record: object) -> bool:
            if isinstance(record, StepRecord):
                return round((record.time_s + record.duration_s) * NS_PER_S) <= time_ns
            return isinstance(record, RoundRecord) and record.round < oldest.round

        self._pass_on(
            max((k + 1 for k, h in enumerate(self._held) if is_final(h.record)), default=0)
        )

    def _pass_on(self, count: int) -> None:
        for _ in range(count):
            held = self._held.popleft()
            record, estimate = held.record, held.estimate
            if isinstance(record, RoundRecord):
                record = self.revise(record, estimate) if estimate else record
                self._first_pu = record.v_pu if self._first_pu is None else self._first_pu
                self._observer.round(record)
            elif isinstance(record, StepRecord):
                if not estimate and held.solve and self.estimate:
                    estimate = self.estimate(held.solve)
                record = self.revise(record, estimate) if estimate else record
                first_pu = record.v_pu if self._first_pu is None else self._first_pu
                self._first_pu = None
                status = record.status if self.confirmed else "max_rounds"
                self._observer.step(replace(record, v_first_pu=first_pu, status=status))
            else:
                self._observer.checkpoint(record)

    def start(self, info: RunInfo) -> None:
        self._observer.start(info)

    def round(self, record: RoundRecord) -> None:
        solve, self.unrecorded = self.unrecorded, None
        if solve:
            solve.round, solve.step = record.round, record.step
            solve.shown_from_ns = round(record.time_s * NS_PER_S)
            self._solves.append(solve)
        self._held.append(_Held(record, solve))

    def step(self, record: StepRecord) -> None:
        self._held.append(_Held(record, self.latest))

    def checkpoint(self, state: Checkpoint) -> None:
        self._held.append(_Held(state, None))

    def finish(self, status: str) -> None:
        self._pass_on(len(self._held))
        self._observer.finish(status if self.confirmed else "max_rounds")

    def fail(self, message: str) -> None:
        self._observer.fail(message)
