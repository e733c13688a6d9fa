"""A key that may change from one load step to the next."""

from typing import Annotated, Any

from pydantic import Discriminator, Field, Tag

from voltfed_runner.scenario.base import Section
from voltfed_runner.scenario.profiles import SeriesFile

Number = Annotated[float, Field(ge=-1e12, le=1e12, strict=True)]


def _form(value: Any) -> str:
    if isinstance(value, list | tuple):
        return "list"
    return "profile" if isinstance(value, dict | Section) else "number"


Series = Annotated[
    Annotated[Number, Tag("number")]
    | Annotated[tuple[Number, ...], Field(min_length=1), Tag("list")]
    | Annotated[SeriesFile, Tag("profile")],
    Discriminator(_form),
]
"""A number, a list with a number for each load step, or a column of a file."""


class OwnPart(Section):
    """A limit or a cost of your own, written in Python."""

    kind: str
    """Its class, as "file.py:Class" or "module:Class"."""
    options: dict[str, Any] = Field(default_factory=dict)
    """Keyword arguments for the class."""
