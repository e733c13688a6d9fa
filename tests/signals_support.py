"""IEEE 13 in plain OpenDSS as a reference; and, as a script, a peer that follows a JSON plan."""

import json
import sys
from pathlib import Path

IEEE13 = Path(__file__).resolve().parents[1] / "feeders/ieee13/master.dss"


class Reference:
    """A model without its controls, changed by text commands alone."""

    def __init__(self, *commands, master=IEEE13):
        import opendssdirect

        self.dss = dss = opendssdirect.NewContext()
        dss.Text.Command(f'redirect "{master}"')
        dss.Text.Command("set controlmode=off tolerance=1e-11 maxiterations=200")
        self.run(*commands)

    def run(self, *commands):
        for command in (*commands, "solve"):
            self.dss.Text.Command(command)
        if not self.dss.Solution.Converged():
            raise RuntimeError("the reference diverged")
        return self

    @property
    def head_kva(self):
        return -complex(*self.dss.Circuit.TotalPower())

    @property
    def v_pu(self):
        circuit = self.dss.Circuit
        return dict(zip(circuit.AllNodeNames(), circuit.AllBusMagPu(), strict=True))

    @property
    def volts(self):
        parts = self.dss.Circuit.AllBusVolts()
        phasors = map(complex, parts[::2], parts[1::2])
        return dict(zip(self.dss.Circuit.AllNodeNames(), phasors, strict=True))


def scenario(*signals, **tables):
    """IEEE 13 with no control, so that the grid is the only federate of ours."""
    feeder = {"name": "ieee13", "controls": "off", **tables.pop("feeder", {})}
    plain = {"control": {"method": "none"}, "output": {"report": False}}
    return {"feeder": feeder, **plain, "signals": list(signals), **tables}


def peer(folder, **plan):
    """A [[federation.federates]] entry, which leaves what it heard in DIR/peer/heard.json.

    `publications` maps a key to its type and unit; `sends` has (time, key, value), where a key that
    is not a publication is an endpoint and a time of -1 is before the start; `reads` maps a key to
    the property through which it is read.
    """
    path = folder / "plan.json"
    path.write_text(json.dumps(plan))
    command = ["{python}", __file__, str(path), "{name}", "{core}", "{core_init}"]
    return {"name": "peer", "command": command}


def _play(plan, name, core, core_init):
    import helics

    info = helics.helicsCreateFederateInfo()
    info.core_type, info.core_init = core, core_init
    helics.helicsFederateInfoSetFlagOption(info, helics.HELICS_FLAG_UNINTERRUPTIBLE, True)
    federate = helics.helicsCreateCombinationFederate(name, info)
    publications = {
        key: helics.helicsFederateRegisterGlobalTypePublication(federate, key, kind, unit)
        for key, (kind, unit) in plan.get("publications", {}).items()
    }
    reads = {
        key: (federate.register_subscription(key, unit), how)
        for key, (how, unit) in plan.get("reads", {}).items()
    }
    endpoint = federate.register_global_endpoint("peer/mail")
    heard = {key: [] for key in [*reads, "peer/mail"]}

    def send(time_s):
        for _, key, value in (item for item in plan.get("sends", []) if item[0] == time_s):
            if key not in publications:
                helics.helicsEndpointSendBytesTo(endpoint, value.encode(), key)
            elif plan["publications"][key][0] == "complex":
                publications[key].publish(complex(*value))
            else:
                publications[key].publish(value)

    federate.enter_initializing_mode()
    send(-1)
    federate.enter_executing_mode()
    for time_s in plan.get("times", [0]):
        if time_s:
            federate.request_time(time_s)
        for key, (subscription, how) in reads.items():
            if subscription.is_updated():
                value = getattr(subscription, how)
                heard[key].append([time_s, [value.real, value.imag] if how == "complex" else value])
        while endpoint.has_message():
            heard["peer/mail"].append([time_s, endpoint.get_message().data])
        send(time_s)
    federate.disconnect()
    with open("heard.json", "w") as file:
        json.dump(heard, file)


if __name__ == "__main__":
    with open(sys.argv[1]) as source:
        _play(json.load(source), *sys.argv[2:])
