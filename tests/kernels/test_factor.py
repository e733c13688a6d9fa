"""The compiled factor against dense algebra."""

import numpy as np
import pytest
from pytest import approx

from voltfed.kernels import compiled
from voltfed.kernels.factor import EliminationOrder, Factor


def saddle(seed, fronts, links):
    """A matrix as the optimiser makes them: in each front, pairs with [[h, y], [y, -e]], and
    sometimes one unknown more. Returns it, and the front of each unknown, in a shuffled order."""
    random = np.random.default_rng(seed)
    front = random.permutation(np.repeat(np.arange(fronts), random.integers(1, 8, fronts)))
    joined = np.eye(fronts, dtype=bool) | (random.random((fronts, fronts)) < links)
    matrix = random.normal(size=(len(front),) * 2) * joined[np.ix_(front, front)]
    matrix = (matrix + matrix.T) / len(front)
    for own in (np.flatnonzero(front == k) for k in range(fronts)):
        matrix[own, own] = random.random(len(own)) * (-1) ** np.arange(len(own))
        first, second = own[:-1:2], own[1::2]
        matrix[first, first] *= random.integers(0, 2, len(first))  # no pivot on the diagonal
        matrix[first, second] = matrix[second, first] = 3
        matrix[own[2 * len(first) :], own[2 * len(first) :]] = 3
    return matrix, front


@pytest.mark.parametrize(
    ("fronts", "border", "links"),
    [(1, 1, 0), (3, 0, 1), (12, 12, 0.1), (12, 9, 0.1), (12, 11, 0), (60, 55, 0.2)],
)
def test_the_schur_complement_and_the_solution(fronts, border, links):
    matrix, front = saddle(border, fronts, links)
    order, (rows, columns) = EliminationOrder(front, border), np.nonzero(np.triu(matrix))
    factor = Factor(order, order.place[rows], order.place[columns])
    inner, outer = np.flatnonzero(front < border), order.border
    for scale in (1.0, 1e6):  # The same factor serves again, for other values.
        dense = scale * matrix
        factor.values[:] = 0
        factor.values[factor.places], factor.values[factor.filler_places] = dense[rows, columns], 1
        schur, (i, j) = np.zeros((len(outer),) * 2), factor.schur_pattern
        schur[i, j] = schur[j, i] = factor.eliminate()
        across = dense[np.ix_(inner, outer)]
        solved = np.linalg.solve(dense[np.ix_(inner, inner)], across)
        assert schur == approx(dense[np.ix_(outer, outer)] - across.T @ solved, abs=1e-12 * scale)

        given, right = scale * np.cos(np.arange(len(front))), np.zeros(order.size)
        right[order.place] = given
        factor.forward(compiled.address(right))
        right[order.place[outer]] = np.linalg.solve(schur, right[order.place[outer]])
        factor.backward(compiled.address(right))
        assert right[order.place] == approx(np.linalg.solve(dense, given), abs=1e-11)


@pytest.mark.parametrize(
    ("fronts", "border", "links"), [(12, 12, 0.1), (12, 9, 0.1), (60, 55, 0.2)]
)
def test_the_entries_of_the_inverse(fronts, border, links):
    matrix, front = saddle(border, fronts, links)
    order, (rows, columns) = EliminationOrder(front, border), np.nonzero(np.triu(matrix))
    factor, inverse = Factor(order, order.place[rows], order.place[columns]), np.linalg.inv(matrix)
    factor.values[factor.places], factor.values[factor.filler_places] = matrix[rows, columns], 1
    factor.eliminate()
    found = factor.inverse(inverse[np.ix_(order.border, order.border)])
    assert found[factor.places] == approx(inverse[rows, columns], abs=1e-12)
