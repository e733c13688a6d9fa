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
    """Sends a command once a round until a measurement acknowledges it."""

    def __init__(self) -> None:
        self._command: Command | None = None
        self._first_round: int | None = None
        self._last_round = 0

    def ask(self, command: Command) -> None:
        self._command, self._first_round = command, None

    def shown_by(self, measurement: Measurement | None, earliest: int) -> bool:
        """Whether `measurement` is from round `earliest` or later, and shows all that was asked."""
        if measurement is None:
            return False
        if self._first_round is not None and measurement.acknowledged >= self._first_round:
            self._command = self._first_round = None
        return self._command is None and measurement.round >= earliest

    def due(self, round: int, measurement: Measurement | None) -> tuple[Floats, Floats] | None:
        """The set-points (D, 2) and the positions to send now, if any."""
        self.shown_by(measurement, 0)
        if self._command is None or measurement is None or round == self._last_round:
            return None
        self._first_round, self._last_round = self._first_round or round, round
        fleet = measurement.conditions.fleet
        return fleet.project(
            fleet.state.preferred + self._command.deviation
        ), self._command.positions
