"""The report's colours."""

from dataclasses import dataclass

import numpy as np

from voltfed.arrays import Floats, Ints

INK, GREY, PALE = "#1d2733", "#8a94a0", "#e3e6ea"
RED, BLUE, ORANGE, GREEN = "#c62f2f", "#1f66b3", "#d9791a", "#2a8a5c"
COLD_TO_HOT = ("#12275e", "#2f7fd0", "#b9c2c4", "#e8892b", "#7d0f14")
LIGHT_TO_HEAVY = ("#c5ced1", "#5fae8b", "#e3b52b", "#d6452b", "#5e0b2b")
CHEAP_TO_DEAR = ("#a9d8c0", "#41b6c4", "#2c7fb8", "#5b3a9c", "#8a0f55")

_SERIES = (BLUE, ORANGE, GREEN, "#8e55b5", "#17a2b0", "#c9508f", "#8c6239", "#9aa312")
_SHADES = 48


def colour(index: int) -> str:
    return _SERIES[index % len(_SERIES)]


def tint(colour: str) -> str:
    return "#" + bytes(179 + 3 * channel // 10 for channel in bytes.fromhex(colour[1:])).hex()


@dataclass(frozen=True)
class Scale:
    """Colours for values: `colours` at the rising `stops`, and blends between them."""

    stops: tuple[float, ...]
    colours: tuple[str, ...]

    @property
    def shades(self) -> list[str]:
        """Evenly from the first stop to the last, and then the shade of an unknown value."""
        values = np.linspace(self.stops[0], self.stops[-1], _SHADES)
        channels = np.array([list(bytes.fromhex(own[1:])) for own in self.colours]).T
        blends = np.array([np.interp(values, self.stops, channel) for channel in channels])
        return [f"#{bytes(blend).hex()}" for blend in blends.T.round().astype(int).tolist()] + [
            PALE
        ]

    def share(self, values: Floats | float) -> Floats:
        return np.clip((values - np.array(self.stops[0])) / (self.stops[-1] - self.stops[0]), 0, 1)

    def index(self, values: Floats) -> Ints:
        """Into `shades`."""
        return np.nan_to_num(self.share(values) * (_SHADES - 1), nan=_SHADES).round().astype(int)
