"""A running OpenDSS circuit, driven and read with arrays."""

from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from voltfed.arrays import Bools, Checkpoint, Complexes, Ints
from voltfed.errors import InputError
from voltfed.network.conductors import Conductors, conductors_of
from voltfed.network.curves import curve_table
from voltfed.network.monitors import Monitors, find_monitors
from voltfed.network.tree import in_tree_order
from voltfed.opendss import controls, edits
from voltfed.opendss.clock import Clock
from voltfed.opendss.diagnosis import transformers_without_impedance
from voltfed.opendss.elements.whole import Elements
from voltfed.opendss.extract import read_feeder, unmodelled
from voltfed.opendss.notices import some_of
from voltfed.opendss.solver import Solver
from voltfed.opendss.stranded import StrandedLoads, ground_loose_elements
from voltfed.opendss.switchgear import Regulator, Switchgear, read_regulators


class Circuit:
    """A feeder's E loads, generators, PV and storage, and its N nodes, in tree order.

    Every element follows the engine until it is commanded. `mode` is daily, yearly or duty, or None
    for a snapshot. `switches` are the elements that may be closed later; `feeder` holds them
    closed. `regulators` need be given only if their controls have been disabled.
    """

    def __init__(
        self,
        dss: Any,
        mode: str | None = None,
        switches: Sequence[str] = (),
        step_s: float = 0.0,
        regulators: Sequence[Regulator] | None = None,
        start_s: float = 0.0,
    ) -> None:
        self.dss = dss
        self.notices = [f"{text}." for text in transformers_without_impedance(dss)[:1]]
        """What is read otherwise than the model has it."""
        edits.disable(dss, "monitor", "energymeter", "sensor")
        pinned = dss.Solution.ControlMode() < 0
        self.clock = Clock(dss, mode, step_s, start_s)
        if pinned and dss.Solution.ControlMode() >= 0:
            self.notices.append(
                "ControlMode=off: the duty mode of OpenDSS times its controls regardless; "
                'feeder.controls = "off" stops them.'
            )
        self._by_level = edits.dispatch_by_level_or_price(dss)
        if self._by_level:
            self.clock.read_level_and_price()
        self.switchgear = Switchgear(
            dss, switches, read_regulators(dss) if regulators is None else regulators
        )
        whole = read_feeder(dss)
        self.feeder, self.tree = in_tree_order(whole)
        self.unmodelled = unmodelled(dss)
        self.capped: Bools = np.zeros(len(self.feeder.injections.names), bool)
        """The PV units that follow a volt-watt curve."""
        if curves := controls.local_curves(dss, self.feeder):
            injections = replace(
                self.feeder.injections, curves=curve_table(curves, len(self.capped))
            )
            self.feeder = replace(self.feeder, injections=injections)
            for k, own in curves.items():
                self.capped[k] = own.volt_watt is not None and injections.names[k].startswith("pv")
        self.unsupplied_buses = sorted(set(whole.buses) - set(self.feeder.buses))
        if self.unsupplied_buses:
            ground_loose_elements(dss, whole, set(self.unsupplied_buses))
        self.solver = Solver(dss, self.feeder)
        self.stranded = StrandedLoads(dss, whole, self.solver) if self.unsupplied_buses else None
        self.switchgear.watch(self.feeder.branches)
        if switches:
            self.solver.rebuild()
        self.solver.start_afresh()

        if mode and self.solver.by_admittance:
            self.notices.append(
                "LoadModel=admittance: OpenDSS then reads shapes only when it rebuilds its matrix, "
                "as after a tap's move, or in a run with controllers."
            )
        self.names = self.feeder.injections.names
        self.elements = Elements(dss, self.feeder, self.solver)
        self.kinds, self.ratings = self.elements.kinds, self.elements.ratings
        self._governed: dict[str, list[str]] = {}
        self._follows_clock = self._has_memory = False
        self._survey_controls()
        self._offline: set[int] = set()
        self._is_plain = not self._governed and not self.solver.by_admittance
        self.texts: dict[object, str] = {}
        """Kept for `plant.accounts`."""

    @cached_property
    def monitors(self) -> Monitors:
        """Every voltage that can have a limit."""
        return find_monitors(self.feeder, self.feeder.no_load_pu)

    @cached_property
    def conductors(self) -> Conductors:
        return conductors_of(self.feeder)

    def rewind(self) -> bool:
        """Put everything back as it was read. False, with nothing done, where the engine may
        remember something of the run that cannot be undone."""
        is_plain = self._is_plain and not self._governed
        if not (is_plain and self.elements.can_rewind and self.switchgear.can_rewind):
            return False
        if self._offline:
            self.connect(sorted(self._offline), True)
        self.elements.rewind()
        self.solver.free_controls()
        self.switchgear.rewind()
        self.clock.rewind()
        self.solver.start_from(np.zeros(len(self.feeder.base_v), complex))
        self._survey_controls()
        return True

    def _survey_controls(self) -> None:
        self._governed = controls.governed(self.dss)
        self.elements.set_governed(set().union(*self._governed.values()))
        if self._governed:
            self.solver.allow_control_iterations(controls.POWER_ITERATIONS)
        self._has_memory = controls.have_memory(self.dss)
        self._follows_clock = self._by_level or controls.follow_clock(self.dss)

    @property
    def tolerance_pu(self) -> float:
        return self.solver.tolerance_pu

    @tolerance_pu.setter
    def tolerance_pu(self, value: float) -> None:
        self.solver.tolerance_pu = value

    @property
    def has_memory(self) -> bool:
        """Whether the engine keeps anything from step to step that `state` cannot hold."""
        return self._has_memory or self.elements.remember

    def add_standard_curves(self, pv: Sequence[str], volt_var: bool, volt_watt: bool) -> None:
        controls.add_standard_curves(self.dss, pv, volt_var, volt_watt)
        self._restructured()

    def _restructured(self) -> None:
        """Call it after an element has been added, enabled or disabled."""
        self.solver.start_from(self.solver.voltages_pu(), renumber=True)
        self._survey_controls()

    def expect_set_points(self, devices: Ints) -> list[str]:
        """Get ready for a run with controllers. Returns what their set-points will override."""
        names, self.elements.left_alone = {self.names[k] for k in devices}, False
        if self.solver.by_admittance and (stores := [n for n in names if n.startswith("storage.")]):
            raise InputError(
                f"{some_of(sorted(stores))}: under the model's LoadModel=admittance, OpenDSS runs "
                'storage at its full rating or not at all; add "set loadmodel=powerflow" to '
                "feeder.commands"
            )
        notices = [
            f"{some_of(found)}: set-points replace {what}."
            for what, found in self.elements.overruled(devices).items()
        ]
        for control, listed in self._governed.items():
            if found := [name for name in listed if name in names]:
                notices.append(f"{some_of(found)}: set-points replace the orders of {control}.")
        stuck = names & {
            e for name in controls.never_let_go(self.dss) for e in self._governed[name]
        }
        if stuck:
            controls.withdraw(self.dss, stuck)
            self._restructured()
        return notices

    def take_over(self, devices: Ints) -> None:
        """Take `devices` out of the model's controls, so that they follow commands alone."""
        names = {self.names[k] for k in devices}
        self.elements.take_over(devices)
        involved = [control for control, listed in self._governed.items() if names & set(listed)]
        if involved:
            inverters = [name for name in self._governed if name.startswith("invcontrol.")]
            if set(inverters) & set(involved) and self.solver.voltages_pu().any():
                others = (c for c in self._governed if c.startswith(edits.INVERTER_CONTROLS))
                self.clock.lift_orders(
                    [c for c in others if c not in involved or c not in inverters]
                )
            controls.withdraw(self.dss, names)
            self._restructured()
        else:
            self.solver.start_from(self.solver.voltages_pu())

    def stop_controls(self, elements: Collection[str] | None = None) -> None:
        """Those that operate these taps, capacitors and switches, or all of them."""
        self.switchgear.stop_controls(elements)
        self._restructured()

    def connect(self, elements: Sequence[int], online: bool) -> None:
        for k in elements:
            edits.activate(self.dss, self.names[k]).Enabled(online)
        self._offline = self._offline - {*elements} if online else self._offline | {*elements}
        self.solver.start_from(self.solver.voltages_pu(), renumber=True)

    @contextmanager
    def reconnected(self, elements: Sequence[int]) -> Iterator[None]:
        """Inside, the engine can say what these would do: it is silent on what is disconnected."""
        if elements:
            self.connect(elements, True)
        yield
        if elements:
            self.connect(elements, False)

    def begin_step(self, step: int) -> bool:
        """True if the power flow may differ from the last even where no nominal power does."""
        self.clock.begin(step)
        held = self.solver.free_controls()
        if self._by_level and self.clock.mode:
            with self.solver.voltages_kept(), self.solver.rebuild_put_off():
                self.clock.read_level_and_price()
                if self.solver.flickers:
                    self.solver.evaluate()
        return held or self._follows_clock or self.elements.follow_clock

    def end_step(self, solved_since_asked: bool) -> None:
        """Let storage, fuel and inverter controls take the step, at the last power flow."""
        if self.elements.keep_energy and not solved_since_asked:
            self.solver.evaluate()
        self.clock.finish(self.elements.burn_fuel)

    def state(self) -> Checkpoint:
        return {
            "switchgear": self.switchgear.state(),
            "conductors": self.switchgear.conductors(),
            "engine_clock": self.clock.state(),
            **self.elements.state(),
        }

    def restore(self, state: Checkpoint) -> None:
        if "engine_clock" in state and self.clock.mode:
            self.clock.restore(state["engine_clock"])
        self.switchgear.restore(state["switchgear"], state.get("conductors"))
        if self.elements.restore(state):
            self.clock.check_fuel()

    def start_from(self, v_pu: Complexes) -> None:
        """Put the solver in a state that depends on `v_pu` alone, with nothing counted."""
        self.solver.start_from(v_pu)
        self.switchgear.look()
        self.switchgear.tap_operations = self.switchgear.capacitor_operations = 0

    def head_kva(self) -> complex:
        """Drawn from the source."""
        return -complex(*self.dss.Circuit.TotalPower())

    def losses_kw(self) -> float:
        return float(self.dss.Circuit.Losses()[0]) / 1e3
