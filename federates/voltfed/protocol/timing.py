"""The timing contract: fixed slots inside each control period."""

from dataclasses import dataclass
from enum import IntEnum

from voltfed.units import NS_PER_S

LOCK_STEP_SLOTS = 1000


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

    def at(self, period: int, slot: int) -> int:
        return period * self.period_ns + slot * (self.period_ns // self.slots)

    def locate(self, time_ns: int) -> tuple[int, int]:
        """The period and the slot at a time."""
        period, rest = divmod(time_ns, self.period_ns)
        return period, rest // (self.period_ns // self.slots)

    def nearest_period(self, time_s: float) -> int:
        return round(time_s * NS_PER_S / self.period_ns)

    def first_period_from(self, time_ns: int) -> int:
        return -(-time_ns // self.period_ns)
