"""The grid's side of a built folder: its inputs, its topics, and its process."""

import shutil
import time
from collections.abc import Callable
from copy import deepcopy
from pathlib import Path
from typing import TYPE_CHECKING, Any

from voltfed.arrays import Checkpoint
from voltfed.bridges.signals.coupling import Coupling
from voltfed.bridges.signals.helics_extension import SignalExtension
from voltfed.errors import InputError
from voltfed.opendss.loading import copy_model
from voltfed.parties.records import RoundRecord, RunInfo, StepRecord
from voltfed.parties.roles import controller_for
from voltfed.transport.helics.messages import describe, endpoint_name
from voltfed.transport.helics.network import Placement
from voltfed_runner.recording import Recorder
from voltfed_runner.results.files import read_json, write_json
from voltfed_runner.results.folder import require_no_result
from voltfed_runner.results.totals import extremes
from voltfed_runner.results.writer import load_checkpoint
from voltfed_runner.scenario.model import Scenario
from voltfed_runner.study import Study

if TYPE_CHECKING:
    from voltfed.transport.helics.watchdog import Watchdog
    from voltfed_runner.federation.process import Process

_SCENARIO = "scenario.json"
_PROGRESS_INTERVAL_S = 0.1


def write_inputs(scenario: Scenario, folder: Path) -> dict[str, str]:
    """Put the scenario in `folder` with the files that it names; returns where each went."""
    copies = {}
    if master := scenario.feeder.master:
        copy = copy_model(master, scenario.feeder.commands, folder / "model")
        copies[str(master)] = copy.relative_to(folder).as_posix()
    sources = [(entry.kind or "").rpartition(":")[0] for entry in scenario.devices]
    others = [*(str(p.file) for p in scenario.profiles), *(s for s in sources if s.endswith(".py"))]
    for number, file in enumerate(dict.fromkeys(others), 1):
        name = copies[file] = f"files/{number}/{Path(file).name}"
        (folder / name).parent.mkdir(parents=True)
        shutil.copyfile(file, folder / name)
    write_json(folder / _SCENARIO, scenario.model_dump(mode="json"))
    return copies


def _read_inputs(process: "Process") -> tuple[Scenario, dict[str, Any]]:
    """The scenario with its paths led to the copies, and as the user gave it."""
    path = process.folder / _SCENARIO
    stored = read_json(path)
    local = deepcopy(stored)
    try:
        for table, key, lead in [
            (local["feeder"], "master", process.local),
            *((profile, "file", process.local) for profile in local["profiles"]),
            *((entry, "kind", process.local_kind) for entry in local["devices"]),
        ]:
            table[key] = table[key] and lead(table[key])
        return Scenario.model_validate(local), stored
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise InputError(f"{path} is damaged; build the folder again: {error}") from error


def topic_table(study: Study, placement: Placement) -> dict[str, Any]:
    """The content of topics.json."""
    parties = [study.grid(_Unobserved()), *(controller_for(spec) for spec in study.controllers)]
    prefix, topics = placement.prefix, []
    for topic in (topic for party in parties for topic in party.publishes):
        entry = describe(topic, prefix)
        if placement.transport == "endpoints" and topic.receiver:
            entry["source_endpoint"] = prefix + endpoint_name(topic.sender, topic.receiver)
            entry["destination_endpoint"] = prefix + endpoint_name(topic.receiver, topic.sender)
        topics.append(entry)
    head = {"format": 1, **vars(placement), "period_s": study.scenario.control.period}
    return head | {"topics": topics, "signals": [s.describe(prefix) for s in study.signals]}


def run_grid(process: "Process", watchdog: "Watchdog") -> None:
    out, resume = process.folder.parent, process.config.resume
    scenario, stored = _read_inputs(process)
    if not resume:
        require_no_result(out)
    federate = process.join(watchdog)
    checkpoint = load_checkpoint(out, stored) if resume else None
    writer = _ReportingWriter(out, scenario, stored, resume=resume)
    writer.post, process.on_failure = process.post, writer.fail
    process.post(writing=True)
    study = Study(scenario, checkpoint)
    grid = study.grid(writer)
    federate.run(grid, [SignalExtension(Coupling(grid, study.signals))] if study.signals else [])


class _ReportingWriter(Recorder):
    """Also posts the run's progress."""

    post: Callable[..., None]
    _next_post = 0.0

    def round(self, record: RoundRecord) -> None:
        super().round(record)
        if (now := time.monotonic()) > self._next_post:
            self._next_post = now + _PROGRESS_INTERVAL_S
            figures = map(float, (*extremes(record.v_pu), record.cost))
            self.post(progress=[int(record.round), int(record.step), *figures])


class _Unobserved:
    def start(self, info: RunInfo) -> None: ...

    def round(self, record: RoundRecord) -> None: ...

    def step(self, record: StepRecord) -> None: ...

    def checkpoint(self, state: Checkpoint) -> None: ...

    def finish(self, status: str) -> None: ...

    def fail(self, message: str) -> None: ...
