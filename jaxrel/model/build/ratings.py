"""Ratings of blocks, and the demand measured against the system's."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxrel.errors import ModelError
from jaxrel.model.schema.quantities import Number
from jaxrel.model.schema.series import Samples
from jaxrel.model.structure import combine
from jaxrel.model.system import TOLERANCE, Block
from jaxrel.model.units import Unit, parse_unit, power_of

_INNER_UNITS = {"power": "MW", "apparent power": "MVA", "reactive power": "Mvar", "share": "%"}
_SPIKE = 1.25  # Times the highest of the other values.


class Rating(NamedTuple):
    amount: float = 1.0
    unit: str = ""  # Empty for an unrated block. A share is held as a fraction.

    def __str__(self) -> str:
        return f"{self.amount * (100 if self.unit == '%' else 1):g} {self.unit}"


def _inner_unit(unit: Unit) -> str:
    return _INNER_UNITS.get(unit.dimension) or unit.text.replace(" ", "").replace("³", "3").replace("^", "")


def rating_of(capacity: Number | None) -> Rating:
    return Rating(capacity.base_value, _inner_unit(capacity.unit)) if capacity else Rating()


def rate_block(block: Block, members: Sequence[Rating], capacity: Number | None, path: str) -> tuple[Block, Rating]:
    """The block with its weights and limit, and its rating."""
    units = {member.unit for member in members}
    amounts = [member.amount for member in members]
    if block.kind == "not":
        units, amounts = {""}, [1.0]
    elif block.kind == "series" and len(units) > 1:
        # Shares and unrated members are relative to the members that have a real unit.
        units = (units - {"", "%"}) or {"%"}
        least = min(member.amount for member in members if member.unit in units)
        amounts = [m.amount * least if m.unit == "%" and m.unit not in units else m.amount for m in members]
        least = min(amount for amount, member in zip(amounts, members, strict=True) if member.unit)
        amounts = [amount if member.unit else least for amount, member in zip(amounts, members, strict=True)]
    if len(units) > 1:
        if "" in units:
            raise ModelError(f"a {block.kind} cannot mix rated and unrated members. Give each a capacity", path)
        raise ModelError(f"its members are rated in different units: {', '.join(sorted(units))}", path)
    unit = units.pop()
    whole = 1.0 if block.kind == "not" else float(combine(block._replace(weights=(1.0,) * len(amounts)), amounts, np))
    rating, limit = Rating(whole if unit else 1.0, unit), math.inf
    if capacity:
        rating = rating_of(capacity)
        if unit == rating.unit:
            if rating.amount > whole * (1 + TOLERANCE):
                raise ModelError(f"its members deliver only {Rating(whole, unit)}, less than this", capacity.path)
            whole, limit = min(rating.amount, whole), 1.0
        elif unit == "%":
            rating, whole, limit = rating._replace(amount=rating.amount * min(whole, 1.0)), min(whole, 1.0), 1.0
    return block._replace(weights=tuple(amount / whole for amount in amounts), limit=limit), rating


def share_of(unit: Unit, rating: Rating, path: str) -> float:
    """What one inner `unit` of demand is, as a fraction of the system's rating."""
    if _inner_unit(unit) == rating.unit:
        return 1 / rating.amount
    if unit.dimension == "share":
        return 1.0
    has = f"is rated in {rating.unit}" if rating.unit else "has no rating. Give its parts a capacity"
    raise ModelError(f"the demand is in {unit.text}, but the system {has}", path)


def _is_energy(unit: Unit, rating: Rating) -> bool:
    return bool(power_of(unit)) and _inner_unit(unit) != rating.unit


def demand_shares(load: Samples, rating: Rating) -> np.ndarray:
    """A series as fractions of the system's rating. A net load below zero asks for nothing."""
    unit, values = parse_unit(load.unit), np.maximum(load.base_value, 0.0)
    assert unit is not None
    if _is_energy(unit, rating) and (power := power_of(unit)):
        return values * power.scale / load.step * share_of(replace(power, text=unit.text), rating, "demand")
    if power := power_of(replace(unit, text=unit.text.removesuffix("/h"))):
        values, unit = (values * power.scale, power) if _inner_unit(unit) != rating.unit else (values, unit)
    return values * share_of(unit, rating, "demand")


def demand_warnings(load: Samples, rating: Rating, has_peak: bool) -> list[str]:
    warnings, values, unit = [], load.values, parse_unit(load.unit)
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


def read_demand(given: Any, rating: Rating) -> tuple[float, float]:
    """`System.need` and `System.demand`. Under `any`, an outage leaves the whole rating unserved."""
    if given == "any":
        return 1e-300, 1.0
    if isinstance(given, dict):
        demand_shares(given["samples"], rating)
    share = given.base_value * share_of(given.unit, rating, "demand") if isinstance(given, Number) else 1.0
    return share * (1 - TOLERANCE), share
