"""Independent references: plain OpenDSS, and an optimum found with it by SLSQP."""

import os

import numpy as np
import opendssdirect
from benchmarks.reference import Case, replay
from benchmarks.reference.engine import Engine
from scipy.optimize import minimize

__all__ = ["PAPER_CASE", "Case", "Engine", "Plain", "optimum", "replay"]

PAPER_CASE = [
    "batchedit regcontrol..* enabled=no",
    "batchedit capacitor..* enabled=no",
    "vsource.source.pu=1.05",
    *(f"load.{name}.enabled=no" for name in ("s35a", "s47", "s48")),
    "batchedit load.s(65|76)[abc] enabled=no",
    *(
        f"new load.s{bus}{letter} bus1={bus}.{node} phases=1 kv=2.4 kw={kw} kvar={kvar}"
        for bus, kw, kvar in ((47, 35, 25), (48, 70, 50))
        for node, letter in enumerate("abc", start=1)
    ),
    "batchedit load..* model=1 vminpu=0.3 vlowpu=0.3 vmaxpu=2",
    "set loadmult=2",
]


class Plain:
    """A model in OpenDSS with none of voltfed in between."""

    def __init__(self, master, commands=()):
        self.dss = dss = opendssdirect.NewContext()
        here = os.getcwd()
        dss(f'compile "{master}"')
        os.chdir(here)
        for command in (*commands, "set tolerance=1e-10 maxiterations=500 maxcontroliter=100"):
            dss(command)

    def hold(self, devices):
        """Make loads and PV units deliver what `solve` is given."""
        for name in devices:
            if name.startswith("load."):
                self.dss(f"edit {name} model=1 vminpu=0.3 vlowpu=0.3 vmaxpu=2 status=fixed")
            else:
                self.dss(f"edit {name} vminpu=0.3 vmaxpu=2 kva=1e5 kvarmax=1e5 kvarmaxabs=1e5")
                self.dss(f"edit {name} irradiance=1 %cutin=0 %cutout=0")
        self.devices = devices
        return self

    def solve(self, nodes, setpoints):
        for name, (p_kw, q_kvar) in zip(self.devices, setpoints, strict=True):
            if name.startswith("load."):
                self.dss.Loads.Name(name[5:])
                self.dss.Loads.kW(-p_kw)
                self.dss.Loads.kvar(-q_kvar)
            else:
                self.dss(f"edit {name} pmpp={max(p_kw, 1e-9)} kvar={q_kvar}")
        self.dss.Solution.Solve()
        assert self.dss.Solution.Converged()
        return self.voltages(nodes)

    def voltages(self, nodes):
        """In pu, for names such as 114.1 and, line to line, 701.1.2."""
        circuit = self.dss.Circuit
        volts = np.array(circuit.AllBusVolts()).view(complex)
        per_unit = volts * circuit.AllBusMagPu() / np.maximum(abs(volts), 1e-30)
        phasor = dict(zip(circuit.AllNodeNames(), per_unit, strict=True))
        return np.array(
            [
                abs(phasor[f"{bus}.{a}"] - phasor[f"{bus}.{b[0]}"]) / 3**0.5
                if b
                else abs(phasor[f"{bus}.{a}"])
                for bus, a, *b in (node.split(".") for node in nodes)
            ]
        )


def optimum(plain, nodes, limits, state):
    """The least cost for devices in `state`, with gradients by finite differences."""
    scale = abs(state.high - state.low).max()
    weight, preferred = state.weight.ravel(), state.preferred.ravel() / scale
    discs = np.flatnonzero(np.isfinite(state.kva))

    def margins(x):
        u = x.reshape(-1, 2) * scale
        v_pu = plain.solve(nodes, u)
        room = (state.kva[discs] ** 2 - (u[discs] ** 2).sum(axis=1)) / scale**2
        return np.concatenate([10 * (v_pu - limits[0]), 10 * (limits[1] - v_pu), room])

    def slopes(x):
        base = margins(x)
        return np.array([(margins(x + 1e-4 * e) - base) / 1e-4 for e in np.eye(len(x))]).T

    result = minimize(
        lambda x: weight @ (x - preferred) ** 2,
        preferred,
        jac=lambda x: 2 * weight * (x - preferred),
        bounds=list(zip(state.low.ravel() / scale, state.high.ravel() / scale, strict=True)),
        constraints={"type": "ineq", "fun": margins, "jac": slopes},
        method="SLSQP",
        options={"ftol": 1e-7, "maxiter": 60},
    )
    assert margins(result.x).min() > -1e-5
    return result.fun * scale**2
