"""A controller's state estimator: from what its meters read to the measurement that it acts on."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from voltfed.arrays import Bools, Floats, Ints
from voltfed.control.frames import bounded
from voltfed.control.measurement import Conditions, Measurement
from voltfed.errors import MessageError
from voltfed.estimation.estimator import Deed, Estimate, Estimator, Order, Report
from voltfed.estimation.inputs import (
    LEAST_POWER_ERROR,
    UNREAD_PU,
    Doubts,
    FlowMeters,
    Scene,
    VoltageMeters,
)
from voltfed.estimation.screening import Suspicion
from voltfed.estimation.system import Condensed
from voltfed.estimation.wires import Wires
from voltfed.network.feeder import GROUND
from voltfed.network.monitors import ENERGISED_PU
from voltfed.parties.spec import ControllerSpec
from voltfed.protocol import topics
from voltfed.protocol.messages import FrameMessage, Values
from voltfed.protocol.party import Packet, Topic


class Estimating:
    """Over ideal links, the areas work out one estimate together before each round's control. Over
    others there is no time for that, and each relies on the meters at its own edges.

    A region's root is metered by the area above it, which has the branch into it.
    """

    _estimator: Estimator
    _powers: Floats
    """Of the last scene."""
    _nodes: Ints
    _flow_nodes: Ints
    """Those whose voltages, and whose flows, the estimator is given."""

    def __init__(self, spec: ControllerSpec, estimates: Topic) -> None:
        self._spec, self._topic = spec, estimates
        area, settings = spec.area, spec.settings
        has_time = spec.timing.lock_step and not settings.is_real_time
        self._is_alone = not (area.estimated_by == "controllers" and has_time)
        self._is_alone |= settings.voltages == "model"
        self._below: list[tuple[Topic, Topic]] = []
        self._above: list[tuple[Topic, Topic]] = []
        if not self._is_alone:
            self._below = [topics.estimation_topics(child, area.name) for child in area.children]
            self._above = [topics.estimation_topics(area.name, area.parent)][: area.root.size]
        self.publishes = [*(down for _, down in self._below), *(up for up, _ in self._above)]
        self.subscribes = [*(up for up, _ in self._below), *(down for _, down in self._above)]
        self._is_load = np.char.startswith(np.array(area.injections.names, str), "load.")
        self._y: tuple[sparse.csr_array, sparse.csr_array | None] = area.y_pu, None
        """Without conductors: the last admittance, and its change from the model's."""
        self._metered: Bools | None = None
        self._conditions: Conditions | None = None
        self._read: Measurement | None = None
        self._result: Measurement | None = None

    def turn(
        self, read: Measurement | None, packets: Sequence[Packet], now_ns: int, out: Packet
    ) -> tuple[bool, Measurement | None]:
        """Whether the control may now take its turn, and on what."""
        if read is not self._read and read is not None:
            self._read, self._result = read, self._begin(read)
        if self._result is not None or read is None:
            return True, self._result
        heard = {key: vector for packet in packets for key, vector in packet.items()}
        reports = {
            k: _report(up, heard[up.key])
            for k, (up, _) in enumerate(self._below)
            if up.key in heard
        }
        order = next((_order(d, heard[d.key]) for _, d in self._above if d.key in heard), None)
        report, orders = self._estimator.turn(reports, order)
        if report:
            parts = (*report.condensed, report[1:-1], report.suspicion)
            out[self._above[0][0].key] = bounded(
                FrameMessage(read.round, 0, 0, parts).encode(now_ns)
            )
        for (_, down), own in zip(self._below, orders, strict=False):
            out[down.key] = bounded(FrameMessage(read.round, own.deed, 0, own[1:]).encode(now_ns))
        if estimate := self._estimator.estimate:
            self._result = self._measurement(read, estimate)
            if self._spec.area.estimated_by == "controllers":
                out[self._topic.key] = Values(read.round, self._published(estimate)).encode(now_ns)
        # The regions take the control's first turn, so it waits until they have heard the end.
        return self._result is not None and not orders, self._result

    def _begin(self, read: Measurement) -> Measurement | None:
        """Returns what needs no estimate, as it is."""
        area, conditions, is_read = self._spec.area, read.conditions, ~np.isnan(read.v_pu)
        if not read.solved:
            return read
        if area.estimated_by != "controllers" and is_read.all():
            has_gaps = np.isnan(read.flows_kva.sum())
            return replace(read, flows_kva=np.nan_to_num(read.flows_kva)) if has_gaps else read
        if self._metered is None or (is_read & ~self._metered).any():
            known = self._spec.metered if self._metered is None else self._metered
            self._fit(is_read if known is None else is_read | known)
        powers, is_device = conditions.nominal_kva.copy(), np.zeros(len(self._is_load), bool)
        is_device[area.devices] = True
        if conditions.controlled:
            powers[area.devices] = read.setpoints
        share = np.where(self._is_load & ~is_device, self._spec.settings.load_error, 0)
        doubt_kva = np.maximum(share, LEAST_POWER_ERROR) * np.hypot(*powers.T)
        if not area.conductors and conditions.y_pu is not self._y[0]:
            self._y = conditions.y_pu, conditions.y_pu - area.y_pu
        change = conditions.conductor_change if area.conductors else self._y[1]
        flows_kva = read.flows_kva if read.flows_kva.any() else read.flows_kva * np.nan
        readings = read.v_pu[self._nodes], flows_kva[self._flow_nodes]
        is_set = is_device & conditions.controlled
        before, self._conditions = self._conditions, conditions
        has_moved = before is not None and not np.array_equal(powers, self._powers)
        self._powers = powers
        scene = Scene(change, powers, is_set, doubt_kva, *readings, has_moved=has_moved)
        self._estimator.begin(scene, is_new_task=conditions is not before)
        return None

    def _fit(self, metered: Bools) -> None:
        """Make the estimator for these (N,) meters, each of a node's voltage and of its flow."""
        area, settings = self._spec.area, self._spec.settings
        if not area.no_load_pu.size:
            raise MessageError(f"{area.name} cannot estimate voltages; build its folder again")
        self._metered = metered
        self._wires = wires = Wires(area, settings.impedance_error > 0, self._is_alone)
        is_used = metered.copy()
        is_used[area.root] &= self._is_alone
        self._nodes = nodes = np.flatnonzero(is_used)
        names = tuple(area.nodes[k] for k in nodes)
        voltages = VoltageMeters(names, nodes, 0 * nodes + GROUND, np.ones(len(nodes), bool))
        is_used &= abs(area.no_load_pu) > ENERGISED_PU  # A neutral's power tells next to nothing.
        conductors = np.flatnonzero(wires.feeds & np.append(is_used, False)[wires.node])
        self._flow_nodes, meter = np.unique(wires.node[conductors], return_inverse=True)
        flows = FlowMeters(
            meter, conductors, -np.ones(len(meter)), np.zeros(len(self._flow_nodes), bool),
            beside=np.searchsorted(nodes, self._flow_nodes),
        )  # fmt: skip
        doubts = Doubts(settings.noise_pu, settings.impedance_error)
        self._estimator = Estimator(
            area, wires, doubts, voltages, flows, self._is_alone, finds_stuck=True
        )
        self._across = area.monitors.matrix(len(area.nodes))

    def _measurement(self, read: Measurement, estimate: Estimate) -> Measurement:
        """An estimate that has broken down counts as a power flow that has diverged."""
        area, wires, v_pu = self._spec.area, self._wires, estimate.v_pu
        received = -(wires.at_nodes @ (estimate.amps_pu * wires.feeds))
        received[area.ports] = estimate.port_amps_pu
        return replace(
            read,
            solved=bool(np.isfinite(v_pu.sum())),
            v_pu=v_pu,
            flows_kva=v_pu * received.conj(),
            v_squared=abs(self._across @ v_pu) ** 2,
            sigma_pu=estimate.sigma_pu,
            amps_error=wires.in_amperes(estimate.amps_error_pu) if area.conductors else None,
        )

    def _published(self, estimate: Estimate) -> Floats:
        meters = np.zeros((len(self._spec.area.nodes), 3))
        meters[self._nodes, :2] = np.column_stack([estimate.is_bad, estimate.detectable_pu])
        meters[self._spec.area.root] = 0
        meters[:, 2] = estimate.is_unexplained | np.isnan(estimate.v_pu)
        voltages = np.column_stack([abs(self._across @ estimate.v_pu), estimate.sigma_pu])
        return np.nan_to_num(np.append(voltages, meters), posinf=0).clip(0, UNREAD_PU)


def _report(topic: Topic, vector: Floats) -> Report:
    try:
        matrix, right, state, doubts = map(np.asarray, FrameMessage.decode(topic, vector).parts)
        step_pu, left_pu, is_fresh, is_unweighed = state
        reading, balance, has_recovered = doubts
        condensed = Condensed(matrix.reshape(len(right), len(right)), right)
    except ValueError:
        raise MessageError(f"{topic.key} is not a report of the estimator") from None
    suspicion = Suspicion(reading, balance, has_recovered > 0)
    return Report(condensed, step_pu, left_pu, is_fresh > 0, is_unweighed > 0, suspicion)


def _order(topic: Topic, vector: Floats) -> Order:
    message = FrameMessage.decode(topic, vector)
    try:
        worst, step, inverse = map(np.asarray, message.parts)
        size = len(step) if inverse.size else 0
        return Order(Deed(message.kind), worst.item(), step, inverse.reshape(size, size))
    except ValueError:
        raise MessageError(f"{topic.key} is not an order of the estimator") from None
