"""Signals as inputs, publications and endpoints on a HELICS federate, and their wiring faults."""

import difflib
import json
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from typing import Any

import helics
from helics import HelicsDataType, HelicsHandleOption, ffi, lib

from voltfed.bridges.signals.helics_values import read_value
from voltfed.bridges.signals.signal import MOST_FAULTS, Payload, Signal, capped, named
from voltfed.errors import RunError
from voltfed.transport.helics.node import new_error, text

_TYPES = {
    "double": HelicsDataType.DOUBLE,
    "integer": HelicsDataType.INT,
    "complex": HelicsDataType.COMPLEX,
    "vector": HelicsDataType.VECTOR,
    "text": HelicsDataType.STRING,
    "json": HelicsDataType.STRING,
}
_ONE_NUMBER = ("double", "int", "int64", "integer", "bool")
"""Publication types that cannot hold a pair or a list."""


class Terminals:
    """Registers the signals. Inputs have no unit in HELICS's eyes, since it would convert that of
    a double alone."""

    def __init__(
        self,
        federate: helics.HelicsCombinationFederate,
        prefix: str,
        inputs: Sequence[Signal],
        outputs: Sequence[Signal],
    ) -> None:
        self._federate, self._prefix, self._error = federate, prefix, new_error()
        self._inputs: list[tuple[Any, list[Signal]]] = []
        self._mailboxes: list[tuple[Any, list[Signal]]] = []
        self._outlets: dict[Signal, Any] = {}
        self._endpoints: dict[str, Any] = {}
        readers = defaultdict(list)
        for signal in inputs:
            readers[signal.full_key(prefix), signal.endpoint].append(signal)
        for (key, by_message), signals in readers.items():
            if by_message:
                self._mailboxes.append((self._endpoint(key), signals))
            else:
                handle = lib.helicsFederateRegisterSubscription(
                    federate.handle, key.encode(), b"", self._error
                )
                self._inputs.append((handle, signals))
            self._check("register", *signals)
        for signal in outputs:
            key = signal.full_key(prefix)
            self._outlets[signal] = self._endpoint(key) if signal.endpoint else self._offer(signal)
            self._check("register", signal)

    def _endpoint(self, key: str) -> Any:
        if key not in self._endpoints:
            self._endpoints[key] = lib.helicsFederateRegisterGlobalEndpoint(
                self._federate.handle, key.encode(), b"", self._error
            )
        return self._endpoints[key]

    def _offer(self, signal: Signal) -> Any:
        key, kind = signal.full_key(self._prefix).encode(), _TYPES[signal.type]
        handle = lib.helicsFederateRegisterGlobalPublication(
            self._federate.handle, key, kind, signal.unit.encode(), self._error
        )
        info = json.dumps(signal.describe(self._prefix)).encode()
        lib.helicsPublicationSetInfo(handle, info, self._error)
        return handle

    def arrivals(self) -> Iterator[tuple[Signal, Payload]]:
        """Each input's newest value since the last call, and every message, oldest first."""
        for handle, signals in self._inputs:
            if lib.helicsInputIsUpdated(handle):
                payload = read_value(handle, self._error)
                self._check("read", *signals)
                yield from ((signal, payload) for signal in signals)
        for handle, signals in self._mailboxes:
            while lib.helicsEndpointHasMessage(handle):
                message = lib.helicsEndpointGetMessage(handle)
                size = lib.helicsMessageGetByteCount(message)
                data = ffi.buffer(lib.helicsMessageGetBytesPointer(message), size)[:]
                lib.helicsMessageFree(message)
                yield from ((signal, data.decode(errors="replace")) for signal in signals)

    def send(self, payloads: Iterable[tuple[Signal, Payload]]) -> None:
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
            elif signal.type == "integer":
                lib.helicsPublicationPublishInteger(outlet, round(payload[0]), error)
            elif signal.type == "complex":
                lib.helicsPublicationPublishComplex(outlet, *payload, error)
            else:
                lib.helicsPublicationPublishVector(outlet, payload, len(payload), error)
            self._check("send", signal)

    def unpublished(self) -> list[Signal]:
        """The inputs that have no publisher, once all federates have joined."""
        return [
            signal
            for handle, signals in self._inputs
            if not lib.helicsInputGetOption(handle, HelicsHandleOption.CONNECTIONS)
            for signal in signals
        ]

    def faults(self, *, outputs_need_readers: bool = False) -> list[str]:
        """What does not fit between the signals and the federation, once all have joined."""
        missing = self.unpublished()
        published = {signal for _, signals in self._inputs for signal in signals} - set(missing)
        served = {signal.place for signal in published}
        found = self._unmatched(
            "no federate publishes the input {name}",
            [s for s in missing if not (s.optional and s.place in served)],
            lambda: self._ask("publications", []),
        )
        found += capped(self._misdeclared())
        if outputs_need_readers:
            unread = [
                signal
                for signal, handle in self._outlets.items()
                if not signal.endpoint
                and not lib.helicsPublicationGetOption(handle, HelicsHandleOption.CONNECTIONS)
            ]
            found += self._unmatched("no federate subscribes to {name}", unread, self._wanted)
        letters = [signal for signal in self._outlets if signal.endpoint]
        if letters and (known := set(self._ask("endpoints", []))):
            found += self._unmatched(
                "no federate has the endpoint {key}, to which {name} sends",
                [signal for signal in letters if self._to(signal) not in known],
                lambda: known,
            )
        return found

    def _misdeclared(self) -> Iterator[tuple[Signal, str]]:
        for handle, signals in self._inputs:
            unit = text(lib.helicsInputGetInjectionUnits(handle))
            kind = text(lib.helicsInputGetPublicationType(handle))
            for signal in signals:
                start = f"the input {named(self._prefix, signal)} is published"
                if signal.contradicts(unit):
                    yield signal, f"{start} in {unit}, but the signal's unit is {signal.unit}"
                if kind == "complex_vector" and signal.type != "vector":
                    yield signal, f'{start} as a complex vector, but its type is "{signal.type}"'
                elif (kind == "complex" and signal.form == "scalar") or (
                    kind in _ONE_NUMBER and signal.form != "scalar"
                ):
                    yield signal, f'{start} as {kind}, but its form is "{signal.form}"'

    def _unmatched(
        self, sentence: str, signals: Sequence[Signal], offered: Callable[[], Iterable[str]]
    ) -> list[str]:
        """`sentence` for each of `signals`, with the nearest of the names that `offered` gives."""
        if not signals:
            return []
        own = [*self._outlets, *(signal for _, each in self._inputs for signal in each)]
        taken = {s.full_key(self._prefix) for s in own} | {self._to(s) for s in own}
        spare = {name.lower(): name for name in offered() if name not in taken}
        counts: dict[str, int] = defaultdict(int)
        lines = []
        for signal in signals:
            key = self._to(signal) or signal.full_key(self._prefix)
            line = sentence.format(key=key, name=named(self._prefix, signal))
            counts[signal.place] += 1
            if counts[signal.place] <= MOST_FAULTS:
                line += _nearest(key, spare)
            lines.append((signal, line))
        return capped(lines)

    def _wanted(self) -> list[str]:
        """The keys to which some federate subscribes in vain."""
        return self._ask("unconnected_interfaces", {}).get("unknown_publications", [])

    def peers(self) -> set[str]:
        """The federates that take the outputs.

        Each is asked alone. A query of the whole federation asks this federate too, and is now and
        then left in its queue, which it cannot read while it waits for the answer.
        """
        keys = {signal.full_key(self._prefix) for signal in self._outlets}
        addresses = {self._to(signal) for signal in self._outlets if signal.endpoint}
        readers = {
            target["federate"]
            for own in self._ask("data_flow_graph", {}, self._federate.name).get("publications", [])
            if own["key"] in keys
            for target in own.get("targets", [])
        }
        every = (each["attributes"] for each in self._ask("current_state", {}).get("federates", []))
        return {
            each["name"]
            for each in every
            if each["id"] in readers
            or (addresses and addresses.intersection(self._ask("endpoints", [], each["name"])))
        }

    def departed(self, federates: Collection[str]) -> list[str]:
        """Those of `federates` that have left."""
        listed = self._ask("current_state", {}).get("federates", [])
        gone = {each["attributes"]["name"] for each in listed if each["state"] == "disconnected"}
        return sorted(gone.intersection(federates))

    def _ask(self, question: str, otherwise: Any, target: str = "root") -> Any:
        """The answer, if it is of the same type as `otherwise`."""
        query = lib.helicsCreateQuery(target.encode(), question.encode())
        answer = text(lib.helicsQueryExecute(query, self._federate.handle, ffi.NULL))
        lib.helicsQueryFree(query)
        found = json.loads(answer) if answer.startswith(("[", "{")) else None
        return found if type(found) is type(otherwise) else otherwise

    def _to(self, signal: Signal) -> str:
        return signal.to.replace("{prefix}", self._prefix)

    def _check(self, task: str, *signals: Signal) -> None:
        if self._error.error_code:
            name = named(self._prefix, *signals)
            raise RunError(f"cannot {task} {name}: {text(self._error.message)}")


def _nearest(key: str, spare: dict[str, str]) -> str:
    close = difflib.get_close_matches(key.lower(), spare, n=1, cutoff=0.4)
    return f"; the nearest is {spare[close[0]]}" if close else ""
