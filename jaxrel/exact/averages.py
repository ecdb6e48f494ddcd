"""Averages over the long run and over the mission. Rates and costs are per hour here."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxrel.exact import shortfall
from jaxrel.exact.plan import Plan, Snapshot
from jaxrel.exact.quadrature import Panels
from jaxrel.exact.solvers import Setting
from jaxrel.model.distributions import relative_expm1
from jaxrel.model.inputs import take
from jaxrel.model.measures import COST_KINDS


class Figure(NamedTuple):
    """A value, and the estimated error of the numerical method that gave it."""

    value: Any
    error: Any = 0.0

    def times(self, factor: Any) -> "Figure":
        return Figure(self.value * factor, self.error * factor)

    def over(self, other: "Figure") -> "Figure":
        ratio, some = self.value / other.value, other.value > 0
        return Figure(
            ratio, jnp.where(some, (self.error + ratio * other.error) / jnp.where(some, other.value, 1.0), 0.0)
        )


def _at(plan: Plan, setting: Setting, snapshot: Snapshot, times: Array) -> dict[str, Array]:
    """All that is averaged, at `times`."""
    system, numbers = plan.system, setting.numbers
    found = shortfall.moments(system, plan.levels, snapshot, setting.load, times)
    if system.has_costs:
        found["parts"] = take(numbers, [part.repair_cost for part in system.parts])[:, None] * snapshot.failures
        found["repairs"] = jnp.broadcast_to(found["parts"].sum(0), times.shape)
        found["downtime"] = numbers[int(system.downtime_cost)] * found["unavailability"]
        found["energy"] = numbers[int(system.energy_cost)] * system.rating * found["unserved"]
    return found


def _steps(plan: Plan, setting: Setting, snapshot: Snapshot) -> tuple[Array, float, dict[str, Array], Array]:
    """For a system that stays the same while the demand steps: the steps' starts and length, the measures in each, and
    the chance that each begins with a failure, through a rise in demand."""
    step = plan.system.load_step or 1.0
    starts = step * jnp.arange(1 if setting.load is None else len(setting.load))
    found = _at(plan, setting, snapshot, starts + step / 2)
    return starts, step, found, jnp.maximum(found["unavailability"] - jnp.roll(found["unavailability"], 1), 0.0)


def long_run(plan: Plan, setting: Setting, snapshot: Snapshot) -> dict[str, Figure]:
    _, step, found, rises = _steps(plan, setting, snapshot)
    found["failing"] = found["failing"] + rises / step
    return {what: Figure(values.mean(-1)) for what, values in found.items()}


def mission(
    plan: Plan, setting: Setting, grid: Array, constant: Snapshot | None, with_means: bool
) -> tuple[dict[str, Figure], dict[str, Array]]:
    """The means over the mission, which ends with `grid`, and the values on the grid. A steady start is `constant`."""
    end = grid[-1]
    # Nothing happens at the end itself, so its values are those just before.
    grid = jnp.minimum(grid, end * (1 - 1e-14))
    if constant is not None:
        return _means_of_constant(plan, setting, constant, end), _at(plan, setting, constant, grid)
    if not with_means:
        return {}, _at(plan, setting, plan.at(setting, grid), grid)
    panels = Panels.from_zero(end)
    times = jnp.concatenate([jnp.zeros(1), panels.times, grid])
    found, inside = _at(plan, setting, plan.at(setting, times), times), slice(1, -len(grid))
    totals = {what: Figure(*panels.integral(values[..., inside])) for what, values in found.items()}
    # Starting short is a failure too.
    totals["failing"] = totals["failing"]._replace(value=totals["failing"].value + found["unavailability"][0])
    means = {what: total.times(1 / end) for what, total in totals.items()}
    if plan.system.has_costs:
        worth = _spending(found) * jnp.exp(-setting.numbers[int(plan.system.discount)] * times)
        means["present_cost"] = Figure(*panels.integral(worth[inside]))
    return means, {what: values[..., -len(grid) :] for what, values in found.items()}


def _spending(found: dict[str, Array]) -> Any:
    return sum(found[kind] for kind in COST_KINDS if kind in found)


def _means_of_constant(plan: Plan, setting: Setting, snapshot: Snapshot, end: Array) -> dict[str, Figure]:
    starts, step, found, rises = _steps(plan, setting, snapshot)
    period = step * len(starts)
    periods = jnp.floor(end / period)
    rest = end - periods * period - starts
    last = jnp.where(rest < 0, 0.0, jnp.where(rest < step, rest, step))
    shares = (periods * step + last) / end
    means = {what: Figure((values * shares).sum(-1)) for what, values in found.items()}
    begun = rises @ (periods + (rest > 0)) - rises[0] + found["unavailability"][0]
    means["failing"] = Figure(means["failing"].value + begun / end)
    if plan.system.has_costs:
        rate = setting.numbers[int(plan.system.discount)]
        whole = periods * relative_expm1(-rate * period * periods) / relative_expm1(-rate * period)
        hours = whole * step * relative_expm1(-rate * step)
        hours += jnp.exp(-rate * period * periods) * last * relative_expm1(-rate * last)
        means["present_cost"] = Figure(_spending(found) @ (hours * jnp.exp(-rate * starts)))
    return means
