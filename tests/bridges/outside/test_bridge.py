"""The bridge without HELICS: what a scenario may declare, the estimator, and the presets' files."""

import json
import re
import tomllib

import numpy as np
import pytest
from pytest import approx

from bridge_support import MAGNITUDES, POWERS
from harness import study_of
from signals_support import Reference
from support import ROOT
from voltfed.bridges.outside.commands import Commands
from voltfed.bridges.outside.estimation import WholeFeeder
from voltfed.bridges.outside.history import Solve
from voltfed.errors import InputError
from voltfed_runner import api
from voltfed_runner.bridge.assembly import write_preset_files
from voltfed_runner.bridge.presets import preset_of
from voltfed_runner.bridge.wiring import wiring_of

PV = {"pv": [{"bus": "675", "kw": 1000}]}
KW = {"quantity": "kw", "key": "p/{name}"}


def source(feeder=None, tables=None, **bridge):
    wired = {} if "preset" in bridge else {"measurements": [MAGNITUDES], "commands": [POWERS]}
    model = {"name": "ieee13", "controls": "off", **(feeder or {})}
    return {"feeder": model, "bridge": wired | bridge, **(tables or {})}


def measuring(quantity, **table):
    return source(measurements=[MAGNITUDES, {"quantity": quantity, "key": "m/{name}", **table}])


def by_key(signals):
    return {signal.key: signal for signal in signals}


@pytest.mark.parametrize(
    ("scenario", "message"),
    [
        (source(measurements=[]), "give a preset, or a [[bridge.measurements]] table"),
        (source(measurements=[{"key": "v/{buss}"}]), "{buss} is neither"),
        (source(measurements=[{"key": "v/{name}"}]), "{name} means nothing here"),
        (source(measurements=[{"key": "{federate}/{node}"}]), "needs bridge.federate"),
        (source(measurements=[{"key": "v", "unit": "kW"}]), "voltage is in pu, V, kV, not 'kW'"),
        (source(measurements=[{"key": "v", "form": "polar"}]), "and angle_unit go together"),
        (source(measurements=[{"key": "v", "match": "6711"}]), "did you mean '671'"),
        (source(measurements=[{"key": "v/{bus}", "type": "double"}]), "share the key v/"),
        (source(measurements=[{"key": "v", "field": "{bus}"}]), "two values share a field"),
        (source(measurements=[MAGNITUDES, {"key": "v", "match": "611"}]), "already measures 611.3"),
        (source(commands=[POWERS, POWERS]), "bridge.commands[0] already publishes set/load/"),
        (source(commands=[POWERS | {"match": "load.6[^1]*"}]), "nothing sends the kW of load."),
        (source(commands=[POWERS | {"match": "671"}]), "did you mean 'load.671'"),
        (source(PV, commands=[KW]), "nothing sends the kvar of pvsystem.675"),
        (source(commands=[POWERS, {"quantity": "tap", "key": "t/{name}"}]), "is no decision"),
        (source({"controls": "optimal"}), "nothing sends the position of"),
        (source(names={"bus9": "x"}), "the model has no bus or element 'bus9'"),
        (source(preset="pydss", files_to="../elsewhere"), "not a folder inside the output"),
        (source(period="1h", max_gap="1min"), "less than the grid's period"),
        (source(tables={"meters": {"nodes": ["671"]}}), "the meters are its measurements"),
        (source(tables={"meters": {"load_error": 0.1}}), "the meters are its measurements"),
        (measuring("current", unit="kW"), "current is in A, kA, not 'kW'"),
        (measuring("current", match="load.671"), "no line or transformer matches 'load.671'"),
        (measuring("charge"), "no storage unit matches"),
        (measuring("switch", match="line.nowhere"), "no switch matches 'line.nowhere'"),
        (measuring("power", key="{name}{phase}"), "its key takes no phase"),
    ],
)
def test_a_bad_table_is_refused_with_its_cause(scenario, message):
    with pytest.raises(InputError, match=re.escape(message)):
        wiring_of(study_of(scenario))


def test_a_bridged_run_is_not_in_process(tmp_path):
    with pytest.raises(InputError, match="leave out --in-process"):
        api.run(source(), tmp_path)


def test_keys_expand_over_the_models_names():
    measurements = [
        {"key": "{federate}/n{BUS}/V{PHASE}", "match": ["rg60", "684"], "unit": "V", "base": 120},
        {"key": "ll/{bus}/{phase}", "match": "671", "unit": "kV", "line_to_line": True},
    ]
    commands = [POWERS | {"key": "{NAME}.{phase}", "sign": -1}]
    names = {"684": "corner", "load.671": "mill"}
    study = study_of(
        source(measurements=measurements, commands=commands, names=names, federate="g")
    )
    wiring = wiring_of(study)
    found = by_key(wiring.measurements)
    assert list(found) == [
        *("g/nRG60/VA", "g/nRG60/VB", "g/nRG60/VC", "g/nCORNER/VA", "g/nCORNER/VC"),
        *("ll/671/ab", "ll/671/bc", "ll/671/ca"),
    ]
    assert 126 * found["g/nRG60/VA"].gain == approx([1.05])
    assert 4.16 * found["ll/671/ca"].gain == approx([1])
    preferred = study.plant.fleet.state.preferred
    sent = Commands(wiring.commands, np.zeros(len(preferred))).changes(
        preferred, preferred, np.zeros(0)
    )
    sent = {signal.key: payload for signal, payload in sent}
    assert sent["MILL.a"] == sent["MILL.b"] == sent["MILL.c"] == approx([-385e3, -220e3])
    assert sent["692.c"] == approx([-170e3, -151e3])  # it lies between c and a


def test_a_kw_limit_leaves_pv_free_until_it_is_first_moved_and_again_after_dark():
    limit = {"quantity": "kw_limit", "key": "cap", "unit": "pu", "scale": 100}
    devices = {"devices": [{"match": "pvsystem.*", "power_factor": 1}]}
    signals = wiring_of(study_of(source(PV, devices, commands=[limit]))).commands
    commands, sent = Commands(signals, np.array([1000.0])), []
    for setpoint_kw, sun_kw in [(300, 300), (500, 500), (700, 900), (400, 400), (0, 0), (90, 90)]:
        changes = commands.changes(np.array([[setpoint_kw, 0.0]]), np.array([[sun_kw, 0.0]]), [])
        sent.append(round(changes[0][1][0]) if changes else None)
    assert sent == [100, None, 70, 40, 100, None]


@pytest.mark.parametrize(("feeder", "load"), [("ieee13", "671"), ("ieee37", "s701c")])
def test_the_estimate_fits_the_meters_and_beats_the_model_elsewhere(feeder, load):
    """The truth is a second OpenDSS circuit with more load. IEEE 37 has no ground."""
    study = study_of(source({"name": feeder}))
    buses = list(study.feeder.buses[1::3])
    meters = {"key": "v/{bus}", "match": buses, "line_to_line": feeder == "ieee37"}
    sensors = wiring_of(study_of(source({"name": feeder}, measurements=[meters]))).sensors
    plant, model = study.plant, study.feeder
    plant.solve()
    master = ROOT / "feeders" / feeder / "master.dss"
    truth = Reference("set loadmult=1.15", f"load.{load}.kvar=0", master=master)
    true_pu = np.array([truth.volts[node] for node in model.nodes]) / model.base_v
    rated_kva = np.hypot(study.circuit.ratings.kw, study.circuit.ratings.kvar)
    whole = WholeFeeder(study.whole_area(), rated_kva, sensors, 0.0, ())
    is_set = np.zeros(len(rated_kva), bool)
    solve = Solve(plant.v_pu, 0j, (), None, frozenset(), plant.if_supplied(), is_set, None, None, 0)
    reading = sensors.unread()._replace(v_pu=abs(sensors.matrix @ true_pu) + 0j)
    estimate_pu = whole.fit(solve, reading, None).v_pu
    assert abs(sensors.matrix @ estimate_pu) == approx(abs(reading.v_pu), abs=1e-5)
    limited = study.monitors.matrix(len(true_pu))
    before, after = (
        abs(abs(limited @ v) - abs(limited @ true_pu)) for v in (plant.v_pu, estimate_pu)
    )
    assert before.max() > 0.005
    assert after.mean() < before.mean() / 5


def test_the_pydss_files_keep_what_the_project_had(tmp_path):
    folder = tmp_path / "bridge"
    folder.mkdir()
    (folder / "Exports.toml").write_text(
        '[[Buses]]\nproperty = "puVmagAngle"\nnames = ["650"]\n[[Lines]]\nproperty = "Currents"\n'
    )
    theirs = {"model": "Vsource.source", "property": "pu", "id": "t/v", "data_type": "double"}
    lines = "".join(f'{key} = "{value}"\n' for key, value in theirs.items())
    (folder / "Subscriptions.toml").write_text(f"[[subscriptions]]\n{lines}")
    devices = {"devices": [{"match": "pvsystem.*"}, {"match": "load.611"}]}
    study = study_of(source(PV, devices, preset="pydss", metered=["671", "675"]))
    for _ in range(2):  # a second build adds nothing
        write_preset_files(study, "north/", tmp_path)
    assert tomllib.loads((folder / "Exports.toml").read_text()) == {
        "Buses": [{"property": "puVmagAngle", "names": ["650", "671", "675"], "publish": True}],
        "Lines": [{"property": "Currents"}],
        "Circuits": [{"property": "TotalPower", "publish": True}],
    }
    first, *ours = tomllib.loads((folder / "Subscriptions.toml").read_text())["subscriptions"]
    assert first == theirs
    # PyDSS reads an input without a value as 1: the multiplier is then what the element gets.
    assert {(s["model"], s["property"]): s["multiplier"] for s in ours} == {
        ("Load.611", "kW"): 170,
        ("Load.611", "kvar"): 80,
        ("PVSystem.675", "%Pmpp"): 100,
        ("PVSystem.675", "kvar"): 0.01,
    }
    assert {s["id"] for s in ours} == {s.full_key("north/") for s in wiring_of(study).commands}
    (folder / "Exports.toml").write_text("Buses = 3")
    with pytest.raises(InputError, match=r"Buses is not a list of \[\[Buses\]\] tables"):
        write_preset_files(study, "", tmp_path)


def test_the_gridlabd_file_names_its_objects_properties_and_types(tmp_path):
    house = [
        "new transformer.pole phases=1 windings=3 buses=[652.1 h.1.0 h.0.2] kvs=[2.4 .12 .12]",
        "new load.house phases=1 bus1=h.1.2 kv=.24 kw=5",
        "set voltagebases=[115 4.16 .48 .208]",
        "calcvoltagebases",
    ]
    feeder = PV | {"controls": "optimal", "commands": house}
    study = study_of(source(feeder, preset="gridlabd", metered=["611", "h"], period=60))
    write_preset_files(study, "", tmp_path)
    config = json.loads((tmp_path / "bridge" / "helics.json").read_text())
    published, subscribed = (
        {tuple(json.loads(each["info"]).values()): each["type"] for each in config[side]}
        for side in ("publications", "subscriptions")
    )
    assert (config["name"], config["period"]) == ("gridlabd", 1)
    assert published.keys() == {("611", "voltage_C"), ("h", "voltage_1"), ("h", "voltage_2")}
    expected = {
        ("671", "constant_power_B"): "complex",
        ("house", "constant_power_12"): "complex",
        ("675", "P_Out"): "double",
        ("675", "Q_Out"): "double",
        ("reg2", "tap_B"): "int",
        ("cap2", "switchC"): "string",
    }
    assert expected.items() <= subscribed.items()


def test_gridlabd_gets_the_tcp_core_s_message_size_and_held_commands(tmp_path):
    study = study_of(source(PV, preset="gridlabd"), federation__core="tcp")
    write_preset_files(study, "", tmp_path)
    config = json.loads((tmp_path / "bridge" / "helics.json").read_text())
    assert config["coreInitString"] == "--maxsize=16777216"
    assert preset_of(study).hold
