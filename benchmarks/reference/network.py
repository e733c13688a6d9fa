"""A case's network as matrices, from the engine's primitive admittances.

Per unit is on each node's own voltage base and on `BASE_KVA`.
"""

from typing import Any

import numpy as np
from scipy import sparse

from benchmarks.reference.case import CONVERTERS, Case
from benchmarks.reference.engine import Engine, phasors

BASE_KVA = 1e3
STIFF_PU = 1e3
"""Above this admittance a current is an unknown of its own, or rounding would stall IPOPT."""
LINEAR = ("line.*", "transformer.*", "autotrans.*", "reactor.*", "capacitor.*", "vsource.*")


class Network:
    """N nodes, and L legs: the parts of loads and inverters, each between two nodes."""

    def __init__(self, case: Case, positions: dict[str, float]) -> None:
        self.engine = engine = Engine(case.scenario)
        engine.move(positions)
        rows = []
        for step in case.steps:
            engine.solve(step)
            rows.append(engine.volts())
        self.index = {node: k for k, node in enumerate(rows[0])}
        self.base_volts = np.array([case.base_of(node) for node in self.index])
        self.start_pu = np.array([[row[n] for n in self.index] for row in rows]) / self.base_volts
        """(T, N) the uncontrolled power flow."""
        names = engine.elements(*LINEAR)
        nodes = {name: engine.nodes_of(name) for name in names}
        ends = np.cumsum([len(own) for own in nodes.values()])
        self.rows = dict(zip(names, np.split(np.arange(ends[-1]), ends[:-1]), strict=True))
        """The conductors of each linear element, C in all."""
        every = [node for own in nodes.values() for node in own]
        self.conductors = self.pick(every)
        """(C, N) the node of each."""
        self.base_amps = 1e3 * BASE_KVA / np.array([case.base_of(node) for node in every])
        primitives = [self._primitive(name) for name in names]
        self.start_amps = sparse.block_diag(primitives, "csr") @ self.conductors @ self.start_pu.T
        """(C, T) into the elements, in per unit."""
        source = self.rows["vsource.source"]
        amps = phasors(engine.element("vsource.source").Currents()) / self.base_amps[source]
        self.start_amps[source] += (amps - self.start_amps[source, -1])[:, None]
        soft, spread, compliance, gather = zip(*map(_split, primitives), strict=True)
        self.soft, self.spread, self.gather = (
            sparse.block_diag([sparse.coo_array(b) for b in part], "csr")
            for part in (soft, spread, gather)
        )
        self.compliance = np.concatenate(compliance)
        """A change dv of the conductors' voltages changes their currents by ``soft dv + spread z``,
        where ``compliance * z = gather dv``."""
        self._read_legs(engine)

    def pick(self, nodes: list[str]) -> sparse.csr_array:
        """A row for each of `nodes`, with a one in its column; none for ground."""
        pairs = [(row, self.index[n]) for row, n in enumerate(nodes) if not n.endswith(".0")]
        places = np.array(pairs, int).reshape(-1, 2).T
        return sparse.csr_array((np.ones(len(pairs)), places), (len(nodes), len(self.index)))

    def _primitive(self, name: str) -> np.ndarray:
        base = self.base_amps[self.rows[name]]
        siemens = phasors(self.engine.element(name).YPrim()).reshape(len(base), -1, order="F")
        return siemens * 1e3 * BASE_KVA / np.outer(base, base)

    def _read_legs(self, engine: Engine) -> None:
        legs: list[tuple[Any, ...]] = []
        for name in engine.elements(*CONVERTERS):
            nodes, phases = engine.nodes_of(name), engine.element(name).NumPhases()
            delta = engine.text(name, "conn").lower() in ("delta", "ll")
            rated = 1e3 * engine.number(name, "kv") / (1 if delta or phases == 1 else 3**0.5)
            law = _law(engine, name)
            for k in range(phases):
                other = nodes[(k + 1) % len(nodes)] if delta else nodes[-1]
                legs.append((name, nodes[k], other, 1 / phases, rated, law))
        names, starts, ends, share, rated, laws = zip(*legs, strict=True)
        self.leg_element, self.leg_share, self.laws = names, np.array(share), np.array(laws)
        self.legs = self.pick(list(starts)) - self.pick(list(ends))
        """(L, N) from node voltages to the voltages across the legs."""
        self.leg_rated_pu = np.array(rated) / self.base_volts[[self.index[n] for n in starts]]


def _split(y: np.ndarray) -> tuple[np.ndarray, ...]:
    """A primitive admittance's stiff directions apart from the rest, by its singular values."""
    u, s, vh = np.linalg.svd(y)
    stiff = s > STIFF_PU
    soft = (u[:, ~stiff] * s[~stiff]) @ vh[~stiff] if stiff.any() else y
    return soft, u[:, stiff], 1 / s[stiff], vh[stiff]


CONSTANT = (0, 0, 1, 0, 0, 0, 1, 0, 0.01, 0.02, 100)
"""A law: z, i, c and n of ``z v^2 + i v + c v^n`` for kW, then for kvar; then three voltages,
OpenDSS's vlowpu, vminpu and vmaxpu."""


def _law(engine: Engine, name: str) -> tuple[float, ...]:
    if not name.startswith("load."):
        return CONSTANT
    model = round(engine.number(name, "model"))
    band = tuple(engine.number(name, key) for key in ("vlowpu", "vminpu", "vmaxpu"))
    if model == 4:
        watts, vars_ = engine.number(name, "cvrwatts"), engine.number(name, "cvrvars")
        return (0, 0, 1, watts, 0, 0, 1, vars_, *band)
    if model == 8:
        zipv = engine.numbers(name, "zipv")
        return (*zipv[:3], 0, *zipv[3:6], 0, *band)
    power, impedance, current = (0, 0, 1, 0), (1, 0, 0, 0), (0, 1, 0, 0)
    terms = {1: power * 2, 2: impedance * 2, 3: power + impedance, 5: current * 2}
    return (*terms[model], *band)
