"""One controller's part in a run of iterations, over links that may be late or lose messages.

Every controller does the same. It takes the step that a request holds and passes requests on to its
children. Then it adds their reports to its own, and reports up. At the top of the tree, a *leader*
turns that report into the next request.

The tracker and the planner each have a lane of their own, so that in real time neither waits for
the other. With ideal links the tracker does wait, as that takes no time.
"""

from collections.abc import Generator
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from voltfed.arrays import Floats, Ints
from voltfed.control.frames import Iteration
from voltfed.control.interior.system import NewtonSystem
from voltfed.control.optimiser.messages import (
    Condensed,
    Order,
    Outcome,
    PlanOrder,
    Progress,
    Report,
    Request,
    Setup,
    Summary,
    combined,
)
from voltfed.problem.affine import sums

Result = TypeVar("Result")
Exchange = Generator[Request | None, Report, Result]
"""What a leader is. It yields a request and is sent the report, or yields None to wait."""
Taken = TypeVar("Taken", contravariant=True)


class Posed(NamedTuple):
    """An area's programme, loaded and ready to iterate."""

    system: NewtonSystem
    round: int
    """Of the measurement that it is linearised at."""
    periods: Ints
    """As in `Condensed`."""
    origin: Floats
    """As in `Condensed`."""
    origins: dict[int, Floats]
    """The same at each child's border, as this area has measured it."""


class Site(Protocol[Taken]):
    """An area, as one lane sees it."""

    @property
    def round(self) -> int:
        """Of its newest measurement; 0 before the first."""
        ...

    def summarise(self, order: Taken, below: Summary | None) -> Summary | None: ...

    def pose(self, setup: Setup, order: Taken, below: dict[int, Condensed]) -> Posed | None:
        """Bring the programme up to date, joined to these children's. None if there is none."""
        ...

    def carry_out(self, setup: Setup, order: Taken, took_step: bool) -> Outcome | None:
        """Called once the request's step, if it has one, has been taken."""
        ...


class Waiting(NamedTuple):
    """How many rounds a lane waits for a child's report."""

    late: float
    """Before it goes on with the child's last one."""
    lost: float
    """Before it goes on without the child."""


class Lane(Generic[Order]):
    """`request` is the one to begin with, and `most` caps a leader's requests in a round."""

    def __init__(
        self, site: Site[Order], children: int, request: Request[Order], waiting: Waiting,
        most: float,
    ) -> None:  # fmt: skip
        self._site: Site[Order] = site
        self._waiting, self._most = waiting, most
        self.request: Request[Order] = request
        """The one in hand."""
        self.report: Report | None = None
        """The answer to it, once that is ready."""
        self.requests: dict[int, Request[Order]] = {}
        """For the children."""
        self._leader: Exchange[None] | None = None
        self._number = self.round = self._asked_round = self._led = 0
        self._posed: Posed | None = None
        self._progress = Progress()
        self._outcome: Outcome | None = None
        self._reports = dict.fromkeys(range(children), Report())
        """Each child's newest."""
        self._silent_rounds = dict.fromkeys(range(children), 0)
        """For how long each child has owed a report."""
        self._answered = dict.fromkeys(range(children), 0)
        """The number of each child's report that went into this controller's own."""
        self._shifts: dict[int, Floats] = {}
        """As `rebased` gives them, for each child in the system."""
        self._log: list[Iteration] = []

    @property
    def is_last(self) -> bool:
        """The leader's next request is the last of this round."""
        return self._led + 1 >= self._most

    @property
    def is_idle(self) -> bool:
        """Nothing happens before the next round, unless another lane's leader starts it."""
        if self.report is None:
            return not self._is_measured()
        return self._leader is not None

    @property
    def waited_rounds(self) -> int:
        """Since the last request."""
        return self.round - self._asked_round

    def lead(self, leader: Exchange[None]) -> None:
        """Take requests from `leader` from now on. Its first yield is not used."""
        self._leader = leader
        next(leader)

    def hear(self, child: int, report: Report) -> None:
        if report.number > self._reports[child].number:
            self._reports[child], self._silent_rounds[child] = report, 0

    def receive(self, request: Request[Order]) -> None:
        """From the controller above. One that answers an earlier report is dropped."""
        if self.report is not None and request.answers == self.report.number:
            self._follow(request)

    def take_over(self) -> int:
        """Before a region leads itself: set a number aside by which it can `rejoin`."""
        self._number += 1
        return self._number

    def rejoin(self, request: Request[Order]) -> None:
        """Follow the controller above again, from the next report on."""
        self._leader, request = None, request._replace(step=None, after_round=0)
        if self.report is not None:
            self._follow(request)
        self.request = request

    def take_log(self) -> list[Iteration]:
        log, self._log = self._log, []
        return log

    def begin(self, round: int) -> None:
        if round != self.round:
            self.round, self._led = round, 0
            for k in self._reports:
                self._silent_rounds[k] += self.report is None and not self._is_fresh(k)

    def advance(self) -> bool:
        """Report, or lead the next iteration. False if there is something to wait for first."""
        if self.report is None:
            if self._is_measured() and self._has_reports():
                self.report = self._gather()
            return self.report is not None
        if self._leader is None or self._led >= self._most:
            return False
        if request := self._leader.send(self.report.with_shared_cost()):
            if self.is_last and self._waiting.lost == np.inf:  # In lock step, all stop at once.
                request = request._replace(after_round=self.round)
            self._follow(request)
            self._led += 1
        return request is not None

    def _follow(self, request: Request[Order]) -> None:
        """Take the request's step, carry out its order, and pass it on."""
        setup, order, step, after_round, _, border = self.request = request
        borders: dict[int, Floats] = {}
        self._progress = Progress()
        if step and self._posed:
            system = self._posed.system
            below = system.solve(np.zeros(0) if border is None else border, step.barrier)
            borders = {k: x + d for (k, d), x in zip(self._shifts.items(), below, strict=True)}
            totals = system.step(*step)
            self._progress = Progress(
                0, 0.0, step.barrier, totals is not None, totals is None, *totals or ()
            )
        self._outcome = self._site.carry_out(setup, order, self._progress.took_step)
        if self._outcome:
            self._outcome = self._outcome._replace(penalty=self._progress.penalty)
        self.requests = {
            k: Request(setup, order, step if k in borders else None, after_round, n, borders.get(k))
            for k, n in self._answered.items()
        }
        self.report, self._asked_round = None, self.round

    def _is_measured(self) -> bool:
        return self._site.round > self.request.after_round

    def _has_reports(self) -> bool:
        """A slow child holds the others up for a while only, and a lost one not at all."""
        awaited = (k for k in self._reports if not (self._is_fresh(k) or self._is_lost(k)))
        return self.waited_rounds > self._waiting.late or next(awaited, None) is None

    def _is_fresh(self, child: int) -> bool:
        return self._reports[child].number > self._answered[child]

    def _is_lost(self, child: int) -> bool:
        return self._silent_rounds[child] > self._waiting.lost

    def _gather(self) -> Report:
        """This area's report, with its children's."""
        setup, order = self.request[:2]
        reports = {k: own for k, own in self._reports.items() if not self._is_lost(k)}
        below = combined(*(own.summary for own in reports.values()))
        summary = combined(self._site.summarise(order, below), below)
        if summary and not all(
            self._is_fresh(k) and self._reports[k].summary for k in self._reports
        ):
            summary = summary._replace(incomplete=True)
        systems = {k: own.condensed for k, own in reports.items() if own.condensed}
        self._posed = posed = self._site.pose(setup, order, systems)
        progress = condensed = None
        if posed:
            condensed = self._eliminate(posed, systems, setup.damping)
            progress = self._progress._replace(pairs=posed.system.pairs, gap=posed.system.gap)
        self._answered = {k: own.number for k, own in self._reports.items()}
        self._number += 1
        progress = combined(progress, *(own.progress for own in reports.values()))
        outcome = combined(self._outcome, *(own.outcome for own in reports.values()))
        if progress and progress.took_step:
            planning = isinstance(order, PlanOrder)
            self._log.append(
                Iteration(self.round, planning, progress.residual, progress.barrier, progress.gap,
                          progress.cost, progress.penalty)
            )  # fmt: skip
        return Report(self._number, summary, progress, outcome, condensed)

    def _eliminate(self, posed: Posed, below: dict[int, Condensed], damping: float) -> Condensed:
        system, parts, self._shifts = posed.system, [], {}
        at, *at_children = system.at_borders()
        for (k, child), ours in zip(below.items(), at_children, strict=True):
            is_same = not child.origin.size or child.round == posed.round
            rights, self._shifts[k] = rebased(child, ours, None if is_same else posed.origins[k])
            parts.append((child.schur, rights))
        schur, rights = system.eliminate(parts, damping)
        pattern = system.factor.schur_pattern
        return Condensed(pattern, schur, rights, at, posed.periods, posed.origin, posed.round)


def rebased(child: Condensed, at: Floats, origin: Floats | None) -> tuple[Floats, Floats]:
    """A child's right-hand sides at its parent's values `at` their border, and what to add to the
    parent's step there to get the child's.

    `origin` is the parent's, if it has linearised at another measurement than the child. Each
    counts the root's voltage and current from its own. Without allowing for that, whatever changed
    between the two would be answered twice, or not at all.
    """
    shift, current = at - child.at, 0.0
    if origin is not None:
        voltage, current = origin - child.origin
        shift += voltage
    elif not shift.any():
        return child.rights, shift
    (rows, columns), rights = child.pattern, child.rights.copy()
    rights[0] += sums(rows, child.schur * shift[columns], len(at)) - current
    rights[0] += sums(columns, child.schur * shift[rows] * (rows != columns), len(at))
    return rights, shift
