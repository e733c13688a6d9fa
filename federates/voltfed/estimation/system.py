"""Gauss-Newton steps on one area's `Equations`, in Hachtel's form.

With J the rows' slopes, S their variances and y their multipliers, a step solves

    [ P   J' ] [ dz ]     [ P z + J' y ]
    [ J  -S  ] [ dy ] = - [ rows - S y ]

where P is 1 for an error and 0 for a voltage. No admittance is squared, so a micro-ohm switch does
no harm. The right side is always exact, so an old factorisation only makes the steps shorter.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from voltfed.arrays import Complexes, Floats, Ints
from voltfed.estimation.equations import SHARED, Equations, Rows
from voltfed.estimation.inputs import Believed, Precisions
from voltfed.kernels.compiled import address
from voltfed.kernels.factor import EliminationOrder, Factor
from voltfed.network.area import Area
from voltfed.network.feeder import GROUND
from voltfed.problem.affine import Affine, sums
from voltfed.problem.programme import pairs

LONGEST_STEP_PU = 0.3
"""Of a voltage. From a cold start, a heavily loaded feeder could be stepped past its collapse."""
_VOLTAGE_READINGS, _PAIRS, _ERRORS, _FLOWS = range(4)
"""The order of elimination within a bus."""


class Condensed(NamedTuple):
    """An area and those below it, as the area above sees them: at the unknowns that they share."""

    matrix: Floats
    right: Floats


class System:
    """The real unknowns are the parts of z, and then those of y. `voltage_bus` is (S,). An area
    that `is_top` has no root to share, and one that `is_alone` has no children."""

    def __init__(
        self, area: Area, equations: Equations, voltage_bus: Ints, is_top: bool, is_alone: bool
    ) -> None:
        self._area, self._equations, self._is_top = area, equations, is_top
        size, nodes = equations.size, len(area.nodes)
        row_bus = np.concatenate([equations.bus[:nodes], voltage_bus, equations.flow_bus])
        self.z: Complexes = np.zeros(size, complex)
        self.y: Complexes = np.zeros(len(row_bus), complex)

        # A bus's voltage readings go first, then each voltage with its balance, then the errors and
        # the flows. Every pivot is then definite, or a pair as `Factor` wants it.
        bus = np.concatenate([equations.bus, np.zeros(SHARED, np.int64), row_bus]).repeat(2)
        counts = nodes, size - nodes, nodes, len(voltage_bus), len(equations.flow_bus)
        stage = np.repeat([_PAIRS, _ERRORS, _PAIRS, _VOLTAGE_READINGS, _FLOWS], counts)
        within = np.arange(len(bus))
        within[2 * size : 2 * (size + nodes)] -= 2 * size  # Each balance follows its voltage.
        self._readings = 2 * (size + nodes + np.arange(len(voltage_bus)))
        """The multipliers of the measured magnitudes."""
        by_bus = np.argsort(voltage_bus, kind="stable")
        first, second = (by_bus[k] for k in pairs(np.bincount(voltage_bus)))
        self._neighbours = first[first != second], second[first != second]
        """Each two voltage readings at one bus."""
        order = np.lexsort((within, stage.repeat(2)))
        fronts, border = bus.max() - bus, bus.max() + 1
        self._border = self._shared(area.root[: 0 if is_top else None])
        fronts[self._border] = border
        self._order = EliminationOrder(fronts[order], border)
        self._place = np.empty(len(fronts), np.int64)
        self._place[order] = self._order.place
        self._below = [] if is_alone else [self._shared(ports) for ports in area.child_ports]
        self._pattern: tuple[Ints, Ints] | None = None
        self._prior = np.zeros(size)
        self._prior[nodes : None if is_top else -SHARED] = 1

    def _shared(self, ports: Ints) -> Ints:
        """The unknowns at `ports`, and then those that all areas share, in the border's order."""
        size = self._equations.size
        own = 2 * ports[:, None] + [0, 2 * size, 1, 2 * size + 1]
        return np.append(own, np.arange(2 * (size - SHARED), 2 * size))

    def condense(self, believed: Believed, below: Sequence[Condensed], afresh: bool) -> Condensed:
        """With `afresh`, it is factorised anew. That must be so wherever it was below."""
        rows = self._equations.at(self.z, believed)
        self.residuals = rows.rest.value.copy()
        self.residuals[: len(rows.network)] += rows.network
        if afresh:
            self._factorise(rows, below)
        forces = self._prior * self.z + self._equations.network_forces(self.y[: len(rows.network)])
        slopes = (rows.rest.slopes * self.y[rows.rest.rows].conj()).real
        forces = forces.view(float) + sums(rows.rest.columns, slopes, 2 * len(self.z))
        gaps = self.residuals.view(float) - rows.variances.ravel() * self.y.view(float)
        self._right = np.empty(self._order.size)
        self._right[self._place] = -np.append(forces, gaps)
        for own, child in zip(self._below, below, strict=True):
            self._right[self._place[own]] += child.right
        self._factor.forward(address(self._right))
        return Condensed(self._schur, self._right[self._place[self._border]])

    def _factorise(self, rows: Rows, below: Sequence[Condensed]) -> None:
        slopes: Sequence[Affine] = self._equations.network(), rows.rest
        every, first_row = np.arange(len(self._place)), 2 * len(self.z)
        entries = [(every, every, np.append(self._prior.repeat(2), -rows.variances))]
        for own, child in zip(self._below, below, strict=True):
            i, j = np.triu_indices(len(own))
            entries.append((own[i], own[j], child.matrix[i, j]))
        i, j = self._monitor_entries
        entries.append((i.ravel(), j.ravel(), np.zeros(i.size)))
        i, j = (self._readings[k] for k in self._neighbours)
        entries.append((i, j, np.zeros(i.size)))
        for part in slopes:
            entries.append((first_row + 2 * part.rows, part.columns, part.slopes.real))
            entries.append((first_row + 2 * part.rows + 1, part.columns, part.slopes.imag))
        i, j, values = map(np.concatenate, zip(*entries, strict=True))
        if not (self._pattern and all(map(np.array_equal, self._pattern, (i, j)))):
            self._pattern, self._factor = (
                (i, j),
                Factor(self._order, self._place[i], self._place[j]),
            )
        factor, self._factored_pu = self._factor, self.z[: len(self._area.nodes)].copy()
        factor.values[:] = sums(factor.places, values, len(factor.values))
        self._schur = np.zeros((len(self._border),) * 2)
        i, j = factor.schur_pattern
        self._schur[i, j] = self._schur[j, i] = factor.eliminate()

    @property
    def _monitor_entries(self) -> Ints:
        """(2, M, 4, 4) where the covariances of each limited voltage's two nodes lie."""
        monitors = self._area.monitors
        other = np.where(monitors.other == GROUND, monitors.node, monitors.other)
        own = (2 * np.column_stack([monitors.node, other])[:, :, None] + [0, 1]).reshape(-1, 4)
        return np.array(np.broadcast_arrays(own[:, :, None], own[:, None, :]))

    def step(self, at_border: Floats) -> tuple[float, list[Floats]]:
        """Returns the longest step of a voltage, and the step at each child's border."""
        self._right[self._place[self._border]] = at_border
        self._factor.backward(address(self._right))
        change = self._right[self._place]
        dz, dy = np.split(change.view(complex).copy(), [len(self.z)])
        length = abs(dz[: len(self._area.nodes)])
        dz[: len(length)] *= LONGEST_STEP_PU / np.maximum(length, LONGEST_STEP_PU)
        self.z += dz
        self.y += dy
        return float(length.max()), [change[own] for own in self._below]

    def invert(self, at_border: Floats) -> tuple[Floats, Precisions, list[Floats]]:
        """From the matrix's inverse at the border: the variance of each limited voltage (M,), the
        rows' precisions, and the inverse at the children's borders."""
        inverse = self._factor.inverse(at_border)[self._factor.places]
        diagonal, rest = np.split(inverse, [len(self._place)])
        blocks = []
        for own in self._below:
            i, j = np.triu_indices(len(own))
            blocks.append(block := np.empty((len(own),) * 2))
            block[i, j] = block[j, i] = rest[: len(i)]
            rest = rest[len(i) :]
        monitors, v_pu = self._area.monitors, np.append(self._factored_pu, 0)
        turn = monitors.scale * np.exp(1j * np.angle(v_pu[monitors.node] - v_pu[monitors.other]))
        slopes = np.column_stack([turn, -turn * (monitors.other != GROUND)]).view(float)
        covariances = rest[: 16 * len(turn)].reshape(-1, 4, 4)
        variances = np.einsum("mi,mij,mj->m", slopes, covariances, slopes)
        first, _ = self._neighbours
        between = sums(first, -rest[covariances.size :][: len(first)], len(self._readings))
        rows = -diagonal[2 * len(self.z) :].reshape(-1, 2)
        return variances.clip(0), Precisions(rows, between), blocks
