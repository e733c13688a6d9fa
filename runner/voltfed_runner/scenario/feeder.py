"""The scenario's ``[feeder]`` table."""

from pathlib import Path
from typing import Literal, Self

from pydantic import Field, model_validator

from voltfed_runner.scenario.base import Name, Positive, Section, Voltage
from voltfed_runner.scenario.vehicles import Vehicles


class AddedPV(Section):
    """PV that is added to the model, at a bus or beside loads."""

    bus: Name | None = None
    """A bus, for all its phases, or a bus and its nodes, as in "114.1"."""
    at_loads: Name | None = None
    """A pattern such as "load.*": one unit on the terminals of each load that matches."""
    kw: Positive | None = None
    """Each unit's panel rating."""
    load_ratio: Positive | None = None
    """With at_loads: each unit's rating over its load's kW, before load_scale."""
    kva_ratio: Positive = 1.1
    """The inverter's rating over the panel's."""
    shape: Name | None = None
    """One of the model's load shapes, for the sun in a time series."""
    conn: Literal["wye", "delta"] = "wye"
    """How it is connected to `bus`. A bus with no ground needs delta."""

    @model_validator(mode="after")
    def _placed_and_sized(self) -> Self:
        if (self.bus is None) == (self.at_loads is None):
            raise ValueError("give either bus or at_loads")
        if (self.kw is None) == (self.load_ratio is None) or (self.load_ratio and self.bus):
            raise ValueError("give either kw or, with at_loads, load_ratio")
        return self


class AddedStorage(Section):
    """Storage that is added to the model."""

    bus: Name
    """A bus, for all its phases, or a bus and its nodes."""
    kw: Positive
    """The most that it charges or discharges; also its inverter's kVA."""
    kwh: Positive
    """Its capacity."""
    charge: float = Field(default=0.5, ge=0, le=1, strict=True)
    """The share of its capacity that it starts with."""
    reserve: float = Field(default=0.1, ge=0, lt=1, strict=True)
    """The share that it never goes below."""
    efficiency: float = Field(default=0.95, gt=0, le=1, strict=True)
    """Of charging, and again of discharging."""
    discharge_efficiency: float | None = Field(default=None, gt=0, le=1, strict=True)
    """Of discharging, in place of efficiency."""
    idling: float = Field(default=0.0, ge=0, lt=1, strict=True)
    """The share of kw that it loses all the time. While it idles, the feeder supplies that."""
    conn: Literal["wye", "delta"] = "wye"
    """How it is connected to `bus`. A bus with no ground needs delta."""

    @model_validator(mode="after")
    def _above_reserve(self) -> Self:
        if self.charge < self.reserve:
            raise ValueError("charge is below reserve")
        return self


class Feeder(Section):
    """The OpenDSS model, and the changes made to it in memory."""

    master: Path | None = None
    """The model's master file."""
    name: Name | None = None
    """A bundled feeder, in place of master."""
    commands: tuple[str, ...] = ()
    """OpenDSS commands, run after the model is read."""
    load_scale: float = Field(default=1.0, ge=0, le=1000, strict=True)
    """Multiplies every load."""
    controls: Literal["active", "frozen", "off", "optimal"] = "active"
    """Regulator and capacitor controls: working, settled once and then held, never run, or
    replaced by the optimiser's choice of every tap and capacitor step."""
    source_pu: Voltage | None = None
    """The source's voltage, in place of the model's."""
    constant_power: bool = False
    """Make every load constant power at any voltage."""
    capacitors: bool = True
    """False takes all capacitors out."""
    delta_loads: bool = True
    """False takes all delta-connected loads out."""
    split_loads: bool = False
    """Replace each polyphase wye load by one for each phase (s47 by s47a, s47b and s47c)."""
    pv: tuple[AddedPV, ...] = ()
    storage: tuple[AddedStorage, ...] = ()
    vehicles: tuple[Vehicles, ...] = ()

    @model_validator(mode="after")
    def _one_model(self) -> Self:
        if (self.master is None) == (self.name is None):
            raise ValueError("give either master (a .dss file) or name (a bundled feeder)")
        return self
