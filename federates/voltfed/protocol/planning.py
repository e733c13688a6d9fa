"""The messages about prices, positions and the load steps to come."""

from typing import NamedTuple, Self

import numpy as np

from voltfed.arrays import Floats
from voltfed.errors import MessageError
from voltfed.network.outlook import Orders, Outlook
from voltfed.protocol.party import Topic
from voltfed.protocol.stamps import stamped, unstamp, whole


class OrdersReport(NamedTuple):
    """``grid/AREA/orders``"""

    round: int
    orders: Orders
    saved_step: int
    """The load step of the last checkpoint. When it changes, controllers forget their last plan, so
    that a run which is resumed there repeats an unbroken one."""

    def encode(self, now_ns: int) -> Floats:
        return stamped(self.round, now_ns, self.orders, self.saved_step)

    @classmethod
    def decode(cls, topic: Topic, vector: Floats) -> Self:
        round, body = unstamp(topic, vector)
        *values, saved_step = body.tolist()
        orders = Orders(*values)
        if orders.head_kw_min > orders.head_kw_max or orders.head_kvar_min > orders.head_kvar_max:
            raise MessageError(f"{topic.key} has a minimum above its maximum")
        return cls(round, orders, whole(topic, "saved_step", saved_step))


class PositionReport(NamedTuple):
    """``grid/AREA/positions``: (K,) taps in pu, or capacitor steps closed."""

    round: int
    present: Floats
    lowest: Floats
    """That it may be commanded to now, given its range and its daily limit of moves."""
    highest: Floats

    def encode(self, now_ns: int) -> Floats:
        table = np.column_stack([self.present, self.lowest, self.highest])
        return stamped(self.round, now_ns, table)

    @classmethod
    def decode(cls, topic: Topic, vector: Floats) -> Self:
        round, body = unstamp(topic, vector)
        present, lowest, highest = body.reshape(-1, 3).T
        if (lowest > highest).any():
            raise MessageError(f"{topic.key} has a minimum above its maximum")
        return cls(round, present, lowest, highest)


def _outlook_shapes(steps: int, stores: int, devices: int, elements: int) -> dict[str, tuple]:
    return {
        "orders": (steps, len(Orders._fields)),
        "v_limits_pu": (steps, 2),
        **dict.fromkeys(("preferred", "low", "high"), (steps, devices, 2)),
        "nominal": (steps, elements, 2),
        **dict.fromkeys(("stores", "energy_kwh", "wear_price"), (stores,)),
        "efficiency": (stores, 2),
        **dict.fromkeys(("drain_kw", "least_kwh", "most_kwh"), (steps, stores)),
    }


class OutlookReport(NamedTuple):
    """``grid/AREA/outlook``: the step's number, T and S, then the arrays of an `Outlook`."""

    round: int
    outlook: Outlook

    def encode(self, now_ns: int) -> Floats:
        outlook = self.outlook
        arrays = (getattr(outlook, name) for name in _outlook_shapes(0, 0, 0, 0))
        return stamped(self.round, now_ns, outlook.step, outlook.drain_kw.shape, *arrays)

    @classmethod
    def decode(cls, topic: Topic, vector: Floats, devices: int, elements: int) -> Self:
        round, body = unstamp(topic, vector)
        names = ("step", "the count of steps", "the count of stores")
        counts = [whole(topic, *pair) for pair in zip(names, body[:3].tolist(), strict=False)]
        step, steps, stores = counts if len(counts) == len(names) else (0, 0, 0)
        shapes = _outlook_shapes(steps, stores, devices, elements)
        edges = np.cumsum([len(names), *(np.prod(shape) for shape in shapes.values())])
        if edges[-1] != len(body) or not steps:
            raise MessageError(
                f"{topic.key} has {len(body)} values, where {edges[-1]} were expected"
            )
        parts = zip(shapes.items(), np.split(body, edges[:-1])[1:], strict=True)
        arrays = {name: part.reshape(shape) for (name, shape), part in parts}
        which = [whole(topic, "a store", k, devices) for k in arrays.pop("stores").tolist()]
        if which != sorted(set(which)):
            raise MessageError(f"{topic.key}: the stores must be in rising order")
        if (arrays["efficiency"] <= 0).any():
            raise MessageError(f"{topic.key}: an efficiency must be above 0")
        if (arrays["low"] > arrays["high"]).any():
            raise MessageError(f"{topic.key} has a minimum above its maximum")
        return cls(round, Outlook(step, stores=np.array(which, np.int64), **arrays))


class StoragePlan(NamedTuple):
    """``AREA/plan``: what the area's S stores are to do in T load steps, from `step` on."""

    round: int
    step: int
    p_kw: Floats
    """(T, S)"""
    energy_kwh: Floats
    """(T, S) at the end of each step."""

    def encode(self, now_ns: int) -> Floats:
        return stamped(self.round, now_ns, self.step, self.p_kw.shape, self.p_kw, self.energy_kwh)

    @classmethod
    def decode(cls, topic: Topic, vector: Floats) -> Self:
        round, body = unstamp(topic, vector)
        head = [whole(topic, "a count", value) for value in body[:3].tolist()]
        step, steps, stores = head if len(head) == 3 else (0, 0, 0)
        if len(body) != 3 + 2 * steps * stores:
            raise MessageError(f"{topic.key} does not hold the steps and stores that it announces")
        return cls(round, step, *body[3:].reshape(2, steps, stores))
