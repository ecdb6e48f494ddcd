"""Crews, their hours and charters, and the jobs that hold them."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from scalar.quantities import TIE, WEEK, amount, draw, law_of

AWAY, COMING, STARTING, FINISHING = range(4)


@dataclass(eq=False)
class Crew:
    size: int
    shifts: tuple  # Their starts and ends, in minutes from Monday at 00:00. With none, it works at all hours.
    only_while: Callable
    hourly_cost: float  # Of all its members.
    charter: dict | None
    interrupts: bool

    def is_at_work(self, now, believed):
        minute = (now + TIE) % WEEK * 60
        is_on_duty = not self.shifts or any(start <= minute < end for start, end in self.shifts)
        return is_on_duty and self.only_while(believed)

    def next_change_of_shift(self, now):
        monday = (now + TIE) // WEEK * WEEK
        edges = (week + edge / 60 for week in (monday, monday + WEEK) for shift in self.shifts for edge in shift)
        return next((edge for edge in edges if edge > now + TIE), math.inf)


@dataclass(eq=False)
class Job:
    """A repair or a visit."""

    needs: dict  # The number of members, by crew.
    rank: int = 0  # Under a crew with `order: priority`.
    has_crews: bool = False
    worked_until: float = -math.inf  # So work that is done just as a crew stops has ended.


class Crews:
    """Where the crews of one story are, and which jobs hold them."""

    def __init__(self, crews, random):
        self.random = random
        self.stages = {crew: AWAY if crew.charter else STARTING for crew in crews}
        self.stage_ends = dict.fromkeys(crews, math.inf)
        self.free = {crew: crew.size for crew in crews}

    def can_take(self, job):
        return all(self.stages[crew] == STARTING and self.free[crew] >= count for crew, count in job.needs.items())

    def take(self, job):
        job.has_crews = True
        for crew, count in job.needs.items():
            self.free[crew] -= count

    def release(self, job):
        for crew, count in job.needs.items() if job.has_crews else ():
            self.free[crew] += count
            self._leave_if_done(crew)
        job.has_crews = False

    def take_in_order(self, repairs):
        """The repairs come as they joined the queue."""
        for job in repairs:
            if any(crew.interrupts for crew in job.needs):
                self.release(job)
        for job in sorted(repairs, key=lambda job: job.rank):
            if not job.has_crews and self.can_take(job):
                self.take(job)

    def is_wanted(self, crew, waiting):
        return self.stages[crew] == AWAY and sum(crew in job.needs for job in waiting) >= crew.charter.get("after", 1)

    def call(self, crew, now):
        """Returns the fee."""
        self._begin(crew, COMING, now + self._time(crew, "mobilisation"))
        return amount(crew.charter.get("fee", 0))

    def end_stage(self, crew, now):
        if self.stages[crew] == COMING:
            self._begin(crew, STARTING, now + self._time(crew, "stay"))
        else:
            self._begin(crew, FINISHING, math.inf)
            self._leave_if_done(crew)

    def hourly_cost(self):
        return sum(crew.hourly_cost for crew, stage in self.stages.items() if stage in (STARTING, FINISHING))

    def _time(self, crew, key):
        return draw(*law_of(crew.charter.get(key, "0 h")), self.random)

    def _begin(self, crew, stage, until):
        self.stages[crew], self.stage_ends[crew] = stage, until

    def _leave_if_done(self, crew):
        if self.stages[crew] == FINISHING and self.free[crew] == crew.size:
            self.stages[crew] = AWAY
