"""Seeded synthetic feeders that are statistically alike at every size, for scaling benchmarks."""

import random
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import numpy as np

from voltfed.errors import InputError
from voltfed.opendss.reduction import CONSTANT_POWER
from voltfed_runner.feeders.output import write_master

SOURCE_PU = 1.05
LOWEST_PU = 0.91
MIN_NODES = 50

_KV = 12.47
_LATERAL_NODES = 24  # a subtree of no more nodes becomes single-phase laterals
_SPUR_SHARE = 0.25  # of lateral buses: dead ends, each with a load
_LOADED_SHARE = 0.4  # of the other lateral buses
# Ohms for each unit of length: the figures of a common overhead line, per mile.
_SELF_OHM = 0.46 + 1.06j
_MUTUAL_OHM = 0.16 + 0.43j
_ABC = (0, 1, 2)


@dataclass
class _Tree:
    """Buses in depth-first order. Bus 0 is the source."""

    parent: list[int] = field(default_factory=lambda: [0])
    phases: list[tuple[int, ...]] = field(default_factory=lambda: [_ABC])
    load_kva: dict[int, complex] = field(default_factory=dict)

    def add(self, parent: int, phases: tuple[int, ...]) -> int:
        self.parent.append(parent)
        self.phases.append(phases)
        return len(self.parent) - 1

    @cached_property
    def levels(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """The buses at each depth below the source, and their parents. For a finished tree."""
        depths = [0]
        for parent in self.parent[1:]:
            depths.append(depths[parent] + 1)
        parents, depth = np.array(self.parent), np.array(depths)
        levels = (np.flatnonzero(depth == level) for level in range(1, max(depths) + 1))
        return [(buses, parents[buses]) for buses in levels]


def write_synthetic(nodes: int, out_dir: Path, seed: int = 0) -> Path:
    """Write `out_dir/master.dss`: a radial, unbalanced feeder of `nodes` nodes.

    It has lines and single-phase wye constant-power loads only. Its source is at `SOURCE_PU`, and
    its lines are as long as makes the lowest voltage `LOWEST_PU`.
    """
    if nodes < MIN_NODES:
        raise InputError(f"a synthetic feeder needs at least {MIN_NODES} nodes, not {nodes}")
    rng = random.Random(seed)
    highest_pu = SOURCE_PU
    while highest_pu > SOURCE_PU - 1e-3:  # on a small feeder, unbalance can lift a light phase
        tree = _grow(nodes, rng)
        length, highest_pu = _size_lines(tree, rng)

    commands = [
        "clear",
        "set defaultbasefrequency=60",
        f"new circuit.synthetic bus1=b0 basekv={_KV} pu={SOURCE_PU} z1=[0 1e-8] z0=[0 1e-8]",
    ]
    # The names are unique, and looking for duplicates takes OpenDSS longer than all else.
    commands.append("set allowduplicates=yes")
    z1, z0 = _SELF_OHM - _MUTUAL_OHM, _SELF_OHM + 2 * _MUTUAL_OHM
    commands += [
        f"new linecode.ph3 nphases=3 r1={z1.real:g} x1={z1.imag:g} r0={z0.real:g} x0={z0.imag:g} "
        "c1=0 c0=0",
        f"new linecode.ph1 nphases=1 rmatrix=[{_SELF_OHM.real}] xmatrix=[{_SELF_OHM.imag}] "
        "cmatrix=[0]",
    ]
    for bus in range(1, len(tree.parent)):
        phases = tree.phases[bus]
        ends = "".join(f".{phase + 1}" for phase in phases)
        commands.append(
            f"new line.l{bus} bus1=b{tree.parent[bus]}{ends} bus2=b{bus}{ends} "
            f"linecode=ph{len(phases)} length={length[bus]:.6g}"
        )
        if s_kva := tree.load_kva.get(bus, 0):
            commands.append(
                f"new load.s{bus} phases=1 bus1=b{bus}{ends} kv=7.2 kw={s_kva.real:.2f} "
                f"kvar={s_kva.imag:.2f} {CONSTANT_POWER}"
            )
    commands += [
        f"set allowduplicates=no maxiterations=100 voltagebases=[{_KV}]",
        "calcvoltagebases",
    ]
    title = f"a synthetic feeder of {nodes} nodes, seed {seed}"
    return write_master(Path(out_dir) / "master.dss", title, commands)


def _grow(nodes: int, rng: random.Random) -> _Tree:
    """Three-phase mains that fork again and again, and end in single-phase laterals."""
    tree = _Tree()
    phase_kw = [0.0, 0.0, 0.0]  # each lateral goes to the phase with the least so far

    def mains(bus: int, budget: int) -> None:
        if budget <= _LATERAL_NODES:
            first = rng.randint(budget // 3, 2 * budget // 3)
            lateral(bus, first)
            lateral(bus, budget - first)
            return
        for _ in range(rng.randint(1, 3)):
            bus, budget = tree.add(bus, _ABC), budget - 3
        first = round(budget * rng.uniform(0.3, 0.7))
        mains(bus, first)
        mains(bus, budget - first)

    def lateral(bus: int, budget: int) -> None:
        phase = phase_kw.index(min(phase_kw))
        path = [bus]
        for left in reversed(range(budget)):
            path.append(tree.add(path[-1], (phase,)))
            at_end = not left or (len(path) > 2 and rng.random() < _SPUR_SHARE)
            if at_end or rng.random() < _LOADED_SHARE:
                p_kw = round(rng.uniform(2, 10), 2)
                tree.load_kva[path[-1]] = complex(p_kw, round(p_kw * rng.uniform(0.25, 0.5), 2))
                phase_kw[phase] += p_kw
            if at_end:
                path.pop()

    mains(0, nodes - 3)
    return tree


def _subtree_sums(tree: _Tree, values: np.ndarray) -> np.ndarray:
    """Each bus's value plus all of those below it; shape (buses, 3)."""
    sums = values.copy()
    for buses, parents in reversed(tree.levels):
        np.add.at(sums, parents, sums[buses])
    return sums


def _size_lines(tree: _Tree, rng: random.Random) -> tuple[np.ndarray, float]:
    """The length of the line into each bus, and the highest voltage below the source, in pu.

    A backward-forward sweep scales all lengths, on each pass, for a lowest voltage of `LOWEST_PU`.
    """
    load_kva = np.zeros((len(tree.parent), 3), complex)
    for bus, s_kva in tree.load_kva.items():
        load_kva[bus, tree.phases[bus][0]] = s_kva
    # Conductors are sized for what they carry, so each line drops about the same voltage.
    carried_kva = np.abs(_subtree_sums(tree, load_kva)).max(axis=1)
    length = np.array([rng.uniform(0.5, 1.5) for _ in tree.parent]) / carried_kva
    length[:2] *= (0, 3)  # the source has no line, and the first also stands for the substation

    base_v = _KV * 1000 / np.sqrt(3)
    source_v = SOURCE_PU * base_v * np.exp(-2j * np.pi / 3 * np.arange(3))
    present = np.array([[phase in phases for phase in _ABC] for phases in tree.phases])
    volts = np.tile(source_v, (len(length), 1))
    scale = 0.0
    for _ in range(30):
        amps = _subtree_sums(tree, np.conj(1000 * load_kva / volts))
        drop = (_SELF_OHM - _MUTUAL_OHM) * amps + _MUTUAL_OHM * amps.sum(axis=1, keepdims=True)
        drop *= length[:, None]
        for buses, parents in tree.levels:
            drop[buses] += drop[parents]
        # |source - scale * drop| is the target where a quadratic in scale is zero.
        along = (drop * np.conj(source_v)).real[present] / base_v**2
        square = np.abs(drop[present] / base_v) ** 2
        room = SOURCE_PU**2 - LOWEST_PU**2
        reach = along**2 - square * room
        scale = room / (along + np.sqrt(np.abs(reach)))[reach >= 0].max()
        volts = source_v - scale * drop
    return scale * length, np.abs(volts[1:][present[1:]]).max() / base_v
