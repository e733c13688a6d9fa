"""A synthetic three-bus feeder, run by voltfed and by plain OpenDSS."""

import numpy as np

from harness import simulate
from oracle import Plain

HEAD = """
new circuit.short basekv=11 bus1=s pu={source_pu}
new line.first bus1=s bus2=m r1=0.9 x1=1.6 r0=1.8 x0=3.2 c1=0 c0=0
new line.second bus1=m bus2=e r1=1.4 x1=2.2 r0=2.8 x0=4.4 c1=0 c0=0
new loadshape.day npts=4 interval=1 mult=[0.1 0.3 1 0.6]
"""
BASES = "set voltagebases=[11]\ncalcvoltagebases\n"
TOWN = "new load.town bus1=e kv=11 kw=2100 kvar=600 vminpu=0.6 vmaxpu=1.4\n"
"""Takes the far end to about 0.93 pu."""
HOURS = {"duration": "4h", "step": "1h", "shapes": "daily"}


def model(folder, text, after="", source_pu=1.0):
    master = folder / "short.dss"
    master.write_text(f"{HEAD.format(source_pu=source_pu)}{text}\n{BASES}{after}\n")
    return master


def run_model(master, *devices, **overrides):
    """With no `devices`, there is no control."""
    tables = [{"match": each} if isinstance(each, str) else each for each in devices]
    method = "newton" if devices else "none"
    return simulate(master, devices=tables, control__method=method, **overrides)


def power(log, device, step=-1):
    return log.steps[step].setpoints[log.info.devices.index(device)]


def plain_series(master, log, before_step=None, mode="daily", step="1h"):
    """(T, M) from OpenDSS's own time mode. `before_step` has commands by step."""
    plain, rows = Plain(master, [f"set mode={mode} stepsize={step} number=1"]), []
    for k in range(len(log.steps)):
        for command in (before_step or {}).get(k, ()):
            plain.dss(command)
        plain.dss.Solution.Solve()
        rows.append(plain.voltages(log.info.nodes))
    return np.array(rows)


def voltages(log):
    return np.array([step.v_pu for step in log.steps])
