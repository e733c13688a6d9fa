"""What travels up and down the tree of controllers. None of it names a device.

An iteration is one `Request` down to each region, and one `Report` back up. A report speaks for an
area and all below it, and the type of each field says how the areas' values are combined.

Costs are per hour. A violation is in pu for a voltage, and for another limit is scaled so that its
tolerance is a voltage's.
"""

from collections.abc import Callable, Sequence
from enum import IntEnum
from functools import cache
from typing import Annotated, Any, Generic, NamedTuple, TypeVar, get_type_hints

from voltfed.arrays import Floats, Ints
from voltfed.control.frames import BROKEN
from voltfed.verdict import Verdict

UNBOUNDED = BROKEN
"""Stands for infinity, as the largest number that a frame carries."""

Sum = Annotated[float, sum]
Largest = Annotated[float, max]
Smallest = Annotated[float, min]
Count = Annotated[int, sum]
Newest = Annotated[int, max]
Oldest = Annotated[int, min]
Anywhere = Annotated[bool, any]


class Summary(NamedTuple):
    """The newest measurements."""

    round: Oldest = 0
    applied_round: Newest = 0
    """In which set-points last took effect."""
    changed_round: Newest = 0
    """In which anything but the set-points last changed."""
    restated_round: Newest = 0
    """In which the loads, limits, prices or devices' bounds last changed, not just the network."""
    saved_step: Newest = 0
    """The load step of the grid's last checkpoint."""
    diverged: Anywhere = False
    unconfirmed: Anywhere = False
    """Set-points have been sent that the measurement does not show yet."""
    taps_pending: Anywhere = False
    """A tap or a capacitor is not yet where the planner wants it."""
    incomplete: Anywhere = False
    """Some region has not answered in time."""
    violation: Largest = 0.0
    sure_violation: Largest = 0.0
    """The same, less what the margins and the uncertainty of estimated voltages account for."""
    displacement: Largest = 0.0
    """Of a device from its preferred point, as a share of its range."""
    device_cost: Sum = 0.0
    network_cost: Sum = 0.0
    shared_cost: Largest = 0.0
    """Of a `Term.largest`."""
    head_kw: Sum = 0.0
    head_kvar: Sum = 0.0

    has_other_costs: Anywhere = False
    """Something other than a limit can move a device from its preferred point."""
    has_soft_limits: Anywhere = False
    has_taps: Anywhere = False
    """Taps or capacitors are decisions."""
    plans_ahead: Anywhere = False
    earliest_step: Oldest = 0
    """The load step at which the forecasts begin. Over late links the areas' can differ."""
    latest_step: Newest = 0

    pairs: Count = 0
    """About how many products of a slack and its dual a period has."""
    cost_scale: Sum = 0.0
    """The cost of moving every decision across its whole range."""
    linear_scale: Sum = 0.0
    """The part of that which is paid by the kWh."""
    range_kw: Sum = 0.0
    marginal_price: Largest = 0.0
    """The most that one kW of a device can cost."""
    least_price: Smallest = UNBOUNDED
    """The same, for the cheapest device that costs anything."""
    device_scale: Largest = 0.0
    """The most that a price can gain over one device's range."""

    model_error: Sum = 0.0
    """What the last linearisation left out of the Lagrangian, on the way to this measurement."""
    model_step: Sum = 0.0
    """That way's squared length, in the damping's metric; 0 if other things have changed too."""


class Progress(NamedTuple):
    """The iterate. All but `pairs` and `gap` are 0 if the last request held no step."""

    pairs: Count = 0
    """How many products of a slack and its dual there are."""
    gap: Sum = 0.0
    """The sum of those products."""
    barrier: Largest = 0.0
    """That the last step aimed at."""
    took_step: Anywhere = False
    broken: Anywhere = False
    """The factorisation broke down, and the step was not taken."""
    residual: Sum = 0.0
    """What the clips left undone of Newton's step: each clipped distance times its pair's other
    half. So it is a cost, like the gap."""
    infeasibility: Largest = 0.0
    """The longest clip of a slack, as a violation."""
    dual_residual: Sum = 0.0
    """The clips of the duals, each times a device's range: what leaving those bounds could gain."""
    cost: Sum = 0.0
    """The programme's objective, without the `penalty`."""
    penalty: Sum = 0.0
    """For violating limits."""


class Outcome(NamedTuple):
    """What the linear model predicts for the set-points of the last step."""

    round: Oldest = 0
    """Of the measurements that it was linearised at."""
    violation: Largest = 0.0
    change: Largest = 0.0
    """The most that any limited quantity moves."""
    relief: Largest = 0.0
    """The most that any violation shrinks."""
    voltage_change_pu: Largest = 0.0
    nodal_price: Largest = 0.0
    """The highest."""
    device_cost: Sum = 0.0
    network_cost: Sum = 0.0
    shared_cost: Largest = 0.0
    shared_before: Largest = 0.0
    """The same at the measurement."""
    penalty: Sum = 0.0
    """As in `Progress`."""
    gain: Sum = 0.0
    """By how much those two costs, with the tie-break, are below the measured ones."""
    step_cost: Sum = 0.0
    """What the move from the measured set-points would cost at the devices' weights."""
    store_move: Largest = 0.0
    """Of a store that follows a plan, as a share of its range."""
    unresolved: Sum = 0.0
    """What devices of the user's own kinds could still gain at these prices."""
    has_unmovable: Anywhere = False
    """Some violation does not answer to the devices."""

    wasteful: Anywhere = False
    """In a plan: a store charged and discharged at once, which is now forbidden there."""
    move_cost: Sum = 0.0
    """Of the taps and capacitors."""
    longest_move: Largest = 0.0
    """In steps, from the centre of the search."""
    branch: Smallest = UNBOUNDED
    """The key plus the fraction of the first position that is not whole."""


class Setup(NamedTuple):
    """What all areas must pose their programmes with."""

    start: int = 0
    """Numbers the start. A new number has the areas start their iterates afresh, and with 0 they
    pose nothing. In the planner's lane it is also the number of the candidate that results."""
    cost_scale: float = 1.0
    marginal_price: float = 1.0
    typical_price: float = 1.0
    """Of a kWh. It sets the metric of devices that have no weight."""
    soft_price: float = 1.0
    """Of a pu by which a soft limit is violated."""
    hard_price: float = 1.0
    barrier: float = 1.0
    """Of a cold start."""
    limit_slack: float = 1.0
    """Of a cold start: the least that each limit begins with."""
    is_strained: bool = False
    """The limits seem out of reach, so a cold start begins by allowing their violations."""
    damping: float = 0.0
    """The price of moving a device from its measured set-point, per kW squared over its range."""


class Step(NamedTuple):
    """One Newton step."""

    barrier: float
    """What each product of a slack and its dual is aimed at."""
    keep: float
    """The least share of its size that each slack and each dual keeps."""


class Action(IntEnum):
    """What the tracker has an area do, once it has taken the request's step."""

    NONE = 0
    MOVE = 1
    """Send the devices to the iterate, and publish its duals."""
    HOLD = 2
    """Publish the duals alone."""
    REST = 3
    """The devices are where they prefer to be, and no limit binds: publish no duals."""
    RETREAT = 4
    """The power flow has diverged: go half way back to the last one that solved."""
    HALVE = 5
    """Go half way to the least power."""
    LEAST_POWER = 6
    RELAX = 7
    """Relax the limits that do not answer to the devices."""
    REFINE = 8
    """Close in on the set-points of the devices that are of the user's own kinds."""


class TrackOrder(NamedTuple):
    action: Action = Action.NONE
    is_solved: bool = False
    """The iterate solves the programme, so the next measurement should bear it out."""
    keeps_model: bool = False
    """Stay with the last linearisation, unless the conditions have changed."""
    verdict: Verdict = Verdict.RUNNING
    judged_round: int = 0
    """The oldest measurement behind the verdict; 0 for none."""


class Stage(IntEnum):
    """What the planner has an area do."""

    IDLE = 0
    SURVEY = 1
    """Begin a job: sum up the newest measurement, and plan from that one."""
    SOLVE = 2
    ASSESS = 3
    """Keep the solution as the candidate numbered `Setup.start`, and report its `Outcome`."""
    HAND_OVER = 4
    """Give the candidate `parent` to the tracker."""


class Subject(IntEnum):
    """What a programme of the planner's is about."""

    HORIZON = 0
    """All the load steps to come. The others are about the present one."""
    LEAST_POWER = 1
    """The power flow alone, with every device at its least power."""
    STAY = 2
    """The taps and capacitors stay where they were measured."""
    FREE = 3
    """They may be fractions, within `radius` steps of the candidate `parent`."""
    BELOW = 4
    """As for `parent`, but with the position `branch` at most its value there, rounded down."""
    ABOVE = 5
    ROUNDED = 6
    """They are at the whole positions nearest those of `parent`."""


class PlanOrder(NamedTuple):
    stage: Stage = Stage.IDLE
    job: int = 0
    load_step: int = 0
    """That the survey found the forecasts to begin at."""
    subject: Subject = Subject.HORIZON
    parent: int = 0
    """The candidate that it derives from, and starts warm from; 0 for none."""
    around: int = 0
    """The candidate to linearise at; 0 for the measurement."""
    branch: int = 0
    """The key of a tap or a capacitor."""
    radius: float = UNBOUNDED
    whole: float = 0.0
    """A position this near a whole step counts as one."""


Order = TypeVar("Order", TrackOrder, PlanOrder)


class Request(NamedTuple, Generic[Order]):
    setup: Setup
    order: Order
    step: Step | None = None
    after_round: int = 0
    """The next report is to be of a later measurement than this round's."""
    answers: int = 0
    """The number of the report that `border` solves."""
    border: Floats | None = None
    """The step at the region's border."""


class Condensed(NamedTuple):
    """A region's Newton system with its interior eliminated, over the n unknowns at its border."""

    pattern: Ints
    """(2, m) the row and the column of each entry of `schur`."""
    schur: Floats
    rights: Floats
    """(2, n) for a barrier of 0, and for a unit of barrier."""
    at: Floats
    """(n,) the unknowns' values, which the right-hand sides are for."""
    periods: Ints
    """Of the unknowns beyond those of its root: one for each tap, and each store in each period."""
    origin: Floats
    """(2, n) the point that it is linearised at, as `PowerFlow.origin` gives it; empty where the
    links are ideal, and all areas use the same measurement."""
    round: int
    """Of that measurement."""


class Report(NamedTuple):
    number: int = 0
    summary: Summary | None = None
    progress: Progress | None = None
    outcome: Outcome | None = None
    condensed: Condensed | None = None

    def with_shared_cost(self) -> "Report":
        """At the top of the tree that cost is known, and counts among the devices'."""
        now, then = self.summary, self.outcome
        if now:
            now = now._replace(device_cost=now.device_cost + now.shared_cost)
        if then:
            gain = then.gain + then.shared_before - then.shared_cost
            then = then._replace(device_cost=then.device_cost + then.shared_cost, gain=gain)
        return self._replace(summary=now, outcome=then)


Totals = TypeVar("Totals", Summary, Progress, Outcome)


@cache
def _rules(kind: type) -> list[Callable[[Sequence[Any]], Any]]:
    return [hint.__metadata__[0] for hint in get_type_hints(kind, include_extras=True).values()]


def combined(*records: Totals | None) -> Totals | None:
    """Several areas' records as one. Those that are None are left out."""
    given = [record for record in records if record is not None]
    if len(given) < 2:
        return given[0] if given else None
    kind: Any = type(given[0])
    columns = zip(*given, strict=True)
    return kind._make([rule(column) for rule, column in zip(_rules(kind), columns, strict=True)])
