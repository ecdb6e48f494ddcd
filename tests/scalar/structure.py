"""The blocks of a document: what each delivers, what load its parts carry, and whose its loss is."""

import itertools
import math
from collections import Counter
from dataclasses import dataclass, field

from scalar.quantities import TIE, Series, amount, interpolate, unit_of

KINDS = ("series", "parallel", "sum", "k_of_n", "standby", "priority_and")


@dataclass(eq=False)
class Block:
    """Its level is what it delivers, as a share of its rating. A member's level times its weight is in those terms."""

    kind: str  # One of KINDS, or 'component', or 'mode'.
    keys: dict
    name: str = ""
    members: list = field(default_factory=list)
    requires: "Block | None" = None
    k: int = 1
    dormant: float = 0.0
    rating: float = 1.0
    unit: str = ""
    weights: list = field(default_factory=list)
    limit: float = math.inf
    output: Series | list | None = None  # A series, or the points of a power curve.

    def components(self):
        if self.kind == "component":
            return {self.name}
        return set().union(*(member.components() for member in self.members))

    def carriers(self, levels):
        """The members that carry the load. Only a standby block leaves some out."""
        if self.kind != "standby":
            return self.members
        return [member for member in self.members if levels[member] > 0][: self.k]

    def join(self, outputs, levels):
        """What the block makes of its members' outputs. `levels` say which of them work."""
        match self.kind:
            case "series":
                return min(outputs)
            case "parallel" | "priority_and":
                return max(outputs)
            case "sum":
                return sum(outputs)
            case "k_of_n":
                return sorted(outputs)[-self.k]
        carried = [output for member, output in zip(self.members, outputs, strict=True) if levels[member] > 0]
        return min(carried[: self.k]) if len(carried) >= self.k else 0.0

    def weighted(self, levels):
        return [levels[member] * weight for member, weight in zip(self.members, self.weights, strict=True)]

    def level(self, of_members, levels):
        if self.requires and levels[self.requires] == 0:
            return 0.0
        return min(self.join(self.weighted(of_members), levels), self.limit)

    def allowed(self, hour, weather):
        """The share of its rating that the weather allows."""
        if self.output is None:
            return 1.0
        if isinstance(self.output, Series):
            return self.output.at(hour)
        return interpolate(self.output, weather[self.keys["output"]["of"]]) or 0.0


def _rate(block):
    rated = [member for member in block.members if member.unit]
    if block.members:
        block.unit = rated[0].unit if rated else ""
        least = min((member.rating for member in rated), default=1.0)
        ratings = [member.rating if member.unit else least for member in block.members]
        whole = block.join(ratings, dict.fromkeys(block.members, 1.0))
        if block.unit and unit_of(block.keys.get("capacity")) == block.unit:
            whole, block.limit = amount(block.keys["capacity"]), 1.0
        block.weights = [rating / whole for rating in ratings]
        block.rating = whole if rated else 1.0
    if "capacity" in block.keys:
        block.rating, block.unit = amount(block.keys["capacity"]), unit_of(block.keys["capacity"])
    if output := block.keys.get("output"):
        points = [(amount(x), amount(y) / block.rating) for x, y in output.get("curve", ())]
        block.output = points or Series(output)


class Structure:
    """A scope is the start of the names within one copy of an assembly, such as 'stage/1/'."""

    def __init__(self, document):
        self.blocks = []  # Each comes after its members.
        self.components = {}  # The keys and the scope of each.
        self._types = document.get("types", {})
        self._named, self._unmade = {}, {}
        self.top = self._assembly(document, "")
        self.used = self.blocks_under(self.top)
        self.suspends = {block: block.components() for block in self.used if block.keys.get("suspend")}
        self._sharing = [block for block in self.used if block.keys.get("shares_load")]

    def _add(self, block):
        _rate(block)
        self.blocks.append(block)
        return block

    def _assembly(self, keys, scope):
        for name, given in keys["components"].items():
            own = self._types.get(given.get("type"), {}) | given
            copies = [f"{scope}{name}/{n + 1}" for n in range(own["count"])] if "count" in own else [scope + name]
            self._named[scope + name] = [self._component(copy, own, scope) for copy in copies]
        self._unmade |= {scope + name: (given, scope) for name, given in keys.get("blocks", {}).items()}
        self._named[f"{scope}system"] = self.find(keys["system"], scope)
        return self._named[f"{scope}system"][0]

    def _component(self, name, keys, scope):
        if "components" in keys:
            block = self._add(Block("series", keys, members=[self._assembly(keys, f"{name}/")]))
        else:
            self.components[name] = keys, scope
            block = self._add(Block("component", keys, name))
            for mode in keys.get("modes", ()):
                self._named[f"{name}/{mode}"] = [self._add(Block("mode", {}, f"{name}/{mode}"))]
        self._named[name] = [block]
        return block

    def find(self, given, scope):
        """The blocks that a name, a block in place or a list of those stands for."""
        if isinstance(given, list):
            return [block for item in given for block in self.find(item, scope)]
        if isinstance(given, dict):
            kind = next(kind for kind in KINDS if kind in given)
            inner = given[kind] if isinstance(given[kind], dict) else {"of": given[kind]}
            block = Block(kind, given, members=self.find(inner["of"], scope))
            block.k, block.dormant = inner.get("k", 1), inner.get("dormant", 0.0)
            block.requires = self.find(given["requires"], scope)[0] if "requires" in given else None
            return [self._add(block)]
        name = scope + given
        if name in self._unmade:
            self._named[name] = self.find(*self._unmade.pop(name))
        if name in self._named or not scope:
            return self._named[name]
        return self.find(given, scope[: scope.rfind("/", 0, -1) + 1])

    def blocks_under(self, top):
        found = {top}
        for block in reversed(self.blocks):
            if block in found:
                found.update(block.members, [block.requires])
        return [block for block in self.blocks if block in found]

    def levels(self, of_leaves, went_down, now):
        """What each block delivers with every `output` taken as 1. It keeps `went_down` up to date."""
        levels = {}
        for block in self.blocks:
            if not block.members:
                level = of_leaves[block.name]
            elif block.kind == "priority_and":
                times = [went_down.get(member) for member in block.members]
                is_down = None not in times and all(a <= b + TIE for a, b in itertools.pairwise(times))
                level = 0.0 if is_down or (block.requires and levels[block.requires] == 0) else 1.0
            else:
                level = block.level(levels, levels)
            levels[block] = level
            if level == 0:
                went_down.setdefault(block, now)
            else:
                went_down.pop(block, None)
        return levels

    def delivered(self, levels, hour, weather):
        """What each block that the system uses delivers in this weather."""
        delivered = {}
        for block in self.used:
            is_given = not block.members or block.kind == "priority_and"
            level = levels[block] if is_given else block.level(delivered, levels)
            delivered[block] = level * block.allowed(hour, weather)
        return delivered

    def uses(self, levels):
        """By component: its rate of use, and whether it is in service."""
        places, uses = {}, {}
        for block in reversed(self.used):
            own = places.get(block, [(1.0, True)])
            rate, serves = max(rate for rate, _ in own), any(serves for _, serves in own)
            if block.kind == "component":
                uses[block.name] = rate, serves
            carriers = block.carriers(levels)
            for member in block.members:
                places.setdefault(member, []).append(
                    (rate, serves) if member in carriers else (rate * block.dormant, False)
                )
        return uses

    def load_factors(self, levels):
        """By component, for those in a block that shares its load."""
        factors = {}
        for block in self._sharing:
            whole = sum(member.rating for member in block.members)
            delivered = sum(member.rating * levels[member] for member in block.members)
            for member in block.members:
                for name in member.components():
                    factors[name] = factors.get(name, 1.0) * (whole / delivered if levels[member] > 0 else 0.0)
        return factors

    def losses(self, levels, delivered, potential):
        """By component: its part of what the system loses."""
        shares, losses = Counter({self.top: potential[self.top] - delivered[self.top]}), {}
        for block in reversed(self.used):
            if shares[block] < 1e-12:
                continue
            if not block.members:
                losses[block.name] = shares[block]
                continue
            # The members know nothing of the block's own `output`.
            whole = block.level(potential, dict.fromkeys(levels, 1.0))
            now, best = block.weighted(delivered), block.weighted(potential)
            best = [whole] * len(now) if block.kind == "series" else best
            amounts = [
                (member, max(high - low, 0.0)) for member, high, low in zip(block.members, best, now, strict=True)
            ]
            if block.requires and levels[block.requires] == 0:
                amounts.append((block.requires, whole))
            total = sum(each for _, each in amounts)
            for member, each in amounts:
                shares[member] += shares[block] * each / total
        return losses
