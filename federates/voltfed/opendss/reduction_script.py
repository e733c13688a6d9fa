"""Write a model back out as one OpenDSS script, with some elements left out or changed."""

import re
from collections.abc import Mapping, Sequence, Set
from typing import Any

from dss import DSSSaveFlags as Save

_FLAGS = (
    Save.ToString
    | Save.SingleFile
    | Save.KeepOrder
    | Save.CalcVoltageBases
    | Save.SetVoltageBases
    | Save.IncludeOptions
    | Save.IncludeDisabled
    | Save.IsOpen
    | Save.ExcludeDefault
    | Save.ExcludeMeterZones
)
_ELEMENT = re.compile(r'(?:new|edit|open) "?([^" ]+)', re.IGNORECASE)
_BUS = re.compile(r'(?:setkvbase|setbusxy) bus="?([^" ]+)', re.IGNORECASE)
# How a control or a meter names what it acts on or watches.
_TARGET = re.compile(
    r' (element|monitoredobj|switchedobj|transformer|capacitor)="?([^" ]+)', re.IGNORECASE
)


def saved_lines(dss: Any) -> list[str]:
    """The commands that define the circuit, as the engine writes them: a line for each element."""
    saved = dss.Circuit.Save("", _FLAGS).replace(" DebugTrace=Yes", "")
    return [line for line in re.sub(r"\r?\n~", "", saved).splitlines() if not line.startswith("!")]


def rewrite(
    dss: Any,
    without_elements: Set[str],
    without_buses: Set[str],
    edits: Mapping[str, str],
    additions: Sequence[str],
) -> tuple[str, list[str]]:
    """The script, and the controls and meters that went because their element did.

    Names are lower case. `edits` gives properties to append to an element's definition, and
    `additions` are commands that run after the last definition.
    """
    script: list[str] = []
    orphans: list[str] = []
    for line in saved_lines(dss):
        if line == "MakeBusList":
            script += additions
        elif (bus := _BUS.match(line)) and bus[1].lower() in without_buses:
            continue
        elif element := _ELEMENT.match(line):
            name = element[1].lower()
            if name in without_elements or name in orphans:
                continue
            if _targets(line) & without_elements:
                orphans.append(name)
                continue
            if name in edits and line.startswith("New"):
                line += " " + edits[name]
        script.append(line)
    return "\n".join(script) + "\n", orphans


def _targets(definition: str) -> set[str]:
    return {
        f"{key}.{value}" if key in ("transformer", "capacitor") else value
        for key, value in _TARGET.findall(definition.lower())
    }
