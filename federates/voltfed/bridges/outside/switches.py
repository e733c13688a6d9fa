"""Keeps our model's switches where an outside grid has them."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from voltfed.arrays import Bools, Ints
from voltfed.bridges.outside.history import Moved
from voltfed.bridges.outside.sensors import Reading, Sensors
from voltfed.network.islands import cut_off_buses
from voltfed.network.monitors import DEAD_PU
from voltfed.opendss import edits
from voltfed.opendss.notices import some_of
from voltfed.plant.plant import Plant

FLOWING_KVA = 1.0
"""More than a meter reads of a dead line."""


class Switches:
    """A switch that the grid publishes is believed. Where every meter of a section reads nothing
    and no such switch explains that, the section is taken to be cut off."""

    def __init__(self, plant: Plant, sensors: Sensors) -> None:
        self._plant, self._circuit, self._feeder = plant, plant.circuit, plant.circuit.feeder
        self._branches = {branch.name: branch for branch in self._feeder.branches}
        self._bus = self._feeder.node_bus[sensors.node]
        conductors, flows = plant.circuit.conductors, sensors.flows
        far_bus = np.zeros(len(flows.is_current), np.int64)
        branches = conductors.branch[flows.conductor]
        np.maximum.at(
            far_bus, flows.meter, [max(self._feeder.branch_buses[k]) for k in branches] or 0
        )
        self._power_bus = np.append(far_bus, self._feeder.injections.bus[sensors.elements])
        self._last_pu = np.full(len(self._bus), np.nan)
        self.inferred: frozenset[str] = frozenset()
        """The branches that are open only by the meters' word."""
        self.is_moving = False
        """The model has been switched, and has not solved since."""

    def opened(
        self, before: frozenset[str], states: dict[str, bool], reading: Reading
    ) -> frozenset[str]:
        """The open branches, from those of the model and the published `states`, which are True
        for closed. Power that is measured in a section shows that it has supply."""
        np.copyto(self._last_pu, abs(reading.v_pu), where=~np.isnan(reading.v_pu))
        published_open = {name for name, is_closed in states.items() if not is_closed}
        known = (before - self.inferred - states.keys()) | published_open
        powers_kva = np.nan_to_num(np.append(reading.flows_kva, reading.powers_kva))
        found: set[str] = set()
        is_dark, is_live = self._last_pu < DEAD_PU, self._last_pu >= DEAD_PU
        if is_dark.any():
            is_dark &= ~self._cut_off(known)[self._bus]
            live = np.append(self._bus[is_live], self._power_bus[abs(powers_kva) > FLOWING_KVA])
            for bus in self._dark_sections(self._bus[is_dark], live, states):
                if self._cut_off(known | self._feeding[bus])[bus]:
                    found |= self._feeding[bus]
        if new := sorted(found - self.inferred):
            notice = (
                f"Every meter beyond {some_of(new)} read nothing, so that was taken to be open."
            )
            self._plant.notices += [notice] * (notice not in self._plant.notices)
        self.inferred = frozenset(found)
        return known | found

    def _dark_sections(self, dark: Ints, live: Ints, states: dict[str, bool]) -> Iterator[int]:
        """The first bus of each. It lies below every live meter and above the dark ones: at the
        nearest switch whose state is not published, or else as far down as it can."""
        parent, end = self._circuit.tree.parent, self._circuit.tree.end

        def any_below(buses: Ints, top: int) -> Bools:
            return (top <= buses) & (buses < end[top])

        while dark.size:
            path = [int(dark.min())]
            while path[-1] > 0 and not any_below(live, path[-1]).any():
                path.append(int(parent[path[-1]]))
            if (
                len(path) == 1
            ):  # There is supply beyond this meter, so it is the meter that is dead.
                dark = dark[dark != path[0]]
                continue
            own = dark[any_below(dark, path[-2])]
            path = [bus for bus in path[:-1] if any_below(own, bus).all()]
            switches = self._switches - states.keys()
            yield next((bus for bus in path if self._feeding[bus] & switches), path[0])
            dark = np.setdiff1d(dark, own)

    @cached_property
    def _switches(self) -> frozenset[str]:
        return frozenset(edits.switch_names(self._circuit.dss))

    @cached_property
    def _feeding(self) -> dict[int, frozenset[str]]:
        """By bus, the branches from the bus above it."""
        found: dict[int, frozenset[str]] = {}
        for branch, buses in zip(self._feeder.branches, self._feeder.branch_buses, strict=True):
            for bus in buses:
                if branch.closed and self._circuit.tree.parent[bus] in buses:
                    found[bus] = found.get(bus, frozenset()) | {branch.name}
        return found

    def _cut_off(self, opened: frozenset[str]) -> Bools:
        every = {name: [True] * len(self._branches[name].nodes) for name in opened}
        return cut_off_buses(self._feeder, every)

    def moved_to(self, moved: Moved, before: frozenset[str], after: frozenset[str]) -> Moved:
        """`moved`, with the branches in `after` open in place of those `before`."""
        changes = {branch.name: branch for branch in moved if branch.name not in before - after}
        for base in map(self._branches.__getitem__, sorted(after - before)):
            changes[base.name] = replace(base, y_siemens=-base.y_siemens)
        return tuple(changes.values())

    def follow(self, before: frozenset[str], after: frozenset[str]) -> None:
        """Operate those that differ. The others stay, as the model may be ahead of the grid."""
        for name in sorted(before ^ after):
            self._circuit.switchgear.watch_too(self._branches[name])
            self._circuit.switchgear.switch(name, closed=name not in after)
            self.is_moving = True
