"""The feeder in space: its maps, and voltage against distance."""

from typing import NamedTuple

import numpy as np

from voltfed.arrays import Floats, Ints
from voltfed_runner.report import geometry, palette, svg
from voltfed_runner.report.palette import Scale
from voltfed_runner.report.svg import Panel
from voltfed_runner.results.ledgers import OVERLOAD
from voltfed_runner.results.parquet import Columns
from voltfed_runner.results.totals import TOLERANCE_PU

_MAX_LEGEND_AREAS = 8
_MAP_HEIGHT = 330


class State(NamedTuple):
    """The voltages of one panel: each node's lowest and highest, which in a snapshot are one."""

    title: str
    low_pu: Floats
    high_pu: Floats


class FeederMap:
    """Draws each bus's value on the line that feeds it."""

    def __init__(self, buses: Columns) -> None:
        self._buses = buses
        self._xy, self.geographic = geometry.positions(buses)
        lines = geometry.branches(self._xy, buses["parent"], elbows=not self.geographic)
        self._lines = lines[:, 1:] if self.geographic else lines
        self._dense = len(self._xy) > svg.DENSE

    def _panel(self, title: str, shades: list[str], shade: Ints, order: np.ndarray) -> Panel:
        """Shades with a higher `order` are drawn on top."""
        panel = Panel(title, axes=False, equal=self.geographic)
        for k in sorted(set(shade.tolist()), key=lambda k: order[k]):
            panel.lines(self._lines[shade == k], shades[k], 1.3 if self._dense else 2.6)
        panel.dots(self._xy[:1], palette.INK, 8, square=True)
        return panel

    def _scaled(self, title: str, scale: Scale, values: Floats, calm: float, marked: Ints) -> Panel:
        """Values far from `calm` are drawn on top, and the `marked` buses get a dot."""
        shades, shade = scale.shades, scale.index(values)
        order = np.append(abs(np.arange(len(shades) - 1) - scale.index(np.array(calm))), -1)
        panel = self._panel(title, shades, shade, order)
        for k in set(shade[marked].tolist()):
            panel.dots(self._xy[marked[shade[marked] == k]], shades[k], 4 if self._dense else 7)
        return panel

    def _largest(self, bus: Ints, values: Floats) -> Floats:
        """(B,) NaN at a bus that has none."""
        largest = np.full(len(self._xy), np.nan)
        np.fmax.at(largest, bus, values)
        return largest

    def _regions(self) -> tuple[Panel, str]:
        roots: dict[str, str] = {}
        for area, bus in zip(self._buses["area"], self._buses["bus"], strict=True):
            roots.setdefault(area, bus)
        areas = sorted({"cc", *roots}, key=lambda area: (len(area), area))
        shades = [palette.GREY, *map(palette.colour, range(len(areas) - 1))]
        index = {area: k for k, area in enumerate(areas)}
        shade = np.array([index[area] for area in self._buses["area"]])
        names = ["cc", *(f"{area}: {svg.label(roots[area], 16)}" for area in areas[1:])]
        legend = [
            svg.key(30 + 160 * (k % 2), 20 + 17 * (k // 2), name, shades[k])
            for k, name in enumerate(names if len(names) <= _MAX_LEGEND_AREAS else ())
        ]
        return self._panel("Regions", shades, shade, np.arange(len(areas))), "".join(legend)

    def voltages(
        self, node_bus: Ints, states: list[State], limits_pu: tuple[float, float] | None
    ) -> str:
        """A panel of the regions, and one for each state."""
        regions, foot = self._regions()
        if not states:
            return svg.figure([regions], 1, _MAP_HEIGHT, foot=foot)
        low, high = limits_pu or (0.95, 1.05)
        middle, voltages = (low + high) / 2, []
        for state in states:
            least = -self._largest(node_bus, -state.low_pu)
            most = self._largest(node_bus, state.high_pu)
            voltages.append(np.where(middle - least > most - middle, least, most))
        reach = float(np.nanmax(np.abs(np.array(voltages) - middle), initial=0.6 * (high - low)))
        scale = Scale((middle - reach, low, middle, high, middle + reach), palette.COLD_TO_HOT)
        panels = [regions]
        for state, v_pu in zip(states, voltages, strict=True):
            outside = np.fmax(low - v_pu, v_pu - high) > (TOLERANCE_PU if limits_pu else np.inf)
            panels.append(self._scaled(state.title, scale, v_pu, middle, np.flatnonzero(outside)))
        ticks = {value: f"{value:.2f}" for value in (low, middle, high)}
        title = f"Voltage, pu (from {middle - reach:.3f} to {middle + reach:.3f})"
        centre = svg.WIDTH * (1 - len(states) / len(panels) / 2)
        foot += svg.colour_bar(centre, 14, scale, ticks, title)
        return svg.figure(panels, len(panels), _MAP_HEIGHT, foot=foot)

    def loading_and_prices(self, branches: Columns, prices: Columns) -> str:
        """Empty if the run has neither."""
        drawn = []
        if branches and not np.isnan(branches["loading_max"]).all():
            loading = self._largest(branches["bus_index"], branches["loading_max"])
            top = float(np.clip(np.nanmax(loading), 1.25, 2))
            scale = Scale((0, 0.5, 0.85, 1, top), palette.LIGHT_TO_HEAVY)
            panel = self._scaled("Loading", scale, loading, 0, np.flatnonzero(loading > OVERLOAD))
            ticks = {share: f"{share:.0%}" for share in (0, 0.5, 1, top)}
            drawn.append((panel, scale, ticks, "Current over the normal rating"))
        if prices and not np.isnan(prices["price_kw"]).all():
            price = self._largest(prices["bus_index"], prices["price_kw"])
            low, high = np.nanpercentile(price, [0.5, 99.5]).tolist()  # A few may be vast.
            stops = np.linspace(low, max(high, low + 1e-3 * abs(low), low + 1e-6), 5).tolist()
            scale = Scale(tuple(stops), palette.CHEAP_TO_DEAR)
            panel = self._scaled("Nodal price", scale, price, low, np.zeros(0, int))
            ticks = {value: f"{value:.4g}" for value in stops[::2]}
            drawn.append((panel, scale, ticks, "The cost of one more kW drawn"))
        foot = "".join(
            svg.colour_bar(svg.WIDTH * (k + 0.5) / len(drawn), 14, scale, ticks, title)
            for k, (_, scale, ticks, title) in enumerate(drawn)
        )
        panels = [panel for panel, *_ in drawn]
        return svg.figure(panels, len(panels), _MAP_HEIGHT + 40, foot=foot) if drawn else ""


def voltage_profile(
    buses: Columns,
    nodes: Columns,
    states: list[State],
    limits_pu: tuple[float, float] | None,
    *,
    series: bool,
) -> str:
    """Voltage against distance: by phase in a snapshot, lowest and highest in a series."""
    distance, unit = buses["distance_km"], "Distance from the source, km"
    if not (distance > 0).any():
        distance, unit = geometry.hops(buses["parent"]), "Branches from the source"
    x = distance[nodes["bus_index"]]
    phases = geometry.phases(nodes, buses)
    upstream = geometry.upstream_nodes(nodes["bus_index"], phases, buses["parent"])
    dense, panels = len(x) > svg.DENSE, []
    for state in states:
        panel = Panel(f"{state.title}, pu", unit, levels=list(limits_pu or ()))
        if series:
            everywhere = np.ones(len(x), bool)
            groups = [("lowest", state.low_pu, everywhere), ("highest", state.high_pu, everywhere)]
        else:
            groups = [(p, state.low_pu, np.array(phases) == p) for p in sorted(set(phases))]
        for index, (name, v_pu, members) in enumerate(groups):
            points, colour = np.column_stack([x, v_pu]), palette.colour(index)
            lines = geometry.branches(points, upstream)[members, 1:]
            panel.lines(lines, colour, 1.3 if dense else 1, 'opacity=".7"')
            if not dense:
                panel.dots(points[members], colour, 3.5)
            if state is states[-1]:
                panel.legend[name if series else f"phase {svg.label(name)}"] = colour
        panels.append(panel)
    return svg.figure(panels, len(panels), 350, share_y=True)
