"""Importance sampling, by failure biasing within regeneration cycles.

The system is in a regeneration state while it meets the demand and no part awaits repair. Every shortfall lies in a
cycle outside that state, which begins with a part's wear or a common cause. A story runs as usual up to a random time.
If it is in that state then, one of n clocks is made to run out, with the weight w = n T λ, for its rate λ and the
mission T. While the cycle lasts, biased clocks with the rate b race the natural ones, mostly for parts that stand in
for a failed one. Each event multiplies w by λ / (λ + b), over the probability that no biased clock ran out before.
The story ends with the cycle, so that weights never pile up over a long mission.

A change that lasts, such as wear to a worse state or a failure that is never repaired, is part of the regeneration
state if plain stories often reach it. If they seldom do, the cycle goes on, with little bias, for as long as it lasts.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int32

from jaxrel.model.inputs import families
from jaxrel.model.system import INSTANT, ZERO, System
from jaxrel.numerics.indexing import take
from jaxrel.simulation.features.common_cause import CommonCauses
from jaxrel.simulation.features.parts import Parts
from jaxrel.simulation.primitives import rows
from jaxrel.simulation.primitives.clocks import FAILING, UNSET
from jaxrel.simulation.primitives.layout import barrier
from jaxrel.simulation.primitives.lookups import lookup
from jaxrel.simulation.primitives.rows import Amount, Index, Mask, Rows, Ticks
from jaxrel.simulation.primitives.step import Step
from jaxrel.simulation.primitives.tables import Tables

_NEAR = 0.8  # The probability that the biased clock is chosen from the group of a failed part, and not from all.
_SELDOM = 2e-3  # A change is seldom if it comes fewer times than this in a mission.


class BiasState(NamedTuple):
    start: Ticks  # When the cycle starts.
    has_begun: Mask
    weight: Amount
    scale: Amount  # The biased clock has the survival function scale / (t + scale).
    working: Amount  # The probability that its part works. If it does not, the clock is let go.
    group: Int32[Array, "2 stories"]  # The first and the last part that it is likely to be chosen from.


def _groups(system: System) -> np.ndarray:
    """Returns, for each part, the first and the last part of its member of the top series.

    Parts that are used together have neighbouring numbers.
    """
    ends, members = np.tile(np.arange(len(system.parts), dtype=np.int32), (2, 1)), [system.top]
    for index in members:
        if (block := system.blocks[index]).kind == "series":
            members += [member for member in block.members if member not in members]
        else:
            parts = system.parts_under(index)
            ends[:, parts] = [[min(parts)], [max(parts)]]
    return ends


class Biasing:
    def __init__(self, parts: Parts, causes: CommonCauses) -> None:
        self.parts, self.causes, self.slots = parts, causes, np.array([*parts.slots, *causes.slots], np.int32)

    def start(self, step: Step) -> BiasState:
        start, zero = (step.draw.uniform(0) * step.clocks.end).astype(jnp.int64), jnp.zeros(step.lanes)
        return BiasState(start, zero != 0, zero, zero + 1, zero, rows.filled(2, step.lanes, 0, jnp.int32))

    def _natural_rate(self, step: Step, part: Index) -> Amount:
        """Returns the rate at which the event's clock runs out by itself, just now."""
        entries, race = self.parts.main, part * self.parts.states + self.parts.state_of(part)
        # Only wear is weighed, so the repairs' families need not be traced.
        lives = np.where(self.parts.is_failed, entries[~self.parts.is_failed][0], entries)
        hazard = step.draw.hazard(lives, race, self.parts.age(step, part))
        rate, stress = hazard * self.parts.rate_of_use(part), lookup(self.parts.stress, part)
        for slot, shock, shock_stress in zip(self.causes.slots, self.causes.entries, self.causes.stress, strict=True):
            rate = jnp.where(step.slot == slot, step.tables.parameters.values[0, shock], rate)
            stress = jnp.where(step.slot == slot, shock_stress, stress)
        return rate * step.tables.ageing.speed(stress, step.hours)

    def weigh(self, step: Step, bias: BiasState, part: Index) -> BiasState:
        """Multiplies the weight by the likelihood ratio of the wait for this event, and of its being this one.

        It is called before the event is handled.
        """
        rate, count, (first, last) = self._natural_rate(step, part), len(self.slots), bias.group
        chosen = (1 - _NEAR) / count + _NEAR * ((first <= step.slot) & (step.slot <= last)) / (last + 1 - first)
        survival = bias.scale / (step.clocks.hours(step.now - step.since) + bias.scale)
        not_before = 1 - bias.working * (1 - survival)
        biased_rate = chosen * survival**2 / (bias.scale * not_before)
        wears = (step.is_in(self.parts.slots) | step.is_in(self.causes.slots)) & (step.priority == FAILING)
        ratio = jnp.where(wears & (bias.working > 0), rate / (rate + biased_rate), 1.0) / not_before
        begins = step.live & ~bias.has_begun & (step.now >= bias.start)
        weight = jnp.where(begins, rate * count * step.clocks.hours(step.clocks.end), bias.weight * ratio)
        return bias._replace(weight=weight, has_begun=bias.has_begun | begins)

    def _seldom_change(self, tables: Tables) -> Bool[Array, " parts"]:
        """Estimates which parts seldom change in a mission. It takes each interval between visits as the first."""
        system, numbers, end = self.parts.system, tables.numbers, tables.clocks.hours(tables.clocks.end)
        pairs = [(part, policy.every) for policy in system.policies if policy.restores != ZERO for part in policy.parts]
        visited, intervals = np.array(pairs, int).reshape(-1, 2).T
        hours = jnp.full(self.parts.count, end).at[visited].min(take(numbers, intervals))
        ages = take(numbers, [part.age for part in system.parts]) + tables.ageing.by(self.parts.stress, hours)
        changes = hours / self.parts.mean_stays(tables)[:, 0]
        two_state = np.flatnonzero([not part.is_markov for part in system.parts])
        for alike, life in families([system.parts[part].life for part in two_state], numbers):
            changes = changes.at[two_state[alike]].set(life.cumulative_hazard(ages[two_state[alike]]))
        return changes * end / hours < _SELDOM

    def times_away(self, tables: Tables) -> Float[Array, "2 parts"]:
        """Returns about how long each part keeps the system from its regeneration state: once failed, and once worn."""
        repairs = jnp.where(self.parts.is_failed, self.parts.mean_stays(tables), 0.0).max(1)
        repairs = jnp.where(jnp.isfinite(repairs), repairs, 0.0)
        can_last = np.array(
            [p.is_markov or p.repair == INSTANT or not p.is_repairable for p in self.parts.system.parts]
        )
        lasting = (can_last & self._seldom_change(tables) if can_last.any() else can_last) * tables.clocks.hours(
            tables.clocks.end
        )
        return jnp.stack([jnp.where(repairs > 0, repairs, lasting), lasting])

    def _choose(self, step: Step, failed: Rows, away: Rows, in_cycle: Mask) -> tuple[Index, Amount, Rows]:
        """Draws the slot of the biased clock. Also returns the probability that such a clock works, and the group."""
        count, everyone = self.parts.count, rows.column(self.parts.count)

        def below(limit: ArrayLike) -> Index:
            return barrier((step.draw.uniform(0) * limit).astype(jnp.int32))

        # Any part that is away will do: the first from a random one on.
        near = jnp.where(away, everyone + count * (everyone < below(count)), 2 * count).min(0) % count
        first, last = group = barrier(jnp.stack([lookup(end, near) for end in _groups(self.parts.system)]))
        is_near = in_cycle & (step.draw.uniform(0) < _NEAR)
        slot = jnp.where(is_near, first + below(last + 1 - first), lookup(self.slots, below(len(self.slots))))
        failed_share = (failed & (first <= everyone) & (everyone <= last)).sum(0) / (last + 1 - first)
        return slot, 1 - _NEAR * failed_share - (1 - _NEAR) * failed.sum(0) / len(self.slots), group

    def race(self, step: Step, bias: BiasState, is_short: Mask, natural: Ticks) -> tuple[BiasState, Ticks]:
        """Returns the next clock after the event, which is a biased one if that comes before the `natural` one."""
        assert step.tables.times_away is not None
        parts, (once_failed, once_worn) = self.parts, step.tables.times_away[..., None]
        failed = parts.failed.of(np.arange(parts.count))
        times = jnp.where(
            failed, once_failed, jnp.where(parts.state.value > 0, once_worn, 0.0) if parts.is_markov else 0.0
        )
        scale = times.max(0)
        regenerates = ~is_short & (scale == 0) & parts.is_settled()
        in_cycle = bias.has_begun & ~is_short & (scale > 0)
        slot, working, group = self._choose(step, failed, failed | (times > 0), in_cycle)
        scale, working = jnp.where(in_cycle, scale, 1.0), jnp.where(in_cycle, working, 0.0)
        bias = bias._replace(scale=scale, working=working, group=group)
        wait = step.clocks.ticks(bias.scale * (1 / step.draw.uniform(0) - 1))
        time, natural_time = jnp.where(in_cycle, step.now + wait, bias.start), step.clocks.time(natural)
        is_due = ~bias.has_begun & (time <= natural_time)
        works = (slot >= self.parts.count) | ~parts.failed[slot]
        wins = works & ((is_due & regenerates) | (in_cycle & (time < natural_time)))
        is_over = (is_due & ~wins) | (bias.has_begun & regenerates) | ~step.live
        return bias, jnp.where(is_over, UNSET, jnp.where(wins, step.clocks.at(time, FAILING, slot), natural))
