"""One area's share of a convex programme, which limits, costs and decisions add to.

    minimise    x' P x / 2 + c' x + sum (price t + steepness t^2 / 2)
    subject to  equations E x + e = 0,  inequalities g(x) <= t,  discs |u(x)| <= 1 + t,  t >= 0

x is the change from the operating point. A constraint with a price is *elastic*: its slack t lets
an impossible problem end at its least violation. The others have t = 0.

The equations' multipliers are unknowns too. Each unknown belongs to a *front*, a number that fixes
when it is eliminated: first what belongs to one device, then the buses from the leaves up, then
what joins the periods. The border, which the area shares with the one above it, is left.
"""

from collections.abc import Hashable
from dataclasses import dataclass, field

import numpy as np

from voltfed.arrays import Floats, Ints
from voltfed.problem.affine import Affine, sums

NETWORK, ACROSS_TIME, BORDER = (k << 56 for k in (1, 2, 3))
"""The first front of each stage. A bus has an even front, and what is tied to it has the next."""
PERIOD = 1 << 32
"""Fronts in each period."""
STIFF = 1e5
"""A constraint with a larger slope than this, as of the current in a micro-ohm switch, is tied to
an unknown of its own. Squaring such a slope would leave no digits for the rest of its bus."""

Entries = tuple[Ints, Ints, Floats]
"""Rows, columns and values. Those in one place add up."""
_NOWHERE, _NOTHING = np.zeros(0, np.int64), np.zeros(0)


@dataclass
class Constraints:
    """Inequalities, or for a complex `quantity` discs, scaled so that 1 is their whole range."""

    label: Hashable
    """The same for the same constraints in the next programme, which starts from their duals."""
    time: int
    """The last load step of their period."""
    quantity: Affine
    price: Floats | float | None
    """Of the slack; None where there is none."""
    steepness: Floats | float
    is_limit: bool
    """They are limits of the network, which start with less slack than a device's bounds."""
    dual: Floats = field(default_factory=lambda: np.zeros(0))
    """At the solver's iterate."""


class Programme:
    def __init__(self) -> None:
        self.size = 0
        self.time = 0
        """That of the constraints added from now on."""
        self.constant = 0.0
        self.constraints: list[Constraints] = []
        self._fronts: list[Ints] = []
        self._own_fronts = 0
        self._entries: list[Entries] = []
        self._linear: list[tuple[Ints, Floats]] = []
        self._equations: list[tuple[Affine, Ints]] = []
        self._proximal: list[tuple[Ints, Floats]] = []

    def unknowns(self, fronts: Ints) -> Ints:
        """New unknowns, one in each of `fronts`, whose shape the result has."""
        self._fronts.append(fronts.ravel())
        self.size += fronts.size
        return np.arange(self.size - fronts.size, self.size).reshape(fronts.shape)

    def own_fronts(self, count: int) -> Ints:
        """Fronts that nothing else has, and that come before the network."""
        self._own_fronts += count
        return np.arange(self._own_fronts - count, self._own_fronts)

    def minimise(self, cost: Affine) -> None:
        """Add the sum of the rows to the objective."""
        self.constant += float(cost.value.sum())
        self._linear.append((cost.columns, cost.slopes))

    def minimise_squares(self, roots: Affine) -> None:
        """Add the sum of the rows' squared sizes."""
        self.minimise((roots * (2 * roots.value.conj())).real.at(abs(roots.value) ** 2))
        order = np.argsort(roots.rows, kind="stable")
        a, b = (order[part] for part in pairs(np.bincount(roots.rows, minlength=len(roots))))
        products = (roots.slopes[a] * roots.slopes[b].conj()).real
        self.curvature(roots.columns[a], roots.columns[b], products * np.where(a == b, 1, 2))

    def curvature(self, rows: Ints, columns: Ints, values: Floats) -> None:
        """Add ``sum values x[rows] x[columns]``."""
        self._entries.append((rows, columns, values))

    def equations(self, zero: Affine, multipliers: Ints) -> None:
        """Require real rows to be zero. Rows that share a multiplier are added together."""
        self._equations.append((zero, multipliers))

    def damp(self, columns: Ints, weights: Floats) -> None:
        """Add ``damping sum weights x[columns]^2``, for whatever damping the solver chooses."""
        self._proximal.append((columns, weights))

    def constrain(
        self,
        label: Hashable,
        quantity: Affine,
        price: Floats | float | None = None,
        steepness: Floats | float = 0.0,
        is_limit: bool = False,
    ) -> Constraints:
        """Require real rows to be at most 0, or complex rows to be at most 1 in size."""
        if price is not None and (stiff := abs(quantity.slopes) > STIFF).any():
            tied = np.zeros(len(quantity), bool)
            tied[quantity.rows[stiff]] = True
            own = self.tie(quantity[tied]).sum(np.flatnonzero(tied), len(quantity))
            loose = quantity[~tied].sum(np.flatnonzero(~tied), len(quantity))
            quantity = own + loose
        added = Constraints(label, self.time, quantity, price, steepness, is_limit)
        if len(quantity):
            self.constraints.append(added)
        return added

    def minimise_sizes(self, label: Hashable, quantity: Affine, price: Floats) -> None:
        """Add ``sum price |quantity|`` to the objective."""
        self.constrain(label, Affine.joined(quantity, -quantity), np.tile(price, 2))

    def tie(self, quantity: Affine, front: int | None = None, softness: float = 0.0) -> Affine:
        """The same rows as unknowns of their own, each held to its formula by an equation.

        Without a `front` for them, they are eliminated just after the first bus that they touch.
        `softness` lets the equation give by that much for a unit of its multiplier.
        """
        if np.iscomplexobj(quantity.value):
            return self.tie(quantity.real, front, softness) + 1j * self.tie(
                quantity.imag, front, softness
            )
        fronts, after = self.fronts()[quantity.columns], np.full(len(quantity), ACROSS_TIME - 1)
        at_bus = fronts >= NETWORK
        np.minimum.at(after, quantity.rows[at_bus], fronts[at_bus] | 1)
        own, multipliers = self.unknowns(
            np.column_stack([after if front is None else after * 0 + front, after])
        ).T
        tied = Affine.unknowns(own, quantity.value)
        self.equations(quantity - tied, multipliers)
        if softness:
            self.curvature(multipliers, multipliers, np.full(len(own), -softness))
        return tied

    def fronts(self) -> Ints:
        return np.concatenate(self._fronts)

    def objective(self) -> tuple[Entries, Floats]:
        """The entries of M and the vector c, in ``x' M x + c' x + constant``."""
        return joined_entries(self._entries), self._by_unknown(self._linear)

    def equalities(self) -> tuple[Entries, Floats]:
        """The entries of E, with each row at its multiplier, and e at the multipliers."""
        entries = [(own[zero.rows], zero.columns, zero.slopes) for zero, own in self._equations]
        constants = [(own, zero.value) for zero, own in self._equations]
        return joined_entries(entries), self._by_unknown(constants)

    def proximal(self) -> tuple[Ints, Floats]:
        """The unknowns that are damped, and their weights."""
        columns, weights = zip((_NOWHERE, _NOTHING), *self._proximal, strict=True)
        return np.concatenate(columns), np.concatenate(weights)

    def _by_unknown(self, parts: list[tuple[Ints, Floats]]) -> Floats:
        places, values = map(np.concatenate, zip((_NOWHERE, _NOTHING), *parts, strict=True))
        return sums(places, values, self.size)


def joined_entries(parts: list[Entries]) -> Entries:
    rows, columns, values = zip((_NOWHERE, _NOWHERE, _NOTHING), *parts, strict=True)
    return np.concatenate(rows), np.concatenate(columns), np.concatenate(values)


def pairs(counts: Ints) -> tuple[Ints, Ints]:
    """For runs of these lengths, each pair of positions a <= b within one run, in order."""
    partners = np.repeat(np.cumsum(counts), counts) - np.arange(counts.sum())
    a = np.repeat(np.arange(len(partners)), partners)
    return a, a + np.arange(len(a)) - np.repeat(np.cumsum(partners) - partners, partners)
