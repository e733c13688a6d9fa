"""GridLAB-D as a HELICS federate, for its Python package, which is built without HELICS.

It does what GridLAB-D's own helics_msg object does with the same file: it writes each updated
subscription to its object's property before a time step, and publishes after it.

    python federate.py MODEL.glm helics.json SECONDS_A_STEP
"""

import json
import sys
from datetime import datetime

import gridlabd
import helics


def place(interface) -> tuple[str, str]:
    info = json.loads(interface.info)
    return info["object"], info["property"]


def written(subscription) -> str:
    kind = subscription.type
    if kind == "complex":
        return f"{subscription.complex.real:+}{subscription.complex.imag:+}j"
    return str(subscription.double) if kind == "double" else subscription.string


model, config, period_s = sys.argv[1], sys.argv[2], int(sys.argv[3])
engine = gridlabd.GridLabD()
if engine.load(model) or engine.setup_after_load():
    sys.exit(f"GridLAB-D cannot load {model}: {engine.get_messages()}")
# The package reads a complex number back from its text, and takes polar text for rectangular.
engine.global_setvar("complex_output_format", "RECT")
engine.global_setvar("complex_format", "%+.10lg%+.10lg%c")
federate = helics.helicsCreateCombinationFederateFromConfig(config)
start, stop = (datetime.fromisoformat(t) for t in (engine.get_starttime(), engine.get_stoptime()))
engine.set_time_step(period_s)
federate.enter_executing_mode()

for time_s in range(period_s, round((stop - start).total_seconds()), period_s):
    federate.request_time(time_s)
    for subscription in federate.subscriptions.values():
        if subscription.is_updated() and engine.set_property(
            *place(subscription), written(subscription)
        ):
            sys.exit(f"GridLAB-D has no property {place(subscription)}")
    if engine.step()[0]:
        sys.exit(f"GridLAB-D failed at {time_s} s: {engine.get_messages()}")
    for publication in federate.publications.values():
        publication.publish(engine.get_property(*place(publication))[1])
federate.disconnect()
engine.exit_gld("")
