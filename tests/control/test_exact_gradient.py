"""The exact gradient, through every region's boundary, against central differences in OpenDSS."""

import numpy as np
import pytest

from harness import Hierarchy, case, power_flow, study_of
from support import REFERENCE, needs_shared

SYNTHETIC = """
new circuit.mixed basekv=69 bus1=hv pu=1.0 mvasc3=900 mvasc1=900
new transformer.sub buses=[hv a] conns=[delta wye] kvs=[69 12.47] kvas=[9000 9000] xhl=7
new linecode.three nphases=3 r1=0.3 x1=0.6 r0=0.7 x0=1.8 c1=10 c0=5 units=km
new linecode.four nphases=4 units=km rmatrix=[.4|.06 .4|.06 .06 .4|.06 .06 .06 .6]
~ xmatrix=[.9|.5 .9|.45 .5 .9|.5 .5 .5 .95] cmatrix=[0|0 0|0 0 0|0 0 0 0]
new line.ab bus1=a bus2=b linecode=three length=2 units=km
new line.ab_parallel bus1=a bus2=b linecode=three length=3 units=km
new line.bc bus1=b bus2=c linecode=three length=1 units=km
new line.ca_loop bus1=c bus2=a linecode=three length=4 units=km
new reactor.series bus1=c bus2=d r=0.1 x=0.5
new transformer.reg buses=[d e] kvs=[12.47 12.47] kvas=[5000 5000] xhl=0.1 taps=[1 1.025]
new line.ef bus1=e bus2=f linecode=three length=2 units=km
new line.fg bus1=f bus2=g linecode=three length=1 units=km
new line.ge_loop bus1=g bus2=e linecode=three length=2 units=km
new capacitor.bank bus1=g kvar=300 kv=12.47 conn=delta
new line.four_wire phases=4 bus1=b.1.2.3.0 bus2=n.1.2.3.4 linecode=four length=1 units=km
new reactor.earth phases=1 bus1=n.4 r=5 x=0
new transformer.tap phases=1 windings=3 buses=[f.2 s.1.0 s.0.2] kvs=[7.2 .12 .12]
~ kvas=[50 50 50] xhl=2 xht=2 xlt=1.4
new transformer.yd buses=[c.1.2.3.4 w] conns=[wye delta] kvs=[12.47 .48] kvas=[500 500] xhl=4
new line.open_tie bus1=g bus2=n.1.2.3 switch=yes
open line.open_tie 1
new line.out bus1=g bus2=dead linecode=three length=1 enabled=no
new line.beyond bus1=dead bus2=dead2 linecode=three length=1
new load.unsupplied bus1=dead2 kv=12.47 kw=50
new load.flex_neutral bus1=n.1.4 phases=1 kv=7.2 kw=200 kvar=60
new load.flex_split bus1=s.1.2 phases=1 kv=0.24 kw=15 kvar=5
new load.flex_leg bus1=s.1 phases=1 kv=0.12 kw=5 kvar=2
new load.flex_delta bus1=w conn=delta kv=0.48 kw=200 kvar=90
new generator.flex_gen bus1=f kv=12.47 kw=200 kvar=20
new pvsystem.flex_pv bus1=c.1.2 phases=1 conn=delta kv=12.47 pmpp=100 kva=120
new generator.fixed bus1=b kv=12.47 kw=300 kvar=50 vminpu=1.02
new pvsystem.fixed bus1=g kv=12.47 pmpp=200 kva=220
new storage.fixed bus1=e kv=12.47 kwrated=100 kwhrated=400 state=discharging
{loads}
set voltagebases=[69 12.47 .48 .208]
calcv
"""


def relative_error(study, seed=0):
    setpoints = 0.9 * study.plant.setpoints
    power_flow(study, setpoints)
    hierarchy = Hierarchy(study)
    random = np.random.default_rng(seed)
    change = random.uniform(-0.5, 1, setpoints.shape) * abs(setpoints[:, :1])
    duals = random.normal(size=len(study.monitors.names))
    ahead, behind = (power_flow(study, setpoints + step * change) for step in (1e-3, -1e-3))
    differences, ours = (ahead - behind) / 2e-3, hierarchy.forward(change)
    assert (hierarchy.coupling(duals) * change).sum() == pytest.approx(duals @ ours, rel=1e-6)
    return abs(ours - differences).max() / abs(differences).max()


@needs_shared
@pytest.mark.parametrize("devices", ["load.*", "load.*1*"])
@pytest.mark.parametrize("name", REFERENCE)
def test_on_the_public_feeders(name, devices):
    study = study_of(case(REFERENCE[name], controls="frozen"), devices__0__match=devices)
    assert relative_error(study) < 1e-4


@pytest.mark.parametrize(
    "band",
    [
        "vminpu=0.8 vmaxpu=1.2",
        "vminpu=1.1 vmaxpu=1.2",
        "vminpu=0.6 vmaxpu=0.8",
        "vlowpu=1.1 vminpu=1.15 vmaxpu=1.2",
    ],
)
def test_on_every_kind_of_element_and_load_model(band, tmp_path):
    loads = [
        f"new load.m{model}{bus} bus1={bus}{nodes} {wiring} kw=120 kvar=70 model={model} {band} "
        "cvrwatts=0.7 cvrvars=2.5 zipv=[.2 .3 .5 .5 .1 .4 .3]"
        for model in range(1, 9)
        for bus, nodes, wiring in (
            ("c", "", "conn=delta kv=12.47"),
            ("g", f".{model % 3 + 1}", "phases=1 kv=7.2"),
        )
    ]
    master = tmp_path / "mixed.dss"
    master.write_text(SYNTHETIC.format(loads="\n".join(loads)))
    study = study_of(master, devices=[{"match": "*.flex_*"}], regions__roots=["e", "n", "w"])
    assert study.circuit.unsupplied_buses == ["dead", "dead2"]
    assert {"w.1.2", "s.2", "n.1"} <= set(study.monitors.names)
    assert not {"n.4", "c.4", "w.1"} & set(study.monitors.names)
    assert relative_error(study) < 1e-5
