"""Between the time of day and the time that a crew has worked since the start."""

from collections.abc import Iterator, Sequence

import jax.numpy as jnp
import numpy as np

from jaxrel.model.schema.hours import MINUTES_A_WEEK
from jaxrel.model.system import Crew
from jaxrel.simulation.primitives.clocks import Clocks
from jaxrel.simulation.primitives.lookups import lookup
from jaxrel.simulation.primitives.rows import Index, Ticks, nearest, quotient, quotient_and_remainder


class WorkingHours:
    """Its methods take each story's crew. The crew `NO_ROW` works at all hours."""

    def __init__(self, crews: Sequence[Crew]) -> None:
        self.are_limited = any(crew.shifts for crew in crews)
        weeks = [shifts or ((0, MINUTES_A_WEEK),) for shifts in ((), *(crew.shifts for crew in crews))]
        most = max(map(len, weeks))
        # Shifts of no length fill the table.
        self._minutes = np.array([week + ((week[-1][1],) * 2,) * (most - len(week)) for week in weeks], float).T

    def _shifts(self, clocks: Clocks, crew: Index) -> Iterator[tuple[Ticks, Ticks]]:
        for start, end in zip(*nearest(self._minutes * (clocks.per_hour / 60)), strict=True):
            yield lookup(start, crew + 1), lookup(end, crew + 1)

    def worked(self, clocks: Clocks, crew: Index, time: Ticks) -> Ticks:
        weeks, rest = quotient_and_remainder(time, _week(clocks))
        each = (weeks * (end - start) + jnp.clip(rest, start, end) - start for start, end in self._shifts(clocks, crew))
        return jnp.asarray(sum(each))

    def finish(self, clocks: Clocks, crew: Index, now: Ticks, work: Ticks) -> Ticks:
        """When that much work is done, if it starts now. Work that takes no time waits for a shift too."""
        if not self.are_limited:
            return now + work
        shifts, takes_time = list(self._shifts(clocks, crew)), work > 0
        weekly = jnp.maximum(sum(end - start for start, end in shifts), 1)
        weeks, rest = quotient_and_remainder(self.worked(clocks, crew, now) + work - takes_time, weekly)
        last = quotient(now + nearest(clocks.reach), _week(clocks)) + 1
        time, before, last_end = jnp.minimum(weeks, last) * _week(clocks) + rest, 0 * rest, 0 * rest
        for start, end in shifts:
            time += jnp.where(rest >= before, start - last_end, 0)
            before, last_end = before + end - start, end
        return time + takes_time


def _week(clocks: Clocks) -> Ticks:
    return nearest(MINUTES_A_WEEK * (clocks.per_hour / 60))
