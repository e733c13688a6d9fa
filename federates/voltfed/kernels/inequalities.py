"""Kernels for the inequalities ``g(x) + s = t``, with ``price + steepness t = z + y``.

The slack s has the dual z. In the first `elastic` rows the violation t has the dual y, and in the
others t is 0. On the central path each product s z and t y equals the barrier, mu. Newton's method
on those products, with s, t and y eliminated, leaves the next dual as a function of the next x:

    z' = z + weight (g(x') + shift + mu centring)

The last x drops out of that, so g may be linearised anew between two steps. Steps are still taken
from the last x, because each then mends the rounding errors of the one before.

`table` has a run of n numbers for each of the names below. The slopes of g are by rows, from
`start` on.
"""

from voltfed.arrays import Floats, Ints

S, T, Z, Y, RIM = 0, 1, 2, 3, 4
VALUE, AT_X, PRICE, STEEPNESS, WEIGHT, SHIFT, PER_BARRIER = 6, 8, 10, 11, 12, 13, 14
"""`VALUE` is g(0) and `AT_X` is g(x). They and `RIM` have two runs, for the complex `discs`."""
RUNS, STATE_RUNS = 15, 6
TOTAL_GAP, TOTAL_RESIDUAL, TOTAL_INFEASIBILITY, TOTAL_DUAL_RESIDUAL, TOTAL_COST, TOTAL_PENALTY = (
    range(6)
)
"""The places in `totals`."""
CENTRAL = 0.5
"""The least share of the barrier that a clipped pair's product is left with. Far below it, the pair
would be as stiff as a wall in the next step."""
PU_PER_RANGE = 0.01
"""About what one device's range moves a voltage, by which its rows and a limit's are compared."""


def condense(n: int, i: int, is_elastic: bool, table: Floats, totals: Floats) -> None:
    """Store row i's weight, shift and centring, and add its products to the gap."""
    s, z = table[S * n + i], table[Z * n + i]
    compliance, shift, centring = s / z, 0.0, 1 / z
    totals[TOTAL_GAP] += s * z
    if is_elastic:
        t, y = table[T * n + i], table[Y * n + i]
        price, steepness = table[PRICE * n + i], table[STEEPNESS * n + i]
        per_dual = 1 / (y + steepness * t)
        compliance += t * per_dual
        shift = -t * per_dual * (z + y - price)
        centring -= per_dual
        totals[TOTAL_GAP] += t * y
    table[WEIGHT * n + i], table[SHIFT * n + i] = 1 / compliance, shift
    table[PER_BARRIER * n + i] = centring


def clip(value: float, before: float, partner: float, mu: float, keep: float) -> float:
    """Newton's `value` of a slack or a dual, unless that leaves less than `keep` of it. It then
    keeps that much, and enough for its product with its `partner` to stay near the barrier."""
    if value >= keep * before:
        return value
    return max(keep * before, CENTRAL * mu / partner)


def step_pairs(
    n: int, i: int, is_elastic: bool, table: Floats, g: float, mu: float, keep: float,
    totals: Floats,
) -> tuple[float, float]:  # fmt: skip
    """Move row i's z, t and y, for its value `g` after the step. Returns Newton's s, and how far t
    was clipped. That s is from its product with z, as ``t - g`` would cancel to nothing."""
    s, z = table[S * n + i], table[Z * n + i]
    dz = table[WEIGHT * n + i] * (g + table[SHIFT * n + i] + mu * table[PER_BARRIER * n + i])
    next_s, next_z, t_clipped, duals_clipped = (mu - s * dz) / z, z + dz, 0.0, 0.0
    if is_elastic:
        t, y = table[T * n + i], table[Y * n + i]
        price, steepness = table[PRICE * n + i], table[STEEPNESS * n + i]
        next_t = (t * (next_z + y - price) + mu) / (y + steepness * t)
        next_y = y + (mu - y * next_t) / t
        t, y = (
            clip(next_t, t, max(next_y, keep * y), mu, keep),
            clip(next_y, y, max(next_t, keep * t), mu, keep),
        )
        table[T * n + i], table[Y * n + i], t_clipped = t, y, t - next_t
        duals_clipped = y - next_y
        totals[TOTAL_RESIDUAL] += t_clipped * y + duals_clipped * t
        totals[TOTAL_PENALTY if steepness > 0 else TOTAL_COST] += t * (price + steepness * t / 2)
    least_s = max(next_s, keep * s)
    table[Z * n + i] = clip(next_z, z, least_s, mu, keep)
    totals[TOTAL_RESIDUAL] += (table[Z * n + i] - next_z) * least_s
    duals_clipped += table[Z * n + i] - next_z
    is_limit = table[STEEPNESS * n + i] > 0
    totals[TOTAL_DUAL_RESIDUAL] += duals_clipped * PU_PER_RANGE if is_limit else duals_clipped
    return next_s, t_clipped


def note_clip(n: int, i: int, table: Floats, distance: float, totals: Floats) -> None:
    """Count the `distance` by which row i's slack is larger than x allows."""
    totals[TOTAL_RESIDUAL] += distance * table[Z * n + i]
    pu = distance if table[STEEPNESS * n + i] > 0 else distance * PU_PER_RANGE
    totals[TOTAL_INFEASIBILITY] = max(totals[TOTAL_INFEASIBILITY], pu)


HELPERS = (condense, clip, step_pairs, note_clip)


def linearise_rows(
    n: int, elastic: int, table: Floats, start: Ints, columns: Ints, slopes: Floats, places: Ints,
    x: Floats, values: Floats, right: Floats, centring: Floats, totals: Floats,
) -> int:  # fmt: skip
    """Add to the Newton matrix's `values`, to its `right`-hand side at `x` for a barrier of 0, and
    to the `centring` one for a unit of barrier."""
    pair = 0
    for i in range(n):
        condense(n, i, i < elastic, table, totals)
        g, weight = table[VALUE * n + i], table[WEIGHT * n + i]
        for a in range(start[i], start[i + 1]):
            g += slopes[a] * x[columns[a]]
        table[AT_X * n + i] = g
        dual = table[Z * n + i] + weight * (g + table[SHIFT * n + i])
        for a in range(start[i], start[i + 1]):
            right[columns[a]] += slopes[a] * dual
            centring[columns[a]] += slopes[a] * weight * table[PER_BARRIER * n + i]
            for b in range(a, start[i + 1]):
                values[places[pair]] += weight * slopes[a] * slopes[b]
                pair += 1
    return 0


def step_rows(
    n: int, elastic: int, table: Floats, start: Ints, columns: Ints, slopes: Floats, dx: Floats,
    mu: float, keep: float, totals: Floats,
) -> int:  # fmt: skip
    """Move the slacks and duals to go with the step `dx`."""
    for i in range(n):
        g = table[AT_X * n + i]
        for a in range(start[i], start[i + 1]):
            g += slopes[a] * dx[columns[a]]
        next_s, _ = step_pairs(n, i, i < elastic, table, g, mu, keep, totals)
        table[S * n + i] = clip(next_s, table[S * n + i], table[Z * n + i], mu, keep)
        note_clip(n, i, table, table[S * n + i] - next_s, totals)
    return 0
