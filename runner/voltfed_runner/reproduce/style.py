"""The look that the paper's plots share."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib as mpl
from matplotlib.axes import Axes
from matplotlib.figure import Figure

INK, GREY, RED, BLUE, ORANGE, GREEN = (
    "#1d2733",
    "#8a94a0",
    "#c62f2f",
    "#1f66b3",
    "#d9791a",
    "#2a8a5c",
)
WIDTH_IN = 11.0

_PALETTE = (BLUE, ORANGE, GREEN, "#8e55b5", "#17a2b0", "#c9508f", "#8c6239", "#9aa312")
_RC: dict[Any, Any] = {
    "font.size": 9.5,
    "font.sans-serif": ["DejaVu Sans", "Verdana"],
    "text.parse_math": False,  # a name such as $a^$ is text
    "text.color": INK,
    "axes.titlesize": 10.5,
    "axes.titlelocation": "left",
    "axes.titley": 1.0,
    "axes.edgecolor": GREY,
    "axes.labelcolor": INK,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "grid.color": "#e9ecf0",
    "xtick.color": GREY,
    "ytick.color": GREY,
    "xtick.labelcolor": INK,
    "ytick.labelcolor": INK,
    "legend.frameon": False,
    "legend.fontsize": 9,
    "lines.linewidth": 1.4,
    "svg.fonttype": "none",
    "svg.hashsalt": "voltfed",
}


@contextmanager
def report_style() -> Iterator[None]:
    """Our settings in place of the user's matplotlibrc, and only for the while."""
    defaults = {key: value for key, value in mpl.rcParamsDefault.items() if key != "backend"}
    with mpl.rc_context(defaults | _RC), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # the browser draws the text, in its own fonts
        yield


def colour(index: int) -> str:
    return _PALETTE[index % len(_PALETTE)]


def panels(
    rows: int, columns: int, height_in: float, *, share: str = "", **spacing: float
) -> tuple[Figure, list[Axes]]:
    """Axes with fixed margins, which draw faster than a layout engine's. `share` is x, y or xy."""
    figure = Figure(figsize=(WIDTH_IN, height_in))
    margins = {"left": 0.075, "right": 0.985, "bottom": 0.5 / height_in, "top": 1 - 0.3 / height_in}
    layout = margins | {"hspace": 0.32} | spacing
    grid = figure.subplots(
        rows, columns, squeeze=False, gridspec_kw=layout, sharex="x" in share, sharey="y" in share
    )
    for axes in grid.flat:
        axes.locator_params(nbins=6)
    return figure, list(grid.flat)


def draw_limits(axes: Axes, limits_pu: tuple[float, float] | None) -> None:
    for limit in limits_pu or ():
        axes.axhline(limit, color=RED, linestyle="--", linewidth=1)
