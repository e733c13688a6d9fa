"""Matches each of an outside grid's readings to the set-points that it answers."""

import logging
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from voltfed.arrays import Complexes, Floats
from voltfed.bridges.outside.charges import Charges
from voltfed.bridges.outside.correction import Correction
from voltfed.bridges.outside.gear import Gear
from voltfed.bridges.outside.history import History, Solve
from voltfed.bridges.outside.measurements import Measurements
from voltfed.bridges.outside.wiring import Wiring
from voltfed.bridges.signals.signal import Signal, capped, named
from voltfed.errors import MessageError
from voltfed.network.monitors import DEAD_PU
from voltfed.units import NS_PER_S

log = logging.getLogger(__name__)

NOTICEABLE_PU = 2e-3
"""A change that any grid would publish, however coarse its threshold or its solver."""
NEGLIGIBLE_PU = 2e-5
"""A change for whose answer it is not worth waiting."""
CLEAR_RESPONSE_PU = 0.01
"""More than loads' dependence on voltage, which the model drops under control, can explain."""
RESPONSE_RANGE = (0.25, 3.0)
"""The grid's response to commands, over the model's. Beyond it is no mere error of a model."""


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
    are sent only when we look, so that is enough to tell which of them the grid had. Power flows
    before `first_ns` are not followed."""

    def __init__(
        self,
        wiring: Wiring,
        measurements: Measurements,
        history: History,
        correction: Correction,
        gear: Gear,
        charges: Charges,
        first_ns: int,
        on_reading: Callable[[ReadingRecord], None],
    ) -> None:
        self._wiring, self._pace, self._on_reading = wiring, wiring.pace, on_reading
        self._measurements, self._history = measurements, history
        self._correction, self._gear, self._charges = correction, gear, charges
        self.answered: Solve | None = None
        """The power flow that the last reading answered."""
        self._answers: dict[Signal, Solve] = {}
        self._baseline: tuple[Solve, Floats, Floats] | None = None
        """The load step's first reading, with the model's magnitudes and the measured ones."""
        self._response_checked = not wiring.commands or gear.moves_alone
        self._first_ns = self._content_ns = first_ns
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
        if self._pace.on_change and (
            spoke or (scheduled and self._is_answered_by_silence(solve, solved_ns))
        ):
            fresh, self._content_ns = list(measurements.heard_ns), solved_ns
        elif not spoke:
            return
        if spoke or (self.answered and solve.commands == self.answered.commands):
            self._learn(solve, fresh, solved_ns)
        self._answers |= {signal: solve for signal in fresh if signal.quantity == "voltage"}

    def _is_answered_by_silence(self, solve: Solve, solved_ns: int) -> bool:
        """Old values answer no new set-points. But a grid need never publish a small change, so
        after the longest wait its silence is taken for the answer to one."""
        if self.answered is None:
            return False
        waited = solved_ns - self._content_ns >= self._pace.max_gap_ns
        return self._unanswered_pu(solve) < (NOTICEABLE_PU if waited else NEGLIGIBLE_PU)

    def _unanswered_pu(self, solve: Solve) -> float:
        """How far the commands since the last reading should have moved the measured voltages."""
        if self.answered is None or solve.commands == self.answered.commands:
            return 0.0
        return float(abs(self._magnitudes(solve.v_pu) - self._magnitudes(self.answered.v_pu)).max())

    def _magnitudes(self, v_pu: Complexes) -> Floats:
        return abs(self._wiring.sensors.matrix @ v_pu)

    def _learn(self, solve: Solve, fresh: list[Signal], solved_ns: int) -> None:
        measurements = self._measurements
        reading = measurements.reading(fresh)
        measured_pu = np.where(abs(reading.v_pu) < DEAD_PU, np.nan, abs(reading.v_pu))
        if not (abs(measurements.reading(list(measurements.heard_ns)).v_pu) > DEAD_PU).any():
            raise MessageError(
                f"at {solved_ns / NS_PER_S:g} s every measured voltage is near 0: the grid is off "
                "or has collapsed; check the units of the measurements and of the commands"
            )
        if np.isnan(measured_pu).all():
            return
        self._charges.follow(solve, measurements.charges_kwh(fresh))
        estimate = self._correction.learn(
            solve, reading, measurements.positions, measurements.closed
        )
        believed_pu = np.where(self._correction.is_bad[: len(measured_pu)], np.nan, measured_pu)
        self._check_response(estimate.model, believed_pu)
        self._history.answer(solve, estimate, solved_ns)
        self.answered = solve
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
        """A wrong unit or sign in the commands shows in the grid's first clear answer to them, if
        nothing else has changed: neither the load step, nor a switch or tap of the grid's own."""
        model_pu, first = self._magnitudes(solve.v_pu), self._baseline and self._baseline[0]
        if not first or (first.step, first.opened) != (solve.step, solve.opened):
            self._baseline = solve, model_pu, measured_pu
        assert self._baseline is not None
        before, model_before_pu, before_pu = self._baseline
        if self._response_checked or solve.commands == before.commands:
            return
        both = ~np.isnan(measured_pu - before_pu)
        actual = (measured_pu - before_pu)[both]
        expected = (model_pu - model_before_pu)[both]
        most_pu, gap_pu = (
            float(abs(each).max(initial=0)) for each in (expected, actual - expected)
        )
        if most_pu < NOTICEABLE_PU or max(most_pu, gap_pu) < CLEAR_RESPONSE_PU:
            return
        ratio = float(expected @ actual / (expected @ expected))
        fits = RESPONSE_RANGE[0] < ratio < RESPONSE_RANGE[1]
        self._response_checked = fits or gap_pu >= CLEAR_RESPONSE_PU
        if self._response_checked and not fits:
            late = ", and bridge.lag" if abs(ratio) <= RESPONSE_RANGE[0] else ""
            self._object(
                f"the commands should have moved the voltages by up to {most_pu:.3g} pu, and moved "
                f"them {ratio:.2f} times that: check the commands' unit, sign and scale{late}"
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
        if (never or self.answered is None) and (at_end or since_ns > self._first_ns):
            names = named(measurements.prefix, *(never or measurements.expected))
            return f"no value has come from {names} by {now_ns / NS_PER_S:g} s"
        if pace.on_change and self.answered:
            unanswered_pu = self._unanswered_pu(self._history.in_force(now_ns))
            if self._content_ns < since_ns and unanswered_pu >= NOTICEABLE_PU:
                return f"the grid has not answered new commands for more than {gap}"
        elif not pace.on_change and (
            late := [signal for signal, time_ns in heard_ns.items() if time_ns < since_ns]
        ):
            return (
                f"no value has come from {named(measurements.prefix, *late)} for more than {gap}; "
                "if the grid publishes only what has changed, set bridge.on_change = true"
            )
        return None
