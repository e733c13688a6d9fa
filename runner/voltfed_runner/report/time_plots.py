"""The run in time: convergence by round, and a time series by step."""

from dataclasses import replace

import numpy as np

from voltfed.arrays import Floats
from voltfed_runner.report import palette, svg
from voltfed_runner.report.history import Bins
from voltfed_runner.report.palette import BLUE, GREEN, GREY, ORANGE, RED
from voltfed_runner.report.svg import Panel

_TIME_UNITS = (("days", 86_400, 3), ("hours", 3600, 2), ("minutes", 60, 3), ("seconds", 1, 0))
"""Each unit's name and seconds, and how many of it a run must outlast to be shown in it."""
_FEW_ROUNDS = 60


def convergence(rounds: Bins, limits_pu: tuple[float, float] | None, cost_unit: str) -> str:
    voltage = Panel("Voltage, pu", "Round", whole_x=True, levels=list(limits_pu or ()))
    cost = Panel(f"Cost, {cost_unit}", "Round", whole_x=True)
    x = rounds.low["round"] - rounds.low["round"][0] + 1
    for panel, column, name, colour in (
        (voltage, "v_min", "lowest", BLUE),
        (voltage, "v_max", "highest", ORANGE),
        (cost, "cost", "", GREEN),
    ):
        low, high = rounds.low[column], rounds.high[column]
        if rounds.width > 1:
            panel.band(np.append(x, x[-1] + rounds.width), low, high, colour, name)
        else:
            panel.line(x, low, colour, name)
        if len(x) < _FEW_ROUNDS:
            panel.dots(np.column_stack([x, low]), colour, 5)
    return svg.figure([voltage, cost], 2, 290)


class TimeAxis:
    """The bins of a series' steps, and panels over them."""

    def __init__(self, steps: Bins) -> None:
        starts_s = steps.low["time_s"]
        edges_s = np.append(starts_s, starts_s[-1] + steps.total["duration_s"][-1])
        name, seconds = next((n, s) for n, s, least in _TIME_UNITS if edges_s[-1] >= least * s)
        self._steps, self._edges = steps, edges_s / seconds
        self._counts = steps.high["step"] - steps.low["step"] + 1
        strides = svg.SEXAGESIMAL if name in ("hours", "minutes") else svg.DECIMAL
        self._blank = Panel("", f"Time, {name}", x_steps=strides)

    def _panel(self, title: str, least_y: svg.Range | None = None) -> Panel:
        return replace(self._blank, title=title, least_y=least_y, layers=[], legend={}, levels=[])

    def _mean(self, bins: Bins, column: str) -> Floats:
        return bins.total[column] / self._counts

    def envelope(self, *, controlled: bool) -> str:
        """The lowest and highest voltage of the feeder over time, with the limits in force."""
        panel, edges = self._panel("Lowest to highest voltage, pu"), self._edges
        low, high = self._steps.low, self._steps.high
        if controlled:
            first = low["v_first_min"], high["v_first_max"]
            panel.band(edges, *first, ORANGE, "first round of a step")
        panel.band(edges, low["v_min"], high["v_max"], BLUE, "last round" if controlled else "")
        for limit in (low["limit_min_pu"], high["limit_max_pu"]):
            panel.steps(edges, limit, RED, "limits", dashed=True)
        if (outside := high["nodes_outside"] > 0).any():
            x, y = (edges[:-1] + edges[1:])[outside] / 2, min(panel.extent(1)) - 0.004
            panel.dots(np.column_stack([x, np.full(len(x), y)]), RED, 4, "outside", square=True)
        return svg.figure([panel], 1, 310)

    def operation(self) -> str:
        """What the control gave up, the power at the head, losses, and switching."""
        titles = "Power given up, kW", "Power from the source", "Losses, kW", "Operations so far"
        given, head, losses, taps = panels = [self._panel(title, (0, 1)) for title in titles]
        for panel, column, name, colour in (
            (given, "curtailed_kw", "curtailed", ORANGE),
            (given, "shed_kw", "load shed", BLUE),
            (head, "head_kw", "kW", BLUE),
            (head, "head_kvar", "kvar", GREY),
            (losses, "losses_kw", "", BLUE),
        ):
            panel.steps(self._edges, self._mean(self._steps, column), colour, name)
        for column, name, colour in (
            ("tap_operations", "taps", GREEN),
            ("capacitor_operations", "capacitors", GREY),
        ):
            taps.line(self._edges, np.append(0, self._steps.total[column].cumsum()), colour, name)
        return svg.figure(panels, 2, 250)

    def storage(self, stores: Bins) -> str:
        """All stores together: their energy and their power, each beside the plan."""
        panels = []
        for title, outcome, plan in (
            ("Energy stored, kWh", "energy_kwh", "planned_kwh"),
            ("Discharging, kW", "p_kw", "p_planned_kw"),
        ):
            if outcome in stores.total:
                panels.append(panel := self._panel(title, (0, 1)))
                panel.steps(self._edges, self._mean(stores, outcome), BLUE, "outcome")
                if plan in stores.total:
                    panel.steps(self._edges, self._mean(stores, plan), ORANGE, "plan", dashed=True)
        return svg.figure(panels, len(panels), 270)

    def bill(self, costs: Bins) -> str:
        """Each term of the bill, added up over time."""
        panel = self._panel("Bill so far", (0, 0))
        hours = self._mean(self._steps, "duration_s") / 3600
        for k, (term, rates) in enumerate(costs.total.items()):
            so_far = np.append(0, (rates * hours).cumsum())
            panel.line(self._edges, so_far, palette.colour(k), svg.label(term))
        return svg.figure([panel], 1, 270)
