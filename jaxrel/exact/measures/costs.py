"""What each part costs. That needs only its own course, not the system's."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.exact.plan import Plan
from jaxrel.exact.renewal import regimes
from jaxrel.exact.renewal.trajectory import FEES, Course, worth
from jaxrel.exact.renewal.two_state import TOO_MANY_VISITS
from jaxrel.exact.solvers.base import Setting
from jaxrel.model.inputs import take
from jaxrel.model.system import ZERO


def by_part(plan: Plan, setting: Setting, courses: Sequence[Course], end: Array | None, discount: Any) -> Array:
    """(parts, resolutions, FEES): present values up to `end`, or with None, long-run rates."""
    care = regimes.upkeep(plan.system)
    totals = [course.read(course.accrued(end, discount).swapaxes(1, 2)) for course in courses]
    # The repair of a hidden failure is paid at the visit that finds it.
    prices = take(setting.numbers, [ZERO if part.hidden else part.repair_cost for part in care.system.parts])
    found = (prices[:, None] * plan.failures(totals))[..., None] * np.eye(len(FEES))[0]
    homes = {module.parts[0]: module for module in plan.modules if len(module.parts) == 1}
    tended, idle = defaultdict(list), defaultdict(list)
    for place in care.acting.keys() & homes.keys():
        tended[homes[place].solver].append((place, homes[place].row))
    for solver, pairs in tended.items():
        places, rows = np.array(pairs).T
        found = found.at[places].add(courses[solver].fees(end, discount)[rows])
    for place, visit in care.idle:
        idle[homes[place].solver].append((place, homes[place].row, visit))
    for solver, triples in idle.items():
        places, rows = np.array([triple[:2] for triple in triples]).T
        visits = [visit for _, _, visit in triples]
        dates = regimes.dates(visits, setting.numbers)
        if end is None:
            met = totals[solver].chance[rows, 0] / dates.period[:, None]
        else:
            times = dates.first[:, None] + dates.period[:, None] * np.arange(setting.sizes.idle_visits)
            coarse = jnp.repeat(jnp.arange(2), times.shape[1])
            up = courses[solver].at(jnp.tile(jnp.minimum(times, end), 2), coarse, rows).chance[:, 0]
            met = (up.reshape(len(rows), 2, -1) * worth(times, end, discount)[:, None]).sum(-1)
        found = found.at[places].add(met[..., None] * regimes.prices(visits, setting.numbers, 0)[:, None])
    return found


def faults(plan: Plan, setting: Setting, end: Array) -> dict[str, Array]:
    if not (idle := [visit for _, visit in regimes.upkeep(plan.system).idle]):
        return {}
    dates = regimes.dates(idle, setting.numbers)
    return {f"{TOO_MANY_VISITS} in its costs": (dates.first + setting.sizes.idle_visits * dates.period < end).any()}
