"""Keeps our model's voltages in agreement with an outside grid's measurements."""

from dataclasses import replace
from itertools import compress

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from voltfed.arrays import Bools, Checkpoint, Complexes, Floats, Ints
from voltfed.bridges.outside.estimation import WholeFeeder
from voltfed.bridges.outside.gear import Gear
from voltfed.bridges.outside.history import Estimate, Moved, Solve
from voltfed.bridges.outside.sensors import NOTHING, Reading
from voltfed.bridges.outside.switches import Switches
from voltfed.bridges.outside.wiring import Wiring
from voltfed.estimation import estimator
from voltfed.network.area import Area
from voltfed.network.feeder import LEAK_KW, reachable
from voltfed.network.monitors import DEAD_PU
from voltfed.plant.plant import Plant

LEAST_GAIN = 1 / 8
"""Steadies a grid that responds up to 16 times as strongly as the model."""
POSITION_PASSES = 3
"""The estimate of a tap is linear, so one that has moved far takes a second look."""
KEPT_NETWORKS = 4
"""Each has the factors for one setting of the taps and switches."""


class Correction:
    """What the model lacks is kept as currents injected at its nodes. Unlike a voltage, these stay
    right when a tap moves. They are added to every later power flow until the next reading.

    `area` is the whole feeder, with its conductors.
    """

    def __init__(self, plant: Plant, area: Area, wiring: Wiring, gear: Gear) -> None:
        assert area.conductors is not None
        self._feeder, self._conductors = plant.circuit.feeder, area.conductors
        self._sensors, self._gear = wiring.sensors, gear
        self.switches = Switches(plant, wiring.sensors)
        rated_kva = np.hypot(plant.circuit.ratings.kw, plant.circuit.ratings.kvar)
        steps = gear.conductors(area.conductors)
        self._whole = WholeFeeder(area, rated_kva, wiring.sensors, wiring.noise_pu, steps)
        self._amps: Complexes = np.zeros(len(area.nodes), complex)
        """(N,) as the last reading has them."""
        self._shown_amps = self._amps
        """As the controllers see them: the same, unless the readings oscillate."""
        self._last_change_pu, self._last_solve = self._amps, (-1, -1)
        self._gain, self._more_kva = 1.0, 0j
        self._networks: dict[bytes, tuple[sparse.csr_array, SuperLU]] = {}
        self._gaps = wiring.sensors.unread()
        """Each sensor's last value, less the model's."""
        self.sigma_pu: Floats = np.zeros(len(area.monitors.names))
        self.amps_error: Complexes = np.zeros(len(area.conductors.node), complex)
        """(C,) in amperes: what the model's admittance does not give of each conductor's
        current."""
        self.is_bad = np.zeros(len(wiring.sensors.names) + len(wiring.sensors.flow_names), bool)
        """The voltage meters, and then the flow meters, that are set aside."""
        self.detectable_pu: Floats = np.full(len(self.is_bad), np.nan)
        self.unexplained: dict[str, None] = {}

    def shown_pu(self, moved: Moved) -> Complexes:
        """(N,) what is added to a power flow of the model for the controllers."""
        return self._network(moved)[1].solve(self._shown_amps)

    def estimate(self, solve: Solve) -> Estimate:
        """The grid's state at `solve`'s set-points, by the last reading."""
        v_pu = solve.v_pu + self._network(solve.moved)[1].solve(self._amps)
        head_kva, unread = solve.head_kva + self._more_kva, self._sensors.unread().v_pu
        return Estimate(solve, v_pu, head_kva, self.sigma_pu, self.amps_error, unread)

    def learn(
        self, solve: Solve, reading: Reading, positions: dict[int, float], closed: dict[str, bool]
    ) -> Estimate:
        """Take in the grid's answer to `solve`, with the positions and switches that it publishes.
        A sensor that is not in `reading` keeps its last gap from the model."""
        opened = self.switches.opened(solve.opened, closed, reading)
        self.switches.follow(solve.opened, opened)
        solve = self._with(solve, self._gear.as_measured(solve.positions, positions), opened)
        whole = self._completed(solve, reading)
        solve = self._with_hidden_positions(solve, whole)
        self._gear.follow(solve.positions)
        expected = self._whole.expected(solve)
        self._gaps = Reading(*(a - b for a, b in zip(whole, expected, strict=True)))
        if np.isfinite((found := self._whole.fit(solve, whole, None)).v_pu.sum()):
            self._adopt(solve, found, was_read=~(np.isnan(reading.v_pu) & np.isnan(whole.v_pu)))
        return self.estimate(solve)._replace(measured_pu=reading.v_pu)

    def _completed(self, solve: Solve, reading: Reading) -> Reading:
        """On the model's angles, without dead voltages, and with the sensors that it lacks."""
        is_dead = abs(reading.v_pu) < DEAD_PU
        self._gaps.v_pu[is_dead] = NOTHING
        v_pu = np.where(is_dead, NOTHING, reading.v_pu)
        reading = reading._replace(v_pu=self._sensors.aligned(v_pu, self.estimate(solve).v_pu))
        parts = zip(reading, self._whole.expected(solve), self._gaps, strict=True)
        return Reading(
            *(np.where(np.isnan(read.real), own + gap, read) for read, own, gap in parts)
        )

    def _with_hidden_positions(self, solve: Solve, reading: Reading) -> Solve:
        """With the taps and capacitors that the grid does not publish, as the readings have
        them."""
        gear, hidden = self._gear, self._gear.hidden(commanded=solve.commands > 0)
        for _ in range(POSITION_PASSES if hidden else 0):
            step_amps = gear.step_amps(hidden, solve, self._conductors)
            errors = self._whole.fit(solve, reading, step_amps).steps
            solve, before = self._with(solve, gear.as_estimated(solve.positions, errors)), solve
            if solve is before:
                break
        return solve

    def _adopt(self, solve: Solve, found: estimator.Estimate, was_read: Bools) -> None:
        """A meter that has never been heard is not bad for that."""
        correction_pu, count = found.v_pu - solve.v_pu, len(was_read)
        self._amps = self._network(solve.moved)[0] @ correction_pu
        self._more_kva = self._whole.head_kva(found) - solve.head_kva
        self.sigma_pu, self.detectable_pu[:count] = found.sigma_pu, found.detectable_pu
        self.amps_error = self._whole.wires.in_amperes(found.amps_error_pu)
        self.is_bad = np.append(found.is_bad & (was_read | self.is_bad[:count]), found.is_bad_flow)
        self.unexplained |= dict.fromkeys(compress(self._feeder.nodes, found.is_unexplained))
        self._show(solve, correction_pu - self.shown_pu(solve.moved))

    def _show(self, solve: Solve, change_pu: Complexes) -> None:
        """A grid that responds over twice as strongly as the model would make the set-points swing
        ever wider. So within a load step, only a share g of each change d is passed on, by
        Aitken's rule:  g <- -g d_last . (d - d_last) / |d - d_last|^2."""
        step, round = self._last_solve
        last, turn = self._last_change_pu, change_pu - self._last_change_pu
        if solve.step != step:
            self._gain = 1.0
        elif solve.round > round and turn.any():
            gain = -self._gain * np.vdot(last, turn).real / np.vdot(turn, turn).real
            self._gain = float(np.clip(gain, LEAST_GAIN, 1.0)) if gain > 0 else 1.0
        self._last_change_pu, self._last_solve = change_pu, (solve.step, solve.round)
        self._shown_amps = self._shown_amps + self._gain * (self._amps - self._shown_amps)

    def _with(self, solve: Solve, positions: Ints, opened: frozenset[str] | None = None) -> Solve:
        """With the grid's positions and open switches."""
        opened = solve.opened if opened is None else opened
        if np.array_equal(positions, solve.positions) and opened == solve.opened:
            return solve
        moved = self._gear.moved_to(solve.moved, solve.positions, positions)
        moved = self.switches.moved_to(moved, solve.opened, opened)
        return replace(self._whole.switched(solve, moved), positions=positions, opened=opened)

    def _network(self, moved: Moved) -> tuple[sparse.csr_array, SuperLU]:
        """The admittance (N, N), with dead nodes held at zero, and its factors."""
        changes = {branch.name: branch.y_siemens for branch in moved}
        key = b"".join(name.encode() + changes[name].tobytes() for name in sorted(changes))
        if (network := self._networks.pop(key, None)) is None:
            y = self._feeder.admittance_pu(
                replace(b, y_siemens=b.y_siemens + changes[b.name]) if b.name in changes else b
                for b in self._feeder.branches
            )
            dead = ~reachable(y, np.flatnonzero(self._feeder.source_amps))
            y = sparse.csr_array(y + sparse.diags_array(LEAK_KW + dead * abs(y.diagonal())))
            network = y, splu(y.tocsc())
        self._networks[key] = network
        if len(self._networks) > KEPT_NETWORKS:
            del self._networks[next(iter(self._networks))]
        return network

    def state(self) -> Checkpoint:
        return {
            "bridge_amps": np.array([self._amps, self._shown_amps]),
            "bridge_more_kva": np.array(self._more_kva),
            "bridge_sigma_pu": self.sigma_pu,
            "bridge_amps_error": self.amps_error,
            "bridge_inferred": np.array(sorted(self.switches.inferred), str),
        }

    def restore(self, state: Checkpoint) -> None:
        self._amps, self._shown_amps = state["bridge_amps"]
        self._more_kva = complex(state["bridge_more_kva"])
        self.sigma_pu, self.amps_error = state["bridge_sigma_pu"], state["bridge_amps_error"]
        self.switches.inferred = frozenset(state["bridge_inferred"].tolist())
        self.switches.follow(frozenset(), self.switches.inferred)
