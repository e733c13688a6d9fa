"""The CC's small quadratic programme over non-negative duals."""

import numpy as np
from scipy.linalg import lapack

from voltfed.arrays import Floats


def dual_step(hessian: Floats, gradient: Floats, duals: Floats) -> Floats:
    """The d (m,) that maximises ``gradient . d - d . hessian . d / 2`` with ``duals + d >= 0``.

    A primal active-set method that starts from the positive duals, and frees every row that wants
    to rise at once. Near the optimum that is one Cholesky factorisation.
    """
    scale = 1 / np.sqrt(hessian.diagonal())
    matrix = hessian * scale * scale[:, None] + 1e-11 * np.eye(len(duals))
    linear, floor = gradient * scale, -duals / scale
    step = np.zeros(len(duals))
    free = duals > 0
    tolerance = 1e-9 * abs(np.where(free, linear, np.maximum(linear, 0))).max(initial=0)
    free |= linear > tolerance
    for _ in range(10 * len(duals) + 10):
        rows = np.flatnonzero(free)
        move = _solve(matrix[np.ix_(rows, rows)], (linear - matrix @ step)[rows])
        room = floor[rows] - step[rows]
        blocked = move < room
        if blocked.any():
            reach = room[blocked] / move[blocked]
            step[rows] += reach.min() * move
            stopped = rows[blocked][reach <= reach.min()]
            step[stopped], free[stopped] = floor[stopped], False
            continue
        step[rows] += move
        rising = ~free & (linear - matrix @ step > tolerance)
        if not rising.any():
            break
        free |= rising
    return np.where(free, np.maximum(step * scale, -duals), -duals)


def _solve(matrix: Floats, right: Floats) -> Floats:
    if not right.size:
        return right
    _, solution, failed = lapack.dposv(matrix, right)
    return np.linalg.lstsq(matrix, right)[0] if failed else solution
