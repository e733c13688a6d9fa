"""A whole scenario."""

from pathlib import Path
from typing import Any, Literal, Self

from pydantic import SerializerFunctionWrapHandler, field_serializer, model_validator

from voltfed_runner.scenario.base import Section
from voltfed_runner.scenario.bridge import Bridge
from voltfed_runner.scenario.control import Control, Links, Meters
from voltfed_runner.scenario.cost import Cost
from voltfed_runner.scenario.devices import Devices
from voltfed_runner.scenario.federation import Federation
from voltfed_runner.scenario.feeder import Feeder
from voltfed_runner.scenario.forecast import Forecast
from voltfed_runner.scenario.limits import Limits
from voltfed_runner.scenario.output import Output
from voltfed_runner.scenario.paths import with_paths
from voltfed_runner.scenario.preset import operator_table, with_operator_defaults
from voltfed_runner.scenario.profiles import Profile
from voltfed_runner.scenario.regions import Regions
from voltfed_runner.scenario.signals import Signal
from voltfed_runner.scenario.time import Event, Time


class Scenario(Section):
    """A voltfed scenario. Paths are relative to its file."""

    preset: Literal["operator"] | None = None
    """Other defaults, under which taps, capacitors and kvar are used first, and no load is shed."""
    feeder: Feeder
    limits: Limits = Limits()
    cost: Cost = Cost()
    regions: Regions = Regions()
    devices: tuple[Devices, ...] = ()
    """Without this key: every load, down to 30%, and every PV unit. An empty list means none."""
    control: Control = Control()
    time: Time | None = None
    profiles: tuple[Profile, ...] = ()
    forecast: Forecast = Forecast()
    events: tuple[Event, ...] = ()
    signals: tuple[Signal, ...] = ()
    bridge: Bridge | None = None
    links: Links = Links()
    meters: Meters = Meters()
    output: Output = Output()
    federation: Federation = Federation()

    @model_validator(mode="before")
    @classmethod
    def _with_preset(cls, data: Any) -> Any:
        if not isinstance(data, dict):
            return data
        data = {key: value for key, value in data.items() if (key, value) != ("devices", None)}
        return (
            with_operator_defaults(data) if str(data.get("preset")).lower() == "operator" else data
        )

    @field_serializer("devices", mode="wrap")
    def _null_if_absent(self, devices: Any, dump: SerializerFunctionWrapHandler) -> Any:
        """An empty list would be read back as no devices."""
        return dump(devices) if "devices" in self.model_fields_set else None

    @property
    def device_tables(self) -> tuple[Devices, ...]:
        """Those that are given, or else the default ones, which need not match anything."""
        if "devices" in self.model_fields_set:
            return self.devices
        if self.preset:
            return (Devices(**operator_table({"match": "pvsystem.*"})),)
        return Devices(match="load.*"), Devices(match="pvsystem.*")

    @property
    def transport(self) -> Literal["values", "endpoints"]:
        """What carries the control links."""
        return "endpoints" if self.links.filter_delay else self.federation.transport

    @property
    def ideal_links(self) -> bool:
        return not self.links.faults and self.transport == "values"

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        problems = []
        if self.time is None:
            tables = [name for name in ("profiles", "events") if getattr(self, name)]
            problems += [f"{name}: these need a [time] table" for name in tables]
            keys = {
                "control.horizon": self.control.horizon,
                "cost.demand_charge": self.cost.demand_charge,
            }
            problems += [
                f"{key}: this needs a [time] table" for key, value in keys.items() if value
            ]
        else:
            problems += [
                f"events[{k}].at: {event.at:g} s is not before the end, at {self.time.duration:g} s"
                for k, event in enumerate(self.events)
                if event.at >= self.time.duration
            ]
        low, high = self.limits.v_min, self.limits.v_max
        for k, event in sorted(enumerate(self.events), key=lambda pair: pair[1].at):
            low, high = event.v_min or low, event.v_max or high
            if event.action == "limits" and low >= high:
                problems.append(
                    f"events[{k}]: this leaves v_min ({low}) at or above v_max ({high})"
                )
        if self.control.voltages == "model" and not self.ideal_links:
            problems.append('control.voltages: "model" needs ideal links, carried as values')
        if problems:
            raise ValueError("\n".join(problems))
        return self

    def anchored(self, folder: Path) -> Self:
        """The same scenario with its relative paths taken from `folder`."""

        def absolute(path: Path | str) -> Path:
            return (folder / Path(str(path).replace("\\", "/")).expanduser()).resolve()

        return with_paths(self, absolute).model_copy(
            update={"federation": self.federation.anchored(folder)}
        )
