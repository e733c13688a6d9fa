"""What one exchange of frames costs, with controllers that compute nothing.

Usage: python -m benchmarks.exchanges

In an exchange each of four RCs sends the CC 200 doubles, and gets as many back.
"""

import multiprocessing
import sys
import time
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from benchmarks.table import COLUMNS, Outcome, Ratio, interleave, markdown
from voltfed.errors import RunError, VoltfedError
from voltfed.protocol.party import Impairment, Packet, Topic
from voltfed.protocol.timing import Timing
from voltfed.transport.helics.broker import run_broker
from voltfed.transport.helics.federate import Federate
from voltfed.transport.helics.network import LISTENER, Network, Placement
from voltfed.transport.helics.watchdog import Watchdog
from voltfed.transport.in_process import run_in_process
from voltfed.units import NS_PER_S
from voltfed_runner.federation.ports import free_block

ROUNDS, EXCHANGES, DOUBLES = 10, 50, 200
TIMING = Timing(NS_PER_S)
RCS = ("rc1", "rc2", "rc3", "rc4")
ONE_EACH = [(name,) for name in ("grid", "cc", *RCS)]
TWO = [("grid",), ("cc", "rc1", "rc2"), ("rc3", "rc4")]
TOPICS = [
    *(Topic(f"grid/{name}/voltages", "grid", name) for name in ("cc", *RCS)),
    *(Topic(f"{name}/setpoints", name, "grid") for name in ("cc", *RCS)),
    *(Topic(f"{name}/up", name, "cc") for name in RCS),
    *(Topic(f"cc/{name}/down", "cc", name) for name in RCS),
]


class Idler:
    """Keeps a party's slots: it sends frames in each, and its set-points in the last."""

    impairment = Impairment()

    def __init__(self, name: str) -> None:
        self.name = name
        self.publishes = [topic for topic in TOPICS if topic.sender == name]
        self.subscribes = [topic for topic in TOPICS if topic.receiver == name]
        first = {"grid": 0, "cc": 2}.get(name, 1)
        self._slots = range(first, first + 2 * EXCHANGES, 2) if first else range(1)
        self._wakes = (TIMING.at(k, slot) for k in range(ROUNDS + 1) for slot in self._slots)
        self.wake_ns: int | None = next(self._wakes)
        self._last = {topic.key: np.ones(DOUBLES) for topic in self.publishes}
        self._frames = {k: v for k, v in self._last.items() if not k.endswith("/setpoints")}
        self.moments_s: list[float] = []

    def act(self, now_ns: int, inbox: Sequence[Packet]) -> Packet:
        self.moments_s.append(time.perf_counter())
        self.wake_ns = next(self._wakes, None)
        if now_ns >= TIMING.at(ROUNDS, 0):  # the run is over
            self.wake_ns = None
            return {}
        return self._last if TIMING.locate(now_ns)[1] == self._slots[-1] else self._frames

    def exchange_us(self) -> float:
        """For the grid: its time from one round to the next, for each exchange."""
        return 1e6 * float(np.median(np.diff(self.moments_s))) / EXCHANGES


class _Console:
    def alarm(self) -> None: ...

    def report(self, error: VoltfedError) -> None:
        print(f"error: {error}", file=sys.stderr)

    def salvage(self, error: VoltfedError) -> None: ...


def _process(
    port: int, group: tuple[str, ...], groups: list[tuple[str, ...]], direct: bool, result: Any
) -> None:
    """The broker, if `group` is empty. Listeners are where ``voltfed run`` would have them."""
    listeners = ["grid"] if direct else ["grid", "cc"]
    with Watchdog(group[0] if group else "broker", Network(port), _Console()) as watchdog:
        if group:
            placement = Placement(homes={guest: own[0] for own in groups for guest in own[1:]})
            parties, is_grid = [Idler(name) for name in group], group[0] == "grid"
            federate = Federate(watchdog, placement, group[0] in listeners)
            federate.run(parties, direct=TIMING if direct and not is_grid else None)
            if is_grid:
                result.value = parties[0].exchange_us()
        else:
            names = [*(own[0] for own in groups), *(name + LISTENER for name in listeners)]
            run_broker(watchdog, names, 0, lambda: None)
    sys.exit(watchdog.conclude())


def _federated(title: str, groups: list[tuple[str, ...]], direct: bool) -> dict[str, float]:
    context = multiprocessing.get_context("spawn")
    result = context.Value("d")
    with free_block("127.0.0.1", 16) as port:
        arguments = [(port, group, groups, direct, result) for group in [(), *groups]]
        processes = [context.Process(target=_process, args=own) for own in arguments]
        for process in processes:
            process.start()
        for process in processes:
            process.join()
    if any(process.exitcode for process in processes):
        raise RunError(f"the federation {title!r} failed")
    return {title: result.value}


def _in_process() -> dict[str, float]:
    parties = [Idler(name) for (name,) in ONE_EACH]
    run_in_process(parties)
    return {"in process": parties[0].exchange_us()}


def measure(quick: bool) -> Outcome:
    cases = [("grants", ONE_EACH, False), ("commands", ONE_EACH, True), ("two", TWO, True)]
    found = interleave(1 if quick else 3, _in_process, *(partial(_federated, *c) for c in cases))
    rows = {
        "commands": "An empty exchange with four RCs, by time grants over by commands",
        "two": "- over by commands, with the controllers in two processes",
        "in process": "- over in process",
    }
    return Outcome([Ratio(title, found["grants"], found[k], "µs") for k, title in rows.items()])


if __name__ == "__main__":
    print(markdown(COLUMNS, [ratio.cells() for ratio in measure(quick=False).ratios]))
