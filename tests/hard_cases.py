"""Small synthetic feeders that are hard to optimise."""

FARM = """
new circuit.farm basekv=13.2 pu=1.035 bus1=s mvasc3=1500 mvasc1=1500
new line.long bus1=s bus2=f r1=1.5 x1=4.2 r0=4 x0=12 c1=0 c0=0
new pvsystem.farm bus1=f kv=13.2 pmpp=20000 kva=20000 vminpu=0.7 vmaxpu=1.3
set voltagebases=[13.2]
calcvoltagebases
"""
"""So much PV that a little less of it raises the voltage."""

LOOP = """
new circuit.loop basekv=13.2 pu=1.0 bus1=s
new line.feed bus1=s bus2=in r1=1.2 x1=2.2 r0=2.5 x0=5 c1=0 c0=0
new transformer.r phases=3 buses=[in out] kvs=[13.2 13.2] kvas=[6000 6000] xhl=0.12 %loadloss=0.01
new regcontrol.r transformer=r winding=2 vreg=125 band=2 ptratio=63.5
new line.around bus1=in bus2=out r1=0.012 x1=0.012 r0=0.012 x0=0.012 c1=0 c0=0
new line.far bus1=out bus2=end r1=2.2 x1=3.1 r0=4 x0=7 c1=0 c0=0
new load.town bus1=end kv=13.2 kw=2700 kvar=800 vminpu=0.7
set voltagebases=[13.2]
calcvoltagebases
"""
"""A regulator whose bypass is closed, so that each tap drives a large current around the two."""

JUMPY = """
new circuit.jumpy basekv=11 bus1=s
new line.only bus1=s bus2=e r1=2.3 x1=3.8 r0=4.6 x0=7.6 c1=0 c0=0
new load.town bus1=e kv=11 kw=1000 kvar=400 model=4 cvrwatts=3 cvrvars=6 vminpu=0.95
new load.mill bus1=e kv=11 kw=900 kvar=300 vminpu=0.7
set voltagebases=[11]
calcvoltagebases
"""
"""A load whose power jumps at the very voltage that its bus is held to."""


def master_of(folder, text):
    (master := folder / "master.dss").write_text(text)
    return master


def far_apart_weights():
    return {
        "feeder": {"name": "street"},
        "limits": {"ratings": [{"match": "transformer.supply", "kva": 8}]},
        "devices": [
            {"match": "pvsystem.*", "weight": 1e-7},
            {"match": "load.*", "weight": 1e9, "min_fraction": 0},
        ],
    }
