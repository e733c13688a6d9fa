"""The paper's Algorithm 1: projected gradient steps on the set-points and the duals.

Each round an RC updates its duals and sends their weighted sums up. The CC sends down the price
that all duals put on the region's root, and the RC adds its own limits' part and steps its
devices.
"""

from typing import NamedTuple

import numpy as np

from voltfed.arrays import Floats
from voltfed.control.frames import PARENT, Frame, Kind, Turn
from voltfed.control.measurement import Measurement
from voltfed.control.settings import Settings
from voltfed.network.area import Area
from voltfed.verdict import Verdict

SETTLED_PU = 5e-4
"""The stopping rule also needs the duals at rest: set-points stand still at their bounds too."""
STUCK_ROUNDS = 100
"""Rounds with still set-points and a violation, after which the limits count as infeasible."""


class Progress(NamedTuple):
    """What the stopping rule and the automatic steps need of an area."""

    round: float
    step_squared: float
    residual_pu: float
    violation_pu: float
    active: float
    """Limits that have a dual."""


class _AreaSteps:
    """The two updates that every area makes of its own variables."""

    def __init__(self, area: Area, settings: Settings, stiffness: Floats) -> None:
        self._settings = settings
        self._monitors = len(area.monitors.names)
        self.duals: Floats = np.zeros(2 * self._monitors)
        self._own_steps = 1.5 * np.tile(stiffness, 2) / (1 + settings.lag_rounds)
        self._deviation: Floats | None = None
        self._changed_round = 0
        self.progress = Progress(0, np.inf, 0, 0, 0)

    def step_duals(self, measurement: Measurement, others_active: float) -> Floats:
        """Returns (M,) the upper duals less the lower ones."""
        settings, conditions = self._settings, measurement.conditions
        if measurement.solved:
            excess = conditions.excess(measurement.v_squared)
            ascent = excess - settings.epsilon * self.duals if settings.epsilon else excess
            active = np.flatnonzero((self.duals > 0) | (ascent > 0))
            ascent = ascent[active]
            step: Floats | float
            if settings.step_dual is None:
                step = self._own_steps[active] / max(len(active) + others_active, 1)
            else:
                step = settings.step_dual
            change = np.maximum(step * ascent, -self.duals[active])
            self.duals[active] += change
            residual, violation = abs(change / step).max(initial=0) / 2, ascent.max(initial=0) / 2
        else:
            self.duals /= 2
            residual, violation = 1.0, 0.0
        moved = min(self.progress.step_squared, 1e30)
        if conditions.round != self._changed_round:
            at_rest = not self.duals.any() and not measurement.deviation.any()
            self._changed_round, moved = conditions.round, 0.0 if at_rest else 1e30
        count = int(np.count_nonzero(self.duals))
        self.progress = Progress(measurement.round, moved, residual, violation, count)
        return self.duals[self._monitors :] - self.duals[: self._monitors]

    def step_setpoints(self, measurement: Measurement, price: Floats) -> Floats:
        """The next set-points (D, 2), given the coupling term (2D,)."""
        fleet = measurement.conditions.fleet
        preferred = fleet.state.preferred
        if self._deviation is None or not self._settings.lag_rounds:
            self._deviation = measurement.deviation
        now = preferred + self._deviation
        if measurement.solved:
            step = self._settings.step_primal or 0.5 / fleet.state.weight
            result = fleet.descend(now, price.reshape(-1, 2), step)
        else:
            result = fleet.project(now / 2)
        self._deviation = result - preferred
        moved = (result - now).ravel()
        self.progress = self.progress._replace(step_squared=float(moved @ moved))
        return result


class PrimalDualRegion:
    """When the CC's answer is late or lost, the RC uses the last one, corrected for the change in
    its own sums through the impedance above its root. So it goes on protecting its region."""

    def __init__(self, area: Area, settings: Settings, stiffness: Floats) -> None:
        self._area, self._settings = area, settings
        self._steps = _AreaSteps(area, settings, stiffness)
        self._gradient = settings.region_gradient(area)
        self._upstream = settings.central_gradient(area.upstream) if area.upstream else None
        self._size = 2 * len(area.ports)
        self._port_prices = self._echo = self._sums = np.zeros(self._size)
        self._schur = np.zeros(0)
        self._others_active = 0.0
        self._number = 0
        self._pending: Measurement | None = None

    @property
    def duals(self) -> Floats:
        return self._steps.duals

    def restore(self, duals: Floats, others_active: int) -> None:
        self.duals[:], self._others_active = duals, others_active

    def turn(self, round: int, measurement: Measurement | None, frames: dict[int, Frame]) -> Turn:
        turn = Turn()
        if (frame := frames.get(PARENT)) and frame.number > self._number:
            self._number = frame.number
            self._port_prices, self._echo, others = frame.read((self._size,), (self._size,), ())
            self._others_active = float(others)
        if self._pending:
            turn.setpoints, turn.done = self._actuate(self._pending), True
            if self._pending.solved:
                turn.root_sums = self._gradient.root_sums(self._sums, self._port_prices)
            self._pending = None
        elif measurement and measurement.round > self._steps.progress.round:
            self._net = self._steps.step_duals(measurement, self._others_active)
            if measurement.solved:
                self._schur = self._gradient.update(measurement)
                self._sums = self._gradient.sums(self._net)
            parts = [self._sums, self._schur, np.array(self._steps.progress)]
            turn.frames[PARENT] = Frame(Kind.COUPLING, measurement.round, parts)
            self._pending = measurement
        return turn

    def _actuate(self, measurement: Measurement) -> Floats:
        if not measurement.solved:
            return self._steps.step_setpoints(measurement, np.zeros(0))
        port_prices, unseen = self._port_prices, self._sums - self._echo
        if unseen.any() and self._upstream and self._area.upstream:
            self._upstream.update(measurement.of_upstream(self._area.upstream), [self._schur])
            port_prices = port_prices + self._upstream.prices(np.zeros(0), unseen)[1]
        return self._steps.step_setpoints(
            measurement, self._gradient.prices(self._net, port_prices)
        )


class PrimalDualCentral:
    """The CC works with the newest sums that it has from each region."""

    def __init__(self, area: Area, settings: Settings, stiffness: Floats) -> None:
        self._settings = settings
        self._steps = _AreaSteps(area, settings, stiffness)
        self._gradient = settings.central_gradient(area)
        self._sums = [np.zeros(2 * count) for count in area.port_counts]
        self._schur = [np.zeros(0) for _ in area.port_counts]
        self._progress = np.zeros((len(area.port_counts), len(Progress._fields)))
        self._still = 0

    @property
    def duals(self) -> Floats:
        return self._steps.duals

    def restore(self, duals: Floats, others_active: int) -> None:
        self.duals[:] = duals

    def turn(self, round: int, measurement: Measurement | None, frames: dict[int, Frame]) -> Turn:
        for k, frame in frames.items():
            if frame.number > self._progress[k, 0]:
                size = len(self._sums[k])
                schur = (size, size) if frame.size(1) else (0,)
                parts = frame.read((size,), schur, (len(Progress._fields),))
                self._sums[k], self._schur[k], self._progress[k] = parts
        turn = Turn(done=True)
        if measurement is None or measurement.round <= self._steps.progress.round:
            return turn
        net = self._steps.step_duals(measurement, self._progress[:, -1].sum())
        table = np.vstack([self._steps.progress, self._progress])
        total, worst = Progress(*table.sum(axis=0).tolist()), Progress(*table.max(axis=0).tolist())
        price = np.zeros(0)
        if measurement.solved:
            self._gradient.update(measurement, self._schur)
            all_sums = np.concatenate([price, *self._sums])
            price, port_prices = self._gradient.prices(net, all_sums)
            turn.child_prices, start = self._gradient.root_prices(port_prices, all_sums), 0
            for k, sums in enumerate(self._sums):
                others = total.active - self._progress[k, -1]
                parts = [port_prices[start : start + len(sums)], sums, others]
                turn.frames[k] = Frame(Kind.COUPLING, measurement.round, parts)
                start += len(sums)
        turn.setpoints = self._steps.step_setpoints(measurement, price)
        turn.judged_round = int(table[:, 0].min())
        turn.verdict = self._judge(measurement, total, worst)
        return turn

    def _judge(self, measurement: Measurement, total: Progress, worst: Progress) -> Verdict:
        """The paper's rule, ``|u(t+1) - u(t)| < stop_kw``, on the last step."""
        settings = self._settings
        still = total.step_squared < settings.stop_kw**2 and measurement.conditions.controlled
        self._still = self._still + 1 if still else 0
        tolerance = SETTLED_PU + 3 * settings.noise_pu
        if still and worst.residual_pu <= tolerance:
            return Verdict.CONVERGED
        if (
            self._still >= STUCK_ROUNDS * (1 + settings.lag_rounds)
            and worst.violation_pu > tolerance
        ):
            return Verdict.INFEASIBLE
        return Verdict.RUNNING
