"""Sets up what the grid reports of a run."""

from collections.abc import Sequence

import numpy as np

from voltfed.arrays import Ints
from voltfed.network.area import Area, Share
from voltfed.network.monitors import Monitors
from voltfed.parties.assessment import Assessor
from voltfed.parties.records import Located, Observer, RunInfo
from voltfed.parties.reporter import Reporter
from voltfed.plant.plant import Plant
from voltfed.problem.definition import Problem
from voltfed_runner.scenario.model import Scenario


def reporter_of(
    observer: Observer,
    scenario: Scenario,
    plant: Plant,
    monitors: Monitors,
    areas: Sequence[tuple[Area, Share]],
    bus_area: Ints,
    max_rounds: int,
    assessor: Assessor | None = None,
    inputs: dict[str, str] | None = None,
) -> Reporter:
    circuit, control = plant.circuit, scenario.control
    assessor = assessor or Assessor(plant, areas, [Problem()] * len(areas))
    node_bus, terms = circuit.feeder.node_bus[monitors.node], _cost_terms(scenario, plant)
    stepped = getattr(plant, "stepped", ())
    feeder, tree = circuit.feeder, circuit.tree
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
        stepped=Located(tuple(s.name for s in stepped), np.array([s.bus for s in stepped])),
        price_nodes=Located(monitors.names, node_bus) if control.method == "newton" else Located(),
        cost_terms=terms,
        priced=bool({*terms} - {"quadratic", "moves"}),
        inputs=inputs or {},
    )
    local_control = control.method.startswith("volt")
    return Reporter(observer, info, plant, monitors, areas, assessor, local_control)


def _cost_terms(scenario: Scenario, plant: Plant) -> tuple[str, ...]:
    cost, signals = scenario.cost, {signal.quantity for signal in scenario.signals}
    used = {
        "quadratic": True,
        "price": plant.fleet.state.price.any(),
        "energy": cost.energy_price != 0 or "energy_price" in signals,
        "losses": cost.loss_price != 0 or "loss_price" in signals,
        "demand": cost.demand_charge and scenario.time,
        "moves": getattr(plant, "stepped", ()),
    }
    return tuple(term for term, is_used in used.items() if is_used)
