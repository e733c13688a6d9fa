"""Plots as SVG text.

Loading a plotting library and drawing through it would take a third of a large feeder's whole run.
These few kinds of layer, written from arrays, take a tenth of that.
"""

import base64
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from html import escape
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from voltfed.arrays import Floats
from voltfed_runner.report.palette import GREY, INK, RED, Scale, tint

WIDTH = 1056
DENSE = 1000
"""With more points than this, a layer is cut down to what differs by a whole pixel."""
_FINE = 4
"""Coordinates are whole numbers of this part of a pixel."""
_LETTER = 6.8
"""The mean width of a letter, in pixels."""
DECIMAL, SEXAGESIMAL = (1, 2, 5, 10), (1, 2, 3, 6, 10)

Range = tuple[float, float]


class Box(NamedTuple):
    left: float
    top: float
    right: float
    bottom: float


class _Layer(NamedTuple):
    points: Floats
    """(n, k, 2): n separate lines through k points each. A dot is a line of one point."""
    look: str


@dataclass
class Panel:
    """One pair of axes. Without `axes` it is a map, with no frame."""

    title: str
    x_label: str = ""
    axes: bool = True
    equal: bool = False
    """x and y have one scale."""
    x_steps: Sequence[int] = DECIMAL
    whole_x: bool = False
    least_y: Range | None = None
    """The y axis covers at least this."""
    layers: list[_Layer] = field(default_factory=list)
    legend: dict[str, str] = field(default_factory=dict)
    levels: list[float] = field(default_factory=list)
    """Limits, drawn right across."""

    def lines(self, points: Floats, colour: str, width: float, extra: str = "") -> None:
        known = points[np.isfinite(points).all(axis=(1, 2))]
        look = f'stroke="{colour}" stroke-width="{width * _FINE:g}" {extra}'
        self.layers += [_Layer(known, look)] if known.size else []

    def line(
        self, x: ArrayLike, y: ArrayLike, colour: str, name: str = "", dashed: bool = False
    ) -> None:
        """It breaks where a value is unknown."""
        points = np.column_stack([x, y]).astype(float)
        gaps = np.flatnonzero(~np.isfinite(points).all(axis=1))
        dashes = 'stroke-dasharray="20 16"' * dashed
        for run in np.split(points, np.union1d(gaps, gaps + 1)):
            self.lines(run[None], colour, 1.2 if dashed else 1.6, dashes)
        self.legend |= {name: colour} if name else {}

    def steps(
        self, edges: Floats, y: Floats, colour: str, name: str = "", dashed: bool = False
    ) -> None:
        """`y` holds from each of `edges` to the next."""
        self.line(edges.repeat(2)[1:-1], y.repeat(2), colour, name, dashed)

    def band(self, edges: Floats, low: Floats, high: Floats, colour: str, name: str = "") -> None:
        x, known = edges.repeat(2)[1:-1], np.isfinite(low + high).repeat(2)
        lower, upper = (np.column_stack([x, y.repeat(2)])[known] for y in (low, high))
        outline = np.vstack([lower, upper[::-1], lower[:1]])
        self.lines(outline[None], colour, 1, f'fill="{tint(colour)}"')
        self.legend |= {name: colour} if name else {}

    def dots(
        self, points: Floats, colour: str, size: float, name: str = "", square: bool = False
    ) -> None:
        self.lines(points[:, None], colour, size, 'stroke-linecap="square"' * square)
        self.legend |= {name: colour} if name else {}

    def extent(self, axis: int) -> list[float]:
        ends = [f(layer.points[..., axis]) for layer in self.layers for f in (np.min, np.max)]
        return ends + ([*self.levels, *(self.least_y or ())] if axis else [])


def _range(values: Sequence[float], margin: float) -> Range:
    low, high = min(values, default=0.0), max(values, default=1.0)
    room = margin * (high - low) if high - low > 1e-9 * abs(high) else 0.05 * abs(high) or 1.0
    return low - room, high + room


def _ticks(
    span: Range, most: int, steps: Sequence[int], least: float = 0
) -> list[tuple[float, str]]:
    rough = max((span[1] - span[0]) / most, least)
    decade = 10.0 ** math.floor(math.log10(rough))
    step = next((s for s in steps if s * decade >= rough), 10) * decade
    digits = max(-math.floor(math.log10(step) + 1e-9), 0)
    values = (k * step for k in range(math.ceil(span[0] / step), math.floor(span[1] / step) + 1))
    plain = step >= 1e-6 and max(map(abs, span)) < 1e7
    return [(value, f"{value:,.{digits}f}" if plain else f"{value:.3g}") for value in values]


def label(name: str, most: int = 20) -> str:
    """A user's name, cut short and without the characters that XML forbids."""
    text = "".join(c if c.isprintable() else "?" for c in name)
    return text if len(text) <= most else text[: most - 1] + "…"


def text(x: float, y: float, words: str, anchor: str = "middle", size: float = 12.5) -> str:
    place = f'x="{x:.1f}" y="{y:.1f}" text-anchor="{anchor}" font-size="{size}"'
    return f"<text {place}>{escape(label(words, 200))}</text>"


def _stroke(path: str, colour: str, extra: str = "") -> str:
    return f'<path d="{path}" stroke="{colour}" fill="none" {extra}/>'


def key(x: float, y: float, name: str, colour: str) -> str:
    """An entry of a legend."""
    mark = _stroke(f"M{x:.1f} {y - 4:.1f}h12", colour, 'stroke-width="4"')
    return mark + text(x + 16, y, name, "start", 12)


def colour_bar(x: float, y: float, scale: Scale, ticks: dict[float, str], title: str) -> str:
    """Centred on `x`."""
    shades, width = scale.shades[:-1], 288
    left, each = x - width / 2, width / len(shades)
    parts = [
        f'<rect x="{left + k * each:.1f}" y="{y}" width="{each + 0.6:.1f}" height="11" fill="{c}"/>'
        for k, c in enumerate(shades)
    ]
    for value, words in ticks.items():
        at = left + width * float(scale.share(value))
        parts += [_stroke(f"M{at:.1f} {y}v15", INK), text(at, y + 28, words, size=12)]
    return "".join([*parts, text(x, y + 45, title)])


def _drawn(panel: Panel, box: Box, x: Range, y: Range, y_labels: bool) -> Iterator[str]:
    size = np.array([box.right - box.left, box.top - box.bottom])
    scale = size / [x[1] - x[0], y[1] - y[0]]
    scale = np.array([1, -1]) * abs(scale).min() if panel.equal else scale
    origin = [box.left, box.bottom] + size / 2 - scale * [sum(x) / 2, sum(y) / 2]
    if panel.axes:
        yield text(box.left, box.top - 9, panel.title, "start", 14)
        yield text(box.left + size[0] / 2, box.bottom + 36, panel.x_label)
        for value, words in _ticks(x, int(size[0] / 70), panel.x_steps, panel.whole_x):
            at = origin[0] + scale[0] * value
            yield _stroke(f"M{at:.1f} {box.top}V{box.bottom}", "#e9ecf0")
            yield text(at, box.bottom + 17, words)
        for value, words in _ticks(y, int(-size[1] / 32), DECIMAL):
            at = origin[1] + scale[1] * value
            yield _stroke(f"M{box.left} {at:.1f}H{box.right}", "#e9ecf0")
            yield text(box.left - 6, at + 4, words, "end") if y_labels else ""
        yield _stroke(f"M{box.left} {box.top}V{box.bottom}H{box.right}", GREY)
    else:
        yield text(box.left + size[0] / 2, box.top - 9, panel.title, size=14)
    yield f'<g transform="scale({1 / _FINE})" fill="none" stroke-linecap="round">'
    dense = sum(len(layer.points) for layer in panel.layers) > DENSE
    for points, look in panel.layers:
        yield f'<path d="{_path(origin + scale * points, dense)}" {look}/>'
    yield "</g>"
    for level in panel.levels:
        at = origin[1] + scale[1] * level
        yield _stroke(f"M{box.left} {at:.1f}H{box.right}", RED, 'stroke-dasharray="5 4"')
    right = box.right
    for name, colour in reversed(panel.legend.items()):
        right -= 24 + _LETTER * len(name)
        yield key(right + 8, box.top - 9, name, colour)


def _path(pixels: Floats, dense: bool) -> str:
    whole = (pixels.round() * _FINE if dense else (pixels * _FINE).round()).astype(np.int64)
    moves = np.hstack([whole[:, 0], np.diff(whole, axis=1).reshape(len(whole), -1)])
    if dense:
        moves = moves[np.lexsort(moves.T)]
        moves = moves[np.append(True, np.diff(moves, axis=0).any(axis=1))]
    each = "M%d %d" + ("l%d %d" * (pixels.shape[1] - 1) or "h0")
    return (each * len(moves)) % tuple(moves.ravel().tolist())


def figure(
    panels: Sequence[Panel], columns: int, row_height: int, *, share_y: bool = False, foot: str = ""
) -> str:
    """The panels in rows, as a data URI. `foot` is more SVG, for 80 pixels below them."""
    parts: list[str] = []
    width = WIDTH / columns
    for k, panel in enumerate(panels):
        row, column = divmod(k, columns)
        labelled = panel.axes and not (share_y and column)
        left, top = round(column * width), row * row_height
        bottom = top + row_height - (46 if panel.axes else 4)
        box = Box(left + (72 if labelled else 12), top + 30, round(left + width) - 14, bottom)
        y = [value for own in (panels if share_y else [panel]) for value in own.extent(1)]
        parts += _drawn(panel, box, _range(panel.extent(0), 0.015), _range(y, 0.05), labelled)
    height = row_height * -(-len(panels) // columns)
    page = (
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {WIDTH} {height + 80 * bool(foot)}" '
        f'font-family="system-ui, Arial, sans-serif" fill="{INK}" stroke-linejoin="round">'
        f'{"".join(parts)}<g transform="translate(0 {height})">{foot}</g></svg>'
    )
    return "data:image/svg+xml;base64," + base64.b64encode(page.encode()).decode()
