"""Turns a condition into a function of a `View` of the plant."""

import itertools
from typing import NamedTuple

from scalar.quantities import TIE, YEAR, amount, listed

MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
MONTH_ENDS = [24 * days for days in itertools.accumulate([31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31])]


class View(NamedTuple):
    """The plant as it is, or as it is believed to be."""

    levels: dict  # By block.
    states: dict  # By the name of a part.
    weather: dict
    month: int


def month_at(hour):
    return sum(end <= (hour + TIE) % YEAR for end in MONTH_ENDS)


def next_month(hour):
    return (hour + TIE) // YEAR * YEAR + MONTH_ENDS[month_at(hour)]


def _months(span):
    names = span.split("-")
    first, last = MONTHS.index(names[0]), MONTHS.index(names[-1])
    return {(first + later) % 12 for later in range((last - first) % 12 + 1)}


def always(view):
    return True


def condition(given, structure, scope=""):
    if given is None:
        return always
    ((word, item),) = given.items()
    match word:
        case "down" | "up":
            blocks = structure.find(item, scope)
            return lambda view: all((view.levels[block] > 0) == (word == "up") for block in blocks)
        case "state":
            wanted = [(part.name, listed(item[name])) for name in item for part in structure.find(name, scope)]
            return lambda view: all(view.states[name] in states for name, states in wanted)
        case "at_most" | "at_least":
            limits, sign = {name: amount(limit) for name, limit in item.items()}, 1 if word == "at_most" else -1
            return lambda view: all(sign * view.weather[name] <= sign * limit for name, limit in limits.items())
        case "months":
            months = _months(item)
            return lambda view: view.month in months
        case "all" | "any":
            inner, join = [condition(each, structure, scope) for each in item], all if word == "all" else any
            return lambda view: join(holds(view) for holds in inner)
        case "not":
            holds = condition(item, structure, scope)
            return lambda view: not holds(view)
    raise NotImplementedError(word)
