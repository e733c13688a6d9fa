"""Sensitivities against central differences through plain OpenDSS."""

import numpy as np
import pytest
from pytest import approx

from harness import simulate
from oracle import Plain
from support import ROOT
from voltfed.errors import InputError
from voltfed_runner import sensitivity
from voltfed_runner.feeders.bundled import bundled_feeders
from voltfed_runner.sensitivity import sensitivities

FEEDERS = bundled_feeders()
NO_CONTROL = {"control.method": "none"}
NO_REGULATORS = "batchedit regcontrol..* enabled=no"


def measure(plain, kind, name):
    """One quantity, from OpenDSS's own reports."""
    dss = plain.dss
    if kind == "voltage":
        bus, *numbers = name.split(".")
        dss.Circuit.SetActiveBus(bus)
        v_pu = dict(zip(dss.Bus.Nodes(), np.array(dss.Bus.PuVoltage()).view(complex), strict=True))
        if len(numbers) == 2:
            return plain.voltages([name])[0]
        return abs(v_pu[int(numbers[0])] - v_pu.get(4, 0))
    if kind == "unbalance":
        dss.Circuit.SetActiveBus(name)
        _, positive, negative = dss.Bus.SeqVoltages()
        return negative / positive
    if kind.startswith("head"):
        return -dss.Circuit.TotalPower()[kind == "head_kvar"]
    element, place = name.split("@")  # at its first terminal
    dss.Circuit.SetActiveElement(element)
    if kind == "kva":
        return np.hypot(*dss.CktElement.TotalPowers()[:2])
    wire = list(dss.CktElement.NodeOrder()).index(int(place.rpartition(".")[2]))
    return dss.CktElement.CurrentsMagAng()[2 * wire]


def check(frame, plain, connections, kv, kw):
    """`connections` has the bus specification for each of the frame's nodes."""
    assert list(frame["kw"].columns) == list(connections)
    expected = frame * np.nan
    for k, (node, bus) in enumerate(connections.items()):
        plain.dss(f"new load.probe{k} phases=1 bus1={bus} kv={kv} kw=0 kvar=0")
        plain.dss("~ vminpu=0.3 vlowpu=0.3 vmaxpu=3 status=fixed")
        for power, (p, q) in {"kw": (kw, 0), "kvar": (0, kw)}.items():
            sides = []
            for sign in (1, -1):
                plain.dss(f"edit load.probe{k} kw={-sign * p} kvar={-sign * q}\nsolve")
                sides.append(np.array([measure(plain, *label) for label in frame.index]))
            expected[power, node] = (sides[0] - sides[1]) / (2 * kw)
        plain.dss(f"edit load.probe{k} kw=0 kvar=0")
    for label, row in expected.iterrows():
        size = abs(row).max()
        assert frame.loc[label].to_numpy() == approx(row.to_numpy(), abs=1e-3 * size), label


IEEE13_LIMITS = [
    "voltage:675.*", "634.2", "current:line.650632@rg60.*", "current:transformer.xfm1@633.1",
    "kva:line.632670@632", "unbalance:671", "head_*",
]  # fmt: skip
IEEE13_NODES = {"675.1": "675.1", "611.3": "611.3", "650.2": "650.2"}


def test_each_kind_with_loads_on_their_own_models_and_taps_that_have_moved():
    overrides = NO_CONTROL | {"feeder.controls": "active"}
    frame = sensitivities("ieee13", IEEE13_LIMITS, IEEE13_NODES, overrides=overrides)
    assert {*frame.index.unique("kind")} == {*frame.attrs["units"]}
    assert frame.attrs["units"]["current"] == "A"
    plain = Plain(FEEDERS["ieee13"], ["set tolerance=1e-10", "solve", "set controlmode=off"])
    check(frame, plain, IEEE13_NODES, 2.4, kw=1)


def test_where_a_controlled_run_ends():
    log = simulate("ieee13")
    plain = Plain(FEEDERS["ieee13"], [NO_REGULATORS]).hold(log.info.devices)
    plain.solve([], log.last.setpoints)
    check(sensitivities("ieee13", IEEE13_LIMITS, IEEE13_NODES), plain, IEEE13_NODES, 2.4, kw=1)


def test_power_on_a_delta_feeder_is_injected_line_to_line():
    nodes = {"741.1.2": "741.1.2", "724.2.3": "724.2.3"}
    frame = sensitivities("ieee37", ["voltage:741.*", "head_kw"], nodes, overrides=NO_CONTROL)
    check(frame, Plain(FEEDERS["ieee37"], [NO_REGULATORS]), nodes, 4.8, kw=1)


def test_a_users_own_limit_on_four_wires():
    scenario, nodes = ROOT / "examples/own_limit/scenario.toml", {"house17.1": "house17.1.4"}
    limits = ["neutral:line.span[19]@*", "voltage:pole9.*"]
    frame = sensitivities(scenario, limits, "House17", overrides=NO_CONTROL)
    assert frame.shape == (5, 2)
    check(frame, Plain(FEEDERS["street"], ["set loadmult=0.3"]), nodes, 0.23, kw=0.02)


def test_a_step_of_a_series():
    def at(step):
        frame = sensitivities("street", "head_kw", "house17", step=step, overrides=NO_CONTROL)
        return frame.loc[("head_kw", "source"), ("kw", "house17.1")]

    # An injection saves losses at night, and adds to them at noon.
    assert at(None) == at(23) < -1 < at(12)


def test_a_node_that_is_switched_off_has_no_sensitivity():
    event = {"at": "1h", "action": "open", "match": "line.671692"}
    overrides = NO_CONTROL | {"events": [event], "time": {"duration": "2h", "step": "1h"}}
    frame = sensitivities("ieee13", "voltage:671.1", ["675.1", "671.1"], overrides=overrides)
    assert frame.isna().to_numpy().tolist() == [[True, False, True, False]]


def test_few_nodes_give_the_same_as_few_limits():
    tall, wide = (
        sensitivities("ieee13", *choice, overrides=NO_CONTROL)
        for choice in (("*", "675"), ("unbalance", "*"))
    )
    shared = tall.loc[wide.index].to_numpy()
    assert shared == approx(wide[tall.columns].to_numpy(), rel=1e-5, abs=1e-12)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"limits": "curent"}, "limits: nothing matches 'curent'; did you mean 'current'"),
        ({"nodes": ["675", "675.9"]}, "nodes: nothing matches '675.9'"),
        ({"nodes": 675}, "nodes: give a name or a pattern as text"),
        ({"nodes": []}, "nodes: give a name"),
        ({"step": 1}, "step: 1 is not one of the run's load steps, 0 to 0"),
        ({"limits": "*"}, "too many for one frame"),
    ],
)
def test_mistakes_are_named(arguments, message, monkeypatch):
    monkeypatch.setattr(sensitivity, "MOST_ENTRIES", 5000)
    with pytest.raises(InputError, match=message):
        sensitivities("ieee13", overrides=NO_CONTROL, **arguments)


def test_outside_signals_are_refused_with_a_cure():
    scenario = ROOT / "examples/player/scenario.toml"
    with pytest.raises(InputError, match=r"pass overrides=\{'signals': \[\]\}"):
        sensitivities(scenario)
    assert sensitivities(scenario, "head_kw", overrides=NO_CONTROL | {"signals": []}).size
