"""Each operation of `Affine` against the same formula in NumPy, and its central differences."""

import numpy as np
import pytest
from pytest import approx

from voltfed.problem import Affine

WEIGHTS = np.array([2.0, -1.0, 0.5j])
FORMULAS = {
    "sums": lambda a, b: 1 + a - b + WEIGHTS - (2 - a) + (WEIGHTS - b),
    "products": lambda a, b: WEIGHTS * a * b.conj() * a * 3,
    "quotients": lambda a, b: a / b / WEIGHTS / 2,
    "reciprocals": lambda a, b: 2 / a + WEIGHTS / b,
    "powers": lambda a, b: abs(a) ** 1.5 + b**2,
    "parts": lambda a, b: -a.real * b.imag,
    "sizes": lambda a, b: abs(a - b) / abs(a.real),
    "mask": lambda a, b: (a * b)[np.array([True, False, True])],
    "indices": lambda a, b: (a * b)[np.array([2, 0])],
    "repeated indices": lambda a, b: (a * b)[np.array([2, 0, 2])],
    "one row": lambda a, b: (a * b)[1],
    "total": lambda a, b: (a * b).sum() * 2,
    "shares of a total": lambda a, b: a / b.sum() + a.sum() - b * a.sum(),
}


def phasors(x):
    return (x[np.arange(k, k + 3)] + 1j * x[np.arange(k + 3, k + 6)] for k in (0, 6))


@pytest.mark.parametrize("name", FORMULAS)
def test_values_and_derivatives(name):
    x, change = np.random.default_rng(0).normal(size=(2, 12))
    found = FORMULAS[name](*phasors(Affine.unknowns(np.arange(12), x)))
    before, at, after = (
        np.atleast_1d(FORMULAS[name](*phasors(x + h * change))) for h in (-1e-6, 0, 1e-6)
    )
    assert found.value == approx(at)
    assert found.after(change) - at == approx((after - before) / 2e-6, rel=1e-6)


def test_joining_grouping_and_renumbering():
    x = Affine.unknowns(np.arange(3), [1.0, 2.0, 3.0])
    joined = Affine.joined(x * x, Affine.constant(np.array([7.0])), -x)
    grouped = joined.sum(np.array([0, 0, 2, 2, 0, 2, 2]), 4).over(np.array([2, 1, 0]))
    assert list(grouped.value) == [4, 0, 11, 0]
    assert list(grouped.after(np.array([100.0, 10.0, 1.0]))) == [
        4 + 2 + 40 - 1,
        0,
        11 + 600 - 110,
        0,
    ]
