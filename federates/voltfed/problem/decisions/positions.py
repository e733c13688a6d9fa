"""The positions of taps and capacitors, which need not be whole within one programme."""

from collections.abc import Sequence

import numpy as np

from voltfed.arrays import Floats
from voltfed.network.stepped import Stepped
from voltfed.problem.affine import Affine
from voltfed.problem.programme import Programme

_STRIDE = 8.0
"""Steps that count as a large move, for the scale of the constraints."""


def move_prices(stepped: Sequence[Stepped], hours: float, cost_scale: float) -> Floats:
    """(K,) of a step, per hour. It is never quite zero, so that nothing moves without a reason."""
    return np.maximum(np.array([each.move_cost for each in stepped]) / hours, 1e-9 * cost_scale)


def pay_for_moves(programme: Programme, label: str, moves: Affine, price: Floats) -> None:
    """``price |moves|``"""
    programme.minimise_sizes(label, moves / _STRIDE, _STRIDE * price)


def keys_of(stepped: Sequence[Stepped]) -> Floats:
    """A whole number for each, from 1, that is the feeder's only one and rises from the source."""
    buses = [element.bus for element in stepped]
    return np.array([1.0 + 64 * bus + buses[:k].count(bus) for k, bus in enumerate(buses)])


def first_fraction(keys: Floats, positions: Floats, whole: float) -> float:
    """The key plus the fraction of the first of `positions` that is further than `whole` from a
    whole step; infinite if there is none."""
    broken = abs(positions - positions.round()) > whole
    return float((keys + positions % 1)[broken].min(initial=np.inf))
