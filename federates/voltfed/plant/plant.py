"""The feeder through time: its load steps, its events, and the set-points that it is given."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from voltfed.arrays import Bools, Checkpoint, Complexes, Floats, Ints
from voltfed.errors import RunError
from voltfed.network.outlook import Orders, Outlook
from voltfed.network.stepped import Stepped
from voltfed.opendss import edits
from voltfed.opendss.circuit import Circuit
from voltfed.opendss.notices import some_of
from voltfed.opendss.stepping import Changer, find_changers, move, tabulate
from voltfed.plant.demand import Demand
from voltfed.plant.envelope import Envelope, tightened
from voltfed.plant.orders import Schedule
from voltfed.plant.positions import Positions, Wear
from voltfed.plant.readback import ReadBack, Reading
from voltfed.plant.supply import Supply
from voltfed.plant.vehicles import Vehicles
from voltfed.units import NS_PER_S

COLLAPSED = 0.3
"""Below this share of the highest voltage, OpenDSS converges only by making loads impedances."""
_DAY_NS = 86_400 * NS_PER_S
_SAME = 1e-11
"""The share by which a power that was read from the engine may differ through rounding alone."""


@dataclass(frozen=True)
class Event:
    time_ns: int
    action: str
    """scale, drop, restore, open, close, tap or limits."""
    elements: tuple[str, ...] = ()
    value: float = 1.0
    limits: tuple[float | None, float | None] = (None, None)


class Foresight(Protocol):
    """The forecasts of a run that plans ahead."""

    @property
    def words(self) -> dict[str, str]: ...

    def outlook(self) -> Outlook: ...

    def hear(self, what: str, values: Floats) -> None: ...

    def state(self) -> Checkpoint: ...

    def restore(self, state: Checkpoint, /) -> None: ...


class Plant:
    """Devices keep their deviation from the preferred point as the load moves, within their bounds.

    Until the first set-points arrive they are as the model has them. A load step's last power flow
    stands for the whole step: storage, fuel and controls with a memory move on only at its end.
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
        vehicles: Vehicles | None = None,
        schedule: Schedule | None = None,
    ) -> None:
        self.circuit, self.demand, self.devices, self.envelope = circuit, demand, devices, envelope
        self.limits, self.step_ns, self.vehicles = limits, step_ns, vehicles
        self._elements = circuit.elements
        self.schedule = schedule or Schedule()
        self.orders = Orders()
        self.decided = Positions(circuit)
        """The taps and capacitors that are decisions."""
        self.foresight: Foresight | None = None
        self.run_s: float | None = None
        """The length of a run without a plan, by whose end storage must have its final charge."""
        self._events = sorted(events, key=lambda event: event.time_ns)
        self._events_done = self._step = self._now_ns = 0
        self._index = {name: k for k, name in enumerate(circuit.names)}
        self._is_device = np.isin(np.arange(len(circuit.names)), devices)
        self._vehicles = np.array(
            [self._index[n] for n in vehicles.elements] if vehicles else [], int
        )
        self.supply = Supply(circuit, demand)
        self._told: Bools = np.zeros(len(circuit.names), bool)
        """The elements that no longer follow the engine alone."""
        self._deviation: Floats = np.zeros((len(devices), 2))
        self._is_answer = self._solved_since_asked = False
        self._noticed: set[str] = set()
        no_load = abs(circuit.feeder.no_load_pu)
        self._live = no_load > 0.7 * no_load.max()
        self.controlled = False
        self.changed = True
        """Something other than set-points has changed since this was last cleared."""
        self.notices: list[str] = []
        """What has happened in the run that the user should know."""
        self.adjust: Callable[[Complexes], Complexes] | None = None
        """Given the voltages of each converged power flow, returns those that `v_pu` is to hold."""
        self.nominal: Floats = np.zeros((len(circuit.names), 2))
        """(E, 2) what each element would inject at its rated voltage, with no set-point."""
        self._wanted = self.nominal
        """The same, if it were online."""
        self.setpoints: Floats = self._deviation.copy()
        """(D, 2) what the devices are asked for."""
        self._read_back = ReadBack(circuit, devices)
        self._reading = Reading(self.nominal, self.setpoints, self.setpoints, self.nominal)
        self.solved = self._reading
        """That of the last power flow. `_reading` also follows what has been asked for since."""
        self.v_pu: Complexes = np.zeros(len(circuit.feeder.nodes), complex)
        self.fleet = envelope.fleet(self.setpoints, self.setpoints, self.setpoints)
        self._elements.keep_law(devices[[a.voltage_dependent for a in envelope.allowed]])
        self._read_energy()
        envelope.first_kwh = envelope.energy_kwh.copy()
        self.refresh()

    @property
    def step(self) -> int:
        return self._step

    @property
    def stepped(self) -> tuple[Stepped, ...]:
        return self.decided.stepped

    @cached_property
    def _changers(self) -> dict[str, Changer]:
        return {changer.elements[0]: changer for changer in find_changers(self.circuit)}

    @cached_property
    def all_stepped(self) -> tuple[Stepped, ...]:
        """Every regulator and capacitor, with the decisions among them as in `stepped`."""
        decided = {own.name: own for own in self.stepped}
        others = [changer for name, changer in self._changers.items() if name not in decided]
        tables = decided | {s.name: s for s in tabulate(self.circuit, others, [0.0] * len(others))}
        return tuple(tables[name] for name in self._changers)

    def all_positions(self) -> dict[str, float]:
        """By element: every regulator's tap in per unit, and every capacitor's closed steps."""
        return self.circuit.switchgear.all_positions()

    def tap_winding(self, transformer: str) -> int:
        """The winding whose tap a regulator moves."""
        regulators = self.circuit.switchgear.all_regulators
        return next((r.winding for r in regulators if r.transformer == transformer), 2)

    def move(self, stepped: Stepped, value: float) -> None:
        """Operate one of `all_stepped`. Its position shows after the next power flow."""
        move(self.circuit, self._changers[stepped.name], value)

    def positions(self) -> Floats:
        return self.decided.values()

    def position_range(self) -> tuple[Floats, Floats]:
        return self.decided.range()

    def outlook(self) -> Outlook:
        """What is expected of the load steps to come."""
        if self.foresight is None:
            raise RunError("control.horizon: this plant has no forecasts")
        return self.foresight.outlook()

    @property
    def next_event_ns(self) -> int | None:
        pending = self._events_done < len(self._events)
        return self._events[self._events_done].time_ns if pending else None

    def enter(self, step: int, time_ns: int) -> None:
        """Move to a time in a load step, and carry out the events up to it."""
        moved_on, self._step, self._now_ns = step != self._step, step, time_ns
        if moved_on:
            self.changed |= self.circuit.begin_step(step) or self.foresight is not None
            self.changed |= self.decided.begin(step * self.step_ns // _DAY_NS)
        while self.next_event_ns is not None and self.next_event_ns <= time_ns:
            self._carry_out(self._events[self._events_done])
            self._events_done += 1
            self.changed = moved_on = True
        if moved_on:
            self.refresh()

    def end_step(self) -> None:
        """Let the load step pass at its last power flow."""
        if not self.step_ns:
            return
        if self._elements.keep_energy and not self._solved_since_asked:
            self._command()
        if self.orders.demand_price:
            self.schedule.peak_kw = max(self.schedule.peak_kw, self.circuit.head_kva().real)
        self.circuit.end_step(self._solved_since_asked)
        if self.vehicles:
            p_kw = self.delivered()[np.searchsorted(self.devices, self._vehicles), 0]
            self.vehicles.run(p_kw, *self._span_s())
        self._read_energy()

    def _span_s(self) -> tuple[float, float]:
        return self._step * self.step_ns / NS_PER_S, (self._step + 1) * self.step_ns / NS_PER_S

    def _read_energy(self) -> None:
        energy_kwh = self._elements.energy_kwh()
        if self.vehicles:
            energy_kwh[self._vehicles] = self.vehicles.energy_kwh
        self.envelope.energy_kwh = energy_kwh[self.devices]

    def add_energy(self, more_kwh: Floats) -> Floats:
        """Put right what storage holds. Returns (E,) what was added."""
        before_kwh = self._elements.energy_kwh()
        self._elements.add_energy(more_kwh)
        self._read_energy()
        self.refresh()
        return np.nan_to_num(self._elements.energy_kwh() - before_kwh)

    def _carry_out(self, event: Event) -> None:
        circuit = self.circuit
        if event.action == "limits":
            self.limits = (event.limits[0] or self.limits[0], event.limits[1] or self.limits[1])
        elif event.action in ("scale", "drop", "restore"):
            which = [self._index[name] for name in event.elements]
            if event.action == "scale":
                self.demand.scale[which] = event.value
            else:
                self.supply.drop(which, dropped=event.action == "drop")
        else:
            for name in event.elements:
                if event.action == "tap":
                    circuit.switchgear.set_tap(name, event.value)
                else:
                    circuit.switchgear.switch(name, closed=event.action == "close")

    def refresh(self) -> None:
        """Ask for nominal powers and device bounds anew. Call it after changing `demand`."""
        elements, demand, devices = self._elements, self.demand, self.devices
        start_s, end_s = self._span_s()
        before, self.orders = self.orders, self.schedule.at(self._step)
        self.changed |= self.orders != before
        self.changed |= self.supply.follow_switches()
        given = demand.given(start_s)
        elements.shine(given, demand.scale)
        unknown, waiting = np.isnan(given[:, 0]), self.supply.waiting
        if (waiting := waiting & unknown & elements.shaped_loads).any():
            with self.circuit.reconnected(np.flatnonzero(waiting).tolist()):
                elements.own_power(waiting)
        self._wanted, told = demand.nominal(elements.own_power(unknown & demand.online), given)
        nominal = self._wanted * demand.online[:, None]
        preferred, low, high = elements.reach(
            self._is_device | self.circuit.capped, nominal, (end_s - start_s) / 3600
        )
        off = elements.switched_off() & ~told
        bounds = self.envelope.at(
            preferred[devices], low[devices], high[devices], demand.online[devices], off[devices]
        )
        if self.run_s:
            hours, later_h = (end_s - start_s) / 3600, (self.run_s - end_s) / 3600
            self.envelope.keep_final_charge(*bounds[1:], hours, later_h)
        if self.vehicles:
            rows = np.searchsorted(devices, self._vehicles)
            for part, p_kw in zip(bounds, self.vehicles.bounds(start_s, end_s), strict=True):
                part[rows, 0], part[rows, 1] = p_kw * demand.online[self._vehicles], 0
            nominal[self._vehicles], told[self._vehicles] = bounds[0][rows], True
        self._told |= told
        self._read_back.uncapped_kw = preferred[:, 0]
        self._solved_since_asked = False
        fleet = self.envelope.fleet(*bounds)
        old, new = self.fleet.state, fleet.state
        pairs = [(self.nominal, nominal), (old.preferred, new.preferred)]
        pairs += [(old.low, new.low), (old.high, new.high)]
        if self.changed or any((abs(a - b) > _SAME * abs(b)).any() for a, b in pairs):
            self.nominal, self.fleet, self.changed = nominal, fleet, True
            self._settle(new.preferred + self._deviation)

    def actuate(self, setpoints: Floats) -> None:
        """Ask for `setpoints` (D, 2), or the nearest within the devices' bounds."""
        if not self.controlled:
            self.circuit.take_over(self.devices)
            self._told |= self._is_device
            self.controlled = self.changed = True
            if (self.circuit.kinds[self.devices] != "load").any():
                self.refresh()
        self._settle(setpoints)
        self._is_answer = True

    def _settle(self, setpoints: Floats) -> None:
        self.setpoints = self.envelope.nearest(self.fleet, setpoints)
        self._reading = Reading(self.nominal, self.setpoints, self.setpoints, self.nominal)
        self._deviation = self.setpoints - self.fleet.state.preferred
        self._is_answer = False

    def _command(self) -> Floats:
        power = self.nominal.copy()
        if self.controlled:
            power[self.devices] = self.setpoints
        self._elements.command(self._told, power)
        return power

    def solve(self) -> bool:
        """One power flow. False if it diverges, or ends with a part of the feeder collapsed."""
        solver, switchgear = self.circuit.solver, self.circuit.switchgear
        solved = solver.solve(self._command().ravel())
        v_pu = solver.voltages_pu()
        if switchgear.look(anyway=bool(solver.hunting) or not solved):
            self.changed = True
            self.decided.count()
        if self.supply.follow_switches() or (solved and self.supply.follow_voltages(v_pu)):
            self.changed = True
            self.refresh()
            return self.solve()
        if not solved:
            return False
        self._solved_since_asked = True
        live = abs(v_pu)[self._live]
        if live.min() < COLLAPSED * live.max() and not self._partly_off(v_pu):
            solver.start_from(self.v_pu)
            return False
        self.v_pu = self.adjust(v_pu) if self.adjust else v_pu
        if solver.hunting:
            self._notice(solver.hunting, "hunting; controls were held until the next load step")
        if solver.rough:
            what = "no exact power flow, as a load of model 3, 4, 6 or 7 jumps at Vminpu or Vmaxpu"
            self._notice([self.circuit.feeder.name], what)
        self._reading = self.solved = reading = self._read_back.read(
            v_pu, self.nominal, self.setpoints, self.controlled, self.demand.online
        )
        if self._is_answer and reading.missed is not None:
            self._learn(reading.missed)
        return True

    def _partly_off(self, v_pu: Complexes) -> bool:
        """Whether a switch is open, or every dead node has gone with a dropped element."""
        live = abs(v_pu)[self._live]
        gone = not self.demand.online.all() and live[live > 0].min() >= COLLAPSED * live.max()
        return gone or bool(self.circuit.switchgear.open_conductors)

    def _learn(self, missed: Bools) -> None:
        """Tighten the bounds of devices that did not deliver, for the rest of the load step."""
        state, dead_band_kw = self.fleet.state, self._elements.dead_band_kw()[self.devices]
        low, high = tightened(state, self.setpoints, self.delivered(), missed, dead_band_kw)
        if (low != state.low).any() or (high != state.high).any():
            self.fleet, self.changed = self.fleet.with_bounds(state.preferred, low, high), True
        self._deviation = self.delivered() - state.preferred
        names = [self.circuit.names[k] for k in self.devices[missed.any(axis=1)]]
        self._notice(names, "delivered other power than was asked, so its bounds were narrowed")

    def _notice(self, names: Sequence[str], what: str) -> None:
        if new := [name for name in names if name + what not in self._noticed]:
            self._noticed.update(name + what for name in new)
            when = f" (first in load step {self._step})" if self.step_ns else ""
            self.notices.append(f"{some_of(new)}: {what}{when}.")

    def _settle_controls(self) -> None:
        with self.circuit.solver.untimed():
            self.solve()

    def freeze_controls(self) -> None:
        """Let regulators and capacitors settle on the uncontrolled feeder, and hold them there."""
        self._settle_controls()
        self.circuit.stop_controls()
        self.circuit.switchgear.freeze()

    def decide(self, chosen: Sequence[tuple[Changer, Wear]]) -> None:
        """Make taps and capacitors decisions, from where their own controls first put them."""
        self._settle_controls()
        self.decided = Positions(self.circuit, chosen)
        self.decided.take_over()

    def injections(self) -> Floats:
        """(E, 2) nominal powers, with generation under no control as OpenDSS has run it. PV on a
        volt-watt curve has its available kW."""
        return self._reading.uncapped

    def if_supplied(self) -> Floats:
        """(E, 2) `injections` with the devices' own powers, and with what has tripped as it would
        be if it had supply."""
        powers = np.where(self.supply.tripped[:, None], self._wanted, self.solved.injections)
        if self.controlled:
            powers[self.devices] = self.solved.delivered
        return powers

    def delivered(self) -> Floats:
        """(D, 2) what the devices have made of their set-points, or do without any.

        For one that follows voltage under control, it is the power at rated voltage.
        """
        return self._reading.delivered

    def measured(self) -> Floats:
        """(D, 2) the power at the devices' terminals in the last power flow."""
        return self._reading.measured

    def unserved_kw(self) -> float:
        """What the loads that have no supply would draw."""
        return self.supply.unserved_kw(self._wanted, self.v_pu)

    def state(self) -> Checkpoint:
        return {
            "controlled": np.array(self.controlled),
            "deviation": self._deviation,
            "v_pu": self.v_pu,
            "plant_clock": np.array([self._step, self._now_ns, self._events_done]),
            "peak_kw": np.array(self.schedule.peak_kw),
            **self.circuit.state(),
            **self.decided.state(),
            **(self.vehicles.state() if self.vehicles else {}),
            **(self.foresight.state() if self.foresight else {}),
        }

    def restore(self, state: Checkpoint) -> None:
        """Go to a state. A run that has just saved one does this too, so that the solver's past has
        no effect on what follows, and a resumed run repeats an unbroken one."""
        step, now_ns, _ = state["plant_clock"].tolist()
        if self.circuit.has_memory:
            self._rehearse(step)
        self.enter(step, now_ns)
        if state["controlled"] and not self.controlled:
            self.actuate(self.setpoints)
        self.circuit.restore({**self._storage_of_format_one(state), **state})
        if self.vehicles:
            self.vehicles.restore(state)
        if self.foresight:
            self.foresight.restore(state)
        self._read_energy()
        self.schedule.peak_kw = float(state.get("peak_kw", 0.0))
        self._deviation, self.v_pu, self.changed = state["deviation"], state["v_pu"], True
        self.refresh()
        self._command()
        self.circuit.start_from(self.v_pu)
        self.decided.restore(state)

    def copy_from(self, other: "Plant") -> None:
        """Go to the state of another plant of the same model, with what signals have told it of its
        loads, its limits and its source."""
        self.demand.outside[:] = other.demand.outside
        if (source := edits.source_voltage(other.circuit.dss)) != edits.source_voltage(
            self.circuit.dss
        ):
            edits.set_source(self.circuit.dss, *source)
        self.restore(other.state())
        self.limits = other.limits

    def _rehearse(self, until_step: int) -> None:
        """Run the earlier steps with no control, for the memory that a checkpoint cannot hold."""
        for step in range(self._step, until_step):
            time_ns: int | None = step * self.step_ns
            while time_ns is not None and time_ns < (step + 1) * self.step_ns:
                self.enter(step, time_ns)
                self.solve()
                time_ns = self.next_event_ns
            self.end_step()

    def _storage_of_format_one(self, state: Checkpoint) -> Checkpoint:
        """The first checkpoints kept the energy of devices and of other storage apart."""
        if (
            "own_storage_kwh" not in state
            or not (is_storage := self.circuit.kinds == "storage").any()
        ):
            return {}
        energy_kwh = np.zeros(len(is_storage))
        energy_kwh[self.devices] = state["energy_kwh"]
        energy_kwh[is_storage & ~(self._is_device & self.controlled)] = state["own_storage_kwh"]
        storage = self._elements.state()["storage"]
        storage[:, 0] = energy_kwh[is_storage]
        return {"storage": storage}
