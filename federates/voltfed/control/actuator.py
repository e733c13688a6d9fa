"""Set-points on their way to the grid."""

from typing import NamedTuple

from voltfed.arrays import Floats
from voltfed.control.measurement import Measurement


class Command(NamedTuple):
    deviation: Floats
    """(D, 2) from the preferred set-points. It still means something if the load has moved on."""
    positions: Floats
    """(K,) of the taps and capacitors, counted from each one's lowest."""


class Actuator:
    """Sends a command at once, and again in each round until a measurement acknowledges it."""

    def __init__(self) -> None:
        self._command: Command | None = None
        self._first_round: int | None = None
        self._last_round = 0

    def ask(self, command: Command) -> None:
        self._command, self._first_round, self._last_round = command, None, 0

    def is_shown_by(self, measurement: Measurement) -> bool:
        """Whether `measurement` shows all that was asked."""
        if self._first_round is not None and measurement.acknowledged >= self._first_round:
            self._command = self._first_round = None
        return self._command is None

    def due(self, round: int, measurement: Measurement) -> tuple[Floats, Floats] | None:
        """The set-points (D, 2) and the positions to send now, if any."""
        if self.is_shown_by(measurement) or self._command is None or round == self._last_round:
            return None
        self._first_round, self._last_round = self._first_round or round, round
        fleet, (deviation, positions) = measurement.conditions.fleet, self._command
        return fleet.project(fleet.state.preferred + deviation), positions
