"""Taps, capacitors and switches: operating them, and noticing when they move."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from voltfed.arrays import Floats
from voltfed.errors import InputError
from voltfed.network.feeder import Branch
from voltfed.opendss import edits
from voltfed.opendss.extract import read_yprim


@dataclass(frozen=True)
class Regulator:
    control: str
    transformer: str
    winding: int
    """The one whose tap moves."""
    min_tap: float
    max_tap: float
    tap_step: float
    most_steps: int


class Switchgear:
    """Watches the elements that the model's controls operate, and those named in `operated`.

    Those named are closed until `watch` is called, so that the feeder is read with every path in.
    """

    def __init__(self, dss: Any, operated: Sequence[str]) -> None:
        self._dss = dss
        self._regulators: list[Regulator] = []
        self._blocked: dict[str, tuple[float, float]] = {}
        names = list(operated)
        for name in edits.enabled_elements(dss, *edits.SWITCHING_CONTROLS):
            value = dss.Properties.Value
            if name.startswith("regcontrol."):
                self._regulators.append(self._regulator(name))
                names.append(self._regulators[-1].transformer)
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

    def _regulator(self, name: str) -> Regulator:
        control = self._dss.RegControls
        control.Name(name.partition(".")[2])
        transformer, winding = f"transformer.{control.Transformer().lower()}", control.TapWinding()
        taps = self._transformer(transformer, winding)
        limits = taps.MinTap(), taps.MaxTap(), _tap_step(taps), control.MaxTapChange()
        return Regulator(name, transformer, winding, *limits)

    def watch(self, branches: Sequence[Branch]) -> None:
        """Take `branches` as the base, and open again what was open."""
        known = {branch.name: branch for branch in branches}
        self._base = {name: known[name] for name in self._names if name in known}
        self._positions = {name: self._position(name) for name in self._base}
        self._operated = False
        for name in self._open:
            self.switch(name, closed=False)

    def any_open(self) -> bool:
        """Whether a switch or a protective device may have cut a part of the feeder off."""
        return any(p[0] for name, p in self._positions.items() if not name.startswith("capacitor."))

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
        self._unblock()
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
        self.tap_operations += round(abs(change) / _tap_step(self._transformer(name)))

    def regulators(self) -> list[tuple[Regulator, Branch]]:
        """The regulators that are at work, each with its transformer."""
        return [
            (r, self._base[r.transformer]) for r in self._regulators if r.transformer in self._base
        ]

    def block(self, regulator: Regulator, up: bool, down: bool) -> None:
        """Stop a regulator's tap from moving up or down from where it is, or let it again."""
        tap = self._positions[regulator.transformer][regulator.winding]
        full = regulator.min_tap, regulator.max_tap
        low, high = tap if down else full[0], tap if up else full[1]
        if (low, high) == self._blocked.get(regulator.control, full):
            return
        self._blocked[regulator.control] = low, high
        # OpenDSS has no such switch, so the range is narrowed, with the size of a step kept.
        steps = round((high - low) / regulator.tap_step)
        self._dss.RegControls.Name(regulator.control.partition(".")[2])
        self._dss.RegControls.MaxTapChange(regulator.most_steps if steps else 0)
        low, high = (low, high) if steps else full
        taps = self._transformer(regulator.transformer, regulator.winding)
        taps.MinTap(low)
        taps.MaxTap(high)
        taps.NumTaps(round((high - low) / regulator.tap_step))

    def _unblock(self) -> None:
        for regulator, _ in self.regulators():
            self.block(regulator, up=False, down=False)

    def freeze(self) -> None:
        """Stop the model's controls where they are, with nothing counted."""
        edits.disable(self._dss, *edits.SWITCHING_CONTROLS)
        self._regulators.clear()
        self.tap_operations = self.capacitor_operations = 0

    def state(self) -> Floats:
        """Every watched element's position, for `restore`."""
        return np.array([value for position in self._positions.values() for value in position])

    def restore(self, state: Floats) -> None:
        self._unblock()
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


def _tap_step(taps: Any) -> float:
    return max((taps.MaxTap() - taps.MinTap()) / max(taps.NumTaps(), 1), 1e-9)
