"""Measures of the system at a moment, from the distribution of its output and the demand.

unavailability = Σ p(level),    unserved = Σ (demand - level) p(level),    over the levels below the demand
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel.exact.plan import Snapshot
from jaxrel.model.supply import Supply, need_of
from jaxrel.model.system import TOLERANCE, System
from jaxrel.numerics.arrays import Times


def sums_below(values: Array) -> Array:
    """Returns the sum of the rows before each row, and then the sum of them all."""
    return jnp.pad(jnp.cumsum(values, 0), ((1, 0), (0, 0)))


def sums_above(values: Array) -> Array:
    """Returns the sum of the rows from each row on, and then a row of zeros."""
    return jnp.pad(lax.cumsum(values, 0, reverse=True), ((0, 1), (0, 0)))


def by_state(levels: np.ndarray, snapshot: Snapshot) -> dict[str, Array]:
    """Returns the measures that do not depend on the demand."""
    full = levels >= 1 - TOLERANCE
    weights = {"up": full, "derated": (levels > 0) & ~full, "down": levels == 0, "production": levels}
    return dict(zip(weights, np.array(list(weights.values()), float) @ snapshot.probability, strict=True))


def against(levels: np.ndarray, snapshot: Snapshot, need: Array | float, demand: Array | float) -> dict[str, Array]:
    """Returns the measures against one demand at all times, one at each time, or many at a single time.

    'failing' is per hour, and 'unserved' a fraction of the rating.
    """
    is_traced = isinstance(need, Array)
    short = jnp.searchsorted(levels, lax.stop_gradient(need)) if is_traced else np.searchsorted(levels, need)
    times = np.arange(snapshot.probability.shape[1])

    def below(values: Array) -> Array:
        return sums_below(values)[short, times] if np.ndim(short) else values[:short].sum(0)

    def above(values: Array) -> Array:
        return sums_above(values)[short, times] if np.ndim(short) else values[short:].sum(0)

    missing = below(snapshot.probability)
    meeting = above(snapshot.probability)
    return {
        "unavailability": missing,
        "availability": meeting,
        # What one side gains the other loses; the smaller side holds that more accurately.
        "failing": jnp.where(missing < 0.5, below(snapshot.flux), -above(snapshot.flux)),
        "unserved": demand * missing - below(levels[:, None] * snapshot.probability),
    }


def rises(unavailability: Array) -> Array:
    """Returns the probability that each step of a cycle begins a failure, through a rise in demand."""
    return jnp.maximum(unavailability - jnp.roll(unavailability, 1), 0.0)


def at_times(system: System, levels: np.ndarray, snapshot: Snapshot, supply: Supply, times: Times) -> dict[str, Array]:
    """Returns all measures at `times`, which are those of the snapshot unless it is the same at all times."""
    demand = supply.demand_at(jnp.floor(times / system.load_step).astype(int)) if system.load_step else system.demand
    instant = by_state(levels, snapshot) | against(levels, snapshot, need_of(system, demand), demand)
    instant = {what: jnp.broadcast_to(values, times.shape) for what, values in instant.items()}
    return instant | {"rises": rises(instant["unavailability"])}
