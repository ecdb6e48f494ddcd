"""Working hours, against a count minute by minute."""

import jax
import numpy as np

from jaxrel.model.rules.calendars import WorkingHours
from jaxrel.model.schema.hours import MINUTES_A_WEEK, shifts

TICKS_A_MINUTE = 600_000


def test_work_ends_when_a_count_of_the_minutes_on_duty_says():
    weeks = [(), shifts(["mon-fri 08:00-16:00"]), shifts(["22:00-09:30"]), shifts(["mon,wed 03:07-20:00", "sun"])]
    hours, draw = WorkingHours(weeks), np.random.default_rng(0)
    worked, finish = jax.jit(hours.worked), jax.jit(hours.finish)
    for number, week in enumerate(weeks):
        minute = np.arange(40 * MINUTES_A_WEEK) % MINUTES_A_WEEK
        on_duty = np.any([(start <= minute) & (minute < end) for start, end in week or [(0, MINUTES_A_WEEK)]], 0)
        # Half hours often fall on the edges of shifts.
        start, work = 30 * draw.integers(0, 2000, 3000), 30 * draw.integers(0, 100, 3000)
        before = np.append(0, on_duty.cumsum())[start]
        end = np.flatnonzero(on_duty)[before + work - (work > 0)] + (work > 0)
        calendar, ticks, per_hour = np.full(3000, number), 1.0 * TICKS_A_MINUTE * start, 60.0 * TICKS_A_MINUTE
        assert (worked(calendar, ticks, per_hour) == TICKS_A_MINUTE * before).all()
        assert (finish(calendar, ticks, 1.0 * TICKS_A_MINUTE * work, per_hour) == TICKS_A_MINUTE * end).all()
