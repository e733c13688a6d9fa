"""A party's publications, inputs and endpoints on its federate.

Vectors go through the C calls with NumPy's buffers, which skips a Python list of each.
"""

import json
from collections import defaultdict
from typing import Any

import numpy as np
from helics import HelicsDataType, HelicsHandleOption, ffi, lib

from voltfed.errors import RunError
from voltfed.protocol.party import Packet, Party
from voltfed.transport.helics.messages import decode, describe, encode, endpoint_name
from voltfed.transport.helics.node import new_error, text

_DOUBLES = ffi.typeof("double[]")


class Ports:
    """With `endpoints`, a topic that has a receiver reaches it as part of a message.

    `listener` takes the subscriptions, and may be `federate` itself.
    """

    def __init__(
        self,
        federate: Any,
        listener: Any,
        party: Party,
        prefix: str,
        endpoints: bool,
        max_bytes: int | None,
    ) -> None:
        self._federate = federate
        self._party = party
        self._prefix = prefix
        self._max_bytes = max_bytes
        self._error = new_error()

        self._publications = {}
        for topic in party.publishes:
            handle = self._publication(topic.key, HelicsDataType.VECTOR, topic.unit)
            info = json.dumps(describe(topic, prefix)).encode()
            lib.helicsPublicationSetInfo(handle, info, self._error)
            self._publications[topic.key] = handle
        self._catalogue = self._publication(f"{party.name}/topics", HelicsDataType.STRING, "")

        self._inputs: dict[str, dict[str, Any]] = defaultdict(dict)
        self._link_keys: dict[str, set[str]] = defaultdict(set)
        for topic in party.subscribes:
            if endpoints and topic.receiver == party.name:
                self._link_keys[topic.sender].add(topic.key)
            else:
                self._inputs[topic.sender][topic.key] = lib.helicsFederateRegisterSubscription(
                    listener, self._full(topic.key), b"", self._error
                )
                self._check(f"subscribe to {prefix}{topic.key}")

        self._receivers = {t.key: t.receiver for t in party.publishes if endpoints and t.receiver}
        self._endpoints = {}
        for peer in dict.fromkeys([*self._link_keys, *self._receivers.values()]):
            name = endpoint_name(party.name, peer)
            self._endpoints[peer] = lib.helicsFederateRegisterGlobalEndpoint(
                federate, self._full(name), b"voltfed", self._error
            )
            self._check(f"register the endpoint {prefix}{name}")

    def needs(self) -> dict[str, list[str]]:
        """The full names of the publications and endpoints that each other party must have."""
        optional = {topic.key for topic in self._party.subscribes if topic.optional}
        needs = {
            peer: [self._prefix + key for key in keys if key not in optional]
            for peer, keys in self._inputs.items()
        }
        for peer in self._endpoints:
            needs.setdefault(peer, []).append(self._prefix + endpoint_name(peer, self._party.name))
        return needs

    def connected_keys(self) -> set[str]:
        """The full keys of the inputs that have a publisher."""
        return {
            self._prefix + key
            for inputs in self._inputs.values()
            for key, handle in inputs.items()
            if lib.helicsInputGetOption(handle, HelicsHandleOption.CONNECTIONS)
        }

    def publish_catalogue(self) -> None:
        topics = json.dumps([describe(t, self._prefix) for t in self._party.publishes]).encode()
        if self._max_bytes is None or len(topics) <= self._max_bytes:
            lib.helicsPublicationPublishString(self._catalogue, topics, self._error)
            self._check("publish its topics")

    def receive(self) -> list[Packet]:
        inbox = []
        for inputs in self._inputs.values():
            packet = {
                key: self._vector(handle)
                for key, handle in inputs.items()
                if lib.helicsInputIsUpdated(handle)
            }
            if packet:
                inbox.append(packet)
        for peer, handle in self._endpoints.items():
            while lib.helicsEndpointHasMessage(handle):
                message = lib.helicsEndpointGetMessage(handle)
                size = lib.helicsMessageGetByteCount(message)
                data = ffi.buffer(lib.helicsMessageGetBytesPointer(message), size)[:]
                lib.helicsMessageFree(message)
                name = self._prefix + endpoint_name(self._party.name, peer)
                inbox.append(decode(data, self._link_keys[peer], name))
        self._check("read its inputs")
        return inbox

    def send(self, packet: Packet) -> None:
        messages: dict[str, Packet] = {}
        for key, values in packet.items():
            vector = np.ascontiguousarray(values, np.float64)
            self._check_size(key, vector.nbytes)
            lib.helicsPublicationPublishVector(
                self._publications[key], ffi.from_buffer(_DOUBLES, vector), vector.size, self._error
            )
            if key in self._receivers:
                messages.setdefault(self._receivers[key], {})[key] = vector
        for peer, message in messages.items():
            data = encode(message)
            target = endpoint_name(peer, self._party.name)
            self._check_size(target, len(data))
            lib.helicsEndpointSendBytesTo(
                self._endpoints[peer], data, len(data), self._full(target), self._error
            )
        self._check("send")

    def _vector(self, handle: Any) -> np.ndarray:
        vector = np.empty(lib.helicsInputGetVectorSize(handle))
        if vector.size:
            buffer = ffi.from_buffer(_DOUBLES, vector)
            lib.helicsInputGetVector(handle, buffer, vector.size, ffi.NULL, self._error)
        lib.helicsInputClearUpdate(handle)
        return vector

    def _publication(self, key: str, kind: int, unit: str) -> Any:
        handle = lib.helicsFederateRegisterGlobalPublication(
            self._federate, self._full(key), kind, unit.encode(), self._error
        )
        self._check(f"register {self._prefix}{key}")
        return handle

    def _full(self, key: str) -> bytes:
        return (self._prefix + key).encode()

    def _check_size(self, key: str, size: int) -> None:
        if self._max_bytes is not None and size > self._max_bytes:
            raise RunError(f"{key} has {size:,} bytes, too many for a tcp core; use zmq")

    def _check(self, task: str) -> None:
        if self._error.error_code:
            raise RunError(f"cannot {task}: {text(self._error.message)}")
