"""The report's charts over time and over rounds, as the data that charts.js draws."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from voltfed.arrays import Floats
from voltfed_runner.report.frames import Frames, read_frames, time_unit
from voltfed_runner.report.history import Bins, History
from voltfed_runner.results import folder
from voltfed_runner.results.reader import Results
from voltfed_runner.results.summary_text import cost_unit
from voltfed_runner.results.wording import elapsed

_MOST_DUALS = 10

Chart = dict[str, Any]


def charts(results: Results, history: History, frames: Frames) -> list[Chart]:
    series = bool(results.summary.get("series") and history.steps)
    found = [*_over_time(results, history)] if series else []
    found += [*_duals(results, frames), *_convergence(results, history, series)]
    return [chart for chart in found if chart["lines"]]


def _chart(title: str, x_title: str, x: Floats, lines: list[dict], about: str = "") -> Chart:
    return {"title": title, "about": about.strip(), "xTitle": x_title, "x": x, "lines": lines}


def _line(name: str, y: Floats, style: str = "") -> dict[str, Any]:
    """A `style` is ``limit``, ``plan``, ``faint`` or ``sum``."""
    return {"name": name, "y": y, "style": style}


def _over_time(results: Results, history: History) -> Iterator[Chart]:
    steps = history.steps
    assert steps
    low, high, counts = steps.low, steps.high, steps.high["step"] - steps.low["step"] + 1
    each = f"Each point covers {steps.width:,} steps, and shows their " * (steps.width > 1)
    end_s = low["time_s"][-1] + steps.total["duration_s"][-1]
    x_title, unit_s = time_unit(results)
    edges = np.append(low["time_s"], end_s) / unit_s

    def means(bins: Bins | None, **names: str) -> list[dict]:
        totals = bins.total if bins else {}
        return [
            _line(name, totals[column] / counts, "plan" * (name == "plan"))
            for column, name in names.items()
            if column in totals
        ]

    def chart(title: str, lines: list[dict], shown: str = "mean.") -> Chart:
        return _chart(title, x_title, edges, lines, each and shown and each + shown)

    lines = [_line("highest", high["v_max"]), _line("lowest", low["v_min"])]
    if results.summary.get("method") != "none":
        lines += [
            _line("first round", y, "faint") for y in (high["v_first_max"], low["v_first_min"])
        ]
    lines += [_line("limits", y, "limit") for y in (low["limit_min_pu"], high["limit_max_pu"])]
    yield chart("Voltage over time, pu", lines, "extremes.")
    given_up = means(steps, curtailed_kw="curtailed", shed_kw="load shed", unserved_kw="unserved")
    yield chart("Power given up, kW", given_up)
    yield chart("Power from the source", means(steps, head_kw="kW", head_kvar="kvar"))
    yield chart("Losses, kW", means(steps, losses_kw="losses"))
    operations = {"taps": "tap_operations", "capacitors": "capacitor_operations"}
    so_far = [_so_far(name, steps.total[key]) for name, key in operations.items()]
    yield chart("Operations so far", [line for line in so_far if line["y"].any()], "")
    stores = history.stores
    yield chart(
        "Energy in all stores, kWh", means(stores, energy_kwh="outcome", planned_kwh="plan")
    )
    yield chart("All stores' discharging, kW", means(stores, p_kw="outcome", p_planned_kw="plan"))
    hours, costs = steps.total["duration_s"] / counts / 3600, history.costs
    terms = costs.total.items() if costs else ()
    yield chart("Bill so far", [_so_far(term, rates * hours) for term, rates in terms], "")


def _so_far(name: str, amounts: Floats) -> dict[str, Any]:
    return _line(name, np.append(0, amounts.cumsum()), "sum")


def _duals(results: Results, frames: Frames) -> Iterator[Chart]:
    """Of the voltage limits whose duals were largest."""
    stream = "round_duals" if frames.key == "round" else "duals"
    if not (frames.key and folder.parts(results.folder, stream)):
        return
    lines = []
    for side in ("lower", "upper"):
        duals = read_frames(results, frames, stream, f"dual_{side}", len(results.nodes))
        largest = np.fmax.reduce(duals, initial=0)
        for node in np.argsort(-largest, kind="stable")[:_MOST_DUALS]:
            lines += [_line(f"{results.nodes[node]}, {side}", duals[:, node])] * int(
                largest[node] > 0
            )
    lines = sorted(lines, key=lambda line: -np.nanmax(line["y"]))[:_MOST_DUALS]
    about = "The largest. A dual is the cost saved for each pu² by which that limit is eased."
    title = "Duals by round" if frames.key == "round" else "Duals by load step"
    yield _chart(title, frames.x_title, frames.x, lines, about)


def _convergence(results: Results, history: History, series: bool) -> Iterator[Chart]:
    if not (rounds := history.rounds) or len(rounds.low["round"]) < 2:
        return
    about = f"The step that took most rounds, at {elapsed(history.rounds_time_s)}." * series
    x = rounds.low["round"] - rounds.low["round"][0] + 1
    lines = [_line("highest", rounds.high["v_max"]), _line("lowest", rounds.low["v_min"])]
    lines += [_line("limits", 0 * x + limit, "limit") for limit in history.rounds_limits_pu or ()]
    yield _chart("Voltage by round, pu", "Round", x, lines, about)
    title = f"Cost by round, {cost_unit(results.summary).replace('^2', '²')}"
    yield _chart(title, "Round", x, [_line("cost", rounds.high["cost"])], about)
