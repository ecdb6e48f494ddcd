"""Which parts depend on each other."""

import functools
from collections import defaultdict
from collections.abc import Iterable

from jaxrel.model.rules.conditions import AllOf, Condition, reads
from jaxrel.model.rules.effects import triggers, wear_speeds
from jaxrel.model.rules.features import LOGISTICS, PARTS, STRUCTURE, SUPPLY, Feature, features_of, shared_crews
from jaxrel.model.system import ONE, System
from jaxrel.model.variation import varies

# The features whose ties are known here. Any other ties all parts together.
_KNOWN = PARTS | LOGISTICS | STRUCTURE | SUPPLY | Feature.STORES | Feature.STEADY_START


def connected(items: Iterable[int], ties: Iterable[Iterable[int]]) -> list[tuple[int, ...]]:
    """The groups of `items` that `ties` hold together, each sorted, in the order of their first items."""
    leader = {item: item for item in items}

    def find(item: int) -> int:
        while leader[item] != item:
            leader[item] = item = leader[leader[item]]
        return item

    for tie in ties:
        leaders = {find(item) for item in tie}
        leader.update(dict.fromkeys(leaders, min(leaders, default=0)))
    groups = defaultdict(list)
    for item in sorted(leader):
        groups[find(item)].append(item)
    return [tuple(group) for group in groups.values()]


def ties_in_failing(system: System) -> list[tuple[int, ...]]:
    """Returns sets of parts in which one's state changes how another fails, beyond the modes of one component."""
    dependants = defaultdict[Condition, list[int]](list)
    for part, speed in wear_speeds(system).items():
        for condition in speed.conditions:
            dependants[condition].append(part)
    for trigger in triggers(system):
        dependants[AllOf((trigger.onset, trigger.provided))].append(trigger.part)
    ties = ({*parts, *others} for condition, parts in dependants.items() if (others := reads(condition, system)))
    by_rules = [tuple(tie) for tie in ties if not tie <= set(system.modes_of(min(tie)))]
    unknown = [] if features_of(system) in _KNOWN else [tuple(range(len(system.parts)))]
    return [cause.parts for cause in system.common_causes] + by_rules + unknown


def ties_of_modes(system: System) -> list[tuple[int, ...]]:
    """While one mode of a component is down, the others stand still."""
    return [modes for modes in system.modes.values() if len(modes) > 1]


def ties_in_repair(system: System) -> list[tuple[int, ...]]:
    """Sets of parts that may wait for each other."""
    return [*shared_crews(system).values(), *(pool.parts for pool in system.pools)]


def _ties_of_opportunities(system: System) -> list[tuple[int, ...]]:
    """The outages of some parts bring forward the visits to others."""
    watching = [(policy.parts, policy.opportunity.blocks) for policy in system.policies if policy.opportunity]
    return [(*parts, *(block.part for block in blocks if block.kind == "part")) for parts, blocks in watching]


@functools.lru_cache(maxsize=32)
def groups(system: System) -> list[tuple[int, ...]]:
    """The independent groups of parts, less those that can change no measure."""
    used = {block.part for block in system.blocks}
    ties = ties_in_failing(system) + ties_of_modes(system) + ties_in_repair(system) + _ties_of_opportunities(system)
    all_groups = connected(range(len(system.parts)), ties)
    return [group for group in all_groups if system.has_costs or not used.isdisjoint(group)]


def queues_by_rank(system: System, parts: tuple[int, ...]) -> bool:
    """Whether alike parts of this group can differ in how long they wait, so that lumping keeps only their count."""
    crews = [crew for crew in system.crews if system.is_too_small(crew) and crew.parts[0] in parts]
    at_once = any(cause.parts[0] in parts for cause in system.common_causes)
    at_once |= any(trigger.probability != ONE and trigger.part in parts for trigger in triggers(system))
    return any(crew.by_priority or at_once for crew in crews)


@functools.lru_cache(maxsize=32)
def likeness(system: System) -> list[object]:
    """A mark for each part. Parts with the same mark can swap places unnoticed, so a chain need only count them."""
    uses: list[list[object]] = [[] for _ in system.parts]
    varying = varies(system)
    if (top := system.blocks[system.top].part) >= 0:
        uses[top].append("top")
    for index, block in enumerate(system.blocks):
        for position, member in enumerate(block.inputs):
            if (part := system.blocks[member].part) >= 0:
                ordered = (
                    block.kind in ("standby", "network", "flow") or position == len(block.members) or varying[index]
                )
                uses[part].append((index, position) if ordered else (index, block.weights[position], "any"))
    marks = [part._replace(name="", path="") for part in system.parts]
    for modes in ties_of_modes(system):
        for part in modes:
            uses[part].append((part, "mode"))
    for crew in system.crews:
        for part in crew.parts:
            uses[part].append((crew.name, "crew", part if crew.by_priority and system.parts[part].is_markov else 0))
    for cause in system.common_causes:
        for part in cause.parts:
            uses[part].append((cause.name, "cause"))
    plain = [(mark, tuple(used_in)) for mark, used_in in zip(marks, uses, strict=True)]
    # Where a list gives an order of service, only neighbours in it are alike.
    runs: list[list[int]] = [[] for _ in system.parts]
    orders = [crew.parts for crew in system.crews if crew.by_priority] + [c.parts for c in system.common_causes]
    # Parts that one outage or one start fails together queue by number.
    sudden = {trigger.part for trigger in triggers(system)}
    orders += [tuple(sorted(sudden.intersection(crew.parts))) for crew in system.crews if not crew.by_priority]
    for order in filter(None, orders):
        run = 0
        for before, part in zip((order[0], *order), order, strict=False):
            run += plain[before] != plain[part]
            runs[part].append(run)
    return [(mark, tuple(run)) for mark, run in zip(plain, runs, strict=True)]
