"""One outside signal, and the conversion between a peer's numbers and ours."""

import json
import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from voltfed.arrays import Complexes, Floats, Ints
from voltfed.bridges.signals.text import Parsed, parse_json, parse_text
from voltfed.errors import MessageError

POWERS = ("load", "pv_available", "generator")
PRICES = ("energy_price", "loss_price")
HEAD_RANGE = ("head_kw_min", "head_kw_max", "head_kvar_min", "head_kvar_max")
FORECASTS = ("load_forecast", "sun_forecast", "price_forecast")
OFFERS = ("envelope", "flexibility")
"""Outputs that take a study, and are sent once a load step."""
OUTPUTS = ("head_power", "node_voltage", *OFFERS)

KW = {"W": 1e-3, "kW": 1.0, "MW": 1e3, "VA": 1e-3, "kVA": 1.0, "MVA": 1e3}
KVAR = {"var": 1e-3, "kvar": 1.0, "Mvar": 1e3}
PER_KWH = {"/kWh": 1.0, "/MWh": 1e-3, "$/kWh": 1.0, "$/MWh": 1e-3}
VOLTS = {"V": 1.0, "kV": 1e3}
AMPS = {"A": 1.0, "kA": 1e3}
KWH = {"Wh": 1e-3, "kWh": 1.0, "MWh": 1e3}
RADIANS = {"deg": math.pi / 180, "rad": 1.0}

_SIZES = {
    unit.lower(): (kind, size)
    for kind, table in enumerate(
        (KW | KVAR, PER_KWH, VOLTS, AMPS, KWH, RADIANS, {"pu": 1.0, "multiplier": 1.0})
    )
    for unit, size in table.items()
}
_UNSET = 1e45
"""HELICS gives -1e49 for what it could not convert."""
MOST_FAULTS = 10
"""Of one table. One wrong pattern can make thousands, and the first few show what is wrong."""

Payload = str | Sequence[float]
"""What HELICS carries: text, or the numbers of a double, a complex or a vector."""


@dataclass(frozen=True, eq=False)
class Signal:
    """Our side of it is in pu, radians, or kW and kvar in the element's usual direction."""

    place: str
    """Where the scenario declares it."""
    quantity: str
    key: str
    """``{prefix}`` stands for the federation's prefix, here and in `to`."""
    type: str
    form: str
    unit: str
    gain: Floats
    """(T,) or (1,): turns what is received into ours, or ours into what is sent."""
    targets: Ints
    """(T,) elements or nodes; empty for a quantity of the whole feeder."""
    names: tuple[str, ...] = ()
    angle_unit: str = "deg"
    fields: tuple[str, ...] = ()
    """Of JSON, one for each number."""
    endpoint: bool = False
    to: str = ""
    every_ns: int = 0
    first_by_ns: int = 0
    max_gap_ns: int | None = None
    deadband: float = 0.0
    words: tuple[str, ...] = ()
    """Text that stands for 0, 1 and so on, such as ``OPEN`` and ``CLOSED``."""
    optional: bool = False
    """An input that nobody need publish."""

    @property
    def is_output(self) -> bool:
        return self.quantity in OUTPUTS

    def full_key(self, prefix: str) -> str:
        return self.key.replace("{prefix}", prefix)

    def describe(self, prefix: str) -> dict[str, object]:
        """As it is written to topics.json and to a publication's info field."""
        return {
            "key": self.full_key(prefix),
            "direction": "out" if self.is_output else "in",
            **{name: getattr(self, name) for name in ("quantity", "type", "form", "unit")},
            "endpoint": self.endpoint,
            "names": self.names,
        }

    def contradicts(self, unit: str) -> bool:
        """Whether a peer's `unit` is one that we know, and is not the same size as this one's."""
        return _SIZES.get(unit.lower(), own := _SIZES.get(self.unit.lower())) != own

    def decode(self, payload: Payload, count: int | None = 1) -> Complexes:
        """An input's values before `gain`: `count` of them, or with None, any number of scalars.

        MessageError says what is wrong with them.
        """
        numbers, notation, unit = self._parse(payload)
        if unit and (unit.lower() not in _SIZES or self.contradicts(unit)):
            raise MessageError(f"is in {unit}, but the signal's unit is {self.unit}")
        if self.type == "complex" and len(numbers) == 1:  # as HELICS may send x + 0j
            numbers = [numbers[0], 0.0]
        count = len(numbers) if count is None else count
        if len(numbers) != (expected := count * (1 if self.form == "scalar" else 2)):
            several = f" for {count} values" if count > 1 else ""
            raise MessageError(
                f"has {len(numbers)} number{'s' * (len(numbers) != 1)}, where type "
                f'"{self.type}" in form "{self.form}" takes {expected}{several}'
            )
        values = np.array(numbers, float)
        if not (abs(values) < _UNSET).all():
            raise MessageError("is not finite")
        if self.form == "scalar":
            return values.astype(complex)
        if not notation and self.form != "polar":
            return values.view(complex)
        if values[::2].min() < 0:
            raise MessageError("has a negative magnitude")
        angle_unit = {"d": "deg", "r": "rad"}.get(notation, self.angle_unit)
        return values[::2] * np.exp(1j * values[1::2] * RADIANS[angle_unit])

    def _parse(self, payload: Payload) -> Parsed:
        if not isinstance(payload, str):
            if self.type == "json":
                raise MessageError("is not JSON text")
            return Parsed(payload)
        if self.words:
            known = [word.lower() for word in self.words]
            if (word := payload.strip().lower()) not in known:
                raise MessageError(f"is none of {', '.join(self.words)}")
            return Parsed([known.index(word)])
        return parse_json(payload, self.fields) if self.fields else parse_text(payload)

    def encode(self, values: Complexes) -> Payload:
        """An output's (T,) values, as they are sent."""
        values = values * self.gain
        if self.form == "scalar":
            columns = [abs(values) if self.quantity == "node_voltage" else values.real]
        elif self.form == "polar":
            columns = [abs(values), np.angle(values) / RADIANS[self.angle_unit]]
        else:
            columns = [values.real, values.imag]
        numbers: list[float] = np.column_stack(columns).ravel().tolist()
        if self.type == "json":
            return json.dumps(dict(zip(self.fields, numbers, strict=True)))
        if self.type != "text":
            return numbers
        if self.words:
            return self.words[round(numbers[0])]
        if len(values) > 1:
            return json.dumps(numbers)
        if self.form == "scalar":
            return repr(numbers[0])
        return f"{numbers[0]!r}{numbers[1]:+}{self.angle_unit[0] if self.form == 'polar' else 'j'}"


def named(prefix: str, *signals: Signal) -> str:
    """For an error: the signals' keys, and their places in the scenario."""
    some = ", ".join(f"{s.full_key(prefix)} ({s.place})" for s in signals[:5])
    return some + (f" and {len(signals) - 5} more" if len(signals) > 5 else "")


def capped(faults: Iterable[tuple[Signal, str]]) -> list[str]:
    """The first faults of each table of the scenario, and the count of its others."""
    by_place = defaultdict(list)
    for signal, fault in faults:
        by_place[signal.place].append(fault)
    lines = []
    for place, own in by_place.items():
        lines += own[:MOST_FAULTS]
        if len(own) > MOST_FAULTS:
            lines.append(f"and {len(own) - MOST_FAULTS} more like these in {place}")
    return lines
