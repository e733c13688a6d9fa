"""Prints each MeasurementArray that it gets as a line of JSON, in place of OEDISI's Recorder."""

import json
from pathlib import Path

import helics
from oedisi.types.data_types import MeasurementArray

settings = json.loads(Path("static_inputs.json").read_text())
mapping = json.loads(Path("input_mapping.json").read_text())
info = helics.helicsCreateFederateInfo()
helics.helicsFederateInfoSetBroker(info, "127.0.0.1")
if port := settings.get("broker", {}).get("port"):
    helics.helicsFederateInfoSetBrokerPort(info, port)
federate = helics.helicsCreateValueFederate(settings["name"], info)
subscription = federate.register_subscription(mapping["subscription"])
federate.enter_executing_mode()
while federate.request_time(helics.HELICS_TIME_MAXTIME) < helics.HELICS_TIME_MAXTIME:
    if subscription.is_updated():
        array = MeasurementArray.model_validate_json(subscription.string)
        print(json.dumps(dict(zip(array.ids, array.values, strict=True))), flush=True)
federate.disconnect()
