"""Random plants that mix every rule of docs/events.md, with rates so high that queues form and the rules meet.

With `is_fixed`, every time is fixed and nothing is left to chance, so all stories are alike. The times are then not
round, and events coincide only where the plant makes them, as among the copies of a component.
"""

import random
import re

from couplings import Couplings
from operations import Operations
from random_keys import Style

# Seeds below this lack the keys of `couplings`, so that those which tests name keep their plants.
FIRST_COUPLED = 10_000
FIRST_OPERATED = 20_000  # Likewise for the keys of `operations`. Only odd seeds from here on are also coupled.

HOURS = ("mon-fri 08:00-16:00", "06:00-22:00", "mon-sat 22:00-10:00", ["mon-fri 7:30-19:00", "sat,sun 9:00-12:00"])
LIVES = ("exponential", "weibull", "weibull", "lognormal", "fixed", "gompertz", "normal", "uniform")
WAITS = ("exponential", "lognormal", "fixed", "fixed", "weibull", "gamma", "uniform", "triangular")


def is_large(seed):
    return seed % 10 == 9


class Generator:
    def __init__(self, seed, is_fixed):
        self.random, self.is_fixed = random.Random(f"{seed} {is_fixed}"), is_fixed
        self.size = self.random.randint(70, 140) if is_large(seed) else self.random.choice([5, 8, 10, 12, 16, 24, 32])
        # Coupled stories take long to play, and their rules meet more often among few parts.
        if seed >= FIRST_COUPLED and not is_large(seed):
            self.size = self.random.choice([3, 4, 5, 6, 8, *[12, 20] * is_fixed])
        # Each plant leaves out some features, since the kernel takes other ways without them.
        self.share_of_features = self.random.choice([0.35, 0.6, 0.8, 0.95])
        self.features = {}
        # A crowded plant has every feature, and visits so long that they overlap and pile up.
        self.is_crowded = seed % 10 == 4
        # Few laws in one plant keep its compiling short.
        self.lives, self.waits = self.random.sample(LIVES, 2), self.random.sample(WAITS, 2)
        self.life = 150 + 12 * self.size
        self.components, self.blocks, self.common_causes = {}, {}, {}
        self.parts = 0
        self.has_ratings_and_assemblies = seed >= FIRST_COUPLED

    def has(self, feature, chance=1.0):
        """Whether the plant has the feature at all, and then whether it has it here."""
        if feature not in self.features:
            self.features[feature] = self.maybe(self.share_of_features) or self.is_crowded
        return self.features[feature] and self.maybe(chance)

    def maybe(self, chance):
        return self.random.random() < chance

    def number(self, low, high):
        return round(self.random.uniform(low, high), 5)

    def hours(self, about):
        return f"{self.number(0.5 * about, 1.5 * about)} h"

    def some(self, names, most=1.0):
        return self.random.sample(names, self.random.randint(1, max(1, int(most * len(names)))))

    def time(self, about, laws):
        law, hours = "fixed" if self.is_fixed else self.random.choice(laws), self.hours(about)
        arguments = {
            "fixed": hours,
            "exponential": {"mean": hours},
            "weibull": {"shape": self.number(0.8, 3.5), "scale": hours},
            "gamma": {"shape": self.number(1, 2), "scale": hours},
            "lognormal": {self.random.choice(["mean", "median"]): hours, "sigma": self.number(0.3, 0.9)},
            "gompertz": {"shape": self.number(0.1, 0.5), "rate": f"{1.5 / about:.6f} /h"},
            "normal": {"mean": hours, "sd": self.hours(about / 3)},
            "uniform": {"low": self.hours(about / 4), "high": self.hours(2 * about)},
            "triangular": {"low": self.hours(about / 4), "mode": f"{about} h", "high": self.hours(2.5 * about)},
        }
        return {law: arguments[law]}

    def repair(self):
        return {"fixed": "0 h"} if self.has("instant repairs", 0.08) else self.time(12, self.waits)

    def around_a_failure(self):
        keys = {"repair_cost": self.number(100, 1000)}
        if self.has("repair_delay", 0.3):
            keys["repair_delay"] = self.time(6, self.waits)
        if self.has("hidden", 0.2) and self.has("maintenance"):
            keys["hidden"] = True
        if self.has("stress", 0.3):
            keys["stress"] = {"doubling": {"every": "15 K", "reference": f"{self.number(22, 45)} C"}}
        return keys

    def two_states(self, life):
        keys = {"failure": self.time(life, self.lives), "repair": self.repair(), **self.around_a_failure()}
        if self.has("age", 0.4):
            keys["age"] = self.hours(life / 4)
        if self.has("repair_restores", 0.35):
            keys["repair_restores"] = self.number(0.4, 0.9)
        return keys

    def markov(self):
        def transition(source, target, time):
            return {"from": source, "to": target, "time": time}

        transitions = [
            transition("good", "worn", self.time(self.life / 2, self.lives)),
            transition("worn", "broken", self.time(self.life / 2, self.lives)),
        ]
        states = [{"good": 1}, {"worn": self.random.choice([1, 0.6])}, {"broken": 0}]
        if self.maybe(0.4):
            transitions.append(transition("good", "broken", self.time(self.life, self.lives)))
        if self.has("recovery", 0.4):
            transitions.append(transition("worn", "good", self.time(self.life / 2, ["exponential"])))
        if self.has("stages", 0.4):
            states.append({"opened": 0})
            transitions.append(transition("broken", "opened", self.time(5, self.waits)))
        repaired = "worn" if self.maybe(0.15) else "good"
        transitions.append(transition(*states[-1], repaired, self.time(12, self.waits)))
        return {"states": states, "transitions": transitions, **self.around_a_failure()}

    def component(self, is_in_standby, is_suspended, count=1):
        name = f"c{len(self.components) + 1}"
        if self.has_ratings_and_assemblies and self.has("assemblies", 0.1):
            return self.assembly(name, count)
        if self.has("modes", 0.25):
            modes = self.random.sample(["seal", "bearing", "motor"], self.random.randint(2, 3))
            keys = {"modes": {mode: self.two_states(2 * self.life) for mode in modes}}
        elif self.has("states", 0.25):
            keys = self.markov()
            if is_suspended and self.has("on_outage", 0.8):
                keys["on_outage"] = self.random.choice([{"worn": "broken"}, {"worn": "broken"}, {"good": "worn"}])
        else:
            keys = self.two_states(self.life)
            if count > 1 and not self.is_fixed and self.has("common_cause", 0.7):
                keys["failure"] = self.time(self.life, ["exponential"])
                self.common_causes[f"shock_{name}"] = {"of": name, "beta": self.number(0.1, 0.5)}
        if is_in_standby and self.has("start_failure", 0.25 if self.is_fixed else 0.6):
            starter = next(iter(keys["modes"].values())) if "modes" in keys else keys
            starter["start_failure"] = 1 if self.is_fixed else self.number(0.1, 0.5)
        self.components[name] = keys | ({"count": count} if count > 1 else {})
        self.parts += count * len(keys.get("modes", "1"))
        return name

    def assembly(self, name, count):
        components = {part: self.two_states(1.5 * self.life) for part in ("fan", "unit")}
        system = {self.random.choice(["series", "parallel", "priority_and", "sum"]): list(components)}
        self.components[name] = {"components": components, "system": system} | ({"count": count} if count > 1 else {})
        self.parts += 2 * count
        return name

    def singles(self):
        return [name for name, keys in self.components.items() if "count" not in keys]

    def block(self, size, is_in_standby=False, is_suspended=False):
        """The name of a new block of about that many parts."""
        if size < 2:
            return self.component(is_in_standby, is_suspended)
        kinds = ["series", "parallel", "k_of_n"] + ["sum"] * self.has("sum") + ["standby"] * 2 * self.has("standby")
        kind = self.random.choice(kinds + ["series"] * 3 * (size >= 5))
        suspends = self.has("suspend", 0.35)
        around = is_in_standby or kind == "standby", is_suspended or suspends
        earlier, count = self.singles(), self.random.randint(2, min(int(size), 4))
        if size < 6 and self.has("count", 0.4):
            members = [self.component(*around, count)]
        else:
            members = [self.block(size / count, *around) for _ in range(count)]
            if earlier and self.has("shared", 0.25):
                members.insert(self.random.randint(0, count), self.random.choice(earlier))
        if kind == "k_of_n":
            keys = {kind: {"k": self.random.randint(1, count - 1) + (count == 2 and self.maybe(0.2)), "of": members}}
        elif kind == "standby":
            keys = {kind: {"k": self.random.randint(1, count - 1), "of": members}}
            keys[kind] |= {"dormant": self.number(0.1, 0.7)} if self.maybe(0.6) else {}
        else:
            keys = {kind: members}
        if self.has("requires", 0.2):
            keys["requires"] = self.random.choice(earlier) if earlier and self.maybe(0.5) else self.block(1)
        name = f"b{len(self.blocks) + 1}"
        self.blocks[name] = keys | ({"suspend": True} if suspends else {})
        return name

    def rated_train(self):
        """Members of unlike ratings."""
        self.features["shared"] = self.features["requires"] = False
        members = [self.block(self.random.choice([1, 1, 2])) for _ in range(self.random.randint(2, 3))]
        for member in members:
            (self.components | self.blocks)[member]["capacity"] = f"{self.random.randint(2, 9)} MVA"
        kind = self.random.choice(["sum", "sum", "sum", "parallel", "series"])
        self.blocks["unlike"] = {kind: members}
        return "unlike"

    def structure(self):
        """Trains side by side, or stages in series, of which the system feels many failures."""
        trains = []
        while self.parts < self.size - 1:
            trains.append(self.block(min(self.size - self.parts, self.random.uniform(2, 4 + self.size / 5))))
        # Without a part in series, a small plant with fixed times might never fail.
        trains.append(self.block(1))
        is_rated = self.has_ratings_and_assemblies and self.has("unlike ratings", 0.7)
        trains += [self.rated_train()] if is_rated else []
        if not self.has("capacity", 0.7):
            top = (
                {"series": trains} if self.maybe(0.85) or is_rated else {"k_of_n": {"k": len(trains) - 1, "of": trains}}
            )
            top |= {"suspend": True} if self.has("suspend", 0.2) else {}
            return {"system": top, "demand": self.random.choice(["any", "full", "55 %"])}
        for train in trains:
            self.blocks[f"rated_{train}"] = {"series": [train], "capacity": f"{self.random.randint(2, 9)} MW"}
        return {"system": {"sum": [f"rated_{train}" for train in trains]}, "demand": f"{self.number(75, 98)} %"}

    def groups(self, most):
        """Lists that share no component, and may leave some out."""
        names = self.random.sample(list(self.components), len(self.components))
        count = self.random.randint(1, most)
        return [group for first in range(count) if (group := names[first::count][self.maybe(0.3) :])]

    def crews(self):
        crews = {}
        for names in self.groups(3) if self.has("crews") else ():
            crew = {"size": self.random.randint(1, 2) + len(names) // 25, "serves": names}
            crew |= {"order": "priority"} if self.has("priority", 0.6) else {}
            crew |= {"hours": self.random.choice(HOURS)} if self.has("hours", 0.7) else {}
            crews[f"crew{len(crews) + 1}"] = crew
        return crews

    def spares(self):
        pools = {}
        for names in self.groups(2) if self.has("spares") else ():
            pools[f"pool{len(pools) + 1}"] = {
                "serves": self.some(names),
                "stock": self.random.randint(0, 2),
                "lead_time": self.time(40, self.waits),
                "holding_cost": self.number(1000, 5000),
            }
        return pools

    def policy(self, names, crews, finds_all=False):
        keys = {"of": names, "every": self.hours(self.life * 0.5), "cost": self.number(50, 300)}
        keys["inspection_cost"] = self.number(5, 50)
        if self.has("clock", 0.45):
            keys["clock"] = "age"
        else:
            keys |= {"offset": self.hours(self.life / 4)} if self.maybe(0.5) else {}
            keys |= {"stagger": True} if self.has("stagger", 0.5) else {}
        if self.has("duration", 0.7):
            keys["duration"] = self.time(40 if self.is_crowded else 6, self.waits)
        # The format refuses it for a part that recovers after a fixed time.
        if self.has("restores", 0.5) and not (self.is_fixed and self.features.get("recovery")):
            keys["restores"] = self.random.choice([0, self.number(0.2, 0.9), self.number(0.2, 0.9)])
        markov = [name for name in names if "states" in self.components[name]]
        with_seals = [name for name in names if "seal" in self.components[name].get("modes", ())]
        if markov and not finds_all and self.has("when", 0.6):
            keys |= {"of": markov, "when": self.random.choice([["worn"], ["worn", "broken"]])}
        elif with_seals and not finds_all and self.maybe(0.6):
            keys |= {"of": with_seals, "modes": ["seal"]}
        if (finds_all or "when" in keys) and not self.is_fixed and self.has("detection", 0.7):
            keys["detection"] = self.number(0.4, 0.9)
        if crews and self.has("visits by crews", 0.6):
            keys["crew"] = self.random.choice(list(crews))
        if self.has("setup_cost", 0.5):
            keys["setup_cost"] = self.number(100, 500)
        if self.has("opportunity", 0.45):
            during = self.random.choice(["system", *self.some([*self.blocks, *self.singles()])[:2]])
            keys["opportunity"] = {"during": during, "after": self.number(0.2, 0.8)}
        return keys

    def maintenance(self, crews):
        if not self.has("maintenance"):
            return {}
        names = list(self.components)
        policies = {f"task{n}": self.policy(self.some(names, 0.7), crews) for n in range(self.random.randint(1, 3))}
        if hidden := [name for name in names if "'hidden'" in str(self.components[name])]:
            policies["proof"] = self.policy(hidden, crews, finds_all=True)
        return policies

    def document(self):
        self.features["maintenance"] = self.maybe(0.8)
        self.features["crews"] = self.maybe(0.8)
        lives = 10 if self.is_fixed else 3
        document = {"jaxrel": 1, "mission": self.hours(lives * self.life), "environment": {"temperature": "35 C"}}
        document |= self.structure()
        crews = self.crews()
        document |= {"components": self.components, "blocks": self.blocks, "common_cause": self.common_causes}
        document |= {"crews": crews, "spares": self.spares(), "maintenance": self.maintenance(crews)}
        # With a steep discount, the present cost tells when each cost fell due.
        document["costs"] = {"downtime": "20 /h", "discount": f"{round(876_000 / lives / self.life)} %/yr"}
        if "sum" in document["system"]:
            document["costs"]["energy"] = "3 /MWh"
        return {key: item for key, item in document.items() if item}


def retimed(given, draw):
    """The same plant with other times. It tells another story, and needs no compiling of its own."""
    if isinstance(given, dict):
        return {key: retimed(item, draw) for key, item in given.items()}
    if isinstance(given, list):
        return [retimed(item, draw) for item in given]
    is_time = isinstance(given, str) and re.fullmatch(r"\d+\.\d+ h", given)
    return f"{float(given[:-2]) * draw.uniform(0.6, 1.4):.5f} h" if is_time else given


def plant(seed, is_fixed):
    generator = Generator(seed, is_fixed)
    document = generator.document()
    style = Style(generator.life, 12, lambda about: generator.time(about, generator.waits), is_fixed)
    if FIRST_COUPLED <= seed < FIRST_OPERATED or (seed >= FIRST_OPERATED and seed % 2):
        Couplings(generator.random, document, style).add()
    if seed >= FIRST_OPERATED:
        Operations(generator.random, document, style).add()
    return document
