"""A stand-in for OEDISI's LocalFeeder, with its ports, messages and timing, on any OpenDSS model.

As there, regulators settle once and then hold, capacitors count as injections, and the admittance
matrix has only lines and transformers. It logs the highest voltage of each solve.
"""

import json
import math
from datetime import datetime, timedelta
from pathlib import Path

import helics
import numpy as np
import opendssdirect
from oedisi.types import data_types as types
from oedisi.types.helics_config import HELICSFederateConfig
from scipy import sparse

OUTPUTS = ("topology", "voltages_real", "voltages_imag", "injections", "available_power")
INJECTING = ("load", "pvsystem", "generator", "capacitor")


class MockFeeder:
    """`steps` has the OpenDSS commands that start each step."""

    def __init__(self, master, commands, steps, dense=False):
        self.dss = dss = opendssdirect.NewContext()
        dss.Basic.AllowChangeDir(False)
        self.steps, self.dense, self.step = steps, dense, -1
        for command in (f'redirect "{master}"', *commands, "set tolerance=1e-8 maxiterations=100"):
            dss.Text.Command(command)
        dss.Solution.Solve()
        dss.Text.Command("set controlmode=off")
        self.nodes = dss.Circuit.YNodeOrder()
        self.base_v = []
        for node in self.nodes:
            dss.Circuit.SetActiveBus(node)
            self.base_v.append(1e3 * dss.Bus.kVBase())
        self.topology = self._topology()

    def _each(self, *kinds):
        """Activates each element of `kinds`, and gives its name and its conductors' nodes."""
        for name in self.dss.Circuit.AllElementNames():
            self.dss.Circuit.SetActiveElement(name)
            if name.lower().partition(".")[0] in kinds and self.dss.CktElement.Enabled():
                yield name, np.array(self.dss.CktElement.NodeRef()) - 1

    def _topology(self):
        size = len(self.nodes)
        y = np.zeros((size + 1, size + 1), complex)  # The last node is ground.
        for _, nodes in self._each("line", "transformer", "reactor"):
            primitive = np.array(self.dss.CktElement.YPrim()).view(complex)
            np.add.at(y, np.ix_(nodes, nodes), primitive.reshape(len(nodes), -1).T)
        y = y[:-1, :-1]
        if self.dense:
            pairs = np.stack([y.real, y.imag], axis=-1).tolist()
            admittance = types.AdmittanceMatrix(admittance_matrix=pairs, ids=self.nodes)
        else:
            entries = sparse.coo_array(y)
            admittance = types.AdmittanceSparse(
                from_equipment=[self.nodes[n] for n in entries.row],
                to_equipment=[self.nodes[n] for n in entries.col],
                admittance_list=[(value.real, value.imag) for value in entries.data],
            )
        return types.Topology(
            admittance=admittance,
            injections=self.injections(),
            base_voltage_magnitudes=types.VoltagesMagnitude(values=self.base_v, ids=self.nodes),
            slack_bus=[self.nodes[n] for _, nodes in self._each("vsource") for n in nodes[:3]],
        ).model_dump_json()

    def injections(self):
        rows = [
            (name, self.nodes[node], -power)
            for name, nodes in self._each(*INJECTING)
            for node, power in zip(
                nodes, np.array(self.dss.CktElement.Powers()).view(complex), strict=True
            )
            if node >= 0
        ]
        elements, nodes, powers = zip(*rows, strict=True)
        names = {"equipment_ids": elements, "ids": nodes}
        return types.Injection(
            power_real=types.PowersReal(values=[s.real for s in powers], **names),
            power_imaginary=types.PowersImaginary(values=[s.imag for s in powers], **names),
        )

    def solve(self, step, commands):
        if step != self.step:
            self.step = step
            for command in self.steps[step]:
                self.dss.Text.Command(command)
        for command in commands.root:
            self.dss.Text.Command(f"edit {command.obj_name} {command.obj_property}={command.val}")
        self.dss.Solution.Solve()

    def volts(self):
        return np.array(self.dss.Circuit.YNodeVArray()).view(complex)

    def messages(self):
        """The JSON of each port that follows a power flow."""
        time = datetime(2017, 1, 1, 12) + timedelta(minutes=15 * self.step)
        volts, names = self.volts(), {"ids": self.nodes, "time": time}
        available = {
            f"PVSystem.{unit.Name()}": unit.Pmpp() * unit.Irradiance()
            for unit in self.dss.PVsystems
        }
        messages = {
            "voltages_real": types.VoltagesReal(values=volts.real.tolist(), **names),
            "voltages_imag": types.VoltagesImaginary(values=volts.imag.tolist(), **names),
            "injections": self.injections(),
            "available_power": types.MeasurementArray(
                ids=list(available), values=list(available.values()), units="kWA", time=time
            ),
        }
        return {port: message.model_dump_json() for port, message in messages.items()}


def main():
    settings = json.loads(Path("static_inputs.json").read_text())
    mapping = json.loads(Path("input_mapping.json").read_text())
    # `oedisi build` copies this folder to build/feeder, so the model's path is from there.
    feeder = MockFeeder(Path(settings["master"]).resolve(), settings["commands"], settings["steps"])

    info = helics.helicsCreateFederateInfo()
    config = HELICSFederateConfig.model_validate(settings)
    helics.helicsFederateInfoSetBroker(info, "127.0.0.1")
    if config.broker and config.broker.port:
        helics.helicsFederateInfoSetBrokerPort(info, config.broker.port)
    helics.helicsFederateInfoSetTimeProperty(info, helics.HELICS_PROPERTY_TIME_DELTA, 0.01)
    federate = helics.helicsCreateValueFederate(config.name, info)
    outputs = {port: federate.register_publication(port, "string") for port in OUTPUTS}
    inputs = {port: federate.register_subscription(key) for port, key in mapping.items()}
    federate.enter_executing_mode()
    outputs["topology"].publish(feeder.topology)

    commands, wanted = types.CommandList([]), 0
    while wanted < len(feeder.steps):
        granted = federate.request_time(wanted)
        if granted >= wanted - 0.01:
            wanted += 1
        if "change_commands" in inputs and inputs["change_commands"].is_updated():
            commands = types.CommandList.model_validate_json(inputs["change_commands"].string)
        feeder.solve(math.floor(granted), commands)
        for port, text in feeder.messages().items():
            outputs[port].publish(text)
        v_max = (abs(feeder.volts()) / feeder.base_v).max()
        print(f"time {granted:.3f}: highest voltage {v_max:.5f} pu", flush=True)
    federate.disconnect()


if __name__ == "__main__":
    main()
