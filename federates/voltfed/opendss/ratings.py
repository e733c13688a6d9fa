"""Nameplate data and load shapes of the model's loads, generators, PV and storage."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from voltfed.arrays import Floats
from voltfed.opendss.edits import activate


@dataclass(frozen=True, eq=False)
class Shape:
    """A load or temperature shape, read as OpenDSS reads it."""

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


@dataclass(frozen=True)
class Curve:
    x: Floats
    y: Floats

    def at(self, x: float) -> float:
        """Interpolated, and extended in a straight line beyond the ends."""
        if len(self.x) == 1:
            return float(self.y[0])
        k = int(np.clip(np.searchsorted(self.x, x), 1, len(self.x) - 1))
        slope = (self.y[k] - self.y[k - 1]) / (self.x[k] - self.x[k - 1])
        return float(self.y[k] + slope * (x - self.x[k]))


@dataclass(frozen=True)
class Battery:
    capacity_kwh: float
    reserve_kwh: float
    stored_kwh: float
    charge_efficiency: float
    discharge_efficiency: float


@dataclass(frozen=True)
class Rating:
    """One element. Powers are positive in the direction that it normally works."""

    kw: float
    """A load's or generator's base power, PV's panel power at its irradiance, storage's rating."""
    kvar: float = 0.0
    shape: Shape | None = None
    q_follows: bool = True
    """False for the load models whose q ignores shapes and multipliers."""
    keeps_power_factor: bool = False
    """With a shape in kW that has no kvar."""
    kva: float = np.inf
    kvar_max: float = 0.0
    pmpp_kw: float = 0.0
    kw_max: float = np.inf
    cut_out_kw: float = 0.0
    temperature: Shape | float = 25.0
    temperature_curve: Curve | None = None
    efficiency_curve: Curve | None = None
    battery: Battery | None = None


class RatingReader:
    """Reads elements as they behave in one mode: daily, yearly, duty, or None for a snapshot."""

    def __init__(self, dss: Any, mode: str | None) -> None:
        self._dss, self._mode = dss, mode
        self._shapes: dict[str, Shape | None] = {}

    def read(self, name: str) -> Rating:
        activate(self._dss, name)
        kind, _, short = name.partition(".")
        if kind == "load":
            return self._load(short)
        if kind == "generator":
            return self._generator()
        return self._pv() if kind == "pvsystem" else self._storage()

    def _text(self, key: str) -> str:
        return str(self._dss.Properties.Value(key)).lower()

    def _number(self, key: str) -> float:
        return float(self._text(key))

    def _shape_name(self, prefix: str = "") -> str:
        return (
            (self._text(prefix + self._mode) or self._text(prefix + "daily")) if self._mode else ""
        )

    def _load(self, short: str) -> Rating:
        dss = self._dss
        dss.Loads.Name(short)
        status, q_follows = int(dss.Loads.Status()), int(dss.Loads.Model()) not in (6, 7)
        multiplied = status == 0 or (status == 2 and self._mode == "yearly")
        factor = dss.Solution.LoadMult() if multiplied else 1.0
        year = dss.Solution.Year()
        factor *= (1 + dss.Solution.PctGrowth() / 100) ** (year - 1) if year else 1.0
        kw, kvar = dss.Loads.kW() * factor, dss.Loads.kvar() * (factor if q_follows else 1)
        name = self._shape_name() if status != 1 else ""
        by_factor = bool(name) and '"pf"' in dss.Element.ToJSON().lower()
        return Rating(kw, kvar, self._shape(name), q_follows, by_factor)

    def _generator(self) -> Rating:
        fixed = self._text("status").startswith("f")
        factor = 1.0 if fixed else self._dss.Solution.GenMult()
        kw, kvar, kva, kvar_max = map(self._number, ("kw", "kvar", "kva", "maxkvar"))
        own = self._text("yearly") if self._mode == "yearly" else self._shape_name()
        shape = self._shape("" if fixed else own)
        kva = max(kva, float(np.hypot(kw, kvar)) * factor)
        return Rating(kw * factor, kvar * factor, shape, kva=kva, kvar_max=max(kvar_max, abs(kvar)))

    def _pv(self) -> Rating:
        pmpp, kva, sun = map(self._number, ("pmpp", "kva", "irradiance"))
        numbers = {
            "kvar_max": min(self._number("kvarmax"), self._number("kvarmaxabs")),
            "kw_max": min(kva, pmpp * self._number("%pmpp") / 100),
            "cut_out_kw": kva * self._number("%cutout") / 100,
        }
        temperature = self._number("temperature")
        shape, heat = self._shape_name(), self._shape_name("t")
        by_heat, by_load = self._text("p-tcurve"), self._text("effcurve")
        return Rating(
            kw=pmpp * sun,
            shape=self._shape(shape),
            kva=kva,
            pmpp_kw=pmpp,
            temperature=self._temperatures(heat) if heat and by_heat else temperature,
            temperature_curve=self._curve(by_heat),
            efficiency_curve=self._curve(by_load),
            **numbers,  # type: ignore[arg-type]
        )

    def _storage(self) -> Rating:
        capacity = self._number("kwhrated")
        battery = Battery(
            capacity_kwh=capacity,
            reserve_kwh=capacity * self._number("%reserve") / 100,
            stored_kwh=self._number("kwhstored"),
            charge_efficiency=self._number("%effcharge") / 100,
            discharge_efficiency=self._number("%effdischarge") / 100,
        )
        kvar_max = min(self._number("kvarmax"), self._number("kvarmaxabs"))
        kw, kva = self._number("kwrated"), self._number("kva")
        return Rating(kw, kva=kva, kvar_max=kvar_max, battery=battery)

    def _shape(self, name: str) -> Shape | None:
        if name and name not in self._shapes:
            source = self._dss.LoadShape
            source.Name(name)
            p, q = np.array(source.PMult(), float), np.array(source.QMult(), float)
            actual = bool(source.UseActual())
            if len(q) != len(p) or (len(q) == 1 and q[0] == 0):
                q = 0 * p if actual else p
            interval, hours = source.HrInterval(), np.array(source.TimeArray(), float)
            held = self._text("interpolation") == "edge"
            shape = Shape(np.column_stack([p, q]), interval, hours, actual, held)
            self._shapes[name] = shape if source.Npts() else None
        return self._shapes.get(name)

    def _temperatures(self, name: str) -> Shape:
        shape = self._dss.to_altdss().TShape[name]
        values = np.array(shape.Temp, float)
        return Shape(np.column_stack([values, values]), shape.Interval, np.array(shape.Hour, float))

    def _curve(self, name: str) -> Curve | None:
        if not name:
            return None
        curves = self._dss.XYCurves
        curves.Name(name)
        return Curve(np.array(curves.XArray(), float), np.array(curves.YArray(), float))
