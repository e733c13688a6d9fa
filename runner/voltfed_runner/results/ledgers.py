"""Running figures beyond voltages and set-points: other limits, loading, prices and the bill."""

import json
import math
from typing import Any

import numpy as np

from voltfed.parties.records import Departure, RunInfo, StepRecord
from voltfed_runner.results.actions import Action, moves
from voltfed_runner.results.parquet import Columns

OVERLOAD = 1.001
"""A branch is overloaded above this share of its rating, as a limit is met within 0.1%."""
MOST_LISTED = 100
"""Of the limits, departures and actions that summary.json names. The tables have them all."""


def _unknown(size: int, *names: str) -> Columns:
    return {name: np.full(size, np.nan) for name in names}


class Ledgers:
    """A group of columns for each further table. Its memory grows only with the departures."""

    def __init__(self, info: RunInfo) -> None:
        self._info = info
        rows, branches = len(info.limits.names), len(info.branches.names)
        last = ("value", "low", "high", "margin", "dual_lower", "dual_upper")
        worst = ("worst_value", "worst_bound", "worst_margin", "worst_time_s", "dual_max")
        self.limits: Columns = {
            **_unknown(rows, *last, *worst),
            **{name: np.zeros(rows, np.int64) for name in ("steps_outside", "steps_binding")},
        }
        self.branches: Columns = {
            **_unknown(branches, "loading", "loading_max", "losses_kw", "loading_before"),
            **{name: np.zeros(branches, np.int64) for name in ("steps_overloaded", "worst_step")},
        }
        self.prices = _unknown(len(info.price_nodes.names), "price_kw", "price_kvar")
        self.positions: Columns = {
            **_unknown(len(info.stepped.names), "position"),
            "moves": np.zeros(len(info.stepped.names), np.int64),
        }
        self.bill = dict.fromkeys(info.cost_terms, 0.0)
        self.notes: list[str] = []
        self.departures: list[Departure] = []
        self.actions: list[Action] = []
        """The run's first."""
        self.latest_actions: list[Action] = []
        """All those of the last step."""
        self.held_back: list[str] = []

    def add_step(self, record: StepRecord) -> tuple[int, float]:
        """Returns how many of the further limits are not met, and the highest loading."""
        for term, rate in record.costs.items():
            self.bill[term] += rate * (record.duration_s / 3600 or 1.0)
        self.notes += [note for note in record.notes if note not in self.notes]
        self.departures += record.departures
        if record.prices is not None:
            self.prices["price_kw"][:], self.prices["price_kvar"][:] = record.prices.T
        self.held_back += [name for name in record.held_back if name not in self.held_back]
        if record.before:
            self.branches["loading_before"][:] = record.before.loading
        if record.positions is not None:
            before = record.before.positions if record.before else self.positions["position"]
            self.latest_actions = list(moves(self._info, before, record))
            self.actions += self.latest_actions[: MOST_LISTED - len(self.actions)]
            self.positions["moves"] += abs(record.positions - self.positions["position"]) > 1e-9
            self.positions["position"][:] = record.positions
        highest, branches = math.nan, self.branches
        if record.loading is not None and record.loading.size:
            branches["loading"][:], branches["losses_kw"][:] = record.loading, record.branch_kw
            branches["worst_step"][record.loading > branches["loading_max"]] = record.step
            np.fmax(branches["loading_max"], record.loading, out=branches["loading_max"])
            branches["steps_overloaded"] += record.loading > OVERLOAD
            highest = float(np.fmax.reduce(record.loading))
        return self._add_limits(record), highest

    def _add_limits(self, record: StepRecord) -> int:
        if (now := record.limits) is None:
            return 0
        own, margin = self.limits, now.margin
        for name in ("value", "low", "high", "margin", "dual_lower", "dual_upper"):
            own[name][:] = getattr(now, name)
        worse = ~(margin >= own["worst_margin"])
        bound = np.where(now.value - now.low < now.high - now.value, now.low, now.high)
        for name, values in (("value", now.value), ("bound", bound), ("margin", margin)):
            np.copyto(own[f"worst_{name}"], values, where=worse)
        own["worst_time_s"][worse] = record.time_s
        dual = np.fmax(now.dual_lower, now.dual_upper)
        np.fmax(own["dual_max"], dual, out=own["dual_max"])
        own["steps_binding"] += dual > 0
        own["steps_outside"] += now.outside
        return int(np.count_nonzero(now.outside))

    def summary(self) -> dict[str, Any]:
        """Their part of summary.json."""
        info, limits = self._info, self.limits
        outside = np.flatnonzero(limits["steps_outside"])
        share = limits["worst_margin"][outside] / np.fmax(abs(limits["worst_bound"][outside]), 1e-9)
        summary: dict[str, Any] = {
            "other_limits": len(info.limits.names),
            "limits_outside": len(outside),
            "outside_limits": [
                {
                    "kind": info.limits.kinds[row],
                    "name": info.limits.names[row],
                    "unit": info.limits.units[row],
                    **{k: float(limits[f"worst_{k}"][row]) for k in ("value", "bound", "time_s")},
                }
                for row in outside[np.argsort(share, kind="stable")][:MOST_LISTED]
            ],
            "priced": info.priced,
            "setup_notes": list(info.notes),
            "notes": list(self.notes),
            "actions": [row._asdict() for row in self.actions],
            "held_back": list(self.held_back),
        }
        if self.bill:
            summary["bill"] = self.bill | {"total": sum(self.bill.values())}
        if not np.isnan(loading := self.branches["loading_max"]).all():
            worst, over = np.nanargmax(loading), loading > OVERLOAD
            summary["loading"] = {
                "highest": float(loading[worst]),
                "element": info.branches.names[worst],
                "rating_assumed": bool(info.branches.assumed[worst]),
                "overloaded": int(over.sum()),
                "overloaded_assumed": int((over & info.branches.assumed).sum()),
            }
        if info.forecast:
            summary["forecast"] = dict(info.forecast)
        if self.departures:
            short = [row for row in self.departures if row.lacking_kwh > 0]
            short.sort(key=lambda row: -row.lacking_kwh)
            summary["vehicles"] = {
                "departures": len(self.departures),
                "departures_short": len(short),
                "lacking_kwh": sum(row.lacking_kwh for row in short),
                "short": [row._asdict() for row in short[:MOST_LISTED]],
            }
        return summary

    @property
    def groups(self) -> dict[str, Columns]:
        """The columns that a checkpoint keeps, by table."""
        names = ("limits", "branches", "prices", "positions")
        return {name: getattr(self, name) for name in names}

    def lists(self) -> np.ndarray:
        """The rest of their state, for `restore_lists`."""
        return np.array(
            json.dumps([self.bill, self.notes, self.departures, self.actions, self.held_back])
        )

    def restore_lists(self, stored: np.ndarray | None) -> None:
        """A checkpoint from before bills were kept leaves the bill unknown."""
        if stored is None:
            self.bill = dict.fromkeys(self.bill, math.nan)
        else:
            self.bill, self.notes, departures, *newer = json.loads(stored.item())
            actions, self.held_back = newer or ([], [])
            self.actions = [Action(*row) for row in actions]
            self.departures = [Departure(*row) for row in departures]
