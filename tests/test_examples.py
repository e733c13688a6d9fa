"""The examples of outside signals and of swapped parts, each against something independent."""

import json
import re
import runpy
import shutil

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy.optimize import minimize

from federation_support import NO_REPORT, finish, helics_run, started
from harness import study_of
from signals_support import IEEE13, Reference
from support import ROOT
from voltfed.errors import InputError
from voltfed.parties.roles import controller_for
from voltfed_runner import api, load_results

EXAMPLES = ROOT / "examples"
CONSTANT_POWER = "batchedit load..* model=1 vminpu=0.3 vlowpu=0.3 vmaxpu=10"


def federated(scenario, out, overrides=None):
    return api.run(
        EXAMPLES / scenario, out, overrides=NO_REPORT | (overrides or {}), in_process=False
    )


def set_loads(names, p_kw, q_kvar):
    """OpenDSS commands that give loads these injections."""
    return [f"edit {n} kw={-p} kvar={-q}" for n, p, q in zip(names, p_kw, q_kvar, strict=True)]


@pytest.mark.slow
def test_two_controlled_feeders_and_pandapower_settle_on_one_solution(tmp_path):
    pandapower = pytest.importorskip("pandapower", reason="it needs the examples extra")
    feeders = [federated("transmission/north.toml", tmp_path), load_results(tmp_path / "south")]
    net = runpy.run_path(EXAMPLES / "transmission/transmission.py")["build_grid"]()
    net.line.loc[0, "in_service"] = False
    steps = [feeder.steps_frame() for feeder in feeders]
    net.load.p_mw = [4 * frame.head_kw.iloc[-1] / 1e3 for frame in steps]
    net.load.q_mvar = [4 * frame.head_kvar.iloc[-1] / 1e3 for frame in steps]
    pandapower.runpp(net, numba=False)
    for feeder, frame, v_pu in zip(feeders, steps, net.res_bus.vm_pu[1:], strict=True):
        assert list(frame.status) == ["converged"] * 2
        assert frame.cost.iloc[1] > 1.5 * frame.cost.iloc[0]
        loads = set_loads(feeder.devices, feeder.p_kw, feeder.q_kvar)
        expected = Reference(CONSTANT_POWER, f"vsource.source.pu={v_pu}", *loads).v_pu
        assert feeder.v_pu == approx([expected[node] for node in feeder.nodes], abs=1e-5)
        assert feeder.v_pu.min() == approx(0.95, abs=1e-4)
    assert len(pd.read_csv(tmp_path / "transmission/buses.csv")) == 80


def test_a_transmission_grid_asks_for_a_point_that_was_offered_and_gets_it(tmp_path):
    pytest.importorskip("pandapower")
    steps = federated("transmission/dispatch.toml", tmp_path).steps_frame()
    asked = re.findall(r"for (\S+) kW and (\S+) kvar", (tmp_path / "transmission.log").read_text())
    assert steps[["head_kw", "head_kvar"]].to_numpy() == approx(np.array(asked, float), abs=2)
    assert list(steps.status) == ["converged"] * 2
    assert (steps.head_kw < 2500).all()  # It would draw over 3,000 kW.


def test_the_gymnasium_agent_earns_less_than_the_optimiser():
    pytest.importorskip("gymnasium")
    earned, best = runpy.run_path(str(EXAMPLES / "gym/agent.py"))["main"]()
    assert earned < best < 0


def test_a_stock_recorder_keeps_the_duals_by_name(tmp_path, monkeypatch, capsys):
    results = federated("duals/scenario.toml", tmp_path)
    monkeypatch.setattr("sys.argv", ["plot.py", str(tmp_path)])
    runpy.run_path(str(EXAMPLES / "duals/plot.py"))
    printed = dict(line.rsplit(": ", 1) for line in capsys.readouterr().out.splitlines())
    expected = results.prices_frame().loc["671.1", "price_kw"]
    assert float(printed["Price of a kW at the root, at 671.1"]) == approx(expected, rel=1e-3)
    assert float(printed["Weighted sum of duals, at 671.1"]) < 0 < expected
    assert (tmp_path / "duals.png").stat().st_size > 10_000


def test_a_stock_player_drives_the_loads(tmp_path):
    results = federated("player/scenario.toml", tmp_path)
    preferred = -results.setpoints_frame()["p_preferred_kw"]
    assert list(preferred["load.675a"]) == approx([200, 485, 600])
    assert list(preferred["load.675b"]) == approx([60, 60, 60])
    assert list(preferred["load.671"]) == approx([0.4 * 1155, 0.9 * 1155, 1155])
    steps = results.steps_frame()
    assert list(steps.status) == ["converged"] * 3
    assert steps.v_first_min.iloc[0] > 0.95  # the first round has the player's light load
    assert list(steps.v_min.iloc[1:]) == approx([0.95, 0.95], abs=1e-4)


def test_a_controller_that_knows_only_helics_holds_the_limit(tmp_path):
    source = (EXAMPLES / "own_controller/controller.py").read_text()
    imports = [line for line in source.splitlines() if line.startswith(("import", "from"))]
    assert imports == ["import json", "import sys", "import helics"]
    results = federated("own_controller/scenario.toml", tmp_path)
    assert (results.status, results.rounds) == ("completed", 40)
    assert results.summary["method"] == "external"
    assert list(results.steps_frame().v_min) == approx([0.95, 0.95], abs=1e-6)
    expected = Reference(CONSTANT_POWER, *set_loads(results.devices, results.p_kw, results.q_kvar))
    assert min(expected.v_pu.values()) == approx(0.95, abs=1e-6)


def test_our_controllers_find_the_same_optimum_on_a_users_grid(tmp_path):
    scenario = EXAMPLES / "own_grid/scenario.toml"
    study = api.prepare(scenario, tmp_path, None, force=False, resume=False)
    api.execute(study, tmp_path, in_process=False, resume=False)
    found = json.loads((tmp_path / "grid/result.json").read_text())
    ours = api.run(scenario)
    assert (found["status"], ours.status) == ("converged", "converged")
    assert ours.cost > 1000
    setpoints = np.array([found["setpoints"][name] for name in ours.devices])
    assert setpoints == approx(np.column_stack([ours.p_kw, ours.q_kvar]), abs=0.05)
    assert [found["v_pu"][node] for node in ours.nodes] == approx(ours.v_pu, abs=1e-6)


def test_only_the_improved_gradient_needs_the_flows():
    for gradient in ("exact", "linear", "improved"):
        for spec in study_of("ieee13", control__gradient=gradient).controllers:
            optional = {
                t.key.rpartition("/")[2] for t in controller_for(spec).subscribes if t.optional
            }
            assert {"voltages", "devices", "conditions"}.isdisjoint(optional)
            assert ("flows" in optional) == (gradient != "improved")


def optimum(master, names, fixed_factor):
    """SLSQP over OpenDSS, with the kinds' set and cost written out anew: the cost, and (D, 2).

    The loads marked in `fixed_factor` have the new set, and the others the new cost.
    """
    reference = Reference(CONSTANT_POWER, master=master)
    loads, nominal = reference.dss.Loads, []
    for name in names:
        loads.Name(name.partition(".")[2])
        nominal.append((loads.kW(), loads.kvar()))
    nominal, count = np.array(nominal), len(names)
    size = count + (~fixed_factor).sum()

    def shed(shares):
        q = shares[:count].copy()
        q[~fixed_factor] = shares[count:]
        return nominal * np.column_stack([shares[:count], q])

    def cost(shares):
        return (shed(shares) ** 2 + np.c_[~fixed_factor] * shed(shares) ** 3 / 50).sum()

    def margins(shares):
        reference.run(*set_loads(names, *(shed(shares) - nominal).T))
        return 100 * (np.array(list(reference.v_pu.values())) - 0.95)

    start = np.full(size, 0.2)
    found = minimize(
        lambda shares: cost(shares) / cost(start),
        start,
        method="SLSQP",
        bounds=[(0, 0.7)] * size,
        constraints={"type": "ineq", "fun": margins},
        options={"eps": 1e-5, "ftol": 1e-6, "maxiter": 200},
    )
    assert found.success, found.message
    return cost(found.x), shed(found.x) - nominal


def assert_optimal(results, cost, setpoints):
    print(f"{results.rounds} rounds: {results.cost:,.1f} kW^2; SLSQP {cost:,.1f}")
    assert results.status == "converged"
    assert results.cost == approx(cost, rel=2e-3)
    assert np.column_stack([results.p_kw, results.q_kvar]) == approx(setpoints, abs=0.5)


@pytest.mark.parametrize("kind", ["FixedPowerFactor", "Discomfort"])
def test_both_methods_reach_the_optimum_of_a_new_set_and_of_a_new_cost(kind):
    """On the short line, since primal-dual takes thousands of rounds with these on IEEE 13."""
    line = EXAMPLES / "own_grid/scenario.toml"
    built_in = api.run(line)
    fixed_factor = np.full(len(built_in.devices), kind == "FixedPowerFactor")
    cost, setpoints = optimum(line.with_name("feeder.dss"), built_in.devices, fixed_factor)
    assert cost > 1.1 * built_in.cost
    for method in ("newton", "primal-dual"):
        overrides = {"control.method": method, "devices.0.kind": f"../device_kind/kinds.py:{kind}"}
        assert_optimal(api.run(line, overrides=overrides), cost, setpoints)


@pytest.mark.slow
def test_a_folder_with_new_kinds_reaches_the_optimum_after_it_has_moved(tmp_path):
    shutil.copytree(EXAMPLES / "device_kind", tmp_path / "source")
    scenario = tmp_path / "source/scenario.toml"
    api.build(scenario, tmp_path / "built", overrides=NO_REPORT)
    shutil.rmtree(tmp_path / "source")
    moved = (tmp_path / "built").rename(tmp_path / "moved")
    with started(helics_run(moved)) as process:
        status, output = finish(process)
    assert status == 0, output
    results = load_results(moved)
    fixed_factor = np.array([name.startswith("load.675") for name in results.devices])
    assert_optimal(results, *optimum(IEEE13, results.devices, fixed_factor))


def test_a_new_cost_without_its_response_is_refused(tmp_path):
    (tmp_path / "half.py").write_text(
        "from voltfed.control import DeviceKind\n"
        "class Half(DeviceKind):\n"
        "    def cost(self, setpoints, state): return abs(setpoints - state.preferred).sum(1)\n"
    )
    with pytest.raises(InputError, match="needs its own respond"):
        api.run("ieee13", overrides={"devices.0.kind": f"{tmp_path / 'half.py'}:Half"})
