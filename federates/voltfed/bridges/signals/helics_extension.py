"""Outside signals as inputs, publications and endpoints on the grid's federate."""

import json
from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import helics
from helics import HelicsDataType, HelicsHandleOption, ffi, lib

from voltfed.bridges.signals.coupling import Coupling
from voltfed.bridges.signals.helics_values import read_value
from voltfed.bridges.signals.signal import Payload, Signal
from voltfed.errors import RunError
from voltfed.transport.helics.node import new_error, text

_TYPES = {
    "double": HelicsDataType.DOUBLE,
    "complex": HelicsDataType.COMPLEX,
    "vector": HelicsDataType.VECTOR,
    "text": HelicsDataType.STRING,
    "json": HelicsDataType.STRING,
}


class SignalExtension:
    """Inputs have no unit in HELICS's eyes, since it would convert that of a double alone."""

    def __init__(self, coupling: Coupling) -> None:
        self._coupling = coupling
        self._error = new_error()
        self._inputs: list[tuple[Any, list[Signal]]] = []
        self._mailboxes: list[tuple[Any, list[Signal]]] = []
        self._outlets: dict[Signal, Any] = {}

    def register(self, federate: helics.HelicsCombinationFederate, prefix: str) -> None:
        self._federate, handle, error = federate, federate.handle, self._error
        coupling = self._coupling
        coupling.prefix = prefix
        endpoints: dict[bytes, Any] = {}

        def endpoint(key: bytes) -> Any:
            if key not in endpoints:
                endpoints[key] = lib.helicsFederateRegisterGlobalEndpoint(handle, key, b"", error)
            return endpoints[key]

        readers = defaultdict(list)
        for signal in coupling.inputs:
            readers[signal.full_key(prefix).encode(), signal.endpoint].append(signal)
        for (key, by_message), signals in readers.items():
            if by_message:
                self._mailboxes.append((endpoint(key), signals))
            else:
                subscription = lib.helicsFederateRegisterSubscription(handle, key, b"", error)
                self._inputs.append((subscription, signals))
            self._check("register", *signals)
        for signal in coupling.outputs:
            key = signal.full_key(prefix).encode()
            if signal.endpoint:
                self._outlets[signal] = endpoint(key)
            else:
                outlet = self._outlets[signal] = lib.helicsFederateRegisterGlobalPublication(
                    handle, key, _TYPES[signal.type], signal.unit.encode(), error
                )
                info = json.dumps(signal.describe(prefix)).encode()
                lib.helicsPublicationSetInfo(outlet, info, error)
            self._check("register", signal)

    def initialize(self) -> None:
        coupling, problems, orphans = self._coupling, [], []
        for handle, signals in self._inputs:
            if not lib.helicsInputGetOption(handle, HelicsHandleOption.CONNECTIONS):
                orphans.append(signals[0])
                continue
            unit = text(lib.helicsInputGetInjectionUnits(handle))
            problems += [
                f"the input {coupling.name(signal)} is published in {unit}, "
                f"but the signal's unit is {signal.unit}"
                for signal in signals
                if signal.contradicts(unit)
            ]
            if text(lib.helicsInputGetPublicationType(handle)) == "complex_vector":
                problems.append(
                    f"the input {coupling.name(*signals)} is published as a complex vector; "
                    "it takes one value, as a double, a complex, a vector or text"
                )
        if orphans:
            problems.append(f"no federate publishes the input {coupling.name(*orphans)}")
        if letters := [signal for signal in coupling.outputs if signal.endpoint]:
            known = self._endpoint_names()
            problems += [
                f"no federate has the endpoint {self._to(s)}, to which {coupling.name(s)} sends"
                for s in letters
                if known is not None and self._to(s) not in known
            ]
        if problems:
            raise RunError("; ".join(problems[:5]))
        self._send(pair for pair in coupling.first_outputs() if not pair[0].endpoint)

    def before(self, now_ns: int) -> None:
        coupling = self._coupling
        if now_ns < coupling.end_ns:  # what comes any later would never be used
            for handle, signals in self._inputs:
                if lib.helicsInputIsUpdated(handle):
                    payload = read_value(handle, self._error)
                    self._check("read", *signals)
                    for signal in signals:
                        coupling.take(signal, payload, now_ns)
            for handle, signals in self._mailboxes:
                while lib.helicsEndpointHasMessage(handle):
                    message = lib.helicsEndpointGetMessage(handle)
                    size = lib.helicsMessageGetByteCount(message)
                    data = ffi.buffer(lib.helicsMessageGetBytesPointer(message), size)[:]
                    lib.helicsMessageFree(message)
                    for signal in signals:
                        coupling.take(signal, data.decode(errors="replace"), now_ns)
        coupling.wake(now_ns)

    def after(self, now_ns: int) -> None:
        self._send(self._coupling.new_outputs())

    def _send(self, payloads: Iterable[tuple[Signal, Payload]]) -> None:
        error = self._error
        for signal, payload in payloads:
            outlet = self._outlets[signal]
            if isinstance(payload, str) and signal.endpoint:
                data, to = payload.encode(), self._to(signal).encode()
                lib.helicsEndpointSendBytesTo(outlet, data, len(data), to, error)
            elif isinstance(payload, str):
                lib.helicsPublicationPublishString(outlet, payload.encode(), error)
            elif signal.type == "double":
                lib.helicsPublicationPublishDouble(outlet, *payload, error)
            elif signal.type == "complex":
                lib.helicsPublicationPublishComplex(outlet, *payload, error)
            else:
                lib.helicsPublicationPublishVector(outlet, payload, len(payload), error)
            self._check("send", signal)

    def _to(self, signal: Signal) -> str:
        return signal.to.replace("{prefix}", self._coupling.prefix)

    def _endpoint_names(self) -> list[str] | None:
        query = lib.helicsCreateQuery(b"root", b"endpoints")
        answer = text(lib.helicsQueryExecute(query, self._federate.handle, ffi.NULL))
        lib.helicsQueryFree(query)
        return json.loads(answer) if answer.startswith("[") else None

    def _check(self, task: str, *signals: Signal) -> None:
        if self._error.error_code:
            name = self._coupling.name(*signals)
            raise RunError(f"cannot {task} {name}: {text(self._error.message)}")
