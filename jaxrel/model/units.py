"""Units. Inside jaxrel, times are in hours, rates per hour, temperatures in kelvin and power in MW."""

import re
import unicodedata
from dataclasses import dataclass

HOURS_A_WEEK = 168.0
HOURS_A_YEAR = 8760.0
ZERO_CELSIUS = 273.15


@dataclass(frozen=True)
class Unit:
    """A unit as it was written. A value in base units is `value * scale + shift`."""

    text: str
    dimension: str
    scale: float = 1.0
    shift: float = 0.0


PLAIN = Unit("", "plain")

EXAMPLES = {
    "time": "'8 h' (s, min, h, d, wk, yr)",
    "rate": "'0.5 /yr' (/h, /d, /yr, /1e6 h, FIT)",
    "temperature": "'27 C' (C, K, F)",
    "temperature difference": "'10 K' (C, K, F)",
    "power": "'40 MW' (kW, MW, GW)",
    "apparent power": "'40 MVA'",
    "reactive power": "'40 Mvar'",
    "energy": "'0.7 eV'",
    "price": "'90 /MWh'",
    "share": "'50 %'",
    "plain": "a plain number",
    "process": "'120 m3/h'",
}

_TIMES = {
    spelling: hours
    for spellings, hours in [
        ("s sec secs second seconds", 1 / 3600),
        ("min mins minute minutes", 1 / 60),
        ("h hr hrs hour hours", 1.0),
        ("d day days", 24.0),
        ("wk wks week weeks", 168.0),
        ("month months", HOURS_A_YEAR / 12),
        ("y yr yrs year years annum", HOURS_A_YEAR),
    ]
    for spelling in spellings.split()
}
_PREFIXES = {"": 1e-6, "k": 1e-3, "m": 1.0, "g": 1e3}
_POWERS = {"w": "power", "va": "apparent power", "var": "reactive power"}
_TEMPERATURES = {
    "c": (1.0, ZERO_CELSIUS),
    "celsius": (1.0, ZERO_CELSIUS),
    "k": (1.0, 0.0),
    "kelvin": (1.0, 0.0),
    "f": (5 / 9, ZERO_CELSIUS - 32 * 5 / 9),
    "fahrenheit": (5 / 9, ZERO_CELSIUS - 32 * 5 / 9),
}
_QUANTITY = re.compile(r"([-+]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?)(.*)", re.DOTALL)
_PER = re.compile(
    r"(?:[x×*]?(?:10\^|1?e)(-\d\d?))?(1|[fr]|occ|%|fail(?:ure)?s?|faults?|repairs?|events?|outages?)?"
    r"(?:/|per)(10\^\d\d?|million|billion|[\d.]+(?:e\+?\d\d?)?)?(.+)"
)
_SUPERSCRIPTS = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⁻\N{MINUS SIGN}", "0123456789--")


def plain_text(text: str) -> str:
    """Returns the text with wide and other variant characters made ordinary.

    Powers gain a '^', so that 10⁶ is not 106.
    """
    if text.isascii():
        return text
    text = re.sub("[⁰¹²³⁴⁵⁶⁷⁸⁹⁻]+", r"^\g<0>", text).translate(_SUPERSCRIPTS)
    return unicodedata.normalize("NFKC", text.replace("º", "°"))


def split_quantity(text: str) -> tuple[float, str] | None:
    """Returns '0.5 /yr' as (0.5, '/yr'), or None if the text does not begin with a number."""
    match = _QUANTITY.fullmatch(text.replace("\N{MINUS SIGN}", "-").strip())
    return (float(match[1]), " ".join(match[2].split())) if match else None


def parse_unit(text: str) -> Unit | None:
    """Returns the unit that `text` spells, or None. An unknown word is taken for a process unit, such as m3/h."""
    # Without its space, '1e-6 1/h' would be 1e-61 /h.
    word = "".join(re.sub(r"(?<=\d)\s+1\s*/", "/", plain_text(text)).lower().split())
    if not word:
        return PLAIN
    if word in ("pu", "p.u.", "perunit"):
        return Unit(text, "plain")
    if word in _TIMES:
        return Unit(text, "time", _TIMES[word])
    if word in ("%", "percent"):
        return Unit(text, "share", 0.01)
    if word in ("fit", "fits", "fpmh"):
        return Unit(text, "rate", 1e-6 if word == "fpmh" else 1e-9)
    if word == "ev":
        return Unit(text, "energy")
    degrees = re.sub(r"^(°|degrees?|deg)", "", word)
    if degrees in _TEMPERATURES:
        return Unit(text, "temperature", *_TEMPERATURES[degrees])
    if power := re.fullmatch(r"([kmg]?)(w|va|var)", word):
        return Unit(text, _POWERS[power[2]], _PREFIXES[power[1]])
    if per := _PER.fullmatch(re.sub(r"^([a-z]+)\^?-1$", r"/\1", word)):
        return _reciprocal(text, *per.groups())
    return Unit(text, "process") if word[0].isalpha() else None


def are_comparable(first: Unit, second: Unit) -> bool:
    """Returns whether numbers in these units can be compared. Units of a process are never converted."""
    if first.dimension == second.dimension == "process":
        return _are_spelt_alike(first.text, second.text)
    return first.dimension == second.dimension or {first.dimension, second.dimension} == {"plain", "share"}


def _are_spelt_alike(*texts: str) -> bool:
    """Returns whether the texts spell one process unit. Case matters only where it tells milli from mega."""
    words = [re.sub(r"[\s^]", "", plain_text(text)) for text in texts]
    # A text that is all in capitals, as a file's heading may be, does not tell which of the two it means.
    prefixes = {word[0] for word in words if re.match("[mM][a-zA-Z]", word) and not word.isupper()}
    return len({word.lower() for word in words}) == 1 and len(prefixes) <= 1


def power_of(unit: Unit) -> Unit | None:
    """Returns the unit of power that goes with a unit of energy, such as kW for kWh.

    For other units it returns None.
    """
    energy = re.fullmatch(r"([kmg]?(?:w|va|var))[ ·]?h", unit.text, re.IGNORECASE)
    return parse_unit(energy[1]) if energy else None


def per_time(text: str) -> tuple[str, float] | None:
    """Returns the amount and the hours of a unit of flow, such as ('m3', 24) for 'm3/d'.

    For other units it returns None.
    """
    amount, _, time = text.rpartition("/")
    return (amount, _TIMES[time.lower()]) if amount and time.lower() in _TIMES else None


def _reciprocal(
    text: str, exponent: str | None, numerator: str | None, multiple: str | None, denominator: str
) -> Unit | None:
    """Returns a rate or a price from the pieces of its text.

    In 'e-3 failures / 1e6 h' they are '-3', 'failures', '1e6' and 'h'.
    """
    try:
        count = float((multiple or "1").replace("10^", "1e").replace("million", "1e6").replace("billion", "1e9"))
        scale = float(f"1e{exponent or 0}") * (0.01 if numerator == "%" else 1.0) / count
    except (ValueError, ZeroDivisionError):
        return None
    if not scale:
        return None
    if denominator in _TIMES:
        return Unit(text, "rate", scale / _TIMES[denominator])
    if energy := re.fullmatch(r"([kmg])(wh|vah|varh)", denominator):
        return Unit(text, "price", scale / _PREFIXES[energy[1]])
    return None
