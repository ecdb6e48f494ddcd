"""Random small memoryless models that mix every feature. Rates are high, so that rare interactions matter."""

import itertools
import random

KINDS = ("series", "parallel", "sum", "k_of_n", "standby", "standby", "network")
LINKS = [("in", "x"), ("x", "out"), ("in", "out"), ("y", "x"), ("y", "out")]


class Draw(random.Random):
    def chance(self, probability):
        return self.random() < probability

    def rate(self, low, high):
        value = self.uniform(low, high)
        return f"{value:.3f} /h" if self.chance(0.5) else f"{1 / value:.2f} h"

    def part(self, repairable):
        if self.chance(0.08) and not repairable:
            return {"probability": round(self.uniform(0.05, 0.3), 2)}
        if self.chance(0.25):
            states = [{"up": 1}, {"worn": self.choice([1, 0.5, 0.7])}, {"down": 0}]
            wear, back = [("up", "worn"), ("worn", "down")], [("down", self.choice(["up", "up", "worn"]))]
            wear += [("up", "down")] * self.chance(0.5)
            if self.chance(0.3):
                states, back = [*states, {"test": 0}], [("down", "test"), ("test", "up")]
            back += [("worn", "up")] * self.chance(0.4)
            moves = [(*pair, self.rate(0.05, 0.2)) for pair in wear] + [(*pair, self.rate(0.2, 1)) for pair in back]
            keys = {"states": states, "transitions": [{"from": a, "to": b, "rate": rate} for a, b, rate in moves]}
            keys |= {"on_outage": {"worn": self.choice(["down", "down", "up"])}} if self.chance(0.5) else {}
        else:
            keys = {"failure": self.rate(0.03, 0.15)}
            if repairable or self.chance(0.85):
                keys["repair"] = self.rate(0.2, 1)
            keys |= {"on_outage": {"up": "down"}} if self.chance(0.08) else {}
        keys |= {"start_failure": round(self.uniform(0.1, 0.4), 2)} if self.chance(0.5) else {}
        keys |= {"stress": {"doubling": {"every": "10 K", "reference": "25 C"}}} if self.chance(0.25) else {}
        return keys | ({"repair_cost": self.randint(1, 9)} if self.chance(0.3) else {})

    def block(self, members, counts, requirable=()):
        """`counts` says how many parts or copies each name stands for."""
        size, kind = sum(counts.get(m, 1) if isinstance(m, str) else 1 for m in members), self.choice(KINDS)
        if kind == "network" and size == len(members) > 1:
            block = {"from": "in", "to": "out", "links": [[*e, m] for e, m in zip(LINKS, members, strict=False)]}
        elif kind in ("k_of_n", "standby", "network"):
            kind, block = kind.replace("network", "k_of_n"), {"k": self.randint(1, max(size - 1, 1)), "of": members}
            block |= {"dormant": round(self.uniform(0.2, 0.7), 2)} if kind == "standby" and self.chance(0.6) else {}
        else:
            block = members
        extra = {"suspend": True} if self.chance(0.3) else {}
        return (
            {kind: block} | extra | ({"requires": self.choice(requirable)} if requirable and self.chance(0.2) else {})
        )

    def crews(self, names):
        served = self.sample(names, self.randint(min(2, len(names)), len(names)))
        cut = self.randint(1, len(served)) if self.chance(0.25) else len(served)
        return {
            name: {"size": self.choice([1, 1, 2]), "serves": own, "order": self.choice(["fifo", "priority"])}
            for name, own in (("day", served[:cut]), ("night", served[cut:]))
            if own
        }


def is_repaired(keys):
    return "repair" in keys or "states" in keys


def random_model(seed):
    draw = Draw(seed)
    steady, rated = draw.chance(0.25), draw.chance(0.35)
    types = {f"kind{n}": draw.part(steady) for n in range(3)}
    components, counts, room = {}, {}, draw.randint(4, 6)
    if draw.chance(0.3):
        inner = {"x": "kind0", "y": draw.choice(["kind0", "kind1"])}
        types["skid"] = {"components": inner, "system": draw.block(["x", "y"], {})}
        if all(is_repaired(types[kind]) for kind in inner.values()) and draw.chance(0.5):
            types["skid"]["crews"] = draw.crews(["x", "y"])
        counts["skids"] = draw.randint(1, 2)
        components["skids"], room = {"type": "skid", "count": counts["skids"]}, room - 2 * counts["skids"]
    for name in "abcdef":
        if room > 0 or len(components) < 2:
            counts[name] = min(draw.choice([1, 1, 1, 2, 3]), max(room, 1))
            components[name], room = {"type": f"kind{draw.randrange(3)}", "count": counts[name]}, room - counts[name]
    for keys in components.values():
        keys |= {"capacity": f"{draw.choice([20, 30, 30, 50])} MW"} if rated else {}
        if keys["count"] == 1:
            del keys["count"]
    single, waiting, blocks = [name for name in components if counts[name] == 1], list(components), {}
    draw.shuffle(waiting)
    if len(waiting) > 2 and draw.chance(0.15):
        waiting.pop()  # Unused, or only required, but it may still hold up a crew.
    unrated = waiting.pop() if rated and len(waiting) > 2 and draw.chance(0.4) else None
    for number in itertools.count():
        members = [waiting.pop() for _ in range(min(len(waiting), draw.choice([1, 2, 2, 2, 3])))]
        others = [name for name in (*components, *blocks) if name not in (unrated, *members)]
        if others and draw.chance(0.9 if len(members) == 1 else 0.3):
            members.insert(draw.randint(0, len(members)), draw.choice(others))
        blocks[f"block{number}"] = draw.block(members, counts, [name for name in single if name not in members])
        waiting.insert(draw.randint(0, len(waiting)), f"block{number}")
        if len(waiting) == 1:
            break
    if unrated:
        del components[unrated]["capacity"]
    model = {
        "jaxrel": 1,
        "mission": f"{draw.randint(5, 30)} h",
        "start": "steady" if steady else "new",
        "demand": draw.choice(["any", "full", "40 %", "50 %", "70 %", *["20 MW"] * rated]),
        "environment": {"temperature": "32 C"},
        "types": types,
        "components": components,
        "blocks": blocks,
        "system": {"series": [*waiting, unrated]} if unrated else waiting[0],
    }
    plain = [name for name, keys in components.items() if name != "skids"]
    if (repaired := [name for name in plain if is_repaired(types[components[name]["type"]])]) and draw.chance(0.8):
        model["crews"] = draw.crews(repaired)
    kind = draw.choice([keys["type"] for keys in components.values()])
    alike = [name for name in plain if components[name]["type"] == kind]
    if "failure" in types[kind] and sum(counts[name] for name in alike) > 1 and draw.chance(0.7):
        model["common_cause"] = {"flood": {"of": draw.sample(alike, len(alike)), "beta": 0.3}}
    return model | ({"costs": {"downtime": "3 /h"}} if draw.chance(0.3) else {})
