"""The mean number of parts that are down. Every story shows it, so it tells whether the stories have settled."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxrel.simulation.features.demand import Status
from jaxrel.simulation.primitives.rows import Ticks
from jaxrel.simulation.primitives.step import Step
from jaxrel.simulation.recorders.base import Observation, Recorder, Results, window_ticks


class TimeDown(NamedTuple):
    parts: Ticks  # That are down now.
    ticks: Ticks  # Summed over the parts.


class PartsDown(Recorder[TimeDown]):
    def start(self, step: Step) -> TimeDown:
        zero = jnp.zeros(step.lanes, jnp.int64)
        return TimeDown(zero, zero)

    def restart(self, step: Step, record: TimeDown) -> TimeDown:
        return self.start(step)._replace(parts=record.parts)

    def record(self, step: Step, record: TimeDown, seen: Observation) -> TimeDown:
        parts = lax.population_count(seen.levels.down).sum(0).astype(jnp.int64)
        return TimeDown(parts, record.ticks + record.parts * (step.now - step.since))

    def results(self, step: Step, record: TimeDown, status: Status) -> Results:
        return Results({"mean.parts_down": record.ticks / window_ticks(step)})
