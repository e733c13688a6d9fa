"""One area's share of Newton on the duals: its devices' answers and its limits' rows.

A limit is ``g <= 0``, with g the squared voltage's distance beyond it. Its row number is its
monitor's for a lower limit, and M more for an upper one. Limits that cannot be met are priced: each
group of monitors pays ``s^2 / (2 softness)`` for its largest g = s. The softness is so small that
limits which can be met are, to about 1e-9 pu.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from voltfed.arrays import Floats, Ints
from voltfed.control.margins import JumpMargins
from voltfed.control.measurement import Conditions, Measurement
from voltfed.control.settings import Settings
from voltfed.network.area import Area

INNER_TOLERANCE = 2e-8
"""In pu^2: how closely the linear model's limits are met before a step is actuated."""
NEW_ROWS = 6
"""An area adds this many rows at a time, or as many as it has that bind."""
ROWS_AT_ONCE = 12


def softness(settings: Settings) -> float:
    return 1e-10 / settings.cost_scale


class Summary(NamedTuple):
    """An area at a measurement."""

    round: float
    applied_round: float
    changed_round: float
    restated: float
    """1 if the loads, the limits or the devices' bounds have changed, and not just the network."""
    solved: float
    violation_pu: float
    dual_sum: float
    distance: float
    """Of the set-points from the preferred ones, squared and weighted."""
    cost: float
    penalty: float
    pressure: float
    """The sum of the duals that the present violations would have if none could be mended."""
    bend: float
    """How far the last step's voltages missed the prediction, weighted by the duals."""
    last_step: float
    """That step, squared and weighted; 0 if other things have changed since."""


class Stance(NamedTuple):
    """How the CC poses one plan."""

    damping: float
    """A cost on moving, as a multiple of each device's weights."""
    afresh: float
    """Moving counts from the preferred set-points (1), or from the measured ones (0)."""
    dual_share: float
    """The share of the last duals to start from."""


class Outlook(NamedTuple):
    """An area as its linear model predicts it."""

    step: float
    cost: float
    penalty: float
    violation_pu: float
    change_pu: float
    """The most that any voltage moves."""
    relief_pu: float
    """The most that any violation shrinks."""


class AreaPlan:
    """The duals that an area keeps, and the plan that it is working on."""

    def __init__(self, area: Area, settings: Settings) -> None:
        group = np.unique(area.monitors.group, return_inverse=True)[1]
        self._groups = 2 * (group.max(initial=-1) + 1)
        self._group = np.concatenate([2 * group, 2 * group + 1])
        self._by_group = np.argsort(self._group, kind="stable")
        self._starts = np.searchsorted(self._group[self._by_group], np.arange(self._groups))
        self._softness = softness(settings)
        self._margins = JumpMargins(area)
        self._changed_round = 0
        self._conditions: Conditions | None = None
        self._loads = np.char.startswith(np.array(area.injections.names, str), "load.")
        self._other_devices = ~self._loads[area.devices, None]
        self.duals: Floats = np.zeros(len(self._group))
        self.rows: Ints = np.zeros(0, np.int64)
        self._predicted: tuple[Floats, float] | None = None
        self._safe: Floats | None = None

    def summarise(self, measurement: Measurement) -> Summary:
        """Take `measurement` as the point that the next plan starts from."""
        self.measurement, conditions = measurement, measurement.conditions
        restated = self._conditions is not conditions and self._restates(conditions)
        self._conditions = conditions
        self._fleet = fleet = conditions.fleet
        stamps = (measurement.round, measurement.applied_round, conditions.round, restated)
        if not measurement.solved:
            return Summary(*stamps, *[0.0] * (len(Summary._fields) - len(stamps)))
        self._safe = measurement.setpoints - fleet.state.preferred
        excess, bend, last_step = conditions.excess(measurement.v_squared), 0.0, 0.0
        if conditions.round != self._changed_round:
            self._changed_round = conditions.round
            if restated:
                self._margins.reset()
        elif self._predicted:
            expected, last_step = self._predicted
            bend = float(self.duals @ (excess + self._margins.values - expected))
            self._margins.learn(excess, expected)
        self._excess = excess + self._margins.values
        self._predicted = None
        # A load that still follows its own model is not away from where it prefers to be.
        away = self._safe if conditions.controlled else self._safe * self._other_devices
        return Summary(
            *stamps,
            solved=1,
            violation_pu=excess.max(initial=0) / 2,
            dual_sum=self.duals.sum(),
            distance=self._weighted_square(away),
            cost=fleet.cost(measurement.setpoints).sum(),
            penalty=self._penalty(self._excess),
            pressure=np.maximum(self._group_maxima(self._excess), 0).sum() / self._softness,
            bend=bend,
            last_step=last_step,
        )

    def begin(self, stance: Stance) -> Ints:
        """Start at no price. Returns the first rows: positive duals and the worst violations."""
        state = self._fleet.state
        self.duals *= stance.dual_share
        self._centre = state.preferred if stance.afresh else self.measurement.setpoints
        self._damping = stance.damping * state.weight
        self._price = np.zeros_like(self._damping)
        self.setpoints = self._respond(self._price)
        self.rows = np.flatnonzero(self.duals)
        self._add_rows(self._excess)
        return self.rows

    def describe(self, rows: Ints) -> Floats:
        """(n, 2) each row's dual and group."""
        return np.column_stack([self.duals[rows], self._group[rows]])

    def selections(self, rows: Ints) -> Iterator[Floats]:
        """The rows as signed weights (M, n) on the monitors, a few at a time to stay in cache."""
        monitors = len(self.duals) // 2
        for start in range(0, len(rows), ROWS_AT_ONCE):
            some = rows[start : start + ROWS_AT_ONCE]
            result = np.zeros((monitors, len(some)))
            result[some % monitors, np.arange(len(some))] = np.where(some < monitors, -1, 1)
            yield result

    def probe(self, lengths: Floats, d_price: Floats, d_duals: Floats) -> tuple[Floats, Floats]:
        """Try several lengths (T,) of a step in the prices (2D,) and the rows' duals.

        Returns (T, 2) what the devices' answers add to the dual function and to its slope, and
        (T, 2D) those answers, less the measured set-points.
        """
        self._direction = d_price.reshape(-1, 2), d_duals
        price = self._price + lengths[:, None, None] * self._direction[0]
        answers = self._respond(price)
        self._probed = dict(zip(lengths.tolist(), answers, strict=True))
        moved, start = answers - self.setpoints, self.measurement.setpoints
        pull = price + self._damping * (answers + self.setpoints - 2 * self._centre)
        costs = self._fleet.cost(answers) - self._fleet.cost(self.setpoints)
        gain = costs.sum(axis=1) + (pull * moved).sum(axis=(1, 2))
        flat = (len(lengths), d_price.size)
        slope = moved.reshape(flat) @ d_price
        return np.column_stack([gain, slope]), (answers - start).reshape(flat)

    def move(self, length: float) -> Floats:
        """Take the probed step. Returns du (2D,), the plan less the measured set-points."""
        self._price = self._price + length * self._direction[0]
        self.duals[self.rows] = np.maximum(self.duals[self.rows] + length * self._direction[1], 0)
        probed = self._probed.get(length)
        self.setpoints = self._respond(self._price) if probed is None else probed
        return (self.setpoints - self.measurement.setpoints).ravel()

    def check(self, dv: Floats) -> tuple[Ints, Floats, Outlook]:
        """Check every limit on the linear model.

        Returns the rows that this adds, the dual function's gradient on all rows, and the outlook.
        """
        self._expected = excess = self._excess + np.concatenate([-dv, dv])
        before = len(self.rows)
        gradient = self._add_rows(excess)
        outlook = Outlook(
            step=self._weighted_square(self.setpoints - self.measurement.setpoints),
            cost=self._fleet.cost(self.setpoints).sum(),
            penalty=self._penalty(excess),
            violation_pu=excess.max(initial=0) / 2,
            change_pu=abs(dv).max(initial=0) / 2,
            relief_pu=(self._excess - np.maximum(excess, 0)).max(initial=0) / 2,
        )
        return self.rows[before:], gradient[self.rows], outlook

    def elasticity(self) -> Floats:
        """(D, 2, 2) minus the slope of the devices' planned answers by their price."""
        return self._fleet.elasticity(self._price, self._centre, self._damping, self.setpoints)

    def commit(self) -> Floats:
        """The plan, as a deviation (D, 2) from the preferred set-points."""
        step = self._weighted_square(self.setpoints - self.measurement.setpoints)
        self._predicted = self._expected, step
        return self.setpoints - self._fleet.state.preferred

    def retreat(self, attempt: int) -> Floats:
        """After a power flow has diverged, a deviation (D, 2) half way to a safer point.

        That is the last one that solved, and if that does not help, the least power of each device.
        """
        self._predicted = None
        preferred = self._fleet.state.preferred
        safe = self._safe
        if safe is None or attempt > 3:
            safe = self._fleet.project(np.zeros_like(preferred)) - preferred
        return (self.measurement.setpoints - preferred + safe) / 2

    def _restates(self, new: Conditions) -> bool:
        def demand(c: Conditions) -> Floats:
            state, limits = c.fleet.state, np.array([c.v_min_pu, c.v_max_pu])
            parts = [limits, state.preferred, state.low, state.high, c.nominal_kva[self._loads]]
            return np.concatenate(parts, axis=None)

        return self._conditions is None or not np.array_equal(demand(self._conditions), demand(new))

    def _respond(self, price: Floats) -> Floats:
        return self._fleet.respond(price, self._centre, self._damping)

    def _weighted_square(self, change: Floats) -> float:
        return float((self._fleet.state.weight * change**2).sum())

    def _group_sums(self) -> Floats:
        return np.bincount(self._group, self.duals, self._groups).astype(float, copy=False)

    def _group_maxima(self, values: Floats) -> Floats:
        return np.maximum.reduceat(values[self._by_group], self._starts)

    def _penalty(self, excess: Floats) -> float:
        slack = np.maximum(self._group_maxima(excess), 0)
        return float(slack @ slack / (2 * self._softness))

    def _add_rows(self, excess: Floats) -> Floats:
        """Add the worst limit of the worst groups. Returns the dual's gradient on every limit."""
        gradient = excess - self._softness * self._group_sums()[self._group]
        worst = gradient == self._group_maxima(gradient)[self._group]
        outside = gradient > INNER_TOLERANCE
        outside[self.rows] = False
        if outside.any():
            candidates = np.flatnonzero(outside & worst)
            candidates = candidates[np.unique(self._group[candidates], return_index=True)[1]]
            count = max(NEW_ROWS, np.count_nonzero(self.duals))
            ranked = candidates[np.argsort(-gradient[candidates], kind="stable")]
            self.rows = np.concatenate([self.rows, ranked[:count]])
        return gradient
