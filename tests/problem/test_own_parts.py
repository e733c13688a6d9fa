"""A user's own limit, cost and device kind, each replayed in plain OpenDSS."""

import shutil

import numpy as np
import pytest
from pytest import approx
from scipy.optimize import minimize

from federation_support import NO_REPORT, finish, helics_run, started
from harness import simulate
from oracle import Plain
from support import ROOT
from voltfed.errors import InputError
from voltfed_runner import build, load_results, run
from voltfed_runner.feeders.bundled import bundled_feeders

EXAMPLE = ROOT / "examples/own_limit"
PARTS = '''
import numpy as np
from voltfed.control import DeviceKind
from voltfed.problem import Bounds, Cost, Limit, Term

class Heating(Cost):
    """The square of each span's neutral current."""
    def __init__(self, weight):
        self.weight = weight
    def term(self, point):
        own = point.conductors
        which = [own.of(name)[3] for name in own.branches if name.startswith("line.span")]
        return Term("heating", squared=point.current_a(np.array(which, int)) * self.weight**0.5)

class Paid(DeviceKind):
    """A load that earns 40 for each kW that it sheds, so that it is cheapest at 20 kW shed."""
    def cost(self, setpoints, state):
        shed = setpoints - state.preferred
        return (state.weight * shed**2).sum(axis=1) - 40 * shed[:, 0]
    def respond(self, price, anchor, damping, state):
        pull = 2 * (state.weight * state.preferred + damping * anchor) - price + [40, 0]
        return np.clip(pull / (2 * (state.weight + damping)), state.low, state.high)

class Formula(Limit, Cost):
    def __init__(self, text):
        self.text = text
    def bounds(self, point):
        v = point.voltage_pu(np.arange(2))
        return eval(self.text)
    term = bounds

class Broken(Limit):
    def bounds(self, point):
        return point.current_kiloamps
'''


@pytest.fixture(scope="module")
def parts(tmp_path_factory):
    path = tmp_path_factory.mktemp("own") / "parts.py"
    path.write_text(PARTS)
    return path


def street(devices):
    return Plain(bundled_feeders()["street"], ["set loadmult=0.3"]).hold(devices)


def neutral_amps(plain, setpoints):
    """At the sending end of each line, by the limit's name."""
    plain.solve([], setpoints)
    element, amps = plain.dss.CktElement, {}
    for line in plain.dss.Lines:
        name = f"line.{line.Name()}@{line.Bus1().partition('.')[0]}.4"
        amps[name] = element.CurrentsMagAng()[2 * (element.NumConductors() - 1)]
    return amps


def check_neutrals(results):
    assert results.status == "converged"
    assert results.rounds <= 8
    amps = neutral_amps(street(results.devices), np.column_stack([results.p_kw, results.q_kvar]))
    assert max(amps.values()) == approx(60, rel=1e-3)
    assert results.limits_frame().loc["neutral", "value"].to_dict() == approx(amps, abs=1e-3)


@pytest.fixture(scope="module")
def example():
    return run(EXAMPLE / "scenario.toml", overrides=NO_REPORT)


def test_the_example_holds_the_neutral_current(example):
    check_neutrals(example)
    plain = Plain(bundled_feeders()["street"], ["set loadmult=0.3"]).hold([])
    assert max(neutral_amps(plain, []).values()) > 100


def test_its_duals_are_the_slope_of_the_cost(example):
    eased = simulate(EXAMPLE / "scenario.toml", limits__own__0__options__amps=60.2).last.cost
    duals = example.limits_frame().loc["neutral", "dual"]
    assert (example.cost - eased) / 0.2 == approx(duals.sum(), rel=0.01)


def test_a_built_folder_takes_the_limit_with_it(example, tmp_path):
    shutil.copytree(EXAMPLE, tmp_path / "source")
    overrides = NO_REPORT | {"regions.count": 0}
    build(tmp_path / "source/scenario.toml", tmp_path / "built", overrides=overrides)
    shutil.rmtree(tmp_path / "source")
    moved = (tmp_path / "built").rename(tmp_path / "moved")
    with started(helics_run(moved)) as process:
        status, output = finish(process)
    assert status == 0, output
    check_neutrals(load_results(moved))
    assert load_results(moved).cost == approx(example.cost, rel=1e-5)


def test_a_users_cost_reaches_the_optimum_that_slsqp_finds(parts):
    overrides = NO_REPORT | {
        "limits": {"v_min": 0.8, "v_max": 1.2},
        "devices": [{"match": "pvsystem.roof1[47]"}],
        "cost.own": [{"kind": f"{parts}:Heating", "options": {"weight": 1e-3}}],
    }
    results = run(EXAMPLE / "scenario.toml", overrides=overrides)
    plain, available = street(results.devices), np.array([7, 0, 7, 0])

    def heating(x):
        amps = neutral_amps(plain, x.reshape(-1, 2))
        return 1e-3 * sum(value**2 for name, value in amps.items() if "span" in name)

    best = minimize(
        lambda x: heating(x) + ((x - available) ** 2).sum(),
        available - 1.0,
        method="SLSQP",
        bounds=[(0, 7), (-3, 3)] * 2,
        options={"eps": 1e-5},
    )
    ours = np.column_stack([results.p_kw, results.q_kvar]).ravel()
    assert results.status == "converged"
    assert results.cost == approx(best.fun, rel=1e-3)
    assert ours == approx(best.x, abs=0.05)
    assert results.bill["heating"] == approx(heating(ours), rel=1e-5)


@pytest.mark.parametrize("method", ["newton", "primal-dual"])
def test_a_kind_goes_to_its_cheapest_point_where_no_limit_binds(parts, method):
    devices = [{"match": "load.675[ac]", "kind": f"{parts}:Paid"}]
    log = simulate("ieee13", limits__v_min=0.8, devices=devices, control__method=method)
    assert log.status == "converged"
    assert log.violations.max() < -0.01
    assert log.last.setpoints - log.last.preferred == approx(np.array([[20, 0]] * 2), abs=0.05)
    assert log.last.cost == approx(-800, rel=1e-4)


@pytest.mark.parametrize(
    ("part", "message"),
    [
        ({"kind": "Absent"}, r"limits.own\[0\].kind: cannot load the limit .*Absent"),
        ({"kind": "Paid"}, "is not a subclass of voltfed.problem.Limit"),
        ({"kind": "Heating", "options": {"wait": 1}}, "unexpected keyword argument 'wait'"),
        ({"kind": "Broken"}, r"Broken. failed at line \d+, in area cc.*current_kiloamps"),
    ],
)
def test_a_mistake_in_a_users_limit_is_named(parts, part, message):
    with pytest.raises(InputError, match=message):
        simulate("ieee13", limits__own=[part | {"kind": f"{parts}:{part['kind']}"}])


@pytest.mark.parametrize(
    ("key", "text", "message"),
    [
        ("limits", "v", "must return a voltfed.problem.Bounds"),
        ("limits", "Bounds('x', ('a',), v, 2)", "2 values for 1 names"),
        ("limits", "Bounds('x', ('a', 'b'), v.value, 2)", "not a plain ndarray"),
        ("limits", "Bounds('x', ('a', 'b'), v, [1, 2, 3])", "3 values of high"),
        ("limits", "Bounds('x', ('a', 'b'), v, 2, 1)", "a phasor takes high alone"),
        ("limits", "Bounds('x', ('a', 'b'), abs(v), 1, 2)", "not above high"),
        ("cost", "Term('x', linear=3.0)", "linear must be a formula"),
        ("cost", "Term('x', positive=v)", "positive must be real"),
    ],
)
def test_an_answer_that_makes_no_sense_is_named(parts, key, text, message):
    own = [{"kind": f"{parts}:Formula", "options": {"text": text}}]
    with pytest.raises(InputError, match=f"Formula.*{message}"):
        simulate("ieee13", **{f"{key}.own": own})
