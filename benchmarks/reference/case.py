"""What a scenario asks for: its devices, limits and prices, period by period."""

from collections.abc import Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import Any

import numpy as np

from benchmarks.reference.engine import CONSTANT_POWER, Engine, seconds

CONVERTERS = ("load.*", "pvsystem.*", "generator.*", "storage.*")
ENERGISED_PU = 0.4
"""A node below this is a neutral, or is cut off."""


@dataclass(frozen=True)
class Store:
    first_kwh: float
    reserve_kwh: float
    capacity_kwh: float
    final_kwh: float
    charging: float
    """Efficiency, as a share."""
    discharging: float
    idling_kw: float


@dataclass(frozen=True)
class Device:
    """Arrays are (T, 2): kW and kvar injected in each period."""

    name: str
    preferred: np.ndarray
    low: np.ndarray
    high: np.ndarray
    weight: tuple[float, float]
    price: float
    kva: float
    q_per_p: float
    store: Store | None
    follows_voltage: bool
    """A load that keeps its own model, so that its set-point is its power at rated voltage."""

    def cost(self, period: int, kva: complex) -> float:
        dp, dq = np.array([kva.real, kva.imag]) - self.preferred[period]
        return self.weight[0] * dp**2 + self.weight[1] * dq**2 + self.price * abs(dp)


@dataclass(frozen=True)
class Rating:
    """The bound on one conductor's current, or on the apparent power of a terminal."""

    element: str
    conductors: tuple[int, ...]
    """Counted through all of the element's terminals."""
    amps: float | None = None
    kva: float | None = None


class Case:
    """A scenario over the load steps `steps`; by default, all of them.

    `nodes` names the voltages under limits. Without it, they are those of every energised phase,
    to the bus's neutral or to ground; a feeder with delta buses needs it.
    """

    def __init__(
        self,
        scenario: dict[str, Any],
        nodes: Sequence[str] | None = None,
        steps: Sequence[int] | None = None,
    ) -> None:
        self.scenario, self.limits = scenario, scenario.get("limits", {})
        engine = Engine(scenario)
        count = round(seconds(scenario["time"]["duration"]) / engine.step_s) if engine.step_s else 1
        self.steps = list(range(count) if steps is None else steps)
        self.hours = engine.step_s / 3600 or 1.0
        """The length of a period. A snapshot's cost is a rate, so it counts as one hour."""
        entries = self._entries(engine)
        first_kwh = {n: engine.number(n, "kwhstored") for n in engine.elements("storage.*")}
        self.nominal_kva = self._read_nominal(engine, entries)
        """Each load's, generator's, PV unit's and store's injection (T,) at rated voltage."""
        self.devices = [self._device(engine, n, e, first_kwh.get(n)) for n, e in entries.items()]
        self.base_volts = engine.base_volts()
        volts = engine.volts()
        live = {n for n, v in volts.items() if abs(v) > ENERGISED_PU * self.base_of(n)}
        self.three_phase = [b for b in self.base_volts if {f"{b}.{k}" for k in "123"} <= live]
        nodes = [n for n in volts if n in live] if nodes is None else nodes
        self.voltages = {node: self._across(node, volts) for node in nodes}
        """By name: two nodes, and the base in volts of the voltage between them."""
        self.band_pu = self.limits.get("v_min", 0.95), self.limits.get("v_max", 1.05)
        self.ratings = self._ratings(engine)

    def base_of(self, node: str) -> float:
        return self.base_volts[node.partition(".")[0]]

    def price(self, key: str) -> np.ndarray:
        """(T,) a key of ``[cost]``: a number, or a list by step."""
        value = self.scenario.get("cost", {}).get(key, 0.0)
        return np.array([value[k] if isinstance(value, list) else value for k in self.steps], float)

    def _entries(self, engine: Engine) -> dict[str, dict[str, Any]]:
        tables = self.scenario.get("devices") or [{"match": "load.*"}, {"match": "pvsystem.*"}]
        return {
            name: table
            for name in engine.elements(*CONVERTERS)
            for table in tables
            if fnmatchcase(name, table["match"].lower())
        }

    def _read_nominal(self, engine: Engine, entries: dict[str, Any]) -> dict[str, np.ndarray]:
        """At constant power the engine's reading is the nominal power, whatever shapes it."""
        engine.dss(f"batchedit load..* {CONSTANT_POWER}")
        engine.dss("batchedit pvsystem..* vminpu=0.3 vmaxpu=10")
        for name in entries:
            if name.startswith("storage."):
                engine.dss(f"edit {name} dispmode=external state=idling vminpu=0.3 vmaxpu=10")
        names, rows = engine.elements(*CONVERTERS), []
        for step in self.steps:
            engine.solve(step)
            rows.append([engine.injected_kva(name) for name in names])
        return dict(zip(names, np.array(rows).T, strict=True))

    def _device(self, engine: Engine, name: str, entry: dict, first_kwh: float | None) -> Device:
        kind, nominal = name.partition(".")[0], self.nominal_kva[name]
        preferred = np.column_stack([nominal.real, nominal.imag])
        least = preferred * entry.get("min_fraction", 0.3 if kind == "load" else 0.0)
        low, high = np.minimum(preferred, least), np.maximum(preferred, least)
        kva, store = np.inf, None
        if kind != "load":
            kva = engine.number(name, "kva")
            keys = ("minkvar", "maxkvar") if kind == "generator" else ("kvarmaxabs", "kvarmax")
            absorbed, given = (min(abs(engine.number(name, key)), kva) for key in keys)
            low[:, 1], high[:, 1] = -absorbed, given
            high[:, 0] = np.maximum(high[:, 0], entry.get("max_kw", 0.0))
        if first_kwh is not None:
            rated_kw, capacity = engine.number(name, "kwrated"), engine.number(name, "kwhrated")
            share = {
                key: engine.number(name, f"%{key}") / 100
                for key in ("reserve", "effcharge", "effdischarge", "idlingkw")
            }
            store = Store(
                first_kwh,
                share["reserve"] * capacity,
                capacity,
                entry.get("final_charge", 0.0) * capacity,
                share["effcharge"],
                share["effdischarge"],
                share["idlingkw"] * rated_kw,
            )
            low[:, 0], high[:, 0], preferred[:] = -rated_kw, rated_kw, (-store.idling_kw, 0.0)
        weight = entry.get("weight", 1.0)
        factor = entry.get("power_factor")
        return Device(
            name,
            preferred,
            low,
            high,
            (entry.get("weight_p", weight), entry.get("weight_q", weight)),
            entry.get("price", 0.0),
            kva,
            np.tan(np.arccos(factor)) if factor else np.inf,
            store,
            kind == "load" and entry.get("voltage_dependent", False),
        )

    def _across(self, name: str, volts: dict[str, complex]) -> tuple[str, str, float]:
        bus, phase, *second = name.split(".")
        other = second[0] if second else "4" if f"{bus}.4" in volts else "0"
        scale = 3**0.5 if other in ("1", "2", "3") else 1.0
        return f"{bus}.{phase}", f"{bus}.{other}", scale * self.base_volts[bus]

    def _ratings(self, engine: Engine) -> list[Rating]:
        """An element keeps its last rating in amps, and its last in kVA."""
        tables = {
            (name, "kva" in table): table
            for table in self.limits.get("ratings", ())
            for name in engine.elements(table["match"])
            if name.startswith(("line.", "transformer."))
        }
        return [
            rating for (name, _), t in tables.items() for rating in _ratings_of(engine, name, t)
        ]


def _ratings_of(engine: Engine, name: str, table: dict[str, Any]) -> list[Rating]:
    element = engine.element(name)
    each, phases, ends = element.NumConductors(), element.NumPhases(), element.NumTerminals()
    if "kva" in table:
        terminals = (tuple(range(end * each, (end + 1) * each)) for end in range(ends))
        return [Rating(name, conductors, kva=table["kva"]) for conductors in terminals]
    amps = np.full(ends, table.get("amps") or table.get("share", 1.0) * element.NormalAmps())
    if name.startswith("transformer."):  # The engine's rating is the first winding's.
        full_load = np.array(engine.numbers(name, "kvas")) / engine.numbers(name, "kvs")
        amps *= full_load / full_load[0]
    nodes = engine.nodes_of(name)
    return [
        Rating(name, (k,), amps=amps[k // each])
        for k, node in enumerate(nodes)
        if k % each < phases or not node.endswith(".0") or phases == 1
    ]
