"""An area's current balance, ``F(V, u) = Y V - I(V, u) = I_outside``, and its linearisation.

A leg of a load or a generator injects ``I = conj(S(|v|) / v)`` at the voltage v across it. What
comes from outside (the sources, the regions below, the feeder above) is whatever makes the
measurement balance. So an error in the model does not move a plan: only the changes from the
measurement count.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from voltfed.arrays import Bools, Complexes, Floats, Ints
from voltfed.control import roots
from voltfed.control.measurement import Conditions, Measurement
from voltfed.network.area import Area
from voltfed.network.feeder import GROUND, LEAK_KW, ROTATION, reachable
from voltfed.problem.affine import Affine
from voltfed.problem.point import OperatingPoint
from voltfed.problem.programme import Programme


class State(NamedTuple):
    """A point that the area is, or may be, at."""

    v_pu: Complexes
    setpoints: Floats
    positions: Floats
    multipliers: Complexes | None = None
    """(N,) of the balances, in the solve that gave it."""
    amps_per_step: tuple[Complexes, ...] = ()
    """Of each tap or capacitor, once it is to be linearised at."""
    fits_taps: bool = True
    """Its voltages were solved at its own positions, so they tell each regulator's current."""


class PowerFlow:
    width = 4
    """Unknowns at a node: the real parts of its voltage and of its balance's multiplier, and then
    their imaginary parts."""

    def __init__(self, area: Area) -> None:
        self.area = area
        legs, size = area.injections, len(area.nodes)
        device = np.full(len(legs.names), -1)
        device[area.devices] = np.arange(len(area.devices))
        start, stop, column = legs.leg_from, legs.leg_to, device[legs.leg_element]
        # Each leg's slopes by its voltage (four blocks), and by its device's power (two).
        rows = np.concatenate([start, stop, start, stop, start, stop])
        own = np.where(column >= 0, size + column, -1)
        columns = np.concatenate([start, stop, stop, start, own, own])
        self._used = np.flatnonzero((rows >= 0) & (columns >= 0))
        self._legs = _places(rows[self._used], columns[self._used])
        self._branch_entries: tuple[object, tuple[Ints, Ints], Ints, Complexes] | None = None
        """For `curvature`: the change of admittance that they hold for, their places, their
        branches and their values."""
        self._y: tuple[sparse.csr_array, bool] | None = None

    @cached_property
    def is_load(self) -> Bools:
        """(E,) of the injections."""
        return np.array([name.startswith("load.") for name in self.area.injections.names], bool)

    @cached_property
    def bus_parent(self) -> Ints:
        """(B,) each bus's neighbour nearest the root, which is its own."""
        bus, links = self.area.node_bus, self.area.y_pu.tocoo()
        parent = np.arange(bus[-1] + 1)
        np.minimum.at(parent, bus[links.row], bus[links.col])
        return parent

    def _network(self, y: sparse.csr_array, alone: bool) -> Affine:
        """``Y dV``. A node that nothing feeds is held still. `alone` adds the feeder above."""
        if self._y is None or self._y[0] is not y or self._y[1] != alone:
            area, legs, links = self.area, self.area.injections, y
            if (between := (legs.leg_from != GROUND) & (legs.leg_to != GROUND)).any():
                ends = legs.leg_from[between], legs.leg_to[between]
                links = abs(y) + sparse.csr_array((np.ones(between.sum()), ends), y.shape)
            dead = ~reachable(links, area.sources if area.upstream is None else area.root)
            entries = (y + sparse.diags_array(LEAK_KW + dead * (1 + abs(y.diagonal())))).tocoo()
            self._y = y, alone
            self._admittance = _product(len(dead), entries.row, entries.col, entries.data)
            if alone and area.upstream is not None:
                above = area.upstream.y_pu.tocoo()
                self._admittance += _product(
                    len(dead), area.root[above.row], area.root[above.col], above.data
                )
        return self._admittance

    def imbalance(self, conditions: Conditions, state: State) -> Complexes:
        """(N,) F at `state`, with the taps and capacitors as they were measured."""
        legs = self.area.injections
        volts, power, _, _ = conditions.leg_powers(self.area, state.setpoints, state.v_pu)
        total, amps = np.append(conditions.y_pu @ state.v_pu, 0), np.conj(power / volts)
        np.subtract.at(total, legs.leg_from, amps)
        np.add.at(total, legs.leg_to, amps)
        return total[:-1]

    def voltages(self, measurement: Measurement) -> Complexes:
        """(N,) to linearise at."""
        return measurement.v_pu

    def pose(
        self, programme: Programme, nodes: Ints, columns: Ints, conditions: Conditions,
        state: State, outside: Complexes | None, alone: bool,
    ) -> Affine | None:  # fmt: skip
        """Add the equations, and return their `balance`. `nodes` (N, `width`) and `columns` are as
        in `Period`."""
        balance = self.balance(conditions, state, outside, alone)
        posed = balance.over(columns)
        programme.equations(posed.real, nodes[:, 1])
        programme.equations(posed.imag, nodes[:, 3])
        return balance

    def origin(self, measurement: Measurement, offset_pu: Complexes) -> Floats:
        """(2, N, `width`) what the ports' unknowns count from, at `offset_pu` from the measured
        voltages: first the voltage, then at its multipliers the current that the port receives."""
        area, v_pu = self.area, measurement.v_pu
        amps = np.conj(measurement.flows_kva / np.where(abs(v_pu) > roots.LIVE_PU, v_pu, np.inf))
        if not measurement.flows_kva.any():  # A user's grid need not publish them.
            state = State(v_pu, measurement.setpoints, measurement.conditions.positions)
            amps = -self.imbalance(measurement.conditions, state)
            amps[area.root] *= -1
        origin = np.zeros((2, len(v_pu), self.width))
        origin[0, :, ::2] = (v_pu + offset_pu)[:, None].view(float)
        origin[1, :, 1::2] = (amps * ROTATION)[:, None].view(float)
        return origin

    def balance(
        self, conditions: Conditions, state: State, outside: Complexes | None, alone: bool
    ) -> Affine:
        """(N,) the turned balances, over `OperatingPoint`'s unknowns. `outside` is the
        `imbalance` of the measurement, or None if `state` is the measurement."""
        area, size = self.area, len(state.v_pu)
        volts, power, slope, per_kva = conditions.leg_powers(area, state.setpoints, state.v_pu)
        across, turned = abs(volts), 1 / np.conj(volts)
        direct = -np.conj(slope) / (2 * across)
        conjugate = (np.conj(power) - np.conj(slope) * across / 2) * turned**2
        slopes = []
        for by_voltage, by_power in (
            (direct + conjugate, -per_kva[:, 0] * turned),
            (1j * (direct - conjugate), 1j * per_kva[:, 1] * turned),
        ):
            blocks = (by_voltage, by_voltage, -by_voltage, -by_voltage, by_power, -by_power)
            slopes.append(np.concatenate(blocks)[self._used])
        value = (
            np.zeros(size, complex)
            if outside is None
            else self.imbalance(conditions, state) - outside
        )
        total = self._network(conditions.y_pu, alone) + Affine(
            value, *self._legs, np.concatenate(slopes)
        )
        first = 2 * (size + len(area.devices))
        for k, stepped in enumerate(area.stepped):
            own = np.flatnonzero(stepped.nodes != GROUND)
            nodes = stepped.nodes[own]
            to_pu = np.outer(area.base_v[nodes], area.base_v[nodes]) / 1e3
            change = stepped.at(state.positions[k])[0] - stepped.at(conditions.positions[k])[0]
            y, by_step = (
                change[np.ix_(own, own)] * to_pu,
                state.amps_per_step[k][own] * area.base_v[nodes] / 1e3,
            )
            moved = _product(
                size, np.repeat(nodes, len(nodes)), np.tile(nodes, len(nodes)), y.ravel()
            )
            np.add.at(moved.value, nodes, y @ state.v_pu[nodes])
            column = np.full(len(nodes), first + k)
            total += moved + Affine(np.zeros(size), nodes, column, by_step)
        return total * ROTATION

    def with_slopes(self, state: State, measured: State) -> State:
        """`state` with its `amps_per_step`."""
        base_v, slopes = self.area.base_v, []
        for k, each in enumerate(self.area.stepped):
            amps = None
            if not state.fits_taps:
                amps = (
                    each.at(measured.positions[k])[0]
                    @ np.append(measured.v_pu * base_v, 0)[each.nodes]
                )
            slopes.append(each.amps_per_step(state.positions[k], state.v_pu * base_v, amps))
        return state._replace(amps_per_step=tuple(slopes))

    def source_kva(
        self, outside: Complexes, v_pu: Complexes, amps_error: Complexes | None = None
    ) -> Complexes:
        """What the sources deliver at `v_pu`: their Norton currents are `outside`'s, with what an
        estimate adds to the currents that leave their nodes."""
        area, sources = self.area, self.area.sources
        amps = outside[sources] - self._source_y @ v_pu
        if amps_error is not None and area.conductors:
            at_source = area.conductors.node == sources[:, None]
            amps += at_source @ amps_error * area.base_v[sources] / 1e3
        return v_pu[sources] * np.conj(amps)

    @cached_property
    def _source_y(self) -> sparse.csr_array:
        area, conductors = self.area, self.area.conductors
        assert conductors is not None
        own = (conductors.node == area.sources[:, None]) & conductors.is_source
        to_pu = sparse.csr_array(own * area.base_v[area.sources, None] / 1e3)
        return sparse.csr_array(to_pu @ conductors.y_siemens * area.base_v)

    def conductor_change(
        self, conditions: Conditions, positions: Floats
    ) -> sparse.csr_array | None:
        """Of the conductors' admittance since the model was read, at these `positions`."""
        change, conductors = conditions.conductor_change, self.area.conductors
        for k in np.flatnonzero(positions != conditions.positions).tolist() if conductors else ():
            assert conductors is not None
            stepped = self.area.stepped[k]
            rows = np.concatenate([conductors.of(name) for name in stepped.elements])
            own = np.flatnonzero(stepped.nodes != GROUND)
            y = (stepped.at(positions[k])[0] - stepped.at(conditions.positions[k])[0])[:, own]
            places = np.repeat(rows, len(own)), np.tile(stepped.nodes[own], len(rows))
            moved = sparse.csr_array((y.ravel(), places), conductors.y_siemens.shape)
            change = moved if change is None else change + moved
        return change

    def prices(self, state: State) -> Floats:
        """(M, 2) the cost of one more kW, and kvar, drawn across each limited voltage.

        Drawing S across v adds ``conj(S / v)`` to one balance and takes it from the other.
        """
        monitors = self.area.monitors
        if state.multipliers is None:
            return np.zeros((len(monitors.names), 2))
        multipliers, v_pu = np.append(state.multipliers, 0), np.append(state.v_pu, 0)
        across = v_pu[monitors.node] - v_pu[monitors.other]
        between = (multipliers[monitors.node] - multipliers[monitors.other]) / ROTATION
        return roots.as_kw_and_kvar(roots.price_per_kva(between, across))

    def node_prices(self, state: State, nodes: Ints) -> Floats:
        """(n, 2) the same from each of these nodes to ground."""
        assert state.multipliers is not None
        multipliers = state.multipliers[nodes] / ROTATION
        return roots.as_kw_and_kvar(roots.price_per_kva(multipliers, state.v_pu[nodes]))

    def root_sums(self, slopes: Floats, state: State, measurement: Measurement) -> Floats:
        """As `roots.weighted_sums`, from the Lagrangian's `slopes` (P, `width`) at the root."""
        assert state.multipliers is not None
        root, by_voltage = self.area.root, slopes[:, 0] + 1j * slopes[:, 2]
        multipliers, flows_kva = state.multipliers[root] / ROTATION, measurement.flows_kva[root]
        return roots.weighted_sums(by_voltage, multipliers, measurement.v_pu[root], flows_kva)

    def curvature(
        self, point: OperatingPoint, multipliers: Complexes | None
    ) -> tuple[Ints, Ints, Floats]:
        """Entries of the losses' second-order cost, ``sum (price_p r + price_q x) |dI|^2``.

        That is most of the curvature that the linear balances leave out: each branch's losses are
        bought at the nodal prices of its buses. Prices below zero count as zero, to stay convex.
        """
        conductors, base_v, orders = point.conductors, self.area.base_v, point.orders
        price = np.full(len(conductors.branches), complex(orders.energy_price))
        if multipliers is not None:
            v_pu = np.append(point.v_pu, 0)[conductors.node]
            turned = np.append(multipliers, 0)[conductors.node] * np.conj(v_pu) / ROTATION
            kw, kvar, weight = (
                np.bincount(conductors.branch, part, len(price))
                for part in (turned.real, -turned.imag, abs(v_pu) ** 2)
            )
            price = (kw + 1j * kvar) / np.maximum(weight, 0.1)
        if self._branch_entries is None or self._branch_entries[0] is not point.conductor_change:
            y = conductors.y_siemens
            y = (y if point.conductor_change is None else y + point.conductor_change).tocoo()
            keep = self._curved[y.row]
            rows, columns = conductors.node[y.row[keep]], y.col[keep]
            values = y.data[keep] * base_v[rows] * base_v[columns] / 1e3
            pairs = _places(columns, rows)[1], _places(rows, columns)[1]
            self._branch_entries = (
                point.conductor_change,
                pairs,
                conductors.branch[y.row[keep]],
                values,
            )
        _, pairs, branch, values = self._branch_entries
        own = price[branch]
        values = (
            np.maximum(own.real + orders.loss_price, 0) * values.real
            - np.maximum(own.imag, 0) * values.imag
        )
        return *pairs, np.tile(values, 2)

    @cached_property
    def _curved(self) -> np.ndarray:
        """(C,) the conductors in `curvature`. A tap that moves changes voltages but no current."""
        conductors = self.area.conductors
        assert conductors is not None
        curved = conductors.lossy & (conductors.node != GROUND)
        curved &= ~np.char.startswith(np.array(conductors.branches, str), "capacitor.")[
            conductors.branch
        ]
        for name in (name for stepped in self.area.stepped for name in stepped.elements):
            curved[conductors.of(name)] = False
        return curved


def _places(rows: Ints, pairs: Ints) -> tuple[Ints, Ints]:
    """Entries for the first, and then for the second, of each pair of unknowns."""
    return np.tile(rows, 2).astype(np.int64), np.concatenate(
        [2 * pairs, 2 * pairs + 1], dtype=np.int64
    )


def _product(size: int, rows: Ints, nodes: Ints, values: Complexes) -> Affine:
    return Affine(
        np.zeros(size, complex), *_places(rows, nodes), np.concatenate([values, 1j * values])
    )
