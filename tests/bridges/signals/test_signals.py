"""Outside signals without HELICS: what a scenario may declare, and what inputs do to the grid."""

import cmath
import math
import re

import numpy as np
import pytest
from pytest import approx

from harness import Log, simulate, study_of
from signals_support import Reference, scenario
from voltfed.bridges.signals.coupling import Coupling
from voltfed.errors import InputError, MessageError
from voltfed.parties.roles import controller_for
from voltfed.transport.in_process import run_in_process
from voltfed.units import NS_PER_S
from voltfed_runner import api

SOURCE = {"quantity": "source_voltage", "key": "v"}
LOAD = {"quantity": "load", "match": "load.671", "key": "p"}
HEAD = {"quantity": "head_power", "key": "head", "type": "complex"}
NODES = {"quantity": "node_voltage", "match": "675", "key": "nodes"}
PV = {"pv": [{"bus": "675", "kw": 1000}]}
NEWTON = {"control": {"method": "newton"}, "regions": {"count": 2}}
SERIES = {"time": {"duration": "30s", "step": "10s"}}


def coupled(source, *sends):
    """Run with inputs sent at given times, as (seconds, key, payload); -1 is before the start."""
    study, log, queue = study_of(source), Log(), sorted(sends, key=lambda send: send[0])
    grid = study.grid(log)
    coupling, act = Coupling(grid, study.signals), grid.act
    log.wakes, log.first, log.sent = [], coupling.first_outputs(), {}

    def act_coupled(now_ns, inbox):
        while queue and queue[0][0] * NS_PER_S < now_ns < coupling.end_ns:
            _, key, payload = queue.pop(0)
            for signal in (signal for signal in coupling.inputs if signal.key == key):
                coupling.take(signal, payload, now_ns)
        coupling.wake(now_ns)
        log.wakes.append(now_ns / NS_PER_S)
        packet = act(now_ns, inbox)
        log.sent |= {signal.key: payload for signal, payload in coupling.new_outputs()}
        return packet

    grid.act = act_coupled
    run_in_process([grid, *(controller_for(spec) for spec in study.controllers)])
    return log


@pytest.mark.parametrize(
    ("signal", "message"),
    [
        (SOURCE | {"unit": "kW"}, "source_voltage is in pu, V, kV, not 'kW'"),
        (SOURCE | {"base": 7200}, "base is for the units V and kV"),
        (SOURCE | {"sign": -1}, "a voltage has no sign"),
        (SOURCE | {"type": "complex", "form": "polar"}, '"polar" and angle_unit go together'),
        (SOURCE | {"form": "rectangular"}, 'type "double" cannot hold form "rectangular"'),
        (SOURCE | {"key": "{bus}/v"}, "{bus} is neither {prefix} nor {name}"),
        (SOURCE | {"key": ""}, "cannot be a HELICS name"),
        (SOURCE | {"match": "650"}, "source_voltage takes no match"),
        (SOURCE | {"scale": 0}, "signals[0].scale: must be greater than 0"),
        (SOURCE | {"units": "pu"}, "unknown key; did you mean 'unit'?"),
        (SOURCE | {"quantity": "v_min", "unit": "V"}, "a limit in V or kV needs base"),
        (LOAD | {"match": []}, "load needs match"),
        (LOAD | {"match": "671"}, "no energised load matches '671'; did you mean 'load.671'?"),
        (LOAD | {"quantity": "pv_available"}, "no energised pvsystem matches"),
        (LOAD | {"type": "json"}, "needs one in field"),
        (LOAD | {"unit": "multiplier", "type": "complex"}, "a multiplier is one number"),
        (LOAD | {"endpoint": True, "type": "double"}, 'an endpoint carries "text" or "json"'),
        (HEAD | {"key": "grid/clock"}, "grid/clock is one of voltfed's own names"),
        (HEAD | {"type": "text", "endpoint": True}, "an output by endpoint needs to"),
        (HEAD | {"every": "1s"}, "every: for inputs only"),
        (NODES, "3 nodes match: put {name} in the key"),
        (NODES | {"match": "6755"}, "no energised bus or node matches '6755'; did you mean '675'"),
    ],
)
def test_a_signal_that_cannot_work_is_bad_input(signal, message):
    with pytest.raises(InputError, match=re.escape(message)) as caught:
        study_of(scenario(signal))
    assert "signals[0]" in str(caught.value)


def test_signals_that_clash_are_all_reported():
    angle = {"quantity": "source_angle", "key": "a"}
    signals = (LOAD, LOAD | {"match": "load.*"}, SOURCE | {"type": "complex"}, angle, HEAD, HEAD)
    with pytest.raises(InputError) as caught:
        study_of(scenario(*signals))
    assert str(caught.value).splitlines() == [
        "signals[1]: signals[0] already sets load.671",
        "signals[3]: signals[2] already sets source_angle",
        "signals[5].key: signals[4] already publishes head",
    ]


def test_model_voltages_cannot_follow_a_source_signal():
    with pytest.raises(InputError, match="keeps the model's own source voltage"):
        study_of(scenario(SOURCE, control={"voltages": "model"}))


def test_in_process_is_refused_before_an_earlier_result_is_touched(tmp_path):
    api.run(scenario(), tmp_path)
    with pytest.raises(InputError, match="leave out --in-process"):
        api.run(scenario(SOURCE), tmp_path, force=True)
    assert (tmp_path / "summary.json").exists()


@pytest.mark.parametrize(
    ("text", "kva"),
    [
        ("200000+0.0j", 200),
        ("+2e5-1.5E4i VA", 200 - 15j),
        ("(200000+3000j)\r\n", 200 + 3j),
        ("3000j", 3j),
        ("\ufeff 200000 + 3000j\0", 200 + 3j),
        ("[200000,3000]", 200 + 3j),
        ("+100000+60d", cmath.rect(100, math.pi / 3)),
        ("100000-0.5r W", cmath.rect(100, -0.5)),
    ],
)
def test_text_is_read_as_its_senders_write_it(text, kva):
    (signal,) = study_of(scenario(LOAD | {"type": "text", "unit": "va"})).signals
    assert signal.decode(text) * signal.gain[0] == approx(kva)


@pytest.mark.parametrize(
    ("signal", "payload", "message"),
    [
        (SOURCE, [math.inf], "is not finite"),
        (SOURCE, [-1e49], "is not finite"),
        (SOURCE, "nan", "is not finite"),
        (SOURCE, "1,02", "is not a number"),
        (SOURCE, "", "is not a number"),
        (SOURCE, "1" * 100_000 + "x!", "is not a number"),
        (SOURCE, [], "has 0 numbers"),
        (SOURCE, [1.0, 0.1], 'has 2 numbers, where type "double" in form "scalar" takes 1'),
        (SOURCE, [7200.0], "is 7200 pu, outside 0.5 to 1.5"),
        (SOURCE, [-1.0], "is -1 pu"),
        (LOAD, "12 MW", "is in MW, but the signal's unit is kW"),
        (LOAD, "12 horses", "is in horses"),
        (LOAD, '{"P": 1}', 'for JSON, set type = "json"'),
        (LOAD | {"field": "P"}, '{"p": 1}', "has no field 'P'; it has 'p'"),
        (LOAD | {"field": "P"}, '{"P": null}', "has null in 'P', not a number"),
        (LOAD | {"field": "P"}, '{"P": true}', "has true in 'P', not a number"),
        (LOAD | {"field": "P"}, '{"P": NaN}', "is not finite"),
        (LOAD | {"field": "P"}, '{"P": 1', "is not JSON"),
        (LOAD | {"field": "P"}, "[1]", "is not a JSON object"),
        (LOAD | {"field": "P"}, [1.0], "is not JSON text"),
        (LOAD | {"quantity": "pv_available", "match": "pv*"}, [-5.0], "check the signal's sign"),
        (SOURCE | {"quantity": "v_min"}, [1.06], "leaves v_min (1.06) at or above v_max (1.05)"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_bad_value_is_reported_by_name(signal, payload, message):
    with pytest.raises(MessageError, match=re.escape(message)) as caught:
        coupled(scenario(signal, feeder=PV), (2, signal["key"], payload))
    assert f"the input {signal['key']} (signals[0])" in str(caught.value)
    assert len(str(caught.value)) < 300


def test_a_complex_may_come_without_its_imaginary_part():
    (signal,) = study_of(scenario(LOAD | {"type": "complex"})).signals
    assert signal.decode([3.0]) == signal.decode("3") == 3 + 0j


def test_an_input_that_does_not_come_is_reported_by_name():
    with pytest.raises(MessageError, match=r"no value has come from v \(signals\[0\]\) by 11 s"):
        coupled(scenario(SOURCE, **SERIES))
    with pytest.raises(MessageError, match=r"the run ended with no value from v \(signals\[0\]\)"):
        coupled(scenario(SOURCE))
    with pytest.raises(MessageError, match=r"at 10 s, no value has come from v .* for 6 s"):
        coupled(scenario(SOURCE | {"max_gap": "5s"}, **SERIES), (0, "v", [1.0]), (3, "v", [1.0]))
    late = coupled(scenario(SOURCE | {"first_by": "25s"}, **SERIES), (25, "v", [1.0]))
    assert [record.time_s for record in late.rounds] == [0, 26]


def test_a_step_keeps_its_own_power_flow_when_an_input_comes_at_its_end():
    log = coupled(scenario(SOURCE, **SERIES), (-1, "v", [1.02]), (9.5, "v", [0.97]))
    expected = [Reference(f"vsource.source.pu={pu}").head_kva.real for pu in (1.02, 0.97, 0.97)]
    assert [step.head_kw for step in log.steps] == approx(expected, rel=1e-6)


def test_the_grid_looks_one_period_after_each_interval_and_solves_only_for_a_change():
    sends = [(0, "p", [500.0]), (10, "p", [500.0001]), (20, "p", [501.0])]
    log = coupled(scenario(LOAD | {"every": "10s"}, **SERIES), *sends)
    assert log.wakes == [0, 1, 2, 10, 11, 20, 21, 22, 30]
    assert [record.time_s for record in log.rounds] == [0, 1, 21]


def test_a_slow_drift_adds_up_past_the_deadband():
    sends = [(t, "p", [1000.0 + 4 * t]) for t in range(7)]
    log = coupled(scenario(LOAD | {"deadband": 0.01}), *sends)
    assert [record.time_s for record in log.rounds] == [0, 1, 4, 7]


def test_totals_multipliers_pv_and_generators_match_opendss():
    generator = "new generator.g bus1=680 kv=4.16 kw=100 kvar=0 vminpu=0.5"
    log = coupled(
        scenario(
            LOAD | {"match": "load.634?", "key": "total", "unit": "MW"},
            LOAD | {"key": "times", "unit": "multiplier", "scale": 0.01},
            {"quantity": "pv_available", "match": "pv*", "key": "pv", "sign": -1},
            {"quantity": "generator", "match": "generator.g", "key": "g", "type": "vector"},
            SOURCE | {"unit": "kV"},
            HEAD,
            NODES | {"match": "675.2", "type": "text", "form": "polar", "angle_unit": "deg"},
            feeder={"load_scale": 0.5, "commands": [generator], **PV},
        ),
        *[(0, "total", [0.2]), (0, "times", [150.0]), (0, "pv", [-300.0])],
        *[(0, "g", [80.0, -30.0]), (0, "v", [1.02 * 115 / 3**0.5])],
    )
    expected = Reference(
        "vsource.source.pu=1.02",
        "set loadmult=0.5",  # which leaves the three at 634 with their 200 kW, shared by rating
        "edit load.671 kw=1732.5 kvar=990",
        f"{generator} kw=80 kvar=-30",
        "new generator.pv bus1=675 kv=4.16 kw=300 kvar=0 vminpu=0.5 vmaxpu=1.5",
    )
    assert complex(*log.sent["head"]) == approx(expected.head_kva, rel=1e-6)
    magnitude, degrees = re.fullmatch(r"([\d.]+)([+-][\d.]+)d", log.sent["nodes"]).groups()
    assert float(magnitude) == approx(expected.v_pu["675.2"], abs=1e-6)
    assert float(degrees) == approx(math.degrees(cmath.phase(expected.volts["675.2"])), abs=1e-4)


@pytest.mark.parametrize("gradient", ["exact", "improved"])
def test_controllers_follow_the_source_and_the_limits_as_if_the_scenario_had_them(gradient):
    control = NEWTON | {"control": {"gradient": gradient, "max_rounds": 40}}
    source = cmath.rect(1.02, math.radians(-75))
    log = coupled(
        scenario(SOURCE | {"type": "complex"}, {"quantity": "v_min", "key": "low"}, **control),
        (8, "v", [source.real, source.imag]),
        (16, "low", [0.96]),
    )
    fixed = simulate(scenario(feeder={"source_pu": 1.02}, limits={"v_min": 0.96}, **control))
    assert (log.status, log.last.v_limits_pu) == ("converged", (0.96, 1.05))
    assert log.last.cost == approx(fixed.last.cost, rel=2e-3)
    assert log.last.v_pu.min() == approx(0.96, abs=1e-4)


def test_outputs_alone_change_nothing_not_even_the_regulators():
    tables = {"feeder": {"controls": "active", "load_scale": 1.3}, **NEWTON}
    log, plain = coupled(scenario(HEAD, **tables)), simulate(scenario(**tables))
    assert len(log.first) == 1
    assert len(log.rounds) == len(plain.rounds)
    assert log.last.tap_operations == plain.last.tap_operations > 0
    np.testing.assert_allclose(log.last.v_pu, plain.last.v_pu, atol=1e-7)
    assert log.sent["head"] == approx([plain.last.head_kw, plain.last.head_kvar], rel=1e-6)


def test_a_price_and_the_sources_range_come_in_the_peers_units():
    signals = [
        {"quantity": "energy_price", "key": "lmp", "unit": "$/MWh"},
        {"quantity": "head_kw_max", "key": "cap", "unit": "MW"},
        {"quantity": "head_kvar_min", "key": "floor", "unit": "Mvar"},
    ]
    study = study_of(scenario(*signals))
    grid = study.grid(log := Log())
    coupling = Coupling(grid, study.signals)
    for signal, value in zip(study.signals, (120.0, 2.5, -0.1), strict=True):
        coupling.take(signal, [value], 0)
    grid.act(0, [])
    orders = grid.plant.orders
    assert (orders.energy_price, orders.head_kw_max, orders.head_kvar_min) == approx(
        (0.12, 2500, -100)
    )
    assert log.rounds[0].cost == approx(0.12 * Reference().head_kva.real, rel=1e-6)


def test_a_signal_that_reverses_the_sources_range_is_named():
    cap = {"quantity": "head_kw_max", "key": "cap"}
    source = scenario(cap, limits={"head_kw": [500, 4000]})
    with pytest.raises(MessageError, match=r"cap \(signals\[0\]\) leaves the range of head_kw rev"):
        coupled(source, (-1, "cap", [400.0]))


@pytest.mark.parametrize("payload", [[0.5, 0.9, 0.7], "[0.5, 0.9, 0.7]"])
def test_a_forecast_is_a_list_of_any_length(payload):
    tables = {"control": {"method": "newton", "horizon": "30s"}, "forecast": {"load": "signal"}}
    study = study_of(scenario({"quantity": "load_forecast", "key": "f"}, **SERIES, **tables))
    grid = study.grid(Log())
    Coupling(grid, study.signals).take(study.signals[0], payload, 0)
    grid.act(0, [])
    load = study.circuit.names.index("load.671")
    assert -grid.plant.outlook().nominal[:, load, 0] == approx([1155, 0.9 * 1155, 0.7 * 1155])


def test_an_operator_dispatches_the_feeder_by_its_range():
    cap = {"quantity": "head_kw_max", "key": "cap", "unit": "MW"}
    source = scenario(cap, **NEWTON, **SERIES, limits={"v_min": 0.85})
    log = coupled(source, (0, "cap", [9.0]), (10, "cap", [2.8]), (20, "cap", [2.5]))
    assert [step.head_kw for step in log.steps] == approx(
        [Reference().head_kva.real, 2800, 2500], rel=1e-3
    )
