"""The hours that each crew works, on repairs and visits."""

from jaxrel.simulation.features.crews import Crews
from jaxrel.simulation.features.demand import Status
from jaxrel.simulation.primitives.rows import Rows
from jaxrel.simulation.primitives.step import Step
from jaxrel.simulation.recorders.base import Observation, Recorder, Results


class CrewHours(Recorder[Rows]):
    """The crews count their own work. The record is what they had done when recording began."""

    def __init__(self, crews: Crews) -> None:
        self.crews = crews

    def start(self, step: Step) -> Rows:
        return self.crews.work_done(step)

    def record(self, step: Step, record: Rows, seen: Observation) -> Rows:
        return record

    def results(self, step: Step, record: Rows, status: Status) -> Results:
        return Results(breakdowns={"by crew": (self.crews.work_done(step) - record) * (1 / step.tables.window)})
