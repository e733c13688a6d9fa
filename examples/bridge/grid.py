"""A testbed's own grid federate: plain OpenDSS, with its own names and units.

It knows nothing of voltfed. Once a minute it takes each load's watts and vars, solves, and
publishes each bus's voltage magnitudes in kV. It writes its last voltages to voltages.json.

    python grid.py MASTER.dss NAME CORE CORE_INIT
"""

import json
import sys

import helics
import opendssdirect as dss

PERIOD_S, END_S = 60, 900

master, name, core, core_init = sys.argv[1:]
dss.Text.Command(f'redirect "{master}"')
dss.Text.Command("batchedit load..* model=1 vminpu=0.5 vmaxpu=1.5")
dss.Text.Command("set controlmode=off tolerance=1e-8 maxiterations=100")

info = helics.helicsCreateFederateInfo()
info.core_type, info.core_init = core, core_init
helics.helicsFederateInfoSetFlagOption(info, helics.HELICS_FLAG_UNINTERRUPTIBLE, True)
federate = helics.helicsCreateValueFederate(name, info)
voltages = {
    bus: federate.register_global_publication(f"feeder/{bus}/voltage", "vector", "kV")
    for bus in dss.Circuit.AllBusNames()
}
loads = {
    load: [federate.register_subscription(f"dispatch/{load}/{what}") for what in ("watts", "vars")]
    for load in dss.Loads.AllNames()
}
federate.enter_executing_mode()

for time_s in range(0, END_S, PERIOD_S):
    if time_s:
        federate.request_time(time_s)
    for load, (watts, vars_) in loads.items():
        if watts.is_updated() or vars_.is_updated():
            dss.Text.Command(f"edit load.{load} kw={watts.double / 1e3} kvar={vars_.double / 1e3}")
    dss.Solution.Solve()
    for bus, publication in voltages.items():
        dss.Circuit.SetActiveBus(bus)
        publication.publish([volts / 1e3 for volts in dss.Bus.VMagAngle()[::2]])
federate.disconnect()

with open("voltages.json", "w") as file:
    json.dump(dict(zip(dss.Circuit.AllNodeNames(), dss.Circuit.AllBusMagPu(), strict=True)), file)
