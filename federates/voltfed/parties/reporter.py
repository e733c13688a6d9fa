"""Turns the plant's state into the records that an Observer gets."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from voltfed.arrays import Checkpoint, Complexes, Floats
from voltfed.errors import MessageError
from voltfed.network.area import Area, Share
from voltfed.network.feeder import Branch
from voltfed.network.monitors import DEAD_PU, Monitors
from voltfed.network.outlook import Orders
from voltfed.parties.answers import Answers
from voltfed.parties.assessment import Assessor
from voltfed.parties.flows import Flows, Network
from voltfed.parties.opinions import Opinions
from voltfed.parties.records import Before, Departure, Observer, RoundRecord, RunInfo, StepRecord
from voltfed.plant.accounts import held_loads, solution_of
from voltfed.plant.meters import Meters
from voltfed.plant.plant import Plant
from voltfed.protocol.messages import Values
from voltfed.protocol.party import Packet
from voltfed.protocol.topics import ITERATION_FIELDS, ITERATIONS
from voltfed.units import NS_PER_S
from voltfed.verdict import Verdict

_STATUS = {Verdict.CONVERGED: "converged", Verdict.INFEASIBLE: "infeasible"}

Record = TypeVar("Record", RoundRecord, StepRecord)


class Reporter:
    """With `local_control`, inverters follow their own curves, and what that costs is counted. With
    `meters`, the controllers estimate the state from those.

    The cost is a rate per hour: the devices' own, ``energy_price * head_kw``, ``loss_price *
    losses_kw`` and the user's terms. Moves and the demand charge are terms of the bill alone.
    """

    def __init__(
        self,
        observer: Observer,
        info: RunInfo,
        plant: Plant,
        monitors: Monitors,
        areas: Sequence[tuple[Area, Share]],
        assessor: Assessor,
        local_control: bool,
        meters: Meters | None = None,
    ) -> None:
        self._meters, self._time_s = meters, 0.0
        self._opinions = Opinions(plant.circuit.feeder, monitors, areas)
        self._observer, self._plant, self._assessor = observer, plant, assessor
        self._monitors, self._across = monitors, monitors.matrix(len(plant.v_pu)).astype(complex)
        self._flows = Flows(plant.circuit.feeder, assessor, [share for _, share in areas])
        is_store = ~np.isnan(plant.envelope.energy_kwh)
        self._answers = Answers(areas, self._flows.rows_of, is_store)
        self._own_costs = assessor.own_costs()
        self._info = replace(
            info,
            limits=self._flows.limit_rows,
            branches=self._flows.branches,
            cost_terms=tuple(dict.fromkeys([*info.cost_terms, *self._own_costs])),
        )
        self._is_pv = plant.circuit.kinds[plant.devices] == "pvsystem"
        self._paid = self._is_pv & local_control
        """The devices whose cost counts while there are no set-points."""
        self.duals = np.zeros((2, len(monitors.names)))
        self._first_pu = self._v_pu = self.duals[0]
        self._setpoints = self._preferred = self._at_terminals = plant.setpoints
        self._asked: Floats | None = None
        self._bounds = plant.setpoints, plant.setpoints
        self._device_cost = self._peak_kw = 0.0
        self._positions = self._decided_positions()
        self.steps_kept = 4
        """How many load steps late a record can still be revised."""
        self._kept: dict[int, tuple[Network, Orders, float]] = {}
        """By load step: its network, its orders, and the peak import before it."""
        self._status, self._any_infeasible = "max_rounds", False
        self.rounds = self._rounds_before = 0
        self._iterations: list[float] = []
        self._before: Before | None = None

    @property
    def step_has_round(self) -> bool:
        return self.rounds > self._rounds_before

    def start(self) -> None:
        self._observer.start(self._info)

    def take_duals(self, share: Share, duals: Floats) -> None:
        for own, side in zip(self.duals, duals.reshape(2, -1), strict=True):
            own[share.monitors] = side

    def take_results(self, packet: Packet) -> None:
        self._answers.take(packet)
        if self._meters:
            self._opinions.take(packet, self._time_s)
        if ITERATIONS.key in packet:
            values = Values.decode(ITERATIONS, packet[ITERATIONS.key]).values
            if len(values) % len(ITERATION_FIELDS):
                raise MessageError(f"{ITERATIONS.key} does not hold whole iterations")
            self._iterations += values.tolist()

    def _take_iterations(self) -> Floats:
        values, self._iterations = self._iterations, []
        return np.reshape(values, (-1, len(ITERATION_FIELDS)))

    def limited_pu(self, v_pu: Complexes) -> Floats:
        """(M,) from node voltages (N,); NaN where they are dead."""
        sizes = abs(self._across @ v_pu)
        sizes[sizes < DEAD_PU] = np.nan
        return sizes

    def round(self, step: int, time_ns: int, solved: bool) -> None:
        plant = self._plant
        v_pu = self.limited_pu(plant.v_pu) if solved else np.full(len(self._v_pu), np.nan)
        self._first_pu = self._first_pu if self.step_has_round else v_pu
        self._v_pu, self._preferred = v_pu, plant.fleet.state.preferred
        self._setpoints = plant.delivered() if solved else plant.setpoints
        self._at_terminals = plant.measured()
        self._bounds = plant.fleet.state.low, plant.fleet.state.high
        self._asked = plant.setpoints if plant.controlled else None
        if plant.controlled:
            self._device_cost = float(plant.fleet.cost(self._setpoints).sum())
        else:
            self._preferred = np.where(self._is_pv[:, None], self._preferred, self._setpoints)
            paid = solved and self._paid.any()
            self._device_cost = plant.fleet.cost(self._setpoints)[self._paid].sum() if paid else 0.0
        cost = self._device_cost
        cost += self._wear()
        if solved and self._own_costs:
            self._own_costs = self._assessor.own_costs()
            cost += sum(self._own_costs.values())
        if solved and self._info.priced:
            cost += self._network_cost(plant.v_pu, plant.circuit.head_kva())
        if solved and not self.rounds:
            loading, *_ = self._flows.loading(self._flows.network(), plant.v_pu)
            self._before = Before(self._all_positions(), loading)
        self.rounds += 1
        self._time_s = time_s = time_ns / NS_PER_S
        iterations = self._take_iterations()
        duals = self.duals.copy()
        record = RoundRecord(self.rounds, step, time_s, v_pu, float(cost), iterations, duals)
        self._observer.round(record)

    def _all_positions(self) -> Floats:
        return np.array(list(self._plant.all_positions().values()), float)

    def _wear(self) -> float:
        if "wear" not in self._info.cost_terms:
            return 0.0
        return float(self._plant.envelope.wear_price @ self._setpoints[:, 0].clip(0))

    def _network_cost(self, v_pu: Complexes, head_kva: complex) -> float:
        orders, losses_kw = self._plant.orders, 0.0
        if orders.loss_price:
            *_, losses_kw = self._flows.loading(
                Network(self._assessor.conductor_change(), {}), v_pu
            )
        return orders.energy_price * head_kva.real + orders.loss_price * losses_kw

    def step(self, step: int, verdict: Verdict, held_back: Sequence[str] = ()) -> None:
        """End the plant's load step, and report it."""
        plant, info = self._plant, self._info
        solution = None if info.elements is None else solution_of(plant)
        unserved_kw = plant.unserved_kw()
        plant.end_step()
        switchgear, head_kva = plant.circuit.switchgear, plant.circuit.head_kva()
        self._status = _STATUS.get(verdict, "max_rounds")
        self._any_infeasible |= verdict == Verdict.INFEASIBLE
        self._kept[step] = self._flows.network(), plant.orders, self._peak_kw
        self._kept.pop(step - self.steps_kept, None)
        self._peak_kw = max(self._peak_kw, head_kva.real)
        planned = self._answers.read(step)
        left = plant.vehicles.take_departures() if plant.vehicles else ()
        is_dead = np.isnan(self._v_pu)
        dead = plant.supply.dead(plant.v_pu)[plant.devices]
        is_live = ~dead[:, None]
        prices = np.where(is_dead[:, None], np.nan, self._answers.prices)
        record = StepRecord(
            step=step,
            time_s=step * plant.step_ns / NS_PER_S,
            duration_s=plant.step_ns / NS_PER_S,
            rounds=self.rounds - self._rounds_before,
            status=self._status,
            v_limits_pu=plant.limits,
            v_first_pu=self._first_pu if self.step_has_round else self._v_pu,
            v_pu=self._v_pu,
            setpoints=np.where(is_live, self._setpoints, 0.0),
            preferred=np.where(is_live, self._preferred, 0.0),
            asked=None if self._asked is None else np.where(is_live, self._asked, 0.0),
            measured=np.where(is_live, self._at_terminals, 0.0),
            bounds=self._bounds,
            dual_lower=self.duals[0] * ~is_dead,
            dual_upper=self.duals[1] * ~is_dead,
            energy_kwh=plant.envelope.energy_kwh.copy(),
            tap_operations=switchgear.tap_operations,
            capacitor_operations=switchgear.capacitor_operations,
            positions=self._all_positions(),
            prices=prices if info.price_nodes.names else None,
            planned=planned,
            notes=tuple(plant.notices),
            iterations=self._take_iterations(),
            departures=tuple(Departure(*row) for row in left),
            unserved_kw=unserved_kw,
            dead=dead,
            held_loads=held_loads(plant),
            held_back=tuple(held_back),
            before=self._before,
            solution=solution,
            estimates=self._opinions.of_step(self._meters) if self._meters else None,
            **self._measured(step, plant.v_pu, head_kva, self._costs(), self._answers.multipliers),
        )
        switchgear.tap_operations = switchgear.capacitor_operations = 0
        self._rounds_before, self._before = self.rounds, None
        self._observer.step(record)

    def _decided_positions(self) -> Floats:
        """(K,) in whole steps."""
        pairs = zip(self._plant.stepped, self._plant.positions(), strict=True)
        return np.array([own.nearest(value) for own, value in pairs], float)

    @property
    def _hours(self) -> float:
        """Of a load step. A snapshot's cost is a rate, so it counts as one hour."""
        return self._plant.step_ns / NS_PER_S / 3600 or 1.0

    def _costs(self) -> dict[str, float]:
        """The terms that do not follow from the voltages."""
        plant, costs = self._plant, dict.fromkeys(self._info.cost_terms, 0.0)
        costs["quadratic"] = float(self._device_cost)
        if "price" in costs and self._device_cost:
            away_kw = abs(self._setpoints - self._preferred)[:, 0]
            costs["price"] = float(plant.fleet.state.price @ away_kw)
            costs["quadratic"] = max(costs["quadratic"] - costs["price"], 0.0)
        if "wear" in costs:
            costs["wear"] = self._wear()
        if "moves" in costs:
            before, self._positions = self._positions, self._decided_positions()
            each = [own.move_cost for own in plant.stepped]
            costs["moves"] = float(abs(self._positions - before) @ each) / self._hours
        for name, rate in self._own_costs.items():
            costs[name] += rate
        return costs

    def _measured(
        self, step: int, v_pu: Complexes, head_kva: complex, costs: dict, multipliers: Floats
    ) -> dict[str, Any]:
        """The fields of a StepRecord that follow from the voltages and the head power."""
        network, orders, peak_kw = self._kept[step]
        loading, branch_kw, losses_kw = self._flows.loading(network, v_pu)
        rates = {
            "energy": orders.energy_price * head_kva.real,
            "losses": orders.loss_price * losses_kw,
            "demand": orders.demand_price * max(head_kva.real - peak_kw, 0.0) / self._hours,
        }
        costs = {term: rates.get(term, rate) for term, rate in costs.items()}
        fields = {
            "cost": sum(rate for term, rate in costs.items() if term not in ("moves", "demand")),
            "costs": costs,
            "head_kw": head_kva.real,
            "head_kvar": head_kva.imag,
            "losses_kw": losses_kw,
            "loading": loading,
            "branch_kw": branch_kw,
            "limits": self._flows.limits(network, v_pu, head_kva, multipliers),
        }
        if self._info.four_wire:
            unless_dead = 0 * self.limited_pu(v_pu)
            fields["v_ground_pu"] = self._monitors.to_ground_pu(v_pu) + unless_dead
            fields["v_neutral_pu"] = self._monitors.neutral_pu(v_pu) + unless_dead
        return fields

    def revised(
        self,
        record: Record,
        v_pu: Complexes,
        head_kva: complex,
        moved: Sequence[Branch] | None = None,
        amps_error: Complexes | None = None,
    ) -> Record:
        """A recent record, with node voltages (N,) and a head power that were measured elsewhere.

        A round keeps its cost. `moved` has the changes of admittance that the voltages belong to,
        where those are not the record's own, and `amps_error` (C,) is then as in `Network`.
        """
        if isinstance(record, RoundRecord):
            return replace(record, v_pu=self.limited_pu(v_pu))
        if moved is not None:
            network, orders, peak_kw = self._kept[record.step]
            network = self._flows.with_moved(network, moved, amps_error)
            self._kept[record.step] = network, orders, peak_kw
        limits = record.limits
        multipliers = limits.dual_upper - limits.dual_lower if limits else np.zeros(0)
        fields = self._measured(record.step, v_pu, head_kva, record.costs, multipliers)
        return replace(record, v_pu=self.limited_pu(v_pu), **fields)

    def finish(self) -> None:
        series = "infeasible" if self._any_infeasible else "completed"
        self._observer.finish(series if self._info.series else self._status)

    def checkpoint(self, state: Checkpoint) -> None:
        self._observer.checkpoint(state)

    def state(self) -> Checkpoint:
        return self._answers.state() | {
            "duals": self.duals.copy(),
            "counts": np.array([self.rounds, self._any_infeasible]),
            "billed": np.append(self._peak_kw, self._positions),
        }

    def restore(self, state: Checkpoint) -> None:
        self.duals[:] = state["duals"]
        self.rounds = self._rounds_before = int(state["counts"][0])
        self._any_infeasible = bool(state["counts"][1])
        self._answers.restore(state)
        if "billed" in state:
            self._peak_kw, self._positions = float(state["billed"][0]), state["billed"][1:]
