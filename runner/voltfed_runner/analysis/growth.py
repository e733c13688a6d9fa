"""Grows a new unit at a bus until the first limit breaks."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse

from voltfed.arrays import Complexes, Floats, Ints
from voltfed.network.feeder import GROUND
from voltfed.problem.limits.base import Bounds
from voltfed.problem.limits.current import Current
from voltfed.problem.limits.voltage import Voltage
from voltfed_runner.analysis.response import Jacobian, Response, limit_name, sides_and_tolerances

LONGEST_STEP_PU = 0.08
"""Of the unit's own voltage. The voltages are not linear over much more."""
STALE_PU = 0.01
"""A correction beyond this shows that the network must be linearised anew."""
SHORTEST_STEP_PU = 1e-3
"""If a step this short leads to no power flow, there is none beyond."""
SETTLED, SETTLED_PU = 1e-3, 2e-5
"""Of the last step in kW, as a share, and in the voltages. Each step gains a digit or more."""
MOST_STEPS, MOST_STEPS_BACK = 80, 6
NO_POWER_FLOW = "no power flow beyond"


_Side = tuple[int, bool]
"""A limit's row, and whether it is the upper one."""


class _Flow(NamedTuple):
    """The voltages with a unit of that size, and their change per kW."""

    v_pu: Complexes
    by_kw: Complexes
    size_kw: float


class _Unit:
    """It has a leg between each `first` and `second` node, and constant power."""

    def __init__(self, response: Response, first: Ints, second: Ints, kva_per_kw: complex) -> None:
        self._response, self._leg_kva_per_kw = response, kva_per_kw / len(first)
        into, legs = np.zeros((len(response.v_pu) + 1, len(first))), np.arange(len(first))
        into[first, legs], into[second, legs] = 1, -1
        self._into = into[:-1]
        self.nodes = np.setdiff1d(np.append(first, second), [GROUND])
        self._across = self._into[self.nodes].T
        self._linearise(response.jacobian)

    def _linearise(self, jacobian: Jacobian) -> None:
        """Find the voltages' answer to a real current in each leg, and to an imaginary one."""
        by_amps = jacobian.answer(np.hstack([self._into, 1j * self._into]))
        self._jacobian, self._legs_by_amps = jacobian, self._across @ by_amps[self.nodes]
        self._by_amps = np.ascontiguousarray(by_amps.T).view(float)  # Real products are quicker.

    def corrected(self, v_pu: Complexes, size_kw: float) -> tuple[_Flow, float]:
        """After one step towards the power flow at this size; and that step's length in pu."""
        correction, by_kw = self._newton_step(v_pu, size_kw)
        if abs(correction).max() > STALE_PU:
            self._linearise(self._response.linearised_at(v_pu))
            correction, by_kw = self._newton_step(v_pu, size_kw)
        return _Flow(v_pu + correction, by_kw, size_kw), abs(correction).max()

    def _newton_step(self, v_pu: Complexes, size_kw: float) -> tuple[Complexes, Complexes]:
        """The correction towards the power flow at this size, and the voltages' change per kW."""
        volts, kva = self._across @ v_pu[self.nodes], size_kw * self._leg_kva_per_kw
        network = np.zeros_like(v_pu)  # its correction, were the unit's currents to stay
        if size_kw:
            unbalanced = self._response.unbalanced(v_pu)
            unbalanced[self.nodes] += np.conj(kva / volts) @ self._across
            network = self._jacobian.answer(unbalanced)
        # A leg injects conj(S / v), which changes by -conj(S / v^2) conj(dv) + conj(dS / v).
        by_volts = -np.conj(kva / volts**2)
        feedback = by_volts[:, None] * self._legs_by_amps.conj()
        by_network = by_volts * np.conj(self._across @ network[self.nodes])
        direct = np.column_stack([by_network, np.conj(self._leg_kva_per_kw / volts)])
        amps = np.linalg.solve(
            np.eye(2 * len(volts)) - np.vstack([feedback.real, feedback.imag]),
            np.vstack([direct.real, direct.imag]),
        )
        own, by_kw = (amps.T @ self._by_amps).view(complex)
        return network + own, by_kw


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
        self._low = np.minimum(low, value - tolerance)
        self._high = np.maximum(high, value + tolerance)
        self.broken = np.array([low - value, value - high]) > tolerance
        """(2, R) the lower and the upper limits that are not met before anything is added."""
        y, area = point.conductors.y_siemens, point.area
        y = y if point.conductor_change is None else y + point.conductor_change
        rows = [y[own.conductors] * area.base_v for own in fast if isinstance(own, Current)]
        self._phasors = sparse.csr_array(
            sparse.vstack([area.monitors.matrix(len(area.nodes)), *rows])
        )
        """From the voltages to the limited phasors, which are linear in them."""

    def capacity(self, first: Ints, second: Ints, kva_per_kw: complex) -> tuple[float, str]:
        """In kW, and its limit. The unit has a leg between each `first` and `second` node."""
        unit = _Unit(self._response, first, second, kva_per_kw)
        v_pu, size_kw, longest_pu = self._response.v_pu, 0.0, LONGEST_STEP_PU
        solved: list[_Flow] = []
        for _ in range(MOST_STEPS):
            flow, error_pu = unit.corrected(v_pu, size_kw)
            has_turned = solved and np.vdot(solved[-1].by_kw, flow.by_kw).real < 0  # at the nose
            if has_turned or not error_pu < LONGEST_STEP_PU:
                flow, longest_pu = solved[-1], longest_pu / 2
                if longest_pu < SHORTEST_STEP_PU:
                    return flow.size_kw, NO_POWER_FLOW
            elif error_pu > STALE_PU:
                v_pu = flow.v_pu
                continue
            solved.append(flow)
            room_kw, limit, _ = self._room_kw(flow)
            longest_kw = longest_pu / abs(flow.by_kw[unit.nodes]).max()
            step_kw = float(np.clip(room_kw, -min(longest_kw, flow.size_kw), longest_kw))
            v_pu, size_kw = flow.v_pu + step_kw * flow.by_kw, flow.size_kw + step_kw
            if abs(room_kw) <= SETTLED * size_kw and error_pu < SETTLED_PU:
                return size_kw, self._name(*limit)
            if sum(a.size_kw > b.size_kw for a, b in pairwise(solved)) >= MOST_STEPS_BACK:
                break
        return self._bisected(unit, solved)

    def _bisected(self, unit: _Unit, solved: list[_Flow]) -> tuple[float, str]:
        """For steps that go back and forth: where a load's model jumps at a limit, or where a
        voltage is flat at first, as beside a source with no resistance."""
        low_kw, high_kw, name = 0.0, max(flow.size_kw for flow in solved), NO_POWER_FLOW
        while high_kw - low_kw > SETTLED * max(high_kw, 1e-3):
            size_kw = (low_kw + high_kw) / 2
            flow = solved[int(np.argmin([abs(own.size_kw - size_kw) for own in solved]))]
            for _ in range(MOST_STEPS_BACK):
                v_pu = flow.v_pu + (size_kw - flow.size_kw) * flow.by_kw
                flow, error_pu = unit.corrected(v_pu, size_kw)
                if error_pu < SETTLED_PU:
                    break
            solved.append(flow)
            if broken := self._room_kw(flow)[2]:
                high_kw, name = size_kw, self._name(*broken)
            else:
                low_kw = size_kw
        return low_kw, name

    def _name(self, row: int, is_upper: bool) -> str:
        name = limit_name(self._bounds, row, is_upper)
        return f"{name} (broken already)" if self.broken[int(is_upper), row] else name

    def _room_kw(self, flow: _Flow) -> tuple[float, _Side, _Side | None]:
        """To the nearest limit along the tangents, that limit, and one that is broken if any is."""
        v_pu, by_kw, _ = flow
        phasors, by_phasor = self._phasors @ v_pu, self._phasors @ by_kw
        value = abs(phasors)
        slope = (phasors.conj() * by_phasor).real / (value + 1e-300)
        rated = slice(len(self._bounds[0].names), len(value))
        slope[rated] = _chords(value[rated], slope[rated], abs(by_phasor[rated]), self._high[rated])
        for own in self._response.bounds(v_pu, self._slow) if self._slow else ():
            value, slope = np.append(value, own.value), np.append(slope, _slope(own, by_kw))
        room = np.where(slope > 0, self._high, self._low) - value
        room_kw = np.divide(room, slope, np.full(len(room), np.inf), where=slope != 0)
        row, excess = int(room_kw.argmin()), np.maximum(self._low - value, value - self._high)
        worst = int(excess.argmax())
        broken = (worst, bool(value[worst] > self._high[worst])) if excess[worst] > 0 else None
        return float(room_kw[row]), (row, bool(slope[row] > 0)), broken


def _chords(size: Floats, slope: Floats, speed: Floats, limit: Floats) -> Floats:
    """A current's size is far from linear: it can fall to zero, and rise again. So its slope is
    that of the chord to where its phasor, which moves at `speed`, meets the circle of its limit."""
    inside, outward = limit**2 - size**2, slope * size
    chord = (outward + np.sqrt((outward**2 + speed**2 * inside).clip(0))) / (limit + size)
    return np.where(inside > 0, chord, slope)


def _slope(bounds: Bounds, by_kw: Complexes) -> Floats:
    quantity = abs(bounds.quantity) if bounds.is_phasor else bounds.quantity
    change = np.zeros(max(quantity.columns.max(initial=0) + 1, 2 * len(by_kw)))
    change[: 2 * len(by_kw)] = np.ascontiguousarray(by_kw).view(float)
    return quantity.after(change) - quantity.value
