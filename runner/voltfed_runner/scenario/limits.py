"""The scenario's ``[limits]`` table."""

from typing import Literal, Self

from pydantic import Field, model_validator

from voltfed_runner.scenario.base import Name, Positive, Section, Voltage
from voltfed_runner.scenario.series import OwnPart, Series

Kind = Literal[
    "voltage", "ratings", "current", "kva", "unbalance", "head", "head_kw", "head_kvar", "own"
]
_GROUPS = {"ratings": ("current", "kva"), "head": ("head_kw", "head_kvar")}


class Rating(Section):
    """A limit on every conductor of some lines or transformers, at both ends."""

    match: Name
    """A line or a transformer, or a pattern such as "line.*"."""
    share: Positive | None = None
    """Of the model's normal rating. Default: 1, unless amps or kva is given."""
    amps: Positive | None = None
    """In each conductor; for a transformer, in those of its first winding."""
    kva: Positive | None = None
    """Through all conductors together."""

    @model_validator(mode="after")
    def _one_way(self) -> Self:
        if sum(value is not None for value in (self.share, self.amps, self.kva)) > 1:
            raise ValueError("give only one of share, amps and kva")
        return self


class Limits(Section):
    """The voltage band and where it applies, and the other limits."""

    v_min: Voltage = 0.95
    """In per unit."""
    v_max: Voltage = 1.05
    """In per unit."""
    nodes: Literal["all", "devices"] = "all"
    """Every energised phase node, or those that devices connect to."""
    exclude: tuple[Name, ...] = ()
    """Buses or nodes, by name or pattern, that are under no limit."""
    unbalance: float | None = Field(default=None, gt=0, le=1, strict=True)
    """The most negative-sequence voltage, over the positive-sequence, at a three-phase bus."""
    head_kw: tuple[Series, Series] | None = None
    """The least and the most import at the source. Each may be a list or a file, as a price may."""
    head_kvar: tuple[Series, Series] | None = None
    """The same for kvar."""
    ratings: tuple[Rating, ...] = ()
    own: tuple[OwnPart, ...] = ()
    soft: tuple[Kind, ...] = ("head",)
    """Where not all limits can be met, these kinds give way before any other does."""

    @property
    def soft_kinds(self) -> tuple[str, ...]:
        """`soft`, with "head" and "ratings" spelt out."""
        return tuple(kind for name in self.soft for kind in _GROUPS.get(name, (name,)))

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.v_min >= self.v_max:
            raise ValueError(f"v_min ({self.v_min}) must be below v_max ({self.v_max})")
        return self
