"""Running a scenario from Python."""

import tempfile
import weakref
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from voltfed.errors import InputError, RunError, VoltfedError
from voltfed.parties.records import RoundRecord
from voltfed.parties.roles import controller_for
from voltfed.transport.in_process import run_in_process
from voltfed_runner import federation
from voltfed_runner.federation.launching import OnProgress
from voltfed_runner.recording import Recorder
from voltfed_runner.results.folder import SUMMARY, claim_folder, release_folder
from voltfed_runner.results.reader import Results, load_results
from voltfed_runner.results.totals import extremes
from voltfed_runner.results.writer import load_checkpoint
from voltfed_runner.scenario.loading import ScenarioSource, load_scenario
from voltfed_runner.study import Study
from voltfed_runner.study.signals import require_federation


def run(
    scenario: ScenarioSource,
    out: str | Path | None = None,
    *,
    overrides: Mapping[str, Any] | None = None,
    in_process: bool = True,
    force: bool = False,
    resume: bool = False,
) -> Results:
    """Run a scenario, and return its results.

    `scenario` is a TOML file, a bundled scenario's name, a .dss master file or a mapping, and
    `overrides` maps dotted keys to values. Without `out`, the files go to a temporary folder that
    lasts as long as the Results do, and no report is drawn. Where ``federation.start`` leaves
    the grid to someone else, the results are theirs: these are empty, with the status "no_grid".

    Run several at once in processes, not threads: OpenDSS can crash outside the main thread.
    """
    scratch = tempfile.TemporaryDirectory(prefix="voltfed-") if out is None else None
    if scratch:
        out, overrides = scratch.name, {"output.report": False, **(overrides or {})}
    folder = Path(str(out))
    study = prepare(scenario, folder, overrides, force=force, resume=resume, in_process=in_process)
    execute(study, folder, in_process=in_process, resume=resume)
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
    study = prepare(scenario, Path(out), overrides, force=force, resume=resume)
    try:
        return federation.build(study, Path(out), resume=resume)
    finally:
        release_folder(Path(out))


def prepare(
    source: ScenarioSource,
    out: Path,
    overrides: Mapping[str, Any] | None,
    *,
    force: bool,
    resume: bool,
    in_process: bool = False,
) -> Study:
    """Check everything, and only then claim `out`: bad input never costs an earlier result."""
    if force and resume:
        raise InputError("--force starts again and --resume goes on: give one of them")
    scenario = load_scenario(source, overrides)
    if in_process:
        require_federation(scenario)
    try:
        (out / SUMMARY).stat()
    except (FileNotFoundError, NotADirectoryError):
        pass
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", error)
        raise InputError(f"cannot write results to {out}: {cause}") from None
    checkpoint = load_checkpoint(out, scenario.model_dump(mode="json")) if resume else None
    study = Study(scenario, checkpoint)
    if not in_process:
        federation.check(study, out, resume=resume)
    if not resume:
        claim_folder(out, force=force)
    return study


def execute(
    study: Study,
    out: Path,
    *,
    in_process: bool,
    resume: bool,
    on_progress: OnProgress | None = None,
) -> None:
    """Run a prepared study into `out`."""
    try:
        if in_process:
            _run_here(study, out, resume, on_progress)
        else:
            federation.launch(study, out, resume=resume, on_progress=on_progress)
    finally:
        release_folder(out)


def _run_here(study: Study, out: Path, resume: bool, on_progress: OnProgress | None) -> None:
    class Writer(Recorder):
        def round(self, record: RoundRecord) -> None:
            super().round(record)
            if on_progress:
                on_progress(record.round, record.step, *extremes(record.v_pu), record.cost)

    scenario = study.scenario
    writer = Writer(out, scenario, resume=resume)
    try:
        run_in_process([study.grid(writer), *(controller_for(spec) for spec in study.controllers)])
    except KeyboardInterrupt:
        writer.fail("interrupted")
        raise RunError(f"interrupted; what was finished is in {out}") from None
    except BaseException as error:
        writer.fail(str(error) if isinstance(error, VoltfedError) else repr(error))
        raise
