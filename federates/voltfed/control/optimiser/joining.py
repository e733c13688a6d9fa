"""Joins an area's programme to its children's and to its parent's, and loads it for iterating."""

from collections.abc import Sequence

import numpy as np

from voltfed.arrays import Floats
from voltfed.control.interior.system import Child, Iterate, NewtonSystem
from voltfed.control.optimiser.fronts import Fronts
from voltfed.control.optimiser.lane import Posed
from voltfed.control.optimiser.messages import Condensed, Setup
from voltfed.control.optimiser.period import Period
from voltfed.control.optimiser.situation import Situation
from voltfed.errors import MessageError
from voltfed.problem.programme import BORDER, PERIOD, Programme

IMPORT_SOFTNESS = 1e-9
"""In kW for each marginal price: a trace, which keeps the pivot of a hub's import sound."""


def share_import(programme: Programme, period: Period, setup: Setup) -> None:
    """Under a hub, a feeder's border is its import from the source."""
    head_kva = period.point.head_kva.over(period.columns)
    programme.tie(head_kva, BORDER, IMPORT_SOFTNESS / setup.marginal_price)


def join(
    system: NewtonSystem, programme: Programme, situation: Situation, periods: Sequence[Period],
    fronts: Fronts, below: dict[int, Condensed], with_origins: bool,
) -> Posed:  # fmt: skip
    """A child's border is its root and any shared unknown in each period, and then whatever else it
    has passed up."""
    area, children = situation.flow.area, []
    for k, child in below.items():
        roots = [np.append(period.nodes[area.child_ports[k]], period.shared) for period in periods]
        unknowns = np.concatenate([*roots, programme.unknowns(fronts.across(child.periods))])
        if len(unknowns) != child.rights.shape[1]:
            raise MessageError(f"{area.children[k]}/up does not fit the root of its region")
        children.append(Child(unknowns, child.pattern))
    system.load(programme, children)
    passed_up = programme.fronts()[system.order.border] - BORDER - PERIOD
    passed_up = passed_up[passed_up >= 0]
    origin: Floats = np.zeros((2, 0))
    origins = {}
    if with_origins:
        whole = np.zeros((2, programme.size))
        for period in periods:
            whole[:, period.nodes] = situation.origin(period)
        origin = whole[:, system.order.border]
        origins = {k: whole[:, child.unknowns] for k, child in zip(below, children, strict=True)}
    return Posed(system, situation.measurement.round, passed_up, origin, origins)


def start(system: NewtonSystem, setup: Setup, earlier: Iterate) -> None:
    system.start(earlier, setup.barrier, setup.limit_slack, setup.is_strained)


def have_same_layout(a: dict[int, Condensed], b: dict[int, Condensed]) -> bool:
    """Whether a programme that was joined to the children `a` fits the children `b` too."""
    return a.keys() == b.keys() and all(
        np.array_equal(a[k].pattern, b[k].pattern) and np.array_equal(a[k].periods, b[k].periods)
        for k in a
    )
