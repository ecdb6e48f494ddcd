"""The hours that each crew works, on repairs and visits."""

import jax.numpy as jnp

from jaxrel.simulation.features.crews import Crews
from jaxrel.simulation.features.demand import Status
from jaxrel.simulation.primitives import rows
from jaxrel.simulation.primitives.rows import Rows
from jaxrel.simulation.primitives.step import Step
from jaxrel.simulation.recorders.base import Observation, Recorder, Results


class CrewHours(Recorder[Rows]):
    def __init__(self, crews: Crews) -> None:
        self.hours, self.count = crews.hours, len(crews.crews)

    def start(self, step: Step) -> Rows:
        return rows.filled(self.count, step.lanes, 0)

    def record(self, step: Step, record: Rows, seen: Observation) -> Rows:
        assert seen.busy is not None
        crews = jnp.asarray(rows.column(self.count))
        before, after = (self.hours.worked(step.clocks, crews, time) for time in (step.since, step.now))
        return record + seen.busy * (after - before)

    def results(self, step: Step, record: Rows, status: Status) -> Results:
        return Results(breakdowns={"by crew": record * (1 / step.tables.window)})
