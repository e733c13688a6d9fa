"""The paper's linear or improved gradient, as a programme's network equations.

With S the change of injection below a node, and u that of the linear model's squared voltage,

    S_j = ds_j + sum of S below j        u_j = u_i + Re(Z S)        dv_j = above u_i + Re(own Z S)

where `above` and `own` are the improved gradient's factors, and 1 for the linear one.
"""

import numpy as np
from scipy import sparse

from voltfed.arrays import Complexes, Floats, Ints
from voltfed.control.linear import RadialSums
from voltfed.control.measurement import Conditions, Measurement
from voltfed.control.optimiser.power_flow import PowerFlow, State
from voltfed.network.area import Area
from voltfed.problem.affine import Affine
from voltfed.problem.programme import Programme


class RadialFlow(PowerFlow):
    """The model has no angles. A voltage is stood on the imaginary axis, so that the unknown for
    its imaginary part is its size, and the one for its real part is free to be u."""

    width = 8

    def __init__(self, area: Area, improved: bool) -> None:
        super().__init__(area)
        self._sums = RadialSums(area, improved)

    def voltages(self, measurement: Measurement) -> Complexes:
        self._sums.update(measurement)
        size = np.ones(len(self.area.nodes))
        size[self.area.monitors.node] = np.sqrt(np.maximum(measurement.v_squared, 1e-4))
        return np.asarray(1j * size)

    def pose(
        self, programme: Programme, nodes: Ints, columns: Ints, conditions: Conditions,
        state: State, outside: Complexes | None, alone: bool,
    ) -> None:  # fmt: skip
        area, sums, place, size = self.area, self._sums, self._sums.place, len(nodes)
        assert area.radial is not None
        p, q, u, rise = (Affine.unknowns(nodes[:, k]) for k in (0, 2, 4, 6))
        below, powers = p + 1j * q, columns[2 * size :].reshape(-1, 2)
        devices = Affine.unknowns(powers[:, 0]) + 1j * Affine.unknowns(powers[:, 1])
        own = np.ones(size)
        own[area.root] = alone  # The area above has the root's own terms.
        child = np.flatnonzero(area.radial.parent >= 0)
        up = sparse.csr_array(
            (np.ones(len(child)), (area.radial.parent[child], child)), (size, size)
        )
        balance = below * own - _times(up, below) - _times(sums.devices[place], devices)
        drop = _times(sums.drop[place][:, place], below)
        path = u * own - _times(up.T, u) - drop.real
        if alone and area.upstream is not None:
            above = RadialSums(area.upstream, improved=False)
            at_root = _times(above.drop[above.place][:, above.place], below[area.root])
            path -= at_root.real.sum(area.root, size)
        by_path, by_own = np.zeros(size), np.zeros(size, complex)
        by_path[area.monitors.node], by_own[area.monitors.node] = sums.above, sums.own
        output = rise * own - ((u - drop.real) * by_path + (drop * by_own).real) / (
            2 * abs(state.v_pu)
        )
        for k, zero in enumerate((balance.real, balance.imag, path, output)):
            programme.equations(zero, nodes[:, 2 * k + 1])

    def origin(self, measurement: Measurement, offset_pu: Complexes) -> Floats:
        flows = np.asarray(measurement.flows_kva)[:, None].view(float)
        origin = np.zeros((2, len(flows), self.width))
        origin[0, :, 0:4:2], origin[0, :, 4] = -flows, abs(measurement.v_pu) ** 2
        origin[1, :, 1:4:2] = flows
        return origin

    def prices(self, state: State) -> Floats:
        if state.multipliers is None:
            return super().prices(state)
        return self.node_prices(state, self.area.monitors.node)

    def node_prices(self, state: State, nodes: Ints) -> Floats:
        assert state.multipliers is not None
        return state.multipliers[nodes].view(float).reshape(-1, 2)

    def root_sums(self, slopes: Floats, state: State, measurement: Measurement) -> Floats:
        by_square = slopes[:, 4] + slopes[:, 6] / (2 * abs(state.v_pu[self.area.root]))
        return np.column_stack([by_square, 0 * by_square])


def _times(matrix: sparse.sparray, vector: Affine) -> Affine:
    """For a `vector` whose entries are in as many runs over its rows as it has unknowns a row."""
    entries = matrix.tocoo()
    columns, slopes = (
        part.reshape(-1, len(vector) or 1)[:, entries.col]
        for part in (vector.columns, vector.slopes)
    )
    rows = np.tile(entries.row, len(columns)).astype(np.int64)
    return Affine(matrix @ vector.value, rows, columns.ravel(), (slopes * entries.data).ravel())
