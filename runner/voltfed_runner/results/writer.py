"""The observer that stores a run in its result folder."""

import hashlib
import json
import math
import platform
import time
from contextlib import suppress
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

from voltfed.arrays import Checkpoint, Floats
from voltfed.errors import InputError, RunError, VoltfedError
from voltfed.parties.records import RoundRecord, RunInfo, StepRecord
from voltfed.protocol.topics import ITERATION_FIELDS
from voltfed_runner.results import checkpoint, folder
from voltfed_runner.results.actions import Action
from voltfed_runner.results.checkpoint import load_checkpoint
from voltfed_runner.results.files import CsvLog, json_data, write_json, write_text, writing
from voltfed_runner.results.headline import headline
from voltfed_runner.results.histories import histories
from voltfed_runner.results.last_values import write_buses, write_last_values
from voltfed_runner.results.parquet import Stream
from voltfed_runner.results.solution import Scripts, title_of
from voltfed_runner.results.totals import StepRow, Totals, extremes
from voltfed_runner.scenario.output import Output

__all__ = ["ResultWriter", "load_checkpoint"]

_UNFINISHED = "the run has not finished: it is still going, or it was killed"
_PACKAGES = (
    "voltfed",
    "helics",
    "opendssdirect.py",
    "dss-python",
    "dss-python-backend",
    "numpy",
    "scipy",
    "pyarrow",
    "matplotlib",
    "plotly",
)
_LOG_INTERVAL_S = 1.0


class ResultWriter:
    """Writes the result files as a run goes. It holds the folder until `finish` or `fail`.

    `out` must hold no result (see `claim_folder`), unless `resume` is set: then the files go on
    from the last checkpoint, or start over if there is none.
    """

    def __init__(
        self, out: Path, output: Output, scenario: dict[str, Any], *, resume: bool = False
    ) -> None:
        self._out, self._output, self._scenario = Path(out), output, scenario
        self.method = (scenario.get("control") or {}).get("method")
        """What the summary calls the controllers."""
        self._began = time.perf_counter()
        self._next_log = self._began + _LOG_INTERVAL_S
        self._started = self._ended = False
        self._lock = folder.lock_folder(self._out)
        try:
            self._stored = checkpoint.load(self._out, scenario) if resume else None
            if not resume:
                folder.require_no_result(self._out)
            elif self._stored is None:
                folder.remove_result(self._out)
        except InputError:
            self._lock.release()
            raise

    def start(self, info: RunInfo) -> None:
        out, stored = self._out, self._stored
        limits = self._scenario.get("limits") or {}
        self._info = info
        self._totals = Totals(info, (limits.get("v_min", math.nan), limits.get("v_max", math.nan)))
        self._histories = histories(info, self._totals.storage, self._output.record)
        names = json.dumps([info.nodes, info.devices, info.buses]).encode()
        self._names_digest = np.frombuffer(hashlib.sha256(names).digest(), np.uint8)
        self._streams = self._open_streams()
        if stored:
            self._restore(stored)
        write_json(out / folder.SUMMARY, self._summary("failed", _UNFINISHED))
        write_json(out / folder.SCENARIO, self._scenario)
        write_json(out / folder.VERSIONS, _versions())
        if info.inputs:
            write_json(out / folder.INPUTS, {"format": folder.FORMAT, "sha256": info.inputs})
        headers = {"rounds.csv": "round,time_s,v_min,v_max,cost"}
        headers[folder.ACTIONS] = ",".join(Action._fields)
        if info.series:
            headers["steps.csv"] = "time_s,v_min,v_max,cost,unserved_kw"
        if info.price_nodes.names:  # Only the default optimiser has prices, and iterations.
            headers[folder.ITERATIONS] = ",".join(ITERATION_FIELDS)
        self._logs = {
            name: CsvLog(out / name, header, int(stored.files.get(name, 0)) if stored else 0)
            for name, header in headers.items()
        }
        write_buses(out, info)
        self._started = True
        if stored:
            write_last_values(out, info, self._totals)

    def _open_streams(self) -> dict[str, Stream]:
        info, output = self._info, self._output
        streams = {"steps": Stream(self._out, "steps", StepRow._fields)}
        streams |= {name: own.stream(self._out, name) for name, own in self._histories.items()}
        if info.series and info.elements is not None:
            streams["scripts"] = self._scripts = Scripts(self._out)
        if info.nodes and output.records_rounds(
            series=info.series, nodes=len(info.nodes), max_rounds=info.max_rounds
        ):
            name, nodes = "round_voltages", ("node", info.nodes)
            streams[name] = Stream(self._out, name, ("round", "time_s"), nodes, ("v_pu",))
            if info.controlled:
                name, sides = "round_duals", ("dual_lower", "dual_upper")
                streams[name] = Stream(self._out, name, ("round", "time_s"), nodes, sides)
        return streams

    def _restore(self, stored: checkpoint.Stored) -> None:
        """Take up the checkpoint's totals, and drop what was written after it."""
        if not np.array_equal(stored.writer["names"], self._names_digest):
            raise InputError(
                f"cannot resume {self._out}: the feeder's buses, nodes or devices have changed "
                "since the checkpoint; use --force to start over"
            )
        self._totals.restore(stored.writer)
        self._began -= float(stored.writer["wall_seconds"])
        for name, stream in self._streams.items():
            stream.rewind(*map(int, stored.files.get(name, (0, 0))))
        with writing(self._out / folder.REPORT):
            (self._out / folder.REPORT).unlink(missing_ok=True)

    def round(self, record: RoundRecord) -> None:
        v_min, v_max = extremes(record.v_pu)
        self._totals.add_round(record, solved=not math.isnan(v_min))
        log = self._logs["rounds.csv"]
        log.add(record.time_s, v_min, v_max, record.cost, first=record.round)
        self._add_iterations(record.iterations)
        if stream := self._streams.get("round_voltages"):
            stream.add((int(record.round), float(record.time_s)), record.v_pu)
        if (stream := self._streams.get("round_duals")) and record.duals is not None:
            stream.add((int(record.round), float(record.time_s)), *record.duals)
        if (now := time.perf_counter()) > self._next_log:  # for those who watch a slow run
            self._next_log = now + _LOG_INTERVAL_S
            for log in self._logs.values():
                log.flush()
            if not self._totals.run["steps"]:  # no checkpoint has told of this run yet
                write_json(self._out / folder.SUMMARY, self._summary("failed", _UNFINISHED))

    def _add_iterations(self, iterations: Floats) -> None:
        if log := self._logs.get(folder.ITERATIONS):
            for round, is_planning, *values in iterations.tolist():
                log.add(*values, first=f"{round:.0f},{is_planning:.0f}")

    def step(self, record: StepRecord) -> None:
        self._add_iterations(record.iterations)
        row = self._totals.add_step(record)
        if self._info.series:
            self._logs["steps.csv"].add(row.time_s, row.v_min, row.v_max, row.cost, row.unserved_kw)
        for action in self._totals.ledgers.latest_actions:
            self._logs[folder.ACTIONS].add_text(action.csv_row())
        if record.solution and self._info.series:
            self._scripts.add_step(row.step, record.solution)
        elif record.solution:
            script = record.solution.script(title_of(self._info.feeder), self._info.elements or ())
            write_text(self._out / folder.SOLUTION, script)
        self._streams["steps"].add(row)
        for name, history in self._histories.items():
            self._streams[name].add((row.step, row.time_s), *history.read(record))

    def checkpoint(self, state: Checkpoint) -> None:
        self._flush()
        own = self._totals.state() | {
            "names": self._names_digest,
            "wall_seconds": np.array(time.perf_counter() - self._began),
        }
        files = {name: np.array(log.size) for name, log in self._logs.items()}
        files |= {name: np.array([s.parts, s.size]) for name, s in self._streams.items()}
        checkpoint.save(self._out, checkpoint.Stored(state, own, files))
        write_json(self._out / folder.SUMMARY, self._summary("failed", _UNFINISHED))

    def finish(self, status: str) -> None:
        """The summary changes last, so a folder that says it is finished has every file."""
        try:
            self._flush()
            summary = self._summary(status)
            self.present(summary)
            first = {"format": folder.FORMAT, "status": status, **headline(summary)}
            write_json(self._out / folder.SUMMARY, first | summary)
        except RunError as error:
            self.fail(str(error))
            raise
        with suppress(OSError):
            (self._out / folder.CHECKPOINT).unlink(missing_ok=True)
        self._end()

    def fail(self, message: str) -> None:
        """Store what the disk will take. A failure to write never hides the first one."""
        if self._ended:
            return
        try:
            if self._started:
                with suppress(RunError):
                    self._flush()
                summary = self._summary("failed", message)
            elif self._stored:
                summary = folder.read_summary(self._out) | {"error": message}
            else:
                summary = folder.failed_summary(message)
            with suppress(VoltfedError):
                write_json(self._out / folder.SUMMARY, summary)
                self.present(summary)
        finally:
            self._end()

    def _end(self) -> None:
        self._ended = True
        self._lock.release()
        folder.release_folder(self._out)

    def _summary(self, status: str, error: str | None = None) -> dict[str, Any]:
        head = {"format": folder.FORMAT, "status": status} | ({"error": error} if error else {})
        head["wall_seconds"] = time.perf_counter() - self._began
        head |= {"method": self.method, "preset": self._scenario.get("preset")}
        return json_data(head | self._totals.summary())

    def _flush(self) -> None:
        for log in self._logs.values():
            log.flush()
        for stream in self._streams.values():
            stream.flush()
        write_last_values(self._out, self._info, self._totals)

    def present(self, summary: dict[str, Any]) -> None:
        """Called once the other files are whole. It may add keys to `summary`."""


@cache
def _versions() -> dict[str, str]:
    versions = {"python": platform.python_version()}
    for package in _PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            versions[package] = metadata.version(package)
    return versions
