"""Opportunities: outages that bring visits forward."""

from jaxrel.model.conditions import Condition
from jaxrel.model.rules.conditions import as_known, outage_of
from jaxrel.model.system import ONE
from jaxrel.simulation.features.conditions import Conditions, Onsets
from jaxrel.simulation.features.repair import Repair
from jaxrel.simulation.features.visits.queue import VisitQueue
from jaxrel.simulation.features.visits.schedule import Schedule
from jaxrel.simulation.primitives.lookups import lookup
from jaxrel.simulation.primitives.rows import Index
from jaxrel.simulation.primitives.state import Lists, when
from jaxrel.simulation.primitives.step import Step


class Opportunities:
    def __init__(self, schedule: Schedule, queue: VisitQueue, repair: Repair, conditions: Conditions) -> None:
        self.schedule, self.queue, self.repair = schedule, queue, repair
        policies, visits = repair.system.policies, repair.system.visits
        outages: dict[Condition, int] = {}
        watched: list[int | None] = [None] * len(policies)
        for number, policy in enumerate(policies):
            if policy.opportunity:
                outage = outage_of(policy.opportunity.blocks, len(policy.opportunity.blocks) - 1)
                watched[number] = outages.setdefault(as_known(repair.system)(outage), len(outages))
        pairs = ((item, row) for row, visit in enumerate(visits) if (item := watched[visit.policy]) is not None)
        self._visits = Lists(len(outages), pairs)
        self._after = [policy.opportunity.after if policy.opportunity else ONE for policy in schedule.policies]
        self.onsets, self.are_used = Onsets("outages", conditions, list(outages)), bool(self._visits)

    def take(self, step: Step) -> None:
        """Offers each outage that has just begun to the visits that wait for it."""
        self.onsets.for_each(lambda outage: self._visits.for_each(outage, lambda row: self._offer(step, row)))

    def _offer(self, step: Step, row: Index) -> None:
        window = (1 - step.number(self._after, row)) * self.schedule.number(step, "every", row)
        is_free = ~self.repair.is_known_down(lookup(self.schedule.part, row)) & ~self.queue.waits(row)
        is_near = self.schedule.time_left(step, row) <= step.clocks.ticks(window)
        when(is_free & is_near, lambda: self.schedule.make_due(step, row))
