"""One power flow as a script that plain OpenDSS compiles and solves alone."""

from collections.abc import Sequence
from typing import NamedTuple

from voltfed.arrays import Floats
from voltfed.opendss import edits
from voltfed.opendss.script_syntax import quoted


class Solution(NamedTuple):
    """The parts of a script. The first seldom changes in a run, and the last at every step."""

    circuit: str
    settings: str
    """The commands that set its sources, taps, capacitors and switches."""
    powers: Floats
    """(E, 2) the kW and kvar that loads and generating units inject at their rated voltage."""

    def script(self, title: str, elements: Sequence[str]) -> str:
        """`elements` (E,) are the names of `powers`."""
        rows = zip(elements, self.powers.tolist(), strict=True)
        lines = [
            f"! {' '.join(title.split())}",
            "! A snapshot with no controls: compile it in OpenDSS.\n",
            self.circuit,
            "\n! Sources, taps, capacitors and switches",
            self.settings,
            "\n! The power of each load and generating unit at its rated voltage",
            *(_power_command(name, *power) for name, power in rows),
            "\nSet ControlMode=Off Tolerance=1e-9 MaxIterations=1000\nSolve\n",
        ]
        return "\n".join(lines)


def _power_command(name: str, p_kw: float, q_kvar: float) -> str:
    sign = -1 if name.startswith("load.") else 1
    key = "Pmpp" if name.startswith("pvsystem.") else "kW"
    powers = f"{key}={sign * p_kw + 0:.12g} kvar={sign * q_kvar + 0:.12g}"
    return f"Edit {quoted(edits.engine_name(name))} {powers}"
