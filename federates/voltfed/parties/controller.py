"""What the CC and an RC share as parties: the clock, the measurements and the slots."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from voltfed.arrays import Floats
from voltfed.control.frames import PARENT, Frame, Iteration, Method, Turn, bounded
from voltfed.control.linear import ModelVoltages
from voltfed.control.measurement import Measurement
from voltfed.control.optimiser.area import AreaModel
from voltfed.control.optimiser.coordinator import Coordinator
from voltfed.control.optimiser.tracking_site import TrackingSite
from voltfed.control.settings import Settings
from voltfed.errors import MessageError
from voltfed.network.area import Area
from voltfed.parties.boundaries import Boundaries
from voltfed.parties.estimating import Estimating
from voltfed.parties.readings import Readings
from voltfed.parties.spec import ControllerSpec
from voltfed.protocol import topics
from voltfed.protocol.messages import (
    Duals,
    FrameMessage,
    Setpoints,
    Status,
    Tick,
    Values,
)
from voltfed.protocol.party import Impairment, Packet, Topic
from voltfed.protocol.planning import StoragePlan
from voltfed.protocol.timing import Clock
from voltfed.units import NS_PER_S

Pairs = Sequence[tuple[Topic, Topic]]
"""For each peer, the topic that is sent to it and the one that is read from it."""


class Controller(ABC):
    """`parent` names the controller above it, and `depth` counts those between it and the CC.
    `primal_dual` makes its side of the paper's algorithm."""

    def __init__(
        self, spec: ControllerSpec, primal_dual: Callable[[Area, Settings, Floats], Method],
        parent: str | None, depth: int, model: Pairs,
    ) -> None:  # fmt: skip
        area, settings = spec.area, spec.settings
        self.name, self._timing, self._stepped = spec.name, spec.timing, area.stepped
        self.first_slot = 2 - depth % 2
        if settings.method == "newton":
            owner = TrackingSite(AreaModel(area, spec.problem, settings, spec.under_hub))
            method: Method = Coordinator(
                owner, settings, len(area.children), depth + spec.under_hub
            )
        else:
            method = primal_dual(area, settings, spec.stiffness)
        self._method = method
        self._frames = {
            k: topics.frame_topics(name, self.name)[::-1] for k, name in enumerate(area.children)
        }
        if parent:
            self._frames[PARENT] = topics.frame_topics(self.name, parent)
        self._topics = own = topics.AreaTopics(area, needs_flows=settings.gradient == "improved")
        self._readings = Readings(spec.area, spec.fleet, own)
        self._model = ModelVoltages(spec.area) if spec.settings.voltages == "model" else None
        self._model_topics = model if self._model else []
        pairs = [*self._frames.values(), *self._model_topics]
        self._boundaries = Boundaries(area)
        self.publishes = [*own.answers, *self._boundaries.topics, *(sent for sent, _ in pairs)]
        self.subscribes = [topics.CLOCK, *own.measurements, *(read for _, read in pairs)]
        self._estimating = Estimating(spec, own.estimates)
        self.publishes += self._estimating.publishes
        self.subscribes += self._estimating.subscribes
        self._heard: dict[int, Frame] = {}
        """The frames that the method has not been given yet."""
        self.impairment = Impairment(spec.faults, spec.seed)
        self.wake_ns: int | None = self._timing.at(spec.first_period, self.first_slot)
        self._peers = {read.key: (peer, read) for peer, (_, read) in self._frames.items()}
        self._round = 0
        self._iterations: list[Iteration] = []
        self._measurement: Measurement | None = None
        if spec.duals is not None:
            method.restore(spec.duals, spec.others_active)

    @abstractmethod
    def _exchange_model(
        self, model: ModelVoltages, measurement: Measurement, received: list[Floats], step: int
    ) -> tuple[list[Floats], Floats | None]:
        """In a controller's `step`-th slot: what to send each peer, and its squared voltages."""

    def act(self, now_ns: int, inbox: Sequence[Packet]) -> Packet:
        timing = self._timing
        period, slot = timing.locate(now_ns)
        if slot == self.first_slot and not self._running(inbox, period):
            return {}
        self._heard |= self._receive(inbox)
        out: Packet = {}
        done = False
        if self._measure(inbox, slot, now_ns, out):
            frames, self._heard = self._heard, {}
            turn = self._method.turn(self._round, self._measurement, frames)
            self._publish(turn, now_ns, out)
            done = turn.done and timing.lock_step
        if done or slot + 2 >= timing.slot_count:
            out[self._topics.duals.key] = Duals(self._round, self._method.duals).encode(now_ns)
            out |= self._boundaries.packet(self._round, self._measurement, now_ns)
            if self._iterations:
                log, self._iterations = bounded(np.array(self._iterations, float)), []
                out[topics.ITERATIONS.key] = Values(self._round, log).encode(now_ns)
            self.wake_ns = timing.at(period + 1, self.first_slot)
        else:
            self.wake_ns = timing.at(period, slot + 2)
        return out

    def _publish(self, turn: Turn, now_ns: int, out: Packet) -> None:
        round, own = self._round, self._topics
        self._boundaries.note(turn)
        for peer, frame in turn.frames.items():
            message = FrameMessage(round, frame.kind, frame.number, frame.parts)
            out[self._frames[peer][0].key] = bounded(message.encode(now_ns))
        if turn.setpoints is not None:
            out[own.setpoints.key] = Setpoints(round, turn.setpoints).encode(now_ns)
        if turn.positions is not None and self._stepped:
            pairs = zip(self._stepped, turn.positions.tolist(), strict=True)
            values = np.array([each.values[int(position)] for each, position in pairs])
            out[own.commands.key] = Values(round, values).encode(now_ns)
        if turn.verdict is not None and self.name == topics.CC:
            out[topics.STATUS.key] = Status(round, turn.verdict, turn.judged_round).encode(now_ns)
        if self.name == topics.CC:
            self._iterations += turn.iterations
        if record := turn.record:
            out[own.prices.key] = Values(round, record.prices).encode(now_ns)
            out[own.multipliers.key] = Values(round, record.multipliers).encode(now_ns)
            if record.plan:
                out[own.plan.key] = StoragePlan(round, *record.plan).encode(now_ns)

    def _running(self, packets: Sequence[Packet], period: int) -> bool:
        """Read the clock. If this period has no round, sleep until the next one or stop."""
        clock = topics.CLOCK
        vector = next((packet[clock.key] for packet in packets if clock.key in packet), None)
        if vector is None:
            time_s = self._timing.at(period, 0) / NS_PER_S
            raise MessageError(f"{self.name}: {clock.key} was not published at {time_s:g} s")
        round, state, next_time_s = Tick.decode(vector)
        if state == Clock.RUN:
            if round <= self._round:
                raise MessageError(f"{clock.key} is stale: round {round} follows {self._round}")
            self._round = round
            return True
        wake = max(self._timing.nearest_period(next_time_s), period + 1)
        self.wake_ns = self._timing.at(wake, self.first_slot) if state == Clock.IDLE else None
        return False

    def _receive(self, packets: Sequence[Packet]) -> dict[int, Frame]:
        """Take measurements in, and return each peer's newest frame."""
        frames: dict[int, Frame] = {}
        for packet in packets:
            self._readings.take(packet)
            for key in packet.keys() & self._peers.keys():
                peer, topic = self._peers[key]
                message = FrameMessage.decode(topic, packet[key])
                if message.round > self._round:
                    raise MessageError(
                        f"{key} is stamped round {message.round}, which has not begun"
                    )
                frame = Frame.received(message.kind, message.number, message.parts, key)
                if peer not in frames or frame.number >= frames[peer].number:
                    frames[peer] = frame
        return frames

    def _measure(self, packets: Sequence[Packet], slot: int, now_ns: int, out: Packet) -> bool:
        """Bring the measurement up to date. False while it is being worked out."""
        latest = self._readings.latest
        if self._timing.lock_step and (latest is None or latest.round != self._round):
            raise MessageError(f"{self._topics.devices.key} of round {self._round} did not arrive")
        is_ready, latest = self._estimating.turn(latest, packets, now_ns, out)
        if not is_ready:
            return False
        step = (slot - 1) // 2
        if self._model is None or latest is None:
            self._measurement = latest
        elif step < 2:
            received = [
                self._of_this_round(topic, packet[topic.key])
                for _, topic in self._model_topics
                for packet in packets
                if topic.key in packet
            ]
            sent, v_squared = self._exchange_model(self._model, latest, received, step)
            for (topic, _), values in zip(self._model_topics, sent, strict=False):
                out[topic.key] = Values(self._round, values).encode(now_ns)
            if v_squared is not None:
                self._measurement = replace(latest, v_squared=v_squared)
            return step == 1
        return True

    def _of_this_round(self, topic: Topic, vector: Floats) -> Floats:
        stamp, body = Values.decode(topic, vector)
        if stamp != self._round:
            raise MessageError(f"{topic.key} is stamped round {stamp}, not {self._round}")
        return body
