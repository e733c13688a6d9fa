"""Scenarios with an outside grid; and, as a script, such a grid, which follows a JSON plan.

The script imports nothing of voltfed's, and leaves its own voltages in DIR/testbed/solves.json.
"""

import json
import random
import sys
import time
from pathlib import Path

FEEDERS = Path(__file__).resolve().parents[1] / "feeders"

MAGNITUDES = {"key": "feeder/{bus}/voltage", "type": "vector", "unit": "kV"}
POWERS = {"quantity": "power", "key": "set/{class}/{name}", "unit": "VA"}


def bridged(folder, feeder="ieee13", plan=None, bridge=None, **tables):
    """A scenario whose grid is this script. See `Testbed` for the keys of `plan`."""
    path = folder / "plan.json"
    path.write_text(json.dumps({"master": str(FEEDERS / feeder / "master.dss"), **(plan or {})}))
    command = ["{python}", __file__, str(path), "{name}", "{core}", "{core_init}"]
    federation = {"federates": [{"name": "testbed", "command": command}]}
    model = {"name": feeder, "controls": "off", "constant_power": True}
    return {
        "feeder": model | tables.pop("model", {}),
        "regions": {"count": 0},
        "bridge": {"measurements": [MAGNITUDES], "commands": [POWERS], **(bridge or {})},
        "federation": federation | tables.pop("federation", {}),
        "output": {"report": False},
        **tables,
    }


def wrong_model(folder, seed, devices):
    """IEEE 123 with magnitudes at a fifth of its buses, and a grid that `seed` distorts.

    `devices` is "load" for under-voltage, or "pvsystem" for over-voltage at a light load.
    """
    coordinates = (FEEDERS / "ieee123" / "coordinates.csv").read_text().splitlines()
    buses = [line.split(",")[0].lower() for line in coordinates]
    metered = random.Random(seed).sample(buses, len(buses) // 5)
    bridge = {"measurements": [MAGNITUDES | {"match": metered}], "period": 20}
    plan, commands = {"seed": seed, "period": 20}, []
    if devices == "load":
        bridge["commands"], plan["multipliers"] = [POWERS | {"unit": "multiplier"}], True
    else:
        commands = ["vsource.source.pu=1.03", "set loadmult=0.5"] + [
            f"new pvsystem.pv{bus} bus1={bus} phases=3 kv=4.16 pmpp=800 kva=880 vmaxpu=1.3"
            for bus in (29, 49, 66, 83, 95, 108)
        ]
    tables = {"model": {"commands": commands}, "devices": [{"match": f"{devices}.*"}]}
    return bridged(folder, "ieee123", plan | {"commands": commands}, bridge, **tables), metered


def worst_violations(out, metered):
    """In the grid's own last power flow: at the metered buses, and at the others."""
    excess = {node: max(0.95 - v, v - 1.05, 0) for node, v in solves(out)[-1][1].items()}
    own = {node for node in excess if node.partition(".")[0] in metered}
    return max(excess[node] for node in own), max(excess[node] for node in excess.keys() - own)


def solves(out):
    """The grid's own record: for each power flow its time, voltages in pu, head kW and taps."""
    return json.loads((out / "testbed" / "solves.json").read_text())


class Testbed:
    """period, until: in seconds. commands: for OpenDSS, and at: further ones by time.
    seed: makes each line's impedance 10% and each load 20% too high or too low.
    faults: by bus, a gain or "stuck" for its meters, from the time fault_from. noise: on each.
    branches: publish the lines' currents, flows and states, and the elements' powers and charge.
    on_change, silent_from, lag (in power flows), join_after and pause (wall seconds): its habits.
    """

    def __init__(self, plan):
        import opendssdirect

        self.plan, self.dss = plan, opendssdirect
        self.chance, self.stuck, self.time_s = random.Random(0), {}, -1
        self.run(f'redirect "{plan["master"]}"', "batchedit load..* model=1 vminpu=0.5 vmaxpu=1.5")
        self.run("set controlmode=off tolerance=1e-9 maxiterations=100", *plan.get("commands", []))
        if "seed" in plan:
            self.distort(random.Random(plan["seed"]))
        loads = self.dss.Loads
        self.rated = {loads.Name(): (loads.kW(), loads.kvar()) for _ in loads}
        self.run("solve")

    def run(self, *commands):
        for command in commands:
            self.dss.Text.Command(command)

    def distort(self, chance):
        for _ in self.dss.Lines:
            self.dss.Lines.Length(self.dss.Lines.Length() * chance.choice([0.9, 1.1]))
        for _ in self.dss.Loads:
            factor, kvar = chance.choice([0.8, 1.2]), self.dss.Loads.kvar()
            self.dss.Loads.kW(self.dss.Loads.kW() * factor)
            self.dss.Loads.kvar(kvar * factor)

    def values(self):
        """By key: the type, the unit and the value."""
        circuit, bus = self.dss.Circuit, self.dss.Bus
        values = {
            "feeder/all": ("vector", "pu", circuit.AllBusMagPu()),
            "feeder/head": ("complex", "VA", -1e3 * complex(*circuit.TotalPower())),
        }
        for name in circuit.AllBusNames():
            circuit.SetActiveBus(name)
            kv = self.read(name, [volts / 1e3 for volts in bus.VMagAngle()[::2]])
            values[f"feeder/{name}/voltage"] = ("vector", "kV", kv)
            if self.plan.get("phasors"):
                values[f"feeder/{name}/polar"] = ("vector", "", bus.VMagAngle())
        for name, tap in self.taps().items():
            values[f"feeder/{name}/tap"] = ("int", "", round((tap - 1) / 0.00625))
        return values | (self.of_elements() if self.plan.get("branches") else {})

    def read(self, bus, kv):
        """What the bus's meters make of its voltages."""
        kv = [each * self.chance.gauss(1, self.plan.get("noise", 0)) for each in kv]
        start, stop = self.plan.get("fault_from", 0), self.plan.get("fault_until", 1e9)
        fault = self.plan.get("faults", {}).get(bus, 1) if start <= self.time_s < stop else 1
        return self.stuck.setdefault(bus, kv) if fault == "stuck" else [x * fault for x in kv]

    def of_elements(self):
        values, element = {}, self.dss.CktElement
        for name in map(str.lower, self.dss.Circuit.AllElementNames()):
            self.dss.Circuit.SetActiveElement(name)
            key, (kind, _) = f"feeder/{name.replace('.', '/')}", name.split(".")
            if kind == "line":
                amps = element.CurrentsMagAng()[: 2 * element.NumPhases() : 2]
                values[f"{key}/current"] = ("vector", "A", amps)
                values[f"{key}/closed"] = ("int", "", int(not element.IsOpen(1, 0)))
            if kind in ("line", "load", "pvsystem"):
                kva = complex(*element.TotalPowers()[:2]) * (-1 if kind == "pvsystem" else 1)
                values[f"{key}/power"] = ("complex", "kVA", kva)
            if kind == "storage":
                values[f"{key}/kwh"] = (
                    "double",
                    "kWh",
                    float(self.dss.Properties.Value("kwhstored")),
                )
        return values

    def taps(self):
        taps = {}
        for _ in self.dss.RegControls:
            self.dss.Transformers.Name(name := self.dss.RegControls.Transformer())
            self.dss.Transformers.Wdg(2)
            taps[name] = self.dss.Transformers.Tap()
        return taps

    def obey(self, element, value):
        kind, name = element.split(".")
        if kind == "transformer":
            self.run(f"edit {element} wdg=2 tap={1 + 0.00625 * value.real}")
        elif kind == "capacitor":
            self.run(f"edit {element} states=[{round(value.real)}]")
        elif kind == "pvsystem":
            self.dss.PVsystems.Name(name)
            share = value.real / 1e3 / self.dss.PVsystems.Pmpp()
            self.run(f"edit {element} %pmpp={100 * share} kvar={value.imag / 1e3}")
        elif kind == "load" and self.plan.get("multipliers"):
            kw, kvar = self.rated[name]
            self.run(f"edit {element} kw={kw * value.real} kvar={kvar * value.imag}")
        else:
            self.run(f"edit {element} kw={value.real / 1e3} kvar={value.imag / 1e3}")

    def play(self, name, core, core_init):
        import helics

        plan, circuit = self.plan, self.dss.Circuit
        time.sleep(plan.get("join_after", 0))
        info = helics.helicsCreateFederateInfo()
        info.core_type, info.core_init = core, core_init
        helics.helicsFederateInfoSetFlagOption(info, helics.HELICS_FLAG_UNINTERRUPTIBLE, True)
        helics.helicsFederateInfoSetIntegerProperty(info, helics.HELICS_PROPERTY_INT_LOG_LEVEL, 0)
        federate = helics.helicsCreateCombinationFederate(name, info)
        outputs = {
            key: helics.helicsFederateRegisterGlobalTypePublication(federate, key, kind, unit)
            for key, (kind, unit, _) in self.values().items()
        }
        kinds = ("load.", "pvsystem.", "storage.", "transformer.", "capacitor.")
        elements = [e.lower() for e in circuit.AllElementNames() if e.lower().startswith(kinds)]
        inputs = {e: federate.register_subscription(f"set/{e.replace('.', '/')}") for e in elements}
        mailbox = federate.register_global_endpoint("testbed/mail")
        clock = federate.register_subscription("grid/clock")
        federate.enter_executing_mode()

        period, waiting, sent, record = plan.get("period", 1), [], {}, []
        for count in range(round(plan.get("until", 1e6) / period)):
            if time_s := count * period:
                federate.request_time(time_s)
            if clock.is_updated() and clock.vector[2] == 2:
                break
            self.time_s = time_s
            time.sleep(plan.get("pause", {}).get(str(time_s), 0))
            orders = {e: own.complex for e, own in inputs.items() if own.is_updated()}
            while mailbox.has_message():
                fields = json.loads(mailbox.get_message().data)
                for element in {field.split()[0] for field in fields}:
                    orders[element] = complex(fields[f"{element} W"], fields[f"{element} var"])
            waiting.append(orders)
            for order in waiting.pop(0).items() if len(waiting) > plan.get("lag", 0) else ():
                self.obey(*order)
            self.run(*plan.get("at", {}).get(str(time_s), []), "solve")
            v_pu = dict(zip(circuit.AllNodeNames(), circuit.AllBusMagPu(), strict=True))
            record.append([time_s, v_pu, -circuit.TotalPower()[0], self.taps()])
            if time_s >= plan.get("silent_from", 1e9):
                continue
            for key, (_, _, value) in self.values().items():
                rounded = [round(abs(x), 5) for x in (value if type(value) is list else [value])]
                if not plan.get("on_change") or (rounded != sent.get(key) and "head" not in key):
                    outputs[key].publish(value)
                sent[key] = rounded
            if plan.get("mail_to"):
                helics.helicsEndpointSendBytesTo(
                    mailbox, json.dumps(v_pu).encode(), plan["mail_to"]
                )
        Path("solves.json").write_text(json.dumps(record))
        vectors = {key: own for key, (kind, _, own) in self.values().items() if kind == "vector"}
        Path("last.json").write_text(json.dumps(vectors))
        federate.disconnect()


if __name__ == "__main__":
    sys.modules["pandas"] = None  # OpenDSSDirect.py starts sooner without it.
    Testbed(json.loads(Path(sys.argv[1]).read_text())).play(*sys.argv[2:])
