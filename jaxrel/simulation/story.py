"""The kernel: a block of stories, stepped together from event to event until all are over."""

import copy
import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel.simulation import biasing, following, looks, parts, random, repairs, rows, start, tallies, visits
from jaxrel.simulation.clocks import NEVER, once
from jaxrel.simulation.layout import Layout, Options
from jaxrel.simulation.stories import Stories, Turn
from jaxrel.simulation.tables import Tables

MAX_TURNS = 20_000_000
_TURNS_AT_ONE_INSTANT = 100_000
_TURNS_A_CHECK = 4  # A turn changes nothing in a story that is over.
_TURNS_A_LOOK = 2


def step(turn: Turn) -> None:
    """Each story's next event. A handler does nothing, and traces nothing, for a feature that the model lacks."""
    layout = turn.layout
    turn.take_next_event()
    if turn.options.biased:
        biasing.weigh(turn)
    tallies.accrue(turn)
    got_spare = repairs.deliver_spare(turn)
    parts.move(turn)
    by_visit = visits.visit(turn) if turn.system.policies else np.False_
    repairs.advance(turn, got_spare)
    parts.set_clocks(turn)
    levels = turn.levels()
    following.follow(turn, levels)
    visits.follow_running(turn, levels)
    tallies.judge(turn, levels, by_visit if layout.rests else np.False_, _cause(turn))
    _close(turn)


def _cause(turn: Turn) -> Array:
    layout = turn.layout
    if len(layout.slots) == 1:
        return turn.part
    causes = np.where(layout.subject >= 0, layout.subject, layout.causes.index("(demand)"))
    if "visits" in layout.slots:
        causes[layout.slots["visits"]] = layout.parts + layout.visit_policy
    return rows.lookup(causes.astype(np.int32), turn.slot)


def _close(turn: Turn) -> None:
    stories = turn.stories
    stories.next = functools.reduce(jnp.minimum, (clocks.min(0) for clocks in stories.clocks.values()))
    if turn.options.biased:
        biasing.hurry(turn)
    stories.now, stories.events = turn.now, stories.events + turn.live
    if turn.options.until_failure:
        stories.next = jnp.where(stories.tally["first"] == NEVER, stories.next, NEVER)


def tell(
    layout: Layout, options: Options, tables: Tables, seed: Array, numbers: Array, counted: Array, curves: Any
) -> tuple[Turn, Array]:
    """The stories with these numbers, at their ends; and whether they got there. Those not `counted` never begin."""
    key = random.word(random.word(jnp.zeros((), jnp.uint64), seed), numbers)
    turn = Turn(layout, options, tables, Stories(key, *jnp.zeros((2, len(key)), jnp.int64)))
    start.begin(turn)
    tallies.begin(turn, curves)
    if options.biased:
        biasing.begin(turn)
    if options.looks:
        looks.begin(turn, counted)
    turn.live = counted
    tallies.judge(turn, turn.levels(), np.False_, np.int32(layout.causes.index("(start)")))
    turn.stories.clocks = once({kind: jnp.where(counted, own, NEVER) for kind, own in turn.stories.clocks.items()})
    _close(turn)
    end = tables.ticks.end
    turn.stories.now = jnp.where(counted, turn.now, end)
    turn.stories.next = jnp.where(counted, turn.stories.next, NEVER)
    stories = _finish(layout, options, tables, turn.stories)
    return Turn(layout, options, tables, stories), stories.now.min() >= end


class _Progress(NamedTuple):
    stories: Stories
    turns: Array
    earliest: Array  # The time of the story that is furthest behind,
    since: Array  # and the turn from which it has stood there.


def _finish(layout: Layout, options: Options, tables: Tables, stories: Stories) -> Stories:
    """Gives up if the stories take too many turns, or stand still."""
    patience = _TURNS_AT_ONE_INSTANT + 4 * 2**layout.slot_bits
    at_once = _TURNS_A_LOOK if options.looks else _TURNS_A_CHECK

    def one_turn(_: Any, stories: Stories) -> Stories:
        turn = Turn(layout, options, tables, copy.copy(stories))
        step(turn)
        return turn.stories

    def advance(before: _Progress) -> _Progress:
        stories = lax.fori_loop(0, at_once, one_turn, before.stories)
        if options.looks:
            looks.look(Turn(layout, options, tables, stories))
        turns, earliest = before.turns + at_once, stories.now.min()
        return _Progress(stories, turns, earliest, jnp.where(earliest > before.earliest, turns, before.since))

    def goes_on(found: _Progress) -> Array:
        return (found.earliest < tables.ticks.end) & (found.turns < jnp.minimum(found.since + patience, MAX_TURNS))

    return lax.while_loop(goes_on, advance, _Progress(stories, *jnp.zeros(3, jnp.int64))).stories
