"""A run is not resumed onto files that have changed, and a checkpoint outlasts a power cut."""

import json
import os
from pathlib import Path

import pytest

from voltfed.errors import InputError, RunError
from voltfed_runner import run
from voltfed_runner.results.writer import ResultWriter

FILES = {
    "Master.dss": "New Circuit.a basekv=12.47 bus1=src\nRedirect parts/Lines.dss\n"
    "New Loadshape.s npts=2 interval=1 mult=(file=parts/shape.txt)\n"
    "New Load.mill bus1=a kv=12.47 kw=600\nNew Load.farm bus1=a kv=12.47 kw=100 daily=s\n"
    "Set VoltageBases=[12.47]\nCalcVoltageBases\n",
    "parts/Lines.dss": "New Line.l1 bus1=src bus2=a r1=1 x1=2 r0=2 x0=4\n",
    "parts/shape.txt": "1\n0.5\n",
    "meters.csv": "hour,7\n0,100\n1,200\n2,300\n3,400\n",
    "map.csv": "meter,element\n7,mill\n1,farm\n",
    "study.toml": """
        feeder.master = "Master.dss"
        control.method = "none"
        time = { duration = "4h", step = "1h" }
        output = { checkpoint_steps = 1, report = false }
        profiles = [{ file = "meters.csv", unit = "kw", meters = "map.csv" }]
    """,
}


def stop(folder, monkeypatch):
    (folder / "parts").mkdir()
    for name, text in FILES.items():
        (folder / name).write_text(text)
    step = ResultWriter.step

    def step_until_stopped(writer, record):
        if record.step == 2:
            raise KeyboardInterrupt
        step(writer, record)

    with monkeypatch.context() as patch, pytest.raises(RunError, match="interrupted"):
        patch.setattr(ResultWriter, "step", step_until_stopped)
        run(folder / "study.toml", folder / "out")


@pytest.mark.parametrize(
    ("name", "in_process"),
    [
        ("parts/Lines.dss", True),
        ("parts/shape.txt", True),
        ("meters.csv", True),
        ("map.csv", True),
        ("parts/Lines.dss", False),
    ],
)
def test_an_edited_file_is_refused_by_name(tmp_path, monkeypatch, name, in_process):
    stop(tmp_path, monkeypatch)
    checkpoint = (tmp_path / "out/checkpoint.npz").read_bytes()
    (tmp_path / name).write_text(
        FILES[name].replace("1,", "1.0,").replace("r1=1", "r1=3").replace("0.5", "0.6")
    )
    with pytest.raises(InputError, match=rf"cannot resume: .*{name} \(\S+\) has changed"):
        run(tmp_path / "study.toml", tmp_path / "out", resume=True, in_process=in_process)
    assert (tmp_path / "out/checkpoint.npz").read_bytes() == checkpoint
    (tmp_path / name).write_text(FILES[name])
    results = run(tmp_path / "study.toml", tmp_path / "out", resume=True, in_process=in_process)
    assert (results.status, len(results.steps_frame())) == ("completed", 4)
    assert len(json.loads((tmp_path / "out/inputs.json").read_text())["sha256"]) == 5


def test_all_that_a_checkpoint_counts_on_is_on_the_disk_before_it(tmp_path, monkeypatch):
    forced, checked = set(), []
    replace = Path.replace

    def identity(status):
        return status.st_ino, status.st_size

    def checked_replace(draft, path):
        if path.name == "checkpoint.npz":
            out = path.parent
            data = [*out.glob("parquet/*/part-*"), out / "rounds.csv", out / "steps.csv"]
            needed = [draft, *data, *out.glob("*.json")]
            checked.append([file for file in needed if identity(file.stat()) not in forced])
        return replace(draft, path)

    monkeypatch.setattr(os, "fsync", lambda descriptor: forced.add(identity(os.fstat(descriptor))))
    monkeypatch.setattr(Path, "replace", checked_replace)
    stop(tmp_path, monkeypatch)
    assert checked == [[], []]


@pytest.mark.parametrize("in_process", [True, False])
def test_a_study_that_has_moved_resumes_by_its_content(tmp_path, monkeypatch, in_process):
    (first := tmp_path / "first").mkdir()
    stop(first, monkeypatch)
    moved = first.rename(tmp_path / "moved")
    (moved / "meters.csv").rename(moved / "renamed.csv")
    (moved / "study.toml").write_text(FILES["study.toml"].replace("meters.csv", "renamed.csv"))
    written = (moved / "out/parquet/steps/part-00000000.parquet").stat().st_mtime_ns
    results = run(moved / "study.toml", moved / "out", resume=True, in_process=in_process)
    assert (moved / "out/parquet/steps/part-00000000.parquet").stat().st_mtime_ns == written
    unbroken = run(moved / "study.toml")
    assert abs(results.voltages_frame() - unbroken.voltages_frame()).max(axis=None) < 1e-9
    assert results.solution(0) == unbroken.solution(0)
