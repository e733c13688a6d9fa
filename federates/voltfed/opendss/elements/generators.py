"""Generators."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from voltfed.arrays import Bools, Floats, Ints
from voltfed.opendss import edits
from voltfed.opendss.elements.group import Group, Ratings

_VARIABLE, _FIXED = 0, 1
_HOLDS_VOLTAGE, _FIXED_KVAR, _FIXED_REACTANCE = 3, 4, 5


class Generators(Group):
    CLASS = "Generator"

    def __init__(self, dss: Any, names: Sequence[str], elements: Ints) -> None:
        super().__init__(dss, names, elements)
        self._kw, self._kvar = self.get("kW"), self.get("kvar")
        self._status, self._forced = (self.get(k).astype(np.int32) for k in ("Status", "ForceOn"))
        self._limits = {"Maxkvar": self.get("Maxkvar"), "Minkvar": self.get("Minkvar")}
        self._holds_voltage = self.get("Model") == _HOLDS_VOLTAGE
        self._fixed_kvar = np.isin(self.get("Model"), (_FIXED_KVAR, _FIXED_REACTANCE))
        actual = edits.actual_shapes(dss)
        self._in_kw = [
            (key, shape, np.array(self.words(key)) == shape)
            for key in ("Daily", "Yearly", "Duty")
            for shape in sorted(actual & set(self.words(key)))
        ]
        """Each use of a shape in kW, which the engine would go on reading as such when fixed."""
        self.burns_fuel = self.get("UseFuel") > 0
        self.dispatched = (self.get("DispMode") > 0) & (self.get("DispValue") > 0)
        """Those that a load level or a price turns on and off."""
        self.off, self.dry = ~self.every, ~self.every
        """At the last `own_power`: those that are not dispatched, and those out of fuel."""

    def rate(self, ratings: Ratings) -> None:
        own, kvar = self.elements, self._kvar
        factor = np.where(self._status == _FIXED, 1.0, self._dss.Solution.GenMult())
        ratings.kw[own] = self._kw * factor
        ratings.kvar[own] = kvar * np.where(self._fixed_kvar, 1, factor)
        ratings.fixed_kvar[own] = self._fixed_kvar
        limits = np.array(list(self._limits.values()))
        ratings.kvar_low[own], ratings.kvar_high[own] = limits.min(axis=0), limits.max(axis=0)
        # The engine lets a generator exceed its kVA, so that may not cut its own output.
        most_kva = np.hypot(self._kw, kvar) * np.maximum(factor, 1) * self._shape_peaks()
        held_kva = np.hypot(self._kw * factor, abs(limits).max(axis=0)) * self._holds_voltage
        ratings.kva[own] = np.maximum.reduce([self.get("kVA"), most_kva, held_kva])

    def _shape_peaks(self) -> Floats:
        """(n,) the largest multiplier of each one's shapes, or 1."""
        peaks, shapes = {"": 1.0}, self._dss.LoadShape
        names = [self.words(key) for key in ("Daily", "Yearly", "Duty")]
        for name in set().union(*names) - {""}:
            shapes.Name(name)
            values = np.concatenate([shapes.PMult(), shapes.QMult(), [1.0]])
            peaks[name] = 1.0 if shapes.UseActual() else abs(values).max()
        return np.array([[peaks[name] for name in row] for row in names]).max(axis=0)

    def release(self, which: Bools) -> None:
        which = which & self.commanded
        for key, shape, users in self._in_kw:
            self.edit(which & users, **{key: shape})
        self._set(which, self._kw, self._kvar, Status=self._status, ForceOn=self._forced)
        self.commanded = self.commanded & ~which

    def command(self, which: Bools, power: Floats) -> None:
        for key, _, users in self._in_kw:
            flat = {key: edits.flat_shape(self._dss)}
            self.edit(which & users, **flat, Status=_VARIABLE, ForceOn=1)
        self._set(which, power[:, 0], power[:, 1], Status=_FIXED, ForceOn=1)
        self.commanded = self.commanded | which

    def _set(self, which: Bools, p_kw: Floats, q_kvar: Floats, **others: Any) -> None:
        """An edit of kW or kvar resets the limits on kvar, so they are given again."""
        self.edit(which, kW=p_kw, kvar=q_kvar, **self._limits, **others)

    def own_power(self) -> Floats:
        """What the engine has just worked out for each one that is not commanded."""
        power = self._outputs("Generators", self.every)
        self.off = self.dispatched & (power[:, 0] * self._kw < 0)  # It then draws a trace.
        power[self._fixed_kvar, 1] = self._kvar[self._fixed_kvar]
        power[self.off, 0] = 0
        if self.burns_fuel.any():
            spent = self.get("pctFuel") <= self.get("pctReserve")
            self.dry = self.burns_fuel & spent & ~self.measured(self.every).any(axis=1)
            power[self.dry] = 0
        return power

    def accepted(self, which: Bools) -> Floats:
        return self._outputs("Generators", which) * ~self.dry[which, None]

    def take_over(self, which: Bools) -> None:
        """One that held a voltage now prefers the kvar that it was giving."""
        super().take_over(which)
        if (regulating := which & self._holds_voltage).any():
            self._kvar[regulating] = self._outputs("Generators", regulating)[:, 1]
            self._fixed_kvar, self.commanded = self._fixed_kvar | regulating, self.commanded | which
            self.edit(regulating, Model=_FIXED_KVAR)

    def overruled(self, which: Bools) -> dict[str, Bools]:
        return {"Model=3": which & self._holds_voltage}

    def state(self) -> Floats:
        """(n, 3) the fuel that is left in percent, whether it has run out, and its own kvar."""
        return np.column_stack([self.get("pctFuel"), self.dry, self._kvar])

    def restore(self, state: Floats) -> None:
        fuel, dry, self._kvar = state.T.copy()
        self.commanded = self.commanded | self.taken
        if self.burns_fuel.any():
            self.batch(self.burns_fuel).Refuel()
            self.edit(self.burns_fuel, pctFuel=fuel)
            self.dry = dry > 0
