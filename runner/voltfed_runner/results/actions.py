"""What a run has done, in an operator's words and order."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from voltfed.arrays import Floats
from voltfed.parties.records import RunInfo, StepRecord
from voltfed_runner.results.files import csv_number, csv_text
from voltfed_runner.results.parquet import Columns
from voltfed_runner.results.wording import SLIGHT_KW, count, number


class Action(NamedTuple):
    """A move of a regulator or a capacitor, from one load step's end to the next's."""

    step: int
    element: str
    before: int
    """A tap's number, or how many of a capacitor's steps are closed."""
    after: int
    time_s: float
    by: str
    """``optimiser``, or ``model`` for the model's own controls and the scenario's events."""
    action: str

    def csv_row(self) -> str:
        cells = (self.step, csv_text(self.element), self.before, self.after)
        rest = (csv_number(self.time_s), self.by, csv_text(self.action))
        return ",".join(map(str, (*cells, *rest)))


def moves(info: RunInfo, before: Floats, record: StepRecord) -> Iterator[Action]:
    """Capacitors come first, as they change what the regulators see. Each kind goes from the source
    outwards. `before` (K,) is NaN where it is not known."""
    assert record.positions is not None
    names, buses = info.stepped
    moved = np.flatnonzero(abs(record.positions - before) > 1e-9).tolist()
    distance = {k: (info.bus_distance_km[buses[k]], buses[k]) for k in moved}
    for k in sorted(moved, key=lambda k: (not names[k].startswith("capacitor."), distance[k])):
        scale = info.scales[k]
        start, end = (
            round((x[k] - scale.neutral) / scale.step) for x in (before, record.positions)
        )
        if start != end:
            words = _words(names[k], start, end, scale.steps)
            by = "optimiser" if scale.decided else "model"
            yield Action(int(record.step), names[k], start, end, float(record.time_s), by, words)


def _words(element: str, before: int, after: int, steps: int) -> str:
    kind, _, name = element.partition(".")
    if kind != "capacitor":
        return f"{name} from tap {before} to {after}"
    verb = "close" if after > before else "open"
    if abs(after - before) == steps:
        return f"{verb} capacitor {name}"
    return f"{verb} {count(abs(after - before), 'step')} of capacitor {name}, to {after} of {steps}"


def device_actions(names: tuple[str, ...], devices: Columns) -> Iterator[str]:
    """A snapshot's set-points, summed by what they ask, with the mildest first."""
    kinds = np.array([name.partition(".")[0] for name in names], str)
    more_kw = devices["p_kw"] - devices["p_preferred_kw"]
    more_kvar = devices["q_kvar"] - devices["q_preferred_kvar"]
    is_load, is_store = kinds == "load", kinds == "storage"
    for verb, amounts, unit in (
        ("absorb", -more_kvar * ~is_load, "kvar"),
        ("inject", more_kvar * ~is_load, "kvar"),
        ("charge", -more_kw * is_store, "kW"),
        ("discharge", more_kw * is_store, "kW"),
        ("generate another", more_kw * ~(is_load | is_store), "kW"),
        ("curtail", -more_kw * ~(is_load | is_store), "kW"),
        ("shed", more_kw * is_load, "kW"),
    ):
        if (asked := amounts > SLIGHT_KW / max(len(names), 1)).any() and amounts[
            asked
        ].sum() > SLIGHT_KW:
            where = names[amounts.argmax()]
            if asked.sum() > 1:
                where = f"{asked.sum():,} devices, most at {where}"
            yield f"{verb} {number(float(amounts[asked].sum()), unit)} at {where}"
