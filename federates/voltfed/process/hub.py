"""The process of the hub, which coordinates several feeders."""

from pathlib import Path

from pydantic import RootModel

from voltfed.parties.hub import Hub, HubSpec
from voltfed.process.config import read
from voltfed.process.running import Process
from voltfed.transport.helics.watchdog import Watchdog

_FILE = "hub.spec.json"
_Stored = RootModel[HubSpec]


def save_spec(spec: HubSpec, folder: Path) -> None:
    (folder / _FILE).write_text(_Stored(spec).model_dump_json(indent=2) + "\n", encoding="utf-8")


def run_hub(process: Process, watchdog: Watchdog) -> None:
    federate = process.join(watchdog)
    spec = read(_Stored, process.folder / _FILE).root
    federate.run([Hub(spec)], direct=spec.timing if process.config.direct else None)
