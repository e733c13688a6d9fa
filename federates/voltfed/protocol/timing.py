"""The timing contract: fixed slots inside each control period."""

from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property

from voltfed.units import NS_PER_S

LOCK_STEP_SLOTS = 1000
FINE = 100
"""In lock step, the slots in a period's second half are this much shorter: a plan with taps or a
horizon takes thousands of exchanges."""


class Clock(IntEnum):
    """What the grid's clock topic says of a period."""

    RUN = 0
    IDLE = 1
    STOP = 2


@dataclass(frozen=True)
class Timing:
    """The grid acts in slot 0 of a period, the RCs in the odd slots and the CC in the even ones.

    In lock step every message arrives in the next slot, and a controller leaves out the slots after
    its last exchange. Otherwise nobody knows when a message will come, so all slots are visited.
    """

    period_ns: int
    slots: int = LOCK_STEP_SLOTS
    lock_step: bool = True

    @cached_property
    def _coarse(self) -> int:
        return self.slots // 2 if self.lock_step else self.slots

    @cached_property
    def slot_count(self) -> int:
        return self._coarse + FINE * (self.slots - self._coarse)

    def at(self, period: int, slot: int) -> int:
        length, coarse = self.period_ns // self.slots, min(slot, self._coarse)
        return period * self.period_ns + coarse * length + (slot - coarse) * (length // FINE)

    def locate(self, time_ns: int) -> tuple[int, int]:
        """The period and the slot at a time."""
        (period, rest), length = divmod(time_ns, self.period_ns), self.period_ns // self.slots
        fine_ns = rest - self._coarse * length
        return period, rest // length if fine_ns < 0 else self._coarse + fine_ns // (length // FINE)

    def nearest_period(self, time_s: float) -> int:
        return round(time_s * NS_PER_S / self.period_ns)

    def first_period_from(self, time_ns: int) -> int:
        return -(-time_ns // self.period_ns)
