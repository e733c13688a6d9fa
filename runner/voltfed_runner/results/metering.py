"""What a run's meters read, what was estimated from them, and which were found bad."""

import json
import math
from pathlib import Path
from typing import Any

import numpy as np

from voltfed.parties.records import RunInfo, StepRecord
from voltfed_runner.results import folder
from voltfed_runner.results.files import csv_text, write_csv
from voltfed_runner.results.ledgers import MOST_LISTED
from voltfed_runner.results.parquet import Columns

CHECKED_PU = 0.03
"""The other meters can check one whose error of this size they would find."""
DOUBT_DEVIATIONS = 1.645
"""An estimate this near a limit hides a violation one time in twenty."""
COLUMNS = ("v_measured_pu", "v_estimated_pu", "sigma_pu")


class Metering:
    """`nodes` has further columns for the table of nodes."""

    def __init__(self, info: RunInfo, nodes: Columns) -> None:
        self._info, self._nodes = info, nodes
        if info.estimated_by:
            nodes |= {name: np.full(len(info.nodes), np.nan) for name in (*COLUMNS, "sigma_max")}
            nodes["doubt_pu"] = np.zeros(len(info.nodes))
        self._detectable_pu = np.full(len(info.meters or ()), np.nan)
        self._unexplained: list[str] = []
        self._spells: list[list] = []
        """Each a meter, when it was set aside, and when it was taken back or None."""

    def add_step(self, record: StepRecord) -> None:
        if (now := record.estimates) is None:
            return
        nodes, (low, high) = self._nodes, record.v_limits_pu
        for name, values in zip(COLUMNS, now, strict=False):
            nodes[name][:] = values
        np.fmax(nodes["sigma_max"], now.sigma_pu, out=nodes["sigma_max"])
        beyond = np.fmax(low - now.estimated_pu, now.estimated_pu - high)
        np.fmax(nodes["doubt_pu"], beyond + DOUBT_DEVIATIONS * now.sigma_pu, out=nodes["doubt_pu"])
        self._detectable_pu = now.detectable_pu
        self._unexplained += [name for name in now.unexplained if name not in self._unexplained]
        for time_s, bad in now.bad:
            aside = {spell[0]: spell for spell in self._spells if spell[2] is None}
            for name in aside.keys() - set(bad):
                aside[name][2] = time_s
            self._spells += [[name, time_s, None] for name in bad if name not in aside]

    def summary(self, tolerance_pu: float) -> dict[str, Any]:
        info, nodes = self._info, self._nodes
        found: dict[str, Any] = {
            "voltages_are": "estimated" if info.estimated_by == "grid" else "true"
        }
        if info.estimated_by and info.meters and not np.isnan(nodes["sigma_max"]).all():
            unchecked = np.flatnonzero(self._detectable_pu > CHECKED_PU)
            found["meters"] = {
                "count": len(info.meters),
                "bad": list(dict.fromkeys(spell[0] for spell in self._spells))[:MOST_LISTED],
                "unchecked": [info.meters[k] for k in unchecked[:MOST_LISTED]],
                "unexplained": self._unexplained[:MOST_LISTED],
                "sigma_pu": float(np.nanmax(nodes["sigma_max"])),
                "sigma_node": info.nodes[np.nanargmax(nodes["sigma_max"])],
                "nodes_in_doubt": int((nodes["doubt_pu"] > tolerance_pu).sum()),
                "doubt_pu": float(nodes["doubt_pu"].max()),
            }
        return found

    def write(self, out: Path) -> None:
        if (meters := self._info.meters) is None:
            return
        names, *times = ([spell[k] for spell in self._spells] for k in range(3))
        times[1] = [math.nan if time_s is None else time_s for time_s in times[1]]
        write_csv(out / folder.BAD_METERS, "node,from_s,until_s", map(csv_text, names), *times)
        write_csv(
            out / folder.METERS, "node,detectable_pu", map(csv_text, meters), self._detectable_pu
        )

    def state(self) -> np.ndarray:
        return np.array(json.dumps([self._spells, self._unexplained]))

    def restore(self, state: np.ndarray | None) -> None:
        if state is not None:
            self._spells, self._unexplained = json.loads(state.item())
