"""Which parts depend on each other."""

import dataclasses
import functools
from collections import Counter, defaultdict
from collections.abc import Iterator

from jaxrel.model.conditions import (
    ALWAYS,
    AllOf,
    AnyOf,
    Compound,
    Condition,
    Count,
    NoneOf,
    NoPath,
    OfPart,
    Outage,
    leaves,
    replacing,
)
from jaxrel.model.graphs import connected, post_order
from jaxrel.model.rules.conditions import reads
from jaxrel.model.rules.effects import conditionals, triggers, wear_speeds
from jaxrel.model.rules.features import COUPLING, LOGISTICS, PARTS, QUEUEING, STRUCTURE, SUPPLY, Feature, features_of
from jaxrel.model.rules.jobs import crew_groups, shared_crews
from jaxrel.model.system import System
from jaxrel.model.variation import varies

# The features whose ties are known here. Any other ties all parts together.
_KNOWN = PARTS | LOGISTICS | COUPLING | QUEUEING | STRUCTURE | SUPPLY | Feature.STORES | Feature.STEADY_START


def ties_in_failing(system: System) -> list[tuple[int, ...]]:
    """Returns sets of parts in which one's state changes how another fails, beyond the modes of one component."""
    dependants = defaultdict[Condition | Count, list[int]](list)
    for part, speed in (*wear_speeds(system).items(), *((each.part, each.speed) for each in conditionals(system))):
        for condition in speed.conditions:
            dependants[condition].append(part)
    for trigger in triggers(system):
        dependants[AllOf((trigger.onset, trigger.provided))].append(trigger.part)
    ties = ({*parts, *others} for condition, parts in dependants.items() if (others := reads(condition, system)))
    by_rules = [tuple(tie) for tie in ties if not tie <= set(system.modes_of(min(tie)))]
    unknown = [] if features_of(system) in _KNOWN else [tuple(range(len(system.parts)))]
    return [cause.parts for cause in system.common_causes] + by_rules + unknown


def ties_of_modes(system: System) -> list[tuple[int, ...]]:
    """Returns the failure modes of each component: while one mode is down, the others stand still."""
    return [modes for modes in system.modes.values() if len(modes) > 1]


def ties_in_repair(system: System) -> list[tuple[int, ...]]:
    """Returns sets of parts that may wait for the same crew or spares."""
    return [*shared_crews(system).values(), *(pool.parts for pool in system.pools)]


def _ties_of_opportunities(system: System) -> list[tuple[int, ...]]:
    """Returns sets of parts in which the outages of some bring forward the visits to others."""
    watching = [(policy.parts, policy.opportunity.blocks) for policy in system.policies if policy.opportunity]
    return [(*parts, *(block.part for block in blocks if block.kind == "part")) for parts, blocks in watching]


@functools.lru_cache(maxsize=32)
def groups(system: System) -> list[tuple[int, ...]]:
    """Returns the independent groups of parts, less those that can change no measure."""
    used = {block.part for block in system.blocks}
    ties = ties_in_failing(system) + ties_of_modes(system) + ties_in_repair(system) + _ties_of_opportunities(system)
    all_groups = connected(range(len(system.parts)), ties)
    return [group for group in all_groups if system.has_costs or not used.isdisjoint(group)]


def queues_by_rank(system: System, parts: tuple[int, ...]) -> bool:
    """Tells whether alike parts of this group can differ in how long they wait, which lumping would hide."""
    crews = [n for n, crew in enumerate(system.crews) if system.is_too_small(crew) and crew.parts[0] in parts]
    at_once = any(cause.parts[0] in parts for cause in system.common_causes)
    at_once |= any(trigger.part in parts for trigger in triggers(system))
    return any(crew_groups(system)[crew].ranking or at_once for crew in crews)


def _uses_in_conditions(system: System) -> Iterator[tuple[int, object]]:
    """Yields each place at which a condition of the model reads a part. Places are equal if they can be swapped."""
    written: list[Condition | Count | None] = [crew.only_while for crew in system.crews]
    for part in system.parts:
        written += [
            part.stress_case,
            *(each.during for each in part.transitions),
            *(each.when for each in part.cascades),
        ]
    roots: list[Compound] = [AllOf((each,)) for each in dict.fromkeys(written) if each not in (None, ALWAYS)]  # type: ignore[arg-type]
    blank = replacing(lambda leaf: dataclasses.replace(leaf, part=-1) if isinstance(leaf, OfPart) else leaf)

    def unnamed(condition: Condition) -> object:
        """Returns the condition without the index of its part, so that conditions on alike parts are equal."""
        if isinstance(condition, Outage):
            return unnamed(condition.conditions[0])
        if type(condition) in (AllOf, AnyOf, NoneOf) and isinstance(condition, Compound):
            return type(condition), *map(unnamed, condition.conditions)
        return blank(condition)

    def parts_of(condition: Condition) -> set[int]:
        return {leaf.part for leaf in leaves(condition) if isinstance(leaf, OfPart)}

    def of_several(compound: Compound) -> list[Compound]:
        return [each for each in compound.conditions if isinstance(each, Compound) and len(parts_of(each)) > 1]

    for compound in post_order(roots, of_several):
        for position, each in enumerate(compound.conditions):
            if len(parts := parts_of(each)) == 1:
                place = (
                    compound.weights[position]
                    if isinstance(compound, Count)
                    else isinstance(compound, NoPath) * position
                )
                yield min(parts), (compound, place, unnamed(each))


@functools.lru_cache(maxsize=32)
def likeness(system: System) -> list[object]:
    """Returns a mark for each part. Parts with equal marks can swap places, so a chain need only count them."""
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
        for part, members in crew.repairs:
            place = part if crew.by_priority and system.parts[part].is_markov else 0
            uses[part].append((crew.name, "crew", members, place))
    for part, use in _uses_in_conditions(system):
        uses[part].append(use)
    for cause in system.common_causes:
        for part in cause.parts:
            uses[part].append((cause.name, "cause"))
    plain = [(mark, frozenset(Counter(used_in).items())) for mark, used_in in zip(marks, uses, strict=True)]
    # Where a list gives an order of service, only neighbours in it are alike.
    runs: list[list[int]] = [[] for _ in system.parts]
    of_crews = dict.fromkeys(crew_groups(system).values())
    orders = [group.ranking for group in of_crews] + [cause.parts for cause in system.common_causes]
    # Parts that one outage or one start fails together queue by number.
    sudden = {trigger.part for trigger in triggers(system)}
    for group in (group for group in of_crews if not group.ranking):
        orders.append(tuple(sorted(sudden & {part for crew in group.crews for part in system.crews[crew].parts})))
    for order in filter(None, orders):
        run = 0
        for before, part in zip((order[0], *order), order, strict=False):
            run += plain[before] != plain[part]
            runs[part].append(run)
    return [(mark, tuple(run)) for mark, run in zip(plain, runs, strict=True)]
