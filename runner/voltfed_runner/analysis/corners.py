"""Finds each limit's worst corner of a box of the devices' kW, in the engine."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from voltfed.arrays import Bools, Floats, Ints
from voltfed.problem.affine import Affine
from voltfed_runner.analysis.response import Response, limit_name, sides_and_tolerances
from voltfed_runner.assembly import Study

NEAR = 0.15
"""A limit whose linear worst case is within this share of its swing is tried in the engine."""
NEGLIGIBLE = 0.1
"""Of a limit's tolerance."""
MOST_FLIPS = 4
"""Corners tried for one limit. A sensitivity near zero can have another sign at the corner."""


class DivergedError(Exception):
    """A corner has no power flow."""


class Worst(NamedTuple):
    """R sides of limits, in units of their tolerances."""

    rows: Ints
    """The upper sides count first, and then the lower."""
    excess: Floats
    """At the worst corner."""
    slopes: Floats
    """(R, D) by each device's kW, there."""


class Corners:
    """Each device's kvar keeps its preferred ratio to its kW. `study` has its taps held."""

    def __init__(self, study: Study) -> None:
        self._plant, self._whole = study.plant, study.hierarchy.whole()
        p_kw, q_kvar = study.plant.fleet.state.preferred.T
        self._kvar_per_kw = np.divide(q_kvar, p_kw, np.zeros(len(p_kw)), where=abs(p_kw) > 1e-9)

    def solve(self, p_kw: Floats) -> Floats:
        """Each side's excess there."""
        self._plant.actuate(np.column_stack([p_kw, p_kw * self._kvar_per_kw]))
        if not self._plant.solve():
            raise DivergedError
        self._response = response = Response(self._plant, self._whole)
        self._bounds = response.bounds(response.v_pu)
        value, low, high, self._tolerance = sides_and_tolerances(self._bounds)
        return np.append(value - high, low - value) / np.tile(self._tolerance, 2)

    def name(self, row: int) -> str:
        count = len(self._tolerance)
        return limit_name(self._bounds, row % count, row < count)

    def _slopes(self, rows: Ints) -> Floats:
        """(R, D) at the last power flow."""
        response, count = self._response, len(self._tolerance)
        legs, devices, size = (
            response.point.area.injections,
            self._plant.devices,
            len(response.v_pu),
        )
        values = Affine.joined(
            *(abs(b.quantity) if b.is_phasor else b.quantity for b in self._bounds)
        )
        shape = count, 2 * (size + len(devices))
        formulas = sparse.csr_array((values.slopes, (values.rows, values.columns)), shape)
        formulas = (
            formulas[rows % count]
            / (self._tolerance[rows % count] * np.where(rows < count, 1, -1))[:, None]
        )
        formulas = sparse.csc_array(formulas)
        by_volts = formulas[:, : 2 * size : 2] + 1j * formulas[:, 1 : 2 * size : 2]
        own = formulas[:, 2 * size :: 2] + formulas[:, 2 * size + 1 :: 2] * self._kvar_per_kw

        its = np.flatnonzero(np.isin(legs.leg_element, devices))
        device, volts = (
            np.searchsorted(devices, legs.leg_element[its]),
            (response.across @ response.v_pu)[its],
        )
        kva = legs.leg_share[its] * (1 + 1j * self._kvar_per_kw[device])
        amps = np.conj(kva / np.where(abs(volts) > 0.05, volts, np.inf))
        by_kw = response.across.T @ sparse.csr_array(
            (amps, (its, device)), (len(legs.leg_share), len(devices))
        )
        jacobian = response.jacobian
        if len(rows) < len(devices):
            return (by_kw.T @ jacobian.prices(by_volts.T.toarray()).conj()).real.T + own.toarray()
        return (by_volts.conj() @ jacobian.answer(by_kw.toarray())).real + own.toarray()

    def worst(self, low_kw: Floats, high_kw: Floats, widest_kw: Floats) -> Worst:
        """The sides that could be broken if the box grew to be `widest_kw` (D,) across.

        Each is linearised where all devices are at their highest, and where all are at their
        lowest: a current can be too large either way. Those that seem near their limits are then
        tried.
        """
        parts = []
        for corner in (high_kw, low_kw):
            excess = self.solve(corner)
            rows = np.flatnonzero(np.isfinite(excess))
            slopes = self._slopes(rows)
            keep = excess[rows] + 2 * abs(slopes) @ widest_kw > 0
            rows, slopes = rows[keep], slopes[keep]
            parts.append((rows, excess[rows] + _gain(slopes, corner, low_kw, high_kw), slopes))
        found = Worst(*map(np.concatenate, zip(*parts, strict=True)))
        swing = abs(found.slopes) @ (high_kw - low_kw)
        pending: Bools = found.excess > -NEAR * swing
        while pending.any():
            k = int(np.where(pending, found.excess, -np.inf).argmax())
            corner, excess = self._climb(found, k, low_kw, high_kw)
            # The others whose own corners are close to this one learn from it too.
            near = np.flatnonzero(pending)
            gain = _gain(found.slopes[near], corner, low_kw, high_kw)
            near, gain = near[gain < NEAR * swing[near]], gain[gain < NEAR * swing[near]]
            found.slopes[near] = self._slopes(found.rows[near])
            gain = _gain(found.slopes[near], corner, low_kw, high_kw)
            found.excess[near] = excess[found.rows[near]] + gain
            holds_at_twice_the_gain = found.excess[near] + gain < -NEGLIGIBLE
            pending[near[(gain < NEGLIGIBLE) | holds_at_twice_the_gain]] = False
            pending[k] = False
        return found

    def _climb(
        self, found: Worst, k: int, low_kw: Floats, high_kw: Floats
    ) -> tuple[Floats, Floats]:
        """Go to the corner that row k's slopes point to, until they point to the same."""
        for _ in range(MOST_FLIPS):
            corner = np.where(found.slopes[k] > 0, high_kw, low_kw)
            excess = self.solve(corner)
            found.slopes[k] = self._slopes(found.rows[[k]])[0]
            if _gain(found.slopes[[k]], corner, low_kw, high_kw)[0] < NEGLIGIBLE:
                break
        return corner, excess


def _gain(slopes: Floats, corner: Floats, low_kw: Floats, high_kw: Floats) -> Floats:
    """(R,) from `corner` to each row's own worst, by its slopes."""
    return slopes.clip(0) @ (high_kw - corner) + (-slopes).clip(0) @ (corner - low_kw)
