"""Keeps the energy in our model's storage at what an outside grid measures."""

import numpy as np

from voltfed.arrays import Floats
from voltfed.bridges.outside.history import Solve
from voltfed.plant.plant import Plant


class Charges:
    """The model runs ahead of the grid, so it is given the gap at a reading, and not the
    reading."""

    def __init__(self, plant: Plant) -> None:
        self._plant = plant
        self._added_kwh = np.zeros(len(plant.circuit.names))
        self._steps: dict[int, int] = {}
        """By element, the last load step for which it was read."""

    def counted_kwh(self) -> Floats:
        """(E,) what the model would hold without any reading."""
        return self._plant.circuit.elements.energy_kwh() - self._added_kwh

    def follow(self, solve: Solve, measured_kwh: dict[int, float]) -> None:
        """A load step's first reading is the energy at its start."""
        more_kwh = np.zeros(len(self._added_kwh))
        for k, energy_kwh in measured_kwh.items():
            if self._steps.get(k) != solve.step:
                self._steps[k] = solve.step
                more_kwh[k] = energy_kwh - solve.energy_kwh[k] - self._added_kwh[k]
        if more_kwh.any():
            self._added_kwh += self._plant.add_energy(more_kwh)
