"""A controller anywhere in the tree: it carries plans out over links that may fail.

Each request is repeated until it is answered. A child that stays silent is told to act ALONE, and
plans go on without it; when it answers that, it is back in the next plan. A controller that hears
nothing from above leads its own subtree meanwhile.
"""

from collections.abc import Sequence
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from voltfed.arrays import Floats
from voltfed.control.actuator import Actuator, Command
from voltfed.control.frames import PARENT, Frame, Kind, Record, Turn
from voltfed.control.measurement import Measurement
from voltfed.control.optimiser.messages import KINDS_OF_LIMIT, Decision, Summary, merged, unpacked
from voltfed.control.optimiser.planner import Planner
from voltfed.control.optimiser.subtree import Exchange, Model, Request, Subtree
from voltfed.control.settings import Settings
from voltfed.errors import MessageError
from voltfed.verdict import Verdict

_AFTER = {
    Kind.POSE: (Kind.DECIDE, Kind.FINISH),
    Kind.START: (Kind.POSE, Kind.CORRECT),
    Kind.PREDICT: (Kind.START, Kind.ADVANCE),
    Kind.CORRECT: (Kind.PREDICT,),
    Kind.ADVANCE: (Kind.CORRECT,),
    Kind.FINISH: (Kind.CORRECT,),
}
"""The answered requests that each may follow. DECIDE and ALONE may come at any time."""


class Owner(Model, Protocol):
    """The area that a controller decides for."""

    duals: Floats
    record: Record | None

    def summarise(
        self, measurement: Measurement | None, below: Summary | None, alone: bool
    ) -> Floats: ...

    def decide(self, decision: Decision) -> Command | None: ...


class Coordinator:
    """`depth` counts the controllers above it. Peers are its `children` 0, 1... and `PARENT`."""

    def __init__(
        self, model: Owner, settings: Settings, children: int, depth: int, has_grid: bool = True
    ) -> None:
        self._has_grid = has_grid
        self._model, self._settings, self._has_parent = model, settings, depth > 0
        self._subtree, self._actuator = Subtree(model), Actuator()
        self._children = range(children)
        self._patience = max(settings.timeout_rounds * 0.7**depth, 2)
        """Rounds to wait for a child: fewer than the controller above waits for this one."""
        self._measurement: Measurement | None = None
        self._verdict: Decision | None = None
        self._round = self._earliest = 0

        self._request = Frame(Kind.DECIDE, 0)
        """The parent's newest."""
        self._answer: Frame | None = None
        self._silence = 0

        self._asked = {k: Frame(Kind.DECIDE, 0, [Decision()]) for k in self._children}
        self._answers: dict[int, Frame] = {}
        self._alone: set[int] = set()
        self._returning: set[int] = set()
        self._number = self._waited = 0

        self._work: Exchange[Sequence[ArrayLike]] | None = None
        self._waits = False
        """For a measurement, and not for the children."""
        self._begin(self._gather() if self._has_parent else self._lead(None))

    @property
    def duals(self) -> Floats:
        return self._model.duals

    def restore(self, duals: Floats, others_active: int) -> None:
        self.duals[:] = duals

    def turn(self, round: int, measurement: Measurement | None, frames: dict[int, Frame]) -> Turn:
        new_round, self._round, self._measurement = round != self._round, round, measurement
        self._waited += new_round
        self._silence += new_round
        number, answer = self._number, self._answer
        heard = self._has_parent and self._hear_parent(frames.pop(PARENT, None))
        self._hear_children(frames)
        self._go_on()
        turn, lossy = Turn(), self._settings.lag_rounds > 0
        if lossy or number != self._number:
            turn.frames = {
                k: frame for k, frame in self._asked.items() if new_round or k not in self._answers
            }
        if self._request.kind == Kind.ALONE:
            if heard and measurement and round - measurement.round < self._settings.timeout_rounds:
                turn.frames[PARENT] = Frame(Kind.ALONE, self._request.number)
        elif self._answer and (lossy or self._answer is not answer):
            turn.frames[PARENT] = self._answer
        if command := self._actuator.due(round, measurement):
            turn.setpoints, turn.positions = command
        if decision := self._verdict:
            turn.verdict, turn.judged_round = (
                Verdict(int(decision.verdict)),
                int(decision.judged_round),
            )
        turn.record, self._model.record, self._verdict = self._model.record, None, None
        turn.done = self._waits
        return turn

    def _hear_parent(self, request: Frame | None) -> bool:
        heard = request is not None and request.number >= self._request.number
        if request is not None and heard:
            self._silence = 0
            if request.number > self._request.number:
                self._accept(request)
        if self._silence > self._settings.timeout_rounds and self._request.kind != Kind.ALONE:
            self._accept(Frame(Kind.ALONE, self._request.number))
        return heard

    def _accept(self, request: Frame) -> None:
        kind, before = request.kind, self._request.kind
        if kind == Kind.ALONE or (before == Kind.ALONE and kind != Kind.DECIDE):
            self._request, self._answer = Frame(Kind.ALONE, request.number), None
            if before != Kind.ALONE:
                self._begin(self._lead(Decision()))
            return
        if kind != Kind.DECIDE and (self._answer is None or before not in _AFTER.get(kind, ())):
            raise MessageError(f"{request.origin}: {kind.name} cannot follow {before.name}")
        self._request, self._answer = request, None
        if kind != Kind.DECIDE:
            self._begin(self._subtree.answer(request))
            return
        decision = Decision(*request.read((len(Decision._fields),))[0].tolist())
        if decision.verdict not in (-1, *Verdict):
            raise MessageError(f"{request.origin}: the verdict cannot be {decision.verdict:g}")
        self._begin(self._gather(Decision(decision.earliest) if before == Kind.ALONE else decision))

    def _hear_children(self, frames: dict[int, Frame]) -> None:
        for k, frame in frames.items():
            if frame.kind == Kind.ALONE and k in self._alone:
                self._returning.add(k)
            elif frame.number == self._number:
                self._answers[k] = frame
        missing = set(self._children) - self._alone - self._answers.keys()
        if self._waits:  # It has no measurement to plan from, so all are better off alone.
            missing = set(self._children) - self._alone
        if timed_out := bool(missing) and self._waited > self._patience:
            self._alone |= missing
            self._returning.clear()
        if timed_out or any(answer.kind == Kind.ALONE for answer in self._answers.values()):
            self._drop_the_plan()

    def _drop_the_plan(self) -> None:
        if not self._has_parent or self._request.kind == Kind.ALONE:
            self._begin(self._lead(Decision()))
        elif self._request.kind == Kind.DECIDE:
            self._answer = None
            self._begin(self._gather(Decision()))
        else:  # The answer ALONE has the parent drop its plan too.
            self._work, self._answers, self._answer = (
                None,
                {},
                Frame(Kind.ALONE, self._request.number),
            )

    def _begin(self, work: Exchange[Sequence[ArrayLike]]) -> None:
        self._work, self._waits = work, True
        self._go_on()

    def _go_on(self) -> None:
        """Run the work in hand until it has to wait."""
        while self._work and (
            self._waits or len(self._answers) + len(self._alone) == len(self._children)
        ):
            try:
                request = next(self._work) if self._waits else self._work.send(self._answers)
            except StopIteration as stop:
                self._work, self._waits = None, False
                self._answer = Frame(self._request.kind, self._request.number, stop.value)
                return
            self._waits = request is None
            if request is None:
                return
            if request[1]:
                self._ask(request)
            if request[0] == Kind.DECIDE and request[1]:
                self._waits = True  # The children's summaries come no sooner than its own.

    def _ask(self, request: Request) -> None:
        kind, parts = request
        self._number += 1
        self._answers, self._waited = {}, 0
        self._asked = {
            k: Frame(Kind.ALONE, self._number)
            if k in self._alone
            else Frame(kind, self._number, parts[k])
            for k in self._children
        }

    def _gather(self, decision: Decision | None = None) -> Exchange[Sequence[ArrayLike]]:
        """Carry out a `decision`, and sum up the first measurements that show its effect."""
        if decision is not None:
            self._alone -= self._returning
            self._returning.clear()
            self._earliest = max(self._earliest, int(decision.earliest))
            if command := self._model.decide(decision):
                self._actuator.ask(command)
            if decision.verdict >= 0:
                self._verdict = decision
            yield Kind.DECIDE, {k: [decision] for k in self._children}
        while not self._is_measured():
            yield None
        self._waited = 0
        answers = yield Kind.DECIDE, {}
        self._subtree.children = sorted(answers)
        size = (len(Summary._fields) + len(KINDS_OF_LIMIT),)
        vectors = [answers[k].read(size)[0] for k in self._subtree.children]
        below = unpacked(Summary, merged(Summary, vectors))[0] if vectors else None
        own = self._model.summarise(self._measurement, below, self._request.kind == Kind.ALONE)
        total = merged(Summary, [own, *vectors])
        missing = Summary._fields.index("incomplete")
        total[missing] = max(total[missing], bool(self._alone))
        return [total]

    def _is_measured(self) -> bool:
        if self._has_grid:
            return self._actuator.shown_by(self._measurement, self._earliest)
        return self._round >= max(self._earliest, 1)

    def _lead(self, decision: Decision | None) -> Exchange[Sequence[ArrayLike]]:
        """Plan round after round, at the top of the tree."""
        planner = Planner(self._subtree, self._settings, alone=self._has_parent)
        restated = False
        while True:
            (vector,) = yield from self._gather(decision)
            now, worst = unpacked(Summary, np.asarray(vector))
            restated |= bool(now.restated)
            if -now.round < now.applied_round:  # Some have yet to see the others' set-points.
                decision = Decision(now.applied_round)
                continue
            decision = yield from planner.plan(now._replace(restated=restated), worst)
            restated = False
            verdict = (
                -1 if self._has_parent else Verdict.RUNNING if now.incomplete else decision.verdict
            )
            decision = decision._replace(
                earliest=1 - now.round, verdict=verdict, judged_round=-now.round
            )
