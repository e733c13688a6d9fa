"""The limits that the CC has in play during one plan, and the dual's Hessian on them."""

import numpy as np

from voltfed.arrays import Floats, Ints
from voltfed.control.basis import Basis
from voltfed.control.gradient import CentralGradient
from voltfed.control.newton_area import AreaPlan
from voltfed.network.area import Area

OWN = -1
"""The owner of the CC's own rows."""


class WorkingSet:
    """m limits, with how each reaches the CC's devices and every region's root.

    A region's limits reach both through its root alone. So the CC's basis has a row for each of its
    own limits, and 2P for a region however many of that region's limits bind.
    """

    def __init__(
        self, area: Area, gradient: CentralGradient, plan: AreaPlan, ports: list[slice]
    ) -> None:
        self._gradient, self._plan, self._ports = gradient, plan, ports
        self._monitors = len(area.monitors.names)
        self.owner: Ints = np.zeros(0, np.int64)
        self.duals: Floats = np.zeros(0)
        self.group: Floats = np.zeros(0)
        self.port_rows: Floats = np.zeros((0, 2 * len(area.ports)))
        self._basis = Basis(len(area.devices))
        self._port_basis = self.port_rows
        self._mix = np.zeros((0, 0))
        """(m, r) each limit in terms of the basis."""
        self._roots: dict[int, slice] = {}

    def of(self, owner: int) -> Ints:
        return np.flatnonzero(self.owner == owner)

    def extend(self, own: Ints, added: dict[int, list[Floats]]) -> None:
        """Add the CC's `own` rows, and each region's from their sums and descriptions."""
        added = {k: parts for k, parts in added.items() if len(parts[1])}
        if not own.size and not added:
            return
        width, first = self.port_rows.shape[1], len(self._port_basis)
        for selection in self._plan.selections(own):
            self._widen(selection, np.zeros((width, selection.shape[1])))
        for k in (k for k in added if k not in self._roots):
            unit = np.eye(width)[:, self._ports[k]]
            self._roots[k] = self._widen(np.zeros((self._monitors, unit.shape[1])), unit)

        counts = [len(own), *(len(described) for _, described in added.values())]
        owner = np.repeat([OWN, *added], counts)
        mix = np.zeros((len(self.owner) + len(owner), len(self._port_basis)))
        mix[: len(self.owner), :first] = self._mix
        new, self._mix = mix[len(self.owner) :], mix
        new[: len(own), first : first + len(own)] = np.eye(len(own))
        for k, (sums, _) in added.items():
            new[owner == k, self._roots[k]] = sums
        described = np.concatenate([self._plan.describe(own), *(added[k][1] for k in added)])
        self.owner = np.concatenate([self.owner, owner])
        self.duals = np.concatenate([self.duals, described[:, 0]])
        self.group = np.concatenate([self.group, described[:, 1] * (len(self._ports) + 1) + owner])
        self.port_rows = np.concatenate([self.port_rows, new @ self._port_basis])

    def _widen(self, duals: Floats, sums: Floats) -> slice:
        """Add the prices of each column to the basis, and return their place in it."""
        own_rows, port_rows = self._gradient.prices(duals, sums)
        self._basis.add(own_rows.T)
        start, self._port_basis = len(self._port_basis), np.vstack([self._port_basis, port_rows.T])
        return slice(start, len(self._port_basis))

    def own_price(self, duals: Floats) -> Floats:
        """(2D,) what `duals` (m,) put on the CC's devices."""
        return duals @ self._mix @ self._basis.rows

    def hessian(self, grams: dict[int, Floats]) -> Floats:
        """(m, m) minus the dual's second derivative, from each region's Gram matrix."""
        hessian = np.zeros((len(self.owner),) * 2)
        if self._basis.rows.size:
            hessian += self._mix @ self._basis.gram(self._plan.elasticity()) @ self._mix.T
        half = np.zeros_like(self.port_rows)
        for k, gram in grams.items():
            ports, own = self._ports[k], self.of(k)
            size = ports.stop - ports.start
            half[:, ports] = self.port_rows[:, ports] @ gram[:size, :size] / 2
            half[own, ports] += gram[size:, :size]
            hessian[np.ix_(own, own)] += gram[size:, size:]
        cross = half @ self.port_rows.T
        return hessian + cross + cross.T
