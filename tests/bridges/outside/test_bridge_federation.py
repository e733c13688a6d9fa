"""Control of a grid federate that is not ours, with real processes on a real broker."""

import json
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from bridge_support import MAGNITUDES, POWERS, bridged, solves, worst_violations, wrong_model
from federation_support import NO_REPORT
from support import ROOT
from voltfed.errors import RunError
from voltfed_runner import api, load_results

SHORT_LINES = ["edit line.650632 length=1.1 units=kft", "edit load.671 kw=1300"]
"""The grid differs from the model."""


def run(scenario, folder):
    return api.run(scenario, folder / "out", in_process=False)


def failure(scenario, folder):
    with pytest.raises(RunError) as caught:
        run(scenario, folder)
    assert load_results(folder / "out").status == "failed"
    return str(caught.value)


def assert_as_the_grid_had_it(results, v_pu):
    assert results.v_pu == approx([v_pu[node] for node in results.nodes], abs=2e-5)


def test_the_example_grid_reaches_the_cost_of_our_own(tmp_path):
    example = ROOT / "examples" / "bridge"
    lines = (example / "grid.py").read_text().splitlines()
    imported = {line.split()[1] for line in lines if line.startswith(("import", "from"))}
    assert imported == {"json", "sys", "helics", "opendssdirect"}
    results = api.run(example / "scenario.toml", tmp_path, in_process=False)
    own = api.run(example / "scenario.toml", overrides=NO_REPORT | {"bridge": None})
    assert results.status == "converged"
    assert results.cost == approx(own.cost, rel=1e-3)
    theirs = json.loads((tmp_path / "testbed" / "voltages.json").read_text())
    assert min(theirs.values()) == approx(0.95, abs=1e-4)
    assert_as_the_grid_had_it(results, theirs)
    assert (tmp_path / "report.html").exists()


def test_few_magnitudes_and_a_wrong_model(tmp_path):
    """benchmarks/bridge.py runs twenty seeds of this, and of over-voltage."""
    scenario, metered = wrong_model(tmp_path, 4, "load")
    assert run(scenario, tmp_path).status == "converged"
    assert min(solves(tmp_path / "out")[0][1].values()) < 0.93
    measured, others = worst_violations(tmp_path / "out", metered)
    assert measured < 1e-4
    assert others < 5e-3


@pytest.mark.parametrize(
    ("plan", "bridge"),
    [
        pytest.param({"period": 13}, {}, id="slower than it was said to be"),
        pytest.param({"period": 0.25}, {}, id="faster"),
        pytest.param({"period": 5, "lag": 1}, {"period": 5, "lag": 5}, id="answers a period late"),
        pytest.param({"period": 11, "on_change": True}, {"on_change": True}, id="slow, on change"),
    ],
)
def test_an_old_value_is_never_taken_for_an_answer(tmp_path, plan, bridge):
    results = run(bridged(tmp_path, plan=plan | {"commands": SHORT_LINES}, bridge=bridge), tmp_path)
    lowest = [min(v_pu.values()) for _, v_pu, *_ in solves(tmp_path / "out")]
    assert results.status == "converged"
    assert lowest[0] < 0.93
    assert max(lowest) < 0.956  # to count a command's effect twice would overshoot by 0.02
    assert lowest[-1] == approx(0.95, abs=5e-5)
    assert_as_the_grid_had_it(results, solves(tmp_path / "out")[-1][1])


def test_a_series_records_what_the_grid_measured_and_not_what_was_predicted(tmp_path):
    """The grid solves once a step. It loses a capacitor in step 2, unknown to the model."""
    shape = [
        "new loadshape.s npts=5 minterval=1 mult=[.5 .9 1 1 .6]",
        "batchedit load.6[347].* daily=s",
    ]
    plan = {
        "period": 60,
        "until": 300,
        "phasors": True,
        "multipliers": True,
        "commands": [*shape, "set mode=daily stepsize=1m number=1 controlmode=off"],
        "at": {"0": ["set hour=0 sec=0"], "120": ["edit capacitor.cap2 enabled=no"]},
    }
    bridge = {
        "measurements": [
            {"key": "feeder/{bus}/polar", "type": "vector", "form": "polar", "angle_unit": "deg"}
            | {"unit": "V"},
            {"quantity": "head_power", "key": "feeder/head", "unit": "VA"},
        ],
        "commands": [POWERS | {"unit": "multiplier"}],
    }
    time = {"duration": "5min", "step": "1min"}
    scenario = bridged(tmp_path, plan=plan, bridge=bridge, time=time, model={"commands": shape})
    steps = run(scenario, tmp_path).steps_frame()
    theirs = solves(tmp_path / "out")
    lowest = [min(v_pu.values()) for _, v_pu, *_ in theirs]
    assert list(steps.v_min) == approx(lowest, abs=2e-5)
    assert list(steps.head_kw) == approx([head_kw for _, _, head_kw, _ in theirs], rel=1e-3)
    assert lowest[1] == approx(0.95, abs=1e-4)  # the model saw the load coming
    assert lowest[2] < 0.945
    assert lowest[3] == approx(0.95, abs=1e-3)  # feedback has made up for the capacitor
    readings = pd.read_csv(tmp_path / "out" / "readings.csv")
    assert list(readings.time_s) == [0, 60, 120, 180, 240]
    assert readings.prediction_error_pu.idxmax() == 2


def test_json_by_endpoint_both_ways_from_a_grid_that_joins_late(tmp_path):
    by_mail = {"key": "testbed/mail", "endpoint": True, "quantity": "power", "unit": "VA"}
    bridge = {
        "measurements": [{"key": "meters", "endpoint": True, "field": "{node}"}],
        "commands": [by_mail | {"field": ["{class}.{name} W", "{class}.{name} var"]}],
    }
    scenario = bridged(tmp_path, plan={"mail_to": "meters", "join_after": 5}, bridge=bridge)
    assert run(scenario, tmp_path).status == "converged"
    assert min(solves(tmp_path / "out")[-1][1].values()) == approx(0.95, abs=5e-5)
    assert "waiting for testbed to join" in (tmp_path / "out" / "broker.log").read_text()


@pytest.mark.parametrize(
    ("plan", "bridge", "cause"),
    [
        ({"silent_from": 0}, {}, "no value has come from feeder/sourcebus/voltage"),
        ({"silent_from": 1}, {}, "for more than 20 s (bridge.max_gap); if the grid publishes only"),
        ({"silent_from": 1}, {"on_change": True}, "has not answered new commands for more than 20"),
        ({"until": 2}, {}, "testbed left before the run was over"),
    ],
)
def test_a_grid_that_is_silent_or_leaves_ends_the_run_by_name(tmp_path, plan, bridge, cause):
    assert cause in failure(bridged(tmp_path, plan=plan, bridge=bridge | {"max_gap": 20}), tmp_path)


def test_every_wrong_name_and_declaration_is_reported_before_the_first_round(tmp_path):
    bridge = {
        "measurements": [
            MAGNITUDES | {"key": "feeder/{bus}/voltages", "match": "671"},
            MAGNITUDES | {"match": "675", "unit": "V"},
            {"quantity": "head_power", "key": "feeder/head", "unit": "VA", "type": "double"},
            MAGNITUDES | {"key": "Feeder/{bus}/voltage", "match": "63?", "optional": True},
        ],
        "commands": [
            POWERS | {"key": "set/loads/{name}"},
            {"quantity": "kw", "match": "load.671", "key": "testbed/post", "endpoint": True},
        ],
    }
    message = failure(bridged(tmp_path, bridge=bridge), tmp_path)
    for cause in (
        "feeder/671/voltages (bridge.measurements[0]); the nearest is feeder/671/voltage",
        "feeder/675/voltage (bridge.measurements[1]) is published in kV, but the signal's unit is",
        'feeder/head (bridge.measurements[2]) is published as complex, but its form is "scalar"',
        "Feeder/632/voltage (bridge.measurements[3]); the nearest is feeder/632/voltage",
        "no federate subscribes to set/loads/611 (bridge.commands[0]); the nearest is set/load/611",
        "and 5 more like these in bridge.commands[0]",
        "no federate has the endpoint testbed/post",
        "the nearest is testbed/mail",
    ):
        assert cause in message
    assert load_results(tmp_path / "out").rounds == 0


def test_values_that_suggest_a_wrong_unit_or_sign_are_named_before_any_command(tmp_path):
    polar = {"key": "feeder/{bus}/polar", "type": "vector", "form": "polar", "angle_unit": "deg"}
    bridge = {
        "measurements": [
            polar | {"match": "650", "unit": "V"},
            polar | {"match": "671", "unit": "kV"},
            polar | {"match": "675"},
            polar | {"match": "632", "unit": "V", "angle_unit": "rad"},
            MAGNITUDES | {"match": "680", "line_to_line": True},
            {"quantity": "head_power", "key": "feeder/head", "unit": "VA", "sign": -1},
        ]
    }
    message = failure(bridged(tmp_path, plan={"phasors": True}, bridge=bridge), tmp_path)
    causes = ["like V, not kV", "like V, not pu", "angle_unit", "line to neutral", "opposite sign"]
    for k, cause in enumerate(causes, 1):
        assert any(f"measurements[{k}]" in line and cause in line for line in message.splitlines())
    assert "measurements[0]" not in message


@pytest.mark.parametrize("fault", [{"sign": -1}, {"unit": "kVA"}])
def test_commands_in_a_wrong_unit_or_sign_are_found_by_their_effect(tmp_path, fault):
    scenario = bridged(tmp_path, bridge={"commands": [POWERS | fault]}, limits={"v_min": 0.9})
    assert " commands" in failure(scenario, tmp_path)


def test_the_model_follows_the_grids_own_regulators(tmp_path):
    """They have another target than the model's, and only two of the three taps are published.
    With a wrong tap, the losses would be absurd."""
    commands = ["set controlmode=static maxcontroliter=50", "batchedit regcontrol..* vreg=119"]
    taps = {"quantity": "tap", "key": "feeder/{name}/tap", "unit": "steps", "match": "*.reg[12]"}
    bridge = {"measurements": [{"key": "feeder/all"}, taps], "period": 20}
    plan = {"commands": commands, "period": 20}
    results = run(
        bridged(tmp_path, plan=plan, bridge=bridge, model={"controls": "active"}), tmp_path
    )
    _, v_pu, head_kw, their_taps = solves(tmp_path / "out")[-1]
    assert_as_the_grid_had_it(results, v_pu)
    assert results.steps_frame().head_kw.iloc[-1] == approx(head_kw, rel=1e-3)
    positions = pd.read_csv(tmp_path / "out" / "positions.csv", index_col="element").position
    assert {name: positions[f"transformer.{name}"] for name in their_taps} == approx(their_taps)
    assert 80 < results.steps_frame().losses_kw.iloc[-1] < 150


def test_a_tap_that_moves_in_a_series_is_in_that_steps_record(tmp_path):
    """The grid solves in every other step, and the run says that the rest are predictions."""
    commands = ["set controlmode=static maxcontroliter=50"]
    plan = {"commands": commands, "period": 20, "at": {"20": ["batchedit regcontrol..* vreg=117"]}}
    scenario = bridged(
        tmp_path,
        plan=plan,
        bridge={"period": 20, "commands": []},
        model={"controls": "active"},
        control={"method": "none"},
        time={"duration": 60, "step": 10},
    )
    results = run(scenario, tmp_path)
    lowest = [min(v_pu.values()) for _, v_pu, *_ in solves(tmp_path / "out")[:3]]
    assert lowest[0] - lowest[1] > 0.02
    assert list(results.steps_frame().v_min) == approx(np.repeat(lowest, 2), abs=2e-5)
    assert "no reading from the grid (first step 1)" in (tmp_path / "out/summary.json").read_text()


def test_taps_are_commanded_from_wherever_the_grid_has_them(tmp_path):
    """The model's own controls have put its taps up. The grid's are at neutral, unpublished."""
    taps = {"quantity": "tap", "key": "set/{class}/{name}", "unit": "steps", "type": "integer"}
    capacitors = {"quantity": "capacitor", "key": "set/{class}/{name}"}
    bridge = {"commands": [POWERS, taps, capacitors], "period": 60}
    scenario = bridged(tmp_path, plan={"period": 60}, bridge=bridge, model={"controls": "optimal"})
    results = run(scenario, tmp_path)
    (_, first_pu, _, _), *_, (_, v_pu, _, their_taps) = solves(tmp_path / "out")
    assert min(first_pu.values()) < 0.9
    assert 0.95 - 1e-4 < min(v_pu.values()) < max(v_pu.values()) < 1.05 + 1e-4
    assert results.cost < 1  # the taps alone suffice
    positions = pd.read_csv(tmp_path / "out" / "positions.csv", index_col="element").position
    assert {name: positions[f"transformer.{name}"] for name in their_taps} == approx(their_taps)


@pytest.mark.parametrize("hold", [True, False])
def test_held_commands_do_not_act_early_on_a_grid_with_events_of_its_own(tmp_path, hold):
    """The grid solves every minute, and our load steps last five."""
    plan = {"period": 60, "until": 900}
    events = [{"at": "10min", "action": "scale", "match": "load.*", "value": 1.2}]
    time = {"duration": "15min", "step": "5min"}
    run(bridged(tmp_path, plan=plan, bridge={"hold": hold}, time=time, events=events), tmp_path)
    record = solves(tmp_path / "out")
    changed = [now[0] for before, now in pairwise(record) if abs(now[2] - before[2]) > 1]
    assert changed == ([300, 600] if hold else [60, 360])
