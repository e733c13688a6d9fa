"""Which readings to believe, and where the model cannot be believed.

Each row of the problem has a *normalised residual*: its gap from what all other rows imply, over
that gap's standard deviation. One wrong row raises those of its neighbours too, so only the largest
in the whole feeder is set aside, and the rest are then looked at again. The meters of
one bus can be wrong together and so hide one another, so they have a residual in common too.
"""

from typing import NamedTuple

import numpy as np

from voltfed.arrays import Bools, Complexes, Floats, Ints
from voltfed.estimation.inputs import LEAST_NOISE, UNREAD_KVA, UNREAD_PU, Believed, Precisions
from voltfed.network.monitors import DEAD_PU, ENERGISED_PU

BAD_DEVIATIONS = 6.0
"""By chance, one row in 500 million is beyond this. A model's errors have longer tails."""
GOOD_DEVIATIONS = 3.0
"""A meter that was set aside is taken back within this many."""
MATERIAL_PU = 0.004
"""A smaller gap is never held against a meter. It does little harm, and a model that is trusted too
far would have every good meter named."""
ABSURD_PU = 0.25
"""A reading that jumps this far from the unloaded feeder's voltage has to earn its place. Believed
from the start, it would lead the steps astray before it could be judged."""
STRAY_KVA = 1e-3
"""What any node may leak to ground. It leaves the voltage to ground of an ungrounded section to its
meters, since the model's own rests on traces of admittance."""
MODEL_SHARE = 0.97
"""What the residual of a balance, or of a whole bus, counts for. Where one bad meter would explain
the readings as well as that, it is the meter."""
_LEAST_PRECISION, _LEAST_BUS_PRECISION = UNREAD_KVA**-2, UNREAD_PU**-2


class Suspicion(NamedTuple):
    """The largest normalised residuals."""

    reading: float = 0.0
    balance: float = 0.0
    has_recovered: bool = False
    """A meter can be taken back."""


class Screening:
    """Of S voltage meters at the buses `bus`, whose voltages are `no_load_pu` on the unloaded
    feeder; of the flow readings, which are `beside` them; and of the balances at `own_nodes`.

    With `finds_stuck`, a noisy meter that repeats itself to the last bit is stuck.
    """

    def __init__(
        self, no_load_pu: Complexes, bus: Ints, beside: Ints, own_nodes: Bools, noise: float,
        finds_stuck: bool,
    ) -> None:  # fmt: skip
        self._no_load_pu, self._is_phase = abs(no_load_pu), abs(no_load_pu) > ENERGISED_PU
        self._bus, self._beside, self._own_nodes = bus, beside, own_nodes
        self._noise, self._finds_stuck = max(noise, LEAST_NOISE), finds_stuck and noise > 0
        count, self._edges = len(bus), np.cumsum([len(own_nodes), len(bus)])
        """Where the balances' rows end, and the voltage meters'."""
        self._last: Complexes = np.full(count, np.nan, complex)
        self._is_unread = self._is_stuck = self._is_absurd = np.zeros(count, bool)
        self._is_out, self._flow_is_out = np.zeros(count, bool), np.zeros(len(beside), bool)
        self._may_return = self._has_recovered = np.zeros(count, bool)
        self._spare_kva: Floats = np.zeros(len(own_nodes))
        self._gaps_kva: Floats = np.zeros(len(own_nodes))
        self._scores: Floats = np.zeros(self._edges[1] + len(beside))
        self._precisions: Floats = np.ones((len(self._scores), 2))
        self._bus_precisions: Floats = np.ones(count)
        self._spread_pu: Floats = np.ones((count, 2))
        self.detectable_pu: Floats = np.zeros(count)
        """The least error for which each meter would be named, alone or with its whole bus."""

    @property
    def believed(self) -> Believed:
        meters = ~(self._is_out | self._is_unread | self._is_stuck)
        flows = ~self._flow_is_out & np.append(meters, True)[self._beside]
        return Believed(self._spare_kva + STRAY_KVA * self._own_nodes, meters, flows)

    @property
    def is_unexplained(self) -> Bools:
        return self._spare_kva > 0

    def is_bad(self, estimate_pu: Complexes) -> Bools:
        """A meter that reads nothing is bad too, unless its node is dead."""
        is_live = ~self._is_phase | (abs(estimate_pu) > DEAD_PU)
        return self._is_out | (~self.believed.voltages & is_live)

    def read(self, v_pu: Complexes, is_new_task: bool, has_moved: bool) -> None:
        """With a new task, every balance and flow reading gets another chance."""
        self._is_unread = ~(abs(v_pu) >= DEAD_PU * self._is_phase)
        is_read = ~self._is_unread
        repeats = (v_pu == self._last) & is_read
        has_news = has_moved or (is_read & ~repeats).any()
        self._is_stuck = repeats & (has_news | self._is_stuck) & self._finds_stuck
        is_absurd = is_read & (abs(abs(v_pu) - self._no_load_pu) > ABSURD_PU)
        if 2 * is_absurd.sum() < is_read.sum():
            self._is_out = self._is_out | (is_absurd & ~self._is_absurd)
        self._last, self._may_return, self._is_absurd = v_pu, is_read, is_absurd
        if is_new_task:
            self._spare_kva[:], self._flow_is_out[:] = 0, False

    def weigh(self, precisions: Precisions, believed: Believed) -> None:
        """`precisions` are from a factorisation in which those rows were `believed`."""
        self._precisions = np.maximum(precisions.rows, _LEAST_PRECISION)
        own = self._precisions[slice(*self._edges)]
        variances = 1 / own
        variances[~believed.voltages] -= UNREAD_PU**2 - self._noise**2
        self._spread_pu = np.sqrt(np.maximum(variances, self._noise**2))
        together = self._by_bus(own[:, 0] + 2 * precisions.between)
        self._bus_precisions = np.maximum(together, _LEAST_BUS_PRECISION)
        bus_spread_pu = self._bus_precisions**-0.5 * believed.voltages
        spread_pu = np.maximum(self._spread_pu[:, 0], bus_spread_pu)
        self.detectable_pu = np.maximum(BAD_DEVIATIONS * spread_pu, MATERIAL_PU)

    def _by_bus(self, values: Floats) -> Floats:
        """(S,) each meter's sum over its bus."""
        return np.bincount(self._bus, values).astype(float)[self._bus]

    def suspect(self, multipliers: Floats) -> Suspicion:
        """`multipliers` (R, 2) are each row's gap times its precision.

        A precision at its floor was lost in rounding. That row or bus cannot be checked, and a
        division by the floor would blame it for nothing.
        """
        believed = self.believed
        force = abs(self._by_bus(multipliers[slice(*self._edges), 0]))
        force = force * (self._bus_precisions > _LEAST_BUS_PRECISION)
        multipliers = multipliers * (self._precisions > _LEAST_PRECISION)
        deviations = (abs(multipliers) / np.sqrt(self._precisions)).max(axis=1)
        of_balances, _, of_flows = np.split(deviations, self._edges)
        gaps_kva, gaps_pu, _ = np.split(abs(multipliers / self._precisions), self._edges)
        self._gaps_kva = np.hypot(*gaps_kva.T)
        agrees = (gaps_pu < GOOD_DEVIATIONS * self._spread_pu) | (gaps_pu < MATERIAL_PU / 2)
        self._has_recovered = self._is_out & agrees.all(axis=1) & self._may_return

        alone = (gaps_pu / self._spread_pu * (gaps_pu > MATERIAL_PU)).max(axis=1)
        is_material = force > MATERIAL_PU * self._bus_precisions
        together = force / np.sqrt(self._bus_precisions) * is_material
        # A meter whose voltage is wrong has its flow against it too.
        of_flows, has_meter = of_flows * believed.flows, self._beside >= 0
        flow = np.bincount(self._beside[has_meter], of_flows[has_meter], len(alone)).astype(float)
        alone = np.hypot(alone, flow) * (alone > BAD_DEVIATIONS)
        together = np.hypot(together, self._by_bus(flow**2) ** 0.5) * (together > BAD_DEVIATIONS)
        of_meters = np.maximum(alone, MODEL_SHARE * together) * believed.voltages
        of_balances = MODEL_SHARE * of_balances * self._own_nodes
        self._scores = np.concatenate([of_balances, of_meters, of_flows])
        readings = self._scores[self._edges[0] :].max(initial=0)
        return Suspicion(readings, of_balances.max(), bool(self._has_recovered.any()))

    def judge(self, worst: float) -> None:
        """Set aside what has the feeder's `worst` residual, and take back what has recovered.

        A meter gets one such chance for each reading, or it could go in and out for ever.
        """
        balances, meters, flows = np.split((self._scores >= worst) & (worst > 0), self._edges)
        self._spare_kva += self._gaps_kva * balances
        self._is_out = (self._is_out & ~self._has_recovered) | meters
        self._flow_is_out |= flows
        self._may_return = self._may_return & ~self._has_recovered
