"""Inverters that follow their own volt-var and volt-watt curves."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from voltfed.arrays import Bools, Complexes, Floats
from voltfed.network.injections import Injections

_NUMBERS = 7
"""The fields of `Curves` before its two curves."""


class Curves(NamedTuple):
    """One inverter's. A curve is (K, 2): voltages in per unit, and shares of its base."""

    kva: float
    kvar_max: float
    kvar_absorbed_max: float
    by_headroom: bool
    """The volt-var curve's base is the kvar that the present kW leave, not the kvar limits."""
    watt_base_kw: float
    """The volt-watt curve's base; 0 for the available power."""
    base_pu: float
    """The curves' 1 pu, over the base of the bus. They read the phases' mean voltage to ground."""
    keeps_kw: bool
    """At its kVA it gives up kvar, not kW."""
    volt_var: Floats | None
    volt_watt: Floats | None


def curve_table(curves: Mapping[int, Curves], elements: int) -> Floats:
    """(E, 7 + 4K) for `Injections.curves`, from those of some elements. NaN stands for none."""
    lines = {k: (own.volt_var, own.volt_watt) for k, own in curves.items()}
    points = max(len(curve) for pair in lines.values() for curve in pair if curve is not None)
    table = np.full((elements, _NUMBERS + 4 * points), np.nan)
    for k, own in curves.items():
        table[k, :_NUMBERS] = own[:_NUMBERS]
        for row, curve in zip(table[k, _NUMBERS:].reshape(2, -1), lines[k], strict=True):
            if curve is not None:
                row[:] = np.pad(curve, ((0, points - len(curve)), (0, 0)), "edge").T.ravel()
    return table


def _interpolated(x: Floats, y: Floats, at: Floats) -> tuple[Floats, Floats]:
    """(n,) values and slopes of n broken lines (n, K), which are flat beyond their ends."""
    width = np.diff(x)
    slopes = np.diff(y) / np.where(width > 0, width, np.inf)
    along = at[:, None] - x[:, :-1]
    inside = (along >= 0) & (along < width)
    return y[:, 0] + (slopes * np.clip(along, 0, width)).sum(axis=1), (slopes * inside).sum(axis=1)


def follow_curves(
    legs: Injections, nominal: Floats, free: Bools, v_pu: Complexes, power: Floats, slope: Floats
) -> None:
    """Put the curves' kW and kvar into each leg's `power` (L, 2), and their derivative by the leg's
    |V| into `slope`, for the elements that are `free` (E,) of set-points. `nominal` is (E, 2).

    With v the mean voltage, ``p = min(available, base * watt(v))`` and ``q = base * var(v)``. Each
    leg is taken to answer its own voltage, which is exact where all phases move alike.
    """
    if not legs.curves.size or not (on := free & ~np.isnan(legs.curves[:, 0])).any():
        return
    own = on[legs.leg_element]
    element, share = legs.leg_element[own], legs.leg_share[own]
    rows, (p_kw, q_kvar) = legs.curves[element], nominal[element].T
    kva, kvar_max, absorbed_max, by_headroom, watt_base_kw, base_pu, keeps_kw = rows.T[:_NUMBERS]
    var_x, var_y, watt_x, watt_y = np.split(rows[:, _NUMBERS:], 4, axis=1)
    mean_pu = np.bincount(element, share * abs(v_pu[legs.leg_from[own]]))[element]
    v = mean_pu / base_pu

    cap, by_v = _interpolated(watt_x, watt_y, v)
    base_kw = np.where(watt_base_kw > 0, watt_base_kw, p_kw)
    capped = base_kw * cap < p_kw
    p_kw, p_slope = np.where(capped, base_kw * cap, p_kw), np.where(capped, base_kw * by_v, 0)

    wanted, by_v = _interpolated(var_x, var_y, v)
    limit = np.where(wanted >= 0, kvar_max, absorbed_max)
    headroom = np.sqrt(np.maximum(kva**2 - p_kw**2, 0))
    base_kvar = np.where((by_headroom > 0) & (headroom > 0), headroom, limit)
    limit = np.where(keeps_kw > 0, np.minimum(limit, headroom), limit)
    q_kvar = np.where(np.isnan(wanted), q_kvar, np.clip(base_kvar * wanted, -limit, limit))
    q_slope = np.where(abs(base_kvar * wanted) < limit, base_kvar * by_v, 0)

    leg_pu = np.maximum(abs(legs.leg_voltages(v_pu)[own]), 1e-9)
    live = share * (mean_pu > 0.05)
    power[own] = np.column_stack([p_kw, q_kvar]) * live[:, None]
    slope[own] = np.column_stack([p_slope, q_slope]) * (live * v / leg_pu)[:, None]
