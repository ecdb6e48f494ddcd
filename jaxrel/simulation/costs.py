"""What a story spends, by kind and by part, and its present worth."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxrel.model.distributions import relative_expm1
from jaxrel.model.inputs import take
from jaxrel.model.measures import COST_KINDS
from jaxrel.model.system import ZERO
from jaxrel.model.units import HOURS_A_YEAR
from jaxrel.simulation import rows
from jaxrel.simulation.stories import Turn


def begin(turn: Turn) -> None:
    turn.stories.tally |= {kind: jnp.zeros(turn.lanes) for kind in (*COST_KINDS, "present_cost")}
    if turn.options.breakdown:
        turn.stories.tally["by part"] = jnp.zeros((turn.layout.parts, turn.lanes))


def _book(turn: Turn, kind: str, amount: Array, worth: Any) -> None:
    turn.stories.tally[kind] += amount
    turn.stories.tally["present_cost"] += amount * worth


def pay(turn: Turn, kind: str, amount: Array) -> None:
    """A sum that falls due now, for the event's part."""
    rate, tally = turn.tables.numbers[int(turn.system.discount)], turn.stories.tally
    _book(turn, kind, amount, 1.0 if turn.system.discount == ZERO else jnp.exp(-rate * turn.hours))
    if turn.options.breakdown:
        tally["by part"] = rows.add(tally["by part"], turn.part, amount)


def accrue(turn: Turn, short: Array, unserved: Any) -> None:
    """What runs on from the last event to this one."""
    system, stories, numbers = turn.system, turn.stories, turn.tables.numbers
    since, hours = turn.clocks.hours(stories.now), turn.clocks.hours(turn.now - stories.now)
    rate = numbers[int(system.discount)]
    worth = 1.0 if system.discount == ZERO else jnp.exp(-rate * since) * relative_expm1(-rate * hours)
    _book(turn, "downtime", numbers[int(system.downtime_cost)] * short * hours, worth)
    if system.energy_cost != ZERO:
        _book(turn, "energy", numbers[int(system.energy_cost)] * system.rating * unserved * hours, worth)
    if system.pools:
        yearly = (take(numbers, [pool.holding_cost for pool in system.pools])[:, None] * stories.stock).sum(0)
        _book(turn, "stock", yearly * hours / HOURS_A_YEAR, worth)
