"""The model's shapes, read ahead for forecasts. The simulated grid does not depend on this."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from voltfed.arrays import Floats
from voltfed.opendss import edits
from voltfed.opendss.circuit import Circuit


@dataclass(frozen=True, eq=False)
class Shape:
    """A load or temperature shape."""

    values: Floats
    """(T, 2) for p and q."""
    interval_h: float
    hours: Floats
    """(T,) where `interval_h` is 0."""
    actual: bool = False
    """In kW and kvar, not multipliers."""
    held: bool = False

    def at(self, hour: float) -> Floats:
        if self.interval_h > 0:
            steps = hour / self.interval_h
            return self.values[(int(steps) if self.held else round(steps)) % len(self.values) - 1]
        if hour > self.hours[-1] > 0:
            hour %= self.hours[-1]
        if self.held:
            return self.values[max(int(np.searchsorted(self.hours, hour + 1e-5)) - 1, 0)]
        return np.array([np.interp(hour, self.hours, column) for column in self.values.T])


class Shapes:
    """What E elements are expected to do. It leaves out dispatch, fuel and the model's controls."""

    def __init__(self, circuit: Circuit) -> None:
        self._dss = dss = circuit.dss
        self._mode, self._ratings = circuit.clock.mode or "", circuit.ratings
        self._sign = np.where(circuit.kinds == "load", -1.0, 1.0)[:, None]
        self._pv = np.flatnonzero(circuit.kinds == "pvsystem")
        place: dict[str, int] = {}
        self._shape_of = np.full(len(circuit.names), -1)
        for k in np.flatnonzero(self._ratings.shaped).tolist() if self._mode else ():
            edits.activate(dss, circuit.names[k])
            daily_serves = self._mode != "yearly" or circuit.kinds[k] != "generator"
            if name := self._shape_name("", daily_serves):
                self._shape_of[k] = place.setdefault(name, len(place))
        self._shapes = [_load_shape(dss, name) for name in place]
        self._actual = np.array([*(shape.actual for shape in self._shapes), False])[self._shape_of]
        self._actual[self._pv] = False
        self._cut_out_kw, self._most_kw = np.zeros((2, len(self._pv)))
        self._curves: dict[int, tuple[Shape | float, str, str]] = {}
        for row, k in enumerate(self._pv.tolist()):
            edits.activate(dss, circuit.names[k])
            value = dss.Properties.Value
            self._cut_out_kw[row] = self._ratings.kva[k] * float(value("%cutout")) / 100
            self._most_kw[row] = self._ratings.most_kw[k]
            by_heat, by_load, heat = (
                value("p-tcurve"),
                value("effcurve"),
                self._shape_name("t", True),
            )
            if by_heat or by_load:
                fixed = float(value("temperature"))
                self._curves[row] = _temperatures(dss, heat) if heat else fixed, by_heat, by_load

    def _shape_name(self, prefix: str, daily_serves: bool) -> str:
        value = self._dss.Properties.Value
        own = value(prefix + self._mode) if self._mode else ""
        return str(own or (value(prefix + "daily") if self._mode and daily_serves else ""))

    def at(self, hour: float, panel_kw: Floats, scale: Floats) -> Floats:
        """(E, 2) injections. `panel_kw` (E,) replaces PV's shape where it is not NaN, and `scale`
        (E,) multiplies its sun. Storage idles."""
        ratings, pv = self._ratings, self._pv
        rated = (
            np.column_stack([ratings.kw, ratings.kvar]) * np.isnan(ratings.capacity_kwh)[:, None]
        )
        factors = np.array([*(shape.at(hour) for shape in self._shapes), (1, 1)])[self._shape_of]
        power = np.where(self._actual[:, None], factors, rated * factors)
        by_factor = self._actual & (factors[:, 1] == 0)
        power[by_factor, 1] = (power[:, 0] * ratings.kvar / np.where(ratings.kw, ratings.kw, 1))[
            by_factor
        ]
        power[ratings.fixed_kvar, 1] = rated[ratings.fixed_kvar, 1]
        dc_kw = (np.where(np.isnan(panel_kw), power[:, 0], panel_kw) * scale)[pv]
        efficiency = np.ones(len(pv))
        for row, (heat, by_heat, by_load) in self._curves.items():
            if by_heat:
                degrees = heat.at(hour)[0] if isinstance(heat, Shape) else heat
                dc_kw[row] *= edits.curve_at(self._dss, by_heat, degrees)
            if by_load:
                loading = dc_kw[row] / ratings.kva[pv[row]]
                efficiency[row] = edits.curve_at(self._dss, by_load, loading)
        p_kw = np.clip(dc_kw * efficiency, 0, self._most_kw) * (dc_kw >= self._cut_out_kw)
        q_per_p = ratings.kvar[pv] / np.where(ratings.kw[pv], ratings.kw[pv], np.inf)
        power[pv, 0] = p_kw
        power[pv, 1] = np.where(ratings.fixed_kvar[pv], ratings.kvar[pv], p_kw * q_per_p)
        return power * self._sign


def _load_shape(dss: Any, name: str) -> Shape:
    source = dss.LoadShape
    source.Name(name)
    if not source.Npts():
        return Shape(np.ones((1, 2)), 1.0, np.zeros(0))
    p, q = np.array(source.PMult(), float), np.array(source.QMult(), float)
    actual = bool(source.UseActual())
    if len(q) != len(p) or (len(q) == 1 and q[0] == 0):
        q = 0 * p if actual else p
    held = dss.Properties.Value("interpolation").lower() == "edge"
    hours = np.array(source.TimeArray(), float)
    return Shape(np.column_stack([p, q]), source.HrInterval(), hours, actual, held)


def _temperatures(dss: Any, name: str) -> Shape:
    shape = dss.to_altdss().TShape[name]
    values = np.array(shape.Temp, float)
    return Shape(np.column_stack([values, values]), shape.Interval, np.array(shape.Hour, float))
