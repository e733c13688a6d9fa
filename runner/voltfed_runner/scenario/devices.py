"""The scenario's ``[[devices]]`` tables."""

from typing import Annotated

from pydantic import Field

from voltfed_runner.scenario.base import Name, Positive, Seconds, Section

Weight = Annotated[float, Field(ge=0, le=1e9, strict=True)]


class Devices(Section):
    """Elements that are controlled. Where several entries match one, the last decides."""

    match: Name
    """A load, pvsystem, generator or storage element, or a pattern such as "load.*". One that
    begins with "regcontrol." or "capacitor." makes taps or capacitor steps decisions."""
    in_regions_only: bool = False
    """Leave the elements that lie outside every region uncontrolled."""
    min_fraction: float | None = Field(default=None, ge=0, le=1, strict=True)
    """The least share of nominal or available power. Default: 0.3 for a load, else 0."""
    weight: Weight = 1.0
    """The cost of a squared kW or kvar away from the preferred point."""
    weight_p: Weight | None = None
    """For kW alone, in place of weight."""
    weight_q: Weight | None = None
    """For kvar alone, in place of weight."""
    price: float = Field(default=0.0, ge=0, le=1e9, strict=True)
    """The cost of a kWh away from the preferred power, in either direction."""
    power_factor: float | None = Field(default=None, gt=0, le=1, strict=True)
    """PV and generators: the lowest power factor, leading or lagging."""
    max_kw: Positive | None = None
    """Generators: the most that they may give. Default: their nominal kW."""
    recovery: Seconds | None = Field(default=None, gt=0)
    """Storage: prefer the power that would restore its first charge in this time, not idling."""
    final_charge: float | None = Field(default=None, ge=0, le=1, strict=True)
    """Storage: the least share of its capacity at the end of the horizon or the run."""
    wear: float = Field(default=0.0, ge=0, le=1e9, strict=True)
    """Storage: the cost of each kWh that it discharges, which plans over a horizon weigh."""
    voltage_dependent: bool = False
    """Loads: keep the model's own dependence on voltage, in place of constant power. A set-point
    is then the load's power at its rated voltage."""
    move_cost: float | None = Field(default=None, ge=0, le=1e9, strict=True)
    """Regulators and capacitors: the cost of moving one step. Default: 0.01, which breaks ties."""
    max_daily_moves: int | None = Field(default=None, ge=0, strict=True)
    """Regulators and capacitors: the most steps that each may move in a day of the run."""
    kind: str | None = None
    """Your own set or cost, as "file.py:Class" or "module:Class"."""

    @property
    def is_stepped(self) -> bool:
        return self.match.lower().startswith(("regcontrol.", "capacitor."))
