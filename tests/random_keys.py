"""What `couplings` and `operations` share: a model's names, its weather, and random conditions on both."""

from typing import NamedTuple

from scalar.quantities import listed

KINDS = ("series", "parallel", "sum", "k_of_n", "standby", "priority_and", "network")
MONTHS = ("jan", "feb", "dec-jan", "feb-mar", "nov-feb", "mar-jan", "feb-dec", "apr-may")


class Style(NamedTuple):
    """What kind of model to make."""

    life: float  # Typical hours.
    wait: float
    time: object  # Makes a distribution of about some hours.
    is_fixed: bool = False  # Nothing is left to chance.
    is_chain: bool = False  # The exact engine is to take it.


def inner(block):
    """The kind of a block, and its members."""
    kind = next(kind for kind in KINDS if kind in block)
    if kind == "network":
        return kind, [link[2] for link in block[kind]["links"]]
    return kind, block[kind]["of"] if isinstance(block[kind], dict) else block[kind]


class RandomKeys:
    """It changes the model that it is given, whose components name no types."""

    def __init__(self, random, model, style):
        self.random, self.model, self.style = random, model, style
        self.components, self.blocks = model["components"], model.get("blocks", {})
        self.share_of_features, self.features = random.choice([0.4, 0.6, 0.9]), {}
        self.has_months = not style.is_chain

    def maybe(self, chance):
        return self.random.random() < chance

    def has(self, feature, chance=1.0):
        """Whether the model has the feature at all, and then whether it has it here."""
        if feature not in self.features:
            self.features[feature] = self.maybe(self.share_of_features)
        return self.features[feature] and self.maybe(chance)

    def number(self, low, high):
        return round(self.random.uniform(low, high), 4)

    def one_or_list(self, make):
        return make() if self.maybe(0.6) else [make(), make()]

    def under(self, member):
        """The keys of a member, and of all blocks and components below it."""
        keys = member if isinstance(member, dict) else self.blocks.get(member) or self.components[member]
        is_block = any(kind in keys for kind in KINDS)
        return [keys, *(below for each in (inner(keys)[1] if is_block else ()) for below in self.under(each))]

    def all_blocks(self):
        found = {id(keys): keys for top in (self.model["system"], *self.blocks) for keys in self.under(top)}
        return [keys for keys in found.values() if any(kind in keys for kind in KINDS)]

    def served(self):
        return {name for crew in self.model.get("crews", {}).values() for name in listed(crew.get("serves", []))}

    def add_weather(self):
        """The first step is calm, so that all work can start at some time."""
        environment = self.model.setdefault("environment", {})
        if "waves" in environment:
            return
        count = self.random.randint(3, 4 if self.style.is_chain else 9)
        step = f"{self.random.randint(1, 3) * self.style.wait} h"
        quantities = {
            "temperature": ("C", [self.random.randint(25, 42) for _ in range(count)]),
            "load": ("", [self.random.randint(5, 12) / 10 for _ in range(count)]),
            "waves": ("m", [0.5, *(self.random.randint(1, 6) / 2 for _ in range(count - 1))]),
            "wind": ("m/s", [6, *(self.random.randint(1, 24) for _ in range(count - 1))]),
        }
        # Under a stress that follows the date, the exact engine takes only small chains.
        varies = self.maybe(0.15 if self.style.is_chain else 0.85)
        self.has_months = varies or not self.style.is_chain
        for name, (unit, values) in quantities.items():
            if varies and self.maybe(0.8):
                environment[name] = {"values": values, "step": step} | ({"unit": unit} if unit else {})
            else:
                environment[name] = f"{values[0]} {unit}" if unit else values[0]

    def add_sky(self):
        """A part that the system does not use, and that never fails."""
        moves = [("fair", "storm", self.style.life / 3), ("storm", "fair", 2 * self.style.wait)]
        transitions = [{"from": source, "to": target, **self.clock(hours)} for source, target, hours in moves]
        self.components.setdefault("sky", {"states": [{"fair": 1}, {"storm": 1}], "transitions": transitions})

    def clock(self, about):
        return (
            {"rate": f"{self.number(0.5, 1.5) * about:.6g} h"}
            if self.style.is_chain
            else {"time": self.style.time(about)}
        )

    def fair_weather(self):
        limits = {"waves": f"{self.random.randint(3, 5) / 2} m", "wind": f"{self.random.randint(12, 20)} m/s"}
        return {"at_most": dict(self.random.sample(sorted(limits.items()), self.random.randint(1, 2)))}

    def of_the_date(self, has_months=True):
        limits = {"temperature": f"{self.random.randint(28, 38)} C", "load": self.random.randint(6, 11) / 10}
        choices = [self.fair_weather(), {"at_least": dict([self.random.choice(sorted(limits.items()))])}]
        return self.random.choice(choices + [{"months": self.random.choice(MONTHS)}] * (has_months and self.has_months))

    def target(self, names, sees_blocks):
        """Something that can be down."""
        names = [name for name in names if name != "sky"]
        name, kind = self.random.choice(names), self.random.random()
        keys = self.components[name]
        copy = f"{name}/{self.random.randint(1, keys['count'])}" if "count" in keys else name
        if kind < 0.25 and (below := keys.get("modes") or keys.get("components")):
            return f"{copy}/{self.random.choice(list(below))}"
        if kind < 0.45 and sees_blocks:
            return self.random.choice(["system", *self.blocks])
        alike = [other for other in names if ("capacity" in self.components[other]) == ("capacity" in keys)]
        some = self.random.sample(alike, min(len(alike), self.random.randint(2, 3)))
        if kind < 0.7 and len(some) > 1:
            return self.random.choice([{"series": some}, {"series": some}, {"k_of_n": {"k": 2, "of": some}}, some[:2]])
        return self.random.choice([name, copy])

    def of_the_state(self, names, sees_blocks):
        markov = [name for name in names if "states" in self.components[name]]
        if markov and self.maybe(0.35):
            name = "sky" if "sky" in markov and self.maybe(0.5) else self.random.choice(markov)
            states = [state for entry in self.components[name]["states"] for state in entry]
            return {"state": {name: self.random.choice([*states[:2], states[1:], states[:2][-len(states) + 1 :]])}}
        return {self.random.choice(["down", "down", "up"]): self.target(names, sees_blocks)}

    def condition(self, names=None, has_dates=None, has_months=True, depth=0):
        """With `names`, it reads those components alone."""
        has_dates = not self.style.is_chain if has_dates is None else has_dates
        if depth < 2 and self.maybe(0.3):
            word = self.random.choice(["all", "any", "not"])
            first, second = (self.condition(names, has_dates, has_months, depth + 1) for _ in range(2))
            return {word: first if word == "not" else [first, second]}
        if has_dates and self.has("dates", 0.3):
            return self.of_the_date(has_months)
        return self.of_the_state(list(self.components) if names is None else names, sees_blocks=names is None)

    def usual_condition(self, own=()):
        """One that mostly holds, so that work goes on. It does not wait for the parts in `own`."""
        others = [name for name in self.components if name not in own and name != "sky"]
        choices = [{"state": {"sky": "fair"}}] * ("sky" in self.components)
        choices += [{"up": self.target(others, sees_blocks=False)}] if others else []
        choices += [] if self.style.is_chain else [self.fair_weather(), self.fair_weather()]
        choices += [{"any": [self.random.choice(choices), self.condition()]}] if choices else [self.condition()]
        return (
            {"all": self.random.sample(choices, 2)}
            if len(choices) > 2 and self.maybe(0.2)
            else self.random.choice(choices)
        )
