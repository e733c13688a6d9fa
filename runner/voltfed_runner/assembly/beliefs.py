"""What the controllers are told of a feeder: the model that they believe, and their meters."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from voltfed.arrays import Complexes, Floats, Ints
from voltfed.errors import InputError
from voltfed.network.feeder import Branch, Feeder
from voltfed.network.injections import Injections
from voltfed.network.monitors import ENERGISED_PU
from voltfed.opendss.circuit import Circuit
from voltfed.opendss.notices import some_of
from voltfed.opendss.paths import ModelPaths
from voltfed.plant.meters import MeterFault, Meters
from voltfed.units import NS_PER_S
from voltfed_runner.assembly import selection
from voltfed_runner.assembly.model import open_circuit
from voltfed_runner.assembly.problems import Problems
from voltfed_runner.scenario.model import Scenario

_THIRD = 2 * np.pi / 3


class Belief(NamedTuple):
    """Another model of a feeder, with the true one's names and order."""

    feeder: Feeder
    rated: Floats
    """(E,) each element's rating in it, over the true one."""
    paths: ModelPaths | None = None
    notes: tuple[str, ...] = ()


def belief_of(scenario: Scenario, circuit: Circuit, devices: Ints) -> Belief:
    """The model of ``control.model``, with the same changes as the grid's own."""
    true, path = circuit.feeder, scenario.control.model
    if path is None:
        return Belief(true, np.ones(len(circuit.names)))
    problems, table = Problems(), scenario.feeder.model_copy(update={"master": path, "name": None})
    try:
        other, _, paths, _ = open_circuit(scenario.model_copy(update={"feeder": table}), problems)
        problems.check()
        if misfits := list(_misfits(circuit, other, devices)):
            raise InputError("\n".join(f"{path.name} {text}" for text in misfits))
    except InputError as error:
        lines = str(error).splitlines()
        raise InputError("\n".join(f"control.model: {line}" for line in lines)) from None
    node = np.append(_true_nodes(true, other.feeder), -1)
    theirs = {branch.name: branch.on(node[branch.nodes]) for branch in other.feeder.branches}
    operated = circuit.switchgear.base
    branches = [own if own.name in operated else _believed(own, theirs) for own in true.branches]
    source_amps = np.zeros_like(true.source_amps)
    source_amps[node[:-1]] = other.feeder.source_amps
    legs, rated = _injections(circuit, other, node)
    feeder = replace(true, branches=tuple(branches), injections=legs, source_amps=source_amps)
    differing = [name for name, own in operated.items() if not _is_same(own, theirs.get(name))]
    what = "what can be moved or switched is known as the grid has it, and not as the model does"
    notes = [f"control.model: {some_of(differing)}: {what}."] if differing else []
    return Belief(feeder, rated, paths, tuple(notes))


def _misfits(true: Circuit, other: Circuit, devices: Ints) -> Iterator[str]:
    """It may lack shunts, and elements that are no devices."""
    (buses, units, branches), believed = _outline(true), _outline(other)
    in_series = [name for name, (at, _) in branches.items() if len(at) > 1]
    device_names = [true.names[k] for k in devices]
    yield from _differences("buses", buses, buses, believed[0], "has another number of nodes at")
    yield from _differences(
        "devices or loads", device_names, units, believed[1], "has at another bus"
    )
    yield from _differences(
        "branches", in_series, branches, believed[2], "has other buses or phases for"
    )


def _outline(circuit: Circuit) -> tuple[dict[str, int], dict[str, str], dict[str, tuple[set, int]]]:
    """Each bus's count of nodes; each element's bus; each branch's buses and conductors."""
    feeder, buses = circuit.feeder, np.array(circuit.feeder.buses)
    branches = zip(feeder.branches, feeder.branch_buses, strict=True)
    return (
        dict(zip(feeder.buses, np.bincount(feeder.node_bus).tolist(), strict=True)),
        dict(zip(circuit.names, buses[feeder.injections.bus], strict=True)),
        {branch.name: (set(buses[list(at)]), len(branch.nodes)) for branch, at in branches},
    )


def _differences(
    what: str, needed: Iterable[str], own: Mapping, believed: Mapping, otherwise: str
) -> Iterator[str]:
    if lacking := [name for name in needed if name not in believed]:
        yield f"lacks these energised {what}: {some_of(lacking)}"
    if extra := [name for name in believed if name not in own]:
        yield f"has {what} that the grid's model lacks: {some_of(extra)}"
    if moved := [name for name in believed if own.get(name, believed[name]) != believed[name]]:
        yield f"{otherwise}: {some_of(moved)}"


def _true_nodes(true: Feeder, other: Feeder) -> Ints:
    """(N,) for each of the other's nodes. One on a phase that its bus does not have stands for one
    that the other lacks."""
    index, named = {name: k for k, name in enumerate(true.nodes)}, set(other.nodes)
    left: dict[str, list[int]] = {}
    for name in (name for name in true.nodes if name not in named):
        left.setdefault(name.rpartition(".")[0], []).append(index[name])
    return np.array(
        [index[n] if n in index else left[n.rpartition(".")[0]].pop(0) for n in other.nodes]
    )


def _believed(own: Branch, theirs: dict[str, Branch]) -> Branch:
    if (other := theirs.get(own.name)) is None:
        return replace(own, y_siemens=0 * own.y_siemens)
    return replace(own, nodes=other.nodes, y_siemens=other.y_siemens)


def _is_same(own: Branch, other: Branch | None) -> bool:
    if other is None or not np.array_equal(own.nodes, other.nodes):
        return False
    return np.allclose(own.y_siemens, other.y_siemens, rtol=1e-6, atol=1e-9)


def _injections(true: Circuit, other: Circuit, node: Ints) -> tuple[Injections, Floats]:
    """The other's connections and laws for the true elements, and its ratings over theirs."""
    ours, theirs = true.feeder.injections, other.feeder.injections
    index = {name: k for k, name in enumerate(true.names)}
    own = np.array([index[name] for name in other.names], np.int64)
    law, rated = ours.law.copy(), np.zeros(len(index))
    sizes = [np.hypot(c.ratings.kw, c.ratings.kvar) for c in (true, other)]
    law[own] = theirs.law
    rated[own] = np.divide(sizes[1], sizes[0][own], np.ones(len(own)), where=sizes[0][own] > 0)
    kept = ~np.isin(ours.leg_element, own)
    parts: dict[str, Any] = {
        "leg_element": own[theirs.leg_element],
        "leg_from": node[theirs.leg_from],
        "leg_to": node[theirs.leg_to],
        "leg_share": theirs.leg_share,
        "leg_base_pu": theirs.leg_base_pu,
    }
    parts = {key: np.append(getattr(ours, key)[kept], values) for key, values in parts.items()}
    order = np.argsort(parts["leg_element"], kind="stable")
    parts = {key: values[order] for key, values in parts.items()}
    return replace(ours, law=law, **parts), rated


def meters_of(
    scenario: Scenario, circuit: Circuit, belief: Belief, roots: list[int], devices: Ints,
    problems: Problems,
) -> Meters:  # fmt: skip
    table, feeder, seed = scenario.meters, circuit.feeder, scenario.links.seed
    metered = selection.select_nodes("meters.nodes", table.nodes, circuit, problems)
    metered |= np.isin(feeder.node_bus, roots) | (feeder.source_amps != 0)
    faults = []
    for k, fault in enumerate(table.faults):
        key = f"meters.faults[{k}].match"
        found = selection.select_nodes(key, [fault.match], circuit, problems)
        if found.any() and not (found & metered).any():
            problems.add(key, f"{fault.match!r} has no meter; add it to meters.nodes")
        if scenario.time and fault.from_ >= scenario.time.duration:
            problems.add(f"meters.faults[{k}].from", "it is after the run has ended")
        until_ns = np.inf if fault.until is None else round(fault.until * NS_PER_S)
        times = round(fault.from_ * NS_PER_S), until_ns
        what = fault.gain or 1.0, fault.stuck, fault.silent
        faults.append(MeterFault(np.flatnonzero(found & metered), *what, *times))
    errors = table.load_error * np.random.default_rng([seed, 0]).standard_normal(len(belief.rated))
    recorded = belief.rated * np.maximum(1 + errors * (circuit.kinds == "load"), 0.05)
    recorded[devices], recorded[circuit.kinds != "load"] = 1, 1
    turn = None if belief.feeder is feeder else _turn(feeder, belief.feeder)
    return Meters(
        metered, table.noise_pu, seed, faults, turn, None if all(recorded == 1) else recorded
    )


def _turn(true: Feeder, believed: Feeder) -> Complexes:
    """(N,) a meter does not know its phase, so its angle is counted from the believed one."""
    is_phase = np.minimum(abs(true.no_load_pu), abs(believed.no_load_pu)) > ENERGISED_PU
    angle = np.angle(believed.no_load_pu * true.no_load_pu.conj()) * is_phase
    return np.exp(1j * _THIRD * np.round(angle / _THIRD))
