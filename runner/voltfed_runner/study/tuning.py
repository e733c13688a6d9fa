"""Turns a scenario's control options into what the controllers run on."""

import numpy as np

from voltfed.control.settings import Settings
from voltfed.network.feeder import Feeder
from voltfed_runner.scenario.model import Scenario

MOST_NODE_PERIODS = 250_000
"""Nodes times periods in a plan, beyond which its far load steps are joined: about 10 s of work."""
MOST_EXCHANGES = 2000
"""That a snapshot is given where they take time. A search over taps needs several hundred."""


def max_rounds_of(scenario: Scenario, lag: float, has_taps: bool) -> int:
    control = scenario.control
    if control.max_rounds:
        return control.max_rounds
    if control.method == "primal-dual":
        return round(2000 * (1 + lag / 4))
    rounds_an_exchange = 1 / (control.iterations or np.inf) + lag / 2 * has_taps
    return round(50 * (1 + 4 * lag) + MOST_EXCHANGES * rounds_an_exchange)


def settings_of(scenario: Scenario, feeder: Feeder, lag: float) -> Settings:
    """The paper's V^2 are referred to the voltage base that most of the feeder's line lies at."""
    control, timeout = scenario.control, scenario.links.timeout
    bases, counts = np.unique(feeder.base_v.round(3), return_counts=True)
    primary_v = bases[np.argmax(counts * (bases > 1e3) * 1e9 + counts)]
    per_unit = float(primary_v) ** 4 / 1e6
    return Settings(
        method=control.method,
        gradient=control.gradient,
        voltages=control.voltages,
        step_h=scenario.time.step / 3600 if scenario.time else 1.0,
        most_periods=min(max(MOST_NODE_PERIODS // len(feeder.base_v), 24), 96),
        noise_pu=scenario.meters.noise_pu,
        step_primal=control.step_primal,
        step_dual=control.step_dual and control.step_dual * per_unit,
        epsilon=control.epsilon / per_unit,
        stop_kw=control.stop_kw,
        lag_rounds=lag,
        iterations=control.iterations,
        soft=scenario.limits.soft_kinds,
        timeout_rounds=max(round(timeout / control.period if timeout else 30 + 2 * lag), 2),
    )
