"""A real run's limits, loading, losses and bill, against plain OpenDSS's own readings."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from oracle import Case, Engine, replay
from voltfed.errors import RunError
from voltfed_runner import compare, run
from voltfed_runner.results.summary_text import describe, verdict
from voltfed_runner.results.writer import ResultWriter
from voltfed_runner.template import write_template

RATED = {
    "feeder": {"name": "ieee13", "controls": "frozen"},
    "limits": {
        "v_min": 0.9,
        "v_max": 1.1,
        "unbalance": 0.015,
        "head_kw": [0, 3000],
        "ratings": [{"match": "line.*", "amps": 500}, {"match": "transformer.xfm1", "kva": 600}],
    },
    "cost": {"energy_price": 0.1, "loss_price": 0.3},
    "control": {"method": "none"},
}
DAY = {
    "feeder": {
        "name": "ieee13",
        "controls": "off",
        "commands": [
            "new loadshape.day npts=4 interval=6 mult=[0.4 0.7 1 0.6]",
            "batchedit load..* daily=day",
        ],
    },
    "limits": {"v_min": 0.85, "v_max": 1.1, "head_kw": [0, 3000]},
    "cost": {"energy_price": [0.05, 0.1, 0.3, 0.1], "demand_charge": 2.0},
    "control": {"method": "none"},
    "time": {"duration": "24h", "step": "6h", "shapes": "daily"},
    "output": {"record": ["duals", "loading"], "checkpoint_steps": 1, "report": True},
}


@pytest.fixture(scope="module")
def rated():
    results = run(RATED)
    return results, replay(Case(RATED, results.nodes), [{}])[0]


def test_every_limit_has_the_engines_value(rated):
    results, plain = rated
    limits = results.limits_frame()
    assert limits.loc["voltage", "value"].to_numpy() == approx(plain.v_pu, abs=1e-6)
    assert limits.loc[("head_kw", "source"), "value"] == approx(plain.head_kva.real, rel=1e-5)
    assert limits.loc[("head_kw", "source"), "margin"] == approx(3000 - plain.head_kva.real, 1e-4)
    assert sorted(limits.loc["unbalance", "value"]) == approx(sorted(plain.unbalance), abs=1e-6)
    ratings = limits.loc[["current", "kva"]]
    assert sorted(ratings["value"] / ratings["high"]) == approx(sorted(plain.loading), abs=1e-4)


def test_a_run_with_a_limit_unmet_is_not_called_within_limits(rated):
    results, plain = rated
    summary = results.summary
    unmet = (plain.loading > 1.001).sum() + (plain.unbalance > 0.015 * 1.001).sum() + 1
    assert (summary["nodes_outside"], summary["limits_outside"]) == (0, unmet)
    assert summary["within_limits"] is False
    assert verdict(summary).endswith("limits other than voltage are not met.")
    assert "head_kw" in {row["kind"] for row in summary["outside_limits"]}
    assert "unbalance at " in describe(summary)


def test_loading_losses_and_the_bill(rated):
    results, plain = rated
    engine = Engine(RATED)
    engine.solve()
    branches = results.branches_frame()
    for name, row in branches[branches.index.str.startswith("line.")].iterrows():
        element = engine.element(name)
        amps = max(element.CurrentsMagAng()[::2])
        assert row["loading"] == approx(amps / element.NormalAmps(), abs=1e-4)
        assert row["losses_kw"] == approx(element.Losses()[0] / 1e3, abs=1e-2)
    assert branches.loc["line.650632", "rating_assumed"]
    assert not branches.loc["transformer.xfm1", "rating_assumed"]
    energy, losses = 0.1 * plain.head_kva.real, 0.3 * plain.losses_kw
    expected = {"quadratic": 0, "energy": energy, "losses": losses, "total": energy + losses}
    assert results.bill == approx(expected, rel=1e-4)
    assert results.cost == results.rounds_frame()["cost"].iloc[-1] == approx(plain.cost, rel=1e-4)
    positions = pd.read_csv(results.folder / "positions.csv", index_col="element")["position"]
    assert positions["transformer.reg1"] == approx(engine.number("transformer.reg1", "tap"))
    assert positions["capacitor.cap1"] == 1


def test_a_days_bill_and_its_limits_step_by_step(tmp_path):
    results = run(DAY, tmp_path / "day")
    head_kw = np.array([step.head_kva.real for step in replay(Case(DAY, results.nodes), [{}] * 4)])
    energy, demand = 6 * head_kw @ DAY["cost"]["energy_price"], 2 * head_kw.max()
    assert (results.bill["energy"], results.bill["demand"]) == approx((energy, demand), rel=1e-5)
    assert 6 * results.costs_frame().to_numpy().sum() == approx(results.bill["total"])
    history = results.limit_history_frame()
    assert history["value"]["head_kw:source"].to_numpy() == approx(head_kw, rel=1e-5)
    assert results.summary["totals"]["steps_outside"] == 1
    assert results.summary["outside_limits"][0]["time_s"] == 12 * 3600
    highest = results.loading_frame().max()
    assert highest.to_numpy() == approx(results.branches_frame()["loading_max"].to_numpy())
    row = compare([results.folder]).loc["day"]
    assert (row["bill"], row["bill_demand"]) == approx((energy + demand, demand), rel=1e-5)
    assert (row["limits_outside"], row["peak_kw"]) == approx((1, head_kw.max()), rel=1e-5)
    page = (results.folder / "report.html").read_text(encoding="utf-8")
    assert '<header class="poor">' in page
    assert "<dt>Bill</dt>" in page


def test_a_four_wire_feeder_keeps_its_voltages_to_ground():
    scenario = {"feeder": {"name": "street"}, "control": {"method": "none"}}
    results, engine = run(scenario), Engine(scenario)
    engine.solve()
    volts, bases = engine.volts(), engine.base_volts()
    nodes = results.nodes_frame().dropna(subset="v_neutral_pu")
    assert len(nodes) > 9
    for node, row in nodes.iterrows():
        phase, neutral = volts[node], volts[f"{row['bus']}.4"]
        expected = np.abs([phase - neutral, phase, neutral]) / bases[row["bus"]]
        assert list(row[["v_pu", "v_ground_pu", "v_neutral_pu"]]) == approx(expected, abs=1e-6)
    assert (
        results.summary["neutral"]["v_max"] == results.neutrals_frame()["v_neutral_pu"].max().max()
    )


def test_the_new_totals_and_histories_survive_a_resume(tmp_path, monkeypatch):
    step = ResultWriter.step

    def interrupted(self, record):
        if record.step == 3:
            raise KeyboardInterrupt
        step(self, record)

    with monkeypatch.context() as patch, pytest.raises(RunError):
        patch.setattr(ResultWriter, "step", interrupted)
        run(DAY, tmp_path / "broken")
    resumed, whole = run(DAY, tmp_path / "broken", resume=True), run(DAY, tmp_path / "whole")
    assert resumed.bill == approx(whole.bill, rel=1e-8)
    for key in ("outside_limits", "loading", "peak_kw"):
        assert resumed.summary[key] == whole.summary[key]
    for name in ("costs_frame", "limit_history_frame", "branches_frame", "positions_frame"):
        pd.testing.assert_frame_equal(getattr(resumed, name)(), getattr(whole, name)())


def test_a_new_scenarios_inverters_spend_kvar_before_they_curtail(tmp_path):
    write_template("street", tmp_path / "street.toml", force=False)
    overrides = {"limits.v_max": 1.08, "regions.count": 1}
    results = run(tmp_path / "street.toml", overrides=overrides)
    assert results.scenario["feeder"]["controls"] == "optimal"
    assert (results.summary["before"]["v_max"] > 1.09, results.status) == (True, "converged")
    pv = results.devices_frame().filter(like="pvsystem.", axis=0)
    curtailed = pv[pv["p_preferred_kw"] - pv["p_kw"] > 0.05]
    assert abs(pv["q_kvar"]).sum() > 5
    at_rating = np.hypot(curtailed["p_kw"], curtailed["q_kvar"]) / curtailed["p_preferred_kw"]
    assert at_rating.to_numpy() == approx(1.1, rel=0.01)
