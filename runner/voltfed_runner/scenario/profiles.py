"""A scenario's `[[profiles]]` tables, and the keys that all files of data share."""

import codecs
from datetime import date
from pathlib import Path
from typing import Annotated, Literal, Self
from zoneinfo import ZoneInfo

from pydantic import BeforeValidator, Field, field_validator, model_validator

from voltfed_runner.scenario.base import Name, Seconds, Section

Scale = Annotated[float, Field(ge=-1e12, le=1e12, strict=True)]


def _moment(value: object) -> object:
    """TOML gives a date or a time without quotes as an object, and with quotes as text."""
    if isinstance(value, int | float):
        raise ValueError('write a date such as "2024-06-01 06:00", or a time such as "6h"')
    return value.isoformat() if isinstance(value, date) else value


class Dialect(Section):
    """Where a file has its table, and how the cells are spelled."""

    sheet: Name | None = None
    """The workbook's sheet, by name or number. Needed only if several sheets hold tables."""

    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    """The order of day, month and year, if dates such as 01/02/2024 leave it open."""

    timezone: str | None = None
    """The zone of timestamps that name none, such as "America/Denver". Needed only if the
    file's clock changes for daylight saving. It is also the zone of start."""

    decimal: Literal[".", ","] | None = None
    """The decimal mark, if numbers such as 1,234 leave it open."""

    encoding: str | None = None
    """The file's code page, such as "cp1251", if it is neither Unicode nor Western European."""

    start: Annotated[str, BeforeValidator(_moment)] | None = None
    """Where in the file the run starts: a timestamp, or an elapsed time such as "6h". The
    default is the file's first time, or elapsed time 0."""

    where: dict[Name, Name] = Field(default_factory=dict)
    """Read only the rows that have these cells, as in { Region = "NSW1" }."""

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


class TableFile(Dialect):
    """A table in a CSV file, a Parquet file or a workbook."""

    file: Path
    """The file, relative to the scenario."""


class SeriesFile(TableFile):
    """A file of values over time."""

    column: Name | None = None
    """The column of values, if the file has several. In a profile with `match`, all matched
    elements follow it."""

    column_unit: str | None = None
    """The unit of the values, such as "W", "Wh", "W/m2" or "EUR/MWh", in place of their
    heading's."""

    scale: Scale = 1.0
    """Multiplies the values, once they are in kW, suns or a price for a kWh."""

    interpolate: bool = False
    """Join the rows by straight lines, instead of holding each value until the next row."""

    time_column: Name | Annotated[tuple[Name, ...], Field(min_length=1, max_length=6)] | None = None
    """The column of timestamps or elapsed times, if its name does not show it. Or a list: the date
    and the time; or the year if there is one, the month, the day, the hour and the minute."""

    time_unit: Literal["s", "min", "h", "d"] | None = None
    """The unit of elapsed times, if the column's name (such as "time_s") does not give it."""

    time_marks: Literal["start", "end", "inside"] | None = None
    """Whether a time marks the start or the end of its interval, or lies inside it, as 00:30 does
    in an hour. The default is the start, unless the headings or the publisher show otherwise."""

    interval: Annotated[Seconds, Field(gt=0)] | None = None
    """The time from one reading to the next, for a file whose times do not show it."""

    gaps: Literal["error", "hold", "interpolate", "zero"] = "error"
    """What to do about missing rows and empty cells. With "hold" or "interpolate", rows may be
    unevenly spaced."""

    repeat: bool = False
    """Start again from the first row when the run is longer than the file."""

    @property
    def time_columns(self) -> tuple[str, ...]:
        return (self.time_column,) if isinstance(self.time_column, str) else self.time_column or ()


class Profile(SeriesFile):
    """A file of meter readings or multipliers, which loads, PV units or generators follow."""

    match: Name | None = None
    """The element, or a pattern such as "load.*". Without it, the file's names say which."""

    unit: Literal["multiplier", "kw", "kwh"] = "multiplier"
    """Whether the values scale each element's rated power, are its power, or are its energy in
    each interval."""

    average: bool = False
    """Give each load step the mean over that step, not the value at its start, so that a profile
    finer than the step keeps its energy. Energies are always averaged."""

    layout: Literal["columns", "readings", "days"] | None = None
    """A column for each meter, a row for each meter and time, or a row for each meter and day.
    Found from the file if left out."""

    meter_column: Name | None = None
    """The column that names each row's meter, if the file leaves it open."""

    channel_column: Name | None = None
    """The column that names each row's channel, such as import or export, if that is not found."""

    meters: dict[Name, Name] | Path | None = None  # Pydantic 2.7 would write a table as a path.
    """The element of each meter: a file with a column of each, or a table such as
    { 1001 = "load.mill" }. Several meters on one element add up."""

    channels: dict[Name, Name] = Field(default_factory=dict)
    """What a heading or a channel's code stands for, where its words do not say: a table such as
    { 1 = "import kwh", 2 = "export kwh", 3 = "kvarh", 4 = "ignore" }."""

    cumulative: bool | None = None
    """Whether energies are a register's running total. If left out they are not, and a file that
    looks like running totals is refused."""

    @field_validator("meters", mode="before")
    @classmethod
    def _file_or_table(cls, meters: object) -> object:
        names = meters.values() if isinstance(meters, dict) else [meters or ""]
        if not all(isinstance(name, str | Path) or type(name) is int for name in names):
            raise ValueError('give a file, or a table such as { 1001 = "load.mill" }')
        return meters

    @model_validator(mode="after")
    def _energy_is_kept(self) -> Self:
        if self.unit == "kwh" and self.interpolate:
            raise ValueError('interpolate would change each interval\'s energy, with unit = "kwh"')
        if self.cumulative and self.unit != "kwh":
            raise ValueError('cumulative needs unit = "kwh"')
        return self
