"""The OEDISI component against the example's mock feeder, with JSON between them but no broker."""

import importlib.util
import json
import runpy

import numpy as np
import pytest
from scipy.optimize import minimize

from support import ROOT

pytest.importorskip("oedisi")

from oedisi.componentframework.basic_component import ComponentDescription
from oedisi.types.data_types import CommandList, MeasurementArray

from voltfed.bridges.oedisi import DEFINITION, run_component
from voltfed.bridges.oedisi import config as files
from voltfed.bridges.oedisi.federate import OUTPUTS
from voltfed.bridges.oedisi.grid import control
from voltfed.bridges.oedisi.messages import read_power_flow, read_topology
from voltfed.bridges.oedisi.model import Model
from voltfed.errors import InputError, MessageError
from voltfed.verdict import Verdict

MockFeeder = runpy.run_path(str(ROOT / "examples/oedisi/mock_feeder/feeder.py"))["MockFeeder"]
UNITS = {
    "a": "bus1=675 phases=3 kv=4.16 pmpp=1500 kva=1500",
    "b": "bus1=611.3 phases=1 kv=2.402 pmpp=300 kva=300",
    "c": "bus1=646.2.3 phases=1 conn=delta kv=4.16 pmpp=400 kva=400",
}
SUN = "batchedit pvsystem..* irradiance={}"


def ieee13(steps=((),), extra=(), dense=False):
    """IEEE 13 at light load, with much synthetic PV."""
    commands = [
        "batchedit regcontrol..* enabled=no",
        "batchedit transformer.reg.* wdg=2 tap=1",
        "vsource.source.pu=1.03",
        "set loadmult=0.3",
        *(f"new pvsystem.{name} {unit} vmaxpu=1.3" for name, unit in UNITS.items()),
        *extra,
    ]
    return MockFeeder(ROOT / "feeders/ieee13/master.dss", commands, steps, dense)


class Direct:
    """A `Peer` that calls the mock feeder, and notes what OpenDSS has at the end of each step."""

    def __init__(self, feeder):
        self.feeder, self.step, self.commands = feeder, -1, CommandList([])
        self.outcomes, self.v_pu, self.powers = [], [], []

    def topology(self):
        return read_topology(self.feeder.topology)

    def next_step(self):
        self.step += 1
        return self.solve(self.commands) if self.step < len(self.feeder.steps) else None

    def solve(self, commands):
        self.commands = CommandList.model_validate_json(commands.model_dump_json())
        self.feeder.solve(self.step, self.commands)
        return read_power_flow(self.feeder.messages())

    def report(self, outcome):
        self.outcomes.append(outcome)
        self.v_pu.append(abs(self.feeder.volts()) / self.feeder.base_v)
        self.powers.append(np.array([(u.kW(), u.kvar()) for u in self.feeder.dss.PVsystems]))


def run(feeder, **parameters):
    peer = Direct(feeder)
    control(files.StaticInputs(name="voltfed", **parameters), peer)
    return peer


def model_of(feeder, **parameters):
    topology, reading = read_topology(feeder.topology), read_power_flow(feeder.messages())
    return Model(files.StaticInputs(name="voltfed", **parameters), topology, reading), reading


def test_cost_is_that_of_slsqp_over_opendss():
    feeder, kva = ieee13(), np.array([1500.0, 300, 400])
    assert (abs(feeder.volts()) / feeder.base_v).max() > 1.06
    preferred = np.column_stack([kva, 0 * kva]).ravel() / 100
    feeder.dss.Text.Command("set tolerance=1e-11")  # SLSQP takes differences of these solutions.

    def headroom(x):
        for name, rating, (p, q) in zip(UNITS, kva, 100 * x.reshape(-1, 2), strict=True):
            feeder.dss.Text.Command(f"edit pvsystem.{name} kva=1e4 %cutin=0 %cutout=0")
            feeder.dss.Text.Command(f"~ %pmpp={100 * p / rating} kvar={q}")
        feeder.dss.Solution.Solve()
        return 100 * (1.05 - abs(feeder.volts()) / feeder.base_v)

    best = minimize(
        lambda x: ((x - preferred) ** 2).sum(),
        0.9 * preferred,
        method="SLSQP",
        bounds=[bound for s in kva / 100 for bound in ((0, s), (-s, s))],
        constraints=[
            {"type": "ineq", "fun": headroom},
            {"type": "ineq", "fun": lambda x: kva / 100 - np.hypot(*x.reshape(-1, 2).T)},
        ],
        options={"eps": 1e-3, "ftol": 1e-6},
    )
    assert best.success
    peer = run(ieee13(), regions=2)
    cost = ((peer.powers[0].ravel() - 100 * preferred) ** 2).sum()
    assert peer.outcomes[0].verdict == Verdict.CONVERGED
    assert peer.v_pu[0].max() == pytest.approx(1.05, abs=2e-5)
    assert cost == pytest.approx(1e4 * best.fun, rel=5e-3)
    assert peer.outcomes[0].cost == pytest.approx(cost, rel=1e-3)


def test_noisy_meters_at_some_nodes_of_which_one_lies():
    """As from OEDISI's sensor federates."""
    feeder, random = ieee13(), np.random.default_rng(0)
    messages = feeder.messages

    def through_sensors():
        texts = messages()
        parts = {port: json.loads(texts[port]) for port in ("voltages_real", "voltages_imag")}
        ids = [name.lower() for name in parts["voltages_real"]["ids"]]
        kept = [k for k, name in enumerate(ids) if name[:3] not in ("675", "634", "680", "652")]
        gains = np.where(np.array(ids) == "611.3", 0.97, random.normal(1, 1e-3, len(ids)))
        for port, own in parts.items():
            values = (gains * own["values"])[kept].tolist()
            texts[port] = json.dumps(own | {"ids": [ids[k] for k in kept], "values": values})
        return texts

    feeder.messages = through_sensors
    peer, exact = run(feeder, noise_pu=1e-3, roots=["671"]), run(ieee13())
    outcome = peer.outcomes[0]
    assert (outcome.verdict, outcome.bad_meters) == (Verdict.CONVERGED, ("611.3",))
    assert 1.046 < peer.v_pu[0].max() < 1.0505
    assert outcome.v_pu.max() == pytest.approx(peer.v_pu[0].max(), abs=2e-3)
    assert outcome.cost < 1.5 * exact.outcomes[0].cost
    assert "estimates, without the bad meters 611.3" in outcome.describe()


def test_regions_and_the_matrix_form_do_not_change_the_result():
    whole = run(ieee13(), regions=0).powers[0]
    assert run(ieee13(dense=True), roots=[671, "645"]).powers[0] == pytest.approx(whole, abs=0.05)


def test_units_are_released_when_the_limit_lets_go():
    steps = [[], [SUN.format(0.6), "vsource.source.pu=1"], [SUN.format(1)], [SUN.format(0)]]
    peer = run(ieee13(steps))
    assert peer.outcomes[0].curtailed_kw > 1
    for powers, sun in zip(peer.powers[1:], (0.6, 1, 0), strict=True):
        assert powers == pytest.approx(sun * np.array([[1500, 0], [300, 0], [400, 0]]), abs=1e-3)
    assert [outcome.rounds for outcome in peer.outcomes[2:]] == [1, 1]


def test_under_voltage_at_night_is_met_with_vars():
    peer = run(ieee13([[SUN.format(0), "vsource.source.pu=1", "set loadmult=0.8"]]))
    assert peer.v_pu[0].min() == pytest.approx(0.95, abs=2e-5)
    assert peer.powers[0][:, 1].sum() > 10


@pytest.mark.parametrize(
    ("hidden", "sun", "parameters"),
    [
        ("pvsystem.a.pmpp=2200", 0.65, {}),
        ("edit pvsystem.a kvarmax=20 kvarmaxabs=20", 1, {}),
        ("batchedit pvsystem..* effcurve=lossy", 1, {}),
        ("batchedit pvsystem..* %cutin=95 %cutout=95", 0.9, {"v_max": 1.035}),
        ("edit vsource.source mvasc3=100 mvasc1=100", 1, {}),
        ("pvsystem.a.pmpp=1500", 1, {"kva": {"pvsystem.a": 3000.0}}),
    ],
)
def test_limit_holds_despite_what_no_message_tells(hidden, sun, parameters):
    curve = "new xycurve.lossy npts=2 xarray=[0 2] yarray=[0.93 0.93]"
    peer = run(ieee13([[SUN.format(sun)], []], [curve, hidden]), **parameters)
    for outcome, v_pu in zip(peer.outcomes, peer.v_pu, strict=True):
        assert outcome.verdict == Verdict.CONVERGED
        assert v_pu.max() == pytest.approx(parameters.get("v_max", 1.05), abs=2e-5)


def test_a_limit_out_of_reach_is_reported(caplog):
    peer = run(ieee13(), devices=["PVSystem.b"], v_max=1.04)
    (outcome,) = peer.outcomes
    assert "LIMITS NOT HELD: the devices cannot hold them" in caplog.text
    assert peer.powers[0][[0, 2]] == pytest.approx(np.array([[1500, 0], [400, 0]]))
    status = MeasurementArray.model_validate_json(outcome.status().model_dump_json())
    status = dict(zip(status.ids, status.values, strict=True))
    assert (status["limits_held"], status["verdict"]) == (0, 2)
    assert status["nodes_outside"] == (peer.v_pu[0] > 1.0401).sum()
    violations = outcome.violations()
    expected = dict(zip(peer.feeder.nodes, np.maximum(peer.v_pu[0] - 1.04, 0), strict=True))
    assert dict(zip(violations.ids, violations.values, strict=True)) == pytest.approx(expected)


def test_running_out_of_rounds_is_not_called_infeasible(caplog):
    peer = run(ieee13(extra=["edit pvsystem.a kvarmax=0 kvarmaxabs=0"]), max_rounds=2)
    assert (peer.outcomes[0].rounds, peer.outcomes[0].verdict) == (2, Verdict.RUNNING)
    assert "the rounds ran out" in caplog.text


def test_a_moved_tap_is_noticed_and_the_limit_still_holds(caplog):
    peer = run(ieee13([[], ["batchedit transformer.reg.* wdg=2 tap=1.00625"]]))
    assert "step 1: topology does not account" in caplog.text
    assert peer.v_pu[1].max() == pytest.approx(1.05, abs=2e-5)


@pytest.mark.parametrize(
    ("name", "line_to_line"),
    [("ieee13", lambda bus: False), ("ieee123", lambda bus: bus == "610"), ("ieee37", None)],
)
def test_the_model_balances_and_finds_ungrounded_buses(name, line_to_line):
    bus, kv = {"ieee13": (675, 4.16), "ieee123": (83, 4.16), "ieee37": (741, 4.8)}[name]
    unit = f"new pvsystem.a bus1={bus} kv={kv} conn=delta pmpp=90 kva=90"
    model, reading = model_of(MockFeeder(ROOT / f"feeders/{name}/master.dss", [unit], [[]]))
    assert model.imbalance_kva(reading).max() < 0.1
    line_to_line = line_to_line or (lambda bus: bus != "sourcebus")
    for monitor in model.monitors.names:
        assert (monitor.count(".") == 2) == line_to_line(monitor.partition(".")[0]), monitor


def test_buses_behind_an_open_switch_and_excluded_ones_have_no_limit():
    model, _ = model_of(ieee13(extra=["open line.671692 2"]), exclude=["634", "611.3"])
    buses = {name.partition(".")[0] for name in model.monitors.names}
    assert "671" in buses and not buses & {"692", "675", "634", "611"}
    assert sorted(model.inverters.names) == ["pvsystem.b", "pvsystem.c"]


@pytest.fixture(scope="module")
def feeder():
    return ieee13()


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"devices": ["pvsystem.z"]}, "devices: 'pvsystem.z' matches no PV unit"),
        ({"kva": {"load.671": 5.0}}, "kva: 'load.671' matches no PV unit"),
        ({"exclude": ["999"]}, "exclude: '999' matches no energised node"),
        ({"exclude": ["*"]}, "exclude leaves no energised node"),
        ({"roots": ["671", "684"]}, "static_inputs.json: roots: bus 684 lies below bus 671"),
    ],
)
def test_names_are_checked_against_the_feeder(feeder, parameters, message):
    with pytest.raises(InputError, match=message):
        model_of(feeder, **parameters)


@pytest.mark.parametrize(
    ("port", "spoil", "message"),
    [
        ("voltages_real", lambda m: m["values"].pop(), "has 40 values for 41 ids"),
        ("voltages_real", lambda m: m.update(units="kV"), "is in 'kV', where V"),
        ("voltages_real", lambda m: m.update(time="2020-01-01T00:00:00"), "one is stale"),
        ("voltages_imag", lambda m: m["values"].__setitem__(0, np.nan), "sourcebus.1 is nan"),
        ("voltages_imag", lambda m: m["ids"].__setitem__(5, "X.1"), "has no value for"),
        ("voltages_imag", lambda m: m["ids"].__setitem__(1, m["ids"][0]), "sourcebus.1 twice"),
        ("available_power", lambda m: m.pop("ids"), "not a valid MeasurementArray: ids"),
        ("topology", lambda m: m.update(slack_bus=[]), "no slack_bus"),
        ("topology", lambda m: m.pop("base_voltage_magnitudes"), "no base_voltage_magnitudes"),
        ("topology", lambda m: m["admittance"]["admittance_list"].pop(), "different lengths"),
    ],
)
def test_a_bad_message_is_named(feeder, port, spoil, message):
    texts = {**feeder.messages(), "topology": feeder.topology}
    content = json.loads(texts[port])
    spoil(content)
    texts[port] = json.dumps(content)
    with pytest.raises(MessageError, match=message):
        config = files.StaticInputs(name="voltfed")
        Model(config, read_topology(texts["topology"]), read_power_flow(texts))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{"name": "v", "vmax": 1.04}', "unknown key 'vmax'; did you mean 'v_max'"),
        ('{"name": "v", "v_max": 0.9}', r"v_min \(0.95\) is not below"),
        ('{"name": "v", "v_max": NaN}', "v_max: .*finite"),
        ('{"name": "v", "v_max": 1.04, "v_max": 1.05}', "'v_max' is given twice"),
        ('{"name": "v", "max_rounds": 200}', "max_rounds: .* 95"),
        ('{"name": "v", "regions": 2, "roots": [18]}', "not both"),
        ('{"name": "v",}', "not JSON.*line 1"),
        ('{"name": "v"}', "voltages_real is not linked"),
    ],
)
def test_bad_files_are_refused_before_joining(tmp_path, text, message):
    (tmp_path / "static_inputs.json").write_text(text, encoding="utf-16")
    (tmp_path / "input_mapping.json").write_text('{"topology": "feeder/topology"}')
    with pytest.raises(InputError, match=message):
        run_component(tmp_path)


def test_a_missing_extra_names_its_install_command(monkeypatch, tmp_path):
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    with pytest.raises(InputError, match=r'pip install "\.\[oedisi\]"'):
        run_component(tmp_path)


def test_the_definition_lists_the_federates_ports():
    definition = ComponentDescription.model_validate_json(DEFINITION.read_text())
    assert tuple(port.port_name for port in definition.dynamic_inputs) == files.INPUTS
    assert tuple(port.port_name for port in definition.dynamic_outputs) == OUTPUTS
