"""Reads prices, weather, meter data and charging sessions, in four stages.

1. Find the table. `sources` opens a file by its content, through `delimited`, `workbook`,
   `parquet`, or the formats of their own in `records` and `documents`. `header` finds its header,
   and `blocks` its remarks and further blocks. `publishers` adds what a known source leaves unsaid.
2. Give each column a role and a unit: `layout`, `units`, `channels`, `meters` and `matching`.
   `by_columns` and `by_rows` then read the numbers, and `sessions` does both for vehicles.
3. Build the time axis: `times`, from `stamps`, `ranges`, `calendars` and `zones`. `timeline` and
   `summing` fit the readings to the run.
4. Say what was understood: `account`.
"""

from voltfed_runner.profiles.reading import read_profile, read_series
from voltfed_runner.profiles.table import ProfileTable

__all__ = ["ProfileTable", "read_profile", "read_series"]
