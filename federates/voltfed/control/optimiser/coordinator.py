"""A controller anywhere in the tree: its two lanes, and the frames that carry them."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from voltfed.arrays import Floats
from voltfed.control.frames import PARENT, Frame, Turn
from voltfed.control.measurement import Measurement
from voltfed.control.optimiser import tolerances as tol
from voltfed.control.optimiser import wire
from voltfed.control.optimiser.lane import Lane, Site, Waiting
from voltfed.control.optimiser.messages import PlanOrder, Report, Request, Setup, Stage, TrackOrder
from voltfed.control.optimiser.planner import Planner
from voltfed.control.optimiser.tracker import Tracker
from voltfed.control.settings import Settings


class Owner(Site[TrackOrder], Protocol):
    """The area that a controller decides for, as the tracker's lane sees it."""

    duals: Floats
    is_alone: bool

    @property
    def planning(self) -> Site[PlanOrder]: ...

    def measure(self, round: int, measurement: Measurement | None) -> None: ...

    def answer(self, turn: Turn) -> None:
        """Add what is to be sent to the grid."""
        ...


class Coordinator:
    """`depth` counts the controllers above it. Peers are its `children` 0, 1... and `PARENT`.

    A controller that hears nothing from above leads its own subtree meanwhile.
    """

    def __init__(self, owner: Owner, settings: Settings, children: int, depth: int) -> None:
        self._owner, self._settings, self._has_parent = owner, settings, depth > 0
        self._children = range(children)
        patience = max(settings.timeout_rounds * tol.LOST_SOONER**depth, 2)
        lost = patience if settings.lag_rounds else np.inf
        late, most = min(settings.lag_rounds or np.inf, lost), settings.iterations or np.inf
        self._tracking = Lane(
            owner, children, Request(Setup(), TrackOrder()), Waiting(late, lost), most
        )
        self._planning = Lane(
            owner.planning, children, Request(Setup(), PlanOrder()), Waiting(np.inf, lost), most
        )
        self._lanes: tuple[Lane, ...] = self._tracking, self._planning
        self._round = 0
        self._sent: dict[int, tuple[Sequence[Request | Report | None], Frame]] = {}
        """By peer, the last message of each lane, and the frame that held them."""
        self._heard: dict[int, int] = {}
        """By peer, the number of the last frame."""
        self._last_report = Report()
        """While it is alone: what it tells the controller above, until that answers."""
        if not self._has_parent:
            planner = Planner(settings)
            self._planning.lead(planner.lead())
            self._tracking.lead(Tracker(self._tracking, settings, planner).lead())

    @property
    def duals(self) -> Floats:
        return self._owner.duals

    def restore(self, duals: Floats, others_active: int) -> None:
        self.duals[:] = duals

    def turn(self, round: int, measurement: Measurement | None, frames: dict[int, Frame]) -> Turn:
        is_new_round, self._round = round != self._round, round
        self._owner.measure(round, measurement)
        for lane in self._lanes:
            lane.begin(round)
        for peer, frame in frames.items():
            self._hear(peer, frame)
        if self._has_parent and self._has_lost_parent():
            self._go_alone()
        # The tracker may wait for the planner, and may give it a job before it does.
        while self._planning.advance() or self._tracking.advance() or self._planning.advance():
            pass
        turn = Turn(self._frames(is_new_round), done=self._is_done())
        turn.iterations = [row for lane in self._lanes for row in lane.take_log()]
        order = self._tracking.request.order
        if order.judged_round and not self._owner.is_alone:
            turn.verdict, turn.judged_round = order.verdict, order.judged_round
        self._owner.answer(turn)
        return turn

    def _is_done(self) -> bool:
        """For this round. The planner begins a job only while a tracker's request is awaited."""
        planning = self._planning
        has_no_job = planning.request.order.stage in (Stage.IDLE, Stage.HAND_OVER)
        is_planned = planning.is_idle or (has_no_job and planning.report is not None)
        return self._tracking.is_idle and is_planned

    def _hear(self, peer: int, frame: Frame) -> None:
        if frame.number <= self._heard.get(peer, 0):
            return
        self._heard[peer] = frame.number
        if peer != PARENT:
            for lane, report in zip(self._lanes, wire.reports(frame), strict=True):
                if report:
                    lane.hear(peer, report)
            return
        tracking, planning = wire.requests(frame)
        if planning:
            self._planning.receive(planning)
        if tracking and not self._owner.is_alone:
            self._tracking.receive(tracking)
        elif tracking and tracking.answers == self._last_report.number:
            self._owner.is_alone = False
            self._tracking.rejoin(tracking)

    def _has_lost_parent(self) -> bool:
        lane = self._tracking
        waited_too_long = lane.waited_rounds > self._settings.timeout_rounds
        return waited_too_long and lane.report is not None and not self._owner.is_alone

    def _go_alone(self) -> None:
        self._owner.is_alone = True
        self._last_report = Report(self._tracking.take_over())
        planner = Planner(self._settings, is_alone=True)
        self._tracking.lead(Tracker(self._tracking, self._settings, planner).lead())

    def _frames(self, is_new_round: bool) -> dict[int, Frame]:
        """For each peer that has a new message. Where messages can be lost, the last frame is
        repeated: in every slot, or with a cap on the iterations once a round."""
        settings, frames = self._settings, {}
        repeats = settings.lag_rounds > 0 and (is_new_round or not settings.iterations)
        for peer, messages in self._messages().items():
            sent, frame = self._sent.get(peer, ([None, None], None))
            news = [
                new if new is not old else None for new, old in zip(messages, sent, strict=True)
            ]
            if any(news):
                # A late frame is overtaken by the next, which must then hold all that it did.
                frame = wire.frame(
                    frame.number + 1 if frame else 1,
                    messages if settings.lag_rounds else news,
                    is_up=peer == PARENT,
                )
                self._sent[peer] = messages, frame
            if frame and (any(news) or repeats):
                frames[peer] = frame
        return frames

    def _messages(self) -> dict[int, Sequence[Request | Report | None]]:
        """For each peer, the newest of each lane."""
        messages: dict[int, Sequence[Request | Report | None]] = {
            k: [lane.requests.get(k) for lane in self._lanes] for k in self._children
        }
        if self._has_parent:
            tracking = self._last_report if self._owner.is_alone else self._tracking.report
            messages[PARENT] = [tracking, self._planning.report]
        return messages
