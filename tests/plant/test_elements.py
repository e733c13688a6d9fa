"""A device is the model's own element: what it prefers, can do and delivers."""

import numpy as np
import pytest
from plant_support import HOURS, TOWN, model, plain_series, power, run_model, voltages

from harness import simulate
from oracle import Plain
from voltfed.errors import InputError

PV = "new pvsystem.p bus1=e kv=11 pmpp=1000 kva=1200 "
STORE = "new storage.s bus1=e kv=11 kwrated=900 kva=900 kwhrated=3000 %stored=60 "
ONLY_KW = {"match": "storage.s", "weight_q": 1e7}


def replayed(master, log, command):
    plain = Plain(master, [command.format(*log.last.setpoints[0])])
    plain.dss.Solution.Solve()
    return plain.voltages(log.info.nodes)


@pytest.mark.parametrize(("own", "q_kvar"), [("pf=0.9", 484.3), ("kvar=-200", -200)])
def test_pv_prefers_its_own_kvar(tmp_path, own, q_kvar):
    log = run_model(model(tmp_path, TOWN + PV + own), "pvsystem.p", "load.town", limits__v_min=0.99)
    assert log.last.preferred[log.info.devices.index("pvsystem.p")] == pytest.approx(
        [1000, q_kvar], abs=0.1
    )
    assert log.last.cost > 0


@pytest.mark.parametrize(
    ("own", "status"),
    [
        ("irradiance=0.25 kvarmax=800 kvarmaxabs=0", "converged"),
        ("irradiance=0.25 kvarmax=0 kvarmaxabs=800", "infeasible"),
        ("irradiance=0", "converged"),
        ("irradiance=0 varfollowinverter=yes", "infeasible"),
        ("irradiance=0.25 %pminnovars=30", "infeasible"),
        ("irradiance=0.25 kvarmax=400 %pminkvarmax=90", "infeasible"),
    ],
)
def test_pv_is_given_only_kvar_that_it_delivers(tmp_path, own, status):
    master = model(tmp_path, TOWN + PV + own)
    log = run_model(master, "pvsystem.p")
    assert log.status == status
    assert not log.study.plant.notices, "the bounds were right from the start"
    theirs = replayed(master, log, "pvsystem.p.kvar={1}")
    assert log.last.v_pu == pytest.approx(theirs, abs=1e-6)


def test_pv_that_has_cut_out_waits_for_its_cut_in_level(tmp_path):
    log = run_model(
        model(tmp_path, TOWN + PV + "daily=day %cutin=35 %cutout=15"), "pvsystem.p", time=HOURS
    )
    assert [step.preferred[0, 0] for step in log.steps] == pytest.approx([0, 0, 1000, 600])


def test_controllers_learn_what_an_element_does_not_deliver(tmp_path):
    """Idle storage gives kvar, but with a few kW it gives none."""
    master = model(tmp_path, TOWN + STORE + "%pminnovars=50")
    log = run_model(master, {"match": "storage.s", "weight_p": 10})
    assert (log.status, log.last.v_pu.min()) == ("converged", pytest.approx(0.95, abs=1e-4))
    assert "storage.s: delivered other power" in log.study.plant.notices[0]
    theirs = replayed(master, log, "edit storage.s dispmode=external kw={} kvar={}")
    assert log.last.v_pu == pytest.approx(theirs, abs=1e-6)


def test_storage_steps_over_its_dead_band(tmp_path):
    log = run_model(model(tmp_path, TOWN + STORE + "%cutin=95 %cutout=95 kvarmax=0"), "storage.s")
    assert log.status == "converged"
    assert power(log, "storage.s")[0] == pytest.approx(855, abs=2)


def test_storage_keeps_its_kw_limit_and_its_losses(tmp_path):
    curve = "new xycurve.e npts=2 xarray=[0 1] yarray=[0.75 0.9]\n"
    master = model(tmp_path, curve + TOWN + STORE + "%kwrated=50 %idlingkw=4 effcurve=e")
    log = run_model(master, ONLY_KW, time=HOURS, control__period="5min")
    p_kw = [step.setpoints[0, 0] for step in log.steps]
    assert p_kw[0] == pytest.approx(450, rel=1e-5) and p_kw[-1] < 0
    plain = Plain(master, ["set mode=daily number=1"])
    for step in log.steps:
        plain.dss("edit storage.s dispmode=external kw={} kvar={}".format(*step.setpoints[0]))
        plain.dss.Solution.Solve()
        assert step.energy_kwh[0] == pytest.approx(
            float(plain.dss.to_altdss().Storage[0].kWhStored)
        )
        assert step.v_pu == pytest.approx(plain.voltages(log.info.nodes), abs=1e-6)
    assert log.last.energy_kwh[0] == pytest.approx(600)


def test_storage_prefers_its_own_dispatch(tmp_path):
    master = model(tmp_path, TOWN + STORE + "dispmode=follow daily=day")
    log = run_model(master, "storage.s", "load.town", time=HOURS | {"duration": "3h"})
    own = log.info.devices.index("storage.s")
    assert [step.preferred[own, 0] for step in log.steps[:2]] == pytest.approx([90, 270])


@pytest.mark.parametrize("max_kw", [None, 1500])
def test_a_generator_that_is_dispatched_off_needs_max_kw(tmp_path, max_kw):
    unit = "new generator.g bus1=e kv=11 kw=1200 pf=1 dispmode=price dispvalue=90"
    log = run_model(model(tmp_path, TOWN + unit), {"match": "generator.g", "max_kw": max_kw})
    assert not log.last.preferred.any()
    assert log.status == ("converged" if max_kw else "infeasible")
    assert log.last.cost == pytest.approx(power(log, "generator.g")[0] ** 2)


def test_a_generator_stops_when_its_fuel_is_gone(tmp_path):
    unit = "new generator.g bus1=e kv=11 kw=500 pf=1 usefuel=yes fuelkwh=1500 %reserve=20"
    log = run_model(model(tmp_path, TOWN + unit), "generator.g", "load.town", time=HOURS)
    assert [power(log, "generator.g", k)[0] for k in range(4)] == pytest.approx([500] * 3 + [0])


def test_what_set_points_override_is_named(tmp_path):
    units = (
        f"{TOWN}{PV}\nnew generator.g bus1=m kv=11 kw=50 model=3 maxkvar=20 minkvar=-20\n"
        "new xycurve.v npts=2 xarray=[0.5 1.5] yarray=[0.1 -0.1]\n"
        "new invcontrol.i mode=voltvar vvc_curve1=v"
    )
    log = run_model(model(tmp_path, units), "pvsystem.p", "generator.g", limits__v_min=0.97)
    assert log.status == "converged"
    assert "generator.g: set-points replace Model=3." in log.study.notes
    assert "pvsystem.p: set-points replace the orders of invcontrol.i." in log.study.notes


def test_an_inverter_leaves_its_volt_watt_cap_behind(tmp_path):
    curve = "new xycurve.w npts=3 xarray=[0.5 1.04 1.1] yarray=[1 1 0.5]\n"
    control = "\nnew invcontrol.i mode=voltwatt voltwatt_curve=w"
    master = model(tmp_path, curve + PV + "kvarmax=0" + control, source_pu=1.04)
    log = run_model(master, "pvsystem.p")
    assert (log.status, log.last.v_pu.max()) == ("converged", pytest.approx(1.05, abs=1e-4))


def test_the_standard_volt_var_curve_is_in_shares_of_the_kva(tmp_path):
    units = "\n".join(
        f"new pvsystem.{name} bus1=m kv=11 pmpp=100 kva=200 vmaxpu=1.3 {limits}"
        for name, limits in (("free", ""), ("limited", "kvarmax=100"), ("small", "kvarmax=30"))
    )
    log = simulate(model(tmp_path, units, source_pu=1.11), control__method="volt-var")
    assert log.last.setpoints[:, 1] == pytest.approx([-88, -88, -30], abs=0.5)


def test_a_model_with_nothing_to_control_by_default_says_what_it_has(tmp_path):
    with pytest.raises(InputError, match=r'(?s)It has storage.s.*match = "storage.\*"'):
        simulate(model(tmp_path, STORE))


def test_set_points_act_on_impedances(tmp_path):
    master = model(tmp_path, TOWN, "set loadmodel=admittance")
    log = run_model(master, "load.town")
    assert (log.status, log.last.v_pu.min()) == ("converged", pytest.approx(0.95, abs=1e-4))
    p_kw, q_kvar = -power(log, "load.town")
    theirs = replayed(master, log, f"edit load.town kw={p_kw} kvar={q_kvar}")
    assert log.last.v_pu == pytest.approx(theirs, abs=1e-6)


def test_a_load_may_keep_its_dependence_on_voltage(tmp_path):
    master = model(tmp_path, TOWN + "~ model=5")
    log = run_model(master, {"match": "load.town", "voltage_dependent": True})
    assert (log.status, log.last.v_pu.min()) == ("converged", pytest.approx(0.95, abs=1e-4))
    p_kw, q_kvar = -power(log, "load.town")
    theirs = replayed(master, log, f"edit load.town kw={p_kw} kvar={q_kvar}")
    assert log.last.v_pu == pytest.approx(theirs, abs=1e-6)
    assert -log.study.plant.measured()[0, 0] == pytest.approx(0.95 * p_kw, rel=1e-3)


def test_controllers_know_the_slope_of_local_curves(tmp_path):
    """Taken as fixed, the other unit's kvar would undo half of every move."""
    units = (
        f"{TOWN}{PV} irradiance=0.3\n"
        "new xycurve.v npts=4 xarray=[0.5 0.93 1.03 1.5] yarray=[1 1 -1 -1]\n"
        "new invcontrol.i mode=voltvar vvc_curve1=v refreactivepower=varmax deltaq_factor=0.3\n"
        "~ varchangetolerance=1e-5 voltagechangetolerance=1e-7"
    )
    log = run_model(model(tmp_path, units), "load.town", limits__v_min=0.965)
    assert log.status == "converged" and log.last.cost > 0
    assert len(log.rounds) <= 5


@pytest.mark.parametrize("options", [{"feeder__load_scale": 0.5}, {"feeder__split_loads": True}])
@pytest.mark.parametrize("reactive", ["pf=0.8", "kvar=100", ""])
def test_a_shape_in_kw_is_scaled_and_split(tmp_path, reactive, options):
    text = "new loadshape.kw npts=4 interval=1 useactual=yes mult=[{}]\n"
    text += f"new load.l bus1=e kv=11 kw=0 {reactive} daily=kw vminpu=0.8"
    log = run_model(model(tmp_path, text.format("800 0 1400 300")), time=HOURS, **options)
    values = np.array([800, 0, 1400, 300]) * options.get("feeder__load_scale", 1)
    master = model(tmp_path, text.format(" ".join(map(str, values))))
    assert voltages(log) == pytest.approx(plain_series(master, log), abs=1e-6)


def test_events_disable_open_and_close_as_opendss_does(tmp_path):
    text = f"{TOWN}{PV} kvar=-400\nnew line.tie bus1=s bus2=e r1=2 x1=2 c1=900 c0=900 enabled=no"
    master = model(tmp_path, text, "setkvbase bus=e kvll=10.5")
    events = [
        {"at": "1h", "action": "drop", "match": "pvsystem.p"},
        {"at": "2h", "action": "close", "match": "line.tie"},
        {"at": "3h", "action": "restore", "match": "pvsystem.p"},
        {"at": "3h", "action": "open", "match": "line.second"},
    ]
    log = run_model(master, time=HOURS, events=events)
    commands = {1: ["disable pvsystem.p"], 2: ["enable line.tie"]}
    commands[3] = ["enable pvsystem.p", "open line.second 1"]
    assert voltages(log) == pytest.approx(plain_series(master, log, commands), abs=1e-6)


@pytest.mark.parametrize("devices", [(), ("load.town", "storage.s", "generator.g")])
def test_a_resumed_run_has_the_memory_of_the_engine(tmp_path, devices):
    units = (
        f"{TOWN}~ daily=day\n{PV} daily=day %cutin=40 %cutout=20\n{STORE} state=discharging\n"
        "new generator.g bus1=m kv=11 kw=400 usefuel=yes fuelkwh=1200 %reserve=10\n"
    )
    units += "" if devices else "new expcontrol.x slope=8 vregtau=4000 deltaq_factor=0.3"
    options = {"time": HOURS | {"duration": "8h"}, "output__checkpoint_steps": 5}
    options["limits__v_min"] = 0.998
    master = model(tmp_path, units)
    whole = run_model(master, *devices, **options)
    resumed = run_model(master, *devices, checkpoint=whole.checkpoints[0], **options)
    assert voltages(resumed) == pytest.approx(voltages(whole)[5:], abs=1e-7)
    if not devices:
        assert voltages(whole) == pytest.approx(plain_series(master, whole), abs=1e-6)
