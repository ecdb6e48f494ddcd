"""Working hours, against a count minute by minute."""

import jax
import numpy as np

import jaxrel
from jaxrel.model.conditions import ALWAYS, InShifts
from jaxrel.model.rules import calendars
from jaxrel.model.schema.hours import MINUTES_A_WEEK, shifts

TICKS_A_MINUTE = 600_000


def test_work_ends_when_a_count_of_the_minutes_on_duty_says():
    weeks = [(), shifts(["mon-fri 08:00-16:00"]), shifts(["22:00-09:30"]), shifts(["mon,wed 03:07-20:00", "sun"])]
    conditions, system = [InShifts(week) if week else ALWAYS for week in weeks], jaxrel.load("pumps").system
    grid, draw = calendars.grid_for(conditions, system), np.random.default_rng(0)
    truths = np.stack([calendars.truth(each, grid, system, np.zeros(0), (), np) for each in conditions])
    hours = calendars.WorkingHours.of(truths, grid.step * 60 * TICKS_A_MINUTE)
    worked, finish = jax.jit(hours.worked), jax.jit(hours.finish)
    for number, week in enumerate(weeks):
        minute = np.arange(40 * MINUTES_A_WEEK) % MINUTES_A_WEEK
        on_duty = np.any([(start <= minute) & (minute < end) for start, end in week or [(0, MINUTES_A_WEEK)]], 0)
        # Half hours often fall on the edges of shifts.
        start, work = 30 * draw.integers(0, 2000, 3000), 30 * draw.integers(0, 100, 3000)
        before = np.append(0, on_duty.cumsum())[start]
        end = np.flatnonzero(on_duty)[before + work - (work > 0)] + (work > 0)
        calendar, ticks = np.full(3000, number), 1.0 * TICKS_A_MINUTE * start
        assert (worked(calendar, ticks) == TICKS_A_MINUTE * before).all()
        assert (finish(calendar, ticks, 1.0 * TICKS_A_MINUTE * work) == TICKS_A_MINUTE * end).all()
