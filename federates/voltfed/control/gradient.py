"""The linear model of an area that every method works through.

With u the area's set-points (2D, p and q in turn) and v its monitored squared voltages (M), a
region meets the rest of the feeder through two vectors of length 2P, for its P ports:

    w = N du          what its devices' change does at its root
    dv = G du + C x   its voltages, given the change x at its root

The CC turns every region's w and its own du into every x and its own dv. The transposes carry
duals the other way. Arguments with a trailing dimension hold several cases as columns.
"""

from typing import Protocol

from voltfed.arrays import Floats
from voltfed.control.measurement import Measurement


class RegionGradient(Protocol):
    def update(self, measurement: Measurement) -> Floats:
        """Linearise here. Returns the region's Schur complement (2P, 2P), or an empty array."""
        ...

    def port_rows(self) -> Floats:
        """N, (2P, 2D)."""
        ...

    def forward(self, du: Floats, x: Floats) -> Floats:
        """dv (M,)."""
        ...

    def sums(self, duals: Floats) -> Floats:
        """``C^T duals`` (2P, ...): the weighted sums that go up to the CC."""
        ...

    def prices(self, duals: Floats, port_prices: Floats) -> Floats:
        """``G^T duals + N^T port_prices`` (2D, ...)."""
        ...

    def rows(self, duals: Floats) -> tuple[Floats, Floats]:
        """``G^T duals`` and ``C^T duals`` together."""
        ...

    def root_sums(self, sums: Floats, port_prices: Floats) -> Floats:
        """The `sums` as `roots.weighted_sums` states them."""
        ...


class CentralGradient(Protocol):
    def update(self, measurement: Measurement, schur: list[Floats]) -> None:
        """Linearise here, with what each region's `update` returned."""

    def forward(self, du: Floats, w: Floats) -> tuple[Floats, Floats]:
        """The CC's dv (M,) and every region's x, from every region's w."""
        ...

    def prices(self, duals: Floats, sums: Floats) -> tuple[Floats, Floats]:
        """Prices on the CC's devices (2D, ...) and on every region's w."""
        ...

    def root_prices(self, port_prices: Floats, sums: Floats) -> Floats:
        """(P, 2) of a kW and a kvar drawn at every root, from what `prices` took and gave."""
        ...
