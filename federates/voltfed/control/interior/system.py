"""One area's part of the Newton system of an interior-point iteration.

The area eliminates its own unknowns, and passes up what is left at its border: a Schur complement
and its right-hand sides. It adds its children's to its own first, so that to the area above, a
region of regions looks like a region. Once the border is solved, it solves for its interior.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from voltfed.arrays import Floats, Ints
from voltfed.control.frames import BROKEN
from voltfed.control.interior.inequalities import Group, Inequalities, Layout
from voltfed.kernels import sparse
from voltfed.kernels.compiled import address, compiled
from voltfed.kernels.factor import EliminationOrder, Factor
from voltfed.kernels.inequalities import (
    TOTAL_COST,
    TOTAL_DUAL_RESIDUAL,
    TOTAL_GAP,
    TOTAL_INFEASIBILITY,
    TOTAL_PENALTY,
    TOTAL_RESIDUAL,
)
from voltfed.problem.affine import sums
from voltfed.problem.programme import BORDER, Programme, joined_entries

Iterate = dict[bool, tuple[Layout, Floats]]
"""The slacks and duals of the inequalities, and under True those of the discs."""


class Child(NamedTuple):
    unknowns: Ints
    """The unknowns here that are the child's border, in its order."""
    pattern: Ints
    """(2, n) the places of its Schur complement's entries, among those."""


class StepTotals(NamedTuple):
    """What a step has come to in one area. `messages.Progress` explains the fields."""

    residual: float
    infeasibility: float
    dual_residual: float
    cost: float
    penalty: float


class NewtonSystem:
    def __init__(self) -> None:
        self._structure: list[Ints] = []
        self._groups: list[Inequalities] = []
        self._totals = np.zeros(len(StepTotals._fields) + 1)
        self.solution: Floats = np.zeros(0)
        """The programme's unknowns and multipliers, after the last step."""

    @property
    def pairs(self) -> int:
        return sum(each.pairs for each in self._groups)

    @property
    def gap(self) -> float:
        """The sum of the products of slacks and duals, at the last `eliminate`."""
        return float(self._totals[TOTAL_GAP])

    def at_borders(self) -> list[Floats]:
        """The unknowns' present values at its own border, and then at each child's."""
        return [self._x[places] for places in (self._border, *self._below)]

    def iterate(self) -> Iterate:
        """A copy, from which a later programme can start."""
        return {own.group.are_discs: (own.group.layout, own.state.copy()) for own in self._groups}

    def load(self, programme: Programme, children: Sequence[Child]) -> None:
        """Take the next programme. The order and the factor's pattern are kept if they still fit.
        Call `start` next."""
        self._curvature, self._gradient = programme.objective()
        equations, constants = programme.equalities()
        damped, weights = programme.proximal()
        rows, columns, entries = joined_entries([self._curvature, equations])
        by_kind: tuple[list, list] = [], []
        for each in programme.constraints:
            by_kind[np.iscomplexobj(each.quantity.value)].append(each)
        groups = [Group(members) for members in by_kind if members]
        fronts = programme.fronts()
        structure = [fronts, rows, columns, damped, *(part for child in children for part in child)]
        structure += [part for group in groups for part in group.structure]
        if len(structure) != len(self._structure) or not all(
            map(np.array_equal, structure, self._structure)
        ):
            self._structure = structure
            self._analyse(fronts, rows, columns, damped, groups, children)
        self._base = sums(self._entry_places, entries * self._doubled, len(self.factor.values))
        self._base[self.factor.filler_places] = 1
        self._proximal, self._constant, self._entries = 2 * weights, programme.constant, entries
        self._product = len(rows), *map(address, (*self._entry_at, entries, self._x, self._rights))
        # The unknowns count from the new linearisation. The multipliers are still a good guess.
        multipliers = self.order.place[equations[0]]
        guess = self._x[multipliers]
        self._x[:] = 0
        self._x[multipliers] = guess
        self._vector = np.zeros(self.order.size)
        self._vector[self.order.place] = self._gradient + constants
        for own, group in zip(self._groups, groups, strict=True):
            own.load(group)

    def _analyse(
        self, fronts: Ints, rows: Ints, columns: Ints, damped: Ints, groups: list[Group],
        children: Sequence[Child],
    ) -> None:  # fmt: skip
        self.order = order = EliminationOrder(fronts, BORDER)
        place = order.place
        self._groups = [Inequalities(group, place) for group in groups]
        self._doubled = 1.0 + (rows == columns)
        self._entry_at, self._damped = (place[rows], place[columns]), place[damped]
        self._border = place[order.border]
        self._below = [place[child.unknowns] for child in children]
        blocks: list[Sequence[Ints]] = [self._entry_at, (self._damped,) * 2]
        blocks += [own.products for own in self._groups]
        blocks += [list(place[child.unknowns[child.pattern]]) for child in children]
        self.factor = Factor(order, *(np.concatenate([each[k] for each in blocks]) for k in (0, 1)))
        edges = np.cumsum([len(block[0]) for block in blocks])[:-1]
        self._entry_places, self._damped_places, *places = np.split(self.factor.places, edges)
        self._schur_places = places[len(groups) :]
        self._x, self._dx = np.zeros((2, order.size))
        self._rights = np.zeros((2, order.size))
        self._group_places = [address(each) for each in places[: len(groups)]]
        arrays = self._x, self.factor.values, *self._rights, self._totals
        self._addresses, self._dx_address = tuple(map(address, arrays)), address(self._dx)

    def start(
        self, earlier: Iterate, barrier: float, limit_slack: float, is_strained: bool
    ) -> None:
        """Start warm from an `earlier` iterate, and cold for the constraints that it lacks."""
        if not earlier:
            self._x[:] = 0
        for own in self._groups:
            layout, state = earlier.get(own.group.are_discs, ({}, own.state))
            if layout == own.group.layout:
                own.state[:] = state
            else:
                own.start_cold(barrier, limit_slack, is_strained)
                own.start_warm(layout, state)

    def eliminate(
        self, below: Sequence[tuple[Floats, Floats]], damping: float
    ) -> tuple[Floats, Floats]:
        """The entries of the Schur complement, and (2, n) the right-hand sides at the border: for
        a barrier of 0, and for a unit of barrier. `below` has the same of each child."""
        values, rights = self.factor.values, self._rights
        values[:], rights[0], rights[1], self._totals[TOTAL_GAP] = self._base, self._vector, 0, 0
        compiled(sparse.multiply)(*self._product)
        if damping:
            values[self._damped_places] += damping * self._proximal
            rights[0, self._damped] += damping * self._proximal * self._x[self._damped]
        for own, at in zip(self._groups, self._group_places, strict=True):
            own.linearise(at, *self._addresses)
        for places, unknowns, child in zip(self._schur_places, self._below, below, strict=True):
            values[places] += child[0]
            rights[:, unknowns] += child[1]
        schur = self.factor.eliminate()
        for right in self._addresses[2:4]:
            self.factor.forward(right)
        self._condensed = schur, rights[:, self._border]
        return self._condensed

    def solve(self, border: Floats, barrier: float) -> list[Floats]:
        """Solve for the interior's step, given that at the `border`. Returns each child's."""
        np.dot((-1.0, -barrier), self._rights, out=self._dx)
        self._dx[self._border] = border
        self._solved = *self._condensed, border, barrier
        self.factor.backward(self._dx_address)
        return [self._dx[unknowns] for unknowns in self._below]

    def border_slopes(self) -> Floats:
        """Of this area's Lagrangian by the unknowns at its border, after the last `solve`."""
        (schur, rights, step, barrier), (rows, columns) = self._solved, self.factor.schur_pattern
        slopes = rights[0] + barrier * rights[1] + sums(rows, schur * step[columns], len(step))
        return slopes + sums(columns, schur * step[rows] * (rows != columns), len(step))

    def step(self, barrier: float, keep: float) -> StepTotals | None:
        """Take `solve`'s step whole. Each slack and each dual keeps at least `keep` of its size.
        None if the factorisation has broken down, here or in another area."""
        if not abs(self._dx).max(initial=0) < BROKEN / 10:
            return None
        self._x += self._dx
        self._totals[TOTAL_GAP + 1 :] = 0
        for own in self._groups:
            own.step(self._dx_address, barrier, keep, self._addresses[-1])
        self.solution = x = self._x[self.order.place]
        (rows, columns, values), totals = self._curvature, self._totals.tolist()
        cost = (
            self._constant
            + self._gradient @ x
            + values @ (x[rows] * x[columns])
            + totals[TOTAL_COST]
        )
        return StepTotals(
            totals[TOTAL_RESIDUAL],
            totals[TOTAL_INFEASIBILITY],
            totals[TOTAL_DUAL_RESIDUAL],
            float(cost),
            totals[TOTAL_PENALTY],
        )
