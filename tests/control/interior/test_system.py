"""The clipped Newton iteration on small random programmes, against SciPy's SLSQP."""

import numpy as np
import pytest
from pytest import approx
from scipy.optimize import minimize

from voltfed.control.interior.system import NewtonSystem
from voltfed.control.optimiser import barrier
from voltfed.control.optimiser.messages import Progress, Setup
from voltfed.problem.affine import Affine
from voltfed.problem.programme import NETWORK, Programme

SIZE, PRICE, STEEPNESS = 6, 3.0, 5.0


def affine(matrix, value):
    rows, columns = np.indices(matrix.shape).reshape(2, -1)
    return Affine(value, rows, columns, matrix.ravel())


def iterate(programme):
    """Returns the solution, and the objective there."""
    system, setup = NewtonSystem(), Setup(hard_price=1e6)
    system.load(programme, [])
    system.start({}, 1.0, 0.3, False)
    progress = Progress()
    for _ in range(40):
        system.eliminate([], 0.0)
        progress = progress._replace(pairs=system.pairs, gap=system.gap)
        if progress.took_step and progress.gap + progress.residual < 1e-8:
            return system.solution, progress.cost + progress.penalty
        step = barrier.next_step(setup, progress, 1e-8)
        system.solve(np.zeros(0), step.barrier)
        progress = Progress(0, 0.0, step.barrier, True, False, *system.step(*step))
    pytest.fail("40 iterations were not enough")


@pytest.mark.parametrize("is_elastic", [False, True])
@pytest.mark.parametrize("seed", range(6))
def test_rows_and_discs_reach_the_optimum_that_slsqp_finds(seed, is_elastic):
    """Zero is feasible for the rigid programme, and far outside the elastic one's rows."""
    normal = np.random.default_rng(seed).normal
    target, rows = 3 * normal(size=SIZE), normal(size=(8, SIZE))
    discs = normal(size=(3, SIZE)) + 1j * normal(size=(3, SIZE))
    offset, centre = (1.0, 2.0 + 2j) if is_elastic else (-0.5, 0.3j)
    programme, penalty = Programme(), (PRICE, STEEPNESS) if is_elastic else ()
    programme.unknowns(np.full(SIZE, NETWORK))
    programme.minimise_squares(affine(np.eye(SIZE), -target))
    programme.constrain("rows", affine(rows, np.full(8, offset)), *penalty)
    programme.constrain("discs", affine(discs, np.full(3, centre)), *penalty)
    solution, objective = iterate(programme)

    def cost(both):
        x, t = np.split(both, [SIZE])
        return ((x - target) ** 2).sum() + t @ (PRICE + STEEPNESS * t / 2)

    def slacks(both):
        x, t = np.split(both, [SIZE])
        return t - np.concatenate([rows @ x + offset, abs(discs @ x + centre) - 1])

    bounds = [(None, None)] * SIZE + [(0, None if is_elastic else 0)] * 11
    best = minimize(cost, np.zeros(SIZE + 11), method="SLSQP", bounds=bounds, tol=1e-12,
                    constraints={"type": "ineq", "fun": slacks})  # fmt: skip
    assert abs(slacks(best.x)).min() < 1e-6, "nothing binds"
    assert objective == approx(best.fun, rel=1e-6)
    assert solution == approx(best.x[:SIZE], abs=1e-3)
