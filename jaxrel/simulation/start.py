"""The stories at time 0."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel.model.distributions import Exponential
from jaxrel.model.inputs import take
from jaxrel.model.system import ZERO
from jaxrel.simulation import draws, following, laws, random, repairs, rows, steady, visits
from jaxrel.simulation.clocks import ENDING, FAILING, NEVER
from jaxrel.simulation.draws import Purpose
from jaxrel.simulation.stories import Turn
from jaxrel.simulation.tables import mean_stays


def begin(turn: Turn) -> None:
    layout, system, stories = turn.layout, turn.system, turn.stories

    def filled(count: int, value: Any, dtype: Any = jnp.int64) -> Array:
        return jnp.broadcast_to(jnp.asarray(value, dtype).reshape(-1, 1), (count, turn.lanes))

    if turn.options.paired:
        stories.draws = filled(len(layout.streams) * len(Purpose), 0, jnp.int32)
    if turn.options.scores:
        stories.score = filled(len(draws.scored(turn.tables)), 0, float)
    state, waiting = _states(turn)
    failed = rows.lookup(layout.is_zero, np.arange(layout.parts)[:, None] * layout.laws.states + state)
    stories.failed, stories.state = rows.pack(failed), state if layout.is_markov else None
    unset = jnp.zeros_like(stories.failed)
    stories.resting = unset if layout.rests else None
    stories.unfound = unset if layout.hidden.any() else None
    stories.delayed = unset if (layout.laws.delay != laws.NEVER).any() else None
    stories.clocks = {kind: filled(len(slots), NEVER) for kind, slots in layout.slots.items()}
    _set_part_clocks(turn, state, failed)
    if layout.crews:
        _fill_queues(turn, failed, waiting)
    if system.pools:
        stories.stock = filled(len(system.pools), [pool.stock for pool in system.pools], jnp.int32)
        stories.wanting = filled(layout.parts, NEVER)
    if system.common_causes:
        stories.clocks["shocks"] = following.shock_clock(turn, np.arange(len(system.common_causes))[:, None], True)
    levels = turn.levels()
    if layout.forces:
        stories.forced = jnp.zeros(turn.lanes, jnp.int32)
    if layout.followers:
        stories.settled, stories.by_failure = following.watch(turn, levels), jnp.zeros(turn.lanes, bool)
        if layout.is_markov and any(system.parts[part].on_outage for part in layout.followers):
            stories.outage_target = filled(layout.parts, layout.is_zero.argmax(1), jnp.int32)
    if layout.paced:
        following.set_paces(turn, levels)
    if system.policies:
        stories.clocks["visits"] = visits.first_clocks(turn)
        visits.follow_running(turn, levels)


def _states(turn: Turn) -> tuple[Array, Array]:
    """Each part's state, and its place in a first-come queue."""
    layout, parts = turn.layout, turn.system.parts
    state = waiting = jnp.zeros((layout.parts, turn.lanes), jnp.int32)
    if fixed := [place for place, part in enumerate(parts) if part.probability is not None]:
        down = draws.happens(turn, [parts[place].probability for place in fixed], fixed, True)
        state = state.at[np.array(fixed)].set(down.astype(jnp.int32))
    if not turn.system.starts_steady:
        return state, waiting
    alone, chains = steady.split(turn.system)
    if alone:
        stays = mean_stays(layout, turn.tables)[np.array(alone)]
        chance = random.uniform(draws.bits(turn, np.array(alone)[:, None], True))
        state = state.at[np.array(alone)].set((chance < 1 / (1 + stays[:, :1] / stays[:, 1:2])).astype(jnp.int32))
    for chain, cumulative in zip(chains, turn.tables.steady, strict=True):
        places = np.array(chain.dynamics.places)
        own, queue = steady.states(chain, cumulative, random.uniform(draws.bits(turn, int(places[0]), True)))
        state, waiting = state.at[places].set(own), waiting.at[places].set(queue)
    return state, waiting


def _set_part_clocks(turn: Turn, state: Array, failed: Array) -> None:
    layout, book, stories, parts = turn.layout, turn.layout.laws, turn.stories, turn.system.parts
    everyone, is_steady = np.arange(layout.parts)[:, None], turn.system.starts_steady
    place = everyone * book.states + state
    # From a new start the laws are the same in every story, which saves a lookup for each part.
    law = rows.lookup(book.main, place) if is_steady else jnp.asarray(book.main[:, :1])
    stress = jnp.where(failed, 0, layout.stress[:, None])
    age = take(turn.tables.numbers, [part.age for part in parts])[:, None]
    bits = draws.bits(turn, everyone, True, Purpose.WEAR)
    among = book.main.ravel() if is_steady else book.main[:, 0]
    drawn = draws.time(turn, law, among, bits, True, age if any(part.age != ZERO for part in parts) else None, stress)
    if is_steady and not all(part.is_memoryless for part in parts):
        drawn = _rest_of_stay(turn, law, among, random.uniform(bits), drawn)
    priority = jnp.where(failed, ENDING, FAILING)
    hours = turn.to_wear_out(stress, drawn)
    # A law with an infinite density at 0 gives many lives below one tick, which must not end at the start itself.
    hours = jnp.where(hours > 0, jnp.maximum(hours, turn.clocks.hours(jnp.ones(()))), hours)
    stories.clocks["parts"] = turn.clock_after(hours, priority, "parts", everyone)
    if layout.ages:
        stories.age, stories.pace = jnp.broadcast_to(age, drawn.shape), jnp.where(failed, 0.0, 1.0)
        stories.life = age + drawn if layout.paced else None
    if "recoveries" in layout.slots:
        law, bits = (
            rows.lookup(book.recovery, place[layout.recovering]),
            draws.bits(turn, layout.recovering[:, None], True),
        )
        drawn = draws.time(turn, law, book.recovery, bits, True)
        stories.clocks["recoveries"] = turn.clock_after(drawn, ENDING, "recoveries", np.arange(len(drawn))[:, None])


def _rest_of_stay(turn: Turn, law: Array, among: np.ndarray, chance: Array, memoryless: Array) -> Array:
    """Seen at a random moment, the time left has the density S(t) / mean. Its integral is inverted by bisection."""
    found = memoryless
    for mine, own in draws.distributions(turn, law, among):
        if not isinstance(own, Exponential):
            mean = own.mean()

            def halve(step: Array, power: Array, own: Any = own, mean: Array = mean) -> Array:
                below = own.restricted_mean(mean * jnp.exp2(power)) < chance * mean
                return power + jnp.where(below, 32.0, -32.0) * 0.5**step

            found = jnp.where(mine, mean * jnp.exp2(lax.fori_loop(0, 48, halve, jnp.zeros_like(chance))), found)
    return found


def _fill_queues(turn: Turn, failed: Array, waiting: Array) -> None:
    layout, stories = turn.layout, turn.stories
    for crew in layout.crews if turn.system.starts_steady else ():
        if crew.by_priority:
            listed = np.array(crew.parts)
            waiting = waiting.at[listed].set(failed[listed] * (failed[listed].cumsum(0, dtype=jnp.int32) > crew.size))
    rank, queues = layout.rank[:, None], waiting > 0
    served = failed & ~queues & (layout.crew[:, None] >= 0)
    tickets = repairs.ticket(turn, jnp.where(rank >= 0, rank, waiting), np.arange(layout.parts)[:, None])
    stories.queue = jnp.where(queues, tickets, NEVER)
    stories.serving = jnp.where(served, -tickets, NEVER) if (rank >= 0).any() else None
    stories.busy = jnp.zeros((len(layout.crews), turn.lanes), jnp.int32).at[layout.crew].add(served.astype(jnp.int32))
    clock = stories.clocks["parts"]
    stories.clocks["parts"] = jnp.where(queues, turn.clocks.parked(clock, turn.now), clock)
