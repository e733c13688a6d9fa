"""The scenario's ``[regions]`` table."""

from typing import Self

from pydantic import Field, model_validator

from voltfed_runner.scenario.base import Name, Section

MOST_REGIONS = 256


class Regions(Section):
    """The subtrees that regional controllers run. Without this table, four are found."""

    count: int | None = Field(default=None, ge=0, le=MOST_REGIONS, strict=True)
    """How many to find; fewer if the feeder has no room. With 0 the CC runs everything."""
    roots: tuple[Name, ...] | None = Field(default=None, max_length=MOST_REGIONS)
    """Each region's root bus, in place of count."""
    depth: int = Field(default=1, ge=1, le=32, strict=True)
    """Levels of regions. Above 1, each region has count regions inside it, or roots may nest."""

    @model_validator(mode="after")
    def _one_way(self) -> Self:
        if self.count is not None and self.roots is not None:
            raise ValueError("give either count or roots")
        return self
