"""What is to be optimised, under which constraints, and how plans are ranked."""

import math
import re
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from jaxrel.errors import ModelError
from jaxrel.model import measures
from jaxrel.model.schema.grammar import shown
from jaxrel.model.system import System
from jaxrel.model.units import parse_unit, split_quantity

# For these measures, the distance from 1 is what counts: 0.999 is ten times as good as 0.99.
_NEAR_ONE = ("availability", "up", "production", "reliability")
# The measures that lie between 0 and 1.
_SHARES = (*_NEAR_ONE, *measures.PRODUCTION, "unavailability", "derated", "down", "reliability_index")
_TINY = 1e-300
# Above the logarithm of any number, so that every plan that meets the constraints ranks before all that do not.
INFEASIBLE = 1e4
_ROUNDING = 1e-12

Wishes = tuple[str | None, str | None, str | Iterable[str]]  # To minimise, to maximise, and the constraints.


def _is_near_one(name: str) -> bool:
    return measures.split(name)[1] in _NEAR_ONE


def size(name: str, value: float) -> float:
    """Returns the size against which a relative change of the measure is taken."""
    return min(value, 1 - value) if _is_near_one(name) else value


def logarithm(name: str, values: np.ndarray | np.float64) -> tuple[np.ndarray, np.ndarray]:
    """Returns the measure's logarithm, or its logit if it lies near 1, and the slope of that function."""
    log = np.log(np.clip(values, _TINY, 1 / _TINY))
    derivative = 1 / np.where(values > _TINY, values, np.inf)
    if not _is_near_one(name):
        return log, derivative
    rest = 1 - values
    return log - np.log(np.maximum(rest, _TINY)), derivative + 1 / np.where(rest > _TINY, rest, np.inf)


class Limit(NamedTuple):
    """A constraint on a measure."""

    name: str
    sign: int  # 1 for at most, -1 for at least.
    value: float

    def __str__(self) -> str:
        return f"{self.name} {'<=' if self.sign > 0 else '>='} {self.value:.12g}"

    def is_met(self, value: float, tolerance: float = 0.0) -> bool:
        return self.sign * (value - self.value) <= tolerance + _ROUNDING * abs(self.value)


class Goal(NamedTuple):
    """The measure to optimise, and the constraints."""

    name: str
    sign: int  # 1 to minimise, -1 to maximise.
    limits: tuple[Limit, ...]
    front: tuple[str, ...] = ()  # Cost and unavailability, if one is to be traded against the other.

    @property
    def needed(self) -> tuple[str, ...]:
        """Returns the measures of the objective and the constraints."""
        return tuple(dict.fromkeys([self.name, *(limit.name for limit in self.limits)]))

    @property
    def names(self) -> tuple[str, ...]:
        """Returns all measures that are evaluated. They are the columns of `values` in the methods below."""
        return tuple(dict.fromkeys([*self.needed, *self.front]))

    def scores(self, values: np.ndarray) -> np.ndarray:
        """Returns, along the last axis, the score to minimise and then one for each limit, positive if it is broken."""
        columns = [self.sign * logarithm(self.name, values[..., 0])[0]]
        for name, sign, bound in self.limits:
            log = logarithm(name, values[..., self.names.index(name)])[0]
            columns.append(sign * (log - logarithm(name, np.float64(bound))[0]))
        return np.stack(columns, -1)

    def gradients(self, values: np.ndarray, derivatives: np.ndarray) -> np.ndarray:
        """Returns the scores' gradients as (..., scores, variables), from the measures' as (..., names, variables)."""
        rows = []
        for name, sign in [(self.name, self.sign), *((limit.name, limit.sign) for limit in self.limits)]:
            column = self.names.index(name)
            rows.append(sign * logarithm(name, values[..., column])[1][..., None] * derivatives[..., column, :])
        return np.nan_to_num(np.stack(rows, -2), posinf=0.0, neginf=0.0)

    def noise(self, values: np.ndarray, errors: np.ndarray) -> np.ndarray:
        """Returns the standard errors of the scores, from those of the measures."""
        return np.abs(self.gradients(values, errors[..., None]))[..., 0]

    def ranks(self, values: np.ndarray) -> np.ndarray:
        """Returns a number for each plan, of which less is better. A plan that could not be evaluated comes last."""
        scores = self.scores(values)
        excess = np.maximum(scores[..., 1:] - _ROUNDING, 0.0).sum(-1)
        return np.where(np.isnan(scores).any(-1), np.inf, np.where(excess > 0, INFEASIBLE + excess, scores[..., 0]))


def read_goal(system: System, wishes: Wishes) -> Goal:
    minimize, maximize, subject_to = wishes
    if (minimize is None) == (maximize is None) or not isinstance(name := minimize or maximize, str):
        raise ModelError("name one measure to minimize or to maximize, such as --minimize steady.cost_rate")
    limits = tuple(_limit(system, text) for text in ([subject_to] if isinstance(subject_to, str) else subject_to))
    goal = Goal(measures.checked(name)[0], 1 if maximize is None else -1, limits)
    for each in goal.needed:
        if reason := measures.meaningless(each, system):
            raise ModelError(f"there is no '{each}': {reason}")
    when = measures.split(name)[0]
    if system.has_costs and when in ("steady", "mean"):
        cost = name if name.endswith("present_cost") else f"{when}.cost_rate"
        return goal._replace(front=(cost, f"{when}.unavailability"))
    return goal


def _limit(system: System, text: object) -> Limit:
    match = isinstance(text, str) and re.fullmatch(r"\s*([\w.]+)\s*(<=|>=|≤|≥)(.+)", text)
    if not match or not (pair := split_quantity(match[3])) or not math.isfinite(pair[0]):
        raise ModelError(
            f"{shown(text)} is not a constraint. Write it in quotes, with <= or >=, as in 'mean.unavailability<=0.001'"
        )
    (name,) = measures.checked(match[1])
    value, written = pair
    if written and written.replace(" ", "") != (measure_unit := measures.unit(name, system)):
        given, wanted = parse_unit(written), parse_unit(measure_unit or "%")
        if not given or not wanted or given.dimension != wanted.dimension or given.dimension == "process":
            unit = f"in {measure_unit}" if measure_unit else "a plain number"
            raise ModelError(f"the unit '{written}' does not fit the constraint on '{name}', which is {unit}")
        value *= given.scale / (wanted.scale if measure_unit else 1.0)
    if value < 0 or (value > 1 and measures.split(name)[1] in _SHARES):
        hint = " Write a percentage with its sign, as in 99.9%" if value > 1 else ""
        raise ModelError(f"'{name}' is never {value:g}, so the constraint makes no sense.{hint}")
    return Limit(name, 1 if match[2] in "<=≤" else -1, value)
