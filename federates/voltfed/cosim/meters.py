"""What the grid publishes to the controllers: each area's view of a power flow."""

from collections.abc import Sequence

import numpy as np

from voltfed.arrays import Bools, Floats
from voltfed.cosim.party import Packet
from voltfed.cosim.plant import Plant
from voltfed.cosim.topics import AreaTopics, stamped
from voltfed.network.area import Area, Share
from voltfed.network.radial import feeding_admittance


class Meters:
    """`metered` (N,) marks the nodes that have a meter. Noise is on each reading's magnitude."""

    def __init__(
        self,
        plant: Plant,
        areas: Sequence[tuple[Area, Share]],
        metered: Bools | None = None,
        noise_pu: float = 0.0,
        seed: int = 0,
    ) -> None:
        self._plant, self._noise_pu, self._seed = plant, noise_pu, seed
        self.shares = [share for _, share in areas]
        self.topics = [AreaTopics(area) for area, _ in areas]
        self._unmetered = np.zeros(0, np.int64) if metered is None else np.flatnonzero(~metered)
        self._owner = {b.name: k for k, share in enumerate(self.shares) for b in share.branches}
        feeder = plant.circuit.feeder
        self._feeding = self._base_feeding = feeding_admittance(feeder, feeder.branches)
        self._changes: list[Floats] = [np.zeros(0)] * len(areas)
        self._moved: list[object] = []
        self._conditions: Packet = {}
        self.conditions_round = 0

    def note_change(self, round: int, now_ns: int) -> Packet:
        """The conditions and admittance topics, now that the plant has changed."""
        plant, self.conditions_round = self._plant, round
        self._follow_switchgear()
        state, injections = plant.fleet.state, plant.injections()
        bounds = np.hstack([state.preferred, state.low, state.high])
        flags = (*plant.limits, plant.controlled)
        self._conditions = {}
        for own, share, change in zip(self.topics, self.shares, self._changes, strict=True):
            body = (flags, bounds[share.devices], injections[share.injections])
            self._conditions[own.conditions.key] = stamped(round, now_ns, *body)
            self._conditions[own.admittance.key] = stamped(round, now_ns, change)
        return self._conditions

    @property
    def conditions(self) -> Packet:
        """The last that `note_change` gave, to repeat where packets can be lost."""
        return self._conditions

    def _follow_switchgear(self) -> None:
        feeder = self._plant.circuit.feeder
        moved = list(self._plant.circuit.switchgear.moved.values())
        if list(map(id, moved)) == list(map(id, self._moved)):
            return
        self._moved = list(moved)
        self._feeding = self._base_feeding + feeding_admittance(feeder, moved)
        for k, share in enumerate(self.shares):
            own = [branch for branch in moved if self._owner.get(branch.name) == k]
            change = feeder.admittance_pu(own).tocoo()
            siemens = change.data * 1e3 / feeder.base_v[change.row] / feeder.base_v[change.col]
            places = (np.searchsorted(share.nodes, nodes) for nodes in (change.row, change.col))
            self._changes[k] = np.column_stack([*places, siemens.real, siemens.imag])

    def read(
        self, round: int, now_ns: int, solved: bool, applied: Sequence[tuple[int, int]]
    ) -> Packet:
        """Voltages, flows and devices. `applied` has each area's last set-points: the round at
        which they took effect, and their stamp."""
        plant = self._plant
        v_pu = plant.v_pu
        volts, flows = v_pu * plant.circuit.feeder.base_v, v_pu * np.conj(self._feeding @ v_pu)
        if self._noise_pu:
            random = np.random.default_rng([self._seed, round])
            volts *= 1 + self._noise_pu * random.standard_normal(len(volts))
            flows *= 1 + self._noise_pu * random.standard_normal(len(volts))
        missing = self._unmetered if solved else slice(None)
        volts[missing] = flows[missing] = complex(np.nan, np.nan)
        delivered = plant.delivered() if solved else plant.setpoints
        out: Packet = {}
        for own, share, last in zip(self.topics, self.shares, applied, strict=True):
            flags = (solved, self.conditions_round, *last)
            out[own.voltages.key] = stamped(round, now_ns, volts[share.nodes].view(float))
            out[own.flows.key] = stamped(round, now_ns, flows[share.nodes].view(float))
            out[own.devices.key] = stamped(round, now_ns, flags, delivered[share.devices])
        return out
