"""Kernels for the inequalities ``g(x) + s = t``, with ``price + steepness t = z + y``.

The slack s has the dual z. The first `elastic` rows have a second pair, t and y; in the others t is
0. On the central path each product s z and t y equals one number, mu. The linearised products are

    z ds + s dz = -s z + target,        target = mu - share ds' dz'

where ds' and dz' are the predictor's, whose own target is 0. Eliminating ds, dt and dy leaves

    dz = weight (G dx + shift),        (K + G' weight G) dx = -(K x + q) - G' (z + weight shift)

`table` has a run of n numbers for each of the names below. G is `slopes`, by rows from `start` on.
"""

from voltfed.arrays import Floats, Ints

S, T, Z, Y, DS, DT, DZ, DY, VALUE, PRICE, STEEPNESS, WEIGHT, GIVE, SHIFT, DRIFT = range(15)
RUNS, STATE_RUNS = 15, 4


def linearise_rows(
    n: int, elastic: int, table: Floats, start: Ints, columns: Ints, slopes: Floats, places: Ints,
    x: Floats, values: Floats, right: Floats, totals: Floats,
) -> int:  # fmt: skip
    """Add to the matrix's `values` and to the predictor's `right`-hand side. Add the gap, what the
    slacks cost, and the limits' part of that, to `totals`."""
    pair = 0
    for i in range(n):
        s, z, shift = table[S * n + i], table[Z * n + i], table[VALUE * n + i]
        for a in range(start[i], start[i + 1]):
            shift += slopes[a] * x[columns[a]]
        give = 0.0
        totals[0] += s * z
        if i < elastic:
            t, y = table[T * n + i], table[Y * n + i]
            price, steepness = table[PRICE * n + i], table[STEEPNESS * n + i]
            give = t / (y + steepness * t)  # dt = give dz + drift
            drift = give * (z - price - steepness * t)
            table[GIVE * n + i], table[DRIFT * n + i] = give, drift
            shift -= t + drift
            paid = t * (price + steepness * t / 2)
            totals[0] += t * y
            totals[1] += paid
            totals[2] += paid if steepness > 0 else 0.0
        weight = z / (s + give * z)
        table[WEIGHT * n + i], table[SHIFT * n + i] = weight, shift
        for a in range(start[i], start[i + 1]):
            right[columns[a]] += slopes[a] * (z + weight * shift)
            for b in range(a, start[i + 1]):
                values[places[pair]] += weight * slopes[a] * slopes[b]
                pair += 1
    return 0


def direct_rows(
    n: int, elastic: int, table: Floats, start: Ints, columns: Ints, slopes: Floats, dx: Floats,
    mu: float, share: float, centring: Floats, error: Floats, totals: Floats,
) -> int:  # fmt: skip
    """The steps that go with `dx`. `totals` gets one over the longest step that keeps all positive,
    and the gap's first and second coefficients along it.

    For the predictor, whose `mu` and `share` are 0, also add the right-hand sides of a unit of
    each.
    """
    predicts = mu == 0 and share == 0
    for i in range(n):
        s, z, weight = table[S * n + i], table[Z * n + i], table[WEIGHT * n + i]
        target = 0.0 if predicts else mu - share * table[DS * n + i] * table[DZ * n + i]
        shift, t, y, give, own_target = table[SHIFT * n + i] + target / z, 1.0, 1.0, 0.0, 0.0
        if i < elastic:
            t, y, give = table[T * n + i], table[Y * n + i], table[GIVE * n + i]
            own_target = 0.0 if predicts else mu - share * table[DT * n + i] * table[DY * n + i]
        per_target = give / t
        shift -= per_target * own_target
        for a in range(start[i], start[i + 1]):
            shift += slopes[a] * dx[columns[a]]
        dz, dt, dy = weight * shift, 0.0, 0.0
        ds = (target - s * dz) / z - s
        if i < elastic:
            dt = give * dz + table[DRIFT * n + i] + per_target * own_target
            dy = (own_target - y * dt) / t - y
            table[DT * n + i], table[DY * n + i] = dt, dy
        table[DS * n + i], table[DZ * n + i] = ds, dz
        totals[0] = max(totals[0], -ds / s, -dz / z, -dt / t, -dy / y)
        totals[1] += s * dz + z * ds + t * dy + y * dt
        totals[2] += ds * dz + dt * dy
        if predicts:
            by_mu, by_share = (
                weight * (1 / z - per_target),
                weight * (per_target * dt * dy - ds * dz / z),
            )
            for a in range(start[i], start[i + 1]):
                centring[columns[a]] += slopes[a] * by_mu
                error[columns[a]] += slopes[a] * by_share
    return 0
