"""The nodes and elements that a bridge's tables match, and what keys call them."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from voltfed.names import matching, suggestion
from voltfed.network.feeder import GROUND
from voltfed.network.monitors import ENERGISED_PU
from voltfed.opendss.circuit import Circuit
from voltfed_runner.assembly.problems import Problems

UNUSED = -1
_PLACEHOLDER = re.compile(r"\{(\w+)\}")


@dataclass(frozen=True)
class Target:
    """One value in a message."""

    name: str
    words: dict[str, str]
    """What the placeholders stand for."""
    index: int
    """A node, a device, or a regulator or capacitor. UNUSED for a node that is not energised."""
    other: int = GROUND
    """The second node of a voltage between phases."""
    share: float = 1.0
    """One phase's part of a device's power."""
    conductors: tuple[int, ...] = ()
    """Those that a flow or a current is in."""


def fill(template: str, words: dict[str, str]) -> str:
    """`template` with the placeholders that `words` has. One in capitals gets capitals."""

    def word(found: re.Match[str]) -> str:
        if found[1].lower() not in words:
            return found[0]
        text = words[found[1].lower()]
        return text.upper() if found[1].isupper() else text

    return _PLACEHOLDER.sub(word, template)


def placeholders(*templates: str) -> set[str]:
    return {found.lower() for text in templates for found in _PLACEHOLDER.findall(text)}


def _letter(number: int) -> str:
    return "abc"[number - 1] if 1 <= number <= 3 else "n"


class Catalogue:
    """The model's names. `renamed` has the grid's own for some buses and elements."""

    def __init__(self, circuit: Circuit, renamed: dict[str, str], problems: Problems) -> None:
        self._feeder, self._renamed, self._problems = circuit.feeder, renamed, problems
        self._all_nodes = [name.lower() for name in circuit.dss.Circuit.AllNodeNames()]
        self._numbers: dict[str, list[int]] = {}
        """By bus, both in OpenDSS's own order."""
        for name in self._all_nodes:
            bus, _, number = name.rpartition(".")
            self._numbers.setdefault(bus, []).append(int(number))
        live = abs(circuit.feeder.no_load_pu) > ENERGISED_PU
        self._live = {circuit.feeder.nodes[k]: int(k) for k in np.flatnonzero(live)}
        known = {*self._numbers, *circuit.names, *(b.name for b in circuit.feeder.branches)}
        for name in sorted(renamed.keys() - known):
            hint = suggestion(name, known)
            problems.add("bridge.names", f"the model has no bus or element {name!r}{hint}")

    def nodes(self, key: str, patterns: Sequence[str], rising: bool) -> list[Target]:
        """Pattern by pattern, in OpenDSS's order of buses. A bus's nodes are in `rising` order, as
        OpenDSS gives one bus's voltages, or else in the order in which it gives the circuit's."""
        buses, exact, found = list(self._numbers), set(self._all_nodes), []
        for pattern in patterns:
            if pattern in exact:
                found.append(pattern)
                continue
            whole = (
                [pattern]
                if pattern in self._numbers
                else [buses[k] for k in matching(pattern, buses)]
            )
            names = [f"{bus}.{n}" for bus in whole for n in self._ordered(bus, rising)]
            names = names or [self._all_nodes[k] for k in matching(pattern, self._all_nodes)]
            if not any(name in self._live for name in names):
                hint = suggestion(pattern, buses)
                self._problems.add(key, f"no energised bus or node matches {pattern!r}{hint}")
            found += names
        return [self._node(name) for name in dict.fromkeys(found)]

    def _ordered(self, bus: str, rising: bool) -> list[int]:
        return sorted(self._numbers[bus]) if rising else self._numbers[bus]

    def _node(self, name: str) -> Target:
        bus, _, number = name.rpartition(".")
        words = self._words(self._renamed.get(bus, bus), number, _letter(int(number)))
        return Target(name, words, self._live.get(name, UNUSED))

    @staticmethod
    def _words(bus: str, number: str, phase: str) -> dict[str, str]:
        return {"bus": bus, "node": f"{bus}.{number}", "number": number, "phase": phase}

    def between_phases(self, nodes: Sequence[Target]) -> list[Target]:
        """Of each bus among `nodes`: ab, bc and ca, as far as it has them."""
        index = {name: k for k, name in enumerate(self._feeder.nodes)}
        named, pairs = {target.name: target for target in nodes}, []
        for target in nodes:
            bus, _, number = target.name.rpartition(".")
            after = int(number) % 3 + 1
            if int(number) <= 3 and f"{bus}.{after}" in named.keys() & index.keys():
                phases = _letter(int(number)) + _letter(after)
                words = self._words(target.words["bus"], f"{number}{after}", phases)
                name, other = f"{target.name}.{after}", index[f"{bus}.{after}"]
                pairs.append(Target(name, words, index[target.name], other))
        return pairs

    def elements(
        self, key: str, patterns: Sequence[str], names: Sequence[str], what: str
    ) -> list[int]:
        """Which of `names` match: pattern by pattern, and by name within each."""
        exact, found = {name: k for k, name in enumerate(names)}, []
        for pattern in patterns:
            own = (
                [exact[pattern]]
                if pattern in exact
                else self._problems.match(key, pattern, names, what)
            )
            found += sorted(own, key=names.__getitem__)
        return list(dict.fromkeys(found))

    def element(self, name: str, index: int, nodes: Sequence[int], share: float = 1.0) -> Target:
        """`nodes` are those that the element, or one leg of it, lies between.

        A leg from phase to phase takes the letter of the first of the two, in the order a, b, c, a.
        """
        feeder, (kind, _, short) = self._feeder, name.partition(".")
        own = [node for node in nodes if node != GROUND]
        numbers = sorted({int(n) for n in feeder.node_number[own] if n <= 3}) or [4]
        numbers = [3, 1] if numbers == [1, 3] else numbers
        bus = feeder.buses[feeder.node_bus[own[0]]]
        words = self._words(
            self._renamed.get(bus, bus), "".join(map(str, numbers)), _letter(numbers[0])
        )
        words |= {"name": self._renamed.get(name, short), "class": kind}
        return Target(name, words, index, share=share)
