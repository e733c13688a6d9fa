"""Planning ahead: a period for each coming load step, joined by stores, taps and the peak.

A future period needs no power flow of the grid. It is linearised where the last plan left it, with
its imbalance on the right-hand side, so that each plan is also a Newton step on its power flow.
"""

from bisect import bisect_left
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from voltfed.arrays import Floats, Ints
from voltfed.control.measurement import Conditions
from voltfed.control.optimiser.excess import PENALTY
from voltfed.control.optimiser.fronts import Fronts
from voltfed.control.optimiser.messages import Pose
from voltfed.control.optimiser.period import Period, Solution
from voltfed.control.optimiser.power_flow import State
from voltfed.control.settings import Settings
from voltfed.errors import MessageError
from voltfed.network.area import Area
from voltfed.network.outlook import Orders, Outlook
from voltfed.problem.affine import Affine
from voltfed.problem.costs.base import Term
from voltfed.problem.decisions.positions import pay_for_moves
from voltfed.problem.decisions.powers import between
from voltfed.problem.decisions.storage import Stores, energies
from voltfed.problem.programme import Programme

NEED = 5.0
"""A kWh that a vehicle or a final charge lacks costs this many times the dearest kWh of any device:
more than any saving, and far less than a violation."""
FAR_RELIABLE_PU = 0.03
"""A later period is linearised well enough if it moves less than this: it is planned again."""


class Plan(NamedTuple):
    """The stores' powers and energies (T, S), in the load steps from `step` on."""

    step: int
    p_kw: Floats
    energy_kwh: Floats


class Horizon:
    def __init__(self, area: Area, settings: Settings) -> None:
        self._area, self._settings = area, settings
        self._states: dict[int, State] = {}
        """Where the last plan left each period, by its last load step."""
        self._given: Outlook | None = None
        self.plan: Plan | None = None
        self._peak_kw = -np.inf
        self._next_positions: Floats | None = None

    def as_planned(self, conditions: Conditions) -> Conditions:
        """An import up to the peak that the plan accepts adds nothing to the demand charge."""
        peak_kw = max(conditions.orders.peak_kw, self._peak_kw)
        return replace(conditions, orders=conditions.orders._replace(peak_kw=peak_kw))

    def periods(
        self,
        now: Conditions,
        measured: State,
        period: Callable[[Conditions, State | None, float], Period],
    ) -> list[Period]:
        if now.outlook is None:
            raise MessageError(f"grid/{self._area.name}/outlook did not arrive")
        if now.outlook is not self._given:
            self._take(now.outlook)
        outlook, periods, known = self._outlook, [], sorted(self._states)
        for t, end in enumerate(self.ends):
            conditions = (
                now
                if t == 0
                else replace(
                    now,
                    v_min_pu=outlook.v_limits_pu[t, 0],
                    v_max_pu=outlook.v_limits_pu[t, 1],
                    fleet=now.fleet.with_bounds(
                        outlook.preferred[t], outlook.low[t], outlook.high[t]
                    ),
                    nominal_kva=outlook.nominal[t],
                    orders=Orders(*outlook.orders[t].tolist()),
                )
            )
            state = None
            if known:
                state = self._states[known[min(bisect_left(known, end), len(known) - 1)]]
            elif t:
                state = measured._replace(setpoints=outlook.preferred[t])
            periods.append(period(conditions, state, float(self._lengths[t])))
        return periods

    def _take(self, given: Outlook) -> None:
        self._given, steps = given, len(given.orders)
        starts = period_starts(given.step, steps, self._settings.most_periods)
        self._lengths = np.diff(starts, append=steps)
        self.ends: list[int] = (given.step + starts + self._lengths - 1).tolist()
        self._outlook = outlook = given.coarsened(starts, self._settings.step_h)
        self._stores = Stores(outlook, self._lengths * self._settings.step_h, self.ends)
        legs = self._area.injections
        stores = np.isin(legs.leg_element, self._area.devices[given.stores])
        nodes = [
            np.maximum(legs.leg_from, legs.leg_to)[stores],
            *(each.nodes for each in self._area.stepped),
        ]
        self.coupled: Ints = np.concatenate(nodes).clip(0)
        """The nodes at which something joins the periods."""

    def terms(self, period: Period) -> list[Term]:
        """A period's own costs. The demand charge belongs to all periods together."""
        return [term for term in period.terms if term.name != "demand"]

    def couple(
        self,
        programme: Programme,
        periods: list[Period],
        pose: Pose,
        fronts: Fronts,
        move_prices: Floats,
    ) -> None:
        stores, hours, now = self._outlook.stores, self._settings.step_h, periods[0].conditions
        if stores.size:
            self._stores.pose(
                programme,
                [period.p_kw[stores] for period in periods],
                np.array([period.device_fronts[stores] for period in periods]),
                fronts.across(np.arange(len(periods))),
                pose.price_level,
                NEED * pose.marginal,
                10 * PENALTY * pose.cost_scale,
            )
        before: Affine | Floats = now.positions
        for end, period in zip(self.ends, periods, strict=True) if self._area.stepped else ():
            programme.time = end
            between(programme, "position", period.positions, *now.position_range)
            pay_for_moves(programme, "moves", period.positions - before, move_prices)
            before = period.positions
        self._peak = None
        if len(self.terms(periods[0])) < len(periods[0].terms):
            size = max(abs(periods[0].point.head_kva.value[0]), 1.0)
            self._peak = peak = Affine.unknowns(
                programme.unknowns(fronts.across(np.array([len(periods)]))), now.orders.peak_kw
            )
            programme.minimise((peak - now.orders.peak_kw) * (now.orders.demand_price / hours))
            programme.constrain("past peak", (now.orders.peak_kw - peak) / size)
            for end, period in zip(self.ends, periods, strict=True):
                programme.time = end
                above = period.point.head_kva.real.over(period.columns) - peak
                programme.constrain(
                    "peak", above / size, 2 * size * now.orders.demand_price / hours
                )

    def solved(self, solution: Floats, periods: list[Period], solutions: list[Solution]) -> float:
        """Keep the plan. Returns over 1 if it should be solved again."""
        assert self._given is not None
        states = [each.state for each in solutions]
        self._states = dict(zip(self.ends, states, strict=True))
        p_kw = np.repeat(
            [state.setpoints[self._given.stores, 0] for state in states], self._lengths, axis=0
        )
        self.plan = Plan(self._given.step, p_kw, energies(self._given, self._settings.step_h, p_kw))
        self._peak_kw = self._peak.after(solution)[0] if self._peak else -np.inf
        self._next_positions = states[1].positions.round() if len(states) > 1 else None
        moved = max(
            abs(state.v_pu - period.state.v_pu).max()
            for state, period in zip(states, periods, strict=True)
        )
        wasteful = self._given.stores.size > 0 and self._stores.shut_wasteful(solution)
        return max(moved / FAR_RELIABLE_PU, 2.0 * wasteful)

    def follow(self, programme: Programme, period: Period, pose: Pose, move_prices: Floats) -> None:
        """In a programme for the present step alone: stores keep to the plan unless a limit
        forbids it, and a tap pays for the way to where the plan has it next."""
        if self.plan is None or self._given is None:
            return
        stores, devices = self._given.stores, period.point.devices
        size = np.maximum((devices.high - devices.low)[stores, 0], 1e-3)
        away, price = period.p_kw[stores] - self.plan.p_kw[0], NEED * pose.marginal
        programme.minimise_sizes("plan", away / size, price * size)
        if self._next_positions is not None and self._area.stepped:
            later = period.positions - self._next_positions
            pay_for_moves(programme, "later moves", later, move_prices)

    def moves_to_come(self, positions: Floats, prices: Floats) -> float:
        return (
            0.0
            if self._next_positions is None
            else float(abs(positions - self._next_positions) @ prices)
        )


def period_starts(first: int, steps: int, most: int) -> Ints:
    """Where each of at most about `most` periods starts, among `steps` load steps from `first`.

    The near steps stand alone. The far ones go in blocks that keep their place on the clock, so
    that one plan's periods are the next one's, and an hourly tariff is not smeared.
    """
    block = -(-steps // most)
    offsets = np.arange(steps)
    return offsets[(offsets < block) | ((first + offsets) % block == 0)]
