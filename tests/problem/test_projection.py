"""Device sets against a general solver."""

import numpy as np
import pytest
from scipy.optimize import minimize

from voltfed.network.devices import DeviceState
from voltfed.problem.decisions.devices import Fleet


def random_fleet(random, count):
    """Boxes, PV with and without a power-factor limit, and storage, with uneven weights."""
    kind = np.arange(count) % 4
    kva = np.where(kind == 0, np.inf, random.uniform(0.6, 1.3, count))
    q_max = np.minimum(random.uniform(0.3, 1.5, count), kva)
    low_p = np.select([kind == 3, kind == 0], [-random.uniform(0.2, 1.5, count), -1], 0)
    low_p = np.where((kind == 1) & (random.random(count) < 0.3), 0.2, low_p)
    q_low = -q_max * random.choice([1, 0.4, 0, -0.1], count)
    q_low, q_max = np.where(random.random(count) < 0.5, (q_low, q_max), (-q_max, -q_low))
    state = DeviceState(
        preferred=np.zeros((count, 2)),
        low=np.column_stack([low_p, q_low]),
        high=np.column_stack([random.uniform(0.3, 1.5, count), q_max]),
        weight=random.uniform(0.2, 5, (count, 2)),
        kva=kva,
        q_per_p=np.where(kind == 2, random.uniform(0.5, 2, count), np.inf),
    )
    return Fleet(state)


@pytest.mark.parametrize("seed", range(3))
def test_answers_are_the_constrained_minimum(seed):
    random = np.random.default_rng(seed)
    fleet = random_fleet(random, 120)
    state, zero = fleet.state, np.zeros((120, 2))
    price = random.normal(0, 6, (120, 2))
    answers = fleet.respond(price, zero, zero)
    for k, answer in enumerate(answers):
        radius, slope = min(state.kva[k], 9), state.q_per_p[k]

        def room(u, radius=radius, slope=slope):
            cone = [slope * u[0] - u[1], slope * u[0] + u[1]] if slope < np.inf else []
            return np.array([radius**2 - u @ u, *cone])

        def value(u, k=k):
            return state.weight[k] @ u**2 + price[k] @ u

        bounds = list(zip(state.low[k], state.high[k], strict=True))
        constraints = {"type": "ineq", "fun": room}
        best = minimize(value, [0.25, 0], bounds=bounds, constraints=constraints, tol=1e-12)
        assert room(answer).min() > -1e-12
        assert answer == pytest.approx(best.x, abs=1e-4)
