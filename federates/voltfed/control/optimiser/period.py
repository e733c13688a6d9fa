"""One area in one period: its limits and costs at a state, posed as part of a programme."""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from voltfed.arrays import Bools, Complexes, Floats, Ints
from voltfed.control.measurement import Conditions
from voltfed.control.optimiser.excess import Excess
from voltfed.control.optimiser.messages import Pose
from voltfed.control.optimiser.power_flow import PowerFlow, State
from voltfed.problem.affine import Affine
from voltfed.problem.costs.base import Term
from voltfed.problem.costs.price import Price
from voltfed.problem.costs.quadratic import Quadratic
from voltfed.problem.decisions.own_kinds import OwnKinds
from voltfed.problem.decisions.powers import SLIVER, constrain_powers, ranges
from voltfed.problem.definition import Problem
from voltfed.problem.limits.voltage import Voltage
from voltfed.problem.point import OperatingPoint
from voltfed.problem.programme import Programme

DUST = 1e-7
"""A set-point this share of its range from the preferred one is the preferred one."""
TIE_BREAK = 1e-5
"""The least weight of a device, as a share of its metric: among equal costs, move the least."""


class Solution(NamedTuple):
    """One period of a candidate."""

    state: State
    device_cost: float
    network_cost: float
    penalty: float
    excess: Floats
    duals: Floats
    """Per unit of `excess`, and zero for a limit that does not bind."""
    unresolved: float


class Period:
    """`outside` is as for `PowerFlow.balance`. `weight` is its length over the first period's."""

    def __init__(
        self, flow: PowerFlow, problem: Problem, conditions: Conditions, point: OperatingPoint,
        state: State, outside: Complexes | None, margins: Floats, weight: float = 1.0,
    ) -> None:  # fmt: skip
        self._flow, self._problem, self._outside = flow, problem, outside
        self.conditions, self.point, self.state, self.weight = conditions, point, state, weight
        self.limits = Excess(
            [limit.bounds(point) for limit in (Voltage(), *problem.limits)], margins
        )
        self.own_kinds: OwnKinds | None = None

    @cached_property
    def terms(self) -> list[Term]:
        return [cost.term(self.point) for cost in self._problem.costs]

    def metric(self, price_level: float) -> Floats:
        """(D, 2) what a squared kW or kvar of movement counts for: the weight, or for a device
        that has none, a typical price over its range."""
        devices = self.point.devices
        size = np.maximum(ranges(devices).max(axis=1, initial=0, keepdims=True), 1e-3)
        return np.where(devices.weight > 0, devices.weight, price_level / size)

    def unknowns(
        self, programme: Programme, node_fronts: Ints, device_fronts: Ints, step_front: Ints
    ) -> None:
        """Make them, in the order that `OperatingPoint` counts them."""
        self.nodes = programme.unknowns(np.repeat(node_fronts[:, None], self._flow.width, axis=1))
        """The real part of each voltage and of its multiplier, then the imaginary parts."""
        self.device_fronts = device_fronts
        self._built_in: Bools = np.ones(len(device_fronts), bool)
        fleet = self.conditions.fleet
        if fleet.kinds:
            self._built_in = np.array(fleet.kinds) == ""
        devices = np.empty((len(device_fronts), 2), np.int64)
        devices[self._built_in] = programme.unknowns(
            np.repeat(device_fronts[self._built_in, None], 2, axis=1)
        )
        if (own := np.flatnonzero(~self._built_in)).size:
            self.own_kinds = self.own_kinds or OwnKinds(
                fleet.select(own), self.state.setpoints[own]
            )
            devices[own] = self.own_kinds.unknowns(programme, device_fronts[own])
        steps = programme.unknowns(np.full(len(self.state.positions), step_front))
        self.columns = np.concatenate([self.nodes[:, -4::2].ravel(), devices.ravel(), steps])
        self.p_kw, self.q_kvar = (
            self.point.p_kw.over(self.columns),
            self.point.q_kvar.over(self.columns),
        )
        self.positions = Affine.unknowns(steps, self.state.positions)

    def pose(
        self,
        programme: Programme,
        pose: Pose,
        caps: Floats,
        terms: list[Term],
        excused: Floats | None,
    ) -> None:
        """Add the network's equations, the limits, the cost `terms` and the devices."""
        columns, weight = self.columns, self.weight
        self._flow.pose(
            programme,
            self.nodes,
            columns,
            self.conditions,
            self.state,
            self._outside,
            bool(pose.alone),
        )
        self.limits.pose(programme, columns, pose, caps, weight, excused)

        devices, own = self.point.devices, self._built_in
        self._metric = metric = self.metric(pose.price_level)
        plain = replace(
            devices,
            weight=np.maximum(devices.weight, TIE_BREAK * metric) * own[:, None],
            price=devices.price * own,
        )
        point = replace(self.point, devices=plain)
        self._terms = terms
        priced = [Price().term(point)] if plain.price.any() else []
        for k, term in enumerate([Quadratic().term(point), *priced, *terms]):
            if term.linear is not None:
                programme.minimise(term.linear.over(columns) * weight)
            if term.squared is not None:
                programme.minimise_squares(term.squared.over(columns) * weight**0.5)
            if term.positive is not None:
                size = pose.cost_scale / max(len(term.positive), 10)
                programme.constrain(("cost", k), term.positive.over(columns) / size, size * weight)
        powers = np.concatenate([self.p_kw.columns, self.q_kvar.columns])
        self._damping = pose.damping * metric
        programme.curvature(powers, powers, weight * self._damping.T.ravel())
        self._curvature = None
        if self._flow.area.conductors is not None:
            self._curvature = a, b, values = self._flow.curvature(
                self.point, self.state.multipliers
            )
            programme.curvature(columns[a], columns[b], weight * values)
        self._box = constrain_powers(programme, self.p_kw, self.q_kvar, devices, own)
        if self.own_kinds:
            self.own_kinds.pose(programme, self.p_kw[~own], self.q_kvar[~own], weight)

    def solved(self, solution: Floats) -> Solution:
        change, fleet, own = solution[self.columns], self.conditions.fleet, self._built_in
        size = 2 * len(self.state.v_pu)
        setpoints = self.state.setpoints + change[size : size + self.state.setpoints.size].reshape(
            -1, 2
        )
        device_cost = float(fleet.cost(setpoints).sum())
        unresolved = self.own_kinds.refine(solution, setpoints[~own]) if self.own_kinds else 0.0
        # The barrier holds each device a little off its bounds. Take its force away again.
        lower, upper = self._box.dual.reshape(2, 2, -1).transpose(0, 2, 1)
        force = (upper - lower) / np.maximum(ranges(fleet.state)[own], SLIVER) / self.weight
        setpoints[own] += force / (2 * (self._metric + self._damping)[own])
        preferred = fleet.state.preferred
        setpoints = np.where(
            abs(setpoints - preferred) < DUST * ranges(fleet.state), preferred, setpoints
        )
        multipliers = solution[self.nodes[:, 1:4:2]].view(complex)[:, 0] / self.weight
        state = State(
            v_pu=self.state.v_pu + change[:size].view(complex),
            setpoints=fleet.project(setpoints),
            positions=self.positions.after(solution),
            multipliers=multipliers,
        )
        excess, duals, penalty = self.limits.solved(change)
        network_cost = sum(term.after(change) for term in self._terms)
        if self._curvature:
            a, b, values = self._curvature
            network_cost += float(values @ (change[a] * change[b]))
        return Solution(state, device_cost, network_cost, penalty, excess, duals, unresolved)
