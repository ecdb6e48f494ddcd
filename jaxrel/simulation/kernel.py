"""The features and recorders of a system, and the step that takes each story to its next event."""

import functools
from collections import ChainMap
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, UInt64

from jaxrel.model.system import System
from jaxrel.simulation.features import random_start, steady_start
from jaxrel.simulation.features.biasing import Biasing, BiasState
from jaxrel.simulation.features.bookings import Bookings, Diary
from jaxrel.simulation.features.common_cause import CommonCauses, CommonCauseState
from jaxrel.simulation.features.crews import Crews, CrewState
from jaxrel.simulation.features.demand import Demand, Status
from jaxrel.simulation.features.parts import Parts, PartState
from jaxrel.simulation.features.repair import Repair, RepairState
from jaxrel.simulation.features.spares import Spares, SpareState
from jaxrel.simulation.features.standby import Standby, StandbyState
from jaxrel.simulation.features.visits.maintenance import Maintenance, MaintenanceState
from jaxrel.simulation.features.visits.queue import Call
from jaxrel.simulation.options import Options
from jaxrel.simulation.primitives import rows, tournament
from jaxrel.simulation.primitives.clocks import UNSET, Slots
from jaxrel.simulation.primitives.distributions import Distributions
from jaxrel.simulation.primitives.fusion import barrier, together
from jaxrel.simulation.primitives.lookups import lookup
from jaxrel.simulation.primitives.rows import NO_ROW, NOWHERE, Index, Mask, Rows, Ticks
from jaxrel.simulation.primitives.sampler import Draws, Purpose, Sampler, stream_keys
from jaxrel.simulation.primitives.step import Event, Step
from jaxrel.simulation.primitives.structure import BitLevels
from jaxrel.simulation.primitives.tables import Tables
from jaxrel.simulation.recorders.availability import Availability, FirstFailure, WeightedAvailability
from jaxrel.simulation.recorders.base import Observation, Recorder, Results
from jaxrel.simulation.recorders.causes import Causes, cause_names
from jaxrel.simulation.recorders.costs import Costs
from jaxrel.simulation.recorders.crew_hours import CrewHours
from jaxrel.simulation.recorders.curves import Curves
from jaxrel.simulation.recorders.importance import Importance
from jaxrel.simulation.recorders.latest import Latest
from jaxrel.simulation.recorders.parts_down import PartsDown
from jaxrel.simulation.recorders.reliability_index import IndexRecord, ReliabilityIndex


class Story(NamedTuple):
    key: UInt64[Array, " stories"]
    events: Ticks  # So far.
    now: Ticks
    next: Ticks  # The least of all clocks.
    halt: Ticks | None  # It goes no further for now.
    draws: Draws


class Plant(NamedTuple):
    """What the model has no use for is None, and costs nothing."""

    parts: PartState
    repair: RepairState
    spares: SpareState | None
    crews: CrewState | None
    diary: Diary | None  # In place of `crews`, where their repairs can be booked.
    maintenance: MaintenanceState | None
    common_causes: CommonCauseState | None
    standby: StandbyState | None


class State(NamedTuple):
    """Of a block of stories. The last axis of an array runs over them."""

    story: Story
    plant: Plant
    status: Status
    bias: BiasState | None
    records: tuple[object, ...]  # One for each recorder.
    index_record: IndexRecord | None


class Kernel:
    """Built once on the host. Its methods are pure JAX functions."""

    def __init__(self, system: System, options: Options) -> None:
        self.system, self.options, self.slots, self.table = system, options, Slots(), Distributions()
        # Clocks that run out together, at one priority, go in this order.
        self.parts = Parts(system, self.slots, self.table, with_ages=options.biased or options.with_index)
        self.spares = Spares(system, self.slots, self.table)
        self.common_causes = CommonCauses(system, self.slots, self.table)
        self.crews = Crews(system, follows_all=options.crew_hours)
        self.bookings = Bookings(self.crews, reads_repairs=options.biased)
        self.maintenance = Maintenance(self.parts, self.crews, self.slots, options.biased or options.with_index)
        self.demand = Demand(system, options, self.slots, self.maintenance.has_outages)
        self.repair, self.standby = Repair(self.parts), Standby(self.parts)
        self.biasing, self.index = Biasing(self.parts, self.common_causes), ReliabilityIndex(self.parts, options.points)
        self.recorders, self.streams = self._recorders(), stream_keys(system)
        self.part_of_slot, self.causes = np.array([*self.slots.parts, NO_ROW], np.int32), cause_names(system)
        self.cause_of_slot = np.where(self.part_of_slot >= 0, self.part_of_slot, self.causes.index("(demand)"))
        self.cause_of_slot[self.maintenance.schedule.slots] = self.parts.count + self.maintenance.policy

    def _recorders(self) -> list[Recorder]:
        if self.options.is_watched:
            return [Latest()]
        if self.options.until_failure or self.options.biased:
            return [FirstFailure() if self.options.until_failure else WeightedAvailability(self.demand)]
        recorders: list[Recorder] = [Availability(self.demand)]
        recorders += [PartsDown()] if self.options.steady else []
        has_rounds = self.maintenance.schedule.rounds.are_used
        recorders += [Costs(self.system, self.options.breakdown, has_rounds)] if self.system.has_costs else []
        recorders += [Causes(self.system)] if self.options.breakdown else []
        recorders += [CrewHours(self.crews)] if self.options.crew_hours and self.system.crews else []
        recorders += [Importance(self.system, self.options.importance)] if self.options.importance else []
        return recorders + ([Curves(self.demand, self.options.points)] if self.options.points else [])

    def next_event(self, tables: Tables, story: Story) -> Step:
        """Events at a halt come before it, but none comes at the end."""
        clocks, halt = tables.clocks, tables.clocks.end if story.halt is None else story.halt
        time = clocks.time(story.next)
        now, live = jnp.minimum(time, halt), time < jnp.minimum(halt + 1, clocks.end)
        draw = Sampler(self.table, self.streams, tables, story.key, story.events, now, story.draws)
        slot, priority = clocks.slot(story.next), clocks.priority(story.next)
        return Step(tables, draw, story.now, now, live, slot, priority, len(self.slots.parts))

    def _of_slot(self, table: np.ndarray, step: Step) -> Index:
        return step.slot if step.slots == self.parts.count else barrier(lookup(table, step.slot))

    def levels(self, parts: PartState, maintenance: MaintenanceState | None) -> BitLevels:
        outages = None if maintenance is None else maintenance.on_planned_outage
        return BitLevels(self.system, parts.failed if outages is None else parts.failed | outages, parts.state)

    def start(self, tables: Tables, key: UInt64[Array, " stories"], counts: Mask) -> State:
        """Stories that do not count are over at once."""
        zero, options = jnp.zeros(len(key), jnp.int64), self.options
        drawn = rows.filled(len(self.streams) * len(Purpose), len(key), 0, jnp.int32) if options.paired else None
        score = rows.filled(len(tables.scored()), len(key), 0, float) if options.scores else None
        date = random_start.date(tables, key)
        story = Story(key, zero, date, tables.clocks.at(date, 0, 0), None, Draws(drawn, score))
        step = self.next_event(tables, story)._replace(live=counts)
        states, positions = steady_start.first_states(step, self.parts)
        phases = random_start.phases(step, self.system)
        parts, crews, diary = self.parts.start(step, states, phases), None, None
        if self.bookings.are_used:
            diary = self.bookings.start(step)
        elif self.crews.crews:
            crews, parts = self.crews.start(step, parts, positions)
        repair, (maintenance, parts) = self.repair.start(parts), self.maintenance.start(step, parts, phases)
        levels = self.levels(parts, maintenance)
        spares = self.spares.start(step)
        causes = self.common_causes.start(step)
        standby = self.standby.start(step, levels)
        plant = self._follow_use(step, Plant(parts, repair, spares, crews, diary, maintenance, causes, standby), levels)
        if self._has_tournament(plant):
            groups, earliest = tournament.start(plant.parts.clock)
            plant = plant._replace(parts=plant.parts._replace(clock=earliest, groups=groups))
        bias = self.biasing.start(step) if options.biased else None
        index = self.index.start(step) if options.with_index else None
        records = tuple(recorder.start(step) for recorder in self.recorders)
        state = State(story, plant, self.demand.start(step), bias, records, index)
        state = self._record(step, state, plant, Event(step.slot), levels, jnp.int32(self.causes.index("(start)")))
        state = self._advance(step, state)
        now, first = jnp.where(counts, step.now, tables.clocks.end), jnp.where(counts, state.story.next, UNSET)
        halt = now if options.steady else None if index is None else self.index.halt(step, index)
        return state._replace(story=state.story._replace(now=now, next=first, halt=halt))

    def _has_tournament(self, plant: Plant) -> bool:
        """It needs every step to set one part's clock, and to read none."""
        parts, maintenance = self.parts, self.maintenance
        has_others = plant.crews is not None or plant.parts.pending is not None or plant.repair.delayed is not None
        reads = self.options.biased or parts.dependent or (maintenance.has_outages and maintenance.schedule.can_overlap)
        return parts.count >= tournament.FEWEST_CLOCKS and not (has_others or reads)

    def step(self, tables: Tables, state: State) -> State:
        """Handlers draw in the order in which they are called, so another order would give a seed other stories."""
        step = self.next_event(tables, state.story)
        parts, repair, spares, crews, diary, maintenance, causes, standby = state.plant
        part, gets_spare, has_spare = self._of_slot(self.part_of_slot, step), NOWHERE, ~NOWHERE
        if state.bias is not None:
            state = state._replace(bias=self.biasing.weigh(step, state.bias, parts, part))

        # What the event does to its own part.
        if spares is not None:
            spares, part, gets_spare = self.spares.deliver(step, spares, part)
        call, is_out, visit_work = None, NOWHERE, None
        if maintenance is not None:
            maintenance, call, part = self.maintenance.call(step, maintenance, parts.failed, part)
            is_out = rows.flag(maintenance.on_planned_outage, part)
        parts, event = self.parts.transition(step, parts, part, was_held=is_out | rows.flag(repair.delayed, part))
        if maintenance is not None and call is not None:
            maintenance, parts, event, visit_work = self.maintenance.visit(
                step, maintenance, call, parts, event, repair.undetected
            )
        repair, event, shows = self.repair.detect(step, repair, event)
        repair, parts, event, delay_ends = self.repair.delay(step, repair, parts, event, shows)
        if spares is not None:
            spares, has_spare = self.spares.take(step, spares, part, shows)
        is_ready = (shows | gets_spare | delay_ends) & has_spare & ~rows.flag(repair.delayed, part)
        if crews is not None:
            crews, parts, event = self.crews.dispatch(step, crews, parts, event, is_ready, visit_work)
        event = event._replace(starts_repair=event.starts_repair | is_ready)
        parts, repair, maintenance, event = together((parts, repair, maintenance, event), step.lanes)

        # When its next event is.
        parts, clock = self.parts.draw(step, parts, event)
        if crews is not None:
            clock = self.crews.timed(step, event, clock)
        if diary is not None:
            diary, clock = self.bookings.book(step, diary, event, clock)
        if maintenance is not None and self.maintenance.schedule.ends_lives:
            clock = self.maintenance.schedule.or_visit(step, event, clock)
        parts = self.parts.set_clock(parts, event, clock)
        if maintenance is not None and call is not None:
            maintenance = self.maintenance.reschedule(step, maintenance, call, parts, event, repair.undetected)

        # What it does to the others.
        levels, struck = self.levels(parts, maintenance), NOWHERE
        if causes is not None:
            causes, struck = self.common_causes.strike(step, causes, levels)
        if standby is not None:
            standby, parts, triggered = self.standby.trigger(step, standby, parts, levels, event.fails)
            struck |= triggered
        if parts.pending is not None:
            parts = self.parts.force(step, parts, struck, levels.down)
        plant = self._follow_use(step, Plant(parts, repair, spares, crews, diary, maintenance, causes, standby), levels)
        state = self._record(step, state, plant, event, levels, self._cause(step, call))
        # The time is read again behind a barrier. So it changes once all have read the old one, and needs no copy.
        state = barrier(state)
        return self._advance(self.next_event(tables, state.story)._replace(draw=step.draw), state)

    def _cause(self, step: Step, call: Call | None) -> Index:
        """Of a shortfall that this step begins."""
        cause = self._of_slot(self.cause_of_slot.astype(np.int32), step)
        if call is None or not self.maintenance.queue.is_used:
            return cause
        return jnp.where(call.is_made, self.parts.count + lookup(self.maintenance.policy, call.row), cause)

    def _follow_use(self, step: Step, plant: Plant, levels: BitLevels) -> Plant:
        """Ages and visits follow the use of their parts."""
        if (maintenance := plant.maintenance) is not None:
            undetected = plant.repair.undetected
            maintenance = self.maintenance.follow_use(step, maintenance, plant.parts, plant.crews, levels, undetected)
        return plant._replace(parts=self.standby.set_ageing_rates(step, plant.parts, levels), maintenance=maintenance)

    def _record(self, step: Step, state: State, plant: Plant, event: Event, levels: BitLevels, cause: Index) -> State:
        """Judges the system once no forced transition is left, and records the step."""
        before, bias, by_visit = state.status, state.bias, event.is_visit if self.maintenance.has_outages else NOWHERE
        is_judged = step.live if plant.parts.pending is None else step.live & ((plant.parts.pending == 0) | by_visit)
        status, fails, cause = self.demand.judge(step, before, levels, is_judged, by_visit, cause)
        unserved = self.demand.unserved(step, before)
        stock = None if state.plant.spares is None else state.plant.spares.stock
        weight = None if bias is None else bias.weight
        busy = None if state.plant.crews is None else state.plant.crews.busy
        busy = busy if state.plant.diary is None else self.bookings.busy(step.clocks, state.plant.diary, step.since)
        seen = Observation(before, status, unserved, stock, busy, event, fails, cause, weight, levels)
        records = tuple(
            each.record(step, so_far, seen) for each, so_far in zip(self.recorders, state.records, strict=True)
        )
        return State(state.story, plant, status, bias, records, state.index_record)

    def _advance(self, step: Step, state: State) -> State:
        """Moves the stories on to the step's time, and finds their next events."""
        (story, plant, status, bias, *_), clocks = state, step.clocks
        # How many steps of an output are events depends on the measures, and must not change the draws.
        counts = step.live & ~step.is_in(self.demand.slots) if self.system.has_outputs else step.live
        events, now, plant = barrier((story.events + counts, step.now, plant))
        first = functools.reduce(jnp.minimum, map(rows.least, self._clocks(plant, status)))
        if bias is not None:
            bias, first = self.biasing.race(step, bias, plant.parts, status.is_short, first)
        is_over = (now >= clocks.end) | (self.options.until_failure and status.first_failure != UNSET)
        story = story._replace(events=events, now=now, next=jnp.where(is_over, UNSET, first), draws=step.draw.draws)
        return state._replace(story=story, plant=plant, bias=bias)

    def _clocks(self, plant: Plant, status: Status) -> list[Rows]:
        spares, causes, maintenance = plant.spares, plant.common_causes, plant.maintenance
        clocks = [plant.parts.clock, plant.parts.recovery, spares and spares.orders, causes and causes.shocks]
        clocks += self.maintenance.schedule.clocks(maintenance.schedule) if maintenance else []
        clocks += [queue.ends, queue.calls] if (queue := maintenance and maintenance.queue) else []
        return [each for each in (*clocks, status.clock) if each is not None]

    def observe_index(self, tables: Tables, state: State) -> State:
        """Lets the stories that have reached their halt go on to the next."""
        story, (parts, *_), record = state.story, state.plant, state.index_record
        if record is None or story.halt is None or parts.ages is None:
            return state
        step, down = self.next_event(tables, story), self.levels(parts, state.plant.maintenance).down
        record = self.index.observe(step, record, story.halt, parts.ages, down)
        return state._replace(story=story._replace(halt=self.index.halt(step, record)), index_record=record)

    def restart(self, tables: Tables, state: State, halt: Ticks) -> State:
        """The stories go on from where they are up to `halt`, with nothing recorded yet."""
        step = self.next_event(tables, state.story)
        records = tuple(each.restart(step, so_far) for each, so_far in zip(self.recorders, state.records, strict=True))
        return state._replace(story=state.story._replace(halt=halt), records=records)

    def results(self, tables: Tables, state: State) -> Results:
        step = self.next_event(tables, state.story)
        recorded = zip(self.recorders, state.records, strict=True)
        results = [recorder.results(step, record, state.status) for recorder, record in recorded]
        results += [] if state.index_record is None else [self.index.results(state.index_record)]
        return Results(*(dict(ChainMap(*mappings)) for mappings in zip(*results, strict=True)))


@functools.lru_cache(maxsize=32)
def kernel_of(system: System, options: Options | None = None) -> Kernel:
    return Kernel(system, options or Options())
