"""Months of the year, such as `may-sep`."""

import re

from jaxrel.errors import ModelError, suggest
from jaxrel.model.schema.grammar import Rule, Schema, shown

MONTHS = "january february march april may june july august september october november december".split()  # noqa: SIM905
_EXAMPLE = "Write months like 'may-sep' or 'jan, jul', or a list of such spans"


class Months(Rule):
    def read(self, value: object, path: str) -> str:
        if not isinstance(value, str):
            raise ModelError(f"expected months, not {shown(value)}. {_EXAMPLE}", path)
        months_in(value, path)
        return value

    def schema(self) -> Schema:
        return {"type": "string", "description": "months, like 'may-sep'"}


def months_in(text: str, path: str = "") -> list[int]:
    """Returns the months of the spans, numbered from 0. A span may cross New Year."""
    months: list[int] = []
    for span in text.lower().split(","):
        ends = [_month(word.strip(), path) for word in re.split("[-\N{EN DASH}]", span)]
        if len(ends) > 2:
            raise ModelError(f"'{span.strip()}' is not a span of months. {_EXAMPLE}", path)
        months += [(ends[0] + later) % 12 for later in range((ends[-1] - ends[0]) % 12 + 1)]
    return months


def _month(word: str, path: str) -> int:
    for number, name in enumerate(MONTHS):
        if len(word) >= 3 and name.startswith(word):
            return number
    raise ModelError(f"'{word}' is not a month. {suggest(word, [name[:3] for name in MONTHS])}", path)
