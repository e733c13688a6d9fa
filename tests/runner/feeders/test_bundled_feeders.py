"""The bundled IEEE models against EPRI's reference models."""

import numpy as np
import pytest

from support import REFERENCE, ROOT, needs_shared
from voltfed.opendss.loading import load_model

NAMES = ["ieee13", "ieee37", "ieee123"]


def bundled(name):
    return ROOT / "feeders" / name / "master.dss"


def solve(master, controls, load_scale):
    """Complex per-unit voltages by node and taps by transformer, starting from neutral taps."""
    dss = load_model(master)
    for _ in dss.Transformers:  # two of the reference models solve while they are read
        dss.Transformers.Wdg(2)
        dss.Transformers.Tap(1.0)
    dss.Text.Command(f"set controlmode={controls} loadmult={load_scale}")
    dss.Text.Command("set tolerance=1e-8 maxiterations=500 maxcontroliter=100")
    dss.Solution.Solve()
    assert dss.Solution.Converged()
    volts = np.asarray(dss.Circuit.AllBusVolts()).view(complex)
    per_unit = volts / np.abs(volts) * dss.Circuit.AllBusMagPu()
    taps = {dss.Transformers.Name(): dss.Transformers.Tap() for _ in dss.Transformers}
    return dict(zip(dss.Circuit.AllNodeNames(), per_unit, strict=True)), taps


@needs_shared
@pytest.mark.parametrize("load_scale", [1.0, 0.4, 1.5])
@pytest.mark.parametrize("controls", ["static", "off"])
@pytest.mark.parametrize("name", NAMES)
def test_voltages_match_the_reference(name, controls, load_scale):
    ours, our_taps = solve(bundled(name), controls, load_scale)
    theirs, their_taps = solve(REFERENCE[name], controls, load_scale)
    assert ours.keys() == theirs.keys()
    assert max(abs(ours[node] - theirs[node]) for node in ours) < 1e-5
    assert our_taps == pytest.approx(their_taps)
    assert any(tap != 1 for tap in our_taps.values()) == (controls == "static")


@needs_shared
@pytest.mark.parametrize("name", NAMES)
def test_elements_have_the_reference_names(name):
    ours, theirs = load_model(bundled(name)), load_model(REFERENCE[name])
    assert sorted(ours.Circuit.AllElementNames()) == sorted(theirs.Circuit.AllElementNames())


@pytest.mark.parametrize(
    ("name", "nodes", "loads", "p_kw", "q_kvar"),
    [
        ("ieee13", 41, 15, 3466, 2102),
        ("ieee37", 117, 30, 2457, 1201),
        ("ieee123", 278, 91, 3490, 1920),
    ],
)
def test_totals_and_coordinates(name, nodes, loads, p_kw, q_kvar):
    dss = load_model(bundled(name))
    assert (dss.Circuit.NumNodes(), dss.Loads.Count()) == (nodes, loads)
    assert sum(dss.Loads.kW() for _ in dss.Loads) == pytest.approx(p_kw)
    assert sum(dss.Loads.kvar() for _ in dss.Loads) == pytest.approx(q_kvar)
    places = set()
    for bus in dss.Circuit.AllBusNames():
        dss.Circuit.SetActiveBus(bus)
        assert dss.Bus.Coorddefined()
        places.add((dss.Bus.X(), dss.Bus.Y()))
    assert len(places) == dss.Circuit.NumBuses()
