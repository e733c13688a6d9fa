"""Runs scenarios in memory, and reaches into the controllers' linear models."""

import numpy as np

from voltfed.parties.readings import Readings
from voltfed.parties.roles import controller_for
from voltfed.protocol.topics import AreaTopics
from voltfed.transport.in_process import run_in_process
from voltfed_runner import load_scenario
from voltfed_runner.assembly import Study


class Log:
    """An Observer that keeps every record."""

    def __init__(self):
        self.rounds, self.steps, self.checkpoints = [], [], []
        self.round, self.step = self.rounds.append, self.steps.append
        self.checkpoint = self.checkpoints.append

    def start(self, info):
        self.info = info

    def finish(self, status):
        self.status = status

    @property
    def last(self):
        return self.steps[-1]

    @property
    def violations(self):
        """The worst violation in each round, in pu; NaN where the power flow diverged."""
        low, high = self.last.v_limits_pu
        v_pu = np.array([record.v_pu for record in self.rounds])
        return np.maximum(low - np.fmin.reduce(v_pu, axis=1), np.fmax.reduce(v_pu, axis=1) - high)


def study_of(source, checkpoint=None, **overrides):
    """Overrides are written with two underscores for a dot: control__method="none"."""
    dotted = {key.replace("__", "."): value for key, value in overrides.items()}
    return Study(load_scenario(source, dotted), checkpoint)


def simulate(source, checkpoint=None, **overrides):
    log = Log()
    log.study = study = study_of(source, checkpoint, **overrides)
    run_in_process([study.grid(log), *(controller_for(spec) for spec in study.controllers)])
    return log


def case(master, load_scale=1.0, pv=None, controls="off", regions=4, **tables):
    """A scenario for a model: all its loads as devices, or with `pv`, PV beside every load."""
    feeder = {"master": str(master), "load_scale": load_scale, "controls": controls}
    if pv:
        feeder["pv"] = [{"at_loads": "load.*", "load_ratio": pv}]
    devices = [{"match": "pvsystem.*" if pv else "load.*"}]
    return {"feeder": feeder, "regions": {"count": regions}, "devices": devices, **tables}


class Hierarchy:
    """The CC's and the RCs' gradients at the plant's present point, joined by their messages."""

    def __init__(self, study):
        self.study = study
        study.circuit.switchgear.freeze()
        study.plant.changed = True
        packet = study.grid(Log()).act(0, [])
        self.shares = [share for _, share in study.areas]
        self.measurements = []
        for spec in study.controllers:
            readings = Readings(spec.area, spec.fleet, AreaTopics(spec.area))
            readings.take(packet)
            self.measurements.append(readings.latest)
        centre, *regions = (spec.area for spec in study.controllers)
        self.central = study.settings.central_gradient(centre)
        self.regions = [study.settings.region_gradient(area) for area in regions]
        schur = [g.update(m) for g, m in zip(self.regions, self.measurements[1:], strict=True)]
        self.central.update(self.measurements[0], schur)
        self._edges = 2 * np.cumsum(centre.port_counts)

    def _parts(self, at_ports):
        parts = np.split(at_ports, self._edges)[:-1]
        return zip(self.regions, self.shares[1:], parts, strict=True)

    def coupling(self, duals):
        """(D, 2) the transposed gradient times duals (M,)."""
        own = self.shares[0]
        sums = [
            g.sums(duals[s.monitors]) for g, s in zip(self.regions, self.shares[1:], strict=True)
        ]
        price, at_ports = self.central.prices(duals[own.monitors], np.concatenate([[], *sums]))
        result = np.zeros((len(self.study.devices), 2))
        result[own.devices] = price.reshape(-1, 2)
        for gradient, share, part in self._parts(at_ports):
            result[share.devices] = gradient.prices(duals[share.monitors], part).reshape(-1, 2)
        return result

    def forward(self, change):
        """(M,) the gradient times a change (D, 2) of the set-points."""
        own = self.shares[0]
        pairs = zip(self.regions, self.shares[1:], strict=True)
        w = [g.port_rows() @ change[s.devices].ravel() for g, s in pairs]
        dv, at_ports = self.central.forward(change[own.devices].ravel(), np.concatenate([[], *w]))
        result = np.zeros(len(self.study.monitors.names))
        result[own.monitors] = dv
        for gradient, share, part in self._parts(at_ports):
            result[share.monitors] = gradient.forward(change[share.devices].ravel(), part)
        return result


def power_flow(study, setpoints):
    """(M,) squared voltages from OpenDSS with the devices at `setpoints`, bounds or no bounds."""
    plant = study.plant
    plant.actuate(setpoints)
    plant.setpoints = setpoints
    study.circuit.tolerance_pu = 1e-10
    assert plant.solve()
    return abs(study.monitors.matrix(len(plant.v_pu)) @ plant.v_pu) ** 2
