"""How a controller turns the grid's topics into a Measurement."""

from cmath import isnan

import numpy as np
from scipy import sparse

from voltfed.arrays import Floats
from voltfed.control.devices import Fleet
from voltfed.control.estimation import Estimator
from voltfed.control.measurement import Conditions, Measurement
from voltfed.cosim.party import Packet
from voltfed.cosim.topics import DEVICE_FLAGS, AreaTopics, unstamp, whole
from voltfed.errors import MessageError
from voltfed.network.area import Area


class Readings:
    """Keeps the newest whole measurement. Anything older than it is dropped."""

    def __init__(self, area: Area, fleet: Fleet, topics: AreaTopics) -> None:
        self._area, self._fleet, self._topics = area, fleet, topics
        self._monitors = area.monitors.matrix(len(area.nodes)).astype(complex)
        self._per_volt = (1 / area.base_v).astype(complex)
        self._estimator = Estimator(area)
        self._y_pu, self._y_change = area.y_pu, np.zeros(0)
        self._conditions: Conditions | None = None
        self.latest: Measurement | None = None

    def take(self, packet: Packet) -> None:
        topics = self._topics
        if topics.devices.key not in packet:
            return
        round, body = unstamp(topics.devices, packet[topics.devices.key])
        if self.latest and round <= self.latest.round:
            return
        solved, changed, applied, acknowledged = (
            whole(topics.devices, name, value, round + 1 if name != "solved" else 2)
            for name, value in zip(DEVICE_FLAGS, body.tolist(), strict=False)
        )
        if self._conditions is None or changed != self._conditions.round:
            self._conditions = self._read_conditions(packet, changed)
        setpoints = body[len(DEVICE_FLAGS) :].reshape(-1, 2)
        v_pu = self._phasors(packet, "voltages", round) * self._per_volt
        unsent = topics.flows.optional and topics.flows.key not in packet
        flows = np.zeros_like(v_pu) if unsent else self._phasors(packet, "flows", round)
        if solved and isnan(v_pu @ flows):
            flows = np.nan_to_num(flows)
            if np.isnan(v_pu).any():
                v_pu = self._estimator.complete(v_pu, self._conditions, setpoints)
        monitored = self._monitors @ v_pu
        self.latest = Measurement(
            round=round,
            solved=bool(solved),
            conditions=self._conditions,
            v_pu=v_pu,
            flows_kva=flows,
            v_squared=monitored.real**2 + monitored.imag**2,
            setpoints=setpoints,
            applied_round=applied,
            acknowledged=acknowledged,
        )

    def _body(self, packet: Packet, name: str, round: int, gaps: bool = False) -> Floats:
        topic = getattr(self._topics, name)
        if topic.key not in packet:
            raise MessageError(f"{topic.key} of round {round} did not arrive")
        stamp, body = unstamp(topic, packet[topic.key], gaps)
        if stamp != round:
            raise MessageError(f"{topic.key} is stamped round {stamp}, not {round}: it is stale")
        return body

    def _phasors(self, packet: Packet, name: str, round: int) -> np.ndarray:
        return np.ascontiguousarray(self._body(packet, name, round, gaps=True)).view(complex)

    def _read_conditions(self, packet: Packet, round: int) -> Conditions:
        body = self._body(packet, "conditions", round)
        split = 3 + 6 * len(self._area.devices)
        preferred, low, high = body[3:split].reshape(-1, 3, 2).transpose(1, 0, 2).copy()
        if not 0 < body[0] < body[1] or (low > high).any():
            raise MessageError(f"{self._topics.conditions.key} has a minimum above its maximum")
        if self._topics.admittance.key in packet:
            self._read_admittance(self._body(packet, "admittance", round))
        return Conditions(
            round=round,
            v_min_pu=float(body[0]),
            v_max_pu=float(body[1]),
            controlled=bool(body[2]),
            fleet=self._fleet.with_bounds(preferred, low, high),
            nominal_kva=body[split:].reshape(-1, 2),
            y_pu=self._y_pu,
        )

    def _read_admittance(self, body: Floats) -> None:
        if np.array_equal(body, self._y_change):
            return
        topic, base_v = self._topics.admittance, self._area.base_v
        if len(body) % 4:
            raise MessageError(f"{topic.key} has {len(body)} values after its header, not fours")
        entries = body.reshape(-1, 4)
        rows, columns = (
            np.array([whole(topic, "a node", value, len(base_v)) for value in column], np.int64)
            for column in entries[:, :2].T.tolist()
        )
        values = (entries[:, 2] + 1j * entries[:, 3]) * base_v[rows] * base_v[columns] / 1e3
        change = sparse.csr_array((values, (rows, columns)), self._area.y_pu.shape)
        self._y_pu, self._y_change = self._area.y_pu + change, body
