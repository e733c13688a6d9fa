"""How large an area's costs can be. That sets the price of a violation and the solver's start, so
that nothing needs tuning."""

import numpy as np

from voltfed.control.measurement import Conditions
from voltfed.control.optimiser import tolerances as tol
from voltfed.control.optimiser.messages import Summary
from voltfed.network.area import Area
from voltfed.problem.decisions.powers import ranges


def with_cost_scales(
    now: Summary, area: Area, conditions: Conditions, hours: float, own_price: float
) -> Summary:
    """`hours` is the length of a load step, and `own_price` the terms' `price_kw`."""
    fleet, orders, outlook = conditions.fleet, conditions.orders, conditions.outlook
    state, span, energy_price = fleet.state, ranges(fleet.state), abs(orders.energy_price)
    if outlook is not None:
        energy_price = abs(outlook.orders[:, 0]).max()
        widest = (outlook.high - outlook.low).max(axis=0)
        span = np.maximum(span, np.minimum(widest, 2 * state.kva[:, None]))
    network_price = (
        energy_price + tol.MARGINAL_LOSSES * orders.loss_price + orders.demand_price / hours
    )
    size_kw, price = span.max(axis=1, initial=0), state.price + network_price + own_price
    steerable = 0.0 if own_price else tol.STEERABLE * abs(now.network_cost) + now.shared_cost
    whole = (state.weight * span**2).sum() + price @ size_kw + steerable
    whole += sum(each.move_cost * len(each.values) for each in area.stepped) / hours
    if fleet.kinds:
        whole += sum(abs(fleet.cost(fleet.project(side))).sum() for side in (state.low, state.high))
    marginal = 2 * (state.weight * span).max(axis=1) + price
    return now._replace(
        cost_scale=whole,
        linear_scale=float(price @ size_kw),
        range_kw=size_kw.sum(),
        marginal_price=marginal.max(initial=network_price),
        least_price=marginal[marginal > 0].min(initial=now.least_price),
        device_scale=(price * size_kw).max(initial=steerable / 2),
    )
