"""Problems that mislead a local or a badly scaled method, and limits that cannot all be met."""

import numpy as np
import pytest
from pytest import approx
from scipy.optimize import brentq

from hard_cases import FARM, LOOP, far_apart_weights, master_of
from harness import simulate
from oracle import Plain
from voltfed_runner import run


def test_past_the_peak_of_the_voltage_curve_it_still_curtails(tmp_path):
    master = master_of(tmp_path, FARM)
    log = simulate(master, devices=[{"match": "pvsystem.*", "power_factor": 1.0}])
    plain = Plain(master).hold(log.info.devices)

    def excess_pu(p_kw):
        return plain.solve(log.info.nodes, np.array([[p_kw, 0.0]])).max() - 1.05

    assert excess_pu(20_000) < excess_pu(19_000), "it is not past the peak"
    assert log.status == "converged"
    assert log.last.setpoints[0, 0] == approx(brentq(excess_pu, 0, 8000), rel=1e-3)


def test_a_regulator_in_a_loop_gets_its_best_tap(tmp_path):
    master = master_of(tmp_path, LOOP)
    held = [
        simulate(master, feeder__controls="off", feeder__commands=[f"transformer.r.tap={tap}"])
        for tap in 1 + 0.00625 * np.arange(-3, 4)
    ]
    log = simulate(master, feeder__controls="optimal")
    assert log.status == "converged"
    assert log.last.cost < 1.001 * min(each.last.cost for each in held)


def test_weights_that_lie_far_apart_do_not_hide_a_solution():
    log = simulate(far_apart_weights())
    assert log.status == "converged"
    assert not log.last.limits.outside.any()


def test_one_impossible_limit_does_not_block_the_others():
    """The regulators are held where they put their own buses above v_max."""
    feeder = {"name": "ieee13", "controls": "frozen", "load_scale": 1.45}
    results = run({"feeder": feeder, "limits": {"unbalance": 0.021}})
    assert results.status == "infeasible"
    assert results.rounds_frame()["v_min"].iloc[0] < 0.935 < 0.945 < results.v_pu.min()
    assert "v_max" in str(results.summary["explanation"])


EXPORTING_VARS = {
    "feeder__pv": [{"bus": "675", "kw": 500, "kva_ratio": 8}],
    "devices": [{"match": "pvsystem.*"}],
    "limits": {"v_min": 0.9, "head_kvar": [5000, 5000]},
    "feeder__load_scale": 0.7,
}


def test_the_import_gives_way_before_the_voltages():
    log = simulate("ieee13", **EXPORTING_VARS)
    assert log.status == "infeasible"
    assert log.last.v_pu.min() == approx(0.9, abs=1e-4)
    assert log.last.limits.outside.all()


def test_the_voltages_give_way_where_they_are_soft():
    log = simulate("ieee13", **EXPORTING_VARS, limits__soft=["voltage"])
    assert log.status == "infeasible"
    assert log.last.v_pu.min() < 0.89
    assert not log.last.limits.outside.any()


def planned(**changes):
    return simulate(
        "ieee13",
        feeder__load_scale=0.4,
        feeder__storage=[{"bus": "692", "kw": 150, "kwh": 600, "charge": 0.9}],
        devices=[{"match": "storage.*", "weight": 0, "wear": 0.01}],
        cost__energy_price=[0.25, 0.0, 0.02, -0.04],
        control__horizon="8h",
        time={"duration": "8h", "step": "2h"},
        **changes,
    )


def test_a_plan_through_an_outage_does_not_depend_on_the_regions():
    events = [
        {"at": at, "action": action, "match": "line.632645"}
        for at, action in (("2h", "open"), ("4h", "close"))
    ]
    whole, divided = (planned(events=events, regions__count=count) for count in (0, 2))
    assert [step.cost for step in divided.steps] == approx(
        [step.cost for step in whole.steps], rel=1e-4, abs=1e-2
    )


@pytest.fixture(scope="module")
def ideal():
    return planned()


@pytest.mark.parametrize("fault", [{"loss": 0.25}, {"jitter": "2s"}, {"delay": "1s"}])
def test_a_plan_over_imperfect_links_saves_as_much(fault, ideal):
    log = planned(links={"seed": 3, "faults": [fault]})
    assert [step.status for step in log.steps] == ["converged"] * 4
    assert sum(s.cost for s in log.steps) == approx(sum(s.cost for s in ideal.steps), rel=1e-3)


def test_the_name_of_a_users_cost_changes_nothing(tmp_path):
    (tmp_path / "gentle.py").write_text(
        "from voltfed.problem import Cost, Term\n"
        "class Gentle(Cost):\n"
        "    def __init__(self, name):\n"
        "        self.name = name\n"
        "    def term(self, point):\n"
        "        return Term(self.name, squared=point.p_kw * 0.05)\n"
    )
    free, *named = (
        [step.energy_kwh[0] for step in planned(cost__own=own).steps]
        for own in (
            [],
            *(
                [{"kind": f"{tmp_path}/gentle.py:Gentle", "options": {"name": name}}]
                for name in ("gentle", "demand", "energy")
            ),
        )
    )
    assert named[0] != approx(free, rel=0.05)
    assert named[1:] == [approx(named[0], rel=1e-6)] * 2
