"""Which readings to believe, and where the model cannot be believed.

Each row of the problem has a *normalised residual*: its gap from what all other rows imply, over
that gap's standard deviation. One wrong row raises those of its neighbours too, so only the largest
in the whole feeder is set aside, and the rest are then looked at again.
"""

from typing import NamedTuple

import numpy as np

from voltfed.arrays import Bools, Complexes, Floats, Ints
from voltfed.estimation.inputs import LEAST_NOISE, UNREAD_KVA, UNREAD_PU, Believed
from voltfed.network.monitors import DEAD_PU, ENERGISED_PU

BAD_DEVIATIONS = 6.0
"""By chance, one row in 500 million is beyond this. A model's errors have longer tails."""
GOOD_DEVIATIONS = 3.0
"""A meter that was set aside is taken back within this many."""
MATERIAL_PU = 0.004
"""A smaller gap is never held against a meter. It does little harm, and a model that is trusted too
far would have every good meter named."""
MODEL_SHARE = 0.97
"""What a balance's residual counts for. Where a bad meter and an unknown load would explain the
readings equally well, it is the meter."""


class Suspicion(NamedTuple):
    """The largest normalised residuals."""

    reading: float = 0.0
    balance: float = 0.0
    has_recovered: bool = False
    """A meter can be taken back."""


class Screening:
    """Of S voltage meters, whose voltages are `no_load_pu` on the unloaded feeder; of the flow
    readings, which are `beside` them; and of the balances, which an area may free at `own_nodes`.

    With `finds_stuck`, a noisy meter that repeats itself to the last bit while others move is
    stuck.
    """

    def __init__(
        self, no_load_pu: Complexes, beside: Ints, own_nodes: Bools, noise: float, finds_stuck: bool
    ) -> None:
        self._is_phase, self._noise = abs(no_load_pu) > ENERGISED_PU, max(noise, LEAST_NOISE)
        self._beside, self._own_nodes = beside, own_nodes
        self._finds_stuck = finds_stuck and noise > 0
        self._last: Complexes = np.full(len(no_load_pu), np.nan, complex)
        self._edges = np.cumsum([len(own_nodes), len(no_load_pu)])
        self._is_out: Bools = np.zeros(self._edges[-1] + len(beside), bool)
        """By row: the voltage meters and the flow readings that are set aside."""
        self._spare_kva: Floats = np.zeros(len(own_nodes))
        self._is_unread = self._is_stuck = self._recovered = np.zeros(len(no_load_pu), bool)
        self._scores: Floats = np.zeros(len(self._is_out))
        self.detectable_pu: Floats = np.zeros(len(no_load_pu))
        """The least error for which each meter would be named."""

    @property
    def believed(self) -> Believed:
        _, meters, flows = np.split(~self._is_out, self._edges)
        meters = meters & ~(self._is_unread | self._is_stuck)
        flows = flows & np.append(meters, True)[self._beside]
        return Believed(self._spare_kva.copy(), meters, flows)

    def is_bad(self, estimate_pu: Complexes) -> Bools:
        """A meter that reads nothing is bad too, unless its node is dead."""
        return ~self.believed.voltages & (~self._is_phase | (abs(estimate_pu) > DEAD_PU))

    def read(self, v_pu: Complexes, is_new_task: bool) -> None:
        """With a new task, every balance and flow reading gets another chance."""
        self._is_unread = ~(abs(v_pu) >= DEAD_PU * self._is_phase)
        repeats = (v_pu == self._last) & ~self._is_unread
        has_news = (~repeats & ~self._is_unread).any()
        self._is_stuck = repeats & (has_news | self._is_stuck) & self._finds_stuck
        self._last, self._may_return = v_pu, ~self._is_unread
        if is_new_task:
            self._spare_kva[:], self._is_out[self._edges[1] :] = 0, False

    def weigh(self, precisions: Floats, believed: Believed) -> None:
        """`precisions` (R, 2) are those of each row's gap, where the rows were `believed`."""
        self._precisions = np.maximum(precisions, UNREAD_KVA**-2)
        variances = 1 / self._precisions[slice(*self._edges)]
        variances[~believed.voltages] -= UNREAD_PU**2 - self._noise**2
        self._spread_pu = np.sqrt(np.maximum(variances, self._noise**2))
        self.detectable_pu = np.maximum(BAD_DEVIATIONS * self._spread_pu[:, 0], MATERIAL_PU)

    def suspect(self, multipliers: Floats) -> Suspicion:
        """`multipliers` (R, 2) are each row's gap times its precision."""
        believed, meters = self.believed, slice(*self._edges)
        scores = (abs(multipliers) / np.sqrt(self._precisions)).max(axis=1)
        gaps = abs(multipliers / self._precisions)
        gaps_pu, self._gaps_kva = gaps[meters], np.hypot(*gaps[: meters.start].T)
        own = gaps_pu / self._spread_pu
        agrees = (own < GOOD_DEVIATIONS) | (gaps_pu < MATERIAL_PU / 2)
        self._recovered = self._is_out[meters] & agrees.all(axis=1) & self._may_return
        own = (own * (gaps_pu > MATERIAL_PU)).max(axis=1) * believed.voltages
        balances, _, flows = np.split(scores, self._edges)
        balances, flows = MODEL_SHARE * balances, flows * believed.flows
        # A meter whose voltage is wrong has its flow against it too.
        with_flow = np.hypot(own, np.bincount(self._beside + 1, flows, len(own) + 1)[1:])
        own = np.where(own > BAD_DEVIATIONS, with_flow, 0)
        self._scores = np.concatenate([balances * self._own_nodes, own, flows])
        at_nodes, readings = np.split(self._scores, self._edges[:1])
        return Suspicion(readings.max(initial=0), at_nodes.max(), bool(self._recovered.any()))

    def judge(self, worst: float) -> None:
        """Set aside the row whose residual is the feeder's `worst`, and take back what recovered.
        A meter gets one such chance for each reading, or it could go in and out for ever."""
        self._is_out[slice(*self._edges)] &= ~self._recovered
        self._may_return &= ~self._recovered
        if self._scores[row := self._scores.argmax()] >= worst > 0:
            if row < len(self._spare_kva):
                self._spare_kva[row] += self._gaps_kva[row]
            else:
                self._is_out[row] = True
