"""All that follows the calendar: a stress series, conditions on the date and the weather, and the dates of visits.

A series and a crew's hours each tell how much time is gained by a date, and at which date an amount is reached.
"""

import math
from collections.abc import Collection, Iterable, Sequence
from fractions import Fraction
from types import ModuleType
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int32

from jaxrel.errors import ModelError
from jaxrel.model.conditions import Compound, Condition, InMonths, InShifts, Shifts, Within, leaves
from jaxrel.model.rules.conditions import combined
from jaxrel.model.schema.hours import MINUTES_A_DAY, MINUTES_A_WEEK
from jaxrel.model.system import TOLERANCE, System
from jaxrel.numerics.arrays import Values
from jaxrel.numerics.instants import whole_steps

MAX_STEPS = 2**23
_MONTH_OF_DAY = np.repeat(np.arange(12), [31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31])

Hours = TypeVar("Hours", np.ndarray, Array)


def first_date(offset: Hours, every: Hours, stagger: Values) -> Hours:
    """Returns the date of a calendar's first visit to a part that is `stagger` of an interval behind the first part."""
    return offset + every * stagger


def date_after(first: Array, every: Array, hours: Array) -> Array:
    """Returns a calendar's next date after `hours`. Counting from the first date keeps rounding from shifting it."""
    return first + (jnp.floor((hours - first) / every) + 1) * every


class Ageing(NamedTuple):
    """Cumulative ageing under a stress that holds each value for a step and repeats: age(t) = ∫ factor(s) ds.

    `factors[s, j]` is the speed of ageing under stress s in step j, and `totals[s, j]` the ageing before that step.
    """

    factors: Float[Array, "stresses steps"]
    totals: Float[Array, "stresses steps+1"]
    step: float

    @staticmethod
    def under(factors: Array, step: float) -> "Ageing":
        return Ageing(factors, jnp.pad(jnp.cumsum(factors, 1) * step, ((0, 0), (1, 0))), step)

    def _locate(self, hours: Array) -> tuple[Array, Array, Array]:
        """Returns the whole periods before `hours`, its step within the period, and the hours into that step."""
        steps = whole_steps(hours, self.step)
        periods = jnp.floor((steps + 0.5) / self.factors.shape[1])  # `divmod` would take one story at a time.
        return periods, (steps - periods * self.factors.shape[1]).astype(int), hours - steps * self.step

    def speed(self, stress: ArrayLike, hours: Array) -> Array:
        return self.factors[stress, 0 if self.factors.shape[1] == 1 else self._locate(hours)[1]]

    def by(self, stress: ArrayLike, hours: Array) -> Array:
        """Returns the hours of age gained from the mission's start until `hours`."""
        if self.factors.shape[1] == 1:
            return self.factors[stress, 0] * hours
        periods, index, into = self._locate(hours)
        return periods * self.totals[stress, -1] + self.totals[stress, index] + self.factors[stress, index] * into

    def after(self, stress: ArrayLike, hours: Array, gain: Array) -> Array:
        """Returns how long it takes, from `hours` on, to gain that many hours of age."""
        steps = self.factors.shape[1]
        if steps == 1:
            return jnp.where(gain > 0, gain / self.factors[stress, 0], 0.0)
        per_period = self.totals[stress, -1]
        wanted = self.by(stress, hours) + gain
        periods = jnp.floor(wanted / per_period)
        rest = wanted - periods * per_period
        index = jnp.zeros(jnp.shape(wanted), int)
        for bit in reversed(range(steps.bit_length())):
            further = jnp.minimum(index + 2**bit, steps - 1)
            index = jnp.where(self.totals[stress, further] < rest, further, index)
        left = rest - self.totals[stress, index]
        time = (periods * steps + index) * self.step + jnp.where(left > 0, left / self.factors[stress, index], 0.0)
        return jnp.where(gain > 0, jnp.where(jnp.isfinite(periods), jnp.maximum(time - hours, 0.0), jnp.inf), 0.0)


class Grid(NamedTuple):
    """Steps of time from the mission's start, after which something repeats."""

    step: float  # Hours.
    steps: int


DAYS_OF_A_YEAR = Grid(24.0, len(_MONTH_OF_DAY))


def weather_grid(system: System) -> Grid:
    return Grid(system.weather_step, max(system.weather_steps, 1))


def in_seconds(hours: float) -> Fraction:
    return Fraction(hours * 3600).limit_denominator(1000)


def common_divisor(fractions: Collection[Fraction]) -> Fraction:
    """Returns the largest fraction of which all of these are whole multiples."""
    numerator = math.gcd(*(each.numerator for each in fractions))
    return Fraction(numerator, math.lcm(*(each.denominator for each in fractions)))


def common_grid(grids: Iterable[Grid]) -> Grid:
    """Returns the longest steps that fit all the grids, as many as it takes for all to repeat."""
    if len(distinct := set(grids)) <= 1:
        return next(iter(distinct), Grid(24.0, 1))
    seconds = {grid: in_seconds(grid.step) for grid in distinct}
    step = common_divisor(seconds.values())
    steps = math.lcm(*(grid.steps * int(length / step) for grid, length in seconds.items()))
    if steps > MAX_STEPS:
        raise ModelError(
            f"the weather, the months and the working hours repeat together only after {steps:,} steps, past the "
            f"limit of {MAX_STEPS:,}. Give the weather in whole years of 365 days, and the hours in round times",
            "environment",
        )
    return Grid(float(step / 3600), steps)


def _week(shifts: Shifts) -> tuple[Grid, np.ndarray]:
    """Returns a day or a week in the longest steps that fit the shifts, and whether each step is in one."""
    minutes = math.gcd(MINUTES_A_DAY, *(edge for shift in shifts for edge in shift))
    on_duty = np.zeros(MINUTES_A_WEEK // minutes, bool)
    for start, end in shifts:
        on_duty[start // minutes : end // minutes] = True
    days = on_duty.reshape(7, -1)
    on_duty = days[0] if (days == days[0]).all() else on_duty
    return Grid(minutes / 60, len(on_duty)), on_duty


def grid_for(conditions: Iterable[Condition], system: System) -> Grid:
    """Returns a grid in whose steps none of these conditions on the date changes."""
    grids = []
    for leaf in frozenset().union(*map(leaves, conditions)):
        if isinstance(leaf, InShifts):
            grids.append(_week(leaf.shifts)[0])
        elif isinstance(leaf, InMonths):
            grids.append(DAYS_OF_A_YEAR)
        elif isinstance(leaf, Within) and leaf.series is not None:
            grids.append(weather_grid(system))
    return common_grid(grids)


def on_grid(values: Values, own_step: float, grid: Grid, xp: ModuleType) -> Values:
    """Returns a series that repeats, at each step of a grid that fits it."""
    if (own_step, len(values)) == grid:
        return values
    if xp is jnp:  # Or XLA would work out a long constant while it compiles, which takes seconds.
        values = lax.optimization_barrier(jnp.asarray(values))
    return xp.resize(xp.repeat(values, round(own_step / grid.step)), (grid.steps,))


def truth(
    condition: Condition, grid: Grid, system: System, numbers: Values, series: Sequence[Values], xp: ModuleType
) -> Values:
    """Returns whether a condition on the date holds in each step of a grid that fits it."""
    match condition:
        case Compound(conditions):
            holds = combined(condition, [truth(each, grid, system, numbers, series, xp) for each in conditions])
        case InShifts(shifts):
            own, on_duty = _week(shifts)
            holds = on_grid(on_duty, own.step, grid, xp)
        case InMonths(months):
            holds = on_grid(np.isin(_MONTH_OF_DAY, months), DAYS_OF_A_YEAR.step, grid, xp)
        case Within(_, value, index, limit, is_upper):
            excess = numbers[int(value)] + (0.0 if index is None else series[index]) - numbers[int(limit)]
            holds = (excess if is_upper else -excess) <= TOLERANCE * abs(numbers[int(limit)])
            holds = holds if index is None else on_grid(holds, system.weather_step, grid, xp)
        case _:
            raise NotImplementedError(f"the date does not tell whether {condition!r} holds")
    return holds if np.ndim(holds) else on_grid(holds[None], grid.step, grid, xp)


class WorkingHours(NamedTuple):
    """Several calendars of the steps in which work goes on. Times are whole ticks, as floats, so edges are exact."""

    worked_before: Int32[Array, "calendars steps+1"]  # The working steps before each step.
    working_steps: Int32[Array, "calendars steps"]  # Those steps, in order.
    step: Float[Array, ""]  # In ticks.

    @staticmethod
    def of(on_duty: Bool[Array, "calendars steps"], step: Float[Array, ""]) -> "WorkingHours":
        worked = jnp.cumsum(on_duty, 1, jnp.int32)
        steps = jnp.arange(on_duty.shape[1], dtype=jnp.int32)
        places = jnp.where(on_duty, worked - 1, worked[:, -1:] + steps - worked)  # The other steps come last.
        rows = np.arange(len(on_duty))[:, None]
        working = jnp.zeros_like(worked).at[rows, places].set(steps, unique_indices=True)
        return WorkingHours(jnp.pad(worked, ((0, 0), (1, 0))), working, jnp.round(step))

    def _before(self, calendar: Array, step: Array | int) -> Array:
        """Returns the number of the calendar's working steps before this step."""
        place = calendar * self.worked_before.shape[1] + jnp.asarray(step).astype(jnp.int32)
        return jnp.take(self.worked_before.ravel(), place, mode="clip").astype(float)

    def worked(self, calendar: Array, ticks: Array) -> Array:
        """Returns the working time from the start until `ticks`."""
        count = self.working_steps.shape[1]
        steps = _floor_divide(ticks, self.step)
        repeats = _floor_divide(steps, count)
        before, after = (self._before(calendar, steps - repeats * count + later) for later in (0, 1))
        whole_steps = repeats * self._before(calendar, count) + before
        return whole_steps * self.step + (after - before) * (ticks - steps * self.step)

    def finish(self, calendar: Array, ticks: Array, work: Array) -> Array:
        """Returns when that much work ends, if it begins at `ticks`. Work that takes no time waits for a shift too."""
        count = self.working_steps.shape[1]
        in_all = self._before(calendar, count)
        # Work that fills a shift ends with that shift, and not at the start of the next.
        last_tick = jnp.minimum(work, 1.0)
        total = self.worked(calendar, ticks) + work - last_tick
        steps = _floor_divide(total, self.step)
        repeats = _floor_divide(steps, jnp.maximum(in_all, 1.0))
        place = calendar * count + (steps - repeats * in_all).astype(jnp.int32)
        step = jnp.take(self.working_steps.ravel(), place, mode="clip")
        return jnp.where(in_all > 0, (repeats * count + step - steps) * self.step + total + last_tick, jnp.inf)


def _floor_divide(amount: Array, length: Array | int) -> Array:
    """Returns how often `length` fits into a whole number. The half keeps a rounded quotient on the right side."""
    return jnp.floor((amount + 0.5) / length)
