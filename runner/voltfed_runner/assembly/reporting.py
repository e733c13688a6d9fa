"""Sets up what the grid reports of a run."""

from collections.abc import Iterator, Sequence
from itertools import compress
from typing import Any

import numpy as np

from voltfed.arrays import Ints
from voltfed.network.area import Area, Share
from voltfed.network.monitors import Monitors
from voltfed.opendss import edits
from voltfed.parties.assessment import Assessor
from voltfed.parties.records import Located, Observer, Regulator, RunInfo, Scale
from voltfed.parties.reporter import Reporter
from voltfed.plant.meters import Meters
from voltfed.plant.plant import Plant
from voltfed_runner.scenario.model import Scenario


def reporter_of(
    observer: Observer,
    scenario: Scenario,
    plant: Plant,
    monitors: Monitors,
    areas: Sequence[tuple[Area, Share]],
    bus_area: Ints,
    max_rounds: int,
    assessor: Assessor,
    inputs: dict[str, str],
    meters: Meters,
    **more: Any,
) -> Reporter:
    """`more` has further fields of RunInfo: its `notes`, `forecast` and `under_hub`."""
    circuit, control = plant.circuit, scenario.control
    node_bus, terms = circuit.feeder.node_bus[monitors.node], _cost_terms(scenario, plant)
    stepped, branches = tuple(plant.all_positions()), {b.name: b for b in circuit.feeder.branches}
    stepped_bus = [circuit.feeder.node_bus[branches[name].nodes.max()] for name in stepped]
    decided = {name for own in plant.stepped for name in own.elements}
    feeder, tree = circuit.feeder, circuit.tree
    estimated_by = areas[0][0].estimated_by
    is_metered = estimated_by or scenario.meters != Scenario.model_fields["meters"].default
    info = RunInfo(
        feeder=feeder.name,
        series=scenario.time is not None,
        steps=scenario.time.steps if scenario.time else 1,
        max_rounds=max_rounds,
        areas=tuple(area.name for area, _ in areas),
        nodes=monitors.names,
        node_bus=node_bus,
        devices=tuple(circuit.names[k] for k in plant.devices),
        device_bus=feeder.injections.bus[plant.devices],
        buses=feeder.buses,
        bus_parent=tree.parent,
        bus_area=bus_area,
        bus_distance_km=tree.distance_km,
        bus_xy=feeder.bus_xy,
        controlled=control.has_controllers,
        four_wire=bool(monitors.to_neutral.any()),
        stepped=Located(stepped, np.array(stepped_bus)),
        scales=tuple(_scales(plant, decided)),
        elements=circuit.names if _keeps_solutions(scenario) else None,
        meters=tuple(compress(feeder.nodes, meters.metered)) if is_metered else None,
        estimated_by=estimated_by,
        sheds_by_default=any(
            table.match.startswith("load.") and table.min_fraction is None
            for table in scenario.device_tables
        ),
        price_nodes=Located(monitors.names, node_bus) if control.method == "newton" else Located(),
        device_kva=plant.fleet.state.kva,
        source_pu=float(abs(feeder.no_load_pu[feeder.node_bus == 0]).mean().round(4)),
        regulators=tuple(_regulators(plant, decided)),
        spare=_spare_classes(plant, decided),
        cost_terms=terms,
        priced=bool({*terms} - {"quadratic", "moves"}),
        inputs=inputs,
        capacity_kwh=plant.envelope.capacity_kwh,
        **more,
    )
    local_control = control.method.startswith("volt")
    read = meters if estimated_by == "controllers" else None
    return Reporter(observer, info, plant, monitors, areas, assessor, local_control, read)


def _keeps_solutions(scenario: Scenario) -> bool:
    """Behind a bridge, our model's power flow is not the run's."""
    output = scenario.output
    is_wanted = output.solution and (scenario.time is None or "setpoints" in output.record)
    return is_wanted and not scenario.bridge


def _scales(plant: Plant, decided: set[str]) -> Iterator[Scale]:
    """A tap's number counts from the middle of its range, as OpenDSS's TapNum does."""
    switchgear = plant.circuit.switchgear
    regulators = {own.transformer: own for own in switchgear.all_regulators}
    for name in plant.all_positions():
        if own := regulators.get(name):
            steps = round((own.max_tap - own.min_tap) / own.tap_step)
            yield Scale((own.min_tap + own.max_tap) / 2, own.tap_step, steps, name in decided)
        else:
            yield Scale(0.0, 1.0, switchgear.steps_of(name), name in decided)


def _spare_classes(plant: Plant, decided: set[str]) -> tuple[str, ...]:
    spare = set(np.delete(plant.circuit.kinds, plant.devices).tolist())
    names = (branch.name for branch in plant.circuit.feeder.branches)
    if any(name.startswith("capacitor.") and name not in decided for name in names):
        spare.add("capacitor")
    return tuple(sorted(spare & {"load", "pvsystem", "generator", "storage", "capacitor"}))


def _regulators(plant: Plant, decided: set[str]) -> Iterator[Regulator]:
    dss, feeder = plant.circuit.dss, plant.circuit.feeder
    transformers = {branch.name: branch for branch in feeder.branches if branch.is_transformer}
    for short in dss.RegControls.AllNames() if dss.RegControls.Count() else ():
        name = f"regcontrol.{short.lower()}"
        state = "active" if edits.activate(dss, name).Enabled() else "held"
        value = dss.Properties.Value
        vreg, band, ratio, r, x = (float(value(k)) for k in ("vreg", "band", "ptratio", "r", "x"))
        own = (f"{kind}.{value('transformer').lower()}" for kind in ("transformer", "autotrans"))
        if branch := next(filter(None, map(transformers.get, own)), None):
            bus = feeder.node_bus[branch.nodes.max()]
            fed = [n for n in branch.nodes.tolist() if n >= 0 and feeder.node_bus[n] == bus]
            delta = branch.nodes.min() >= 0 and feeder.node_number[fed].max() <= 3
            yield Regulator(
                name,
                branch.name,
                int(bus),
                int(feeder.node_number[fed[0]]),
                "optimal" if branch.name in decided else state,
                vreg,
                band,
                float(ratio / feeder.base_v[fed[0]] / (3**0.5 if delta else 1)),
                bool(r or x),
            )


def _cost_terms(scenario: Scenario, plant: Plant) -> tuple[str, ...]:
    cost, signals = scenario.cost, {signal.quantity for signal in scenario.signals}
    used = {
        "quadratic": True,
        "price": plant.fleet.state.price.any(),
        "wear": plant.envelope.wear_price.any(),
        "energy": cost.energy_price != 0 or "energy_price" in signals,
        "losses": cost.loss_price != 0 or "loss_price" in signals,
        "demand": cost.demand_charge and scenario.time,
        "moves": plant.stepped,
    }
    return tuple(term for term, is_used in used.items() if is_used)
