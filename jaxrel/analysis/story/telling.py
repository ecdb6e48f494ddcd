"""From the kernel's snapshots of a story to a log in words, and to periods on a timeline."""

import itertools
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import jax
import numpy as np

from jaxrel.model.system import TOLERANCE
from jaxrel.simulation.kernel import Kernel
from jaxrel.simulation.primitives.clocks import FORCED
from jaxrel.simulation.primitives.tables import Tables
from jaxrel.simulation.watching import Activity, Snapshot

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
# What has happened to a part that another's event leaves in this activity.
_CONSEQUENCES = {
    Activity.WORKS: "starts to run",
    Activity.IDLES: "stands idle",
    Activity.IN_REPAIR: "its repair begins",
    Activity.WAITS_FOR_CREW: "queues for the crew",
    Activity.WAITS_FOR_SPARE: "queues for a spare",
    Activity.VISITED: "its visit begins",
}
_UP = (Activity.WORKS, Activity.IDLES)


class LogEntry(NamedTuple):
    hour: float
    subject: str  # A part, a group, or 'system'.
    event: str
    state: str  # Of a part, from now on.
    system: str  # From now on.
    cost: float  # That falls due with it.


class Period(NamedTuple):
    start: float
    end: float
    state: str


class LogBuilder:
    def __init__(self, kernel: Kernel, tables: Tables, snapshots: Snapshot) -> None:
        self.kernel, self.system, self.numbers = kernel, kernel.system, tables.numbers
        self.seen = jax.tree.map(np.array, snapshots)
        self.hours, self.activities = self.seen.hour, self.seen.activities
        self.downtime = float(np.diff(self.hours) @ self.seen.is_short[:-1])
        self.failures = int(self.seen.event.fails_system.sum())

    def _state(self, step: int, index: int) -> str:
        part, activity = self.system.parts[index], Activity(self.activities[step, index])
        state = self.seen.states[step, index]
        if not part.is_markov or (state == 0 and activity in _UP):
            return _WORDS[activity]
        return part.states[state] if activity == Activity.WORKS else f"{_WORDS[activity]} ({part.states[state]})"

    def _system(self, step: int) -> str:
        level, is_short = self.seen.level[step], self.seen.is_short[step]
        if is_short and level == 0:
            return "down"
        return ("short" if is_short else "up") + f", at {100 * level:.3g} %" * int(level < 1 - TOLERANCE)

    def _of_part(self, step: int, index: int) -> str:
        """What the step did to its own part."""
        event, (before, after) = self.seen.event, self.activities[step - 1 : step + 1, index]
        if event.is_visit[step] and event.slot[step] not in self.kernel.parts.slots:
            if before == Activity.HIDDEN and after != before:
                return "is visited, and found failed"
            if before not in (*_UP, Activity.HIDDEN, Activity.VISITED):
                return "is down, so its visit is passed over"
            return "is renewed at a visit" if event.is_renewal[step] else "is visited"
        if event.slot[step] in self.kernel.spares.slots:
            return "gets its spare"
        if event.slot[step] in self.kernel.maintenance.schedule.slots:
            return "is due for a visit, which waits for the crew"
        if before in _UP and after not in _UP:
            return "is failed by another event" if event.priority[step] == FORCED else "fails"
        if self.seen.states[step - 1, index] == self.seen.states[step, index]:
            return {Activity.VISITED: "its visit ends", Activity.DELAYED: "its delay ends"}.get(before, "")
        return "is repaired" if before not in _UP and after in _UP else "changes its state"

    def _of_plant(self, step: int) -> tuple[str, str]:
        """The subject and the words of an event that is no part's."""
        kernel, slot = self.kernel, int(self.seen.event.slot[step])
        if slot in kernel.spares.slots:
            return self.system.pools[kernel.spares.order_pool[slot - kernel.spares.slots.start]].name, "a spare arrives"
        if slot in kernel.common_causes.slots:
            return self.system.common_causes[slot - kernel.common_causes.slots.start].name, "a common cause strikes"
        if slot not in kernel.demand.slots:
            return "", ""
        before, after = self.seen.charge[step - 1 : step + 1]
        for limit, word in enumerate(("empty", "full")):
            if names := list(itertools.compress(self._stores, (after == limit) & (before != limit))):
                return ", ".join(names), f"{'are' if names[1:] else 'is'} {word}"
        changes = self.seen.is_short[step] != self.seen.is_short[step - 1]
        return "system", ("the output or the demand steps" if self.system.has_outputs else "the demand steps") * int(
            changes
        )

    @property
    def _stores(self) -> list[str]:
        return [store.name for store in self.system.stores]

    def _entries(self, step: int) -> Iterator[tuple[str, str, str]]:
        parts, own = self.system.parts, int(self.seen.event.part[step]) if step else -1
        if own >= 0:
            yield parts[own].name, self._of_part(step, own) + self._followers(step), self._state(step, own)
        elif step:
            yield *self._of_plant(step), ""
        elif self.seen.is_short[0]:
            yield "system", "starts short", ""
        before = self.activities[step - 1] if step else Activity.WORKS
        for index in np.flatnonzero(
            (self.activities[step] != before) | (not step and self.seen.states[0] != 0)
        ).tolist():
            if index != own:
                yield parts[index].name, self._consequence(step, index) if step else "starts", self._state(step, index)

    def _consequence(self, step: int, index: int) -> str:
        """Returns what another's event did to this part. A mode that only stands still with its part gets no words."""
        before, after = self.activities[step - 1 : step + 1, index]
        if before in _UP and after in _UP:
            modes = self.activities[step - 1 : step + 1, list(self.system.modes_of(index))]
            return _CONSEQUENCES[after] if np.isin(modes, _UP).all() else ""
        if before == Activity.VISITED and after in _UP:
            return "its visit ends"
        if (before, after) == (Activity.IN_REPAIR, Activity.WAITS_FOR_CREW):
            return "its repair is interrupted"
        if before == Activity.HIDDEN:
            return "is found failed"
        if before in _UP and after != Activity.VISITED:
            return "fails"
        return "is repaired" if after in _UP else _CONSEQUENCES.get(after, "changes its state")

    def _followers(self, step: int) -> str:
        schedule = self.kernel.maintenance.schedule
        row = int(self.seen.event.slot[step]) - schedule.slots.start
        count = np.count_nonzero(self.kernel.maintenance.rounds.leader == row) if row >= 0 else 0
        return f", on a round of {count + 1} parts" * bool(count)

    def events(self) -> list[LogEntry]:
        log = []
        for step in range(len(self.hours) - 1):
            cost = float(self.seen.event.cost[step])
            for subject, event, state in self._entries(step):
                if event:
                    log.append(LogEntry(float(self.hours[step]), subject, event, state, self._system(step), cost))
                    cost = 0.0
        return log

    def _periods(self, changes: np.ndarray, states: Iterable[str], usual: str) -> list[Period]:
        """`states` hold from the steps at which there are `changes`. The `usual` one is left out."""
        periods: list[Period] = []
        edges = itertools.pairwise([*self.hours[changes].tolist(), float(self.hours[-1])])
        for (start, end), state in zip(edges, states, strict=True):
            if periods and periods[-1][1:] == (start, state):
                periods[-1] = periods[-1]._replace(end=end)
            elif state != usual and end > start:
                periods.append(Period(start, end, state))
        return periods

    def timeline(self) -> dict[str, dict[str, list[Period]]]:
        def changes(*columns: np.ndarray) -> np.ndarray:
            return np.flatnonzero(np.append(True, np.diff(np.stack(columns) * 1.0).any(0)))

        seen, crews, parts = self.seen, {}, {}
        steps = changes(seen.is_short, seen.level == 0)
        words = ("up" if not seen.is_short[n] else "short" if seen.level[n] else "down" for n in steps)
        system = self._periods(steps, words, "up")
        for crew, busy in zip(self.kernel.crews.crews, seen.busy.T, strict=True):
            steps = changes(busy)
            words = ("all busy" if count == crew.size else "some busy" if count else "" for count in busy[steps])
            crews[crew.name] = self._periods(steps, words, "")
        for index, part in enumerate(self.system.parts):
            steps = changes(self.activities[:, index], seen.states[:, index])
            parts[part.name] = self._periods(steps, (self._state(step, index) for step in steps), "works")
        return {"system": {"system": system}, "crews": crews, "parts": parts}

    def charges(self) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        return {name: (self.hours, charge) for name, charge in zip(self._stores, self.seen.charge.T, strict=True)}
