"""Random models that mix every key and law of the format. Missions last about 100 h, and failures are frequent."""

import copy
import math
from typing import NamedTuple

from couplings import Couplings
from operations import Operations
from practices import practised
from random_keys import Style
from random_models import Draw, random_model
from supplies import supplied

# Seeds below this lack the keys of `practices`, so that those which tests name keep their models.
FIRST_PRACTISED = 2000
FIRST_SUPPLIED = 3000  # Likewise for the keys of `supplies`.
FIRST_STAGGERED = 4000  # Likewise for `testing`, which odd seeds have.
FIRST_COUPLED = 5000  # These have the keys of `couplings`, and not those of `practices` or `supplies`.
FIRST_OPERATED = 6000  # Likewise for `operations`. Only odd seeds from here on are also coupled.

SMOOTH = ("exponential", "weibull", "weibull", "gamma", "lognormal", "lognormal", "gompertz", "normal")
LAWS = (*SMOOTH, "exponential", "uniform", "triangular", "fixed")
SEMICONDUCTOR = {"voltage_ratio": 0.7, "quality": "JAN", "environment": "GF", "rise": "10 K"}
HANDBOOK = {
    "thyristor": SEMICONDUCTOR | {"current": "10 A"},
    "diode": SEMICONDUCTOR | {"kind": "rectifier", "contact": "spring-loaded"},
    "microprocessor": {"technology": "MOS", "bits": 16, "package": "glass", "pins": 24, "environment": "GF"},
    "capacitor": {"dielectric": "film"},
    "winding": {"insulation": 130, "rise": "10 K"},
    "winding_notice_2": {},
    "motor": {"period": "15000 h"},
}
OIL = {"top_oil_rise": "45 K", "hot_spot_rise": "20 K", "loss_ratio": 4, "cooling": "ONAF", "reference": "30 C"}
STRESSES = [
    {"arrhenius": {"activation_energy": "0.5 eV", "reference": "30 C", "rise": "5 K"}},
    {"doubling": {"every": "12 K", "reference": "30 C"}},
    {"table": [["20 C", 0.5], ["33.3 C", 1], ["50 C", 2.5]]},
    {"peck": {"reference": "30 C", "reference_humidity": "55 %"}},
    {"oil_transformer": OIL},
    {"fc_mcr": {"part": "thyristor", "reference": "30 C"}},
    *({name: keys | {"reference": "30 C"}} for name, keys in HANDBOOK.items()),
]


class Case(NamedTuple):
    document: dict
    twin: dict  # The same system for the simulation, perhaps in other words.
    has_ties: bool = False  # Its dates coincide, so its measures jump with them.


def _as_weibull(rate_or_mean):
    number, unit = rate_or_mean.split()
    return {"weibull": {"shape": 1, "scale": f"{float(number) if unit == 'h' else 1 / float(number)!r} h"}}


class Mix(Draw):
    def __init__(self, seed):
        super().__init__(f"mixed {seed}")
        self.has_ties = self.chance(0.2)
        self.staggers_tests = seed >= FIRST_STAGGERED and seed % 2 == 1

    def hours(self, low, high):
        return f"{self.uniform(low, high):.5g} h"

    def date(self, low, high):
        return (
            f"{self.choice([n for n in (5, 10, 20, 30, 40, 60) if low <= n <= high])} h"
            if self.has_ties
            else self.hours(low, high)
        )

    def distribution(self, typical, names=LAWS):
        """One in four is narrow, and one in six has a long tail."""
        name, kind = self.choice(names), self.random()
        spread = self.uniform(*((0.005, 0.08) if kind < 0.25 else (1.3, 3) if kind > 0.83 else (0.15, 0.9)))
        width = min(spread, 0.95)

        def hours(factor=1.0):
            return f"{typical * factor:.5g} h"

        keys = {
            "exponential": {"mean": hours()} if self.chance(0.5) else {"rate": f"{1 / typical:.4g} /h"},
            "weibull": {"shape": round(1 / spread, 3), "scale": hours()},
            "gamma": {"shape": round(1 / max(spread, 0.03) ** 2, 4), "scale": hours(max(spread, 0.03) ** 2)},
            "lognormal": {
                self.choice(["mean", "median"]) if spread < 1 else "median": hours(),
                "sigma": round(spread, 4),
            },
            "gompertz": {"shape": math.exp(-min(1 / spread, 30)), "rate": f"{min(1 / spread, 30) / typical:.4g} /h"},
            "normal": {"mean": hours(), "sd": hours(spread)},
            "uniform": {"low": hours(1 - width), "high": hours(1 + width)},
            "triangular": {"low": hours(1 - width), "mode": hours(1 + width / 3), "high": hours(1 + width)},
            "fixed": hours(),
        }
        return {name: keys[name]}

    def wait(self, low, high):
        return self.hours(low, high) if self.chance(0.6) else self.distribution(self.uniform(low, high))

    def stress(self):
        return {"stress": self.sample(STRESSES, self.choice([1, 1, 2]))} if self.chance(0.3) else {}

    def any_part(self, is_steady):
        if self.chance(0.15):
            keys = self.part(is_steady)
            return {key: item for key, item in keys.items() if key not in ("on_outage", "start_failure", "stress")} | (
                {} if "probability" in keys else self.stress()
            )
        keys = {"failure": self.distribution(self.uniform(20, 130))} | self.stress()
        if self.chance(0.05):
            keys = {"failure": {"diode": HANDBOOK["diode"] | {"unit_rate": "0.05 /h"}}}
        if is_steady or self.chance(0.85):
            keys["repair"] = {"fixed": "0 h"} if self.chance(0.15) else self.distribution(self.uniform(1, 12))
            if keys["repair"] == {"fixed": "0 h"} and self.chance(0.6):
                keys["repair_restores"] = 0
            elif self.chance(0.06):
                keys["repair_restores"] = self.choice([0, 0.6])
            elif self.chance(0.25):
                keys["repair_delay"] = self.wait(1, 6)
            keys |= {"repair_cost": self.randint(1, 90)} if self.chance(0.4) else {}
        return keys | ({"age": self.hours(1, 15)} if not is_steady and self.chance(0.2) else {})

    def visits(self, names, components):
        keys = {"of": names, "every": self.date(15, 70)}
        if self.chance(0.25):
            keys["clock"] = "age"
        else:
            keys |= {"offset": self.choice(["0 h", self.date(3, 40), self.date(3, 40)])} if self.chance(0.3) else {}
            keys |= {"stagger": True} if self.chance(0.3) else {}
        keys |= {"duration": self.wait(0.3, 2)} if self.chance(0.4) else {}
        keys |= {"restores": self.choice([0, 0, 0, 0.5])} if self.chance(0.3) else {}
        if all("states" in components[name] for name in names) and self.chance(0.6):
            keys["when"] = self.choice(["worn", ["worn", "down"]])
        for name in names:
            if ("repair" in components[name] or "states" in components[name]) and self.chance(0.3):
                components[name]["hidden"] = True
        return keys | {key: self.randint(1, 30) for key in ("cost", "inspection_cost") if self.chance(0.4)}

    def series(self, low, high, unit, count, step):
        return {"values": [round(self.uniform(low, high), 2) for _ in range(count)], "unit": unit, "step": step}

    def surroundings(self, is_rated):
        count, step = self.randint(2, 5), "10 h" if self.has_ties else f"{self.choice([3, 7, 26])} h"
        temperature = self.series(27, 42, "C", count, step) if self.chance(0.2) else f"{self.uniform(27, 42):.2f} C"
        keys = {"environment": {"temperature": temperature, "humidity": "60 %", "load": 0.95}}
        if self.chance(0.2):
            keys["demand"] = self.series(-10, 95, "%", self.randint(2, 5), f"{self.choice([5, 11])} h")
            if is_rated and self.chance(0.5):
                keys["demand"] |= {"peak": "41.3 MW"} if self.chance(0.5) else {"unit": "MWh"}
        if self.chance(0.4):
            prices = {"downtime": "3 /h", "discount": "0.4 %/h"} | ({"energy": "0.2 /MWh"} if is_rated else {})
            keys["costs"] = {key: price for key, price in prices.items() if self.chance(0.7)}
        return keys

    def spares(self, names, lead_time):
        keys = {"serves": names, "stock": self.randint(0, 2), "lead_time": lead_time}
        return {"spares": {"store": keys | ({"holding_cost": 900} if self.chance(0.5) else {})}}

    def wearing(self, are_dependent):
        """Parts with any laws and visits. Unless they depend on each other, most have an exact solution."""
        is_steady, is_rated = self.chance(0.12), self.chance(0.4)
        size = self.choice([2, 3] if are_dependent else [1, 1, 1, 1, 2, 2, 2, 3])
        components = {name: self.any_part(is_steady) for name in "abc"[:size]}
        for keys in components.values():
            keys |= {"count": 2} if self.chance(0.2) else {}
            keys |= {"capacity": f"{self.choice([20, 30, 50])} MW"} if is_rated else {}
        names, counts = list(components), {name: keys.get("count", 1) for name, keys in components.items()}
        system = self.block(names, counts, [name for name in names if counts[name] == 1])
        while not are_dependent and ("standby" in system or "suspend" in system):
            system = self.block(names, counts)
        model = {
            "mission": self.choice(["120 h", "100 h"])
            if self.has_ties
            else self.hours(40, 500 if self.chance(0.3) else 150),
            "start": "steady" if is_steady else "new",
            "demand": self.choice(["any", "full", "45 %", "70 %"]),
            "components": components,
            "system": system,
        }
        visited = [name for name in names if "probability" not in components[name] and self.chance(0.55)]
        groups = [visited] if self.chance(0.4) else [[name] for name in visited]
        groups += [visited[:1]] * (are_dependent and self.chance(0.3))
        if visited:
            model["maintenance"] = {f"policy{n}": self.visits(own, components) for n, own in enumerate(groups)}
        if are_dependent and (repaired := [name for name in names if "repair" in components[name]]):
            model |= {"crews": self.crews(repaired)} if self.chance(0.7) else {}
            model |= self.spares(repaired, self.wait(3, 20)) if self.chance(0.5) else {}
            components[repaired[-1]] |= {"start_failure": 0.2} if self.chance(0.4) else {}
        model |= self.surroundings(is_rated)
        return Case(model, model, self.has_ties)

    def memoryless(self, seed):
        """Its twin writes constant rates as Weibull laws, which the simulation treats as wear."""
        model = random_model(seed)
        is_rated = any("capacity" in keys for keys in model["components"].values())
        model |= self.surroundings(is_rated) | {"mission": self.hours(8, 40)}
        repaired = [name for name, keys in model["components"].items() if "repair" in model["types"][keys["type"]]]
        if repaired and self.chance(0.4):
            model |= self.spares(repaired[:2], {"exponential": {"mean": self.hours(2, 9)}})
        if repaired and self.chance(0.25):
            model["maintenance"] = {"round": {"of": repaired, "every": self.hours(3, 9), "inspection_cost": 2}}

        if model["start"] == "steady":
            return Case(model, model)
        worded = ["repair"] + ["failure"] * ("common_cause" not in model)
        types = {
            name: keys | {key: _as_weibull(keys[key]) for key in worded if key in keys and self.chance(0.5)}
            for name, keys in model["types"].items()
        }
        return Case(model, model | {"types": types})

    def chain(self, seed):
        """A model with constant rates, no visits and no types, to which keys can be added part by part."""
        model = random_model(seed)
        types = model.pop("types")

        def spelt_out(given):
            keys = copy.deepcopy(types[given] if isinstance(given, str) else types[given.pop("type")] | given)
            if "components" in keys:
                keys["components"] = {name: spelt_out(kind) for name, kind in keys["components"].items()}
            return keys

        model["components"] = {name: spelt_out(keys) for name, keys in model["components"].items()}
        for keys in model["components"].values() if "common_cause" not in model else ():
            if "failure" in keys and "on_outage" not in keys and self.chance(0.2):
                own = {key: keys.pop(key) for key in ("failure", "start_failure") if key in keys}
                keys["modes"] = {"leak": own, "seize": {"failure": self.rate(0.01, 0.08)}}
        return model | {"mission": self.hours(8, 40)}

    def in_other_words(self, model):
        """Constant rates as Weibull laws, and crews under limits and charters that change nothing."""
        twin = copy.deepcopy(model)
        for keys in twin["components"].values():
            for key in ["repair"] + ["failure"] * ("common_cause" not in model):
                if isinstance(keys.get(key), str) and self.chance(0.5):
                    keys[key] = _as_weibull(keys[key])
            for transition in keys.get("transitions", ()):
                if "rate" in transition and self.chance(0.5):
                    transition["time"] = _as_weibull(transition.pop("rate"))
        for crew in twin.get("crews", {}).values() if "'needs'" in str(model) else ():
            if "only_while" not in crew and self.chance(0.4):
                crew["only_while"] = {"at_most": {"waves": "3 m"}}
            may_be_chartered = crew.get("order") != "priority" or "interrupts" in crew
            if "cost" not in crew and may_be_chartered and self.chance(0.4):
                crew["charter"] = {"mobilisation": "0 h", "stay": "1000 h", "fee": 0}
        return twin

    def with_later_keys(self, seed):
        is_chain = self.chance(0.88)
        model = self.chain(seed) if is_chain else self.wearing(are_dependent=False).document
        style = Style(12 if is_chain else 70, 2 if is_chain else 5, self.distribution, is_chain=is_chain)
        if seed < FIRST_OPERATED or seed % 2:
            Couplings(self, model, style).add()
        if seed >= FIRST_OPERATED:
            Operations(self, model, style).add()
        is_reworded = is_chain and model["start"] == "new" and self.chance(0.4)
        return Case(model, self.in_other_words(model) if is_reworded else model, self.has_ties and not is_chain)

    def event(self):
        """As a formula, as a part, and that part's visits."""
        rate, repair, kind = f"{self.uniform(0.003, 0.03):.4g} /h", f"{self.uniform(0.05, 0.5):.4g} /h", self.random()
        if kind < 0.15:
            return {"mul": ["share", 2]}, {"probability": 0.2}, None
        if kind < 0.3:
            return {"exponential": {"rate": rate}}, {"failure": rate}, None
        if kind < 0.45:
            return {"glm": {"rate": rate, "repair_rate": repair}}, {"failure": rate, "repair": repair}, None
        if kind < 0.65:
            life = self.distribution(self.uniform(30, 130), ["weibull"])
            return life, {"failure": life}, None
        test = {"every": self.hours(9, 40), "offset": self.hours(3, 30)}
        part = {"failure": rate, "repair": repair if kind < 0.8 else {"fixed": "0 h"}, "hidden": True}
        return {"periodic_test": test | {"rate": rate} | ({"repair_rate": repair} if kind < 0.8 else {})}, part, test

    def tree(self):
        """Its twin has parts that fail and are tested in place of formulas, and no `not`."""
        events = {name: self.event() for name in "abcd"[: self.randint(1, 4)]}
        first, *others = events
        gate, other_gate = self.sample(["series", "parallel"], 2)
        below = [{self.choice(["series", "parallel"]): others}] if others else []
        model = {"mission": self.hours(40, 150), "parameters": {"share": 0.1}, "demand": "any"}
        formulas = {name: {"probability": event[0]} for name, event in events.items()}
        system = plain = {gate: [first, *below]}
        if self.chance(0.4):
            system = {"not": {other_gate: [{"not": member} for member in plain[gate]]}}
        tests = {name: test | {"of": name} for name, (_, _, test) in events.items() if test}
        twin = {"components": {name: event[1] for name, event in events.items()}, "system": plain}
        return Case(
            model | {"components": formulas, "system": system}, model | twin | ({"maintenance": tests} if tests else {})
        )


def mixed_model(seed):
    draw = Mix(seed)
    if seed >= FIRST_COUPLED:
        return draw.with_later_keys(seed)
    kind = draw.random()
    if seed >= FIRST_SUPPLIED and kind < 0.95:
        model = (draw.wearing(kind > 0.25) if kind < 0.35 else draw.memoryless(seed)).document
        model, twin = practised(draw, model) if draw.chance(0.3) else (model, model)
        return Case(*supplied(draw, model, twin), draw.has_ties or "types" in model)
    if seed >= FIRST_PRACTISED and kind < 0.95:
        case = draw.wearing(kind > 0.35) if kind < 0.45 else draw.memoryless(seed)
        return Case(*practised(draw, case.document), case.has_ties or "types" in case.document)
    return draw.wearing(kind > 0.6) if kind < 0.7 else draw.memoryless(seed) if kind < 0.9 else draw.tree()
