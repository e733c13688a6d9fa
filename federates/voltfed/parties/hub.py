"""The coordinator above several feeders' CCs. It has no grid, and hears only their borders."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from voltfed.control.frames import Frame
from voltfed.control.optimiser.coordinator import Coordinator
from voltfed.control.optimiser.hub_site import HubSite, SharedTerms
from voltfed.control.settings import Settings
from voltfed.errors import MessageError
from voltfed.protocol import topics
from voltfed.protocol.messages import FrameMessage, Tick
from voltfed.protocol.party import Impairment, Packet, Topic
from voltfed.protocol.timing import Clock, Timing


@dataclass(frozen=True)
class HubSpec:
    prefixes: tuple[str, ...]
    """Of each feeder's topics."""
    timing: Timing
    head_kw: tuple[float, float] | None = None
    head_kvar: tuple[float, float] | None = None
    kva: float | None = None
    energy_price: float = 0.0
    first_period: int = 0
    iterations: int | None = None
    soft: tuple[str, ...] = Settings.soft


class Hub:
    """It acts in the odd slots, between its CCs' turns. Their grids keep one clock."""

    name = topics.HUB
    impairment = Impairment()

    def __init__(self, spec: HubSpec) -> None:
        self._timing, prefixes = spec.timing, spec.prefixes
        terms = SharedTerms(spec.head_kw, spec.head_kvar, spec.kva, spec.energy_price, spec.soft)
        site = HubSite(terms, len(prefixes), planning=HubSite(terms, len(prefixes)))
        settings = Settings(iterations=spec.iterations)
        self._method = Coordinator(site, settings, len(prefixes), depth=0)
        up, down = topics.frame_topics(topics.CC, topics.HUB)
        self._ups = [replace(up, key=p + up.key, sender=p + up.sender) for p in prefixes]
        self._clocks = [Topic(p + topics.CLOCK.key, p + topics.GRID) for p in prefixes]
        self.publishes = [replace(down, key=p + down.key, receiver=p + topics.CC) for p in prefixes]
        self.subscribes = [*self._clocks, *self._ups]
        self.wake_ns: int | None = self._timing.at(spec.first_period, 1)
        self._round = 0

    def act(self, now_ns: int, inbox: Sequence[Packet]) -> Packet:
        timing, (period, slot) = self._timing, self._timing.locate(now_ns)
        received = {key: vector for packet in inbox for key, vector in packet.items()}
        if slot == 1:
            tick = self._tick(received)
            if tick.state != Clock.RUN:
                wake = max(timing.nearest_period(tick.next_time_s), period + 1)
                self.wake_ns = timing.at(wake, 1) if tick.state == Clock.IDLE else None
                return {}
            self._round = tick.round
        frames = {}
        for k, topic in enumerate(self._ups):
            if topic.key in received:
                message = FrameMessage.decode(topic, received[topic.key])
                frames[k] = Frame.received(message.kind, message.number, message.parts, topic.key)
        turn = self._method.turn(self._round, None, frames)
        done = turn.done or slot + 2 >= timing.slot_count
        self.wake_ns = timing.at(period + 1, 1) if done else timing.at(period, slot + 2)
        return {
            self.publishes[k].key: FrameMessage(
                self._round, frame.kind, frame.number, frame.parts
            ).encode(now_ns)
            for k, frame in turn.frames.items()
        }

    def _tick(self, received: Packet) -> Tick:
        ticks = {
            topic.key: Tick.decode(received[topic.key])
            for topic in self._clocks
            if topic.key in received
        }
        if len(ticks) < len(self._clocks) or len({tick[:2] for tick in ticks.values()}) > 1:
            told = ", ".join(
                f"{key} is in round {tick.round} ({tick.state.name.lower()})"
                for key, tick in ticks.items()
            )
            raise MessageError(
                f"hub: the feeders' clocks do not agree: {told or 'none was published'}"
            )
        return next(iter(ticks.values()))
