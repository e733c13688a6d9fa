"""What the CC and an RC share as parties: the clock, the measurements and the slots."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

from voltfed.arrays import Floats
from voltfed.control.frames import Frame, Method
from voltfed.control.linear import ModelVoltages
from voltfed.control.measurement import Measurement
from voltfed.cosim import topics
from voltfed.cosim.links import Links
from voltfed.cosim.party import NS_PER_S, Packet, Topic
from voltfed.cosim.readings import Readings
from voltfed.cosim.timing import Clock
from voltfed.errors import MessageError

if TYPE_CHECKING:
    from voltfed.cosim.spec import ControllerSpec

Pairs = Sequence[tuple[Topic, Topic]]
"""For each peer, the topic that is sent to it and the one that is read from it."""


class Controller(ABC):
    first_slot: int

    def __init__(self, spec: "ControllerSpec", method: Method, frames: Pairs, model: Pairs) -> None:
        self.name, self._timing = spec.name, spec.timing
        self._method, self._frames = method, frames
        self._topics = own = topics.AreaTopics(spec.area)
        if spec.settings.gradient == "improved":
            own.flows = replace(own.flows, optional=False)
        self._readings = Readings(spec.area, spec.fleet, own)
        self._model = ModelVoltages(spec.area) if spec.settings.voltages == "model" else None
        self._model_topics = model if self._model else []
        pairs = [*frames, *self._model_topics]
        self.publishes = [own.setpoints, own.duals, *(sent for sent, _ in pairs)]
        self.subscribes = [topics.CLOCK, *own.measurements, *(read for _, read in pairs)]
        self._links = Links(self.name, self.subscribes, spec.faults, spec.seed)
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
        packets = self._links.deliver(now_ns, inbox)
        if slot == self.first_slot and not self._running(packets, period):
            return {}
        frames = self._receive(packets)
        out: Packet = {}
        done = False
        if self._measure(packets, slot, now_ns, out):
            turn = self._method.turn(self._round, self._measurement, frames)
            for peer, frame in turn.frames.items():
                out[self._frames[peer][0].key] = topics.encode_frame(self._round, now_ns, frame)
            if turn.setpoints is not None:
                out[self._topics.setpoints.key] = topics.stamped(
                    self._round, now_ns, turn.setpoints
                )
            if turn.verdict is not None and self.name == topics.CC:
                status = (turn.verdict, turn.judged_round)
                out[topics.STATUS.key] = topics.stamped(self._round, now_ns, status)
            done = turn.done and timing.lock_step
        if done or slot + 2 >= timing.slots:
            out[self._topics.duals.key] = topics.stamped(self._round, now_ns, self._method.duals)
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
        round, body = topics.unstamp(clock, vector)
        state, next_time_s = body.tolist()
        state = topics.whole(clock, "state", state, len(Clock))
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
                stamp, body = topics.unstamp(topic, packet[key])
                if stamp > self._round:
                    raise MessageError(f"{key} is stamped round {stamp}, which has not begun")
                frame = topics.decode_frame(topic, body)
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
                out[topic.key] = topics.stamped(self._round, now_ns, values)
            if v_squared is not None:
                self._measurement = replace(latest, v_squared=v_squared)
            return step == 1
        return True

    def _of_this_round(self, topic: Topic, vector: Floats) -> Floats:
        stamp, body = topics.unstamp(topic, vector)
        if stamp != self._round:
            raise MessageError(f"{topic.key} is stamped round {stamp}, not {self._round}")
        return body
