"""How the CC judges a round."""

from enum import IntEnum


class Verdict(IntEnum):
    RUNNING = 0
    CONVERGED = 1
    INFEASIBLE = 2
    STALLED = 3
