"""The feeder through time: its load steps, its events, and the set-points that it is given."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from voltfed.arrays import Checkpoint, Complexes, Floats, Ints
from voltfed.network.injections import law_factors
from voltfed.opendss.circuit import Circuit
from voltfed.plant.demand import Demand
from voltfed.plant.envelope import Envelope
from voltfed.units import NS_PER_S

COLLAPSED = 0.3
"""Below this share of the highest voltage, OpenDSS converges only by making loads impedances."""


@dataclass(frozen=True)
class Event:
    time_ns: int
    action: str
    """scale, drop, restore, open, close, tap or limits."""
    elements: tuple[str, ...] = ()
    value: float = 1.0
    limits: tuple[float | None, float | None] = (None, None)


class Plant:
    """Devices keep their deviation from the preferred point as the load moves, within their bounds.

    Until the first set-points arrive they are as the model has them.
    """

    def __init__(
        self,
        circuit: Circuit,
        demand: Demand,
        devices: Ints,
        envelope: Envelope,
        limits: tuple[float, float],
        step_ns: int = 0,
        events: Sequence[Event] = (),
    ) -> None:
        self.circuit, self.demand, self.devices, self.envelope = circuit, demand, devices, envelope
        self.limits, self.step_ns = limits, step_ns
        self._events = sorted(events, key=lambda event: event.time_ns)
        self._events_done = self._step = self._now_ns = 0
        self._deviation: Floats = np.zeros((len(devices), 2))
        self._index = {name: k for k, name in enumerate(circuit.names)}
        self._generation = np.flatnonzero(circuit.kinds != "load")
        no_load = abs(circuit.feeder.no_load_pu)
        self._live = no_load > 0.7 * no_load.max()
        self.controlled = False
        self.changed = True
        """Something other than set-points has changed since this was last cleared."""
        self.nominal: Floats = np.zeros((len(circuit.names), 2))
        self._panel_kw = self.nominal[:, 0]
        self.setpoints: Floats = self._deviation.copy()
        self.v_pu: Complexes = np.zeros(len(circuit.feeder.nodes), complex)
        self.fleet = envelope.at(self.setpoints, demand.online[devices], 0)
        self.refresh()

    @property
    def next_event_ns(self) -> int | None:
        pending = self._events_done < len(self._events)
        return self._events[self._events_done].time_ns if pending else None

    def pass_time(self, time_ns: int) -> None:
        """Let storage work at its present set-points until then."""
        if self.controlled:
            self.envelope.run(self.setpoints, (time_ns - self._now_ns) / NS_PER_S)
        self._now_ns = time_ns

    def enter(self, step: int, time_ns: int) -> None:
        """Move to a time in a load step, and carry out the events up to it."""
        moved_on, self._step = step != self._step, step
        self.pass_time(time_ns)
        while self.next_event_ns is not None and self.next_event_ns <= time_ns:
            self._carry_out(self._events[self._events_done])
            self._events_done += 1
            self.changed = moved_on = True
        if moved_on:
            self.refresh()

    def _carry_out(self, event: Event) -> None:
        switchgear = self.circuit.switchgear
        if event.action == "limits":
            self.limits = (event.limits[0] or self.limits[0], event.limits[1] or self.limits[1])
        for name in event.elements:
            if event.action == "scale":
                self.demand.scale[self._index[name]] = event.value
            elif event.action in ("drop", "restore"):
                self.demand.online[self._index[name]] = event.action == "restore"
            elif event.action == "tap":
                switchgear.set_tap(name, event.value)
            else:
                switchgear.switch(name, closed=event.action == "close")

    def refresh(self) -> None:
        """Work out nominal powers and device bounds anew. Call it after changing `demand`."""
        end_ns = (self._step + 1) * self.step_ns
        hour = end_ns / NS_PER_S / 3600
        self.changed |= self.circuit.set_time(hour)
        nominal, panel_kw = self.demand.at(self._step * self.step_ns / NS_PER_S, hour)
        hold_s = (end_ns - self._now_ns) / NS_PER_S
        fleet = self.envelope.at(nominal[self.devices], self.demand.online[self.devices], hold_s)
        old, new = self.fleet.state, fleet.state
        pairs = [(self.nominal, nominal), (old.preferred, new.preferred), (old.low, new.low)]
        if self.changed or not all(
            np.array_equal(*pair) for pair in [*pairs, (old.high, new.high)]
        ):
            self.nominal, self._panel_kw, self.fleet, self.changed = nominal, panel_kw, fleet, True
            self._settle(new.preferred + self._deviation)

    def actuate(self, setpoints: Floats) -> None:
        """Apply `setpoints` (D, 2), or the nearest that the devices can deliver."""
        if not self.controlled:
            self.circuit.take_over(self.devices)
            self.controlled = self.changed = True
        self._settle(setpoints)

    def _settle(self, setpoints: Floats) -> None:
        self.setpoints = self.fleet.project(setpoints)
        self._deviation = self.setpoints - self.fleet.state.preferred

    def solve(self) -> bool:
        """One power flow. False if it diverges, or ends with a part of the feeder collapsed."""
        power = self.nominal.copy()
        if self.controlled:
            power[self.devices] = self.setpoints
        self.circuit.set_power(power, self._panel_kw)
        if not self.circuit.solve():
            return False
        v_pu = self.circuit.voltages_pu()
        self.changed |= self.circuit.switchgear.look()
        live = abs(v_pu)[self._live]
        if live.min() < COLLAPSED * live.max() and not self.circuit.switchgear.any_open():
            self.circuit.start_from(self.v_pu)
            return False
        self.v_pu = v_pu
        return True

    def freeze_controls(self) -> None:
        """Let regulators and capacitors settle on the uncontrolled feeder, and hold them there."""
        self.solve()
        self.circuit.switchgear.freeze()

    def _law(self) -> Floats:
        """(E, 2) each element's power over its nominal power, at the present voltages."""
        legs = self.circuit.feeder.injections
        volts = np.maximum(abs(legs.leg_voltages(self.v_pu)) / legs.leg_base_pu, 1e-9)
        value = law_factors(legs.law[legs.leg_element], volts)[0] * legs.leg_share[:, None]
        return np.column_stack([np.bincount(legs.leg_element, v, len(legs.names)) for v in value.T])

    def injections(self) -> Floats:
        """(E, 2) nominal powers, with generation under no control as OpenDSS has run it."""
        free = np.setdiff1d(self._generation, self.devices) if self.controlled else self._generation
        if not free.size or not self.v_pu.any():
            return self.nominal
        result = self.nominal.copy()
        result[free] = self.circuit.delivered(free) / np.maximum(self._law()[free], 1e-9)
        return result

    def delivered(self) -> Floats:
        """(D, 2) what the devices inject."""
        if self.controlled or not self.v_pu.any():
            return self.setpoints
        result = (self.injections() * self._law())[self.devices]
        return np.where(
            abs(result - self.setpoints) < 1e-5 * abs(result) + 1e-4, self.setpoints, result
        )

    def state(self) -> Checkpoint:
        return {
            "controlled": np.array(self.controlled),
            "deviation": self._deviation,
            "energy_kwh": self.envelope.energy_kwh.copy(),
            "switchgear": self.circuit.switchgear.state(),
            "own_storage_kwh": self.circuit.stored_kwh(),
            "v_pu": self.v_pu,
            "plant_clock": np.array([self._step, self._now_ns, self._events_done]),
        }

    def restore(self, state: Checkpoint) -> None:
        """Go to a state. A run that has just saved one does this too, so that the solver's past has
        no effect on what follows, and a resumed run repeats an unbroken one."""
        self._step, self._now_ns, done = state["plant_clock"].tolist()
        for event in self._events[self._events_done : done]:
            self._carry_out(event)
        self._events_done, self.changed = done, True
        if state["controlled"] and not self.controlled:
            self.actuate(self.setpoints)
        self.envelope.energy_kwh[:] = state["energy_kwh"]
        self._deviation, self.v_pu = state["deviation"], state["v_pu"]
        self.refresh()
        self.circuit.switchgear.restore(state["switchgear"])
        self.circuit.restore(self.nominal, self._panel_kw, state["own_storage_kwh"], self.v_pu)
