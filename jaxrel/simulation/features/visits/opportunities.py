"""Opportunities: outages that bring visits forward."""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int64

from jaxrel.model.system import ONE, System
from jaxrel.numerics.indexing import take
from jaxrel.simulation.primitives import rows
from jaxrel.simulation.primitives.clocks import VISITING
from jaxrel.simulation.primitives.rows import Flags, Mask, Rows
from jaxrel.simulation.primitives.step import Step
from jaxrel.simulation.primitives.structure import BitLevels


class OpportunityState(NamedTuple):
    works: Bool[Array, "watched stories"]  # As far as anyone knew when no forced transition was left.
    replaced: Int64[Array, "visits stories"]  # The date of each visit that was last brought forward.


class Opportunities:
    def __init__(self, system: System) -> None:
        self.policies = [system.policies[visit.policy] for visit in system.visits]
        chances = [policy.opportunity for policy in self.policies]
        watched = list(dict.fromkeys(chance.blocks for chance in chances if chance))
        self._watched = [replace(system, blocks=blocks, top=len(blocks) - 1) for blocks in watched]
        self.applies = np.array([chance is not None for chance in chances], bool)[:, None]
        self._block = np.array([watched.index(chance.blocks) if chance else 0 for chance in chances], int)
        self._after = [chance.after if chance else ONE for chance in chances]

    def start(self, step: Step) -> OpportunityState | None:
        """Nothing is taken to have worked before, so that starting down is no opportunity."""
        if not self._watched:
            return None
        works = rows.filled(len(self._watched), step.lanes, False, bool)
        return OpportunityState(works, rows.filled(len(self.policies), step.lanes, 0))

    def take(
        self, step: Step, before: OpportunityState, due: Rows, known_down: Flags, is_settled: Mask, is_free: Rows
    ) -> tuple[OpportunityState, Rows]:
        """Sets the clocks `due` to now, for the visits that have an opportunity and whose component `is_free`."""
        works = jnp.stack([BitLevels(each, known_down, None).works(each.top) for each in self._watched])
        numbers, clocks = step.tables.numbers, step.clocks
        window = (1 - take(numbers, self._after)) * take(numbers, [policy.every for policy in self.policies])
        is_taken = (is_settled & before.works & ~works)[self._block] & self.applies & is_free
        is_taken &= clocks.left(due, step.now) <= clocks.ticks(window)[:, None]
        replaced = jnp.where(is_taken, jnp.maximum(clocks.time(due), before.replaced), before.replaced)
        after = OpportunityState(jnp.where(is_settled, works, before.works), replaced)
        return after, jnp.where(is_taken, clocks.at(step.now, VISITING, clocks.slot(due)), due)
