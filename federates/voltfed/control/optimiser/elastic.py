"""Limits of any kind as elastic constraints, all on one scale."""

from collections.abc import Sequence

import numpy as np

from voltfed.arrays import Floats, Ints
from voltfed.control.optimiser import tolerances as tol
from voltfed.control.optimiser.messages import Setup
from voltfed.problem.affine import Affine, sums
from voltfed.problem.limits.base import Bounds
from voltfed.problem.limits.voltage import OUTSIDE_PU
from voltfed.problem.programme import Constraints, Programme

BUILT_IN_KINDS = ("voltage", "current", "kva", "unbalance", "head_kw", "head_kvar")
"""Any other kind counts as "own"."""


class _Rows:
    """One kind's limits as constraints, scaled so that each one's tolerance is a voltage's."""

    def __init__(self, bounds: Bounds, margins: Floats | None, soft: Sequence[str]) -> None:
        self.bounds, quantity, (low, high) = bounds, bounds.quantity, bounds.sides
        self.is_soft = (bounds.kind if bounds.kind in BUILT_IN_KINDS else "own") in soft
        self.unit: Floats | float = 1.0
        """The violation, for one of the constraint's own units."""
        if margins is not None:
            # A voltage's square is nearer linear in the powers than the voltage is.
            low, high = low + margins[: len(low)], high - margins[len(low) :]
            squared = (quantity * (2 * quantity.value)).at(quantity.value**2)
            self.per_unit = 1 / np.concatenate([-2 * abs(low), 2 * high])
            """The violation, for one of the limited quantity's units; negative for a lower
            limit."""
            limits = np.concatenate([low * abs(low), high**2])
            self.rows = (Affine.joined(squared, squared) - limits) * self.per_unit
            return
        scale = OUTSIDE_PU / bounds.tolerances
        if bounds.is_phasor:
            self.rows, self.unit, self.per_unit = quantity / high, scale * high, scale
            self.place: Ints = np.arange(len(high))
            return
        finite = np.isfinite(bounds.sides)
        side, self.place = np.nonzero(finite)
        self.per_unit = (2 * side - 1) * scale[self.place]
        both = Affine.joined(*(quantity[which] for which in finite))
        self.rows = (both - bounds.sides[finite]) * self.per_unit

    def relaxed(self, rows: Affine, violation: Floats) -> Affine:
        allowed = violation / self.unit
        return rows / (1 + allowed) if self.bounds.is_phasor else rows - allowed

    def excess(self, values: np.ndarray) -> Floats:
        return (abs(values) - 1) * self.unit if self.bounds.is_phasor else values

    def price(self, setup: Setup) -> float:
        return setup.soft_price if self.is_soft else setup.hard_price


class ElasticLimits:
    """An area's limits at one point, of which the kinds in `soft` give way first. With `margins`
    (2M,), the first are the voltages', and are held that far inside. Arrays run over all
    constraints in turn."""

    def __init__(
        self, limits: Sequence[Bounds], soft: Sequence[str], margins: Floats | None = None
    ) -> None:
        self._kinds = [_Rows(each, None if k else margins, soft) for k, each in enumerate(limits)]
        self._edges = np.cumsum([len(kind.rows) for kind in self._kinds])[:-1]
        self.excess = _joined([kind.excess(kind.rows.value) for kind in self._kinds])
        """How far each is violated; negative inside."""
        self.has_soft = any(kind.is_soft for kind in self._kinds)

    def pose(
        self, programme: Programme, columns: Ints, setup: Setup, weight: float = 1.0,
        relaxed: Floats | None = None,
    ) -> None:  # fmt: skip
        """`relaxed` has the violation that each may keep for nothing."""
        self._posed: list[Constraints] = []
        self._weight = weight
        for k, kind in enumerate(self._kinds):
            rows, price = kind.rows.over(columns), kind.price(setup) * weight * kind.unit
            if relaxed is not None:
                rows = kind.relaxed(rows, np.split(relaxed, self._edges)[k])
            doubling = tol.SOFT_DOUBLING_PU if kind.is_soft else tol.DOUBLING_PU
            steepness, is_real = price * kind.unit / doubling, not kind.bounds.is_phasor
            self._posed.append(programme.constrain(("limit", k), rows, price, steepness, is_real))

    def after(self, change: Floats) -> Floats:
        """The violations once the unknowns have changed by that much."""
        return _joined([kind.excess(kind.rows.after(change)) for kind in self._kinds])

    def duals(self, excess: Floats) -> Floats:
        """At the solver's iterate, which predicts this `excess`: per unit of it, and zero for a
        limit that does not bind."""
        pairs = zip(self._kinds, self._posed, strict=True)
        duals = _joined([posed.dual / (kind.unit * self._weight) for kind, posed in pairs])
        return np.where(excess > -tol.BINDING_PU, duals, 0)

    def unmovable(self, setup: Setup, first: Floats, excess: Floats, duals: Floats) -> np.ndarray:
        """Which are still violated as they were at `first`, in a solution that spared no cost."""
        prices = _joined([np.full(len(kind.rows), kind.price(setup)) for kind in self._kinds])
        is_violated = (duals > tol.AT_PRICE * prices) & (excess > tol.BINDING_PU)
        return is_violated & (abs(excess - first) < tol.UNMOVED_PU)

    def in_own_units(self, duals: Floats) -> tuple[Floats, Floats]:
        """(2M,) the voltages' duals per pu^2, and each other limit's per its own unit, with a lower
        limit's negative."""
        (voltage, *others), (first, *rest) = self._kinds, np.split(duals, self._edges)
        signed = [
            sums(kind.place, values * kind.per_unit, len(kind.bounds.names))
            for kind, values in zip(others, rest, strict=True)
        ]
        return first * abs(voltage.per_unit), _joined(signed)


def _joined(parts: Sequence[Floats]) -> Floats:
    return parts[0] if len(parts) == 1 else np.concatenate([np.zeros(0), *parts])
