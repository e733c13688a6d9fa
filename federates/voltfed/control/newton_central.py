"""The CC's side of Newton on the duals: it carries plans out over links that may fail."""

from collections.abc import Generator

import numpy as np

from voltfed.arrays import Floats
from voltfed.control.actuator import Actuator
from voltfed.control.frames import Frame, Kind, Turn
from voltfed.control.measurement import Measurement
from voltfed.control.newton_area import Summary
from voltfed.control.newton_plan import Answers, Decision, Planner, Request
from voltfed.control.settings import Settings
from voltfed.network.area import Area
from voltfed.verdict import Verdict


class NewtonCentral:
    """Each request is repeated once a round until every region has answered it.

    A region that stays silent is told to act ALONE, and plans go on without it. When it answers
    that, it is back in the next plan.
    """

    def __init__(self, area: Area, settings: Settings) -> None:
        self._planner = Planner(area, settings)
        self._timeout = settings.timeout_rounds
        self._regions = range(len(area.port_counts))
        self._requests = {k: Frame(Kind.HOLD, 0, [[0]]) for k in self._regions}
        self._answers: Answers = {}
        self._steps: Generator[Request, Answers, Decision] | None = None
        self._alone: set[int] = set()
        self._returning: set[int] = set()
        self._actuator = Actuator()
        self._number = self._round = self._waited = self._earliest = self._judged_round = 0

    @property
    def duals(self) -> Floats:
        return self._planner.own.duals

    def restore(self, duals: Floats, others_active: int) -> None:
        self.duals[:] = duals

    def turn(self, round: int, measurement: Measurement | None, frames: dict[int, Frame]) -> Turn:
        repeat, self._round = round != self._round, round
        self._waited += repeat
        number, turn = self._number, Turn()
        for k, frame in frames.items():
            if frame.kind == Kind.ALONE and k in self._alone:
                self._returning.add(k)
            elif frame.number == self._number:
                self._answers[k] = frame
        missing = {k for k in self._regions if k not in self._alone and k not in self._answers}
        if any(answer.kind == Kind.ALONE for answer in self._answers.values()):
            self._hold(0)
        elif self._waited > self._timeout:
            self._alone |= missing or set(self._regions)
            self._returning.clear()
            self._hold(0)
        elif not missing:
            self._advance(measurement, turn)
            while self._steps and len(self._alone) == len(self._regions):
                self._advance(measurement, turn)
        if repeat or number != self._number:
            turn.frames = self._requests
        turn.setpoints = self._actuator.due(round, measurement)
        turn.done = self._steps is None
        return turn

    def _advance(self, measurement: Measurement | None, turn: Turn) -> None:
        """Everyone has answered: start a plan or go on with it."""
        try:
            if self._steps:
                self._ask(self._steps.send(self._answers))
            elif self._actuator.shown_by(measurement, self._earliest):
                self._start(measurement)
        except StopIteration as stop:
            self._finish(stop.value, turn)

    def _start(self, measurement: Measurement) -> None:
        shape = (len(Summary._fields),)
        regions = {k: Summary(*frame.read(shape)[0]) for k, frame in sorted(self._answers.items())}
        own = self._planner.own.summarise(measurement)
        summaries = [own, *regions.values()]
        self._judged_round = int(min(summary.round for summary in summaries))
        applied = int(max(summary.applied_round for summary in summaries))
        if self._judged_round < applied or self._returning:
            self._hold(applied)
        else:
            self._steps = self._planner.plan(own, regions)
            self._ask(next(self._steps))

    def _finish(self, decision: Decision, turn: Turn) -> None:
        self._steps, own = None, self._planner.own
        turn.verdict = Verdict.RUNNING if self._alone else decision.verdict
        turn.judged_round = self._judged_round
        if decision.kind == Kind.HOLD:
            self._hold(self._judged_round + 1)
            return
        commit = decision.kind == Kind.COMMIT
        self._actuator.ask(own.commit() if commit else own.retreat(decision.attempt))
        self._ask(
            (decision.kind, {k: [] if commit else [[decision.attempt]] for k in self._regions})
        )

    def _hold(self, earliest: int) -> None:
        """Drop any plan, and ask for summaries of round `earliest` or later."""
        self._steps, self._earliest = None, max(earliest, self._earliest)
        self._alone -= self._returning
        self._returning.clear()
        self._ask((Kind.HOLD, {k: [np.array([self._earliest])] for k in self._regions}))

    def _ask(self, request: Request) -> None:
        kind, parts = request
        self._number += 1
        self._answers, self._waited = {}, 0
        self._requests = {
            k: Frame(Kind.ALONE, self._number)
            if k in self._alone
            else Frame(kind, self._number, parts[k])
            for k in self._regions
        }
