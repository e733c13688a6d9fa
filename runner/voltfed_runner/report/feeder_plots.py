"""The feeder in space: its map, and voltage against distance."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import LinearSegmentedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from voltfed.arrays import Floats, Ints
from voltfed_runner.report import geometry, style
from voltfed_runner.results.parquet import Columns
from voltfed_runner.results.totals import TOLERANCE_PU

_MAX_LEGEND_AREAS = 9
_SCALE = ("#12275e", "#2f7fd0", "#b9c2c4", "#e8892b", "#7d0f14")


class State(NamedTuple):
    """The voltages of one panel: each node's lowest and highest, which in a snapshot are one."""

    title: str
    low_pu: Floats
    high_pu: Floats


def feeder_map(
    buses: Columns, node_bus: Ints, states: list[State], limits_pu: tuple[float, float] | None
) -> tuple[Figure, bool]:
    """A panel of the regions and one for each state; and whether the places are the model's."""
    xy, geographic = geometry.positions(buses)
    lines = geometry.branches(xy, buses["parent"], elbows=not geographic)
    dense = len(xy) > style.MAX_VECTOR_POINTS
    figure, panels = style.panels(1, 1 + len(states), 4.1, left=0.01, bottom=0.18, wspace=0.04)

    def draw(axes: Axes, title: str, colours: list[str] | np.ndarray) -> None:
        width = 0.8 if dense else 2.0
        axes.add_collection(
            LineCollection(list(lines), colors=colours, linewidths=width, rasterized=dense)
        )
        axes.plot(*xy[0], "s", color=style.INK, markersize=6)
        axes.set_title(title, loc="center")
        axes.set_axis_off()
        if geographic:
            axes.set_aspect("equal", adjustable="datalim")

    first: dict[str, str] = {}
    for area, bus in zip(buses["area"], buses["bus"], strict=True):
        first.setdefault(area, bus)
    regions = sorted(set(first) - {"cc"}, key=lambda area: (len(area), area))
    colours = {"cc": style.GREY} | {area: style.colour(i) for i, area in enumerate(regions)}
    draw(panels[0], "Regions", [colours[area] for area in buses["area"]])
    if len(colours) <= _MAX_LEGEND_AREAS:
        names = ["cc", *(f"{area}: {style.label(first[area])}" for area in regions)]
        keys = [Line2D([], [], color=colour, linewidth=3) for colour in colours.values()]
        place: dict[str, Any] = {
            "loc": "upper center",
            "bbox_to_anchor": (0.5, 0),
            "columnspacing": 1,
        }
        panels[0].legend(keys, names, ncols=2, handlelength=1, fontsize=8, **place)
    if not states:
        return figure, geographic

    low, high = limits_pu or (0.95, 1.05)
    middle = (low + high) / 2
    voltages = [_bus_voltages(state, node_bus, len(xy), middle) for state in states]
    reach = float(np.nanmax(np.abs(np.array(voltages) - middle), initial=0.6 * (high - low)))
    edge = (high - low) / reach / 4  # the limits keep their colours, however far the scale goes
    stops = zip((0, 0.5 - edge, 0.5, 0.5 + edge, 1), _SCALE, strict=True)
    shades = LinearSegmentedColormap.from_list("voltage", list(stops)).with_extremes(bad="#e3e6ea")
    scale = ScalarMappable(Normalize(middle - reach, middle + reach), shades)
    for axes, state, v_pu in zip(panels[1:], states, voltages, strict=True):
        draw(axes, state.title, scale.to_rgba(v_pu))
        if limits_pu:
            beyond = np.fmax(low - state.low_pu, state.high_pu - high) > TOLERANCE_PU
            outside = np.unique(node_bus[beyond])
            dots: dict[str, Any] = {
                "s": 2 if dense else 16,
                "linewidths": 0,
                "rasterized": dense,
                "zorder": 3,
            }
            axes.scatter(xy[outside, 0], xy[outside, 1], c=scale.to_rgba(v_pu[outside]), **dots)
    centre = 1 - len(states) / len(panels) / 2
    bar = figure.colorbar(
        scale, figure.add_axes((centre - 0.19, 0.12, 0.38, 0.03)), orientation="horizontal"
    )
    bar.set_ticks([low, middle, high])
    bar.set_label(f"Voltage, pu (from {middle - reach:.3f} to {middle + reach:.3f})")
    return figure, geographic


def _bus_voltages(state: State, node_bus: Ints, buses: int, middle_pu: float) -> Floats:
    """(B,) the voltage furthest from `middle_pu`; NaN at a bus with no node under limits."""
    low, high = np.full(buses, np.nan), np.full(buses, np.nan)
    np.fmin.at(low, node_bus, state.low_pu)
    np.fmax.at(high, node_bus, state.high_pu)
    return np.where(middle_pu - low > high - middle_pu, low, high)


def voltage_profile(
    buses: Columns,
    nodes: Columns,
    states: list[State],
    limits_pu: tuple[float, float] | None,
    *,
    series: bool,
) -> Figure:
    """Voltage against distance: by phase in a snapshot, lowest and highest in a series."""
    distance, unit = buses["distance_km"], "Distance from the source, km"
    if not (distance > 0).any():
        distance, unit = geometry.hops(buses["parent"]), "Branches from the source"
    x = distance[nodes["bus_index"]]
    phases = geometry.phases(nodes, buses)
    upstream = geometry.upstream_nodes(nodes["bus_index"], phases, buses["parent"])
    dense = len(x) > style.MAX_VECTOR_POINTS
    figure, panels = style.panels(1, len(states), 3.7, wspace=0.05, share="xy")
    for axes, state in zip(panels, states, strict=True):
        if series:
            everywhere = np.ones(len(x), bool)
            groups = [("lowest", state.low_pu, everywhere), ("highest", state.high_pu, everywhere)]
        else:
            groups = [(p, state.low_pu, np.array(phases) == p) for p in sorted(set(phases))]
        for index, (name, v_pu, members) in enumerate(groups):
            points = np.column_stack([x, v_pu])
            lines = geometry.branches(points, upstream)[members]
            lines[:, 0] = np.nan  # one broken line draws far faster than many short ones
            look: dict[str, Any] = {"color": style.colour(index), "rasterized": dense}
            axes.plot(*lines.reshape(-1, 2).T, linewidth=0.4 if dense else 0.8, alpha=0.6, **look)
            name = name if series else f"phase {style.label(name)}"
            axes.plot(*points[members].T, ".", markersize=1.5 if dense else 4, label=name, **look)
        style.draw_limits(axes, limits_pu)
        axes.set(title=state.title, xlabel=unit)
    panels[0].set_ylabel("Voltage, pu")
    style.legend_above(panels[-1], markerscale=6 if dense else 2.5)
    return figure
