"""One `[[profiles]]` table of a scenario."""

import codecs
from datetime import date
from pathlib import Path
from typing import Annotated, Literal
from zoneinfo import ZoneInfo

from pydantic import BeforeValidator, Field, field_validator

from voltfed_runner.scenario.base import Name, Seconds, Section


def _moment(value: object) -> object:
    """TOML gives a date or a time without quotes as an object, and with quotes as text."""
    if isinstance(value, int | float):
        raise ValueError('write a date such as "2024-06-01 06:00", or a time such as "6h"')
    return value.isoformat() if isinstance(value, date) else value


class Profile(Section):
    """A CSV or Parquet file of values over time, which loads, PV units or generators follow."""

    file: Path
    """The file, relative to the scenario."""

    match: Name | None = None
    """The element, or a pattern such as "load.*". Without it, the column names say which."""

    column: Name | None = None
    """The column that all matched elements follow. Without it, a single column of values serves
    them all, and several columns are matched to elements by name ("load.s1a" or "s1a")."""

    unit: Literal["multiplier", "kw"] = "multiplier"
    """Whether the values scale each element's rated power, or are its power in kW."""

    interpolate: bool = False
    """Join the rows by straight lines, instead of holding each value until the next row."""

    time_column: Name | None = None
    """The column of timestamps or elapsed times, if its name does not show it."""

    time_unit: Literal["s", "min", "h", "d"] | None = None
    """The unit of elapsed times, if the column's name (such as "time_s") does not give it."""

    interval: Annotated[Seconds, Field(gt=0)] | None = None
    """The time from one row to the next, for a file without a time column."""

    start: Annotated[str, BeforeValidator(_moment)] | None = None
    """Where in the file the run starts: a timestamp, or an elapsed time such as "6h". The
    default is the first timestamp, or elapsed time 0."""

    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    """The order of day, month and year, if dates such as 01/02/2024 leave it open."""

    timezone: str | None = None
    """The zone of timestamps that name none, such as "America/Denver". Needed only if the
    file's clock changes for daylight saving."""

    decimal: Literal[".", ","] | None = None
    """The decimal mark, if numbers such as 1,234 leave it open."""

    encoding: str | None = None
    """The file's code page, such as "cp1251", if it is neither Unicode nor Western European."""

    gaps: Literal["error", "hold", "interpolate"] = "error"
    """What to do about missing rows and empty cells. With "hold" or "interpolate", rows may be
    unevenly spaced."""

    repeat: bool = False
    """Start again from the first row when the run is longer than the profile."""

    @field_validator("timezone")
    @classmethod
    def _known_zone(cls, name: str | None) -> str | None:
        try:
            return name and ZoneInfo(name).key
        except (KeyError, ValueError, OSError):
            raise ValueError(f'{name!r} is not a time zone; name one like "Europe/Paris"') from None

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, name: str | None) -> str | None:
        try:
            return name and codecs.lookup(name).name
        except LookupError:
            raise ValueError(f'{name!r} is not a text encoding; name one like "cp1251"') from None
