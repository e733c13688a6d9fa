"""The text of a `Solution`, from a running circuit.

The engine writes the circuit out. Shapes, controls and meters are left out of it, and what they
had led to is set by commands, so the script is a snapshot with no other file.
"""

import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from voltfed.opendss import edits
from voltfed.opendss.circuit import Circuit
from voltfed.opendss.extract import INJECTIONS, read_yprim
from voltfed.opendss.reduction_script import saved_lines
from voltfed.opendss.script_syntax import Parameter, join, quoted, split

_LEFT_OUT = {
    *edits.SWITCHING_CONTROLS,
    *edits.POWER_CONTROLS,
    *("monitor", "energymeter", "sensor", "tcc_curve", "dynamicexp"),
    *("loadshape", "tshape", "priceshape", "growthshape", "spectrum"),
}
_SHAPES = re.compile(r' (?:Daily|Yearly|Duty|Spectrum)=(?:"[^"]*"|\S*)')
_OPTIONS = (
    *("defaultbasefreq", "frequency", "basefrequency", "earthmodel", "longlinecorrection"),
    *("loadmodel", "algorithm", "voltagebases"),
)
_KEPT = {
    *("bus1", "phases", "kv", "conn", "basefreq", "model", "vminpu", "vmaxpu", "vlowpu"),
    *("zipv", "cvrwatts", "cvrvars", "rneut", "xneut", "balanced", "limitcurrent"),
}
"""How a load or a generating unit is connected, and how its power follows voltage."""
_RATINGS = {"pvsystem": {"kva"}, "storage": {"kva", "kwrated", "kwhrated"}}
_OBEDIENT = {
    "load": "Status=Fixed",
    "generator": "Status=Fixed",
    "pvsystem": "%CutIn=0 %CutOut=0",
    "storage": "%Stored=50 %IdlingkW=0 DispMode=External",
}
"""With these, each class gives the very power that it is set to."""
_ELEMENT = re.compile(r'(?:New|Edit|Open) (?:"([^"]+)"|(\S+))')


def circuit_text(circuit: Circuit, controlled: Sequence[str]) -> str:
    """The commands that define the circuit. The `controlled` elements follow set-points."""
    supplied, taken = ({*map(edits.engine_name, names)} for names in (circuit.names, controlled))
    lines = []
    for line in saved_lines(circuit.dss):
        found = _ELEMENT.match(line)
        name = (found[1] or found[2]).lower() if found else ""
        kind = name.partition(".")[0]
        if line.startswith("Set Cktmodel"):  # The engine writes it without its value.
            lines.append("Set CktModel=Positive")
        elif line.startswith("Set "):
            lines += [line] * line[4:].lower().startswith(_OPTIONS)
        elif line.startswith("Open"):
            lines += [line] * (name not in circuit.switchgear.base and kind not in _LEFT_OUT)
        elif kind in INJECTIONS:
            lines += [_unit(line, kind, name in taken)] * (name in supplied)
        elif line and kind not in _LEFT_OUT:
            lines.append(_SHAPES.sub("", line))
    return "\n".join([*lines, *circuit.switchgear.range_commands()])


def _unit(definition: str, kind: str, is_controlled: bool) -> str:
    """The definition of a load or a generating unit, without all that decides its power."""
    new, name, *properties = split(definition)
    wanted = _KEPT | _RATINGS.get(kind, set())
    kept = [part for part in properties if part.name.lower() in wanted]
    if kind == "generator" and not is_controlled:  # Its power was read by the laws of extract.py.
        model = next((part.value for part in kept if part.name == "Model"), "1")
        kept += [Parameter("Model", "1")] * (model in ("3", "5", "7"))
        kept += split("VMinpu=0 VMaxpu=10") * (model in ("3", "7"))
    return f"{join([new, name, *kept])} {_OBEDIENT[kind]}"


def settings_text(circuit: Circuit) -> str:
    """Straight after a power flow."""
    return "\n".join([*_source_commands(circuit.dss), *circuit.switchgear.commands()])


def _source_commands(dss: Any) -> Iterator[str]:
    """What a shape has made of a source shows only in its currents."""
    element, value = dss.CktElement, dss.Properties.Value
    for name in edits.enabled_elements(dss, "vsource", "isource"):
        is_voltage, phases = name.startswith("vsource."), element.NumPhases()
        size = float(value("pu" if is_voltage else "amps"))
        if value("daily") or value("yearly") or value("duty"):
            amps = np.array(element.Currents()).view(complex)
            size = abs(amps[0])
            if is_voltage:
                y, volts = read_yprim(dss), np.array(element.Voltages()).view(complex)
                behind_v = np.linalg.solve(y[:phases, :phases], (y @ volts - amps)[:phases])
                to_line = 2 * np.sin(np.pi / phases) if phases > 1 else 1
                size = abs(behind_v[0]) * to_line / float(value("basekv")) / 1e3
        key = "pu" if is_voltage else "Amps"
        yield f"Edit {quoted(name)} {key}={size:.12g} Angle={value('angle')}"
