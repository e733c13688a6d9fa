"""A result folder: its files, who may write it, and its summary. Standard library only."""

import atexit
import re
from contextlib import suppress
from pathlib import Path
from typing import Any

from voltfed.errors import InputError, RunError
from voltfed.lock import Lock
from voltfed_runner.results.files import read_json, temporary, write_json

FORMAT = 1
"""The version of every file in a result folder."""

SUMMARY = "summary.json"
SCENARIO = "scenario.json"
VERSIONS = "versions.json"
INPUTS = "inputs.json"
REPORT = "report.html"
CHECKPOINT = "checkpoint.npz"
ITERATIONS = "iterations.csv"
ACTIONS = "actions.csv"
METERS, BAD_METERS = "meter_checks.csv", "bad_meters.csv"
SOLUTION = "solution.dss"
PARQUET = "parquet"
TABLES = ("buses", "nodes", "devices", "limits", "branches", "prices", "positions")
STREAMS = (
    *("steps", "voltages", "setpoints", "duals", "storage", "round_voltages"),
    *("neutrals", "limits", "asked", "plans", "positions", "costs", "loading", "prices"),
    *("round_duals", "scripts", "injections", "estimates"),
)

_CSV = (
    *("setpoints.csv", "voltages.csv", "rounds.csv", "steps.csv"),
    *("positions.csv", "prices.csv", "departures.csv", "readings.csv", ITERATIONS, ACTIONS),
    *(METERS, BAD_METERS),
)
_PART = re.compile(r"part-\d{8}\.parquet")
_RUN_LOCK = ".voltfed-run.lock"
_CLAIM_LOCK = ".voltfed-claim.lock"
_FIGURES = ("rounds", "cost", "v_min", "v_max", "nodes_outside", "nodes", "regions", "wall_seconds")
_EXIT_STATUS = {"converged": 0, "completed": 0, "failed": 1, "max_rounds": 3, "infeasible": 3}

_claims: dict[Path, Lock] = {}


def table_path(out: Path, table: str) -> Path:
    return out / PARQUET / f"{table}.parquet"


def part_path(out: Path, stream: str, index: int) -> Path:
    return out / PARQUET / stream / f"part-{index:08d}.parquet"


def parts(out: Path, stream: str) -> list[Path]:
    """The files of a stream, in order."""
    found = (out / PARQUET / stream).glob("part-*.parquet")
    return sorted(path for path in found if _PART.fullmatch(path.name))


def claim_folder(out: Path, *, force: bool) -> None:
    """Make `out` ready for a new run, deleting an earlier result only with `force`.

    The run's ResultWriter, in this process or another, locks the folder while it writes. Until
    it has started, this process's claim keeps other runs out.
    """
    release_folder(out)
    lock = lock_folder(out)
    try:
        claim = _take(out, _CLAIM_LOCK)
        # A claim has done its work once there is a summary, though its process may live on.
        if claim is None and not (out / SUMMARY).exists():
            raise _in_use(out)
        if claim is not None:
            _claims[out.resolve()] = claim
        if force:
            remove_result(out)
        require_no_result(out)
    except InputError:
        release_folder(out)
        raise
    finally:
        lock.release()


def release_folder(out: Path) -> None:
    """Give up this process's claim on `out`, if it has one."""
    if claim := _claims.pop(out.resolve(), None):
        claim.release()


@atexit.register
def _release_all() -> None:
    while _claims:
        _claims.popitem()[1].release()


def lock_folder(out: Path) -> Lock:
    """Create `out` and become its only writer."""
    lock = _take(out, _RUN_LOCK)
    if lock is None:
        raise _in_use(out)
    if (out / _CLAIM_LOCK).exists() and (stale := _take(out, _CLAIM_LOCK)):
        stale.release()  # left by a run that was killed
    return lock


def _take(out: Path, name: str) -> Lock | None:
    try:
        out.mkdir(parents=True, exist_ok=True)
        return Lock.take(out / name)
    except FileExistsError as error:
        raise InputError(f"cannot write results to {out}: it is a file, not a folder") from error
    except OSError as error:
        raise InputError(f"cannot write results to {out}: {error.strerror}") from error


def _in_use(out: Path) -> InputError:
    return InputError(f"another run is writing to {out}; wait for it, or choose another folder")


def _result_paths(out: Path) -> list[Path]:
    """Every file that a run may have written, in an order that is safe to stop deleting in."""
    names = (CHECKPOINT, REPORT, SOLUTION, *_CSV, INPUTS, VERSIONS, SCENARIO)
    return [
        *(out / name for name in names),
        *(table_path(out, table) for table in TABLES),
        *(path for stream in STREAMS for path in parts(out, stream)),
        out / SUMMARY,
    ]


def require_no_result(out: Path) -> None:
    for path in reversed(_result_paths(out)):
        if path.exists():
            resume = ", --resume to continue it" if (out / CHECKPOINT).exists() else ""
            raise InputError(
                f"{out} already holds a result ({path.relative_to(out)}); "
                f"use --force to replace it{resume}, or choose another folder"
            )


def remove_result(out: Path) -> None:
    """Delete the files that a run writes, and no others."""
    paths = _result_paths(out)
    drafts = [temporary(path) for path in paths]
    drafts += (out / PARQUET).glob("*/.part-*.parquet.tmp")
    for path in [*drafts, *paths]:
        try:
            path.unlink(missing_ok=True)
        except OSError as error:
            raise InputError(f"cannot replace {path}: {error.strerror}") from error
    for folder in [*(out / PARQUET / stream for stream in STREAMS), out / PARQUET]:
        with suppress(OSError):  # absent, or it holds a user's file
            folder.rmdir()


def failed_summary(message: str) -> dict[str, Any]:
    """The summary of a run that measured nothing."""
    figures = dict.fromkeys(_FIGURES) | {"rounds": 0}
    return {"format": FORMAT, "status": "failed", "error": message, **figures}


def mark_failed(out: Path, message: str) -> None:
    """Record why a run ended, once its writer is gone. Keeps its partial results; never raises.

    Where the disk is full, the summary that the writer left already says ``failed``.
    """
    with suppress(InputError, RunError, OSError):
        lock = lock_folder(out)
        try:
            summary = failed_summary(message)
            with suppress(InputError):
                summary = read_summary(out)
            summary.pop("verdict", None)
            write_json(out / SUMMARY, summary | {"status": "failed", "error": message})
            if summary["status"] != "failed":
                (out / REPORT).unlink(missing_ok=True)  # its verdict no longer holds
        finally:
            lock.release()
    release_folder(out)


def check_format(found: object, path: Path) -> None:
    if not isinstance(found, int) or isinstance(found, bool) or found < 1:
        raise InputError(f"{path} was not written by voltfed: it has no format number")
    if found > FORMAT:
        raise InputError(
            f"{path} has format {found}, which is newer than this voltfed reads ({FORMAT}); "
            "upgrade voltfed"
        )


def read_summary(out: Path) -> dict[str, Any]:
    """The content of summary.json."""
    path = out / SUMMARY
    if not path.is_file():
        cause = f"it has no {SUMMARY}" if out.is_dir() else "there is no such folder"
        raise InputError(f"{out} is not a result folder: {cause}")
    summary = read_json(path)
    check_format(summary.get("format"), path)
    if str(summary.get("status")) not in _EXIT_STATUS:
        raise InputError(f"{path} is damaged: {summary.get('status')!r} is not a status")
    for key in _FIGURES:
        if not isinstance(summary.get(key, ""), int | float | None):
            raise InputError(f"{path} is damaged: {key} is missing or not a number")
    return summary


def read_scenario(path: Path) -> dict[str, Any]:
    """A stored scenario. Before there were presets, an empty list stood for the default devices."""
    scenario = read_json(path)
    if "preset" not in scenario and scenario.get("devices") == []:
        scenario["devices"] = None
    return scenario


def exit_status(summary: dict[str, Any]) -> int:
    """0 done; 1 failed; 3 ran to the end, but infeasible or not converged."""
    return _EXIT_STATUS[summary["status"]]
