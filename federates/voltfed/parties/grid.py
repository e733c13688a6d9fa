"""The grid as a party: it keeps the clock, solves each round and reports the run."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from voltfed.arrays import Checkpoint
from voltfed.errors import InputError, MessageError, RunError, VoltfedError
from voltfed.opendss.diagnosis import fault_in_model
from voltfed.parties.publisher import Publisher
from voltfed.parties.reporter import Reporter
from voltfed.plant.plant import Plant
from voltfed.plant.tap_blocking import TapBlocking
from voltfed.protocol import topics
from voltfed.protocol.messages import (
    Duals,
    Setpoints,
    Status,
    Tick,
    Values,
)
from voltfed.protocol.party import Impairment, LinkFault, Packet
from voltfed.protocol.stamps import sent_at_s
from voltfed.protocol.timing import Clock, Timing
from voltfed.units import NS_PER_S
from voltfed.verdict import Verdict

MOST_DIVERGED = 12
"""Power flows in a row that may diverge while the controllers back off."""


@dataclass(frozen=True)
class GridSettings:
    timing: Timing
    steps: int = 1
    max_rounds: int = 50
    """Of a snapshot."""
    checkpoint_steps: int = 96
    faults: tuple[LinkFault, ...] = ()
    seed: int = 0
    controlled: bool = True
    """False where there are no controllers, and each change needs one power flow."""
    first_step: int = 0
    """The plant's load step that is this run's step 0."""
    every_step: bool = False
    """Each load step counts as a change: under a hub, another feeder may have changed."""


class Grid:
    """Wakes at the start of a period: applies set-points, moves time on, solves and publishes.

    Once the CC has judged the present conditions, it sleeps until the next load step or event.
    """

    name = topics.GRID

    def __init__(
        self,
        plant: Plant,
        publisher: Publisher,
        reporter: Reporter,
        settings: GridSettings,
        checkpoint: Checkpoint | None = None,
        blocking: TapBlocking | None = None,
    ) -> None:
        self.plant, self._publisher, self._reporter = plant, publisher, reporter
        self._blocking = blocking
        self._settings, self._timing = settings, settings.timing
        self.publishes = [topics.CLOCK, *(t for own in publisher.topics for t in own.measurements)]
        self.subscribes = []
        if settings.controlled:
            answers = (t for own in publisher.topics for t in own.answers)
            self.subscribes = [topics.STATUS, topics.ITERATIONS, *answers]
        self.impairment = Impairment(settings.faults, settings.seed)
        self.poll_ns: int | None = None
        """If set, the grid never sleeps longer than this, and a snapshot lasts `max_rounds`
        periods: outside signals may change at any time."""
        self.before_solve: Callable[[], None] | None = None
        """Called at each wake but the last, once the plant has been brought to that time."""
        self.solved = False
        self._step = self._saved_step = self._diverged = self._published = self._woke_ns = 0
        self._verdict = Verdict.RUNNING
        self._applied = [(0, 0)] * len(publisher.topics)
        self._asked: dict[int, Setpoints] = {}
        self._newest = [(0, 0.0)] * len(publisher.topics)
        """The stamps of each area's newest set-points. A late link can bring older ones after."""
        self._commands: dict[int, Values] = {}
        self._offset_ns = settings.first_step * plant.step_ns
        self.wake_ns: int | None = 0
        if checkpoint is not None:
            self._resume(checkpoint)
        reporter.start()

    @property
    def rounds(self) -> int:
        return self._reporter.rounds

    @property
    def reporter(self) -> Reporter:
        return self._reporter

    @property
    def publisher(self) -> Publisher:
        return self._publisher

    @property
    def settings(self) -> GridSettings:
        return self._settings

    def act(self, now_ns: int, inbox: Sequence[Packet]) -> Packet:
        self._receive(inbox)
        if not self._advance(now_ns):
            self._reporter.finish()
            self.wake_ns = None
            return self._clock(now_ns, Clock.STOP, now_ns)
        if self.before_solve:
            self.before_solve()
        fault_ns, self._woke_ns = self._publisher.meters.next_change_ns(self._woke_ns), now_ns
        self.plant.changed |= fault_ns is not None and fault_ns <= now_ns
        if self._verdict != Verdict.RUNNING and not self.plant.changed:
            self.wake_ns = self._next_change_ns(now_ns)
            return self._clock(now_ns, Clock.IDLE, self.wake_ns)
        out = self._solve(now_ns)
        self._published = round = self._reporter.rounds
        if not self._timing.lock_step:
            out = self._publisher.conditions
        self.wake_ns = now_ns + self._timing.period_ns
        readings = self._publisher.read(round, now_ns, self.solved, self._applied)
        return {**out, **readings, **self._clock(now_ns, Clock.RUN, self.wake_ns)}

    def _clock(self, now_ns: int, state: Clock, next_ns: int) -> Packet:
        tick = Tick(self._reporter.rounds, state, next_ns / NS_PER_S)
        return {topics.CLOCK.key: tick.encode(now_ns)}

    def _receive(self, packets: Sequence[Packet]) -> None:
        """Take the CC's verdict and the duals, and keep the newest set-points."""
        self._asked = {}
        for packet in packets:
            self._reporter.take_results(packet)
            if topics.STATUS.key in packet:
                status = Status.decode(packet[topics.STATUS.key])
                self._check_stamp(topics.STATUS, status.round)
                if status.judged_round >= self._publisher.conditions_round and self.solved:
                    self._verdict = status.verdict
            for k, own in enumerate(self._publisher.topics):
                if own.duals.key in packet:
                    duals = Duals.decode(own.duals, packet[own.duals.key])
                    self._check_stamp(own.duals, duals.round)
                    self._reporter.take_duals(self._publisher.shares[k], duals.sides)
                if own.setpoints.key in packet:
                    asked = Setpoints.decode(own.setpoints, packet[own.setpoints.key])
                    self._check_stamp(own.setpoints, asked.round)
                    sent_s = sent_at_s(packet[own.setpoints.key])
                    if (asked.round, sent_s) > self._newest[k]:
                        self._asked[k], self._newest[k] = asked, (asked.round, sent_s)
                        self._take_positions(k, packet)

    def _take_positions(self, k: int, packet: Packet) -> None:
        topic = self._publisher.topics[k].commands
        if topic.key in packet:
            self._commands[k] = Values.decode(topic, packet[topic.key])
            self._check_stamp(topic, self._commands[k].round)

    def _check_stamp(self, topic: topics.Topic, stamp: int) -> None:
        if stamp > self._published or (stamp < self._published and self._timing.lock_step):
            raise MessageError(
                f"{topic.key} is stamped round {stamp}, but the last round was {self._published}"
            )

    def _actuate(self) -> None:
        """Set-points that come with a final verdict are left: the last power flow stands."""
        if self._asked and (self._verdict == Verdict.RUNNING or not self._timing.lock_step):
            setpoints = self.plant.setpoints.copy()
            positions = np.full(len(self.plant.stepped), np.nan)
            for k, (stamp, values) in self._asked.items():
                share = self._publisher.shares[k]
                setpoints[share.devices] = values
                if k in self._commands and self._commands[k].round == stamp:
                    positions[share.stepped] = self._commands[k].values
                self._applied[k] = self._reporter.rounds + 1, stamp
            self.plant.actuate(setpoints)
            if positions.size:
                self.plant.decided.command(positions)
        self._asked = {}

    def _advance(self, now_ns: int) -> bool:
        """Close the load steps that have ended, and bring the plant to now. False at the end."""
        plant, settings, reporter = self.plant, self._settings, self._reporter
        if not plant.step_ns:
            settled = self._verdict != Verdict.RUNNING and not plant.changed and not self.poll_ns
            if settled or now_ns >= settings.max_rounds * self._timing.period_ns:
                self._close_step()
                return False
        while plant.step_ns and now_ns >= (end_ns := (self._step + 1) * plant.step_ns):
            if plant.changed and not reporter.step_has_round:
                self._solve(end_ns - plant.step_ns)
            self._close_step()
            self._step += 1
            if self._step == settings.steps:
                return False
            last = now_ns < end_ns + plant.step_ns
            if last:
                self._actuate()
            self._enter(end_ns)
            plant.changed |= settings.every_step
            if (
                last
                and plant.changed
                and self._step - self._saved_step >= settings.checkpoint_steps
            ):
                self._save(now_ns)
        if plant.step_ns:
            self._enter(now_ns)
        self._actuate()
        return True

    def _enter(self, time_ns: int) -> None:
        self.plant.enter(self._step + self._settings.first_step, time_ns + self._offset_ns)

    def _close_step(self) -> None:
        if not self.solved:
            raise self._failure()
        if (blocking := self._blocking) and self._reporter.step_has_round:
            blocking.review()
        self._reporter.step(self._step, self._verdict, blocking.held_back if blocking else ())

    def _solve(self, time_ns: int) -> Packet:
        """One round. Returns the conditions, if they have changed."""
        plant = self.plant
        if self._blocking:
            self._blocking.follow(self._reporter.duals, self._step)
        self.solved = plant.solve()
        self._reporter.round(self._step, time_ns, self.solved)
        self._diverged = 0 if self.solved else self._diverged + 1
        patience = MOST_DIVERGED * (1 if self._timing.lock_step else 30)
        if self._diverged > patience * self._settings.controlled:
            raise self._failure()
        self._verdict = Verdict.RUNNING if self._settings.controlled else Verdict.CONVERGED
        if not plant.changed and self._publisher.conditions_round <= self._published:
            return {}
        plant.changed = False
        return self._publisher.note_change(self._reporter.rounds, time_ns)

    def _failure(self) -> VoltfedError:
        """Why there is no power flow."""
        circuit = self.plant.circuit
        when = f" in load step {self._step}" if self.plant.step_ns else ""
        if cause := circuit.solver.error or fault_in_model(circuit.dss):
            return InputError(f"OpenDSS cannot solve {circuit.feeder.name}{when}: {cause}")
        after = ", even with the devices backed off" if self.plant.controlled else ""
        return RunError(
            f"the power flow of {circuit.feeder.name} diverges{when}{after}: the load "
            "or the generation is more than the feeder can carry (see feeder.load_scale)"
        )

    def _next_change_ns(self, now_ns: int) -> int:
        event_ns = self.plant.next_event_ns
        times = [event_ns and event_ns - self._offset_ns, self.poll_ns and now_ns + self.poll_ns]
        times += [
            (self._step + 1) * self.plant.step_ns,
            self._publisher.meters.next_change_ns(now_ns),
        ]
        return self._timing.at(self._timing.first_period_from(min(t for t in times if t)), 0)

    def _save(self, now_ns: int) -> None:
        state = {
            "step": np.array(self._step),
            "period": np.array(self._timing.locate(now_ns)[0]),
            **self.plant.state(),
            **self._reporter.state(),
            **self._publisher.meters.state(),
        }
        self._reporter.checkpoint(state)
        self._resume(state)

    def _resume(self, state: Checkpoint) -> None:
        self._step = self._saved_step = self._publisher.saved_step = int(state["step"])
        self.wake_ns = self._timing.at(int(state["period"]), 0)
        self.plant.restore(state)
        self._reporter.restore(state)
        self._publisher.meters.restore(state)
