"""What travels up and down the tree of controllers while they plan. None of it names a device."""

from collections.abc import Sequence
from enum import IntEnum
from functools import cache
from typing import NamedTuple, TypeVar

import numpy as np

from voltfed.arrays import Bools, Floats

KINDS_OF_LIMIT = ("voltage", "current", "kva", "unbalance", "head_kw", "head_kvar", "own")
"""Each has a worst violation of its own, which control may not make worse."""


class Summary(NamedTuple):
    """An area and all below it, at a measurement. Costs are per hour. A violation is in pu for a
    voltage, and for another limit is scaled so that its tolerance is a voltage's."""

    round: float = 0.0
    """The oldest measurement, negated, so that the largest is the one to keep."""
    applied_round: float = 0.0
    changed_round: float = 0.0
    restated: float = 0.0
    """The loads, the limits, the prices or the devices' bounds have changed, not just the
    network."""
    saved_step: float = 0.0
    diverged: float = 0.0
    uncontrolled: float = 0.0
    violation: float = 0.0
    marginal: float = 0.0
    """The most that one kW of a device can cost."""
    pull: float = 0.0
    """The most that a linear cost can gain over one decision's range."""
    plans_ahead: float = 0.0
    incomplete: float = 0.0
    """Some region is out of reach."""
    has_other_costs: float = 0.0
    """Something other than a limit can move a device from its preferred point."""
    has_steps: float = 0.0
    # The fields from here on add up; those above are maxima.
    device_cost: float = 0.0
    network_cost: float = 0.0
    distance: float = 0.0
    """Of the set-points from the preferred ones: squared, in the devices' metric."""
    cost_scale: float = 0.0
    """The cost of moving every decision across its whole range."""
    linear_scale: float = 0.0
    """The part of that which is paid by the kWh."""
    range_kw: float = 0.0
    model_error: float = 0.0
    """How far the last step's outcome missed the prediction, weighted by the duals."""
    last_step: float = 0.0
    """That step, squared in the devices' metric; 0 if other things have changed since."""
    penalty_slope: float = 0.0
    """The sum of the duals, in cost scales, if none of the violations could be mended."""
    head_kw: float = 0.0
    head_kvar: float = 0.0


class Positions(IntEnum):
    """What a programme may do with taps and capacitors."""

    STAY = 0
    FREE = 1
    """Anywhere in range, whole or not."""
    BELOW = 2
    """As in the `parent` candidate, but with one position at most its value there, rounded down."""
    ABOVE = 3
    ROUNDED = 4
    """Fixed at the whole positions nearest the `parent` candidate's."""


class Pose(NamedTuple):
    """How every area is to pose the next programme. Its solution is a *candidate*."""

    number: float
    """Of the candidate, from 0 in each plan."""
    cost_scale: float
    marginal: float
    price_level: float
    """A typical price of a kWh, which sets the metric of devices that have no weight."""
    damping: float = 0.0
    """A cost on moving, as a multiple of the metric."""
    positions: float = Positions.STAY
    may_move: float = 0.0
    """1 if this plan may go on to move them."""
    parent: float = -1
    branch: float = 0.0
    """The key of the tap or capacitor that BELOW and ABOVE apply to."""
    whole: float = 0.0
    """A position this near a whole step counts as one."""
    around: float = -1
    """The candidate to linearise at; -1 for the measurement."""
    horizon: float = 0.0
    """1 to plan all the coming load steps, not just the present one."""
    alone: float = 0.0
    """1 where a region has lost the controller above it."""
    capped: float = 0.0
    """1 to keep each kind of limit no further violated than it was without control."""


class Outcome(NamedTuple):
    """A candidate, as the linear model predicts it."""

    violation: float = 0.0
    change: float = 0.0
    """The most that any limited quantity moves."""
    relief: float = 0.0
    """The most that any violation shrinks."""
    unreliable: float = 0.0
    """Above 1 if it lies so far from where it was linearised that it should be solved again."""
    excused: float = 0.0
    """1 if it has shown limits to be out of reach. The next programme spends nothing on them."""
    branch: float = 0.0
    """One over the key plus the fraction of the first position that is not whole; 0 if all are."""
    # The fields from here on add up; those above are maxima.
    device_cost: float = 0.0
    network_cost: float = 0.0
    penalty: float = 0.0
    move_cost: float = 0.0
    moves: float = 0.0
    step: float = 0.0
    distance: float = 0.0
    unresolved: float = 0.0
    """How much devices of the user's own kinds could still gain at the candidate's prices."""


class Decision(NamedTuple):
    """What ends a plan."""

    earliest: float = 0.0
    """The next summary is to be of this round or a later one."""
    candidate: float = -1
    """To adopt: its duals and prices become the area's. -1 for none."""
    share: float = 0.0
    """How much of the way to go to the candidate's set-points; 0 to stay."""
    release: float = 0.0
    """1 if no limit binds: every device goes back to its preferred point, and no dual is left."""
    retreat: float = 0.0
    """After a power flow has diverged: which attempt this is to back off."""
    verdict: float = -1
    """A `Verdict`, or -1 for none."""
    judged_round: float = 0.0


Totals = TypeVar("Totals", Summary, Outcome)


@cache
def _is_maximum(fields: tuple[str, ...]) -> Bools:
    order = np.arange(len(fields) + len(KINDS_OF_LIMIT))
    return (order < fields.index("device_cost")) | (order >= len(fields))


def merged(kind: type[Totals], vectors: Sequence[Floats]) -> Floats:
    """Several areas' records as one. A vector has a record's fields, then the worst violation of
    each of `KINDS_OF_LIMIT`."""
    table = np.array(vectors)
    return np.where(_is_maximum(kind._fields), table.max(axis=0), table.sum(axis=0))


def unpacked(kind: type[Totals], vector: Floats) -> tuple[Totals, Floats]:
    size = len(kind._fields)
    return kind(*vector[:size].tolist()), vector[size:]
