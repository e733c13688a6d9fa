"""A grid with its own three-phase power flow, run by voltfed's controllers. See scenario.toml.

It publishes the clock, and each area's voltages, devices and conditions: no flows, no admittance.
"""

import json
import sys
from pathlib import Path

import helics
import numpy as np

BASE_V = 4160 / 3**0.5
SECTION_OHM = np.full((3, 3), 0.07 + 0.20j) + np.eye(3) * (0.13 + 0.25j)
LOADS_KVA = {
    "b1a": 250 + 120j, "b2b": 300 + 150j, "b3c": 200 + 100j,
    "b4a": 260 + 130j, "b4b": 120 + 60j, "b4c": 220 + 110j,
}  # fmt: skip
LEAST_SHARE, MOST_ROUNDS = 0.3, 2000
RUN, STOP = 0, 2
VERDICTS = ("running", "converged", "infeasible", "stalled")


def power_flow(injections_kva):
    """Each node's voltage in volts, by a backward and forward sweep."""
    va = np.zeros((5, 3), complex)
    for name, kva in injections_kva.items():
        va[int(name[-2]), "abc".index(name[-1])] = 1e3 * kva
    volts = np.tile(BASE_V * np.exp(-2j * np.pi / 3 * np.arange(3)), (5, 1))
    for _ in range(50):
        amps = np.conj(va / volts)[:0:-1].cumsum(axis=0)[::-1]
        volts[1:] = volts[0] + (amps @ SECTION_OHM).cumsum(axis=0)
    return {f"b{bus}.{phase + 1}": v for (bus, phase), v in np.ndenumerate(volts)}


def named(pairs, first, second):
    """Complex values as the topics name their parts, such as ``load.b1a:p``."""
    real = {f"{name}:{first}": value.real for name, value in pairs.items()}
    return real | {f"{name}:{second}": value.imag for name, value in pairs.items()}


table = json.loads(Path("../topics.json").read_text(encoding="utf-8"))
layout = {topic["key"]: topic["names"] for topic in table["topics"]}
areas = [topic["sender"] for topic in table["topics"] if topic["key"].endswith("/setpoints")]

name, core, core_init = sys.argv[1:]
info = helics.helicsCreateFederateInfo()
info.core_type, info.core_init = core, core_init
helics.helicsFederateInfoSetFlagOption(info, helics.HELICS_FLAG_UNINTERRUPTIBLE, True)
federate = helics.helicsCreateValueFederate(name, info)
keys = [f"grid/{area}/{what}" for area in areas for what in ("voltages", "devices", "conditions")]
outputs = {k: federate.register_global_publication(k, "vector") for k in ["grid/clock", *keys]}
setpoints = {area: federate.register_subscription(f"{area}/setpoints") for area in areas}
status = federate.register_subscription("cc/status")
federate.enter_executing_mode()


def publish(key, values):
    helics.helicsPublicationPublishVector(outputs[key], [values[name] for name in layout[key]])


nominal = {f"load.{name}": -kva for name, kva in LOADS_KVA.items()}
least = {name: LEAST_SHARE * kva for name, kva in nominal.items()}
conditions = {"v_min_pu": 0.95, "v_max_pu": 1.05, "controlled": 1}
for suffix, values in {
    "nominal": nominal,
    "preferred": nominal,
    "min": nominal,
    "max": least,
}.items():
    conditions |= named(values, f"p_{suffix}", f"q_{suffix}")

injections, verdict, number = dict(nominal), 0, 0
applied = {area: {"applied_round": 0, "acknowledged": 0} for area in areas}
while not verdict and number < MOST_ROUNDS:
    header = {"round": number + 1, "time_s": number * table["period_s"]}
    number += 1
    for area, subscription in setpoints.items():
        if subscription.is_updated():
            asked = dict(zip(layout[f"{area}/setpoints"], subscription.vector, strict=True))
            for device in (device for device in nominal if f"{device}:p" in asked):
                injections[device] = complex(asked[f"{device}:p"], asked[f"{device}:q"])
            applied[area] = {"applied_round": number, "acknowledged": asked["round"]}
    volts = power_flow(injections)
    for area in areas:
        flags = {"solved": 1, "conditions_round": 1, **applied[area]}
        publish(f"grid/{area}/voltages", header | named(volts, "re", "im"))
        publish(f"grid/{area}/devices", header | flags | named(injections, "p", "q"))
        if number == 1:  # and again, with a new conditions_round, whenever they change
            publish(f"grid/{area}/conditions", header | conditions)
    next_time_s = number * table["period_s"]
    publish("grid/clock", header | {"state": RUN, "next_time_s": next_time_s})
    federate.request_time(next_time_s)
    verdict = int(status.vector[2]) if status.is_updated() else 0
end = {"round": number, "time_s": next_time_s, "state": STOP, "next_time_s": next_time_s}
publish("grid/clock", end)
federate.disconnect()

result = {
    "status": VERDICTS[verdict],
    "rounds": number,
    "v_pu": {node: abs(v) / BASE_V for node, v in volts.items()},
    "setpoints": {device: [kva.real, kva.imag] for device, kva in injections.items()},
}
Path("result.json").write_text(json.dumps(result, indent=1), encoding="utf-8")
