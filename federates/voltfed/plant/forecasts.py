"""Ways to forecast one quantity, such as the loads' power or the price, over the coming steps."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from voltfed.arrays import Floats, Ints

Truth = Callable[[Ints], Floats]
"""The quantity at T load steps, as (T, ...)."""

DAY_S = 86400.0
ERROR_MEMORY_S = 4 * 3600.0
"""Forecast errors this far apart correlate by 1/e. Errors that were new at each step would
cancel within any battery's cycle, and cost nearly nothing."""


class Method(Protocol):
    @property
    def words(self) -> str:
        """What it is, for the results."""
        ...

    def __call__(self, steps: Ints, truth: Truth) -> Floats:
        """(T, ...) for `steps`, of which the first is the present one. NaN where it has nothing."""
        ...


class Perfect:
    words = "true"

    def __call__(self, steps: Ints, truth: Truth) -> Floats:
        return truth(steps)


class Noisy:
    """The truth times ``max(1 + error * z[k], 0)``, with one z for all elements.

    z is standard normal with ``z[k] = a z[k-1] + sqrt(1 - a^2) w[k]``, where w is white noise and
    ``a = exp(-step / ERROR_MEMORY_S)``. It belongs to the step that is forecast, so a forecast
    stays as wrong as it was until its step comes, and a resumed run has the same one.
    """

    def __init__(self, error: float, seed: int, stream: int, steps: int, step_s: float) -> None:
        self.words = f"true with {error * 100:g}% error (seed {seed})"
        z = np.random.default_rng([seed, stream]).standard_normal(steps)
        kept = np.exp(-step_s / ERROR_MEMORY_S)
        for k in range(1, steps):
            z[k] = kept * z[k - 1] + np.sqrt(1 - kept**2) * z[k]
        self._factors = np.maximum(1 + error * z, 0)

    def __call__(self, steps: Ints, truth: Truth) -> Floats:
        return (truth(steps).T * self._factors[steps]).T


class Persistence:
    """The latest that was seen at the same time of day; on the first day, the present value."""

    words = "persistence"

    def __init__(self, step_s: float) -> None:
        self.day_steps = max(round(DAY_S / step_s), 1)

    def __call__(self, steps: Ints, truth: Truth) -> Floats:
        earlier = steps[0] - (steps[0] - steps) % self.day_steps
        return truth(np.where(earlier >= 0, earlier, steps[0]))


class Listed:
    """Values that were read before the run."""

    def __init__(self, words: str, at: Callable[[int], Floats]) -> None:
        self.words, self._at = words, at

    def __call__(self, steps: Ints, truth: Truth) -> Floats:
        return np.array([self._at(step) for step in steps.tolist()])


class Heard:
    """Multiples of `rated`, one for each load step, from another federate."""

    words = "signal"

    def __init__(self, rated: Floats) -> None:
        self._rated = rated
        self.first_step = 0
        self.values: Floats = np.zeros(0)
        """The last that came, for the load steps from `first_step` on."""

    def __call__(self, steps: Ints, truth: Truth) -> Floats:
        known = np.append(self.values, np.nan)
        return np.multiply.outer(
            known[np.minimum(steps - self.first_step, len(self.values))], self._rated
        )
