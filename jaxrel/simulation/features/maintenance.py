"""Preventive maintenance and inspections. Each pair of a policy and a part has a clock of its own."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int64

from jaxrel.model.inputs import take
from jaxrel.model.system import INSTANT
from jaxrel.simulation.features.parts import Parts, PartState
from jaxrel.simulation.features.random_start import Phases
from jaxrel.simulation.primitives import rows
from jaxrel.simulation.primitives.clocks import ENDING, PAUSED, VISITING, Slots
from jaxrel.simulation.primitives.rows import EVERYWHERE, NO_ROW, NOWHERE, Flags, Mask, Rows
from jaxrel.simulation.primitives.step import Event, Step
from jaxrel.simulation.primitives.structure import BitLevels


class MaintenanceState(NamedTuple):
    due: Int64[Array, "visits stories"]  # Clocks.
    on_planned_outage: Flags | None


class Maintenance:
    def __init__(self, parts: Parts, slots: Slots) -> None:
        self.parts, system = parts, parts.system
        visits = [(n, part, rank) for n, policy in enumerate(system.policies) for rank, part in enumerate(policy.parts)]
        self.policy, self.part, ranks = np.array(visits, np.int32).reshape(-1, 3).T
        self.policies = [system.policies[policy] for policy in self.policy]
        self.stagger = np.array([policy.stagger / len(policy.parts) for policy in self.policies]) * ranks
        self.by_age = np.array([policy.by_age for policy in self.policies], bool)
        self.has_outages = any(policy.duration != INSTANT for policy in system.policies)
        self.duration = parts.table.add_each(policy.duration for policy in self.policies)
        self.acts_on = np.zeros((len(visits), parts.states), bool)
        for row, policy, part in zip(self.acts_on, self.policies, self.part, strict=True):
            states = system.parts[part].states
            row[: len(states)] = [policy.when is None or state in policy.when for state in states]
        self.slots = slots.add(self.part.tolist())

    def _values(self, step: Step, key: str) -> Float[Array, " visits"]:
        return take(step.tables.numbers, [getattr(policy, key) for policy in self.policies])

    def _first_dates(self, step: Step) -> Float[Array, " visits"]:
        return self._values(step, "offset") + self.stagger * self._values(step, "every")

    def _due_after(self, step: Step, hours: Float[Array, " visits"]) -> Rows:
        ticks = rows.barrier(step.clocks.ticks(hours))[:, None] + step.now
        return step.clocks.at(ticks, VISITING, np.array(self.slots)[:, None])

    def start(self, step: Step, parts: PartState, phases: Phases | None) -> MaintenanceState | None:
        if not self.slots:
            return None
        ages = take(step.tables.numbers, [self.parts.system.parts[part].age for part in self.part])
        hours = jnp.where(self.by_age, jnp.maximum(self._values(step, "every") - ages, 0.0), self._first_dates(step))
        outages = jnp.zeros_like(parts.failed) if self.has_outages else None
        if phases is None:
            return MaintenanceState(self._due_after(step, hours), outages)
        first, every = self._first_dates(step)[:, None], self._values(step, "every")[:, None]
        date = step.clocks.ticks(first + (jnp.floor((step.hours - first) / every) + 1) * every)
        ticks = jnp.where(self.by_age[:, None], step.now + step.clocks.ticks(every * phases.interval[self.part]), date)
        due = step.clocks.at(jnp.maximum(ticks, step.now), VISITING, np.array(self.slots)[:, None])
        return MaintenanceState(due, outages)

    def visit(
        self, step: Step, maintenance: MaintenanceState, parts: PartState, event: Event, undetected: Flags | None
    ) -> tuple[MaintenanceState, PartState, Event]:
        """A visit falls, or one ends."""
        (due, outages), part, falls, row = maintenance, event.part, step.is_in(self.slots), step.slot - self.slots.start
        is_failed, is_out = rows.flag(parts.failed, part), rows.flag(outages, part)
        detected, ends = falls & rows.flag(undetected, part), step.is_in(self.parts.slots) & is_out
        inspects = falls & (~is_failed | detected)
        acts = inspects & rows.lookup(self.acts_on, row * self.parts.states + parts.state_of(part))
        event = event.paying("inspections", inspects, rows.lookup(self._values(step, "inspection_cost"), row))
        event = event.paying("maintenance", acts, rows.lookup(self._values(step, "cost"), row))
        restores, services, stops = rows.lookup(self._values(step, "restores"), row), acts & ~is_failed, NOWHERE
        event = self.parts.stop_ageing(step, parts, event, acts, restores)
        if parts.state is not None:
            parts = parts._replace(state=rows.write(parts.state, part, services & (restores == 1), 0))
        if outages is not None:
            hours = step.draw.fresh_time(self.duration, row, part, services)
            stops, clock = services & (hours > 0), step.clock_after(hours, ENDING, part)
            if len(set(self.part.tolist())) < len(self.part) or not self.by_age.all():
                # If the part is down for another visit, the later end holds.
                clock = jnp.where(is_out, jnp.maximum(clock, rows.read(parts.clock, part)), clock)
            event = event._replace(starts_visit=stops, end_of_visit=rows.barrier(clock))
            outages = rows.set_flag(outages, part, stops | ends, stops)
        resumes = ends | (services & ~stops & ~is_out)
        event = event._replace(detected=detected, is_visit=falls | ends, starts_life=event.starts_life | resumes)
        due = self._schedule(step, due, parts, event, services & (restores == 1))
        return MaintenanceState(due, outages), parts, event

    def _schedule(self, step: Step, due: Rows, parts: PartState, event: Event, is_renewed: Mask) -> Rows:
        falls, row, every = step.is_in(self.slots), step.slot - self.slots.start, self._values(step, "every")
        if not self.by_age.all():
            # Counted from the first date each time, so that rounding never shifts the calendar.
            first, interval = rows.lookup(self._first_dates(step), row), rows.lookup(every, row)
            date = first + (jnp.round((step.hours - first) / interval) + 1) * interval
            due = rows.set_clock(due, row, falls, step.clocks.at(step.clocks.ticks(date), VISITING, step.slot))
        if not self.by_age.any():
            return due
        is_new = (step.number(self.parts.repair_restores, event.part) == 1) & (parts.state_of(event.part) == 0)
        part = jnp.where(is_renewed | (event.repaired & is_new), event.part, NO_ROW)
        part, row = rows.barrier((part, jnp.where(falls, row, NO_ROW)))
        restarts = self.by_age[:, None] & ((self.part[:, None] == part) | (rows.column(len(self.part)) == row))
        return jnp.where(restarts, self._due_after(step, every), due)

    def run_age_clocks(
        self, step: Step, maintenance: MaintenanceState, levels: BitLevels, undetected: Flags | None
    ) -> MaintenanceState:
        """An age clock runs while its part does, or is believed to."""
        if not self.by_age.any():
            return maintenance
        due = maintenance.due
        runs = ~rows.unpack(levels.down if undetected is None else levels.down & ~undetected, self.part)
        if self.parts.dependent:
            in_use = {row: levels.in_service(p) & levels.unsuspended(p) for row, p in enumerate(self.part.tolist())}
            # Nobody knows that a part whose failure is hidden has stopped, and its test must still come.
            is_hidden = NOWHERE if undetected is None else rows.unpack(undetected, self.part)
            runs &= rows.stacked(len(in_use), in_use, EVERYWHERE, step.lanes) | is_hidden
        runs |= ~self.by_age[:, None]
        switched = jnp.where(runs, step.clocks.resumed(due, step.now), step.clocks.paused(due, step.now))
        return maintenance._replace(due=jnp.where(runs == (due >= PAUSED), switched, due))
