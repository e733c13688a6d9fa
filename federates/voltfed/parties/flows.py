"""What follows from a power flow's voltages: loading, losses, and the limits other than voltage."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from voltfed.arrays import Complexes, Floats
from voltfed.network.area import Share
from voltfed.network.feeder import Branch, Feeder
from voltfed.parties.assessment import Assessor
from voltfed.parties.records import Branches, LimitRows, LimitValues
from voltfed.problem.limits.base import Bounds
from voltfed.problem.point import OperatingPoint

_RATED = ("line.", "transformer.", "autotrans.")


@dataclass(frozen=True)
class Network:
    """The taps, switches and orders of one moment, to judge voltages by then or later."""

    conductor_change: sparse.csr_array | None
    points: dict[int, OperatingPoint]
    """Of each area that has limits."""
    amps_error: Complexes | None = None
    """(C,) what a state estimate adds to the currents."""


class Flows:
    def __init__(self, feeder: Feeder, assessor: Assessor, shares: Sequence[Share]) -> None:
        self._feeder, self._assessor, self._shares = feeder, assessor, shares
        self._conductors = conductors = assessor.conductors
        self._starts = np.flatnonzero(np.diff(conductors.branch, prepend=-1))
        amps = conductors.normal_amps
        self._per_amp = np.divide(1, amps, out=np.full(len(amps), np.nan), where=amps > 0)
        self._rated = np.flatnonzero([name.startswith(_RATED) for name in conductors.branches])
        rated = [feeder.branches[k] for k in self._rated]
        far_bus = np.maximum.reduceat(np.append(feeder.node_bus, 0)[conductors.node], self._starts)
        self.branches = Branches(
            tuple(branch.name for branch in rated),
            far_bus[self._rated],
            np.array([branch.normal_amps for branch in rated], float),
            np.array([branch.rating_assumed for branch in rated], bool),
        )
        by_area = self._bounds(self.network(), feeder.no_load_pu, 0j)
        edges = np.cumsum([0, *(sum(len(b.names) for b in own) for own in by_area.values())])
        self.rows_of = {k: slice(*edges[n : n + 2]) for n, k in enumerate(by_area)}
        """Each area's rows of `limit_rows`."""
        rows = [(b.kind, name, b.unit) for own in by_area.values() for b in own for name in b.names]
        self.limit_rows = LimitRows()
        if rows:
            kinds, names, units = zip(*rows, strict=True)
            index = {bus: k for k, bus in enumerate(feeder.buses)}
            places = (name.rpartition("@")[2].partition(".")[0] for name in names)
            buses = np.array([index.get(place, 0) for place in places])
            self.limit_rows = LimitRows(kinds, names, units, buses)

    def network(self) -> Network:
        """As the plant is now."""
        assessor = self._assessor
        points = {k: assessor.point(k) for k, own in enumerate(assessor.problems) if own.limits}
        return Network(assessor.conductor_change(), points)

    def with_moved(
        self, network: Network, moved: Sequence[Branch], amps_error: Complexes | None
    ) -> Network:
        """With `moved` as the branches' changes of admittance since the feeder was read."""
        change, points = self._conductors.change(moved), {}
        for k, point in network.points.items():
            own, nodes = self._shares[k].conductors, self._shares[k].nodes
            errors = None if amps_error is None else amps_error[own]
            points[k] = replace(point, conductor_change=change[own][:, nodes], amps_error=errors)
        return Network(change, points, amps_error)

    def loading(self, network: Network, v_pu: Complexes) -> tuple[Floats, Floats, float]:
        """Each of `branches`' loading and kW lost, and the whole network's losses in kW."""
        conductors, volts = self._conductors, v_pu * self._feeder.base_v
        amps = conductors.amps(volts, network.conductor_change)
        amps = amps if network.amps_error is None else amps + network.amps_error
        loading = np.fmax.reduceat(abs(amps) * self._per_amp, self._starts)
        watts = (np.append(volts, 0)[conductors.node] * amps.conj()).real * conductors.lossy
        lost_kw = np.add.reduceat(watts, self._starts) / 1e3
        return loading[self._rated], lost_kw[self._rated], float(lost_kw.sum())

    def limits(
        self, network: Network, v_pu: Complexes, head_kva: complex, multipliers: Floats
    ) -> LimitValues | None:
        """`multipliers` (R,) are positive at an upper side, and negative at a lower."""
        if not self.limit_rows.names:
            return None
        bounds = [b for own in self._bounds(network, v_pu, head_kva).values() for b in own]
        value, low, high, tolerance = np.hstack([[b.value, *b.sides, b.tolerances] for b in bounds])
        lower, upper = np.maximum(-multipliers, 0), np.maximum(multipliers, 0)
        return LimitValues(value, low, high, tolerance, lower, upper)

    def _bounds(
        self, network: Network, v_pu: Complexes, head_kva: complex
    ) -> dict[int, list[Bounds]]:
        found = {}
        for k, point in network.points.items():
            each_kva = head_kva / np.count_nonzero(self._feeder.source_amps)
            source_kva = np.full(len(point.area.sources), each_kva)
            point = replace(point, v_pu=v_pu[self._shares[k].nodes], source_kva=source_kva)
            found[k] = [limit.bounds(point) for limit in self._assessor.problems[k].limits]
        return found
