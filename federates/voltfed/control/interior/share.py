"""One area's share of each interior-point iteration.

The area eliminates its own unknowns from the Newton system, and passes up what is left at its
border: a Schur complement and a right-hand side. It adds its children's to its own first, so that
to the area above, a region of regions looks like a region.
"""

from collections.abc import Sequence
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from voltfed.arrays import Floats, Ints
from voltfed.control.interior.cones import Cones
from voltfed.control.interior.factor import Factor, Order
from voltfed.control.kernels import sparse
from voltfed.control.kernels.compiled import address, compiled
from voltfed.problem.affine import Affine, sums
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


class _Addresses(NamedTuple):
    """Of the arrays that the kernels work on."""

    x: int
    dx: int
    right: int
    centring: int
    error: int
    values: int
    totals: int
    places: list[int]


class Share:
    def __init__(self) -> None:
        self._structure: list[Ints] = []
        self._saved: list[_Saved] = []

    def load(self, programme: Programme, children: Sequence[Child]) -> None:
        """Take the next programme. The order and the factor's pattern are kept if they still
        fit."""
        rows, columns, self._entries = programme.matrix()
        groups: list[list[Constraints]] = [[], []]
        for added in sorted(programme.constraints, key=lambda added: added.price is None):
            groups[np.iscomplexobj(added.quantity.value)].append(added)
        self._groups = groups = [group for group in groups if group]
        joined = [Affine.joined(*(added.quantity for added in group)) for group in groups]
        fronts = programme.fronts()
        structure = [fronts, rows, columns, *(part for child in children for part in child)]
        for each, group in zip(joined, groups, strict=True):
            structure += [
                each.rows,
                each.columns,
                np.array(
                    [
                        len(each),
                        each.value.itemsize,
                        sum(len(a.quantity) for a in group if a.price is not None),
                    ]
                ),
            ]
        if len(structure) != len(self._structure) or not all(
            map(np.array_equal, structure, self._structure)
        ):
            self._structure = structure
            self._analyse(fronts, rows, columns, joined, children)
        factor = self.factor
        self._base = sums(self._entry_places, self._entries * self._doubled, len(factor.values))
        self._base[factor.filler_places] = 1
        self._vector, self._constant = np.zeros(self.order.size), programme.constant
        self._vector[self.order.place] = programme.vector()
        self._product = (
            len(rows),
            *map(address, (*self._entry_at, self._entries)),
            self._at.x,
            self._at.right,
        )
        self._layout = []
        for group, each, cones in zip(groups, joined, self._cones, strict=True):
            elastic = [added for added in group if added.price is not None]
            price, steepness = (
                np.concatenate(
                    [[], *(np.full(len(added.quantity), getattr(added, name)) for added in elastic)]
                )
                for name in ("price", "steepness")
            )
            cones.load(each, price, steepness)
            places: dict[object, dict[int, slice]] = {}
            for added, part in zip(group, _slices(group), strict=True):
                places.setdefault((cones.are_discs, added.label), {})[added.time] = part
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
        self._cones = [Cones(each, place) for each in joined]
        self._entry_at, self._doubled = (place[rows], place[columns]), 1.0 + (rows == columns)
        self._border, self._below = (
            place[order.border],
            [place[child.unknowns] for child in children],
        )
        blocks: list[Sequence[Ints]] = [self._entry_at, *(cones.products for cones in self._cones)]
        blocks += [
            list(below[child.pattern]) for below, child in zip(self._below, children, strict=True)
        ]
        self.factor = Factor(
            order, *(np.concatenate([block[k] for block in blocks]) for k in (0, 1))
        )
        self._entry_places, *places = np.split(
            self.factor.places, np.cumsum([len(block[0]) for block in blocks])[:-1]
        )
        self._cone_places, self._schur_places = places[: len(joined)], places[len(joined) :]
        self._vectors = np.zeros((5, order.size))
        self._x, self._dx, self._rights = self._vectors[0], self._vectors[1], self._vectors[2:]
        """The predictor's right-hand side, and the corrector's for a unit of mu and of share."""
        self._totals = np.zeros(3)
        x, dx, right, centring, error = map(address, self._vectors)
        values, totals = address(self.factor.values), address(self._totals)
        self._at = _Addresses(
            x, dx, right, centring, error, values, totals, [*map(address, self._cone_places)]
        )

    def start(self, start: Start) -> None:
        """Begin from a saved iterate, and forget those saved after it."""
        del self._saved[int(start.saved) + 1 :]
        self._x[:] = 0
        saved = self._saved[-1] if self._saved else _Saved([], [])
        for k, (cone, group) in enumerate(zip(self._cones, self._groups, strict=True)):
            if saved.layout == self._layout:
                cone.state[:] = saved.states[k]
                continue
            rooms = [start.room if added.is_limit else DEVICE_ROOM for added in group]
            cone.centre(
                start.mu,
                np.repeat(rooms, [len(added.quantity) for added in group]),
                bool(start.yields),
            )
            for layout, old in zip(*saved, strict=True):
                for label in layout.keys() & self._layout[k].keys():
                    then = layout[label]
                    for time, part in self._layout[k][label].items():
                        source = then.get(time) or then[min(then, key=lambda t: abs(t - time))]
                        if source.stop - source.start == part.stop - part.start:
                            cone.state[:, part] = old[:, source]

    def advance(self, length: float, save: bool) -> None:
        """Take this much of the last direction."""
        if length:
            self._x += length * self._dx
            for cone in self._cones:
                cone.advance(length)
        if save:
            self._saved.append(_Saved(self._layout, [cone.state.copy() for cone in self._cones]))

    def eliminate(self, below: Sequence[Sequence[Floats]]) -> tuple[Floats, Floats, Floats]:
        """The Schur complement and the predictor's right-hand side at the border, and three totals:
        the duality gap, the objective, and the limits' penalty in it. `below` has each child's."""
        at, values, right, totals = self._at, self.factor.values, self._rights[0], self._totals
        values[:] = self._base
        self._rights.fill(0)
        compiled(sparse.multiply)(*self._product)
        totals[:] = 0, self._constant + self._x @ right / 2 + self._x @ self._vector, 0
        right += self._vector
        for cones, places in zip(self._cones, at.places, strict=True):
            cones.linearise(places, at.x, at.values, at.right, at.totals)
        for entries, unknowns, parts in zip(self._schur_places, self._below, below, strict=True):
            values[entries] += parts[0]
            right[unknowns] += parts[1]
            totals += parts[2]
        schur = self.factor.eliminate()
        self.factor.forward(at.right)
        return schur, right[self._border], totals.copy()

    def direction(self, at_border: Floats, mu: float = 0.0, share: float = 0.0) -> list[Floats]:
        """Solve for the predictor's step, or given `mu` the corrector's, which takes this `share`
        of the second-order error. Returns the step at each child's border."""
        at, dx = self._at, self._dx
        np.dot((-1.0, -mu, -share), self._rights, out=dx)
        dx[self._border] = at_border
        self.factor.backward(at.dx)
        self._totals.fill(0)
        for cones in self._cones:
            cones.direct(at.dx, mu, share, at.centring, at.error, at.totals)
        return [dx[unknowns] for unknowns in self._below]

    def reach(self, below: Sequence[Floats]) -> list[float]:
        """One over the longest step, and the gap's first and second coefficients along it."""
        reach, first, second = self._totals.tolist()
        for own in map(np.ndarray.tolist, below):
            reach, first, second = max(reach, own[0]), first + own[1], second + own[2]
        return [reach, first, second]

    def corrections(self, below: Sequence[Floats]) -> Floats:
        """(2, n) the corrector's two right-hand sides at the border, from the children's."""
        rights = self._rights[1:]
        for unknowns, parts in zip(self._below, below, strict=True):
            rights[:, unknowns] += parts
        self.factor.forward(self._at.centring)
        self.factor.forward(self._at.error)
        return rights[:, self._border]

    def solution(self) -> Floats:
        """The programme's unknowns and multipliers. Each constraint is given its duals too."""
        for cones, group in zip(self._cones, self._groups, strict=True):
            duals, slacks = cones.duals, cones.slacks
            for added, part in zip(group, _slices(group), strict=True):
                added.dual, added.slack = duals[part], slacks[part]
        return self._x[self.order.place]


def _slices(group: list[Constraints]) -> list[slice]:
    ends = list(accumulate(len(added.quantity) for added in group))
    return [slice(*edges) for edges in zip([0, *ends], ends, strict=False)]
