"""Resolves a scenario's ``[[signals]]`` against its feeder."""

import math
import re
from collections.abc import Iterator, Sequence

import numpy as np

from voltfed.arrays import Floats, Ints
from voltfed.bridges.signals.signal import (
    KVAR,
    KW,
    OFFERS,
    OUTPUTS,
    PER_KWH,
    POWERS,
    RADIANS,
    VOLTS,
    Signal,
)
from voltfed.errors import InputError
from voltfed.opendss.circuit import Circuit
from voltfed.units import NS_PER_S
from voltfed_runner.assembly.problems import Problems
from voltfed_runner.assembly.selection import select_nodes
from voltfed_runner.scenario.model import Scenario
from voltfed_runner.scenario.signals import Signal as Table

DEADBAND = 1e-6
_CLASSES = {"load": "load", "pv_available": "pvsystem", "generator": "generator"}
_OWN_KEYS = re.compile(
    r"grid/(clock|topics|commands|link/(cc|rc\d+))|cc/status|(cc|rc\d+)/rc\d+/(down|model)"
    r"|grid/(cc|rc\d+)/(voltages|flows|devices|conditions|admittance)"
    r"|grid/(cc|rc\d+)/(orders|outlook|primitives|positions)"
    r"|(cc|rc\d+)/(setpoints|positions|duals|prices|multipliers|plan)"
    r"|(cc|rc\d+)/(topics|up|totals|link/(grid|cc|rc\d+))"
)


def select_signals(
    scenario: Scenario, circuit: Circuit, devices: Ints, problems: Problems
) -> list[Signal]:
    signals: list[Signal] = []
    for k, table in enumerate(scenario.signals):
        place = f"signals[{k}]"
        with problems.at(place):
            signals += _resolve(place, table, scenario, circuit, problems)
    _check_drivers(signals, problems)
    for signal in (signal for signal in signals if signal.quantity in OFFERS):
        if others := [circuit.names[k] for k in np.setdiff1d(signal.targets, devices)]:
            problems.add(signal.place, f"{others[0]} is no device, so it has no envelope")
        elif not devices.size:
            problems.add(signal.place, "the feeder has no device, and so nothing to offer")
    with problems.at():
        check_keys([(scenario.federation.prefix, signals)])
    return signals


def require_federation(scenario: Scenario) -> None:
    if scenario.bridge:
        raise InputError(
            "bridge: the grid is another federate, so the scenario cannot run in one process; "
            "leave out --in-process (from Python, pass in_process=False)"
        )
    if scenario.signals:
        raise InputError(
            "signals: these travel over HELICS, so the scenario cannot run in one process; leave "
            "out --in-process (from Python, pass in_process=False), or add --set signals=[]"
        )


def check_keys(feeders: Sequence[tuple[str, Sequence[Signal]]]) -> None:
    """No name may be registered twice in a federation of `feeders`: a prefix and signals each."""
    owners: dict[tuple[str, bool], tuple[str, Signal]] = {}
    for prefix, signals in feeders:
        for signal in (s for s in signals if s.is_output or s.endpoint):
            key = signal.full_key(prefix)
            if any(key.startswith(p) and _OWN_KEYS.fullmatch(key[len(p) :]) for p, _ in feeders):
                raise InputError(f"{signal.place}.key: {key} is one of voltfed's own names")
            home, first = owners.setdefault((key, signal.endpoint), (prefix, signal))
            if home != prefix:
                raise InputError(
                    f"{signal.place}.key: two feeders use {key}; start the key with {{prefix}}"
                )
            if first is not signal and not signal.endpoint:
                raise InputError(f"{signal.place}.key: {first.place} already publishes {key}")


def _resolve(
    place: str, table: Table, scenario: Scenario, circuit: Circuit, problems: Problems
) -> Iterator[Signal]:
    if table.quantity == "source_voltage" and scenario.control.voltages == "model":
        raise InputError('control.voltages = "model" keeps the model\'s own source voltage')
    targets = _targets(f"{place}.match", table, circuit, problems)
    if table.match and not targets:
        return
    output = table.quantity in OUTPUTS
    apart = "{name}" in table.key or (not output and any("{name}" in f for f in table.field))
    if output and len(targets) > 1 and not apart:
        by_field = table.field and all("{name}" in field for field in table.field)
        if table.wire_type != "vector" and not by_field and table.quantity not in OFFERS:
            raise InputError(
                f'{len(targets)} nodes match: put {{name}} in the key, or use type "vector", '
                'or "json" with {name} in field'
            )
    if len(set(table.field)) < len(table.field):
        raise InputError("field: the two must differ")
    every_name = circuit.feeder.nodes if table.quantity == "node_voltage" else circuit.names
    first_by = scenario.time.step if scenario.time else 1e9
    for group in [[target] for target in targets] if apart else [targets]:
        names = tuple(every_name[target] for target in group)
        short = [
            name if table.quantity == "node_voltage" else name.partition(".")[2] for name in names
        ] or [""]
        fields = [f.replace("{name}", name) for name in short for f in table.field]
        yield Signal(
            place=place,
            quantity=table.quantity,
            key=table.key.replace("{name}", short[0]),
            type=table.wire_type,
            form=table.wire_form,
            unit=table.wire_unit,
            gain=table.sign * table.scale * _conversion(table, group, scenario, circuit),
            targets=np.array(group, np.int64),
            names=names,
            angle_unit=table.angle_unit or "deg",
            fields=tuple(fields if output else fields[: len(table.field)]),
            endpoint=table.endpoint,
            to=(table.to or "").replace("{name}", short[0]),
            every_ns=_ns(table.every or scenario.control.period),
            first_by_ns=_ns(first_by if table.first_by is None else table.first_by),
            max_gap_ns=_ns(table.max_gap) if table.max_gap else None,
            deadband=DEADBAND if table.deadband is None else table.deadband,
        )


def _ns(seconds: float) -> int:
    return round(seconds * NS_PER_S)


def _targets(key: str, table: Table, circuit: Circuit, problems: Problems) -> list[int]:
    """Elements or nodes, in the order of the patterns, and by name within each."""
    found: list[int] = []
    for pattern in table.match:
        if table.quantity == "node_voltage":
            nodes = np.flatnonzero(select_nodes(key, [pattern], circuit, problems)).tolist()
            found += sorted(nodes, key=circuit.feeder.nodes.__getitem__)
        else:
            kind = _CLASSES.get(table.quantity, "element")
            own = np.flatnonzero((circuit.kinds == kind) | (kind == "element")).tolist()
            own.sort(key=circuit.names.__getitem__)
            names = [circuit.names[k] for k in own]
            found += [own[k] for k in problems.match(key, pattern, names, f"energised {kind}")]
    return list(dict.fromkeys(found))


def _conversion(table: Table, targets: list[int], scenario: Scenario, circuit: Circuit) -> Floats:
    """(T,) or (1,) ours for one of the peer's units; for an output, the reverse."""
    unit = table.wire_unit
    if table.quantity in POWERS:
        rated_kw = circuit.ratings.kw[targets]
        if unit == "multiplier":
            return rated_kw * (scenario.feeder.load_scale if table.quantity == "load" else 1)
        if len(targets) > 1 and not (rated_kw.min() >= 0 and rated_kw.sum() > 0):
            raise InputError("a total is shared by rated kW, which is zero or negative here")
        return KW[unit] * (rated_kw / rated_kw.sum() if len(targets) > 1 else np.ones(1))
    size = np.array([(KW | KVAR | PER_KWH | RADIANS).get(unit, 1.0)])
    if table.base:
        size = np.array([1 / table.base])
    elif unit in VOLTS:
        size = VOLTS[unit] / (circuit.feeder.base_v[targets] if targets else _source_v(circuit))
    return 1 / size if table.quantity in OUTPUTS else size


def _source_v(circuit: Circuit) -> Floats:
    """(1,) the source's own base, from line to neutral."""
    source = circuit.dss.Vsources
    source.First()
    phases = source.Phases()
    return np.array([1e3 * source.BasekV() / (2 * math.sin(math.pi / phases) if phases > 1 else 1)])


def _check_drivers(signals: Sequence[Signal], problems: Problems) -> None:
    """Nothing may be set by two inputs."""
    drivers: dict[str, str] = {}
    clashes: dict[str, str] = {}
    for signal in (signal for signal in signals if not signal.is_output):
        driven = signal.names or (signal.quantity,)
        if signal.quantity == "source_voltage" and signal.form != "scalar":
            driven += ("source_angle",)
        for name in driven:
            if (first := drivers.setdefault(name, signal.place)) != signal.place:
                clashes.setdefault(signal.place, f"{first} already sets {name}")
    for place, clash in clashes.items():
        problems.add(place, clash)
