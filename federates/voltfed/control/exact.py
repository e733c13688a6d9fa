"""The exact gradient: the power-flow equations' Jacobian, split at the regions' roots.

The equations are ``F(V, u) = Y V - I(V, u) - I_source = 0`` in per unit. Real and imaginary parts
alternate in every real vector here, and ``A dV = B du`` is their linearisation.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from voltfed.arrays import Complexes, Floats, Ints
from voltfed.control import roots
from voltfed.control.measurement import Measurement
from voltfed.errors import RunError
from voltfed.network.area import Area
from voltfed.network.feeder import GROUND, LEAK_KW, reachable


class _Pattern:
    """A real sparse matrix made of 2 x 2 blocks whose places are fixed and whose values change."""

    def __init__(self, rows: Ints, columns: Ints, shape: tuple[int, int]) -> None:
        """Blocks with a negative row or column are left out; those in one place add up."""
        self._keep = np.flatnonzero((rows >= 0) & (columns >= 0))
        places, block = np.unique(
            rows[self._keep] * shape[1] + columns[self._keep], return_inverse=True
        )
        row, column = np.divmod(places, max(shape[1], 1))
        first = np.searchsorted(row, np.arange(shape[0] + 1))
        upper = 2 * (first[row] + np.arange(len(places)))
        lower = upper + 2 * np.diff(first)[row]
        slots = np.array([upper, upper + 1, lower, lower + 1])
        self._slot = slots[:, block].ravel()
        indices = np.empty(slots.size, np.int32)
        indices[slots] = 2 * column + np.array([[0], [1], [0], [1]])
        starts = np.append(0, np.cumsum(np.repeat(2 * np.diff(first), 2))).astype(np.int32)
        self.matrix = sparse.csr_array(
            (np.zeros(slots.size), indices, starts), (2 * shape[0], 2 * shape[1])
        )

    def fill(self, direct: Complexes, conjugate: Complexes) -> sparse.csr_array:
        """The matrix of ``z -> direct z + conjugate conj(z)``, block by block."""
        plus, minus = (direct + conjugate)[self._keep], (direct - conjugate)[self._keep]
        values = np.concatenate([plus.real, -minus.imag, plus.imag, minus.real])
        self.matrix.data[:] = np.bincount(self._slot, values, len(self.matrix.data))
        return self.matrix


class _Jacobian:
    """An area's A, B and output matrix, with its nodes ordered leaves first so that A has no fill.

    Each complex equation is divided by its diagonal admittance, except at the ports, which the RC
    and the CC must scale alike. That keeps the pivots on the diagonal despite micro-ohm switches.
    """

    def __init__(self, area: Area, extra: tuple[Ints, Ints]) -> None:
        self._area, self._extra = area, extra
        self.size = size = len(area.nodes)
        self.place = np.append(size - 1 - np.arange(size), GROUND)
        legs = area.injections
        start, stop = self.place[legs.leg_from], self.place[legs.leg_to]
        self._leg_rows = np.concatenate([start, stop, start, stop])
        self._leg_columns = np.concatenate([start, stop, stop, start])
        device = np.full(len(legs.names), -1)
        device[area.devices] = np.arange(len(area.devices))
        self._input_rows = np.concatenate([start, stop])
        self._input = _Pattern(
            self._input_rows, np.tile(device[legs.leg_element], 2), (size, len(area.devices))
        )
        self._monitors = area.monitors.matrix(size)
        entries = self._monitors.tocoo()
        self._monitor_rows, self._monitor_scale = entries.row, entries.data
        columns = (2 * self.place[entries.col][:, None] + [0, 1]).ravel()
        self.output = sparse.csr_array(
            (np.zeros(len(columns)), columns, 2 * self._monitors.indptr),
            (entries.shape[0], 2 * size),
        )
        self.input = self._input.matrix
        self.input_t, self.output_t = self.input.T, self.output.T  # Views of the same values.
        self._y: sparse.csr_array | None = None

    def _take_network(self, y: sparse.csr_array) -> None:
        area = self._area
        self._y = y
        start, stop = area.injections.leg_from, area.injections.leg_to
        links = y
        if (between := (start != GROUND) & (stop != GROUND)).any():
            ends = start[between], stop[between]
            links = abs(y) + sparse.csr_array((np.ones(between.sum()), ends), y.shape)
        dead = ~reachable(links, area.sources if area.upstream is None else area.ports)
        entries = (y + sparse.diags_array(LEAK_KW + dead * (1 + abs(y.diagonal())))).tocoo()
        scale = 1 / entries.diagonal()
        scale[area.ports] = 1
        self._scale = np.append(scale[::-1], 0)
        self._rows = np.concatenate([self.place[entries.row], self._leg_rows, self._extra[0]])
        columns = np.concatenate([self.place[entries.col], self._leg_columns, self._extra[1]])
        self._admittance = entries.data
        self._system = _Pattern(self._rows, columns, (self.size, self.size))

    def update(
        self, measurement: Measurement, extra: tuple[Complexes, Complexes]
    ) -> sparse.csr_array:
        """Set `input` and `output`, and return A with the `extra` blocks added."""
        if measurement.conditions.y_pu is not self._y:
            self._take_network(measurement.conditions.y_pu)
        volts, power, slope, share = measurement.conditions.leg_powers(
            self._area, measurement.setpoints, measurement.v_pu
        )
        size = abs(volts)
        direct = -np.conj(slope) / (2 * size)
        conjugate = (np.conj(power) - np.conj(slope) * size / 2) / np.conj(volts) ** 2
        per_kva = share[:, 0] / np.conj(volts)
        per_kva = np.concatenate([per_kva, -per_kva]) * self._scale[self._input_rows]
        self._input.fill(np.zeros_like(per_kva), per_kva)
        phasors = self._monitors @ measurement.v_pu
        self.output.data[:] = (2 * phasors[self._monitor_rows] * self._monitor_scale).view(float)
        scale = self._scale[self._rows]
        none = np.zeros_like(self._admittance)
        return self._system.fill(
            np.concatenate([self._admittance, direct, direct, -direct, -direct, extra[0]]) * scale,
            np.concatenate([none, conjugate, conjugate, -conjugate, -conjugate, extra[1]]) * scale,
        )


class _Factor:
    """Of A's transpose: SuperLU solves its own matrix faster for many columns, as duals come, and
    the transposed one faster for a single column, as a change of set-points comes."""

    def __init__(self, matrix: sparse.csr_array, area: Area) -> None:
        try:
            self._lu = splu(
                matrix.T, permc_spec="NATURAL", diag_pivot_thresh=0.01, relax=1, panel_size=1
            )
        except RuntimeError as error:
            raise RunError(f"{area.name}: the power-flow Jacobian is singular ({error})") from error

    def solve(self, right: Floats) -> Floats:
        return self._lu.solve(right, "T")

    def solve_transposed(self, right: Floats) -> Floats:
        return self._lu.solve(right)


class ExactRegion:
    """A region's side: it eliminates its interior, and the CC sees only its root's nodes."""

    def __init__(self, area: Area) -> None:
        self._area = area
        self._jacobian = _Jacobian(area, (area.ports[:0], area.ports[:0]))
        self._inner = 2 * (len(area.nodes) - len(area.ports))
        self._ports = (2 * self._jacobian.place[area.ports][:, None] + [0, 1]).ravel()

    def update(self, measurement: Measurement) -> Floats:
        """Factorise A with the ports' equations replaced by ``dV = x``."""
        none = np.zeros(0, complex)
        matrix = self._jacobian.update(measurement, (none, none))
        start = matrix.indptr[self._inner]
        rows = np.repeat(np.arange(len(self._ports)), np.diff(matrix.indptr[self._inner :]))
        columns = matrix.indices[start:]
        equations = np.zeros((matrix.shape[0], len(self._ports)), order="F")
        equations[columns, rows] = matrix.data[start:]
        matrix.data[start:] = rows + self._inner == columns
        self._factor = _Factor(matrix, self._area)
        weights = self._factor.solve_transposed(equations[:, self._ports - self._inner])
        schur = weights[self._ports].T.copy()
        weights *= -1
        weights[self._ports] = np.eye(len(self._ports))
        self._port_rows = (self._jacobian.input_t @ weights).T
        self._schur, self._measurement = schur, measurement
        return schur

    def port_rows(self) -> Floats:
        return self._port_rows

    def forward(self, du: Floats, x: Floats) -> Floats:
        right = self._jacobian.input @ du
        right[self._ports] = x
        return self._jacobian.output @ self._factor.solve(right)

    def rows(self, duals: Floats) -> tuple[Floats, Floats]:
        weights = self._factor.solve_transposed(self._jacobian.output_t @ duals)
        sums = weights[self._ports]
        weights[self._inner :] = 0
        return self._jacobian.input_t @ weights, sums

    def sums(self, duals: Floats) -> Floats:
        return self.rows(duals)[1]

    def prices(self, duals: Floats, port_prices: Floats) -> Floats:
        return self.rows(duals)[0] + self._port_rows.T @ port_prices

    def root_sums(self, sums: Floats, port_prices: Floats) -> Floats:
        slopes, ports = (sums - port_prices @ self._schur).view(complex), self._area.ports
        v_pu, flows_kva = self._measurement.v_pu[ports], self._measurement.flows_kva[ports]
        return roots.weighted_sums(slopes, -port_prices.view(complex), v_pu, flows_kva)


class ExactCentral:
    """The CC's side: the reduced tree, with each region's Schur complement at its root."""

    def __init__(self, area: Area) -> None:
        self._area = area
        counts = area.port_counts
        region = np.repeat(np.arange(len(counts)), counts)
        rows, columns = np.nonzero(region[:, None] == region)
        place = len(area.nodes) - 1 - area.ports
        self._jacobian = _Jacobian(area, (place[rows], place[columns]))
        self._ports: Ints = (2 * place[:, None] + np.arange(2)).ravel()

    def update(self, measurement: Measurement, schur: list[Floats]) -> None:
        cells = [
            (block if block.size else np.zeros((2 * n, 2 * n))).reshape(n, 2, n, 2)
            for block, n in zip(schur, self._area.port_counts, strict=True)
        ]
        flat = [cell.transpose(0, 2, 1, 3).reshape(-1, 4) for cell in cells]
        a, b, c, d = np.concatenate([np.zeros((0, 4)), *flat]).T
        extra = ((a + d + 1j * (c - b)) / 2, (a - d + 1j * (c + b)) / 2)
        self._factor = _Factor(self._jacobian.update(measurement, extra), self._area)
        self._v_pu = measurement.v_pu[self._area.ports]

    def forward(self, du: Floats, w: Floats) -> tuple[Floats, Floats]:
        right = self._jacobian.input @ du
        right[self._ports] += w
        change = self._factor.solve(right)
        return self._jacobian.output @ change, change[self._ports]

    def prices(self, duals: Floats, sums: Floats) -> tuple[Floats, Floats]:
        right = self._jacobian.output_t @ duals
        right[self._ports] += sums
        weights = self._factor.solve_transposed(right)
        return self._jacobian.input_t @ weights, weights[self._ports]

    def root_prices(self, port_prices: Floats, sums: Floats) -> Floats:
        return roots.as_kw_and_kvar(roots.price_per_kva(-port_prices.view(complex), self._v_pu))
