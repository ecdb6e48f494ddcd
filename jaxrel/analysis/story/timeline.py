"""The periods of one story: of the system, the crews and the parts."""

import itertools
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from jaxrel.analysis.exposure import AGEING
from jaxrel.analysis.story.plant import OFF_HOURS, PAUSED, WEATHER, WatchedPlant
from jaxrel.model.system import TOLERANCE
from jaxrel.simulation.features.jobs.charters import Stage
from jaxrel.simulation.watching import Activity

_AGES_FASTER = "ages faster"
RUNNING = ("idle", _AGES_FASTER)  # The states of a period in which the part is not out of service.


class Period(NamedTuple):
    """A span of hours in which the system, a crew or a part is in one state."""

    start: float
    end: float
    state: str


class TimelineBuilder:
    """Cuts a story into the periods of its timeline."""

    def __init__(self, plant: WatchedPlant) -> None:
        self.plant = plant
        self.system = plant.system
        self.seen = plant.seen

    def _periods(self, starts: np.ndarray, states: Iterable[str]) -> list[Period]:
        """Returns the periods of states that hold from those hours on. An empty state is left out."""
        periods: list[Period] = []
        edges = itertools.pairwise([*starts.tolist(), float(self.plant.hours[-1])])
        for (start, end), state in zip(edges, states, strict=True):
            if periods and periods[-1][1:] == (start, state):
                periods[-1] = periods[-1]._replace(end=end)
            elif state and end > start:
                periods.append(Period(start, end, state))
        return periods

    def periods(self) -> dict[str, dict[str, list[Period]]]:
        seen, crews = self.seen, self.plant.kernel.crews.crews
        steps = self.plant.changes(seen.is_short, seen.level == 0)
        words = ("" if not seen.is_short[n] else "short" if seen.level[n] else "down" for n in steps)
        return {
            "system": {"system": self._periods(seen.hour[steps], words)},
            "crews": {crew.name: self._of_crew(number) for number, crew in enumerate(crews)},
            "parts": {self.system.parts[index].name: self._of_part(index) for index in self.system.equipment},
        }

    def _of_crew(self, number: int) -> list[Period]:
        kernel = self.plant.kernel
        busy = self.seen.busy[:, number]
        chartered = kernel.charters.crew.tolist()
        stages = self.seen.stages[:, chartered.index(number)] if number in chartered else np.full_like(busy, Stage.AWAY)

        def state(step: int) -> str:
            if busy[step]:
                return "all busy" if busy[step] == kernel.crews.crews[number].size else "some busy"
            return {Stage.AWAY: "", Stage.COMING: "mobilising"}.get(stages[step], "on site, idle")

        steps = self.plant.changes(busy, stages)
        return self._periods(self.seen.hour[steps], map(state, steps))

    def _of_part(self, index: int) -> list[Period]:
        plant = self.plant
        activities = self.seen.activities[:, index]
        stresses = plant.stresses(index)
        is_down = plant.is_down(index)
        usual = self._ageing(self._first_stress(index))

        def state(step: int) -> str:
            words = plant.state(step, index)
            if words == "works":
                return _AGES_FASTER * (self._ageing(stresses[step]) > usual * (1 + TOLERANCE))
            # A mode stands still while another keeps its part down. The timeline shows only that other mode.
            return "" if activities[step] == Activity.IDLES and is_down[step] else words

        steps = plant.changes(activities, self.seen.states[:, index], stresses, is_down)
        return self._with_pauses(index, plant.hours[steps], [state(step) for step in steps])

    def _first_stress(self, index: int) -> int:
        part = self.system.parts[index]
        return part.stress + int(self.plant.history.after_steps(part.stress_case)[0]) if part.stress_case else -1

    def _ageing(self, stress: int) -> float:
        return 0.0 if stress < 0 else self.plant.figures(int(stress))[AGEING]

    def _with_pauses(self, index: int, starts: np.ndarray, states: list[str]) -> list[Period]:
        pauses = self.plant.pauses(index)
        edges = np.union1d(starts, [edge for pause in pauses for edge in pause[:2]])
        shown = np.array(states, object)[np.searchsorted(starts, edges, "right") - 1]
        # Where two reasons hold, the later one is given: the weather is no loss outside the crew's hours.
        for start, end, reason, _ in sorted(pauses, key=lambda pause: (WEATHER, PAUSED, OFF_HOURS).index(pause.reason)):
            shown[np.searchsorted(edges, start) : np.searchsorted(edges, end)] = reason
        return self._periods(edges, shown)

    def charges(self) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        stores = zip(self.system.stores, self.seen.charge.T, strict=True)
        return {store.name: (self.seen.hour, charge) for store, charge in stores}

    def exposures(self) -> dict[str, dict[str, np.ndarray]]:
        plant = self.plant
        by_part = {}
        for index in plant.coupled:
            part = self.system.parts[index]
            stresses = plant.stresses(index)
            steps = np.append(plant.changes(stresses), len(stresses) - 1)
            seen = [plant.figures(stress) if stress >= 0 else {} for stress in stresses[steps].tolist()]
            figures = {name: np.array([each.get(name, np.nan) for each in seen]) for name in plant.figures(part.stress)}
            by_part[part.name] = {"hours": plant.hours[steps]} | figures
        return by_part
