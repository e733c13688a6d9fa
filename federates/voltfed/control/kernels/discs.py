"""Kernels for the discs: ``s = (1 + t, u(x))`` lies in the cone ``|rim| <= height``.

They follow `inequalities`, with Nesterov and Todd's scaling: the matrix T with ``T z = T^-1 s``.
The cone's product is ``a o b = (a . b, a_0 b_1 + b_0 a_1)``, and with L = T z,

    L o (T dz + T^-1 ds) = -L o L + mu e_0 - share (T^-1 ds') o (T dz')

So ``ds = free - T^2 dz``, and ``dz = (T^2 + give e_0 e_0')^-1 (shift - (0, G dx))``. A point of the
cone is a real height and a complex rim; `table` and `slopes` hold a complex number as two.
"""

from math import sqrt

from voltfed.arrays import Floats, Ints

S, T, Z, Y, DS, DT, DZ, DY = 0, 3, 4, 7, 8, 11, 12, 15
VALUE, PRICE, STEEPNESS, SHIFT, DRIFT = 16, 18, 19, 20, 23
RUNS, STATE_RUNS = 24, 8

Point = tuple[float, complex]
Scaling = tuple[float, complex, float]
"""T: its point w of the cone, whose determinant is 1, and its size."""


def _point(table: Floats, at: int, n: int) -> Point:
    return table[at], complex(table[at + n], table[at + 2 * n])


def _store(table: Floats, at: int, n: int, point: Point) -> None:
    table[at], table[at + n], table[at + 2 * n] = point[0], point[1].real, point[1].imag


def _dot(a: complex, b: complex) -> float:
    return a.real * b.real + a.imag * b.imag


def _determinant(point: Point) -> float:
    size = sqrt(_dot(point[1], point[1]))
    return max(point[0] - size, 1e-16 * point[0]) * (point[0] + size)


def _reach(point: Point, step: Point) -> float:
    """One over the step length that leaves the cone: the largest k with det(k point + step) = 0."""
    a, b = _determinant(point), point[0] * step[0] - _dot(point[1], step[1])
    return (sqrt(max(b * b - a * (step[0] * step[0] - _dot(step[1], step[1])), 0.0)) - b) / a


def _scaling(s: Point, z: Point) -> Scaling:
    s_size, z_size = sqrt(_determinant(s)), sqrt(_determinant(z))
    twice = sqrt(2 + 2 * max((s[0] * z[0] + _dot(s[1], z[1])) / (s_size * z_size), 1.0))
    rim = s[1] * (1 / (s_size * twice)) - z[1] * (1 / (z_size * twice))
    return sqrt(1 + _dot(rim, rim)), rim, sqrt(s_size / z_size)


def _scaled(by: Scaling, point: Point) -> Point:
    height, rim, size = by
    along = _dot(rim, point[1])
    return size * (height * point[0] + along), size * (
        point[1] + (point[0] + along / (1 + height)) * rim
    )


def _weighted(by: Scaling, give: float, point: Point) -> Point:
    """``(T^2 + give e_0 e_0')^-1 point``. Near the cone's edge one eigenvalue is huge, so each
    eigenvector is taken by itself: a matrix's entries would cancel to nothing."""
    length, squared = sqrt(_dot(by[1], by[1])), by[2] * by[2]
    axis, stretch = (
        by[1] * (1 / length) if length > 0 else 1 + 0j,
        (by[0] + length) * (by[0] + length),
    )
    turned, scale = point[1] * axis.conjugate(), 1 / (squared + give * (1 + 2 * length * length))
    large, small = (point[0] - turned.real) * stretch / 2, (point[0] + turned.real) / stretch / 2
    radial = (small - large + give / squared * turned.real) * scale
    return (large + small) * scale, complex(radial, turned.imag / squared) * axis


def _second_order(by: Scaling, z: Point, ds: Point, dz: Point) -> Point:
    """What the predictor's error adds to `free`."""
    a, b, own = _scaled((by[0], -by[1], 1 / by[2]), ds), _scaled(by, dz), _scaled(by, z)
    height, rim = -(a[0] * b[0] + _dot(a[1], b[1])), -(a[0] * b[1] + b[0] * a[1])
    first = (own[0] * height - _dot(own[1], rim)) / (_determinant(z) * by[2] * by[2])
    return _scaled(by, (first, (rim - first * own[1]) * (1 / own[0])))


def _push(right: Floats, low: int, high: int, columns: Ints, slopes: Floats, rim: complex) -> None:
    for a in range(low, high):
        right[columns[a]] -= slopes[2 * a] * rim.real + slopes[2 * a + 1] * rim.imag


def _times(x: Floats, low: int, high: int, columns: Ints, slopes: Floats) -> complex:
    total = 0j
    for a in range(low, high):
        total += complex(slopes[2 * a] * x[columns[a]], slopes[2 * a + 1] * x[columns[a]])
    return total


HELPERS = (
    _point,
    _store,
    _dot,
    _determinant,
    _reach,
    _scaling,
    _scaled,
    _weighted,
    _second_order,
    _push,
    _times,
)


def linearise_discs(
    n: int, elastic: int, table: Floats, start: Ints, columns: Ints, slopes: Floats, places: Ints,
    x: Floats, values: Floats, right: Floats, totals: Floats,
) -> int:  # fmt: skip
    """As `linearise_rows`."""
    pair = 0
    for i in range(n):
        s, z, low, high = (
            _point(table, S * n + i, n),
            _point(table, Z * n + i, n),
            start[i],
            start[i + 1],
        )
        height, give = -1.0, 0.0
        totals[0] += s[0] * z[0] + _dot(s[1], z[1])
        if i < elastic:
            t, y = table[T * n + i], table[Y * n + i]
            price, steepness = table[PRICE * n + i], table[STEEPNESS * n + i]
            give = t / (y + steepness * t)
            table[DRIFT * n + i] = give * (z[0] - price - steepness * t)
            height -= t + table[DRIFT * n + i]
            totals[0] += t * y
            totals[1] += t * (price + steepness * t / 2)
            totals[2] += t * (price + steepness * t / 2)
        value = complex(table[VALUE * n + i], table[VALUE * n + n + i])
        by, shift = _scaling(s, z), (height, -value - _times(x, low, high, columns, slopes))
        _store(table, SHIFT * n + i, n, shift)
        _push(right, low, high, columns, slopes, z[1] + _weighted(by, give, shift)[1])
        by_real, by_imaginary = (
            _weighted(by, give, (0.0, 1 + 0j))[1],
            _weighted(by, give, (0.0, 1j))[1],
        )
        for a in range(low, high):
            left = by_real * slopes[2 * a] + by_imaginary * slopes[2 * a + 1]
            for b in range(a, high):
                values[places[pair]] += left.real * slopes[2 * b] + left.imag * slopes[2 * b + 1]
                pair += 1
    return 0


def direct_discs(
    n: int, elastic: int, table: Floats, start: Ints, columns: Ints, slopes: Floats, dx: Floats,
    mu: float, share: float, centring: Floats, error: Floats, totals: Floats,
) -> int:  # fmt: skip
    """As `direct_rows`."""
    predicts = mu == 0 and share == 0
    for i in range(n):
        s, z, low, high = (
            _point(table, S * n + i, n),
            _point(table, Z * n + i, n),
            start[i],
            start[i + 1],
        )
        by, shift, inverse = _scaling(s, z), _point(table, SHIFT * n + i, n), 1 / _determinant(z)
        centre = z[0] * inverse, -z[1] * inverse
        t, y, give, drift, own_target, more = 1.0, 1.0, 0.0, 0.0, 0.0, (0.0, 0j)
        if i < elastic:
            t, y, drift = table[T * n + i], table[Y * n + i], table[DRIFT * n + i]
            give = t / (y + table[STEEPNESS * n + i] * t)
        if not predicts:
            own_target = mu - share * table[DT * n + i] * table[DY * n + i]
            more = _second_order(by, z, _point(table, DS * n + i, n), _point(table, DZ * n + i, n))
            more = mu * centre[0] + share * more[0], mu * centre[1] + share * more[1]
        per_target, moved = give / t, _times(dx, low, high, columns, slopes)
        dz = _weighted(
            by, give, (shift[0] + more[0] - per_target * own_target, shift[1] + more[1] - moved)
        )
        dt, dy = give * dz[0] + drift + per_target * own_target, 0.0
        if i < elastic:
            dy = (own_target - y * dt) / t - y
        # From the constraint itself, which loses fewer digits near the cone's edge than T^2 does.
        ds = dt - drift - s[0] - shift[0], moved - s[1] - shift[1]
        _store(table, DS * n + i, n, ds)
        _store(table, DZ * n + i, n, dz)
        table[DT * n + i], table[DY * n + i] = dt, dy
        totals[0] = max(totals[0], _reach(s, ds), _reach(z, dz), -dt / t, -dy / y)
        totals[1] += (
            s[0] * dz[0] + _dot(s[1], dz[1]) + z[0] * ds[0] + _dot(z[1], ds[1]) + t * dy + y * dt
        )
        totals[2] += ds[0] * dz[0] + _dot(ds[1], dz[1]) + dt * dy
        if predicts:
            more = _second_order(by, z, ds, dz)
            _push(
                centring,
                low,
                high,
                columns,
                slopes,
                _weighted(by, give, (centre[0] - per_target, centre[1]))[1],
            )
            _push(
                error,
                low,
                high,
                columns,
                slopes,
                _weighted(by, give, (more[0] + per_target * dt * dy, more[1]))[1],
            )
    return 0
