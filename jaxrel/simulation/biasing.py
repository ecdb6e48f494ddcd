"""Importance sampling in the kernel.

The system is calm while it meets the demand and no part awaits repair. Every shortfall lies in a spell without calm,
and each spell begins with a part's wear or a common cause. A story runs as usual up to a random moment. If it is calm
then, a random clock is made to run out, and the story counts for the rate at which that would have happened by itself.
While the spell lasts, more clocks are hurried, mostly those of parts that stand in for a failed one, and the weight
pays for each. The story ends with the spell, so that weights never pile up over a long mission.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.model.distributions import FAMILIES
from jaxrel.model.system import System
from jaxrel.simulation import draws, parts, random, rows
from jaxrel.simulation.clocks import FAILING, NEVER, once
from jaxrel.simulation.layout import layout_of
from jaxrel.simulation.stories import Turn
from jaxrel.simulation.tables import mean_stays

_NEAR = 0.8  # The chance that a hurried clock is chosen from the group of a failed part, and not from all.


def applies(system: System) -> bool:
    """Whether calm can only end by a clock that has a rate, and the system starts calm."""
    layout = layout_of(system)
    lives = [move.time.name for part in system.parts for move in part.moves if part.is_wear(move)]
    by_chance = system.starts_steady or any(part.probability is not None for part in system.parts)
    otherwise = (
        layout.rests
        or system.load_step is not None
        or system.need > 1
        or (layout.paced and "recoveries" in layout.slots)
    )
    return not by_chance and not otherwise and all(FAMILIES[name].smooth for name in lives)


def _slots(turn: Turn) -> np.ndarray:
    return np.array([*turn.layout.slots["parts"], *turn.layout.slots.get("shocks", ())], np.int32)


def _groups(system: System) -> np.ndarray:
    """For each part, the first and the last part of its member of the top series. Parts used together lie together."""
    found, members = np.tile(np.arange(len(system.parts), dtype=np.int32), (2, 1)), [system.top]
    for place in members:
        if (block := system.blocks[place]).kind == "series":
            members += [member for member in block.members if member not in members]
        else:
            own = list(system.parts_under(place))
            found[:, own] = [[min(own)], [max(own)]]
    return found


def _totals(turn: Turn) -> dict[str, Array]:
    tally = turn.stories.tally
    kept = {name: tally[name] for name in ("ticks short", "failures", "ticks down", "unserved") if name in tally}
    return kept | {"failed": (tally["first"] != NEVER).astype(jnp.int32)}


def begin(turn: Turn) -> None:
    nothing = jnp.zeros(turn.lanes)
    moment = (random.uniform(draws.bits(turn, 0, True)) * turn.clocks.end).astype(jnp.int64)
    turn.stories.bias = {
        "moment": moment,
        "begun": nothing != 0,
        "weight": nothing,
        "scale": nothing + 1,
        "open": nothing,
        "group": jnp.zeros((2, turn.lanes), jnp.int32),
    }
    turn.stories.bias |= {"seen": _totals(turn), "sums": dict.fromkeys(_totals(turn), nothing)}


def _rate(turn: Turn) -> Array:
    """The rate at which the event's clock runs out by itself, just now."""
    layout, laws, stories = turn.layout, turn.layout.laws, turn.stories
    law = rows.lookup(laws.main, turn.part * laws.states + parts.state_of(turn))
    rate = draws.hazard(turn, law, laws.main[~layout.is_zero], parts.age_of(turn)) * rows.read(stories.pace, turn.part)
    stress = rows.lookup(layout.stress, turn.part)
    for place, cause in enumerate(turn.system.common_causes):
        own = turn.slot == layout.slots["shocks"][place]
        rate = jnp.where(own, turn.tables.laws.parameters[0, laws.shock[place]], rate)
        stress = jnp.where(own, layout.stress[cause.parts[0]], stress)
    return rate * turn.tables.ageing.speed(stress, turn.hours)


def weigh(turn: Turn) -> None:
    """Before the event is handled: the likelihood ratio of the wait for it, and of its being this one."""
    bias, count = turn.stories.bias, len(_slots(turn))
    waited, rate = turn.clocks.hours(turn.now - turn.stories.now), _rate(turn)
    first, last = bias["group"]
    chosen = (1 - _NEAR) / count + _NEAR * ((first <= turn.slot) & (turn.slot <= last)) / (last + 1 - first)
    # A hurried clock is let go if it is not open to wear, and has survival scale / (t + scale).
    later = bias["scale"] / (waited + bias["scale"])
    unhurried = 1 - bias["open"] * (1 - later)
    hurry = chosen * later**2 / (bias["scale"] * unhurried)
    wears = (turn.is_of("parts") | turn.is_of("shocks")) & (turn.clocks.priority(turn.stories.next) == FAILING)
    ratio = jnp.where(wears & (bias["open"] > 0), rate / (rate + hurry), 1.0) / unhurried
    starts = turn.live & ~bias["begun"] & (turn.now >= bias["moment"])
    bias["weight"] = jnp.where(starts, rate * count * turn.clocks.hours(turn.clocks.end), bias["weight"] * ratio)
    bias["begun"] |= starts


def _choose(turn: Turn, failed: Array, spell: Array) -> tuple[Array, Array]:
    """The slot of the clock to hurry, and within a spell the chance that one so chosen is open to wear."""
    count, slots = turn.layout.parts, _slots(turn)
    everyone = np.arange(count, dtype=np.int32)[:, None]

    def below(limit: Any) -> Array:
        return once((random.uniform(draws.bits(turn, 0, True)) * limit).astype(jnp.int32))

    # Any failed part will do: the first from a random one on.
    near = jnp.where(failed, everyone + count * (everyone < below(count)), 2 * count).min(0) % count
    first, last = turn.stories.bias["group"] = once(jnp.stack([rows.lookup(end, near) for end in _groups(turn.system)]))
    is_near = spell & (random.uniform(draws.bits(turn, 0, True)) < _NEAR)
    chosen = jnp.where(is_near, first + below(last + 1 - first), rows.lookup(slots, below(len(slots))))
    closed = (failed & (first <= everyone) & (everyone <= last)).sum(0) / (last + 1 - first)
    return chosen, 1 - _NEAR * closed - (1 - _NEAR) * failed.sum(0) / len(slots)


def hurry(turn: Turn) -> None:
    """After the event: counts what it added, and may put a hurried clock before the next one."""
    layout, stories, bias, clocks = turn.layout, turn.stories, turn.stories.bias, turn.clocks
    totals = _totals(turn)
    bias["sums"] = {
        name: total + bias["weight"] * (totals[name] - bias["seen"][name]) for name, total in bias["sums"].items()
    }
    bias["seen"] = totals

    failed, short = rows.unpack(stories.failed, np.arange(layout.parts)), stories.tally["short"]
    repairs = jnp.where(layout.is_zero, mean_stays(layout, turn.tables), 0.0).max(1)
    scale = jnp.where(failed & jnp.isfinite(repairs)[:, None], repairs[:, None], 0.0).max(0)
    calm = ~short & (scale == 0) & (True if stories.forced is None else stories.forced == 0)

    spell = bias["begun"] & ~short & (scale > 0)
    chosen, open_share = _choose(turn, failed, spell)
    is_open = (chosen >= layout.parts) | ~rows.flag(stories.failed, chosen)
    bias["scale"], bias["open"] = jnp.where(spell, scale, 1.0), jnp.where(spell, open_share, 0.0)
    wait = clocks.ticks(bias["scale"] * (1 / random.uniform(draws.bits(turn, 0, True)) - 1))
    time, natural = jnp.where(spell, turn.now + wait, bias["moment"]), clocks.time(stories.next)
    due = ~bias["begun"] & (time <= natural)
    hurried = is_open & ((due & calm) | (spell & (time < natural)))
    over: Any = (due & ~hurried) | (bias["begun"] & calm) | ~turn.live
    stories.next = jnp.where(over, NEVER, jnp.where(hurried, clocks.at(time, FAILING, chosen), stories.next))


def columns(turn: Turn) -> dict[str, Array]:
    """Those of `tallies.columns` that shortfalls make up. Their means are the same as those of plain stories."""
    bias, tally, end = turn.stories.bias, turn.stories.tally, once(jnp.full(turn.lanes, turn.clocks.end, float))
    sums, short = bias["sums"], bias["weight"] * tally["short"]
    found = {"failures": sums["failures"], "final.reliability": 1 - sums["failed"]}
    for when, share in (("mean", sums["ticks short"] / end), ("final", short)):
        found |= {f"{when}.unavailability": share, f"{when}.availability": 1 - share}
    if turn.layout.has_level:
        found |= {"mean.down": sums["ticks down"] / end, "final.down": short * (tally["level"] == 0)}
        found["unserved"] = sums["unserved"] / end
    return found
