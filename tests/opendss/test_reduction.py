"""Reducing a model to its primary side."""

import numpy as np
import pytest
from typer.testing import CliRunner

from support import REFERENCE, ROOT, needs_shared
from voltfed.errors import InputError
from voltfed.opendss.loading import load_model
from voltfed.opendss.reduction import reduce_to_primary
from voltfed_runner.feeders.cli import app

PRIMARY = """
new circuit.small basekv=12.47 bus1=s pu=1.02
new line.main bus1=s bus2=p length=20
new loadshape.home npts=2 interval=1 mult=[0.5 1]
"""
BASES = "set voltagebases=[12.47 0.48 0.208]\ncalcvoltagebases\n"
CENTRE_TAP = """
new transformer.t phases=1 windings=3 buses=[{} x.1.0 x.0.2] kvs=[{} 0.12 0.12] kvas=[99 99 99]
new line.drop phases=2 bus1=x.1.2 bus2=y.1.2 length=0.02
new load.big phases=1 bus1=y.1.2 kv=0.24 kw=40 vminpu=0.7 daily=home
new load.small phases=1 bus1=y.1 kv=0.12 kw=5 vminpu=0.7
"""
WYE = CENTRE_TAP.format("p.2", 7.2)
THREE_PHASE = """
new transformer.t buses=[{}] conns=[{}] kvs=[{}] kvas=[500 500] xhl=2
new load.big phases=1 bus1=x.1 kv=0.277 kw=90 vminpu=0.7
"""
DELTA = THREE_PHASE.format("p x", "delta wye", "12.47 0.48")
SECONDARIES = {
    "centre tap": WYE,
    "between phases": CENTRE_TAP.format("p.3.1", 12.47),
    "delta-wye": DELTA,
    "primary second": THREE_PHASE.format("x p", "wye wye", "0.48 12.47"),
    "two in parallel": DELTA + "new transformer.u like=t buses=[p x]\n",
    "one disabled": DELTA + "new transformer.u like=t buses=[p x] enabled=no\n",
    "load multiplier": WYE + "set loadmult=0.8\n",
    "fixed load": DELTA + "load.big.status=fixed\nset loadmult=0.8\n",
    "capacitor": DELTA + "new capacitor.c bus1=x kv=0.48 kvar=1\n",
    "generator": DELTA + "new generator.g bus1=x kv=0.48 kw=30 pf=1\n",
    "allocated load": WYE + "new load.a bus1=p xfkva=20 pf=0.99\nload.a.allocationfactor=1\n",
    "open tie": WYE + "new line.tie bus1=s bus2=p switch=yes\nopen line.tie 2\n",
}


def write_model(folder, secondary, bases=BASES):
    (folder / "model.dss").write_text(PRIMARY + secondary + bases)
    return folder / "model.dss"


def solve(master):
    dss = load_model(master, ["set tolerance=1e-9 maxiterations=200 maxcontroliter=200"])
    dss.Solution.Solve()
    assert dss.Solution.Converged() and dss.Solution.Iterations() > 1
    return dss, dict(zip(dss.Circuit.AllNodeNames(), dss.Circuit.AllBusMagPu(), strict=True))


def assert_same_primary(master, result):
    (whole, expected), (reduced, actual) = solve(master), solve(result.master)
    assert (len(expected), len(actual)) == (result.nodes_before, result.nodes_after)
    assert max(abs(v_pu - expected[node]) for node, v_pu in actual.items()) < 1e-6
    assert np.allclose(reduced.Circuit.TotalPower(), whole.Circuit.TotalPower(), atol=0.05)
    assert result.error_pu < 1e-6
    return reduced


@pytest.mark.parametrize("case", SECONDARIES)
def test_the_primary_sees_no_difference(tmp_path, case):
    master = write_model(tmp_path, SECONDARIES[case])
    result = reduce_to_primary(master, tmp_path / "out")
    reduced = assert_same_primary(master, result)
    assert reduced.Circuit.AllBusNames() == ["s", "p"]
    assert reduced.Transformers.Count() == 0
    assert result.half_load_error_pu < 2e-4


def test_a_model_needs_no_voltage_bases(tmp_path):
    master = write_model(tmp_path, WYE, bases="")
    assert_same_primary(master, reduce_to_primary(master, tmp_path / "out"))


@needs_shared
@pytest.mark.parametrize(
    ("name", "nodes", "transformers"), [("ieee8500", 3823, 1177), ("ckt7", 701, 158)]
)
def test_public_models(tmp_path, name, nodes, transformers):
    result = reduce_to_primary(REFERENCE[name], tmp_path)
    assert (result.nodes_after, result.service_transformers) == (nodes, transformers)
    assert_same_primary(REFERENCE[name], result)
    assert 1e-4 < result.half_load_error_pu < 4e-3


def test_pv_moves_up_shapes_carry_over_and_orphans_are_reported(tmp_path):
    extras = """
new pvsystem.roof phases=1 bus1=y.1.2 kv=0.24 kva=12 pmpp=10
new monitor.low element=line.drop
new monitor.high element=line.main
"""
    master = write_model(tmp_path, WYE + extras)
    result = reduce_to_primary(master, tmp_path / "out")
    reduced = assert_same_primary(master, result)
    assert (result.moved, result.dropped) == (("pvsystem.roof",), ("monitor.low",))
    assert reduced.Monitors.AllNames() == ["high"]
    reduced.Circuit.SetActiveElement("pvsystem.roof")
    assert reduced.CktElement.BusNames() == ["p.2"]
    assert reduced.CktElement.TotalPowers()[0] == pytest.approx(-10)
    reduced.Loads.Name("lumped_t")
    assert reduced.Loads.Daily() == "home"
    assert 45 < reduced.Loads.kW() < 47


@pytest.mark.parametrize(
    ("secondary", "bases", "message"),
    [
        ("", BASES, "no secondary to lump"),
        (WYE + "new vsource.low bus1=y.1 phases=1 basekv=0.12\n", BASES, "vsource.low is on the"),
        (DELTA + "load.big.kw=9000 vminpu=0 vlowpu=0\n", BASES, "does not converge"),
        (WYE + "set loadmult=0\n", BASES, "load multiplier"),
    ],
)
def test_a_model_that_cannot_be_reduced_is_refused(tmp_path, secondary, bases, message):
    with pytest.raises(InputError, match=message):
        reduce_to_primary(write_model(tmp_path, secondary, bases), tmp_path / "out")
    assert not (tmp_path / "out" / "master.dss").exists()


def test_nothing_is_written_over_unasked(tmp_path):
    master, output = write_model(tmp_path, WYE), tmp_path / "master.dss"
    output.write_text("mine")
    with pytest.raises(InputError, match="exists"):
        reduce_to_primary(master, tmp_path)
    with pytest.raises(InputError, match="is the model itself"):
        reduce_to_primary(output, tmp_path, overwrite=True)
    with pytest.raises(InputError, match="cannot write"):
        reduce_to_primary(master, output)
    assert output.read_text() == "mine"
    assert reduce_to_primary(master, tmp_path, overwrite=True).master.read_text() != "mine"


def test_the_command_prints_the_check(tmp_path):
    master = ROOT / "feeders/ieee13/master.dss"
    result = CliRunner().invoke(app, ["reduce", str(master), "--out", str(tmp_path)])
    assert "Nodes: 41 before, 38 after" in result.stdout
    assert solve(tmp_path / "master.dss")[0].RegControls.Count() == 3


@pytest.mark.parametrize("reactive", ["pf=0.9", ""])
def test_lumped_legs_share_a_shape_in_kw(tmp_path, reactive):
    shape = "new loadshape.kw npts=3 interval=1 mult=[30 120 60] useactual=yes\n"
    loads = [
        f"new load.{bus} bus1={bus} kv={kv} kw=100 {reactive} daily=kw vminpu=0.7\n"
        for bus, kv in (("x", 0.48), ("p", 12.47))
    ]
    master = write_model(tmp_path, shape + DELTA.partition("new load")[0] + "".join(loads))
    models = [solve(path)[0] for path in (master, reduce_to_primary(master, tmp_path / "o").master)]
    for dss in models:
        dss.Text.Command("set mode=daily number=1")
    for _ in range(3):
        for dss in models:
            dss.Solution.Solve()
        whole, reduced = (dss.Circuit.TotalPower() for dss in models)
        assert reduced == pytest.approx(whole, abs=1)
