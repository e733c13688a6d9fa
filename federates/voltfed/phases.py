"""The life of one process of a federation, from its start to its end.

    STARTING -> JOINING -> MEETING -> INITIALIZING -> RUNNING -> LEAVING -> DONE

Any but the last can turn to FAILED. The process's watchdog holds its phase, HELICS's modes change
only with it, and its status file shows it to the supervisor.
"""

from enum import StrEnum


class Phase(StrEnum):
    STARTING = "starting"
    """It loads its code, and waits until its broker listens."""
    JOINING = "joining"
    """It connects to the broker. A broker opens its ports."""
    MEETING = "meeting"
    """It has joined, loads its data, and waits for the other federates to join."""
    INITIALIZING = "initializing"
    """HELICS's initializing mode, in which connections are checked."""
    RUNNING = "running"
    """HELICS's executing mode. A broker comes here as soon as it listens."""
    LEAVING = "leaving"
    """Its work is done, and it disconnects. What the others do no longer concerns it."""
    DONE = "done"
    """HELICS has been shut down. A process that ends in any earlier phase has crashed."""
    FAILED = "failed"

    @property
    def is_final(self) -> bool:
        return self in (Phase.DONE, Phase.FAILED)

    def can_become(self, later: "Phase") -> bool:
        """A process may skip phases, but never goes back."""
        order = list(Phase)
        return not self.is_final and order.index(later) > order.index(self)
