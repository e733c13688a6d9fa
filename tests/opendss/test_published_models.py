"""Models as they are published: other spellings, pinned and hunting controls, singular networks."""

import os
import subprocess
import sys

import pytest

from harness import simulate
from oracle import Plain
from voltfed.errors import InputError
from voltfed.opendss.loading import open_model

HEAD = """
new circuit.c basekv=11 bus1=s
new line.main bus1=s bus2=m r1=1.5 x1=3 r0=3 x0=6
new load.l bus1=m kv=11 kw=1800 pf=0.9
new xycurve.v npts=2 xarray=[0.5 1.5] yarray=[1 -1]
"""
REGULATOR = """
new transformer.t buses=[m r] kvs=[11 11] kvas=[5000 5000] xhl=0.1
new regcontrol.t transformer=t winding=2 vreg=122 ptratio=53
"""
PV = "new pvsystem.p bus1=m kv=11 pmpp=500 kva=600 kvar=400 "


def write(folder, text, after=""):
    (master := folder / "m.dss").write_text(
        f"{HEAD}{text}\nset voltagebases=[11]\ncalcv\n{after}\n"
    )
    return master


def uncontrolled(master, **options):
    return simulate(master, control__method="none", **options)


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        (PV + "kvarlimit=100 pctpmpp=50", PV + "kvarmax=100 %pmpp=50"),
        (PV + "Mode=7", PV),
        ("new generator.g bus1=m kv=11 rneut=0 kw=9", "new generator.g bus1=m kv=11 kw=9"),
        ("new energymeter.e element=line.main feeder=no action=zonedump", ""),
        (PV.replace("pvsystem", "PVSystem2"), PV),
        ("new monitor.m _amps element=line.main terminal=2 mode=0 more", ""),
        ("new energymeter.e 1 elem=line.main terminal=1 residential", ""),
        ("new monitor.m element=line.main terminal=1 more", ""),
        (
            PV + "\nnew invcontrol.i vvc_curve1=v\n~ vv_refreactivepower=VARMAX_WATTS mode=voltvar",
            PV + "\nnew invcontrol.i vvc_curve1=v refreactivepower=varmax mode=voltvar",
        ),
        *(
            (f"new {kind}.k monitoredobj=line.main action=closed enabled=no", "")
            for kind in ("relay", "recloser", "fuse")
        ),
    ],
)
def test_other_versions_are_translated_with_a_notice(tmp_path, written, meant):
    log = uncontrolled(write(tmp_path, written))
    assert any("m.dss, line" in note for note in log.study.notes)
    plain = Plain(write(tmp_path, meant))
    plain.dss.Solution.Solve()
    assert log.last.v_pu == pytest.approx(plain.voltages(log.info.nodes), abs=1e-6)


@pytest.mark.parametrize(("action", "is_open"), [("close", False), ("open", True)])
def test_a_single_phase_fuse_takes_its_action_as_a_state(tmp_path, action, is_open):
    fuse = "new line.spur phases=1 bus1=m.2 bus2=x.2\nnew fuse.f monitoredobj=line.spur act="
    model = open_model(write(tmp_path, fuse + action))
    model.dss.Circuit.SetActiveElement("fuse.f")
    assert '"Action"' not in model.dss.Element.ToJSON() and not model.notices
    model.dss.Circuit.SetActiveElement("line.spur")
    assert model.dss.CktElement.IsOpen(1, 1) == is_open


@pytest.mark.skipif(os.name != "posix", reason="only POSIX lets an abort be caught")
def test_an_abort_names_the_file():
    code = (
        "import os; from voltfed.opendss.aborts import named_on_abort\n"
        "with named_on_abort(lambda: 'Fuses.dss'): os.abort()"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.returncode == 2 and done.stderr.startswith("Fuses.dss: OpenDSS crashed")


@pytest.mark.parametrize(
    "after",
    [
        "set controlmode=off\nsolve",
        "solve\nset controlmode=off",
        "solve\nregcontrol.t.enabled=no\nset loadmult=0.3",
        "set controlmode=time",
    ],
)
def test_taps_stay_where_the_script_leaves_them(tmp_path, after):
    master = write(tmp_path, REGULATOR, after)
    log, plain = uncontrolled(master), Plain(master)
    plain.dss.Solution.Solve()
    assert log.last.tap_operations == 0
    assert log.last.v_pu == pytest.approx(plain.voltages(log.info.nodes), abs=1e-6)


@pytest.mark.parametrize("method", ["none", "newton"])
def test_a_regulator_may_be_on_an_autotransformer(tmp_path, method):
    auto = (
        "new autotrans.t buses=[r m] conns=[s w] kvs=[11.5 11] kvas=[5000 5000] xhx=1\n"
        "new regcontrol.t transformer=t winding=1 vreg=122 ptratio=53"
    )
    log = simulate(write(tmp_path, auto), control__method=method)
    assert log.status == "converged" and log.last.tap_operations > 0
    if method == "none":
        plain = Plain(tmp_path / "m.dss")
        plain.dss.Solution.Solve()
        assert log.last.v_pu == pytest.approx(plain.voltages(log.info.nodes), abs=1e-6)


def test_hunting_controls_are_held_and_named(tmp_path):
    narrow = REGULATOR + "~ band=0.01\nnew capacitor.c bus1=m kv=11 kvar=900\n"
    narrow += "new capcontrol.c capacitor=c element=line.main terminal=2 type=voltage ptratio=53\n"
    log = uncontrolled(write(tmp_path, narrow + "~ on=115 off=115.5"), time={"duration": "30min"})
    assert log.status == "completed"
    assert "capcontrol.c" in log.study.plant.notices[0] and "hunting" in log.study.plant.notices[0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            "new transformer.z buses=[m x] kvs=[11 11] kvas=[50 50] xhl=0\n"
            "new load.x bus1=x kv=11 kw=500",
            "transformer.z has no impedance",
        ),
        ("new reactor.z bus1=m bus2=x r=0 x=0", "reactor.z has no finite admittance"),
        ("new line.island bus1=x bus2=y c1=0 c0=0", "singular: nothing joins x.1"),
    ],
)
def test_a_model_with_no_power_flow_gets_its_true_cause(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        uncontrolled(write(tmp_path, text))


@pytest.mark.parametrize(
    "loose",
    [
        "new load.x bus1=x.3.1.4 phases=1 conn=delta kv=11 kw=2",
        "new load.x bus1=x conn=delta kv=11 kw=0",
        "new generator.x bus1=x conn=delta kv=11 kw=2\nnew line.x bus1=x bus2=y c1=0 c0=0",
    ],
)
def test_what_floats_on_a_bus_that_nothing_joins_is_left_out(tmp_path, loose):
    log = uncontrolled(write(tmp_path, loose))
    assert any(note.startswith("Left out, with no path") for note in log.study.notes)
    plain = Plain(write(tmp_path, ""))
    plain.dss.Solution.Solve()
    assert log.last.v_pu == pytest.approx(plain.voltages(log.info.nodes), abs=1e-6)
