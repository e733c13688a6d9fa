"""What devices can do, what it costs them, and how they answer a price."""

from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np

from voltfed.arrays import Floats, Ints
from voltfed.errors import InputError
from voltfed.network.devices import DeviceState
from voltfed.problem.decisions.projection import project
from voltfed.problem.plugins import load_plugin


class DeviceKind:
    """A convex set and a convex cost, for many devices at once.

    This class is the built-in kind. Subclass it and override `project` for another set, or `cost`
    and `respond` for another cost. Set-points are (D, 2), in kW and kvar injected.
    """

    def project(self, point: Floats, metric: Floats, state: DeviceState) -> Floats:
        """The feasible set-points that minimise ``sum(metric * (u - point)^2)``."""
        result = np.minimum(np.maximum(point, state.low), state.high)
        if (curved := state.curved).size:
            parts = (
                part[curved] for part in (metric, state.low, state.high, state.kva, state.q_per_p)
            )
            result[..., curved, :] = project(point[..., curved, :], *parts)
        return result

    def cost(self, setpoints: Floats, state: DeviceState) -> Floats:
        """(D,)"""
        squares = state.weight * (setpoints - state.preferred) ** 2
        paid = state.price * abs(setpoints[..., 0] - state.preferred[:, 0])
        return squares[..., 0] + squares[..., 1] + paid

    def respond(self, price: Floats, anchor: Floats, damping: Floats, state: DeviceState) -> Floats:
        """The feasible u that minimises ``cost(u) + price . u + sum(damping * (u - anchor)^2)``."""
        return self.project(*_unconstrained(price, anchor, damping, state), state)


def _unconstrained(
    price: Floats, anchor: Floats, damping: Floats, state: DeviceState
) -> tuple[Floats, Floats]:
    metric = state.weight + damping
    return state.preferred + (damping * (anchor - state.preferred) - price / 2) / metric, metric


BUILT_IN = DeviceKind()


@cache
def load_kind(reference: str) -> DeviceKind:
    """The kind that ``module:Class`` or ``path/to/file.py:Class`` names; "" is the built-in."""
    if not reference:
        return BUILT_IN
    kind = load_plugin(reference, DeviceKind, "device kind")
    if type(kind).cost is not DeviceKind.cost and type(kind).respond is DeviceKind.respond:
        raise InputError(f"{reference!r} has its own cost, so it needs its own respond too")
    return kind


@dataclass(frozen=True)
class Fleet:
    """D devices of any kinds, answering as one."""

    state: DeviceState
    kinds: tuple[str, ...] = ()
    """(D,) references for `load_kind`; empty if all are built in."""

    @cached_property
    def _custom(self) -> list[tuple[DeviceKind, Ints, DeviceState]]:
        names = np.array(self.kinds)
        groups = [(name, np.flatnonzero(names == name)) for name in sorted(set(self.kinds) - {""})]
        return [(load_kind(name), which, self.state.select(which)) for name, which in groups]

    @cached_property
    def _ones(self) -> Floats:
        return np.ones_like(self.state.weight)

    def select(self, which: Ints) -> "Fleet":
        kinds = tuple(self.kinds[k] for k in which) if self.kinds else ()
        return Fleet(self.state.select(which), kinds)

    def with_bounds(self, preferred: Floats, low: Floats, high: Floats) -> "Fleet":
        return Fleet(replace(self.state, preferred=preferred, low=low, high=high), self.kinds)

    def project(self, point: Floats) -> Floats:
        """(D, 2) the nearest feasible set-points."""
        metric = self._ones
        result = BUILT_IN.project(point, metric, self.state)
        for kind, which, state in self._custom:
            result[which] = kind.project(point[which], metric[which], state)
        return result

    def cost(self, setpoints: Floats) -> Floats:
        """(..., D) from (..., D, 2)."""
        result = BUILT_IN.cost(setpoints, self.state)
        for kind, which, state in self._custom:
            for case in np.ndindex(setpoints.shape[:-2]):
                result[case][which] = kind.cost(setpoints[case][which], state)
        return result

    def respond(self, price: Floats, anchor: Floats, damping: Floats) -> Floats:
        """As `DeviceKind.respond`, for one price (D, 2) or several (..., D, 2)."""
        result = BUILT_IN.respond(price, anchor, damping, self.state)
        for kind, which, state in self._custom:
            for case in np.ndindex(price.shape[:-2]):
                answer = kind.respond(price[case][which], anchor[which], damping[which], state)
                result[case][which] = answer
        return result

    def descend(self, setpoints: Floats, price: Floats, step: Floats | float) -> Floats:
        """One projected gradient step on ``cost + price . u``; a proximal one for custom kinds.

        `step` is a number, or (D, 2).
        """
        own = self.state
        metric = self._ones / step
        gradient = 2 * own.weight * (setpoints - own.preferred) + price
        result = BUILT_IN.project(setpoints - step * gradient, metric, own)
        for kind, which, state in self._custom:
            result[which] = kind.respond(price[which], setpoints[which], metric[which] / 2, state)
        return result
