"""Puts a scenario's grid and controllers together."""

from functools import cached_property

import numpy as np

from voltfed.arrays import Floats
from voltfed.control.measurement import Conditions, Measurement
from voltfed.control.steps import node_stiffness
from voltfed.cosim.demand import Demand
from voltfed.cosim.envelope import Envelope
from voltfed.cosim.grid import Grid, GridSettings
from voltfed.cosim.meters import Meters
from voltfed.cosim.party import NS_PER_S
from voltfed.cosim.plant import Plant
from voltfed.cosim.records import Checkpoint, Observer, RunInfo
from voltfed.cosim.reporter import Reporter
from voltfed.cosim.spec import ControllerSpec
from voltfed.cosim.tap_blocking import TapBlocking
from voltfed.errors import InputError
from voltfed.network.area import split
from voltfed.network.partition import bus_areas
from voltfed.network.radial import Radial, radial_model
from voltfed.opendss import edits
from voltfed_runner.scenario.model import Scenario
from voltfed_runner.study import selection, tuning
from voltfed_runner.study.model import open_circuit
from voltfed_runner.study.problems import Problems
from voltfed_runner.study.signals import select_signals


class Study:
    """Reads the feeder and checks the scenario against it, or raises InputError with every problem.

    It holds one live circuit, so it serves one run.
    """

    def __init__(self, scenario: Scenario, checkpoint: Checkpoint | None = None) -> None:
        self.scenario, self._checkpoint = scenario, checkpoint
        problems, control = Problems(), scenario.control
        self.circuit, operated = circuit, _ = open_circuit(scenario, problems)
        self.feeder = feeder = circuit.feeder
        self.roots = selection.select_roots(scenario, circuit, problems)
        self.bus_area = bus_areas(circuit.tree, self.roots)
        in_region = self.bus_area[feeder.injections.bus] > 0
        self.devices, allowed = selection.select_devices(scenario, circuit, in_region, problems)
        self.monitors = selection.select_monitors(scenario, circuit, self.devices, problems)
        events = selection.select_events(scenario, circuit, operated, problems)
        self._metered = selection.select_nodes(
            "meters.nodes", scenario.meters.nodes, circuit, problems
        )
        self._metered |= np.isin(feeder.node_bus, self.roots) | (feeder.source_amps != 0)
        self._faults = tuning.faults_of(scenario, len(self.roots), problems)
        self.signals = select_signals(scenario, circuit, problems)
        demand = self._demand(problems)
        problems.check()

        names = [circuit.names[k] for k in self.devices]
        if control.method != "none" and not names:
            raise InputError("devices: the model has no energised load or PV unit to control")
        envelope = Envelope(names, [circuit.ratings[k] for k in self.devices], allowed)
        step_ns = round(scenario.time.step * NS_PER_S) if scenario.time else 0
        limits = (scenario.limits.v_min, scenario.limits.v_max)
        self.plant = Plant(circuit, demand, self.devices, envelope, limits, step_ns, events)
        if scenario.feeder.controls == "frozen":
            self.plant.freeze_controls()
        if control.method.startswith("volt"):
            self._add_local_control(names)

        paper_model = control.gradient != "exact" or control.voltages == "model"
        self._radial = self.radial() if paper_model and control.has_controllers else None
        self.areas = split(
            feeder, self.bus_area, self.roots, self.devices, self.monitors, self._radial
        )
        self._lag = tuning.lag_rounds(scenario, len(self.roots))
        self.max_rounds = tuning.max_rounds_of(scenario, self._lag)
        self.settings = tuning.settings_of(scenario, feeder, envelope.cost_scale, self._lag)

    def _demand(self, problems: Problems) -> Demand:
        scenario, circuit = self.scenario, self.circuit
        profiles = []
        if scenario.time and scenario.profiles:
            from voltfed_runner.profiles import read_profile  # It imports pandas.

            names = [name for name in circuit.names if not name.startswith("storage.")]
            for k, table in enumerate(scenario.profiles):
                with problems.at(f"profiles[{k}]"):
                    profiles.append(
                        read_profile(table, names, scenario.time.duration, scenario.time.step)
                    )
        return Demand(circuit.names, circuit.ratings, scenario.feeder.load_scale, profiles)

    def _add_local_control(self, devices: list[str]) -> None:
        method = self.scenario.control.method
        pv = [name for name in devices if name.startswith("pvsystem.")]
        if not pv:
            raise InputError(
                f"control.method: {method} needs PV among the devices, and there is none"
            )
        edits.add_inverter_control(self.circuit.dss, pv, "var" in method, "watt" in method)

    def radial(self) -> Radial:
        """The paper's model of this feeder; InputError if it cannot represent it."""
        unit_taps = self.scenario.control.voltages == "model"
        if unit_taps and (regulators := self.circuit.switchgear.regulators()):
            raise InputError(
                f'control.voltages: "model" cannot represent {regulators[0][0].control}, which '
                'moves a tap; set feeder.controls = "off"'
            )
        device_buses = self.feeder.injections.bus[self.devices]
        return radial_model(self.feeder, self.circuit.tree, self.monitors, device_buses, unit_taps)

    @cached_property
    def notes(self) -> list[str]:
        """What was chosen or left out, which the user should know."""
        scenario, circuit, notes = self.scenario, self.circuit, []
        if not scenario.devices and scenario.control.has_controllers:
            kinds = circuit.kinds[self.devices]
            notes.append(
                f"No [[devices]] given: controlling {(kinds == 'load').sum()} loads "
                f"(30% to 100% of nominal) and {(kinds == 'pvsystem').sum()} PV units."
            )
        if (scenario.regions.count or 0) > len(self.roots):
            notes.append(
                f"The feeder has room for {len(self.roots)} regions, not {scenario.regions.count}."
            )
        if unsupplied := circuit.unsupplied_buses:
            some = ", ".join(unsupplied[:5]) + (", ..." if len(unsupplied) > 5 else "")
            notes.append(f"Left out, with no path to the source: {len(unsupplied)} buses ({some}).")
        if circuit.unmodelled and scenario.control.has_controllers:
            more = len(circuit.unmodelled) - 1
            rest = f" (and {more} more: see `voltfed inspect`)" if more else ""
            notes.append(f"The gradient is approximate for {circuit.unmodelled[0]}{rest}.")
        return notes

    @cached_property
    def controllers(self) -> list[ControllerSpec]:
        """The CC, then each RC; none without a control method."""
        if not self.scenario.control.has_controllers:
            return []
        stiffness, saved = self._stiffness(), self._checkpoint
        every_dual = saved["duals"] if saved else np.zeros((2, len(stiffness)))
        specs = []
        for area, share in self.areas:
            duals = every_dual[:, share.monitors].ravel()
            spec = ControllerSpec(
                area=area,
                fleet=self.plant.fleet.select(share.devices),
                settings=self.settings,
                timing=tuning.timing_of(self.scenario),
                stiffness=stiffness[share.monitors],
                faults=self._faults,
                seed=self.scenario.links.seed,
                first_period=int(saved["period"]) if saved else 0,
                duals=duals,
                others_active=int(np.count_nonzero(every_dual) - np.count_nonzero(duals)),
            )
            specs.append(spec)
        return specs

    def _stiffness(self) -> Floats:
        if self.settings.method != "primal-dual" or self.settings.step_dual is not None:
            return np.zeros(len(self.monitors.names))
        ((whole, _),) = split(
            self.feeder, self.bus_area * 0, [], self.devices, self.monitors, self._radial
        )
        v_pu, fleet = self.feeder.no_load_pu, self.plant.fleet
        conditions = Conditions(0, 0, 2, True, fleet, self.plant.nominal * 0, whole.y_pu)
        unloaded = Measurement(
            0, True, conditions, v_pu, v_pu * 0, np.zeros(0), fleet.state.low * 0, 0, 0
        )
        return node_stiffness(self.settings.central_gradient(whole), unloaded)

    def grid(self, observer: Observer) -> Grid:
        scenario, control = self.scenario, self.scenario.control
        steps = scenario.time.steps if scenario.time else 1
        seed, noise_pu = scenario.links.seed, scenario.meters.noise_pu
        settings = GridSettings(
            timing=tuning.timing_of(scenario),
            steps=steps,
            max_rounds=self.max_rounds,
            checkpoint_steps=scenario.output.checkpoint_steps,
            faults=self._faults,
            seed=seed,
            controlled=control.has_controllers,
        )
        local = control.method.startswith("volt")
        reporter = Reporter(observer, self._info(steps), self.plant, self.monitors, local)
        meters = Meters(self.plant, self.areas, self._metered, noise_pu, seed)
        blocking = TapBlocking(self.circuit, self.monitors) if control.block_taps else None
        return Grid(self.plant, meters, reporter, settings, self._checkpoint, blocking)

    def _info(self, steps: int) -> RunInfo:
        feeder, tree = self.feeder, self.circuit.tree
        return RunInfo(
            feeder=feeder.name,
            series=self.scenario.time is not None,
            steps=steps,
            max_rounds=self.max_rounds,
            areas=tuple(area.name for area, _ in self.areas),
            nodes=self.monitors.names,
            node_bus=feeder.node_bus[self.monitors.node],
            devices=tuple(self.circuit.names[k] for k in self.devices),
            device_bus=feeder.injections.bus[self.devices],
            buses=feeder.buses,
            bus_parent=tree.parent,
            bus_area=self.bus_area,
            bus_distance_km=tree.distance_km,
            bus_xy=feeder.bus_xy,
        )
