"""What a heading or a channel's name says of its numbers: the quantity, the unit, the direction."""

import re
import unicodedata
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

from voltfed.errors import InputError
from voltfed_runner.profiles.units import (
    POWER_UNIT,
    Channel,
    Flow,
    Quantity,
    other_unit,
    power_unit,
)

_DIRECTIONS = dict.fromkeys("id+", Flow.IMPORT) | dict.fromkeys("er-", Flow.EXPORT)
_OBIS = re.compile(r"(?:1-\d+:)?([1-4])\.(?:[589]|29)\.\d+(?:\*\d+)?")
_WORDS: dict[str, dict[str, Any]] = {
    # E1, B1, Q1 and K1 are Australia's stream suffixes, GC, CL and GG are Ausgrid's categories,
    # and AI, AE, RI and RE are Britain's measurement quantities.
    r"import(ed|s)?|imp|delivered|del|consum(ption|ed|o)|usage|forward|fwd|supply|bezug|verbrauch"
    r"|consommation|soutirage|afname|in|fromgrid|ai|a\+|p\+|e\d|gc|cl": {"flow": Flow.IMPORT},
    r"export(ed|s)?|exp|received|rec|rcvd|generat(ion|ed)|surplus|production|produced|reverse|rev"
    r"|feedin|einspeisung|injection|injectie|out|togrid|ae|a-|p-|b\d|gg": {"flow": Flow.EXPORT},
    r"net": {"flow": Flow.NET},
    r"lag(ging)?|inductive|[rq]\+|q1|ri": {"flow": Flow.IMPORT, "quantity": Quantity.REACTIVE},
    r"lead(ing)?|capacitive|[rq]-|k1|re": {"flow": Flow.EXPORT, "quantity": Quantity.REACTIVE},
    r"reactive|q|blind(leistung|arbeit|energie)|réactive|reactiva": {"quantity": Quantity.REACTIVE},
    r"active|real|p|wirk(leistung|arbeit|energie)|activa": {"quantity": Quantity.REAL},
    r"pf|powerfactor|cosphi|cosφ": {"quantity": Quantity.FACTOR},
    r"apparent": {"quantity": Quantity.APPARENT},
    r"ignore|volts?|voltage|kv|\(v\)|amps?|current|\(a\)|hz|frequency|temp(erature)?|cost|price"
    r"|charge|quality|status|flag": {"quantity": Quantity.OTHER},
    r"power|energy|demand|interval|reading|value|meter|total|avg|average|mean": {},
}
_TOKEN = re.compile(
    rf"{_OBIS.pattern}|{POWER_UNIT}"
    r"|[(\[][va][)\]]|^v$|power[ _]?factor|cos[ _(]*(?:phi|φ)|feed[ _-]?in|(?:from|to)[ _]?grid"
    r"|(?<![^\W_])[aprq][-+](?![^\W_])|[^\W_]+?(?=k(?:w|var)h?(?![^\W_]))|[^\W_]+"
)


def read_channel(text: str, stated: Mapping[str, str] = {}) -> Channel:
    """What the words of `text` say, or those that the scenario has `stated` for it."""
    text = unicodedata.normalize("NFKC", stated.get(text.lower(), text))
    if unit := other_unit(text):
        return unit
    said = [word for _, word in _words(text) if word is not None]
    channel = Channel()
    for word in said:
        channel = channel.then(word)
    # "Reactive energy (kWh)" is reactive, "net generation" is export, and "cost/kWh" is a cost.
    quantities = [q for q in Quantity if any(word.quantity is q for word in said)]
    flows = [flow for flow in Flow if any(word.flow is flow for word in said)]
    quantity = quantities[-1] if quantities else None
    return replace(channel, quantity=quantity, flow=flows[-1] if flows else None)


def read_direction(cell: str) -> Channel:
    """A letter in a column of directions: import or delivered, export or received."""
    return Channel(flow=_DIRECTIONS.get(cell))


def check_stated(stated: Mapping[str, str]) -> None:
    for name, meaning in stated.items():
        if read_channel(meaning) == Channel() or any(word is None for _, word in _words(meaning)):
            raise InputError(
                f'channels: "{name}" = "{meaning}" is not understood; write "import", "export", '
                '"net", "kw", "kwh", "kvar", "kvarh", "pf", two of these, or "ignore"'
            )


def splits(heading: str) -> Iterator[tuple[str, str]]:
    """The ways to read a heading as a meter's name and a channel, the longest name first."""
    words = list(_words(heading))
    own = [at for at, (_, word) in enumerate(words) if word is None]
    for end in range(len(words), own[-1] if own else -1, -1):
        for start in range(min(own[0] + 1 if own else end, end) or 1):
            left = words[start][0] if start else 0
            right = words[end][0] if end < len(words) else len(heading)
            yield heading[left:right].strip(" _-.:/,|([)]"), f"{heading[:left]} {heading[right:]}"


def _words(text: str) -> Iterator[tuple[int, Channel | None]]:
    """Where each word begins, and what it says; None if it is not a word for a channel."""
    for token in _TOKEN.finditer(text.lower()):
        word = re.sub(r"[ _·]|(?<=cos)\(|(?<=[a-z])[-.](?=[a-z])", "", token[0]).replace("[", "(")
        yield token.start(), _meaning("(v)" if word == "v" else word.replace("]", ")"))


def _meaning(word: str) -> Channel | None:
    if unit := power_unit(word):
        return unit
    if obis := _OBIS.fullmatch(word):  # IEC 62056-61: 1 is A+, 2 is A-, 3 is R+ and 4 is R-
        quantity = Quantity.REAL if obis[1] in "12" else Quantity.REACTIVE
        return Channel(quantity, flow=Flow.IMPORT if obis[1] in "13" else Flow.EXPORT)
    found = (said for pattern, said in _WORDS.items() if re.fullmatch(pattern, word))
    return None if (said := next(found, None)) is None else Channel(**said)
