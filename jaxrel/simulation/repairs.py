"""From a failure to its repair: it shows, its delay runs while it waits for a spare, and then it needs its crew."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.simulation import costs, draws, laws, rows
from jaxrel.simulation.clocks import ENDING, NEVER, once
from jaxrel.simulation.stories import Turn


def ticket(turn: Turn, order: Any, part: Any) -> Array:
    """A place in a queue. As with clocks, the part rides in the low bits, so that one `min` finds the first."""
    return turn.clocks.at(order, 0, part)


def _arrival(turn: Turn) -> Array:
    # After any that a steady start put in the queue.
    return turn.stories.events + turn.layout.parts


def _first(tickets: Array, owners: np.ndarray, owner: Array) -> Array:
    own = tickets if owners.max() == 0 else jnp.where(owners[:, None] == owner, tickets, NEVER)
    return once(own.min(0))


def deliver_spare(turn: Turn) -> Any:
    """An order comes in. If a part waits for it, that part becomes the event's. Returns where one does."""
    if not turn.system.pools:
        return np.False_
    layout, stories, arrives, row = turn.layout, turn.stories, turn.is_of("orders"), turn.row_in("orders")
    pool = rows.lookup(layout.order_pool, row)
    first = _first(stories.wanting, layout.pool, pool)
    taken = arrives & (first != NEVER)
    turn.part = jnp.where(taken, turn.clocks.slot(first), turn.part)
    turn.set_clock("orders", row, arrives, NEVER)
    stories.wanting = rows.write(stories.wanting, turn.part, taken, NEVER)
    stories.stock = rows.change(stories.stock, pool, arrives & ~taken, lambda stock: stock + 1)
    return taken


def advance(turn: Turn, got_spare: Any) -> None:
    layout, stories, part = turn.layout, turn.stories, turn.part
    known = turn.fails
    if stories.unfound is not None:
        hides = turn.fails & rows.lookup(layout.hidden, part)
        stories.unfound = rows.set_flag(stories.unfound, part, hides | turn.found, hides)
        known = (turn.fails & ~hides) | turn.found
    if turn.system.has_costs:
        costs.pay(turn, "repairs", known * turn.number([p.repair_cost for p in turn.system.parts], part))
    ready = known | got_spare
    if stories.delayed is not None:
        over = turn.is_of("parts") & rows.flag(stories.delayed, part)
        turn.set_clock("parts", part, over, NEVER)
        turn.to_delay = known & rows.lookup(layout.laws.delay != laws.NEVER, part)
        stories.delayed = rows.set_flag(stories.delayed, part, over | turn.to_delay, turn.to_delay)
        ready = (ready | over) & ~rows.flag(stories.delayed, part)
    if turn.system.pools:
        _take_spare(turn, known)
        ready &= rows.read(stories.wanting, part) == NEVER
    turn.to_repair |= ready
    if layout.crews:
        _call_crew(turn, ready)


def _take_spare(turn: Turn, known: Any) -> None:
    layout, stories, part = turn.layout, turn.stories, turn.part
    pool = rows.lookup(layout.pool, part)
    needs, on_hand = known & (pool >= 0), rows.read(stories.stock, pool) > 0
    stories.stock = rows.change(stories.stock, pool, needs & on_hand, lambda stock: stock - 1)
    stories.wanting = rows.write(stories.wanting, part, needs & ~on_hand, ticket(turn, _arrival(turn), part))
    free = jnp.where(stories.clocks["orders"] == NEVER, np.arange(len(layout.order_pool))[:, None], NEVER)
    row = _first(free, layout.order_pool, pool).astype(jnp.int32)
    bits = draws.bits(turn, layout.parts + len(turn.system.common_causes) + pool, needs)
    wait = draws.time(turn, rows.lookup(layout.laws.lead_time, pool), layout.laws.lead_time, bits, needs)
    turn.set_clock("orders", row, needs, turn.clock_after(wait, ENDING, "orders", row))


def _call_crew(turn: Turn, ready: Any) -> None:
    layout, stories, clocks, part = turn.layout, turn.stories, turn.clocks, turn.part
    crew, rank = rows.lookup(layout.crew, part), rows.lookup(layout.rank, part)
    joins, leaves = ready & (crew >= 0), turn.repaired & (crew >= 0)
    free = rows.read(stories.busy, crew) < rows.lookup(np.array([crew.size for crew in layout.crews]), crew)
    own = ticket(turn, jnp.where(rank >= 0, rank, _arrival(turn)), part)
    first = _first(stories.queue, layout.crew, crew)
    hands_over, successor = leaves & (first != NEVER), clocks.slot(first)
    turn.must_queue = joins & ~free
    queues, queued = turn.must_queue, own
    if stories.serving is not None:
        # Tickets are negated there, so that `min` finds the repair of least priority.
        last = -_first(stories.serving, layout.crew, crew)
        interrupts = turn.must_queue & (rank >= 0) & (own < last)
        turn.must_queue &= ~interrupts
        queued = jnp.where(interrupts, last, own)
        stories.clocks["parts"] = rows.change(
            stories.clocks["parts"], clocks.slot(last), interrupts, lambda clock: clocks.parked(clock, turn.now)
        )
        stories.serving = rows.write(
            stories.serving, jnp.where(leaves, part, clocks.slot(last)), leaves | interrupts, NEVER
        )
        begins = jnp.where(leaves, first, own)
        stories.serving = rows.write(
            stories.serving, clocks.slot(begins), hands_over | (joins & ~turn.must_queue), -begins
        )
    row = jnp.where(hands_over, successor, jnp.where(queues, clocks.slot(queued), rows.NO_ROW))
    row, entry, successor = once(
        row, jnp.where(hands_over, NEVER, queued), jnp.where(hands_over, successor, rows.NO_ROW)
    )
    stories.queue = rows.write(stories.queue, row, True, entry)
    stories.clocks["parts"] = rows.change(
        stories.clocks["parts"], successor, True, lambda clock: clocks.resumed(clock, turn.now)
    )
    change = (joins & free).astype(jnp.int32) - (leaves & ~hands_over)
    stories.busy = rows.change(stories.busy, crew, True, lambda busy: busy + change)
