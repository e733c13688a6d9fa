"""The boundary of what a feeder can draw at its source, by a price that is turned around."""

import cmath
import math
from collections.abc import Callable
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from voltfed.errors import RunError
from voltfed.parties.records import RoundRecord, StepRecord
from voltfed.plant.plant import Plant
from voltfed.problem import Cost, OperatingPoint, Term
from voltfed.problem.decisions.powers import ranges
from voltfed_runner.assembly.one_step import LastRecords, run_step
from voltfed_runner.assembly.twins import Twins
from voltfed_runner.explain.trials import meets_limits

FIRST_DIRECTIONS, MOST_DIRECTIONS = 16, 48
CLOSE = 2e-3
"""The polygon is refined until the region can reach no further beyond it than this share of its
width."""
MOST_REQUESTS = 6
NEARLY_PU = 1e-3
OVER_COSTS = 300.0
"""The price on the import, over that of the dearest kW of any device. So the devices' own costs
only choose among the ways to reach a point."""
ONE_STEP: dict[str, Any] = {
    "control.method": "newton",
    "control.horizon": None,
    "cost.fairness": None,
}


class Direction(Cost):
    """Pays `price` for each kVA that the import goes at `angle`, in the plane of kW and kvar."""

    def __init__(self, angle: float, price: float) -> None:
        self._turn, self._price = cmath.rect(price, -angle), price

    def term(self, point: OperatingPoint) -> Term:
        reach = (point.head_kva * self._turn).real if len(point.area.sources) else None
        return Term("direction", None if reach is None else -reach, price_kw=self._price)


class Point(NamedTuple):
    head_kw: float
    head_kvar: float
    cost: float
    angle_deg: float
    """The direction in which it is the furthest."""

    @property
    def kva(self) -> complex:
        return complex(self.head_kw, self.head_kvar)


class _Rounds(LastRecords):
    """Keeps the import of the round that was nearest its voltage limits, and then furthest at
    `angle`. Where that means the most losses the problem is concave, and the rounds may circle."""

    def __init__(self, plant: Plant, angle: float) -> None:
        self._plant, self._turn = plant, cmath.rect(1, -angle)
        self.best = (math.inf, 0.0, 0j)

    def round(self, record: RoundRecord) -> None:
        super().round(record)
        (low, high), kva = self._plant.limits, self._plant.circuit.head_kva()
        outside_pu = np.fmax.reduce(np.fmax(low - record.v_pu, record.v_pu - high))
        own = (max(outside_pu, NEARLY_PU), -(kva * self._turn).real, kva)
        self.best = own if own[:2] < self.best[:2] else self.best


def furthest_of(twins: Twins, plant: Plant) -> Callable[[float], Point | None]:
    """For an angle, the feeder's furthest point that way, which has yet to be `delivered`."""
    state, orders = plant.fleet.state, plant.orders
    marginal = (2 * state.weight * ranges(state)).max(axis=1) + state.price
    price = OVER_COSTS * (
        marginal.max(initial=0) + abs(orders.energy_price) + orders.loss_price or 1
    )
    own = [part.model_dump(mode="json") for part in twins.scenario.cost.own]
    needs_regions = any(table.in_regions_only for table in twins.scenario.devices)
    alone = {} if needs_regions else {"regions": {"count": 0}}  # The same optimum, sooner.

    def furthest(angle: float) -> Point | None:
        direction = {"kind": f"{__name__}:Direction", "options": {"angle": angle, "price": price}}
        try:
            twin = twins.of(plant, {**ONE_STEP, **alone, "cost.own": [*own, direction]})
            record = run_step(twin, plant.step, rounds := _Rounds(twin.plant, angle))
        except RunError:
            return None
        cost = record.cost - record.costs["direction"]
        kva = complex(record.head_kw, record.head_kvar) if meets_limits(record) else rounds.best[-1]
        return Point(kva.real, kva.imag, cost, math.degrees(angle))

    return furthest


def delivered(solve: Callable[[dict[str, Any]], StepRecord], point: Point) -> Point | None:
    """What the feeder gives when it is asked for `point`, at its least cost. `solve` runs it
    with some overrides.

    A price can lead to a point that only one arrangement reaches, such as the one that wastes most
    in losses, or that is just outside a limit. The point then moves to what the optimiser finds.
    """
    for _ in range(MOST_REQUESTS):
        asked = {"limits.head_kw": [point.head_kw] * 2, "limits.head_kvar": [point.head_kvar] * 2}
        record = solve({**ONE_STEP, **asked, "limits.soft": ["head"]})
        if meets_limits(record):
            return point._replace(cost=record.cost)
        point = Point(record.head_kw, record.head_kvar, record.cost, point.angle_deg)
    return None


def boundary(
    furthest: Callable[[float], Point | None], progress: Callable[[int, int], None]
) -> list[Point]:
    """Between two neighbours the region lies within their tangents, so a new direction is tried
    where those meet furthest from the chord."""
    found: dict[float, Point | None] = {}
    angles = (2 * math.pi * np.arange(FIRST_DIRECTIONS) / FIRST_DIRECTIONS).tolist()
    while angles and len(found) < MOST_DIRECTIONS:
        found[angles[0]] = furthest(angles[0])
        progress(len(found), MOST_DIRECTIONS)
        points = [point for _, point in sorted(found.items()) if point]
        angles = angles[1:] or _next_angle(points, found)
    return points


def distinct(points: list[Point]) -> list[Point]:
    """A corner of the region is the furthest point in several directions."""
    least_kva = 1e-5 * _width(points)
    return points[:1] + [b for a, b in pairwise(points) if abs(a.kva - b.kva) > least_kva]


def _width(points: list[Point]) -> float:
    return max((abs(a.kva - b.kva) for a in points for b in points), default=0.0)


def _next_angle(points: list[Point], tried: dict[float, Point | None]) -> list[float]:
    gaps = []
    for a, b in zip(points, [*points[1:], *points[:1]], strict=True):
        turn = math.radians(b.angle_deg - a.angle_deg) % (2 * math.pi)
        normal = cmath.phase((b.kva - a.kva) * -1j * cmath.rect(1, -math.radians(a.angle_deg)))
        angle = (math.radians(a.angle_deg) + normal) % (2 * math.pi)
        if 0 < normal < turn < math.pi and all(abs(angle - other) > 1e-3 for other in tried):
            height = (
                abs(b.kva - a.kva) * math.sin(normal) * math.sin(turn - normal) / math.sin(turn)
            )
            gaps.append((height, angle))
    return [angle for height, angle in sorted(gaps)[-1:] if height > CLOSE * _width(points)]
