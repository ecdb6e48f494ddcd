"""Numbers as people type them: with a decimal point or comma, grouped digits, and perhaps a unit."""

import functools
import re
from collections.abc import Iterable
from typing import NamedTuple

from jaxrel.model.units import plain_text

_CELL = re.compile(
    r"([-+]?) ?(\d{1,3}(?:[ '’]\d{3})+(?!\d)[\d.,]*|[.,]?\d[\d.,]*)(?:(?:[eE]| ?[x×*·] ?10\^)([-+]?\d+))?\s*(.*)",
    re.DOTALL,
)
_OTHER = {".": ",", ",": "."}


class Numeral(NamedTuple):
    """A number as it is written, with the text that follows it as its `unit`."""

    sign: str
    digits: str
    exponent: str
    unit: str
    decimal: str  # The decimal mark that it proves: '.' or ','. Or '' if it has no mark, and '?' for 1,200 or 1.200.

    def value(self, decimal: str) -> float:
        digits = self.digits.replace(_OTHER[decimal], "").replace(decimal, ".") if decimal else self.digits
        return float(self.sign + digits + f"e{self.exponent or 0}")


@functools.lru_cache(maxsize=4096)
def numeral(cell: object) -> Numeral | None:
    """Returns the number that a cell of text begins with, if it does."""
    if not isinstance(cell, str) or not (match := _CELL.fullmatch(plain_text(cell))):
        return None
    sign, written, exponent, unit = match.groups("")
    digits = re.sub("[ '’]", "", written)
    marks = re.findall("[.,]", digits)
    if len(marks) < 2:
        is_ambiguous = not exponent and re.fullmatch(r"[1-9]\d{0,2}[.,]\d{3}", written)
        return Numeral(sign, digits, exponent, unit, "?" if is_ambiguous else "".join(marks))
    # With several marks, the first groups the digits.
    if re.fullmatch(rf"[1-9]\d{{0,2}}(\{marks[0]}\d{{3}})+(\{_OTHER[marks[0]]}\d*)?", digits):
        return Numeral(sign, digits, exponent, unit, _OTHER[marks[0]])
    return None


class NumberStyle(NamedTuple):
    """How some cells write their numbers."""

    decimals: frozenset[str]  # The decimal marks that they prove.
    groups_digits: bool

    @classmethod
    def of(cls, cells: Iterable[object]) -> "NumberStyle":
        telling = [parsed for parsed in map(numeral, cells) if parsed and parsed.decimal in _OTHER]
        return cls(frozenset(n.decimal for n in telling), any(_OTHER[n.decimal] in n.digits for n in telling))

    def decimal_mark(self, ambiguous: Numeral, separator: str) -> str | None:
        """Returns the decimal mark of a number like 1,200, or None if nothing proves it."""
        mark = ambiguous.digits[-4]
        if self.decimals == {mark} or (not self.decimals and mark == "." and separator != ";"):
            return mark
        return _OTHER[mark] if self.decimals == {_OTHER[mark]} and self.groups_digits else None
