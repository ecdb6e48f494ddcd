"""Builds the `System` that a checked document describes."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxrel.errors import ModelError
from jaxrel.model.build.assembly import Assembler
from jaxrel.model.build.dependence import add_conditions
from jaxrel.model.build.groups import Groups
from jaxrel.model.build.job_check import check_jobs
from jaxrel.model.build.parts import Refs
from jaxrel.model.build.ratings import is_amount, read_demand
from jaxrel.model.build.renumbering import Renumbering
from jaxrel.model.build.scaling import with_outputs_raised
from jaxrel.model.build.stress_check import check_laws
from jaxrel.model.build.stresses import Stresses
from jaxrel.model.build.supply import common_steps, read_stores
from jaxrel.model.conditions import InMonths, leaves
from jaxrel.model.rules import calendars
from jaxrel.model.rules.calendars import Grid
from jaxrel.model.schema.formulas import check_values
from jaxrel.model.schema.grammar import Parsed
from jaxrel.model.schema.quantities import Number
from jaxrel.model.schema.scopes import Component, resolve
from jaxrel.model.schema.series import Samples
from jaxrel.model.structure import all_or_nothing, suspenders
from jaxrel.model.system import ZERO, PowerCurve, Stress, System
from jaxrel.model.units import HOURS_A_YEAR, parse_unit
from jaxrel.model.variation import blocks_under, gathered


class Expansion(NamedTuple):
    system: System
    outputs: list[Samples]
    warnings: list[str]  # These tell of what is allowed, but may not be meant.


def expand(
    document: dict[str, Parsed], refs: Refs, numbers: list[float], weather: dict[str, Samples], functions: list[str]
) -> Expansion:
    """Returns the document's system, with its series of output and its warnings.

    `numbers` are the values behind the `Ref`s, NaN where they are traced. `weather` has the environment's series by
    path, and `functions` the paths of the Python laws.
    """
    is_traced = any(math.isnan(numbers[ref]) for ref in refs.ending_in(".capacity"))
    made = Assembler(refs, list(weather), is_traced)
    whole = resolve(document)
    root = made.copy(whole, "", None)
    used, blocks = blocks_under(made.blocks, root.block)
    add_conditions(made)
    stresses = Stresses(made, used, functions)
    groups = Groups(made, stresses.rows, numbers)
    renumbered = Renumbering(blocks, len(made.parts), groups.common_causes)
    grid = _weather_grid(weather, stresses.rows)
    environment = [np.asarray(calendars.on_grid(each.base_value, each.step, grid, np)) for each in weather.values()]

    rating = made.blocks[root.block].rating
    costs = document.get("costs", {})
    written_demand = document.get("demand", "full")
    need, demand = read_demand(written_demand, rating)
    outputs = list(made.outputs.values())
    in_use = (outputs[block.output] for block in blocks if block.output is not None)
    output_grids = {path: _steps_of(output, grid) for path, output in in_use}
    demand_grids = {"demand": _steps_of(written_demand["samples"], grid)} if isinstance(written_demand, dict) else {}
    load_step, load_steps = common_steps(output_grids | demand_grids)
    constant_demand = refs(written_demand if isinstance(written_demand, Number) else None)
    stores, holdings = read_stores(document, rating, refs)
    if isinstance(written_demand, dict):
        demand_unit = parse_unit(written_demand["samples"].unit)
    else:
        demand_unit = written_demand.unit if isinstance(written_demand, Number) else None
    system = System(
        parts=tuple(renumbered.part(made.parts[old]) for old in sorted(renumbered.new, key=renumbered.new.__getitem__)),
        blocks=renumbered.blocks(blocks),
        top=len(used) - 1,
        rating=rating.amount,
        rating_unit=rating.unit,
        need=need,
        demand=demand,
        load_step=load_step,
        mission=refs(document["mission"]) if "mission" in document else None,
        starts_steady=document.get("start") == "steady",
        stresses=tuple(stresses.rows),
        weather_step=grid.step,
        common_causes=tuple(map(renumbered.group, groups.common_causes)),
        crews=tuple(map(renumbered.crew, groups.crews)),
        pools=tuple(map(renumbered.group, groups.pools)),
        policies=tuple(map(renumbered.policy, groups.policies)),
        downtime_cost=refs(costs.get("downtime")),
        energy_cost=refs(costs.get("energy")),
        discount=refs(costs.get("discount")),
        load_steps=load_steps,
        constant_demand=constant_demand,
        demand_is_amount=demand_unit is not None and is_amount(demand_unit, rating),
        stores=stores,
        holdings=(*made.holdings, *holdings),
        capacities=tuple(
            (ref, numbers[ref]) for ref in sorted({constant_demand, *(b.capacity for b in blocks)} - {ZERO})
        ),
        counted=tuple(_counted(whole, "")),
        weather_steps=grid.steps,
        sharings=tuple(stresses.sharings),
        curves=tuple((index, each) for index, (_, each) in enumerate(outputs) if isinstance(each, PowerCurve)),
        demands_potential=written_demand == "potential" and bool(output_grids),
        fixed_cost=refs(costs.get("fixed")),
    )
    system = gathered(with_outputs_raised(system)) if system.has_outputs else system
    _check(system, document, is_traced)
    made.warnings += [
        f"{path} is not used: the system does not hold it" for path, _ in outputs if path not in output_grids
    ]
    check_values(system.parts, numbers, system.mission)
    check_jobs(system, groups.paths, numbers, environment)
    made.warnings += check_laws(system, stresses.uses, numbers, environment)
    unread = [path for quantity, (path, _) in made.quantities.items() if quantity not in made.quantities_read]
    made.warnings += [f"{path} does nothing: no part has a 'stress' that reads it" for path in unread]
    idle = [b.name for n, b in enumerate(made.blocks) if b.suspend and n not in used]
    made.warnings += [f"the block '{name}' suspends nothing, because the system does not use it" for name in idle]
    if need > 1 and not is_traced:
        made.warnings.append("the demand is above the system's rating")
    made.warnings += _warnings(system, written_demand)
    own_series = [each for _, each in outputs if isinstance(each, Samples)]
    return Expansion(system, own_series, list(dict.fromkeys(made.warnings)))


def _counted(assembly: Component, prefix: str) -> Iterator[str]:
    """Yields the names of the components that have a `count`, without copy numbers."""
    for name, child in assembly.children.items():
        if "count" in child.keys:
            yield prefix + name
        yield from _counted(child, f"{prefix}{name}/")


def _weather_grid(weather: dict[str, Samples], stresses: Sequence[Stress]) -> Grid:
    """Returns the steps in which all stresses are constant. There are none if they always are."""
    grids = {Grid(samples.step, len(samples.values)): path for path, samples in weather.items()}
    if len(grids) > 1:
        lengths = "; ".join(
            f"{path} has {count} step{'s' * (count != 1)} of {step:g} h" for (step, count), path in grids.items()
        )
        raise ModelError(f"its series must have the same length and step: {lengths}", "environment")
    conditions = {during for stress in stresses for _, during in (*stress.laws, *stress.functions)}
    conditions |= {each.during for stress in stresses for each in stress.heating}
    if any(isinstance(leaf, InMonths) for condition in conditions for leaf in leaves(condition)):
        return calendars.common_grid([*grids, calendars.DAYS_OF_A_YEAR])
    return next(iter(grids), Grid(1.0, 0))


def _steps_of(series: Samples | PowerCurve, weather: Grid) -> Grid:
    if isinstance(series, Samples):
        return Grid(series.step, len(series.values))
    return Grid(HOURS_A_YEAR, 1) if series.of.series is None else weather


def _check(system: System, document: dict[str, Parsed], is_traced: bool) -> None:
    if "demand" not in document and not all_or_nothing(system)[system.top] and not is_traced:
        raise ModelError(
            "the system can be derated, so say what it must deliver to count as available. "
            "Add 'demand: any', 'demand: full', 'demand: potential', or an amount such as '45 MW' or '60 %'",
            "system",
        )
    if system.stores and document.get("demand") == "potential":
        raise ModelError("a store covers a shortfall, and the potential leaves no surplus to charge it", "demand")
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


def _warnings(system: System, demand: object) -> list[str]:
    in_standby = {p for n, block in enumerate(system.blocks) if block.kind == "standby" for p in system.parts_under(n)}
    visited = {part for policy in system.policies for part in policy.parts}
    warnings = []
    if system.has_outputs and demand == "full":
        warnings.append(
            "demand: the whole rating is asked for at all times, so a low 'output' counts as lost energy even with "
            "nothing down. To count only what outages lose, write 'demand: potential'"
        )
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
