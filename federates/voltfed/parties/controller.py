"""What the CC and an RC share as parties: the clock, the measurements and the slots."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace

from voltfed.arrays import Floats
from voltfed.control.frames import Frame, Method
from voltfed.control.linear import ModelVoltages
from voltfed.control.measurement import Measurement
from voltfed.errors import MessageError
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
from voltfed.protocol.timing import Clock
from voltfed.units import NS_PER_S

Pairs = Sequence[tuple[Topic, Topic]]
"""For each peer, the topic that is sent to it and the one that is read from it."""


class Controller(ABC):
    first_slot: int

    def __init__(self, spec: ControllerSpec, method: Method, frames: Pairs, model: Pairs) -> None:
        self.name, self._timing = spec.name, spec.timing
        self._method, self._frames = method, frames
        self._topics = own = topics.AreaTopics(spec.area)
        if spec.settings.gradient == "improved":
            own.flows = replace(own.flows, optional=False)
        self._readings = Readings(spec.area, spec.fleet, own)
        self._model = ModelVoltages(spec.area) if spec.settings.voltages == "model" else None
        self._model_topics = model if self._model else []
        pairs = [*frames, *self._model_topics]
        self.publishes = [*own.answers, *(sent for sent, _ in pairs)]
        self.subscribes = [topics.CLOCK, *own.measurements, *(read for _, read in pairs)]
        self.impairment = Impairment(spec.faults, spec.seed)
        self.wake_ns: int | None = self._timing.at(spec.first_period, self.first_slot)
        self._peers = {read.key: (peer, read) for peer, (_, read) in enumerate(frames)}
        self._round = 0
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
        frames = self._receive(inbox)
        out: Packet = {}
        done = False
        if self._measure(inbox, slot, now_ns, out):
            turn = self._method.turn(self._round, self._measurement, frames)
            for peer, frame in turn.frames.items():
                message = FrameMessage(self._round, frame.kind, frame.number, frame.parts)
                out[self._frames[peer][0].key] = message.encode(now_ns)
            if turn.setpoints is not None:
                setpoints = Setpoints(self._round, turn.setpoints)
                out[self._topics.setpoints.key] = setpoints.encode(now_ns)
            if turn.verdict is not None and self.name == topics.CC:
                status = Status(self._round, turn.verdict, turn.judged_round)
                out[topics.STATUS.key] = status.encode(now_ns)
            done = turn.done and timing.lock_step
        if done or slot + 2 >= timing.slot_count:
            out[self._topics.duals.key] = Duals(self._round, self._method.duals).encode(now_ns)
            self.wake_ns = timing.at(period + 1, self.first_slot)
        else:
            self.wake_ns = timing.at(period, slot + 2)
        return out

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
        """Bring the measurement up to date. False while model voltages are being worked out."""
        latest = self._readings.latest
        if self._timing.lock_step and (latest is None or latest.round != self._round):
            raise MessageError(f"{self._topics.devices.key} of round {self._round} did not arrive")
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
