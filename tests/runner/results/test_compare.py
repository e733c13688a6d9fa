"""Runs side by side, and one run in words."""

import numpy as np
import pytest

from results_support import make_info, write_run
from voltfed.errors import InputError
from voltfed_runner.results.compare import compare, compare_text
from voltfed_runner.results.folder import mark_failed, read_summary
from voltfed_runner.results.summary_text import describe


def test_series_are_compared_by_energy_and_violations(tmp_path):
    info = make_info(steps=8)
    free = np.array([[-10.0, -1.0], [10.0, 0.0], [0.0, 0.0]])
    none = write_run(tmp_path / "none", info, setpoints=free, v_pu=np.full(12, 1.06))
    frame = compare([none, write_run(tmp_path / "ours", info)])
    assert list(frame.index) == ["none", "ours"]
    assert list(frame.steps_outside) == [8, 0]
    assert list(frame.worst_violation_pu) == pytest.approx([0.01, 0])
    assert list(frame.curtailed_kwh) == [0, 4]
    ours = frame.loc["ours", ["losses_kwh", "tap_operations", "rounds"]]
    assert list(ours) == [12, 4, 24]
    assert "curtailed_kw" not in frame


def test_any_runs_can_be_compared(tmp_path):
    folders = [tmp_path / name / "out" for name in ("snapshot", "series", "failed")]
    write_run(folders[0], make_info())
    write_run(folders[1], make_info(steps=2))
    mark_failed(folders[2], "no broker")
    frame = compare(folders)
    assert list(frame.index) == list(map(str, folders))
    assert list(frame.status) == ["converged", "completed", "failed"]
    assert list(frame.losses_kw.isna()) == [False, True, True]
    assert list(frame.steps.isna()) == [True, False, True]
    lines = [line.split() for line in compare_text(folders).splitlines()]
    assert ["steps", "-", "2", "-"] in lines
    assert ["v_min", "0.95000", "0.95000", "-"] in lines


def test_what_is_not_a_result_is_named(tmp_path):
    with pytest.raises(InputError, match="absent is not a result folder"):
        compare([tmp_path / "absent"])
    with pytest.raises(InputError, match="nothing to compare"):
        compare([])


def test_describe_gives_before_and_after(tmp_path):
    verdict, _, _, before, after, *_ = describe(
        read_summary(write_run(tmp_path, make_info()))
    ).split("\n")
    assert verdict == "Converged in 3 rounds: every node is within the limits."
    assert before.endswith("0.90000 to 1.04000 pu, 3 nodes outside")
    assert after.endswith("0.95000 to 1.04000 pu, 0 nodes outside")


def test_describe_names_the_nodes_when_infeasible(tmp_path):
    write_run(tmp_path, make_info(), ending="infeasible", v_pu=np.linspace(0.94, 0.9, 12))
    text = describe(read_summary(tmp_path))
    assert text.startswith("Infeasible after 3 rounds: 12 of 12 nodes are outside the limits.")
    assert "b11.1, b10.1, b9.1" in text
    assert "and 4 more" in text


def test_describe_gives_the_error_without_control_characters(tmp_path):
    mark_failed(tmp_path, "no bus \x1b[2J")
    assert describe(read_summary(tmp_path)).endswith("no bus ?[2J")
