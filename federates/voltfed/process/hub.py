"""The process of the hub, which coordinates several feeders."""

from pydantic import RootModel

from voltfed.parties.hub import Hub, HubSpec
from voltfed.process.config import HUB_SPEC, read
from voltfed.process.running import Process
from voltfed.transport.helics.watchdog import Watchdog


def run_hub(process: Process, watchdog: Watchdog) -> None:
    federate = process.join(watchdog)
    spec = read(RootModel[HubSpec], process.folder / HUB_SPEC).root
    federate.run([Hub(spec)])
