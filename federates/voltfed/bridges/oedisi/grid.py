"""An OEDISI feeder in the grid's place: its messages become the topics that controllers read."""

import logging
from collections.abc import Sequence
from typing import Protocol

import numpy as np
from oedisi.types.data_types import CommandList

from voltfed.arrays import Floats
from voltfed.bridges.oedisi.config import StaticInputs
from voltfed.bridges.oedisi.messages import Reading, Topology
from voltfed.bridges.oedisi.model import Model
from voltfed.bridges.oedisi.outcome import Outcome
from voltfed.errors import RunError
from voltfed.parties.opinions import Opinions
from voltfed.parties.roles import controller_for
from voltfed.protocol import topics
from voltfed.protocol.messages import (
    ConditionsReport,
    DeviceReport,
    Phasors,
    Setpoints,
    Status,
    Tick,
)
from voltfed.protocol.party import Impairment, Packet
from voltfed.protocol.timing import Clock, Timing
from voltfed.transport.in_process import run_in_process
from voltfed.units import NS_PER_S
from voltfed.verdict import Verdict

log = logging.getLogger(__name__)

TIMING = Timing(NS_PER_S)
"""The controllers' own clock, one period a round. HELICS never sees it."""
IMBALANCE_KVA = 5.0


class Peer(Protocol):
    """The feeder federate."""

    step: int

    def topology(self) -> Topology: ...

    def next_step(self) -> Reading | None:
        """The first power flow of the next step; None once the feeder has left."""

    def solve(self, commands: CommandList) -> Reading | None:
        """The same step's power flow after `commands`; None if none comes."""

    def report(self, outcome: Outcome) -> None: ...


def control(config: StaticInputs, peer: Peer) -> None:
    """Run the CC and the RCs against `peer` until it leaves."""
    reading = peer.next_step()
    if reading is None:
        raise RunError("the feeder left before it had published a power flow; see its log")
    model = Model(config, peer.topology(), reading)
    roots = ", ".join(model.feeder.buses[root] for root in model.roots) or "no bus"
    log.info(
        f"{len(model.monitors.names)} voltages, {len(model.devices)} PV units, regions at {roots}"
    )
    controllers = [controller_for(spec) for spec in model.controllers(TIMING)]
    run_in_process([OedisiGrid(config, model, peer, reading), *controllers])


class OedisiGrid:
    """The grid party. Each time it wakes it waits for one of the feeder's power flows."""

    name = topics.GRID
    impairment = Impairment()

    def __init__(self, config: StaticInputs, model: Model, peer: Peer, first: Reading) -> None:
        self._config, self._model, self._peer, self._reading = config, model, peer, first
        self._areas = [(topics.AreaTopics(area), share) for area, share in model.areas]
        self.publishes = [topics.CLOCK, *(t for own, _ in self._areas for t in own.measurements)]
        self.subscribes = [topics.STATUS, *(own.setpoints for own, _ in self._areas)]
        self.subscribes += [own.estimates for own, _ in self._areas if model.is_estimated]
        self._opinions = Opinions(model.feeder, model.monitors, model.areas)
        self.wake_ns: int | None = 0
        self._round = self._step_rounds = self._conditions_round = 0
        self._applied = [(0, 0)] * len(self._areas)
        self._warned = False

    def act(self, now_ns: int, inbox: Sequence[Packet]) -> Packet:
        reading = self._advance(inbox) if self._round else self._reading
        if reading is None:
            self.wake_ns = None
            return {topics.CLOCK.key: Tick(self._round, Clock.STOP, 0).encode(now_ns)}
        self._reading = reading
        self._round += 1
        self._step_rounds += 1
        self.wake_ns = now_ns + TIMING.period_ns
        out = self._measure(reading, now_ns)
        tick = Tick(self._round, Clock.RUN, self.wake_ns / NS_PER_S)
        return {**out, topics.CLOCK.key: tick.encode(now_ns)}

    def _advance(self, inbox: Sequence[Packet]) -> Reading | None:
        """Try the controllers' set-points, or close the step once the CC has judged it."""
        received = {key: vector for packet in inbox for key, vector in packet.items()}
        self._opinions.take(received, self._round)
        verdict, answered = Verdict.RUNNING, True
        if topics.STATUS.key in received:
            status = Status.decode(received[topics.STATUS.key])
            if status.judged_round >= self._conditions_round:
                verdict = status.verdict
        if verdict == Verdict.RUNNING and self._step_rounds < self._config.max_rounds:
            commands = self._model.inverters.command(self._take_setpoints(received))
            if (reading := self._peer.solve(commands)) is not None:
                return reading
            answered = False
        outcome = self._outcome(verdict, answered)
        log.log(
            logging.WARNING if outcome.nodes_outside or outcome.bad_meters else logging.INFO,
            outcome.describe(),
        )
        self._peer.report(outcome)
        self._step_rounds = 0
        return self._peer.next_step()

    def _take_setpoints(self, received: Packet) -> Floats:
        setpoints = self._model.inverters.setpoints.copy()
        for k, (own, share) in enumerate(self._areas):
            if own.setpoints.key in received:
                stamp, setpoints[share.devices] = Setpoints.decode(
                    own.setpoints, received[own.setpoints.key]
                )
                self._applied[k] = self._round + 1, stamp
        return setpoints

    def _measure(self, reading: Reading, now_ns: int) -> Packet:
        config, model, round = self._config, self._model, self._round
        inverters, new_step = model.inverters, self._step_rounds == 1
        volts, nominal = model.volts(reading), model.nominal_kva(reading)
        panel_kw = reading.available_kw.at(inverters.names)
        if inverters.observe(nominal[model.devices], panel_kw, new_step):
            self._conditions_round = round
        if new_step and not (self._warned or model.is_estimated):
            self._check_balance(reading)
        state = inverters.fleet.state
        out: Packet = {}
        for (own, share), applied in zip(self._areas, self._applied, strict=True):
            delivered = inverters.setpoints[share.devices]
            report = DeviceReport(round, True, self._conditions_round, *applied, delivered)
            unmetered = np.full(len(share.nodes), complex(np.nan, np.nan))
            out[own.voltages.key] = Phasors(round, volts[share.nodes]).encode(now_ns)
            out[own.flows.key] = Phasors(round, unmetered).encode(now_ns)
            out[own.devices.key] = report.encode(now_ns)
            if self._conditions_round == round:
                mine = state.select(share.devices)
                out[own.conditions.key] = ConditionsReport(
                    round,
                    config.v_min,
                    config.v_max,
                    True,
                    mine.preferred,
                    mine.low,
                    mine.high,
                    nominal[share.injections],
                ).encode(now_ns)
        return out

    def _check_balance(self, reading: Reading) -> None:
        gap_kva = self._model.imbalance_kva(reading)
        self._warned = gap_kva.max() > IMBALANCE_KVA
        if self._warned:
            log.warning(
                f"step {self._peer.step}: topology does not account for {gap_kva.max():.0f} kVA at "
                f"{self._model.feeder.nodes[gap_kva.argmax()]}. If a tap or a switch has moved, "
                "the gradient is approximate. If the voltages are noisy, give noise_pu"
            )

    def _outcome(self, verdict: Verdict, answered: bool) -> Outcome:
        model = self._model
        fleet, setpoints = model.inverters.fleet, model.inverters.setpoints
        return Outcome(
            step=self._peer.step,
            time=self._reading.time,
            rounds=self._step_rounds,
            verdict=verdict,
            answered=answered,
            limits=(self._config.v_min, self._config.v_max),
            nodes=model.monitors.names,
            v_pu=np.nan_to_num(self._opinions.v_pu)
            if model.is_estimated
            else model.monitored_pu(self._reading),
            bad_meters=self._opinions.bad if model.is_estimated else None,
            cost=float(fleet.cost(setpoints).sum()),
            curtailed_kw=float(np.maximum(fleet.state.preferred - setpoints, 0)[:, 0].sum()),
        )
