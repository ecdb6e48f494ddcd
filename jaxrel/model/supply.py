"""Ratings, the demand, outputs and stores as numbers that JAX may trace, and what varying blocks deliver."""

import math
from collections.abc import Mapping, Sequence
from types import ModuleType
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrel.model import variation
from jaxrel.model.inputs import Inputs
from jaxrel.model.structure import Level, Levels, combine, finish
from jaxrel.model.system import ANY_OUTPUT, TOLERANCE, ZERO, Block, PowerCurve, Rating, System
from jaxrel.model.units import HOURS_A_YEAR
from jaxrel.numerics.arrays import Values
from jaxrel.numerics.indexing import take


def rated(block: Block, members: Sequence[Rating], capacity: Rating | None, xp: ModuleType) -> Block:
    """Returns the block with its weights, limit and rating. The members' units must fit together."""
    (unit,) = variation.common_unit(block.kind, (member.unit for member in members))
    amounts: list[Level] = [1.0] if block.kind == "not" else [member.amount for member in members]
    if block.kind == "series" and any(member.unit != unit for member in members):
        least = xp.min(xp.array([member.amount for member in members if member.unit == unit]))
        amounts = [m.amount * least if m.unit == "%" != unit else m.amount for m in members]
        least = xp.min(xp.array([amount for amount, member in zip(amounts, members, strict=True) if member.unit]))
        amounts = [amount if member.unit else least for amount, member in zip(amounts, members, strict=True)]
    whole = 1.0 if block.kind == "not" else combine(block._replace(weights=(1.0,) * len(amounts)), amounts, xp)
    rating = capacity or Rating(whole if unit else 1.0, unit)
    limit = math.inf
    if capacity and unit == capacity.unit:
        # At a tie it is the block's own capacity that counts, since it may not be above its members'.
        whole = xp.where(capacity.amount <= whole * (1 + TOLERANCE), capacity.amount, whole)
        limit = 1.0
        rating = Rating(whole, unit)
    elif capacity and unit == "%":
        whole = xp.minimum(whole, 1.0)
        limit = 1.0
        rating = Rating(capacity.amount * whole, capacity.unit)
    return block._replace(weights=tuple(amount / whole for amount in amounts), limit=limit, rating=rating)


def _rerated(block: Block, members: Sequence[Rating], numbers: Values, xp: ModuleType) -> Block:
    """Returns the block as it is with the capacities in `numbers`."""
    amount: Level = numbers[int(block.capacity)]
    capacity = None if block.capacity == ZERO else Rating(amount, block.rating.unit)
    if block.kind == "part":
        return block._replace(rating=capacity or block.rating)
    return rated(block, members, capacity, xp)


def rating_of_top(blocks: Sequence[Block], numbers: Values, xp: ModuleType) -> Level:
    """Returns the rating of the last of the blocks, with the capacities in `numbers`."""
    ratings: list[Rating] = []
    for block in blocks:
        ratings.append(_rerated(block, [ratings[member] for member in block.members], numbers, xp).rating)
    return xp.asarray(ratings[-1].amount, float)


class Stores(NamedTuple):
    """The stores of `System.stores`, in terms of the system's rating."""

    size: Float[Array, " stores"]  # Hours.
    rate: Float[Array, " stores"]
    efficiency: Float[Array, " stores"]


class Supply(NamedTuple):
    """What the plant can deliver and what is asked of it, for given values of the parameters."""

    rating: Level
    demand: Level  # As a fraction of the rating: one number, or one for each step of a series.
    weights: Mapping[int, tuple[Level, ...]]  # By block, where they follow free capacities.
    outputs: tuple[Float[Array, " steps"], ...]
    stores: Stores | None

    @staticmethod
    def of(system: System, inputs: Inputs) -> "Supply":
        numbers = inputs.numbers
        marks = variation.rating_marks(system)
        ratings = [block.rating for block in system.blocks]
        weights: dict[int, tuple[Level, ...]] = {}
        for index, block in enumerate(system.blocks if system.free else ()):
            has_free_weights = variation.has_free_weights(system, block)
            if not (marks[index] or has_free_weights):
                continue
            block = _rerated(block, [ratings[member] for member in block.members], numbers, jnp)
            weights |= {index: block.weights} if has_free_weights else {}
            ratings[index] = block.rating
        rating = ratings[system.top].amount
        demand = system.demand if inputs.load is None else jnp.asarray(inputs.load)
        if system.free and system.constant_demand != ZERO:
            demand = numbers[int(system.constant_demand)] / (rating if system.demand_is_amount else 1.0)
        elif system.free and system.demand_is_amount:
            demand = demand * (system.rating / rating)
        outputs = list(map(jnp.asarray, inputs.outputs))
        for index, curve in system.curves:
            outputs.insert(index, _on_curve(system, curve, inputs))
        stores = _stores(system, numbers, rating) if system.stores else None
        supply = Supply(rating, demand, weights, tuple(outputs), stores)
        return supply._replace(demand=supply.potential(system)) if system.demands_potential else supply

    def potential(self, system: System) -> Float[Array, " steps"]:
        """Returns what the plant would deliver with nothing down, in each step until all its series repeat."""
        steps = jnp.arange(system.load_steps)
        return jnp.broadcast_to(self.delivered(system, nothing_down(system), self.outputs_at(steps)), steps.shape)

    def demand_at(self, steps: Level) -> Level:
        """Returns the demand in these steps of the series, which count from the mission's start."""
        return self.demand[steps % len(self.demand)] if np.ndim(self.demand) else self.demand

    def outputs_at(self, steps: Level) -> list[Level]:
        return [series[steps % len(series)] for series in self.outputs]

    def delivered(self, system: System, fixed: Levels, outputs: Sequence[Level]) -> Level:
        """Returns the fraction of its rating that the system delivers.

        `fixed` gives the levels of the blocks that do not vary, and tells for every block whether it works.
        """
        levels = self.varying_levels(system, fixed, outputs)
        return levels[system.top] if system.top in levels else fixed[system.top]

    def varying_levels(self, system: System, fixed: Levels, outputs: Sequence[Level]) -> dict[int, Level]:
        """Returns what each block that varies delivers."""
        varying = variation.varies(system)
        levels: dict[int, Level] = {}
        for index, block in ((index, block) for index, block in enumerate(system.blocks) if varying[index]):
            # An output of 0, as in a calm, is not an outage. The block still counts as working.
            works = [fixed.works(member) for member in block.members] if block.kind in ("standby", "not") else None
            members = [levels[member] if varying[member] else fixed[member] for member in block.members]
            value = combine(block._replace(weights=self.weights.get(index, block.weights)), members, jnp, works)
            value = finish(block, value, None if block.requires is None else fixed.works(block.requires), jnp)
            levels[index] = value if block.output is None else value * outputs[block.output]
        return levels


def nothing_down(system: System) -> Levels:
    """Returns the blocks' levels when every part is in its best state."""
    return Levels(system, lambda _: np.ones(()), np)


def _on_curve(system: System, curve: PowerCurve, inputs: Inputs) -> Float[Array, " steps"]:
    """Returns the output that a power curve gives in each step, as a fraction of the capacity."""
    values, outputs = take(inputs.numbers, curve.points).T
    quantity = take(inputs.numbers, [curve.of.value])
    if curve.of.series is not None and system.load_step is not None:
        quantity += jnp.repeat(inputs.series[curve.of.series], round(system.weather_step / system.load_step))
    # Both ends belong to the curve, whatever the rounding of their units.
    margin = TOLERANCE * jnp.abs(values).max()
    is_on_curve = (quantity >= values[0] - margin) & (quantity <= values[-1] + margin)
    return jnp.where(is_on_curve, jnp.interp(quantity, values, outputs), 0.0) / inputs.numbers[int(curve.capacity)]


def _stores(system: System, numbers: Array, rating: Level) -> Stores:
    size, rate, efficiency = (take(numbers, [getattr(store, key) for store in system.stores]) for key in Stores._fields)
    return Stores(size * system.stores[0].hours_a_unit / rating, rate / rating, efficiency)


def need_of(system: System, demand: Level) -> Level:
    """Returns the least fraction of the rating that meets the demand."""
    return ANY_OUTPUT if system.need == ANY_OUTPUT else demand * (1 - TOLERANCE)


def standing_costs(system: System, numbers: Array) -> dict[str, Array]:
    """Returns the hourly costs that do not depend on events, by kind: of capacities and stores, of crews, and fixed."""
    # A dot product here would keep the simulation's loop from being compiled as one function.
    costs = {}
    if system.holdings:
        prices, amounts = zip(*system.holdings, strict=True)
        costs["stock"] = (take(numbers, prices) * take(numbers, amounts)).sum() / HOURS_A_YEAR
    if crews := [crew for crew in system.crews if crew.cost != ZERO and crew.charter is None]:
        costs["crews"] = (take(numbers, [crew.cost for crew in crews]) * np.array([crew.size for crew in crews])).sum()
    if system.fixed_cost != ZERO:
        costs["fixed"] = take(numbers, system.fixed_cost)
    return costs
