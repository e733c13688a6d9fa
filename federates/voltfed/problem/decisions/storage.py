"""The energy of batteries and vehicles, which joins the periods.

With p the power injected, c >= max(-p, 0) the charging power and d = p + c the discharging power,

    e_t = e_(t-1) + h_t (efficiency_c c_t - d_t / efficiency_d - drain_t)
    least_t <= e_t <= most_t

That is convex, and lets a store charge and discharge at once. It does so only where wasting energy
pays, as at a negative price; the period is then solved again with one direction shut.
"""

import numpy as np

from voltfed.arrays import Bools, Floats, Ints
from voltfed.network.outlook import Outlook
from voltfed.problem.affine import Affine
from voltfed.problem.decisions.powers import between
from voltfed.problem.programme import Programme

BOTH_WAYS = 2e-3
"""Charging and discharging at once, by this share of the rating, is more than the barrier
leaves."""
SHUT = 1e-4
"""The share of its range that a direction keeps once it is shut. With none, its bounds would be so
steep that the next solve breaks down on the way to them."""
LEAST_WEAR = 1e-4
"""In typical prices: it keeps a store from wasting energy that is worth nothing."""


class Stores:
    """S stores over the T periods of `outlook`, which last `hours` (T,)."""

    def __init__(self, outlook: Outlook, hours: Floats, times: list[int]) -> None:
        self._outlook, self._hours, self._times = outlook, hours[:, None], times
        self._charge_kw = np.maximum(-outlook.low[:, outlook.stores, 0], 0)
        self._discharge_kw = np.maximum(outlook.high[:, outlook.stores, 0], 0)
        self._two_way: Bools = self._discharge_kw.sum(axis=0) > 0
        # While a store only charges, its energy need be checked only before a limit changes.
        self._checked: Bools = np.ones(self._charge_kw.shape, bool)
        least, most, drain = outlook.least_kwh, outlook.most_kwh, outlook.drain_kw
        rising = np.diff(least, axis=0, prepend=outlook.energy_kwh[None]) > 0
        self._checked[:-1] = self._two_way | rising[:-1] | (np.diff(most, axis=0) != 0)
        self._checked[:-1] |= (drain[1:] > 0) | (drain[:-1] > 0)
        self._powers: list[tuple[Affine, Affine]] = []
        """Each period's charging and discharging, of the stores that can do both."""

    def pose(
        self, programme: Programme, p_kw: list[Affine], device_fronts: Ints, fronts: Ints,
        price_level: float, need_price: float, hard_price: float,
    ) -> None:  # fmt: skip
        """`p_kw` (S,) and `device_fronts` (T, S) are the stores' own in each period, and `fronts`
        (T,) are for what joins the periods. `need_price` is of a kWh that is lacking."""
        outlook, hours, two_way = self._outlook, self._hours, self._two_way
        (periods, count), (into, out_of) = self._checked.shape, outlook.efficiency.T
        capacity = np.maximum(outlook.most_kwh.max(axis=0), 1e-3)
        floor = np.minimum(outlook.least_kwh.min(axis=0), outlook.energy_kwh)
        store, weight = np.flatnonzero(two_way), hours[:, 0] / hours[0, 0]
        wear = np.maximum(outlook.wear_price, LEAST_WEAR * price_level)[two_way]
        balance = np.full((periods, count), -1)
        balance[self._checked] = programme.unknowns(np.repeat(fronts, count)[self._checked.ravel()])
        for t in range(periods - 2, -1, -1):
            balance[t] = np.where(self._checked[t], balance[t], balance[t + 1])
        programme.equations(Affine.constant(outlook.energy_kwh), balance[0])
        self._powers = []
        for t, p in enumerate(p_kw):
            programme.time = self._times[t]
            charge = Affine.unknowns(programme.unknowns(device_fronts[t, two_way]))
            discharge = p[two_way] + charge
            self._powers.append((charge, discharge))
            between(programme, "charge", charge, 0 * wear, self._charge_kw[t, two_way])
            between(programme, "discharge", discharge, 0 * wear, self._discharge_kw[t, two_way])
            programme.minimise(discharge * (wear * weight[t]))
            lost = (discharge * (1 / out_of - into)[two_way]).sum(store, count)
            programme.equations((p * into + lost + outlook.drain_kw[t]) * -hours[t, 0], balance[t])
            own = np.flatnonzero(self._checked[t])
            energy = Affine.unknowns(
                programme.unknowns(programme.own_fronts(len(own))), outlook.energy_kwh[own]
            )
            programme.equations(-energy, balance[t, own])
            if t + 1 < periods:
                programme.equations(energy, balance[t + 1, own])
            size = capacity[own]
            physical = Affine.joined(
                floor[own] - energy, energy - outlook.most_kwh[t, own]
            ) / np.tile(size, 2)
            programme.constrain("energy", physical, hard_price)
            wanted = outlook.least_kwh[t, own] > floor[own]
            lacking = (outlook.least_kwh[t, own] - energy) / size
            programme.constrain("need", lacking[wanted], need_price * size[wanted] / hours[0, 0])
            # A trace of curvature and of give keeps the pivots sound where nothing else does.
            programme.curvature(energy.columns, energy.columns, 1e-6 * price_level / size)
            programme.curvature(balance[t, own], balance[t, own], -1e-8 * size / price_level)

    def shut_wasteful(self, solution: Floats) -> bool:
        """Shut the lesser direction wherever the solution uses both. Returns whether it did."""
        two_way = np.flatnonzero(self._two_way)
        charge, discharge = (
            np.array([pair[k].after(solution) for pair in self._powers]) for k in (0, 1)
        )
        rating = np.maximum(self._charge_kw, self._discharge_kw)[:, two_way]
        both = np.minimum(charge, discharge) > BOTH_WAYS * np.maximum(rating, 1e-3)
        for limit, lesser in (
            (self._charge_kw, charge < discharge),
            (self._discharge_kw, charge >= discharge),
        ):
            limit[:, two_way] *= np.where(both & lesser, SHUT, 1)
        return bool(both.any())


def energies(outlook: Outlook, hours: float, p_kw: Floats) -> Floats:
    """(T, S) at the end of each load step, at these powers."""
    into, out_of = outlook.efficiency.T
    gain = -p_kw * np.where(p_kw < 0, into, 1 / out_of) - outlook.drain_kw
    return outlook.energy_kwh + hours * gain.cumsum(axis=0)
