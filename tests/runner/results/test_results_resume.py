"""Kills, full disks and going on from a checkpoint."""

import json
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

from results_support import QUIET, SCENARIO, feed, make_info, started, write_run
from support import ROOT
from voltfed.errors import InputError, RunError
from voltfed_runner.results.files import temporary
from voltfed_runner.results.folder import mark_failed, part_path, read_summary
from voltfed_runner.results.reader import load_results
from voltfed_runner.results.writer import ResultWriter, load_checkpoint

INFO = make_info(steps=14)
needs_full_disk = pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs /dev/full")


def content(out):
    files = {p.relative_to(out).as_posix(): p.read_bytes() for p in out.rglob("*") if p.is_file()}
    return files | {"summary.json": json.loads(files["summary.json"]) | {"wall_seconds": 0}}


def interrupted(out, steps=10):
    writer = started(out, INFO)
    feed(writer, INFO, range(steps))
    writer.fail("interrupted")
    return out


def resume(out, info=INFO):
    state = load_checkpoint(out, SCENARIO)
    writer = started(out, info, resume=True)
    feed(writer, info, range(int(state["step"]) if state else 0, info.steps))
    writer.finish("completed")
    return out


@pytest.mark.parametrize("steps", [0, 3, 4, 10, 14])
def test_an_interrupted_run_keeps_its_steps_and_resumes_to_the_same_files(tmp_path, steps):
    out = interrupted(tmp_path / "broken", steps)
    (out / ".voltfed-claim.lock").touch()  # as a killed launcher leaves it
    assert len(load_results(out).voltages_frame()) == steps
    assert (load_checkpoint(out, SCENARIO) is None) == (steps < 4)
    assert content(resume(out)) == content(write_run(tmp_path / "whole", INFO))


def test_a_run_killed_again_and_again_ends_with_the_same_files(tmp_path):
    out, info = tmp_path / "killed", make_info(steps=120)
    script = (
        "import sys, pathlib, results_support as s\n"
        "from voltfed_runner.results.writer import load_checkpoint\n"
        "out, info = pathlib.Path(sys.argv[1]), s.make_info(steps=120)\n"
        "first = int((load_checkpoint(out, s.SCENARIO) or {'step': 0})['step'])\n"
        "writer = s.started(out, info, resume=True)\n"
        "s.feed(writer, info, range(first, first + 8))\n"
        "print(flush=True)\n"
        "s.feed(writer, info, range(first + 8, min(first + 40, 120)))\n"
        "sys.stdin.read()\n"
    )
    reached = 0
    for delay_s in (0.002, 0.013, 0.031):
        command = [sys.executable, "-c", script, str(out)]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        with subprocess.Popen(command, cwd=ROOT / "tests", **pipes) as process:
            assert process.stdout.readline()
            time.sleep(delay_s)
            process.kill()
        results, step = load_results(out), int(load_checkpoint(out, SCENARIO)["step"])
        assert results.status == "failed"
        assert len(results.voltages_frame()) >= step >= reached + 8
        reached = step
    assert content(resume(out, info)) == content(write_run(tmp_path / "whole", info))


def test_a_row_cut_by_a_kill_is_not_read(tmp_path):
    with (interrupted(tmp_path) / "rounds.csv").open("a") as file:
        file.write("31,9000.0,0.9,1.04,1")
    assert load_results(tmp_path).rounds_frame().index[-1] == 30


def test_the_checkpoint_is_the_grids_own_state(tmp_path):
    state = load_checkpoint(interrupted(tmp_path), SCENARIO | {"federation": {"port": 1}})
    assert {name: value.tolist() for name, value in state.items()} == {
        "step": 8,
        "rc1/duals": [0, 7, 14],
    }
    assert load_checkpoint(tmp_path / "absent", SCENARIO) is None


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"limits": {"v_min": 0.96, "v_max": 1.05}}, r"limits\.v_min was 0\.95 and is now 0\.96"),
        ({"devices": [{"match": "load.*", "weight": 2.0}]}, r"devices\[0\]\.weight was 1\.0"),
        ({"time": {"step": 60}}, "time was null"),
    ],
)
def test_another_scenario_is_refused_and_nothing_is_lost(tmp_path, change, message):
    before = content(interrupted(tmp_path))
    with pytest.raises(InputError, match=message):
        ResultWriter(tmp_path, QUIET, SCENARIO | change, resume=True)
    assert content(tmp_path) == before


def test_a_key_newer_than_the_checkpoint_counts_as_its_default(tmp_path):
    interrupted(tmp_path)
    devices = [entry | {"in_regions_only": False} for entry in SCENARIO["devices"]]
    assert load_checkpoint(tmp_path, SCENARIO | {"devices": devices, "events": []})
    devices[0]["in_regions_only"] = True
    with pytest.raises(InputError, match=r"in_regions_only was false and is now true"):
        load_checkpoint(tmp_path, SCENARIO | {"devices": devices})


def test_a_finished_run_is_not_resumed(tmp_path):
    with pytest.raises(InputError, match=r"has finished \(completed\)"):
        load_checkpoint(write_run(tmp_path, INFO), SCENARIO)


def test_a_changed_feeder_is_refused(tmp_path):
    with pytest.raises(InputError, match="have changed since the checkpoint"):
        started(interrupted(tmp_path), make_info(13, steps=14), resume=True)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda out: np.savez(out / "checkpoint.npz", format=2), "newer"),
        (lambda out: np.savez(out / "checkpoint.npz", format=np.array(None)), "damaged"),
        (lambda out: (out / "checkpoint.npz").write_bytes(b"PK"), "damaged"),
        (lambda out: (out / "rounds.csv").write_text("round\n"), r"rounds\.csv has lost data"),
        (lambda out: part_path(out, "duals", 1).unlink(), "duals has lost data"),
    ],
)
def test_a_damaged_folder_is_not_resumed(tmp_path, damage, message):
    damage(interrupted(tmp_path))
    with pytest.raises(InputError, match=message):
        load_checkpoint(tmp_path, SCENARIO)


@needs_full_disk
@pytest.mark.parametrize("name", ["parquet/duals/part-00000001.parquet", "checkpoint.npz"])
def test_a_full_disk_names_the_file_and_the_run_resumes(tmp_path, name):
    out = tmp_path / "full"
    writer = started(out, INFO)
    feed(writer, INFO, range(4))
    temporary(out / name).symlink_to("/dev/full")
    with pytest.raises(RunError, match=f"cannot write .*{name}: No space left") as failure:
        feed(writer, INFO, range(4, 8))
    temporary(out / "summary.json").symlink_to("/dev/full")
    writer.fail(str(failure.value))
    temporary(out / "summary.json").symlink_to("/dev/full")
    mark_failed(out, str(failure.value))
    assert read_summary(out)["status"] == "failed"
    assert content(resume(out)) == content(write_run(tmp_path / "whole", INFO))
