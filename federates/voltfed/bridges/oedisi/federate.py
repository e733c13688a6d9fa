"""The component's HELICS federate, timed to fit OEDISI's feeder.

HELICS time is the step's index. The feeder solves at each whole time (0.01 for step 0), and again
when commands arrive, but at least 0.01 after its last solve. This federate wakes only at fixed
times, 0.01 apart from 0.015 into each step, so it always reads the answer to its last commands.
"""

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import helics
from oedisi.types.data_types import CommandList

from voltfed.bridges.oedisi import config as files
from voltfed.bridges.oedisi.grid import control
from voltfed.bridges.oedisi.messages import Reading, Topology, read_power_flow, read_topology
from voltfed.bridges.oedisi.outcome import Outcome
from voltfed.errors import InputError, RunError, VoltfedError
from voltfed.names import suggestion
from voltfed.phases import Phase
from voltfed.transport.helics.lookout import Latecomers, Lookout
from voltfed.transport.helics.network import DEFAULT_PORTS, Network
from voltfed.transport.helics.node import Node, RemoteError
from voltfed.transport.helics.watchdog import Watchdog

FIRST_WAKE, WAKE_SPACING = 0.015, 0.01
OUTPUTS = ("change_commands", "status", "violations")


def run(folder: Path) -> int:
    """Returns the exit status, or ends the process with it. Call it from the main thread."""
    config, mapping = files.read_static_inputs(folder), files.read_input_mapping(folder)
    logging.basicConfig(level=logging.INFO, stream=sys.stdout, format="%(message)s")
    network = Network(
        port=config.broker.port or DEFAULT_PORTS[config.core_type],
        broker=config.broker.host or "127.0.0.1",
        interface=config.interface,
        core=config.core_type,
        start_s=config.deadlines.start,
        work_s=config.deadlines.work,
        silence_s=config.deadlines.silence,
    )
    with Watchdog(config.name, network, _Console()) as watchdog:
        link = FeederLink(config, mapping, watchdog)
        link.start()
        control(config, link)
        link.leave()
    return watchdog.conclude()


class _Console:
    """The watchdog's owner. Here the settings that errors name are not in a federation table."""

    def alarm(self) -> str | None:
        return None

    def report(self, error: VoltfedError) -> None:
        for line in str(error).splitlines():
            for key in ("deadlines", "interface"):
                line = line.replace(f"federation.{key}", key)
            print(f"error: {line}", file=sys.stderr, flush=True)

    def salvage(self, error: VoltfedError) -> None:
        """Each step's results have already been published."""


class FeederLink:
    """The feeder federate as the grid party's `Peer`."""

    def __init__(
        self, config: files.StaticInputs, mapping: dict[str, str], watchdog: Watchdog
    ) -> None:
        self._config, self._mapping, self._watchdog = config, mapping, watchdog
        self._feeder = mapping["voltages_real"].rpartition("/")[0]
        self._fresh: dict[str, str] = {}
        self._topology: str | None = None
        self._unanswered = False
        self.step, self._wakes = -1, 0
        self._federate = federate = self._join()
        self._node = watchdog.node = Node(
            helics.lib.helicsFederateGetCore(federate.handle, helics.ffi.NULL)
        )
        watchdog.enter(Phase.MEETING)
        self._inputs = {port: federate.register_subscription(key) for port, key in mapping.items()}
        self._outputs = {port: federate.register_publication(port, "string") for port in OUTPUTS}

    def _join(self) -> helics.HelicsValueFederate:
        config, network = self._config, self._watchdog.network
        self._watchdog.enter(Phase.JOINING)
        network.check_interface()
        if "port" not in (config.core_init or ""):
            network = network.with_own_port()
        options = f"--federates=1 {network.core_options()} {network.watchdog_options()}"
        try:
            info = helics.helicsCreateFederateInfo()
            helics.helicsFederateInfoSetCoreTypeFromString(info, network.core)
            helics.helicsFederateInfoSetCoreName(info, config.core_name or f"{config.name}_core")
            helics.helicsFederateInfoSetCoreInitString(info, f"{options} {config.core_init or ''}")
            if config.broker.key:
                helics.helicsFederateInfoSetBrokerKey(info, config.broker.key)
            helics.helicsFederateInfoSetFlagOption(info, helics.HELICS_FLAG_UNINTERRUPTIBLE, True)
            return helics.helicsCreateValueFederate(config.name, info)
        except helics.HelicsException as error:
            raise RunError(f"cannot join the broker at {network.address}: {error}") from None

    def start(self) -> None:
        watchdog, patience_s = self._watchdog, self._watchdog.network.silence_s

        def latecomers() -> Latecomers:
            joined, start_s = self._node.names("federates", patience_s), watchdog.network.start_s
            if joined is None or self._feeder in joined:
                return Latecomers()
            complaint = f"{self._feeder} did not join within {start_s:g} s (deadlines.start)"
            return Latecomers([self._feeder], complaint)

        lookout = Lookout(watchdog.name, watchdog.network, self._node, [self._feeder])
        with self._waiting(replace(lookout, latecomers=latecomers)):
            self._federate.enter_initializing_mode()
        watchdog.enter(Phase.INITIALIZING, lookout)
        offered = self._node.names("publications", patience_s)
        for port, key in self._mapping.items():
            if offered is not None and key not in offered:
                raise InputError(
                    f"{files.INPUT_MAPPING}: {port}: no federate publishes {key}"
                    f"{suggestion(key, offered)}"
                )
        with self._waiting():
            self._federate.enter_executing_mode()
        watchdog.enter(Phase.RUNNING, lookout)

    def topology(self) -> Topology:
        if self._topology is None:
            raise RunError(f"{self._mapping['topology']} did not come with the first power flow")
        return read_topology(self._topology)

    def next_step(self) -> Reading | None:
        last = self.step
        while True:
            self.step, self._wakes = self.step + 1, 0
            reading = self._await_power_flow()
            if reading is not None and self._unanswered:
                raise RunError(
                    f"{self._feeder} did not solve again after the commands of step {last}: link "
                    f"{self._config.name}'s change_commands to its change_commands"
                )
            if reading is not None:
                return reading
            if self._has_left():
                break
        steps = self._config.number_of_timesteps
        if steps is not None and last + 1 < steps:
            raise RunError(f"{self._feeder} left after {last + 1} of {steps} steps; see its log")
        return None

    def solve(self, commands: CommandList) -> Reading | None:
        if self._wakes > files.MOST_ROUNDS:
            return None
        self._outputs["change_commands"].publish(commands.model_dump_json())
        reading = self._await_power_flow()
        self._unanswered = reading is None
        return reading

    def report(self, outcome: Outcome) -> None:
        self._outputs["status"].publish(outcome.status().model_dump_json())
        self._outputs["violations"].publish(outcome.violations().model_dump_json())

    def leave(self) -> None:
        self._watchdog.enter(Phase.LEAVING)
        helics.lib.helicsFederateDisconnect(self._federate.handle, helics.ffi.NULL)

    def _await_power_flow(self) -> Reading | None:
        """Wake until each input has been updated, the step is used up or the feeder has left."""
        while self._wakes <= files.MOST_ROUNDS:
            wanted = self.step + FIRST_WAKE + WAKE_SPACING * self._wakes
            self._wakes += 1
            with self._waiting():
                granted = self._federate.request_time(wanted)
            if abs(granted - wanted) > 1e-6:
                ended = f"the broker ended the federation before {self._config.name} was done"
                raise RemoteError(self._node.last_words() or ended)
            self._fresh |= {port: i.string for port, i in self._inputs.items() if i.is_updated()}
            self._topology = self._fresh.pop("topology", self._topology)
            if len(self._fresh) == len(self._inputs) - 1:
                texts, self._fresh = self._fresh, {}
                return read_power_flow(texts)
            if self._has_left():
                break
        return None

    def _has_left(self) -> bool:
        with self._waiting():
            federates = self._node.federates(self._watchdog.network.silence_s)
        return federates is not None and not federates.get(self._feeder)

    @contextmanager
    def _waiting(self, lookout: Lookout | None = None) -> Iterator[None]:
        """Around each call that blocks on other federates."""
        self._watchdog.waiting(lookout)
        try:
            yield
        except helics.HelicsException as error:
            self._watchdog.check()
            raise RemoteError(self._node.last_words() or str(error)) from None
        self._watchdog.check()
        self._watchdog.working()
