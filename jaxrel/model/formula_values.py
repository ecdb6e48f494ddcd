"""Evaluates formulas. `xp` is NumPy when a model is checked, and `jax.numpy` when it is solved."""

import functools
import operator
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from types import ModuleType
from typing import NamedTuple, TypeVar

import numpy as np
from jax import Array

from jaxrel.model.system import CLOCK, Term
from jaxrel.numerics.arrays import Values

Function = Callable[..., Values]  # It takes `xp`, and then its arguments.
Operators = Mapping[str, tuple[int, Function]]


Times = TypeVar("Times", Array, np.ndarray)


def _elementwise(name: str) -> Function:
    """Returns the operator that applies NumPy's function of this name, and gives numbers in place of truths."""
    return lambda xp, *given: 1.0 * getattr(xp, name)(*given)


def _folded(name: str) -> Function:
    """Returns the operator that applies NumPy's function of this name to any number of arguments, from the left."""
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

# Each operator has a number of arguments (0 for any), and a function. True is 1, and any number but 0 is true.
OPERATORS: dict[str, tuple[int, Function]] = {
    "add": (0, _folded("add")),
    "sub": (0, _folded("subtract")),
    "mul": (0, _folded("multiply")),
    "div": (0, _folded("divide")),
    "min": (0, _folded("minimum")),
    "max": (0, _folded("maximum")),
    "mean": (0, lambda xp, *given: functools.reduce(operator.add, given) / len(given)),
    "neg": (1, _elementwise("negative")),
    "pow": (2, _elementwise("power")),
    "mod": (2, _elementwise("fmod")),
    **{name: (1, _elementwise(name)) for name in _UNARY.split()},
    **{name: (2, _elementwise(function)) for name, function in _COMPARISONS.items()},
    "not": (1, _elementwise("logical_not")),
    "and": (0, lambda xp, *given: 1.0 * functools.reduce(operator.and_, (item != 0 for item in given))),
    "or": (0, lambda xp, *given: 1.0 * functools.reduce(operator.or_, (item != 0 for item in given))),
    "if": (3, lambda xp, test, then, otherwise: xp.where(test != 0, then, otherwise)),
}


def _decay_integral(xp: ModuleType, rate: Values, time: Values) -> Values:
    """Returns the integral of exp(-rate t) up to `time`, with its derivatives right at a rate of 0."""
    x = rate * time
    small = x < 1e-5
    return time * xp.where(small, 1 - x / 2 + x * x / 6, -xp.expm1(-x) / xp.where(small, 1.0, x))


def _exponential(xp: ModuleType, rate: Values, time: Values) -> Values:
    return -xp.expm1(-rate * time)


def _glm(xp: ModuleType, rate: Values, repair_rate: Values, time: Values, initial: Values | float = 0.0) -> Values:
    """Returns the unavailability of a part with constant rates, which is down at time 0 with probability `initial`."""
    total = rate + repair_rate
    down = initial * xp.exp(-total * time) + rate * _decay_integral(xp, total, time)
    return xp.where(initial > 1, np.nan, _at_most_one(xp, down))


def _weibull(xp: ModuleType, scale: Values, shape: Values, time: Values, location: Values | float = 0.0) -> Values:
    has_begun = time > location
    down = xp.where(has_begun, -xp.expm1(-((xp.where(has_begun, time - location, scale) / scale) ** shape)), 0.0)
    return xp.where((scale > 0) & (shape > 0), down, np.nan)


def _periodic_test(
    xp: ModuleType,
    rate: Values,
    every: Values,
    time: Values,
    offset: Values | None = None,
    repair_rate: Values | None = None,
) -> Values:
    """Returns the unavailability of a part whose failure is hidden until the next test.

    At the instant of a test, this is the value just before it.
    """
    offset = every if offset is None else offset
    tested = time > offset
    periods = xp.maximum(xp.ceil((time - offset) / every) - 1, 0.0)
    since_test = xp.where(tested, time - offset - periods * every, time)
    down = _exponential(xp, rate, since_test)
    if repair_rate is not None:

        def mended(span: Values) -> Values:
            """Returns the probability that a part found failed is up again after `span`."""
            slower = xp.minimum(rate, repair_rate)
            return repair_rate * xp.exp(-slower * span) * _decay_integral(xp, rate + repair_rate - 2 * slower, span)

        # From one test to the next, the probability of being found failed moves towards a fixed point.
        fails = _exponential(xp, rate, every)
        contraction = fails + mended(every)
        memory = xp.where(periods > 0, (1 - contraction) ** xp.maximum(periods, 1.0), 1.0)
        geometric_sum = xp.where(contraction > 0, (1 - memory) / xp.where(contraction > 0, contraction, 1.0), periods)
        unavailable = memory * _exponential(xp, rate, offset) + fails * geometric_sum
        down = _at_most_one(
            xp, xp.where(tested, (1 - unavailable) * down + unavailable * (1 - mended(since_test)), down)
        )
    return xp.where(every > 0, down, np.nan)


def _at_most_one(xp: ModuleType, down: Values) -> Values:
    """Returns the probability with any excess over 1 from rounding removed. At exactly 1 it keeps its derivative."""
    return xp.where(down > 1, 1.0, down)


class Law(NamedTuple):
    """A formula for the probability of being down, and the names of its arguments. Every law also takes `time`."""

    function: Function
    required: tuple[str, ...]
    optional: tuple[str, ...] = ()


LAWS = {
    "exponential": Law(_exponential, ("rate",)),
    "glm": Law(_glm, ("rate", "repair_rate"), ("initial",)),
    "weibull": Law(_weibull, ("scale", "shape"), ("location",)),
    "periodic_test": Law(_periodic_test, ("rate", "every"), ("offset", "repair_rate")),
}


# The operators and laws whose value can jump when an argument changes a little.
JUMPING = {*_COMPARISONS, "not", "and", "or", "if", "mod", "ceil", "floor", "periodic_test"}


def values(
    terms: Sequence[Term | None], numbers: Values, times: Times, xp: ModuleType, operators: Operators = OPERATORS
) -> Times:
    """Returns the value of each term at each time, or NaN where a law's argument is out of range.

    `times` has one row, or one for each term. Terms that differ only in their numbers are traced as one.
    """
    alike = defaultdict(list)
    for index, term in enumerate(terms):
        refs: list[int] = []
        alike[_without_refs(term, refs)].append((index, refs))
    by_group, indices = [], []
    for shape, members in alike.items():
        columns = iter(np.array([refs for _, refs in members], int).T)
        rows = [index for index, _ in members]
        group_times = times[np.array(rows)] if len(times) > 1 else times
        value = _evaluate(shape, (numbers[column][:, None] for column in columns), group_times, xp, operators)
        by_group.append(xp.broadcast_to(value, (len(rows), times.shape[1])))
        indices += rows
    return xp.concatenate(by_group)[np.argsort(indices)]


def _without_refs(term: Term | int | None, refs: list[int]) -> Term | None:
    """Returns the term with None in place of each `Ref`, and appends those `Ref`s to `refs`."""
    if not isinstance(term, Term):
        assert term is not None
        refs.append(term)
        return None
    return Term(term.name, tuple((key, _without_refs(item, refs)) for key, item in term.arguments))


def _evaluate(
    shape: Term | None, numbers: Iterator[Values], times: Values, xp: ModuleType, operators: Operators
) -> Values:
    """Returns the value of a term from `_without_refs`, taking the next of `numbers` for each None in it."""
    if shape is None:
        return next(numbers)
    if shape == CLOCK:
        return times
    given = {key: _evaluate(item, numbers, times, xp, operators) for key, item in shape.arguments}
    if shape.name in operators:
        return operators[shape.name][1](xp, *given.values())
    is_in_range = functools.reduce(operator.and_, (item >= 0 for item in given.values()))
    return xp.where(is_in_range, LAWS[shape.name].function(xp, **given), np.nan)
