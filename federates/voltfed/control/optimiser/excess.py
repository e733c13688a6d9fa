"""Limits of any kind as elastic constraints, all on one scale."""

from collections.abc import Sequence

import numpy as np

from voltfed.arrays import Floats, Ints
from voltfed.control.optimiser.messages import KINDS_OF_LIMIT, Pose
from voltfed.problem.affine import Affine, sums
from voltfed.problem.limits.base import Bounds
from voltfed.problem.limits.voltage import OUTSIDE_PU
from voltfed.problem.programme import Constraints, Programme

PENALTY = 1e4
"""The price of a violation, in cost scales per pu. The devices' whole range is spent to gain 1e-4
pu, the tolerance of a limit, and not to gain less."""
DOUBLING_PU = 1e-3
"""The violation at which that price has doubled. Beyond it, the sum of squares is what counts."""
CAP = 1e3
"""How much dearer it is to make a kind of limit worse than it was without control."""
UNMOVED = OUTSIDE_PU / 2
"""A violation that no plan changes by this much is out of the devices' reach."""
BINDING = OUTSIDE_PU / 10
"""A limit with more room than this has no dual: what the barrier leaves of one is an artefact."""


class _Rows:
    """One kind's limits as constraints, scaled so that each one's tolerance is a voltage's."""

    def __init__(self, bounds: Bounds, margins: Floats | None) -> None:
        self.bounds, quantity, (low, high) = bounds, bounds.quantity, bounds.sides
        self.kind = KINDS_OF_LIMIT.index(bounds.kind if bounds.kind in KINDS_OF_LIMIT else "own")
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

    def loosened(self, rows: Affine, violation: Floats) -> Affine:
        allowed = violation / self.unit
        return rows / (1 + allowed) if self.bounds.is_phasor else rows - allowed

    def excess(self, values: np.ndarray) -> Floats:
        return (abs(values) - 1) * self.unit if self.bounds.is_phasor else values


class Excess:
    """An area's limits at one point. With `margins` (2M,), the first are the voltages', and are
    held that far inside. Arrays run over all constraints in turn."""

    def __init__(self, limits: Sequence[Bounds], margins: Floats | None = None) -> None:
        self._kinds = [_Rows(bounds, None if k else margins) for k, bounds in enumerate(limits)]
        self._edges = np.cumsum([len(kind.rows) for kind in self._kinds])[:-1]
        self.values = _joined([kind.excess(kind.rows.value) for kind in self._kinds])
        """How far each is violated; negative inside."""

    def worst(self, excess: Floats) -> Floats:
        """The largest violation of each of `KINDS_OF_LIMIT`."""
        worst = np.zeros(len(KINDS_OF_LIMIT))
        for kind, values in zip(self._kinds, np.split(excess, self._edges), strict=False):
            worst[kind.kind] = values.max(initial=worst[kind.kind])
        return worst

    def pose(
        self,
        programme: Programme,
        columns: Ints,
        pose: Pose,
        caps: Floats,
        weight: float,
        excused: Floats | None = None,
    ) -> None:
        """`excused` has the violation that each may keep for nothing."""
        self._posed: list[Constraints] = []
        self._weight, penalty = weight, PENALTY * pose.cost_scale * weight
        for k, kind in enumerate(self._kinds):
            rows, is_real = kind.rows.over(columns), not kind.bounds.is_phasor
            price, steepness = penalty * kind.unit, penalty * kind.unit**2 / DOUBLING_PU
            own = (
                rows if excused is None else kind.loosened(rows, np.split(excused, self._edges)[k])
            )
            self._posed.append(programme.constrain(("limit", k), own, price, steepness, is_real))
            if pose.capped:
                rows = kind.loosened(rows, caps[kind.kind] + UNMOVED / 2)
                programme.constrain(("cap", k), rows, CAP * price, CAP * steepness, is_real)

    def solved(self, change: Floats) -> tuple[Floats, Floats, float]:
        """The violations after the `change` that was solved for, their duals, and their penalty."""
        excess = _joined([kind.excess(kind.rows.after(change)) for kind in self._kinds])
        duals = _joined(
            [posed.dual / kind.unit for kind, posed in zip(self._kinds, self._posed, strict=True)]
        )
        penalty = sum(posed.penalty for posed in self._posed)
        return excess, np.where(excess > -BINDING, duals / self._weight, 0), float(penalty)

    def in_own_units(self, duals: Floats) -> tuple[Floats, Floats]:
        """(2M,) the voltages' duals per pu^2, and each other limit's per its own unit, with a lower
        limit's negative."""
        (voltage, *others), (first, *rest) = self._kinds, np.split(duals, self._edges)
        signed = [
            sums(kind.place, values * kind.per_unit, len(kind.bounds.names))
            for kind, values in zip(others, rest, strict=True)
        ]
        return first * abs(voltage.per_unit), _joined(signed)


def penalty_slope(excess: Floats) -> float:
    return PENALTY * float((1 + excess[excess > BINDING] / DOUBLING_PU).sum())


def excuses(before: Floats, after: Floats, duals: Floats, cost_scale: float) -> Floats:
    """What to excuse, given the violations `before` and `after` a plan that spared no cost. A
    source that is set too high would otherwise have every device spent on a millionth of a pu."""
    out_of_reach = (
        (duals > 0.9 * PENALTY * cost_scale) & (after > BINDING) & (abs(after - before) < UNMOVED)
    )
    return np.where(out_of_reach, np.maximum(before, after) + UNMOVED / 2, 0)


def _joined(parts: Sequence[Floats]) -> Floats:
    return parts[0] if len(parts) == 1 else np.concatenate([np.zeros(0), *parts])
