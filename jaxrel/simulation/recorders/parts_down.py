"""The mean number of parts that are down. Every story shows it, so it tells whether the stories have settled."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxrel.simulation.features.demand import Status
from jaxrel.simulation.features.parts import Parts
from jaxrel.simulation.primitives.rows import Amount, Index, as_float
from jaxrel.simulation.primitives.step import Step
from jaxrel.simulation.recorders.base import Observation, Recorder, Results, window_ticks


class TimeDown(NamedTuple):
    parts: Index  # That are down now.
    ticks: Amount  # Summed over the parts.


class PartsDown(Recorder[TimeDown]):
    def __init__(self, parts: Parts) -> None:
        self.parts = parts

    def start(self, step: Step) -> TimeDown:
        return TimeDown(lax.population_count(self.parts.down()).sum(0, jnp.int32), jnp.zeros(step.lanes))

    def record(self, step: Step, record: TimeDown, seen: Observation) -> TimeDown:
        event = seen.event
        change = jnp.int32(event.fails | event.goes_out) - jnp.int32(event.repaired | event.comes_back)
        return TimeDown(record.parts + change, record.ticks + record.parts * as_float(step.now - step.since))

    def results(self, step: Step, record: TimeDown, status: Status) -> Results:
        return Results({"mean.parts_down": record.ticks / window_ticks(step)})
