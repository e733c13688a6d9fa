"""Resolves a scenario's limits and costs against its feeder, area by area."""

import json
from collections.abc import Iterator

import numpy as np

from voltfed.arrays import Floats
from voltfed.errors import InputError
from voltfed.network.area import Area, Share
from voltfed.network.conductors import Conductors, conductors_of
from voltfed.network.feeder import GROUND, Feeder
from voltfed.network.monitors import ENERGISED_PU
from voltfed.plant.orders import Schedule
from voltfed.plant.plant import Plant
from voltfed.problem.costs.base import Cost
from voltfed.problem.costs.demand import Demand
from voltfed.problem.costs.energy import Energy
from voltfed.problem.costs.fairness import Equal, Proportional
from voltfed.problem.costs.losses import Losses
from voltfed.problem.definition import Problem
from voltfed.problem.limits.apparent_power import ApparentPower
from voltfed.problem.limits.base import Limit
from voltfed.problem.limits.current import Current
from voltfed.problem.limits.head_power import HeadPower
from voltfed.problem.limits.unbalance import TURN, Unbalance
from voltfed.problem.plugins import OwnCost, OwnLimit, load_plugin
from voltfed_runner.assembly.problems import Problems
from voltfed_runner.assembly.selection import CUSTOMERS
from voltfed_runner.scenario.model import Scenario
from voltfed_runner.scenario.series import Series


def schedule_of(scenario: Scenario, problems: Problems, notes: list[str]) -> Schedule:
    """The prices and the source's range at each load step."""
    cost, limits, series = scenario.cost, scenario.limits, {}
    for name in ("energy_price", "loss_price"):
        with problems.at(f"cost.{name}"):
            series[name] = _by_step(getattr(cost, name), scenario, f"cost.{name}", notes)
    if np.any(series.get("loss_price", 0) < np.zeros(1)):
        problems.add("cost.loss_price", "must not be negative")
    series["demand_price"] = np.array([cost.demand_charge])
    for name in ("head_kw", "head_kvar"):
        with problems.at(f"limits.{name}"):
            if sides := getattr(limits, name):
                low, high = (_by_step(side, scenario, f"limits.{name}", notes) for side in sides)
                steps = np.arange(max(len(low), len(high)))
                low, high = low[steps % len(low)], high[steps % len(high)]
                for k in np.flatnonzero(low > high)[:1]:
                    when = f" in load step {k}" if len(steps) > 1 else ""
                    raise InputError(
                        f"the range is reversed{when}: {low[k]:g} is above {high[k]:g}"
                    )
                series |= {f"{name}_min": low, f"{name}_max": high}
    return Schedule(series)


def _by_step(series: Series, scenario: Scenario, key: str, notes: list[str]) -> Floats:
    time = scenario.time
    if isinstance(series, float | int):
        return np.array([series], float)
    if isinstance(series, tuple):
        steps, count = time.steps if time else 1, len(series)
        whole_days = time and count * time.step % 86400 == 0
        if count not in (1, steps) and not (time and (count > steps or whole_days)):
            raise InputError(
                f"the list has {count} values, but the run has {steps} load step"
                f"{'s' * (steps > 1)}; give one for each, or whole days to repeat"
            )
        return np.array(series, float)
    if time is None:
        raise InputError("a profile needs a [time] table")
    from voltfed_runner.profiles import read_series  # It imports pandas.

    wanted = "price" if key.startswith("cost.") else key.removeprefix("limits.")
    return read_series(
        series, time.duration, time.step, wanted, lambda text: notes.append(f"{key}: {text}")
    )


class ProblemMaker:
    """Notes what is wrong in `problems`. `under_hub`: other feeders share the head power."""

    def __init__(
        self, scenario: Scenario, feeder: Feeder, problems: Problems, under_hub: bool = False
    ) -> None:
        self._scenario, self._feeder = scenario, feeder
        cost, limits = scenario.cost, scenario.limits
        signals = " ".join(signal.quantity for signal in scenario.signals).split()
        self._used = {
            "cost.energy_price": cost.energy_price != 0 or "energy_price" in signals,
            "cost.loss_price": cost.loss_price != 0 or "loss_price" in signals,
            "cost.demand_charge": cost.demand_charge > 0,
            "cost.own": bool(cost.own),
            "cost.fairness": cost.fairness is not None,
            "limits.ratings": bool(limits.ratings),
            "limits.own": bool(limits.own),
            **{
                f"limits.{name}": bool(
                    getattr(limits, name) or {f"{name}_min", f"{name}_max"} & {*signals}
                )
                for name in ("head_kw", "head_kvar")
            },
        }
        self.conductors: Conductors | None = None
        if under_hub or any(self._used.values()):
            self.conductors = conductors_of(feeder)
        self._used["limits.unbalance"] = limits.unbalance is not None
        self.notes: list[str] = []
        self._amps, self._kva = self._ratings(problems)
        for key, base, parts in (("limits", Limit, limits.own), ("cost", Cost, cost.own)):
            for k, part in enumerate(parts):
                with problems.at(f"{key}.own[{k}].kind"):
                    load_plugin(part.kind, base, base.__name__.lower(), json.dumps(part.options))

    @property
    def keys(self) -> list[str]:
        """The scenario's keys that make this more than a problem of voltages and devices."""
        return [key for key, used in self._used.items() if used]

    def _ratings(self, problems: Problems) -> tuple[Floats, Floats]:
        """(B,) each branch's limit in amps at its first terminal, and in kVA; 0 for none.

        Of the tables that match a branch, the last of each kind decides.
        """
        branches = self._feeder.branches
        amps, kva = np.zeros((2, len(branches)))
        kinds = ("line.", "transformer.", "autotrans.")
        ratable = [k for k, branch in enumerate(branches) if branch.name.startswith(kinds)]
        names, assumed = [branches[k].name for k in ratable], {}
        for k, table in enumerate(self._scenario.limits.ratings):
            key = f"limits.ratings[{k}]"
            found = problems.match(f"{key}.match", table.match, names, "line or transformer")
            for branch in (ratable[n] for n in found):
                name, normal = branches[branch].name, branches[branch].normal_amps
                if table.kva:
                    kva[branch] = table.kva
                    continue
                amps[branch] = table.amps or normal * (table.share or 1.0)
                assumed[name] = not table.amps and branches[branch].rating_assumed
                if not amps[branch] > 0:
                    problems.add(key, f"the model rates {name} at {normal:g} A; give amps or kva")
                    break
        if guessed := [name for name, is_assumed in assumed.items() if is_assumed]:
            some = ", ".join(guessed[:3]) + (", ..." if len(guessed) > 3 else "")
            self.notes.append(
                f"The model gives no rating for {len(guessed)} of the rated elements ({some}), so "
                "OpenDSS's assumed rating is their limit."
            )
        return amps, kva

    def of(self, area: Area, share: Share, plant: Plant) -> Problem:
        scenario, used = self._scenario, self._used
        typical_kva = max(float(np.hypot(*plant.nominal.T).sum()), 1.0)
        limits: list[Limit] = [*self._rated(area, share), *self._unbalance(area, share)]
        costs: list[Cost] = [Losses()] * used["cost.loss_price"] + self._fairness(plant, share)
        costs += [Energy()] * (used["cost.energy_price"] and len(area.sources) > 0)
        if area.upstream is None:
            limits += [HeadPower(False, typical_kva)] * used["limits.head_kw"]
            limits += [HeadPower(True, typical_kva)] * used["limits.head_kvar"]
            if scenario.time and used["cost.demand_charge"]:
                costs.append(Demand(scenario.time.step / 3600))
        limits += [OwnLimit(part.kind, json.dumps(part.options)) for part in scenario.limits.own]
        costs += [OwnCost(part.kind, json.dumps(part.options)) for part in scenario.cost.own]
        return Problem(tuple(limits), tuple(costs))

    def _fairness(self, plant: Plant, share: Share) -> list[Cost]:
        rule = {"equal": Equal, "proportional": Proportional}.get(str(self._scenario.cost.fairness))
        is_customer = np.isin(plant.circuit.kinds[plant.devices], CUSTOMERS)
        if not (rule and is_customer.any()):
            return []
        is_load = plant.circuit.kinds[plant.devices] == "load"
        scale = np.where(is_load, self._scenario.feeder.load_scale, 1.0)
        rated_kw = np.maximum(abs(plant.envelope.ratings.kw) * scale, 1e-3)[is_customer]
        sizes = rated_kw.sum(), rated_kw.max(), plant.fleet.state.price[is_customer].max()
        return [rule(np.flatnonzero(is_customer[share.devices]), *map(float, sizes))]

    def _rated(self, area: Area, share: Share) -> Iterator[Limit]:
        if area.conductors is None or self.conductors is None:
            return
        own, branch = area.conductors, self.conductors.branch[share.conductors]
        amps = self._amps[branch] * own.rating_ratio
        if (which := np.flatnonzero(amps)).size:
            yield Current(own.names(which, area.nodes), which, amps[which])
        if (which := np.flatnonzero((self._kva[branch] > 0) & (own.node != GROUND))).size:
            names = own.names(which, area.nodes, by_bus=True)
            ends = {name: k for k, name in enumerate(dict.fromkeys(names))}
            end, kva = np.array([ends[name] for name in names]), np.zeros(len(ends))
            kva[end] = self._kva[branch[which]]
            yield ApparentPower(tuple(ends), which, end, kva)

    def _unbalance(self, area: Area, share: Share) -> Iterator[Limit]:
        """At the buses that have three phases, 120 degrees apart, and a limited voltage."""
        if (most := self._scenario.limits.unbalance) is None:
            return
        feeder = self._feeder
        bus, number = feeder.node_bus[share.nodes], feeder.node_number[share.nodes]
        first = np.flatnonzero((number[:-2] == 1) & (number[2:] == 3) & (bus[:-2] == bus[2:]))
        nodes = first[np.isin(bus[first], bus[area.monitors.node])][:, None] + np.arange(3)
        v_pu = feeder.no_load_pu[share.nodes][nodes]
        forward, backward = (abs(v_pu @ turn ** np.arange(3)) / 3 for turn in (TURN, 1 / TURN))
        nodes[backward > forward] = nodes[backward > forward][:, [0, 2, 1]]
        larger, smaller = np.maximum(forward, backward), np.minimum(forward, backward)
        nodes = nodes[(larger > ENERGISED_PU) & (smaller < 0.2 * larger)]
        if nodes.size:
            yield Unbalance(tuple(feeder.buses[k] for k in bus[nodes[:, 0]]), nodes, most)
