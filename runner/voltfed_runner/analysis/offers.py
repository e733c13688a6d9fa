"""Envelopes and the flexibility region, for a federation's signals."""

import math
from functools import lru_cache
from typing import Any

import numpy as np

from voltfed.arrays import Complexes
from voltfed.bridges.signals.coupling import Offer
from voltfed.bridges.signals.signal import OFFERS, Signal
from voltfed.parties.records import StepRecord
from voltfed_runner.analysis.region import delivered, furthest_of
from voltfed_runner.analysis.safe_box import Envelopes, envelopes_at
from voltfed_runner.assembly import Study
from voltfed_runner.assembly.one_step import run_step
from voltfed_runner.assembly.twins import Twins

DIRECTIONS = 8


def offer_of(study: Study) -> Offer | None:
    """It works on a copy of the model, in the state that the study's plant has at the time."""
    if not any(signal.quantity in OFFERS for signal in study.signals):
        return None
    twins, plant = Twins(study.scenario, {"signals": []}), study.plant

    @lru_cache(1)
    def envelopes(step: int) -> Envelopes:
        return envelopes_at(twins, plant)

    def solve(overrides: dict[str, Any]) -> StepRecord:
        return run_step(twins.of(plant, overrides), plant.step)

    def offer(signal: Signal) -> Complexes:
        if signal.quantity == "envelope":
            found, own = envelopes(plant.step), np.searchsorted(plant.devices, signal.targets)
            return found.min_kw[own] + 1j * found.max_kw[own]
        points = map(furthest_of(twins, plant), 2 * math.pi / DIRECTIONS * np.arange(DIRECTIONS))
        given = [delivered(solve, point) for point in points if point]
        return np.array([point.kva for point in given if point], complex)

    return offer
