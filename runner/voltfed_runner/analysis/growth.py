"""Grows a new unit at a bus until the first limit breaks."""

import numpy as np
from scipy import sparse

from voltfed.arrays import Complexes, Floats, Ints
from voltfed.network.feeder import GROUND
from voltfed.problem.limits.base import Bounds
from voltfed.problem.limits.current import Current
from voltfed.problem.limits.voltage import Voltage
from voltfed_runner.analysis.response import Response, limit_name, sides_and_tolerances

LONGEST_STEP_PU = 0.08
"""Of the unit's own voltage. The voltages are not linear over much more."""
SETTLED, SETTLED_PU = 1e-3, 2e-5
"""Of the last step in kW, as a share, and in the voltages. Each step gains a digit or more."""
MOST_STEPS = 40
NO_POWER_FLOW = "no power flow beyond"


class Growth:
    """Newton's method on the power flow and the size together.

    Each step goes as far as the nearest limit's tangent allows. A voltage rises ever more slowly,
    peaks and falls, so its tangent never leads past the first size at which it breaks its limit.
    A limit that is already broken may get worse by no more than its tolerance.
    """

    def __init__(self, response: Response) -> None:
        self._response, point = response, response.point
        fast = [own for own in response.limits if isinstance(own, Voltage | Current)]
        self._slow = [own for own in response.limits if not isinstance(own, Voltage | Current)]
        self._bounds = response.bounds(response.v_pu, fast + self._slow)
        value, low, high, tolerance = sides_and_tolerances(self._bounds)
        self._low, self._high = (
            np.minimum(low, value - tolerance),
            np.maximum(high, value + tolerance),
        )
        self.broken = int((np.fmax(low - value, value - high) > tolerance).sum())
        """How many limits are not met before anything is added."""
        y, area = point.conductors.y_siemens, point.area
        y = y if point.conductor_change is None else y + point.conductor_change
        rows = [y[own.conductors] * area.base_v for own in fast if isinstance(own, Current)]
        self._phasors = sparse.csr_array(
            sparse.vstack([area.monitors.matrix(len(area.nodes)), *rows])
        )
        """From the voltages to the limited phasors, which are linear in them."""

    def capacity(self, first: Ints, second: Ints, kva_per_kw: complex) -> tuple[float, str]:
        """In kW, and its limit. The unit has a leg between each `first` and `second` node."""
        response, legs = self._response, np.arange(len(first))
        into = np.zeros((len(response.v_pu) + 1, len(legs)), complex)
        into[first, legs], into[second, legs] = 1, -1
        nodes = np.setdiff1d(np.append(first, second), [GROUND])
        across, by_amps = into[nodes].T.real, response.answer(np.hstack([into, 1j * into])[:-1])
        rows = np.ascontiguousarray(by_amps.T).view(float)
        own_by_amps, share = across @ by_amps[nodes], kva_per_kw / len(legs)
        v_pu, size_kw, amps, sizes_kw = response.v_pu, 0.0, np.zeros(len(legs), complex), []
        for _ in range(MOST_STEPS):
            # A leg injects conj(S / v), which changes by -conj(S / v^2) conj(dv) + conj(dS / v).
            volts = across @ v_pu[nodes]
            amps, turn = np.conj(size_kw * share / volts), np.conj(size_kw * share / volts**2)
            rest = 0 * v_pu
            if size_kw:
                (unbalanced := response.unbalanced(v_pu))[nodes] += amps @ across
                rest = response.answer(unbalanced)
            slopes = turn[:, None] * own_by_amps.conj()
            right = np.column_stack([-turn * np.conj(across @ rest[nodes]), np.conj(share / volts)])
            matrix = np.eye(2 * len(legs)) + np.vstack([slopes.real, slopes.imag])
            shares = np.linalg.solve(matrix, np.vstack([right.real, right.imag]))
            change, by_kw = (shares.T @ rows).view(complex)
            v_pu, moved_pu = v_pu + rest + change, abs(rest + change).max()
            step_kw, row, is_upper = self._room_kw(v_pu, by_kw)
            longest_kw = LONGEST_STEP_PU / abs(by_kw[nodes]).max()
            step_kw = float(np.clip(step_kw, -min(longest_kw, size_kw), longest_kw))
            v_pu, size_kw = v_pu + step_kw * by_kw, size_kw + step_kw
            if abs(step_kw) <= SETTLED * size_kw and moved_pu < SETTLED_PU and step_kw < longest_kw:
                return size_kw, limit_name(self._bounds, row, is_upper)
            sizes_kw.append(size_kw)
        # A load's model can jump at a limit, and the steps then go back and forth across that.
        is_near = moved_pu < LONGEST_STEP_PU / 10 and step_kw < longest_kw
        return min(sizes_kw[-6:]), limit_name(
            self._bounds, row, is_upper
        ) if is_near else NO_POWER_FLOW

    def _room_kw(self, v_pu: Complexes, by_kw: Complexes) -> tuple[float, int, bool]:
        """To the nearest limit along the tangents, that limit's row, and whether it is an upper."""
        phasors, by_phasor = self._phasors @ v_pu, self._phasors @ by_kw
        value = abs(phasors)
        slope = (phasors.conj() * by_phasor).real / (value + 1e-300)
        # A current's size is far from linear, so it goes by the chord to where it meets its limit.
        rated = slice(len(self._bounds[0].names), len(value))
        left, rate = self._high[rated] ** 2 - value[rated] ** 2, abs(by_phasor[rated]) ** 2
        along = slope[rated] * value[rated]
        chord = (along + np.sqrt((along**2 + rate * left).clip(0))) / (
            self._high[rated] + value[rated]
        )
        slope[rated] = np.where(left > 0, chord, slope[rated])
        for own in self._response.bounds(v_pu, self._slow) if self._slow else ():
            value, slope = np.append(value, own.value), np.append(slope, _slope(own, by_kw))
        room = np.where(slope > 0, self._high, self._low) - value
        room_kw = np.divide(room, slope, np.full(len(room), np.inf), where=slope != 0)
        row = int(room_kw.argmin())
        return float(room_kw[row]), row, bool(slope[row] > 0)


def _slope(bounds: Bounds, by_kw: Complexes) -> Floats:
    quantity = abs(bounds.quantity) if bounds.is_phasor else bounds.quantity
    change = np.zeros(max(quantity.columns.max(initial=0) + 1, 2 * len(by_kw)))
    change[: 2 * len(by_kw)] = np.ascontiguousarray(by_kw).view(float)
    return quantity.after(change) - quantity.value
