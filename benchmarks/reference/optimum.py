"""The AC optimum of a case, by IPOPT with exact derivatives.

The unknowns are each period's rectangular node voltages and set-points. Current balances at every
node, ``Y V + I_source = sum over legs of conj(S(|V_leg|) / V_leg)``, and the stores' energy couples
the periods.
"""

import time
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np
from scipy import sparse

from benchmarks.reference.case import Case
from benchmarks.reference.network import BASE_KVA, CONSTANT, Network
from benchmarks.reference.replay import NEGATIVE, POSITIVE, Setpoints

OPTIONS = {
    "print_level": 0,
    "sb": "yes",
    "tol": 1e-8,
    "constr_viol_tol": 1e-7,
    "acceptable_tol": 1e-6,
    "acceptable_constr_viol_tol": 1e-6,
    "acceptable_iter": 5,
    "mu_strategy": "adaptive",
    "nlp_scaling_method": "none",
    "max_iter": 150,
}
Pair = tuple[Any, Any]
"""The real and imaginary parts of a complex matrix of expressions, with a column a period."""


@dataclass(frozen=True)
class Optimum:
    solved: bool
    """False where IPOPT found the limits impossible, or gave up."""
    status: str
    cost: float
    """Over all periods: a snapshot's rate, or a series' rates times their hours."""
    setpoints: list[Setpoints]
    v_pu: np.ndarray
    """(T, M) in the order of the case's `voltages`."""
    energy_kwh: np.ndarray
    """(T, S) at the end of each period."""
    prices: dict[str, complex]
    """In the first period, the cost of one more kW + j kvar drawn across each voltage."""
    positions: dict[str, float]
    """Of the taps and capacitors that were left free."""
    seconds: float
    """CPU time inside IPOPT, without building the problem."""


def _times(matrix: sparse.sparray, values: Pair) -> Pair:
    def part(numbers: sparse.sparray) -> ca.DM:
        numbers = sparse.csc_matrix(numbers, copy=True)
        numbers.sum_duplicates()
        numbers.eliminate_zeros()
        return ca.DM(numbers)

    a, b = part(matrix.real), part(matrix.imag)
    return a @ values[0] - b @ values[1], a @ values[1] + b @ values[0]


def _power(volts: Pair, amps: Pair) -> Pair:
    return volts[0] * amps[0] + volts[1] * amps[1], volts[1] * amps[0] - volts[0] * amps[1]


def _squared(values: Pair) -> Any:
    return values[0] ** 2 + values[1] ** 2


class Problem:
    """`positions` holds taps and capacitors still. Those in `free` may leave theirs, continuously,
    within the ranges given to `solve`; a free capacitor must be closed in `positions`."""

    def __init__(
        self, case: Case, positions: dict[str, float] | None = None, free: tuple[str, ...] = ()
    ) -> None:
        self.case, self._positions, self._free = case, positions or {}, free
        self.network = network = Network(case, self._positions)
        self._periods = len(case.steps)
        self._unknowns: list[tuple[Any, ...]] = []
        self._rows: list[tuple[Any, ...]] = []
        held = np.array([self._positions[name] for name in free]).reshape(-1, 1)
        self._moved = self._unknown(held, held, held)
        start = network.start_pu.T
        change = self._unknown(0 * start.real), self._unknown(0 * start.real)
        self._v = v = start.real + change[0], start.imag + change[1]
        amps = self._conductor_amps()
        self._cost = self._add_devices()
        injected = self._add_balance(amps)
        head = self._add_head(amps)
        pairs = list(zip(*case.voltages.values(), strict=True))
        self._across = across = network.pick(list(pairs[0])) - network.pick(list(pairs[1]))
        across = sparse.diags_array(1 / np.array(pairs[2])) @ across
        self._v_squared = _squared(_times(across @ sparse.diags_array(network.base_volts), v))
        self._require(self._v_squared, case.band_pu[0] ** 2, case.band_pu[1] ** 2)
        self._add_ratings(amps)
        self._add_unbalance()
        self._cost += head @ case.price("energy_price")
        if case.price("loss_price").any():
            self._cost += (head + injected - self._shunt_kw(amps)) @ case.price("loss_price")
        self._cost *= case.hours
        self._cost += self._demand_charge(head)
        self._solver: Any = None

    @property
    def p_kw(self) -> Any:
        """(D, T) what the devices inject."""
        return self._p

    def minimising(self, cost: Any) -> "Problem":
        """In place of the scenario's cost."""
        self._cost = cost
        return self

    def minimising_largest(self, rows: Any) -> "Problem":
        largest = self._unknown(np.zeros((1, 1)), 0)
        self._require(largest - rows, 0, np.inf)
        return self.minimising(largest)

    def _unknown(self, start: np.ndarray, low: Any = -np.inf, high: Any = np.inf) -> Any:
        symbol = ca.MX.sym("x", *start.shape)
        columns = (np.broadcast_to(a, start.shape).ravel("F") for a in (start, low, high))
        self._unknowns.append((ca.vec(symbol), *columns))
        return symbol

    def _require(self, values: Any, low: Any = 0.0, high: Any = 0.0) -> None:
        bounds = (np.broadcast_to(a, values.shape).ravel("F") for a in (low, high))
        self._rows.append((ca.vec(values), *bounds))

    def _by_row(self, values: Any) -> np.ndarray:
        return np.tile(np.array(values, float).reshape(-1, 1), self._periods)

    def _conductor_amps(self) -> Pair:
        """(C, T). A tap divides its winding's voltage and current; a capacitor's step scales it."""
        network, engine = self.network, self.network.engine
        inner = outer = ca.MX(ca.DM.ones(len(network.base_amps)))
        for k, name in enumerate(self._free):
            rows, marks = network.rows[name], np.zeros(inner.shape[0])
            ratio = self._moved[k] / self._positions[name]
            if name.startswith("capacitor."):
                marks[rows] = 1
                outer = outer + marks * (ratio - 1)
            else:
                windings = rows.reshape(engine.element(name).NumTerminals(), -1)
                marks[windings[engine.regulated_winding(name) - 1]] = 1
                inner, outer = inner + marks * (1 / ratio - 1), outer + marks * (1 / ratio - 1)
        e, f = _times(network.conductors, self._v)
        start, amps = network.conductors @ network.start_pu.T, network.start_amps
        change = inner * e - start.real, inner * f - start.imag
        compliance = self._by_row(network.compliance)
        z = self._unknown(0 * compliance), self._unknown(0 * compliance)
        for own, drop in zip(z, _times(network.gather, change), strict=True):
            self._require(compliance * own - drop)
        soft, stiff = _times(network.soft, change), _times(network.spread, z)
        return outer * (amps.real + soft[0] + stiff[0]), outer * (amps.imag + soft[1] + stiff[1])

    def _add_devices(self) -> Any:
        """Each set-point is its preferred point plus a rise less a fall, in shares of its range."""
        devices = self.case.devices
        preferred, low, high = (
            np.array([getattr(d, key) for d in devices]) for key in ("preferred", "low", "high")
        )
        size = np.maximum((high - low).max(axis=(1, 2)), 1e-6)[:, None, None]
        least, most, zero = (low - preferred) / size, (high - preferred) / size, 0 * low[..., 0]
        size = self._by_row(size)
        rise = size * self._unknown(zero, 0, np.maximum(most[..., 0], 0))
        fall = size * self._unknown(zero, 0, np.maximum(-least[..., 0], 0))
        dq = size * self._unknown(zero, least[..., 1], most[..., 1])
        self._p, self._q = p, q = preferred[..., 0] + rise - fall, preferred[..., 1] + dq
        if discs := [k for k, d in enumerate(devices) if np.isfinite(d.kva)]:
            kva = self._by_row([devices[k].kva for k in discs])
            self._require(_squared((p[discs, :], q[discs, :])) / kva**2, -np.inf, 1)
        if cones := [k for k, d in enumerate(devices) if np.isfinite(d.q_per_p)]:
            room = self._by_row([devices[k].q_per_p for k in cones]) * p[cones, :]
            for sign in (-1, 1):
                self._require((room + sign * q[cones, :]) / size[cones], 0, np.inf)
        self._add_stores(rise, fall)
        weight, price = np.array([d.weight for d in devices]), np.array([d.price for d in devices])
        quadratic = ca.DM(weight[:, 0]).T @ (rise - fall) ** 2 + ca.DM(weight[:, 1]).T @ dq**2
        return ca.sum2(quadratic + ca.DM(price).T @ (rise + fall))

    def _add_stores(self, discharge: Any, charge: Any) -> None:
        """``E' = E + hours * (charging * charge - discharge / discharging)``, beyond idling."""
        rows = [ca.MX(0, self._periods)]
        for k, device in enumerate(self.case.devices):
            if store := device.store:
                low = np.full((1, self._periods), store.reserve_kwh / store.capacity_kwh)
                low[0, -1] = max(low[0, -1], store.final_kwh / store.capacity_kwh)
                first = np.full_like(low, store.first_kwh / store.capacity_kwh)
                energy = store.capacity_kwh * self._unknown(first, low, 1)
                gain = store.charging * charge[k, :] - discharge[k, :] / store.discharging
                before = ca.horzcat(store.first_kwh, energy)[:, :-1]
                self._require((energy - before - self.case.hours * gain) / store.capacity_kwh)
                rows.append(energy)
        self._energy = ca.vertcat(*rows)

    def _add_balance(self, amps: Pair) -> Any:
        """Returns the kW (1, T) that all loads and inverters inject."""
        case, network = self.case, self.network
        column = {device.name: k for k, device in enumerate(case.devices)}
        laws = network.laws.copy()
        nominal = np.array([case.nominal_kva[name] for name in network.leg_element])
        owner = sparse.lil_array((len(laws), len(column)))
        for leg, name in enumerate(network.leg_element):
            if name in column:
                owner[leg, column[name]], nominal[leg] = 1, 0
                laws[leg] = laws[leg] if case.devices[column[name]].follows_voltage else CONSTANT
        p, q = _times(owner.tocsr(), (self._p, self._q))
        e, f = _times(network.legs, self._v)
        squared, share = e**2 + f**2, self._by_row(network.leg_share)
        v = ca.sqrt(squared) / self._by_row(network.leg_rated_pu)
        p = (p + nominal.real) * share * self._factor(laws[:, 0:4], laws[:, 8:], v)
        q = (q + nominal.imag) * share * self._factor(laws[:, 4:8], laws[:, 8:], v)
        given = _times(network.legs.T, ((p * e + q * f) / squared, (p * f - q * e) / squared))
        taken = _times(network.conductors.T, amps)
        self._balance = sum(len(row[1]) for row in self._rows)
        for out, into in zip(taken, given, strict=True):
            self._require(out - into / BASE_KVA)
        return ca.sum1(p)

    def _factor(self, terms: np.ndarray, band: np.ndarray, v: Any) -> Any:
        """Power over nominal power. Above its band a load is an impedance; below it, its current
        falls in a line to that of its nominal impedance at vlowpu."""
        z, i, c, n, v_low, v_min, v_max = map(self._by_row, (*terms.T, *band.T))
        if not (z.any() or i.any() or n.any()) and v_min.max() < 0.5 and v_max.min() > 1.5:
            return 1.0
        inside = z * v**2 + i * v + c * v**n
        above = (z + i / v_max + c / v_max**2) * v**2
        start, end = (i + c) * v_low, i + c / v_min
        below = z * v**2 + v * (start + (end - start) * (v - v_low) / np.fmax(v_min - v_low, 1e-9))
        return ca.if_else(v > v_max, above, ca.if_else(v < v_min, below, inside))

    def _terminal_kva(self, rows: list[int], amps: Pair) -> Pair:
        volts = _times(self.network.conductors[rows], self._v)
        p, q = _power(volts, (amps[0][rows, :], amps[1][rows, :]))
        return BASE_KVA * p, BASE_KVA * q

    def _add_head(self, amps: Pair) -> Any:
        """Returns the kW (1, T) drawn from the source."""
        source = self.network.rows["vsource.source"].tolist()
        p, q = (-ca.sum1(x) for x in self._terminal_kva(source, amps))
        self.head = p, q
        for key, value in (("head_kw", p), ("head_kvar", q)):
            if key in self.case.limits:
                self._require(value / BASE_KVA, *np.array(self.case.limits[key]) / BASE_KVA)
        return p

    def _shunt_kw(self, amps: Pair) -> Any:
        """(1, T) what OpenDSS leaves out of the losses, such as a neutral's earthing."""
        network, rows = self.network, []
        for name in network.engine.elements("reactor.*"):
            if len({node.partition(".")[0] for node in network.engine.nodes_of(name)}) == 1:
                rows += network.rows[name].tolist()
        return ca.sum1(self._terminal_kva(rows, amps)[0]) if rows else 0.0

    def _demand_charge(self, head_kw: Any) -> Any:
        if not (price := self.case.scenario.get("cost", {}).get("demand_charge")):
            return 0.0
        peak = self._unknown(np.zeros((1, 1)), 0)
        self._require(peak - head_kw / BASE_KVA, 0, np.inf)
        return price * BASE_KVA * peak

    def _add_ratings(self, amps: Pair) -> None:
        places = [(r, self.network.rows[r.element][list(r.conductors)]) for r in self.case.ratings]
        if currents := [(int(rows[0]), r.amps) for r, rows in places if r.amps]:
            rows, rated = [row for row, _ in currents], self._by_row([a for _, a in currents])
            rated /= self.network.base_amps[rows, None]
            share = amps[0][rows, :] / rated, amps[1][rows, :] / rated
            self._require(_squared(share), -np.inf, 1)
        if powers := [(rows, r.kva) for r, rows in places if r.kva]:
            kva = self._terminal_kva(np.concatenate([rows for rows, _ in powers]).tolist(), amps)
            total = sparse.block_diag([np.full((1, len(rows)), 1 / s) for rows, s in powers], "csr")
            self._require(_squared(_times(total, kva)), -np.inf, 1)

    def _add_unbalance(self) -> None:
        if limit := self.case.limits.get("unbalance"):
            buses = self.case.three_phase
            phases = self.network.pick([f"{bus}.{k}" for bus in buses for k in "123"])
            negative, positive = (
                _squared(_times(sparse.kron(sparse.eye(len(buses)), row[None]) @ phases, self._v))
                for row in (NEGATIVE / limit, POSITIVE)
            )
            self._require(negative - positive, -np.inf, 0)

    def solve(
        self, cost_scale: float = 1.0, ranges: dict[str, tuple[float, float]] | None = None
    ) -> Optimum:
        """From the uncontrolled power flow. `cost_scale` is about the size of the optimal cost."""
        x, start, low, high = zip(*self._unknowns, strict=True)
        g, floor, ceiling = zip(*self._rows, strict=True)
        if self._solver is None:
            x, scale = ca.vertcat(*x), ca.MX.sym("scale")
            problem = {"x": x, "p": scale, "f": self._cost / scale, "g": ca.vertcat(*g)}
            self._solver = ca.nlpsol("opf", "ipopt", problem, {"print_time": 0, "ipopt": OPTIONS})
            outputs = [self._cost, self._p, self._q, self._v_squared, self._energy, *self._v]
            self._read = ca.Function("read", [x], outputs)
        start, low, high, floor, ceiling = map(np.concatenate, (start, low, high, floor, ceiling))
        for k, name in enumerate(self._free):
            low[k], high[k] = (ranges or {})[name]
        began, scale = time.process_time(), max(abs(cost_scale), 1e-6) / 100
        found = self._solver(x0=start, p=scale, lbx=low, ubx=high, lbg=floor, ubg=ceiling)
        seconds, statistics = time.process_time() - began, self._solver.stats()
        cost, p, q, v_squared, energy, e, f = (value.full() for value in self._read(found["x"]))
        names = [device.name for device in self.case.devices]
        # A draw of S at a node adds conj(S / V) to its balance, which the multipliers price.
        duals = found["lam_g"].full().ravel()[self._balance :][: 2 * e.size].reshape(2, -1, len(e))
        across, v_pu = self._across, e[:, 0] + 1j * f[:, 0]
        prices = across @ (duals[0, 0] - 1j * duals[1, 0]) / (across @ v_pu.conj())
        prices *= scale / BASE_KVA / self.case.hours
        prices -= self.case.price("loss_price")[0]  # The draw is imported, but is no loss.
        return Optimum(
            statistics["success"],
            statistics["return_status"],
            cost.item(),
            [dict(zip(names, row, strict=True)) for row in (p + 1j * q).T],
            np.sqrt(v_squared.T),
            energy.T,
            dict(zip(self.case.voltages, prices, strict=True)),
            dict(zip(self._free, found["x"].full().ravel().tolist(), strict=False)),
            seconds,
        )
