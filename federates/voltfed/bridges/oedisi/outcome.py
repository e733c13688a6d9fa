"""How a step ended: a line for the log, and the two messages that a recorder can store."""

from dataclasses import dataclass
from datetime import datetime

import numpy as np
from oedisi.types.data_types import MeasurementArray

from voltfed.arrays import Floats
from voltfed.network.monitors import DEAD_PU
from voltfed.problem.limits.voltage import OUTSIDE_PU
from voltfed.verdict import Verdict


@dataclass(frozen=True)
class Outcome:
    """The last power flow of a step, with M monitored voltages."""

    step: int
    time: datetime | None
    rounds: int
    verdict: Verdict
    answered: bool
    """False if the feeder did not solve after the last commands."""
    limits: tuple[float, float]
    nodes: tuple[str, ...]
    v_pu: Floats
    cost: float
    curtailed_kw: float
    bad_meters: tuple[str, ...] | None = None
    """Those that are set aside, where the voltages are estimates."""

    @property
    def violations_pu(self) -> Floats:
        """(M,) positive above the upper limit, and negative below the lower one."""
        return (self.v_pu - np.clip(self.v_pu, *self.limits)) * (self.v_pu > DEAD_PU)

    @property
    def nodes_outside(self) -> int:
        return int(np.count_nonzero(abs(self.violations_pu) > OUTSIDE_PU))

    @property
    def range_pu(self) -> tuple[float, float]:
        live = self.v_pu[self.v_pu > DEAD_PU]
        return (live.min(), live.max()) if live.size else (0.0, 0.0)

    def status(self) -> MeasurementArray:
        values = {
            "step": self.step,
            "rounds": self.rounds,
            "limits_held": not self.nodes_outside,
            "verdict": self.verdict,
            "v_min_pu": self.range_pu[0],
            "v_max_pu": self.range_pu[1],
            "nodes_outside": self.nodes_outside,
            "cost": self.cost,
            "curtailed_kw": self.curtailed_kw,
        }
        if self.bad_meters is not None:
            values["bad_meters"] = len(self.bad_meters)
        numbers = [float(value) for value in values.values()]
        return MeasurementArray(ids=list(values), values=numbers, units="", time=self.time)

    def violations(self) -> MeasurementArray:
        ids = [name.upper() for name in self.nodes]
        values = self.violations_pu.tolist()
        return MeasurementArray(ids=ids, values=values, units="pu", time=self.time)

    def describe(self) -> str:
        when = f" ({self.time:%Y-%m-%d %H:%M:%S})" if self.time else ""
        low, high = self.range_pu
        figures = (
            f"{low:.5f} to {high:.5f} pu, round {self.rounds}, "
            f"{self.curtailed_kw:.1f} kW curtailed, cost {self.cost:.6g}"
        )
        if self.bad_meters is not None:
            figures += "; the voltages are estimates"
        if self.bad_meters:
            figures += f", without the bad meters {', '.join(self.bad_meters)}"
        if not self.nodes_outside:
            return f"step {self.step}{when}: limits held: {figures}"
        if not self.answered:
            why = "the feeder did not solve again, as happens in its last step"
        elif self.verdict == Verdict.INFEASIBLE:
            why = "the devices cannot hold them"
        elif self.verdict == Verdict.STALLED:
            why = "the controllers stalled"
        else:
            why = "the rounds ran out (max_rounds)"
        worst = int(abs(self.violations_pu).argmax())
        return (
            f"step {self.step}{when}: LIMITS NOT HELD: {why}; {self.nodes_outside} outside, "
            f"the worst {self.nodes[worst]} at {self.v_pu[worst]:.5f} pu; {figures}"
        )
