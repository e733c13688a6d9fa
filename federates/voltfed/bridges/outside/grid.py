"""The party that stands in the grid's place, between the controllers and an outside grid."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from voltfed.arrays import Checkpoint, Complexes
from voltfed.bridges.outside.charges import Charges
from voltfed.bridges.outside.commands import Commands
from voltfed.bridges.outside.correction import Correction
from voltfed.bridges.outside.follower import Follower, ReadingRecord
from voltfed.bridges.outside.gear import Gear
from voltfed.bridges.outside.history import History, Solve
from voltfed.bridges.outside.measurements import Measurements
from voltfed.bridges.outside.revision import Revision
from voltfed.bridges.outside.wiring import Wiring
from voltfed.bridges.signals.signal import Payload, Signal
from voltfed.errors import MessageError, RunError
from voltfed.network.area import Area
from voltfed.parties.grid import Grid
from voltfed.protocol import topics
from voltfed.protocol.messages import Tick
from voltfed.protocol.party import Packet
from voltfed.protocol.stamps import HEADER
from voltfed.protocol.timing import Clock
from voltfed.units import NS_PER_S

SETTLED_PU = 5e-6
"""A reading this near the prediction needs no new round. It is worth 0.05% of the cost of mending
a violation of 0.02 pu."""


class Bridge:
    """Wraps `model`, an ordinary Grid on our own model of the outside grid, whose Observer is
    `history`. The model's clock is kept at the outside power flow that a command sent now would
    reach, so the controllers prepare set-points for that one, at their own pace.

    A round's commands leave half a slot after the round, or if they are held, half a slot before
    the grid's next power flow. No grid solves at just those times, so it is always clear which of
    its power flows had them.

    `area` is the whole feeder. From a `checkpoint`, the bridge joins in at that load step.
    """

    name = topics.GRID

    def __init__(
        self,
        model: Grid,
        history: History,
        wiring: Wiring,
        gear: Gear,
        area: Area,
        on_reading: Callable[[ReadingRecord], None],
        checkpoint: Checkpoint | None = None,
    ) -> None:
        self.model, self._history, self._gear, self.wiring = model, history, gear, wiring
        self.publishes, self.subscribes = model.publishes, model.subscribes
        self.impairment = model.impairment
        self._plant = plant = model.plant
        self._timing, self._pace = model.settings.timing, wiring.pace
        steps, most_rounds = model.settings.steps, model.settings.max_rounds
        self._end_ns = steps * plant.step_ns or most_rounds * self._timing.period_ns
        """On the model's clock."""
        feeder = plant.circuit.feeder
        rated_kva = plant.circuit.ratings.kw + 1j * plant.circuit.ratings.kvar
        self._correction = correction = Correction(plant, area, wiring, gear)
        self._charges = Charges(plant)
        self.measurements = Measurements(wiring, feeder.base_v, float(abs(rated_kva).sum()))
        history.revise = revision = Revision(model, area.monitors, wiring.sensors, correction, gear)

        def after_reading(record: ReadingRecord) -> None:
            revision.note_meters(record.time_s)
            on_reading(record)

        self._first_ns = int(checkpoint["step"]) * plant.step_ns if checkpoint else 0
        """The grid's earlier power flows belong to the run that was stopped."""
        self._follower = Follower(
            wiring, self.measurements, history, correction, gear, self._charges, self._first_ns,
            after_reading,
        )  # fmt: skip
        self._commands = Commands(wiring.commands, plant.circuit.ratings.pmpp_kw[plant.devices])
        self._settled_pu = max(SETTLED_PU, 2 * wiring.noise_pu)
        self.departed: Callable[[], list[str]] = list
        """Names those of the grid's federates that have left."""
        self.outbox: list[tuple[Signal, Payload]] = []
        """The commands to send now."""
        self._due: dict[Signal, Payload] = {}
        """The newest commands that have not left."""
        self._leaves_ns = 0
        """When they will."""
        self._period_ns: int | None = model.wake_ns
        """When its next period begins."""
        self._inbox: list[Packet] = []
        self._unsent: Packet = {}
        self._looked_ns, self._step = model.wake_ns or 0, -1
        self._idle = False
        """The controllers have judged the model's last round."""
        self.wake_ns = model.wake_ns
        plant.adjust, history.state = self._corrected, self._state
        if checkpoint and "bridge_amps" in checkpoint:
            correction.restore(checkpoint)
            self._commands.restore(checkpoint)
        if plant.step_ns:
            ahead_ns = 2 * max(self._pace.period_ns, self._timing.period_ns) + self._pace.lag_ns
            model.reporter.steps_kept += ahead_ns // plant.step_ns
        plant.notices.append(
            f"The grid was another federate, with {len(wiring.sensors.names)} measured voltages. "
            "The other voltages, the loading and the losses are estimates."
        )
        model.poll_ns = self._timing.period_ns  # so that a snapshot lasts until we end it

    def _corrected(self, v_pu: Complexes) -> Complexes:
        correction = self._correction
        correction_pu = correction.shown_pu(tuple(self._plant.circuit.switchgear.moved.values()))
        self._gear.is_moving = correction.switches.is_moving = False
        self._history.unrecorded = partial(self._described, v_pu.copy(), correction_pu)
        self.model.publisher.estimate = correction.sigma_pu, correction.amps_error
        return v_pu + correction_pu

    def _described(self, v_pu: Complexes, correction_pu: Complexes) -> Solve:
        """The model's last power flow."""
        plant, circuit = self._plant, self._plant.circuit
        return Solve(
            v_pu=v_pu,
            head_kva=circuit.head_kva(),
            moved=tuple(circuit.switchgear.moved.values()),
            positions=self._gear.positions(),
            opened=circuit.switchgear.opened(),
            powers=plant.if_supplied(),
            is_set=np.isin(np.arange(len(circuit.names)), plant.devices) & plant.controlled,
            energy_kwh=self._charges.counted_kwh(),
            correction_pu=correction_pu,
            commands=self._commands.batches,
        )

    def _state(self) -> Checkpoint:
        """The period is the federation's own, which is behind the model's."""
        period = np.array(self._timing.locate(self._looked_ns)[0])
        return {"period": period, **self._correction.state(), **self._commands.state()}

    def act(self, now_ns: int, inbox: Sequence[Packet]) -> Packet:
        self._inbox += inbox
        self._look(now_ns)
        self.outbox = []
        if now_ns >= self._leaves_ns:
            self.outbox, self._due = list(self._due.items()), {}
        out = self._begin_period(now_ns) if now_ns == self._period_ns else {}
        self.wake_ns = self._period_ns
        if self._due and self.wake_ns is not None:
            self.wake_ns = min(self.wake_ns, self._leaves_ns)
        return out

    def _begin_period(self, now_ns: int) -> Packet:
        timing = self._timing
        if self._is_over(now_ns):
            return self._finish(now_ns)
        if not self._plan(now_ns):
            # What is published at a time can be read only after it.
            look_ns = timing.first_period_from(self._pace.next_solve_ns(now_ns - 1) + 1)
            self._period_ns = timing.at(look_ns, 0)
            return self._tick(now_ns, Clock.IDLE, self._period_ns)
        self._period_ns = now_ns + timing.period_ns
        out, self._unsent = self._unsent, {}
        restamped = {key: vector.copy() for key, vector in out.items()}
        for vector in restamped.values():
            vector[HEADER.index("time_s")] = now_ns / NS_PER_S
        return restamped | self._tick(now_ns, Clock.RUN, self._period_ns)

    def _tick(self, now_ns: int, state: Clock, next_ns: int) -> Packet:
        return {topics.CLOCK.key: Tick(self.model.rounds, state, next_ns / NS_PER_S).encode(now_ns)}

    def _look(self, now_ns: int) -> None:
        """Take in what the grid has published since the last wake."""
        follower, scheduled_ns = self._follower, self._pace.last_solve_ns(now_ns)
        solved_ns, scheduled = max(scheduled_ns, self._looked_ns), scheduled_ns >= self._looked_ns
        self._looked_ns, spoke = now_ns, bool(self.measurements.fresh)
        step_ns = self._plant.step_ns
        if step_ns and solved_ns >= self._end_ns:
            self.measurements.fresh = []
            return
        if self._first_ns and (solved_ns < self._first_ns or not self._history.has_begun):
            self.measurements.fresh = self.measurements.fresh if self._pace.on_change else []
            return
        # Until the grid is first heard, the model keeps pace with it, under no control.
        if self._is_waiting and (step := step_ns and solved_ns // step_ns) > self._step:
            self._step = step
            self._advance(solved_ns, [])
            if not self.model.solved:
                raise RunError(
                    "the model's own power flow diverges with no control, so the grid's first "
                    "reading cannot be compared with it; check [feeder] and its load_scale"
                )
        if not now_ns:
            return
        follower.read(solved_ns, scheduled)
        self._history.release(now_ns)
        if scheduled and not spoke and (gone := self.departed()) and not self._has_done_enough():
            raise RunError(
                f"{', '.join(gone)} left before the run was over: "
                f"its power flow at {solved_ns / NS_PER_S:g} s did not come"
            )
        if overdue := follower.overdue(now_ns, at_end=False):
            raise MessageError(overdue)

    @property
    def _is_waiting(self) -> bool:
        """For the grid's first reading. A resumed run has had that."""
        return self._follower.answered is None and not self._first_ns

    def _has_done_enough(self) -> bool:
        """A grid may leave once it has been heard in the last load step."""
        step_ns, heard_ns = self._plant.step_ns, self.measurements.heard_ns.values()
        return bool(step_ns) and max(heard_ns, default=-1) > self._end_ns - step_ns

    def _advance(self, time_ns: int, inbox: Sequence[Packet]) -> bool:
        """Wake the model at a time of its own. True if it has solved a round."""
        out = self.model.act(min(time_ns, self._end_ns - 1), inbox)
        self._idle = Tick.decode(out.pop(topics.CLOCK.key)).state != Clock.RUN
        self._unsent |= out
        return not self._idle

    def _plan(self, now_ns: int) -> bool:
        """Let the controllers work towards the next power flow that their commands can reach."""
        plant, pace = self._plant, self._pace
        reached_ns = pace.next_solve_ns(now_ns) + pace.lag_ns
        if self._is_waiting or self._is_spent(reached_ns):
            return False
        inbox, self._inbox = self._inbox, []
        if not self._advance(reached_ns, inbox):
            if self._is_predicted():
                return False
            plant.changed = True
            self._advance(reached_ns, [])
        if self.model.solved:
            half_slot_ns = self._timing.at(0, 1) // 2
            sent_ns = max(now_ns, pace.next_solve_ns(now_ns) - 2 * half_slot_ns)
            sent_ns = sent_ns if pace.hold else now_ns
            self._leaves_ns = sent_ns + half_slot_ns
            if plant.controlled:
                preferred = plant.fleet.state.preferred
                self._due |= self._commands.changes(plant.setpoints, preferred, self._gear.values())
            latest = self._history.latest
            latest.shown_from_ns = sent_ns + 1 + pace.lag_ns
            latest.commands = self._commands.batches
        return True

    def _is_spent(self, reached_ns: int) -> bool:
        """No further round could count."""
        if self._plant.step_ns:
            return reached_ns >= self._end_ns
        return self.model.rounds >= self.model.settings.max_rounds

    def _is_predicted(self) -> bool:
        """Whether the controllers' last round had the correction that the readings now give."""
        latest = self._history.latest
        gap_pu = self._correction.shown_pu(latest.moved) - latest.correction_pu
        is_moving = self._gear.is_moving or self._correction.switches.is_moving
        return not is_moving and abs(gap_pu).max() <= self._settled_pu

    def _is_over(self, now_ns: int) -> bool:
        if self._plant.step_ns:
            return self._pace.next_solve_ns(now_ns - 1) >= self._end_ns
        if not self._follower.confirms(self._history.latest):
            return False
        settled = not self.model.settings.controlled or (self._idle and self._is_predicted())
        if not settled and self._is_spent(now_ns):
            self._history.confirmed = self._is_predicted()
            return True
        return settled

    def _finish(self, now_ns: int) -> Packet:
        if overdue := self._follower.overdue(now_ns, at_end=True):
            raise MessageError(overdue)
        self.model.act(self._end_ns, self._inbox)
        self._period_ns = None
        return self._tick(now_ns, Clock.STOP, now_ns)
