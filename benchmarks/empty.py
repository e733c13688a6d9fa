"""The floor for a federated round: HELICS grants a run's times and carries its vectors, no more.

It calls HELICS's C interface directly, so none of voltfed's transport is in the baseline.
"""

import multiprocessing
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from multiprocessing.connection import Connection, wait
from typing import Any

import numpy as np
from helics import HelicsDataType, HelicsFederateFlag, ffi, lib

from voltfed.errors import RunError
from voltfed.protocol.party import Party
from voltfed.transport.helics.network import LISTENER, Network
from voltfed.units import NS_PER_S
from voltfed_runner.federation.ports import free_block

Wakes = Sequence[tuple[int, Mapping[str, int]]]
"""A party's times in nanoseconds, each with the length of every vector that it sent, by key."""

_DEADLINE_S = 300


@dataclass(frozen=True)
class Script:
    """What one federate does."""

    name: str
    publishes: list[str]
    subscribes: list[str]
    wakes: Wakes
    listener: bool = False

    @classmethod
    def of(cls, party: Party, wakes: Wakes, listeners: bool = True) -> "Script":
        keys = ([topic.key for topic in side] for side in (party.publishes, party.subscribes))
        return cls(
            party.name, next(keys), next(keys), wakes, listeners and party.name in ("grid", "cc")
        )


@dataclass(frozen=True)
class Tally:
    moments_s: list[float]
    """The wall clock at each wake."""
    doubles_read: int


def run_empty(scripts: Sequence[Script]) -> dict[str, Tally]:
    """Run a broker and a process for each script, with the product's default network."""
    context = multiprocessing.get_context("spawn")
    with free_block("127.0.0.1", Network(0).port_count(len(scripts))) as port:
        network, processes, pipes = Network(port), [], {}

        def start(name: str, target: Any, argument: object) -> Connection:
            pipe, theirs = context.Pipe(duplex=False)
            process = context.Process(target=target, args=(network, argument, theirs))
            process.start()
            processes.append(process)
            theirs.close()
            pipes[pipe] = name
            return pipe

        def next_answer() -> tuple[str, Any]:
            if not (ready := wait(list(pipes), _DEADLINE_S)):
                raise RunError(f"the empty federation did not end within {_DEADLINE_S} s")
            pipe: Any = ready[0]
            name = pipes.pop(pipe)
            try:
                with pipe:
                    return name, pipe.recv()
            except EOFError:
                raise RunError(f"the empty federation's {name} failed") from None

        try:
            start("broker", _broker, sum(1 + script.listener for script in scripts))
            next_answer()
            for script in scripts:
                start(script.name, _federate, script)
            return dict(next_answer() for _ in scripts)
        finally:
            for process in processes:
                process.kill()
                process.join()


def _check(error: Any) -> None:
    if error.error_code:
        raise RunError(ffi.string(error.message).decode())


def _broker(network: Network, federates: int, pipe: Connection) -> None:
    error = ffi.new("HelicsError *", lib.helicsErrorInitialize())
    options = f"--federates={federates} {network.broker_options()} {network.watchdog_options()}"
    options += " --terminate_on_error"
    broker = lib.helicsCreateBroker(network.core.encode(), b"", options.encode(), error)
    _check(error)
    pipe.send("listening")
    lib.helicsBrokerWaitForDisconnect(broker, 1000 * _DEADLINE_S, error)


def _federate(network: Network, script: Script, pipe: Connection) -> None:
    error = ffi.new("HelicsError *", lib.helicsErrorInitialize())
    info = lib.helicsCreateFederateInfo()
    names = [script.name, script.name + LISTENER][: 1 + script.listener]
    options = f"--federates={len(names)} {network.core_options()} {network.watchdog_options()}"
    lib.helicsFederateInfoSetCoreTypeFromString(info, network.core.encode(), error)
    lib.helicsFederateInfoSetCoreInitString(info, options.encode(), error)
    lib.helicsFederateInfoSetFlagOption(info, HelicsFederateFlag.UNINTERRUPTIBLE, True, error)
    federates = []
    for name in names:
        federates.append(lib.helicsCreateCombinationFederate(name.encode(), info, error))
        core = lib.helicsFederateGetCore(federates[0], error)
        lib.helicsFederateInfoSetCoreName(info, lib.helicsCoreGetIdentifier(core), error)
    outputs = {
        key: lib.helicsFederateRegisterGlobalPublication(
            federates[0], key.encode(), HelicsDataType.VECTOR, b"", error
        )
        for key in script.publishes
    }
    inputs = [
        lib.helicsFederateRegisterSubscription(federates[-1], key.encode(), b"", error)
        for key in script.subscribes
    ]
    for federate in federates:
        lib.helicsFederateEnterExecutingModeAsync(federate, error)
    for federate in federates:
        lib.helicsFederateEnterExecutingModeComplete(federate, error)
    _check(error)
    buffer = ffi.from_buffer("double[]", np.ones(1))
    moments_s, doubles_read = [], 0

    def room_for(size: int) -> Any:
        nonlocal buffer
        if size > len(buffer):
            buffer = ffi.from_buffer("double[]", np.ones(size))
        return buffer

    for time_ns, sizes in script.wakes:
        for federate in federates if time_ns else ():
            lib.helicsFederateRequestTime(federate, time_ns / NS_PER_S, error)
        moments_s.append(time.perf_counter())
        for handle in inputs:
            if lib.helicsInputIsUpdated(handle):
                size = lib.helicsInputGetVectorSize(handle)
                lib.helicsInputGetVector(handle, room_for(size), size, ffi.NULL, error)
                lib.helicsInputClearUpdate(handle)
                doubles_read += size
        for key, size in sizes.items():
            lib.helicsPublicationPublishVector(outputs[key], room_for(size), size, error)
        _check(error)
    for federate in reversed(federates):
        lib.helicsFederateDisconnect(federate, error)
    pipe.send(Tally(moments_s, doubles_read))
