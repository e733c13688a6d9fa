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
POWER_UNIT += r"(?:[ _.·-]?(?:hours?|hr?))?(?![^\W_])"
_POWER = re.compile(r"([kmg]?)(?:ilo|ega|iga)?(w|var|va)(?:att)?s?(h|hr|hours?)?")
_KINDS = {"w": (Quantity.REAL, "W"), "var": (Quantity.REACTIVE, "var")}
_KINDS["va"] = (Quantity.APPARENT, "VA")
_PREFIXES = {"": (1e-3, ""), "k": (1.0, "k"), "m": (1e3, "M"), "g": (1e6, "G")}

_PER = r"\s*(?:/|\bper\b|\bpro\b)\s*"
_ON_AREA = re.compile(
    rf"\b([km]?) ?(wh?|j)(?:{_PER}(m\^?2|sq\.? ?m|cm\^?2|k ?wp)|[ .·*]?m\^?-2)\b|\bw ?m2\b"
)
_BY_DISTANCE = re.compile(rf"wh(?:{_PER}| ?)(?:100 ?)?(?:km|mi|miles?)\b|\b(?:km|mi|miles?){_PER}k")
_CURRENCY = r"[$€£¥]|\b(?:eur|euros?|usd|gbp|aud|nzd|cad|nok|sek|dkk|chf|pln|czk|huf|jpy|inr|cny)"
_PRICE = re.compile(rf"{_CURRENCY}|\b(?:prices?|preis|prix|precio|pris|cost|lmp)\b")
_CENTS = re.compile(
    rf"¢|\b(?:cts?|(?:euro)?cents?|pence|[øö]re|rappen)\b|\b(?:c|p|ore|rp){_PER}|\([cp]\)"
)
_FOREIGN = re.compile(
    r"[(\[](°?c|°f|deg[a-z. ]*|m/s|km/h|mph|h?pa|mbar|lx|mm|k?v|a|hz|therms?|m3|ccf|btu|[kmg]j|hp)"
    r"[)\]]"
)
_SHARES = ("%", "pu", "p.u.")


def power_unit(word: str) -> Channel | None:
    """Of one word in lower case, such as "kwh" or "megavars"."""
    if not (unit := _POWER.fullmatch(word)):
        return None
    (quantity, name), (to_kilo, prefix) = _KINDS[unit[2]], _PREFIXES[unit[1]]
    return Channel(quantity, bool(unit[3]), to_kilo, unit=prefix + name + "h" * bool(unit[3]))


def other_unit(heading: str, wants_price: bool = False) -> Channel | None:
    """An irradiance's, a price's, or one that is of no use, though it may have a W in it."""
    text = _spaced(heading)
    if area := _ON_AREA.search(text):
        kilo = _PREFIXES[area[1] or ""][0] * (1e4 if (area[3] or "").startswith("cm") else 1)
        base, per = (area[2] or "w").capitalize(), "kWp" if "wp" in area[0] else "m2"
        name = f"{_PREFIXES[area[1] or ''][1]}{base}/{'cm2' if 'cm' in area[0] else per}"
        return Channel(Quantity.SUN, base != "W", kilo / (3600 if base == "J" else 1), unit=name)
    if distance := _BY_DISTANCE.search(text):
        return Channel(Quantity.OTHER, None, 1.0, unit=distance[0])
    power = _last_power_unit(re.sub(_CURRENCY, " ", text), is_sure=False)
    # "P / kWh" and "Usage/kWh" are energies, unless a price is wanted.
    is_price = _PRICE.search(text) or (wants_price and re.search(rf"{_PER}[kmg]? ?w", text))
    has_cents = _CENTS.search(text) and (wants_price or is_price)
    if (is_price or has_cents) and (power or has_cents):
        power = power or Channel(Quantity.REAL, True, 1.0, unit="kWh")
        fits = power.quantity is Quantity.REAL and power.is_energy
        factor = (0.01 if has_cents else 1) / (power.to_kilo or 1)
        name = f"{'cents' if has_cents else 'money'} per {power.unit}"
        return Channel(Quantity.PRICE if fits else Quantity.OTHER, False, factor, unit=name)
    if not power and (foreign := _FOREIGN.search(text)):
        return Channel(Quantity.OTHER, None, 1.0, unit=foreign[1])
    return None


def unit_in(heading: str, wants_price: bool = False) -> Channel:
    """The unit anywhere in a heading, and nothing else that its words say."""
    found = other_unit(heading, wants_price) or _last_power_unit(_spaced(heading), is_sure=False)
    return found or Channel()


def stated_unit(key: str, text: str, wants_price: bool = False) -> Channel:
    """What the scenario's `key` says, or a publisher."""
    if text.strip().lower() in _SHARES:
        return Channel(Quantity.SHARE, None, 1.0, unit=text)
    unit = other_unit(f"price {text}" if wants_price else text)
    if unit := unit or _last_power_unit(_spaced(text), is_sure=True):
        return unit
    raise InputError(
        f'{key} = "{text}" is not understood; write one like "W", "kWh", "kvar", "W/m2", '
        '"EUR/MWh", "c/kWh", "%" or "pu"'
    )


def fitted(channel: Channel, wanted: str) -> Channel:
    """A unit that the reader takes loses its quantity: once converted, its numbers are simply the
    values. One that it does not take is left to be passed over or refused."""
    is_wanted = channel.to_kilo and channel.quantity is WANTED.get(wanted, ...)
    if wanted == "multiplier":
        is_wanted = is_wanted or channel.quantity is Quantity.SHARE
    elif channel.is_energy:
        return channel
    return replace(channel, quantity=None, flow=None) if is_wanted else channel


def _spaced(heading: str) -> str:
    """In lower case, with "Economy_WhKm" as three words and "EURperMWh" too."""
    text = unicodedata.normalize("NFKC", heading).replace("\u2212", "-")
    return re.sub(r"_|(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=per)", " ", text).lower()


def _last_power_unit(text: str, is_sure: bool) -> Channel | None:
    """A bare W or VA may be part of a name, so it counts only in brackets, or after "in"."""
    for match in reversed(list(re.finditer(POWER_UNIT, text))):
        unit = power_unit(re.sub(r"[ _.·-]", "", match[0]))
        is_marked = text[: match.start()].rstrip().endswith(("(", "[", "/", " in"))
        if unit and (is_sure or is_marked or match[0] not in ("w", "va", "var")):
            return unit
    return None
