"""Frames between controllers in different processes, with no time grant for each exchange.

A grant costs several messages through the broker, and a round can have hundreds of exchanges. So
frames go as HELICS commands, which arrive at once, and the processes keep time among themselves by
the rule of Chandy and Misra: each says when it can next send, and none acts at a time t until every
neighbour has said "not before t". A party then gets what it would get in one process.

A command is text: ``voltfed:SENDER:`` and then, in base 64, two little-endian int64 (the time of
sending, and the earliest time of the next, in ns) and the frames as an endpoint message.
"""

import struct
from binascii import a2b_base64, b2a_base64
from collections import defaultdict, deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

from helics import ffi, lib

from voltfed.errors import MessageError, RunError
from voltfed.protocol.party import Packet, Party, Topic
from voltfed.protocol.topics import GRID
from voltfed.transport.helics.messages import decode, encode
from voltfed.transport.helics.network import Placement
from voltfed.transport.helics.node import Node
from voltfed.transport.helics.watchdog import Watchdog

_MARK = b"voltfed"
_TIMES = struct.Struct("<qq")
_NEVER = 2**63 - 1
_TAG, _DIRECT = "frames", "direct"


def carries_frames(topic: Topic) -> bool:
    """Whether the topic goes from one controller to another."""
    return topic.receiver is not None and GRID not in (topic.sender, topic.receiver)


@dataclass
class _Neighbour:
    """Another federate with which this one exchanges frames."""

    senders: set[int] = field(default_factory=set)
    """The indices of our parties that send to it."""
    keys: set[str] = field(default_factory=set)
    """The full keys that it sends us."""
    quiet_until_ns: int = -1
    """It will send nothing with an earlier time."""
    unread: deque[tuple[int, Packet]] = field(default_factory=deque)


class DirectFrames:
    """One federate's side of it. Make it before the federate enters initializing mode."""

    def __init__(
        self,
        federate: Any,
        node: Node,
        watchdog: Watchdog,
        placement: Placement,
        parties: Sequence[Party],
    ) -> None:
        self._federate, self._node, self._watchdog = federate, node, watchdog
        self._prefix, self._parties = placement.prefix, parties
        self._heading = b"%s:%s:" % (_MARK, watchdog.name.encode())
        self._homes: dict[str, str] = {}
        """By key, the federate to which each of our frame topics goes, if that is not this one."""
        neighbours: dict[str, _Neighbour] = defaultdict(_Neighbour)
        here = {party.name for party in parties}
        for k, party in enumerate(parties):
            for topic in filter(carries_frames, party.publishes):
                if topic.receiver not in here:
                    home = self._homes[topic.key] = placement.home(str(topic.receiver))
                    neighbours[home].senders.add(k)
            for topic in filter(carries_frames, party.subscribes):
                if topic.sender not in here:
                    neighbours[placement.home(topic.sender)].keys.add(self._prefix + topic.key)
        self.neighbours = dict(neighbours)
        lib.helicsFederateSetTag(federate, _TAG.encode(), _DIRECT.encode(), ffi.NULL)

    def greet(self) -> None:
        """In initializing mode: check that each neighbour does the same, and say when we start."""
        patience_s = self._watchdog.network.silence_s
        for name in self.neighbours:
            answer = self._node.ask(name, f"tag/{_TAG}", patience_s)
            if isinstance(answer, dict):  # HELICS's error
                if name in (self._node.names("federates", patience_s) or {name}):
                    continue  # The federation has just failed, and the next call will say why.
                raise RunError(f"{name} is missing: no federate has joined under that name")
            if answer not in (_DIRECT, None):  # the watchdog names one that is silent
                raise RunError(
                    f"{name} does not take frames as commands; build every controller from one "
                    "scenario, or set federation.direct = false"
                )
            self._command(name, -1, {})

    def send(self, now_ns: int, sent: dict[int, Packet]) -> None:
        """After a step in which the parties with these indices sent these packets."""
        frames: dict[str, Packet] = defaultdict(dict)
        for packet in sent.values():
            for key, vector in packet.items():
                if key in self._homes:
                    frames[self._homes[key]][self._prefix + key] = vector
        for name, neighbour in self.neighbours.items():
            if not neighbour.senders.isdisjoint(sent):
                self._command(name, now_ns, frames[name])

    def receive(self, now_ns: int) -> Iterator[Packet]:
        """Wait for all that was sent before `now_ns`, and give it."""
        for neighbour in self.neighbours.values():
            while neighbour.quiet_until_ns < now_ns:
                self._listen()
            while neighbour.unread and neighbour.unread[0][0] < now_ns:
                yield neighbour.unread.popleft()[1]

    def finish(self) -> None:
        """Stay until the neighbours have finished too, so that none sends to one that has left."""
        deque(self.receive(_NEVER), maxlen=0)

    def _command(self, name: str, now_ns: int, frames: Packet) -> None:
        wakes = (self._parties[k].wake_ns for k in self.neighbours[name].senders)
        next_ns = min((wake for wake in wakes if wake is not None), default=_NEVER)
        body = b2a_base64(_TIMES.pack(now_ns, next_ns) + encode(frames), newline=False)
        self._watchdog.network.check_size(f"a frame for {name}", len(body))
        # An ordinary command would wait for the broker's receipt; an ordered one is only sent.
        lib.helicsCoreSendOrderedCommand(
            self._node.handle, name.encode(), self._heading + body, ffi.NULL
        )

    def _listen(self) -> None:
        """Take one command. HELICS never ends this wait, so on a fault the watchdog must."""
        self._watchdog.listening()
        command = ffi.string(lib.helicsFederateWaitCommand(self._federate, ffi.NULL))
        self._watchdog.check()
        mark, _, rest = command.partition(b":")
        if mark != _MARK:  # someone else's command, which means nothing to a controller
            return
        sender, _, body = rest.partition(b":")
        name = sender.decode(errors="replace")
        try:
            neighbour, data = self.neighbours[name], a2b_base64(body, strict_mode=True)
            sent_ns, neighbour.quiet_until_ns = _TIMES.unpack_from(data)
        except (KeyError, ValueError, struct.error):
            raise MessageError(f"a command from {name[:80]!r} holds no frames of ours") from None
        if frames := decode(data[_TIMES.size :], neighbour.keys, f"from {name}"):
            own = {key.removeprefix(self._prefix): vector for key, vector in frames.items()}
            neighbour.unread.append((sent_ns, own))
