"""The log of one story, in words."""

import functools
import itertools
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxrel.analysis import exposure
from jaxrel.analysis.story.plant import OFF_HOURS, WatchedPlant
from jaxrel.model.conditions import Condition
from jaxrel.model.rules.wording import in_words
from jaxrel.model.system import CONSTANTS, TOLERANCE, Ref
from jaxrel.simulation.features.jobs.charters import Stage
from jaxrel.simulation.primitives.clocks import FORCED
from jaxrel.simulation.watching import UP, Activity

# What has happened to a part that another's event leaves in this activity.
_CONSEQUENCES = {
    Activity.WORKS: "starts to run",
    Activity.IDLES: "stands idle",
    Activity.IN_REPAIR: "its repair begins",
    Activity.WAITS_FOR_CREW: "queues for the crew",
    Activity.WAITS_FOR_SPARE: "queues for a spare",
    Activity.VISITED: "its visit begins",
}
# What a part does when a figure falls, and when it rises. The log tells only the first figure that changes.
_CHANGES = {
    exposure.TEMPERATURE: ("cools down", "heats up"),
    exposure.LOAD: ("sheds load", "takes more load"),
    exposure.AGEING: ("ages more slowly", "ages faster"),
}
_STAGES = {
    Stage.AWAY: ("leaves", "away"),
    Stage.COMING: ("is called", "mobilising"),
    Stage.STARTING_JOBS: ("arrives", "on site"),
    Stage.FINISHING: ("reaches the end of its stay", "finishes its jobs"),
}


class LogEntry(NamedTuple):
    """One line of a story's log."""

    hour: float
    subject: str  # A part, a group, or 'system'.
    event: str
    state: str  # The part's state from now on.
    system: str  # The system's state from now on.
    cost: float  # The cost that falls due with the event.


_Line = tuple[str, str, str]  # A subject, an event and a state. A line with no event is left out.


class LogBuilder:
    """Puts the steps of a story into words."""

    def __init__(self, plant: WatchedPlant) -> None:
        self.plant = plant
        self.kernel = plant.kernel
        self.system = plant.system
        self.seen = plant.seen
        self.hours = plant.hours
        self.activities = plant.activities
        self._stresses = functools.cache(plant.stresses)
        self._is_latch = np.array([*(part.is_latch for part in self.system.parts), False])  # The last is for no part.
        self._restressed = defaultdict[int, list[int]](list)  # By step, the parts whose stress it changes.
        for index in plant.coupled:
            for step in plant.changes(self._stresses(index)).tolist():
                self._restressed[step].append(index)

    def events(self) -> list[LogEntry]:
        log = []
        for step in range(len(self.hours) - 1):
            cost = float(self.seen.event.cost[step])
            for subject, event, state in self._lines(step):
                if event:
                    log.append(LogEntry(float(self.hours[step]), subject, event, state, self._system(step), cost))
                    cost = 0.0
        pauses = [entry for index in self.system.equipment for entry in self._pauses(index)]
        return sorted(log + pauses, key=lambda entry: entry.hour)

    def _state(self, step: int, index: int) -> str:
        part = self.system.parts[index]
        state = self.plant.state(step, index)
        if state == "works" and part.is_markov and min(part.levels) > 0:  # It cannot fail, as the weather cannot.
            state = part.states[0]
        if part.stress_case is None or (stress := self._stresses(index)[step]) < 0:
            return state
        figures = {name: f"{value:.3g}" for name, value in self.plant.figures(int(stress)).items()}
        return f"{state}: {exposure.in_words(figures)}"

    def _system(self, step: int) -> str:
        """Returns the system's state, once the latches of a `priority_and` have followed the step."""
        while step + 2 < len(self.hours) and self._is_latch[self.seen.event.part[step + 1]]:
            step += 1
        level = self.seen.level[step]
        is_short = self.seen.is_short[step]
        if is_short and level == 0:
            return "down"
        return ("short" if is_short else "up") + f", at {100 * level:.3g} %" * int(level < 1 - TOLERANCE)

    def _lines(self, step: int) -> Iterator[_Line]:
        parts = self.system.parts
        own = int(self.seen.event.part[step]) if step else -1
        yield from self._of_charters(step) if step else ()
        if own >= 0 and not parts[own].is_latch:
            is_of_visit = self.seen.event.is_visit[step] or self.seen.event.visit[step] >= 0
            subject = parts[own].component if is_of_visit else parts[own].name
            yield subject, self._of_part(step, own) + self._round_of_visit(step), self._state(step, own)
        elif step:
            yield *self._of_plant(step), ""
        elif self.seen.is_short[0]:
            yield "system", "starts short", ""
        before = self.activities[step - 1] if step else Activity.WORKS
        has_changed = (self.activities[step] != before) | (not step and self.seen.states[0] != 0)
        for index in sorted({*np.flatnonzero(has_changed).tolist(), *self._restressed.get(step, ())} - {own}):
            if not parts[index].is_latch:
                event = self._consequence(step, index) if step else "starts"
                yield parts[index].name, event, self._state(step, index)

    def _of_part(self, step: int, index: int) -> str:
        """Returns what the step did to its own part."""
        event = self.seen.event
        before, after = self.activities[step - 1 : step + 1, index]
        is_known_down = before not in (*UP, Activity.HIDDEN, Activity.VISITED)
        if event.is_visit[step] and event.slot[step] not in self.kernel.parts.slots:
            if before == Activity.HIDDEN and after != before:
                return "is visited, and found failed"
            if is_known_down:
                return "is down, so its visit is passed over"
            return "is renewed at a visit" if event.is_renewal[step] else "is visited"
        if event.slot[step] in self.kernel.spares.slots:
            return "gets its spare"
        if event.visit[step] >= 0:
            return self._of_visit_due(step, is_known_down)
        if self.seen.states[step - 1, index] == self.seen.states[step, index]:
            endings = {Activity.VISITED: "its visit ends", Activity.DELAYED: "its delay ends"}
            return endings.get(before, "") if before != after else ""
        fails, is_repaired = before in UP and after not in UP, before not in UP and after in UP
        words = "fails" if fails else "is repaired" if is_repaired else "changes its state"
        return self._forced(step, index, words) if event.priority[step] == FORCED else words

    def _of_visit_due(self, step: int, is_known_down: bool) -> str:
        """Returns the words for a visit that falls due and is not made in this step. If it is made at once, none."""
        event = self.seen.event
        row = self.seen.event.visit[step]
        if is_known_down and not self.system.policies[self.system.visits[row].policy].waits_if_down:
            return "is down, so its visit is passed over"
        instant = slice(step + 1, np.searchsorted(self.hours, self.hours[step], "right"))
        is_made = (event.is_visit[instant] & (event.visit[instant] == row)).any()
        return "" if is_made else "is due for a visit, which must wait"

    def _forced(self, step: int, index: int, words: str) -> str:
        """Returns the words for a transition that was forced, with its cause if a condition was that."""
        part = self.system.parts[index]
        history = self.plant.history
        for when, _ in reversed(part.cascades) if words == "fails" else ():
            if history.has_just_begun(when, step):
                return f"fails in a cascade, as {self._condition(when)}"
        move = tuple(self.seen.states[step - 1 : step + 1, index])
        for each in reversed(part.transitions):
            if each.is_immediate and each[:2] == move and history.at(each.during, step - 1, self.hours[step]):
                return f"{words}, as {self._condition(each.during)}"
        return "is failed by another event" if words == "fails" else words

    def _condition(self, condition: Condition) -> str:
        model = self.plant.model

        def number(ref: Ref) -> str:
            place = ref - len(CONSTANTS)
            return f"{float(model.values[place]):.12g} {model.form.parameters[place].unit.text}".strip()

        return in_words(condition, self.system, number)

    def _consequence(self, step: int, index: int) -> str:
        """Returns what another's event did to this part. A mode that only stands still with its part gets no words."""
        before, after = self.activities[step - 1 : step + 1, index]
        if before in UP and after in UP:
            if self.plant.is_down(index)[step - 1 : step + 1].any():
                return ""
            return _CONSEQUENCES[after] if before != after else self._change_of_stress(step, index)
        if before == Activity.VISITED and after in UP:
            return "its visit ends"
        if (before, after) == (Activity.IN_REPAIR, Activity.WAITS_FOR_CREW):
            return "its repair is interrupted"
        if before == Activity.HIDDEN:
            return "is found failed"
        if before in UP and after != Activity.VISITED:
            return "fails"
        return "is repaired" if after in UP else _CONSEQUENCES.get(after, "changes its state")

    def _change_of_stress(self, step: int, index: int) -> str:
        before, after = map(self.plant.figures, self._stresses(index)[step - 1 : step + 1].tolist())
        changed = (name for name in before if abs(after[name] - before[name]) > TOLERANCE * abs(before[name]))
        return next((_CHANGES[name][after[name] > before[name]] for name in changed), "")

    def _of_plant(self, step: int) -> tuple[str, str]:
        """Returns the subject and the words of an event that is no part's."""
        kernel = self.kernel
        slot = int(self.seen.event.slot[step])
        if slot in kernel.spares.slots:
            return self.system.pools[kernel.spares.order_pool[slot - kernel.spares.slots.start]].name, "a spare arrives"
        if slot in kernel.common_causes.slots:
            return self.system.common_causes[slot - kernel.common_causes.slots.start].name, "a common cause strikes"
        if slot not in kernel.demand.slots:
            return "", ""
        before, after = self.seen.charge[step - 1 : step + 1]
        stores = [store.name for store in self.system.stores]
        for limit, word in enumerate(("empty", "full")):
            if names := list(itertools.compress(stores, (after == limit) & (before != limit))):
                return ", ".join(names), f"{'are' if names[1:] else 'is'} {word}"
        if self.seen.is_short[step] == self.seen.is_short[step - 1]:
            return "", ""
        return "system", "the output or the demand steps" if self.system.has_outputs else "the demand steps"

    def _of_charters(self, step: int) -> Iterator[_Line]:
        before, after = self.seen.stages[step - 1 : step + 1]
        for row in np.flatnonzero(before != after):
            number = self.kernel.charters.crew[row]
            words, state = _STAGES[after[row]]
            if (before[row], after[row]) == (Stage.FINISHING, Stage.COMING):
                words = "leaves, and is called again"
            if after[row] != Stage.FINISHING or self.seen.busy[step, number]:
                yield self.kernel.crews.crews[number].name, words, state

    def _round_of_visit(self, step: int) -> str:
        """Returns the words for the other parts on a visit's round, if it has any."""
        schedule = self.kernel.maintenance.schedule
        row = int(self.seen.event.slot[step]) - schedule.slots.start
        count = np.count_nonzero(self.kernel.maintenance.rounds.leader == row) if row >= 0 else 0
        return f", on a round of {count + 1} parts" * bool(count)

    def _pauses(self, index: int) -> Iterator[LogEntry]:
        """Yields the pauses of the part's jobs. Those outside working hours are left to the timeline."""
        part = self.system.parts[index]
        plant = self.plant
        for start, end, reason, step in (pause for pause in plant.pauses(index) if pause.reason != OFF_HOURS):
            is_visit = self.activities[step, index] == Activity.VISITED
            subject, job = (part.component, "its visit") if is_visit else (part.name, "its repair")
            first, last = np.searchsorted(self.hours[:-1], [start, end], "right") - 1
            yield LogEntry(start, subject, f"{job} pauses", reason, self._system(first), 0.0)
            if end < self.hours[-1] and self.activities[last, index] == self.activities[step, index]:
                yield LogEntry(end, subject, f"{job} can go on", plant.state(last, index), self._system(last), 0.0)
