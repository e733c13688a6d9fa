"""solution.dss and `voltfed export`, compiled alone in plain OpenDSS."""

import re
import shutil

import numpy as np
import pandas as pd
import pytest

from cli_support import voltfed
from oracle import Plain
from support import REFERENCE, ROOT, needs_shared
from voltfed.errors import InputError
from voltfed_runner import load_results, run

QUIET = {"output.report": False, "output.explain": False}
PRIMAL_DUAL = {"control.method": "primal-dual", "control.max_rounds": 50}
UNITS = {
    "feeder.pv": [{"at_loads": "load.6*", "load_ratio": 0.5}],
    "feeder.storage": [{"bus": "675", "kw": 200, "kwh": 400, "idling": 0.01}],
    "devices": [{"match": "*"}],
}
SHAPES = [
    "new loadshape.day npts=4 interval=1 mult=[0.5 0.9 1.3 0.8]",
    "new loadshape.swing npts=4 interval=1 mult=[1 1.01 0.99 1.02]",
    "batchedit load..* daily=day",
    "edit vsource.source daily=swing",
    "new generator.g bus1=680 kv=4.16 kw=300 daily=day",
    "new pvsystem.own bus1=633 kv=4.16 pmpp=400 kva=420 daily=day",
    "new xycurve.var npts=2 xarray=[0.9 1.1] yarray=[1 -1]",
    "new invcontrol.own derlist=[pvsystem.own] vvc_curve1=var",
]


def gap_pu(script, tmp_path, v_pu):
    """`v_pu` is a Series by node. A dead node has no voltage in either."""
    (alone := tmp_path / "alone").mkdir(exist_ok=True)
    (alone / "solution.dss").write_text(script, encoding="utf-8")
    plain = Plain(alone / "solution.dss")
    assert plain.dss.Solution.Converged()
    circuit, theirs = plain.dss.Circuit, plain.voltages(v_pu.index)
    volts = dict(
        zip(circuit.AllNodeNames(), np.array(circuit.AllBusVolts()).view(complex), strict=True)
    )
    for k, node in enumerate(v_pu.index):
        if (neutral := f"{node.partition('.')[0]}.4") in volts:
            theirs[k] *= abs(volts[node] - volts[neutral]) / max(abs(volts[node]), 1e-9)
    return abs(theirs - v_pu.fillna(0)).max()


def snapshot_gap_pu(source, tmp_path, overrides):
    out = run(source, tmp_path / "out", overrides=QUIET | overrides).folder
    stored = pd.read_csv(out / "voltages.csv", dtype={"node": str}, index_col="node")["v_pu"]
    return gap_pu((out / "solution.dss").read_text(encoding="utf-8"), tmp_path, stored)


@pytest.mark.parametrize(
    ("name", "overrides"),
    [
        ("ieee13", {}),
        ("ieee13", UNITS | {"feeder.controls": "optimal", "feeder.load_scale": 1.7}),
        ("ieee13", {"feeder.commands": ["set cktmodel=positive", "open line.671692 1"]}),
        ("ieee37", {"preset": "operator"}),
        ("ieee123", {}),
        ("ieee123", {"feeder.load_scale": 1.6, "feeder.split_loads": True} | PRIMAL_DUAL),
        ("street", {"preset": "operator"}),
        ("street", {"control.method": "volt-var-watt"}),
    ],
)
def test_a_bundled_feeders_snapshot(tmp_path, name, overrides):
    assert snapshot_gap_pu({"feeder": {"name": name}}, tmp_path, overrides) < 1e-7


@needs_shared
@pytest.mark.parametrize("name", REFERENCE)
def test_a_public_feeders_snapshot(tmp_path, name):
    assert snapshot_gap_pu(REFERENCE[name], tmp_path, {"feeder.controls": "frozen"}) < 1e-6


@pytest.mark.parametrize("method", ["newton", "none"])
def test_every_step_of_a_series_with_events(tmp_path, method):
    scenario = {
        "feeder": {"name": "ieee13", "commands": SHAPES, "storage": UNITS["feeder.storage"]},
        "devices": [{"match": "load.*"}, {"match": "storage.*"}],
        "control": {"method": method},
        "limits": {"v_max": 1.08},
        "time": {"duration": "4h", "step": "1h", "shapes": "daily"},
        "events": [
            {"at": "1h", "action": "tap", "match": "transformer.xfm1", "value": 1.025},
            {"at": "2h", "action": "open", "match": "line.632645"},
            {"at": "3h", "action": "close", "match": "line.632645"},
            {"at": "3h", "action": "open", "match": "capacitor.cap2"},
        ],
        "output": {"checkpoint_steps": 2},
    }
    results = run(scenario, tmp_path / "out", overrides=QUIET)
    for step, (_, v_pu) in enumerate(results.voltages_frame().iterrows()):
        assert gap_pu(results.solution(step), tmp_path, v_pu) < 1e-6
    assert results.steps_frame()["nodes_dead"].tolist() == [0, 0, 4, 0]


def test_export_needs_the_folder_alone_and_checks_what_it_writes(tmp_path):
    model = shutil.copytree(ROOT / "feeders/street", tmp_path / "model")
    time = {"duration": "24h", "step": "6h", "shapes": "daily"}
    out = run(model / "master.dss", tmp_path / "out", overrides=QUIET | {"time": time}).folder
    shutil.rmtree(model)
    done = voltfed("export", out, "--step", "1")
    assert float(re.search(r"within (\S+) pu", done.out)[1]) < 1e-6
    results = load_results(out)
    assert (out / "solution-1.dss").read_text() == results.solution(1)
    assert "in load step 3, at 18:00" in results.solution()
    with pytest.raises(InputError, match="has the load steps 0 to 3, not 4"):
        results.solution(4)


def test_a_run_that_stored_no_script_says_how_to_get_one():
    with pytest.raises(InputError, match=r"output\.solution = true"):
        load_results(ROOT / "tests/fixtures/format1-planned/finished").solution(1)
