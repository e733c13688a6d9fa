"""The scenario's ``[bridge]`` table."""

from pathlib import PurePosixPath, PureWindowsPath
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from voltfed.bridges.signals.signal import AMPS, KVAR, KW, KWH, VOLTS
from voltfed_runner.scenario.base import Name, Positive, Seconds, Section
from voltfed_runner.scenario.signals import Fields, Patterns, Unit, template

_UNITS = {
    "voltage": ("pu", *VOLTS),
    "head_power": ("kW", *KW),
    "kw": ("kW", *KW, "pu", "multiplier"),
    "kw_limit": ("kW", *KW, "pu"),
    "kvar": ("kvar", *KVAR, *KW, "pu", "multiplier"),
    "power": ("kW", *KW, "multiplier"),
    "tap": ("pu", "steps"),
    "capacitor": ("steps",),
    "switch": ("closed",),
    "flow": ("kW", *KW),
    "current": tuple(AMPS),
    "charge": ("kWh", *KWH, "pu"),
}
"""By quantity, with the default first."""
_PAIRS = ("voltage", "head_power", "flow", "power")
"""The quantities that can be two numbers."""
_OF_TARGET = ("bus", "node", "number", "phase", "name", "class")
PLACEHOLDERS = ("prefix", "federate", *_OF_TARGET, *map(str.upper, _OF_TARGET))
Template = Annotated[str, template(*PLACEHOLDERS)]


def _inside(folder: str) -> str:
    path = PurePosixPath(folder.replace("\\", "/"))
    if not path.parts or path.is_absolute() or PureWindowsPath(folder).drive or ".." in path.parts:
        raise ValueError(f"{folder!r} is not a folder inside the output folder")
    return str(path)


class Channel(Section):
    """How some of the outside grid's values are named and written."""

    quantity: str
    key: Template
    """The HELICS name. {bus}, {node}, {number}, {phase}, {name} and {class} are filled in for each
    match, in capitals if written so. Matches that get the same name travel together."""
    match: Patterns = ()
    """The buses and nodes, or the elements: a name, a pattern, or a list. Default: all."""
    type: Literal["double", "integer", "complex", "vector", "text", "json"] | None = None
    """Default: json with field; text with endpoint or words; complex for a pair; else double, or
    vector where several matches share a key."""
    form: Literal["scalar", "rectangular", "polar"] | None = None
    """One number; real and imaginary parts; or magnitude and angle."""
    unit: Unit = None
    """Of the numbers that travel. Default: pu, kW or kvar; steps for a capacitor."""
    sign: Literal[1, -1] = 1
    """-1 where the grid counts consumption, import or generation as negative."""
    scale: Positive = 1.0
    """Multiplies what is received, or what is sent."""
    field: Fields = ()
    """With json: the number's field, or a list of two. Placeholders are filled in."""
    words: tuple[str, ...] = ()
    """For a capacitor: the text for 0 steps closed, for 1, and so on. For a switch: open,
    closed."""
    endpoint: bool = False
    """Use messages. The key then names the endpoint to which they are sent."""

    @property
    def wire_unit(self) -> str:
        return self.unit or _UNITS[self.quantity][0]

    @property
    def wire_form(self) -> str:
        pair = self.quantity in ("power", "head_power", "flow")
        if self.field or self.type in ("double", "integer", "complex"):
            pair = self.type == "complex" or len(self.field) == 2
        return self.form or ("rectangular" if pair else "scalar")

    def wire_type(self, count: int = 1) -> str:
        """For a key that carries `count` values."""
        if self.type or self.field:
            return self.type or "json"
        if self.endpoint or self.words:
            return "text"
        return "vector" if count > 1 else "double" if self.wire_form == "scalar" else "complex"

    def _rules(self) -> dict[str, object]:
        quantity, kind, unit, form = self.quantity, self.wire_type(), self.wire_unit, self.wire_form
        units, scalar = dict.fromkeys(_UNITS[quantity]), form == "scalar"
        return {
            f"{quantity} is in {', '.join(units)}, not {unit!r}": unit not in units,
            f"{quantity} is one number": not scalar and quantity not in _PAIRS,
            f'type "{kind}" cannot hold form "{form}"': (
                kind in (("complex",) if scalar else ("double", "integer"))
            ),
            'field is for type "json"': self.field and kind != "json",
            f'type "json" in form "{form}" needs {"one" if scalar else "a list of two"} in field': (
                kind == "json" and len(self.field) != 2 - scalar
            ),
            'words are for a capacitor or a switch, with type "text"': (
                self.words and (quantity not in ("capacitor", "switch") or kind != "text")
            ),
            f'an endpoint carries "text" or "json", not "{kind}"': (
                self.endpoint and kind not in ("text", "json")
            ),
        }

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if broken := [rule for rule, is_broken in self._rules().items() if is_broken]:
            raise ValueError("; ".join(broken))
        return self


class Measurement(Channel):
    """Something that the outside grid publishes."""

    quantity: Literal[
        "voltage", "head_power", "flow", "current", "power", "charge", "tap", "capacitor", "switch"
    ] = "voltage"
    """Node voltages; the power drawn from the source; the power or current into a branch; an
    element's power; the energy in storage; or positions."""
    base: Positive | None = None
    """With V or kV: what 1 pu is to the grid. Default: the model's base at each node."""
    angle_unit: Literal["deg", "rad"] | None = None
    """Of the polar form; it has no default."""
    line_to_line: bool = False
    """The voltages are those between phases: ab, bc and ca."""
    optional: bool = False
    """Use those of the table's keys that are published, and do without the rest."""

    def _rules(self) -> dict[str, object]:
        voltage = self.quantity == "voltage"
        return super()._rules() | {
            'form "polar" and angle_unit go together': (
                (self.wire_form == "polar") != bool(self.angle_unit)
            ),
            "base is for the units V and kV": self.base and self.unit not in VOLTS,
            f"a {self.quantity} has no sign": self.sign < 0
            and self.quantity in ("voltage", "current", "charge", "switch"),
            "a measured power is in kW or the like": self.unit == "multiplier",
            "line_to_line is for voltages": self.line_to_line and not voltage,
            "head_power takes no match": self.quantity == "head_power" and self.match,
        }


class Command(Channel):
    """Something that the outside grid takes from the controllers."""

    quantity: Literal["kw", "kw_limit", "kvar", "power", "tap", "capacitor"]
    """A device's kW, the most kW that a PV unit may give, its kvar, or kW and kvar as a pair; or a
    position."""

    def _rules(self) -> dict[str, object]:
        return super()._rules() | {
            "power is a pair; for one number use kw or kvar": (
                self.quantity == "power" and self.wire_form == "scalar"
            ),
            'a command cannot have the form "polar"': self.wire_form == "polar",
        }


class Bridge(Section):
    """Another federate is the grid. The [feeder] table is then our model of that grid."""

    preset: Literal["pydss", "gridlabd"] | None = None
    """Supplies the measurements, the commands and the timing that are not given here."""
    federate: str | None = Field(default=None, min_length=1)
    """The grid's name in the federation, for {federate}. Default: the preset's name."""
    metered: Patterns = ("*",)
    """With a preset: the buses whose voltages the grid publishes."""
    files_to: Annotated[str, AfterValidator(_inside)] = "bridge"
    """With a preset: the folder, within the output folder, for the grid's configuration files."""
    period: Seconds | None = Field(default=None, ge=1e-3)
    """The time between the grid's power flows. Default: time.step, or else control.period."""
    lag: Seconds | None = None
    """How much later than its next power flow the grid shows a command's effect. Default: 0."""
    hold: bool | None = None
    """Send commands only just before the power flow that they are for, as the grid may also solve
    in between."""
    on_change: bool | None = None
    """The grid publishes a value only when it changes. Default: false."""
    max_gap: Seconds | None = Field(default=None, gt=0)
    """The longest wait for a measurement. Default: four periods, and at least 15 minutes."""
    noise_pu: float = Field(default=0.0, ge=0, le=0.05, strict=True)
    """The standard deviation of the error in the grid's measurements, as a share of each."""
    strict: bool = True
    """A value that suggests a wrong unit or sign ends the run. With false it is only logged."""
    names: dict[Name, str] = Field(default_factory=dict)
    """The grid's own names for buses and elements, where they differ from the model's."""
    measurements: tuple[Measurement, ...] = ()
    commands: tuple[Command, ...] = ()

    @model_validator(mode="after")
    def _complete(self) -> Self:
        voltages = any(table.quantity == "voltage" for table in self.measurements)
        if not voltages and not self.preset:
            raise ValueError("give a preset, or a [[bridge.measurements]] table of voltages")
        if self.metered != ("*",) and voltages:
            raise ValueError("metered is for a preset's voltages; give your own table a match")
        return self
