"""Outside signals on a real broker, against plain OpenDSS."""

import cmath
import json
import math
from concurrent.futures import ProcessPoolExecutor

import helics
import pytest
from helics import ffi
from pytest import approx

from signals_support import Reference, peer, scenario
from voltfed.bridges.signals.helics_values import read_value
from voltfed.errors import InputError, RunError
from voltfed_runner import api, load_results

OCHRE_FIELD = "Total Electric Power (kW)"

PYDSS = [
    {"quantity": "source_voltage", "key": "pydss.pu"},
    {"quantity": "source_angle", "key": "pydss.angle"},
    {"quantity": "load", "match": "load.675a", "key": "pydss.{name}.kW"},
    {"quantity": "head_power", "key": "pydss.TotalPower", "type": "vector", "sign": -1},
    {"quantity": "node_voltage", "match": ["675", "611.3"], "key": "pydss.v", "type": "vector"},
    {"quantity": "node_voltage", "match": "611", "key": "pydss.{name}"},
]
GRIDLABD = """
feeder = { name = "ieee13", controls = "off" }
control = { method = "none", max_rounds = 6 }
output = { report = false }
signals = [
{ quantity = "source_voltage", key = "pypower/v", type = "complex", unit = "V", base = 132790 },
{ quantity = "head_power", key = "{prefix}totalLoad", type = "complex", unit = "VA" },
{ quantity = "load", match = "load.675?", key = "{prefix}{name}", endpoint = true, unit = "VA" },
{ quantity = "head_power", key = "{prefix}meter", endpoint = true, to = "peer/mail", unit = "VA" },
]
"""
ANDES_AND_OCHRE = f"""
feeder = {{ name = "ieee13", controls = "off" }}
control = {{ method = "none", max_rounds = 6 }}
output = {{ report = false }}

[[signals]]
quantity = "source_voltage"
key = "andes/v"
type = "complex"
form = "polar"
angle_unit = "rad"

[[signals]]
quantity = "head_power"
key = "andes/pq"
type = "complex"
scale = 0.01

[[signals]]
quantity = "load"
match = "load.634a"
key = "house/status"
field = "{OCHRE_FIELD}"

[[signals]]
quantity = "load"
match = "load.634b"
key = "house/status"
field = ["{OCHRE_FIELD}", "Total Reactive Power (kVAR)"]

[[signals]]
quantity = "node_voltage"
match = "634"
key = "house/voltage"
field = "V{{name}}"
unit = "V"
"""


@pytest.fixture(scope="module")
def testbed(tmp_path_factory):
    """Three feeders and a peer that speaks to each in another way; what the peer heard."""
    folder = tmp_path_factory.mktemp("conventions")
    (folder / "gld.toml").write_text(GRIDLABD)
    (folder / "andes.toml").write_text(ANDES_AND_OCHRE)
    source = cmath.rect(1.03 * 132790, math.radians(-12))
    house = json.dumps({"Time": "noon", OCHRE_FIELD: 40, "Total Reactive Power (kVAR)": 5.5})
    others = peer(
        folder,
        publications={
            "pydss.pu": ("double", "pu"),
            "pydss.angle": ("", ""),
            "pydss.675a.kW": ("double", "kW"),
            "pypower/v": ("complex", "V"),
            "andes/v": ("complex", ""),
            "house/status": ("string", ""),
        },
        reads={
            "pydss.TotalPower": ("vector", ""),
            "pydss.v": ("vector", ""),
            "pydss.611.3": ("double", "pu"),
            "gld/totalLoad": ("complex", "VA"),
            "andes/pq": ("complex", ""),
            "house/voltage": ("string", ""),
        },
        sends=[
            (-1, "pydss.angle", "5"),  # a publication with no type may send text, then a number
            (-1, "pydss.675a.kW", 1.0),
            (0, "house/status", house.replace("40", "1")),
            *((t, "pydss.pu", 1.04) for t in (1, 2, 3)),
            (1, "pydss.angle", 10.123456789),
            (1, "pydss.675a.kW", 242.5),
            (-1, "pypower/v", (source.real, source.imag)),
            (1, "gld/675a", "1+0j"),
            (1, "gld/675a", "200000+0.0j"),
            (1, "gld/675b", "+50000+90d VA"),
            (1, "gld/675c", "(1e5-2e4j)"),
            (0, "andes/v", (1.0, 0.0)),
            (2, "andes/v", (0.99, 0.25)),
            (2, "house/status", house),
        ],
        times=list(range(7)),
    )
    feeders = [{"scenario": folder / f"{name}.toml", "folder": name} for name in ("gld", "andes")]
    federation = {"federates": [others], "feeders": feeders}
    main = scenario(*PYDSS, control={"method": "none", "max_rounds": 6}, federation=federation)
    api.run(main, folder / "out", in_process=False)
    return folder / "out", json.loads((folder / "out/peer/heard.json").read_text())


def pair(value):
    return approx([value.real, value.imag], rel=1e-6)


def test_pydss_doubles_in_and_vectors_out(testbed):
    _, heard = testbed
    expected = Reference(
        "vsource.source.pu=1.04 angle=10.123456789", "edit load.675a kw=242.5 kvar=95"
    )
    assert heard["pydss.TotalPower"][-1][1] == pair(-expected.head_kva)
    v_pu = [expected.v_pu[node] for node in ("675.1", "675.2", "675.3", "611.3")]
    assert heard["pydss.v"][-1][1] == approx(v_pu, abs=1e-7)
    assert heard["pydss.611.3"][-1][1] == approx(v_pu[-1], abs=1e-7)


def test_a_peer_has_a_value_at_time_zero_and_a_repeated_input_costs_no_power_flow(testbed):
    out, heard = testbed
    assert heard["pydss.TotalPower"][0] == [0, pair(-Reference().head_kva)]
    assert [time_s for time_s, _ in heard["pydss.TotalPower"]] == [0, 1, 3]
    results = load_results(out)
    assert (results.status, list(results.rounds_frame().time_s)) == ("converged", [0, 2])


def test_gridlabd_volts_on_another_base_and_loads_by_message(testbed):
    _, heard = testbed
    expected = Reference("vsource.source.pu=1.03 angle=-12")
    assert heard["gld/totalLoad"][1] == [1, pair(1e3 * expected.head_kva)]
    expected.run(
        "edit load.675a kw=200 kvar=0",
        "edit load.675b kw=0 kvar=50",
        "edit load.675c kw=100 kvar=-20",
    )
    assert heard["gld/totalLoad"][-1][1] == pair(1e3 * expected.head_kva)
    assert complex(heard["peer/mail"][-1][1]) == approx(1e3 * expected.head_kva, rel=1e-6)


def test_andes_polar_pair_and_ochre_json(testbed):
    _, heard = testbed
    expected = Reference(
        f"vsource.source.pu=0.99 angle={math.degrees(0.25)}",
        "edit load.634a kw=40 kvar=27.5",
        "edit load.634b kw=40 kvar=5.5",
    )
    assert heard["andes/pq"][-1][1] == pair(expected.head_kva / 100)
    volts = {f"V634.{k}": abs(expected.volts[f"634.{k}"]) for k in (1, 2, 3)}
    assert json.loads(heard["house/voltage"][-1][1]) == approx(volts, rel=1e-7)


def test_topics_json_lists_the_signals(testbed):
    signals = json.loads((testbed[0] / "topics.json").read_text())["signals"]
    vector = next(signal for signal in signals if signal["key"] == "pydss.v")
    assert (vector["direction"], vector["names"]) == ("out", ["675.1", "675.2", "675.3", "611.3"])


def sent_and_read(cases):
    info = helics.helicsCreateFederateInfo()
    info.core_type, info.core_init = "inproc", "--federates=1 --autobroker"
    federate = helics.helicsCreateValueFederate("alone", info)
    ports = {
        kind: (
            helics.helicsFederateRegisterGlobalTypePublication(federate, kind, kind, ""),
            federate.register_subscription(kind),
        )
        for kind in dict.fromkeys(case[0] for case in cases)
    }
    federate.enter_executing_mode()
    found = []
    for time_s, (kind, call, value, _) in enumerate(cases, 1):
        getattr(helics, f"helicsPublicationPublish{call}")(ports[kind][0], value)
        federate.request_time(time_s)
        found.append(read_value(ports[kind][1].handle, ffi.NULL))
    federate.disconnect()
    return found


def test_a_value_is_read_as_it_was_sent_whatever_its_publication_declares():
    cases = [
        *((kind, "Double", 1.23456789012, [1.23456789012]) for kind in ("double", "any", "json")),
        *((kind, "Complex", 3 + 4j, [3, 4]) for kind in ("complex", "any", "json")),
        ("complex", "Complex", 3 + 0j, [3, 0]),
        ("any", "Complex", 3 + 0j, [3]),  # HELICS sends this one as a double
        *((kind, "Vector", [5.0, 6.0, 7.0], [5, 6, 7]) for kind in ("vector", "any", "json")),
        *((kind, "String", "8,5", "8,5") for kind in ("string", "any", "json", "custom")),
        *((kind, "Bytes", b"low voltage", "low voltage") for kind in ("bytes", "vector", "json")),
        ("int", "Integer", 9, [9]),
        ("vector", "Vector", [], []),
        ("complex_vector", "Vector", [1.0, 2.0], [1, 0, 2, 0]),
    ]
    with ProcessPoolExecutor(1) as elsewhere:  # a process that has run HELICS cannot be forked
        found = elsewhere.submit(sent_and_read, cases).result()
    assert found == [case[3] for case in cases]


def test_wrong_connections_are_all_named_before_the_first_round(tmp_path):
    wrong = scenario(
        {"quantity": "source_voltage", "key": "nobody/v"},
        {"quantity": "load", "match": "load.671", "key": "p"},
        {"quantity": "load", "match": "load.692", "key": "three", "type": "complex"},
        {"quantity": "head_power", "key": "meter", "endpoint": True, "to": "nobody/mail"},
    )
    publications = {"p": ("double", "MW"), "three": ("complex_vector", "")}
    wrong["federation"] = {"federates": [peer(tmp_path, publications=publications)]}
    with pytest.raises(RunError) as caught:
        api.run(wrong, tmp_path / "out", in_process=False)
    for cause in (
        "no federate publishes the input nobody/v (signals[0])",
        "p (signals[1]) is published in MW, but the signal's unit is kW",
        "three (signals[2]) is published as a complex vector",
        "no federate has the endpoint nobody/mail",
    ):
        assert cause in str(caught.value)
    assert load_results(tmp_path / "out").rounds == 0


def test_nan_ends_the_run_by_name_and_a_resumed_run_catches_up_with_its_peer(tmp_path):
    def run(last, resume):
        sends = [(0, "v", 1.02), (10, "v", 1.03), (20, "v", 1.04), (30, "v", last)]
        plan = {"publications": {"v": ("double", "")}, "sends": sends, "times": [0, 10, 20, 30]}
        series = scenario(
            {"quantity": "source_voltage", "key": "v", "every": "10s"},
            {"quantity": "head_power", "key": "p"},
            time={"duration": "40s", "step": "10s"},
            events=[{"at": "20s", "action": "scale", "match": "load.671", "value": 0.0}],
            output={"report": False, "checkpoint_steps": 1},
            federation={"federates": [peer(tmp_path, **plan)]},
        )
        return api.run(series, tmp_path / "out", in_process=False, resume=resume)

    with pytest.raises(RunError, match=r"input v \(signals\[0\]\), read at 31 s: \[nan\] is not f"):
        run(math.nan, resume=False)
    assert load_results(tmp_path / "out").status == "failed"
    results = run(1.01, resume=True)
    expected = [
        Reference(f"vsource.source.pu={pu}", f"load.671.enabled={on}").head_kva.real
        for pu, on in ((1.02, "yes"), (1.03, "yes"), (1.04, "no"), (1.01, "no"))
    ]
    assert list(results.steps_frame().head_kw) == approx(expected, rel=1e-6)
    assert list(results.rounds_frame().time_s) == [0, 1, 11, 20, 21, 31]


def test_two_feeders_cannot_publish_one_key(tmp_path):
    (tmp_path / "other.toml").write_text(
        'feeder = { name = "ieee13" }\nsignals = [{ quantity = "head_power", key = "head" }]'
    )
    feeders = [{"scenario": tmp_path / "other.toml", "folder": "other"}]
    both = scenario({"quantity": "head_power", "key": "head"}, federation={"feeders": feeders})
    with pytest.raises(InputError, match=r"two feeders use head; start the key with \{prefix\}"):
        api.build(both, tmp_path / "out")


def test_a_forecast_and_a_price_come_from_a_real_federate(tmp_path):
    """The battery is told that step 1 will be dear, so it charges in step 0 and sells then."""
    sends = [(-1, "lmp", 100.0), (-1, "ahead", [100.0, 400.0]), (3600, "lmp", 400.0)]
    publications = {"lmp": ("double", "$/MWh"), "ahead": ("vector", "")}
    plan = {"publications": publications, "sends": sends, "times": [0, 3600]}
    market = scenario(
        {"quantity": "energy_price", "key": "lmp", "unit": "/MWh", "every": "1h"},
        {"quantity": "price_forecast", "key": "ahead", "unit": "/MWh", "every": "1h"},
        feeder={"storage": [{"bus": "675", "kw": 100, "kwh": 400}], "load_scale": 0.3},
        devices=[{"match": "storage.*", "weight_p": 0, "final_charge": 0.5}],
        control={"horizon": "2h"},
        regions={"count": 0},
        forecast={"price": "signal"},
        time={"duration": "2h", "step": "1h"},
        federation={"federates": [peer(tmp_path, **plan)]},
    )
    results = api.run(market, tmp_path / "out", in_process=False)
    p_kw = list(results.setpoints_frame()["p_kw"]["storage.675"])
    assert p_kw == approx([-100, 100 * 0.95**2], abs=0.5)
