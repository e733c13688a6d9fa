"""The slacks s and duals z of a programme's constraints, and their part in a Newton step.

On the central path each product s z equals one number, mu, which the method drives to zero. Both
classes here eliminate s and z, and leave the unknowns a weight W and a force f:

    (K + G' W G) dx = -(K x + q) - G' f

A *target* is the right-hand side of the linearised products, ``z ds + s dz``. The predictor's is
``-s z``; the corrector adds ``mu`` (centring) and ``-ds dz`` (the predictor's second-order error).
The first E constraints are elastic, and have a second pair: the slack t and its dual y.
"""

import numpy as np

from voltfed.arrays import Complexes, Floats
from voltfed.control.interior.rows import Rows


def _reach(values: Floats, steps: Floats) -> float:
    """One over the step length at which the first of the positive `values` gets to zero."""
    return -float((steps / values).min(initial=0))


class Inequalities:
    """``g(x) + s = t``, with ``price + steepness t = z + y``.

    `primal` holds s and then t; `dual` holds z and then y.
    """

    def __init__(self, rows: Rows, value: Floats, price: Floats, steepness: Floats) -> None:
        self.rows, self.value, self.price, self.steepness = rows, value, price, steepness
        self._count, self._elastic = len(value), len(price)
        self.pairs = self._count + self._elastic
        self.primal, self.dual = np.zeros((2, self.pairs))
        self._d_primal, self._d_dual = np.zeros((2, self.pairs))

    def state(self) -> Floats:
        """(4, n) s, t, z and y, with t and y zero where there is no slack."""
        state, n = np.zeros((4, self._count)), self._count
        state[0], state[1, : self._elastic] = self.primal[:n], self.primal[n:]
        state[2], state[3, : self._elastic] = self.dual[:n], self.dual[n:]
        return state

    def restore(self, state: Floats) -> None:
        self.primal = np.concatenate([state[0], state[1, : self._elastic]])
        self.dual = np.concatenate([state[2], state[3, : self._elastic]])

    def centred(self, mu: float, room: Floats, yields: bool) -> Floats:
        """A `state` with every product at `mu`, and at least `room` in each s. With `yields`, the
        slacks t begin by covering the violations."""
        state = np.zeros((4, self._count))
        state[0] = np.maximum(-self.value, 0) + room
        elastic = slice(self._elastic)
        state[1, elastic] = (
            (np.maximum(self.value, 0) + room)[elastic] if yields else mu / self.price
        )
        state[2], state[3, elastic] = mu / state[0], mu / state[1, elastic]
        return state

    @property
    def duals(self) -> Floats:
        return self.dual[: self._count]

    @property
    def slacks(self) -> Floats:
        return self.primal[self._count :]

    def gap(self) -> float:
        return float(self.primal @ self.dual)

    def linearise(self, x: Floats, values: Floats) -> Floats:
        """Add ``G' W G`` to the matrix's `values`. Returns the predictor's ``G' f``."""
        n, e = self._count, self._elastic
        s, t, z, y = self.primal[:n], self.primal[n:], self.dual[:n], self.dual[n:]
        self._inverse = 1 / self.dual
        self._give = t / (y + self.steepness * t)
        """dt / dz"""
        compliance = s * self._inverse[:n]
        compliance[:e] += self._give
        self._weight = 1 / compliance
        self.rows.add_to(values, self._weight)
        # The predictor's target is -s z and -t y. With it, dt = give dz + drift.
        self._drift = self._give * (z[:e] - self.price - self.steepness * t)
        self._shift = self.rows.matrix @ x + self.value
        self._shift[:e] -= t + self._drift
        self._target = np.zeros(self.pairs)
        return self.rows.transposed @ (z + self._weight * self._shift)

    def _terms(self, target: Floats) -> tuple[Floats, Floats]:
        """What more of a target adds to the shift of dz, and to the drift of dt."""
        n = self._count
        shift, drift = target[:n] * self._inverse[:n], self._give * target[n:] / self.primal[n:]
        shift[: self._elastic] -= drift
        return shift, drift

    def corrections(self) -> tuple[Floats, Floats]:
        """``G' f`` for a unit of centring, and for the predictor's second-order error."""
        self._error = -self._d_primal * self._d_dual
        self._extra = self._terms(np.ones(self.pairs)), self._terms(self._error)
        centring, error = (
            self.rows.transposed @ (self._weight * shift) for shift, _ in self._extra
        )
        return centring, error

    def correct(self, mu: float, share: float) -> None:
        (shift, drift), (more_shift, more_drift) = self._extra
        self._shift += mu * shift + share * more_shift
        self._drift += mu * drift + share * more_drift
        self._target = mu + share * self._error

    def direction(self, dx: Floats) -> tuple[float, float, float]:
        """One over the longest step, and the gap's first and second coefficients along it."""
        n, primal, dual, d_primal, d_dual = (
            self._count,
            self.primal,
            self.dual,
            self._d_primal,
            self._d_dual,
        )
        d_dual[:n] = self._weight * (self.rows.matrix @ dx + self._shift)
        d_primal[:n] = (self._target[:n] - primal[:n] * d_dual[:n]) * self._inverse[:n] - primal[:n]
        d_primal[n:] = self._give * d_dual[: self._elastic] + self._drift
        d_dual[n:] = (self._target[n:] - dual[n:] * d_primal[n:]) / primal[n:] - dual[n:]
        reach = max(_reach(primal, d_primal), _reach(dual, d_dual))
        return reach, primal @ d_dual + dual @ d_primal, d_primal @ d_dual

    def advance(self, length: float) -> None:
        self.primal += length * self._d_primal
        self.dual += length * self._d_dual


Cone = tuple[Floats, Complexes]
"""Points (height, rim) of the cone ``|rim| <= height``."""


def _dot(a: Complexes, b: Complexes) -> Floats:
    return a.real * b.real + a.imag * b.imag


def _determinant(height: Floats, rim: Complexes) -> Floats:
    size = np.abs(rim)
    return np.maximum(height - size, 1e-16 * height) * (height + size)


def _cone_reach(point: Cone, step: Cone) -> float:
    """As `_reach`: the largest root k of ``det(k point + step) = 0``."""
    a, b = _determinant(*point), point[0] * step[0] - _dot(point[1], step[1])
    c = step[0] ** 2 - _dot(step[1], step[1])
    return float(((np.sqrt(np.maximum(b * b - a * c, 0)) - b) / a).max(initial=0))


class Discs:
    """``s = (1 + t, u(x))`` in the second-order cone, with Nesterov and Todd's scaling.

    That is the matrix T with ``T z = T^-1 s``. With it, ``ds = T (T z \\ target) - T^2 dz``, where
    the backslash undoes the cone's product ``a o b = (a . b, a_0 b_1 + b_0 a_1)``.
    """

    def __init__(self, rows: Rows, value: Complexes, price: Floats, steepness: Floats) -> None:
        self.rows, self.value, self.price, self.steepness = rows, value, price, steepness
        self._count, self._elastic = len(value), len(price)
        self.pairs = self._count + self._elastic
        self.restore(np.zeros((8, self._count)))

    def state(self) -> Floats:
        """(8, n) s as three rows, t, z as three rows, and y."""
        t, y = np.zeros((2, self._count))
        t[: self._elastic], y[: self._elastic] = self.slacks, self._y
        (s0, s1), (z0, z1) = self._s, self._z
        return np.array([s0, s1.real, s1.imag, t, z0, z1.real, z1.imag, y])

    def restore(self, state: Floats) -> None:
        self._s: Cone = state[0], state[1] + 1j * state[2]
        self._z: Cone = state[4], state[5] + 1j * state[6]
        self.slacks, self._y = state[3, : self._elastic], state[7, : self._elastic]

    def centred(self, mu: float, room: Floats, yields: bool) -> Floats:
        size, elastic = np.maximum(abs(self.value), 1), slice(self._elastic)
        kept = np.ones(self._count)
        kept[elastic] = size[elastic] if yields else 1
        height, rim = kept + room, self.value * kept / size
        scale, (t, y) = mu / _determinant(height, rim), np.zeros((2, self._count))
        t[elastic] = height[elastic] - 1 if yields else mu / self.price
        y[elastic] = mu / t[elastic]
        return np.array(
            [height, rim.real, rim.imag, t, height * scale, -rim.real * scale, -rim.imag * scale, y]
        )

    @property
    def duals(self) -> Floats:
        return self._z[0]

    def gap(self) -> float:
        (s0, s1), (z0, z1) = self._s, self._z
        return float(s0 @ z0 + np.vdot(s1, z1).real + self.slacks @ self._y)

    def _scaled(self, point: Cone, inverse: bool = False) -> Cone:
        w0, w1, eta = self._w
        w1, eta = (-w1, 1 / eta) if inverse else (w1, eta)
        along = _dot(w1, point[1])
        return eta * (w0 * point[0] + along), eta * (point[1] + (point[0] + along / (1 + w0)) * w1)

    def _weighted(self, point: Cone) -> Cone:
        """``(T^2 + give e_0 e_0')^-1 point``. Near the cone's edge one eigenvalue is huge, so each
        eigenvector is taken by itself: a matrix's entries would cancel to nothing."""
        axis, stretch, scale, give, tangential = self._weight
        turned = point[1] * axis.conj()
        large, small = (
            (point[0] - turned.real) * stretch / 2,
            (point[0] + turned.real) / stretch / 2,
        )
        radial = (small - large + give * turned.real) * scale
        return (large + small) * scale, (radial + 1j * tangential * turned.imag) * axis

    def _force(self, rim: Complexes) -> Floats:
        return -(self.rows.transposed @ rim.conj()).real

    def linearise(self, x: Floats, values: Floats) -> Floats:
        (s0, s1), (z0, z1), t, e = self._s, self._z, self.slacks, self._elastic
        s_size, z_size = np.sqrt(_determinant(s0, s1)), np.sqrt(_determinant(z0, z1))
        self._sizes = s_size, z_size
        twice = np.sqrt(2 + 2 * np.maximum((s0 * z0 + _dot(s1, z1)) / (s_size * z_size), 1))
        w1 = (s1 / s_size - z1 / z_size) / twice
        size, eta_squared = abs(w1), s_size / z_size
        w0 = np.sqrt(1 + size**2)
        self._w = w0, w1, np.sqrt(eta_squared)
        self._give = t / (self._y + self.steepness * t)
        give = np.zeros(self._count)
        give[:e] = self._give
        a = 1 + 2 * size**2
        scale = 1 / (eta_squared + give * a)
        axis = np.where(size > 0, w1, 1) / np.where(size > 0, size, 1)
        radial, tangential = (a + give / eta_squared) * scale, 1 / eta_squared
        self._weight = axis, (w0 + size) ** 2, scale, give * tangential, tangential
        cos, sin = axis.real, axis.imag
        entries = (
            radial * cos**2 + tangential * sin**2,
            (radial - tangential) * cos * sin,
            radial * sin**2 + tangential * cos**2,
        )
        self.rows.add_to(values, np.column_stack(entries))
        self._drift = self._give * (z0[:e] - self.price - self.steepness * t)
        height = -np.ones(self._count)
        height[:e] -= t + self._drift
        self._shift: Cone = height, -(self.rows.matrix @ x + self.value)
        self._free: Cone = -s0, -s1
        """ds, but for its part ``-T^2 dz``."""
        self._target = np.zeros(e)
        return self._force(z1 + self._weighted(self._shift)[1])

    def corrections(self) -> tuple[Floats, Floats]:
        (z0, z1), (s_size, z_size) = self._z, self._sizes
        (a0, a1), (b0, b1) = self._scaled(self._ds, inverse=True), self._scaled(self._dz)
        c0, c1 = -(a0 * b0 + _dot(a1, b1)), -(a0 * b1 + b0 * a1)
        l0, l1 = self._scaled(self._z)
        x0 = (l0 * c0 - _dot(l1, c1)) / (s_size * z_size)
        self._extra, forces = [], []
        for free, target in (
            ((z0 / z_size**2, -z1 / z_size**2), np.ones(self._elastic)),
            (self._scaled((x0, (c1 - x0 * l1) / l0)), -self._dt * self._dy),
        ):
            drift, height = self._give * target / self.slacks, free[0].copy()
            height[: self._elastic] -= drift
            self._extra.append((*free, height, drift, target))
            forces.append(self._force(self._weighted((height, free[1]))[1]))
        return forces[0], forces[1]

    def correct(self, mu: float, share: float) -> None:
        free, rim, height, drift, self._target = (
            mu * a + share * b for a, b in zip(*self._extra, strict=True)
        )
        self._free = self._free[0] + free, self._free[1] + rim
        self._shift = self._shift[0] + height, self._shift[1] + rim
        self._drift = self._drift + drift

    def direction(self, dx: Floats) -> tuple[float, float, float]:
        (s0, s1), (z0, z1), t, y = self._s, self._z, self.slacks, self._y
        moved = self.rows.matrix @ dx
        self._dz = dz0, dz1 = self._weighted((self._shift[0], self._shift[1] - moved))
        self._dt = dt = self._give * dz0[: self._elastic] + self._drift
        self._dy = dy = (self._target - y * dt) / t - y
        # From the constraint itself, which loses fewer digits near the cone's edge than T^2 does.
        ds0 = self._free[0] - self._shift[0]
        ds0[: self._elastic] += dt - self._drift
        self._ds = ds0, ds1 = ds0, self._free[1] - self._shift[1] + moved
        reach = max(
            _cone_reach(self._s, self._ds),
            _cone_reach(self._z, self._dz),
            _reach(t, dt),
            _reach(y, dy),
        )
        first = s0 @ dz0 + z0 @ ds0 + (np.vdot(s1, dz1) + np.vdot(z1, ds1)).real + t @ dy + y @ dt
        return reach, first, ds0 @ dz0 + np.vdot(ds1, dz1).real + dt @ dy

    def advance(self, length: float) -> None:
        self._s = self._s[0] + length * self._ds[0], self._s[1] + length * self._ds[1]
        self._z = self._z[0] + length * self._dz[0], self._z[1] + length * self._dz[1]
        self.slacks, self._y = self.slacks + length * self._dt, self._y + length * self._dy
