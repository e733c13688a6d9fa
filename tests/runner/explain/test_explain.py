"""Each cause of infeasibility is named, and the cure that the message offers works."""

import shlex
from dataclasses import replace

import pytest

from harness import simulate
from voltfed_runner import run
from voltfed_runner.explain.causes import find_causes
from voltfed_runner.results.summary_text import describe
from voltfed_runner.scenario.loading import parse_overrides

LOADS = [{"match": "load.*"}]
HELD = {"name": "ieee13", "controls": "off"}
SAG = ["new loadshape.day npts=3 interval=8 mult=[0.2 1 0.3]", "batchedit load..* daily=day"]
RADIAL = """
new circuit.two basekv=12.47 pu=1.0
new line.near bus1=sourcebus bus2=a length=0.1 units=km
new line.far bus1=sourcebus bus2=b r1=6 x1=6 r0=6 x0=6
new load.near bus1=a kv=12.47 kw=100
new load.far bus1=b kv=12.47 kw=1500 vminpu=0.5
set voltagebases=[12.47]
calcvoltagebases
"""

CASES = {
    "regulator": ({"feeder": {"name": "ieee13"}}, "rg60.", "it is set to 122 V"),
    "tap": (
        {"feeder": HELD | {"commands": ["edit transformer.reg2 wdg=2 tap=1.075"]}},
        "rg60.2",
        "The tap of transformer.reg2 is held",
    ),
    "source": ({"feeder": HELD | {"source_pu": 1.07}}, "sourcebus.", "The source is set to 1.07"),
    "devices at bounds": (
        {"feeder": HELD | {"load_scale": 4.0}, "devices": LOADS},
        "611.3",
        "are at their bounds",
    ),
    "no device": (
        {"feeder": {}, "devices": [{"match": "load.near"}]},
        "b.",
        "No device at or below bus b can move",
    ),
}
OTHER_LIMITS = {
    "current": {"ratings": [{"match": "line.684652", "amps": 5}]},
    "head_kw": {"head_kw": [0, 500]},
}


def only_cure(scenario, results, index=0):
    """Runs the scenario again with the flags of a cure, as a user would paste them."""
    cure = results.summary["explanation"]["cures"][index]
    assert cure["text"] in describe(results.summary)
    words = shlex.split(cure["text"][cure["text"].index("--set") :])
    overrides = parse_overrides(words[1::2])
    assert overrides == cure["overrides"]
    return run(scenario, overrides=overrides | {"output.explain": False, "regions.count": 0})


@pytest.mark.parametrize("holder", CASES)
def test_each_cause_of_a_voltage_and_its_cures(holder, tmp_path):
    scenario, place, words = CASES[holder]
    if not scenario["feeder"]:
        (tmp_path / "two.dss").write_text(RADIAL)
        scenario = scenario | {"feeder": {"master": str(tmp_path / "two.dss")}}
    results = run(scenario, overrides={"regions.count": 1, "output.explain_runs": 3})
    explanation = results.summary["explanation"]
    (cause,) = (cause for cause in explanation["causes"] if cause["holder"] == holder)
    assert results.status == "infeasible"
    assert cause["name"].startswith(place)
    assert words in cause["text"]
    assert not any(key.startswith("limits.") for key in explanation["cures"][0]["overrides"])
    for index in range(len(explanation["cures"])):
        cured = only_cure(scenario, results, index)
        assert (cured.status, cured.summary["within_limits"]) == ("converged", True)


def test_loads_that_have_not_moved_are_not_called_spent():
    log = simulate("ieee13", limits__v_min=0.85)
    record = replace(log.last, v_limits_pu=(0.95, 1.05), setpoints=log.last.bounds[0])
    record = replace(record, preferred=record.setpoints)
    (cause,) = find_causes(log.info, record)
    assert (cause.name, cause.holder) == ("611.3", "other limit")
    (cause,) = find_causes(log.info, replace(record, setpoints=record.bounds[1]))
    assert cause.holder == "devices at bounds"


@pytest.mark.parametrize("kind", OTHER_LIMITS)
def test_a_limit_other_than_voltage(kind):
    limits = {"v_min": 0.85, "v_max": 1.1} | OTHER_LIMITS[kind]
    scenario = {"feeder": HELD, "limits": limits, "output": {"explain_runs": 0}}
    results = run(scenario)
    (cause,) = results.summary["explanation"]["causes"]
    assert (cause["kind"], cause["holder"]) == (kind, "devices at bounds")
    assert "own power flows" in results.summary["explanation"]["cures"][0]["text"]
    assert "output.explain_runs" in results.summary["explanation"]["note"]
    assert only_cure(scenario, results).summary["within_limits"]


def test_a_series_is_explained_at_its_failing_step(tmp_path):
    scenario = {
        "feeder": HELD | {"commands": SAG},
        "devices": [{"match": "load.634*"}],
        "time": {"duration": "24h", "step": "8h", "shapes": "daily"},
    }
    results = run(scenario, tmp_path)
    (cause,) = results.summary["explanation"]["causes"]
    assert (cause["step"], cause["text"][:8]) == (1, "At 08:00")
    assert "<span>Fails</span>" in (tmp_path / "report.html").read_text(encoding="utf-8")
    assert only_cure(scenario, results).summary["within_limits"]


def test_a_store_that_earlier_steps_have_emptied():
    scenario = {
        "feeder": HELD | {"storage": [{"bus": "671", "kw": 900, "kwh": 1500}]},
        "limits": {"v_min": 0.85, "head_kw": [0, 3000]},
        "devices": [{"match": "storage.*"}],
        "time": {"duration": "3h", "step": "1h"},
    }
    results = run(scenario)
    (cause,) = results.summary["explanation"]["causes"]
    assert (cause["kind"], cause["holder"]) == ("head_kw", "earlier steps")
    assert only_cure(scenario, results).summary["within_limits"]


def test_shedding_that_taps_could_have_avoided():
    results = run("ieee13", overrides={"output.report": True})
    shedding = results.summary["explanation"]["shedding"]
    assert shedding["shed_kw"] == pytest.approx(results.summary["snapshot"]["shed_kw"])
    assert "could have avoided that: --set feeder.controls=optimal" in shedding["text"]
    cured = run("ieee13", overrides={"feeder.controls": "optimal"})
    assert cured.summary["snapshot"]["shed_kw"] < 0.02 * shedding["shed_kw"]
    assert "explanation" not in run("ieee13", overrides={"output.explain": False}).summary


def test_shedding_that_taps_cannot_avoid():
    limits = {"v_min": 0.85, "v_max": 1.1, "ratings": [{"match": "line.684652", "kva": 100}]}
    scenario = {"feeder": HELD, "limits": limits, "output": {"explain_runs": 1}}
    text = run(scenario).summary["explanation"]["shedding"]["text"]
    assert "would not have avoided it" in text
