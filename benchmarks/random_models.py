"""Small synthetic models, drawn at random from the engine's own lists of properties."""

import random
from collections.abc import Callable, Sequence
from functools import cache

import opendssdirect

Values = Sequence[object] | Callable[[random.Random], object]
STEPS = 6
MODES = (None, "daily", "yearly", "duty")


def _between(low: float, high: float) -> Values:
    return lambda dice: round(dice.uniform(low, high), 3)


def _series(low: float, high: float) -> Values:
    return lambda dice: f"[{' '.join(f'{dice.uniform(low, high):.3f}' for _ in range(5))}]"


_YES_NO = ("yes", "no")
_PF = (1, 0.95, 0.85, -0.9)
_SHAPES = dict.fromkeys(("yearly", "daily", "duty"), ("a", "b", "sun"))
_WITH_KW = dict.fromkeys(_SHAPES, ("a", "b", "sun", "kw"))
_BAND = {"vminpu": (0.7, 0.9, 0.98), "vmaxpu": (1.01, 1.1, 1.3)}
_INVERTER = {
    **_BAND, "pf": _PF, "kvar": _between(-500, 500), "kva": _between(700, 1300),
    "%cutin": (0, 20, 40), "%cutout": (0, 10, 20), "effcurve": ("efficiency",), "model": (1, 2),
    "balanced": _YES_NO, "limitcurrent": _YES_NO, "varfollowinverter": _YES_NO,
    "wattpriority": _YES_NO, "pfpriority": _YES_NO, "%pminnovars": (0, 10, 30),
    "%pminkvarmax": (0, 40), "kvarmax": (0, 200, 600), "kvarmaxabs": (0, 200, 600),
}  # fmt: skip
_TIMES = {"interval": (1, 0.5), "minterval": (45, 90), "sinterval": (20, 2400)}

DRAWN: dict[str, dict[str, Values]] = {
    "load": {
        **_WITH_KW, **_BAND, "kw": _between(0, 900), "pf": _PF, "kvar": _between(-100, 400),
        "model": range(1, 9), "growth": ("growth",), "status": ("variable", "fixed", "exempt"),
        "xfkva": (800,), "allocationfactor": (0.4, 0.9), "kva": _between(200, 900),
        "cvrwatts": (0.6, 1.2), "cvrvars": (2, 3), "kwh": (100_000,), "kwhdays": (28, 31),
        "cfactor": (3, 4), "cvrcurve": ("a",), "vlowpu": (0.4, 0.6), "rneut": (-1, 0, 5),
        "xneut": (0, 2), "zipv": ("[.2 .3 .5 .5 .1 .4 .3]", "[1 0 0 0 1 0 0]"),
    },
    "generator": {
        **_WITH_KW, **_BAND, "kw": _between(100, 900), "pf": _PF, "kvar": _between(-300, 300),
        "model": (1, 2, 3, 4, 5, 7), "dispmode": ("default", "loadlevel", "price"),
        "dispvalue": (0.5, 0.7, 30), "status": ("variable", "fixed"), "vpu": (0.99, 1.01),
        "maxkvar": (100, 500), "minkvar": (-100, -500), "pvfactor": (0.1, 0.2), "forceon": _YES_NO,
        "kva": (1200,), "mva": (1.5,), "dutystart": (1, 2), "balanced": _YES_NO,
        "usefuel": ("yes",), "fuelkwh": (1000, 4000), "%fuel": (40, 90), "%reserve": (10, 30),
        "refuel": ("yes",),
    },
    "pvsystem": {
        **_SHAPES, **_INVERTER, "irradiance": _between(0, 1.1), "pmpp": _between(500, 1500),
        "%pmpp": (60, 100), "temperature": (10, 60), "p-tcurve": ("derating",),
        **dict.fromkeys(("tyearly", "tdaily", "tduty"), ("heat",)), "dutystart": (1, 2),
    },
    "storage": {
        **dict.fromkeys(_SHAPES, ("a", "b", "swing")), **_INVERTER, "kw": _between(-600, 600),
        "kwrated": (500, 700), "%kwrated": (30, 100), "kwhrated": (1500, 4000),
        "kwhstored": (900, 1400), "%stored": (20, 60, 100), "%reserve": (0, 15),
        "state": ("idling", "charging", "discharging"), "%discharge": (30, 80),
        "%charge": (30, 80), "%effcharge": (80, 95), "%effdischarge": (80, 95),
        "%idlingkw": (0, 1, 5), "dispmode": ("default", "follow", "loadlevel", "price", "external"),
        "dischargetrigger": (0.6, 0.8, 35), "chargetrigger": (0.4, 0.55, 20),
        "timechargetrig": (-1, 2, 3),
    },
    "loadshape": {
        **_TIMES, "qmult": _series(0.2, 1), "hour": ("[0 0.7 2 3.5 5] interval=0",),
        "interpolation": ("avg", "edge"), "action": ("normalize",), "pbase": (2,), "qbase": (2,),
    },
    "regcontrol": {
        "vreg": (118, 122, 124), "band": (2, 3), "r": (0, 2), "x": (0, 3), "bus": ("b",),
        "delay": (10, 45, 5000), "tapdelay": (2, 30), "maxtapchange": (0, 1, 4),
        "reversible": _YES_NO, "revvreg": (119, 121), "revband": (2, 3), "revr": (1,), "revx": (1,),
        "revthreshold": (50, 300), "revdelay": (10, 90), "revneutral": _YES_NO, "cogen": _YES_NO,
        "inversetime": _YES_NO, "vlimit": (123, 126), "ptphase": (1, 2, "max", "min"),
        "tapnum": (-3, 4), "ldc_z": (1,), "rev_z": (1,), "ctprim": (100, 300),
        "remoteptratio": (60,),
    },
    "capcontrol": {
        "type": (
            "voltage onsetting=117 offsetting=123", "kvar onsetting=400 offsetting=-300",
            "time onsetting=2 offsetting=4", "follow controlsignal=swing",
            "current ctratio=1 onsetting=60 offsetting=25", "pf onsetting=0.95 offsetting=-0.9",
        ),
        "delay": (10, 45), "delayoff": (10, 45), "deadtime": (30, 300), "voltoverride": _YES_NO,
        "vmax": (124, 126), "vmin": (114, 116), "ctphase": (1, "max", "avg"),
        "ptphase": (1, "min", "avg"), "pctminkvar": (30, 60),
    },
    "invcontrol": {
        "mode": ("voltvar", "voltwatt", "dynamicreaccurr", "wattpf", "wattvar"),
        "combimode": ("vv_vw", "vv_drc"), "hysteresis_offset": (-0.01,),
        "voltage_curvex_ref": ("rated", "avg", "ravg"), "avgwindowlen": ("60s", "2h"),
        "dbvmin": (0.98, 1), "dbvmax": (1, 1.02), "argralowv": (5, 20), "argrahiv": (5, 20),
        "dynreacavgwindowlen": ("60s", "2h"), "voltagechangetolerance": (1e-4, 1e-3),
        "varchangetolerance": (0.025, 0.005), "activepchangetolerance": (0.01, 0.002),
        "voltwattyaxis": ("pmpppu", "pavailablepu", "pctpmpppu", "kvaratingpu"),
        "rateofchangemode": ("lpf", "risefall"), "lpftau": (30, 3000),
        "risefalllimit": (1e-5, 1e-3), "deltaq_factor": (0.2, 0.4), "deltap_factor": (0.2, 0.4),
        "refreactivepower": ("varaval", "varmax"), "monvoltagecalc": ("avg", "max", "min"),
        "controlmodel": (0,),
    },
    "expcontrol": {
        "vreg": (0.99, 1.01), "slope": (5, 15), "vregtau": (300, 5000), "qbias": (0, -0.1),
        "vregmin": (0.95, 0.99), "vregmax": (1.01, 1.05), "qmaxlead": (0.2, 0.44),
        "qmaxlag": (0.2, 0.44), "deltaq_factor": (0.2, 0.4), "preferq": _YES_NO,
        "tresponse": (0, 30),
    },
    "storagecontroller": {
        **_SHAPES, "monphase": ("avg", "max"), "kwtarget": (300, 900), "kwtargetlow": (100, 250),
        "%kwband": (2, 10), "kwband": (40,), "%kwbandlow": (2, 10), "kwbandlow": (40,),
        "modedischarge": ("peakshave", "follow", "support", "loadshape", "time", "schedule"),
        "modecharge": ("loadshape", "time", "peakshavelow"), "timedischargetrigger": (1, 3),
        "timechargetrigger": (2, 5), "%ratekw": (20, 60), "%ratecharge": (20, 60),
        "%reserve": (10, 30), "inhibittime": (1, 3), "tup": (0.5, 1), "tflat": (1, 2),
        "tdn": (0.5, 1), "kwthreshold": (200,), "dispfactor": (0.7, 1), "resetlevel": (0.5,),
    },
    "gendispatcher": {"kwlimit": (300, 900), "kwband": (50, 200), "kvarlimit": (200, 900)},
}  # fmt: skip
"""The values that a property may be given."""

SET_BY_THE_MODEL = """
    phases bus1 kv conn npts mult pmult useactual transformer winding tapwinding ptratio ctratio
    element terminal capacitor onsetting offsetting controlsignal vvc_curve1 voltwatt_curve
    wattpf_curve wattvar_curve derlist pvsystemlist elementlist genlist enabled
"""
LEFT_OUT = {
    "only for dynamics, faults or harmonics": """
        %seriesrl puxharm xrharm spectrum basefreq xd xdp xdpp h d xrdp dynamiceq dynout %r %x kvdc
        kp pitol safevoltage safemode amplimit amplimitgain controlmode
    """,
    "only for reports, reliability or Monte Carlo modes": """
        class vminnorm vminemerg %mean %stddev numcust relweight mean stddev pmax qmax eventlog
        debugtrace kwhtotal kwtotal kwhactual kwactual kwneed seasons seasontargets seasontargetslow
    """,
    "files and libraries, which the tests of loading cover": """
        csvfile sngfile dblfile pqcsvfile memorymapping usermodel userdata shaftmodel shaftdata
        dynadll dynadata like %idlingkvar vv_refreactivepower reset
    """,
    "need other buses, or several units": "vbus monbus monbusesvbase weights",
    "for modes that are not drawn": "voltwattch_curve vsetpoint",
}


@cache
def properties(kind: str) -> list[str]:
    """The engine's own list for a class."""
    dss = opendssdirect.NewContext()
    dss.Error.UseExceptions(False)  # A control objects to having no element.
    dss.Text.Command("new circuit.names")
    dss.Text.Command(f"new {kind}.names")
    names = [name.lower() for name in dss.Element.AllPropertyNames()]
    dss.Error.UseExceptions(True)
    return names


def _drawn(dice: random.Random, kind: str, most: int, *always: str) -> str:
    """Up to `most` of the class's properties, in any order: many of them reset others."""
    names = [name for name in properties(kind) if name in DRAWN[kind]]
    chosen = [*always, *dice.sample(names, dice.randint(0, min(most, len(names))))]
    values = (DRAWN[kind][name] for name in chosen)
    drawn = (own(dice) if callable(own) else dice.choice(own) for own in values)
    return " ".join(f"{name}={value}" for name, value in zip(chosen, drawn, strict=True))


def _place(dice: random.Random) -> str:
    bus, phase = dice.choice("ab"), dice.randint(1, 3)
    wye, single = f"bus1={bus} kv=12.47", f"phases=1 bus1={bus}.{phase} kv=7.2"
    return dice.choice([wye, wye, wye, f"{wye} conn=delta", single])


def draw(seed: int) -> tuple[str, str | None, float]:
    """A script, the mode to run it in, and the step in seconds."""
    dice = random.Random(seed)
    mode = MODES[seed % len(MODES)]
    step_s = dice.choice([20.0, 1800.0, 3600.0] if mode == "duty" else [1800.0, 3600.0])
    lines = [
        f"new circuit.synthetic basekv=12.47 bus1=src pu={dice.choice([0.99, 1.0, 1.04])}",
        "new line.one bus1=src bus2=r r1=0.7 x1=1.4 r0=1.4 x0=2.8 c1=0 c0=0",
        "new transformer.t buses=[r a] kvs=[12.47 12.47] kvas=[9000 9000] xhl=0.5",
        "new line.two bus1=a bus2=b r1=1.5 x1=2 r0=2.5 x0=3.5 c1=0 c0=0",
        "new capacitor.c bus1=b kv=12.47 kvar=300",
        "new xycurve.efficiency npts=3 xarray=[0.1 0.5 1] yarray=[0.86 0.94 0.97]",
        "new xycurve.derating npts=2 xarray=[25 75] yarray=[1 0.8]",
        "new xycurve.var npts=4 xarray=[0.5 0.95 1.05 1.5] yarray=[1 1 -1 -1]",
        "new xycurve.watt npts=4 xarray=[0.5 1 1.06 1.5] yarray=[1 1 0.2 0.2]",
        "new xycurve.pf npts=3 xarray=[0 0.5 1.2] yarray=[-1 -1 -0.9]",
        "new xycurve.wv npts=3 xarray=[0 0.5 1.2] yarray=[0 0 -0.4]",
        "new tshape.heat npts=4 interval=1 temp=[15 40 60 30]",
        "new priceshape.tariff npts=4 interval=1 price=[15 40 25 45]",
        "new growthshape.growth npts=2 year=[1 3] mult=[1.1 1.05]",
        "new loadshape.sun npts=6 interval=1 mult=[0.05 0.3 1 0.15 0 0.6]",
        "new loadshape.swing npts=4 interval=1 mult=[0.7 -0.5 0 0.3]",
        "new loadshape.kw npts=4 interval=1 mult=[400 900 0 200] useactual=yes "
        + dice.choice(["", "qmult=[100 0 50 -80]"]),
    ]
    for name in "ab":
        values = " ".join(f"{dice.uniform(0.2, 1.1):.3f}" for _ in range(5))
        lines.append(f"new loadshape.{name} npts=5 mult=[{values}] {_drawn(dice, 'loadshape', 3)}")
    for name in range(dice.randint(1, 3)):
        start = f"new load.l{name} {_place(dice)} kw=600 zipv=[.2 .3 .5 .5 .1 .4 .3]"
        lines.append(f"{start} {_drawn(dice, 'load', 8, 'daily')}")
    units = {
        "generator": ("kw=600", "dispmode", "dispvalue"),
        "pvsystem": ("pmpp=900 kva=1000", "daily"),
        "storage": ("kwrated=600 kva=700 kwhrated=2000 %stored=60", "dispmode"),
    }
    present = [kind for kind in units if dice.random() < 0.6]
    for kind in present:
        start, *always = units[kind]
        lines.append(f"new {kind}.u {_place(dice)} {start} {_drawn(dice, kind, 10, *always)}")
    curves = "vvc_curve1=var voltwatt_curve=watt wattpf_curve=pf wattvar_curve=wv"
    inverter = dice.choice(["invcontrol", "invcontrol", "expcontrol"])
    for kind, needs, start, *always in (
        ("regcontrol", None, "transformer=t winding=2 ptratio=60"),
        ("capcontrol", None, "capacitor=c element=line.two ptratio=60", "type"),
        ("invcontrol", "pvsystem", f"derlist=[pvsystem.u] {curves} deltaq_factor=0.3", "mode"),
        ("expcontrol", "pvsystem", "pvsystemlist=[u] slope=10 deltaq_factor=0.3"),
        ("storagecontroller", "storage", "element=line.one kwtarget=600 daily=swing"),
        ("gendispatcher", "generator", "element=line.one genlist=[u] kwlimit=600"),
    ):
        suits = needs in (None, *present) and (needs != "pvsystem" or kind == inverter)
        if suits and dice.random() < (0.15 if needs == "generator" else 0.35):
            lines.append(f"new {kind}.k {start} {_drawn(dice, kind, 5, *always)}")
    lines += ["set voltagebases=[12.47]", "calcvoltagebases"]
    options = (
        "loadmult=0.8", "genmult=0.7", "year=3", "%growth=6 year=4", "pricecurve=tariff",
        "pricesignal=35", "defaultdaily=a", "defaultyearly=b", "controlmode=off",
        "controlmode=time", "controlmode=event", "loadmodel=admittance",
    )  # fmt: skip
    lines += [f"set {option}" for option in options if dice.random() < 0.12]
    return "\n".join(lines) + "\n", mode, step_s
