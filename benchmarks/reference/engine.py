"""A scenario's model in plain OpenDSS, and readings of it."""

import re
from contextlib import chdir
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

import numpy as np
import opendssdirect

BUNDLED = Path(__file__).resolve().parents[2] / "feeders"
CONSTANT_POWER = "model=1 vminpu=0.3 vlowpu=0.3 vmaxpu=10"
_RUN_COMMAND = re.compile(r"\s*(solve|show|plot|export)\b", re.IGNORECASE)


def seconds(value: str | float) -> float:
    if not isinstance(value, str):
        return value
    number, unit = re.fullmatch(r"([\d.]+) *(\w+)", value).groups()
    return float(number) * {"s": 1, "min": 60, "h": 3600, "d": 86_400}[unit]


class Engine:
    """The model with the changes of the scenario's ``[feeder]`` table, and its controls held."""

    def __init__(self, scenario: dict[str, Any]) -> None:
        feeder, self._time = scenario["feeder"], scenario.get("time")
        master = Path(feeder.get("master") or BUNDLED / feeder["name"] / "master.dss").resolve()
        self.dss = dss = opendssdirect.NewContext()
        with chdir(master.parent):
            dss.Basic.DataPath(str(master.parent))
            lines = master.read_text(errors="replace").splitlines()
            dss("\n".join(line for line in lines if not _RUN_COMMAND.match(line)))
            for command in feeder.get("commands", ()):
                dss(command)
        dss("makebuslist")
        self._add_units(feeder)
        if feeder.get("constant_power"):
            dss(f"batchedit load..* {CONSTANT_POWER}")
        if "source_pu" in feeder:
            dss(f"edit vsource.source pu={feeder['source_pu']}")
        dss(f"set loadmult={dss.Solution.LoadMult() * feeder.get('load_scale', 1)}")
        dss("set tolerance=1e-9 maxiterations=500 maxcontroliter=200")
        if feeder.get("controls") == "frozen":
            dss.Solution.Solve()
        dss("batchedit regcontrol..* enabled=no\nbatchedit capcontrol..* enabled=no")
        self.step_s = seconds(self._time.get("step", 900)) if self._time else 0.0
        if self._time:
            dss(f"set mode={self._time.get('shapes', 'yearly')} number=1 stepsize={self.step_s}")

    def _add_units(self, feeder: dict[str, Any]) -> None:
        for unit in feeder.get("pv", ()):
            sun = "".join(f" {m}={unit['shape']}" for m in ("daily", "yearly") if "shape" in unit)
            for name, place, load_kw in self._sites(unit):
                if (kw := unit.get("kw") or load_kw * unit["load_ratio"]) > 0:
                    self.dss(
                        f"new pvsystem.{name} {place} pmpp={kw} irradiance=1 %cutin=0 %cutout=0 "
                        f"kva={kw * unit.get('kva_ratio', 1.1)} pf=1 vminpu=0.5 vmaxpu=1.5{sun}"
                    )
        for unit in feeder.get("storage", ()):
            ((name, place, _),) = self._sites(unit)
            charging = unit.get("efficiency", 0.95)
            discharging = unit.get("discharge_efficiency", charging)
            self.dss(
                f"new storage.{name} {place} kwrated={unit['kw']} kva={unit['kw']} "
                f"kwhrated={unit['kwh']} %stored={100 * unit.get('charge', 0.5)} "
                f"%reserve={100 * unit.get('reserve', 0.1)} %effcharge={100 * charging} "
                f"%effdischarge={100 * discharging} %idlingkw={100 * unit.get('idling', 0)} "
                "state=idling vminpu=0.5 vmaxpu=1.5"
            )

    def _sites(self, unit: dict[str, Any]) -> list[tuple[str, str, float]]:
        """For each new unit: its name, its connection and the kW of the load beside it."""
        if "at_loads" in unit:
            keys = ("phases", "bus1", "conn", "kv")
            return [
                (
                    load.partition(".")[2],
                    " ".join(f"{key}={self.text(load, key)}" for key in keys),
                    self.number(load, "kw"),
                )
                for load in self.elements(unit["at_loads"])
            ]
        bus, *nodes = unit["bus"].split(".")
        self.dss.Circuit.SetActiveBus(bus)
        nodes = nodes or [str(node) for node in sorted(self.dss.Bus.Nodes()) if node <= 3]
        kv = self.dss.Bus.kVBase() * (3**0.5 if len(nodes) > 1 else 1)
        place = f"phases={len(nodes)} bus1={'.'.join([bus, *nodes])} kv={kv}"
        return [(unit["bus"].replace(".", "_"), place, 0.0)]

    def elements(self, *patterns: str) -> list[str]:
        """The enabled elements that match, in lower case."""
        names = (name.lower() for name in self.dss.Circuit.AllElementNames())
        found = (n for n in names if any(fnmatchcase(n, p.lower()) for p in patterns))
        return [name for name in found if self.element(name).Enabled()]

    def element(self, name: str) -> Any:
        if self.dss.Circuit.SetActiveElement(name) < 0:
            raise KeyError(name)
        return self.dss.CktElement

    def text(self, name: str, key: str) -> str:
        self.element(name)
        return self.dss.Properties.Value(key)

    def number(self, name: str, key: str) -> float:
        return float(self.text(name, key))

    def numbers(self, name: str, key: str) -> list[float]:
        return [float(word) for word in re.findall(r"[-+.\deE]+", self.text(name, key))]

    def move(self, positions: dict[str, float]) -> None:
        """Set taps in pu, and capacitors' numbers of closed steps, as in positions.csv."""
        for name, position in positions.items():
            if name.startswith("capacitor."):
                steps = round(self.number(name, "numsteps"))
                states = " ".join(str(int(k < round(position))) for k in range(steps))
                self.dss(f"edit {name} states=[{states}]")
                self.dss(f"close {name} 1")
                self.dss(f"edit {name} states=[{states}]")
            else:
                self.dss(f"edit {name} wdg={self.regulated_winding(name)} tap={position!r}")

    def regulated_winding(self, transformer: str) -> int:
        for control in self.dss.RegControls.AllNames():
            if self.text(f"regcontrol.{control}", "transformer").lower() == transformer[12:]:
                return round(self.number(f"regcontrol.{control}", "tapwinding"))
        return 2

    def solve(self, step: int = 0) -> None:
        """Load step `step` is the engine's solve that ends at ``(step + 1) * step_s``."""
        if self._time:
            hour, rest_s = divmod(step * self.step_s, 3600)
            self.dss(f"set hour={hour:.0f} sec={rest_s}")
        self.dss.Solution.Solve()
        if not self.dss.Solution.Converged():
            raise ArithmeticError(f"OpenDSS does not converge in step {step}")

    def volts(self) -> dict[str, complex]:
        circuit = self.dss.Circuit
        return dict(zip(circuit.AllNodeNames(), phasors(circuit.AllBusVolts()), strict=True))

    def base_volts(self) -> dict[str, float]:
        """Each bus's, line to neutral."""
        bases = {}
        for index, bus in enumerate(self.dss.Circuit.AllBusNames()):
            self.dss.Circuit.SetActiveBusi(index)
            bases[bus] = 1e3 * self.dss.Bus.kVBase()
        return bases

    def injected_kva(self, name: str) -> complex:
        return -phasors(self.element(name).Powers()).sum()

    def nodes_of(self, name: str) -> list[str]:
        """The node of each conductor, terminal by terminal. Ground is ``BUS.0``."""
        element = self.element(name)
        buses = [bus.partition(".")[0].lower() for bus in element.BusNames()]
        each = element.NumConductors()
        return [f"{buses[k // each]}.{node}" for k, node in enumerate(element.NodeOrder())]


def phasors(pairs: Any) -> np.ndarray:
    return np.array(pairs, float).view(complex)
