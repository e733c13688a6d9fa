"""Hosting capacity and the safety of envelopes, by trial and error in plain OpenDSS."""

import math

import numpy as np

from benchmarks.reference.case import Case
from benchmarks.reference.engine import Engine, phasors

TOLERANCE_PU, TOLERANCE_SHARE = 1e-4, 1e-3


class Plain:
    """A case's voltages and current ratings."""

    def __init__(self, case: Case) -> None:
        self.case, self.engine = case, Engine(case.scenario)
        self.dss = self.engine.dss
        self.dss("set tolerance=1e-8")

    def _index(self) -> None:
        self.dss.Solution.Solve()
        place = {name.lower(): k for k, name in enumerate(self.dss.Circuit.AllNodeNames())}
        first, second, self._base = zip(*self.case.voltages.values(), strict=True)
        self._ends = np.array([[place.get(node, -1) for node in end] for end in (first, second)])
        own = self.dss.PDElements
        sizes = np.array(own.AllNumConductors()) * own.AllNumTerminals()
        start = dict(zip(map(str.lower, own.AllNames()), np.cumsum(sizes) - sizes, strict=True))
        self._rated = np.array([start[r.element] + r.conductors[0] for r in self.case.ratings], int)
        self._amps = np.array([rating.amps for rating in self.case.ratings])

    def excesses(self) -> np.ndarray:
        """Of each side of each limit, in its tolerances; infinite with no power flow."""
        self.dss.Solution.Solve()
        volts = np.append(phasors(self.dss.Circuit.AllBusVolts()), 0)[self._ends]
        v_pu, (low, high) = abs(volts[0] - volts[1]) / self._base, self.case.band_pu
        parts = [(v_pu - high) / TOLERANCE_PU, (low - v_pu) / TOLERANCE_PU]
        if self._rated.size:
            amps = abs(phasors(self.dss.PDElements.AllCurrents()))[self._rated]
            parts.append((amps / self._amps - 1) / TOLERANCE_SHARE)
        return np.concatenate(parts) + (0 if self.dss.Solution.Converged() else np.inf)


class PlainHosting(Plain):
    """The new unit is a single-phase generator across each limited voltage of its bus."""

    def __init__(self, case: Case, load: bool = False, power_factor: float = 1.0) -> None:
        super().__init__(case)
        tangent = math.copysign(math.tan(math.acos(abs(power_factor))), power_factor)
        self._kva = complex(1, tangent) * (-1 if load else 1)
        self._index()
        self._allowed = np.maximum(self.excesses() + 1, 0)

    def capacity_kw(self, bus: str, share: float) -> float:
        """It doubles from 10 kW until a limit breaks, and then bisects to that `share`."""
        legs = [own for own in self.case.voltages.values() if own[0].rpartition(".")[0] == bus]
        for k, (first, second, base) in enumerate(legs):
            to = second.rpartition(".")[2] or "0"
            self.dss(
                f"new generator.trial_{bus}_{k} phases=1 bus1={first}.{to} kv={base / 1e3} "
                "kw=0.001 kvar=0 model=1 vminpu=0.3 vmaxpu=2"
            )

        def holds(kw: float) -> bool:
            for k in range(len(legs)):
                kva = self._kva * kw / len(legs)
                self.dss(f"edit generator.trial_{bus}_{k} kw={kva.real} kvar={kva.imag}")
            if not (is_within := bool((self.excesses() <= self._allowed).all())):
                self.dss.YMatrix.SolutionInitialized(self.dss.Solution.Converged())
            return is_within

        low, high = 0.0, 10.0
        while holds(high):
            low, high = high, 2 * high
        while high - low > share * max(high, 1):
            low, high = (
                ((low + high) / 2, high) if holds((low + high) / 2) else (low, (low + high) / 2)
            )
        for k in range(len(legs)):
            self.dss(f"disable generator.trial_{bus}_{k}")
        return (low + high) / 2


class PlainBox(Plain):
    """The devices are PV units at unity power factor."""

    def __init__(self, case: Case) -> None:
        super().__init__(case)
        self.names = [device.name for device in case.devices]
        self._pmpp_kw = [self.engine.number(name, "pmpp") for name in self.names]
        self._p_kw = np.full(len(self.names), np.nan)
        self._index()

    def _at(self, p_kw: np.ndarray) -> np.ndarray:
        for k in np.flatnonzero(p_kw != self._p_kw):
            self.dss(f"edit {self.names[k]} %pmpp={100 * p_kw[k] / self._pmpp_kw[k]}")
        self._p_kw = p_kw.copy()
        return self.excesses()

    def excess(self, p_kw: np.ndarray) -> float:
        return float(self._at(p_kw).max())

    def _slopes(self, p_kw: np.ndarray, step_kw: np.ndarray) -> np.ndarray:
        """(R, D) each side's change as each device alone moves by its `step_kw`."""
        here = self._at(p_kw)
        return np.array([self._at(p_kw + step) - here for step in np.diag(step_kw)]).T

    def worst_excess(self, low: np.ndarray, high: np.ndarray, climbs: int = 3) -> float:
        """Over each limit's corner by finite differences. From the worst few, devices are then
        moved to their other ends while that makes it worse."""
        changes = self._slopes((low + high) / 2, (high - low) / 2)
        linear = self._at((low + high) / 2) + abs(changes).sum(axis=1)
        corners = np.unique(changes[np.argsort(-linear)[:300]] > 0, axis=0)
        found = sorted(((self.excess(np.where(up, high, low)), k) for k, up in enumerate(corners)))
        worst = found[-1][0]
        for _, k in found[-climbs:]:
            up, row = corners[k], self._at(np.where(corners[k], high, low)).argmax()
            gains = self._slopes(np.where(up, high, low), np.where(up, low - high, high - low))[row]
            worst = max(worst, self.excess(np.where(up ^ (gains > 0), high, low)))
        return worst

    def best_equal_share(self, whole_kw: np.ndarray) -> float:
        """By the secant method on the worst excess."""
        shares = [0.1, 0.3]
        excess = [self.worst_excess(0 * whole_kw, share * whole_kw, 1) for share in shares]
        while abs(excess[-1]) > 0.5 and len(shares) < 12:
            slope = (excess[-1] - excess[-2]) / (shares[-1] - shares[-2])
            shares.append(
                float(np.clip(shares[-1] - excess[-1] / slope, 0, min(2 * shares[-1], 1)))
            )
            excess.append(self.worst_excess(0 * whole_kw, shares[-1] * whole_kw, 1))
        return shares[-1]
