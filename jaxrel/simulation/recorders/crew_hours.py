"""The hours that each crew works on repairs and visits, and the calls and days on site of those that are chartered."""

from jaxrel.simulation.features.demand import Status
from jaxrel.simulation.features.jobs.charters import Charters
from jaxrel.simulation.primitives.rows import Rows
from jaxrel.simulation.primitives.step import Step
from jaxrel.simulation.recorders.base import Observation, Recorder, Results


class CrewHours(Recorder[dict[str, Rows]]):
    """The crews keep their own counts. The record is what those were when recording began."""

    def __init__(self, charters: Charters) -> None:
        self.crews, self.charters = charters.crews, charters

    def start(self, step: Step) -> dict[str, Rows]:
        counts = {"by crew": self.crews.work_done(step)}
        if self.charters.slots:
            calls, counts["on site"] = self.charters.tallies(step)
            counts["charters"] = calls * step.clocks.per_hour
        return counts

    def record(self, step: Step, record: dict[str, Rows], seen: Observation) -> dict[str, Rows]:
        return record

    def results(self, step: Step, record: dict[str, Rows], status: Status) -> Results:
        """Returns the breakdowns, each as an average for one hour."""
        counts = self.start(step).items()
        return Results(breakdowns={name: (count - record[name]) * (1 / step.tables.window) for name, count in counts})
