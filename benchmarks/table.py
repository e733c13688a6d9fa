"""Interleaved repeats, and the Markdown tables that report them."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from voltfed.arrays import Floats

Trial = Callable[[], Mapping[str, float]]
"""Runs one side of a comparison once, and returns what it measured by name."""

COLUMNS = ("Ratio", "Median (range)", "Target", "Met", "Numerator", "Denominator")


def interleave(repeats: int, *trials: Trial) -> dict[str, Floats]:
    """(repeats,) of each measurement. Every other repeat runs backwards, which cancels drift."""
    samples: dict[str, list[float]] = defaultdict(list)
    for repeat in range(repeats):
        for trial in trials[:: -1 if repeat % 2 else 1]:
            for name, value in trial().items():
                samples[name].append(value)
    return {name: np.array(values) for name, values in samples.items()}


def figure(value: float) -> str:
    """Three significant digits, and no exponent from 100 up."""
    return f"{value:,.0f}" if abs(value) >= 99.95 else f"{value:#.3g}"


def spread(values: Floats) -> str:
    ends = f" ({figure(values.min())} to {figure(values.max())})" if len(values) > 1 else ""
    return figure(float(np.median(values))) + ends


@dataclass(frozen=True)
class Ratio:
    """Each repeat's numerator is divided by the same repeat's denominator."""

    title: str
    over: Floats
    under: Floats
    unit: str
    at_most: float | None = None
    at_least: float | None = None
    valid: bool = True
    """False where a further condition of the target, such as on the cost, does not hold."""

    @property
    def met(self) -> bool | None:
        """None without a target."""
        median = float(np.median(self.over / self.under))
        if self.at_most is not None:
            return self.valid and median <= self.at_most
        return None if self.at_least is None else self.valid and median >= self.at_least

    def cells(self) -> list[str]:
        target = f"at most {self.at_most:g}" if self.at_most else ""
        target = f"at least {self.at_least:g}" if self.at_least else target
        sides = (f"{figure(np.median(side))} {self.unit}" for side in (self.over, self.under))
        met = {True: "yes", False: "**no**", None: ""}[self.met]
        return [self.title, spread(self.over / self.under), target, met, *sides]


@dataclass(frozen=True)
class Outcome:
    """A benchmark's rows of the main table, and Markdown to go below it."""

    ratios: Sequence[Ratio] = ()
    notes: Sequence[str] = ()


def markdown(columns: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    head, *body = (f"| {' | '.join(cells)} |" for cells in (columns, *rows))
    return "\n".join([head, "|" + "---|" * len(columns), *body])
