"""The scenario's ``[[feeder.vehicles]]`` tables."""

import re
from datetime import time
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from voltfed_runner.scenario.base import Name, Positive, Seconds
from voltfed_runner.scenario.profiles import Dialect


def _clock_as_seconds(value: object) -> object:
    """TOML gives 18:30:00 without quotes as an object."""
    text = value.isoformat("seconds") if isinstance(value, time) else value
    if isinstance(text, str) and (clock := re.fullmatch(r"(\d+):([0-5]\d)(?::([0-5]\d))?", text)):
        return 3600 * int(clock[1]) + 60 * int(clock[2]) + int(clock[3] or 0)
    return value


Moment = Annotated[Seconds, BeforeValidator(_clock_as_seconds)]
Amount = Annotated[float, Field(ge=0, le=1e9, strict=True)]
Role = Literal[
    "arrival", "departure", "arrival_date", "departure_date", "kwh", "kw", "discharge_kw",
    "arrival_kwh", "vehicle", "bus", "load",
]  # fmt: skip


class Vehicles(Dialect):
    """Electric vehicles that are added to the model: alike ones, or those of a file of sessions.

    With a file, the other keys stand in for the columns that it lacks.
    """

    file: Path | None = None
    """A table with a row for each charging session."""
    name: Name | None = None
    """The vehicle's name, which makes it the device "vehicle.NAME". Default: its bus or load."""
    bus: Name | None = None
    """A bus, for all its phases, or a bus and its nodes, as in "114.1"."""
    at_loads: Name | None = None
    """A pattern such as "load.*": vehicles on the terminals of the loads that match."""
    count: int | None = Field(default=None, ge=1, le=100_000, strict=True)
    """How many vehicles there are, spread evenly over those loads. Default: one at each."""
    arrival: Moment | None = None
    """When it is plugged in, from the start of the run: "18h" or "18:00"."""
    departure: Moment | None = None
    """When it leaves. A time of day before the arrival is on the next day."""
    daily: bool = False
    """Repeat the session on every day of the run."""
    kwh: Amount | None = None
    """The energy that its battery must gain before it leaves."""
    kw: Positive | None = None
    """The charger's rating."""
    discharge_kw: Amount = 0.0
    """The most that it may feed back."""
    arrival_kwh: Amount = 0.0
    """What its battery holds on arrival, above the least that its owner allows."""
    efficiency: float = Field(default=1.0, gt=0, le=1, strict=True)
    """Of charging, and again of discharging. At 1, kwh is the energy at the plug."""
    wear: Amount = 0.0
    """The cost of each kWh that it feeds back."""
    managed: bool = True
    """False charges on arrival even under a horizon."""
    time_unit: Literal["s", "min", "h", "d"] | None = None
    """The unit of a file's arrivals and departures, if they are bare numbers."""
    columns: dict[Role, Name] = Field(default_factory=dict)
    """The file's column for each role, as in { arrival = "created" }; "" for none."""
    column_units: dict[Literal["kwh", "kw", "discharge_kw", "arrival_kwh"], str] = Field(
        default_factory=dict
    )
    """The units of the file's columns, in place of their headings', as in { kwh = "Wh" }."""
    scale: Amount = 1.0
    """Multiplies the energy that each of the file's sessions needs."""
    bad_rows: Literal["error", "skip"] = "error"
    """What to do about a session that lacks a time or a number, or ends before it begins."""

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if self.bus and self.at_loads:
            raise ValueError("give either bus or at_loads, not both")
        if self.file:
            for key in ("name", "count", "arrival", "departure"):
                if getattr(self, key) is not None:
                    raise ValueError(f"the file's rows say who comes and when, so leave {key} out")
            return self
        missing = [k for k in ("arrival", "departure", "kwh", "kw") if getattr(self, k) is None]
        missing += ["bus or at_loads"] * (not self.bus and not self.at_loads)
        if missing:
            raise ValueError(f"give {', '.join(missing)}; or give a file of charging sessions")
        return self
