"""What a bridge's tables measure: voltages, branches' flows, elements' powers, and switches."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from voltfed.bridges.outside.sensors import Sensors
from voltfed.bridges.signals.signal import AMPS, KW, KWH
from voltfed.errors import InputError
from voltfed.estimation.inputs import FlowMeters
from voltfed.network.feeder import GROUND
from voltfed.opendss import edits
from voltfed_runner.assembly import Study
from voltfed_runner.bridge.targets import Catalogue, Target
from voltfed_runner.scenario.bridge import Measurement


class MeterList:
    def __init__(self, study: Study, catalogue: Catalogue) -> None:
        self._circuit, self._feeder, self._catalogue = study.circuit, study.feeder, catalogue
        self._conductors = study.hierarchy.assessor.conductors
        self._voltages: list[tuple[Target, bool]] = []
        self._flows: list[tuple[Target, str]] = []
        self._elements: list[int] = []

    def targets(self, key: str, table: Measurement, by_phase: bool) -> list[Target]:
        """Of any quantity but a voltage or a position."""
        quantity, conductors, circuit = table.quantity, self._conductors, self._circuit
        if quantity == "head_power":
            own = np.flatnonzero(conductors.is_source & (conductors.node != GROUND))
            return [Target("head_power", {}, 0, conductors=tuple(own.tolist()))]
        if quantity in ("power", "charge"):
            if by_phase:
                raise InputError(f"a {quantity} is of a whole element, so its key takes no phase")
            is_asked = (circuit.kinds == "storage") | (quantity == "power")
            names, what = np.array(circuit.names)[is_asked].tolist(), "load or generating unit"
            what = what if quantity == "power" else "storage unit"
        elif quantity == "switch":
            lines = [name for name in circuit.switchgear.base if name.startswith("line.")]
            flagged = set(lines if table.match else edits.switch_names(circuit.dss))
            names, what = [name for name in lines if name in flagged], "switch"
        else:
            names = [n for n in conductors.branches if n.startswith(("line.", "transformer."))]
            what = "line or transformer"
        found = self._catalogue.elements(key, table.match or ("*",), names, what)
        if quantity in ("power", "charge"):
            return [self._element(names[k]) for k in found]
        by_phase = quantity == "current" or (by_phase and quantity == "flow")
        return [target for k in found for target in self._branch(names[k], by_phase)]

    def _element(self, name: str) -> Target:
        legs, k = self._feeder.injections, self._circuit.names.index(name)
        first = np.flatnonzero(legs.leg_element == k)[0]
        return self._catalogue.element(name, k, [legs.leg_from[first], legs.leg_to[first]])

    def _branch(self, name: str, by_phase: bool) -> Iterator[Target]:
        """At its first terminal."""
        conductors, own = self._conductors, self._conductors.of(name)
        own = own[(conductors.terminal[own] == 1) & (conductors.node[own] != GROUND)]
        for part in own[conductors.is_phase[own], None] if by_phase else [own]:
            target = self._catalogue.element(name, 0, conductors.node[part].tolist())
            place = conductors.names(part, self._feeder.nodes)[0] if by_phase else name
            yield replace(target, name=place, conductors=tuple(part.tolist()))

    def gain(self, table: Measurement, target: Target) -> float:
        """Ours for one of the grid's units of a current, an element's power or a charge."""
        unit = table.wire_unit
        if table.quantity == "current":
            base_v = self._feeder.base_v[self._conductors.node[target.conductors[0]]]
            return AMPS[unit] * float(base_v) / 1e3
        if table.quantity == "power":
            return -KW[unit] if target.name.startswith("load.") else KW[unit]
        return KWH.get(unit) or float(self._circuit.ratings.capacity_kwh[target.index])

    def add(self, table: Measurement, target: Target) -> int:
        """Returns its place among those of its kind."""
        if table.quantity == "voltage":
            self._voltages.append((target, table.wire_form != "scalar"))
            return len(self._voltages) - 1
        if table.quantity in ("head_power", "flow", "current"):
            self._flows.append((target, table.quantity))
            return len(self._flows) - 1
        if table.quantity == "power":
            self._elements.append(target.index)
            return len(self._elements) - 1
        return target.index

    def sensors(self) -> Sensors:
        targets, kinds = [t for t, _ in self._voltages], np.array([k for _, k in self._flows], str)
        meter = np.repeat(np.arange(len(kinds)), [len(t.conductors) for t, _ in self._flows] or 0)
        flows = FlowMeters(
            meter=meter,
            conductor=np.array([k for t, _ in self._flows for k in t.conductors], np.int64),
            sign=np.where(kinds == "head_power", -1.0, 1.0)[meter],
            is_current=kinds == "current",
            beside=np.full(len(kinds), -1),
        )
        return Sensors(
            names=tuple(target.name for target in targets),
            node=np.array([target.index for target in targets], np.int64),
            other=np.array([target.other for target in targets], np.int64),
            has_angle=np.array([angle for _, angle in self._voltages], bool),
            nodes=len(self._feeder.nodes),
            flows=flows,
            flow_names=tuple(t.name if t.name == k else f"{k} of {t.name}" for t, k in self._flows),
            elements=np.array(self._elements, np.int64),
        )
