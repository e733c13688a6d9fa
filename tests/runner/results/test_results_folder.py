"""Who may write a result folder, and what is left when a run fails."""

import json
import subprocess
import sys

import pytest

from results_support import QUIET, SCENARIO, feed, make_info, started, write_run
from voltfed.errors import InputError
from voltfed_runner.results.folder import claim_folder, exit_status, mark_failed, read_summary
from voltfed_runner.results.writer import ResultWriter

CLAIM = """
import sys, pathlib
from voltfed.errors import InputError
from voltfed_runner.results.folder import claim_folder
try:
    claim_folder(pathlib.Path(sys.argv[1]), force=True)
except InputError as error:
    print(error)
print(sorted({"numpy", "pydantic", "pyarrow"} & set(sys.modules)))
"""


def claim_elsewhere(out):
    command = [sys.executable, "-c", CLAIM, str(out)]
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout


def test_a_result_is_replaced_only_by_force_which_keeps_other_files(tmp_path):
    write_run(tmp_path, make_info(steps=5))
    mine = [tmp_path / "notes.csv", tmp_path / "parquet/voltages/part-mine.parquet"]
    for path in mine:
        path.write_text("mine")
    with pytest.raises(InputError, match=r"already holds a result.*--force"):
        claim_folder(tmp_path, force=False)
    with pytest.raises(InputError, match="already holds a result"):
        ResultWriter(tmp_path, QUIET, SCENARIO)
    assert read_summary(tmp_path)["status"] == "completed"
    claim_folder(tmp_path, force=True)
    assert {path for path in tmp_path.rglob("[!.]*") if path.is_file()} == set(mine)
    write_run(tmp_path, make_info())
    assert not (tmp_path / "steps.csv").exists()
    assert not list(tmp_path.rglob(".*"))


@pytest.mark.parametrize("resume", [False, True])
def test_a_users_file_with_a_results_name_is_not_overwritten(tmp_path, resume):
    (tmp_path / "voltages.csv").write_text("mine")
    with pytest.raises(InputError, match=r"voltages\.csv"):
        ResultWriter(tmp_path, QUIET, SCENARIO, resume=resume)
    assert (tmp_path / "voltages.csv").read_text() == "mine"


def test_a_file_is_not_a_folder(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="file, not a folder"):
        claim_folder(tmp_path / "file", force=True)
    with pytest.raises(InputError, match=r"cannot write results to .*below"):
        claim_folder(tmp_path / "file" / "below", force=True)


def test_two_runs_do_not_share_a_folder(tmp_path):
    claim_folder(tmp_path, force=False)
    assert "another run is writing" in claim_elsewhere(tmp_path)
    info = make_info()
    writer = started(tmp_path, info)
    assert "another run is writing" in claim_elsewhere(tmp_path)
    with pytest.raises(InputError, match="another run is writing"):
        ResultWriter(tmp_path, QUIET, SCENARIO, resume=True)
    mark_failed(tmp_path, "a stranger's failure")
    assert "not finished" in read_summary(tmp_path)["error"]
    feed(writer, info, [0])
    writer.finish("converged")
    assert claim_elsewhere(tmp_path) == "[]\n"  # no refusal, and no heavy import


def test_mark_failed_keeps_the_figures(tmp_path):
    before = read_summary(write_run(tmp_path, make_info()))
    (tmp_path / "report.html").write_text("Converged")
    mark_failed(tmp_path, "rc2 was killed")
    del before["verdict"]
    assert read_summary(tmp_path) == before | {"status": "failed", "error": "rc2 was killed"}
    assert not (tmp_path / "report.html").exists()


@pytest.mark.parametrize("content", [None, "", "[1]"])
def test_mark_failed_needs_no_summary(tmp_path, content):
    if content is not None:
        (tmp_path / "summary.json").write_text(content)
    mark_failed(tmp_path, "the grid never started")
    summary = read_summary(tmp_path)
    assert (summary["error"], exit_status(summary)) == ("the grid never started", 1)


def test_exit_status():
    statuses = ["converged", "completed", "failed", "max_rounds", "infeasible"]
    assert [exit_status({"status": status}) for status in statuses] == [0, 0, 1, 3, 3]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format": 2}, "format 2, which is newer"),
        ({"format": None}, "not written by voltfed"),
        ({"status": "fine"}, "'fine' is not a status"),
        ({"cost": "12"}, "cost is missing or not a number"),
    ],
)
def test_a_foreign_summary_is_refused(tmp_path, change, message):
    mark_failed(tmp_path, "")
    (tmp_path / "summary.json").write_text(json.dumps(read_summary(tmp_path) | change))
    with pytest.raises(InputError, match=message):
        read_summary(tmp_path)
