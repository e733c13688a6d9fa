"""An RC's side of Newton on the duals: it answers the CC, and acts alone when it cannot."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from voltfed.arrays import Floats, Ints
from voltfed.control.actuator import Actuator
from voltfed.control.basis import Basis
from voltfed.control.frames import Frame, Kind, Turn
from voltfed.control.measurement import Measurement
from voltfed.control.newton_area import AreaPlan, Stance
from voltfed.control.newton_plan import Planner
from voltfed.control.settings import Settings
from voltfed.errors import MessageError
from voltfed.network.area import Area


class _Answerer:
    """Answers the requests that make up one plan."""

    def __init__(self, area: Area, settings: Settings) -> None:
        self.plan = AreaPlan(area, settings)
        self._gradient = settings.region_gradient(area)
        self._size, self._devices = 2 * len(area.ports), len(area.devices)

    def answer(self, request: Frame) -> list[ArrayLike]:
        plan = self.plan
        if request.kind == Kind.LINEARISE:
            (stance,) = request.read((len(Stance._fields),))
            schur = self._gradient.update(plan.measurement)
            self._basis = Basis(self._devices)
            self._basis.add(self._gradient.port_rows())
            return [schur, *self._add(plan.begin(Stance(*abs(stance))))]
        if request.kind == Kind.PROBE:
            lengths, ports, own, moves = request.read((-1,), (self._size,), plan.rows.shape, ())
            d_price = np.concatenate([ports, own]) @ self._basis.rows
            totals, du = plan.probe(lengths, d_price, own * moves)
            return [totals, du @ self._basis.rows[: self._size].T]
        length, x = request.read((), (self._size,))
        new, gradient, outlook = plan.check(self._gradient.forward(plan.move(float(length)), x))
        return [*self._add(new), gradient, self._basis.gram(plan.elasticity()), outlook]

    def _add(self, rows: Ints) -> tuple[Floats, Floats]:
        sums = [np.zeros((0, self._size))]
        for selection in self.plan.selections(rows):
            own, at_ports = self._gradient.rows(selection)
            self._basis.add(own.T)
            sums.append(at_ports.T)
        return np.concatenate(sums), self.plan.describe(rows)


class _Island:
    """An RC without its CC. It keeps the last agreed deviation, and adds what its limits need.

    The rest of the feeder is one impedance to it. Other regions may be answering the same voltages,
    so it takes half of each step.
    """

    def __init__(self, area: Area, upstream: Area, settings: Settings, held: Floats) -> None:
        self._region = _Answerer(area, settings)
        self._planner = Planner(upstream, settings)
        self._upstream, self._held = upstream, held

    def deviation(self, measurement: Measurement) -> Floats | None:
        """(D, 2) from the preferred set-points; None to stay."""
        fleet = measurement.conditions.fleet
        preferred, plan = fleet.state.preferred, self._region.plan
        held = fleet.project(preferred + self._held)
        conditions = replace(
            measurement.conditions, fleet=fleet.with_bounds(held, fleet.state.low, fleet.state.high)
        )
        steps = self._planner.plan(
            self._planner.own.summarise(measurement.of_upstream(self._upstream)),
            {0: plan.summarise(replace(measurement, conditions=conditions))},
        )
        try:
            kind, parts = next(steps)
            while True:
                answer = self._region.answer(Frame(kind, 0, parts[0]))
                kind, parts = steps.send({0: Frame(kind, 0, answer)})
        except StopIteration as stop:
            decision = stop.value
        if decision.kind == Kind.RETREAT:
            return held + plan.retreat(decision.attempt) - preferred
        if decision.kind == Kind.COMMIT:
            return (plan.setpoints + measurement.setpoints) / 2 - preferred
        return None


_AFTER = {
    Kind.LINEARISE: (Kind.HOLD, Kind.COMMIT, Kind.RETREAT, Kind.PROBE, Kind.MOVE),
    Kind.PROBE: (Kind.LINEARISE, Kind.PROBE, Kind.MOVE),
    Kind.MOVE: (Kind.PROBE,),
    Kind.COMMIT: (Kind.MOVE, Kind.PROBE),
    Kind.RETREAT: (Kind.HOLD, Kind.COMMIT, Kind.RETREAT),
}
"""The answered requests that each request may follow. HOLD and ALONE may come at any time."""


class NewtonRegion:
    """HOLD, COMMIT and RETREAT are answered with a summary of the first measurement that shows
    their effect. Every answer, and set-points not yet acknowledged, are repeated once a round."""

    def __init__(self, area: Area, settings: Settings) -> None:
        self._area, self._settings = area, settings
        self._region = _Answerer(area, settings)
        self._request = Frame(Kind.HOLD, 0)
        self._answer: Frame | None = None
        self._island: _Island | None = None
        self._actuator = Actuator()
        self._earliest = 0
        self._round = self._silence = self._island_round = 0

    @property
    def duals(self) -> Floats:
        return self._region.plan.duals

    def restore(self, duals: Floats, others_active: int) -> None:
        self.duals[:] = duals

    def turn(self, round: int, measurement: Measurement | None, frames: dict[int, Frame]) -> Turn:
        repeat, self._round = round != self._round, round
        self._silence += repeat
        request = frames.get(0)
        heard = request is not None and request.number >= self._request.number
        if request is not None and heard:
            self._silence = 0
            if request.number > self._request.number:
                self._accept(request, measurement)
                repeat = True
        if self._silence > self._settings.timeout_rounds and self._request.kind != Kind.ALONE:
            self._accept(Frame(Kind.ALONE, self._request.number), measurement)

        turn = Turn()
        if self._request.kind == Kind.ALONE:
            self._act_alone(measurement)
            if heard and measurement and round - measurement.round < self._settings.timeout_rounds:
                turn.frames[0] = Frame(Kind.ALONE, self._request.number)
        else:
            if self._answer is None and self._actuator.shown_by(measurement, self._earliest):
                summary = self._region.plan.summarise(measurement)
                self._answer, repeat = (
                    Frame(self._request.kind, self._request.number, [summary]),
                    True,
                )
            if self._answer and repeat:
                turn.frames[0] = self._answer
        turn.setpoints = self._actuator.due(round, measurement)
        turn.done = self._answer is None
        return turn

    def _accept(self, request: Frame, measurement: Measurement | None) -> None:
        kind, plan = request.kind, self._region.plan
        if self._request.kind == Kind.ALONE and kind != Kind.HOLD:
            kind = Kind.ALONE
        elif kind == Kind.COUPLING or (
            kind in _AFTER and (self._answer is None or self._request.kind not in _AFTER[kind])
        ):
            raise MessageError(
                f"{request.origin}: {kind.name} cannot follow {self._request.kind.name}"
            )
        self._request, self._answer = replace(request, kind=kind), None
        if kind == Kind.ALONE:
            self._act_alone(measurement)
            return
        self._island = None
        if kind == Kind.HOLD:
            self._earliest = int(request.read(())[0])
        elif kind == Kind.COMMIT:
            self._actuator.ask(plan.commit())
        elif kind == Kind.RETREAT:
            self._actuator.ask(plan.retreat(int(request.read(())[0])))
        else:
            self._answer = Frame(kind, request.number, self._region.answer(request))

    def _act_alone(self, measurement: Measurement | None) -> None:
        upstream = self._area.upstream
        if upstream is None or not self._actuator.shown_by(measurement, self._island_round + 1):
            return
        if self._island is None:
            self._island = _Island(self._area, upstream, self._settings, measurement.deviation)
        self._island_round = measurement.round
        if (deviation := self._island.deviation(measurement)) is not None:
            self._actuator.ask(deviation)
