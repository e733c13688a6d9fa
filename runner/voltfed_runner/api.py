"""Running a scenario from Python."""

import tempfile
import weakref
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from voltfed.errors import InputError, RunError, VoltfedError
from voltfed.kernels.compiled import warm_up
from voltfed.parties.hub import Hub
from voltfed.parties.records import RoundRecord
from voltfed.parties.roles import controller_for
from voltfed.process.config import FOLDER
from voltfed.protocol.party import Party
from voltfed.protocol.topics import GRID
from voltfed.transport.in_process import run_in_process
from voltfed_runner.assembly.shelf import Shelf
from voltfed_runner.assembly.signals import require_federation
from voltfed_runner.assembly.system import System
from voltfed_runner.bridge.assembly import check_bridge
from voltfed_runner.federation.building import built, check
from voltfed_runner.federation.launching import OnDelay, OnProgress, launch
from voltfed_runner.federation.layout import Layout
from voltfed_runner.recording import Recorder
from voltfed_runner.results.files import read_json
from voltfed_runner.results.folder import (
    SCENARIO,
    SUMMARY,
    claim_folder,
    mark_failed,
    release_folder,
)
from voltfed_runner.results.totals import extremes
from voltfed_runner.scenario.loading import ScenarioSource, load_scenario

if TYPE_CHECKING:
    from voltfed_runner.results.reader import Results


def run(
    scenario: ScenarioSource,
    out: str | Path | None = None,
    *,
    overrides: Mapping[str, Any] | None = None,
    in_process: bool = True,
    force: bool = False,
    resume: bool = False,
) -> "Results":
    """Run a scenario, and return its results.

    `scenario` is a TOML file, a bundled scenario's name, a .dss master file or a mapping, and
    `overrides` maps dotted keys to values. Without `out`, the files go to a temporary folder that
    lasts as long as the Results do, and no report is drawn. Where ``federation.start`` leaves
    the grid to someone else, the results are theirs: these are empty, with the status "no_grid".

    Run several at once in processes, not threads: OpenDSS can crash outside the main thread.
    """
    return run_on(None, scenario, out, overrides, in_process=in_process, force=force, resume=resume)


def run_on(
    shelf: Shelf | None, scenario: ScenarioSource, out: str | Path | None,
    overrides: Mapping[str, Any] | None, *, in_process: bool = True, force: bool, resume: bool,
) -> "Results":  # fmt: skip
    """`run`, with the `shelf` on which a `Simulation` keeps its model."""
    from voltfed_runner.results.reader import Results, load_results  # the command needs neither

    scratch = tempfile.TemporaryDirectory(prefix="voltfed-") if out is None else None
    if scratch:
        out, overrides = scratch.name, {"output.report": False, **(overrides or {})}
    folder = Path(str(out))
    system = prepare(
        scenario, folder, overrides, force=force, resume=resume, in_process=in_process, shelf=shelf
    )
    execute(system, folder, in_process=in_process, resume=resume)
    if (folder / SUMMARY).exists():
        results = load_results(folder)
    else:
        results = Results(folder, {"status": "no_grid", "rounds": 0, "cost": None})
    if scratch:
        weakref.finalize(results, scratch.cleanup)
    return results


def build(
    scenario: ScenarioSource,
    out: str | Path,
    *,
    overrides: Mapping[str, Any] | None = None,
    force: bool = False,
    resume: bool = False,
) -> Path:
    """Write a federation into `out`, and return its runner.json, for ``helics run --path``."""
    system = prepare(scenario, Path(out), overrides, force=force, resume=resume)
    return write(system, Path(out), resume=resume)


def prepare(
    source: ScenarioSource,
    out: Path,
    overrides: Mapping[str, Any] | None,
    *,
    force: bool,
    resume: bool,
    in_process: bool = False,
    say: Callable[[str], None] = lambda _: None,
    shelf: Shelf | None = None,
) -> System:
    """Check everything, and only then claim `out`: bad input never costs an earlier result."""
    if force and resume:
        raise InputError("--force starts again and --resume goes on: give one of them")
    scenario = load_scenario(source, overrides)
    try:
        (out / SUMMARY).stat()
    except (FileNotFoundError, NotADirectoryError):
        pass
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", error)
        raise InputError(f"cannot write results to {out}: {cause}") from None
    if in_process:
        require_federation(scenario)
    system = System(scenario, out if resume else None, say, shelf)
    if in_process:
        for member in system.members:
            require_federation(member.study.scenario)
    else:
        for member in system.members:
            check_bridge(member.study)
        check(Layout(system), out)
    studies = [member.study for member in system.members]
    if any(s.settings.method == "newton" or s.areas[0][0].estimated_by for s in studies):
        say("preparing the optimiser, which takes longer the first time")
        warm_up()
    if not resume:
        _claim(system, out, force)
    return system


def write(system: System, out: Path, *, resume: bool) -> Path:
    """Build a prepared system's folder, and return its runner.json."""
    try:
        with built(Layout(system), out, resume=resume) as runner:
            return runner
    finally:
        _release(system, out)


def execute(
    system: System,
    out: Path,
    *,
    in_process: bool,
    resume: bool,
    on_progress: OnProgress | None = None,
    on_delay: OnDelay | None = None,
) -> None:
    """Run a prepared system into `out`."""
    try:
        if in_process:
            return _run_here(system, out, resume, on_progress)
        studies = {member.label(GRID): member.study for member in system.members}
        with built(Layout(system), out, resume=resume) as runner:
            launch(runner.parent, studies, on_progress, on_delay)
    except RunError as error:
        if not (out / SUMMARY).exists():
            mark_failed(out, str(error))
        raise
    finally:
        _release(system, out)


def _claim(system: System, out: Path, force: bool) -> None:
    """`force` extends to the subfolders of the last run in `out`, and no further."""
    earlier = {""}
    for path in (out / SCENARIO, out / FOLDER / SCENARIO):
        with suppress(InputError, KeyError, TypeError):
            earlier |= {other["folder"] for other in read_json(path)["federation"]["feeders"]}
    try:
        for folder in sorted(system.folders, key=earlier.__contains__):  # any refusal comes first
            claim_folder(out / folder, force=force and folder in earlier)
    except InputError:
        _release(system, out)
        raise


def _release(system: System, out: Path) -> None:
    for folder in system.folders:
        release_folder(out / folder)


class _Writer(Recorder):
    on_progress: OnProgress | None = None
    finished = False

    def round(self, record: RoundRecord) -> None:
        super().round(record)
        if self.on_progress:
            self.on_progress(record.round, record.step, *extremes(record.v_pu), record.cost)

    def finish(self, status: str) -> None:
        super().finish(status)
        self.finished = True


def _run_here(system: System, out: Path, resume: bool, on_progress: OnProgress | None) -> None:
    writers: list[_Writer] = []
    parties: list[Party] = []
    prefixes: list[str] = []
    try:
        for member in system.members:
            study = member.study
            writers.append(_Writer(out / member.folder, study.scenario, resume=resume))
            parties += [study.grid(writers[-1]), *map(controller_for, study.controllers)]
            prefixes += [member.prefix] * len(member.parties)
        if system.hub:
            parties.append(Hub(system.hub))
            prefixes.append("")
        writers[0].on_progress = on_progress
        run_in_process(parties, prefixes)
    except BaseException as error:
        interrupted = isinstance(error, KeyboardInterrupt)
        cause = str(error) if isinstance(error, VoltfedError) else repr(error)
        for writer in writers:
            if not writer.finished:
                writer.fail("interrupted" if interrupted else cause)
        if interrupted:
            raise RunError(f"interrupted; what was finished is in {out}") from None
        raise
