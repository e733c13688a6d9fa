"""Puts a scenario's grid and controllers together."""

from functools import cached_property
from pathlib import Path

import numpy as np

from voltfed.arrays import Checkpoint
from voltfed.errors import InputError
from voltfed.network.area import Area
from voltfed.network.partition import bus_areas
from voltfed.network.radial import Radial
from voltfed.opendss.circuit import Circuit
from voltfed.opendss.notices import some_of
from voltfed.parties.grid import Grid, GridSettings
from voltfed.parties.publisher import Publisher
from voltfed.parties.records import Observer
from voltfed.parties.spec import ControllerSpec
from voltfed.plant.demand import Demand
from voltfed.plant.envelope import Envelope
from voltfed.plant.plant import Plant
from voltfed.plant.tap_blocking import TapBlocking
from voltfed.plant.vehicles import Vehicles
from voltfed.problem.decisions.devices import Fleet
from voltfed.units import NS_PER_S
from voltfed_runner.assembly import selection
from voltfed_runner.assembly.beliefs import belief_of, meters_of
from voltfed_runner.assembly.foresight import foresight_of
from voltfed_runner.assembly.hierarchy import Hierarchy
from voltfed_runner.assembly.inputs import digest_inputs, require_unchanged
from voltfed_runner.assembly.links import ControlLinks
from voltfed_runner.assembly.problem import schedule_of
from voltfed_runner.assembly.problems import Problems
from voltfed_runner.assembly.profiles import file_notes, profile_notes, read_profiles
from voltfed_runner.assembly.reporting import reporter_of
from voltfed_runner.assembly.shelf import Shelf
from voltfed_runner.assembly.signals import select_signals
from voltfed_runner.assembly.vehicles import vehicle_notes
from voltfed_runner.scenario.model import Scenario


class Study:
    """Reads the feeder and checks the scenario against it, or raises InputError with every problem.

    It holds one live circuit, so it serves one run. A `shelf` keeps that circuit for the next.
    """

    def __init__(
        self, scenario: Scenario, checkpoint: Checkpoint | None = None, shelf: Shelf | None = None
    ) -> None:
        self.scenario, self.checkpoint = scenario, checkpoint
        problems, control = Problems(), scenario.control
        circuit, operated, self._paths, cars = (shelf or Shelf()).open(scenario, problems)
        self.circuit = circuit
        self.feeder = feeder = circuit.feeder
        self.roots = selection.select_roots(scenario, circuit, problems)
        self.bus_area = bus_areas(circuit.tree, self.roots)
        in_region = self.bus_area[feeder.injections.bus] > 0
        self.devices, allowed = selection.select_devices(
            scenario, circuit, in_region, problems, cars
        )
        stepped = selection.select_stepped(scenario, circuit, self.bus_area, problems)
        self.monitors = selection.select_monitors(scenario, circuit, self.devices, problems)
        events = selection.select_events(scenario, circuit, operated, problems)
        self._belief = belief = belief_of(scenario, circuit, self.devices)
        self.inputs = digest_inputs(
            scenario, self._paths.files, belief.paths.files if belief.paths else ()
        )
        require_unchanged(self.inputs, checkpoint)
        self.meters = meters_of(scenario, circuit, belief, self.roots, self.devices, problems)
        parents = self.bus_area[circuit.tree.parent[self.roots]].tolist()
        self._links = ControlLinks(scenario, parents)
        self._faults = self._links.faults(problems)
        self.signals = select_signals(scenario, circuit, self.devices, problems)
        ratings = circuit.ratings
        q_per_p = (ratings.kvar / np.where(ratings.kw, ratings.kw, np.inf)).tolist()
        self._profiles = profiles = read_profiles(
            scenario, circuit.names, problems, dict(zip(circuit.names, q_per_p, strict=True))
        )
        self._file_notes = file_notes(profiles)
        demand = Demand(circuit.names, circuit.ratings, scenario.feeder.load_scale, profiles)
        schedule = schedule_of(scenario, problems, self._file_notes)
        problems.check()

        names = [circuit.names[k] for k in self.devices]
        stepped = stepped if control.has_controllers else []
        by_default = "devices" not in scenario.model_fields_set and not scenario.preset
        if control.method != "none" and by_default and not names and not stepped:
            raise InputError(_nothing_to_control(circuit))
        envelope = Envelope(names, circuit.ratings[self.devices], allowed, Fleet)
        self._overridden = (
            circuit.expect_set_points(self.devices) if control.has_controllers else []
        )
        if control.method.startswith("volt"):
            self._add_local_control(names)
        step_ns = round(scenario.time.step * NS_PER_S) if scenario.time else 0
        limits = (scenario.limits.v_min, scenario.limits.v_max)
        vehicles = Vehicles(cars, scenario.time.step) if cars and scenario.time else None
        self.plant = Plant(
            circuit, demand, self.devices, envelope, limits, step_ns, events, vehicles, schedule
        )
        self.plant.foresight, notes = foresight_of(scenario, self.plant, profiles, events)
        self._planning_notes = [*vehicle_notes(cars, scenario), *notes]
        if scenario.time and control.has_controllers and not control.horizon:
            self.plant.run_s = scenario.time.duration
        kinds = tuple(entry.kind for entry in allowed)
        self.fleet = Fleet(self.plant.fleet.state, kinds if any(kinds) else ())
        if scenario.feeder.controls == "frozen":
            self.plant.freeze_controls()
        if stepped:
            self.plant.decide(stepped)

        self.hierarchy = Hierarchy(
            scenario,
            self.plant,
            self.fleet,
            self.monitors,
            self.roots,
            scenario.federation.shared is not None,
            belief.feeder,
            self.meters.metered,
        )
        self.areas, self.settings = self.hierarchy.areas, self.hierarchy.settings
        self.max_rounds = self.hierarchy.max_rounds

    def copy_model(self, out_dir: Path) -> Path:
        """Copy the model's files into a folder that can be moved anywhere. Returns the master."""
        return self._paths.copy(out_dir)

    def copy_believed_model(self, out_dir: Path) -> Path:
        """The same for ``control.model``."""
        assert self._belief.paths is not None
        return self._belief.paths.copy(out_dir)

    def whole_area(self) -> Area:
        """The whole feeder as one area, with its conductors."""
        return self.hierarchy.whole().areas[0][0]

    def radial(self) -> Radial:
        """The paper's model of this feeder; InputError if it cannot represent it."""
        return self.hierarchy.radial()

    @cached_property
    def controllers(self) -> list[ControllerSpec]:
        """The CC, then each RC; none without a control method."""
        return self.hierarchy.controllers(self._faults, self.checkpoint)

    def _add_local_control(self, devices: list[str]) -> None:
        method = self.scenario.control.method
        pv = [name for name in devices if name.startswith("pvsystem.")]
        if not pv:
            raise InputError(
                f"control.method: {method} needs PV among the devices, and there is none"
            )
        self.circuit.add_standard_curves(pv, "var" in method, "watt" in method)

    @cached_property
    def notes(self) -> list[str]:
        """What was chosen or left out, which the user should know."""
        scenario, circuit, notes = self.scenario, self.circuit, []
        if "devices" not in scenario.model_fields_set and scenario.control.has_controllers:
            loads, pv = ((circuit.kinds[self.devices] == k).sum() for k in ("load", "pvsystem"))
            others = f"{loads} loads (30% to 100% of nominal)"
            if scenario.preset:
                others = f"{len(self.plant.stepped)} regulators and capacitors,"
            notes.append(f"No [[devices]] given: controlling {others} and {pv} PV units.")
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
        notes += [*self._file_notes, *profile_notes(self._profiles, circuit.names)]
        notes += [*self._planning_notes]
        notes += [*self._links.notes, *self._belief.notes]
        return [*notes, *circuit.notices, *self._overridden, *self.hierarchy.notes]

    def grid(self, observer: Observer, only_step: int | None = None) -> Grid:
        """With `only_step`, a run of that load step alone, which its records call step 0."""
        scenario, control = self.scenario, self.scenario.control
        steps = scenario.time.steps if scenario.time and only_step is None else 1
        settings = GridSettings(
            timing=self._links.timing,
            steps=steps,
            max_rounds=self.max_rounds,
            checkpoint_steps=scenario.output.checkpoint_steps,
            faults=self._faults,
            seed=scenario.links.seed,
            controlled=control.has_controllers,
            first_step=only_step or 0,
            every_step=scenario.federation.shared is not None,
        )
        reporter = reporter_of(
            observer,
            scenario,
            self.plant,
            self.monitors,
            self.areas,
            self.bus_area,
            self.max_rounds,
            self.hierarchy.assessor,
            self.inputs,
            self.meters,
            notes=tuple(self.notes),
            forecast=self.plant.foresight.words if self.plant.foresight else {},
            under_hub=scenario.federation.shared is not None,
        )
        publisher = Publisher(self.plant, self.areas, self.meters, self.hierarchy.assessor)
        blocking = TapBlocking(self.circuit, self.monitors) if control.block_taps else None
        return Grid(self.plant, publisher, reporter, settings, self.checkpoint, blocking)


def _nothing_to_control(circuit: Circuit) -> str:
    """Loads and PV are devices by default; anything else has to be asked for."""
    message = "devices: the model has no energised load or PV unit to control"
    others = [name for name in circuit.names if name.startswith(("storage.", "generator."))]
    if not others:
        return message
    kinds = dict.fromkeys(name.partition(".")[0] for name in others)
    tables = "".join(f'\n\n[[devices]]\nmatch = "{kind}.*"' for kind in kinds)
    return f"{message}. It has {some_of(others)}; to control that, add to the scenario:{tables}"
