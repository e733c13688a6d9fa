"""What a scenario's control links mean for the controllers: their slots, faults and lag."""

from collections.abc import Sequence
from fnmatch import fnmatchcase
from itertools import pairwise

import numpy as np

from voltfed.arrays import Floats
from voltfed.protocol.party import LinkFault
from voltfed.protocol.timing import Timing
from voltfed.units import NS_PER_S
from voltfed_runner.scenario.model import Scenario
from voltfed_runner.study.problems import Problems

EXCHANGES = range(8, 51)
"""In a period, for the default method. Each costs two wakes, whether a message has come or not."""
WAITING_SHARE = 1 / 8
"""How much longer than its delay a message may take, waiting for its reader's slot."""
_AFTER_S = 1e-6
"""HELICS gives a message to the first wake that is strictly after its arrival."""


def timing_of(scenario: Scenario) -> Timing:
    period_ns = round(scenario.control.period * NS_PER_S)
    if scenario.ideal_links:
        return Timing(period_ns)
    return Timing(period_ns, 2 * _exchanges(scenario) + 2, lock_step=False)


def _exchanges(scenario: Scenario) -> int:
    """The fewest whose slots fit the delays, so that the response follows them."""
    if scenario.links.exchanges or scenario.control.method != "newton":
        return scenario.links.exchanges or 2
    delays_s = _delays_s(scenario)
    if not delays_s.size:  # On endpoints, there may be a filter that voltfed was not told of.
        return EXCHANGES[-1] if scenario.transport == "endpoints" else EXCHANGES[0]

    def waiting(exchanges: int) -> float:
        taken_s = _taken_s(delays_s, scenario.control.period / (2 * exchanges + 2))
        return max((taken_s.mean(axis=1) / delays_s.mean(axis=1)).max() - 1, WAITING_SHARE)

    return min(EXCHANGES, key=waiting)


def _delays_s(scenario: Scenario) -> Floats:
    """(kinds, 16) for each kind of link that has a delay, even samples of it."""
    links, shares = scenario.links, (np.arange(16) + 0.5) / 16
    kinds = [(0.0, 0.0), *((fault.delay, fault.jitter) for fault in links.faults)]
    delays_s = np.array([links.common_delay + delay + jitter * shares for delay, jitter in kinds])
    return delays_s[delays_s.any(axis=1)]


def _taken_s(delays_s: Floats, slot_s: float) -> Floats:
    """Until a message is read. Neighbours in the hierarchy wake in turn, an odd number of slots
    apart."""
    return slot_s * (2 * np.ceil(((delays_s + _AFTER_S) / slot_s - 1) / 2) + 1)


def timing_notes(scenario: Scenario) -> list[str]:
    """Says so where the slots lengthen the delays by much."""
    if scenario.ideal_links or scenario.control.method != "newton":
        return []
    slot_s, delays_s = scenario.control.period / timing_of(scenario).slots, _delays_s(scenario)
    reads = f"Each controller reads its links every {2e3 * slot_s:.3g} ms (links.exchanges)"
    if not delays_s.size and scenario.transport == "endpoints":
        return [f"{reads}. If a filter delays them, say by how much in links.outside_delay."]
    return [
        f"{reads}, so a delay of {1e3 * delay_s:.4g} ms acts as {1e3 * taken_s:.4g} ms."
        for delay_s, taken_s in zip(
            delays_s.mean(axis=1), _taken_s(delays_s, slot_s).mean(axis=1), strict=True
        )
        if taken_s > (1 + WAITING_SHARE) * delay_s
    ][:1]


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
    on_endpoints = scenario.transport == "endpoints"
    faults = [
        LinkFault(f.match, f.delay, f.jitter, f.loss, f.outages, on_endpoints)
        for f in scenario.links.faults
    ]
    if delay_s := scenario.links.filter_delay:  # So that a run in process is delayed alike.
        faults.append(LinkFault(delay_s=delay_s + _AFTER_S, on_endpoints=True))
    return tuple(faults)


def lag_rounds(scenario: Scenario, parents: Sequence[int]) -> float:
    """The longest that feedback takes to go from the grid up to the CC, and back.

    Each hop, in each direction, counts with its slowest link.
    """
    if scenario.ideal_links:
        return 0.0
    links, chains = scenario.links, _chains(parents)

    def delay_s(link: str) -> float:
        own = (fault for fault in links.faults if fnmatchcase(link, fault.match))
        return links.common_delay + sum(fault.delay + fault.jitter for fault in own)

    worst_s: dict[tuple[bool, int], float] = {}
    for chain in chains[1:] or chains:
        for hop, (below, above) in enumerate(pairwise(["grid", *chain])):
            for up, link in ((True, f"{below}>{above}"), (False, f"{above}>{below}")):
                worst_s[up, hop] = max(worst_s.get((up, hop), 0.0), delay_s(link))
    return 1 + sum(worst_s.values()) / scenario.control.period
