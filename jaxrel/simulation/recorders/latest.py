"""What the latest step did, for a log of one story."""

from typing import NamedTuple

import jax.numpy as jnp

from jaxrel.simulation.features.demand import Status
from jaxrel.simulation.primitives.rows import Amount, Index, Mask
from jaxrel.simulation.primitives.step import Step
from jaxrel.simulation.recorders.base import Observation, Recorder, Results


class EventRecord(NamedTuple):
    live: Mask
    slot: Index
    priority: Index
    part: Index
    is_visit: Mask
    is_renewal: Mask
    fails_system: Mask
    cost: Amount
    visit: Index  # The row of `System.visits` that falls due or is made.
    starts_visit: Mask


class Latest(Recorder[EventRecord]):
    def start(self, step: Step) -> EventRecord:
        no, zero = jnp.zeros(step.lanes, bool), jnp.zeros(step.lanes, jnp.int32)
        return EventRecord(no, zero, zero, zero, no, no, no, jnp.zeros(step.lanes), zero - 1, no)

    def record(self, step: Step, record: EventRecord, seen: Observation) -> EventRecord:
        event = seen.event
        cost = sum(event.costs.values())
        fields = step.live, step.slot, step.priority, event.part, event.is_visit, event.is_renewal, seen.fails, cost
        values = *fields, event.visit, event.starts_visit
        return EventRecord._make(jnp.full_like(old, new) for old, new in zip(record, values, strict=True))

    def results(self, step: Step, record: EventRecord, status: Status) -> Results:
        return Results()
