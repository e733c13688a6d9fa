"""What a transport needs to know of the grid, the CC or an RC.

A party is a plain object that turns messages into messages. A transport (HELICS, or the
in-process scheduler) wakes it at the time it asks for, hands it what has arrived since it last
woke, and sends what it returns. What is sent at one time arrives at any strictly later wake.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol

from voltfed.arrays import Floats

Packet = dict[str, Floats]
"""Vectors by topic key, all sent by one party at one time."""


class Names(Protocol):
    def __len__(self) -> int: ...

    def __iter__(self) -> Iterator[str]: ...


@dataclass(frozen=True)
class Topic:
    """One double vector that a party publishes."""

    key: str
    """The key without the federation's prefix, such as ``grid/rc1/voltages``."""
    sender: str
    """The party that publishes it: ``grid``, ``cc``, ``rc1``..."""
    receiver: str | None = None
    """The other end, for a topic that travels on a control link; else None."""
    unit: str = ""
    description: str = ""
    names: Names = ()
    """What each element is, in order; empty where the length varies."""
    optional: bool = False
    """Its reader can do without it, so a user's federate need not publish it."""
    base_v: tuple[float, ...] = ()
    """Of a voltage topic: each node's base, from line to neutral."""
    lines: Iterable[str] = ()
    """Of a topic with flows: for each node, the line or transformer that brings it its flow."""


@dataclass(frozen=True)
class LinkFault:
    """What happens to packets on the links, named ``sender>receiver``, that `match` matches."""

    match: str = "*"
    delay_s: float = 0.0
    jitter_s: float = 0.0
    """A further delay, uniform from 0 to this."""
    loss: float = 0.0
    outages_s: tuple[tuple[float, float], ...] = ()
    on_endpoints: bool = False
    """Each message then meets it. As values, one that is unread is replaced by the next."""


@dataclass(frozen=True)
class Impairment:
    """The faults of the control links, which the transport applies to what a party receives."""

    faults: tuple[LinkFault, ...] = ()
    seed: int = 0


class Party(Protocol):
    """The grid, the CC or an RC."""

    name: str
    wake_ns: int | None
    """When to call `act` next, in nanoseconds of simulated time; None once it has finished."""

    @property
    def publishes(self) -> Sequence[Topic]: ...

    @property
    def subscribes(self) -> Sequence[Topic]: ...

    @property
    def impairment(self) -> Impairment: ...

    def act(self, now_ns: int, inbox: Sequence[Packet]) -> Packet:
        """Read what has arrived, set `wake_ns` to a later time, and return what to send.

        With values, `inbox` has at most one packet a sender, with the newest vector of each topic
        that it updated. With endpoints it has one more packet for each message delivered.
        """
        ...
