"""The scenario's ``[time]`` and ``[[events]]`` tables."""

from typing import Literal, Self

from pydantic import Field, model_validator

from voltfed_runner.scenario.base import Name, Seconds, Section, Voltage

MOST_STEPS = 50_000_000


class Time(Section):
    """A time series. Without this table the run is a snapshot."""

    duration: Seconds = Field(gt=0)
    """A whole number of steps."""
    step: Seconds = Field(default=900.0, ge=1e-3)
    """Load step k starts at k * step, and has what OpenDSS's (k+1)-th solve would."""
    shapes: Literal["daily", "yearly", "duty"] = "yearly"
    """Which of the model's shapes to follow. An element without that one follows its daily."""
    start: Seconds = 0.0
    """Where in those shapes the run begins. Every other time still counts from the run's start."""

    @property
    def steps(self) -> int:
        return round(self.duration / self.step)

    @model_validator(mode="after")
    def _whole_steps(self) -> Self:
        if self.steps < 1 or abs(self.steps * self.step - self.duration) > 1e-6:
            raise ValueError(
                f"duration ({self.duration:g} s) is not a whole number of steps of {self.step:g} s"
            )
        if self.steps > MOST_STEPS:
            raise ValueError(f"{self.steps:,} steps are more than the limit of {MOST_STEPS:,}")
        return self


class Event(Section):
    """Something that happens during a time series."""

    at: Seconds
    """From the start of the run."""
    action: Literal["scale", "drop", "restore", "open", "close", "tap", "limits"]
    """Scale power, disconnect or reconnect, operate a switch or a tap, or change the limits."""
    match: Name | None = None
    """The elements, by name or pattern."""
    value: float | None = Field(default=None, ge=0, strict=True)
    """scale: the multiplier, in place of any earlier one. tap: the second winding's ratio in pu."""
    v_min: Voltage | None = None
    """limits: the new lower limit."""
    v_max: Voltage | None = None
    """limits: the new upper limit."""

    @model_validator(mode="after")
    def _complete(self) -> Self:
        given = {
            key for key in ("match", "value", "v_min", "v_max") if getattr(self, key) is not None
        }
        if self.action == "limits":
            if not given or not given <= {"v_min", "v_max"}:
                raise ValueError("limits takes v_min, v_max or both, and nothing else")
        elif given != (
            needed := {"match", "value"} if self.action in ("scale", "tap") else {"match"}
        ):
            raise ValueError(
                f"{self.action} takes {' and '.join(sorted(needed))}, and nothing else"
            )
        return self
