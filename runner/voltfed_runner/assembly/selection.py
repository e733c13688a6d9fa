"""Resolves a scenario's names and patterns to regions, devices, nodes and events."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from voltfed.arrays import Bools, Ints
from voltfed.names import matcher, suggestion
from voltfed.network.monitors import Monitors
from voltfed.network.partition import check_roots, find_roots
from voltfed.opendss.circuit import Circuit
from voltfed.opendss.notices import some_of
from voltfed.opendss.stepping import Changer, find_changers
from voltfed.plant.envelope import Flexibility
from voltfed.plant.plant import Event
from voltfed.plant.positions import MOVE_COST, Wear
from voltfed.plant.vehicles import Vehicle
from voltfed.problem.decisions.devices import load_kind
from voltfed.units import NS_PER_S
from voltfed_runner.assembly.problems import Problems
from voltfed_runner.scenario.devices import Devices
from voltfed_runner.scenario.model import Scenario

DEFAULT_REGIONS = 4
CUSTOMERS = ("load", "pvsystem", "generator")
"""The classes that fairness is among. Under it they pay for lost kW, at their price or 1."""
KVAR_WORTH = 0.02
"""And a whole rating of kvar costs this share of as many kW. Were it free, it would swing from
bound to bound."""
_FOR_STEPPED = ("match", "in_regions_only", "move_cost", "max_daily_moves")
_ONLY_FOR = {
    "power_factor": ("pvsystem", "generator"),
    "voltage_dependent": ("load",),
    "move_cost": ("regcontrol", "capacitor"),
    "max_daily_moves": ("regcontrol", "capacitor"),
    "max_kw": ("generator",),
    "recovery": ("storage",),
    "final_charge": ("storage",),
    "wear": ("storage",),
    "min_fraction": ("load", "pvsystem", "generator"),
}


def select_roots(scenario: Scenario, circuit: Circuit, problems: Problems) -> list[int]:
    feeder, regions = circuit.feeder, scenario.regions
    if regions.roots is None:
        buses = np.concatenate([feeder.node_bus, feeder.injections.bus])
        count = DEFAULT_REGIONS if regions.count is None else regions.count
        return find_roots(circuit.tree, np.bincount(buses).astype(float), count, regions.depth)
    with problems.at():
        return check_roots(feeder.buses, circuit.tree, regions.roots, regions.depth)
    return []


def select_devices(
    scenario: Scenario,
    circuit: Circuit,
    in_region: Bools,
    problems: Problems,
    vehicles: Sequence[Vehicle] = (),
) -> tuple[Ints, list[Flexibility]]:
    """Which of the E elements are devices, and what each may do. `in_region` is (E,)."""
    legs, kinds = circuit.feeder.injections, circuit.kinds
    dead = np.zeros(len(kinds), bool)
    dead[legs.leg_element[abs(legs.leg_voltages(circuit.feeder.no_load_pu)) < 0.05]] = True
    tables = scenario.devices or [t for t in scenario.device_tables if t.match[:-2] in kinds]
    wear = {vehicle.name: vehicle.wear_price for vehicle in vehicles}
    cars = {n: wear[name] for n, name in enumerate(circuit.names) if name in wear}
    if lost := sorted(wear.keys() - {circuit.names[n] for n in cars if not dead[n]}):
        problems.add("feeder.vehicles", f"{some_of(lost)}: the site has no supply")
    # Without a plan a vehicle has no choice, so a weight that every method takes costs nothing.
    weight = 0.0 if scenario.control.horizon else 1.0
    entry_of = dict.fromkeys(cars, Devices(match="vehicle.*", weight=weight))
    for k, entry in enumerate(tables):
        key = f"devices[{k}]"
        if entry.is_stepped:
            continue
        what = "energised load, pvsystem, generator or storage element"
        found = problems.match(f"{key}.match", entry.match, circuit.names, what)
        kept = [n for n in found if not dead[n] and (in_region[n] or not entry.in_regions_only)]
        if found and not kept and (in_region.any() or not scenario.regions.roots):
            where = "lies in a region" if entry.in_regions_only else "is energised"
            problems.add(key, f"nothing that matches {entry.match!r} {where}")
        for option, classes in _ONLY_FOR.items():
            wrong = [n for n in kept if kinds[n] not in classes]
            if getattr(entry, option) != Devices.model_fields[option].default and wrong:
                only = " and ".join(classes)
                problems.add(
                    f"{key}.{option}", f"is for {only} elements, not {circuit.names[wrong[0]]}"
                )
        with problems.at(f"{key}.kind"):
            load_kind(entry.kind or "")
        entry_of |= dict.fromkeys(kept, entry)
    devices = np.array(sorted(entry_of), np.int64)
    allowed = [_flexibility(entry_of[n], kinds[n], cars.get(n, 0.0)) for n in devices]
    for at in np.flatnonzero(np.isin(kinds[devices], CUSTOMERS)) if scenario.cost.fairness else ():
        price, own = allowed[at].price or 1.0, circuit.ratings[devices[at]]
        weight_q = KVAR_WORTH * price / max(float(np.hypot(own.kw, own.kvar)), 1e-3)
        allowed[at] = replace(allowed[at], weight_p=0, weight_q=weight_q, price=price)
    return devices, allowed


def _flexibility(entry: Devices, kind: str, vehicle_wear: float) -> Flexibility:
    default = 0.3 if kind == "load" else 0.0
    return Flexibility(
        min_fraction=default if entry.min_fraction is None else entry.min_fraction,
        weight_p=entry.weight if entry.weight_p is None else entry.weight_p,
        weight_q=entry.weight if entry.weight_q is None else entry.weight_q,
        power_factor=entry.power_factor,
        max_kw=entry.max_kw,
        recovery_s=entry.recovery,
        kind=entry.kind or "",
        price=entry.price,
        voltage_dependent=entry.voltage_dependent,
        final_charge=entry.final_charge,
        wear=entry.wear or vehicle_wear,
    )


def select_stepped(
    scenario: Scenario, circuit: Circuit, bus_area: Ints, problems: Problems
) -> list[tuple[Changer, Wear]]:
    """The taps and capacitors that are decisions. `bus_area` is (B,), and 0 outside regions."""
    changers = find_changers(circuit)
    keys = {key: k for k, changer in enumerate(changers) for key in changer.keys}
    every = range(len(changers)) if scenario.feeder.controls == "optimal" else ()
    chosen = dict.fromkeys(every, Wear())
    for k, entry in enumerate(scenario.devices):
        if not entry.is_stepped:
            continue
        for option, field in Devices.model_fields.items():
            if option not in _FOR_STEPPED and getattr(entry, option) != field.default:
                problems.add(f"devices[{k}].{option}", "is not for regulators and capacitors")
        names, what = list(keys), "energised regcontrol or shunt capacitor"
        limit = np.inf if entry.max_daily_moves is None else entry.max_daily_moves
        wear = Wear(MOVE_COST if entry.move_cost is None else entry.move_cost, limit)
        for n in (
            keys[names[n]] for n in problems.match(f"devices[{k}].match", entry.match, names, what)
        ):
            nodes = circuit.switchgear.base[changers[n].elements[0]].nodes
            if (
                not entry.in_regions_only
                or bus_area[circuit.feeder.node_bus[nodes[nodes >= 0]]].all()
            ):
                chosen[n] = wear
    return [(changers[n], chosen[n]) for n in sorted(chosen)]


def select_nodes(key: str, patterns: Sequence[str], circuit: Circuit, problems: Problems) -> Bools:
    """(N,) the nodes that `patterns` match by their own name or their bus's."""
    feeder = circuit.feeder
    buses, nodes = np.zeros(len(feeder.buses), bool), np.zeros(len(feeder.nodes), bool)
    find_buses, find_nodes = matcher(feeder.buses), matcher(feeder.nodes)
    for pattern in patterns:
        by_bus, by_node = find_buses(pattern), find_nodes(pattern)
        buses[by_bus], nodes[by_node] = True, True
        if not by_bus and not by_node:
            hint = suggestion(pattern, feeder.buses)
            problems.add(key, f"no energised bus or node matches {pattern!r}{hint}")
    return nodes | buses[feeder.node_bus]


def select_monitors(
    scenario: Scenario, circuit: Circuit, devices: Ints, problems: Problems
) -> Monitors:
    feeder, limits = circuit.feeder, scenario.limits
    monitors = circuit.monitors
    excluded = np.append(select_nodes("limits.exclude", limits.exclude, circuit, problems), False)
    keep = ~excluded[monitors.node] & ~(excluded[monitors.other] & monitors.line_to_line)
    if limits.nodes == "devices":
        legs = feeder.injections
        own = np.isin(legs.leg_element, devices)
        connected = np.concatenate([legs.leg_from[own], legs.leg_to[own], [-1]])
        keep &= np.isin(monitors.node, connected)
        keep &= np.isin(monitors.other, connected) | ~monitors.line_to_line
    if not keep.any() and (devices.size or limits.nodes == "all"):
        problems.add("limits", "no energised node is left under limits")
    return monitors.select(keep)


def select_events(
    scenario: Scenario, circuit: Circuit, operated: dict[int, list[str]], problems: Problems
) -> list[Event]:
    events = []
    for k, event in enumerate(scenario.events):
        elements = operated.get(k, [])
        if event.action in ("scale", "drop", "restore"):
            what = "energised load, pvsystem, generator or storage element"
            found = problems.match(f"events[{k}].match", str(event.match), circuit.names, what)
            elements = [circuit.names[n] for n in found]
        value = 1.0 if event.value is None else event.value
        for name in elements if event.action == "tap" else ():
            with problems.at(f"events[{k}].value"):
                circuit.switchgear.check_tap(name, value)
        limits = (event.v_min, event.v_max)
        events.append(
            Event(round(event.at * NS_PER_S), event.action, tuple(elements), value, limits)
        )
    return events
