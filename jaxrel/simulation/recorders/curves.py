"""Measures over the mission, kept as the changes at each point. As whole numbers, they add in any order."""

import jax.numpy as jnp
from jaxtyping import Array, Int64

from jaxrel.model.system import TOLERANCE
from jaxrel.simulation.features.demand import Demand, Status
from jaxrel.simulation.primitives.clocks import UNSET
from jaxrel.simulation.primitives.rows import Amount, Index, Ticks, nearest
from jaxrel.simulation.primitives.step import Step
from jaxrel.simulation.recorders.base import Observation, Recorder, Results

SHARES = 2**31  # A fraction is counted in this many.
_OF_LEVEL = ("not up", "down", "lost", "lost squared")


def curve_names(has_level: bool, with_index: bool) -> tuple[str, ...]:
    """In the order in which a checkpoint holds them."""
    return ("short", *_OF_LEVEL * has_level, *("index", "index squared") * with_index, "failed")


def in_shares(fraction: Amount) -> list[Ticks]:
    """The fraction and its square."""
    return [nearest(fraction * SHARES), nearest(fraction * fraction * SHARES)]


def add_changes(changes: Int64[Array, "points curves"], point: Index, before: list[Array], after: list[Array]) -> Array:
    steps = [now.astype(jnp.int64) - was.astype(jnp.int64) for was, now in zip(before, after, strict=True)]
    return changes.at[point].add(jnp.stack(steps, 1), mode="promise_in_bounds")


def _values(status: Status) -> list[Array]:
    if status.level is None:
        return [status.is_short]
    return [status.is_short, 1 - status.level > TOLERANCE, status.level == 0, *in_shares(1 - status.level)]


class Curves(Recorder[Array]):
    def __init__(self, demand: Demand, points: int) -> None:
        self.points, self.names = points, curve_names(demand.has_level, False)

    def _point(self, step: Step, ticks: Ticks) -> Index:
        """The first that sees what happened then."""
        point = nearest(jnp.ceil(ticks * ((self.points - 1) / step.clocks.end) - 1e-9))
        return jnp.maximum(point, ticks > 0).astype(jnp.int32)

    def start(self, step: Step) -> Int64[Array, "points curves"]:
        return jnp.zeros((self.points, len(self.names) - 1), jnp.int64)

    def record(self, step: Step, record: Array, seen: Observation) -> Array:
        return add_changes(record, self._point(step, step.now), _values(seen.before), _values(seen.after))

    def results(self, step: Step, record: Array, status: Status) -> Results:
        has_failed = status.first_failure != UNSET
        point = self._point(step, jnp.where(has_failed, status.first_failure, 0))
        failed = jnp.zeros(self.points, jnp.int64).at[point].add(has_failed.astype(jnp.int64))
        return Results(curves=dict(zip(self.names, [*record.T, failed], strict=True)))
