"""Tap changers and capacitors as tables of admittances, which the engine fills in."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from voltfed.arrays import Complexes, Floats
from voltfed.network.stepped import Stepped
from voltfed.opendss import edits
from voltfed.opendss.circuit import Circuit
from voltfed.opendss.extract import read_yprim


@dataclass(frozen=True)
class Changer:
    """A capacitor, a regulator, or regulators in parallel, which must move as one."""

    keys: tuple[str, ...]
    """What a scenario calls it: ``regcontrol.creg1`` or ``capacitor.c83``."""
    elements: tuple[str, ...]
    windings: tuple[int, ...]
    """For each transformer, the one whose tap moves; empty for a capacitor."""
    values: Floats


def find_changers(circuit: Circuit) -> list[Changer]:
    """Every energised regulator and shunt capacitor that has two positions or more."""
    switchgear, found = circuit.switchgear, dict[object, Changer]()
    seen: dict[str, object] = {}
    for regulator in switchgear.all_regulators:
        name, winding = regulator.transformer, regulator.winding
        if name not in switchgear.base or regulator.max_tap <= regulator.min_tap:
            continue
        count = round((regulator.max_tap - regulator.min_tap) / regulator.tap_step)
        values = np.linspace(regulator.min_tap, regulator.max_tap, count + 1).round(12)
        ends = switchgear.base[name].nodes.reshape(switchgear.base[name].terminals, -1)
        place = seen.setdefault(name, (*np.sort(ends.ravel()), *ends[winding - 1], *values))
        own = found.get(place, Changer((), (), (), values))
        if name not in own.elements:
            own = replace(own, elements=(*own.elements, name), windings=(*own.windings, winding))
        found[place] = replace(own, keys=(*own.keys, regulator.control))
    for name, branch in switchgear.base.items():
        if (
            name.startswith("capacitor.")
            and len({*circuit.feeder.node_bus[branch.nodes[branch.nodes >= 0]]}) == 1
        ):
            found[name] = Changer((name,), (name,), (), np.arange(switchgear.steps_of(name) + 1.0))
    return list(found.values())


def move(circuit: Circuit, changer: Changer, value: float) -> None:
    """To a tap in per unit, or a number of closed steps."""
    if not changer.windings:
        circuit.switchgear.close_steps(changer.elements[0], round(value))
    for name, winding in zip(changer.elements, changer.windings, strict=False):
        circuit.switchgear.set_tap(name, value, winding)


def tabulate(
    circuit: Circuit, changers: Sequence[Changer], costs: Sequence[float]
) -> list[Stepped]:
    """Put them all through their positions, and then back.

    A transformer's admittance is a quadratic in 1 / tap, so three positions give all the others.
    """
    switchgear, feeder = circuit.switchgear, circuit.feeder
    before = switchgear.state(), switchgear.conductors()
    tried = [
        np.unique(c.values[[0, len(c.values) // 2, -1]]) if c.windings else c.values
        for c in changers
    ]
    tables: list[list[Complexes]] = [[] for _ in changers]
    for turn in range(max(map(len, tried), default=0)):
        due = [k for k, values in enumerate(tried) if turn < len(values)]
        for k in due:
            move(circuit, changers[k], tried[k][turn])
        circuit.solver.rebuild()
        for k in due:
            tables[k].append(block_diag(*(_admittance(circuit, e) for e in changers[k].elements)))
    switchgear.restore(*before)
    circuit.solver.rebuild()

    result = []
    for changer, values, table, cost in zip(changers, tried, tables, costs, strict=True):
        nodes = np.concatenate([switchgear.base[name].nodes for name in changer.elements])
        bus = int(feeder.node_bus[nodes[nodes >= 0]].min())
        y_siemens = np.array(table)
        if len(values) < len(changer.values):
            powers = [np.vander(1 / taps, 3) for taps in (values, changer.values)]
            y_siemens = np.tensordot(powers[1] @ np.linalg.inv(powers[0]), y_siemens, 1)
        result.append(Stepped(changer.elements, changer.values, nodes, y_siemens, cost, bus))
    return result


def _admittance(circuit: Circuit, name: str) -> Complexes:
    edits.activate(circuit.dss, name)
    return read_yprim(circuit.dss)
