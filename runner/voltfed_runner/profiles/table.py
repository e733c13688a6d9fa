"""A profile as the run uses it."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from voltfed.arrays import Floats, Ints

SAME_TIME_S = 1e-6  # times closer than this are one, whatever rounding did to them


@dataclass(frozen=True, eq=False)
class ProfileTable:
    """C columns of values at T times, and the E elements that follow them."""

    elements: tuple[str, ...]
    column_of: Ints
    """(E,) the column that each element follows."""
    times_s: Floats
    """(T,) rising, from the run's start. The first is zero or less."""
    values: Floats
    """(T, C), all finite."""
    unit: Literal["multiplier", "kw"]
    interpolate: bool
    kvar: Floats | None = None
    """(T, C), with NaN in a column that has none."""
    filled: int = 0
    """How many readings within the run were missing, and were filled in."""
    notes: tuple[str, ...] = ()
    account: str = ""
    """What was understood of the file."""

    def at(self, time_s: float) -> Floats:
        """(E,) each element's value at a time. The first and last rows hold beyond the ends."""
        return self._row(self.values, time_s)

    def kvar_at(self, time_s: float) -> Floats | None:
        """(E,) each element's kvar, or NaN if it keeps its power factor; None if all do."""
        return None if self.kvar is None else self._row(self.kvar, time_s)

    def _row(self, table: Floats, time_s: float) -> Floats:
        row = max(int(np.searchsorted(self.times_s, time_s + SAME_TIME_S, "right")) - 1, 0)
        values = table[row]
        if self.interpolate and row + 1 < len(self.times_s):
            before, after = self.times_s[row : row + 2]
            share = max(time_s - before, 0.0) / (after - before)
            values = values + share * (table[row + 1] - values)
        return values[self.column_of]
