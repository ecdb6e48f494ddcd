"""Crews that parts share. A repair that must wait is drawn at once, and its clock is paused."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int32, Int64

from jaxrel.model.system import System
from jaxrel.simulation.features.parts import PartState
from jaxrel.simulation.primitives import rows
from jaxrel.simulation.primitives.clocks import UNSET, first_in_queue
from jaxrel.simulation.primitives.rows import EVERYWHERE, NO_ROW, Mask, Rows
from jaxrel.simulation.primitives.step import Event, Step


class CrewState(NamedTuple):
    busy: Int32[Array, "crews stories"]  # Repairs under way.
    queue: Int64[Array, "parts stories"]  # Tickets of the parts that wait.
    # With priorities: those of the repairs under way, negated so that `min` finds the one to interrupt.
    serving: Int64[Array, "parts stories"] | None


class Crews:
    def __init__(self, system: System) -> None:
        self.system, self.crews = system, [crew for crew in system.crews if crew.size < len(crew.parts)]
        self.crew = rows.owners(len(system.parts), [crew.parts for crew in self.crews])
        self.rank = np.full(len(system.parts), NO_ROW, np.int64)  # In a crew that serves by priority.
        for crew in self.crews:
            self.rank[list(crew.parts)] = np.arange(len(crew.parts)) if crew.by_priority else NO_ROW

    def start(self, step: Step, parts: PartState, position: Rows) -> tuple[CrewState | None, PartState]:
        """`position` is each part's in a first-come queue, from 1."""
        if not self.crews:
            return None, parts
        failed, rank = rows.unpack(parts.failed, np.arange(len(self.crew))), self.rank[:, None]
        for crew in self.crews:
            if crew.by_priority and self.system.starts_steady:
                listed = np.array(crew.parts)
                position = position.at[listed].set(failed[listed] * (failed[listed].cumsum(0, jnp.int32) > crew.size))
        waits = position > 0
        is_served = failed & ~waits & (self.crew[:, None] >= 0)
        tickets = step.clocks.at(jnp.where(rank >= 0, rank, position), 0, rows.column(len(rank)))
        busy = rows.filled(len(self.crews), step.lanes, 0, jnp.int32).at[self.crew].add(is_served.astype(jnp.int32))
        serving = jnp.where(is_served, -tickets, UNSET) if (rank >= 0).any() else None
        clock = jnp.where(waits, step.clocks.paused(parts.clock, step.now), parts.clock)
        return CrewState(busy, jnp.where(waits, tickets, UNSET), serving), parts._replace(clock=clock)

    def dispatch(
        self, step: Step, crews: CrewState, parts: PartState, event: Event, is_ready: Mask
    ) -> tuple[CrewState, PartState, Event]:
        """A part that `is_ready` for repair joins its crew's queue, and one that is repaired frees the crew."""
        (busy, queue, serving), clocks, clock, part = crews, step.clocks, parts.clock, event.part
        crew, rank = rows.lookup(self.crew, part), rows.lookup(self.rank, part)
        joins, leaves = is_ready & (crew >= 0), event.repaired & (crew >= 0)
        is_free = rows.read(busy, crew) < rows.lookup(np.array([crew.size for crew in self.crews]), crew)
        ticket = jnp.where(rank >= 0, clocks.at(rank, 0, part), step.ticket(part, len(self.crew)))
        first = first_in_queue(queue, self.crew, crew)
        hands_over, must_queue = leaves & (first != UNSET), joins & ~is_free
        grows, queued = must_queue, ticket
        if serving is not None:
            last = -first_in_queue(serving, self.crew, crew)
            interrupts = must_queue & (rank >= 0) & (ticket < last)
            must_queue, queued = must_queue & ~interrupts, jnp.where(interrupts, last, ticket)
            clock = rows.change(clock, clocks.slot(last), interrupts, lambda repair: clocks.paused(repair, step.now))
            serving = rows.write(serving, jnp.where(leaves, part, clocks.slot(last)), leaves | interrupts, UNSET)
            begins = jnp.where(leaves, first, ticket)
            serving = rows.write(serving, clocks.slot(begins), hands_over | (joins & ~must_queue), -begins)
        successor = jnp.where(hands_over, clocks.slot(first), NO_ROW)
        row = jnp.where(grows, clocks.slot(queued), successor)
        row, queued, successor = rows.barrier((row, jnp.where(hands_over, UNSET, queued), successor))
        clock = rows.change(clock, successor, EVERYWHERE, lambda repair: clocks.resumed(repair, step.now))
        change = (joins & is_free).astype(jnp.int32) - (leaves & ~hands_over)
        busy = rows.change(busy, crew, EVERYWHERE, lambda count: count + change)
        crews = CrewState(busy, rows.write(queue, row, EVERYWHERE, queued), serving)
        return crews, parts._replace(clock=clock), event._replace(must_queue=must_queue)
