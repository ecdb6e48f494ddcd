"""Adds heat and load that follow the state, cascades and the other dynamic gates to a random model."""

import copy

from random_keys import RandomKeys, inner
from scalar.quantities import listed

OIL = {"top_oil_rise": "12 K", "hot_spot_rise": "4 K", "loss_ratio": 2, "cooling": "ONAF", "reference": "38 C"}
NO_TIME = {"fixed": "0 h"}


def _may_derate(keys):
    return "states" in keys or "sum" in keys or "components" in keys or "capacity" in keys


def _can_have_states(keys):
    is_renewed = {"failure", "repair"} <= keys.keys() and not {"age", "repair_restores"} & keys.keys()
    return is_renewed and "diode" not in keys["failure"] and keys["repair"] != NO_TIME


def _give_states(keys):
    """Writes a two-state part as a Markov component, whose transitions can have conditions."""
    moves = [("up", "down", keys.pop("failure")), ("down", "up", keys.pop("repair"))]
    keys["states"] = [{"up": 1}, {"down": 0}]
    keys["transitions"] = [
        {"from": source, "to": target, "rate" if isinstance(time, str) else "time": time}
        for source, target, time in moves
    ]


class Couplings(RandomKeys):
    def add(self):
        self.add_weather()
        if self.has("sky"):
            self.add_sky()
        self.in_common = {name for cause in self.model.get("common_cause", {}).values() for name in listed(cause["of"])}
        self.loaded = []  # The keys of the components that share a load.
        for block in self.all_blocks():
            self.couple_block(block)
        for name, keys in self.components.items():
            if "components" in keys:
                self.couple_assembly(keys)
            elif "probability" not in keys and name != "sky":
                self.couple_part(name, keys)
        for cause in self.model.get("common_cause", {}).values():
            first, *others = (self.components[name] for name in listed(cause["of"]))
            for keys in others:
                for key in ("stress", "heating"):
                    keys.pop(key, None)
                    keys |= {key: copy.deepcopy(first[key])} if key in first else {}

    def couple_block(self, block):
        kind, members = inner(block)
        below = [keys for member in members for keys in self.under(member)]
        has_rating = any("capacity" in keys for keys in below)
        has_two = len(members) > 1 or any(keys.get("count", 1) > 1 for keys in below[:1])
        if kind == "parallel" and has_two and not has_rating and self.has("priority_and", 0.5):
            block["priority_and"] = block.pop("parallel")
        elif kind in ("sum", "parallel", "k_of_n") and self.may_share(below) and self.has("shares_load", 0.7):
            block["shares_load"] = True
            self.loaded += below

    def may_share(self, below):
        """No part is in two members, no standby can be derated, and a common cause's members see one load."""
        standbys = [keys for keys in below if "standby" in keys]
        held = [any(keys is self.components[name] for keys in below) for name in self.in_common]
        counted = all("count" in self.components[name] for name in self.in_common)
        return (
            len({id(keys) for keys in below}) == len(below)
            and not any(_may_derate(keys) for standby in standbys for keys in self.under(standby))
            and (counted or not any(held))
        )

    def heating(self, has_months):
        keys = {"by": f"{self.number(2, 12)} K"}
        keys |= {"load_exponent": self.random.choice([1, 2, 1.6])} if self.maybe(0.5) else {}
        return keys | ({"while": self.condition(has_dates=True, has_months=has_months)} if self.maybe(0.6) else {})

    def thermal_law(self):
        reference = f"{self.number(35, 50)} C"
        laws = [
            {"doubling": {"every": f"{self.number(15, 30)} K", "reference": reference}},
            {"arrhenius": {"activation_energy": f"{self.number(0.2, 0.5)} eV", "reference": reference, "rise": "5 K"}},
            {"table": [["20 C", 0.4], ["41.3 C", 1], ["70 C", 2.5]]},
            {"oil_transformer": dict(OIL)},
        ]
        return self.random.choices(laws, [3, 3, 1, 1])[0]

    def cycling(self):
        step = self.model["environment"]["temperature"]["step"]
        keys = {"exponent": self.number(1.2, 3), "swing": f"{self.number(12, 20)} K"}
        keys["every"] = f"{4 * float(step.split()[0]):.6g} h"
        keys |= {"activation_energy": "0.2 eV", "reference": "40 C"} if self.maybe(0.4) else {}
        return {"coffin_manson": keys}

    def stress(self, keys, is_loaded):
        laws, heats = [], self.has("heating", 0.6 if is_loaded else 0.35)
        cycles = isinstance(self.model["environment"]["temperature"], dict) and self.has("coffin_manson", 0.15)
        if heats:
            keys["heating"] = self.one_or_list(lambda: self.heating(has_months=not cycles))
        laws += [self.cycling()] if cycles else [self.thermal_law()] if heats else []
        if self.has("power_law", 0.1) or (is_loaded and self.maybe(0.4 if heats else 0.9)):
            laws.append({"power_law": {"exponent": self.number(0.5, 2.5)}})
        for law in laws:
            law |= {"while": self.condition(has_dates=True)} if self.has("while on laws", 0.2) else {}
        if self.has("factor", 0.3):
            factor = self.random.choice([self.number(1.5, 6), self.number(1.5, 3), self.number(0.1, 0.9)])
            laws.append({"factor": factor} | ({"while": self.condition(has_dates=True)} if self.maybe(0.9) else {}))
        if laws:
            laws += listed(keys.get("stress", []))[:1]
            keys["stress"] = laws[0] if len(laws) == 1 and self.maybe(0.5) else laws

    def cascade(self):
        chance = {"probability": self.number(0.2, 0.8)} if not self.style.is_fixed and self.maybe(0.7) else {}
        return {"when": self.condition()} | chance

    def couple_part(self, name, keys):
        is_loaded, modes = any(keys is each for each in self.loaded), list(keys.get("modes", {}).values())
        for own in modes if modes and name not in self.in_common and self.maybe(0.6) else [keys]:
            self.stress(own, is_loaded)
        for own in modes or [keys]:
            # With a repair of no time, a cascade could set itself off without end.
            if own.get("repair", keys.get("repair")) != NO_TIME and self.has("cascade", 0.25):
                own["cascade"] = self.one_or_list(self.cascade)
        if _can_have_states(keys) and name not in self.in_common and self.has("while on transitions", 0.25):
            _give_states(keys)
        if "states" in keys:
            self.couple_transitions(name, keys)

    def couple_transitions(self, name, keys):
        policies = [each for each in self.model.get("maintenance", {}).values() if name in listed(each["of"])]
        is_renewed = all(policy.get("restores", 1) == 1 for policy in policies)
        for transition in keys["transitions"]:
            is_memoryless = "rate" in transition or "exponential" in transition["time"]
            if (is_renewed or is_memoryless) and self.has("while on transitions", 0.4):
                transition["while"] = self.usual_condition([name]) if self.maybe(0.7) else self.condition()
        if is_renewed and self.has("forced transitions", 0.5):
            self.force(name, keys)

    def force(self, name, keys):
        """One transition of no time, or a pair that switches to and fro with what earlier components do."""
        levels = {state: level for entry in keys["states"] for state, level in entry.items()}
        states, earlier = list(levels), list(self.components)[: list(self.components).index(name)]
        source, target = self.random.sample(states, 2)
        if self.maybe(0.5) and earlier:
            source, holds = states[0], self.condition(earlier)
            target = self.random.choice(states[1:3])
            moves = [(source, target, holds), (target, source, {"not": copy.deepcopy(holds)})]
        else:
            moves = [(source, target, self.condition())]
        for source, target, holds in moves:
            if levels[source] > 0 or name not in self.served():
                others = [each for each in keys["transitions"] if (each["from"], each["to"]) != (source, target)]
                forced = {"from": source, "to": target, "time": dict(NO_TIME), "while": holds}
                others.insert(self.random.randint(0, len(others)), forced)
                keys["transitions"] = others

    def couple_assembly(self, keys):
        """Its conditions name a part of the same copy, and one from outside."""
        (first, _), (_, second) = keys["components"].items()
        outside = self.random.choice([name for name in self.components if name != "sky"])
        if "probability" in second:
            return
        second["heating"] = {"by": f"{self.number(5, 20)} K", "load_exponent": 1, "while": {"down": first}}
        second["stress"] = [self.thermal_law(), {"factor": self.number(2, 4), "while": {"down": outside}}]
        if second.get("repair") != NO_TIME and self.has("cascade", 0.5):
            second["cascade"] = {"when": {"down": first}} | ({} if self.style.is_fixed else {"probability": 0.4})
