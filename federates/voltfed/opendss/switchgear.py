"""Taps, capacitors and switches: operating them, and noticing when they move."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from voltfed.arrays import Floats
from voltfed.errors import InputError
from voltfed.network.feeder import Branch
from voltfed.opendss import edits
from voltfed.opendss.extract import read_yprim


class Switchgear:
    """Watches the elements that the model's controls operate, and those named in `operated`.

    Those named are closed until `watch` is called, so that the feeder is read with every path in.
    """

    def __init__(self, dss: Any, operated: Sequence[str]) -> None:
        self._dss = dss
        self._regulators: dict[str, tuple[str, int]] = {}
        names = list(operated)
        for name in edits.enabled_elements(dss, *edits.SWITCHING_CONTROLS):
            value = dss.Properties.Value
            if name.startswith("regcontrol."):
                names.append(
                    f"transformer.{value('transformer').lower()}".replace(
                        "transformer.transformer.", "transformer."
                    )
                )
                self._regulators[name] = names[-1], int(value("maxtapchange"))
            elif name.startswith("capcontrol."):
                names.append(f"capacitor.{value('capacitor').lower()}")
            else:
                names.append(value("switchedobj").lower())
        self._names = list(dict.fromkeys(names))
        self._open = []
        for name in operated:
            element = edits.activate(dss, name)
            if not element.Enabled() or self._is_open():
                self._open.append(name)
                element.Enabled(True)
                self.switch(name, closed=True)
        if self._open:
            dss.Text.Command("calcvoltagebases")
        self.moved: dict[str, Branch] = {}
        """The change of each element's admittance since the feeder was read."""
        self.tap_operations = self.capacitor_operations = 0
        self._last_move: dict[str, float] = {}
        self._locked: set[str] = set()

    def watch(self, branches: Sequence[Branch]) -> None:
        """Take `branches` as the base, and open again what was open."""
        known = {branch.name: branch for branch in branches}
        self._base = {name: known[name] for name in self._names if name in known}
        self._positions = {name: self._position(name) for name in self._base}
        self._operated = False
        for name in self._open:
            self.switch(name, closed=False)

    def _is_open(self) -> bool:
        element = self._dss.CktElement
        return any(element.IsOpen(k + 1, 0) for k in range(element.NumTerminals()))

    def switch(self, name: str, closed: bool) -> None:
        element = edits.activate(self._dss, name)
        for terminal in range(1, element.NumTerminals() + 1 if closed else 2):
            (element.Close if closed else element.Open)(terminal, 0)
        self._operated = True

    def check_tap(self, name: str, ratio: float) -> None:
        transformer = self._transformer(name)
        if not transformer.MinTap() - 1e-9 <= ratio <= transformer.MaxTap() + 1e-9:
            limits = f"{transformer.MinTap():g} to {transformer.MaxTap():g}"
            raise InputError(f"{name} has taps from {limits} pu, not {ratio:g}")

    def set_tap(self, name: str, ratio: float) -> None:
        """Set the second winding's ratio, in per unit."""
        self._transformer(name).Tap(ratio)
        self._operated = True

    def _transformer(self, name: str, winding: int = 2) -> Any:
        transformers = self._dss.Transformers
        transformers.Name(name.partition(".")[2])
        transformers.Wdg(winding)
        return transformers

    def _position(self, name: str) -> list[float]:
        """Whether it is open, then its taps or its capacitor steps."""
        element = edits.activate(self._dss, name)
        position, windings = [float(self._is_open())], element.NumTerminals()
        if name.startswith("transformer."):
            position += [self._transformer(name, k + 1).Tap() for k in range(windings)]
        elif name.startswith("capacitor."):
            self._dss.Capacitors.Name(name.partition(".")[2])
            position += self._dss.Capacitors.States()
        return position

    def look(self) -> bool:
        """After a solve: whether anything has moved. Updates `moved` and the counts."""
        if not self._operated and self._dss.Solution.ControlIterations() <= 1:
            return False
        self._operated, any_moved = False, False
        for name, base in self._base.items():
            before, now = self._positions[name], self._position(name)
            if now == before:
                continue
            self._positions[name], any_moved = now, True
            edits.activate(self._dss, name)
            self.moved[name] = replace(base, y_siemens=read_yprim(self._dss) - base.y_siemens)
            if name.startswith("capacitor."):
                self.capacitor_operations += 1
            elif name.startswith("transformer."):
                self._count_taps(name, sum(now[1:]) - sum(before[1:]))
        return any_moved

    def _count_taps(self, name: str, change: float) -> None:
        transformer = self._transformer(name)
        step = (transformer.MaxTap() - transformer.MinTap()) / max(transformer.NumTaps(), 1)
        self.tap_operations += round(abs(change) / max(step, 1e-9))

    def lock(self, locked: bool) -> None:
        """Hold every regulator at its tap, or release it."""
        for name, (_, most) in self._regulators.items():
            self._dss.RegControls.Name(name.partition(".")[2])
            self._dss.RegControls.MaxTapChange(0 if locked else most)

    def freeze(self) -> None:
        """Stop the model's controls where they are, with nothing counted."""
        edits.disable(self._dss, *edits.SWITCHING_CONTROLS)
        self.tap_operations = self.capacitor_operations = 0

    def any_regulator(self) -> str | None:
        return next(iter(self._regulators), None)

    def state(self) -> Floats:
        """Every watched element's position, for `restore`."""
        return np.array([value for position in self._positions.values() for value in position])

    def restore(self, state: Floats) -> None:
        values = iter(state.tolist())
        for name, now in self._positions.items():
            is_open, *rest = (next(values) for _ in now)
            if name.startswith("transformer."):
                for winding, tap in enumerate(rest, start=1):
                    self._transformer(name, winding).Tap(tap)
            elif name.startswith("capacitor."):
                self._dss.Capacitors.Name(name.partition(".")[2])
                self._dss.Capacitors.States([int(step) for step in rest])
            if is_open != now[0]:
                self.switch(name, closed=not is_open)
        self._operated = True
