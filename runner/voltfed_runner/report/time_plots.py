"""The run in time: convergence by round, and a time series by step."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from voltfed.arrays import Floats
from voltfed_runner.report import style
from voltfed_runner.report.history import Bins

_TIME_UNITS = (("days", 86_400, 3), ("hours", 3600, 2), ("minutes", 60, 3), ("seconds", 1, 0))
"""Each unit's name and seconds, and how many of it a run must outlast to be shown in it."""


def convergence(rounds: Bins, limits_pu: tuple[float, float] | None) -> Figure:
    figure, (voltage, cost) = style.panels(1, 2, 3.1, share="x")
    x = rounds.low["round"] - rounds.low["round"][0] + 1
    for axes, column, name, colour in (
        (voltage, "v_min", "lowest", style.BLUE),
        (voltage, "v_max", "highest", style.ORANGE),
        (cost, "cost", "cost", style.GREEN),
    ):
        if rounds.width > 1:
            axes.fill_between(x, rounds.low[column], rounds.high[column], color=colour, label=name)
        else:
            axes.plot(x, rounds.low[column], ".-" if len(x) < 60 else "-", color=colour, label=name)
    style.draw_limits(voltage, limits_pu)
    voltage.set(title="Voltage, pu", xlabel="Round")
    cost.set(title="Cost, kW²", xlabel="Round")
    cost.xaxis.set_major_locator(MaxNLocator(8, integer=True, min_n_ticks=1, steps=[1, 2, 5, 10]))
    style.legend_above(voltage)
    return figure


def envelope(steps: Bins, *, controlled: bool) -> Figure:
    """The lowest and highest voltage of the feeder over time, with the limits in force."""
    figure, (axes,) = style.panels(1, 1, 3.3)
    edges = _time_axis(axes, steps)
    low, high = steps.low, steps.high
    if controlled:
        first = low["v_first_min"], high["v_first_max"]
        _band(axes, edges, *first, style.ORANGE, "first round of a step")
    _band(axes, edges, low["v_min"], high["v_max"], style.BLUE, "last round" if controlled else "")
    for limit, name in ((low["limit_min_pu"], "limits"), (high["limit_max_pu"], "")):
        axes.step(edges, _held(limit), "--", where="post", color=style.RED, lw=1, label=name)
    if (outside := high["nodes_outside"] > 0).any():
        x = (edges[:-1] + edges[1:])[outside] / 2
        strip: dict[str, Any] = {"transform": axes.get_xaxis_transform(), "color": style.RED}
        axes.plot(x, np.full(len(x), 0.015), "|", markersize=6, label="outside", **strip)
    axes.margins(y=0.1)
    axes.set_title("Lowest to highest voltage, pu")
    style.legend_above(axes)
    return figure


def operation(steps: Bins) -> Figure:
    """What the control gave up, the power at the head, losses, and switching, over time."""
    figure, (given, head, losses, taps) = style.panels(2, 2, 5.2, share="x", wspace=0.16)
    edges = _time_axis(losses, steps)
    _time_axis(taps, steps)
    counts = steps.high["step"] - steps.low["step"] + 1
    for axes, column, name, colour in (
        (given, "curtailed_kw", "curtailed", style.ORANGE),
        (given, "shed_kw", "load shed", style.BLUE),
        (head, "head_kw", "kW", style.BLUE),
        (head, "head_kvar", "kvar", style.GREY),
        (losses, "losses_kw", "", style.BLUE),
    ):
        mean = _held(steps.total[column] / counts)
        axes.step(edges, mean, where="post", color=colour, label=name, linewidth=1.1)
    for column, name, colour in (
        ("tap_operations", "taps", style.GREEN),
        ("capacitor_operations", "capacitors", style.GREY),
    ):
        taps.plot(edges, np.append(0, np.cumsum(steps.total[column])), color=colour, label=name)
    taps.yaxis.set_major_locator(MaxNLocator(5, integer=True))
    for axes in (given, losses, taps):
        top = max(axes.get_ylim()[1], 1)
        axes.set_ylim(-0.03 * top, top)
    given.set_title("Power given up, kW")
    head.set_title("Power from the source")
    losses.set_title("Losses, kW")
    taps.set_title("Operations so far")
    for axes in (given, head, taps):
        style.legend_above(axes)
    return figure


def _time_axis(axes: Axes, steps: Bins) -> Floats:
    """Label the axis, and return the edges of the bins in its unit."""
    edges_s = np.append(
        steps.low["time_s"], steps.low["time_s"][-1] + steps.total["duration_s"][-1]
    )
    name, seconds = next((n, s) for n, s, least in _TIME_UNITS if edges_s[-1] >= least * s)
    axes.set_xlabel(f"Time, {name}")
    axes.margins(x=0)
    strides = [1, 2, 3, 6, 10] if name in ("hours", "minutes") else [1, 2, 5, 10]
    axes.xaxis.set_major_locator(MaxNLocator(9, steps=strides))
    return edges_s / seconds


def _held(values: Floats) -> Floats:
    return np.append(values, values[-1])


def _band(axes: Axes, edges: Floats, low: Floats, high: Floats, colour: str, name: str) -> None:
    tint = tuple(0.7 + 0.3 * channel for channel in to_rgb(colour))
    look: dict[str, Any] = {"facecolor": tint, "edgecolor": colour, "linewidth": 0.8}
    axes.fill_between(edges, _held(low), _held(high), step="post", label=name, **look)
