"""Turns a scenario's control and link options into what the controllers run on."""

from collections.abc import Sequence
from fnmatch import fnmatchcase
from itertools import pairwise

import numpy as np

from voltfed.control.settings import Settings
from voltfed.network.feeder import Feeder
from voltfed.protocol.party import LinkFault
from voltfed.protocol.timing import Timing
from voltfed.units import NS_PER_S
from voltfed_runner.scenario.model import Scenario
from voltfed_runner.study.problems import Problems

MOST_NODE_PERIODS = 250_000
"""Nodes times periods in a plan, beyond which its far load steps are joined: about 10 s of work."""
CAPPED_ROUNDS = 2000
"""That a snapshot is given at one iteration a round: as many as the paper's method gets."""


def timing_of(scenario: Scenario) -> Timing:
    period_ns = round(scenario.control.period * NS_PER_S)
    if scenario.ideal_links:
        return Timing(period_ns)
    exchanges = scenario.links.exchanges or (8 if scenario.control.method == "newton" else 2)
    return Timing(period_ns, 2 * exchanges + 2, lock_step=False)


def _chains(parents: Sequence[int]) -> list[list[str]]:
    """For the CC and then each RC: itself, and each controller above it.

    `parents` has the area above each region: 0 for the CC, and k for the k-th region.
    """

    def chain(k: int) -> list[str]:
        return [f"rc{k}", *chain(parents[k - 1])] if k else ["cc"]

    return [chain(k) for k in range(len(parents) + 1)]


def faults_of(
    scenario: Scenario, parents: Sequence[int], problems: Problems
) -> tuple[LinkFault, ...]:
    pairs = [(chain[0], end) for chain in _chains(parents) for end in ("grid", *chain[1:2])]
    links = [">".join(ends) for pair in pairs for ends in (pair, pair[::-1])]
    for k, fault in enumerate(scenario.links.faults):
        problems.match(f"links.faults[{k}].match", fault.match, links, "link (sender>receiver)")
    return tuple(
        LinkFault(f.match, f.delay, f.jitter, f.loss, f.outages) for f in scenario.links.faults
    )


def lag_rounds(scenario: Scenario, parents: Sequence[int]) -> float:
    """The longest that feedback takes to go from the grid up to the CC, and back.

    Each hop, in each direction, counts with its slowest link.
    """
    if scenario.ideal_links:
        return 0.0
    links, chains = scenario.links, _chains(parents)

    def delay_s(link: str) -> float:
        own = (fault for fault in links.faults if fnmatchcase(link, fault.match))
        return links.outside_delay + sum(fault.delay + fault.jitter for fault in own)

    worst_s: dict[tuple[bool, int], float] = {}
    for chain in chains[1:] or chains:
        for hop, (below, above) in enumerate(pairwise(["grid", *chain])):
            for up, link in ((True, f"{below}>{above}"), (False, f"{above}>{below}")):
                worst_s[up, hop] = max(worst_s.get((up, hop), 0.0), delay_s(link))
    return 1 + sum(worst_s.values()) / scenario.control.period


def max_rounds_of(scenario: Scenario, lag: float) -> int:
    control = scenario.control
    if control.max_rounds:
        return control.max_rounds
    if control.method == "primal-dual":
        return round(2000 * (1 + lag / 4))
    # Behind a cap on the iterations, a search over taps takes a round for each of its own.
    return round(50 * (1 + 4 * lag)) + (
        CAPPED_ROUNDS // control.iterations if control.iterations else 0
    )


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
