"""What each part costs. That needs only its own trajectory, not the system's.

present value = ∫ exp(-r t) (price × rate of failing) dt + Σ_visits exp(-r t) P(state found) × price
"""

from collections import defaultdict
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.exact.plan import Plan
from jaxrel.exact.renewal import regimes
from jaxrel.exact.renewal.trajectory import PART_COSTS, Trajectory, discount_factor
from jaxrel.exact.renewal.two_state import TOO_MANY_VISITS
from jaxrel.exact.solvers.base import Setting
from jaxrel.model.system import ZERO
from jaxrel.numerics.arrays import Scalar
from jaxrel.numerics.indexing import take


def by_part(
    plan: Plan, setting: Setting, trajectories: Sequence[Trajectory], end: Scalar | None, discount: Array | float
) -> Array:
    """Returns present values up to `end`, or for None long-run rates, as (parts, resolutions, PART_COSTS)."""
    visited = regimes.visits_by_part(plan.system)
    totals = [trajectory.read(trajectory.accrued(end, discount).swapaxes(1, 2)) for trajectory in trajectories]
    # The repair of a hidden failure is paid at the visit that finds it.
    prices = take(setting.numbers, [ZERO if part.hidden else part.repair_cost for part in visited.system.parts])
    spent = (prices[:, None] * plan.failures(totals))[..., None] * np.eye(len(PART_COSTS))[0]
    module_of = {module.parts[0]: module for module in plan.modules if len(module.parts) == 1}
    maintained, idle = defaultdict(list), defaultdict(list)
    for module in plan.modules:
        if not visited.acting.keys().isdisjoint(module.parts):
            maintained[module.solver].append(module)
    for solver, modules in maintained.items():
        indices = np.array([module.parts for module in modules])
        rows = np.array([module.row for module in modules])
        spent = spent.at[indices].add(trajectories[solver].costs_by_part(end, discount)[rows])
    for index, visit in visited.idle:
        idle[module_of[index].solver].append((index, module_of[index].row, visit))
    for solver, triples in idle.items():
        indices, rows = np.array([triple[:2] for triple in triples]).T
        visits = [visit for _, _, visit in triples]
        dates = regimes.dates(visits, setting.numbers)
        if end is None:
            visits_made = totals[solver].probability[rows, 0] / dates.period[:, None]
        else:
            times = dates.first[:, None] + dates.period[:, None] * np.arange(setting.sizes.idle_visits)
            coarse = jnp.repeat(jnp.arange(2), times.shape[1])
            up = trajectories[solver].at(jnp.tile(jnp.minimum(times, end), 2), coarse, rows).probability[:, 0]
            visits_made = (up.reshape(len(rows), 2, -1) * discount_factor(times, end, discount)[:, None]).sum(-1)
        spent = spent.at[indices].add(visits_made[..., None] * regimes.prices(visits, setting.numbers, 0)[:, None])
    return spent


def status(plan: Plan, setting: Setting, end: Scalar) -> dict[str, Array]:
    if not (idle := [visit for _, visit in regimes.visits_by_part(plan.system).idle]):
        return {}
    dates = regimes.dates(idle, setting.numbers)
    return {f"{TOO_MANY_VISITS} in its costs": (dates.first + setting.sizes.idle_visits * dates.period < end).any()}
