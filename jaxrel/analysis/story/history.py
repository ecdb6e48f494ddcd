"""When conditions held in one story. The kernel takes no step for most changes of shift or weather."""

import functools
import math

import numpy as np

from jaxrel.model.conditions import (
    ComponentDown,
    Compound,
    Condition,
    Count,
    InState,
    Undetected,
    reads_date,
    reads_state,
)
from jaxrel.model.model import Model
from jaxrel.model.rules import calendars
from jaxrel.model.rules.conditions import combined
from jaxrel.simulation.watching import UP, Activity, Snapshot

_NUDGE = 1e-7  # Of a step of the weather, so that a rounded time at its start is inside it.


class History:
    """Tells whether a condition held at any time of a story, from the kernel's snapshots."""

    def __init__(self, model: Model, snapshots: Snapshot) -> None:
        self._system = model.system
        self._inputs = model.inputs()
        self._seen = snapshots
        self.after_steps = functools.cache(self._after_steps)
        self.lapses, self._calendar = functools.cache(self._lapses), functools.cache(self._on_grid)

    def _after_steps(self, condition: Condition | Count) -> np.ndarray:
        """Returns whether the condition held after each step, or the value of a count."""
        seen = self._seen
        if reads_date(condition):  # type: ignore[arg-type]
            return self.at(condition, np.arange(len(seen.hour)), seen.hour)  # type: ignore[arg-type]
        match condition:
            case Compound(conditions):
                holds = combined(condition, [self.after_steps(each) for each in conditions])
                return np.broadcast_to(holds, seen.hour.shape)
            case ComponentDown(part):
                return np.asarray(~np.isin(self._activities(part), UP).all(1))
            case Undetected(part):
                return np.asarray((self._activities(part) == Activity.HIDDEN).any(1))
            case InState(part, states):
                return np.isin(seen.states[:, part], states)
        raise NotImplementedError(f"a story does not tell whether {condition!r} holds")

    def _activities(self, part: int) -> np.ndarray:
        """Returns the activity of each mode of the part's component, after each step."""
        return np.asarray(self._seen.activities[:, list(self._system.modes_of(part))])

    def _on_grid(self, condition: Condition) -> tuple[float, np.ndarray]:
        """Returns the step and the truths of a condition that reads only the date."""
        grid = calendars.grid_for([condition], self._system)
        inputs = self._inputs
        return grid.step, np.asarray(calendars.truth(condition, grid, self._system, inputs.numbers, inputs.series, np))

    def at(self, condition: Condition, steps: np.ndarray | int, hours: np.ndarray) -> np.ndarray:
        """Returns whether the condition held at those hours, with the plant as it was after those steps."""
        if not reads_date(condition):
            return self.after_steps(condition)[steps]
        if reads_state(condition):
            assert isinstance(condition, Compound)
            return np.asarray(combined(condition, [self.at(each, steps, hours) for each in condition.conditions]))
        length, truths = self._calendar(condition)
        return truths[np.floor(hours / length + _NUDGE).astype(int) % len(truths)]

    def has_just_begun(self, condition: Condition, step: int) -> bool:
        """Returns whether the condition became true at the instant of this step, and before it."""
        hours = self._seen.hour
        first = int(np.searchsorted(hours, hours[step]))
        steps = np.arange(max(first - 1, 0), step)
        truths = self.at(condition, steps, np.full(len(steps), hours[step]))
        held = self.at(condition, steps[:1], np.array([max(hours[step] - 1e-3, 0.0)]))
        return bool((np.diff(np.append(held, truths) * 1) > 0).any())

    def _lapses(self, condition: Condition) -> tuple[np.ndarray, np.ndarray]:
        """Returns the starts and the ends of the times in which the condition did not hold."""
        hours = self._seen.hour
        times = np.unique(hours if reads_state(condition) else hours[:1])
        if reads_date(condition):
            length = calendars.grid_for([condition], self._system).step
            times = np.union1d(times, length * np.arange(math.ceil(hours[-1] / length)))
        holds = self.at(condition, np.searchsorted(hours, times, "right") - 1, times)
        edges = np.append(times, hours[-1])[np.diff(holds, prepend=True, append=True)]
        return edges[::2], edges[1::2]
