"""Prices and the range at the source, load step by load step."""

from collections.abc import Mapping

from voltfed.arrays import Floats
from voltfed.network.outlook import Orders


class Schedule:
    """`series` has, for some fields of `Orders`, one value or one for each load step."""

    def __init__(self, series: Mapping[str, Floats] | None = None) -> None:
        self.series = dict(series or {})
        self.outside: dict[str, float] = {}
        """Values from other federates, in place of the series."""
        self.peak_kw = 0.0
        """The highest import of the load steps that have ended."""

    def at(self, step: int) -> Orders:
        own = {name: float(values[step % len(values)]) for name, values in self.series.items()}
        orders = Orders(**(own | self.outside))
        return orders._replace(peak_kw=self.peak_kw) if orders.demand_price else orders
