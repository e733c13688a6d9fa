"""The estimate against SciPy's least squares over plain OpenDSS, and across regions."""

from itertools import cycle

import numpy as np
import opendssdirect
import pytest
from benchmarks.estimation import CASES, believed
from pytest import approx
from scipy.optimize import least_squares

from harness import simulate
from support import ROOT
from voltfed.plant.meters import Meters

NOISE, LOAD_ERROR = 1e-3, 0.3
METERED = ["sourcebus", "633", "671", "675", "684", "645"]
REGIONS = [[], ["671"], ["633", "645", "671", "675", "684"]]
"""The last has regions within a region. Every root has a meter anyway."""
ONE_ROUND = {"control__max_rounds": 1, "meters__noise_pu": NOISE, "meters__load_error": LOAD_ERROR}


class Central:
    """IEEE 13 with unknown loads and source voltage, as the manual states the problem."""

    def __init__(self, study, volts, flows):
        self.dss = dss = opendssdirect.NewContext()
        for command in (
            f'redirect "{ROOT}/feeders/ieee13/master.dss"',
            "batchedit load..* model=1 vminpu=0.5 vmaxpu=1.5",
            "set controlmode=off tolerance=1e-12 maxiterations=200",
        ):
            dss.Text.Command(command)
        self.names, self.source_pu = study.circuit.names, dss.Vsources.PU()
        self.source_deg, self.nodes = dss.Vsources.AngleDeg(), study.feeder.nodes
        rated = study.circuit.ratings.kw + 1j * study.circuit.ratings.kvar
        self.recorded = rated * study.meters.recorded
        self.share = np.full(len(rated), LOAD_ERROR)
        self.share[study.devices] = 1e-3
        self.read = ~np.isnan(volts)
        self.volts, self.flows = volts[self.read], flows[self.read]

    def solve(self, errors):
        *own, together, source = errors
        loads = self.recorded + self.share * (
            abs(self.recorded) * own + self.recorded * together / 2
        )
        for name, kva in zip(self.names, loads, strict=True):
            self.dss.Text.Command(f"edit {name} kw={kva.real:.17g} kvar={kva.imag:.17g}")
        turn = 1 + 0.02 * source
        pu, angle = self.source_pu * abs(turn), self.source_deg + np.angle(turn, deg=True)
        self.dss.Text.Command(f"edit vsource.source pu={pu:.17g} angle={angle:.17g}")
        self.dss.Solution.Solve()
        names = map(str.lower, self.dss.Circuit.AllNodeNames())
        volts = dict(
            zip(names, np.array(self.dss.Circuit.AllBusVolts()).view(complex), strict=True)
        )
        return np.array([volts[node] for node in self.nodes])

    def received_kva(self):
        """At each node, from the source or through a branch's second terminal."""
        kva, element = dict.fromkeys(self.nodes, 0j), self.dss.CktElement
        for name in self.dss.Circuit.AllElementNames():
            if name.startswith(("Line.", "Transformer.", "Vsource.")):
                self.dss.Circuit.SetActiveElement(name)
                end = 0 if name.startswith("Vsource.") else 1
                powers = np.array(element.Powers()).view(complex).reshape(2, -1)[end]
                numbers = np.reshape(element.NodeOrder(), (2, -1))[end]
                for number, power in zip(numbers[numbers > 0], powers[numbers > 0], strict=True):
                    kva[f"{element.BusNames()[end].partition('.')[0].lower()}.{number}"] -= power
        return np.array(list(kva.values()))

    def residuals(self, x):
        volts = self.solve(x.copy().view(complex))[self.read]
        of_volts = (volts / self.volts - 1) / NOISE
        of_flows = (self.received_kva()[self.read] - self.flows) / (NOISE * abs(self.flows) + 1e-3)
        return np.concatenate([x, of_volts.view(float), of_flows.view(float)])


def test_the_estimate_is_the_central_least_squares_solution_whatever_the_regions(monkeypatch):
    readings, distort = [], Meters.distort

    def noting(self, volts, flows, *rest):
        distort(self, volts, flows, *rest)
        readings.append((volts, flows))

    monkeypatch.setattr(Meters, "distort", noting)
    scenario = CASES["ieee13"] | {"devices": [{"match": "load.611"}], "meters": {"nodes": METERED}}
    logs = [
        simulate(scenario | {"regions": {"roots": roots, "depth": 2} if roots else {"count": 0}},
                 feeder__constant_power=True, **ONE_ROUND)
        for roots in REGIONS
    ]  # fmt: skip
    study = logs[0].study
    central = Central(study, *readings[0])

    def slopes(x):
        steps = 1e-2 * np.eye(len(x))
        return (
            np.array([central.residuals(x + h) - central.residuals(x - h) for h in steps]).T / 2e-2
        )

    best = least_squares(
        central.residuals, np.zeros(2 * len(central.names) + 4), slopes, xtol=1e-9, max_nfev=12
    )
    v_pu = abs(central.solve(best.x.view(complex)) / study.feeder.base_v)[study.monitors.node]
    assert abs(v_pu - logs[0].last.v_pu).max() > 2e-4, "the readings leave nothing to estimate"
    for log in logs:
        assert log.last.estimates.estimated_pu == approx(v_pu, abs=1e-6)

    def limited(x):
        return abs(central.solve(x.view(complex)) / study.feeder.base_v)[study.monitors.node]

    steps = 1e-2 * np.eye(len(best.x))
    by_error = np.array([limited(best.x + h) - limited(best.x - h) for h in steps]).T / 2e-2
    variances = np.diag(by_error @ np.linalg.solve(best.jac.T @ best.jac, by_error.T))
    assert logs[-1].last.estimates.sigma_pu == approx(np.sqrt(variances), rel=0.03)


@pytest.mark.parametrize("name", ["ieee13", "street"])
def test_with_a_wrong_model_too_the_regions_do_not_matter(tmp_path, name):
    wrong = {"control__model": believed(name, tmp_path, cycle([1.2, 0.8]))["control.model"]}
    found = [
        simulate(CASES[name], regions__count=count, **ONE_ROUND, **wrong).last.estimates
        for count in (0, 1, 4)
    ]
    for other in found[1:]:
        assert other.estimated_pu == approx(found[0].estimated_pu, abs=1e-6)
