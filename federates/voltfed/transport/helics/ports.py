"""A federate's publications, inputs and endpoints.

Vectors go through the C calls with NumPy's buffers, which skips a Python list of each.
"""

import json
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
from helics import HelicsDataType, HelicsHandleOption, ffi, lib

from voltfed.errors import RunError
from voltfed.protocol.party import Packet, Party, Topic
from voltfed.protocol.topics import HUB
from voltfed.transport.helics.messages import decode, describe, encode, endpoint_name
from voltfed.transport.helics.network import Network, Placement
from voltfed.transport.helics.node import new_error, text

_DOUBLES = ffi.typeof("double[]")
_CONNECTIONS = int(HelicsHandleOption.CONNECTIONS)
_Link = tuple[str, str]
"""The party that owns an endpoint, and the party at the other end."""


class Ports:
    """What the parties of one federate exchange with the rest of the federation.

    `listener` takes the subscriptions, and may be `federate` itself. With endpoints, a topic that
    has a receiver reaches it as part of a message.
    """

    def __init__(
        self,
        federate: Any,
        listener: Any,
        parties: Sequence[Party],
        placement: Placement,
        network: Network,
    ) -> None:
        self._federate, self._placement, self._network = federate, placement, network
        self._prefix = prefix = placement.prefix
        self._error = new_error()
        publishes = [topic for party in parties for topic in party.publishes]
        subscribes = {topic.key: topic for party in parties for topic in party.subscribes}
        here, endpoints = {party.name for party in parties}, placement.transport == "endpoints"

        self._publications = {}
        self._catalogues = []
        for party in parties:
            entries = [json.dumps(describe(topic, prefix)) for topic in party.publishes]
            for topic, entry in zip(party.publishes, entries, strict=True):
                handle = self._publication(prefix + topic.key, HelicsDataType.VECTOR, topic.unit)
                lib.helicsPublicationSetInfo(handle, entry.encode(), self._error)
                self._publications[topic.key] = handle
            # The hub's keys have no prefix of its own, but its federate's name has one.
            name = placement.home(party.name) if party.name == HUB else prefix + party.name
            catalogue = self._publication(f"{name}/topics", HelicsDataType.STRING, "")
            self._catalogues.append((catalogue, f"[{', '.join(entries)}]".encode()))

        self._inputs: list[tuple[Topic, Any]] = []
        self._link_keys: dict[_Link, set[str]] = defaultdict(set)
        for topic in subscribes.values():
            if endpoints and topic.receiver:
                self._link_keys[topic.receiver, topic.sender].add(topic.key)
            elif topic.sender not in here:
                handle = lib.helicsFederateRegisterSubscription(
                    listener, self._full(topic.key), b"", self._error
                )
                self._inputs.append((topic, handle))
                self._check(f"subscribe to {prefix}{topic.key}")

        self._links = {t.key: (t.sender, t.receiver) for t in publishes if endpoints and t.receiver}
        self._endpoints = {}
        for link in dict.fromkeys([*self._link_keys, *self._links.values()]):
            self._endpoints[link] = lib.helicsFederateRegisterGlobalEndpoint(
                federate, self._full(endpoint_name(*link)), b"voltfed", self._error
            )
            self._check(f"register the endpoint {prefix}{endpoint_name(*link)}")
        if placement.filter_delay_s:
            self._delay_endpoints(parties[0].name)

    def _delay_endpoints(self, owner: str) -> None:
        name, error = self._full(f"{owner}/delay"), self._error
        kind = lib.HELICS_FILTER_TYPE_DELAY
        delay = lib.helicsFederateRegisterGlobalFilter(self._federate, kind, name, error)
        lib.helicsFilterSet(delay, b"delay", self._placement.filter_delay_s, error)
        for link in self._endpoints:
            lib.helicsFilterAddSourceTarget(delay, self._full(endpoint_name(*link)), error)
        self._check("put a filter on its endpoints")

    def needs(self) -> dict[str, list[str]]:
        """The full names of the publications and endpoints that each other federate must have."""
        needs: dict[str, list[str]] = {}
        for topic, _ in self._inputs:
            names = needs.setdefault(self._placement.home(topic.sender), [])
            if not topic.optional:
                names.append(self._prefix + topic.key)
        for owner, peer in self._endpoints:
            names = needs.setdefault(self._placement.home(peer), [])
            names.append(self._prefix + endpoint_name(peer, owner))
        return needs

    def connected_keys(self) -> set[str]:
        """The full keys of the inputs that have a publisher."""
        return {
            self._prefix + topic.key
            for topic, handle in self._inputs
            if lib.helicsInputGetOption(handle, _CONNECTIONS)
        }

    def publish_catalogues(self) -> None:
        while self._catalogues:
            handle, topics = self._catalogues.pop()
            if self._network.fits(len(topics)):
                lib.helicsPublicationPublishString(handle, topics, self._error)
                self._check("publish its topics")

    def receive(self) -> tuple[Packet, list[Packet]]:
        """The values that were updated, and each endpoint message."""
        values = {
            topic.key: self._vector(handle)
            for topic, handle in self._inputs
            if lib.helicsInputIsUpdated(handle)
        }
        messages = []
        for link, handle in self._endpoints.items():
            while lib.helicsEndpointHasMessage(handle):
                message = lib.helicsEndpointGetMessage(handle)
                size = lib.helicsMessageGetByteCount(message)
                data = ffi.buffer(lib.helicsMessageGetBytesPointer(message), size)[:]
                lib.helicsMessageFree(message)
                name = self._prefix + endpoint_name(*link)
                messages.append(decode(data, self._link_keys[link], f"to the endpoint {name}"))
        self._check("read its inputs")
        return values, messages

    def send(self, packet: Packet) -> None:
        messages: dict[_Link, Packet] = {}
        for key, values in packet.items():
            vector = np.ascontiguousarray(values, np.float64)
            self._network.check_size(key, vector.nbytes)
            lib.helicsPublicationPublishVector(
                self._publications[key], ffi.from_buffer(_DOUBLES, vector), vector.size, self._error
            )
            if key in self._links:
                messages.setdefault(self._links[key], {})[key] = vector
        for (owner, peer), message in messages.items():
            data, target = encode(message), endpoint_name(peer, owner)
            self._network.check_size(target, len(data))
            lib.helicsEndpointSendBytesTo(
                self._endpoints[owner, peer], data, len(data), self._full(target), self._error
            )
        self._check("send")

    def _vector(self, handle: Any) -> np.ndarray:
        vector = np.empty(lib.helicsInputGetVectorSize(handle))
        if vector.size:
            buffer = ffi.from_buffer(_DOUBLES, vector)
            lib.helicsInputGetVector(handle, buffer, vector.size, ffi.NULL, self._error)
        lib.helicsInputClearUpdate(handle)
        return vector

    def _publication(self, full_key: str, kind: int, unit: str) -> Any:
        handle = lib.helicsFederateRegisterGlobalPublication(
            self._federate, full_key.encode(), kind, unit.encode(), self._error
        )
        self._check(f"register {full_key}")
        return handle

    def _full(self, key: str) -> bytes:
        return (self._prefix + key).encode()

    def _check(self, task: str) -> None:
        if self._error.error_code:
            raise RunError(f"cannot {task}: {text(self._error.message)}")
