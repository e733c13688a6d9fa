"""What the four classes of element have in common."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields
from typing import Any, ClassVar

import numpy as np

from voltfed.arrays import Bools, Floats, Ints
from voltfed.opendss.edits import column, engine_name, matrix_kept

_KEPT_BATCHES = 16
"""A run edits the same few subsets over and over."""


@dataclass(frozen=True)
class Ratings:
    """The nameplates of n elements, as (n,) arrays. Powers are positive as each normally works."""

    kw: Floats
    """A load's or generator's base power, PV's panel power at its irradiance, storage's most."""
    kvar: Floats
    fixed_kvar: Bools
    """Its kvar follows no shape."""
    kva: Floats
    """Infinite for a load."""
    kvar_low: Floats
    """The range of kvar that it can inject."""
    kvar_high: Floats
    q_per_p: Floats
    """The most |kvar| for a kW, where low power limits kvar; else infinite."""
    pmpp_kw: Floats
    most_kw: Floats
    """The most that PV gives in any sun."""
    capacity_kwh: Floats
    """This and the rest are for storage, and NaN for other elements."""
    reserve_kwh: Floats
    charge_efficiency: Floats
    """At rated power, with the inverter's."""
    discharge_efficiency: Floats
    idling_kw: Floats

    @classmethod
    def blank(cls, count: int) -> "Ratings":
        zero = ("kw", "kvar", "kvar_low", "kvar_high", "pmpp_kw", "most_kw")
        start = dict.fromkeys(zero, 0.0) | {"kva": np.inf, "q_per_p": np.inf}
        start |= {"fixed_kvar": False}
        return cls(*(np.full(count, start.get(part.name, np.nan)) for part in fields(cls)))

    def __iter__(self) -> Iterator["Ratings"]:
        return (self[k] for k in range(len(self.kw)))

    def __getitem__(self, which: Any) -> "Ratings":
        return Ratings(*(getattr(self, part.name)[which] for part in fields(self)))


class Group:
    """The n elements of one class. Powers are (n, 2) kW and kvar injected; masks are (n,).

    An element runs on its own settings until `command` gives it a power. `release` puts those
    settings back, so that the engine can say what it would do if left alone.
    """

    CLASS: ClassVar[str]
    can_rewind = False
    """`rewind` would undo all that has been done to them."""

    def __init__(self, dss: Any, names: Sequence[str], elements: Ints) -> None:
        self._dss, self.elements = dss, elements
        self.names = [names[k] for k in elements]
        self._class = getattr(dss.to_altdss(), self.CLASS)
        place = {name.lower(): k for k, name in enumerate(self._class.Name)}
        shorts = (engine_name(name).partition(".")[2] for name in self.names)
        self._index = np.array([place[short] for short in shorts], np.int64)
        self._times = 3 if dss.Settings.CktModel() else 1
        """In a positive-sequence model, the engine reports three times an element's own power."""
        self._batches: dict[bytes, Any] = {}
        self.every: Bools = np.ones(len(elements), bool)
        self.commanded: Bools = ~self.every
        self.taken: Bools = ~self.every
        """Those that are devices, and have had a set-point."""

    def batch(self, which: Bools) -> Any:
        if (key := which.tobytes()) not in self._batches:
            if len(self._batches) >= _KEPT_BATCHES:
                self._batches.clear()
            self._batches[key] = self._class.batch(idx=self._index[which])
        return self._batches[key]

    def get(self, key: str) -> Floats:
        """(n,) a property's values; 1 and 0 for yes and no."""
        return column(self.batch(self.every), key)

    def words(self, key: str) -> list[str]:
        """(n,) the names of the objects that a property refers to; empty for none."""
        return [name or "" for name in getattr(self.batch(self.every), f"{key}_str")]

    def has(self, *keys: str) -> Bools:
        """Those that refer to an object under any of `keys`."""
        return np.logical_or.reduce([list(map(bool, self.words(key))) for key in keys])

    def edit(self, which: Bools, **values: Any) -> None:
        """Set properties of those in `which`, in the order given: one value, or (n,) values."""
        if not np.count_nonzero(which):
            return
        batch = self.batch(which)
        with matrix_kept(self._dss):
            batch.begin_edit()  # The engine then works each element out once, at the end.
            for key, value in values.items():
                setattr(batch, key, value[which] if isinstance(value, np.ndarray) else value)
            batch.end_edit()

    def measured(self, which: Bools) -> Floats:
        """The power at the terminals of those in `which`, a row for each."""
        if not which.any():
            return np.zeros((0, 2))
        return -np.array(self.batch(which).TotalPowers()).view(float).reshape(-1, 2) / self._times

    def _outputs(self, interface: str, which: Bools) -> Floats:
        """The kW and kvar that the engine has last worked out. `interface` names its functions."""
        select, p_kw, q_kvar = (
            getattr(self._dss.dss_lib, f"{interface}_{name}")
            for name in ("Set_idx", "Get_kW", "Get_kvar")
        )
        rows = []
        for index in self._index[which].tolist():
            select(index + 1)
            rows.append((p_kw(), q_kvar()))
        return np.array(rows).reshape(-1, 2)

    def rate(self, ratings: Ratings) -> None:
        """Fill in this group's rows of the whole circuit's `ratings`."""
        raise NotImplementedError

    def release(self, which: Bools) -> None:
        raise NotImplementedError

    def command(self, which: Bools, power: Floats) -> None:
        raise NotImplementedError

    def accepted(self, which: Bools) -> Floats:
        """The power at rated voltage that those in `which` have settled on, a row for each."""
        raise NotImplementedError

    def take_over(self, which: Bools) -> None:
        self.taken = self.taken | which

    def rewind(self) -> None:
        self.release(self.every)
        self.taken = ~self.every

    def overruled(self, which: Bools) -> dict[str, Bools]:
        """For each property that set-points override, those in `which` that have it."""
        return {}
