"""How a controller turns the grid's topics into a Measurement."""

from typing import Any

import numpy as np
from scipy import sparse

from voltfed.arrays import Complexes, Floats
from voltfed.control.measurement import Conditions, Measurement
from voltfed.errors import MessageError
from voltfed.network.area import Area
from voltfed.network.stepped import Stepped
from voltfed.problem.decisions.devices import Fleet
from voltfed.protocol.messages import (
    AdmittanceChange,
    ConditionsReport,
    DeviceReport,
    Phasors,
    Values,
)
from voltfed.protocol.party import Packet, Topic
from voltfed.protocol.planning import OrdersReport, OutlookReport, PositionReport
from voltfed.protocol.topics import AreaTopics


class Readings:
    """Keeps the newest whole measurement. Anything older than it is dropped. A node that has no
    meter is NaN in it."""

    def __init__(self, area: Area, fleet: Fleet, topics: AreaTopics) -> None:
        self._area, self._fleet, self._topics = area, fleet, topics
        self._monitors = area.monitors.matrix(len(area.nodes)).astype(complex)
        self._per_volt = (1 / area.base_v).astype(complex)
        self._y_pu = area.y_pu
        self._y_change: np.ndarray = np.zeros(0)
        self._conditions: Conditions | None = None
        self.latest: Measurement | None = None

    def take(self, packet: Packet) -> None:
        topics = self._topics
        if topics.devices.key not in packet:
            return
        report = DeviceReport.decode(topics.devices, packet[topics.devices.key])
        round, solved, setpoints = report.round, report.solved, report.delivered
        if self.latest and round <= self.latest.round:
            return
        if self._conditions is None or report.conditions_round != self._conditions.round:
            self._conditions = self._read_conditions(packet, report.conditions_round)
        v_pu = _phasors(packet, topics.voltages, round) * self._per_volt
        unsent = topics.flows.optional and topics.flows.key not in packet
        flows = np.zeros_like(v_pu) if unsent else _phasors(packet, topics.flows, round)
        monitored, errors = self._monitors @ v_pu, topics.current_errors
        self.latest = Measurement(
            round=round,
            solved=solved,
            conditions=self._conditions,
            v_pu=v_pu,
            flows_kva=flows,
            v_squared=monitored.real**2 + monitored.imag**2,
            setpoints=setpoints,
            applied_round=report.applied_round,
            acknowledged=report.acknowledged,
            sigma_pu=self._sigma_pu(packet),
            amps_error=_phasors(packet, errors, round) if errors.key in packet else None,
        )

    def _sigma_pu(self, packet: Packet) -> Floats | None:
        topic = self._topics.uncertainty
        return Values.decode(topic, packet[topic.key]).values if topic.key in packet else None

    def _read_conditions(self, packet: Packet, round: int) -> Conditions:
        topic = self._topics.conditions
        vector = _vector(packet, topic, round)
        report = ConditionsReport.decode(topic, vector, len(self._area.devices))
        _check_fresh(topic, report.round, round)
        if self._topics.admittance.key in packet:
            self._read_admittance(packet[self._topics.admittance.key], round)
        return Conditions(
            round=round,
            v_min_pu=report.v_min_pu,
            v_max_pu=report.v_max_pu,
            controlled=report.controlled,
            fleet=self._fleet.with_bounds(report.preferred, report.low, report.high),
            nominal_kva=report.nominal,
            y_pu=self._y_pu,
            **self._read_problem_data(packet, round),
        )

    def _read_problem_data(self, packet: Packet, round: int) -> dict[str, Any]:
        """The fields of `Conditions` that only some problems have."""
        area, topics = self._area, self._topics
        found: dict[str, Any] = {}
        if topics.orders.key in packet:
            stamp, *values = OrdersReport.decode(topics.orders, packet[topics.orders.key])
            _check_fresh(topics.orders, stamp, round)
            found |= dict(zip(("orders", "saved_step"), values, strict=True))
        if area.conductors and topics.primitives.key in packet:
            shape = area.conductors.y_siemens.shape
            change = AdmittanceChange.decode(
                topics.primitives, packet[topics.primitives.key], shape
            )
            _check_fresh(topics.primitives, change.round, round)
            found["conductor_change"] = sparse.csr_array(
                (change.siemens, (change.rows, change.columns)), shape
            )
        if area.stepped:
            stamp, *table = PositionReport.decode(
                topics.positions, _vector(packet, topics.positions, round)
            )
            _check_fresh(topics.positions, stamp, round)
            places = np.array(
                [list(map(Stepped.nearest, area.stepped, row)) for row in table], float
            )
            found |= {"positions": places[0], "position_range": places[1:]}
        if area.plans_ahead:
            vector, sizes = (
                _vector(packet, topics.outlook, round),
                (len(area.devices), len(area.injections.names)),
            )
            stamp, found["outlook"] = OutlookReport.decode(topics.outlook, vector, *sizes)
            _check_fresh(topics.outlook, stamp, round)
        return found

    def _read_admittance(self, vector: Floats, round: int) -> None:
        topic, base_v, shape = self._topics.admittance, self._area.base_v, self._area.y_pu.shape
        stamp, rows, columns, siemens = AdmittanceChange.decode(topic, vector, shape)
        _check_fresh(topic, stamp, round)
        entries = np.concatenate([rows, columns, siemens])
        if not np.array_equal(entries, self._y_change):
            values = siemens * base_v[rows] * base_v[columns] / 1e3
            self._y_pu = self._area.y_pu + sparse.csr_array((values, (rows, columns)), shape)
            self._y_change = entries


def _vector(packet: Packet, topic: Topic, round: int) -> Floats:
    if topic.key not in packet:
        raise MessageError(f"{topic.key} of round {round} did not arrive")
    return packet[topic.key]


def _check_fresh(topic: Topic, stamp: int, round: int) -> None:
    if stamp != round:
        raise MessageError(f"{topic.key} is stamped round {stamp}, not {round}: it is stale")


def _phasors(packet: Packet, topic: Topic, round: int) -> Complexes:
    message = Phasors.decode(topic, _vector(packet, topic, round))
    _check_fresh(topic, message.round, round)
    return message.values
