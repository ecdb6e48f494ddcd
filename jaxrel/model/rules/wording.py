"""Conditions in words, for reports and messages."""

import calendar
from collections.abc import Callable

from jaxrel.model.conditions import AllOf, AnyOf, Compound, Condition, InMonths, InState, NoneOf, Outage, Within
from jaxrel.model.system import Ref, System


def in_words(condition: Condition, system: System, number: Callable[[Ref], str]) -> str:
    """Returns a clause for a condition that the user wrote. `number` writes a limit with its unit."""

    def clause(each: Condition) -> str:
        words = in_words(each, system, number)
        is_list = isinstance(each, Compound) and len(each.conditions) > 1
        return f"({words})" if is_list else words

    match condition:
        case Outage(name=name):
            return f"{name} is down"
        case NoneOf((Outage(name=name),)):
            return f"{name} is up"
        case NoneOf(listed):
            return f"not ({' or '.join(in_words(each, system, number) for each in listed)})"
        case AllOf(listed):
            return " and ".join(map(clause, listed))
        case AnyOf(listed):
            return " or ".join(map(clause, listed))
        case InState(part, states):
            return f"{system.parts[part].name} is {' or '.join(system.parts[part].states[each] for each in states)}"
        case Within(name=name, limit=limit, is_upper=is_upper):
            return f"{name} is at {'most' if is_upper else 'least'} {number(Ref(limit))}"
        case InMonths(months):
            return f"the month is {', '.join(calendar.month_abbr[month + 1] for month in months)}"
    raise NotImplementedError(f"there are no words for {condition!r}")
