"""A slow, plain second opinion on memoryless models: one state at a time, with no lumping and no modules.

It reads a model's plain document by the rules of the manual, and shares no code with the package.
"""

import itertools
import math
from dataclasses import dataclass, field

import numpy as np
from scipy.linalg import expm

YEAR = 8760.0


class TooLargeError(Exception):
    pass


def number(text):
    """In hours, megawatts, fractions and kelvin."""
    value, _, unit = str(text).partition(" ")
    return float(value) / 100 if unit == "%" else float(value) + (273.15 if unit == "C" else 0)


def rate(text):
    return number(text) if text.endswith("/h") else 1 / number(text)


@dataclass(eq=False)
class Node:
    kind: str
    members: list = field(default_factory=list)
    keys: dict = field(default_factory=dict)
    requires: "Node | None" = None
    part: int | None = None
    rating: float | None = None

    def walk(self, with_required=False):
        yield self
        for member in self.members + ([self.requires] if with_required and self.requires else []):
            yield from member.walk(with_required)


class Unit:
    """One part."""

    def __init__(self, keys, temperature):
        if "states" in keys:
            names = [next(iter(state)) for state in keys["states"]]
            self.levels = [number(*state.values()) for state in keys["states"]]
            self.moves = [(names.index(t["from"]), names.index(t["to"]), rate(t["rate"])) for t in keys["transitions"]]
        else:
            names, self.levels = ["up", "down"], [1, 0]
            self.moves = [(a, 1 - a, rate(keys[key])) for a, key in enumerate(("failure", "repair")) if key in keys]
        self.probability, self.start_failure = keys.get("probability", 0), keys.get("start_failure", 0)
        self.on_outage = {names.index(a): names.index(b) for a, b in keys.get("on_outage", {}).items()}
        self.cost, self.stress = keys.get("repair_cost", 0), 1.0
        if law := keys.get("stress", {}).get("doubling"):
            self.stress = 2 ** ((temperature - number(law["reference"])) / float(law["every"].split()[0]))


class Plant:
    """A state is each part's state, and each crew's failed parts in the order in which they came."""

    def __init__(self, document):
        self.document, self.units, self.crews, self.causes = document, [], [], []
        self.top = self._assembly(document)
        self.nodes = list(dict.fromkeys(self.top.walk(with_required=True)))
        used = [node.part for node in self.nodes if node.kind == "part"]
        self.in_order = used + [part for part in range(len(self.units)) if part not in used]
        held = {member for node in self.nodes for member in node.members}
        self.roots = [node for node in self.nodes if node not in held]
        self.suspending = [(n, {m.part for m in n.walk()}) for n in self.nodes if n.keys.get("suspend")]

    def _component(self, keys):
        if "components" in keys:
            node = Node("series", [self._assembly(keys)])
        else:
            node = Node("part", part=len(self.units))
            self.units.append(Unit(keys, number(self.document.get("environment", {}).get("temperature", 0))))
        return self._rated(node, keys)

    def _assembly(self, scope):
        named, parts = {}, {}
        for name, keys in scope["components"].items():
            keys = {"type": keys} if isinstance(keys, str) else keys
            keys, first = self.document.get("types", {}).get(keys.get("type"), {}) | keys, len(self.units)
            named[name] = [self._component(keys) for _ in range(keys.get("count", 1))]
            parts[name] = list(range(first, len(self.units)))

        def resolve(item):
            if isinstance(item, str):
                if item not in named:
                    named[item] = resolve(scope["blocks"][item])
                return named[item]
            (kind,) = item.keys() - {"requires", "suspend", "capacity"}
            keys = item | (item[kind] if isinstance(item[kind], dict) else {"of": item[kind]})
            listed = [link[2] for link in keys["links"]] if kind == "network" else keys["of"]
            node = Node(kind, [node for member in listed for node in resolve(member)], keys)
            node.requires = resolve(item["requires"])[0] if "requires" in item else None
            return [self._rated(node, keys)]

        for crew in scope.get("crews", {}).values():
            served = [part for name in crew["serves"] for part in parts[name]]
            self.crews.append((served, crew["size"], crew.get("order") == "priority"))
        for cause in scope.get("common_cause", {}).values():
            self.causes.append(([part for name in cause["of"] for part in parts[name]], cause["beta"]))
        return resolve(scope["system"])[0]

    def _rated(self, node, keys):
        ratings = [member.rating for member in node.members if member.rating]
        if "capacity" in keys:
            assert not ratings
            node.rating = number(keys["capacity"])
        elif ratings:
            node.rating = min(ratings) if node.kind == "series" else 1.0
            node.rating = self.output(node, [0] * len(self.units))
        return node

    def output(self, node, states):
        """In megawatts if it is rated, else a fraction."""
        if node.requires and not self.output(node.requires, states):
            return 0.0
        rated = any(member.rating for member in node.members)
        values = [self.output(m, states) * (node.rating if rated and not m.rating else 1) for m in node.members]
        k = node.keys.get("k", 1)
        if node.kind == "part":
            value = self.units[node.part].levels[states[node.part]]
        elif node.kind == "sum":
            value = sum(values) / (1 if rated else len(values))
        elif node.kind == "standby":
            running = [value for value in values if value][:k]
            value = min(running) if len(running) == k else 0.0
        elif node.kind == "network":
            value = self._best_path(node.keys, values, [node.keys["from"]])
        else:
            value = sorted(values)[0 if node.kind == "series" else -k]
        return value if rated else value * (node.rating or 1)

    def _best_path(self, keys, values, path):
        if path[-1] == keys["to"]:
            return math.inf
        best = 0.0
        for (a, b, _), value in zip(keys["links"], values, strict=True):
            for here, there in ((a, b), (b, a)):
                if here == path[-1] and there not in path:
                    best = max(best, min(value, self._best_path(keys, values, [*path, there])))
        return best

    def duties(self, states):
        """For each part that is used: how fast it ages, and whether it carries load, in its busiest use."""
        found = {}

        def visit(node, pace, loaded):
            if node.kind == "part":
                old = found.get(node.part, (0.0, False))
                found[node.part] = max(old[0], pace), old[1] or loaded
            running = [place for place, member in enumerate(node.members) if self.output(member, states)]
            for place, member in enumerate(node.members):
                idle = node.kind == "standby" and place not in running[: node.keys.get("k", 1)]
                visit(member, pace * (node.keys.get("dormant", 0) if idle else 1), loaded and not idle)

        for root in self.roots:
            visit(root, 1.0, True)
        return [found.get(part, (1.0, True)) for part in range(len(self.units))]

    def suspended(self, states):
        return {part for node, parts in self.suspending if not self.output(node, states) for part in parts}

    def is_down(self, part, states):
        return self.units[part].levels[states[part]] == 0

    def settle(self, state, changes):
        """Makes `changes` and all that follows at once. Yields each end, with its chance and the cost on the way."""
        before, queues = state
        now = tuple(changes.get(part, old) for part, old in enumerate(before))
        failed = [part for part in changes if self.is_down(part, now) and not self.is_down(part, before)]
        queues = tuple(
            () if by_priority else tuple(p for p in (*queue, *failed) if p in served and self.is_down(p, now))
            for queue, (served, _, by_priority) in zip(queues, self.crews, strict=True)
        )
        cost = sum(self.units[part].cost for part in failed)
        fallen = {
            p for n, parts in self.suspending if self.output(n, before) and not self.output(n, now) for p in parts
        }
        old, new, stopped = self.duties(before), self.duties(now), self.suspended(now)
        options = []
        for part in self.in_order:
            unit = self.units[part]
            if part in fallen and now[part] in unit.on_outage:
                options.append([({part: unit.on_outage[now[part]]}, 1.0)])
            starts = failed and new[part][1] and not old[part][1] and part not in stopped
            if starts and unit.start_failure and not self.is_down(part, now):
                options.append([({part: unit.levels.index(0)}, unit.start_failure), ({}, 1 - unit.start_failure)])
        for choice in itertools.product(*options):
            chance = math.prod(chance for _, chance in choice)
            following = {part: target for change, _ in choice for part, target in change.items()}
            for end, share, more in self.settle((now, queues), following) if following else [((now, queues), 1, 0)]:
                yield end, chance * share, cost + more

    def events(self, state):
        states, queues = state
        waiting, stopped, duties = set(), self.suspended(states), self.duties(states)
        for queue, (served, size, by_priority) in zip(queues, self.crews, strict=True):
            waiting.update(([p for p in served if self.is_down(p, states)] if by_priority else queue)[size:])
        for part, unit in enumerate(self.units):
            alone = math.prod(1 - beta for members, beta in self.causes if part in members)
            for source, target, speed in unit.moves:
                if source == states[part] and part not in waiting:
                    wear = target > source and not self.is_down(part, states)
                    factor = unit.stress * duties[part][0] * alone * (part not in stopped) if wear else 1
                    yield {part: target}, speed * factor
        for members, beta in self.causes:
            if hit := [part for part in members if states[part] == 0 and part not in stopped]:
                yield dict.fromkeys(hit, 1), beta * self.units[hit[0]].moves[0][2] * self.units[hit[0]].stress

    def chain(self, most):
        """The states, the generator, the distribution at the start, and each state's rate of repair costs."""
        options = [[(0, 1 - u.probability), (1, u.probability)] if u.probability else [(0, 1)] for u in self.units]
        firsts = [tuple(zip(*choice, strict=True)) for choice in itertools.product(*options)]
        listed = [(states, ((),) * len(self.crews)) for states, _ in firsts]
        places = {state: place for place, state in enumerate(listed)}
        generator, start, spending = np.zeros((most, most)), np.zeros(most), np.zeros(most)
        start[: len(firsts)] = [math.prod(chances) for _, chances in firsts]
        for source, state in enumerate(listed):
            for changes, speed in self.events(state):
                for end, chance, cost in self.settle(state, changes) if speed else ():
                    if places.setdefault(end, len(listed)) == len(listed):
                        listed.append(end)
                    if len(listed) > most:
                        raise TooLargeError
                    generator[source, places[end]] += speed * chance
                    generator[source, source] -= speed * chance
                    spending[source] += speed * chance * cost
        size = len(listed)
        return [states for states, _ in listed], generator[:size, :size], start[:size], spending[:size]


def limit(generator):
    step = np.eye(len(generator)) + generator / (1 + np.abs(generator).max())
    for _ in range(50):
        step = step @ step
        step /= step.sum(1, keepdims=True)
    return step


def mean_time_to_leave(generator, kept, start):
    stopped = generator * kept[:, None]
    ends = limit(stopped)[:, ~kept].sum(1) > 1 - 1e-9
    if start[~ends].sum() > 1e-12:
        return math.inf
    inside = kept & ends
    return start[inside] @ np.linalg.solve(-generator[np.ix_(inside, inside)], np.ones(inside.sum()))


def measures(document, most=600):
    """Every measure of the model, by name. Raises `TooLargeError` past `most` states."""
    plant = Plant(document)
    states, generator, start, spending = plant.chain(most)
    rating, demand, mission = plant.top.rating or 1.0, document["demand"], number(document["mission"])
    level = np.array([plant.output(plant.top, state) for state in states]) / rating
    wanted = 1.0 if demand in ("any", "full") else number(demand) / (rating if demand.endswith("MW") else 1)
    meets = level > 0 if demand == "any" else level >= wanted - 1e-9
    steady = start @ limit(generator)
    start = steady if document.get("start") == "steady" else start
    # The first row of this exponential holds the integral of the distribution.
    both = expm(np.block([[np.zeros((1, 1)), start[None]], [np.zeros((len(start), 1)), generator]]) * mission)
    values = {
        "availability": meets,
        "unavailability": ~meets,
        "up": level > 1 - 1e-9,
        "derated": (level > 0) & (level <= 1 - 1e-9),
        "down": level == 0,
        "production": level,
        "failure_frequency": meets * generator[:, ~meets].sum(1) * YEAR,
        "lole": ~meets * YEAR,
        "cost_rate": (spending + ~meets * number(document.get("costs", {}).get("downtime", 0))) * YEAR,
    }
    if demand != "any":
        values["eens"] = np.maximum(wanted - level, 0) * rating * YEAR
    distributions = {"steady": steady, "mean": both[0, 1:] / mission, "final": start @ both[1:, 1:]}
    found = {f"{when}.{what}": p @ value for when, p in distributions.items() for what, value in values.items()}
    found["mean.failure_frequency"] += start[~meets].sum() / mission * YEAR
    for when in ("steady", "mean"):
        if found[f"{when}.failure_frequency"] > 1e-9:
            found[f"{when}.outage_duration"] = found[f"{when}.lole"] / found[f"{when}.failure_frequency"]
    lasting = expm(generator[np.ix_(meets, meets)] * mission) if meets.any() else np.zeros((0, 0))
    found["final.reliability"] = (start[meets] @ lasting).sum()
    found["mttf"] = mean_time_to_leave(generator, meets, start) / YEAR
    return found
