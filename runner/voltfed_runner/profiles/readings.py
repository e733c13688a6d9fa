"""What every layout of a file is turned into: series of readings, with the way back to a cell."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from voltfed.arrays import Floats
from voltfed.errors import InputError
from voltfed_runner.profiles.channels import read_channel
from voltfed_runner.profiles.numbers import decimal_mark, read_numbers, read_shares
from voltfed_runner.profiles.sheet import Column, Sheet
from voltfed_runner.profiles.stamps import Stamps
from voltfed_runner.profiles.units import WANTED, Channel, Quantity, fitted, stated_unit
from voltfed_runner.scenario.profiles import Profile

METERED = ("multiplier", "kw", "kwh")
"""A profile's own units. A lone series has "price", "head_kw", "head_kvar" or "number" instead."""
_BESIDE = (Quantity.REACTIVE, Quantity.FACTOR, Quantity.APPARENT, Quantity.OTHER)


@dataclass(frozen=True, eq=False)
class Series:
    """One channel of one meter."""

    meter: str
    channel: Channel
    label: str
    """For messages: its column, or its meter and channel."""
    number: int = 0
    """Its column's number, where it has a column to itself."""

    @property
    def quantity(self) -> Quantity:
        return Quantity.REAL if self.channel.fits else self.channel.quantity or Quantity.REAL


@dataclass(frozen=True, eq=False)
class Readings:
    """S series that were read at the same T times."""

    series: list[Series]
    times_s: Floats
    """(T,) rising."""
    values: Floats
    """(S, T), with NaN for an empty cell."""
    error_at: Callable[[int, Series | None, str], InputError]
    """An error at the t-th time: in a series' cell, or else in the time's, which is `{cell}`."""
    lengths_s: Floats | None = None
    """(T,) for how long each holds. A reader gives this only if the file does."""


@dataclass(frozen=True, eq=False)
class Export:
    """A file's readings, on the file's own clock."""

    groups: list[Readings]
    stamps: Stamps
    marks_end: bool
    """Whether each time is the end of its interval."""
    clock: list[Column]
    timezone: str | None
    """That of the times."""


def with_unit(channel: Channel, column: Column, spec: Profile, is_only: bool) -> Channel:
    """The scenario's unit wins over the publisher's, and that over the heading's. Unless this
    column `is_only` one of values, the scenario's is not for what lies beside them."""
    is_value = is_only or channel.quantity not in _BESIDE
    if is_value and spec.column_unit:
        unit = stated_unit("column_unit", spec.column_unit, WANTED.get(spec.unit))
        channel = replace(unit, flow=channel.flow)
    elif column.known_unit:
        channel = replace(stated_unit("its publisher's unit", column.known_unit), flow=channel.flow)
    return fitted(channel, spec.unit)


def read_values(block: Sheet, columns: list[Column], mark: str | None, spec: Profile) -> Floats:
    """(C, N) the numbers in a block. Without a `mark` from the file's head, it finds its own."""
    own = block.only(columns).columns
    mark = mark or decimal_mark(block, own, [], spec) or "."
    values = np.empty((len(own), len(block.rows)))
    for at, column in enumerate(own):
        is_share = spec.unit == "multiplier" or (
            column.is_text
            and column.cells[0].as_py().endswith("%")
            and read_channel(column.heading).quantity is Quantity.FACTOR
        )
        values[at] = (
            read_shares(block, column, mark, spec.column_unit)
            if is_share
            else read_numbers(block, column, mark)
        )
    return values
