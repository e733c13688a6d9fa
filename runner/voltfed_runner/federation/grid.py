"""The grid's process: it reads the scenario's copy, and writes the results."""

import time
from collections.abc import Callable

from voltfed.errors import InputError
from voltfed.parties.records import RoundRecord
from voltfed.process.running import Process
from voltfed.protocol.topics import ITERATIONS
from voltfed.transport.helics.watchdog import Watchdog
from voltfed_runner.assembly import Study
from voltfed_runner.bridge.running import run_grid_party
from voltfed_runner.federation.inputs import read_inputs
from voltfed_runner.recording import Recorder
from voltfed_runner.results.checkpoint import load_checkpoint
from voltfed_runner.results.folder import require_no_result
from voltfed_runner.results.totals import extremes

_PROGRESS_INTERVAL_S = 0.1


def run_grid(process: Process, watchdog: Watchdog, study: Study | None = None) -> None:
    """A process that is forked from the launcher has its `study`, and reads no model again."""
    out, resume = process.folder.parent, process.config.resume
    scenario, stored = read_inputs(process.folder, process.local)
    if not resume:
        try:
            require_no_result(out)
        except InputError as error:
            raise InputError(f"{error}; those are options of `voltfed build`") from None
    federate = process.join(watchdog)
    checkpoint = load_checkpoint(out, stored) if resume else None
    writer = _ReportingWriter(out, scenario, stored, resume=resume)
    writer.post, process.on_failure = process.post, writer.fail
    process.post(writing=True)
    study = study or Study(scenario, checkpoint)
    if scenario.control.has_controllers:
        federate.on_connected = writer.name_the_method
    run_grid_party(federate, study, writer, out)


class _ReportingWriter(Recorder):
    """Also posts the run's progress."""

    post: Callable[..., None]
    _next_post = 0.0

    def name_the_method(self, connected: set[str]) -> None:
        """voltfed's own CC offers this topic under either method, wherever it was started."""
        if ITERATIONS.key not in connected:
            self.method = "external"

    def round(self, record: RoundRecord) -> None:
        super().round(record)
        if (now := time.monotonic()) > self._next_post:
            self._next_post = now + _PROGRESS_INTERVAL_S
            figures = map(float, (*extremes(record.v_pu), record.cost))
            self.post(progress=[int(record.round), int(record.step), *figures])
