"""What a column's heading says: the role of the column, and its unit."""

import re
from typing import NamedTuple

from jaxrel.model.units import parse_unit, plain_text, power_of

_BRACKETED = re.compile(r"[(\[]([^()\[\]]*)[)\]]")
_SERIAL_NUMBER = re.compile(r"\bS/N\b")  # Loggers put theirs in brackets.
_SYMBOLS = re.compile("^(λ|μ|lambda)|(λ|μ|lambda|mu)$")
_MULTIPLIER = re.compile(
    r"(x|×|\*|in|per)? ?(10 ?\^? ?[-+]\d+|10\^\d+|1?e[-+]?\d+|'?1?0?0?(,?000)+s?|(thousand|million|billion)s?)", re.I
)

# The headings that several readers know.
COUNT = "quantity, qty, count, number of units, no of units, number installed"


class Column(NamedTuple):
    place: int
    heading: str
    role: str  # Empty if the heading is not known.
    unit: str


def squashed(text: str) -> str:
    """Returns the text's letters and digits, in lower case."""
    return "".join(filter(str.isalnum, plain_text(text).casefold()))


def words(heading: str) -> list[str]:
    """Returns the heading's words in lower case. 'WindSpeed_10m' has three."""
    return re.findall(r"[^\W_]+", re.sub("(?<=[a-z])(?=[A-Z][a-z])", " ", plain_text(heading[:200])).lower())


def spaced(heading: str) -> str:
    """Returns the heading's words outside its brackets, with one space between them."""
    return " ".join(words(_BRACKETED.sub(" ", heading[:200])))


def is_unit(text: str) -> bool:
    """Returns whether the text is surely a unit. Any word could be a process unit, so that needs a slash."""
    unit = parse_unit(text)
    return bool(text and unit and (unit.dimension != "process" or "/" in text or power_of(unit)))


def is_remark(text: str) -> bool:
    """Returns whether this text from a heading's brackets says nothing of the size of the numbers below."""
    return not any(is_unit(word) or _MULTIPLIER.fullmatch(word) for word in [text, *text.split()])


class Vocabulary:
    """The headings that a reader knows: for each role, its names with commas between them."""

    def __init__(self, **roles: str) -> None:
        self._roles = {squashed(name): role for role, names in roles.items() for name in names.split(",")}

    def _role(self, text: str) -> str:
        word = squashed(text)
        return self._roles.get(word) or self._roles.get(_SYMBOLS.sub("", word), "")

    def column(self, place: int, heading: str) -> Column:
        """Reads 'MTTR (h)', 'mttr_h', 'MTTR in hours', 'Mean time to repair (MTTR) [h]' and 'failures per year'."""
        text = plain_text(heading[:200]).replace("_", " ")
        asides = [aside.strip() for aside in _BRACKETED.findall(text) if not _SERIAL_NUMBER.search(aside)]
        unit = _unit_among([tidy(aside) for aside in asides if is_unit(aside) or not self._role(aside)])
        text = _BRACKETED.sub(" ", text).strip()
        if role := self._role(text):
            return Column(place, heading, role, unit or (text if is_unit(text) else ""))
        if unit:
            return Column(place, heading, "", unit)
        splits = _names_and_units(text)
        for name, unit in reversed(splits):
            if role := self._role(name):
                return Column(place, heading, role, unit)
        if is_unit(text):
            return Column(place, heading, "", text)
        return Column(place, heading, "", splits[-1][1] if splits else "")


def _names_and_units(text: str) -> list[tuple[str, str]]:
    """Returns each way to split the text into a name and a unit after it, the shortest name first."""
    splits = ((text[: mark.start()], tidy(text[mark.start() :])) for mark in re.finditer(r"[ ,/°%]", text))
    return [(name, unit) for name, unit in splits if is_unit(unit)]


def _unit_among(asides: list[str]) -> str:
    """Returns the unit in a heading's brackets, or else their last remark.

    A multiplier or a second unit stays in, so that the whole is understood or refused.
    """
    units = {(unit.dimension, unit.scale): unit.text for unit in map(parse_unit, filter(is_unit, asides)) if unit}
    return " ".join([*filter(_MULTIPLIER.fullmatch, asides), *units.values()] or asides[-1:])


def tidy(unit: str) -> str:
    """Returns the unit without the words around it, as in 'in hours per failure' and '% RH'."""
    return re.sub(
        r"^[ ,:]*(in )?|(/| per )(failure|repair|outage)$|(?<=%) ?r\.?h\.?$", "", unit, flags=re.IGNORECASE
    ).strip()
