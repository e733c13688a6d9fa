"""The largest fair box of the devices' kW in which every limit holds."""

from typing import NamedTuple

import numpy as np

from voltfed.arrays import Floats
from voltfed.plant.plant import Plant
from voltfed_runner.analysis.corners import Corners, DivergedError
from voltfed_runner.analysis.sharing import RULES
from voltfed_runner.assembly.twins import Twins

AIM, SLACK = 0.3, 0.4
"""In a limit's tolerances: how far beyond it the worst corner is aimed, and how much further it may
end."""
LEAST_ROOM = 0.1
"""In tolerances: what is left of a limit that is all but broken at the least power."""
MOST_SHRINKING = 10
"""In one pass. The slopes at a corner that is far outside overstate what must go."""
SETTLED = 2e-3
"""Of the envelopes' sum."""
MOST_PASSES, FREE_PASSES = 40, 10
"""After the free ones an envelope may only shrink, which ends any swing between two corners."""


class Envelopes(NamedTuple):
    """(D,) each, as injections. They are NaN if there is no safe one."""

    min_kw: Floats
    max_kw: Floats
    limit: str
    """The limit that binds most, or that leaves no safe envelope; empty if none binds."""


def envelopes_at(twins: Twins, plant: Plant) -> Envelopes:
    """For `plant`'s present load step, with its taps and capacitors held where they are.

    Each envelope grows from the power nearest to zero that its device can have. The limits' worst
    corners give linear bounds on that growth, which are shared out, and tried again until they
    hold.
    """
    twin = twins.of(plant, {"control.horizon": None})
    twin.circuit.stop_controls()
    corners, state = Corners(twin), twin.plant.fleet.state
    low, high = state.low[:, 0].clip(-state.kva), state.high[:, 0].clip(None, state.kva)
    least = np.zeros(len(low)).clip(low, high)
    none = Envelopes(least + np.nan, least + np.nan, "")
    try:
        at_least = corners.solve(least)
    except DivergedError:
        return none._replace(limit="the power flow itself")
    if at_least.max() > 1:
        return none._replace(limit=corners.name(int(at_least.argmax())))

    share_out = RULES[twins.scenario.cost.fairness or "proportional"]
    size_kw = np.append(high - least, least - low)
    moves, most = size_kw > 1e-9, np.ones(len(size_kw))
    shares = most / 10
    for number_of_pass in range(MOST_PASSES):
        up_kw, down_kw = np.split(shares * size_kw, 2)
        try:
            worst = corners.worst(least - down_kw, least + up_kw, high - low)
        except DivergedError:
            most = shares = shares * 0.7
            continue
        aim = np.maximum(at_least[worst.rows] + LEAST_ROOM, AIM)
        by_share = np.hstack([worst.slopes, -worst.slopes]).clip(0) * size_kw
        used = by_share @ shares
        room = np.maximum(used - (worst.excess - aim), used / MOST_SHRINKING) + 1e-12
        is_safe = (worst.excess - aim <= SLACK).all()
        most = shares if number_of_pass >= FREE_PASSES else most
        wanted = np.zeros(len(shares))
        uses = (by_share * most / room[:, None])[:, moves]
        wanted[moves] = most[moves] * share_out(uses[uses.sum(axis=1) > 1], (most * size_kw)[moves])
        if is_safe and abs(wanted - shares) @ size_kw <= SETTLED * wanted @ size_kw:
            is_tight = (wanted[moves] < 1 - 1e-6).any() and len(used)
            limit = corners.name(int(worst.rows[(used / room).argmax()])) if is_tight else ""
            return Envelopes(least - down_kw, least + up_kw, limit)
        shares = wanted
    return Envelopes(least, least, "the search, which did not settle")
