"""The long run of a component whose failure modes wear, each with its own repair and its own age replacement.

    availability = 1 / (1 + Σ_modes downtime for each hour of running)

No mode ages while the component is down. So in running time they are independent, and each is a renewal process.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxrel.errors import Unavailable
from jaxrel.exact.renewal import choice, regimes
from jaxrel.exact.renewal.regimes import Kind, Visited
from jaxrel.exact.renewal.trajectory import Flat, Scheduled, Status, Trajectory, merged_status
from jaxrel.exact.renewal.two_state import Renewing
from jaxrel.exact.solvers.base import Occupancy, Setting
from jaxrel.model.rules.features import INERT_ALONE, LIVES, RATES, VISITS, Feature, features_of
from jaxrel.model.system import System
from jaxrel.numerics.arrays import Scalar

_WITH_MEMORY = Feature.WEAR | Feature.NON_EXPONENTIAL_REPAIR | Feature.REPAIR_DELAY | Feature.AGE_VISIT

Component = tuple[tuple[Kind, Visited], ...]


def choose(system: System, group: tuple[int, ...]) -> Component | None:
    """Returns the kind and visits of each mode of a component on its own, or None if a Markov chain should take it."""
    reduced = regimes.visits_by_part(system).system
    features = features_of(reduced, group)
    is_left = not features & _WITH_MEMORY or features & (Feature.HIDDEN_FAILURE | Feature.SPARES)
    if len(group) < 2 or system.modes_of(group[0]) != group or is_left:
        return None
    choice.require(reduced, Modes.supports, group)
    visits = [regimes.only_visit(system, index) for index in group]
    modes = tuple((regimes.kind_of(system, index, visit), visit) for index, visit in zip(group, visits, strict=True))
    covers_several = any(
        len(v.parts) > 1 and v.parts[0] in group and system.policies[v.policy].by_age for v in system.visits
    )
    if covers_several or any(kind not in ("alone", "by_age") or not each.part.is_repairable for kind, each in modes):
        raise Unavailable(
            f"the modes of '{system.parts[group[0]].component}' make no Markov chain, and not all are renewed only by "
            "their own repairs and by visits on their own age clocks"
        )
    return modes


def _read(fields: Array, counts_visits: bool = True) -> Occupancy:
    """Returns the occupancy from the fields. The outcomes are up, and then down for each mode."""
    up = fields[:, :1]
    forced, planned, failing = jnp.split(fields[:, 1:], 3, 1)
    shares = [up, forced + planned] if counts_visits else [up + planned.sum(1, keepdims=True), forced]
    return Occupancy(jnp.hstack(shares), jnp.hstack([-failing.sum(1, keepdims=True), failing]), failing)


@dataclass(kw_only=True)
class _ByMode(Flat):
    visit_costs: Float[Array, "rows modes kinds"]  # Per hour.

    def costs_by_part(self, end: Scalar | None, discount: Array | float) -> Array:
        return jnp.stack([self.visit_costs] * 2, 2) * self.hours(end, discount)


class Modes(Scheduled):
    """Solves components whose modes are of the same kinds."""

    supports = LIVES | RATES | VISITS | INERT_ALONE | Feature.MODES
    supports |= Feature.NON_EXPONENTIAL_REPAIR | Feature.REPAIR_DELAY
    description = "its modes' renewal cycles, in the long run"
    no_mission = "a component has failure modes whose times are not all exponential, or visits on an age clock"

    def __init__(self, components: Sequence[Component]) -> None:
        self._modes = [Renewing(alike[0][0], [visit for _, visit in alike]) for alike in zip(*components, strict=True)]
        self.no_long_run = next(filter(None, (mode.no_long_run for mode in self._modes)), None)

    def trajectory(self, setting: Setting, end: Scalar) -> Trajectory:
        raise Unavailable(self.no_mission)

    def cycle(self, setting: Setting) -> Trajectory:
        fields = []
        costs = []
        status = Status()
        for mode in self._modes:
            alone = mode.cycle(setting)
            whole, forced = (read(alone.start[..., None]) for read in (alone.read, alone.read_forced or alone.read))
            up, down = whole.probability[..., 0].T
            unplanned = forced.probability[:, 1, 0]
            fields.append(jnp.stack([unplanned, down - unplanned, whole.failures[:, 0, 0]], 1) / up[:, None])
            costs.append(alone.part_costs(None, 0.0)[:, 0] / up[:, None])
            status = merged_status(status, alone.status)
        running = jnp.stack(fields, 2)
        up = 1 / (1 + running[:, :2].sum((1, 2)))[:, None]
        return _ByMode(
            read=_read,
            read_forced=(lambda fields: _read(fields, False))
            if any(any(mode.pauses) for mode in self._modes)
            else None,
            start=jnp.hstack([up, up * running.reshape(len(up), -1)]),
            visit_costs=up[..., None] * jnp.stack(costs, 1),
            status=status,
        )
