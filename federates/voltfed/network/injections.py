"""Loads, generators, PV and storage: where they connect, and how power follows voltage."""

from dataclasses import dataclass, field

import numpy as np

from voltfed.arrays import Bools, Complexes, Floats, Ints


@dataclass(frozen=True)
class Law:
    """Power over nominal power as a function of voltage: every OpenDSS load model.

    Between `v_min` and `v_max` it is ``impedance v^2 + current v + power v^exponent``.
    Above, and below `v_low`, the element is an impedance; from `v_low` to `v_min` its current is
    interpolated. Pairs are for p and q.
    """

    impedance: tuple[float, float] = (0.0, 0.0)
    current: tuple[float, float] = (0.0, 0.0)
    power: tuple[float, float] = (1.0, 1.0)
    exponent: tuple[float, float] = (0.0, 0.0)
    v_low: float = 0.0
    v_min: float = 0.0
    v_max: float = 1e3
    v_cutoff: float = 0.0
    """The element fades out below this."""
    fixed_q: bool = False
    """OpenDSS's models 6 and 7: an impedance from the edges of the band, with q's nominal."""

    def row(self) -> list[float]:
        pairs = [*self.impedance, *self.current, *self.power, *self.exponent]
        return [*pairs, self.v_low, self.v_min, self.v_max, self.v_cutoff, self.fixed_q]


def law_factors(laws: Floats, v_pu: Floats) -> tuple[Floats, Floats]:
    """The value and the slope (L, 2) of `laws` (L, 13), as `Law.row` lays them out, at `v_pu`."""
    z, i, c, exponent = laws[:, 0:2], laws[:, 2:4], laws[:, 4:6], laws[:, 6:8]
    low, v_min, v_max, cutoff = (laws[:, k, None] for k in range(8, 12))
    v = v_pu[:, None]
    curved = c * v**exponent
    value = z * v**2 + i * v + curved
    slope = 2 * z * v + i + exponent * curved / v
    outside = (v <= np.maximum(v_min, low)) | (v > v_max)
    if outside.any():
        fixed_q = laws[:, 12, None] > 0
        start = np.where(fixed_q, 0, low)
        rise = i * (1 - start) + c * (1 / np.maximum(v_min, 1e-9) - start)
        gain = rise / np.maximum(v_min - start, 1e-9)
        amps = (i + c) * start + gain * (v - start)
        nominal = (v <= low) | (fixed_q & np.array([False, True]))
        between = (v <= v_min) & ~nominal
        admittance = np.where(nominal, 1.0, z + i / v_max + c / v_max**2)
        value = np.where(outside, np.where(between, z * v + amps, admittance * v) * v, value)
        slope = np.where(
            outside, np.where(between, 2 * z * v + amps + gain * v, 2 * admittance * v), slope
        )
    if cutoff.any():
        fade = np.where((cutoff > 0) & (v > low), np.tanh(500 * (v - cutoff)), 1.0)
        value, slope = value * (1 + fade) / 2, slope * (1 + fade) / 2 + value * 250 * (1 - fade**2)
    return value, slope


def law_jumps(laws: Floats) -> Bools:
    """(L,) which of `laws` (L, 13) are not continuous at the edges of their band."""
    return laws[:, 6:8].any(axis=1) | (laws[:, 12] > 0)


@dataclass(frozen=True)
class Injections:
    """E elements with L legs. A leg lies between two nodes, or a node and ground (-1)."""

    names: tuple[str, ...]
    bus: Ints
    law: Floats
    """(E, 13) rows of `Law.row`."""
    leg_element: Ints
    leg_from: Ints
    leg_to: Ints
    leg_share: Floats
    """(L,) the leg's part of its element's power."""
    leg_base_pu: Floats
    """(L,) the leg's rated voltage over the base of its bus."""
    keeps_law: Bools = field(default_factory=lambda: np.zeros(0, bool))
    """(E,) as a device it still follows its law, and its set-point is its power at rated voltage.
    The others then hold their power. All false if not given."""
    curves: Floats = field(default_factory=lambda: np.zeros((0, 0)))
    """Inverters' local curves, as `curves.curve_table` lays them out; empty if none has any."""

    def __post_init__(self) -> None:
        if not self.keeps_law.size:
            object.__setattr__(self, "keeps_law", np.zeros(len(self.names), bool))

    def leg_voltages(self, v_pu: Complexes) -> Complexes:
        """(L,) from node voltages (N,)."""
        with_ground = np.append(v_pu, 0)
        return with_ground[self.leg_from] - with_ground[self.leg_to]

    def factors(self, v_pu: Complexes) -> Floats:
        """(E, 2) each element's power over its nominal power, at node voltages (N,)."""
        volts = abs(self.leg_voltages(v_pu)) / np.maximum(self.leg_base_pu, 1e-12)
        value = law_factors(self.law[self.leg_element], np.maximum(volts, 1e-9))[0]
        parts = (value * self.leg_share[:, None]).T
        return np.column_stack([np.bincount(self.leg_element, p, len(self.names)) for p in parts])

    def select(self, keep: Bools, bus_index: Ints, node_index: Ints) -> "Injections":
        """The elements that `keep` (E,) marks, with buses and nodes numbered anew."""
        legs = keep[self.leg_element]
        node_index = np.append(node_index, -1)
        return Injections(
            names=tuple(self.names[k] for k in np.flatnonzero(keep)),
            bus=bus_index[self.bus[keep]],
            law=self.law[keep],
            leg_element=(np.cumsum(keep) - 1)[self.leg_element[legs]],
            leg_from=node_index[self.leg_from[legs]],
            leg_to=node_index[self.leg_to[legs]],
            leg_share=self.leg_share[legs],
            leg_base_pu=self.leg_base_pu[legs],
            keeps_law=self.keeps_law[keep],
            curves=self.curves[keep] if self.curves.size else self.curves,
        )
