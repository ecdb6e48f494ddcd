"""The features and recorders of a system, and the step that takes each story to its next event."""

import functools
from collections import ChainMap
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, UInt64

from jaxrel.model.structure import Levels
from jaxrel.model.system import System
from jaxrel.model.units import HOURS_A_YEAR
from jaxrel.simulation import vectors
from jaxrel.simulation.features import random_start, steady_start
from jaxrel.simulation.features.biasing import Biasing, BiasState
from jaxrel.simulation.features.common_cause import CommonCauses
from jaxrel.simulation.features.conditionals import Conditionals
from jaxrel.simulation.features.conditions import Conditions, NetworkLevels
from jaxrel.simulation.features.dates import Dates
from jaxrel.simulation.features.demand import Demand, Status
from jaxrel.simulation.features.jobs.bookings import Bookings
from jaxrel.simulation.features.jobs.charters import Charters
from jaxrel.simulation.features.jobs.crews import Crews
from jaxrel.simulation.features.parts import Parts
from jaxrel.simulation.features.repair import Repair
from jaxrel.simulation.features.spares import Spares
from jaxrel.simulation.features.speeds import Speeds
from jaxrel.simulation.features.triggers import Triggers
from jaxrel.simulation.features.visits.maintenance import Maintenance
from jaxrel.simulation.options import Options
from jaxrel.simulation.primitives import rows
from jaxrel.simulation.primitives.clocks import UNSET, Slots
from jaxrel.simulation.primitives.distributions import Distributions
from jaxrel.simulation.primitives.layout import Layout, barrier
from jaxrel.simulation.primitives.lookups import lookup
from jaxrel.simulation.primitives.network import FULL
from jaxrel.simulation.primitives.rows import NO_ROW, NOWHERE, Index, Mask, Ticks
from jaxrel.simulation.primitives.sampler import DRAW_COUNTS, SCORE, Purpose, Sampler, Streams
from jaxrel.simulation.primitives.state import Plant, opened, together, when
from jaxrel.simulation.primitives.step import Event, Step
from jaxrel.simulation.primitives.structure import BitLevels
from jaxrel.simulation.primitives.tables import Tables
from jaxrel.simulation.recorders.availability import Availability, FirstFailure, WeightedAvailability
from jaxrel.simulation.recorders.base import Observation, Recorder, Results
from jaxrel.simulation.recorders.causes import Causes, cause_names
from jaxrel.simulation.recorders.controls import Controls
from jaxrel.simulation.recorders.costs import Costs
from jaxrel.simulation.recorders.crew_hours import CrewHours
from jaxrel.simulation.recorders.curves import Curves
from jaxrel.simulation.recorders.hazards import Excess
from jaxrel.simulation.recorders.importance import Importance
from jaxrel.simulation.recorders.latest import Latest
from jaxrel.simulation.recorders.losses import Losses
from jaxrel.simulation.recorders.parts_down import PartsDown
from jaxrel.simulation.recorders.reliability_index import IndexRecord, ReliabilityIndex
from jaxrel.simulation.recorders.skipped_visits import SkippedVisits

# In vectors these fields of an event are worked out in one loop. With many more, XLA would not vectorise it.
_STARTS = "starts_life", "starts_delay", "starts_repair", "starts_visit", "end_of_visit"
_MUCH_USED = "part", "fails", "is_visit", *_STARTS, "repair_cost", "maintenance_cost", "inspection_cost"


class Story(NamedTuple):
    key: UInt64[Array, " stories"]
    events: Ticks  # So far.
    now: Ticks
    next: Ticks  # The least of all clocks.
    halt: Ticks | None  # It goes no further for now.


class State(NamedTuple):
    """The state of a block of stories. The last axis of an array runs over them."""

    story: Story
    plant: Plant
    status: Status
    bias: BiasState | None
    records: tuple[object, ...]  # One for each recorder.
    index_record: IndexRecord | None


class _Passed(NamedTuple):
    """What held in the time that has passed since the last event."""

    cost_rates: dict[str, Array]
    excess: Excess | None


class Kernel:
    """A kernel is built once on the host. Its public methods are pure JAX functions."""

    def __init__(self, system: System, options: Options) -> None:
        self.system, self.options, self.slots, self.table = system, options, Slots(), Distributions()
        self.in_vectors = in_vectors = vectors.can_take(system, options)
        self.layout = Layout.WIDE if options.is_wide else Layout.VECTOR if in_vectors else Layout.SCALAR
        self.conditions = Conditions(system)
        self.speeds = Speeds(self.conditions)
        # Clocks that run out together, at one priority, go in this order.
        self.parts = Parts(system, self.slots, self.table, self.speeds, in_vectors, options.reads_ages)
        self.spares = Spares(system, self.slots, self.table)
        self.common_causes = CommonCauses(self.parts, self.conditions, self.slots)
        self.repair, streams = Repair(self.parts, self.spares), Streams(system)
        self.crews = Crews(self.parts, self.conditions, options.crew_hours)
        self.charters = Charters(self.crews, self.slots, streams)
        self.maintenance = Maintenance(
            self.repair, self.charters, self.conditions, self.slots, in_vectors, options.reads_ages
        )
        self.dispatch = self.maintenance.dispatch
        self.conditionals = Conditionals(self.parts, self.slots, streams)
        self.demand = Demand(system, options, self.slots, self.maintenance.has_outages)
        self.bookings, self.triggers = Bookings(self.crews), Triggers(self.parts, self.conditions)
        self.biasing = Biasing(self.parts, self.common_causes)
        self.index = ReliabilityIndex(self.parts, options.points, self.layout)
        if self.speeds.members:
            self.speeds.build()
        if not in_vectors:
            NetworkLevels.make_nodes(self.conditions)
        self.dates = Dates(self.conditions, self.slots)
        self.controls = Controls(self.parts, self.bookings, in_vectors, options.steady) if options.controls else None
        self.recorders, self.streams = self._recorders(), streams.keys()
        self.part_of_slot, self.causes = np.array([*self.slots.parts, NO_ROW], np.int32), cause_names(system)
        self.cause_of_slot = np.where(self.part_of_slot >= 0, self.part_of_slot, self.causes.index("(demand)"))
        self.cause_of_slot[self.maintenance.schedule.slots] = self.parts.count + self.maintenance.policy

    def _recorders(self) -> list[Recorder]:
        system, options = self.system, self.options
        if options.is_watched:
            return [Latest()]
        if options.until_failure or options.biased:
            return [FirstFailure() if options.until_failure else WeightedAvailability(self.demand)]
        recorders: list[Recorder] = [Availability(self.demand)]
        recorders += [PartsDown(self.parts)] if options.steady else []
        if system.has_costs:
            recorders.append(Costs(self.parts, self.maintenance.rounds, options.breakdown))
        recorders += [self.controls] if self.controls else []
        recorders += [Causes(system)] if options.breakdown else []
        recorders += [CrewHours(self.charters)] if options.crew_hours and system.crews else []
        recorders += [Losses(self.parts, self.conditions, self.demand, self.in_vectors)] if options.losses else []
        # In vectors the count costs every step something, so there it goes with the other breakdowns.
        if self.maintenance.can_skip.any() and (options.breakdown or not (self.in_vectors or options.paired)):
            recorders.append(SkippedVisits(self.maintenance))
        recorders += [Importance(self.parts, options.importance)] if options.importance else []
        return recorders + ([Curves(self.demand, options.points, self.layout)] if options.points else [])

    def completed(self, tables: Tables) -> Tables:
        """Adds what only this kernel's options need, so that no step has to work it out."""
        if self.controls:
            return tables._replace(controls=self.controls.table(tables))
        return tables._replace(times_away=self.biasing.times_away(tables)) if self.options.biased else tables

    def next_event(self, tables: Tables, story: Story) -> Step:
        """Returns the step to each story's next event. Events at a halt come before it, but none comes at the end."""
        clocks, halt = tables.clocks, tables.clocks.end if story.halt is None else story.halt
        time = clocks.time(story.next)
        now, live = jnp.minimum(time, halt), time < jnp.minimum(halt + 1, clocks.end)
        draw = Sampler(self.table, self.streams, tables, story.key, story.events, now)
        slot, priority = clocks.slot(story.next), clocks.priority(story.next)
        return Step(tables, draw, story.now, now, live, slot, priority, len(self.slots.parts))

    def _of_slot(self, table: np.ndarray, step: Step) -> Index:
        return step.slot if step.slots == self.parts.count else barrier(lookup(table, step.slot))

    def start(self, tables: Tables, key: UInt64[Array, " stories"], counts: Mask) -> State:
        """Returns stories at their start. Those that do not count are over at once."""
        date = random_start.date(tables, key)
        story = Story(key, jnp.zeros(len(key), jnp.int64), date, tables.clocks.at(date, 0, 0), None)
        step = self.next_event(tables, story)._replace(live=counts)
        with opened({}) as plant:
            self._start_plant(step)
            bias = self.biasing.start(step) if self.options.biased else None
            index = self.index.start(step) if self.options.with_index else None
            records = tuple(recorder.start(step) for recorder in self.recorders)
            state = State(story, plant, self.demand.start(step), bias, records, index)
            cause = jnp.int32(self.causes.index("(start)"))
            event = Event(jnp.full(step.lanes, NO_ROW, jnp.int32))
            state = self._advance(step, self._record(step, state, event, cause, _Passed(self._cost_rates(), None)))
        now, first = jnp.where(counts, step.now, tables.clocks.end), jnp.where(counts, state.story.next, UNSET)
        halt = now if self.options.steady else None if index is None else self.index.halt(step, index)
        return state._replace(story=state.story._replace(now=now, next=first, halt=halt))

    def _start_plant(self, step: Step) -> None:
        if self.options.paired:
            DRAW_COUNTS.start(rows.filled(len(self.streams) * len(Purpose), step.lanes, 0, jnp.int32))
        if self.options.scores:
            SCORE.start(rows.filled(len(step.tables.scored()), step.lanes, 0, float))
        states, positions = steady_start.first_states(step, self.parts)
        if not self.in_vectors:  # Or XLA would work out the trees and the network of a new plant while it compiles.
            states, positions = barrier((states, positions))
        phases = random_start.phases(step, self.system)
        first = self.parts.start(step, states, phases)
        clocks, waits = first.in_real_time, NOWHERE
        in_own_time = [first.in_own_time]  # In the order in which the features added their members.
        self.repair.start()
        if self.crews.crews and self.in_vectors:
            self.bookings.start(step)
        elif self.crews.crews:
            clocks, waits = self.crews.start(step, clocks, positions)
        if self.charters.slots:
            self.charters.start(step)
        if self.dispatch.is_used:
            self.dispatch.start(step)
        of_visits = []
        if self.system.visits:
            of_queue = self.maintenance.start(step, any(isinstance(each, SkippedVisits) for each in self.recorders))
            clocks, age_clocks = self.maintenance.schedule.start(step, clocks, phases)
            of_visits = [age_clocks, *of_queue]
        if self.spares.pools:
            self.spares.start(step)
        in_own_time += [self.common_causes.start(step)] if self.system.common_causes else []
        in_own_time += of_visits + ([self.conditionals.start(step, states)] if self.conditionals.slots else [])
        if not self.in_vectors:
            dates = self.dates.start(step) if self.dates.slots else None
            self.conditions.start(step.lanes, self._first_inputs(states, waits), dates)
        if self.speeds.members:
            self.speeds.start(step, jnp.concatenate(in_own_time))
        if self.crews.crews and self.options.crew_hours:
            self.crews.start_counting(step)
        if self.maintenance.opportunities.are_used:
            self.maintenance.opportunities.onsets.start(step.lanes)
        self.parts.start_clocks(step, first._replace(in_real_time=clocks))
        if self.triggers.triggers:
            self.triggers.start(step)
        if self.controls:
            self.controls.start_plant(step, first._replace(in_real_time=clocks))

    def _first_inputs(self, states: Array, waits: Mask) -> dict[str, Array]:
        parts, places = self.parts, rows.column(self.parts.count) * self.parts.states + states
        failed = lookup(parts.is_failed, places)
        by_part = {"down": failed, "in repair": failed & ~waits, "state": states * self._state_numbers[:, None]}
        inputs = {
            kind: rows.grouped(each, parts.components, False).max(1)[parts.component] for kind, each in by_part.items()
        }
        return inputs | ({"level": lookup(_whole(parts.levels), places)} if parts.is_markov else {})

    @property
    def _state_numbers(self) -> np.ndarray:
        """What each part's state is multiplied by to give its component's: a mode's number, from 1."""
        return self.maintenance.mode_number + 1

    def _inputs(self, part: Index) -> dict[str, Array]:
        """Returns what the network reads of the event's component. The part is its failed mode, if it has one."""
        parts, is_visited, state = self.parts, self.parts.is_visited(part), self.parts.state_of(part)
        inputs = {"down": parts.failed[part] | is_visited, "undetected": self.repair.undetected[part]}
        inputs["state"] = state * lookup(self._state_numbers, part)
        if parts.is_markov:
            inputs["level"] = jnp.where(is_visited, 0, lookup(_whole(parts.levels), part * parts.states + state))
        return inputs

    def step(self, tables: Tables, state: State) -> State:
        """Takes each story through its next event."""
        step = self.next_event(tables, state.story)
        with opened(state.plant) as plant:
            event = Event(self._of_slot(self.part_of_slot, step))
            cost_rates = self._cost_rates()
            follow_hazards = self.controls.before_event(step, event.part) if self.controls else None
            if state.bias is not None:
                state = state._replace(bias=self.biasing.weigh(step, state.bias, event.part))
            event, has_moved = self._change_part(step, event)
            # The recorders wait for this loop too. If many were ready at once, XLA would hand some to other threads.
            fields, now = together(
                ({key: getattr(event, key) for key in _MUCH_USED}, step.now), step.lanes, state.plant
            )
            event, step = event._replace(**fields), step._replace(now=now)
            self._set_clocks(step, event)
            if self.conditionals.slots:
                self.conditionals.restart(step, event, has_moved)
            self._affect_others(step, event)
            passed = _Passed(cost_rates, follow_hazards(step, event) if follow_hazards else None)
            state = self._record(step, state._replace(plant=plant), event, self._cause(step, event), passed)
        # The time is read again behind a barrier. So it changes once all have read the old one, and needs no copy.
        state = barrier(state)
        with opened(state.plant) as plant:
            return self._advance(
                self.next_event(tables, state.story)._replace(draw=step.draw), state._replace(plant=plant)
            )

    def _change_part(self, step: Step, event: Event) -> tuple[Event, Mask]:
        """Does what the clock that ran out calls for. Also returns where the event's part made a transition."""
        parts, maintenance, is_own = self.parts, self.maintenance, step.is_in(self.parts.slots)
        ends_visit, ends_delay = is_own & parts.is_visited(event.part), is_own & self.repair.delayed[event.part]
        is_transition = (is_own & ~ends_visit & ~ends_delay) | step.is_in(parts.recovery_slots)
        is_transition |= step.is_in(self.conditionals.slots)
        event = when(is_transition, lambda: parts.transition(step, event, self.conditionals.target(step)), event)
        event = when(step.is_in(self.charters.slots), lambda: self.charters.handle(step, event), event)
        event = when(step.is_in(self.dispatch.slots), lambda: self.dispatch.handle(step, event), event)
        event = when(step.is_in(self.spares.slots), lambda: self.spares.deliver(step, event), event)
        event = when(step.is_in(maintenance.slots), lambda: maintenance.handle(step, event), event)
        if maintenance.has_outages:
            event = when(ends_visit, lambda: maintenance.end_outage(event), event)
        if self.repair.delayed.exists:
            event = event._replace(ends_delay=ends_delay)
        needs_repair = event.fails | event.detected | event.gets_spare | event.ends_delay
        return when(needs_repair, lambda: self.repair.prepare(step, event), event), is_transition

    def _set_clocks(self, step: Step, event: Event) -> None:
        """Times the part's next event."""
        if self.in_vectors:
            clock = self.parts.draw(step, event)
            clock = self.bookings.book(step, event, clock) if self.crews.crews else clock
            if self.maintenance.schedule.ends_lives:
                clock = self.maintenance.schedule.earlier_of_failure_and_visit(step, event, clock)
        else:
            clock = when(event.is_timed, lambda: self.parts.draw(step, event), jnp.full(step.lanes, UNSET))
            if self.crews.crews:
                needs_crew = event.starts_repair & (lookup(self.crews.team, event.part) >= 0)
                clock = when(needs_crew, lambda: self.crews.begin_repair(step, event, clock), clock)
        self.parts.set_clock(step, event, clock)

    def _affect_others(self, step: Step, event: Event) -> None:
        """Passes the event on to what depends on its part. In vectors nothing does."""
        if self.in_vectors:
            return
        maintenance = self.maintenance
        maintenance.follow_part(step, event)
        if self.conditionals.slots or self.triggers.triggers:
            in_repair = {"in repair": event.is_ready & ~self.crews.waits(event.part)}
            when(event.is_ready | event.repaired, lambda: self.conditions.set_inputs(event.part, in_repair))
        self._free_crews(step, event)
        when(step.live & (event.part >= 0), lambda: self.conditions.set_inputs(event.part, self._inputs(event.part)))
        when(step.is_in(self.dates.slots), lambda: self.dates.advance(step))
        self.conditions.pass_on(step, event.part)
        when(step.is_in(self.common_causes.slots), lambda: self.common_causes.strike(step))
        if self.triggers.triggers:
            self.triggers.fire(step, event)
        if maintenance.opportunities.are_used:
            when(step.live & self.parts.is_settled(), lambda: maintenance.opportunities.take(step))

    def _free_crews(self, step: Step, event: Event) -> None:
        """Frees the team whose job has ended, and has its group or the event's choose when a job may start."""
        crews, dispatch, group = self.crews, self.dispatch, event.group
        if crews.crews:
            own_team = lookup(crews.team, event.part)
            team = jnp.where(event.repaired, own_team, event.team)
            when(team >= 0, lambda: crews.release(step, event._replace(team=team)))
            changes_queue = event.repaired | (event.is_ready & ~lookup(crews.is_simple, own_team))
            group = jnp.where(changes_queue & (own_team >= 0), lookup(crews.group, own_team), group)
        if dispatch.chooses_repairs.any():
            has_chosen = step.is_in(dispatch.slots) & (group == event.group)
            is_due = (group >= 0) & dispatch.has_choice(group) & ~has_chosen
            dispatch.call_at(step, group, step.now, is_due)
            group = jnp.where(is_due, NO_ROW, group)
        if self.maintenance.queue.is_used:
            when(group >= 0, lambda: self.maintenance.queue.call(step, group))
            # A visit that finds a failure has the repair's crews choose, and its own go on to their next visit.
            if dispatch.chooses_repairs.any():
                is_other = event.is_ready & (event.group >= 0)
                when(is_other, lambda: dispatch.call_at(step, event.group, step.now))

    def _cause(self, step: Step, event: Event) -> Index:
        """Returns the cause of a shortfall that this step begins."""
        cause = self._of_slot(self.cause_of_slot.astype(np.int32), step)
        if self.in_vectors or not self.system.visits:
            return cause
        visit = jnp.maximum(event.visit, event.ended_visit)
        return jnp.where(visit >= 0, self.parts.count + lookup(self.maintenance.policy, visit), cause)

    def _cost_rates(self) -> dict[str, Array]:
        rates = {"stock": self.spares.holding_cost.value / HOURS_A_YEAR} if self.spares.pools else {}
        return rates | ({"crews": self.charters.cost_rate.value} if self.charters.slots else {})

    def _levels(self) -> Levels:
        if not self.in_vectors:
            return NetworkLevels(self.conditions)
        return BitLevels(self.system, self.parts.down(), self.parts.state.value if self.parts.is_markov else None)

    def _record(self, step: Step, state: State, event: Event, cause: Index, passed: _Passed) -> State:
        """Judges the system once no forced transition is left, and records the step."""
        before, by_visit = state.status, event.is_visit if self.maintenance.has_outages else NOWHERE
        cause, by_visit = self.triggers.behind_latch(event, cause, by_visit)
        # A visit may begin a shortfall before what it forces has settled, but may not end one.
        is_judged = step.live & (self.parts.is_settled() | (by_visit & ~before.is_short))
        levels = self._levels()
        status, fails, cause = self.demand.judge(step, before, levels, is_judged, by_visit, cause)
        weight = None if state.bias is None else state.bias.weight
        flows = self.demand.flows(step, before, status)
        seen = Observation(before, status, flows, passed.cost_rates, levels, event, fails, cause, weight, passed.excess)
        recorded = zip(self.recorders, state.records, strict=True)
        return state._replace(
            status=status, records=tuple(each.record(step, so_far, seen) for each, so_far in recorded)
        )

    def _advance(self, step: Step, state: State) -> State:
        """Moves the stories on to the step's time, and finds their next events."""
        story, status, bias = state.story, state.status, state.bias
        # How many steps of an output are events depends on the measures, and must not change the draws.
        counts = step.live & ~step.is_in(self.demand.slots) if self.system.has_outputs else step.live
        events, now, plant = barrier((story.events + counts, step.now, dict(state.plant)))
        with opened(plant) as plant:
            first = rows.least_of(self._earliest_clocks(status))
            if bias is not None:
                bias, first = self.biasing.race(step, bias, status.is_short, first)
        is_over = (now >= step.clocks.end) | (self.options.until_failure and status.first_failure != UNSET)
        story = story._replace(events=events, now=now, next=jnp.where(is_over, UNSET, first))
        return state._replace(story=story, plant=plant, bias=bias)

    def _earliest_clocks(self, status: Status) -> list[Ticks]:
        clocks = self.parts.earliest() + self.maintenance.earliest()
        clocks += [self.speeds.earliest()] if self.speeds.members else []
        clocks += [self.dispatch.calls.earliest()] if self.dispatch.is_used else []
        clocks += [self.charters.clocks.earliest()] if self.charters.slots else []
        clocks += [self.dates.clock.value] if self.dates.slots else []
        clocks += [self.spares.orders.earliest()] if self.spares.pools else []
        clocks += [self.common_causes.shocks.earliest()] if self.system.common_causes else []
        return clocks + ([] if status.clock is None else [status.clock[0]])

    def observe_index(self, tables: Tables, state: State) -> State:
        """Lets the stories that have reached their halt go on to the next."""
        story, record = state.story, state.index_record
        if record is None or story.halt is None:
            return state
        step = self.next_event(tables, story)
        with opened(state.plant):
            record = self.index.observe(step, record, story.halt)
        return state._replace(story=story._replace(halt=self.index.halt(step, record)), index_record=record)

    def _at_rest(self, tables: Tables, state: State) -> Step:
        """Returns a step at the time that the stories have reached."""
        return self.next_event(tables, state.story)._replace(now=state.story.now)

    def restart(self, tables: Tables, state: State, halt: Ticks) -> State:
        """Lets the stories go on from where they are up to `halt`, with nothing recorded yet."""
        step, recorded = self._at_rest(tables, state), zip(self.recorders, state.records, strict=True)
        with opened(state.plant):
            records = tuple(each.restart(step, so_far) for each, so_far in recorded)
        return state._replace(story=state.story._replace(halt=halt), records=records)

    def results(self, tables: Tables, state: State) -> Results:
        step, recorded = self._at_rest(tables, state), zip(self.recorders, state.records, strict=True)
        with opened(state.plant):
            results = [recorder.results(step, record, state.status) for recorder, record in recorded]
        results += [] if state.index_record is None else [self.index.results(state.index_record)]
        return Results(*(dict(ChainMap(*mappings)) for mappings in zip(*results, strict=True)))


def _whole(levels: np.ndarray) -> np.ndarray:
    return np.round(levels * FULL).astype(np.int64)


@functools.lru_cache(maxsize=32)
def kernel_of(system: System, options: Options | None = None) -> Kernel:
    return Kernel(system, options or Options())
