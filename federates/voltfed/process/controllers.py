"""The process of one controller, or of several."""

from voltfed.parties.roles import controller_for
from voltfed.parties.spec import ControllerSpec
from voltfed.process.running import Process
from voltfed.transport.helics.watchdog import Watchdog


def run_controllers(process: Process, watchdog: Watchdog) -> None:
    config = process.config
    federate = process.join(watchdog)
    files = (process.folder / f"{name}.npz" for name in (config.party, *config.guests))
    specs = [ControllerSpec.load(file).relocated(process.local_class) for file in files]
    federate.run([controller_for(spec) for spec in specs])
