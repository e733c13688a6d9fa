"""A running OpenDSS circuit, driven and read with arrays."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from altdss import SetterFlags
from opendssdirect import DSSException
from opendssdirect.enums import ControlModes

from voltfed.arrays import Bools, Complexes, Floats, Ints
from voltfed.network.injections import law_jumps
from voltfed.network.tree import in_tree_order
from voltfed.opendss import edits
from voltfed.opendss.extract import read_feeder, unmodelled
from voltfed.opendss.ratings import RatingReader
from voltfed.opendss.switchgear import Switchgear
from voltfed.opendss.warm_start import WarmStart

TOLERANCE_PU = 1e-8
_TOO_MANY_CONTROL_ITERATIONS = 485


class Circuit:
    """A feeder's E loads, generators, PV and storage, and its N nodes, in tree order.

    Loads, generators and PV stop following their own shapes: `set_power` drives them. `switches`
    are the elements that may be closed later; `feeder` holds them closed.
    """

    def __init__(self, dss: Any, mode: str | None = None, switches: Sequence[str] = ()) -> None:
        self.dss, self._batches = dss, dss.to_altdss()
        edits.disable(dss, "monitor", "energymeter", "sensor")
        self.switchgear = Switchgear(dss, switches)
        whole = read_feeder(dss)
        self.feeder, self.tree = in_tree_order(whole)
        self.unmodelled = unmodelled(dss)
        self.unsupplied_buses = sorted(set(whole.buses) - set(self.feeder.buses))
        self.switchgear.watch(self.feeder.branches)

        self.names = names = self.feeder.injections.names
        self.kinds = np.array([name.partition(".")[0] for name in names], str)
        reader = RatingReader(dss, mode)
        self.ratings = [reader.read(name) for name in names]
        self._index = np.array([self._class_index(name) for name in names], np.int64)
        self._as_load: Bools = self.kinds == "load"
        self._is_pv: Bools = self.kinds == "pvsystem"
        self._loads = np.zeros(0, np.int64)
        self._batch: Any = None
        self._set: Floats = np.full((len(names), 2), np.nan)
        self._stop_own_shapes()
        self._timed = mode is not None
        self._shaped_source = any(
            dss.Properties.Value(key)
            for _ in edits.enabled_elements(dss, "vsource", "isource")
            for key in ("daily", "yearly", "duty")
        )
        if mode:
            dss.Text.Command(f"set mode={mode} number=1")
        dss.Text.Command("set controlmode=static maxcontroliter=60 maxiterations=300")
        if any(edits.enabled_elements(dss, "invcontrol", "expcontrol")):
            dss.Solution.MaxControlIterations(edits.INVERTER_ITERATIONS)
        self.tolerance_pu = TOLERANCE_PU
        # A load whose model jumps may have no exact solution: the solver flips about the jump.
        self._looser = (1e-5, 1e-3) if law_jumps(self.feeder.injections.law).any() else (1e-5,)
        self._good: Floats | None = None
        self._find_nodes()

    def _class_index(self, name: str) -> int:
        kind, _, short = name.partition(".")
        dss = self.dss
        group = {"load": dss.Loads, "generator": dss.Generators, "pvsystem": dss.PVsystems}
        interface = group.get(kind, dss.Storages)
        interface.Name(short)
        return int(interface.Idx())

    def _stop_own_shapes(self) -> None:
        dss = self.dss
        dss.Text.Command("new loadshape.voltfed_flat npts=1 interval=1 mult=[1]")
        dss.Text.Command("batchedit load..* status=fixed")
        dss.Text.Command("batchedit generator..* status=fixed")
        flat = "daily=voltfed_flat yearly=voltfed_flat duty=voltfed_flat"
        dss.Text.Command(f"batchedit pvsystem..* {flat}")
        dss.Solution.Year(0)

    def _find_nodes(self) -> None:
        self.dss.Solution.BuildYMatrix(2, True)
        place = {name.lower(): k + 1 for k, name in enumerate(self.dss.Circuit.YNodeOrder())}
        self._place = np.array([place.get(name, 0) for name in self.feeder.nodes])
        self._size, self._good, self._warm_start = len(place) + 1, None, WarmStart()

    def _solution(self) -> Floats:
        """The solver's own voltage array, ground first."""
        pointer = self.dss.YMatrix.VVector()
        return np.frombuffer(self.dss._api_util.ffi.buffer(pointer, 16 * self._size), float)

    def take_over(self, elements: Ints) -> None:
        """Make `elements` deliver exactly what `set_power` gives them, at any working voltage.

        A load turns to constant power. Anything else, with its cut-in levels and its own limits, is
        replaced by a negative load.
        """
        dss, injections = self.dss, self.feeder.injections
        volts = abs(injections.leg_voltages(self.feeder.no_load_pu)) / injections.leg_base_pu
        working = np.ones(len(self.names))
        working[injections.leg_element] = np.maximum(volts, 1e-3)
        voltages, self._set = self.voltages_pu(), self._set.copy()
        replaced = {self.names[k] for k in elements if not self._as_load[k]}
        for k in elements[~self._as_load[elements]]:
            place = edits.connection(dss, self.names[k])
            dss.CktElement.Enabled(False)
            name = f"load.voltfed_device_{k}"
            edits.command(dss, "new", name, **place, kw=0, kvar=0, status="fixed")
            self._index[k], self._as_load[k], self._set[k] = self._class_index(name), True, np.nan
        band, scale = edits.CONSTANT_POWER, working[elements]
        self._batches.Load.batch(idx=self._index[elements] - 1).edit(
            Model=1,
            VMinpu=band["vminpu"] * scale,
            VLowpu=band["vlowpu"] * scale,
            VMaxpu=band["vmaxpu"] * scale,
        )
        if replaced:
            self._release_controls(replaced)
            self._find_nodes()
        self.start_from(voltages)

    def _release_controls(self, replaced: set[str]) -> None:
        """Take `replaced` elements out of the model's own controls."""
        dss = self.dss
        for kind, key, classes in (
            ("invcontrol", "derlist", ("pvsystem", "storage")),
            ("expcontrol", "derlist", ("pvsystem",)),
            ("storagecontroller", "elementlist", ("storage",)),
            ("gendispatcher", "genlist", ("generator",)),
        ):
            for name in edits.enabled_elements(dss, kind):
                listed = dss.Properties.Value(key).lower().strip("[]() ").replace(",", " ").split()
                listed = listed or edits.element_names(dss, *classes)
                kept = [e for e in listed if not {e, f"{classes[0]}.{e}"} & replaced]
                if not kept:
                    dss.CktElement.Enabled(False)
                elif kept != listed:
                    edits.command(dss, "edit", name, **{key: " ".join(kept)})

    def set_power(self, power: Floats, panel_kw: Floats) -> None:
        """Give each element its (E, 2) kW and kvar injected; uncontrolled PV, its `panel_kw`."""
        dss = self.dss
        target, own_pv = power.copy(), self._is_pv & ~self._as_load
        target[own_pv] = panel_kw[own_pv, None]
        differs = target != self._set
        changed = differs[:, 0] | differs[:, 1]
        self._set = target
        loads = np.flatnonzero(changed & self._as_load)
        if loads.size:
            if not np.array_equal(self._index[loads], self._loads):
                self._loads = self._index[loads]
                self._batch = self._batches.Load.batch(idx=self._loads - 1)
            self._batch._set_kW(-target[loads, 0], SetterFlags.AvoidFullRecalc)
            self._batch._set_kvar(-target[loads, 1], SetterFlags.AvoidFullRecalc)
        for k in np.flatnonzero(changed & ~self._as_load):
            if self.kinds[k] == "pvsystem":
                dss.PVsystems.Idx(self._index[k])
                dss.PVsystems.Irradiance(panel_kw[k] / max(self.ratings[k].pmpp_kw, 1e-12))
            elif self.kinds[k] == "generator":
                edits.command(dss, "edit", self.names[k], kw=power[k, 0], kvar=power[k, 1])

    def set_time(self, hour: float) -> bool:
        """For what still follows the clock: sources with shapes, temperatures and storage under no
        control. True if there may be any such change."""
        if self._timed:
            self.dss.Solution.DblHour(hour)
            self.dss.Solution.ControlMode(ControlModes.Static)
        return self._timed and (self._shaped_source or bool(self._own_storage()))

    def _own_storage(self) -> list[str]:
        return [self.names[k] for k in np.flatnonzero((self.kinds == "storage") & ~self._as_load)]

    def stored_kwh(self) -> Floats:
        """The energy in each storage unit that is under no control."""
        return np.array([self._batches.Storage[n[8:]].kWhStored for n in self._own_storage()])

    def restore(self, power: Floats, panel_kw: Floats, stored_kwh: Floats, v_pu: Complexes) -> None:
        """Put the solver in a state that depends on the arguments alone."""
        for name, kwh in zip(self._own_storage(), stored_kwh, strict=True):
            edits.command(self.dss, "edit", name, kwhstored=kwh)
        self._set = np.full_like(self._set, np.nan)
        self.set_power(power, panel_kw)
        self.dss.Text.Command("batchedit load..* status=fixed")
        self.dss.Text.Command("batchedit pvsystem..* duty=voltfed_flat")
        self.start_from(v_pu)
        self.switchgear.look()
        self.switchgear.tap_operations = self.switchgear.capacitor_operations = 0

    def end_step(self, duration_s: float) -> None:
        """Let uncontrolled storage take or give its energy."""
        if self._timed and self._own_storage():
            self.dss.Solution.StepSize(duration_s)
            self.dss.Solution.Cleanup()

    def solve(self) -> bool:
        """Solve, with the model's active controls. False if the power flow diverges.

        Controls that hunt among themselves are held where they are until the next load step.
        """
        solution = self.dss.Solution
        self._warm_start.improve(self._set.ravel(), self._solution())
        for attempt, tolerance in enumerate((self.tolerance_pu, self.tolerance_pu, *self._looser)):
            if attempt == 1:
                self.dss.YMatrix.SystemYChanged(True)
            solution.Convergence(tolerance)
            try:
                solution.SolveSnap()
            except DSSException as error:
                if error.args[0] != _TOO_MANY_CONTROL_ITERATIONS:
                    break
                solution.ControlMode(ControlModes.Off)
            voltages = self._solution()
            if not np.isfinite(voltages).all():
                break
            if solution.Converged():
                self._good = voltages.copy()
                self._warm_start.remember(self._set.ravel(), self._good)
                return True
        self._warm_start = WarmStart()
        if self._good is None:
            self.dss.YMatrix.SolutionInitialized(False)
        self._solution()[:] = 0 if self._good is None else self._good
        return False

    def voltages_pu(self) -> Complexes:
        """(N,)"""
        return self._solution().view(complex)[self._place] / self.feeder.base_v

    def start_from(self, v_pu: Complexes) -> None:
        """Rebuild the solver's matrix, and start its next solve at `v_pu`."""
        self.dss.Solution.BuildYMatrix(2, False)
        solution = self._solution()
        solution.view(complex)[self._place] = v_pu * self.feeder.base_v
        solution[:2] = 0
        self.dss.YMatrix.SolutionInitialized(bool(v_pu.any()))
        self._good, self._warm_start = solution.copy() if v_pu.any() else None, WarmStart()

    def delivered(self, elements: Ints) -> Floats:
        """(n, 2) the kW and kvar that OpenDSS finds `elements`, not taken over, to inject."""
        result = np.zeros((len(elements), 2))
        for row, k in enumerate(elements):
            result[row] = edits.activate(self.dss, self.names[k]).TotalPowers()[:2]
        return -result

    def head_kva(self) -> complex:
        """Drawn from the source."""
        return -complex(*self.dss.Circuit.TotalPower())

    def losses_kw(self) -> float:
        return float(self.dss.Circuit.Losses()[0]) / 1e3
