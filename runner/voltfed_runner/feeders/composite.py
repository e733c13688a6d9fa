"""The paper's 4,518-node feeder: the primaries of IEEE 8500 and EPRI Ckt7 on one source."""

import tempfile
from collections import defaultdict
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import networkx as nx
import numpy as np

from voltfed.errors import InputError
from voltfed.opendss.loading import load_model
from voltfed.opendss.reduction import CONSTANT_POWER, reduce_to_primary
from voltfed_runner.feeders import fetch
from voltfed_runner.feeders.output import title_of, write_master

SOURCE_BUS = "sourcebus"
_KV = 12.47
_TITLE = f"the 4,518-node feeder, revision {fetch.REVISION_4518}"
# Ckt7 has jumpers of 1e-8 ohm, whose currents cannot be told from voltages in double precision.
_MIN_OHM = 1e-5
_OMEGA = 2 * np.pi * 60


@dataclass(frozen=True)
class _Part:
    """What a source model does not say about its place in the whole."""

    grid_ohm: complex  # positive-sequence impedance above the substation, at 115 kV
    head_bus: str  # a bus with coordinates at the substation
    feet_per_unit: float  # of its coordinates


_PARTS = {
    "ieee8500": _Part(14.7993j, "hvmv_sub_48332", 1.0),
    "ckt7": _Part(2.314 + 28.52j, "318412", 3.2808),
}


def _matrix() -> np.ndarray:
    return np.zeros((3, 3), complex)


@dataclass
class _Branch:
    """All that joins two buses, as admittances of shape (3, 3) by phase."""

    name: str = ""
    series_siemens: np.ndarray = field(default_factory=_matrix)
    shunt_siemens: np.ndarray = field(default_factory=_matrix)


def build_4518(source: Path | None = None, out_dir: Path | None = None) -> Path:
    """The feeder's master file, in `out_dir` or the cache. It is built unless it is there.

    The public models come from the cache, or through it from the local folder `source`. Nothing is
    downloaded: that is `fetch_feeders`' job.
    """
    master = fetch.cached_4518() if out_dir is None else Path(out_dir) / "master.dss"
    if title_of(master) == _TITLE:
        return master
    if source is not None:
        fetch.fetch_feeders(source)
    elif not fetch.is_fetched():
        raise InputError(
            "the 4,518-node feeder is built from public models that are not in "
            f"{fetch.cache_dir()}. Run `voltfed feeders fetch` first"
        )
    commands = [
        "! From the IEEE 8500-node test feeder (IEEE PES) and Ckt7, as modelled by EPRI.",
        "clear",
        "set defaultbasefrequency=60",
        f"new circuit.feeder4518 bus1={SOURCE_BUS} basekv={_KV} pu=1.05 "
        f"z1=[0 {_MIN_OHM}] z0=[0 {_MIN_OHM}]",
    ]
    places = [f"setbusxy bus={SOURCE_BUS} x=0 y=0"]
    for name, part in _PARTS.items():
        with tempfile.TemporaryDirectory() as folder:
            whole = fetch.fetched_dir() / fetch.MASTERS[name]
            dss = load_model(reduce_to_primary(whole, Path(folder)).master)
        branches = _branches(dss, part)
        tree = list(nx.dfs_edges(nx.Graph(map(tuple, branches)), SOURCE_BUS))
        commands += [_line(branches[frozenset(ends)], *ends) for ends in tree]
        commands += _loads(dss)
        places += _places(dss, part, tree)
    commands += [f"set voltagebases=[{_KV}]", "calcvoltagebases", "set maxiterations=100"]
    return write_master(master, _TITLE, commands + places)


def _branches(dss: Any, part: _Part) -> dict[frozenset[str], _Branch]:
    """The closed lines, regulators and substation of a reduced model, by pair of buses."""
    branches: dict[frozenset[str], _Branch] = defaultdict(_Branch)

    def add(name: str, z_ohm: np.ndarray, c_nf: np.ndarray | float, start: str = "") -> _Branch:
        """Put the active element in parallel with whatever else joins its buses."""
        element = dss.CktElement
        first, second = (bus.partition(".")[0].lower() for bus in element.BusNames())
        phases = np.array(element.NodeOrder()[: element.NumPhases()]) - 1
        if abs(z_ohm[0, 0]) < _MIN_OHM:
            z_ohm = 1j * _MIN_OHM * np.eye(len(phases))
        branch = branches[frozenset((start or first, second))]
        branch.name = branch.name or name
        branch.series_siemens[np.ix_(phases, phases)] += np.linalg.inv(z_ohm)
        branch.shunt_siemens[np.ix_(phases, phases)] += 1e-9j * _OMEGA * c_nf
        return branch

    for line in dss.Lines:
        r, x, c = (
            np.reshape(matrix, (line.Phases(), -1)) * line.Length()
            for matrix in (line.RMatrix(), line.XMatrix(), line.CMatrix())
        )
        add(line.Name(), r + 1j * x, c)
    substation = _Branch()
    for unit in dss.Transformers:
        unit.Wdg(1)
        r_percent, steps_down = unit.R(), unit.kV() > _KV
        unit.Wdg(2)
        z_ohm = complex(r_percent + unit.R(), unit.Xhl()) * 10 * unit.kV() ** 2 / unit.kVA()
        start = SOURCE_BUS if steps_down else ""
        branch = add(unit.Name(), z_ohm * np.eye(dss.CktElement.NumPhases()), 0.0, start)
        if steps_down:
            substation = branch
    # The delta winding hides the grid's zero sequence, so only the other two add to the substation.
    grid_ohm = part.grid_ohm * (_KV / 115) ** 2 * (np.eye(3) - 1 / 3)
    substation.series_siemens = np.linalg.inv(np.linalg.inv(substation.series_siemens) + grid_ohm)
    return branches


def _line(branch: _Branch, parent: str, child: str) -> str:
    phases = np.flatnonzero(branch.series_siemens.diagonal())
    z_ohm = np.linalg.inv(branch.series_siemens[np.ix_(phases, phases)])
    c_nf = branch.shunt_siemens[np.ix_(phases, phases)].imag / _OMEGA * 1e9
    nodes = "".join(f".{phase + 1}" for phase in phases)

    def triangle(matrix: np.ndarray) -> str:
        rows = (" ".join(f"{x:.9g}" for x in row[: i + 1]) for i, row in enumerate(matrix + 0.0))
        return f"[{' | '.join(rows)}]"

    return (
        f"new line.{branch.name} phases={len(phases)} bus1={parent}{nodes} bus2={child}{nodes} "
        f"length=1 rmatrix={triangle(z_ohm.real)} xmatrix={triangle(z_ohm.imag)} "
        f"cmatrix={triangle(c_nf)}"
    )


def _loads(dss: Any) -> list[str]:
    """Each load from its first phase to ground. The delta ones come in balanced sets of three."""
    commands = []
    for load in dss.Loads:
        node = ".".join(dss.CktElement.BusNames()[0].split(".")[:2])
        commands.append(
            f"new load.{load.Name().removeprefix('lumped_')} phases=1 bus1={node} kv=7.2 "
            f"kw={load.kW():.4f} kvar={load.kvar():.4f} {CONSTANT_POWER}"
        )
    return commands


def _places(dss: Any, part: _Part, tree: list[tuple[str, str]]) -> list[str]:
    """Coordinates in feet from the substation. A bus that has none takes its parent's."""
    dss.Circuit.SetActiveBus(part.head_bus)
    origin = complex(dss.Bus.X(), dss.Bus.Y())
    feet = {SOURCE_BUS: 0j}
    for parent, bus in tree:
        dss.Circuit.SetActiveBus(bus)
        own = (complex(dss.Bus.X(), dss.Bus.Y()) - origin) * part.feet_per_unit
        feet[bus] = own if dss.Bus.Coorddefined() else feet[parent]
    return [f"setbusxy bus={b} x={feet[b].real:.1f} y={feet[b].imag:.1f}" for _, b in tree]
