"""Crews that are chartered: they are called when enough jobs wait, come, stay for a time, and finish their jobs."""

import enum

import jax.numpy as jnp
import numpy as np

from jaxrel.simulation.features.jobs.crews import Crews
from jaxrel.simulation.primitives import rows
from jaxrel.simulation.primitives.clocks import ENDING, UNSET, Slots
from jaxrel.simulation.primitives.lookups import lookup
from jaxrel.simulation.primitives.min_trees import one_tree
from jaxrel.simulation.primitives.rows import EVERYWHERE, Index, Rows
from jaxrel.simulation.primitives.sampler import Streams, Turn
from jaxrel.simulation.primitives.state import Column, Lists, Variable, when
from jaxrel.simulation.primitives.step import Event, Step


class Stage(enum.IntEnum):
    AWAY = 0
    COMING = 1
    STARTING_JOBS = 2
    FINISHING = 3


class Charters:
    """The crews that are chartered, with a row for each."""

    def __init__(self, crews: Crews, slots: Slots, streams: Streams) -> None:
        self.crews = crews
        self.crew = np.flatnonzero([crew.charter is not None for crew in crews.crews]).astype(np.int32)
        self._chartered = [crews.crews[crew] for crew in self.crew]
        self._terms = [crew.charter for crew in self._chartered if crew.charter]
        self._mobilisation = crews.parts.table.add_each(each.mobilisation for each in self._terms)
        self._stay = crews.parts.table.add_each(each.stay for each in self._terms)
        self._streams = streams.add(f"...{crew.name}" for crew in self._chartered)
        self._of_group = Lists(len(crews.groups) + 1, ((crews.group[crew], n) for n, crew in enumerate(self.crew)))
        self.slots = slots.add_shared(len(self.crew))
        self.clocks, self.stages = one_tree("clocks of charters", len(self.crew)), Column("stages of charters")
        self.cost_rate = Variable("the cost of an hour of the chartered crews that are there")
        self._fees = Variable("fees that fall due")
        # The time on site is the offset, plus the time now while the crew is there.
        self._calls, self._site_offset = Column("calls of chartered crews"), Column("offsets of time on site")

    def start(self, step: Step) -> None:
        self.clocks.start_empty(step.lanes)
        self.stages.start(rows.filled(len(self.crew), step.lanes, Stage.AWAY, jnp.int32))
        for amount in (self.cost_rate, self._fees):
            amount.start(jnp.zeros(step.lanes))
        for tally in (self._calls, self._site_offset) if self.crews.counts_hours else ():
            tally.start(rows.filled(len(self.crew), step.lanes, 0))

    def tallies(self, step: Step) -> tuple[Rows, Rows]:
        """Returns how often each crew has been called so far, and its ticks on site."""
        return self._calls.value, self._site_offset.value + (self.stages.value >= Stage.STARTING_JOBS) * step.now

    def _begin(self, step: Step, row: Index, stage: Stage, times: np.ndarray | None = None) -> None:
        self.stages.set(row, stage)
        clock = jnp.full(step.lanes, UNSET)
        if times is not None:
            bits = step.draw.bits(self._streams.start + row, turn=Turn(row, len(self.crew)))
            clock = step.clock_after(step.draw.time(times, row, bits, EVERYWHERE), ENDING, self.slots.start + row)
            if stage is Stage.STARTING_JOBS:  # So that even the shortest stay sees the crews choose their jobs.
                clock = jnp.maximum(clock, step.clocks.moved(clock, step.now + 1))
        self.clocks.set(row, clock)

    def _count_presence(self, step: Step, row: Index, change: int) -> None:
        members = lookup(self.crews.sizes[self.crew], row)
        self.cost_rate.add(change * members * step.number([crew.cost for crew in self._chartered], row))
        if self._site_offset.exists:
            self._site_offset.add(row, -change * step.now)

    def handle(self, step: Step, event: Event) -> Event:
        """Lets a crew arrive, or ends its stay."""
        row = step.slot - self.slots.start
        crew, arrives = lookup(self.crew, row), self.stages[row] == Stage.COMING

        def arrive() -> None:
            self._begin(step, row, Stage.STARTING_JOBS, self._stay)
            self._count_presence(step, row, 1)

        when(arrives, arrive)
        when(~arrives, lambda: self._begin(step, row, Stage.FINISHING))
        self.crews.set_presence(crew, arrives)
        return event._replace(group=lookup(self.crews.group, crew))

    def review(self, step: Step, event: Event, group: Index) -> Event:
        """Lets the group's crews that have finished leave, and calls those for which enough jobs wait."""

        def leave(row: Index) -> None:
            self.stages.set(row, Stage.AWAY)
            self._count_presence(step, row, -1)

        def call(row: Index) -> None:
            self._begin(step, row, Stage.COMING, self._mobilisation)
            self._fees.add(step.number([each.fee for each in self._terms], row))
            if self._calls.exists:
                self._calls.add(row, 1)

        def review(row: Index) -> None:
            crew, after = lookup(self.crew, row), lookup(np.array([each.after for each in self._terms]), row)
            when((self.stages[row] == Stage.FINISHING) & (self.crews.busy[crew] == 0), lambda: leave(row))
            when((self.stages[row] == Stage.AWAY) & (self.crews.waiting[crew] >= after), lambda: call(row))

        self._fees.set(0.0)
        self._of_group.for_each(group, review)
        return event._replace(fees=self._fees.value)
