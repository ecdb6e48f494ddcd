"""What a visit finds, does and costs."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int64

from jaxrel.model.system import INSTANT, ONE, ZERO
from jaxrel.simulation.features.crews import Crews, CrewState, VisitWork
from jaxrel.simulation.features.parts import Parts, PartState
from jaxrel.simulation.features.random_start import Phases
from jaxrel.simulation.features.visits.queue import Call, QueueState, VisitQueue
from jaxrel.simulation.features.visits.schedule import Schedule, ScheduleState
from jaxrel.simulation.primitives import rows
from jaxrel.simulation.primitives.clocks import ENDING, UNSET, Slots
from jaxrel.simulation.primitives.lookups import lookup
from jaxrel.simulation.primitives.part_sets import last_flagged
from jaxrel.simulation.primitives.rows import EVERYWHERE, NO_ROW, NOWHERE, Amount, Flags, Index, Mask
from jaxrel.simulation.primitives.step import Event, Step
from jaxrel.simulation.primitives.structure import BitLevels


class MaintenanceState(NamedTuple):
    schedule: ScheduleState
    on_planned_outage: Flags | None  # Of a component with modes, the first that the visit covers.
    queue: QueueState | None
    set_up: Int64[Array, "policies stories"] | None  # The latest date for which each has paid its set-up.


class Maintenance:
    """Its tables have a row for each of `System.visits`."""

    def __init__(self, parts: Parts, crews: Crews, slots: Slots, reads_ages: bool) -> None:
        self.parts, self.crews, system = parts, crews, parts.system
        self.schedule = Schedule(parts, slots, reads_ages)
        self.queue = VisitQueue(crews, slots)
        self.policy, self.policies = np.array([v.policy for v in system.visits], np.int32), self.schedule.policies
        self.has_outages = any(policy.duration != INSTANT for policy in system.policies)
        self.duration = parts.table.add_each(policy.duration for policy in self.policies)
        self.acts_on = np.zeros((len(self.policy), parts.states), bool)
        for row, policy, part in zip(self.acts_on, self.policies, self.schedule.part, strict=True):
            states = system.parts[part].states
            row[: len(states)] = [policy.when is None or state in policy.when for state in states]

    def start(self, step: Step, parts: PartState, phases: Phases | None) -> tuple[MaintenanceState | None, PartState]:
        if not self.policies:
            return None, parts
        outages, policies = jnp.zeros_like(parts.failed) if self.has_outages else None, self.parts.system.policies
        set_up = rows.filled(len(policies), step.lanes, -1) if any(p.setup_cost != ZERO for p in policies) else None
        schedule, parts = self.schedule.start(step, parts, phases)
        return MaintenanceState(schedule, outages, self.queue.start(step), set_up), parts

    def call(
        self, step: Step, maintenance: MaintenanceState, failed: Flags, part: Index
    ) -> tuple[MaintenanceState, Call, Index]:
        """Which visit is made, and the event's part: of a component with modes, any that has failed."""
        call = Call(step.slot - self.schedule.slots.start, step.is_in(self.schedule.slots), step.now)
        if maintenance.queue is not None:
            queue, call = self.queue.call(step, maintenance.queue, call)
            part = jnp.where(call.is_made, lookup(self.schedule.part, call.row), part)
            maintenance = maintenance._replace(queue=queue)
        if self.parts.has_modes:
            mode = last_flagged(failed & self.parts.components.flags(part, len(failed)))
            part = jnp.where(call.is_made & (mode != NO_ROW), mode, part)
        return maintenance, call, part

    def _value(self, step: Step, key: str, call: Call) -> Amount:
        return step.number([getattr(policy, key) for policy in self.policies], call.row)

    def _findings(
        self, step: Step, call: Call, parts: PartState, part: Index, undetected: Flags | None
    ) -> tuple[Mask, Mask, Mask]:
        """Where the part is inspected, where a hidden failure is found, and where the visit acts."""
        is_hidden = call.is_made & rows.flag(undetected, part)
        inspects = call.is_made & (~rows.flag(parts.failed, part) | is_hidden)
        acts = inspects & lookup(self.acts_on, call.row * self.parts.states + parts.state_of(part))
        recognises, detections = EVERYWHERE, np.array([policy.detection for policy in self.policies], np.int32)
        if (detections != ONE).any():
            recognises = step.draw.trial(lookup(detections, call.row), part, inspects)
        if self.parts.has_modes:
            recognises &= rows.flag(self.schedule.covered.flags(call.row, len(parts.failed)), part)
        is_unconditional = lookup(np.array([policy.when is None for policy in self.policies]), call.row)
        return inspects, is_hidden & recognises, acts & (is_unconditional | recognises)

    def visit(
        self,
        step: Step,
        maintenance: MaintenanceState,
        call: Call,
        parts: PartState,
        event: Event,
        undetected: Flags | None,
    ) -> tuple[MaintenanceState, PartState, Event, VisitWork | None]:
        """A visit is made, or one ends."""
        (schedule, outages, queue, set_up), part, row, work = maintenance, event.part, call.row, None
        is_failed, is_out = rows.flag(parts.failed, part), rows.flag(outages, part)
        inspects, detected, acts = self._findings(step, call, parts, part, undetected)
        prices = [self._value(step, key, call) for key in ("inspection_cost", "cost")]
        event = event.paying("inspections", inspects, prices[0]).paying("maintenance", acts, prices[1])
        if self.schedule.rounds.are_used:
            event = self.schedule.rounds.pay(call, parts.failed, event, *prices)
        if set_up is not None:
            policy = lookup(self.policy, row)
            is_first = inspects & (call.date > rows.read(set_up, policy))
            set_up = rows.write(set_up, policy, is_first, call.date)
            event = event.paying("maintenance", is_first, self._value(step, "setup_cost", call))
        restores, services, stops = self._value(step, "restores", call), acts & ~is_failed, NOWHERE
        event = self.parts.stop_ageing(step, parts, event, services | (acts & detected), restores)
        if self.parts.has_modes:
            covered = self.schedule.covered.flags(row, len(parts.failed)) & ~parts.failed
            others = rows.unpack(covered, np.arange(self.parts.count)) & (rows.column(self.parts.count) != part)
            parts = self.parts.restore(step, parts, others & acts, restores, outages)
        if parts.state is not None:
            parts = parts._replace(state=rows.write(parts.state, part, services & (restores == 1), 0))
        ends, clock = step.is_in(self.parts.slots) & is_out, step.now
        if outages is not None:
            hours = step.draw.fresh_time(self.duration, row, part, services)
            stops = services & (hours > 0)
            clock = self.crews.in_hours(step, lookup(self.queue.crew, row), step.clock_after(hours, ENDING, part))
            end = clock
            if self.schedule.can_overlap:  # If the part is down for another visit, the later end holds.
                end = jnp.where(is_out, jnp.maximum(clock, rows.read(parts.clock, part)), clock)
            event = event._replace(starts_visit=stops, end_of_visit=end)
            outages = rows.set_flag(outages, part, stops | ends, stops)
        if queue is not None:
            queue, work = self.queue.hold(step, queue, row, stops, clock)
        event = event._replace(
            detected=detected,
            is_visit=call.is_made | ends,
            is_renewal=acts & (restores == 1),
            starts_life=event.starts_life | ends | (services & ~stops & ~is_out),
        )
        return MaintenanceState(schedule, outages, queue, set_up), parts, event, work

    def reschedule(
        self,
        step: Step,
        maintenance: MaintenanceState,
        call: Call,
        parts: PartState,
        event: Event,
        undetected: Flags | None,
    ) -> MaintenanceState:
        """A visit by age that waits for its crew is no longer needed once its part is as new."""
        schedule, renewed = self.schedule.advance(step, maintenance.schedule, call, parts, event, undetected)
        queue = maintenance.queue and maintenance.queue.without(renewed)
        return maintenance._replace(schedule=schedule, queue=queue)

    def follow_use(
        self,
        step: Step,
        maintenance: MaintenanceState,
        parts: PartState,
        crews: CrewState | None,
        levels: BitLevels,
        undetected: Flags | None,
    ) -> MaintenanceState:
        queue, waits = maintenance.queue, NOWHERE
        if queue is not None and crews is not None:
            known_failed = parts.failed if undetected is None else parts.failed & ~undetected
            queue = self.queue.plan(step, queue.without(self.schedule.components.any(known_failed)), crews)
            waits = queue.tickets != UNSET
        schedule = self.schedule.follow_use(step, maintenance.schedule, parts, levels, undetected, waits)
        return maintenance._replace(schedule=schedule, queue=queue)
