"""The process of a broker."""

from voltfed.process.config import BROKER, MONITOR
from voltfed.process.running import Process
from voltfed.transport.helics.broker import run_broker
from voltfed.transport.helics.watchdog import Watchdog


def serve(process: Process, watchdog: Watchdog) -> None:
    """It expects whatever its host's runner file lists now, so a user can add a federate there."""
    config, names = process.config, []
    for entry in process.entries():
        if entry.name not in (config.on_host(MONITOR), config.on_host(BROKER)):
            names += (entry.ours and config.members.get(entry.name)) or [entry.name]
    names += config.elsewhere
    run_broker(watchdog, names, config.wait_for)
