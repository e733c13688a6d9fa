"""Kernels for the discs ``|u(x)| <= r``, for a complex u and the radius r = 1 + t.

A disc is the smooth and convex inequality ``(|u|^2 / r - r) / 2 + s = 0``. Its iterate also holds
the point ``rim = u / r``, which lies inside the unit circle. Linearised there, it is a row of
`inequalities` with ``g = rim . u - 1 + s``, and it adds the circle's curvature to the matrix:

    (z / r) (I - rim rim')

`table` and `slopes` hold a complex number as two.
"""

from math import sqrt

from voltfed.arrays import Floats, Ints
from voltfed.kernels.inequalities import (
    AT_X,
    CENTRAL,
    PER_BARRIER,
    RIM,
    SHIFT,
    VALUE,
    WEIGHT,
    S,
    T,
    Z,
    condense,
    note_clip,
    step_pairs,
)


def _pair(table: Floats, at: int, apart: int) -> complex:
    return complex(table[at], table[at + apart])


def _dot(a: complex, b: complex) -> float:
    return a.real * b.real + a.imag * b.imag


HELPERS = (_pair, _dot)


def linearise_discs(
    n: int, elastic: int, table: Floats, start: Ints, columns: Ints, slopes: Floats, places: Ints,
    x: Floats, values: Floats, right: Floats, centring: Floats, totals: Floats,
) -> int:  # fmt: skip
    """As `linearise_rows`."""
    pair = 0
    for i in range(n):
        condense(n, i, i < elastic, table, totals)
        rim, u = _pair(table, RIM * n + i, n), _pair(table, VALUE * n + i, n)
        for a in range(start[i], start[i + 1]):
            u += _pair(slopes, 2 * a, 1) * x[columns[a]]
        table[AT_X * n + i], table[AT_X * n + n + i] = u.real, u.imag
        z, weight, radius = table[Z * n + i], table[WEIGHT * n + i], 1 + table[T * n + i]
        curvature, away = z / radius, u - rim * radius
        g = _dot(rim, u) - 1 + table[S * n + i]
        dual = rim * (z + weight * (g + table[SHIFT * n + i]))
        dual += curvature * (away - rim * _dot(rim, away))
        for a in range(start[i], start[i + 1]):
            slope = _pair(slopes, 2 * a, 1)
            outward = _dot(rim, slope)
            right[columns[a]] += _dot(slope, dual)
            centring[columns[a]] += outward * weight * table[PER_BARRIER * n + i]
            weighted = curvature * slope + (weight - curvature) * outward * rim
            for b in range(a, start[i + 1]):
                values[places[pair]] += _dot(weighted, _pair(slopes, 2 * b, 1))
                pair += 1
    return 0


def step_discs(
    n: int, elastic: int, table: Floats, start: Ints, columns: Ints, slopes: Floats, dx: Floats,
    mu: float, keep: float, totals: Floats,
) -> int:  # fmt: skip
    """As `step_rows`. A point that comes too near the circle is drawn in along its radius."""
    for i in range(n):
        u, rim = _pair(table, AT_X * n + i, n), _pair(table, RIM * n + i, n)
        for a in range(start[i], start[i + 1]):
            u += _pair(slopes, 2 * a, 1) * dx[columns[a]]
        s, old_radius = table[S * n + i], 1 + table[T * n + i]
        g = _dot(rim, u) - 1 + s
        next_s, t_clipped = step_pairs(n, i, i < elastic, table, g, mu, keep, totals)
        radius, size = 1 + table[T * n + i], sqrt(_dot(u, u))
        away = u - rim * radius
        # The true slack: Newton's, with all that the linearisation left out.
        true_s = (
            next_s + t_clipped + s * (1 - radius / old_radius) - _dot(away, away) / (2 * radius)
        )
        s = min(max(true_s, keep * s, min(CENTRAL * mu / table[Z * n + i], s)), radius / 2)
        inside = sqrt(1 - 2 * s / radius)
        rim = u * (inside / max(size, 1e-300))
        table[S * n + i], table[RIM * n + i], table[RIM * n + n + i] = s, rim.real, rim.imag
        drawn_in = max(s - true_s, 0.0) * 2 * radius / max(size + inside * radius, 1e-3)
        note_clip(n, i, table, drawn_in, totals)
    return 0
