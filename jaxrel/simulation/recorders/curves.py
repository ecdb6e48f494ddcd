"""Measures over the mission, kept as the changes at each point. As whole numbers, they add in any order."""

from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int64

from jaxrel.model.system import TOLERANCE
from jaxrel.simulation.features.demand import Demand, Status
from jaxrel.simulation.primitives import rows
from jaxrel.simulation.primitives.clocks import UNSET
from jaxrel.simulation.primitives.layout import Layout, is_scalar, is_wide, together
from jaxrel.simulation.primitives.rows import NOWHERE, Amount, Index, Ticks, as_float, nearest
from jaxrel.simulation.primitives.step import Step
from jaxrel.simulation.recorders.base import Observation, Recorder, Results, Shared

Changes: TypeAlias = tuple[Shared, ...]  # For each curve, an array of points by copies.

SHARES = 2**31  # A fraction is counted in this many.
_COPIES = 8
_OF_LEVEL = ("not up", "down", "lost", "lost squared")


def curve_names(has_level: bool, with_index: bool) -> tuple[str, ...]:
    """Returns the curves' names, in the order in which a checkpoint holds them."""
    return ("short", *_OF_LEVEL * has_level, *("index", "index squared") * with_index, "failed")


def in_shares(fraction: Amount) -> list[Ticks]:
    """Returns the fraction and its square, as whole numbers."""
    return [nearest(fraction * SHARES), nearest(fraction * fraction * SHARES)]


def no_changes(points: int, curves: int, lanes: int, layout: Layout) -> Changes:
    """Returns empty curves, in several copies.

    On an accelerator each story has its own, or they would contend for the points. Stories in a CPU's vectors are added
    one by one, and need just enough copies that an addition seldom waits for the one before.
    """
    copies = {Layout.WIDE: lanes, Layout.VECTOR: _COPIES, Layout.SCALAR: 1}[layout]
    return (Shared(jnp.zeros((points, copies), jnp.int64)),) * curves


def add_changes(changes: Changes, point: Index, before: list[Array], after: list[Array]) -> Changes:
    steps = [now.astype(jnp.int64) - was.astype(jnp.int64) for was, now in zip(before, after, strict=True)]
    if is_wide() or is_scalar():
        return tuple(Shared(rows.add(curve, point, step)) for (curve,), step in zip(changes, steps, strict=True))
    copies = changes[0].total.shape[1]
    place, steps = together((point * copies + np.arange(len(point), dtype=np.int32) % copies, steps), len(point))
    added = (
        curve.ravel().at[place].add(step, mode="promise_in_bounds", wrap_negative_indices=False)
        for (curve,), step in zip(changes, steps, strict=True)
    )
    return tuple(Shared(curve.reshape(-1, copies)) for curve in added)


def summed(changes: Changes) -> list[Int64[Array, " points"]]:
    return [curve.total.sum(1) for curve in changes]


def _values(status: Status) -> list[Array]:
    if status.level is None:
        return [status.is_short]
    return [status.is_short, 1 - status.level > TOLERANCE, status.level == 0, *in_shares(1 - status.level)]


class Curves(Recorder[Changes]):
    def __init__(self, demand: Demand, points: int, layout: Layout) -> None:
        self.points, self.layout, self.names = points, layout, curve_names(demand.has_level, False)

    def _point(self, step: Step, ticks: Ticks) -> Index:
        """Returns the first point of the curves that sees what happened at that time."""
        point = nearest(jnp.ceil(as_float(ticks) * ((self.points - 1) / step.clocks.end) - 1e-9))
        return jnp.maximum(point, ticks > 0).astype(jnp.int32)

    def start(self, step: Step) -> Changes:
        return no_changes(self.points, len(self.names) - 1, step.lanes, self.layout)

    def record(self, step: Step, record: Changes, seen: Observation) -> Changes:
        return add_changes(record, self._point(step, step.now), _values(seen.before), _values(seen.after))

    def results(self, step: Step, record: Changes, status: Status) -> Results:
        has_failed = status.first_failure != UNSET
        point = self._point(step, jnp.where(has_failed, status.first_failure, 0))
        failed = add_changes(no_changes(self.points, 1, step.lanes, self.layout), point, [NOWHERE], [has_failed])
        return Results(curves=dict(zip(self.names, summed(record + failed), strict=True)))
