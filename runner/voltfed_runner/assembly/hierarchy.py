"""Splits a feeder into areas, and gives each controller its data."""

import numpy as np

from voltfed.arrays import Bools, Checkpoint, Floats
from voltfed.control.measurement import Conditions, Measurement
from voltfed.control.steps import node_stiffness
from voltfed.errors import InputError
from voltfed.network.area import Area, Share, split
from voltfed.network.conductors import Conductors, conductors_of
from voltfed.network.feeder import Feeder
from voltfed.network.monitors import Monitors
from voltfed.network.partition import bus_areas
from voltfed.network.radial import Radial, radial_model
from voltfed.parties.assessment import Assessor
from voltfed.parties.spec import ControllerSpec
from voltfed.plant.plant import Plant
from voltfed.problem.decisions.devices import Fleet
from voltfed.protocol.party import LinkFault
from voltfed_runner.assembly import tuning
from voltfed_runner.assembly.links import ControlLinks
from voltfed_runner.assembly.problem import ProblemMaker
from voltfed_runner.assembly.problems import Problems
from voltfed_runner.scenario.model import Scenario


class Hierarchy:
    """The areas of one feeder, and what their controllers are built from."""

    def __init__(
        self,
        scenario: Scenario,
        plant: Plant,
        fleet: Fleet,
        monitors: Monitors,
        roots: list[int],
        under_hub: bool,
        believed: Feeder,
        metered: Bools,
    ) -> None:
        """The controllers get their areas of the `believed` feeder. `metered` is (N,)."""
        self._believed, self._metered = believed, metered
        self._scenario, self._plant, self._fleet, self._monitors = scenario, plant, fleet, monitors
        control, feeder = scenario.control, plant.circuit.feeder
        self._bus_area = bus_areas(plant.circuit.tree, roots)
        paper_model = control.gradient != "exact" or control.voltages == "model"
        self._radial = self.radial() if paper_model and control.has_controllers else None
        problems, self._under_hub = Problems(), under_hub
        self._maker = maker = ProblemMaker(scenario, feeder, problems, under_hub)
        self.notes = maker.notes
        self._refuse_the_inexpressible(maker.keys, problems)
        if under_hub and control.horizon is not None:
            problems.add("control.horizon", "feeders under federation.shared cannot plan ahead")
        if under_hub and scenario.cost.fairness:
            problems.add("cost.fairness", "feeders under federation.shared cannot have it")
        problems.check()
        estimated_by = tuning.estimated_by(scenario, bool(metered.all()))

        def areas_of(own: Feeder, conductors: Conductors | None) -> list[tuple[Area, Share]]:
            needed = estimated_by == "controllers" or maker.conductors is not None
            return split(
                own, self._bus_area, roots, plant.devices, monitors, self._radial,
                conductors or (conductors_of(own) if needed else None), plant.stepped,
                control.horizon is not None and control.has_controllers, estimated_by,
            )  # fmt: skip

        self.areas = areas_of(feeder, maker.conductors)
        """As the grid has them."""
        self._believed_areas = self.areas if believed is feeder else areas_of(believed, None)
        self._problems = [maker.of(area, share, plant) for area, share in self.areas]
        self.assessor = Assessor(plant, self.areas, self._problems, maker.conductors)
        links = ControlLinks(scenario, self._bus_area[plant.circuit.tree.parent[roots]].tolist())
        lag, self._timing = links.lag_rounds, links.timing
        self.max_rounds = tuning.max_rounds_of(scenario, lag, bool(plant.stepped))
        self.settings = tuning.settings_of(scenario, plant.circuit, lag)

    def whole(self) -> Assessor:
        """Of the whole feeder as one area, with its conductors."""
        plant, conductors = self._plant, self.assessor.conductors
        one_area = self._bus_area * 0
        areas = split(
            plant.circuit.feeder, one_area, [], plant.devices, self._monitors, None, conductors
        )
        return Assessor(plant, areas, [self._maker.of(*areas[0], plant)], conductors)

    def _refuse_the_inexpressible(self, keys: list[str], problems: Problems) -> None:
        """The paper's algorithm and its gradients know only voltages and set-points."""
        scenario, control, devices = self._scenario, self._scenario.control, self._fleet.state
        keys = keys + ["control.horizon"] * (control.horizon is not None)
        keys += [f"the position of {element.name}" for element in self._plant.stepped[:1]]
        keys += ["federation.shared"] * self._under_hub
        if control.method == "primal-dual":
            if not scenario.cost.fairness:  # which sets both itself
                keys += ["devices.price"] * bool(devices.price.any())
                keys += ["devices.weight = 0"] * bool((devices.weight == 0).any())
            keys += ["regions.depth"] * (scenario.regions.depth > 1)
            culprit, cure = 'method = "primal-dual"', 'method = "newton"'
        elif self._radial is not None:
            culprit, cure = (
                "the paper's radial model",
                'gradient = "exact" with voltages = "measured"',
            )
            keys += ["regions.depth"] * (scenario.regions.depth > 1 and control.voltages == "model")
        else:
            return
        for key in keys:
            problems.add("control", f"{culprit} cannot express {key}; use {cure}")

    def radial(self) -> Radial:
        """The paper's model of this feeder; InputError if it cannot represent it."""
        circuit, unit_taps = self._plant.circuit, self._scenario.control.voltages == "model"
        if unit_taps and (regulators := circuit.switchgear.regulators()):
            raise InputError(
                f'control.voltages: "model" cannot represent {regulators[0][0].control}, which '
                'moves a tap; set feeder.controls = "off"'
            )
        device_buses = circuit.feeder.injections.bus[self._plant.devices]
        return radial_model(self._believed, circuit.tree, self._monitors, device_buses, unit_taps)

    def controllers(
        self, faults: tuple[LinkFault, ...], saved: Checkpoint | None
    ) -> list[ControllerSpec]:
        """The CC, then each RC; none without a control method."""
        if not self._scenario.control.has_controllers:
            return []
        stiffness = self._stiffness()
        every_dual = saved["duals"] if saved else np.zeros((2, len(stiffness)))
        specs = []
        for (area, share), problem in zip(self._believed_areas, self._problems, strict=True):
            duals = every_dual[:, share.monitors].ravel()
            spec = ControllerSpec(
                area=area,
                fleet=self._fleet.select(share.devices),
                settings=self.settings,
                timing=self._timing,
                stiffness=stiffness[share.monitors],
                faults=faults,
                seed=self._scenario.links.seed,
                first_period=int(saved["period"]) if saved else 0,
                duals=duals,
                others_active=int(np.count_nonzero(every_dual) - np.count_nonzero(duals)),
                problem=problem,
                under_hub=self._under_hub and area.upstream is None,
                metered=self._metered[share.nodes] if area.estimated_by else None,
            )
            specs.append(spec)
        return specs

    def _stiffness(self) -> Floats:
        if self.settings.method != "primal-dual" or self.settings.step_dual is not None:
            return np.zeros(len(self._monitors.names))
        plant, feeder, fleet = self._plant, self._believed, self._fleet
        ((whole, _),) = split(
            feeder, self._bus_area * 0, [], plant.devices, self._monitors, self._radial
        )
        v_pu = feeder.no_load_pu
        conditions = Conditions(0, 0, 2, True, fleet, plant.nominal * 0, whole.y_pu)
        unloaded = Measurement(
            0, True, conditions, v_pu, v_pu * 0, np.zeros(0), fleet.state.low * 0, 0, 0
        )
        return node_stiffness(self.settings.central_gradient(whole), unloaded)
