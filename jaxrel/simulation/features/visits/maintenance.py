"""What a visit finds, does and costs."""

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxrel.model.rules.features import Feature, features_of
from jaxrel.model.system import INSTANT, ONE, ZERO
from jaxrel.simulation.features.conditions import Conditions
from jaxrel.simulation.features.jobs.charters import Charters
from jaxrel.simulation.features.jobs.dispatch import Dispatch
from jaxrel.simulation.features.repair import Repair
from jaxrel.simulation.features.visits.opportunities import Opportunities
from jaxrel.simulation.features.visits.queue import VisitQueue
from jaxrel.simulation.features.visits.rounds import Rounds
from jaxrel.simulation.features.visits.schedule import Schedule
from jaxrel.simulation.primitives import rows
from jaxrel.simulation.primitives.clocks import ENDING, UNSET, Slots
from jaxrel.simulation.primitives.lookups import lookup
from jaxrel.simulation.primitives.rows import EVERYWHERE, NO_ROW, NOWHERE, Index, Mask, Rows, Ticks
from jaxrel.simulation.primitives.state import Column, Lists, when
from jaxrel.simulation.primitives.step import Event, Step, charged


class Maintenance:
    """The handlers of visits, with a row for each of `System.visits`."""

    def __init__(
        self,
        repair: Repair,
        charters: Charters,
        conditions: Conditions,
        slots: Slots,
        in_vectors: bool,
        reads_ages: bool,
    ) -> None:
        self.parts, self.repair, self.crews = repair.parts, repair, charters.crews
        parts, system, visits = self.parts, repair.system, repair.system.visits
        self.rounds = Rounds(system, reads_ages)
        self.schedule = Schedule(parts, slots, self.rounds, in_vectors)
        end_slots = slots.add_shared(len(visits) * any(policy.can_wait for policy in system.policies))
        self.dispatch = Dispatch(charters.crews, charters, slots)
        self.queue = VisitQueue(self.dispatch, repair, conditions, end_slots)
        self.opportunities = Opportunities(self.schedule, self.queue, repair, conditions)
        self.slots = range(self.schedule.slots.start, (self.dispatch.slots if self.queue.is_used else end_slots).stop)
        self.policy, self.policies = np.array([visit.policy for visit in visits], np.int32), self.schedule.policies
        self.has_outages = any(policy.duration != INSTANT for policy in system.policies)
        self.duration = parts.table.add_each(policy.duration for policy in self.policies)
        self.acts_on = np.zeros((len(visits), parts.states), bool)
        for row, policy, part in zip(self.acts_on, self.policies, self.schedule.part, strict=True):
            states = system.parts[part].states
            row[: len(states)] = [policy.when is None or state in policy.when for state in states]
        self.mode_number = np.array([system.modes_of(part).index(part) for part in range(parts.count)], np.int32)
        self.covers = np.zeros((len(visits), self.mode_number.max() + 1), bool)
        for row, visit in zip(self.covers, visits, strict=True):
            row[self.mode_number[list(visit.parts)]] = True
        # A mode with a constant rate is as good as new at any time, so a visit need not touch it.
        has_age = parts.has_modes & (np.array([part.wears for part in system.parts]) | parts.has_ages)
        self._ageing_modes = Lists.of([[part for part in visit.parts if has_age[part]] for visit in visits])
        # By component: the visits whose waiting or age clock its events can change.
        follows_part = np.flatnonzero((self.queue.group >= 0) | (self.schedule.member >= 0)).tolist()
        self._attached = Lists(
            len(parts.components), ((parts.component[self.schedule.part[n]], n) for n in follows_part)
        )

        self._set_up = Column("dates of set-ups")  # The latest date for which each policy has paid.
        self._paid_for = Column("dates that others paid the set-up for")  # By visit, if it may be made out of turn.
        self._of_policy = Lists(
            len(system.policies), ((policy, row) for row, policy in enumerate(self.policy.tolist()))
        )
        self._last_to_end = Column("visits that keep components down")
        # Where work can pause, a component is down until its other visits have ended and no such work is left.
        self._pausing, self._other_end = Column("visits under way that can pause"), Column("ends of the other visits")
        self.can_skip = np.array([not (policy.by_age or policy.waits_if_down) for policy in self.policies], bool)
        self.tally = Column("visits that were made and skipped")

    def start(self, step: Step, with_tally: bool) -> list[Rows]:
        """Returns the queue's clocks in own time."""
        policies, components = self.parts.system.policies, len(self.parts.components)
        if self.has_outages:
            self.parts.visited.start(jnp.zeros_like(self.parts.failed.value))
        if any(policy.setup_cost != ZERO for policy in policies):
            self._set_up.start(rows.filled(len(policies), step.lanes, -1))
        can_be_passed = (each for each in policies if each.waits_if_down or (each.needs and each.duration != INSTANT))
        if any(policy.setup_cost != ZERO for policy in can_be_passed):
            self._paid_for.start(rows.filled(len(self.policy), step.lanes, -1))
        # A part that comes back can take the load from a better one.
        if self.has_outages and Feature.STANDBY in features_of(self.parts.system):
            self._last_to_end.start(rows.filled(components, step.lanes, NO_ROW, jnp.int32))
        if self.has_outages and len(self.queue.pausing):
            self._pausing.start(rows.filled(components, step.lanes, 0, jnp.int32))
            self._other_end.start(rows.filled(components, step.lanes, 0))
        if with_tally:
            self.tally.start(rows.filled(2 * len(policies), step.lanes, 0, jnp.int32))
        return [self.queue.start(step)] if self.queue.is_used else []

    def earliest(self) -> list[Ticks]:
        dates = [self.schedule.dates.earliest()] if len(self.schedule.dated) else []
        return dates + ([self.queue.ends.earliest()] if self.queue.is_used else [])

    def handle(self, step: Step, event: Event) -> Event:
        """Handles a visit that falls due, a group of crews that takes a waiting one, or a team that ends one."""
        schedule, queue = self.schedule, self.queue
        row, date = step.slot - schedule.slots.start, step.now
        falls_due = step.is_in(schedule.slots) if queue.is_used else EVERYWHERE
        when(falls_due, lambda: schedule.advance(step, row))
        if (schedule.has_opportunity & schedule.by_age).any():
            # Another visit took the same opportunity first. The age clock has run out, and waits for the part.
            falls_due &= ~(lookup(schedule.by_age, row) & self.repair.is_known_down(event.part))
        is_made, part = falls_due, event.part
        if queue.is_used:
            is_call, ends = step.is_in(self.dispatch.slots), step.is_in(queue.end_slots)
            ticket = when(is_call, lambda: queue.first(step, event.group), jnp.full(step.lanes, UNSET))
            is_taken = ticket != UNSET
            row = jnp.where(is_taken, step.clocks.slot(ticket), jnp.where(ends, step.slot - queue.end_slots.start, row))
            group = jnp.where(is_call, event.group, lookup(queue.group, row))
            part = jnp.where(is_taken, lookup(schedule.part, row), part)
            date = jnp.where(is_taken, step.clocks.time(ticket), date)
            is_made = is_taken | (falls_due & (group < 0))
            mode = self.parts.failed_mode_or(part)
            is_skipped = self.parts.failed[mode] & ~self.repair.undetected[mode] & ~lookup(queue.waits_if_down, row)
            joins = falls_due & (group >= 0) & ~is_skipped
            self._count(row, 0, 1, falls_due & (group >= 0) & is_skipped)
            when(ends, lambda: self._end_work(step, row))
            when(joins | is_taken | ends, lambda: queue.change(step, row, joins, is_taken))
            event = event._replace(group=group, team=jnp.where(ends, lookup(queue.team, row), NO_ROW))
        part = self.parts.failed_mode_or(part)
        event = event._replace(part=part, visit=jnp.where(falls_due | is_made, row, NO_ROW))
        return when(is_made, lambda: self._make(step, event, row, date), event)

    def _count(self, row: Index, made: ArrayLike, skipped: ArrayLike, where: Mask = EVERYWHERE) -> None:
        for place, count in enumerate((made, skipped) if self.tally.exists else ()):
            if not isinstance(count, int) or count:
                self.tally.add(2 * lookup(self.policy, row) + place, count, where & lookup(self.can_skip, row))

    def _end_work(self, step: Step, row: Index) -> None:
        """Ends the team's work on the visit. If that could pause, its part has no time of return yet."""
        self.queue.end(step, row)

        def bring_back() -> None:
            part = self.parts.mode_that_keeps_down(lookup(self.schedule.part, row))
            component = lookup(self.parts.component, part)
            left, other_end = self._pausing[component] - 1, step.clocks.time(self._other_end[component])
            self._pausing.set(component, left)
            self.parts.clocks.set(component, step.clocks.at(jnp.maximum(other_end, step.now), ENDING, part), left == 0)
            if self._last_to_end.exists:
                self._last_to_end.set(component, row, step.now > other_end)

        if self._pausing.exists:
            when(self.queue.can_pause(row), bring_back)

    def _findings(self, step: Step, row: Index, part: Index) -> tuple[Mask, Mask, Mask]:
        """Returns where the part is inspected, where a hidden failure is found, and where the visit acts."""
        parts, is_hidden = self.parts, self.repair.undetected[part]
        inspects = ~parts.failed[part] | is_hidden
        acts = inspects & lookup(self.acts_on, row * parts.states + parts.state_of(part))
        recognises, detections = EVERYWHERE, np.array([policy.detection for policy in self.policies], np.int32)
        if (detections != ONE).any():
            recognises = step.draw.trial(lookup(detections, row), part, inspects)
        if parts.has_modes.any():
            recognises &= lookup(self.covers, row * self.covers.shape[1] + lookup(self.mode_number, part))
        is_unconditional = lookup(np.array([policy.when is None for policy in self.policies]), row)
        return inspects, is_hidden & recognises, acts & (is_unconditional | recognises)

    def _make(self, step: Step, event: Event, row: Index, date: Ticks) -> Event:
        """Makes the visit, which fell due on that date."""
        parts, part = self.parts, event.part
        inspects, detected, acts = self._findings(step, row, part)
        event = self._pay(step, event, row, date, inspects, acts)
        if self.tally.exists:
            # A round counts each follower as skipped unless it works. One with a hidden failure then has its own step.
            followers = lookup(np.bincount(self.rounds.leader + 1, minlength=len(self.policy) + 1)[1:], row)
            made, is_follower = 1 * inspects + event.round_size, lookup(self.rounds.follows, row)
            self._count(row, made, followers + ~is_follower - made)
        restores, is_failed = self.schedule.number(step, "restores", row), parts.failed[part]
        services, has_modes = acts & ~is_failed, lookup(parts.has_modes, part) if parts.has_modes.any() else NOWHERE
        parts.stop_ageing(step, part, (services & ~has_modes) | (acts & detected), restores)

        def restore(mode: Index) -> None:
            when(~parts.failed[mode], lambda: parts.restore_mode(step, mode, restores))

        if self._ageing_modes:
            when(acts, lambda: self._ageing_modes.for_each(row, restore))
        if parts.is_markov:
            parts.state.set(part, 0, services & (restores == 1))
        if self.rounds.finders:
            self.rounds.finders.for_each(row, lambda follower: self._call_follower(step, follower))
        was_out = parts.is_visited(part)
        if self.has_outages:
            event = when(services, lambda: self._begin_outage(step, event, row, was_out), event)
        starts_life = services & ~event.starts_visit & ~was_out & ~has_modes
        is_renewal = acts & (restores == 1)
        return event._replace(detected=detected, is_visit=EVERYWHERE, is_renewal=is_renewal, starts_life=starts_life)

    def _pay(self, step: Step, event: Event, row: Index, date: Ticks, inspects: Mask, acts: Mask) -> Event:
        inspection_cost, cost = (self.schedule.number(step, key, row) for key in ("inspection_cost", "cost"))
        event = event._replace(inspection_cost=charged(inspects, inspection_cost), maintenance_cost=charged(acts, cost))
        if self.rounds.are_used:
            event = self.rounds.pay(event, row, self.parts.failed.value, inspection_cost, cost)
        if not self._set_up.exists:
            return event
        setup_cost = charged(self._sets_up(step, row, date, inspects), self.schedule.number(step, "setup_cost", row))
        return event._replace(maintenance_cost=event.maintenance_cost + setup_cost)

    def _sets_up(self, step: Step, row: Index, date: Ticks, inspects: Mask) -> Mask:
        """Returns where the visit is the first of its policy to be made for its date."""
        policy = lookup(self.policy, row)
        latest = self._set_up[policy]
        self._set_up.set(policy, date, inspects & (date > latest))
        if not self._paid_for.exists:
            return inspects & (date > latest)

        def note(other: Index) -> None:
            self._paid_for.set(other, date, self.queue.date(step, other) == date)

        # Later dates pass a visit that waits for the end of its own last one.
        is_first = inspects & (date != latest) & (date != self._paid_for[row])
        when(is_first & (self.queue.held_up.value > 0), lambda: self._of_policy.for_each(policy, note))
        return is_first

    def _call_follower(self, step: Step, row: Index) -> None:
        when(self.repair.undetected[lookup(self.schedule.part, row)], lambda: self.schedule.make_due(step, row))

    def _begin_outage(self, step: Step, event: Event, row: Index, was_out: Mask) -> Event:
        parts, part, team = self.parts, event.part, lookup(self.queue.team, row)
        hours = step.draw.fresh_time(self.duration, row, part, EVERYWHERE)
        takes_time, end = hours > 0, step.clock_after(hours, ENDING, part)
        if (self.queue.team >= 0).any():
            end = self.crews.in_hours(step, team, end)
            when(takes_time & (team >= 0), lambda: self.queue.hold(step, row, hours, end))
        if not (self.schedule.ends_lives and self.schedule.by_age.all()):
            # If the part is down for another visit, the later end holds.
            component = lookup(parts.component, part)
            other_end = self._other_end[component] if self._pausing.exists else parts.clocks[component]
            end = jnp.where(self.queue.can_pause(row), step.clocks.moved(end, step.now), end)
            is_last = ~was_out | (step.clocks.time(end) > step.clocks.time(other_end))
            end = jnp.where(is_last, end, other_end)
            if self._last_to_end.exists:
                self._last_to_end.set(component, row, takes_time & is_last)
            if self._pausing.exists:
                self._other_end.set(component, end, takes_time)
                self._pausing.add(component, 1, takes_time & self.queue.can_pause(row))
                end = jnp.where(self._pausing[component] > 0, UNSET, end)
        parts.begin_outage(part, takes_time & ~was_out)
        return event._replace(starts_visit=takes_time, end_of_visit=end, goes_out=takes_time & ~was_out)

    def end_outage(self, event: Event) -> Event:
        """Brings back the part whose last visit has ended."""
        parts, part = self.parts, event.part
        parts.visited.set(parts.mode_that_keeps_down(part), NOWHERE, EVERYWHERE)
        if self._last_to_end.exists:
            event = event._replace(ended_visit=self._last_to_end[lookup(parts.component, part)])
        starts_life = ~lookup(parts.has_modes, part) if parts.has_modes.any() else EVERYWHERE
        return event._replace(comes_back=EVERYWHERE, is_visit=EVERYWHERE, starts_life=starts_life)

    def follow_part(self, step: Step, event: Event) -> None:
        """Restarts the age clocks of the event's component, and drops or holds up its waiting visits."""
        if not self._attached:
            return
        schedule, queue = self.schedule, self.queue
        has_age_clocks = len(schedule.on_age_clock) > 0

        def follow(row: Index) -> None:
            is_renewed = NOWHERE
            if has_age_clocks:
                by_age = lookup(schedule.by_age, row)
                is_renewed = by_age & schedule.is_renewed(step, row, event)
                when(is_renewed | (by_age & (row == event.visit)), lambda: schedule.restart_age_clock(step, row))
            if queue.is_used:
                when(queue.waits(row), lambda: reconsider(row, is_renewed))

        def reconsider(row: Index, is_renewed: Mask) -> None:
            waits_if_down = lookup(queue.waits_if_down, row)
            is_skipped = event.shows & ~waits_if_down
            self._count(row, 0, 1, is_skipped)
            queue.change(step, row, NOWHERE, is_skipped | is_renewed)
            if queue.waits_if_down.any():
                is_back = waits_if_down & (event.repaired | event.comes_back)
                self.dispatch.call_at(step, lookup(queue.group, row), step.now, is_back)

        matters = event.shows | (event.is_renewal | event.repaired | (event.visit >= 0) if has_age_clocks else NOWHERE)
        if queue.waits_if_down.any():
            matters |= event.repaired | event.goes_out | event.comes_back
        when(matters, lambda: self._attached.for_each(lookup(self.parts.component, event.part), follow))
