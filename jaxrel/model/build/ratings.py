"""Ratings of blocks, and the demand measured against the system's."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jaxrel.errors import ModelError
from jaxrel.model.build.parts import Refs
from jaxrel.model.schema.quantities import Number
from jaxrel.model.schema.series import Samples
from jaxrel.model.supply import rated
from jaxrel.model.system import ANY_OUTPUT, ONE, TOLERANCE, Ambient, Block, PowerCurve, Rating
from jaxrel.model.units import Unit, parse_unit, power_of
from jaxrel.model.variation import common_unit

_BASE_UNITS = {"power": "MW", "apparent power": "MVA", "reactive power": "Mvar", "share": "%"}
_SPIKE = 1.25  # A value is a spike if it is this many times the highest of the other values.


def inner_unit(unit: Unit) -> str:
    """Returns the name of the base unit in which a rating in this unit is held, such as 'MW' for kW."""
    return _BASE_UNITS.get(unit.dimension) or unit.text.replace(" ", "").replace("³", "3").replace("^", "")


def _amount(number: Number) -> float:
    """Returns the number in base units, or 1 if it is traced, since all that depends on it is then worked out again."""
    return 1.0 if math.isnan(number.base_value) else number.base_value


def rating_of(capacity: Number | None) -> Rating:
    return Rating(_amount(capacity), inner_unit(capacity.unit)) if capacity else Rating()


def rate_block(block: Block, members: Sequence[Rating], capacity: Number | None, path: str, is_traced: bool) -> Block:
    """Returns the block with its weights, limit and rating. With traced capacities, their sizes cannot be checked."""
    if len(units := common_unit(block.kind, (member.unit for member in members))) > 1:
        if "" in units:
            raise ModelError(f"a {block.kind} cannot mix rated and unrated members. Give each a capacity", path)
        raise ModelError(f"its members are rated in different units: {', '.join(sorted(units))}", path)
    block = rated(block, members, rating_of(capacity) if capacity else None, np)
    rating = block.rating._replace(amount=float(block.rating.amount))
    if capacity and units == {rating.unit} and rating.amount < capacity.base_value and not is_traced:
        raise ModelError(f"its members deliver only {rating}, less than this", capacity.path)
    return block._replace(weights=tuple(map(float, block.weights)), rating=rating)


def power_curve(of: Ambient, points: list[list[Number]], capacity: Number | None, refs: Refs, path: str) -> PowerCurve:
    """Returns the curve, whose outputs are all shares of the capacity or all in its unit."""
    if len(points) < 2:
        raise ModelError("a curve needs at least two points", f"{path}.curve")
    for (before, _), (value, _) in itertools.pairwise(points):
        if before.base_value >= value.base_value:
            raise ModelError("the curve's values must rise from point to point", value.path)
    outputs = [output for _, output in points]
    are_shares = all(output.unit.dimension in ("plain", "share") for output in outputs)
    for output in outputs:
        if not are_shares and not (capacity and inner_unit(output.unit) == inner_unit(capacity.unit)):
            hint = f"Write all in {capacity.unit.text}" if capacity else "Give a 'capacity' beside the 'output'"
            raise ModelError(
                f"the curve's outputs must be in the unit of the capacity. {hint}, or all in %", output.path
            )
        if output.base_value > (1.0 if are_shares or not capacity else capacity.base_value) * (1 + TOLERANCE):
            raise ModelError("this output is above the capacity", output.path)
    return PowerCurve(
        of, tuple((refs(value), refs(output)) for value, output in points), ONE if are_shares else refs(capacity)
    )


def is_amount(unit: Unit, rating: Rating) -> bool:
    """Returns whether a demand in this unit stays what it is when the rating changes."""
    return unit.dimension != "share" or rating.unit == "%"


def share_of(unit: Unit, rating: Rating, path: str) -> float:
    """Returns a demand of 1, in the base unit of `unit`, as a fraction of the system's rating."""
    if inner_unit(unit) == rating.unit:
        return 1 / rating.amount
    if unit.dimension == "share":
        return 1.0
    has = f"is rated in {rating.unit}" if rating.unit else "has no rating. Give its parts a capacity"
    raise ModelError(f"the demand is in {unit.text}, but the system {has}", path)


def _is_energy(unit: Unit, rating: Rating) -> bool:
    return bool(power_of(unit)) and inner_unit(unit) != rating.unit


def demand_shares(load: Samples, rating: Rating) -> np.ndarray:
    """Returns a series as fractions of the system's rating. A net load below zero asks for nothing."""
    unit = parse_unit(load.unit)
    values = load.base_value.clip(min=0.0)
    assert unit is not None
    if _is_energy(unit, rating) and (power := power_of(unit)):
        return values * power.scale / load.step * share_of(replace(power, text=unit.text), rating, "demand")
    if power := power_of(replace(unit, text=unit.text.removesuffix("/h"))):
        values, unit = (values * power.scale, power) if inner_unit(unit) != rating.unit else (values, unit)
    return values * share_of(unit, rating, "demand")


def demand_warnings(load: Samples, rating: Rating, has_peak: bool) -> list[str]:
    warnings = []
    values = load.values
    unit = parse_unit(load.unit)
    if unit and _is_energy(unit, rating) and not has_peak:
        warnings.append(f"each value is the energy of a step of {load.step:g} h, and was turned into its mean power")
    if below := np.count_nonzero(values < 0):
        warnings.append(f"it is below zero in {below:,} of its steps, where nothing is asked of the system")
    others = values[values < values.max() / _SPIKE]
    if has_peak and len(values) >= 12 and 0 < len(values) - len(others) <= 1 + len(values) // 2000:
        warnings.append(
            f"'peak' scales it by a lone spike of {values.max():g} at step {values.argmax() + 1:,}, "
            f"and the rest reach only {others.max():g}. If that is a bad reading, the whole series is too low"
        )
    return [f"demand: {warning}" for warning in warnings]


def read_demand(given: str | Number | dict[str, Samples], rating: Rating) -> tuple[float, float]:
    """Returns `System.need` and `System.demand`. Under `any`, an outage leaves the whole rating unserved."""
    if given == "any":
        return ANY_OUTPUT, 1.0
    if isinstance(given, dict):
        demand_shares(given["samples"], rating)  # This refuses a series whose unit does not fit.
    share = _amount(given) * share_of(given.unit, rating, "demand") if isinstance(given, Number) else 1.0
    return share * (1 - TOLERANCE), share
