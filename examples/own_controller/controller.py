"""An integral controller that sheds the same share of every load while any voltage is too low.

It needs nothing but helics, and publishes nothing but set-points. See scenario.toml.
"""

import json
import sys

import helics

PERIOD_S = 1.0  # the scenario's control.period
GAIN = 5.0  # share shed in one round, for each pu below the limit
STOP = 2

name, core, core_init = sys.argv[1:]
info = helics.helicsCreateFederateInfo()
info.core_type, info.core_init = core, core_init
helics.helicsFederateInfoSetFlagOption(info, helics.HELICS_FLAG_UNINTERRUPTIBLE, True)
federate = helics.helicsCreateValueFederate(name, info)
catalogue, clock, voltages, conditions = (
    federate.register_subscription(f"grid/{key}")
    for key in ("topics", "clock", "cc/voltages", "cc/conditions")
)
setpoints = federate.register_global_publication("cc/setpoints", "vector")
federate.enter_executing_mode()

topics = {topic["key"]: topic for topic in json.loads(catalogue.string)}
base_v = topics["grid/cc/voltages"]["base_v"]
fields = topics["grid/cc/conditions"]["names"]
devices = [field.rpartition(":")[0] for field in fields if field.endswith(":p_preferred")]

shed, time_s = 0.0, PERIOD_S / 2  # the grid acts at the start of each period
while True:
    federate.request_time(time_s)
    round_number, _, state, next_time_s = clock.vector
    if state == STOP:
        break
    parts = voltages.vector[2:]
    volts = map(complex, parts[::2], parts[1::2])
    lowest_pu = min(abs(v) / base for v, base in zip(volts, base_v, strict=True))
    now = dict(zip(fields, conditions.vector, strict=True))
    shed = min(max(shed + GAIN * (now["v_min_pu"] - lowest_pu), 0.0), 1.0)
    # Set-points are injections, so the grid clips a load that is shed too far at its p_max.
    powers = [(1 - shed) * now[f"{device}:{x}_preferred"] for device in devices for x in "pq"]
    helics.helicsPublicationPublishVector(setpoints, [round_number, time_s, *powers])
    time_s = next_time_s + PERIOD_S / 2
federate.disconnect()
