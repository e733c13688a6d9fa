"""Sets up what the grid reports of a run."""

from collections.abc import Sequence

from voltfed.arrays import Ints
from voltfed.network.area import Area, Share
from voltfed.network.monitors import Monitors
from voltfed.parties.records import Observer, RunInfo
from voltfed.parties.reporter import Reporter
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
) -> Reporter:
    circuit = plant.circuit
    feeder, tree = circuit.feeder, circuit.tree
    info = RunInfo(
        feeder=feeder.name,
        series=scenario.time is not None,
        steps=scenario.time.steps if scenario.time else 1,
        max_rounds=max_rounds,
        areas=tuple(area.name for area, _ in areas),
        nodes=monitors.names,
        node_bus=feeder.node_bus[monitors.node],
        devices=tuple(circuit.names[k] for k in plant.devices),
        device_bus=feeder.injections.bus[plant.devices],
        buses=feeder.buses,
        bus_parent=tree.parent,
        bus_area=bus_area,
        bus_distance_km=tree.distance_km,
        bus_xy=feeder.bus_xy,
    )
    return Reporter(observer, info, plant, monitors, scenario.control.method.startswith("volt"))
