"""A calendar's visits that change nothing in a working part make one event, however many parts they are to.

The first of them is made as any other, and pays for the rest. One of the rest gets a step only for a hidden failure.
"""

from collections import defaultdict

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrel.model.system import INSTANT, ZERO, Visit
from jaxrel.simulation.features.parts import Parts
from jaxrel.simulation.features.visits.queue import Call
from jaxrel.simulation.primitives import rows
from jaxrel.simulation.primitives.fusion import barrier
from jaxrel.simulation.primitives.part_sets import PartSets
from jaxrel.simulation.primitives.rows import NO_ROW, Amount, Flags, Rows
from jaxrel.simulation.primitives.step import Event


def _changes_nothing(parts: Parts, visit: Visit, on_age_clocks: set[int]) -> bool:
    system, index = parts.system, visit.parts[0]
    policy, part = system.policies[visit.policy], system.parts[index]
    keeps_dates = not (policy.by_age or policy.stagger or policy.opportunity or policy.crew is not None)
    is_plain = policy.duration == INSTANT and policy.when is None and policy.setup_cost == ZERO
    stays = not (part.is_markov or part.mode or (part.wears and policy.restores != ZERO))
    return keeps_dates and is_plain and stays and index not in on_age_clocks and index not in parts.triggered


class Rounds:
    """Its tables have a row for each of `System.visits`."""

    def __init__(self, parts: Parts, reads_ages: bool) -> None:
        visits, policies, by_policy = parts.system.visits, parts.system.policies, defaultdict[int, list[int]](list)
        on_age_clocks = {part for policy in policies if policy.by_age for part in policy.parts}
        for row, visit in enumerate(visits):
            by_policy[visit.policy] += [row] * (not reads_ages and _changes_nothing(parts, visit, on_age_clocks))
        self.part, self.leader = np.array([visit.parts[0] for visit in visits], int), np.full(len(visits), NO_ROW)
        for members in by_policy.values():
            self.leader[members[1:]] = members[:1]
        self.follows = self.leader != NO_ROW
        self.followers = PartSets([self.part[self.leader == row].tolist() for row in range(len(visits))])
        self.are_used = bool(self.follows.any())
        self.finds_failures = any(parts.system.parts[part].hidden for part in self.part[self.follows])

    def pay(self, call: Call, failed: Flags, event: Event, inspection_cost: Amount, cost: Amount) -> Event:
        """For the followers that work."""
        visited = barrier(jnp.where(call.is_made, self.followers.flags(call.row, len(failed)) & ~failed, 0))
        count = lax.population_count(visited).astype(jnp.int32).sum(0, dtype=jnp.int32)
        costs = ("inspections", count * inspection_cost), ("maintenance", count * cost)
        return event._replace(shared_costs=costs, sharers=visited, share=inspection_cost + cost)

    def are_called(self, call: Call, undetected: Flags) -> Rows:
        """The followers that have a failure to find."""
        is_led = self.leader[:, None] == barrier(jnp.where(call.is_made, call.row, NO_ROW - 1))
        return is_led & rows.unpack(undetected, self.part)
