"""One area's share of each interior-point iteration.

The area eliminates its own unknowns from the Newton system, and passes up what is left at its
border: a Schur complement and a right-hand side. It adds its children's to its own first, so that
to the area above, a region of regions looks like a region.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from voltfed.arrays import Floats, Ints
from voltfed.control.interior.cones import Discs, Inequalities
from voltfed.control.interior.rows import Rows
from voltfed.control.sparse import kernels
from voltfed.control.sparse.compiled import address, compiled
from voltfed.control.sparse.factor import Factor, Order
from voltfed.problem.affine import Affine
from voltfed.problem.programme import BORDER, Constraints, Programme

DEVICE_ROOM = 0.3
"""A cold start leaves this share of a device's range, or of a rating, inside each bound."""


class Child(NamedTuple):
    unknowns: Ints
    """The unknowns here that are the child's border, in its order."""
    pattern: Ints
    """(2, n) the places of its Schur complement's entries, among those."""


class Start(NamedTuple):
    """Where a solve begins."""

    saved: float
    """Which of the saved iterates to start from; -1 for none."""
    mu: float
    """The products' size, for the constraints that it does not cover."""
    room: float
    """In pu, how far inside a limit's slack begins."""
    yields: float = 0.0
    """1 to begin with slacks that cover the violations, as suits limits that cannot be met."""


class _Saved(NamedTuple):
    layout: list[dict[object, dict[int, slice]]]
    """For each kind of cone, where the constraints of each label and time lie."""
    states: list[Floats]


class Share:
    def __init__(self) -> None:
        self._structure: list[Ints] = []
        self._saved: list[_Saved] = []

    def load(self, programme: Programme, children: Sequence[Child]) -> None:
        """Take the next programme. The order and the factor's pattern are kept if they still fit."""
        rows, columns, self._entries = programme.matrix()
        groups: list[list[Constraints]] = [[], []]
        for added in sorted(programme.constraints, key=lambda added: added.price is None):
            groups[np.iscomplexobj(added.quantity.value)].append(added)
        self._groups = groups = [group for group in groups if group]
        joined = [Affine.joined(*(added.quantity for added in group)) for group in groups]
        fronts = programme.fronts()
        structure = [fronts, rows, columns, *(part for child in children for part in child)]
        for each in joined:
            structure += [each.rows, each.columns, np.array([len(each), each.value.itemsize])]
        if len(structure) != len(self._structure) or not all(
            map(np.array_equal, structure, self._structure)
        ):
            self._structure = structure
            self._analyse(fronts, rows, columns, joined, children)
        factor = self.factor
        self._base = np.bincount(
            self._entry_places, self._entries * self._doubled, len(factor.values)
        )
        self._base[factor.filler_places] = 1
        self._vector, self._constant = np.zeros(self.order.size), programme.constant
        self._vector[self.order.place] = programme.vector()
        self._cones: list[Inequalities | Discs] = []
        self._layout = []
        for group, each, own in zip(groups, joined, self._rows, strict=True):
            own.fill(each.slopes)
            elastic = [added for added in group if added.price is not None]
            price, steepness = (
                np.concatenate(
                    [[], *(np.full(len(added.quantity), getattr(added, name)) for added in elastic)]
                )
                for name in ("price", "steepness")
            )
            kind = Discs if np.iscomplexobj(each.value) else Inequalities
            self._cones.append(kind(own, each.value, price, steepness))
            places: dict[object, dict[int, slice]] = {}
            for added, part in zip(group, _slices(group), strict=True):
                places.setdefault((kind, added.label), {})[added.time] = part
            self._layout.append(places)
        self.pairs = sum(cone.pairs for cone in self._cones)

    def _analyse(
        self,
        fronts: Ints,
        rows: Ints,
        columns: Ints,
        joined: list[Affine],
        children: Sequence[Child],
    ) -> None:
        self.order = order = Order(fronts, BORDER)
        place = order.place
        self._rows = [
            Rows(each.rows, place[each.columns], len(each), order.size, np.iscomplexobj(each.value))
            for each in joined
        ]
        self._entry_at, self._doubled = (place[rows], place[columns]), 1.0 + (rows == columns)
        self._border, self._below = (
            place[order.border],
            [place[child.unknowns] for child in children],
        )
        blocks = [self._entry_at, *(own.pairs for own in self._rows)]
        blocks += [below[child.pattern] for below, child in zip(self._below, children, strict=True)]
        self.factor = Factor(
            order, *(np.concatenate([block[k] for block in blocks]) for k in (0, 1))
        )
        self._entry_places, *places = np.split(
            self.factor.places, np.cumsum([len(block[0]) for block in blocks])[:-1]
        )
        for own, own_places in zip(self._rows, places, strict=False):
            own.places = own_places
        self._schur_places = places[len(self._rows) :]

    def start(self, start: Start) -> None:
        """Begin from a saved iterate, and forget those saved after it."""
        del self._saved[int(start.saved) + 1 :]
        self._x = np.zeros(self.order.size)
        saved = self._saved[-1] if self._saved else _Saved([], [])
        for k, (cone, group) in enumerate(zip(self._cones, self._groups, strict=True)):
            if saved.layout == self._layout:
                cone.restore(saved.states[k].copy())
                continue
            rooms = [start.room if added.is_limit else DEVICE_ROOM for added in group]
            state = cone.centred(
                start.mu,
                np.repeat(rooms, [len(added.quantity) for added in group]),
                bool(start.yields),
            )
            for layout, old in zip(*saved, strict=True):
                for label in layout.keys() & self._layout[k].keys():
                    for time, part in self._layout[k][label].items():
                        source = layout[label][
                            min(layout[label], key=lambda then: abs(then - time))
                        ]
                        if source.stop - source.start == part.stop - part.start:
                            state[:, part] = old[:, source]
            cone.restore(state)

    def advance(self, length: float, save: bool) -> None:
        """Take this much of the last direction."""
        if length:
            self._x += length * self._dx
            for cone in self._cones:
                cone.advance(length)
        if save:
            self._saved.append(_Saved(self._layout, [cone.state() for cone in self._cones]))

    def eliminate(
        self, schurs: Sequence[Floats], rights: Sequence[Floats]
    ) -> tuple[Floats, Floats, float, float, float]:
        """From the children's: the Schur complement and the predictor's right-hand side at the
        border, and the area's own part of the duality gap, the objective, and the limits' penalty
        within that."""
        values, x = self.factor.values, self._x
        values[:] = self._base
        right = np.zeros(len(x))
        compiled(kernels.multiply)(
            len(self._entries), *map(address, (*self._entry_at, self._entries, x, right))
        )
        objective = self._constant + x @ (right / 2 + self._vector)
        right += self._vector
        penalty = 0.0
        for cone in self._cones:
            right += cone.linearise(x, values)
            paid = cone.slacks * (cone.price + cone.steepness * cone.slacks / 2)
            objective, penalty = objective + paid.sum(), penalty + paid @ (cone.steepness > 0)
        for places, schur in zip(self._schur_places, schurs, strict=True):
            values[places] += schur
        schur = self.factor.eliminate()
        self._rights = [self._carried(right, rights)]
        return (
            schur,
            right[self._border],
            sum(cone.gap() for cone in self._cones),
            objective,
            penalty,
        )

    def _carried(self, right: Floats, from_children: Sequence[Floats]) -> Floats:
        for below, part in zip(self._below, from_children, strict=True):
            right[below] += part
        self.factor.forward(right)
        return right

    def direction(
        self, at_border: Floats, mu: float | None = None, share: float = 0.0
    ) -> list[Floats]:
        """Solve for the predictor's step, or given `mu` the corrector's, which takes this `share`
        of the second-order error. Returns the step at each child's border."""
        dx = -self._rights[0]
        if mu is not None:
            dx -= mu * self._rights[1] + share * self._rights[2]
            for cone in self._cones:
                cone.correct(mu, share)
        dx[self._border] = at_border
        self.factor.backward(dx)
        self._dx = dx
        return [dx[below] for below in self._below]

    def reach(self) -> tuple[float, float, float]:
        """One over the longest step, and the gap's first and second coefficients along it."""
        reach = first = second = 0.0
        for cone in self._cones:
            own = cone.direction(self._dx)
            reach, first, second = max(reach, own[0]), first + own[1], second + own[2]
        return reach, first, second

    def corrections(self, from_children: Sequence[Floats]) -> Floats:
        """(2, n) the corrector's two right-hand sides at the border, from the children's."""
        forces = [cone.corrections() for cone in self._cones] or [np.zeros((2, len(self._x)))]
        for k in (0, 1):
            right = forces[0][k] if len(forces) == 1 else forces[0][k] + forces[1][k]
            self._rights.append(self._carried(right, [parts[k] for parts in from_children]))
        return np.array([right[self._border] for right in self._rights[1:]])

    def solution(self) -> Floats:
        """The programme's unknowns and multipliers. Each constraint is given its duals too."""
        for cone, group in zip(self._cones, self._groups, strict=True):
            for added, part in zip(group, _slices(group), strict=True):
                added.dual, added.slack = cone.duals[part], cone.slacks[part]
        return self._x[self.order.place]


def _slices(group: list[Constraints]) -> list[slice]:
    ends = np.cumsum([len(added.quantity) for added in group]).tolist()
    return [slice(*edges) for edges in zip([0, *ends], ends, strict=False)]
