"""The engine's time step, taken apart so that many power flows fit inside it.

In a time mode, OpenDSS's Solve moves the clock, reads the default shape and the price curve, solves
with its controls, counts fuel, and lets storage and inverter controls update their state. Here
`begin` does the first two, SolveSnap the third as often as needed, and `finish` the rest.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from opendssdirect.enums import ControlModes

from voltfed.arrays import Floats
from voltfed.opendss import edits


class Clock:
    """`mode` is daily, yearly or duty; None for a snapshot, in which time stands still. Step 0
    begins at `start_s` in the shapes."""

    def __init__(self, dss: Any, mode: str | None, step_s: float, start_s: float = 0.0) -> None:
        self._dss, self.mode, self.step_s, self._start_s = dss, mode, step_s, start_s
        self._step = 0
        if mode:
            dss.Text.Command(f"set mode={mode} number=1")
            dss.Solution.StepSize(step_s)
            self._set(step_s)

    def _set(self, time_s: float) -> None:
        hour, seconds = divmod(self._start_s + time_s, 3600)
        self.restore(np.array([self._step, hour, seconds]))

    def begin(self, step: int) -> None:
        """Step k has what the engine's (k+1)-th Solve would."""
        if self.mode and step != self._step:
            self._step = step
            self._set((step + 1) * self.step_s)

    def rewind(self) -> None:
        self._step = 0
        if self.mode:
            self._set(self.step_s)

    def read_level_and_price(self) -> None:
        """Only Solve reads them, so run one that takes no time and stops after an iteration.

        The voltages that it leaves mean nothing.
        """
        solution = self._dss.Solution
        most, mode = solution.MaxIterations(), solution.ControlMode()
        solution.MaxIterations(1)
        solution.ControlMode(ControlModes.Off)
        self._dss.Text.Command("set sampleenergymeters=no")
        with self._instant(
            paused=list(edits.enabled_elements(self._dss, *edits.INVERTER_CONTROLS))
        ):
            solution.Solve()
        solution.MaxIterations(most)
        solution.ControlMode(mode)

    def finish(self, count_fuel: bool) -> None:
        """End the step at the last power flow, and move the clock to the next."""
        if self.mode:
            if count_fuel and self.mode != "duty":  # The engine samples nothing in that mode.
                self._dss.Meters.SampleAll()
            self._dss.Solution.FinishTimeStep()
            self._step += 1

    def lift_orders(self, others: Sequence[str]) -> None:
        """Make inverter controls but the `others` lift their caps on power, as at a step's end."""
        with self._instant(paused=others):
            self._dss.Solution.Cleanup()

    def check_fuel(self) -> None:
        """Stop the generators that have no fuel."""
        with self._instant(paused=()):
            self._dss.Meters.SampleAll()

    @contextmanager
    def _instant(self, paused: Sequence[str]) -> Iterator[None]:
        """A step of no length, which the `paused` controls do not see."""
        solution = self._dss.Solution
        step_s = solution.StepSize()
        solution.StepSize(0)
        self._enable(paused, False)
        try:
            yield
        finally:
            self._enable(paused, True)
            solution.StepSize(step_s)

    def _enable(self, controls: Sequence[str], enabled: bool) -> None:
        with edits.matrix_kept(self._dss):
            for name in controls:
                edits.activate(self._dss, name).Enabled(enabled)

    def state(self) -> Floats:
        """The step, the hour and the seconds. Event-driven controls add their delays to these."""
        return np.array(
            [self._step, self._dss.Solution.Hour(), self._dss.Solution.Seconds()], float
        )

    def restore(self, state: Floats) -> None:
        step, hour, seconds = state.tolist()
        self._step = int(step)
        self._dss.Solution.Hour(int(hour))
        self._dss.Solution.Seconds(seconds)
