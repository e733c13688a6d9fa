"""The watchdog's former place."""

from voltfed.transport.helics.watchdog import Watchdog

__all__ = ["Watchdog"]
