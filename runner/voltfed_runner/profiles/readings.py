"""What every layout of a file is turned into: series of readings, with the way back to a cell."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from voltfed.arrays import Floats
from voltfed.errors import InputError
from voltfed_runner.profiles.channels import Channel, Quantity, read_channel
from voltfed_runner.profiles.numbers import decimal_mark, read_numbers, read_shares
from voltfed_runner.profiles.sheet import Column, Sheet
from voltfed_runner.profiles.stamps import Stamps
from voltfed_runner.scenario.profiles import Profile

PLAIN: Any = "number"
"""Stands in for a profile's unit where the values are no power, such as prices."""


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
        return self.channel.quantity or Quantity.REAL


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


@dataclass(frozen=True, eq=False)
class Export:
    """A file's readings, on the file's own clock."""

    groups: list[Readings]
    stamps: Stamps
    marks_end: bool
    """Whether each time is the end of its interval."""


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
        values[at] = (read_shares if is_share else read_numbers)(block, column, mark)
    return values
