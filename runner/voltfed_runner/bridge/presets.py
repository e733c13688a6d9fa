"""The names, units and timing of the grids that voltfed knows, and their configuration files."""

import json
import tomllib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from voltfed.bridges.outside.wiring import Wiring
from voltfed.bridges.signals.signal import Signal
from voltfed.errors import InputError
from voltfed.names import matching
from voltfed.network.monitors import ENERGISED_PU
from voltfed.transport.helics.network import TCP_MESSAGE_BYTES
from voltfed_runner.assembly import Study
from voltfed_runner.scenario.bridge import Command, Measurement

Files = Callable[[Study, Wiring, str, Path], dict[str, str]]
"""From the federation's prefix and the folder, to the text of each file by name."""


@dataclass(frozen=True)
class Preset:
    measurements: Sequence[Measurement] = ()
    commands: Sequence[Command] = ()
    lag_periods: int = 0
    on_change: bool = False
    files: Files | None = None
    hold: bool = False


def preset_of(study: Study) -> Preset:
    table = study.scenario.bridge
    if table is None or table.preset is None:
        return Preset()
    return {"pydss": _pydss, "gridlabd": _gridlabd}[table.preset](study, table.metered)


def _own(signals: Sequence[Signal]) -> list[Signal]:
    return [signal for signal in signals if signal.place == "bridge.preset"]


def _decisions(study: Study) -> dict[str, list[str]]:
    """The devices and the decided positions, by OpenDSS class."""
    by_class: dict[str, list[str]] = {}
    stepped = [each.name for each in study.plant.stepped]
    for name in [*(study.circuit.names[k] for k in study.devices), *stepped]:
        by_class.setdefault(name.partition(".")[0], []).append(name)
    return by_class


# PyDSS reads an input that has no value yet as 1, and any beyond a million as 1 too. It then
# multiplies by the subscription's multiplier, and writes the result to an OpenDSS property. So each
# command is scaled such that 1 leaves its element as the model has it.
_PYDSS_SCALE = 100.0
"""For a power whose rest is 0: a 1 is then 10 W, and a million is 10 MW."""
_PYDSS_COMMANDS: dict[str, tuple[str, dict[str, dict[str, Any]]]] = {
    # A load's or generator's kW is the base that its shape multiplies.
    "load": ("Load", {
        "kW": {"quantity": "kw", "unit": "multiplier"},
        "kvar": {"quantity": "kvar", "unit": "multiplier"},
    }),
    "generator": ("Generator", {
        "kW": {"quantity": "kw", "unit": "multiplier"},
        "kvar": {"quantity": "kvar", "scale": _PYDSS_SCALE},
    }),
    "pvsystem": ("PVSystem", {
        "%Pmpp": {"quantity": "kw_limit", "unit": "pu"},
        "kvar": {"quantity": "kvar", "scale": _PYDSS_SCALE},
    }),
    "storage": ("Storage", {
        "kW": {"quantity": "kw", "scale": _PYDSS_SCALE},
        "kvar": {"quantity": "kvar", "scale": _PYDSS_SCALE},
    }),
    "transformer": ("Transformer", {"tap": {"quantity": "tap"}}),
    "capacitor": ("Capacitor", {"states": {"quantity": "capacitor"}}),
    "autotrans": ("AutoTrans", {"tap": {"quantity": "tap"}}),
}  # fmt: skip


def _pydss(study: Study, metered: Sequence[str]) -> Preset:
    """PyDSS publishes a power flow only after it has read the next commands: a period's lag."""
    voltages = Measurement(
        key="{federate}.Bus.{bus}.puVmagAngle",
        match=tuple(metered),
        type="vector",
        form="polar",
        angle_unit="deg",
    )
    circuit = f"{{federate}}.Circuit.{study.feeder.name.lower()}.TotalPower"
    head = Measurement(quantity="head_power", key=circuit, type="vector", sign=-1)
    commands = []
    for kind, names in _decisions(study).items():
        their_class, properties = _PYDSS_COMMANDS[kind]
        for name, keys in properties.items():
            key = f"{{prefix}}voltfed.{their_class}.{{name}}.{name}"
            commands.append(Command(key=key, match=tuple(names), **keys))
    return Preset([voltages, head], commands, lag_periods=1, files=_pydss_files)


def _pydss_files(study: Study, wiring: Wiring, prefix: str, folder: Path) -> dict[str, str]:
    """What the folder's files already hold is kept."""
    exports, inputs = (_read_toml(folder / name) for name in ("Exports.toml", "Subscriptions.toml"))
    buses = [s.key.rsplit(".", 2)[1] for s in _own(wiring.measurements) if s.quantity == "voltage"]
    for kind, name, names in (("Buses", "puVmagAngle", buses), ("Circuits", "TotalPower", None)):
        if names == []:
            continue
        tables = exports.setdefault(kind, [])
        if (table := next((t for t in tables if t.get("property") == name), None)) is None:
            tables.append(table := {"property": name, "names": names or []})
        if table.get("names") and names:
            table["names"] = list(dict.fromkeys([*table["names"], *names]))
        elif "names" in table and not table["names"]:
            del table["names"]
        table["publish"] = True
    ours = list(_pydss_subscriptions(study, wiring, prefix))
    taken = {(each["model"].lower(), each["property"].lower()) for each in ours}
    theirs = [
        each
        for each in inputs.get("subscriptions", [])
        if (str(each.get("model")).lower(), str(each.get("property")).lower()) not in taken
    ]
    return {
        "Exports.toml": tomli_w.dumps(exports),
        "Subscriptions.toml": tomli_w.dumps(inputs | {"subscriptions": theirs + ours}),
    }


def _pydss_subscriptions(study: Study, wiring: Wiring, prefix: str) -> Iterator[dict[str, Any]]:
    for signal in _own(wiring.commands):
        key, index = signal.full_key(prefix), int(signal.targets[0])
        model, _, name = signal.key.removeprefix("{prefix}voltfed.").rpartition(".")
        entry = {"model": model, "unit": "", "subscribe": True, "data_type": "double"}
        multiplier = 1 / _PYDSS_SCALE
        if signal.quantity == "tap":
            # OpenDSS gives `tap` to the winding that was named last. Nobody publishes this key.
            winding = study.plant.tap_winding(signal.names[0])
            yield entry | {"property": "wdg", "id": f"{key}.winding", "multiplier": winding}
            multiplier = 1.0
        elif signal.quantity == "capacitor":
            if len(study.plant.all_stepped[index].values) > 2:
                raise InputError(f"bridge.preset: PyDSS cannot switch the steps of {model}")
            multiplier = 1.0
        elif signal.unit == "pu":
            multiplier = 100.0
        elif signal.unit == "multiplier":
            ratings = study.circuit.ratings
            rated = ratings.kw if signal.quantity == "kw" else ratings.kvar
            multiplier = rated[study.devices[index]]
        yield entry | {"property": name, "id": key, "multiplier": float(multiplier)}


def _read_toml(path: Path) -> dict[str, Any]:
    try:
        content = tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except FileNotFoundError:
        return {}
    except (OSError, ValueError) as error:
        raise InputError(f"bridge.files_to: cannot add to {path}: {error}") from None
    for name, tables in content.items():
        if not isinstance(tables, list) or not all(isinstance(each, dict) for each in tables):
            raise InputError(
                f"bridge.files_to: in {path}, {name} is not a list of [[{name}]] tables"
            )
    return content


def _gridlabd(study: Study, metered: Sequence[str]) -> Preset:
    """GridLAB-D solves when something of its own changes or a command comes, and not otherwise."""
    feeder, split = study.feeder, _split_phase_buses(study)
    chosen = {k for pattern in metered for k in matching(pattern, feeder.buses)}
    if unknown := [pattern for pattern in metered if not matching(pattern, feeder.buses)]:
        raise InputError(f"bridge.metered: no energised bus matches {unknown[0]!r}")
    nodes: dict[str, list[str]] = {}
    for name, bus, number in zip(feeder.nodes, feeder.node_bus, feeder.node_number, strict=True):
        if bus in chosen and number <= 3:
            nodes.setdefault("{number}" if bus in split else "{PHASE}", []).append(name)
    measurements = [
        Measurement(
            key=f"{{federate}}/{{bus}}/voltage_{phase}", match=tuple(own), type="complex", unit="V"
        )
        for phase, own in nodes.items()
    ]
    bus_of = dict(zip(study.circuit.names, feeder.injections.bus.tolist(), strict=True))
    decisions, commands = _decisions(study), []

    def add(names: Sequence[str], their_property: str, **keys: Any) -> None:
        if names:
            key = f"{{prefix}}voltfed/{{name}}/{their_property}"
            commands.append(Command(key=key, match=tuple(names), **keys))

    loads = decisions.get("load", [])
    power = {"quantity": "power", "type": "complex", "unit": "VA"}
    add([name for name in loads if bus_of[name] not in split], "constant_power_{PHASE}", **power)
    add([name for name in loads if bus_of[name] in split], "constant_power_{number}", **power)
    pv = decisions.get("pvsystem", [])
    others = [*decisions.get("storage", []), *decisions.get("generator", [])]
    add(pv, "P_Out", quantity="kw_limit", unit="W")
    add(others, "P_Out", quantity="kw", unit="W")
    add(pv + others, "Q_Out", quantity="kvar", unit="var")
    taps = [*decisions.get("transformer", []), *decisions.get("autotrans", [])]
    add(taps, "tap_{PHASE}", quantity="tap", unit="steps", type="integer")
    add(
        decisions.get("capacitor", []),
        "switch{PHASE}",
        quantity="capacitor",
        words=("OPEN", "CLOSED"),
    )
    return Preset(measurements, commands, on_change=True, files=_gridlabd_files, hold=True)


def _split_phase_buses(study: Study) -> set[int]:
    """Those with two live nodes in opposition: GridLAB-D's triplex nodes."""
    feeder = study.feeder
    live = np.flatnonzero(abs(feeder.no_load_pu) > ENERGISED_PU)
    bus, v_pu = feeder.node_bus[live], feeder.no_load_pu[live]
    opposed = (bus[1:] == bus[:-1]) & (abs(v_pu[1:] + v_pu[:-1]) < ENERGISED_PU)
    return {int(k) for k in bus[1:][opposed] if np.count_nonzero(bus == k) == 2}


def _gridlabd_files(study: Study, wiring: Wiring, prefix: str, folder: Path) -> dict[str, str]:
    """The configuration of its helics_msg object. It is left interruptible, or it would sleep
    through our commands until its own next event.

    Its period is its clock's own second. With a longer one, HELICS would answer its request for its
    next event with the period's end, and it would apply that time's commands at the event.
    """
    table, types = study.scenario.bridge, {"text": "string", "integer": "int"}
    assert table is not None

    def entry(signal: Signal) -> dict[str, Any]:
        *_, their_object, their_property = signal.key.split("/")
        info = json.dumps({"object": their_object, "property": their_property})
        kind = types.get(signal.type, signal.type)
        return {"key": signal.full_key(prefix), "type": kind, "info": info}

    core = study.scenario.federation.core
    config = {
        "name": table.federate or table.preset,
        "coreType": core,
        **({"coreInitString": f"--maxsize={TCP_MESSAGE_BYTES}"} if core.startswith("tcp") else {}),
        "period": 1,
        "publications": [
            entry(s) | {"global": True, "unit": "V"} for s in _own(wiring.measurements)
        ],
        "subscriptions": [entry(signal) for signal in _own(wiring.commands)],
    }
    return {"helics.json": json.dumps(config, indent=2) + "\n"}
