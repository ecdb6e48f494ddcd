"""The time short of demand, by what began it."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Int64

from jaxrel.model.system import System
from jaxrel.simulation.features.demand import Status
from jaxrel.simulation.primitives import rows
from jaxrel.simulation.primitives.rows import Index
from jaxrel.simulation.primitives.step import Step
from jaxrel.simulation.recorders.base import Observation, Recorder, Results, with_components


def cause_names(system: System) -> list[str]:
    policies = (f"maintenance.{policy.name}" for policy in system.policies)
    return [*(part.name for part in system.parts), *policies, "(demand)", "(start)"]


class Downtime(NamedTuple):
    cause: Index  # Of the latest shortfall.
    ticks: Int64[Array, "causes stories"]


class Causes(Recorder[Downtime]):
    def __init__(self, system: System) -> None:
        self.system, self.count = system, len(cause_names(system))

    def start(self, step: Step) -> Downtime:
        return Downtime(jnp.zeros(step.lanes, jnp.int32), rows.filled(self.count, step.lanes, 0))

    def restart(self, step: Step, record: Downtime) -> Downtime:
        return self.start(step)._replace(cause=record.cause)

    def record(self, step: Step, record: Downtime, seen: Observation) -> Downtime:
        ticks = rows.add(record.ticks, record.cause, jnp.where(seen.before.is_short, step.now - step.since, 0))
        return Downtime(jnp.where(seen.after.is_short & ~seen.before.is_short, seen.cause, record.cause), ticks)

    def results(self, step: Step, record: Downtime, status: Status) -> Results:
        return Results(breakdowns={"by cause": with_components(self.system, record.ticks) * (1 / step.tables.window)})
