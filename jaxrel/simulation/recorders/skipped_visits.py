"""How many visits of each task fall due, and how many of those are skipped because their part is down."""

from jaxrel.simulation.features.demand import Status
from jaxrel.simulation.features.visits.maintenance import Maintenance
from jaxrel.simulation.primitives.rows import Rows
from jaxrel.simulation.primitives.step import Step
from jaxrel.simulation.recorders.base import Observation, Recorder, Results

BREAKDOWN = "visits"  # Two rows for each policy: the visits that were not skipped, and those that were.


class SkippedVisits(Recorder[Rows]):
    """Maintenance keeps the tally. The record is what that was when recording began."""

    def __init__(self, maintenance: Maintenance) -> None:
        self.tally = maintenance.tally

    def start(self, step: Step) -> Rows:
        return self.tally.value

    def record(self, step: Step, record: Rows, seen: Observation) -> Rows:
        return record

    def results(self, step: Step, record: Rows, status: Status) -> Results:
        return Results(breakdowns={BREAKDOWN: (self.tally.value - record).astype(float)})
