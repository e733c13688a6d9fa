"""Results and checkpoints that an earlier version wrote can still be used."""

import shutil

import numpy as np
import pandas as pd
import pytest

from support import ROOT
from voltfed_runner import compare, load_results, load_scenario, run

STORED = ROOT / "tests/fixtures/format1"
HISTORIES = ("voltages_frame", "duals_frame", "setpoints_frame", "storage_frame")


def test_a_stored_snapshot_loads_whole():
    results = load_results(STORED / "snapshot")
    assert (results.status, len(results.nodes), len(results.devices)) == ("converged", 41, 15)
    voltages = pd.read_csv(results.folder / "voltages.csv", dtype={"node": str})
    setpoints = pd.read_csv(results.folder / "setpoints.csv")
    assert (results.nodes, results.devices) == (tuple(voltages.node), tuple(setpoints.device))
    for v_pu in (
        results.v_pu,
        results.nodes_frame()["v_pu"],
        results.voltages_frame().iloc[-1],
        results.round_voltages_frame().iloc[-1],
    ):
        assert list(v_pu) == pytest.approx(list(voltages.v_pu))
    for p_kw in (results.devices_frame()["p_kw"], results.setpoints_frame()["p_kw"].iloc[-1]):
        assert list(p_kw) == pytest.approx(list(setpoints.p_kw))
    assert list(results.duals_frame()["dual_lower"].iloc[-1]) == pytest.approx(results.dual_lower)
    assert len(results.rounds_frame()) == results.rounds
    assert results.steps_frame()["cost"].item() == pytest.approx(results.cost)
    assert results.versions["voltfed"] == "0.1.0"
    assert load_scenario(results.scenario).feeder.name == "ieee13"
    assert list(compare([results.folder, STORED / "stopped"]).index) == ["snapshot", "stopped"]


def test_a_stopped_series_loads_as_far_as_it_got():
    results = load_results(STORED / "stopped")
    assert (results.status, results.summary["error"]) == ("failed", "interrupted")
    for name in ("steps_frame", *HISTORIES):
        frame = getattr(results, name)()
        assert list(frame.index) == [0, 900, 1800]
        assert frame.notna().all(axis=None)


def test_a_stored_checkpoint_resumes_to_the_unbroken_result(tmp_path):
    out = shutil.copytree(STORED / "stopped", tmp_path / "out")
    first = out / "parquet/voltages/part-00000000.parquet"
    written = first.stat().st_mtime_ns
    resumed = run(STORED / "series.toml", out, resume=True)
    unbroken = run(STORED / "series.toml")
    assert first.stat().st_mtime_ns == written, "it started over"
    assert resumed.status == unbroken.status == "completed"
    assert resumed.cost == pytest.approx(unbroken.cost, rel=1e-5)
    for name in HISTORIES:
        found, expected = getattr(resumed, name)(), getattr(unbroken, name)()
        assert len(found) == 6
        scale = abs(expected.to_numpy()).max()
        # Format 1's writer moved energy in a step's first rounds too, not just at its last.
        share = 1e-4 if name == "storage_frame" else 1e-5
        np.testing.assert_allclose(found, expected, rtol=0, atol=share * scale)


PLANNED = ROOT / "tests/fixtures/format1-planned"


def test_a_stored_run_with_a_plan_and_taps_loads_whole():
    results = load_results(PLANNED / "finished")
    assert (results.status, results.versions["voltfed"]) == ("completed", "0.2.0")
    for name in (*HISTORIES, "steps_frame", "plan_frame", "positions_frame", "costs_frame"):
        assert len(getattr(results, name)()) == 6
    positions = pd.read_csv(results.folder / "positions.csv", index_col="element")["position"]
    assert results.positions_frame().iloc[-1].to_dict() == pytest.approx(positions.to_dict())
    assert results.iterations_frame().empty


def test_a_stored_checkpoint_with_a_plan_and_taps_resumes(tmp_path):
    out = shutil.copytree(PLANNED / "stopped", tmp_path / "out")
    resumed = run(PLANNED / "series.toml", out, resume=True)
    stored = load_results(PLANNED / "finished")
    assert resumed.status == "completed"
    assert resumed.iterations_frame()["round"].min() > 2, "it started over"
    assert sum(resumed.bill.values()) == pytest.approx(sum(stored.bill.values()), rel=1e-3)
    np.testing.assert_allclose(resumed.storage_frame(), stored.storage_frame(), atol=0.5)
