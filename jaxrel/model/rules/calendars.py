"""All that follows the calendar: a stress series, working hours, and the dates of visits.

A series and a crew's hours each tell how much time is gained by a date, and at which date an amount is reached.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxrel.model.schema.hours import MINUTES_A_WEEK
from jaxrel.model.system import Shifts
from jaxrel.numerics.arrays import Values
from jaxrel.numerics.instants import whole_steps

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
        steps = whole_steps(hours, self.step)
        periods = jnp.floor((steps + 0.5) / self.factors.shape[1])  # `divmod` would take one story at a time.
        return periods, (steps - periods * self.factors.shape[1]).astype(int), hours - steps * self.step

    def speed(self, stress: ArrayLike, hours: Array) -> Array:
        return self.factors[stress, 0 if self.factors.shape[1] == 1 else self._locate(hours)[1]]

    def by(self, stress: ArrayLike, hours: Array) -> Array:
        """The hours of age gained from the mission's start until `hours`."""
        if self.factors.shape[1] == 1:
            return self.factors[stress, 0] * hours
        periods, index, into = self._locate(hours)
        return periods * self.totals[stress, -1] + self.totals[stress, index] + self.factors[stress, index] * into

    def after(self, stress: ArrayLike, hours: Array, gain: Array) -> Array:
        """How long it takes, from `hours` on, to gain that many hours of age."""
        steps = self.factors.shape[1]
        if steps == 1:
            return jnp.where(gain > 0, gain / self.factors[stress, 0], 0.0)
        whole, wanted = self.totals[stress, -1], self.by(stress, hours) + gain
        periods = jnp.floor(wanted / whole)
        rest, index = wanted - periods * whole, jnp.zeros(jnp.shape(wanted), int)
        for bit in reversed(range(steps.bit_length())):
            further = jnp.minimum(index + 2**bit, steps - 1)
            index = jnp.where(self.totals[stress, further] < rest, further, index)
        left = rest - self.totals[stress, index]
        time = (periods * steps + index) * self.step + jnp.where(left > 0, left / self.factors[stress, index], 0.0)
        return jnp.where(gain > 0, jnp.where(jnp.isfinite(periods), jnp.maximum(time - hours, 0.0), jnp.inf), 0.0)


class WorkingHours:
    """Several weekly calendars of shifts, as tables over the longest step that fits all their starts and ends.

    Times are whole ticks, held as floats, so that a shift's edges are exact.
    """

    def __init__(self, weeks: Sequence[Shifts]) -> None:
        self.step_minutes = math.gcd(MINUTES_A_WEEK, *(edge for week in weeks for shift in week for edge in shift))
        self.steps = MINUTES_A_WEEK // self.step_minutes
        on_duty = np.zeros((len(weeks), self.steps), bool)
        for row, week in zip(on_duty, weeks, strict=True):
            for start, end in week or ((0, MINUTES_A_WEEK),):
                row[start // self.step_minutes : end // self.step_minutes] = True
        self._on_duty = on_duty.astype(float)
        self._worked_before = self._on_duty.cumsum(1) - self._on_duty
        self._working_steps = np.argsort(~on_duty, axis=1, kind="stable").astype(float)
        self._weekly = self._on_duty.sum(1)

    def _in_week(self, table: np.ndarray, calendar: Array, step: Array) -> Array:
        return jnp.take(table.ravel(), calendar * self.steps + step.astype(jnp.int32), mode="clip")

    def worked(self, calendar: Array, ticks: Array, per_hour: Array) -> Array:
        """Returns the working time from the start until `ticks`."""
        length = per_hour * self.step_minutes / 60
        steps = _whole(ticks, length)
        weeks = _whole(steps, self.steps)
        step = steps - weeks * self.steps
        before = weeks * jnp.take(self._weekly, calendar, mode="clip") + self._in_week(
            self._worked_before, calendar, step
        )
        return before * length + self._in_week(self._on_duty, calendar, step) * (ticks - steps * length)

    def finish(self, calendar: Array, ticks: Array, work: Array, per_hour: Array) -> Array:
        """Returns when that much work ends, if it begins at `ticks`. Work that takes no time waits for a shift too."""
        length, weekly = per_hour * self.step_minutes / 60, jnp.take(self._weekly, calendar, mode="clip")
        # Work that fills a shift ends with that shift, and not at the start of the next.
        last_tick = jnp.minimum(work, 1.0)
        total = self.worked(calendar, ticks, per_hour) + work - last_tick
        steps = _whole(total, length)
        weeks = _whole(steps, weekly)
        step = self._in_week(self._working_steps, calendar, steps - weeks * weekly)
        return (weeks * self.steps + step - steps) * length + total + last_tick


def _whole(amount: Array, length: Array | int) -> Array:
    """Returns how often `length` fits into a whole number. The half keeps a rounded quotient on the right side."""
    return jnp.floor((amount + 0.5) / length)
