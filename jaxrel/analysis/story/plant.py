"""What the kernel's snapshots of one story say about the plant, for its log and its timeline."""

import functools
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

from jaxrel.analysis.exposure import Exposures
from jaxrel.analysis.story.history import History
from jaxrel.model.conditions import ALWAYS, ComponentDown, Condition, InShifts, all_of, any_of, reads_state
from jaxrel.model.model import Model
from jaxrel.model.rules import jobs
from jaxrel.model.rules.conditions import as_known
from jaxrel.model.system import Needs
from jaxrel.simulation.kernel import Kernel
from jaxrel.simulation.watching import UP, Activity, Snapshot

OFF_HOURS, WEATHER, PAUSED = "paused, off hours", "waits for the weather", "paused"
_WORDS = {
    Activity.WORKS: "works",
    Activity.IDLES: "idle",
    Activity.IN_REPAIR: "in repair",
    Activity.WAITS_FOR_CREW: "waits for the crew",
    Activity.WAITS_FOR_SPARE: "waits for a spare",
    Activity.DELAYED: "waits out its delay",
    Activity.FAILED: "failed for good",
    Activity.HIDDEN: "failed, unseen",
    Activity.VISITED: "in maintenance",
}


class Pause(NamedTuple):
    """A time in which a repair or a visit has begun, and does not go on."""

    start: float
    end: float
    reason: str  # `OFF_HOURS`, `WEATHER` or `PAUSED`.
    step: int  # The step after which the job's part is in the state that is paused.


class WatchedPlant:
    """One story's snapshots, with what can be read from them about the parts and their jobs."""

    def __init__(self, model: Model, kernel: Kernel, snapshots: Snapshot) -> None:
        self.model = model
        self.kernel = kernel
        self.system = kernel.system
        self.seen = jax.tree.map(np.array, snapshots)
        self.hours, self.activities = self.seen.hour, self.seen.activities
        # Crews choose their jobs last in an instant, so a repair that they take then has not waited.
        settled = self.activities[np.searchsorted(self.hours, self.hours, "right") - 1]
        self.activities[(self.activities == Activity.WAITS_FOR_CREW) & (settled == Activity.IN_REPAIR)] = (
            Activity.IN_REPAIR
        )
        self.downtime = float(np.diff(self.hours) @ self.seen.is_short[:-1])
        self.failures = int(self.seen.event.fails_system.sum())
        self.history = History(model, self.seen)
        self._exposures = Exposures(model)
        self.coupled = [index for index, part in enumerate(self.system.parts) if part.stress_case]
        self.figures, self.pauses = functools.cache(self._figures), functools.cache(self._pauses)

    def state(self, step: int, index: int) -> str:
        """Returns the words for a part's state after a step."""
        part = self.system.parts[index]
        activity = Activity(self.activities[step, index])
        state = self.seen.states[step, index]
        if not part.is_markov or (state == 0 and activity in UP):
            return _WORDS[activity]
        return part.states[state] if activity == Activity.WORKS else f"{_WORDS[activity]} ({part.states[state]})"

    def is_down(self, index: int) -> np.ndarray:
        """Returns whether the part's component is down after each step."""
        return self.history.after_steps(ComponentDown(self.system.modes_of(index)[0]))

    def stresses(self, index: int) -> np.ndarray:
        """Returns the stress that the part is under after each step, or -1 if it does not run or is not coupled."""
        part = self.system.parts[index]
        if part.stress_case is None:
            return np.full(len(self.hours), -1)
        runs = (self.activities[:, index] == Activity.WORKS) & ~self.is_down(index)
        return np.where(runs, part.stress + self.history.after_steps(part.stress_case), -1)

    def _figures(self, stress: int) -> dict[str, float]:
        """Returns the temperature, the load and the ageing factor under a stress, as means over the series."""
        return {name: float(values.mean()) for name, values in self._exposures.under(stress).items()}

    def changes(self, *columns: np.ndarray) -> np.ndarray:
        """Returns the first step, and those at which one of the columns changes."""
        return np.flatnonzero(np.append(True, np.diff(np.stack(columns) * 1.0).any(0)))

    def _pauses(self, index: int) -> list[Pause]:
        """Returns the pauses of the part's jobs. Those for different reasons may overlap."""
        pauses = []
        for step, end, conditions in self._jobs(index):
            start = float(self.hours[step])
            for reason, condition in ((reason, each) for reason, each in conditions.items() if each != ALWAYS):
                starts, ends = self.history.lapses(condition)
                inside = slice(np.searchsorted(ends, start, "right"), np.searchsorted(starts, end))
                spans = zip(starts[inside].clip(start).tolist(), ends[inside].clip(max=end).tolist(), strict=True)
                pauses += [Pause(first, last, reason, step) for first, last in spans if last > first]
        return pauses

    def _jobs(self, index: int) -> Iterator[tuple[int, float, dict[str, Condition]]]:
        """Yields each stretch of work on the part: its first step, its end, and what it needs to go on."""
        system = self.system
        part = self.system.parts[index]
        event = self.seen.event
        starts_visit = event.starts_visit & np.isin(event.part, system.modes_of(index))
        steps = self.changes(self.activities[:, index], self.seen.states[:, index], starts_visit.cumsum())
        for step, after in itertools.pairwise([*steps.tolist(), len(self.hours) - 1]):
            if self.activities[step, index] == Activity.IN_REPAIR:
                ways_out = (each.during for each in part.transitions if each.source == self.seen.states[step, index])
                needs = jobs.repair_needs(system).get(index, ())
                during = any_of(ways_out)
            elif self.activities[step, index] == Activity.VISITED and starts_visit[step]:
                needs = system.policies[system.visits[event.visit[step]].policy].needs
                during = ALWAYS
            else:
                continue
            yield step, float(self.hours[after]), self._conditions(needs, during)

    def _conditions(self, needs: Needs, during: Condition) -> dict[str, Condition]:
        """Returns what a job needs to go on, by the reason that it gives for a pause."""
        crews = [self.system.crews[crew] for crew, _ in needs]
        limits = [*(as_known(self.system)(crew.only_while) for crew in crews), during]
        return {
            OFF_HOURS: all_of(InShifts(crew.shifts) for crew in crews if crew.shifts),
            WEATHER: all_of(each for each in limits if not reads_state(each)),
            PAUSED: all_of(each for each in limits if reads_state(each)),
        }
