"""One area in one period, linearised at a state. `Period.pose` lists the whole problem."""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from voltfed.arrays import Bools, Complexes, Floats, Ints
from voltfed.control.measurement import Conditions
from voltfed.control.optimiser import tolerances as tol
from voltfed.control.optimiser.elastic import ElasticLimits
from voltfed.control.optimiser.messages import Outcome, Setup
from voltfed.control.optimiser.power_flow import PowerFlow, State
from voltfed.problem.affine import Affine
from voltfed.problem.costs.base import Cost, Term
from voltfed.problem.costs.price import Price
from voltfed.problem.costs.quadratic import Quadratic
from voltfed.problem.decisions.own_kinds import OwnKinds
from voltfed.problem.decisions.powers import SLIVER, constrain_powers, ranges
from voltfed.problem.point import OperatingPoint
from voltfed.problem.programme import BORDER, Programme


class Solution(NamedTuple):
    """One period at the solver's iterate."""

    state: State
    excess: Floats
    duals: Floats
    """Per unit of `excess`, and zero for a limit that does not bind."""
    outcome: Outcome


class Period:
    """`outside` is as for `PowerFlow.balance`. `weight` is its length over the first period's."""

    def __init__(
        self, flow: PowerFlow, conditions: Conditions, point: OperatingPoint, state: State,
        outside: Complexes | None, limits: ElasticLimits, costs: tuple[Cost, ...], weight: float,
    ) -> None:  # fmt: skip
        self._flow, self._outside = flow, outside
        self.conditions, self.point, self.state = conditions, point, state
        self.limits, self.costs, self.weight = limits, costs, weight
        self.own_kinds: OwnKinds | None = None

    @cached_property
    def terms(self) -> list[Term]:
        """Of the costs other than the devices' own."""
        return [cost.term(self.point) for cost in self.costs]

    @cached_property
    def ranges(self) -> Floats:
        return ranges(self.point.devices)

    @cached_property
    def size_kw(self) -> Floats:
        """(D, 1) how far each device can move."""
        return np.maximum(self.ranges.max(axis=1, initial=0, keepdims=True), tol.LEAST_RANGE_KW)

    def unknowns(
        self,
        programme: Programme,
        node_fronts: Ints,
        device_fronts: Ints,
        step_front: Ints,
        shared_front: Ints,
        has_own_kinds: bool = True,
    ) -> None:
        """Make them, in the order that `OperatingPoint` counts them."""
        self.nodes = programme.unknowns(np.repeat(node_fronts[:, None], self._flow.width, axis=1))
        """The real part of each voltage and of its multiplier, then the imaginary parts."""
        self.device_fronts = device_fronts
        self._built_in: Bools = np.ones(len(device_fronts), bool)
        fleet = self.conditions.fleet
        if fleet.kinds and has_own_kinds:
            self._built_in = np.array(fleet.kinds) == ""
        devices = np.empty((len(device_fronts), 2), np.int64)
        devices[self._built_in] = programme.unknowns(
            np.repeat(device_fronts[self._built_in, None], 2, axis=1)
        )
        if (custom := np.flatnonzero(~self._built_in)).size:
            self.own_kinds = self.own_kinds or OwnKinds(
                fleet.select(custom), self.state.setpoints[custom]
            )
            devices[custom] = self.own_kinds.unknowns(programme, device_fronts[custom])
        steps = programme.unknowns(np.full(len(self.state.positions), step_front))
        self.columns = np.concatenate([self.nodes[:, -4::2].ravel(), devices.ravel(), steps])
        self._powers = devices
        shares = sum(term.largest is not None for term in self.terms)
        self.shared = programme.unknowns(np.full(shares, shared_front))
        """The cost of a `Term.largest`, in units of the cost's scale. All areas have it."""
        self._is_top = bool(shared_front < BORDER)
        self.p_kw, self.q_kvar = (
            Affine.unknowns(devices[:, k], self.state.setpoints[:, k]) for k in (0, 1)
        )
        self.positions = Affine.unknowns(steps, self.state.positions)

    def pose(
        self, programme: Programme, setup: Setup, is_alone: bool, relaxed: Floats | None = None
    ) -> None:
        """`relaxed` is as for `ElasticLimits.pose`."""
        self._pose_network(programme, is_alone)
        self.limits.pose(programme, self.columns, setup, self.weight, relaxed)
        self._pose_devices(programme, setup)
        for k, term in enumerate([*self._device_terms(setup), *self.terms]):
            self._pose_cost(programme, setup, k, term)
        self._pose_curvature(programme)

    def pose_power_flow(self, programme: Programme) -> None:
        """The network's equations alone. Nothing gains by moving a decision, so none moves."""
        self._pose_network(programme, is_alone=False)
        decisions = np.append(self.columns[2 * len(self.state.v_pu) :], self.shared)
        programme.curvature(decisions, decisions, np.ones(len(decisions)))

    def power_flow(self, solution: Floats) -> tuple[State, Outcome]:
        """From the unknowns of `pose_power_flow`."""
        change = solution[self.columns]
        dv_pu = change[: 2 * len(self.state.v_pu)].view(complex)
        outcome = Outcome(
            violation=self.limits.after(change).max(initial=0),
            voltage_change_pu=abs(dv_pu).max(initial=0),
        )
        return self.state._replace(v_pu=self.state.v_pu + dv_pu), outcome

    def _pose_network(self, programme: Programme, is_alone: bool) -> None:
        self._balance = self._flow.pose(
            programme,
            self.nodes,
            self.columns,
            self.conditions,
            self.state,
            self._outside,
            is_alone,
        )

    def _pose_devices(self, programme: Programme, setup: Setup) -> None:
        devices, custom = self.point.devices, ~self._built_in
        self._box = constrain_powers(programme, self.p_kw, self.q_kvar, devices, self._built_in)
        if self.own_kinds:
            self.own_kinds.pose(programme, self.p_kw[custom], self.q_kvar[custom], self.weight)

    def _device_terms(self, setup: Setup) -> list[Term]:
        """Of the built-in devices. One with no weight gets a trace of one, to break ties."""
        devices, built_in = self.point.devices, self._built_in
        self._metric = np.where(
            devices.weight > 0, devices.weight, setup.typical_price / self.size_kw
        )
        self._weights = np.maximum(devices.weight, tol.TIE_BREAK * self._metric)
        plain = replace(
            devices, weight=self._weights * built_in[:, None], price=devices.price * built_in
        )
        point = replace(self.point, devices=plain)
        return [Quadratic().term(point), *([Price().term(point)] if plain.price.any() else [])]

    def _pose_cost(self, programme: Programme, setup: Setup, label: int, term: Term) -> None:
        columns, weight = self.columns, self.weight
        if term.linear is not None:
            programme.minimise(term.linear.over(columns) * weight)
        if term.squared is not None:
            programme.minimise_squares(term.squared.over(columns) * weight**0.5)
        if term.positive is not None:
            size = setup.cost_scale / max(len(term.positive), 10)
            programme.constrain(("cost", label), term.positive.over(columns) / size, size * weight)
        if term.largest is not None:
            shared, rows = Affine.unknowns(self.shared), term.largest.over(columns)
            every = shared[np.zeros(len(rows), np.int64)]
            programme.constrain(("largest", label), rows / setup.cost_scale - every)
            if self._is_top:
                programme.minimise(shared * (setup.cost_scale * weight))
                programme.constrain(("shared", label), -shared)

    def _pose_curvature(self, programme: Programme) -> None:
        """What the linear network lacks: that of the losses, and the tracker's damping."""
        programme.damp(self._powers.ravel(), self.weight / self.size_kw.repeat(2))
        self._curvature = None
        if self._flow.area.conductors is not None:
            a, b, values = self._curvature = self._flow.curvature(
                self.point, self.state.multipliers
            )
            programme.curvature(self.columns[a], self.columns[b], self.weight * values)

    def _network_cost(self, change: Floats) -> float:
        cost = sum(term.after(change) for term in self.terms)
        if self._curvature:
            a, b, values = self._curvature
            cost += float(values @ (change[a] * change[b]))
        return cost

    def _device_costs(self, setpoints: Floats) -> tuple[float, float]:
        """Their own, and the tie-break's."""
        devices = self.point.devices
        tie_break = (self._weights - devices.weight) * (setpoints - devices.preferred) ** 2
        return float(self.conditions.fleet.cost(setpoints).sum()), float(tie_break.sum())

    @cached_property
    def _present_cost(self) -> float:
        return sum(self._device_costs(self.state.setpoints)) + sum(t.value for t in self.terms)

    def solved(self, solution: Floats) -> Solution:
        """From the programme's unknowns."""
        change, start = solution[self.columns], self.state
        dv_pu = change[: 2 * len(start.v_pu)].view(complex)
        setpoints = start.setpoints + solution[self._powers]
        multipliers = solution[self.nodes[:, 1:4:2]].view(complex)[:, 0] / self.weight
        positions = self.positions.after(solution)
        state = State(
            v_pu=start.v_pu + dv_pu,
            setpoints=self._without_barrier(setpoints),
            positions=positions,
            multipliers=multipliers,
            fits_taps=abs(positions - start.positions).max(initial=0) < 2 * tol.WHOLE_LOOSE,
        )
        before, excess = self.limits.excess, self.limits.after(change)
        # The costs are those of the set-points that are sent, which a steep term can tell apart.
        sent = change.copy()
        sent[2 * len(dv_pu) :][: setpoints.size] = (state.setpoints - start.setpoints).ravel()
        devices, network = self.point.devices, self._network_cost(sent)
        device_cost, tie_break = self._device_costs(state.setpoints)
        custom = ~self._built_in
        outcome = Outcome(
            violation=excess.max(initial=0),
            change=abs(excess - before).max(initial=0),
            relief=(before - np.maximum(excess, 0)).max(initial=0),
            voltage_change_pu=abs(dv_pu).max(initial=0),
            nodal_price=abs(multipliers).max(initial=0),
            device_cost=device_cost,
            network_cost=network,
            shared_cost=sum(term.highest(sent) for term in self.terms),
            shared_before=sum(term.highest() for term in self.terms),
            gain=self._present_cost - device_cost - tie_break - network,
            step_cost=(devices.weight * (state.setpoints - start.setpoints) ** 2).sum(),
            unresolved=self.own_kinds.unresolved(solution, setpoints[custom])
            if self.own_kinds
            else 0,
        )
        return Solution(state, excess, self.limits.duals(excess), outcome)

    def _without_barrier(self, setpoints: Floats) -> Floats:
        """The barrier holds each device a little off its bounds, even one that has no reason to
        leave its preferred point. Those go back to it, and all are kept within their ranges."""
        built_in, fleet, free = self._built_in, self.conditions.fleet, setpoints.copy()
        lower, upper = self._box.dual.reshape(2, 2, -1).transpose(0, 2, 1)
        force = (upper - lower) / np.maximum(self.ranges[built_in], SLIVER) / self.weight
        free[built_in] += force / (2 * self._metric[built_in])
        state = fleet.state
        away = abs(setpoints - state.preferred)
        left = abs(free.clip(state.low, state.high) - state.preferred)
        is_held_off = (left < tol.HELD_OFF * away) & (away < tol.BARRIER_SHARE * self.ranges)
        is_preferred = is_held_off | (away < tol.DUST * self.ranges)
        # One that is pressed against its bound stays so, or an inverter's circle would pull it off.
        preferred = np.where(left == 0, free, state.preferred)
        return fleet.project(np.where(is_preferred, preferred, setpoints))

    def model_error(self, solution: Solution, later: "Period") -> tuple[float, float]:
        """What this linearisation leaves out of the Lagrangian on the way to a `later` one, at the
        `solution`'s multipliers; and that way's squared length in the damping's metric."""
        if self._balance is None or solution.state.multipliers is None:
            return 0.0, 0.0
        moved = later.state.setpoints - self.state.setpoints
        dv_pu = (later.state.v_pu - self.state.v_pu).view(float)
        change = np.concatenate([dv_pu, moved.ravel(), 0 * self.state.positions])
        imbalance = self._balance.after(change)
        imbalance[self._flow.area.ports] = 0  # What flows there is another area's to account for.
        error = solution.duals @ (later.limits.excess - self.limits.after(change))
        error += sum(term.value for term in later.terms) - self._network_cost(change)
        error -= np.vdot(solution.state.multipliers, imbalance).real
        return float(error), float((moved**2 / self.size_kw).sum())
