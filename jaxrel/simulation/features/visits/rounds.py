"""Rounds: the visits of one calendar that change nothing in a working part make one event, however many they are.

The first of them is made as any other, and pays for the rest, which follow it. A follower gets a step of its own only
for a hidden failure.
"""

import functools
import operator
from collections import defaultdict

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrel.model.rules import features
from jaxrel.model.rules.features import Feature
from jaxrel.model.system import ZERO, System, Visit
from jaxrel.simulation.primitives import rows
from jaxrel.simulation.primitives.layout import barrier
from jaxrel.simulation.primitives.lookups import lookup
from jaxrel.simulation.primitives.rows import NO_ROW, Amount, Flags, Index
from jaxrel.simulation.primitives.state import Lists
from jaxrel.simulation.primitives.step import Event

# What a part may have, through any of its policies, and still be on a round.
SUPPORTS = (
    features.LIVES
    | features.RATES
    | features.REPAIRS
    | Feature.FIXED_PROBABILITY
    | Feature.VARYING_STRESS
    | Feature.CALENDAR_VISIT
    | Feature.IMPERFECT_VISIT
    | Feature.IMPERFECT_DETECTION
    | Feature.ON_CONDITION
    | Feature.VISIT_OUTAGE
    | Feature.SHARED_CREW
    | Feature.PRIORITY
    | Feature.SHIFTS
    | Feature.SPARES
    | Feature.COMMON_CAUSE
    | Feature.STANDBY
    | Feature.SUSPEND
    | Feature.VISIT_CREW
    | Feature.OPPORTUNITY
)
_PLAIN_POLICY = Feature.CALENDAR_VISIT | Feature.IMPERFECT_VISIT | Feature.IMPERFECT_DETECTION


def _changes_nothing(system: System, visit: Visit) -> bool:
    policy, part = system.policies[visit.policy], system.parts[visit.parts[0]]
    is_plain = features.of_record(policy, system) in _PLAIN_POLICY and not policy.stagger and policy.setup_cost == ZERO
    keeps_life = not part.wears or policy.restores == ZERO
    return is_plain and keeps_life and features.features_of(system, visit.parts) in SUPPORTS


class Rounds:
    """The leaders and followers of rounds, with a row for each of `System.visits`."""

    def __init__(self, system: System, reads_ages: bool) -> None:
        visits, by_policy = system.visits, defaultdict[int, list[int]](list)
        for row, visit in enumerate(visits):
            by_policy[visit.policy] += [row] * (not reads_ages and _changes_nothing(system, visit))
        self.part, self.leader = np.array([visit.parts[0] for visit in visits], int), np.full(len(visits), NO_ROW)
        for members in by_policy.values():
            self.leader[members[1:]] = members[:1]
        self.follows = self.leader != NO_ROW
        self.are_used = bool(self.follows.any())
        self.can_find = self.follows & np.array([system.parts[part].hidden for part in self.part], bool)
        self.finders = Lists(len(visits), ((self.leader[row], row) for row in np.flatnonzero(self.can_find).tolist()))
        self._leaders = np.unique(self.leader[self.follows])
        self._followers = np.zeros((len(self._leaders), -(-len(system.parts) // rows.WORD), 1), np.uint64)
        for words, leader in zip(self._followers, self._leaders, strict=True):
            for word, mask in rows.masks(self.part[self.leader == leader]).items():
                words[word] = mask

    def working_followers(self, row: Index, failed: Flags) -> Flags:
        """Returns the flags of the parts that work, among those that follow each story's visit."""
        pairs = zip(self._leaders, self._followers, strict=True)
        return functools.reduce(operator.or_, (jnp.where(row == own, words, 0) for own, words in pairs)) & ~failed

    def pay(self, event: Event, row: Index, failed: Flags, inspection_cost: Amount, cost: Amount) -> Event:
        """Adds the visit's costs for the other working parts on its round."""
        size = lax.population_count(barrier(self.working_followers(row, failed))).astype(jnp.int32).sum(0, jnp.int32)
        leads = lookup(np.isin(np.arange(len(self.leader)), self._leaders), row)
        return event._replace(
            round=jnp.where(leads, row, NO_ROW),
            round_size=size,
            round_inspection_cost=inspection_cost,
            round_maintenance_cost=cost,
        )
