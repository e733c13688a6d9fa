"""One area's part of the estimate, and its exchanges with the areas above and below.

In a *sweep*, each area's `Report` goes up and an `Order` comes down. They hold the voltages and
balances at a region's root and the three shared errors, and nothing of its model or its readings.
The top of the tree chooses each order, in `Estimator._decide`:

1. `STEP` until the steps have settled. An area factorises *afresh* only when the old factors no
   longer give quick steps. The order after that also *weighs* the rows: it carries the matrix's
   inverse down, for the variances that the residuals are judged by.
2. `JUDGE` sets the worst row aside, and the steps begin again. `START_AGAIN` does so at once for a
   gross error.
3. `FINISH` once the steps have settled and no row is suspect.
"""

from collections.abc import Mapping
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from voltfed.arrays import Bools, Complexes, Floats, Ints
from voltfed.estimation.equations import Equations
from voltfed.estimation.inputs import Believed, Doubts, FlowMeters, Scene, VoltageMeters
from voltfed.estimation.screening import BAD_DEVIATIONS, Screening, Suspicion
from voltfed.estimation.system import Condensed, System
from voltfed.estimation.wires import Wires
from voltfed.network.area import Area
from voltfed.network.feeder import ROTATION
from voltfed.network.monitors import DEAD_PU

SETTLED_PU = 3e-7
"""Of the distance that is left, as the last two steps suggest it."""
FAR_PU = 0.01
"""After a longer step, the factorisation is out of date."""
SLOW = 0.3
"""It is so too if a step is more than this share of the one before."""
BROKEN = 1e30
UNKNOWN_PU = 1e3
"""Stands for a step that has not been taken yet."""
PATIENCE, GROSS_DEVIATIONS = 5, 5 * BAD_DEVIATIONS
"""A gross error slows the steps, so after this many one is set aside though they have not
settled."""
MOST_SWEEPS, LAST_SWEEPS = 100, 20
"""For one power flow. No more rows are then set aside, and the steps get a few more to settle."""


class Report(NamedTuple):
    """Of an area and all those below it."""

    condensed: Condensed
    step_pu: float
    """The last."""
    left_pu: float
    """How long the next may be."""
    is_fresh: bool
    """It has just been factorised anew."""
    is_unweighed: bool
    """The variances are of an older factorisation."""
    suspicion: Suspicion


class Deed(IntEnum):
    STEP = 0
    JUDGE = 1
    FINISH = 2
    START_AGAIN = 3
    """Judge, and undo the steps, which a gross error may have led anywhere."""
    GIVE_UP = 4
    """The numbers have overflowed, or the steps do not settle."""


class Order(NamedTuple):
    deed: Deed
    worst: float = 0.0
    step: Floats = np.zeros(0)
    inverse: Floats = np.zeros((0, 0))
    """Of the whole feeder's matrix at the border, if the variances are to be worked out."""


class Estimate(NamedTuple):
    v_pu: Complexes
    """(N,)"""
    sigma_pu: Floats
    """(M,) the standard deviation of each limited voltage."""
    amps_pu: Complexes
    """(C,) in each of `Wires`."""
    amps_error_pu: Complexes
    """(C,) the part of those that the model's admittance does not give from `v_pu`."""
    port_amps_pu: Complexes
    """(P,) what the area draws at its root, and then what each child does."""
    is_bad: Bools
    """(S,) the voltage meters that are set aside."""
    is_bad_flow: Bools
    """(F,) the same for the flow readings."""
    is_unexplained: Bools
    """(N,) the nodes at which something is drawn that the model cannot account for."""
    detectable_pu: Floats
    """(S,) the least error for which each voltage meter would be set aside."""
    steps: Floats
    """(X,) how far each doubtful position is off, in its standard deviations."""


class Estimator:
    """An area that `is_alone` exchanges nothing, and relies on the meters at its edges. `steps` are
    as for `Equations`, and `finds_stuck` as for `Screening`."""

    def __init__(
        self, area: Area, wires: Wires, doubts: Doubts, voltages: VoltageMeters, flows: FlowMeters,
        is_alone: bool, steps: tuple[Ints, ...] = (), finds_stuck: bool = False,
    ) -> None:  # fmt: skip
        self._area, self._wires, self._is_alone = area, wires, is_alone
        self._is_top = is_alone or not area.root.size
        self._children = range(0 if is_alone else len(area.children))
        self._equations = Equations(area, wires, doubts, voltages, flows, steps)
        self._across, self._voltage_bus = voltages.across(len(area.nodes)), wires.bus[voltages.node]
        own_nodes = ~np.isin(np.arange(len(area.nodes)), area.ports[len(area.root) :])
        no_load_pu = self._across @ area.no_load_pu
        self._screening = Screening(
            no_load_pu, self._voltage_bus, flows.beside, own_nodes, doubts.noise, finds_stuck
        )
        self._system: System | None = None
        self._factored: Believed | None = None
        """The rows that count in the present factorisation."""
        self._weighed: Believed | None = None
        """Those that did when the variances were last worked out."""
        self._is_unweighed, self._has_broken = True, False
        self._sigma_pu = np.zeros(len(area.monitors.names))
        self.estimate: Estimate | None = None
        """Of the last scene, once it is finished."""

    def begin(self, scene: Scene, is_new_task: bool) -> None:
        """It starts from the model's power flow, or else from the last estimate. In a new task,
        more than set-points have changed."""
        area, equations = self._area, self._equations
        if equations.take(scene):
            self._factored = None
        if self._system is None:
            self._system = System(area, equations, self._voltage_bus, self._is_top, self._is_alone)
        z, y = self._system.z, self._system.y
        self._has_prior = scene.model_pu is not None
        if self._has_broken or self._has_prior:
            z[:], y[:], self._factored = 0, 0, None
        v_pu = z[: len(area.nodes)]
        if scene.model_pu is None:
            np.copyto(v_pu, area.no_load_pu, where=abs(v_pu) < DEAD_PU * abs(area.no_load_pu))
        else:
            v_pu[:] = scene.model_pu
            equations.scale_impedances(z)
        self._start = z.copy(), y.copy()
        self._screening.read(scene.v_pu, is_new_task, scene.has_moved)
        self._reports: dict[int, Report] | None = {}
        """The children's in this sweep; None once its own has gone up."""
        self._steps_pu, self._sweeps, self.estimate = [UNKNOWN_PU], 0, None

    def solve(self, scene: Scene, is_new_task: bool) -> Estimate:
        """For an area that has nobody to wait for."""
        self.begin(scene, is_new_task)
        self.turn({}, None)
        assert self.estimate is not None
        return self.estimate

    def turn(
        self, reports: Mapping[int, Report], order: Order | None
    ) -> tuple[Report | None, list[Order]]:
        """Take what has come from the children and from above. Returns what to send them."""
        orders = self._follow(order) if order else []
        while self._reports is not None and not orders:
            self._reports.update(reports)
            if len(self._reports) < len(self._children):
                break
            report = self._report([self._reports[k] for k in self._children])
            self._reports = None
            if not self._is_top:
                return report, []
            orders = self._follow(self._decide(report))
        return None, orders

    def _report(self, below: list[Report]) -> Report:
        system, believed = self._system, self._screening.believed
        assert system is not None
        before, last = [UNKNOWN_PU, *self._steps_pu][-2:]
        left_pu = (
            last * min(last / (SLOW * before + SETTLED_PU), 1) if before < UNKNOWN_PU else last
        )
        is_fresh = any(each.is_fresh for each in below) or not _same(believed, self._factored)
        is_fresh |= max(min(FAR_PU, SLOW * before), SETTLED_PU) < last < UNKNOWN_PU
        condensed = system.condense(believed, [each.condensed for each in below], is_fresh)
        if is_fresh:
            self._factored, self._is_unweighed = believed, True
        own = Suspicion()
        if _same(believed, self._weighed):
            own = self._screening.suspect(system.y.view(float).reshape(-1, 2))
        return Report(
            condensed,
            step_pu=max([last, *(each.step_pu for each in below)]),
            left_pu=max([left_pu, *(each.left_pu for each in below)]),
            is_fresh=is_fresh,
            is_unweighed=self._is_unweighed or any(each.is_unweighed for each in below),
            suspicion=Suspicion._make(
                map(max, zip(own, *(x.suspicion for x in below), strict=True))
            ),
        )

    def _decide(self, report: Report) -> Order:
        """At the top of the tree."""
        self._sweeps += 1
        (matrix, right), (reading, balance, has_recovered) = report.condensed, report.suspicion
        if not abs(matrix).sum() + abs(right).sum() < BROKEN:
            return Order(Deed.GIVE_UP)
        is_settled = report.left_pu < SETTLED_PU and not report.is_unweighed
        steps = len(self._steps_pu) - 1
        if self._sweeps > MOST_SWEEPS + LAST_SWEEPS:
            return Order(Deed.FINISH if report.step_pu < FAR_PU else Deed.GIVE_UP)
        if self._sweeps > MOST_SWEEPS:
            reading, has_recovered = 0.0, False
        worst = max(reading, balance) * (reading > BAD_DEVIATIONS)
        if is_settled and not (worst or has_recovered):
            return Order(Deed.FINISH)
        if is_settled:
            return Order(Deed.JUDGE, worst)
        is_linear = self._has_prior and steps == 1
        if (is_linear and worst) or (steps >= PATIENCE and reading > GROSS_DEVIATIONS):
            return Order(Deed.START_AGAIN, worst)
        inverse = np.linalg.inv(matrix).astype(float)
        is_near = report.step_pu < FAR_PU or (self._has_prior and not steps)
        weighs = report.is_unweighed and (is_near or steps + 1 >= PATIENCE)
        return Order(Deed.STEP, 0.0, inverse @ right, inverse if weighs else inverse[:0, :0])

    def _follow(self, order: Order) -> list[Order]:
        """Carry it out, and return each child's."""
        system, orders = self._system, [order] * len(self._children)
        assert system is not None
        self._reports = {}
        if order.deed == Deed.STEP:
            length_pu, steps = system.step(order.step)
            self._steps_pu.append(length_pu)
            orders = [order._replace(step=step) for step in steps]
        elif order.deed in (Deed.JUDGE, Deed.START_AGAIN):
            if order.deed == Deed.START_AGAIN:
                (system.z[:], system.y[:]), self._factored = self._start, None
            self._screening.judge(order.worst)
            self._steps_pu = [UNKNOWN_PU]
        else:
            self._has_broken = order.deed == Deed.GIVE_UP
            z = system.z * (np.nan if self._has_broken else 1)
            self._reports, self.estimate = None, self._finished(z)
        if order.inverse.size and self._factored:
            variances, precisions, blocks = system.invert(order.inverse)
            self._screening.weigh(precisions, self._factored)
            self._sigma_pu, self._weighed = np.sqrt(variances), self._factored
            self._is_unweighed = False
            orders = [own._replace(inverse=x) for own, x in zip(orders, blocks, strict=True)]
        return orders

    def _port_amps(self) -> Complexes:
        """They are what the ports' balances lack, unless the area has conductors for them."""
        assert self._system is not None
        ports, system = self._area.ports, self._system
        inward = np.where(np.arange(len(ports)) < len(self._area.root), 1, -1)
        if self._is_alone:
            return -inward * self._equations.amps(system.z)[self._wires.edges]
        return inward * system.residuals[ports] / ROTATION

    def _finished(self, z: Complexes) -> Estimate:
        equations, screening, v_pu = self._equations, self._screening, z[: len(self._area.nodes)]
        return Estimate(
            v_pu=v_pu,
            sigma_pu=self._sigma_pu,
            amps_pu=equations.amps(z),
            amps_error_pu=equations.amps_error(z),
            port_amps_pu=self._port_amps(),
            is_bad=screening.is_bad(self._across @ v_pu),
            is_bad_flow=~screening.believed.flows,
            is_unexplained=screening.is_unexplained,
            detectable_pu=screening.detectable_pu,
            steps=z[equations.steps].real,
        )


def _same(believed: Believed, other: Believed | None) -> bool:
    return other is not None and all(map(np.array_equal, believed, other))
