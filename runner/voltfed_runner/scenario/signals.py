"""The scenario's ``[[signals]]`` tables."""

import re
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, WithJsonSchema, model_validator

from voltfed.bridges.signals.signal import (
    FORECASTS,
    HEAD_RANGE,
    KVAR,
    KW,
    OFFERS,
    OUTPUTS,
    PER_KWH,
    POWERS,
    PRICES,
    RADIANS,
    VOLTS,
)
from voltfed_runner.scenario.base import Name, Positive, Seconds, Section

_UNITS = {
    **dict.fromkeys(("source_voltage", "node_voltage", "v_min", "v_max"), ("pu", *VOLTS)),
    **dict.fromkeys(POWERS, ("kW", *KW, "multiplier")),
    **dict.fromkeys(("head_power", *OFFERS), ("kW", *KW)),
    "source_angle": tuple(RADIANS),
    **dict.fromkeys((*PRICES, "price_forecast"), tuple(PER_KWH)),
    **dict.fromkeys(("head_kw_min", "head_kw_max"), ("kW", *KW)),
    **dict.fromkeys(("head_kvar_min", "head_kvar_max"), ("kvar", *KVAR, *KW)),
    **dict.fromkeys(("load_forecast", "sun_forecast"), ("multiplier",)),
}
"""By quantity, with the default first."""
_SCALARS = ("source_angle", "v_min", "v_max", "pv_available", *PRICES, *HEAD_RANGE, *FORECASTS)
_SPELLING = {unit.lower(): unit for units in _UNITS.values() for unit in units}


def template(*placeholders: str) -> AfterValidator:
    """Checks a HELICS name that may hold `placeholders`, each written in braces."""

    def check(text: str) -> str:
        if not text or text != text.strip() or not text.isprintable():
            raise ValueError(f"{text!r} cannot be a HELICS name")
        for found in re.findall(r"\{(\w*)\}", text):
            if found not in placeholders:
                raise ValueError(f"{{{found}}} is neither {{{'} nor {'.join(placeholders)}}}")
        return text

    return AfterValidator(check)


def _listed(value: object) -> object:
    return [value] if isinstance(value, str | int) else value


def _spelt(value: object) -> object:
    return _SPELLING.get(value.lower(), value) if isinstance(value, str) else value


Key = Annotated[str, template("prefix", "name")]
_ONE_OR_MORE = WithJsonSchema({"type": ["string", "integer", "array"]})
Patterns = Annotated[tuple[Name, ...], BeforeValidator(_listed), _ONE_OR_MORE]
Fields = Annotated[tuple[str, ...], BeforeValidator(_listed), _ONE_OR_MORE]
Unit = Annotated[str | None, BeforeValidator(_spelt)]


class Signal(Section):
    """Something that the grid takes from, or gives to, a federate that is not voltfed's."""

    quantity: Literal[
        "source_voltage", "source_angle", "load", "pv_available", "generator", "v_min", "v_max",
        "energy_price", "loss_price", "head_kw_min", "head_kw_max", "head_kvar_min",
        "head_kvar_max", "load_forecast", "sun_forecast", "price_forecast",
        "head_power", "node_voltage", "envelope", "flexibility",
    ]  # fmt: skip
    """The last four go out; the rest come in."""
    key: Key
    """The whole HELICS name. {prefix} is the federation's; {name} makes one signal a match."""
    match: Patterns = ()
    """The elements, or the buses and nodes: a name, a pattern, or a list of them."""
    type: Literal["double", "complex", "vector", "text", "json"] | None = None
    """Default: json with field, text with endpoint, vector for a forecast, else double."""
    form: Literal["scalar", "rectangular", "polar"] | None = None
    """kW or a magnitude alone; real and imaginary parts; or magnitude and angle."""
    unit: Unit = None
    """pu (the default), V or kV; kW (the default), W, MW, VA, kVA, MVA or multiplier; kvar (the
    default), var or Mvar; deg or rad; for a price, /kWh (the default) or /MWh."""
    base: Positive | None = None
    """With V or kV: what 1 pu is to the peer. Default: the line-to-neutral base at the place."""
    angle_unit: Literal["deg", "rad"] | None = None
    """Of the polar form; it has no default."""
    sign: Literal[1, -1] = 1
    """-1 where the peer counts consumption, import or generation as negative."""
    scale: Positive = 1.0
    """Multiplies what is received, or what is sent."""
    field: Fields = ()
    """With json: the number's field, or a list of two. {name} is filled in."""
    endpoint: bool = False
    """Use messages: key then names an endpoint of the grid's."""
    to: Key | None = None
    """The endpoint to which an output's messages go."""
    every: Seconds | None = Field(default=None, ge=1e-3)
    """The interval at which an input is sent. Default: control.period."""
    first_by: Seconds | None = None
    """The time by which an input must first be sent. Default: time.step, or a snapshot's end."""
    max_gap: Seconds | None = Field(default=None, gt=0)
    """The longest that an input may go without a new value. Default: its last value holds."""
    deadband: float | None = Field(default=None, ge=0, lt=1, strict=True)
    """An input's change by no more than this share of its value is ignored. Default: 1e-6."""

    @property
    def wire_type(self) -> str:
        numbers = "vector" if self.quantity in (*FORECASTS, *OFFERS) else "double"
        return self.type or ("json" if self.field else "text" if self.endpoint else numbers)

    @property
    def wire_unit(self) -> str:
        return self.unit or _UNITS[self.quantity][0]

    @property
    def wire_form(self) -> str:
        power = self.quantity in ("load", "generator", "head_power") and self.unit != "multiplier"
        power |= self.quantity in OFFERS
        pair = {"double": False, "complex": True, "json": len(self.field) == 2}
        return self.form or ("rectangular" if pair.get(self.wire_type, power) else "scalar")

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        quantity, kind, unit, form = self.quantity, self.wire_type, self.wire_unit, self.wire_form
        output, matched = quantity in OUTPUTS, quantity in (*POWERS, "node_voltage", "envelope")
        units = dict.fromkeys(_UNITS[quantity])
        is_voltage, is_limit = "pu" in units, quantity in ("v_min", "v_max")
        named = any("{name}" in text for text in (self.key, self.to or "", *self.field))
        timed = [k for k in ("every", "first_by", "max_gap", "deadband") if self.given(k)]
        rules = {
            f"{quantity} is in {', '.join(units)}, not {unit!r}": unit not in units,
            f"{quantity} needs match": matched and not self.match,
            f"{quantity} takes no match and no {{name}}": not matched and (self.match or named),
            f'{"a multiplier" if unit == "multiplier" else quantity} is one number, in form '
            '"scalar"': form != "scalar" and (quantity in _SCALARS or unit == "multiplier"),
            f'type "{kind}" cannot hold form "{form}"': (
                kind == ("complex" if form == "scalar" else "double")
            ),
            'a forecast has type "vector" or "text"': (
                quantity in FORECASTS and kind not in ("vector", "text")
            ),
            f'{quantity} is pairs of numbers, of type "vector" or "text"': (
                quantity in OFFERS and (kind not in ("vector", "text") or form != "rectangular")
            ),
            'form "polar" and angle_unit go together': (form == "polar") != bool(self.angle_unit),
            'field is for type "json"': self.field and kind != "json",
            f'type "json" in form "{form}" needs {"one" if form == "scalar" else "a list of two"} '
            "in field": kind == "json" and len(self.field) != 1 + (form != "scalar"),
            "base is for the units V and kV": self.base and unit not in VOLTS,
            "a limit in V or kV needs base": is_limit and unit in VOLTS and not self.base,
            "a voltage has no sign": is_voltage and self.sign < 0,
            f'an endpoint carries "text" or "json", not "{kind}"': (
                self.endpoint and kind not in ("text", "json")
            ),
            "an output by endpoint needs to": output and self.endpoint and not self.to,
            "to is for an output by endpoint": self.to and not (output and self.endpoint),
            "with {name} in to, key needs it too": (
                "{name}" in (self.to or "") and "{name}" not in self.key
            ),
            f"{' and '.join(timed)}: for inputs only": output and timed,
        }  # fmt: skip
        if broken := [rule for rule, is_broken in rules.items() if is_broken]:
            raise ValueError("; ".join(broken))
        return self

    def given(self, key: str) -> bool:
        return getattr(self, key) is not None
