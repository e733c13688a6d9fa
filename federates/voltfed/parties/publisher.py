"""What the grid publishes to the controllers: each area's view of a power flow."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from voltfed.arrays import Complexes, Floats
from voltfed.network.area import Area, Share
from voltfed.network.radial import feeding_admittance
from voltfed.parties.assessment import Assessor
from voltfed.plant.meters import Meters
from voltfed.plant.plant import Plant
from voltfed.protocol.messages import (
    AdmittanceChange,
    ConditionsReport,
    DeviceReport,
    Phasors,
    Values,
)
from voltfed.protocol.party import Packet
from voltfed.protocol.planning import OrdersReport, OutlookReport, PositionReport
from voltfed.protocol.topics import AreaTopics


@dataclass(frozen=True)
class _Lines:
    """What feeds each node of an area. It is worked out only if the topics are written down."""

    names: Callable[[], dict[int, str]]
    share: Share

    def __iter__(self) -> Iterator[str]:
        return (self.names()[node] for node in self.share.nodes.tolist())


class Publisher:
    def __init__(
        self,
        plant: Plant,
        areas: Sequence[tuple[Area, Share]],
        meters: Meters,
        assessor: Assessor | None = None,
    ) -> None:
        self._plant, self.meters, self._assessor = plant, meters, assessor
        self._areas = [area for area, _ in areas]
        self.saved_step = 0
        """The load step of the last checkpoint."""
        self.shares = [share for _, share in areas]
        feeder = plant.circuit.feeder
        names = cache(lambda: feeder.feeding_names(feeder.branches))
        self.topics = [AreaTopics(area, lines=_Lines(names, share)) for area, share in areas]
        self._owner = {b.name: k for k, share in enumerate(self.shares) for b in share.branches}
        self._feeding = self._base_feeding = feeding_admittance(feeder, feeder.branches)
        nowhere = np.zeros(0, np.int64)
        self._changes = [AdmittanceChange(0, nowhere, nowhere, np.zeros(0, complex))] * len(areas)
        self._moved: list[object] = []
        self._conditions: Packet = {}
        self.conditions_round = 0
        self.estimate: tuple[Floats, Complexes] | None = None
        """Where the plant's voltages are estimates: `Measurement.sigma_pu` and its `amps_error`."""

    def note_change(self, round: int, now_ns: int) -> Packet:
        """The conditions and admittance topics, now that the plant has changed."""
        plant, self.conditions_round = self._plant, round
        self._follow_switchgear()
        state, injections = plant.fleet.state, plant.injections()
        if self.meters.recorded is not None:
            injections = injections * self.meters.recorded[:, None]
        self._conditions = {}
        for own, share, change in zip(self.topics, self.shares, self._changes, strict=True):
            preferred, low, high = (
                a[share.devices] for a in (state.preferred, state.low, state.high)
            )
            nominal = injections[share.injections]
            report = ConditionsReport(
                round, *plant.limits, plant.controlled, preferred, low, high, nominal
            )
            self._conditions[own.conditions.key] = report.encode(now_ns)
            self._conditions[own.admittance.key] = change._replace(round=round).encode(now_ns)
        self._conditions |= self._problem_data(round, now_ns)
        return self._conditions

    def _problem_data(self, round: int, now_ns: int) -> Packet:
        """What the limits, the costs and the decisions need beyond voltages and set-points."""
        plant, out = self._plant, {}
        orders = OrdersReport(round, plant.orders, self.saved_step).encode(now_ns)
        outlook = plant.outlook() if self._areas[0].plans_ahead else None
        for own, area, share in zip(self.topics, self._areas, self.shares, strict=True):
            out[own.orders.key] = orders
            change = (
                self._assessor.conductor_change() if self._assessor and area.conductors else None
            )
            if change is not None:
                entries = change[share.conductors][:, share.nodes].tocoo()
                message = AdmittanceChange(round, entries.row, entries.col, entries.data)
                out[own.primitives.key] = message.encode(now_ns)
            if area.stepped:
                table = (
                    part[share.stepped] for part in (plant.positions(), *plant.position_range())
                )
                out[own.positions.key] = PositionReport(round, *table).encode(now_ns)
            if outlook is not None:
                selected = outlook.select(share.devices, share.injections)
                out[own.outlook.key] = OutlookReport(round, selected).encode(now_ns)
        return out

    @property
    def conditions(self) -> Packet:
        """The last that `note_change` gave, to repeat where packets can be lost."""
        return self._conditions

    def _follow_switchgear(self) -> None:
        feeder = self._plant.circuit.feeder
        moved = list(self._plant.circuit.switchgear.moved.values())
        if list(map(id, moved)) == list(map(id, self._moved)):
            return
        self._moved = list(moved)
        self._feeding = self._base_feeding + feeding_admittance(feeder, moved)
        for k, share in enumerate(self.shares):
            own = [branch for branch in moved if self._owner.get(branch.name) == k]
            change = feeder.admittance_pu(own).tocoo()
            siemens = change.data * 1e3 / feeder.base_v[change.row] / feeder.base_v[change.col]
            rows, columns = (
                np.searchsorted(share.nodes, nodes) for nodes in (change.row, change.col)
            )
            self._changes[k] = AdmittanceChange(0, rows, columns, siemens)

    def read(
        self, round: int, now_ns: int, solved: bool, applied: Sequence[tuple[int, int]]
    ) -> Packet:
        """Voltages, flows and devices. `applied` has each area's last set-points: the round at
        which they took effect, and their stamp."""
        plant = self._plant
        v_pu = plant.v_pu
        volts, flows = v_pu * plant.circuit.feeder.base_v, v_pu * np.conj(self._feeding @ v_pu)
        if self._areas[0].estimated_by == "controllers" and self._assessor:
            flows += self._assessor.source_flows_kva()
        self.meters.distort(volts, flows, round, now_ns, solved)
        delivered = plant.delivered() if solved else plant.setpoints
        out: Packet = {}
        for own, share, last in zip(self.topics, self.shares, applied, strict=True):
            report = DeviceReport(
                round, solved, self.conditions_round, *last, delivered[share.devices]
            )
            out[own.voltages.key] = Phasors(round, volts[share.nodes]).encode(now_ns)
            out[own.flows.key] = Phasors(round, flows[share.nodes]).encode(now_ns)
            out[own.devices.key] = report.encode(now_ns)
            if self.estimate:
                sigma_pu, amps = (
                    self.estimate[0][share.monitors],
                    self.estimate[1][share.conductors],
                )
                out[own.uncertainty.key] = Values(round, sigma_pu).encode(now_ns)
                if amps.size:
                    out[own.current_errors.key] = Phasors(round, amps).encode(now_ns)
        return out
