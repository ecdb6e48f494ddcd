"""Maintenance. Each pair of a policy and a part has a clock of its own."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.model.inputs import take
from jaxrel.simulation import costs, draws, parts, rows
from jaxrel.simulation.clocks import ENDING, NEVER, PARKED, VISITING, once
from jaxrel.simulation.levels import BitLevels
from jaxrel.simulation.stories import Turn


def _by_row(turn: Turn, key: str) -> Array:
    return take(turn.tables.numbers, [getattr(turn.system.policies[n], key) for n in turn.layout.visit_policy])


def _first_dates(turn: Turn) -> Array:
    policies = [turn.system.policies[policy] for policy in turn.layout.visit_policy]
    shares = np.array([policy.stagger / len(policy.parts) for policy in policies]) * turn.layout.visit_rank
    return _by_row(turn, "offset") + shares * _by_row(turn, "every")


def _clocks(turn: Turn, ticks: Array) -> Array:
    return turn.clocks.at(ticks, VISITING, np.array(turn.layout.slots["visits"])[:, None])


def first_clocks(turn: Turn) -> Array:
    layout = turn.layout
    ages = take(turn.tables.numbers, [turn.system.parts[part].age for part in layout.visit_part])
    hours = jnp.where(layout.by_age, jnp.maximum(_by_row(turn, "every") - ages, 0.0), _first_dates(turn))
    return _clocks(turn, turn.clocks.ticks(hours)[:, None] + turn.now)


def visit(turn: Turn) -> Any:
    """A visit falls, or one ends. Returns where the event is one of these."""
    layout, stories, part = turn.layout, turn.stories, turn.part
    falls, row = turn.is_of("visits"), turn.row_in("visits")
    failed, resting = rows.flag(stories.failed, part), rows.flag(stories.resting, part)
    turn.found = falls & rows.flag(stories.unfound, part)
    inspects = falls & (~failed | turn.found)
    acts = inspects & rows.lookup(_acts_on(turn), row * layout.laws.states + parts.state_of(turn))
    restores = rows.lookup(_by_row(turn, "restores"), row)
    if turn.system.has_costs:
        costs.pay(turn, "inspections", inspects * rows.lookup(_by_row(turn, "inspection_cost"), row))
        costs.pay(turn, "maintenance", acts * rows.lookup(_by_row(turn, "cost"), row))
    parts.stop_ageing(turn, acts, 1 - restores)
    serviced, ends = acts & ~failed, turn.is_of("parts") & resting
    if layout.is_markov:
        stories.state = rows.write(stories.state, part, serviced & (restores == 1), 0)
    rests = _rest(turn, serviced, resting, ends) if layout.rests else np.False_
    turn.to_wear |= ends | (serviced & ~rests & ~resting)
    _schedule(turn, falls, row, serviced & (restores == 1))
    return falls | ends


def _acts_on(turn: Turn) -> np.ndarray:
    """By visit and state."""
    layout, table = turn.layout, np.zeros((len(turn.layout.visit_part), turn.layout.laws.states), bool)
    for row, policy, part in zip(table, layout.visit_policy, layout.visit_part, strict=True):
        when, states = turn.system.policies[policy].when, turn.system.parts[part].states
        row[: len(states)] = [when is None or state in when for state in states]
    return table


def _rest(turn: Turn, serviced: Any, resting: Any, ends: Any) -> Any:
    """Takes the part down for the visit's duration. If it is down for another visit, the later end holds."""
    layout, stories, part = turn.layout, turn.stories, turn.part
    law = rows.lookup(layout.laws.duration[layout.visit_policy], turn.row_in("visits"))
    hours = draws.time(turn, law, layout.laws.duration, draws.bits(turn, part, serviced), serviced)
    rests, clock = serviced & (hours > 0), turn.clock_after(hours, ENDING, "parts", part)
    if len(set(layout.visit_part.tolist())) < len(layout.visit_part) or not layout.by_age.all():
        clock = jnp.where(resting, jnp.maximum(clock, rows.read(stories.clocks["parts"], part)), clock)
    turn.to_rest, turn.end_of_rest = rests, once(clock)
    stories.resting = rows.set_flag(stories.resting, part, rests | ends, rests)
    if "recoveries" in layout.slots:
        turn.set_clock("recoveries", parts.recovery_row(turn), rests, NEVER)
    return rests


def _schedule(turn: Turn, falls: Any, row: Array, renewed: Any) -> None:
    layout, stories, clocks = turn.layout, turn.stories, turn.clocks
    if not layout.by_age.all():
        # Counted from the first date each time, so that rounding never shifts the calendar.
        first, every = rows.lookup(_first_dates(turn), row), rows.lookup(_by_row(turn, "every"), row)
        date = first + (jnp.round((turn.hours - first) / every) + 1) * every
        turn.set_clock("visits", row, falls, clocks.at(clocks.ticks(date), VISITING, turn.slot))
    if layout.by_age.any():
        anew = (turn.number([p.repair_restores for p in turn.system.parts], turn.part) == 1) & (
            parts.state_of(turn) == 0
        )
        part = jnp.where(renewed | (turn.repaired & anew), turn.part, rows.NO_ROW)
        part, row = once(part, jnp.where(falls, row, rows.NO_ROW))
        own = np.arange(len(layout.visit_part))[:, None] == row
        restarts = layout.by_age[:, None] & ((layout.visit_part[:, None] == part) | own)
        fresh = _clocks(turn, once(clocks.ticks(_by_row(turn, "every")))[:, None] + turn.now)
        stories.clocks["visits"] = jnp.where(restarts, fresh, stories.clocks["visits"])


def follow_running(turn: Turn, levels: BitLevels) -> None:
    """An age clock runs while its part does, or is believed to."""
    layout, stories, clocks = turn.layout, turn.stories, turn.clocks
    if not layout.by_age.any():
        return
    down = turn.down() if stories.unfound is None else turn.down() & ~stories.unfound
    runs = ~rows.unpack(down, layout.visit_part)
    if layout.paced:
        visited = enumerate(layout.visit_part.tolist())
        working = {row: levels.in_service(part) & levels.unsuspended(part) for row, part in visited}
        # Nobody knows that a part whose failure is hidden has stopped, and its test must still come.
        believed = np.False_ if stories.unfound is None else rows.unpack(stories.unfound, layout.visit_part)
        runs &= rows.stacked(len(working), working, np.True_, turn.lanes) | believed
    clock, runs = stories.clocks["visits"], runs | ~layout.by_age[:, None]
    moved = jnp.where(runs, clocks.resumed(clock, turn.now), clocks.parked(clock, turn.now))
    stories.clocks["visits"] = jnp.where(runs == (clock >= PARKED), moved, clock)
