"""Resolves a scenario's ``[bridge]`` against its feeder."""

from collections.abc import Iterator, Sequence

import numpy as np

from voltfed.arrays import Floats
from voltfed.bridges.outside.wiring import Pace, Wiring
from voltfed.bridges.signals.signal import KVAR, KW, VOLTS, Signal
from voltfed.errors import InputError
from voltfed.network.feeder import GROUND
from voltfed.units import NS_PER_S
from voltfed_runner.assembly import Study
from voltfed_runner.assembly.problems import Problems
from voltfed_runner.bridge.meters import MeterList
from voltfed_runner.bridge.presets import Preset, preset_of
from voltfed_runner.bridge.targets import UNUSED, Catalogue, Target, fill, placeholders
from voltfed_runner.scenario.bridge import Bridge, Channel, Command, Measurement
from voltfed_runner.scenario.control import Meters

MAX_GAP_PERIODS, MAX_GAP_S = 4, 900.0
"""The default wait. It lets a grid be far slower than a snapshot's period of a second."""
SENDER = "{prefix}grid/commands"
"""The endpoint from which commands are sent."""
_POWERS = ("kw", "kw_limit", "kvar", "power")
_BY_PHASE = {"phase", "number", "node"}


def wiring_of(study: Study) -> Wiring:
    """InputError lists all that is wrong with the table."""
    table, problems = study.scenario.bridge, Problems()
    assert table is not None
    _check_scenario(study, problems)
    preset = preset_of(study)
    resolver = _Resolver(study, table, problems)
    measurements = resolver.signals("measurements", table.measurements, preset.measurements)
    commands = resolver.signals("commands", table.commands, preset.commands)
    problems.check()
    if not study.scenario.control.has_controllers:
        commands = []
    else:
        _check_commanded(study, commands, problems)
    sensors = resolver.meters.sensors()
    if not sensors.names:
        problems.add("bridge.measurements", "none of them is the voltage of an energised node")
    problems.check()
    pace = _pace(study, table, preset)
    return Wiring(tuple(measurements), tuple(commands), sensors, pace, table.noise_pu, table.strict)


def _check_scenario(study: Study, problems: Problems) -> None:
    scenario = study.scenario
    if scenario.control.model:
        problems.add("control.model", "with a bridge, [feeder] is already the controllers' model")
    if scenario.meters != Meters():
        problems.add("meters", "with a bridge, the meters are its measurements and bridge.noise_pu")
    for place in dict.fromkeys(signal.place for signal in study.signals if signal.is_output):
        problems.add(place, "with a bridge, only the outside grid can publish its own values")
    if scenario.control.method.startswith("volt"):
        problems.add("control.method", "local curves run in the grid, which a bridge cannot change")
    if scenario.control.voltages == "model":
        problems.add("control.voltages", '"model" would leave the bridge\'s measurements unused')


def _pace(study: Study, table: Bridge, preset: Preset) -> Pace:
    scenario = study.scenario
    period_s = table.period or (scenario.time.step if scenario.time else scenario.control.period)
    lag_s = preset.lag_periods * period_s if table.lag is None else table.lag
    gap_s = table.max_gap or max(MAX_GAP_PERIODS * period_s, MAX_GAP_S) + lag_s
    if gap_s < period_s:
        raise InputError(f"bridge.max_gap: it is less than the grid's period of {period_s:g} s")
    on_change = preset.on_change if table.on_change is None else table.on_change
    period_ns, lag_ns, gap_ns = (round(each * NS_PER_S) for each in (period_s, lag_s, gap_s))
    return Pace(
        period_ns, lag_ns, on_change, gap_ns, preset.hold if table.hold is None else table.hold
    )


class _Resolver:
    def __init__(self, study: Study, table: Bridge, problems: Problems) -> None:
        self._study, self._problems = study, problems
        self._catalogue = Catalogue(study.circuit, table.names, problems)
        federate = table.federate or table.preset
        self._words = {"federate": federate} if federate else {}
        self.meters = MeterList(study, self._catalogue)
        self._owners: dict[object, str] = {}

    def signals(
        self, key: str, given: Sequence[Channel], preset: Sequence[Channel]
    ) -> list[Signal]:
        """The preset's tables stand in for those of a kind that the scenario does not have."""

        def kind(table: Channel) -> str:
            return "power" if table.quantity in _POWERS else table.quantity

        places = [(f"bridge.{key}[{k}]", table) for k, table in enumerate(given)]
        places += [("bridge.preset", t) for t in preset if kind(t) not in map(kind, given)]
        signals: list[Signal] = []
        for place, table in places:
            with self._problems.at(place):
                signals += self._resolve(place, table)
        return signals

    def _resolve(self, place: str, table: Channel) -> Iterator[Signal]:
        groups: dict[str, list[Target]] = {}
        for target in self._targets(place, table):
            groups.setdefault(self._filled(table.key, target), []).append(target)
        for key, group in groups.items():
            if table.field:
                group = [target for target in group if target.index != UNUSED]
            if any(target.index != UNUSED for target in group):
                yield self._signal(place, table, key, group)

    def _filled(self, template: str, target: Target) -> str:
        words = self._words | target.words
        if unknown := placeholders(template) - words.keys() - {"prefix"}:
            if "federate" in unknown:
                raise InputError("{federate} needs bridge.federate")
            known = ", ".join(f"{{{word}}}" for word in target.words) or "no placeholder"
            raise InputError(f"{{{min(unknown)}}} means nothing here; this quantity has {known}")
        return fill(template, words)

    def _signal(self, place: str, table: Channel, key: str, group: list[Target]) -> Signal:
        kind, is_command = table.wire_type(len(group)), isinstance(table, Command)
        fields = [self._filled(field, target) for target in group for field in table.field]
        if len(set(fields)) < len(fields):
            raise InputError(f"two values share a field of {key}; put a placeholder in field")
        if len(group) > 1 and (kind in ("double", "integer", "complex") or table.words):
            raise InputError(
                f"{group[0].name} and {group[1].name} share the key {key}: put a placeholder such "
                'as {name} or {phase} in it, or use type "vector"'
            )
        if is_command and not table.endpoint:
            self._claim(key, place, f"publishes {key}")
        return Signal(
            place=place,
            quantity=table.quantity,
            key=SENDER if is_command and table.endpoint else key,
            to=key if is_command and table.endpoint else "",
            type=kind,
            form=table.wire_form,
            unit=table.wire_unit,
            gain=table.sign * table.scale * self._gain(table, group),
            targets=np.array([self._index(place, table, target) for target in group], np.int64),
            names=tuple(target.name for target in group),
            angle_unit=getattr(table, "angle_unit", None) or "deg",
            fields=tuple(fields),
            endpoint=table.endpoint,
            words=table.words,
            optional=getattr(table, "optional", False),
        )

    def _claim(self, what: object, place: str, deed: str) -> None:
        if what in self._owners:
            raise InputError(f"{self._owners[what]} already {deed}")
        self._owners[what] = place

    def _index(self, place: str, table: Channel, target: Target) -> int:
        if not isinstance(table, Measurement) or target.index == UNUSED:
            return target.index
        if table.quantity not in ("tap", "capacitor"):
            self._claim((table.quantity, target.name), place, f"measures {target.name}")
        return self.meters.add(table, target)

    def _targets(self, place: str, table: Channel) -> list[Target]:
        study, catalogue = self._study, self._catalogue
        key, patterns = f"{place}.match", table.match or ("*",)
        used = placeholders(table.key, *table.field)
        if isinstance(table, Measurement) and table.quantity == "voltage":
            nodes = catalogue.nodes(key, patterns, "bus" in used or table.line_to_line)
            return catalogue.between_phases(nodes) if table.line_to_line else nodes
        if isinstance(table, Measurement) and table.quantity not in ("tap", "capacitor"):
            return self.meters.targets(key, table, by_phase=bool(used & _BY_PHASE))
        if table.quantity in ("tap", "capacitor"):
            stepped = study.plant.all_stepped
            own = [k for k, each in enumerate(stepped) if each.is_tap == (table.quantity == "tap")]
            names = [stepped[k].name for k in own]
            what = "regulator's transformer" if table.quantity == "tap" else "capacitor"
            found = [own[k] for k in catalogue.elements(key, patterns, names, what)]
            return [t for k in found for t in self._stepped_targets(k, bool(used & _BY_PHASE))]
        names = [study.circuit.names[k] for k in study.devices]
        found = catalogue.elements(key, patterns, names, "device")
        return [t for k in found for t in self._device_targets(k, bool(used & _BY_PHASE))]

    def _stepped_targets(self, index: int, by_phase: bool) -> Iterator[Target]:
        stepped = self._study.plant.all_stepped[index]
        for branch in (b for b in self._study.feeder.branches if b.name in stepped.elements):
            first = branch.nodes[: len(branch.nodes) // branch.terminals]
            nodes = [int(node) for node in first if node != GROUND]
            for own in [[node] for node in nodes] if by_phase and len(nodes) > 2 else [nodes]:
                yield self._catalogue.element(branch.name, index, own)

    def _device_targets(self, device: int, by_phase: bool) -> list[Target]:
        legs, element = self._study.feeder.injections, self._study.devices[device]
        own, name = np.flatnonzero(legs.leg_element == element), legs.names[element]
        ends = np.column_stack([legs.leg_from[own], legs.leg_to[own]]).tolist()
        if not by_phase:
            return [self._catalogue.element(name, device, ends[0])]
        shares = zip(ends, legs.leg_share[own].tolist(), strict=True)
        return [self._catalogue.element(name, device, nodes, share) for nodes, share in shares]

    def _gain(self, table: Channel, group: list[Target]) -> Floats:
        """(T,) ours for one of the grid's units; for a command, the reverse."""
        unit = table.wire_unit
        if isinstance(table, Measurement) and table.quantity in ("current", "power", "charge"):
            return np.array([self.meters.gain(table, target) for target in group])
        if table.quantity in _POWERS:
            return np.array([self._per_kw(table, target) for target in group])
        size = np.full(len(group), KW.get(unit, 1.0))
        if isinstance(table, Measurement) and unit in VOLTS:
            base_v = self._study.feeder.base_v[[target.index for target in group]]
            base_v = base_v * (3**0.5 if table.line_to_line else 1)
            size *= 1 / table.base if table.base else VOLTS[unit] / base_v
        elif table.quantity == "tap" and unit == "steps":
            taps = [self._study.plant.all_stepped[target.index].values for target in group]
            size *= [(values[-1] - values[0]) / (len(values) - 1) for values in taps]
        return 1 / size if isinstance(table, Command) else size

    def _per_kw(self, table: Channel, target: Target) -> float:
        """What is sent for a kW, or a kvar, that a device injects."""
        unit, kind = table.wire_unit, target.words["class"]
        ratings, own = self._study.circuit.ratings, self._study.devices[target.index]
        if table.quantity == "kw_limit" and kind != "pvsystem":
            raise InputError(f"kw_limit is for PV units, not {target.name}; give the table a match")
        if unit == "multiplier":
            if kind == "storage" or (table.quantity != "kw" and kind != "load"):
                raise InputError(f"{target.name} has no {table.quantity} of its own to multiply")
            return 1.0
        direction = -1 if kind == "load" else 1
        if unit != "pu":
            return direction * target.share / (KW | KVAR)[unit]
        rated = ratings.pmpp_kw[own] if kind == "pvsystem" else ratings.kw[own]
        if table.quantity == "kvar":
            rated = ratings.kvar[own] if kind == "load" else ratings.kva[own]
        if not rated:
            raise InputError(f'{target.name} has a rating of 0, so its unit cannot be "pu"')
        return float(direction / rated)


def _check_commanded(study: Study, commands: Sequence[Signal], problems: Problems) -> None:
    """A decision that never reaches the grid would be in the results, but not in its voltages."""

    def reached(*quantities: str) -> set[int]:
        return {int(k) for s in commands if s.quantity in quantities for k in s.targets}

    def complain(names: Sequence[str], lack: str, remedy: str) -> None:
        if names:
            some = ", ".join(names[:5]) + (f" and {len(names) - 5} more" if names[5:] else "")
            problems.add("bridge.commands", f"nothing sends the {lack} of {some}; {remedy}")

    names = [study.circuit.names[k] for k in study.devices]
    state, kw, kvar = (
        study.fleet.state,
        reached("kw", "kw_limit", "power"),
        reached("kvar", "power"),
    )
    holds_kw = (state.low[:, 0] == state.high[:, 0]) & (state.high[:, 0] != 0)
    complain(
        [name for k, name in enumerate(names) if k not in kw and not (k in kvar and holds_kw[k])],
        "kW",
        "add a command, or choose the devices with [[devices]]",
    )
    inverters = [k for k in kw - kvar if np.isfinite(state.kva[k]) and state.q_per_p[k] > 0]
    complain(
        sorted(names[k] for k in inverters),
        "kvar",
        "add a command, or give these devices power_factor = 1",
    )
    decided, moved = {each.name for each in study.plant.stepped}, reached("tap", "capacitor")
    every = [each.name for each in study.plant.all_stepped]
    complain(
        [name for k, name in enumerate(every) if name in decided and k not in moved],
        "position",
        "add a command, or leave it to the grid's own controls",
    )
    if idle := [every[k] for k in sorted(moved) if every[k] not in decided]:
        problems.add(
            "bridge.commands",
            f'the position of {idle[0]} is no decision; set feeder.controls = "optimal"',
        )
