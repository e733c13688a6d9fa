"""The scenario's ``[limits]`` table."""

from typing import Literal, Self

from pydantic import model_validator

from voltfed_runner.scenario.base import Name, Section, Voltage


class Limits(Section):
    """The voltage band, and where it applies."""

    v_min: Voltage = 0.95
    """In per unit."""
    v_max: Voltage = 1.05
    """In per unit."""
    nodes: Literal["all", "devices"] = "all"
    """Every energised phase node, or those that devices connect to."""
    exclude: tuple[Name, ...] = ()
    """Buses or nodes, by name or pattern, that are under no limit."""

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.v_min >= self.v_max:
            raise ValueError(f"v_min ({self.v_min}) must be below v_max ({self.v_max})")
        return self
