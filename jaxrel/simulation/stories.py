"""The state of a block of stories, and one turn of it: each story's next event."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.simulation import rows
from jaxrel.simulation.clocks import NEVER, Clocks, once
from jaxrel.simulation.layout import Layout, Options
from jaxrel.simulation.levels import BitLevels
from jaxrel.simulation.tables import Tables


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Stories:
    """The last axis of each array runs over stories. What the model has no use for stays None, and costs nothing."""

    key: Array
    events: Array  # So far.
    now: Array
    next: Any = None  # The least of all clocks.
    halt: Any = None  # The story goes no further until it has been looked at.
    clocks: dict[str, Array] = dataclasses.field(default_factory=dict)  # By kind of slot.
    state: Any = None  # Of each part, where there are Markov components.

    # A bit for each part.
    failed: Any = None
    resting: Any = None  # Down for a visit.
    unfound: Any = None
    delayed: Any = None

    # A part's age is `age + pace * ageing so far`, and it fails at the age `life`.
    age: Any = None
    pace: Any = None
    life: Any = None

    busy: Any = None  # Repairs under way, by crew.
    queue: Any = None  # The turn of each part that waits for its crew.
    serving: Any = None  # The turn of each part under repair, where it can be interrupted.
    stock: Any = None
    wanting: Any = None  # The turn of each part that waits for a spare.

    forced: Any = None  # How many moves must still happen at this instant.
    outage_target: Any = None
    settled: Any = None  # What `following` last saw.
    by_failure: Any = None

    draws: Any = None  # By stream, in a paired run.
    score: Any = None
    bias: Any = None
    tally: dict[str, Array] = dataclasses.field(default_factory=dict)


class Turn:
    """The handlers of a step change `stories` in place while they are traced, and leave word for each other here."""

    def __init__(self, layout: Layout, options: Options, tables: Tables, stories: Stories) -> None:
        self.layout, self.system, self.options, self.tables, self.stories = (
            layout,
            layout.system,
            options,
            tables,
            stories,
        )
        self.clocks, self.lanes = Clocks(layout.slot_bits, tables.ticks), len(stories.key)
        self.now, self.drawn = stories.now, 0
        self.live: Any = np.True_
        self.slot: Any = None
        self.part: Any = None
        # Masks over stories. What happened to the event's part:
        self.fails: Any = np.False_
        self.found: Any = np.False_  # A hidden failure came to light.
        self.repaired: Any = np.False_
        self.stops: Any = np.False_  # It ages no more.
        self.age: Any = None  # Its age, once a handler has changed it.
        # Which time its main clock is to be set for:
        self.to_wear: Any = np.False_
        self.to_repair: Any = np.False_
        self.to_delay: Any = np.False_
        self.must_queue: Any = np.False_
        self.to_rest: Any = np.False_
        self.end_of_rest: Any = NEVER  # A clock.

    def take_next_event(self) -> None:
        time = self.clocks.time(self.stories.next)
        self.live = time < self.horizon
        self.now = jnp.minimum(time, self.clocks.end if self.stories.halt is None else self.stories.halt)
        self.slot = self.clocks.slot(self.stories.next)
        self.part = self.slot if len(self.layout.slots) == 1 else rows.lookup(self.layout.subject, self.slot)

    @property
    def horizon(self) -> Array:
        """The first tick at which no event may happen yet. Those at a halt come before it; none comes at the end."""
        return self.clocks.end if self.stories.halt is None else jnp.minimum(self.stories.halt + 1, self.clocks.end)

    @property
    def hours(self) -> Array:
        return self.clocks.hours(self.now)

    def is_of(self, kind: str) -> Any:
        if kind not in self.layout.slots:
            return np.False_
        slots = self.layout.slots[kind]
        return (
            self.live
            if len(self.layout.slots) == 1
            else self.live & (self.slot >= slots.start) & (self.slot < slots.stop)
        )

    def row_in(self, kind: str) -> Array:
        return self.slot - self.layout.slots[kind].start

    def number(self, refs: list[Any], index: Array) -> Array:
        """Each story's own among the numbers that `refs` point to."""
        distinct, places = np.unique(np.array(refs, int), return_inverse=True)
        return rows.lookup(self.tables.numbers[distinct], rows.lookup(places, index))

    def set_clock(self, kind: str, row: Array, mask: Any, clock: Any) -> None:
        row, clock = once(jnp.where(mask, row, rows.NO_ROW), clock)
        self.stories.clocks[kind] = rows.write(self.stories.clocks[kind], row, True, clock)

    def clock_after(self, hours: Array, priority: Any, kind: str, row: Any) -> Array:
        return self.clocks.at(self.now + self.clocks.ticks(hours), priority, row + self.layout.slots[kind].start)

    def down(self) -> Array:
        return self.stories.failed if self.stories.resting is None else self.stories.failed | self.stories.resting

    def levels(self) -> BitLevels:
        return BitLevels(self.system, self.down(), self.stories.state)

    def to_wear_out(self, stress: Array, gain: Array) -> Array:
        """The hours from now until that much age is gained."""
        return gain if len(self.system.stresses) == 1 else self.tables.ageing.after(stress, self.hours, gain)

    def ageing_so_far(self, stress: Any) -> Array:
        return self.hours if len(self.system.stresses) == 1 else self.tables.ageing.by(stress, self.hours)
