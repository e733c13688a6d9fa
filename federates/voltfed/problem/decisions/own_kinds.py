"""Devices of a user's own kind, which offer only `project`, `cost` and `respond`.

Each is a mixture of a few feasible points, ``u = sum share_k u_k``, at the mixture of their costs.
By convexity that is feasible, and costs no less than u does. The points lie in two rings about the
last solution, and the rings close in from one solve to the next. What `respond` could still gain at
the solution's prices bounds the error (Dantzig and Wolfe's bound).
"""

import numpy as np

from voltfed.arrays import Floats, Ints
from voltfed.problem.affine import Affine
from voltfed.problem.decisions.devices import Fleet
from voltfed.problem.programme import Programme

_SPOKES = np.exp(2j * np.pi * np.arange(8) / 8)
_RINGS = (
    np.concatenate([_SPOKES * np.exp(1j * np.pi / 8) / 4, _SPOKES * 2**0.5])
    .view(float)
    .reshape(-1, 1, 2)
)
POINTS = len(_RINGS) + 2
"""Beside the rings: their centre, and the device's answer to the last prices."""


class OwnKinds:
    """The n devices of an area that have a kind of their own, through the solves of one period."""

    def __init__(self, fleet: Fleet, setpoints: Floats) -> None:
        self._fleet = fleet
        self._size = np.maximum(np.hypot(*(fleet.state.high - fleet.state.low).T), 1e-3)[:, None]
        self._centre = fleet.project(setpoints)
        self._radius = np.ones_like(self._size)
        self._answer = self._respond(np.zeros_like(setpoints))

    def _respond(self, price: Floats) -> Floats:
        return self._fleet.respond(price, self._centre, 1e-9 / self._size * np.ones(2))

    def unknowns(self, programme: Programme, fronts: Ints) -> Ints:
        """(n, 2) the unknowns for their kW and kvar, each in the right place of its front."""
        own = programme.unknowns(np.repeat(fronts[:, None], POINTS + 5, axis=1))
        self._shares, self._whole = own[:, :POINTS], own[:, -1]
        self._multipliers = own[:, [POINTS + 1, POINTS + 3]]
        return own[:, [POINTS, POINTS + 2]]

    def pose(self, programme: Programme, p_kw: Affine, q_kvar: Affine, weight: float) -> None:
        fleet, count = self._fleet, len(self._centre)
        around = (
            fleet.project(self._centre + self._radius * self._size * spoke) for spoke in _RINGS
        )
        points = np.array([self._centre, self._answer, *around])
        costs = fleet.cost(points)
        shares = Affine.unknowns(self._shares.T.ravel())
        device = np.tile(np.arange(count), POINTS)
        programme.minimise(shares * (weight * (costs - costs[0])).ravel())
        programme.constant += weight * costs[0].sum()
        programme.constrain("mixture", -shares)
        programme.equations(shares.sum(device, count) - 1, self._whole)
        for axis, power in enumerate((p_kw, q_kvar)):
            offsets = (points - self._centre)[:, :, axis].ravel()
            mixed = (shares * offsets).sum(device, count) + self._centre[:, axis]
            programme.equations(mixed - power, self._multipliers[:, axis])
        self._costs, self._weight = costs, weight

    def unresolved(self, solution: Floats, setpoints: Floats) -> float:
        """What the devices could still gain at the solution's prices, from its `setpoints`."""
        price = solution[self._multipliers] / self._weight
        mixed = (solution[self._shares].T * self._costs).sum()
        answer = self._respond(price)
        self._solved = setpoints, answer
        best = self._fleet.cost(answer).sum() + (price * (answer - setpoints)).sum()
        return self._weight * max(mixed - best, 0.0)

    def refine(self) -> None:
        """Close in on the solution that `unresolved` was last given."""
        setpoints, self._answer = self._solved
        moved = np.hypot(*(setpoints - self._centre).T)[:, None] / self._size
        self._centre = self._fleet.project(setpoints)
        wanted = np.hypot(*(self._answer - self._centre).T)[:, None] / self._size
        self._radius = np.clip(np.maximum(moved / 2, wanted), self._radius / 5, 1).clip(1e-5)
