"""Planning ahead: a period for each coming load step, joined by stores, taps and the peak.

A future period needs no power flow of the grid. It is linearised where the last plan left it, with
its imbalance on the right-hand side, so that each plan is also a Newton step on its power flow.
"""

from bisect import bisect_left
from dataclasses import replace

import numpy as np

from voltfed.arrays import Floats, Ints
from voltfed.control.measurement import Conditions
from voltfed.control.optimiser import tolerances as tol
from voltfed.control.optimiser.fronts import Fronts
from voltfed.control.optimiser.messages import Outcome, Setup, combined
from voltfed.control.optimiser.period import Period
from voltfed.control.optimiser.power_flow import State
from voltfed.control.optimiser.schedule import Plan, Schedule
from voltfed.control.optimiser.situation import Situation
from voltfed.control.settings import Settings
from voltfed.network.area import Area
from voltfed.network.monitors import DEAD_PU
from voltfed.network.outlook import Orders, Outlook
from voltfed.problem.affine import Affine
from voltfed.problem.costs.demand import Demand
from voltfed.problem.decisions.own_kinds import OwnKinds
from voltfed.problem.decisions.positions import move_prices, pay_for_moves
from voltfed.problem.decisions.powers import between
from voltfed.problem.decisions.storage import Stores, energies
from voltfed.problem.programme import Programme


class Horizon:
    def __init__(self, area: Area, settings: Settings) -> None:
        self._area, self._settings = area, settings
        self._states: dict[int, State] = {}
        """Where the last plan left each period, by its last load step."""
        self._is_dead = np.zeros(0, bool)
        self._given: Outlook | None = None
        self._own_kinds: list[OwnKinds | None] = []
        """Of each period, from one pass to the next."""

    def pose(
        self, programme: Programme, situation: Situation, setup: Setup
    ) -> tuple[list[Period], Fronts]:
        area, outlook = self._area, situation.measurement.conditions.outlook
        assert outlook is not None
        if outlook is not self._given:
            self._take(outlook)
        self._forget_other_networks(situation.state)
        # The demand charge belongs to all periods together.
        costs = tuple(cost for cost in situation.problem.costs if not isinstance(cost, Demand))
        fronts = Fronts(situation.flow, len(self.ends), area.upstream is None, self.coupled)
        periods = []
        for t, programme.time in enumerate(self.ends):
            conditions, state = self._conditions(situation, t), self._state(situation, t)
            period = situation.period(conditions, state, float(self._lengths[t]), costs)
            period.own_kinds = self._own_kinds[t] if self._own_kinds else None
            devices = programme.own_fronts(len(area.devices))
            period.unknowns(programme, fronts.nodes(t), devices, fronts.across(t), fronts.shared(t))
            period.pose(programme, setup, is_alone=False)
            periods.append(period)
        self._pose_stores(programme, periods, setup, fronts)
        self._pose_positions(programme, periods, setup)
        self._peak = None
        if len(costs) < len(situation.problem.costs):
            self._peak = self._pose_peak(programme, periods, fronts)
        return periods, fronts

    def _forget_other_networks(self, measured: State) -> None:
        """Once a switch has cut nodes off or fed them again, the last plan's states are far off."""
        is_dead = abs(measured.v_pu) < DEAD_PU
        if not np.array_equal(is_dead, self._is_dead):
            self._states, self._is_dead = {}, is_dead

    def _conditions(self, situation: Situation, t: int) -> Conditions:
        now, outlook = situation.measurement.conditions, self._outlook
        if t == 0:
            return now
        return replace(
            now,
            v_min_pu=outlook.v_limits_pu[t, 0],
            v_max_pu=outlook.v_limits_pu[t, 1],
            fleet=now.fleet.with_bounds(outlook.preferred[t], outlook.low[t], outlook.high[t]),
            nominal_kva=outlook.nominal[t],
            orders=Orders(*outlook.orders[t].tolist()),
        )

    def _state(self, situation: Situation, t: int) -> State | None:
        """To linearise period `t` at; None for the measurement."""
        if known := list(self._states):
            return self._states[known[min(bisect_left(known, self.ends[t]), len(known) - 1)]]
        return situation.state._replace(setpoints=self._outlook.preferred[t]) if t else None

    def _take(self, given: Outlook) -> None:
        self._own_kinds = []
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

    def _pose_stores(
        self, programme: Programme, periods: list[Period], setup: Setup, fronts: Fronts
    ) -> None:
        if (stores := self._outlook.stores).size:
            self._stores.pose(
                programme,
                [period.p_kw[stores] for period in periods],
                np.array([period.device_fronts[stores] for period in periods]),
                fronts.across(np.arange(len(periods))),
                setup.typical_price,
                tol.NEED * setup.marginal_price,
                tol.STORE_OVER_LIMITS * setup.hard_price,
            )

    def _pose_positions(self, programme: Programme, periods: list[Period], setup: Setup) -> None:
        stepped, now = self._area.stepped, periods[0].conditions
        prices = move_prices(stepped, self._settings.step_h, setup.cost_scale)
        before: Affine | Floats = now.positions
        for programme.time, period in zip(self.ends, periods, strict=True) if stepped else ():
            between(programme, "position", period.positions, *now.position_range)
            pay_for_moves(programme, "moves", period.positions - before, prices)
            before = period.positions

    def _pose_peak(self, programme: Programme, periods: list[Period], fronts: Fronts) -> Affine:
        """Returns the highest import, which the demand charge prices."""
        orders = periods[0].conditions.orders
        size = max(abs(periods[0].point.head_kva.value[0]), 1.0)
        price, front = orders.demand_price / self._settings.step_h, np.array([len(periods)])
        peak = Affine.unknowns(programme.unknowns(fronts.across(front)), orders.peak_kw)
        programme.minimise((peak - orders.peak_kw) * price)
        programme.constrain("past peak", (orders.peak_kw - peak) / size)
        for programme.time, period in zip(self.ends, periods, strict=True):
            above = period.point.head_kva.real.over(period.columns) - peak
            # Any price above the peak's own makes this hold.
            programme.constrain("peak", above / size, 2 * size * price)
        return peak

    def solved(self, solution: Floats, periods: list[Period]) -> tuple[Schedule, Outcome]:
        """Keep each period's state for the next pass or plan."""
        assert self._given is not None
        given, solutions = self._given, [period.solved(solution) for period in periods]
        states = [each.state for each in solutions]
        self._states = dict(zip(self.ends, states, strict=True))
        self._own_kinds = [period.own_kinds for period in periods]
        for own in filter(None, self._own_kinds):
            own.refine()
        p_kw = np.repeat([state.setpoints[given.stores, 0] for state in states], self._lengths, 0)
        schedule = Schedule(
            plan=Plan(given.step, p_kw, energies(given, self._settings.step_h, p_kw)),
            peak_kw=self._peak.after(solution)[0] if self._peak else -np.inf,
            next_positions=states[1].positions.round() if len(states) > 1 else None,
            first=(periods[0], solutions[0]),
        )
        outcome = combined(*(each.outcome for each in solutions)) or Outcome()
        wasteful = given.stores.size > 0 and self._stores.shut_wasteful(solution)
        return schedule, outcome._replace(wasteful=wasteful)


def period_starts(first: int, steps: int, most: int) -> Ints:
    """Where each of at most about `most` periods starts, among `steps` load steps from `first`.

    The near steps stand alone. The far ones go in blocks that keep their place on the clock, so
    that one plan's periods are the next one's, and an hourly tariff is not smeared.
    """
    block = -(-steps // most)
    offsets = np.arange(steps)
    return offsets[(offsets < block) | ((first + offsets) % block == 0)]
