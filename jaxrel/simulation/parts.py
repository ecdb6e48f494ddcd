"""A part's own moves, and the setting of its clocks."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.simulation import draws, rows
from jaxrel.simulation.clocks import ENDING, FAILING, FORCED, NEVER
from jaxrel.simulation.draws import Purpose
from jaxrel.simulation.stories import Turn


def state_of(turn: Turn) -> Array:
    stories = turn.stories
    state = rows.flag(stories.failed, turn.part) if stories.state is None else rows.read(stories.state, turn.part)
    return state.astype(jnp.int32)


def move(turn: Turn) -> None:
    """The clock that ran out timed a move, unless it timed a visit or a delay."""
    stories, part = turn.stories, turn.part
    waited = rows.flag(stories.resting, part) | rows.flag(stories.delayed, part)
    moves, was_failed = (turn.is_of("parts") & ~waited) | turn.is_of("recoveries"), rows.flag(stories.failed, part)
    is_failed = ~was_failed
    if turn.layout.is_markov:
        target = _target(turn, moves)
        stories.state = rows.write(stories.state, part, moves, target)
        is_failed = rows.lookup(turn.layout.is_zero, part * turn.layout.laws.states + target)
        # The next stage of a repair keeps the crew.
        turn.to_repair = moves & was_failed & is_failed
    turn.fails, turn.repaired = moves & ~was_failed & is_failed, moves & was_failed & ~is_failed
    turn.to_wear = moves & ~is_failed
    stop_ageing(turn, turn.fails, 1 - turn.number([p.repair_restores for p in turn.system.parts], part))
    stories.failed = rows.set_flag(stories.failed, part, moves, is_failed)


def _target(turn: Turn, moves: Any) -> Array:
    layout, laws, part = turn.layout, turn.layout.laws, turn.part
    forced = turn.clocks.priority(turn.stories.next) == FORCED if layout.forces else np.False_
    race = (turn.is_of("recoveries") * layout.parts + part) * laws.states + state_of(turn)
    place: Any = 0
    if laws.moves > 1:
        law = rows.lookup(np.stack([laws.main, laws.recovery]), race)
        place = draws.winner(turn, law, draws.bits(turn, part, moves), moves & ~forced)
    target = rows.lookup(laws.targets, race * laws.moves + place)
    if turn.stories.outage_target is not None:
        return jnp.where(forced, rows.read(turn.stories.outage_target, part), target)
    return jnp.where(forced, rows.lookup(layout.is_zero.argmax(1), part), target)


def age_of(turn: Turn) -> Array:
    """Of the event's part, with what this turn has done to it."""
    if turn.age is not None:
        return turn.age
    stories, so_far = turn.stories, turn.ageing_so_far(rows.lookup(turn.layout.stress, turn.part))
    return jnp.maximum(rows.read(stories.age, turn.part) + rows.read(stories.pace, turn.part) * so_far, 0.0)


def stop_ageing(turn: Turn, mask: Any, kept: Array) -> None:
    """The part stands still from now on, with this share of its age."""
    if turn.layout.ages:
        turn.age, turn.stops = age_of(turn) * jnp.where(mask, kept, 1.0), turn.stops | mask


def set_clocks(turn: Turn) -> None:
    """Draws the time that the other handlers called for. A part that fails and must wait gets none."""
    layout, laws, stories, part = turn.layout, turn.layout.laws, turn.stories, turn.part
    wears, timed = turn.to_wear, turn.to_wear | turn.to_repair | turn.to_delay
    place = part * laws.states + state_of(turn)
    law, among = rows.lookup(laws.main, place), laws.main.ravel()
    if stories.delayed is not None:
        law, among = jnp.where(turn.to_delay, rows.lookup(laws.delay, part), law), np.append(among, laws.delay)
    stress = jnp.where(wears, rows.lookup(layout.stress, part), 0)
    age = jnp.where(wears, age_of(turn), 0.0) if layout.ages else None
    bits = draws.bits(turn, part, timed, jnp.where(wears, Purpose.WEAR, Purpose.REPAIR))
    drawn = draws.time(turn, law, among, bits, timed, age, stress)
    if age is not None:
        changes = wears | turn.stops
        stories.age = rows.write(stories.age, part, changes, age_of(turn) - wears * turn.ageing_so_far(stress))
        stories.pace = rows.write(stories.pace, part, changes, wears)
        if layout.paced:
            stories.life = rows.write(stories.life, part, wears, age + drawn)
    clock = turn.clock_after(turn.to_wear_out(stress, drawn), jnp.where(wears, FAILING, ENDING), "parts", part)
    clock = jnp.where(turn.must_queue, turn.clocks.parked(clock, turn.now), clock)
    otherwise = jnp.where(turn.to_rest, turn.end_of_rest, NEVER)
    turn.set_clock("parts", part, timed | turn.fails | turn.to_rest, jnp.where(timed, clock, otherwise))
    if "recoveries" in layout.slots:
        row = recovery_row(turn)
        mask = wears & (row >= 0)
        drawn = draws.time(turn, rows.lookup(laws.recovery, place), laws.recovery, draws.bits(turn, part, mask), mask)
        clock = jnp.where(wears, turn.clock_after(drawn, ENDING, "recoveries", row), NEVER)
        turn.set_clock("recoveries", row, wears | turn.fails, clock)


def recovery_row(turn: Turn) -> Array:
    table = np.full(turn.layout.parts, rows.NO_ROW, np.int32)
    table[turn.layout.recovering] = np.arange(len(turn.layout.recovering))
    return rows.lookup(table, turn.part)
