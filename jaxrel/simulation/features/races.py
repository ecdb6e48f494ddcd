"""The transitions that race to leave each state.

Constant rates make one draw, and the winner is picked when it comes due. With any other law, each transition is drawn
on entering the state, and the winner is kept.
"""

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxrel.model.rules.effects import conditionals
from jaxrel.model.system import System
from jaxrel.simulation.primitives.distributions import NO_TIME, Distributions, Entry
from jaxrel.simulation.primitives.lookups import lookup
from jaxrel.simulation.primitives.rows import Amount, Index, Mask
from jaxrel.simulation.primitives.step import Step

MAIN, RECOVERY = range(2)  # A part's clocks.


class Races:
    """The races of all parts, in tables by clock, part and state. A race is a flat index into those tables."""

    def __init__(self, system: System, states: int, table: Distributions) -> None:
        self._table, shape = table, (2, len(system.parts), states)
        alone = {part: cause.share._replace(size=1) for cause in system.common_causes for part in cause.parts}
        apart = {(each.part, each.transition) for each in conditionals(system)}
        entries: dict[tuple[int, ...], list[int]] = {}
        targets: dict[tuple[int, ...], list[int]] = {}
        for index, part in enumerate(system.parts):
            racing = [each for each in part.timed_transitions if (index, each) not in apart]
            for source in dict.fromkeys(transition.source for transition in racing):
                leaving = [transition for transition in racing if transition.source == source]
                main = [each for each in leaving if part.is_wear(each) or part.is_repair(each)]
                for clock, race in enumerate((main, [each for each in leaving if each not in main])):
                    if race:
                        times = tuple(transition.time for transition in race)
                        draws = [times] if all(t.name == "exponential" for t in times) else [(t,) for t in times]
                        share = alone.get(index) if part.levels[source] else None
                        entries[clock, index, source] = [table.add(Entry(each, share), True) for each in draws]
                        targets[clock, index, source] = [transition.target for transition in race]
        draws_a_race = max(map(len, entries.values()), default=1)
        self._width = max(table.racers, draws_a_race)
        self.entries = np.full((draws_a_race, *shape), NO_TIME, np.int32)
        self._targets = np.zeros((*shape, self._width), np.int32)
        for (clock, index, source), listed in targets.items():
            drawn = entries[clock, index, source]
            self.entries[: len(drawn), clock, index, source] = drawn
            self._targets[clock, index, source] = listed + listed[-1:] * (self._width - len(listed))
        self.keeps_winners = draws_a_race > 1

    def finish(
        self,
        step: Step,
        race: Index,
        part: ArrayLike,
        mask: Mask,
        first: Amount,
        age: Amount | None = None,
        stress: ArrayLike = 0,
    ) -> tuple[Amount, Index]:
        """Draws the race's other times, and returns the least of them and `first`, with its rank."""
        winner = jnp.zeros(first.shape, jnp.int32)
        for rank, entries in enumerate(self.entries[1:], 1):
            runs = mask & lookup(entries != NO_TIME, race)
            time = step.draw.time(entries, race, step.draw.bits(part, runs), runs, age, stress)
            first, winner = (
                jnp.where(runs & (time < first), time, first),
                jnp.where(runs & (time < first), rank, winner),
            )
        return first, winner

    def target(self, step: Step, race: Index, part: Index, is_forced: Mask, kept: Index | None) -> Index:
        winner = jnp.zeros_like(race)
        if self._table.racers > 1:
            entry = lookup(self.entries[0], race)
            winner = step.draw.winner(entry, step.draw.bits(part), ~is_forced)
        if kept is not None:
            winner = jnp.where(lookup((self.entries[1] != NO_TIME).ravel(), race), kept, winner)
        return lookup(self._targets, race * self._width + winner)
