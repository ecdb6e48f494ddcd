"""What formulas come to. The same code serves NumPy, to check a model, and JAX, to solve it. `xp` is either."""

import functools
import operator
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from jaxrel.model.system import CLOCK, Term

Operators = Mapping[str, tuple[int, Callable[..., Any]]]


def _same(name: str) -> Callable[..., Any]:
    return lambda xp, *given: 1.0 * getattr(xp, name)(*given)


def _folded(name: str) -> Callable[..., Any]:
    return lambda xp, *given: functools.reduce(getattr(xp, name), given)


_UNARY = "abs sqrt exp log log10 sin cos tan asin acos atan sinh cosh tanh ceil floor"
_COMPARISONS = {
    "eq": "equal",
    "ne": "not_equal",
    "lt": "less",
    "gt": "greater",
    "le": "less_equal",
    "ge": "greater_equal",
}

# By name: how many arguments it takes (0 for any number), and its function. True is 1, and any number but 0 is true.
OPERATORS: dict[str, tuple[int, Callable[..., Any]]] = {
    "add": (0, _folded("add")),
    "sub": (0, _folded("subtract")),
    "mul": (0, _folded("multiply")),
    "div": (0, _folded("divide")),
    "min": (0, _folded("minimum")),
    "max": (0, _folded("maximum")),
    "mean": (0, lambda xp, *given: sum(given) / len(given)),
    "neg": (1, _same("negative")),
    "pow": (2, _same("power")),
    "mod": (2, _same("fmod")),
    **{name: (1, _same(name)) for name in _UNARY.split()},
    **{name: (2, _same(function)) for name, function in _COMPARISONS.items()},
    "not": (1, _same("logical_not")),
    "and": (0, lambda xp, *given: 1.0 * functools.reduce(operator.and_, (item != 0 for item in given))),
    "or": (0, lambda xp, *given: 1.0 * functools.reduce(operator.or_, (item != 0 for item in given))),
    "if": (3, lambda xp, test, then, otherwise: xp.where(test != 0, then, otherwise)),
}


def _decayed(xp: ModuleType, rate: Any, time: Any) -> Any:
    """The integral of exp(-rate t) up to `time`, with its derivatives right at a rate of 0."""
    x = rate * time
    small = x < 1e-5
    return time * xp.where(small, 1 - x / 2 + x * x / 6, -xp.expm1(-x) / xp.where(small, 1.0, x))


def _exponential(xp: ModuleType, rate: Any, time: Any) -> Any:
    return -xp.expm1(-rate * time)


def _glm(xp: ModuleType, rate: Any, repair_rate: Any, time: Any, initial: Any = 0.0) -> Any:
    total = rate + repair_rate
    down = initial * xp.exp(-total * time) + rate * _decayed(xp, total, time)
    return xp.where(initial > 1, np.nan, _at_most_one(xp, down))


def _weibull(xp: ModuleType, scale: Any, shape: Any, time: Any, location: Any = 0.0) -> Any:
    begun = time > location
    down = xp.where(begun, -xp.expm1(-((xp.where(begun, time - location, scale) / scale) ** shape)), 0.0)
    return xp.where((scale > 0) & (shape > 0), down, np.nan)


def _periodic_test(
    xp: ModuleType, rate: Any, every: Any, time: Any, offset: Any = None, repair_rate: Any = None
) -> Any:
    """A failure is hidden until the next test. At the instant of a test, this is the value just before it."""
    offset = every if offset is None else offset
    tested = time > offset
    periods = xp.maximum(xp.ceil((time - offset) / every) - 1, 0.0)
    since = xp.where(tested, time - offset - periods * every, time)
    down = _exponential(xp, rate, since)
    if repair_rate is not None:

        def mended(span: Any) -> Any:
            """The probability that a part found failed is up again after `span`."""
            slower = xp.minimum(rate, repair_rate)
            return repair_rate * xp.exp(-slower * span) * _decayed(xp, rate + repair_rate - 2 * slower, span)

        # From one test to the next, the probability of being found failed moves towards a fixed point.
        fails = _exponential(xp, rate, every)
        pull = fails + mended(every)
        left = xp.where(periods > 0, (1 - pull) ** xp.maximum(periods, 1.0), 1.0)
        sums = xp.where(pull > 0, (1 - left) / xp.where(pull > 0, pull, 1.0), periods)
        unavailable = left * _exponential(xp, rate, offset) + fails * sums
        down = _at_most_one(xp, xp.where(tested, (1 - unavailable) * down + unavailable * (1 - mended(since)), down))
    return xp.where(every > 0, down, np.nan)


def _at_most_one(xp: ModuleType, down: Any) -> Any:
    """Undoes rounding alone, and keeps the derivative at 1."""
    return xp.where(down > 1, 1.0, down)


class Law(NamedTuple):
    """The probability of being down at `time`, which every law takes too."""

    function: Callable[..., Any]
    required: tuple[str, ...]
    optional: tuple[str, ...] = ()


LAWS = {
    "exponential": Law(_exponential, ("rate",)),
    "glm": Law(_glm, ("rate", "repair_rate"), ("initial",)),
    "weibull": Law(_weibull, ("scale", "shape"), ("location",)),
    "periodic_test": Law(_periodic_test, ("rate", "every"), ("offset", "repair_rate")),
}


# What can jump as its arguments move.
JUMPING = {*_COMPARISONS, "not", "and", "or", "if", "mod", "ceil", "floor", "periodic_test"}


def values(terms: Sequence[Any], numbers: Any, times: Any, xp: ModuleType, operators: Operators = OPERATORS) -> Any:
    """As (terms, times), and NaN where a law's argument is out of range. `times` has one row, or one for each term.

    Terms that differ only in their numbers trace as one.
    """
    alike = defaultdict(list)
    for index, term in enumerate(terms):
        refs: list[int] = []
        alike[_shape(term, refs)].append((index, refs))
    by_group, indices = [], []
    for shape, members in alike.items():
        columns = iter(np.array([refs for _, refs in members], int).T)
        rows = [index for index, _ in members]
        group_times = times[np.array(rows)] if len(times) > 1 else times
        value = _value(shape, (numbers[column][:, None] for column in columns), group_times, xp, operators)
        by_group.append(xp.broadcast_to(value, (len(rows), times.shape[1])))
        indices += rows
    return xp.concatenate(by_group)[np.argsort(indices)]


def _shape(term: Any, refs: list[int]) -> Any:
    if not isinstance(term, Term):
        refs.append(term)
        return None
    return Term(term.name, tuple((key, _shape(item, refs)) for key, item in term.arguments))


def _value(shape: Any, numbers: Iterator[Any], times: Any, xp: ModuleType, operators: Operators) -> Any:
    if shape is None:
        return next(numbers)
    if shape == CLOCK:
        return times
    given = {key: _value(item, numbers, times, xp, operators) for key, item in shape.arguments}
    if shape.name in operators:
        return operators[shape.name][1](xp, *given.values())
    sound = functools.reduce(operator.and_, (item >= 0 for item in given.values()))
    return xp.where(sound, LAWS[shape.name].function(xp, **given), np.nan)
