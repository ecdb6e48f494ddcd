"""Averages over the long run and over the mission. Rates and costs are per hour here.

mean = (1 / T) ∫ measure(t) dt,    failures = P(short at 0) + ∫ flux into shortfall dt
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.exact.measures import load_steps, shortfall, varying
from jaxrel.exact.plan import Plan, Snapshot
from jaxrel.exact.solvers import breakpoints
from jaxrel.exact.solvers.base import Setting
from jaxrel.exact.solvers.formulas import cut_at_tests
from jaxrel.model.distributions import relative_expm1
from jaxrel.model.measures import COST_KINDS
from jaxrel.model.supply import need_of, standing_costs
from jaxrel.model.system import ZERO, System
from jaxrel.numerics.arrays import Scalar, Times
from jaxrel.numerics.indexing import take
from jaxrel.numerics.instants import just_before
from jaxrel.numerics.quadrature import Panels


class Approximation(NamedTuple):
    """A value, and the estimated error of the numerical method that gave it."""

    value: Array
    error: Array = np.zeros(())  # type: ignore[assignment]

    def times(self, factor: Array | float) -> "Approximation":
        return Approximation(self.value * factor, self.error * factor)

    def plus(self, other: "Approximation") -> "Approximation":
        return Approximation(self.value + other.value, self.error + other.error)

    def over(self, other: "Approximation") -> "Approximation":
        ratio = self.value / other.value
        some = other.value > 0
        error = (self.error + ratio * other.error) / jnp.where(some, other.value, 1.0)
        return Approximation(ratio, jnp.where(some, error, 0.0))


Results = dict[str, Approximation]  # By what they measure.


def at_times(
    plan: Plan, setting: Setting, snapshot: Snapshot, times: Times, are_steps: bool = False
) -> dict[str, Array]:
    """Returns every quantity that is averaged, at `times`.

    If the times `are_steps` of one cycle of the demand, 'rises' is there too: see `shortfall.rises`.
    """
    system, numbers = plan.system, setting.numbers
    if system.has_fixed_levels:
        instant = shortfall.at_times(system, plan.levels, snapshot, setting.supply, times)
    else:
        instant = varying.at_times(plan, setting.supply, snapshot, times)
    instant = {what: values for what, values in instant.items() if are_steps or what != "rises"}
    instant |= {kind: jnp.broadcast_to(cost, times.shape) for kind, cost in standing_costs(system, numbers).items()}
    if system.has_costs:
        instant["parts"] = take(numbers, [part.repair_cost for part in system.parts])[:, None] * snapshot.failures
        instant["repairs"] = jnp.broadcast_to(instant["parts"].sum(0), times.shape)
        instant |= {kind: price * instant[what] for kind, (what, price) in _losses(system, setting).items()}
    return instant


def _losses(system: System, setting: Setting) -> dict[str, tuple[str, Array]]:
    """Returns, for each kind of cost that a shortfall has, the measure that it follows and its price."""
    numbers = setting.numbers
    kinds = {"downtime": ("unavailability", system.downtime_cost, 1.0)}
    kinds["energy"] = "unserved", system.energy_cost, setting.supply.rating
    return {kind: (what, numbers[int(ref)] * scale) for kind, (what, ref, scale) in kinds.items() if ref != ZERO}


def _steps(plan: Plan, setting: Setting, snapshot: Snapshot) -> tuple[Array, float, dict[str, Array], Array]:
    """Returns the steps of the demand, for a system that stays the same while the demand changes.

    They are the steps' starts, their length, the measures in each, and the probability that a rise in demand begins
    each with a failure.
    """
    step = plan.system.load_step or 1.0
    starts = step * jnp.arange(plan.system.load_steps)
    instant = at_times(plan, setting, snapshot, starts + step / 2, are_steps=True)
    return starts, step, instant, instant.pop("rises")


def long_run(plan: Plan, setting: Setting, snapshot: Snapshot) -> Results:
    _, step, instant, rises = _steps(plan, setting, snapshot)
    instant["failing"] = instant["failing"] + rises / step
    return {what: Approximation(values.mean(-1)) for what, values in instant.items()}


def over_mission(totals: Results, starts_short: Array, end: Scalar) -> Results:
    """Returns the means, given the integrals up to `end`. Starting short of the demand counts as a failure."""
    totals = totals | {"failing": totals["failing"].plus(Approximation(starts_short))}
    return {what: total.times(1 / end) for what, total in totals.items()}


def mission_panels(system: System, setting: Setting, end: Scalar) -> Panels:
    panels = Panels.from_zero(end).cut_at(breakpoints.times(system, setting))
    return cut_at_tests(panels, system, setting.numbers, setting.sizes.tests)


def mission(
    plan: Plan, setting: Setting, grid: Times, constant: Snapshot | None, with_means: bool
) -> tuple[Results, dict[str, Array]]:
    """Returns the means over the mission, which ends with `grid`, and the values on the grid.

    With a steady start, `constant` is the snapshot that holds at all times.
    """
    end = grid[-1]
    grid = jnp.minimum(grid, just_before(end))
    if constant is not None:
        return _means_of_constant(plan, setting, constant, end), at_times(plan, setting, constant, grid)
    if not with_means:
        return {}, at_times(plan, setting, plan.at(setting, grid), grid)
    panels = mission_panels(plan.system, setting, end)
    times = jnp.concatenate([jnp.zeros(1), panels.times, grid])
    snapshot = plan.at(setting, times)
    inside = slice(1, -len(grid))
    instant = at_times(plan, setting, snapshot, times)
    system = plan.system
    totals = {what: Approximation(*panels.integral(values[..., inside])) for what, values in instant.items()}
    discount = setting.numbers[int(system.discount)]
    if system.has_costs:
        apart = () if system.load_step is None else _losses(system, setting)
        spending = _spending({kind: values for kind, values in instant.items() if kind not in apart})
        present_value = Approximation(*panels.integral((spending * jnp.exp(-discount * times))[inside]))
    if system.load_step is not None:
        both = _over_steps(plan, setting, Snapshot(*(field[:, inside] for field in snapshot)), panels, discount)
        totals |= {what: Approximation(fine, jnp.abs(fine - coarse)) for what, (fine, coarse) in both.items()}
        for kind, (what, price) in _losses(system, setting).items():
            totals[kind] = totals[what].times(price)
            present_value = present_value.plus(totals[f"discounted {what}"].times(price))
    means = over_mission(totals, instant["unavailability"][0], end)
    if system.has_costs:
        means["present_cost"] = present_value
    return means, {what: values[..., -len(grid) :] for what, values in instant.items()}


def _over_steps(plan: Plan, setting: Setting, snapshot: Snapshot, panels: Panels, discount: Array) -> dict[str, Array]:
    if not (system := plan.system).has_fixed_levels:
        return varying.totals(plan, setting, snapshot, panels, discount)
    demand = setting.supply.demand_at(jnp.arange(setting.sizes.breaks))
    return load_steps.totals(plan.levels, snapshot, panels, need_of(system, demand), demand, system.load_step, discount)


def _spending(instant: dict[str, Array]) -> Array:
    return jnp.asarray(sum(instant[kind] for kind in COST_KINDS if kind in instant))


def _means_of_constant(plan: Plan, setting: Setting, snapshot: Snapshot, end: Scalar) -> Results:
    """Returns the means over the mission of a system whose snapshot is the same at all times."""
    starts, step, instant, rises = _steps(plan, setting, snapshot)
    period = step * len(starts)
    periods = jnp.floor(end / period)
    rest = end - periods * period - starts
    last = jnp.where(rest < 0, 0.0, jnp.where(rest < step, rest, step))
    totals = {what: Approximation((values * (periods * step + last)).sum(-1)) for what, values in instant.items()}
    totals["failing"] = totals["failing"].plus(Approximation(rises @ (periods + (rest > 0)) - rises[0]))
    means = over_mission(totals, instant["unavailability"][0], end)
    if plan.system.has_costs:
        rate = setting.numbers[int(plan.system.discount)]
        whole = periods * relative_expm1(-rate * period * periods) / relative_expm1(-rate * period)
        hours = whole * step * relative_expm1(-rate * step)
        hours += jnp.exp(-rate * period * periods) * last * relative_expm1(-rate * last)
        means["present_cost"] = Approximation(_spending(instant) @ (hours * jnp.exp(-rate * starts)))
    return means
