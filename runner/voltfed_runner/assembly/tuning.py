"""Turns a scenario's control options into what the controllers run on."""

import numpy as np

from voltfed.control.settings import Settings
from voltfed.estimation.inputs import USUAL_IMPEDANCE_ERROR, USUAL_LOAD_ERROR
from voltfed.opendss.circuit import Circuit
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


def estimated_by(scenario: Scenario, is_all_metered: bool) -> str:
    """As `Area.estimated_by`. True meters everywhere need no estimate."""
    if scenario.bridge:
        return "grid"
    meters, control = scenario.meters, scenario.control
    is_needed = not is_all_metered or meters.noise_pu or meters.faults or control.model
    return "controllers" if is_needed and control.has_controllers else ""


def settings_of(scenario: Scenario, circuit: Circuit, lag: float) -> Settings:
    """The paper's V^2 are referred to the voltage base that most of the feeder's line lies at."""
    control, timeout = scenario.control, scenario.links.timeout
    feeder, is_wrong = circuit.feeder, bool(control.model or circuit.unmodelled)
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
        load_error=max(scenario.meters.load_error, USUAL_LOAD_ERROR * is_wrong),
        impedance_error=USUAL_IMPEDANCE_ERROR * is_wrong,
        step_primal=control.step_primal,
        step_dual=control.step_dual and control.step_dual * per_unit,
        epsilon=control.epsilon / per_unit,
        stop_kw=control.stop_kw,
        lag_rounds=lag,
        iterations=control.iterations,
        soft=scenario.limits.soft_kinds,
        timeout_rounds=max(round(timeout / control.period if timeout else 30 + 2 * lag), 2),
    )
