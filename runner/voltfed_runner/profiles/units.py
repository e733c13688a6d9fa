"""The unit that a heading or a key states, and whether it fits what the scenario wants."""

import re
import unicodedata
from dataclasses import dataclass, replace
from enum import Enum

from voltfed.errors import InputError


class Quantity(Enum):
    REAL = "real power"
    REACTIVE = "reactive power"
    FACTOR = "power factor"
    APPARENT = "apparent power"
    SHARE = "a share of the rated power"
    SUN = "an irradiance"
    PRICE = "a price"
    OTHER = "neither power nor energy"


class Flow(Enum):
    """Seen from the customer. Lagging reactive power is imported."""

    IMPORT = 1
    NET = 2
    EXPORT = 3


@dataclass(frozen=True)
class Channel:
    """What a column's numbers are. None stands for what its words leave open."""

    quantity: Quantity | None = None
    is_energy: bool | None = None
    to_kilo: float | None = None
    """Turns them into kW or kWh, a number of suns, or a price for a kWh."""
    flow: Flow | None = None
    unit: str | None = None
    """For messages."""
    fits: bool | None = None
    """It is the one quantity that is wanted: once converted, its numbers are simply the values."""

    def then(self, later: "Channel") -> "Channel":
        """This, but for what `later` says."""
        return replace(self, **{k: value for k, value in vars(later).items() if value is not None})

    @property
    def is_power(self) -> bool:
        """Whether the words name a power, an energy, a power factor or a direction."""
        return self.quantity not in NO_POWER and bool(self.quantity or self.flow)


NO_POWER = (Quantity.SUN, Quantity.PRICE, Quantity.OTHER)
WANTED = {
    "multiplier": Quantity.SUN,
    "price": Quantity.PRICE,
    "head_kw": Quantity.REAL,
    "head_kvar": Quantity.REACTIVE,
}
"""The readers that take one quantity. A meter's "kw" and "kwh" take several."""

POWER_UNIT = r"(?<![^\W_])(?:(?:[kmg]|kilo|mega|giga)[ _-]?)?(?:watts?|w|v[ _]?ar|va)"
POWER_UNIT += r"(?:[ _.·-]?(?:hours?|hr?))?(?:(?<=[kmg ]w)(?:el?|ac|dc)|(?<=h)/h)?(?![^\W_])"
_POWER = re.compile(r"([kmg]?)(?:ilo|ega|iga)?(w|var|va)(?:att)?s?(h|hr|hours?)?(el?|ac|dc|/h)?")
_KINDS = {"w": (Quantity.REAL, "W"), "var": (Quantity.REACTIVE, "var")}
_KINDS["va"] = (Quantity.APPARENT, "VA")
_PREFIXES = {"": (1e-3, ""), "k": (1.0, "k"), "m": (1e3, "M"), "g": (1e6, "G")}

_PER = r"\s*(?:/|\bper\b|\bpro\b)\s*"
_SQUARE = r"(?:\^|\*\*)?"
_BY_SIZE = re.compile(
    rf"\b([km]?) ?(wh?|j)(?:atts?)?"
    rf"(?:{_PER}(c?m{_SQUARE}2|sq(?:uare|\.)? ?m\w*|[km]? ?wp)|[ .·*]?m{_SQUARE}-2)\b|\bw ?m2\b"
)
_BY_DISTANCE = re.compile(rf"wh(?:{_PER}| ?)(?:100 ?)?(?:km|mi|miles?)\b|\b(?:km|mi|miles?){_PER}k")
_CURRENCY = r"[$€£¥]|\b(?:eur|euros?|usd|gbp|aud|nzd|cad|nok|sek|dkk|chf|pln|czk|huf|jpy|inr|cny)"
_CENT_WORDS = r"¢|\b(?:cts?|(?:euro)?cents?|pence|[øö]re|rappen)"
_ENERGY = r"([kmg]?)(?:ilo|ega)? ?w(?:att)?[ -]?h(?:r|ours?)?\b"
_IN_CENTS = re.compile(
    rf"(?:{_CENT_WORDS}|\b(?:(?:us|au|nz)?c|p|ore|rp|snt|gr))[.€]?(?:{_PER}| ){_ENERGY}"
)
_IN_MONEY = re.compile(rf"(?:{_CURRENCY})(?:{_PER}| ?){_ENERGY}")
_BY_OTHER = re.compile(rf"(?:{_CURRENCY}){_PER}\w+|\b[km]? ?wh?{_PER}(?:sq ?)?ft\w*")
_PRICE_WORD = re.compile(r"\b(?:prices?|preis|prix|precio|pris|cost|lmp)\b")
_FOREIGN = r"°[cf]|deg[a-z. ]*|m/s|km/h|mph|h?pa|mbar|lx|mm|km|miles?|k?v|hz|therms?|m3|ccf|btu"
_FOREIGN += r"|[kmg]j|10+ ?[kmg]?wh?"
_MEASURED = re.compile(r"\b(?:air|ambient|temp\w*|bulb|current|amps?)\b")
_SHARES = ("%", "pu", "p.u.")


def power_unit(word: str) -> Channel | None:
    """Of one word in lower case, such as "kwh" or "megavars"."""
    if not (unit := _POWER.fullmatch(word)):
        return None
    (quantity, name), (to_kilo, prefix) = _KINDS[unit[2]], _PREFIXES[unit[1]]
    name = prefix + name + "h" * bool(unit[3]) + "/h" * (unit[4] == "/h")
    return Channel(quantity, bool(unit[3]) and unit[4] != "/h", to_kilo, unit=name)


def unit_in(heading: str, wanted: Quantity | None = None) -> Channel:
    """The unit anywhere in a heading, and nothing else that its words say. A lone letter, which
    may as well be a name, counts only where a real power is `wanted`."""
    unit = other_unit(heading, wanted) or _power_in(_spaced(heading), wanted is Quantity.REAL)
    return unit or Channel()


def other_unit(heading: str, wanted: Quantity | None = None) -> Channel | None:
    """An irradiance's, a price's, or one that is of no use, though it may have a W in it."""
    text = _spaced(heading)
    if unit := _irradiance(text) or _price(text, heading, wanted is Quantity.PRICE):
        return unit
    foreign = _FOREIGN if wanted is Quantity.PRICE else f"{_FOREIGN}|{_CURRENCY}"
    foreign += "|a|c" * bool(wanted is Quantity.REAL or _MEASURED.search(text))
    useless = _BY_DISTANCE.search(text) or _BY_OTHER.search(text)
    if not (useless or _power_in(text, is_sure=False)):
        useless = re.search(rf"(?<=[(\[])(?:{foreign})(?=[)\]])", text)
    if not useless:
        return None
    spelled = re.search(re.escape(useless[0]).replace("\\ ", ".?") + r"(?!\w)", heading, re.I)
    return Channel(Quantity.OTHER, None, 1.0, unit=(spelled or useless)[0])


def stated_unit(key: str, text: str, wanted: Quantity | None = None) -> Channel:
    """What the scenario's `key` says, or a publisher."""
    if text.strip().lower() in _SHARES:
        return Channel(Quantity.SHARE, None, 1.0, unit=text)
    unit = other_unit(f"price ({text})" if wanted is Quantity.PRICE else text, wanted)
    if unit := unit or _power_in(_spaced(text), is_sure=True):
        return unit
    raise InputError(
        f'{key} = "{text}" is not understood; write one like "W", "kWh", "kvar", "W/m2", '
        '"EUR/MWh", "c/kWh", "%" or "pu"'
    )


def fitted(channel: Channel, wanted: str) -> Channel:
    """Marked, if it has a unit that a reader of one quantity takes."""
    if wanted == "multiplier":
        fits = channel.quantity in (Quantity.SUN, Quantity.SHARE)
    else:
        fits = channel.quantity is WANTED.get(wanted, ...) and not channel.is_energy
    return replace(channel, fits=True, flow=None) if fits and channel.to_kilo else channel


def _spaced(heading: str) -> str:
    """In lower case, with "Economy_WhKm" as three words and "EURperMWh" too."""
    text = unicodedata.normalize("NFKC", heading).replace("\u2212", "-")
    return re.sub(r"_|(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=per)", " ", text).lower()


def _power_in(text: str, is_sure: bool) -> Channel | None:
    """The last, or the last in brackets. One after a number is a size, as in "2 MW plant", and a
    bare W or VA may be part of a name."""
    found = []
    for match in re.finditer(POWER_UNIT, text):
        before = text[: match.start()].rstrip()
        is_marked = before.endswith(("(", "[", "/", " in"))
        is_name = match[0] in ("w", "va", "var") and not (is_sure and match.end() == len(text))
        if is_marked or not (is_name or re.search(r"(?<![^\s(\[])[\d.]+$", before)):
            found.append((is_marked, match.start(), re.sub(r"[ _.·-]", "", match[0])))
    return power_unit(max(found)[2]) if found else None


def _irradiance(text: str) -> Channel | None:
    """Or a yield for each kW of panels, which is the same in suns."""
    if not (match := _BY_SIZE.search(text)):
        return None
    (kilo, prefix), base = _PREFIXES[match[1] or ""], (match[2] or "w").capitalize()
    size, per = (1e-4, "cm2") if "cm" in match[0] else (1.0, "m2")
    if match[0].endswith("wp"):
        size, per = _PREFIXES[match[3][:-2].strip()]
        per += "Wp"
    to_suns = kilo / size / (3600 if base == "J" else 1)
    return Channel(Quantity.SUN, base != "W", to_suns, unit=f"{prefix}{base}/{per}")


def _price(text: str, heading: str, is_wanted: bool) -> Channel | None:
    """ "P / kWh" and "Day rate (kWh)" are energies, unless a price is wanted."""
    is_price = bool(_PRICE_WORD.search(text))
    is_price |= is_wanted and bool(re.search(rf"{_PER}{_ENERGY}|\b(?:rate|tarif+)\b", text))
    cents = _IN_CENTS.search(text)
    if cents and not (is_price or re.search(rf"{_CENT_WORDS}|\b[cp]/", heading)):
        cents = None
    if (money := _IN_MONEY.search(text)) and cents and money.end() < cents.start():
        cents = None  # a fee that the price includes
    if energy := cents or money or (is_price and re.search(rf"\b{_ENERGY}", text)):
        kwh, prefix = _PREFIXES[energy[1]]
    elif is_wanted and (cents := re.search(rf"[(\[](?:{_CENT_WORDS}|c|p)[)\]]", heading)):
        kwh, prefix = _PREFIXES["k"]
    else:
        return None
    name = f"{'cents' if cents else 'money'} per {prefix}Wh"
    return Channel(Quantity.PRICE, False, (0.01 if cents else 1) / kwh, unit=name)
