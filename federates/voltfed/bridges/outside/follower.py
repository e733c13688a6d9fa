"""Matches each of an outside grid's readings to the set-points that it answers."""

import logging
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from voltfed.arrays import Complexes, Floats
from voltfed.bridges.outside.correction import Correction
from voltfed.bridges.outside.gear import Gear
from voltfed.bridges.outside.history import History, Solve
from voltfed.bridges.outside.measurements import Measurements
from voltfed.bridges.outside.wiring import Wiring
from voltfed.bridges.signals.signal import Signal, capped, named
from voltfed.errors import MessageError
from voltfed.units import NS_PER_S

log = logging.getLogger(__name__)

NOTICEABLE_PU = 2e-3
"""A change that any grid would publish, however coarse its threshold or its solver."""
RESPONSE_RANGE = (0.05, 20.0)
"""The grid's response to the first commands, over the model's. Beyond it is no error of a model."""


class ReadingRecord(NamedTuple):
    """One reading, for the results. The voltages are the measured magnitudes."""

    time_s: float
    round: int
    """The round whose set-points were in force."""
    voltages: int
    v_min_pu: float
    v_max_pu: float
    prediction_error_pu: float
    """The worst gap between a measurement and what the controllers expected."""
    estimate_error_pu: float
    """The same for the corrected voltages, which go into the results."""


class Follower:
    """HELICS does not say when a value was sent, only that it was since we last looked. Commands
    are sent only when we look, so that is enough to tell which of them the grid had."""

    def __init__(
        self,
        wiring: Wiring,
        measurements: Measurements,
        history: History,
        correction: Correction,
        gear: Gear,
        on_reading: Callable[[ReadingRecord], None],
    ) -> None:
        self._wiring, self._pace, self._on_reading = wiring, wiring.pace, on_reading
        self._measurements, self._history = measurements, history
        self._correction, self._gear = correction, gear
        self.answered: Solve | None = None
        """The power flow that the last reading answered."""
        self.answered_ns = -1
        """The time of the grid's power flow behind that reading."""
        self._answers: dict[Signal, Solve] = {}
        self._measured_pu: Floats = np.zeros(0)
        self._response_checked = not wiring.commands or bool(gear.hidden)
        self._content_ns = 0
        """With publication on change: when silence last meant that nothing had changed."""

    def confirms(self, solve: Solve) -> bool:
        """Whether every voltage that the grid publishes has answered `solve`."""
        return bool(self._answers) and all(each is solve for each in self._answers.values())

    def read(self, solved_ns: int, scheduled: bool) -> None:
        """Take in what has arrived of the grid's power flow at `solved_ns`. If one was `scheduled`
        then, a grid that publishes on change may also have answered by saying nothing."""
        measurements = self._measurements
        self._history.release(solved_ns)
        solve, fresh = self._history.in_force(solved_ns), list(dict.fromkeys(measurements.fresh))
        self._check(solve)
        measurements.fresh = []
        spoke = any(signal.quantity == "voltage" for signal in fresh)
        if self._pace.on_change and (spoke or (scheduled and self._may_be_quiet(solve))):
            fresh, self._content_ns = list(measurements.heard_ns), solved_ns
        elif not spoke:
            return
        if spoke or (self.answered and _same_commands(solve, self.answered)):
            self._learn(solve, fresh, solved_ns)
        self._answers |= {signal: solve for signal in fresh if signal.quantity == "voltage"}
        self.answered_ns = solved_ns

    def _may_be_quiet(self, solve: Solve) -> bool:
        """Old values answer no new set-points, unless those hardly differ from the old."""
        if self.answered is None:
            return False
        change_pu = self._magnitudes(solve.v_pu) - self._magnitudes(self.answered.v_pu)
        return _same_commands(solve, self.answered) or abs(change_pu).max() < NOTICEABLE_PU

    def _magnitudes(self, v_pu: Complexes) -> Floats:
        return abs(self._wiring.sensors.matrix @ v_pu)

    def _learn(self, solve: Solve, fresh: list[Signal], solved_ns: int) -> None:
        measurements = self._measurements
        reading, current = measurements.reading(), measurements.covered(fresh)
        measured_pu = np.where(current[0], abs(reading.v_pu), np.nan)
        if np.isnan(measured_pu).all():
            return
        self._check_response(solve, measured_pu)
        estimate = self._correction.learn(solve, reading, current, measurements.positions)
        self._history.answer(solve, estimate)
        self.answered, self._measured_pu = solve, measured_pu
        errors_pu = (
            float(np.nanmax(abs(measured_pu - self._magnitudes(v_pu))))
            for v_pu in (solve.v_pu + solve.correction_pu, estimate.v_pu)
        )
        count, least, most = np.isfinite(measured_pu).sum(), *np.nanquantile(measured_pu, [0, 1])
        when = solved_ns / NS_PER_S, solve.round
        self._on_reading(ReadingRecord(*when, int(count), float(least), float(most), *errors_pu))

    def _check(self, solve: Solve) -> None:
        measurements = self._measurements
        doubts = list(measurements.doubts(solve.v_pu, solve.head_kva))
        for signal in (s for s in measurements.fresh if s.quantity in ("tap", "capacitor")):
            for k in signal.targets.tolist():
                if doubt := self._gear.doubt(k, measurements.positions[k]):
                    name = named(measurements.prefix, signal)
                    doubts.append((signal, f"the measurement {name} {doubt}"))
        if doubts:
            self._object("\n".join(capped(doubts)))

    def _check_response(self, solve: Solve, measured_pu: Floats) -> None:
        """A wrong unit or sign in the commands shows in the grid's first answer to them, provided
        that nothing else has changed: neither the load step, nor a tap of the grid's own."""
        before = self.answered
        if self._response_checked or before is None or before.step != solve.step:
            return
        actual = measured_pu - self._measured_pu
        expected = (self._magnitudes(solve.v_pu) - self._magnitudes(before.v_pu))[~np.isnan(actual)]
        if _same_commands(solve, before) or abs(expected).max(initial=0) < NOTICEABLE_PU:
            return
        self._response_checked = True
        ratio = expected @ actual[~np.isnan(actual)] / (expected @ expected)
        if not RESPONSE_RANGE[0] < ratio < RESPONSE_RANGE[1]:
            cause = "check the commands' unit and scale"
            if abs(ratio) <= RESPONSE_RANGE[0]:
                cause += ", and bridge.lag if the grid answers a period late"
            elif ratio < 0:
                cause = "check the commands' sign"
            self._object(
                f"the first commands should have moved the voltages by up to "
                f"{abs(expected).max():.3g} pu, and moved them {ratio:.3g} times that: {cause}"
            )

    def _object(self, message: str) -> None:
        if self._wiring.strict:
            raise MessageError(f"{message}\n(If the values are right, set bridge.strict = false.)")
        log.warning(message)

    def overdue(self, now_ns: int, at_end: bool) -> str | None:
        """What has been waited for too long, if anything has. At the end, what never came."""
        measurements, pace = self._measurements, self._pace
        since_ns = now_ns - pace.max_gap_ns
        heard_ns, gap = measurements.heard_ns, f"{pace.max_gap_ns / NS_PER_S:g} s (bridge.max_gap)"
        never = [s for s in measurements.expected if s not in heard_ns and not s.optional]
        if (never or self.answered is None) and (at_end or since_ns > 0):
            names = named(measurements.prefix, *(never or measurements.expected))
            return f"no value has come from {names} by {now_ns / NS_PER_S:g} s"
        if pace.on_change:
            if self._content_ns < since_ns:
                return f"the grid has not answered new commands for more than {gap}"
        elif late := [signal for signal, time_ns in heard_ns.items() if time_ns < since_ns]:
            return (
                f"no value has come from {named(measurements.prefix, *late)} for more than {gap}; "
                "if the grid publishes only what has changed, set bridge.on_change = true"
            )
        return None


def _same_commands(one: Solve, other: Solve) -> bool:
    return np.array_equal(one.setpoints, other.setpoints) and np.array_equal(
        one.positions, other.positions
    )
