"""One controller's part in each exchange of a plan, together with all the regions below it.

Each method is a generator. It yields one request for the children, is sent their answers, and
returns its own. So the same steps run in lock step, over slow links, and at any depth.
"""

from collections.abc import Generator, Sequence
from typing import Protocol, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from voltfed.arrays import Floats, Ints
from voltfed.control.frames import Frame, Kind
from voltfed.control.interior.share import Child, Share, Start
from voltfed.control.optimiser.messages import KINDS_OF_LIMIT, Outcome, Pose, merged
from voltfed.errors import MessageError
from voltfed.problem.programme import BORDER, PERIOD, Programme

Result = TypeVar("Result")
Request = tuple[Kind, dict[int, Sequence[ArrayLike]]]
Exchange = Generator[Request | None, dict[int, Frame], Result]
"""Yields None to wait for a measurement."""


class Model(Protocol):
    """What a controller knows of its own area."""

    def pose(
        self, pose: Pose, caps: Floats, shared: dict[int, Ints]
    ) -> tuple[Programme, dict[int, Ints]]:
        """Its programme, and the unknowns in it that are each child's border. `shared` has the
        period of each unknown, beyond those of its root, that a child has passed up."""
        ...

    def finish(self, solution: Floats) -> Floats:
        """Keep the solution as a candidate. Returns its `Outcome`, as a vector."""
        ...


class Subtree:
    def __init__(self, model: Model) -> None:
        self._model = model
        self._shares = Share(), Share()
        """For the present step and for the horizon: each starts from its own last solve."""
        self._share = self._shares[0]
        self.children: list[int] = []
        """Those that take part in the present plan."""
        self._sizes: dict[int, tuple[int, int]] = {}
        """Of each child's Schur complement, and of its border."""

    def _ask(self, kind: Kind, parts: Sequence[Sequence[ArrayLike]]) -> Exchange[dict[int, Frame]]:
        if not self.children:
            return {}
        return (yield kind, dict(zip(self.children, parts, strict=True)))

    def _ask_all(self, kind: Kind, *parts: ArrayLike) -> Exchange[dict[int, Frame]]:
        return self._ask(kind, [parts] * len(self.children))

    def answer(self, request: Frame) -> Exchange[Sequence[ArrayLike]]:
        """The answer to one of the parent's requests within a plan."""
        if request.kind == Kind.POSE:
            pose, caps = request.read((len(Pose._fields),), (len(KINDS_OF_LIMIT),))
            return self.pose(Pose(*pose.tolist()), caps)
        if request.kind == Kind.START:
            return self.start(Start(*request.read((len(Start._fields),))[0].tolist()))
        if request.kind in (Kind.ADVANCE, Kind.FINISH):
            length, save = request.read((2,))[0].tolist()
            return (self.advance if request.kind == Kind.ADVANCE else self.finish)(
                length, bool(save)
            )
        border = self._share.order.border.shape
        if request.kind == Kind.PREDICT:
            return self.predict(*request.read(border))
        step, target = request.read(border, (2,))
        return self.correct(step, *target.tolist())

    def pose(self, pose: Pose, caps: Floats) -> Exchange[Sequence[ArrayLike]]:
        """Returns the count of products, the period of each unknown that is passed up beyond the
        root's, and the pattern of the Schur complement."""
        answers = yield from self._ask_all(Kind.POSE, pose, caps)
        pairs, shared, patterns = 0.0, {}, {}
        for k in self.children:
            count, periods, pattern = answers[k].read((), (-1,), (2, -1))
            pairs, shared[k], patterns[k] = (
                pairs + float(count),
                _whole(answers[k], periods, 2**20),
                pattern,
            )
        programme, borders = self._model.pose(pose, caps, shared)
        children = [
            Child(borders[k], _whole(answers[k], patterns[k], len(borders[k])))
            for k in self.children
        ]
        self._sizes = {k: (patterns[k].shape[1], len(borders[k])) for k in self.children}
        self._share = self._shares[bool(pose.horizon)]
        self._share.load(programme, children)
        fronts = programme.fronts()[self._share.order.border] - BORDER - PERIOD
        return pairs + self._share.pairs, fronts[fronts >= 0], self._share.factor.schur_pattern

    def start(self, start: Start) -> Exchange[Sequence[ArrayLike]]:
        """As `advance`, for the first iteration."""
        answers = yield from self._ask_all(Kind.START, start)
        self._share.start(start)
        return self._eliminate(answers)

    def advance(self, length: float, save: bool) -> Exchange[Sequence[ArrayLike]]:
        """Returns the Schur complement, the right-hand side, and the gap, objective and penalty."""
        answers = yield from self._ask_all(Kind.ADVANCE, (length, save))
        self._share.advance(length, save)
        return self._eliminate(answers)

    def _eliminate(self, answers: dict[int, Frame]) -> Sequence[ArrayLike]:
        below = [
            answers[k].read((entries,), (size,), (3,)) for k, (entries, size) in self._sizes.items()
        ]
        return self._share.eliminate(below)

    def predict(self, step: Floats) -> Exchange[Sequence[ArrayLike]]:
        """Returns the step's reach, and the corrector's right-hand sides."""
        answers = yield from self._ask(
            Kind.PREDICT, [[part] for part in self._share.direction(step)]
        )
        below = [answers[k].read((3,), (2, size)) for k, (_, size) in self._sizes.items()]
        return self._share.reach([parts[0] for parts in below]), self._share.corrections(
            [parts[1] for parts in below]
        )

    def correct(self, step: Floats, mu: float, share: float) -> Exchange[Sequence[ArrayLike]]:
        steps = self._share.direction(step, mu, share)
        answers = yield from self._ask(Kind.CORRECT, [[part, (mu, share)] for part in steps])
        return [self._share.reach([answers[k].read((3,))[0] for k in self.children])]

    def finish(self, length: float, save: bool) -> Exchange[Sequence[ArrayLike]]:
        """Take the last step. Returns the `Outcome`."""
        answers = yield from self._ask_all(Kind.FINISH, (length, save))
        self._share.advance(length, save)
        own = self._model.finish(self._share.solution())
        return [merged(Outcome, [own, *(answers[k].read(own.shape)[0] for k in self.children)])]


def _whole(frame: Frame, values: Floats, below: int) -> Ints:
    if not ((values >= 0) & (values < below) & (values == values.round())).all():
        raise MessageError(f"{frame.origin}: a {frame.kind.name} frame has an index out of range")
    return values.astype(np.int64)
