"""Which limits fail in a load step, and what holds each there."""

from collections.abc import Iterator
from enum import StrEnum
from typing import NamedTuple

import numpy as np

from voltfed.arrays import Bools, Floats
from voltfed.network.tree import subtree_ends
from voltfed.parties.records import Regulator, RunInfo, StepRecord
from voltfed_runner.results.totals import TOLERANCE_PU
from voltfed_runner.results.wording import amount, count

AT_BOUND = 0.01
"""A set-point is at a bound within this share of its range."""


class Holder(StrEnum):
    REGULATOR = "regulator"
    TAP = "tap"
    SOURCE = "source"
    DEVICES = "devices at bounds"
    NO_DEVICE = "no device"
    OTHER_LIMIT = "other limit"
    EARLIER_STEPS = "earlier steps"


class Cause(NamedTuple):
    """The worst of the limits of one kind that fail on one side."""

    kind: str
    name: str
    value: float
    bound: float
    holder: Holder
    text: str
    regulators: tuple[Regulator, ...] = ()


def find_causes(info: RunInfo, record: StepRecord) -> list[Cause]:
    finder = _Finder(info, record)
    return [*finder.voltages(), *finder.others()]


class _Finder:
    def __init__(self, info: RunInfo, record: StepRecord) -> None:
        self._info, self._record = info, record
        self._end = subtree_ends(info.bus_parent)
        assert record.bounds is not None
        low, high = record.bounds
        room, kva = high - low, np.hypot(*record.setpoints.T)
        self._movable: Bools = room.max(axis=1, initial=0) > 0
        near = np.minimum(record.setpoints - low, high - record.setpoints) <= AT_BOUND * room
        moved = abs(record.setpoints - record.preferred) > AT_BOUND * room
        at_rating = (kva >= (1 - AT_BOUND) * info.device_kva) & moved.any(axis=1)
        self._spent: Bools = self._movable & ((near & moved).any(axis=1) | at_rating)
        """The devices that have moved as far as a bound."""
        self._stuck: dict[int, Bools] = {
            sign: np.asarray((abs(record.setpoints - bound) <= AT_BOUND * room).all(axis=1))
            for sign, bound in ((-1, high), (1, low))
        }
        """Those that can inject no more against a low voltage (-1), or no less against a high."""

    def voltages(self) -> Iterator[Cause]:
        v_pu = self._record.v_pu
        for sign, bound in zip((-1, 1), self._record.v_limits_pu, strict=True):
            beyond = np.nan_to_num(sign * (v_pu - bound), nan=-1)
            if failing := int((beyond > TOLERANCE_PU).sum()):
                node = int(beyond.argmax())
                name, value = self._info.nodes[node], float(v_pu[node])
                holder, why, regulators = self._holder_of_voltage(node, sign, bound)
                key = "v_max" if sign > 0 else "v_min"
                text = _opening("voltage", name, value, bound, "pu", failing, f"{key} of ") + why
                yield Cause("voltage", name, value, bound, holder, text, regulators)

    def _holder_of_voltage(
        self, node: int, sign: int, bound: float
    ) -> tuple[Holder, str, tuple[Regulator, ...]]:
        """A zone starts at the source or at a regulator. Its start may be beyond the limit."""
        info, worst = self._info, np.full(len(self._info.buses), np.nan)
        np.fmax.at(worst, info.node_bus, sign * (self._record.v_pu - bound))
        path, starts = [int(info.node_bus[node])], {0, *(own.bus for own in info.regulators)}
        while path[-1] not in starts:
            path.append(int(info.bus_parent[path[-1]]))
        beyond: Floats = worst[path[::-1]]
        regulators = tuple(own for own in info.regulators if own.bus == path[-1])
        if not regulators and np.isnan(beyond[0]):
            beyond[0] = sign * (info.source_pu - bound)
        start = beyond[~np.isnan(beyond)][0]
        if start > TOLERANCE_PU and not regulators:
            return Holder.SOURCE, f"The source is set to {info.source_pu:.4g} pu.", ()
        if start > TOLERANCE_PU and (nearest := self._feeding(regulators, node)).state != "optimal":
            return *_describe(nearest), regulators
        # Devices are nearby if they lie below the point where half of the zone's change is made.
        halfway = np.flatnonzero(beyond >= min((start + beyond[-1]) / 2, beyond[-1]))[0]
        return *self._devices_below(path[::-1][halfway], self._stuck[sign]), regulators

    def _feeding(self, regulators: tuple[Regulator, ...], node: int) -> Regulator:
        """Of a bank, the one on the node's phase."""
        phase = self._info.nodes[node].rpartition(".")[2]
        return next((own for own in regulators if str(own.phase) == phase), regulators[0])

    def others(self) -> Iterator[Cause]:
        rows, now = self._info.limits, self._record.limits
        if now is None:
            return
        kinds, shortfall = np.array(rows.kinds), -now.margin / now.tolerance
        for kind in dict.fromkeys(kinds[now.outside].tolist()):
            failing = now.outside & (kinds == kind)
            row = int(np.where(failing, shortfall, -np.inf).argmax())
            name, value = rows.names[row], float(now.value[row])
            bound = float(np.clip(value, now.low[row], now.high[row]))
            branches, element = self._info.branches, name.partition("@")[0]
            below = branches.bus[branches.names.index(element)] if element in branches.names else 0
            holder, why = self._devices_below(int(below))
            text = _opening(kind, name, value, bound, rows.units[row], int(failing.sum())) + why
            yield Cause(kind, name, value, bound, holder, text)

    def _devices_below(self, bus: int, stuck: Bools | bool = False) -> tuple[Holder, str]:
        info = self._info
        below = self._movable & (info.device_bus >= bus) & (info.device_bus < self._end[bus])
        where = f"at or below bus {info.buses[bus]}" if bus else "on the feeder"
        if not below.any():
            return Holder.NO_DEVICE, f"No device {where} can move."
        spent = np.flatnonzero(below & (self._spent | stuck))
        total = count(int(below.sum()), "device")
        if spent.size:
            verb = "is at its" if len(spent) == 1 else "are at their"
            text = f"{len(spent):,} of the {total} {where} {verb} bounds"
            return Holder.DEVICES, f"{text}, such as {info.devices[spent[0]]}."
        return (
            Holder.OTHER_LIMIT,
            f"The {total} {where} cannot mend it without passing another limit.",
        )


def _opening(
    kind: str, name: str, value: float, bound: float, unit: str, failing: int, key: str = ""
) -> str:
    side = "above" if value > bound else "below"
    more = f" (as are {failing - 1:,} more)" if failing > 2 else " (as is 1 more)" * (failing == 2)
    return f"{kind} at {name} is {amount(value, unit)}, {side} {key}{amount(bound, unit)}{more}. "


def _describe(regulator: Regulator) -> tuple[Holder, str]:
    if regulator.state == "held":
        return Holder.TAP, f"The tap of {regulator.transformer} is held where it is."
    setting = f"{regulator.vreg:g} V ({regulator.vreg * regulator.pu_per_volt:.3f} pu)"
    text = f"{regulator.name} holds it there: it is set to {setting} with a band of "
    text += f"{regulator.band:g} V" + ", plus line-drop compensation" * regulator.compensated
    return Holder.REGULATOR, text + "."
