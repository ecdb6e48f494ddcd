"""A plant whose times are all whole hours, followed hour by hour: a check on the kernel that shares nothing with it.

It has one crew, and components with modes in series. The rules are those of docs/events.md.
"""

from dataclasses import dataclass, field


@dataclass(eq=False)
class Mode:
    life: int
    repair: int
    price: int
    hidden: bool = False
    age: int = 0
    state: str = "works"  # Or hidden, waits, repaired.
    left: int = 0


@dataclass(eq=False)
class Component:
    modes: dict
    visits: list = field(default_factory=list)  # Under way.

    @property
    def failed(self):
        return next((mode for mode in self.modes.values() if mode.state != "works"), None)

    @property
    def is_down(self):
        return bool(self.failed or self.visits)

    @property
    def seems_down(self):
        return bool(self.visits or (self.failed and self.failed.state != "hidden"))


@dataclass(eq=False)
class Visit:
    policy: dict
    component: Component
    due_in: int
    date: int | None = None  # While it waits for the crew.

    @property
    def modes(self):
        return [self.component.modes[name] for name in self.policy.get("modes", self.component.modes)]


@dataclass(eq=False)
class Outage:
    visit: Visit
    left: int


class Plant:
    def __init__(self, components, policies, size, is_working_hour):
        self.components, self.size, self.is_working_hour = components, size, is_working_hour
        self.visits = [Visit(keys, components[name], keys["every"]) for keys in policies for name in keys["of"]]
        self.queue, self.paid, self.was_down = [], {}, {}
        self.hour = self.cost = self.crew_hours = 0

    @property
    def _outages(self):
        return [outage for component in self.components.values() for outage in component.visits]

    @property
    def _busy(self):
        repairs = [
            mode for each in self.components.values() for mode in each.modes.values() if mode.state == "repaired"
        ]
        return len(repairs) + sum("crew" in outage.visit.policy for outage in self._outages)

    def _shows(self, mode):
        self.cost += mode.price
        mode.state, mode.left = "waits", mode.repair
        self.queue.append(mode)

    def _restart_age_clocks(self, component):
        for visit in self.visits:
            is_new = all(mode.age == 0 and mode.state == "works" for mode in visit.modes)
            if visit.component is component and visit.policy.get("clock") == "age" and is_new:
                visit.due_in, visit.date = visit.policy["every"], None

    def _make(self, visit, date):
        keys, failed = visit.policy, visit.component.failed
        if keys.get("clock") == "age":
            visit.due_in = keys["every"]
        if failed and failed.state != "hidden":
            return
        self.cost += keys["cost"] + keys["setup_cost"] * (date > self.paid.get(id(keys), -1))
        self.paid[id(keys)] = max(date, self.paid.get(id(keys), -1))
        for mode in visit.modes:
            mode.age *= mode is failed
        if failed in visit.modes:
            self._shows(failed)
        elif not failed:
            visit.component.visits.append(Outage(visit, keys["duration"]))
        self._restart_age_clocks(visit.component)

    def _next_event(self):
        """Handles one, and says whether there was any."""
        for component in self.components.values():
            if (mode := component.failed) and mode.state == "repaired" and not mode.left:
                mode.state, mode.age = "works", 0
                self._restart_age_clocks(component)
                return True
        if any(not outage.left for outage in self._outages):
            for component in self.components.values():
                component.visits = [outage for outage in component.visits if outage.left]
            return True
        for component in self.components.values():
            for mode in () if component.is_down else component.modes.values():
                if mode.age >= mode.life:
                    mode.state = "hidden"
                    return mode.hidden or self._shows(mode) or True
        for visit in self.visits:
            by_age = visit.policy.get("clock") == "age"
            if (visit.due_in == 0 and not (by_age and visit.component.seems_down)) or visit.due_in < 0:
                visit.due_in = visit.policy["every"] + (0 if by_age else max(-visit.due_in - 1, 0))
                if "crew" not in visit.policy:
                    self._make(visit, self.hour)
                elif visit.date is None:
                    visit.date = self.hour
                return True
        under_way = [outage.visit for outage in self._outages]
        waiting = [visit for visit in self.visits if visit.date is not None and visit not in under_way]
        if waiting and self._busy < self.size and self.is_working_hour(self.hour):
            visit = min(waiting, key=lambda visit: visit.date)
            date, visit.date = visit.date, None
            self._make(visit, date)
            return True
        return False

    def _react(self):
        while self.queue and self._busy < self.size:
            self.queue.pop(0).state = "repaired"
        is_down = {name: each.seems_down for name, each in self.components.items()}
        is_down["system"] = any(is_down.values())
        for visit in self.visits:
            if (failed := visit.component.failed) and failed.state != "hidden":
                visit.date = None
            during, after = visit.policy.get("opportunity", (None, 1))
            is_chance = during and is_down[during] and not self.was_down.get(during, True)
            is_free = visit.date is None and not visit.component.seems_down
            if is_chance and is_free and 0 < visit.due_in <= (1 - after) * visit.policy["every"]:
                visit.due_in = -visit.due_in - 1  # Due now, in place of that date.
        self.was_down = is_down

    def run_an_hour(self):
        """Returns whether it was down."""
        self._react()
        while self._next_event():
            self._react()
        is_down, works = any(each.is_down for each in self.components.values()), self.is_working_hour(self.hour)
        self.crew_hours += self._busy * works
        for visit in self.visits:
            visit.due_in -= not (visit.policy.get("clock") == "age" and visit.component.seems_down)
        for component in self.components.values():
            for mode in component.modes.values():
                mode.age += not component.is_down
                mode.left -= works and mode.state == "repaired"
        for outage in self._outages:
            outage.left -= works or "crew" not in outage.visit.policy
        self.hour += 1
        return is_down
