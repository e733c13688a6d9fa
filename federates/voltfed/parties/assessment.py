"""The problem's limits and costs, judged on the plant's own power flow and not on meters."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from voltfed.arrays import Complexes, Floats
from voltfed.errors import InputError
from voltfed.network.area import Area, Share
from voltfed.network.conductors import Conductors
from voltfed.network.feeder import Branch
from voltfed.plant.plant import Plant
from voltfed.problem.costs.base import Cost
from voltfed.problem.costs.fairness import Equal
from voltfed.problem.definition import Problem
from voltfed.problem.limits.base import Bounds
from voltfed.problem.plugins import OwnCost
from voltfed.problem.point import OperatingPoint


class Assessor:
    def __init__(
        self,
        plant: Plant,
        areas: Sequence[tuple[Area, Share]],
        problems: Sequence[Problem],
        conductors: Conductors | None = None,
    ) -> None:
        self._plant, self.areas, self.problems = plant, areas, problems
        self._given = conductors
        self._own_costs: list[list[Cost]] = [
            [cost for cost in problem.costs if isinstance(cost, OwnCost)] for problem in problems
        ]
        self._moved: list[Branch] = []
        self._change: sparse.csr_array | None = None

    @cached_property
    def conductors(self) -> Conductors:
        """Of the whole feeder."""
        return self._given or self._plant.circuit.conductors

    def conductor_change(self) -> sparse.csr_array | None:
        """Of `conductors.y_siemens`, by the taps, capacitors and switches that have moved."""
        moved = list(self._plant.circuit.switchgear.moved.values())
        if list(map(id, moved)) != list(map(id, self._moved)):
            self._moved, self._change = moved, self.conductors.change(moved)
        return self._change

    def amps(self) -> Floats:
        """(C,) the current in each of `conductors`."""
        volts = self._plant.v_pu * self._plant.circuit.feeder.base_v
        return np.abs(self.conductors.amps(volts, self.conductor_change()))

    def source_flows_kva(self) -> Complexes:
        """(N,) what the sources deliver at each node."""
        feeder, own = self._plant.circuit.feeder, self.conductors
        volts, amps = self._plant.v_pu * feeder.base_v, np.append(feeder.source_amps, 0)
        np.subtract.at(amps, own.node[own.is_source], own.y_siemens[own.is_source] @ volts)
        return volts * amps[:-1].conj() / 1e3

    def point(self, k: int) -> OperatingPoint:
        """Area `k` at the plant's last power flow."""
        plant, (area, share) = self._plant, self.areas[k]
        change = self.conductor_change()
        sources = np.count_nonzero(plant.circuit.feeder.source_amps)
        return OperatingPoint(
            area=area,
            v_pu=plant.v_pu[share.nodes],
            setpoints=plant.delivered()[share.devices],
            devices=plant.fleet.state.select(share.devices),
            v_limits_pu=plant.limits,
            orders=plant.orders,
            conductor_change=None if change is None else change[share.conductors][:, share.nodes],
            source_kva=np.full(len(area.sources), plant.circuit.head_kva() / sources),
        )

    def limits(self) -> list[list[Bounds]]:
        """For each area, its limits apart from voltage, in the order of ``AREA/multipliers``."""
        found = []
        for k, problem in enumerate(self.problems):
            point = self.point(k) if problem.limits else None
            found.append([limit.bounds(point) for limit in problem.limits if point])
        return found

    def own_costs(self) -> dict[str, float]:
        """The terms that the user has added, by name, per hour."""
        terms: dict[str, float] = {}
        highest: dict[tuple[int, str], list[float]] = {}
        for k, costs in enumerate(self._own_costs):
            for n, term in enumerate(cost.term(self.point(k)) for cost in costs):
                terms[term.name] = terms.get(term.name, 0.0) + term.value
                if term.largest is not None:
                    highest.setdefault((n, term.name), []).append(term.highest())
        is_fair = any(isinstance(cost, Equal) for own in self.problems for cost in own.costs)
        for (n, name), values in highest.items():
            if len(values) < len(self._own_costs) or len(highest) + is_fair > 1:
                raise InputError(
                    f"cost.own[{n}]: every area must give `largest`, even with no rows, and a "
                    'scenario can have one such term, which cost.fairness = "equal" is'
                )
            terms[name] += max(values)
        return terms
