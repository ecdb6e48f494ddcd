"""From a checked document to the `System` that it describes."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from jaxrel.errors import ModelError
from jaxrel.model.build.assembly import Assembler
from jaxrel.model.build.groups import Groups
from jaxrel.model.build.parts import Refs
from jaxrel.model.build.ratings import is_amount, read_demand
from jaxrel.model.build.stress_check import check_laws
from jaxrel.model.build.supply import common_steps, read_stores
from jaxrel.model.schema.formulas import check_values
from jaxrel.model.schema.quantities import Number
from jaxrel.model.schema.scopes import Component, resolve
from jaxrel.model.schema.series import Samples
from jaxrel.model.structure import all_or_nothing, suspenders
from jaxrel.model.system import ZERO, Block, Policy, System
from jaxrel.model.units import parse_unit
from jaxrel.model.variation import blocks_under, gathered


class Expansion(NamedTuple):
    system: System
    outputs: list[Samples]
    warnings: list[str]  # About what is allowed, but may not be meant.


def expand(
    document: dict[str, Any], refs: Refs, numbers: list[float], weather: dict[str, Samples], functions: list[str]
) -> Expansion:
    is_traced = any(math.isnan(numbers[ref]) for ref in refs.ending_in(".capacity"))
    made = Assembler(refs, list(weather), functions, is_traced)
    whole = resolve(document)
    root = made.copy(whole, "", ())
    groups = Groups(made, numbers)

    used, blocks = blocks_under(made.blocks, root.block)
    order = list(dict.fromkeys([*(block.part for block in blocks if block.kind == "part"), *root.parts]))
    new_part = {old: new for new, old in enumerate(order)}
    for cause in groups.common_causes:
        new_part.update(zip(cause.parts, sorted(new_part[part] for part in cause.parts), strict=True))

    def renumbered(blocks: Sequence[Block]) -> tuple[Block, ...]:
        return tuple(block._replace(part=new_part.get(block.part, -1)) for block in blocks)

    def watching(policy: Policy) -> Policy:
        chance = policy.opportunity
        return policy._replace(opportunity=chance and chance._replace(blocks=renumbered(chance.blocks)))

    def regrouped(kind: Sequence[Any]) -> tuple[Any, ...]:
        return tuple(group._replace(parts=tuple(new_part[part] for part in group.parts)) for group in kind)

    rating, costs, given = made.blocks[root.block].rating, document.get("costs", {}), document.get("demand", "full")
    need, demand = read_demand(given, rating)
    outputs = list(made.outputs.values())
    series = dict(outputs[block.output] for block in blocks if block.output is not None)
    load_step, load_steps = common_steps(series | ({"demand": given["samples"]} if isinstance(given, dict) else {}))
    constant, (stores, holdings) = (
        refs(given if isinstance(given, Number) else None),
        read_stores(document, rating, refs),
    )
    unit = parse_unit(given["samples"].unit) if isinstance(given, dict) else getattr(given, "unit", None)
    system = System(
        parts=tuple(made.parts[old] for old in sorted(new_part, key=new_part.__getitem__)),
        blocks=renumbered(blocks),
        top=len(used) - 1,
        rating=rating.amount,
        rating_unit=rating.unit,
        need=need,
        demand=demand,
        load_step=load_step,
        mission=refs(document["mission"]) if "mission" in document else None,
        starts_steady=document.get("start") == "steady",
        stresses=tuple(made.stresses),
        weather_step=_common_step(weather),
        common_causes=regrouped(groups.common_causes),
        crews=regrouped(groups.crews),
        pools=regrouped(groups.pools),
        policies=regrouped([watching(policy) for policy in groups.policies]),
        downtime_cost=refs(costs.get("downtime")),
        energy_cost=refs(costs.get("energy")),
        discount=refs(costs.get("discount")),
        load_steps=load_steps,
        constant_demand=constant,
        demand_is_amount=unit is not None and is_amount(unit, rating),
        stores=stores,
        holdings=(*made.holdings, *holdings),
        capacities=tuple((ref, numbers[ref]) for ref in sorted({constant, *(b.capacity for b in blocks)} - {ZERO})),
        counted=tuple(_counted(whole, "")),
    )
    system = gathered(system) if system.has_outputs else system
    _check(system, document, is_traced)
    made.warnings += [f"{path} is not used: the system does not hold it" for path, _ in outputs if path not in series]
    check_values(system.parts, numbers, system.mission)
    made.warnings += check_laws(made.laws, numbers, list(weather.values()))
    read = {condition for stress in made.stresses for condition in stress.environment}
    unread = [path for condition, path in made.conditions.items() if condition not in read]
    made.warnings += [f"{path} does nothing: no part has a 'stress' that reads it" for path in unread]
    idle = [b.name for n, b in enumerate(made.blocks) if b.suspend and n not in used]
    made.warnings += [f"the block '{name}' suspends nothing, because the system does not use it" for name in idle]
    warnings = made.warnings + ["the demand is above the system's rating"] * (need > 1 and not is_traced)
    return Expansion(system, [samples for _, samples in outputs], list(dict.fromkeys(warnings + _doubts(system))))


def _counted(assembly: Component, prefix: str) -> Iterator[str]:
    for name, child in assembly.children.items():
        if "count" in child.keys:
            yield prefix + name
        yield from _counted(child, f"{prefix}{name}/")


def _common_step(weather: dict[str, Samples]) -> float:
    shapes = {(len(samples.values), samples.step): path for path, samples in weather.items()}
    if len(shapes) > 1:
        lengths = "; ".join(f"{path} has {count} steps of {step:g} h" for (count, step), path in shapes.items())
        raise ModelError(f"its series must have the same length and step: {lengths}", "environment")
    return next(iter(shapes))[1] if shapes else 1.0


def _check(system: System, document: dict[str, Any], is_traced: bool) -> None:
    if "demand" not in document and not all_or_nothing(system)[system.top] and not is_traced:
        raise ModelError(
            "the system can be derated, so say what it must deliver to count as available. "
            "Add 'demand: any', 'demand: full', or an amount such as '45 MW' or '60 %'",
            "system",
        )
    if system.energy_cost != ZERO and system.rating_unit not in ("MW", "MVA", "Mvar"):
        raise ModelError("the system has no rating in a unit of power. Give its parts a capacity", "costs.energy")
    for part in system.parts if system.starts_steady else ():
        if part.transitions and 0.0 in part.levels and not part.is_repairable:
            message = f"there is no steady state to start from, because '{part.name}' is never repaired"
            raise ModelError(message, "start")
        if part.is_timed:
            raise ModelError(f"there is no steady state, because the probability of '{part.name}' changes", "start")
        if part.age != ZERO:
            raise ModelError(f"'{part.name}' has an 'age', which a steady start would ignore", "start")


def _doubts(system: System) -> list[str]:
    in_standby = {p for n, block in enumerate(system.blocks) if block.kind == "standby" for p in system.parts_under(n)}
    visited = {part for policy in system.policies for part in policy.parts}
    warnings = []
    for index, part in enumerate(system.parts):
        if part.start_failure != ZERO and index not in in_standby:
            warnings.append(f"{part.path}: 'start_failure' does nothing outside a standby block")
        if part.on_outage and index not in suspenders(system):
            warnings.append(f"{part.path}: 'on_outage' does nothing outside a block with 'suspend: true'")
        if part.hidden and index not in visited:
            warnings.append(
                f"{part.path}: its failures are hidden and no maintenance visits it, so it is never repaired"
            )
    return warnings
