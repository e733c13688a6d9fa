"""Loads."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from voltfed.arrays import Bools, Floats, Ints
from voltfed.opendss import edits
from voltfed.opendss.elements.group import Group, Ratings

_VARIABLE, _FIXED, _EXEMPT = range(3)
_CONSTANT_POWER, _FIXED_KVAR, _FIXED_REACTANCE = 1, 6, 7


class Loads(Group):
    CLASS = "Load"
    can_rewind = True

    def __init__(self, dss: Any, names: Sequence[str], elements: Ints) -> None:
        super().__init__(dss, names, elements)
        self._kw, self._kvar, self._pf = self.get("kW"), self.get("kvar"), self.get("PF")
        self._status = self.get("Status").astype(np.int32)
        self._fixed_kvar = np.isin(self.get("Model"), (_FIXED_KVAR, _FIXED_REACTANCE))
        self.shaped = self.has("Daily", "Yearly", "Duty") & (self._status != _FIXED)
        self._keeps_pf, self._examined = ~self.every, ~self.shaped
        self._held, self._laws = ~self.every, dict[str, Any]()
        self.growth: Floats = np.ones((len(elements), 2))
        """What the year multiplies a load's kW and kvar by, whatever its status."""

    def rate(self, ratings: Ratings) -> None:
        solution, own = self._dss.Solution, self.elements
        yearly = solution.ModeID().lower() == "yearly"
        multiplied = (self._status == _VARIABLE) | ((self._status == _EXEMPT) & yearly)
        factor = np.where(multiplied, solution.LoadMult(), 1.0)
        ratings.kw[own] = self._kw * factor * self.growth[:, 0]
        ratings.kvar[own] = self._kvar * np.where(self._fixed_kvar, 1, factor) * self.growth[:, 1]
        ratings.fixed_kvar[own] = self._fixed_kvar

    def release(self, which: Bools) -> None:
        which = which & self.commanded
        self.edit(which, kW=self._kw, kvar=self._kvar, Status=self._status)
        self.edit(which & self._keeps_pf, PF=self._pf)
        self.commanded = self.commanded & ~which

    def command(self, which: Bools, power: Floats) -> None:
        fixed = {}
        if (fresh := which & ~self.commanded).any():
            self._examine(fresh)
            self.commanded, fixed = self.commanded | which, {"Status": _FIXED}
        p_kw, q_kvar = (-power / self.growth).T
        self.edit(which, kW=p_kw, kvar=q_kvar, **fixed)

    def _examine(self, which: Bools) -> None:
        """Note which loads have a power factor for a shape in kW: a command makes them forget."""
        if (new := np.flatnonzero(which & ~self._examined)).size:
            self._examined = self._examined | which
            actual = edits.actual_shapes(self._dss)
            for key in ("Daily", "Yearly", "Duty") if actual else ():
                shapes = self.words(key)
                for k in (k for k in new if shapes[k].lower() in actual):
                    self._keeps_pf[k] = edits.keeps_pf(self._dss, self.names[k], key, shapes[k])

    def hold(self, which: Bools, working_pu: Floats) -> None:
        """Make loads constant power over a wide band around their `working_pu` (n,) voltages."""
        band, self._held = edits.CONSTANT_POWER, self._held | which
        self._laws = self._laws or {
            "Model": self.get("Model").astype(np.int32),
            **{key: self.get(key) for key in ("VMinpu", "VLowpu", "VMaxpu")},
        }
        self.edit(
            which,
            Model=np.where(self._fixed_kvar, _FIXED_KVAR, _CONSTANT_POWER).astype(np.int32),
            VMinpu=band["vminpu"] * working_pu,
            VLowpu=band["vlowpu"] * working_pu,
            VMaxpu=band["vmaxpu"] * working_pu,
        )

    def rewind(self) -> None:
        super().rewind()
        self.edit(self._held, **self._laws)
        self._held = ~self.every

    def overruled(self, which: Bools) -> dict[str, Bools]:
        return {"CVRcurve": which & self.has("CVRCurve")}
