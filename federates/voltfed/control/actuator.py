"""Set-points on their way to the grid."""

from typing import TypeGuard

from voltfed.arrays import Floats
from voltfed.control.measurement import Measurement


class Actuator:
    """Sends a deviation once a round until a measurement acknowledges it.

    A deviation from the preferred set-points still means something if the load has moved on since
    it was planned.
    """

    def __init__(self) -> None:
        self._deviation: Floats | None = None
        self._first_round: int | None = None
        self._last_round = 0

    def ask(self, deviation: Floats) -> None:
        self._deviation, self._first_round = deviation, None

    def shown_by(self, measurement: Measurement | None, earliest: int) -> TypeGuard[Measurement]:
        """Whether `measurement` is from round `earliest` or later, and shows all that was asked."""
        if measurement is None:
            return False
        if self._first_round is not None and measurement.acknowledged >= self._first_round:
            self._deviation = self._first_round = None
        return self._deviation is None and measurement.round >= earliest

    def due(self, round: int, measurement: Measurement | None) -> Floats | None:
        """(D, 2) the set-points to send now, if any."""
        self.shown_by(measurement, 0)
        if self._deviation is None or measurement is None or round == self._last_round:
            return None
        self._first_round, self._last_round = self._first_round or round, round
        fleet = measurement.conditions.fleet
        return fleet.project(fleet.state.preferred + self._deviation)
