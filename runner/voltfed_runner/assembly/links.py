"""What a scenario's control links mean for the controllers: their slots, faults and lag."""

from collections.abc import Sequence
from fnmatch import fnmatchcase
from functools import cached_property
from itertools import pairwise

import numpy as np

from voltfed.arrays import Floats
from voltfed.protocol.party import LinkFault
from voltfed.protocol.timing import Timing
from voltfed.units import NS_PER_S
from voltfed_runner.assembly.problems import Problems
from voltfed_runner.scenario.model import Scenario

EXCHANGES = range(8, 51)
"""In a period, for the default method. Each costs two wakes, whether a message has come or not."""
WAITING_SHARE = 1 / 8
"""How much longer than its delay a message may take, waiting for its reader's slot."""
_AFTER_S = 1e-6
"""HELICS gives a message to the first wake that is strictly after its arrival."""


def _chain(k: int, parents: Sequence[int]) -> list[str]:
    return [f"rc{k}", *_chain(parents[k - 1], parents)] if k else ["cc"]


class ControlLinks:
    """`parents` has the area above each region: 0 for the CC, and k for the k-th region."""

    def __init__(self, scenario: Scenario, parents: Sequence[int]) -> None:
        self._scenario, self._table = scenario, scenario.links
        self._chains = [_chain(k, parents) for k in range(len(parents) + 1)]
        """For the CC and then each RC: itself, and each controller above it."""
        pairs = [(own[0], end) for own in self._chains for end in ("grid", *own[1:2])]
        self._names = [">".join(ends) for pair in pairs for ends in (pair, pair[::-1])]

    def faults(self, problems: Problems) -> tuple[LinkFault, ...]:
        table, on_endpoints = self._table, self._scenario.transport == "endpoints"
        for k, fault in enumerate(table.faults):
            key = f"links.faults[{k}].match"
            problems.match(key, fault.match, self._names, "link (sender>receiver)")
        faults = [
            LinkFault(f.match, f.delay, f.jitter, f.loss, f.outages, on_endpoints)
            for f in table.faults
        ]
        if table.filter_delay:  # So that a run in process is delayed alike.
            faults.append(LinkFault(delay_s=table.filter_delay + _AFTER_S, on_endpoints=True))
        return tuple(faults)

    @cached_property
    def lag_rounds(self) -> float:
        """The longest that feedback takes to go from the grid up to the CC, and back.

        Each hop, in each direction, counts with its slowest link.
        """
        if self._scenario.ideal_links:
            return 0.0
        worst_s: dict[tuple[bool, int], float] = {}
        for chain in self._chains[1:] or self._chains:
            for hop, (below, above) in enumerate(pairwise(["grid", *chain])):
                for up, link in ((True, f"{below}>{above}"), (False, f"{above}>{below}")):
                    worst_s[up, hop] = max(worst_s.get((up, hop), 0.0), sum(self._delay_s(link)))
        return 1 + sum(worst_s.values()) / self._scenario.control.period

    @cached_property
    def timing(self) -> Timing:
        period_ns = round(self._scenario.control.period * NS_PER_S)
        if self._scenario.ideal_links:
            return Timing(period_ns)
        return Timing(period_ns, 2 * self._exchanges() + 2, lock_step=False)

    @property
    def notes(self) -> list[str]:
        """Says so where a delay does not act as it was given."""
        scenario, delays_s = self._scenario, self._samples_s.mean(axis=1)
        if scenario.ideal_links or not scenario.control.has_controllers:
            ignored = (
                'links.outside_delay has no effect without federation.transport = "endpoints".'
            )
            return [ignored] if scenario.ideal_links and self._table.outside_delay else []
        slot_s = scenario.control.period / self.timing.slots
        reads = f"Each controller reads its links every {_ms(2 * slot_s)} (links.exchanges)"
        if scenario.transport == "endpoints" and not (delays_s.size or self._table.common_delay):
            return [f"{reads}. If a filter delays them, say by how much in links.outside_delay."]
        pairs = zip(delays_s, _taken_s(self._samples_s, slot_s).mean(axis=1), strict=True)
        return [
            f"{reads}, so a delay of {_ms(delay_s)} acts as {_ms(taken_s)}."
            for delay_s, taken_s in pairs
            if taken_s > (1 + WAITING_SHARE) * delay_s
        ][:1]

    def _delay_s(self, link: str) -> tuple[float, float]:
        """Its fixed delay, and its jitter."""
        own = [fault for fault in self._table.faults if fnmatchcase(link, fault.match)]
        return self._table.common_delay + sum(f.delay for f in own), sum(f.jitter for f in own)

    @cached_property
    def _samples_s(self) -> Floats:
        """(kinds, 16) even samples of each delay that a link between controllers has."""
        kinds = {self._delay_s(link) for link in self._names if "grid" not in link} - {(0, 0)}
        shares = (np.arange(16) + 0.5) / 16
        return np.reshape([delay + jitter * shares for delay, jitter in sorted(kinds)], (-1, 16))

    def _exchanges(self) -> int:
        """The fewest whose slots fit the delays, so that the response follows them."""
        scenario, delays_s = self._scenario, self._samples_s
        if self._table.exchanges or scenario.control.method != "newton":
            return self._table.exchanges or 2
        if not delays_s.size:  # On endpoints, there may be a filter that voltfed was not told of.
            is_unknown = scenario.transport == "endpoints" and not self._table.common_delay
            return EXCHANGES[-1] if is_unknown else EXCHANGES[0]

        def waiting(exchanges: int) -> float:
            taken_s = _taken_s(delays_s, scenario.control.period / (2 * exchanges + 2))
            return max((taken_s.mean(axis=1) / delays_s.mean(axis=1)).max() - 1, WAITING_SHARE)

        return min(EXCHANGES, key=waiting)


def _taken_s(delays_s: Floats, slot_s: float) -> Floats:
    """Until a message is read. Neighbours in the hierarchy wake in turn, an odd number of slots
    apart."""
    return slot_s * (2 * np.ceil(((delays_s + _AFTER_S) / slot_s - 1) / 2) + 1)


def _ms(seconds: float) -> str:
    return f"{1e3 * seconds:,.1f}".removesuffix(".0") + " ms"
