"""The PV units: their bounds as the feeder's answers reveal them, and the commands for them."""

from collections.abc import Sequence

import numpy as np
from oedisi.types.data_types import Command, CommandList

from voltfed.arrays import Floats
from voltfed.network.devices import DeviceState
from voltfed.problem.decisions.devices import Fleet

TOLERANCE = 5e-4
"""Of a unit's kVA. A smaller miss is the noise of the feeder's solver."""


class Inverters:
    """D units, commanded by ``%Pmpp``, which caps p at a share of Pmpp, and by ``kvar``.

    No message gives Pmpp, a kvar limit, a cut-in level or an efficiency. Each is worked out from
    the gap between what a unit was asked for and what it delivers.
    """

    def __init__(
        self, names: Sequence[str], rated_kw: Floats, kva: Floats, weight: tuple[float, float]
    ) -> None:
        self.names, self._kva = names, kva
        self._pmpp_kw = np.where(rated_kw > 0, rated_kw, kva)
        self._tolerance = TOLERANCE * kva
        self._yield = np.ones(len(names))
        """What a unit delivers uncapped, over what `available_power` says."""
        self._cap = np.ones(len(names))
        self._kvar_max, self._available_kw = kva, kva * 0
        self._asked = none = np.zeros((len(names), 2))
        self.setpoints: Floats = none
        """(D, 2) what the units deliver, without the solver's noise."""
        weights = np.tile(weight, (len(names), 1))
        self.fleet = Fleet(DeviceState(none, none, none, weights, kva, np.full(len(kva), np.inf)))

    def observe(self, delivered: Floats, panel_kw: Floats, new_step: bool) -> bool:
        """Take a power flow's powers (D, 2) and available power (D,). True if bounds changed."""
        tolerance, (p_kw, q_kvar) = self._tolerance, delivered.T
        panel_kw = np.maximum(panel_kw, 0)
        expected = self._yield * panel_kw if new_step else self._available_kw
        crowded = (np.hypot(p_kw, q_kvar) > self._kva - tolerance) & (p_kw < expected)
        cut_out = (p_kw < tolerance) & (self._cap * self._pmpp_kw > 2 * tolerance)
        free = ((self._cap == 1) | cut_out) & ~crowded
        surprise = (free & (abs(p_kw - expected) > tolerance)) | (p_kw > expected + tolerance)
        available = np.where(surprise, np.maximum(p_kw, 0), expected)
        lit = surprise & (panel_kw > tolerance)
        self._yield[lit] = available[lit] / panel_kw[lit]

        kvar_max = self._kva
        if not new_step:
            short = abs(q_kvar) < abs(self._asked[:, 1]) - tolerance
            kvar_max = np.where(short, abs(q_kvar), self._kvar_max)
            missed = abs(p_kw - self._asked[:, 0]) > tolerance
            off = missed & (self._cap > 0) & (self._cap < 1) & ~cut_out
            # A cap that does not bite gives only a lower bound on Pmpp: go past it.
            past = np.where(p_kw > available - tolerance, 1.5, 1.0)
            self._pmpp_kw[off] = (past * p_kw)[off] / self._cap[off]

        changed = new_step or surprise.any() or (kvar_max != self._kvar_max).any()
        if changed:
            self._set_bounds(available, kvar_max)
        self.setpoints = delivered
        for exact in (self.fleet.state.preferred, self.fleet.project(self._asked)):
            close = abs(delivered - exact) <= tolerance[:, None]
            self.setpoints = np.where(close, exact, self.setpoints)
        return bool(changed)

    def _set_bounds(self, available_kw: Floats, kvar_max: Floats) -> None:
        self._available_kw, self._kvar_max = available_kw, kvar_max
        zero, most_kw = np.zeros(len(kvar_max)), np.minimum(available_kw, self._kva)
        self.fleet = self.fleet.with_bounds(
            preferred=np.column_stack([most_kw, zero]),
            low=np.column_stack([zero, -kvar_max]),
            high=np.column_stack([most_kw, kvar_max]),
        )

    def command(self, setpoints: Floats) -> CommandList:
        """The commands for `setpoints` (D, 2). A unit that is not curtailed gets no cap, so that
        it follows the sun into the next step."""
        self._asked = asked = self.fleet.project(setpoints)
        curtailed = asked[:, 0] < self._available_kw - 1e-3 * self._tolerance
        self._pmpp_kw = np.maximum(self._pmpp_kw, self._available_kw)
        self._cap = np.where(curtailed, asked[:, 0] / self._pmpp_kw, 1.0)
        return CommandList(
            [
                Command(obj_name=name, obj_property=key, val=f"{value + 0:.10g}")
                for name, cap, q_kvar in zip(self.names, self._cap, asked[:, 1], strict=True)
                for key, value in (("%Pmpp", 100 * cap), ("kvar", q_kvar))
            ]
        )
