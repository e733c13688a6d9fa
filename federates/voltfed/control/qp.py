"""The CC's small quadratic programme over non-negative duals."""

import numpy as np
from scipy.linalg import lapack

from voltfed.arrays import Bools, Floats


def dual_step(hessian: Floats, gradient: Floats, duals: Floats) -> Floats:
    """The d (m,) that maximises ``gradient . d - d . hessian . d / 2`` with ``duals + d >= 0``.

    An active-set method that starts from the positive duals. It frees and drops many rows at a
    time where that gains, and else one at a time, which always does.
    """
    scale = 1 / np.sqrt(hessian.diagonal())
    matrix = hessian * scale * scale[:, None] + 1e-11 * np.eye(len(duals))
    problem = _Problem(matrix, gradient * scale, -duals / scale)
    step, free, slope = np.zeros(len(duals)), duals > 0, problem.linear
    tolerance = 1e-7 * abs(np.where(free, slope, np.maximum(slope, 0))).max(initial=0)
    rising = ~free & (slope > tolerance)
    for _ in range(4 * len(duals) + 4):
        tried = problem.drop_many(step, free | rising)
        if not problem.gain(step, slope, tried) > 0:
            if rising.any():
                free[np.argmax(np.where(rising, slope, 0))] = True
            tried = problem.drop_singly(step, free)
            if not problem.gain(step, slope, tried) > 0:
                break
        step = tried
        free, slope = step > problem.floor, problem.linear - matrix @ step
        rising = ~free & (slope > tolerance)
        if not rising.any():
            break
    return np.where(step > problem.floor, np.maximum(step * scale, -duals), -duals)


class _Problem:
    def __init__(self, matrix: Floats, linear: Floats, floor: Floats) -> None:
        self.matrix, self.linear, self.floor = matrix, linear, floor

    def gain(self, step: Floats, slope: Floats, other: Floats) -> float:
        move = other - step
        return float(move @ (slope - self.matrix @ move / 2))

    def _best(self, step: Floats, free: Bools) -> Floats:
        """The maximum with the rows that are not `free` at their floor."""
        result, rows = np.where(free, step, self.floor), np.flatnonzero(free)
        if rows.size:
            band = self.matrix[rows]
            block, right = band[:, rows], self.linear[rows] - band @ result
            _, move, failed = lapack.dposv(block, right)
            result[rows] += np.linalg.lstsq(block, right)[0] if failed else move
        return result

    def drop_many(self, step: Floats, free: Bools) -> Floats:
        while (below := (best := self._best(step, free)) < self.floor).any():
            free = free & ~below
        return best

    def drop_singly(self, step: Floats, free: Bools) -> Floats:
        free = free.copy()
        while (below := np.flatnonzero((best := self._best(step, free)) < self.floor)).size:
            reach = (step - self.floor)[below] / (step - best)[below]
            step = step + reach.min() * (best - step)
            free[below[np.argmin(reach)]] = False
        return best
