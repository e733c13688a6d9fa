"""Taps, capacitors and switches: operating them, and noticing when they move."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice, product
from typing import Any

import numpy as np

from voltfed.arrays import Bools, Floats
from voltfed.errors import InputError
from voltfed.network.feeder import Branch
from voltfed.opendss import edits
from voltfed.opendss.extract import read_yprim
from voltfed.opendss.script_syntax import quoted
from voltfed.opendss.voltage_bases import complete_bases

TRANSFORMERS = ("transformer.", "autotrans.")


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


def read_regulators(dss: Any) -> list[Regulator]:
    """One for each enabled RegControl."""
    found, transformers = [], set(dss.Transformers.AllNames())
    for name in edits.enabled_elements(dss, "regcontrol"):
        control = dss.RegControls
        control.Name(name.partition(".")[2])
        short, winding = control.Transformer().lower(), control.TapWinding()
        most_steps = control.MaxTapChange()
        transformer = f"{'transformer' if short in transformers else 'autotrans'}.{short}"
        limits = _tap_range(_transformer(dss, transformer), winding)
        found.append(Regulator(name, transformer, winding, *limits, most_steps))
    return found


def _transformer(dss: Any, name: str) -> Any:
    kind, _, short = name.partition(".")
    return (dss.to_altdss().AutoTrans if kind == "autotrans" else dss.to_altdss().Transformer)[
        short
    ]


def _tap_range(unit: Any, winding: int) -> tuple[float, float, float]:
    """A winding's least and greatest ratio, and the step between, in per unit."""
    low, high = float(unit.MinTap[winding - 1]), float(unit.MaxTap[winding - 1])
    return low, high, max((high - low) / max(int(unit.NumTaps[winding - 1]), 1), 1e-9)


class Switchgear:
    """Watches regulators, capacitors, what other controls operate, and the elements in `operated`.

    Those are closed until `watch` is called, so that the feeder is read with every path in.
    `regulators` are the model's, including any whose control has since been stopped.
    """

    def __init__(self, dss: Any, operated: Sequence[str], regulators: Sequence[Regulator]) -> None:
        self._dss, self.all_regulators = dss, regulators
        self._objects: dict[str, Any] = {}
        self._regulators: list[Regulator] = []
        self._blocked: dict[str, tuple[float, float]] = {}
        self._operates: dict[str, str] = {}
        self.can_rewind = True
        """Its controls keep no state that the engine's Reset leaves."""
        by_control = {regulator.control: regulator for regulator in regulators}
        for name in edits.enabled_elements(dss, *edits.SWITCHING_CONTROLS):
            value = dss.Properties.Value
            is_one_way = (
                name.startswith("regcontrol.") and value("reversible") == value("cogen") == "No"
            )
            self.can_rewind &= is_one_way or name.startswith("capcontrol.")
            if name.startswith("regcontrol."):
                self._regulators.append(by_control[name])
                self._operates[name] = by_control[name].transformer
            elif name.startswith("capcontrol."):
                self._operates[name] = f"capacitor.{value('capacitor').lower()}"
            else:
                self._operates[name] = value("switchedobj").lower()
        # In the order of the first checkpoints, which end before the regulators that do not work.
        names = [*operated, *self._operates.values(), *(r.transformer for r in regulators)]
        self._names = list(dict.fromkeys([*names, *edits.enabled_elements(dss, "capacitor")]))
        self.open_conductors: dict[str, list[bool]] = {}
        """For each watched element with any open, but capacitors, which those are."""
        self._open: dict[str, list[bool]] = {}
        for name in operated:
            element = edits.activate(dss, name)
            absent = not element.Enabled()
            if any(conductors := [absent or is_open for is_open in self._open_conductors()]):
                self._open[name] = conductors
                element.Enabled(True)
                self._set_conductors(name, [False] * len(conductors))
        if self._open:
            complete_bases(dss, listed=False)
        self.base: dict[str, Branch] = {}
        self._positions: dict[str, list[float]] = {}
        self._conductors: dict[str, list[bool]] = {}
        self._operated = False
        self.moved: dict[str, Branch] = {}
        """The change of each element's admittance since the feeder was read."""
        self.tap_operations = self.capacitor_operations = 0

    def watch(self, branches: Sequence[Branch]) -> None:
        """Take `branches` as the base, and open again what was open."""
        known = {branch.name: branch for branch in branches}
        self.base = {name: known[name] for name in self._names if name in known}
        for name in self.base:
            self._positions[name], self._conductors[name] = self._position(name)
        for name, conductors in self._open.items():
            self._set_conductors(name, conductors)
        self._as_read = self.state(), self.conductors()
        self._first_seen = dict(self._positions), dict(self._conductors)

    def rewind(self) -> None:
        """As `watch` left it, with every control at work again."""
        self._unblock()
        for control in self._operates:
            edits.activate(self._dss, control).Enabled(True)
        self._regulators = [own for own in self.all_regulators if own.control in self._operates]
        self._dss.CtrlQueue.ClearQueue()
        self._dss.Text.Command("reset controls")
        self.restore(*self._as_read)
        self._positions, self._conductors = self._first_seen[0].copy(), self._first_seen[1].copy()
        self.moved, self.tap_operations, self.capacitor_operations = {}, 0, 0

    def watch_too(self, branch: Branch) -> None:
        """One that has not moved since the feeder was read. `restore` does not need it watched."""
        if branch.name not in self.base:
            self.base[branch.name] = branch
            self._positions[branch.name], self._conductors[branch.name] = self._position(
                branch.name
            )

    def opened(self) -> frozenset[str]:
        """The watched branches that have a terminal with all its phases open."""
        return frozenset(
            name
            for name, flags in self.open_conductors.items()
            if (own := self.base.get(name))
            and np.reshape(flags, (own.terminals, -1))[:, : own.phases].all(axis=1).any()
        )

    def _open_conductors(self) -> list[bool]:
        """Of the active element, terminal by terminal."""
        element = self._dss.CktElement
        places = product(range(element.NumTerminals()), range(element.NumConductors()))
        return [bool(element.IsOpen(terminal + 1, k + 1)) for terminal, k in places]

    def _set_conductors(self, name: str, conductors: Sequence[bool]) -> None:
        element = edits.activate(self._dss, name)
        width = element.NumConductors()
        for k, (was, wanted) in enumerate(zip(self._open_conductors(), conductors, strict=True)):
            if was != wanted:
                (element.Open if wanted else element.Close)(k // width + 1, k % width + 1)
        self._note_open(name, conductors)
        self._operated = True

    def _note_open(self, name: str, conductors: Sequence[bool]) -> None:
        self.open_conductors.pop(name, None)
        if any(conductors) and not name.startswith("capacitor."):
            self.open_conductors[name] = list(conductors)

    def switch(self, name: str, closed: bool) -> None:
        """Close every conductor, or open the first terminal's phases as OpenDSS's Open does."""
        element = edits.activate(self._dss, name)
        if closed:
            self._set_conductors(name, [False] * element.NumTerminals() * element.NumConductors())
        else:
            element.Open(1, 0)
            self._note_open(name, self._open_conductors())
        self._operated = True

    def check_tap(self, name: str, ratio: float) -> None:
        low, high, _ = _tap_range(self._object(name), 2)
        if not low - 1e-9 <= ratio <= high + 1e-9:
            raise InputError(f"{name} has taps from {low:g} to {high:g} pu, not {ratio:g}")

    def set_tap(self, name: str, ratio: float, winding: int = 2) -> None:
        """In per unit."""
        if self._object(name).Taps[winding - 1] != ratio:
            self._unblock()
            edits.command(self._dss, "edit", name, wdg=winding, tap=repr(float(ratio)))
            self._operated = True

    def close_steps(self, name: str, count: int) -> None:
        """Close a capacitor's first steps. With none it is opened, as its own control does it."""
        self._set_steps(name, [k < count for k in range(self.steps_of(name))])
        edits.activate(self._dss, name)
        if any(self._open_conductors()) == bool(count):
            self.switch(name, closed=bool(count))

    def _set_steps(self, name: str, states: Sequence[float]) -> None:
        capacitors = self._dss.Capacitors
        capacitors.Name(name.partition(".")[2])
        if list(capacitors.States()) != list(states):
            capacitors.States([int(state) for state in states])
            self._operated = True

    def _object(self, name: str) -> Any:
        if name not in self._objects:
            self._objects[name] = _transformer(self._dss, name)
        return self._objects[name]

    def _position(self, name: str) -> tuple[list[float], list[bool]]:
        """Whether it is open, then its taps or its capacitor steps; and its open conductors."""
        edits.activate(self._dss, name)
        conductors = self._open_conductors()
        position = [float(any(conductors))]
        if name.startswith(TRANSFORMERS):
            position += self._object(name).Taps.tolist()
        elif name.startswith("capacitor."):
            self._dss.Capacitors.Name(name.partition(".")[2])
            position += list(self._dss.Capacitors.States())
        return position, conductors

    def look(self, anyway: bool = False) -> bool:
        """After a solve: whether anything has moved. Updates `moved` and the counts."""
        if not (anyway or self._operated or self._dss.Solution.ControlIterations() > 1):
            return False
        self._operated = any_moved = False
        for name, base in self.base.items():
            before, (now, conductors) = self._positions[name], self._position(name)
            if now == before and conductors == self._conductors[name]:
                continue
            self._positions[name], self._conductors[name], any_moved = now, conductors, True
            edits.activate(self._dss, name)
            self._note_open(name, conductors)
            self.moved[name] = replace(base, y_siemens=read_yprim(self._dss) - base.y_siemens)
            if name.startswith("capacitor."):
                self.capacitor_operations += 1
            elif name.startswith(TRANSFORMERS):
                for winding in range(1, len(now)):
                    if change := abs(now[winding] - before[winding]):
                        self.tap_operations += round(change / self._tap_step(name, winding))
        return any_moved

    def _tap_step(self, name: str, winding: int) -> float:
        return _tap_range(self._object(name), winding)[2]

    def position(self, name: str, winding: int = 2) -> float:
        """At the last `look`: a winding's tap in per unit, or a capacitor's closed steps."""
        is_open, *rest = self._positions[name]
        return rest[winding - 1] if name.startswith(TRANSFORMERS) else sum(rest) * (1 - is_open)

    def all_positions(self) -> dict[str, float]:
        """Of every regulator and capacitor."""
        windings = {r.transformer: r.winding for r in self.all_regulators}
        return {
            name: self.position(name, windings.get(name, 0))
            for name in self.base
            if name in windings or name.startswith("capacitor.")
        }

    def commands(self) -> Iterator[str]:
        """Those that put every watched element where it was at the last `look`."""
        for name, (_, *rest) in self._positions.items():
            if rest:
                key = "Taps" if name.startswith(TRANSFORMERS) else "States"
                yield f"Edit {quoted(name)} {key}=[{' '.join(f'{x:.12g}' for x in rest)}]"
            width = len(self._conductors[name]) // self.base[name].terminals
            for k in (k for k, is_open in enumerate(self._conductors[name]) if is_open):
                yield f"Open {quoted(name)} {k // width + 1} {k % width + 1}"

    def range_commands(self) -> Iterator[str]:
        """Those that give back the taps which `block` has taken from regulators."""
        for own in (own for own in self.all_regulators if own.control in self._blocked):
            steps = round((own.max_tap - own.min_tap) / own.tap_step)
            taps = f"MinTap={own.min_tap:.12g} MaxTap={own.max_tap:.12g} NumTaps={steps}"
            yield f"Edit {quoted(own.transformer)} Wdg={own.winding} {taps}"

    def under_own_control(self) -> set[str]:
        """The elements that the model's working controls operate."""
        operates = self._operates.items()
        return {name for control, name in operates if edits.activate(self._dss, control).Enabled()}

    def steps_of(self, capacitor: str) -> int:
        return len(self._positions[capacitor]) - 1

    def regulators(self) -> list[tuple[Regulator, Branch]]:
        """The regulators that are at work, each with its transformer."""
        return [
            (r, self.base[r.transformer]) for r in self._regulators if r.transformer in self.base
        ]

    def block(self, regulator: Regulator, up: bool, down: bool) -> None:
        """Stop a regulator's tap from moving up or down from where it is, or let it again."""
        tap = self._positions[regulator.transformer][regulator.winding]
        self._set_range(
            regulator, tap if down else regulator.min_tap, tap if up else regulator.max_tap
        )

    def _set_range(self, regulator: Regulator, low: float, high: float) -> None:
        full = regulator.min_tap, regulator.max_tap
        if (low, high) == self._blocked.get(regulator.control, full):
            return
        self._blocked[regulator.control] = low, high
        # OpenDSS has no such switch, so the range is narrowed, with the size of a step kept.
        steps = round((high - low) / regulator.tap_step)
        self._dss.RegControls.Name(regulator.control.partition(".")[2])
        self._dss.RegControls.MaxTapChange(regulator.most_steps if steps else 0)
        low, high = (low, high) if steps else full
        edits.command(
            self._dss, "edit", regulator.transformer, wdg=regulator.winding, mintap=repr(low),
            maxtap=repr(high), numtaps=round((high - low) / regulator.tap_step),
        )  # fmt: skip

    def held_back(self, among: Sequence[Regulator]) -> list[Regulator]:
        """After a power flow, those that would move their taps if they were not blocked.

        The engine's controls take one more look at that power flow, and what these then ask for is
        taken off its queue.
        """
        dss, asking = self._dss, []
        if dss.Solution.ControlMode() < 0:  # They are all off.
            return []
        blocks = {own: self._blocked.get(own.control, (own.min_tap, own.max_tap)) for own in among}
        with edits.matrix_kept(dss):
            waiting = set(dss.CtrlQueue.Queue())
            for own in among:
                self._set_range(own, own.min_tap, own.max_tap)
            dss.Solution.SampleControlDevices()
            for row in (row.split(",") for row in set(dss.CtrlQueue.Queue()[1:]) - waiting):
                for own in (r for r in among if r.control == f"regcontrol.{row[-1].strip()}"):
                    dss.CtrlQueue.Delete(int(row[0]))
                    dss.RegControls.Name(row[-1].strip())
                    dss.RegControls.Reset()
                    asking.append(own)
            for own, taps in blocks.items():
                self._set_range(own, *taps)
        return [own for own in among if own in asking]

    def _unblock(self) -> None:
        for regulator, _ in self.regulators():
            self.block(regulator, up=False, down=False)

    def stop_controls(self, elements: Collection[str] | None = None) -> None:
        """Those that operate `elements`, or all."""
        self._unblock()
        for control, element in self._operates.items():
            if elements is None or element in elements:
                edits.activate(self._dss, control).Enabled(False)
                self._regulators = [r for r in self._regulators if r.control != control]

    def freeze(self) -> None:
        """Stop the model's controls where they are, with nothing counted."""
        self.stop_controls()
        self.tap_operations = self.capacitor_operations = 0

    def state(self) -> Floats:
        """Every watched element's position, for `restore`. It may have moved since `look`."""
        return np.array([value for name in self.base for value in self._position(name)[0]])

    def conductors(self) -> Bools:
        """Which conductors of the watched elements are open, for `restore`."""
        return np.array(
            [is_open for name in self.base for is_open in self._position(name)[1]], bool
        )

    def restore(self, state: Floats, conductors: Bools | None) -> None:
        """The first checkpoints have no `conductors`, only whether each element had any open."""
        self._unblock()
        values, flags = (
            iter(state.tolist()),
            iter([] if conductors is None else conductors.tolist()),
        )
        for name, now in self._positions.items():
            if not (saved := list(islice(values, len(now)))):
                break
            is_open, *rest = saved
            if name.startswith(TRANSFORMERS):
                for winding, tap in enumerate(rest, start=1):
                    self.set_tap(name, tap, winding)
            elif name.startswith("capacitor."):
                self._set_steps(name, rest)
            if conductors is not None:
                self._set_conductors(name, [next(flags) for _ in self._conductors[name]])
            elif is_open != self._position(name)[0][0]:
                self.switch(name, closed=not is_open)
        self._operated = True
