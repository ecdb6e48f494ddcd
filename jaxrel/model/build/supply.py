"""Stores, and the one grid of time on which the series of demand and output are read."""

import math
from collections.abc import Mapping

from jaxrel.errors import ModelError
from jaxrel.model.build.parts import Refs
from jaxrel.model.build.ratings import inner_unit, rating_of
from jaxrel.model.rules.calendars import Grid, common_divisor, in_seconds
from jaxrel.model.schema.grammar import Parsed
from jaxrel.model.schema.scopes import naturally
from jaxrel.model.system import ONE, Rating, Ref, Store
from jaxrel.model.units import Unit, per_time, power_of
from jaxrel.numerics.arrays import Values

MAX_STEPS = 2**22


def common_steps(series: Mapping[str, Grid]) -> tuple[float | None, int]:
    """Returns the longest step that divides those of all the series, and after how many such steps they all repeat."""
    steps = {grid.step for grid in series.values()}
    if len(steps) > 1:
        steps = {float(common_divisor([in_seconds(step) for step in steps]) / 3600)}
    step = next(iter(steps), None)
    lengths = [1]
    for path, grid in series.items():
        lengths.append(grid.steps * round(grid.step / step) if step else MAX_STEPS + 1)
        if grid.step != step and lengths[-1] > MAX_STEPS:
            listed = ", ".join(f"{other} {each.step:g} h" for other, each in series.items())
            raise ModelError(
                f"the steps ({listed}) have no common divisor that keeps the series within {MAX_STEPS:,} values", path
            )
    return step, math.lcm(*lengths)


def at_step(values: Values, own_step: float, step: float | None) -> Values:
    """Returns the series with each value repeated to fill the shorter `step`."""
    return values if step is None or own_step <= step else values.repeat(round(own_step / step))


def read_stores(
    document: dict[str, Parsed], rating: Rating, refs: Refs
) -> tuple[tuple[Store, ...], list[tuple[Ref, Ref]]]:
    """Returns the stores, and their entries in `System.holdings`."""
    given = document.get("storage", {})
    stores = []
    holdings = []
    if given and document.get("demand") == "any":
        raise ModelError("a store covers a shortfall, so the demand must be an amount, and not 'any'", "demand")
    for name in naturally(given):
        size, rate = given[name]["size"], given[name]["rate"]
        if rating.unit in ("", "%"):
            raise ModelError("a store needs a system that is rated in a unit. Give its parts a capacity", rate.path)
        if rating_of(rate).unit != rating.unit:
            raise ModelError(f"it is in {rate.unit.text}, but the system is rated in {rating.unit}", rate.path)
        hours = _hours_a_unit(size.unit, rating.unit, size.path)
        stores.append(Store(name, refs(size), refs(rate), refs(given[name].get("efficiency"), ONE), hours))
        holdings += [(refs(given[name]["holding_cost"]), refs(size))] if "holding_cost" in given[name] else []
    return tuple(stores), holdings


def _hours_a_unit(size: Unit, rating: str, path: str) -> float:
    """Returns the hours for which one unit of a store's size delivers one unit of the system's rating."""
    power, flow = power_of(size), per_time(rating)
    if power and inner_unit(power) == rating:
        return 1.0
    if flow and inner_unit(size) == flow[0] and size.scale == 1:
        return flow[1]
    if not flow and rating not in ("MW", "MVA", "Mvar"):
        raise ModelError(f"the system is rated in {rating}, which is not an amount in a time, such as m3/h", path)
    raise ModelError(f"the system is rated in {rating}, so write it in {flow[0] if flow else rating + 'h'}", path)
