"""All that a scenario says of an outside grid, resolved against our model of it."""

from dataclasses import dataclass

from voltfed.bridges.outside.sensors import Sensors
from voltfed.bridges.signals.signal import Signal


@dataclass(frozen=True)
class Pace:
    """When the grid solves, and how soon it answers. It solves at the multiples of its period."""

    period_ns: int
    lag_ns: int
    """A power flow shows the commands that were sent more than this long before it."""
    on_change: bool
    max_gap_ns: int
    hold: bool = False
    """It may also solve in between, so commands wait until just before the solve they are for."""

    def last_solve_ns(self, now_ns: int) -> int:
        """The last one before `now_ns`, and so the newest whose values can have arrived."""
        return (now_ns - 1) // self.period_ns * self.period_ns

    def next_solve_ns(self, now_ns: int) -> int:
        """The first one after `now_ns`."""
        return (now_ns // self.period_ns + 1) * self.period_ns


@dataclass(frozen=True)
class Wiring:
    """A measurement's `targets` count within its part of a `Reading`, with -1 for a value that is
    not used. Those of a position are the model's regulators and capacitors, those of a charge are
    its elements, and those of any other command are devices."""

    measurements: tuple[Signal, ...]
    commands: tuple[Signal, ...]
    sensors: Sensors
    pace: Pace
    noise_pu: float = 0.0
    strict: bool = True
