"""What the result files hold, read by other readers and by our own."""

import csv
import json
import tracemalloc

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
from pydantic import ValidationError

from results_support import SCENARIO, feed, make_info, make_step, started, voltages, write_run
from voltfed.errors import InputError
from voltfed.parties.records import RoundRecord
from voltfed_runner.results.folder import mark_failed
from voltfed_runner.results.reader import load_results
from voltfed_runner.scenario.output import Output


def rows(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.reader(file))


def strict_summary(out):
    return json.loads((out / "summary.json").read_text(), parse_constant=pytest.fail)


def test_a_snapshot_meets_the_contract_to_the_last_bit(tmp_path):
    info = make_info()
    last = make_step(info, 0)
    summary = strict_summary(write_run(tmp_path, info))
    expected = {"format": 1, "status": "converged", "rounds": 3, "cost": 20.0, "nodes": 12}
    expected |= {"regions": 2, "nodes_outside": 0, "v_min": last.v_pu.min(), "v_max": 1.04}
    assert {key: summary[key] for key in expected} == expected
    assert summary["wall_seconds"] > 0
    assert summary["before"]["v_min"] == pytest.approx(0.90)
    assert summary["before"]["nodes_outside"] == (last.v_first_pu < 0.9499).sum() > 0

    header, *body = rows(tmp_path / "voltages.csv")
    assert header == ["node", "v_pu"]
    assert {node: float(v) for node, v in body} == dict(zip(info.nodes, last.v_pu, strict=True))
    header, load, *_ = rows(tmp_path / "setpoints.csv")
    assert (header, load) == (["device", "p_kw", "q_kvar"], ["load.a", "-6.0", repr(-1 / 3)])
    header, *body = rows(tmp_path / "rounds.csv")
    assert header == ["round", "time_s", "v_min", "v_max", "cost"]
    assert [(row[0], row[4]) for row in body] == [("1", "0.0"), ("2", "10.0"), ("3", "20.0")]
    assert not (tmp_path / "steps.csv").exists()
    assert not (tmp_path / "report.html").exists()

    results = load_results(str(tmp_path))
    assert (results.nodes, results.devices) == (info.nodes, info.devices)
    assert results.scenario == SCENARIO
    assert results.versions["numpy"] == np.__version__
    np.testing.assert_array_equal(results.v_pu, last.v_pu)
    np.testing.assert_array_equal(results.q_kvar, last.setpoints[:, 1])
    np.testing.assert_array_equal(results.dual_lower, last.dual_lower)
    np.testing.assert_array_equal(results.round_voltages_frame().loc[2], voltages(info, 0, 1))


def test_nodes_outside_are_named_worst_first(tmp_path):
    v_pu = np.array([1.0, 0.94995, 0.9498, 1.07, 0.94, np.nan])
    summary = strict_summary(write_run(tmp_path, make_info(6), ending="infeasible", v_pu=v_pu))
    assert (summary["nodes_outside"], summary["outside"]) == (3, ["b3.1", "b4.1", "b2.1"])
    assert (summary["v_min"], summary["v_min_node"], summary["v_max"]) == (0.94, "b4.1", 1.07)


def test_a_series_adds_up_each_step_against_its_own_limits(tmp_path):
    info = make_info(steps=4)
    writer = started(tmp_path, info)
    feed(writer, info, [0])
    feed(writer, info, [1], v_limits_pu=(0.90, 1.035), status="infeasible")
    feed(writer, info, [2], v_pu=np.where(np.arange(12) == 5, 0.93, 1.0), status="max_rounds")
    feed(writer, info, [3])
    writer.finish("infeasible")
    summary = strict_summary(tmp_path)
    assert (summary["v_min"], summary["outside"]) == (0.93, ["b5.1", "b0.1"])
    assert summary["cost"] == pytest.approx(82)
    assert summary["totals"] == pytest.approx(
        {"steps": 4, "steps_planned": 4, "duration_s": 3600}
        | {"steps_outside": 2, "steps_infeasible": 1, "steps_max_rounds": 1}
        | {"worst_violation_pu": 0.02, "worst_time_s": 1800}
        | {"curtailed_kwh": 2, "shed_kwh": 4, "losses_kwh": 6, "head_kwh": 101.5, "unserved_kwh": 0}
        | {"tap_operations": 2, "capacitor_operations": 0}
    )
    header, *body = rows(tmp_path / "steps.csv")
    assert header == ["time_s", "v_min", "v_max", "cost", "unserved_kw"]
    assert list(map(float, body[2])) == [1800, 0.93, 1.0, 20 + 2 / 3, 0]


def test_streams_are_plain_parquet_and_load_as_frames(tmp_path):
    info = make_info(steps=10)
    results = load_results(write_run(tmp_path, info))
    steps = [make_step(info, step) for step in range(10)]
    long = pd.read_parquet(tmp_path / "parquet/voltages")
    assert list(long) == ["step", "time_s", "node", "v_pu"]
    assert list(long.node) == list(info.nodes) * 10
    np.testing.assert_array_equal(long.v_pu, np.concatenate([step.v_pu for step in steps]))
    assert pq.read_table(tmp_path / "parquet/duals").schema.metadata[b"voltfed.format"] == b"1"

    np.testing.assert_array_equal(results.voltages_frame(), [step.v_pu for step in steps])
    assert results.voltages_frame(["B7.1"]).loc[4500, "b7.1"] == steps[5].v_pu[7]
    assert results.setpoints_frame()["q_kvar"].loc[8100, "load.a"] == -1 / 3 - 9
    assert list(results.duals_frame()["dual_lower"].max(axis=1)) == list(range(100, 110))
    assert results.storage_frame().iloc[-1].to_dict() == {"storage.c": 12.5}
    assert list(results.steps_frame().head_kw) == list(range(100, 110))
    assert list(results.rounds_frame().index) == list(range(1, 31))
    assert results.nodes_frame().area["b11.1"] == "rc2"
    assert list(results.devices_frame().curtailed_kwh) == [0, 5, 0]
    with pytest.raises(InputError, match=r"no node b99\.1"):
        results.voltages_frame(["b99.1"])
    with pytest.raises(InputError, match="round_voltages = true"):
        results.round_voltages_frame()


def test_only_what_is_asked_for_is_recorded(tmp_path):
    output = Output(record=["duals"], round_voltages=True, report=False)
    write_run(tmp_path, make_info(steps=2), output)
    streams = {path.name for path in (tmp_path / "parquet").iterdir() if path.is_dir()}
    assert streams == {"steps", "duals", "round_voltages"}
    with pytest.raises(InputError, match='"voltages" in record'):
        load_results(tmp_path).voltages_frame()
    assert not Output().records_rounds(series=False, nodes=275, max_rounds=50_000)
    for wrong in ({"record": ["volts"]}, {"checkpoint_steps": 0}, {"checkpoint_steps": True}):
        with pytest.raises(ValidationError):
            Output(**wrong)


def test_names_stay_text_and_load_back_unchanged(tmp_path):
    names = ("=cmd|'/c calc'!a0.1", "-5.1", "@x.1", "+y.1", "'q.1", 'a,"b".1', "a;=1.1", "süd.1")
    results = load_results(write_run(tmp_path, make_info(8, nodes=names)))
    cells = [row[0] for row in rows(tmp_path / "voltages.csv")[1:]]
    assert not any(cell.startswith(tuple("=+-@")) for cell in cells)
    assert tuple(cell.removeprefix("'") for cell in cells) == names
    assert results.nodes == names == tuple(results.voltages_frame())


def test_a_failed_snapshot_keeps_its_last_solved_round(tmp_path):
    info = make_info()
    writer = started(tmp_path, info)
    writer.round(RoundRecord(1, 0, 0.0, voltages(info, 0, 0), 0.0))
    writer.round(RoundRecord(2, 0, 1.0, np.full(12, np.nan), np.nan))
    writer.fail("the power flow diverged")
    summary, results = strict_summary(tmp_path), load_results(tmp_path)
    assert (summary["status"], summary["error"]) == ("failed", "the power flow diverged")
    assert (results.rounds, summary["nodes_outside"]) == (2, 3)
    np.testing.assert_array_equal(results.v_pu, voltages(info, 0, 0))
    assert results.rounds_frame().loc[2].isna().tolist() == [False, True, True, True]
    assert results.setpoints_frame().empty


def test_a_run_that_never_started_loads_empty(tmp_path):
    mark_failed(tmp_path, "no broker")
    results = load_results(tmp_path)
    assert (results.status, results.nodes, results.cost) == ("failed", (), None)
    for name in ("rounds", "steps", "nodes", "voltages", "duals", "setpoints", "storage"):
        assert getattr(results, f"{name}_frame")().empty


def test_a_run_without_devices(tmp_path):
    info = make_info(devices=(), device_bus=np.empty(0, int))
    none = np.empty((0, 2))
    write_run(tmp_path, info, setpoints=none, preferred=none, energy_kwh=np.empty(0))
    assert rows(tmp_path / "setpoints.csv") == [["device", "p_kw", "q_kvar"]]
    assert load_results(tmp_path).devices == ()


def test_damaged_streams_are_named(tmp_path):
    write_run(tmp_path, make_info(steps=10))
    (tmp_path / "parquet/voltages/part-00000001.parquet").unlink()
    (tmp_path / "parquet/duals/part-00000002.parquet").write_bytes(b"PAR1")
    with pytest.raises(InputError, match=r"part-00000001\.parquet is missing"):
        load_results(tmp_path).voltages_frame()
    with pytest.raises(InputError, match=r"cannot read .*part-00000002\.parquet"):
        load_results(tmp_path).duals_frame()


def test_the_writer_keeps_nothing_for_each_round(tmp_path):
    info = make_info(200, max_rounds=12_000)
    writer = started(tmp_path, info, Output(round_voltages=True))
    v_pu, held = voltages(info, 0, 0), []
    tracemalloc.start()
    try:
        for k in range(10_000):
            writer.round(RoundRecord(k + 1, 0, float(k), v_pu, 1.0))
            if k % 5000 == 4999:
                held.append(tracemalloc.get_traced_memory()[0])
    finally:
        tracemalloc.stop()
    assert held[1] - held[0] < 120_000  # a full buffer of CSV rows, at most
    assert len(load_results(tmp_path).rounds_frame()) >= 9000
