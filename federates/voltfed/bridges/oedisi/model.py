"""What the controllers know of an OEDISI feeder: its network, limits, devices and regions."""

import logging
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from voltfed.arrays import Complexes, Floats
from voltfed.bridges.oedisi.config import STATIC_INPUTS, StaticInputs
from voltfed.bridges.oedisi.inverters import Inverters
from voltfed.bridges.oedisi.messages import Reading, Topology
from voltfed.bridges.oedisi.network import SOURCE, block_monitors, build_feeder
from voltfed.control.settings import Settings
from voltfed.errors import InputError
from voltfed.estimation.inputs import USUAL_LOAD_ERROR
from voltfed.names import matching, suggestion
from voltfed.network.area import split
from voltfed.network.monitors import Monitors
from voltfed.network.partition import bus_areas, check_roots, find_roots
from voltfed.network.tree import Tree
from voltfed.parties.spec import ControllerSpec
from voltfed.protocol.timing import Timing

log = logging.getLogger(__name__)


class Model:
    """Built from the topology and the first power flow: N nodes, E injections and D devices."""

    def __init__(self, config: StaticInputs, topology: Topology, reading: Reading) -> None:
        rated_kw, kva = _choose_units(config, topology, reading)
        source_ohms = complex(*config.source_ohms)
        self.feeder, tree = feeder, _ = build_feeder(topology, reading, kva, source_ohms)
        index = {name: k for k, name in enumerate(feeder.injections.names)}
        names = [name for name in index if name in kva]
        if not names:
            raise InputError(f"{STATIC_INPUTS}: devices: none is supplied and has a rating (kva)")
        self.devices = np.array([index[name] for name in names])
        self.inverters = Inverters(
            names,
            np.array([rated_kw[name] for name in names]),
            np.array([kva[name] for name in names]),
            (config.weight_p, config.weight_q),
        )
        node_index = {name: k for k, name in enumerate(feeder.nodes)}
        self._terminals = [key for key in reading.injected_kva.keys if key[1] in node_index]
        self._terminal_node = [node_index[node] for _, node in self._terminals]
        self._terminal_element = [
            index[element if element in kva else f"{element}@{node}"]
            for element, node in self._terminals
        ]
        self._is_impedance = np.array([e.startswith("capacitor.") for e, _ in self._terminals])
        self._rated_kva = topology.rated_kva.where_given(self._terminals)
        self._y_pu = feeder.admittance_pu(b for b in feeder.branches if b.name != SOURCE)

        self.monitors = monitors = self._choose_monitors(config, reading)
        self._monitored = monitors.matrix(len(feeder.nodes))
        self.roots = roots = self._choose_roots(config, tree)
        self._metered, self._noise_pu = ~np.isnan(self.volts(reading)), config.noise_pu
        self.is_estimated = bool(config.noise_pu) or not self._metered.all()
        self.areas = split(
            feeder, bus_areas(tree, roots), roots, self.devices, monitors,
            estimated_by="controllers" if self.is_estimated else "",
        )  # fmt: skip

    def _choose_monitors(self, config: StaticInputs, reading: Reading) -> Monitors:
        v_pu = self.volts(reading) / self.feeder.base_v
        monitors = block_monitors(
            self.feeder, np.where(np.isnan(v_pu), self.feeder.no_load_pu, v_pu)
        )
        keep = np.ones(len(monitors.names), bool)
        for pattern in config.exclude:
            on_bus = matching(f"{pattern}.*", monitors.names)
            keep[on_bus or _match("exclude", pattern, monitors.names, "energised node")] = False
        if not keep.any():
            raise InputError(f"{STATIC_INPUTS}: exclude leaves no energised node")
        return monitors.select(keep)

    def _choose_roots(self, config: StaticInputs, tree: Tree) -> list[int]:
        feeder = self.feeder
        if config.roots is None:
            work = np.bincount(np.concatenate([feeder.node_bus, feeder.injections.bus]))
            return find_roots(tree, work.astype(float), config.regions)
        try:
            return check_roots(feeder.buses, tree, config.roots)
        except InputError as error:
            raise InputError(str(error).replace("regions.", f"{STATIC_INPUTS}: ")) from None

    def controllers(self, timing: Timing) -> list[ControllerSpec]:
        """The CC, then each RC."""
        fleet = self.inverters.fleet
        cost_scale = float((fleet.state.weight * fleet.state.kva[:, None] ** 2).sum())
        return [
            ControllerSpec(
                area=area,
                fleet=fleet.select(share.devices),
                settings=Settings(
                    cost_scale=cost_scale, noise_pu=self._noise_pu, load_error=USUAL_LOAD_ERROR
                ),
                timing=timing,
                stiffness=np.zeros(len(share.monitors)),
                metered=self._metered[share.nodes] if self.is_estimated else None,
            )
            for area, share in self.areas
        ]

    def volts(self, reading: Reading) -> Complexes:
        """(N,) NaN where there is no meter."""
        return reading.volts.where_given(self.feeder.nodes)

    def monitored_pu(self, reading: Reading) -> Floats:
        """(M,) the voltages that the limits apply to."""
        return abs(self._monitored @ (self.volts(reading) / self.feeder.base_v))

    def nominal_kva(self, reading: Reading) -> Floats:
        """(E, 2) what each element would inject at 1 pu. That is the rating of a closed capacitor
        that has no meter."""
        size = abs(self.volts(reading) / self.feeder.base_v)[self._terminal_node]
        factor = np.where(self._is_impedance, np.maximum(size, 0.05) ** 2, 1)
        total = np.zeros(len(self.feeder.injections.names), complex)
        injected = reading.injected_kva.at(self._terminals)
        rated = np.where(np.isnan(self._rated_kva) | (injected == 0), injected, self._rated_kva)
        nominal = np.where(np.isnan(factor), rated, injected / np.nan_to_num(factor, nan=1))
        np.add.at(total, self._terminal_element, nominal)
        return np.column_stack([total.real, total.imag])

    def imbalance_kva(self, reading: Reading) -> Floats:
        """(N,) the power at each node that the admittance matrix does not account for."""
        v_pu = self.volts(reading) / self.feeder.base_v
        gap = -v_pu * np.conj(self._y_pu @ v_pu)
        np.add.at(gap, self._terminal_node, reading.injected_kva.at(self._terminals))
        return abs(gap) * (self.feeder.source_amps == 0)


def _choose_units(
    config: StaticInputs, topology: Topology, reading: Reading
) -> tuple[dict[str, float], dict[str, float]]:
    """Each PV unit's kW with no load shape, and the kVA of those that are to be controlled."""
    rated: dict[str, complex] = defaultdict(complex)
    terminals = topology.rated_kva.keys
    for (element, _), power in zip(terminals, topology.rated_kva.at(terminals), strict=True):
        rated[element] += power
    units = sorted({name for name, _ in reading.injected_kva.keys if name.startswith("pvsystem.")})
    kva = {name: abs(rated[name]) for name in units}
    for pattern, value in config.kva.items():
        kva.update({units[k]: value for k in _match("kva", pattern, units, "PV unit")})
    chosen = {units[k] for p in config.devices for k in _match("devices", p, units, "PV unit")}
    if unrated := sorted(name for name in chosen if kva[name] < 1e-6):
        log.warning(f"not controlled, with no power in topology and no kva: {', '.join(unrated)}")
    rated_kw = {name: rated[name].real for name in units}
    return rated_kw, {name: kva[name] for name in chosen.difference(unrated)}


def _match(key: str, pattern: str, names: Sequence[str], what: str) -> list[int]:
    if found := matching(pattern, names):
        return found
    raise InputError(
        f"{STATIC_INPUTS}: {key}: {pattern!r} matches no {what}{suggestion(pattern, names)}"
    )
