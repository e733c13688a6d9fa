"""The engine's power flow, and its voltages in the feeder's order."""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
from opendssdirect import DSSException
from opendssdirect.enums import ControlModes

from voltfed.arrays import Complexes, Floats
from voltfed.network.feeder import Feeder
from voltfed.network.injections import law_jumps
from voltfed.opendss import edits
from voltfed.opendss.warm_start import WarmStart

TOLERANCE_PU = 1e-8
"""Gradients and convergence tests need far more than the engine's default of 1e-4."""
_ITERATIONS = 300
_CONTROL_ITERATIONS = 60
"""A regulator that moves one step at a time may need all 32, and others then answer it."""
_TOO_MANY_CONTROL_ITERATIONS = 485
_WHOLE_MATRIX = 2
_ADMITTANCE = 2


class Solver:
    def __init__(self, dss: Any, feeder: Feeder) -> None:
        self._dss, self._feeder = dss, feeder
        self.tolerance_pu = TOLERANCE_PU
        # A load whose model jumps may have no exact solution: the solver flips about the jump.
        self._looser = (1e-5, 1e-3, 1e-2) if law_jumps(feeder.injections.law).any() else (1e-5,)
        self.by_admittance = dss.Solution.LoadModel() == _ADMITTANCE
        """Every element is an impedance, which the engine reads when it builds its matrix."""
        self.hunting: list[str] = []
        """The controls that would not settle. While there are any, all controls are held."""
        self.flickers = False
        """An inverter turns on or off each time that it is evaluated, so that is done in pairs."""
        self.rough = False
        """The last power flow flipped about such a jump by more than the engine's own tolerance."""
        self.error = ""
        """What the engine said of the last power flow, if it gave up."""
        self._voltage_holders = not self.by_admittance and any(
            dss.Generators.Model() == 3 for _ in dss.Generators
        )
        self._control_mode = dss.Solution.ControlMode()
        self._good: Floats | None = None
        self._warm_start = WarmStart()
        self._place, self._size = np.zeros(0, np.int64), 0
        self.numbering = 0
        """Rises whenever the engine may have numbered its nodes anew."""
        dss.Solution.MaxIterations(max(dss.Solution.MaxIterations(), _ITERATIONS))
        self.allow_control_iterations(_CONTROL_ITERATIONS)
        self._find_nodes()

    def allow_control_iterations(self, count: int) -> None:
        solution = self._dss.Solution
        solution.MaxControlIterations(max(solution.MaxControlIterations(), count))

    def _find_nodes(self) -> None:
        place = {name.lower(): k + 1 for k, name in enumerate(self._dss.Circuit.YNodeOrder())}
        self._place = np.array([place.get(name, 0) for name in self._feeder.nodes])
        self._size, self.numbering = len(place) + 1, self.numbering + 1

    def _solution(self) -> Floats:
        """The solver's own voltage array, ground first."""
        pointer = self._dss.YMatrix.VVector()
        return np.frombuffer(self._dss.dss_ffi.buffer(pointer, 16 * self._size), float)

    def _put(self, v_pu: Complexes) -> None:
        solution = self._solution()
        solution.view(complex)[self._place] = v_pu * self._feeder.base_v
        solution[:2] = 0

    def voltages_pu(self) -> Complexes:
        """(N,)"""
        return self._solution().view(complex)[self._place] / self._feeder.base_v

    def rebuild(self, renumber: bool = False) -> None:
        """Bring every element's admittance, and the matrix, up to date."""
        self._dss.Solution.BuildYMatrix(_WHOLE_MATRIX, renumber)

    def start_afresh(self) -> None:
        """Have the next solve begin as the engine's first does."""
        self._solution()[:] = 0
        self._dss.YMatrix.SolutionInitialized(False)
        self._good, self._warm_start = None, WarmStart()

    def start_from(self, v_pu: Complexes, renumber: bool = False) -> None:
        """Rebuild the matrix, and start the next solve at `v_pu`, or afresh if that is all 0.

        The engine may `renumber` its nodes once an element has been enabled or disabled.
        """
        if renumber or not self.by_admittance:
            self.rebuild(renumber)
        if renumber:
            self._find_nodes()
        if not v_pu.any():
            self.start_afresh()
            return
        self._solution()[:] = 0
        self._put(v_pu)
        self._good, self._warm_start = self._solution().copy(), WarmStart()

    @contextmanager
    def voltages_kept(self) -> Iterator[None]:
        before = self._solution().copy()
        yield
        self._solution()[:] = before

    @contextmanager
    def rebuild_put_off(self) -> Iterator[None]:
        """If the matrix is due to be rebuilt, that waits until after."""
        due = self._dss.YMatrix.SystemYChanged()
        self._dss.YMatrix.SystemYChanged(False)
        yield
        self._dss.YMatrix.SystemYChanged(due or self._dss.YMatrix.SystemYChanged())

    def evaluate(self) -> None:
        """Have every element work out its power for now, at the present voltages."""
        self._dss.Solution.InitSnap()
        self._dss.YMatrix.GetPCInjCurr()

    @contextmanager
    def evaluated_at(self, v_pu: Complexes) -> Iterator[None]:
        """Inside, elements show their power at `v_pu`. No power flow is solved."""
        with self.voltages_kept():
            self._put(v_pu)
            self.evaluate()
            yield
            if self.flickers:
                self.evaluate()

    def solve(self, powers: Floats) -> bool:
        """Solve, with the model's active controls. False if the power flow diverges.

        `powers` are whatever moves between power flows; their trend gives a starting point.
        """
        solution = self._dss.Solution
        self.error = ""
        if self._voltage_holders and not self._dss.YMatrix.SolutionInitialized():
            # Starting such generators changes admittances behind the back of the matrix.
            with suppress(DSSException):
                solution.SolveNoControl()
            self._dss.YMatrix.SystemYChanged(True)
        self._warm_start.improve(powers, self._solution())
        for attempt, tolerance in enumerate((self.tolerance_pu, self.tolerance_pu, *self._looser)):
            if attempt == 1:
                self._dss.YMatrix.SystemYChanged(True)
            solution.Convergence(tolerance)
            try:
                self._solve_snap()
            except DSSException as error:
                self.error = " ".join(error.args[-1].split())
                self._dss.Text.Command("get mode")  # Any command lifts the engine's abort.
                break
            voltages = self._solution()
            if not 0 < voltages.max() < np.inf:  # A singular matrix gives zeros, or NaN.
                break
            if solution.Converged():
                self._good, self.rough = voltages.copy(), tolerance > 1e-4
                self._warm_start.remember(powers, self._good)
                return True
        self._warm_start = WarmStart()
        if self._good is None:
            self._dss.YMatrix.SolutionInitialized(False)
        self._solution()[:] = 0 if self._good is None else self._good
        return False

    def _solve_snap(self) -> None:
        try:
            self._dss.Solution.SolveSnap()
        except DSSException as error:
            if error.args[0] != _TOO_MANY_CONTROL_ITERATIONS:
                raise
            self._dss.Text.Command("get mode")
            self.hunting = self._restless_controls() or ["the model's controls"]
            self._dss.Solution.ControlMode(ControlModes.Off)
            self._dss.Solution.SolveSnap()

    def _restless_controls(self) -> list[str]:
        """Those that still ask for actions over a few more control iterations."""
        dss, asking = self._dss, Counter[str]()
        with suppress(DSSException):
            for _ in range(4):
                dss.Solution.SolveNoControl()
                dss.Solution.SampleControlDevices()
                asking.update(row.rpartition(",")[2].strip() for row in dss.CtrlQueue.Queue()[1:])
                dss.Solution.DoControlActions()
        controls = edits.enabled_elements(dss, *edits.SWITCHING_CONTROLS, *edits.POWER_CONTROLS)
        return [name for name in controls if name.partition(".")[2] in asking]

    @contextmanager
    def untimed(self) -> Iterator[None]:
        """Inside, controls that act at all do so at once."""
        if self._control_mode != ControlModes.Off:
            self._dss.Solution.ControlMode(ControlModes.Static)
        yield
        self.hunting = []
        self._dss.Solution.ControlMode(self._control_mode)

    def free_controls(self) -> bool:
        """Let held controls act again. True if there were any."""
        held, self.hunting = bool(self.hunting), []
        if held:
            self._dss.Solution.ControlMode(self._control_mode)
        return held
