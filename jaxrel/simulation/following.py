"""What one event does to other parts: common causes, outages, failures to start, and the pace of ageing.

A move that must happen at once is not made here. The part's clock is set to now with the highest priority, so that
each step still changes one part. The system is judged only when no such move is left.
"""

import functools
import operator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.model.structure import standby_routes, suspenders
from jaxrel.model.system import ZERO
from jaxrel.simulation import draws, rows
from jaxrel.simulation.clocks import FAILING, FORCED
from jaxrel.simulation.levels import BitLevels
from jaxrel.simulation.stories import Turn


def shock_clock(turn: Turn, cause: Any, mask: Any) -> Array:
    """When a common cause strikes next."""
    layout = turn.layout
    stresses = np.array([layout.stress[cause.parts[0]] for cause in turn.system.common_causes])
    law, stress = rows.lookup(layout.laws.shock, jnp.asarray(cause)), rows.lookup(stresses, jnp.asarray(cause))
    gain = draws.time(turn, law, layout.laws.shock, draws.bits(turn, layout.parts + cause, mask), mask, None, stress)
    return turn.clock_after(turn.to_wear_out(stress, gain), FAILING, "shocks", cause)


def watch(turn: Turn, levels: BitLevels) -> dict[str, Array]:
    """What outages and failures to start are set off by."""
    system, followers = turn.system, turn.layout.followers
    blocks = {block for part in followers if system.parts[part].on_outage for block in suspenders(system).get(part, ())}
    seen = {f"block {block}": levels.works(block) for block in blocks}
    starters = [part for part in followers if system.parts[part].start_failure != ZERO]
    return seen | {f"part {part}": jnp.broadcast_to(levels.in_service(part), turn.lanes) for part in starters}


def follow(turn: Turn, levels: BitLevels) -> None:
    layout, stories = turn.layout, turn.stories
    if layout.forces:
        stories.forced -= turn.live & (turn.clocks.priority(stories.next) == FORCED)
        everyone = np.arange(layout.parts)[:, None]
        struck = _struck(turn, levels) if turn.system.common_causes else np.False_
        if layout.followers:
            struck |= _set_off(turn, levels)
        struck &= ~rows.unpack(turn.down(), everyone[:, 0])
        stories.forced += struck.sum(0, dtype=jnp.int32)
        stories.clocks["parts"] = jnp.where(struck, turn.clocks.at(turn.now, FORCED, everyone), stories.clocks["parts"])
    if layout.paced:
        set_paces(turn, levels)


def _struck(turn: Turn, levels: BitLevels) -> Array:
    strikes, cause = turn.is_of("shocks"), turn.row_in("shocks")
    members: dict[int, Any] = {}
    turn.set_clock("shocks", cause, strikes, shock_clock(turn, cause, strikes))
    for place, group in enumerate(turn.system.common_causes):
        hit = strikes & (cause == place)
        members |= {p: hit & levels.unsuspended(p) if p in suspenders(turn.system) else hit for p in group.parts}
    return rows.stacked(turn.layout.parts, members, np.False_, turn.lanes)


def _set_off(turn: Turn, levels: BitLevels) -> Array:
    """Compares the system with how it last stood, once all the moves of the round before are made."""
    layout, stories, system = turn.layout, turn.stories, turn.system
    settled, before, now = turn.live & (stories.forced == 0), stories.settled, watch(turn, levels)
    by_failure = stories.by_failure | turn.fails
    stories.settled = {key: jnp.where(settled, now[key], before[key]) for key in now}
    stories.by_failure = by_failure & ~settled
    moves: dict[int, Any] = dict.fromkeys(layout.followers, np.False_)
    targets: dict[int, Any] = {}
    for place in (part for part in layout.followers if system.parts[part].on_outage):
        keys = [f"block {block}" for block in suspenders(system).get(place, ())]
        fell = settled & functools.reduce(operator.or_, (before[key] & ~now[key] for key in keys), np.False_)
        state = stories.state[place] if layout.is_markov else 0
        for source, target in system.parts[place].on_outage:
            moves[place] |= fell & (state == source)
            targets[place] = jnp.where(fell & (state == source), target, targets.get(place, rows.NO_ROW))
    if starters := [part for part in layout.followers if f"part {part}" in now]:
        tried = jnp.stack([now[f"part {p}"] & ~before[f"part {p}"] & levels.unsuspended(p) for p in starters])
        chances = [system.parts[part].start_failure for part in starters]
        for place, fails in zip(
            starters, draws.happens(turn, chances, starters, tried & settled & by_failure), strict=True
        ):
            moves[place] |= fails
            if place in targets:
                targets[place] = jnp.where(fails, rows.NO_ROW, targets[place])
    if stories.outage_target is not None:
        chosen = rows.stacked(layout.parts, targets, rows.NO_ROW, turn.lanes)
        chosen = jnp.where(chosen >= 0, chosen, layout.is_zero.argmax(1)[:, None]).astype(stories.outage_target.dtype)
        stories.outage_target = jnp.where(settled, chosen, stories.outage_target)
    return rows.stacked(layout.parts, moves, np.False_, turn.lanes)


def set_paces(turn: Turn, levels: BitLevels) -> None:
    """Moves the clocks of working parts that now age faster or slower than they did."""
    layout, stories, system, numbers = turn.layout, turn.stories, turn.system, turn.tables.numbers

    @functools.cache
    def pace_of(routes: tuple[Any, ...], around: tuple[int, ...]) -> Any:
        def along(route: Any) -> Any:
            factors = (
                jnp.where(levels.carries(*step), 1.0, numbers[int(system.blocks[step[0]].dormant)]) for step in route
            )
            return functools.reduce(jnp.multiply, factors)

        pace = functools.reduce(jnp.maximum, map(along, routes)) if routes else 1.0
        return functools.reduce(lambda pace, block: jnp.where(levels.works(block), pace, 0.0), around, pace)  # type: ignore[arg-type]

    routes, around = standby_routes(system), suspenders(system)
    paces = {part: pace_of(tuple(routes.get(part, ())), tuple(around.get(part, ()))) for part in layout.paced}
    pace, clock = rows.stacked(layout.parts, paces, 1.0, turn.lanes), stories.clocks["parts"]
    everyone, stress = np.arange(layout.parts), layout.stress[:, None]
    changes = turn.live & ~rows.unpack(turn.down(), everyone) & (pace != stories.pace)
    changes &= turn.clocks.priority(clock) != FORCED
    so_far = turn.ageing_so_far(stress)
    age = stories.age + stories.pace * so_far
    left = jnp.where(pace > 0, jnp.maximum(stories.life - age, 0.0) / pace, jnp.inf)
    moved = turn.clock_after(turn.to_wear_out(stress, left), FAILING, "parts", everyone[:, None])  # type: ignore[arg-type]
    stories.clocks["parts"] = jnp.where(changes, moved, clock)
    stories.age = jnp.where(changes, age - pace * so_far, stories.age)
    stories.pace = jnp.where(changes, pace, stories.pace)
