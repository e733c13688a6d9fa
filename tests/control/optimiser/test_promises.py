"""What the optimiser keeps to, however the controllers are arranged and whatever it is asked."""

from functools import cache

import numpy as np
import pytest
from pytest import approx

from federation_support import NO_REPORT, assert_same_results
from harness import simulate, study_of
from oracle import Plain
from voltfed.errors import InputError
from voltfed_runner import run
from voltfed_runner.feeders.bundled import bundled_feeders

AMPS = 440
PROBLEM = {
    "limits": {
        "ratings": [{"match": "line.650632", "amps": AMPS}],
        "unbalance": 0.015,
        "head_kvar": [0, 1300],
    },
    "cost": {"energy_price": 2.0, "loss_price": 5.0},
}
NESTED = {"regions": {"roots": ["632", "671", "684"], "depth": 3}}
"""rc1 holds rc2, which holds rc3."""
LOSSY = [{"loss": 0.2}]


@cache
def undivided():
    return simulate("ieee13", regions__count=0, **PROBLEM).last


@pytest.mark.parametrize(
    "regions", [*({"count": 2, "depth": depth} for depth in (1, 2, 3)), NESTED["regions"]]
)
def test_the_answer_does_not_depend_on_the_depth(regions):
    log, expected = simulate("ieee13", regions=regions, **PROBLEM), undivided()
    assert max(area.depth for area, _ in log.study.areas) == regions["depth"]
    assert (log.status, len(log.rounds)) == ("converged", expected.rounds)
    assert log.last.cost == approx(expected.cost, rel=1e-6)
    assert log.last.setpoints == approx(expected.setpoints, abs=0.01)


def test_a_nested_federation_repeats_the_run_in_process(tmp_path):
    overrides = NO_REPORT | PROBLEM | NESTED | {"federation.processes": 2}
    for name in ("here", "federated"):
        results = run("ieee13", tmp_path / name, overrides=overrides, in_process=name == "here")
        assert results.cost == approx(undivided().cost, rel=1e-6)
    assert_same_results(tmp_path / "federated", tmp_path / "here")


@pytest.mark.parametrize(
    "links",
    [
        {"faults": LOSSY},
        {
            "faults": [{"match": m, "outages": [["2.2s", "20s"]]} for m in ("rc2>*", "*>rc2")],
            "timeout": "5s",
        },
    ],
    ids=["loss", "outage in the middle"],
)
def test_nested_regions_reach_the_optimum_over_imperfect_links(links):
    log = simulate("ieee13", links=links, **PROBLEM, **NESTED)
    assert log.status == "converged"
    assert log.last.cost == approx(undivided().cost, rel=1e-4)
    assert log.violations[-1] < 1e-4
    assert not log.last.limits.outside.any()


def test_the_links_of_nested_regions_follow_the_nesting():
    def lag(match):
        links = {"faults": [{"match": match, "delay": "2s"}]}
        return study_of("ieee13", links=links, **NESTED).settings.lag_rounds

    assert lag("*") == 1 + 2 * 8  # Four hops up from the grid through rc3, and four down.
    assert lag("rc3>rc2") == 1 + 2
    with pytest.raises(InputError, match=r"no link .* matches 'rc3>cc'"):
        lag("rc3>cc")


def test_a_rating_is_held_where_there_are_no_meters():
    log = simulate("ieee13", meters__nodes=["611"], **PROBLEM)
    plain = Plain(bundled_feeders()["ieee13"], ["batchedit regcontrol..* enabled=no"])
    plain.hold(log.info.devices).solve([], log.last.setpoints)
    plain.dss.Circuit.SetActiveElement("line.650632")
    assert max(plain.dss.CktElement.CurrentsMagAng()[::2]) == approx(AMPS, rel=1e-3)
    assert log.last.cost == approx(undivided().cost, rel=1e-4)


@pytest.mark.parametrize(
    ("limit", "left"),
    [
        ({"v_min": 1.02}, 0.3),
        ({"ratings": [{"match": "line.650632", "amps": 50}]}, 0.2),
        ({"ratings": [{"match": "transformer.xfm1", "kva": 20}]}, 0.3),
        ({"unbalance": 1e-4}, 0.1),
        ({"head_kw": [0, 300]}, 0.25),
        ({"head_kvar": [3000, 4000]}, 1.0),  # Shedding would only lower it.
    ],
    ids=["voltage", "current", "kva", "unbalance", "head_kw", "head_kvar"],
)
def test_an_impossible_limit_ends_no_worse_than_no_control(limit, left):
    """`left` is the most of the uncontrolled violation that may remain; loads shed up to 70%."""

    def worst(log):
        return max(log.violations[-1], -log.last.limits.margin.min() if log.last.limits else 0)

    options = {"limits": {"v_min": 0.8, "v_max": 1.1} | limit, "feeder__constant_power": True}
    log, none = (simulate("ieee13", control__method=m, **options) for m in ("newton", "none"))
    assert log.status == "infeasible"
    assert len(log.rounds) <= 8
    assert 0 < worst(log) <= left * worst(none) * (1 + 1e-3)  # A limit's own tolerance.


RIPPLE = {
    "feeder__commands": [
        "new loadshape.ripple npts=4 minterval=15 mult=[1 0.99 1 0.99]",
        "batchedit load..* yearly=ripple",
    ],
    "feeder__constant_power": True,
    "time": {"duration": "1h", "step": "15min"},
}


def moves(log):
    """By load step. Every step of every round counts, so a move that is undone counts twice."""
    return [step.tap_operations + step.capacitor_operations for step in log.steps]


@pytest.mark.parametrize(
    "options",
    [{}, {"meters__noise_pu": 2e-4}, {"links__faults": LOSSY}],
    ids=["ideal", "noisy", "lossy"],
)
def test_taps_do_not_hunt(options):
    start = simulate("ieee13", feeder__controls="active", control__method="none", **RIPPLE).steps[0]
    log = simulate("ieee13", feeder__controls="optimal", **RIPPLE, **options)
    away = abs(log.last.positions - start.positions)
    is_tap = np.char.startswith(list(log.study.plant.all_positions()), "transformer.")
    assert [step.status for step in log.steps] == ["converged"] * 4
    assert moves(log) == [round(away @ np.where(is_tap, 1 / 0.00625, 1)), 0, 0, 0]
    assert sum(moves(log)) > 0


def test_taps_keep_to_their_daily_moves_over_lossy_links():
    devices = [{"match": "load.*"}, {"match": "regcontrol.reg3", "max_daily_moves": 2}]
    log = simulate("ieee13", devices=devices, links__faults=LOSSY, **RIPPLE)
    assert moves(log) == [2, 0, 0, 0]
    assert log.violations[-1] < 1e-4
