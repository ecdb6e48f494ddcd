"""The averages of a system whose modules have trajectories. Rates and costs are per hour, as in `averages`.

    mean = (1 / T) Σ_gaps ∫ system(modules' trajectories at t) dt

T is the mission, or in the long run the common cycle of the calendars.
"""

import functools
from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.exact.measures import averages, costs, gaps, romberg
from jaxrel.exact.measures.averages import Approximation, Results
from jaxrel.exact.measures.tabulated import cycle_of, trajectory_of
from jaxrel.exact.plan import Plan
from jaxrel.exact.renewal import regimes
from jaxrel.exact.renewal.periodic import WEATHER
from jaxrel.exact.renewal.trajectory import (
    PART_COSTS,
    Scheduled,
    Status,
    Trajectory,
    extrapolated,
    has_failed,
    merged_status,
)
from jaxrel.exact.renewal.two_state import SHORTEST_OPENING, Maintained
from jaxrel.exact.solvers import breakpoints
from jaxrel.exact.solvers.base import Occupancy, Setting
from jaxrel.model.distributions import relative_expm1
from jaxrel.numerics.arrays import Scalar, Times
from jaxrel.numerics.instants import INSTANT_SHARE, just_before

_LOAD = "load"
_MOST_AXES = 4
_BREAKS_IN_CYCLES = 4096
_MOST_CASES = 2**19
_SHORT_STEP = 24.0  # Hours. Little happens within so short a step of a series, so it is cut into few and even slices.

# The error in one of these is the error in its complement too.
_SHARES = ("availability", "unavailability", "up", "derated", "down", "production")

_RUNNING_COSTS = ("downtime", "energy", "stock", "crews", "fixed")

_TOO_MANY_BREAKS = "the mission holds more visits and steps of series than there is room for"
_TOO_LONG_A_CYCLE = (
    "the calendars take too long to come back into step, or too many of them hold several parts and are not in step"
)

Trajectories = Sequence[Trajectory]  # One for each solver.


class _SharedError(NamedTuple):
    """The error that the difference of the two resolutions does not show."""

    relative: Array | float
    margin: Array

    @staticmethod
    def of(trajectories: Trajectories, shares: Iterable[Array | float]) -> "_SharedError":
        return _SharedError(sum(shares), jnp.array([trajectory.margin for trajectory in trajectories]).max())


class _Breaks(NamedTuple):
    """Dates at which something breaks, as sequences: each has a first date, a stride, and that many in a period."""

    firsts: Array
    strides: Array
    counts: Array
    clocks: list[Hashable]
    capacity: int  # No less than the sum of the counts.


def _series(plan: Plan, setting: Setting) -> dict[Hashable, tuple[float, int]]:
    """Returns the length and the number of the steps of the weather and of the load, where they matter."""
    steps: dict[Hashable, tuple[float, int]] = {}
    if any(solver.follows_weather for solver in plan.solvers):
        steps[WEATHER] = plan.system.weather_step, setting.ageing.factors.shape[1]
    if plan.system.load_step is not None:
        steps[_LOAD] = plan.system.load_step, plan.system.load_steps
    return steps


def _breaks(
    plan: Plan, setting: Setting, trajectories: Trajectories, series: dict[Hashable, tuple[float, int]]
) -> _Breaks:
    """Returns the dates at which a trajectory breaks or a series steps."""
    firsts = [jnp.zeros(len(series))]
    strides = [jnp.array([step for step, _ in series.values()], float)]
    clocks = list(series)
    for solver, trajectory in zip(plan.solvers, trajectories, strict=True):
        if isinstance(solver, Maintained) and solver.visits[0].has_visits and trajectory.calendar is not None:
            first, period, pause, breaks = trajectory.calendar
            later = zip((pause, *breaks), (np.flatnonzero(solver.pauses), *solver.break_rows), strict=True)
            for after, rows in ((jnp.zeros(()), trajectory.rows), *later):
                firsts.append((first + after)[rows])
                strides.append(period[rows])
                clocks += [solver.visits[row].clock for row in rows.tolist()]
    counts = np.array([series[clock][1] if clock in series else 1 for clock in clocks])
    turns = [jnp.asarray(counts, float)]
    capacity = int(counts.sum())
    for solver, trajectory in zip(plan.solvers, trajectories, strict=True):
        if isinstance(solver, Scheduled) and (calendars := trajectory.calendars) is not None:
            for sequences, field in zip((firsts, strides, turns), calendars, strict=True):
                sequences.append(field.ravel())
            clocks += [clock for clock in solver.clocks for _ in range(calendars.first.shape[1])]
            capacity += len(solver.clocks) * setting.sizes.dates_in_cycle
    return _Breaks(jnp.concatenate(firsts), jnp.concatenate(strides), jnp.concatenate(turns), clocks, capacity)


def _measures(plan: Plan, setting: Setting, occupancies: Sequence[Occupancy], times: Times) -> dict[str, Array]:
    instant = averages.at_times(plan, setting, plan.joined(occupancies), times)
    return {what: values for what, values in instant.items() if what not in ("parts", "repairs")}


def _slicing(series: dict[Hashable, tuple[float, int]], least: int) -> tuple[int, bool]:
    """Returns the least number of slices in a gap, and whether they are shortest at its start."""
    return (4, False) if any(step <= _SHORT_STEP for step, _ in series.values()) else (min(least, 128), True)


def _with_shared_error(results: Results, relative_error: _SharedError, status: Status) -> Results:
    """Adds the error that both resolutions share. The error is infinite if a reason in `status` applies."""
    is_unsound = has_failed(status)
    widened = {}
    for what, (value, error) in results.items():
        size = jnp.abs(jnp.minimum(value, 1 - value) if what in _SHARES else value)
        value = jnp.where(value < 0, 0.0, jnp.where(value > 1, 1.0, value) if what in _SHARES else value)
        error = jax.lax.stop_gradient(error * relative_error.margin + relative_error.relative * size)
        widened[what] = Approximation(value, jnp.where(is_unsound, jnp.inf, error))
    return widened


def _errors_of(trajectories: Trajectories, end: Scalar | None) -> tuple[_SharedError, Status]:
    status = merged_status(*(trajectory.status for trajectory in trajectories))
    return _SharedError.of(trajectories, (each.relative_error_of_mean(end) for each in trajectories)), status


def _forced(plan: Plan, setting: Setting, trajectories: Trajectories, end: Scalar | None) -> Results:
    """Returns the time short of demand that failures began, if visits also begin some. It needs a system of one part.

    It is a total up to `end`, or for None, a share of the long run.
    """
    if not any(trajectory.read_forced for trajectory in trajectories) or not regimes.has_one_part(plan.system):
        return {}
    span = 1.0 if end is None else end
    means = [(each.read_forced or each.read)(each.accrued(end, 0.0).swapaxes(1, 2) / span) for each in trajectories]
    return {"forced": _from_resolutions(_measures(plan, setting, means, jnp.zeros(2))["unavailability"] * span)}


def _on_grid(trajectory: Trajectory, times: Times, is_new: bool) -> Occupancy:
    """Returns the occupancy at `times`, which hold each time twice: for the fine resolution and the coarse one."""
    later = trajectory.at(jnp.maximum(times, 2 * SHORTEST_OPENING), jnp.arange(len(times)) % 2)
    if not is_new:
        return later
    untouched = (times == 0) & (True if trajectory.calendar is None else trajectory.calendar.first[:, None, None] > 0)
    at_start = trajectory.read(trajectory.start[..., None]).probability
    return later._replace(probability=jnp.where(untouched, at_start, later.probability))


def _from_resolutions(values: Array) -> Approximation:
    """Returns a value and its error, given the fine resolution and the coarse one along the last axis."""
    return Approximation(extrapolated(values[..., 0], values[..., 1]), jnp.abs(values[..., 0] - values[..., 1]) / 2)


def _with_costs(
    plan: Plan, results: Results, part_costs: Array, relative_error: _SharedError, status: Status
) -> Results:
    costs = {kind: _from_resolutions(part_costs[..., n].sum(0)) for n, kind in enumerate(PART_COSTS)}
    costs["parts"] = _from_resolutions(part_costs.sum(2))
    return results | (_with_shared_error(costs, relative_error, status) if plan.system.has_costs else {})


def long_run(plan: Plan, setting: Setting) -> tuple[Results, Status]:
    trajectories = [cycle_of(solver, setting) for solver in plan.solvers]
    series = _series(plan, setting)
    means = [trajectory.read(trajectory.accrued(None, 0.0).swapaxes(1, 2)) for trajectory in trajectories]
    clocks = [getattr(solver, "clocks", ()) for solver in plan.solvers]
    # A demand series cannot be averaged by itself, so it counts as more than one module.
    followers = Counter(clocks[m.solver][m.row] for m in plan.modules if clocks[m.solver] and m.levels)
    followers[_LOAD] += 2 * (_LOAD in series)
    relative_error, status = _errors_of(trajectories, None)
    overflow = {}
    if followers.total() > 1:
        results, overflow[_TOO_LONG_A_CYCLE] = _over_cycles(plan, setting, trajectories, clocks, followers)
    else:
        results = {
            what: _from_resolutions(both) for what, both in _measures(plan, setting, means, jnp.zeros(2)).items()
        }
    results |= _forced(plan, setting, trajectories, None)
    part_costs = costs.by_part(plan, setting, trajectories, None, 0.0)
    results = _with_shared_error(results, relative_error, status | overflow)
    return _with_costs(plan, results, part_costs, relative_error, status), status | overflow


def _over_cycles(
    plan: Plan, setting: Setting, trajectories: Trajectories, clocks: list[Sequence], followers: Counter
) -> tuple[Results, Array]:
    """Returns the long-run means of modules that follow clocks, and whether their cycles are too long.

    Clocks in step share an axis, which runs once through their common cycle. The axes are independent.
    """
    series = _series(plan, setting)
    breaks = _breaks(plan, setting, trajectories, series)
    indices = {clock: index for index, clock in enumerate(dict.fromkeys(breaks.clocks))}
    owner = np.array([indices[clock] for clock in breaks.clocks])
    periods = (breaks.strides * breaks.counts)[np.unique(owner, return_index=True)[1]]
    axes = max(min(len(indices), followers.total() // 2, _MOST_AXES), 1)
    classes = gaps.classes(periods, np.array([followers[clock] for clock in indices]), axes)
    capacity = breaks.capacity if len(indices) == 1 else 4 * breaks.capacity + _BREAKS_IN_CYCLES
    counts = breaks.counts * classes.turns[owner]
    cycle_gaps = gaps.over_cycles(breaks.firsts / breaks.strides, counts, classes.axis[owner], axes, capacity)

    def hours(shares: Array, otherwise: float) -> Array:
        """Returns each clock's own time. A clock whose phase does not matter runs a whole period in every slice."""
        of_clocks = shares[jnp.maximum(classes.axis, 0)] * classes.turns[:, None]
        return jnp.where(classes.axis[:, None] >= 0, of_clocks, otherwise) * periods[:, None]

    def integrand(starts: Array, ends: Array, coarse: Array) -> dict[str, Array]:
        starts, ends = hours(starts, 0.0), hours(ends, 1.0)
        rows = [np.array([indices[clock] for clock in of_clocks] or [0]) for of_clocks in clocks]
        means = [each.between(starts[row], ends[row], coarse) for each, row in zip(trajectories, rows, strict=True)]
        return _measures(plan, setting, means, (starts + ends)[indices.get(_LOAD, 0)] / 2)

    least, graded = _slicing(series, 4 * setting.sizes.refinement * setting.sizes.fineness)
    most = max(romberg.cases_for(capacity, least), _MOST_CASES if axes > 1 else 0)
    results, overflow = romberg.integral(integrand, cycle_gaps, least, graded, most)
    return results, overflow | classes.overflow


def _at_times(plan: Plan, setting: Setting, trajectories: Trajectories, grid: Times, status: Status) -> Results:
    times = jnp.minimum(grid, just_before(grid[-1]))
    # The two resolutions can cross at any one time, so they are also compared a little earlier.
    periods = [trajectory.calendar.period.min() for trajectory in trajectories if trajectory.calendar is not None]
    cell = jax.lax.stop_gradient(jnp.minimum(jnp.array([grid[-1], *periods]).min() / 40, times / 4))
    probes = jnp.repeat(times[:, None] - cell[:, None] * np.array([0, 0.4, 1]), 2)
    states = [_on_grid(trajectory, probes, not plan.system.starts_steady) for trajectory in trajectories]
    results = {}
    for what, values in _measures(plan, setting, states, jnp.repeat(times, 6) * (1 + INSTANT_SHARE)).items():
        value, error = _from_resolutions(values.reshape(-1, 3, 2))
        if not periods and any(solver.follows_weather for solver in plan.solvers):  # Errors swing as the values do.
            size = jnp.abs(jnp.minimum(value, 1 - value) if what in _SHARES else value)
            error = jax.lax.stop_gradient(error * jnp.where(size > size[:, :1], size[:, :1] / size, 1.0))
        results[what] = Approximation(value[:, 0], 1.5 * error.max(1))
    # What falls below 0 in one probability is too much in the others, even if both resolutions agree on it.
    excess = jax.lax.stop_gradient(sum(jnp.maximum(-results[what].value, 0.0) for what in ("up", "derated", "down")))
    for what in _SHARES:
        value, error = results[what]
        results[what] = Approximation(value, jnp.maximum(error, 1.25 * excess * jax.lax.stop_gradient(value)))
    shared = _SharedError.of(trajectories, (each.relative_error_at(times) for each in trajectories))
    return _with_shared_error(results, shared, status)


def mission(plan: Plan, setting: Setting, grid: Times, with_means: bool) -> tuple[Results, Results, Status]:
    """Returns the means over the mission, which ends with `grid`, the values on the grid, and the status."""
    system = plan.system
    end = grid[-1]
    discount = setting.numbers[int(plan.system.discount)]
    from_new = functools.partial(trajectory_of, end=end, system=system)
    trajectories = [(cycle_of if system.starts_steady else from_new)(solver, setting) for solver in plan.solvers]
    relative_error, status = _errors_of(trajectories, end)
    new = [trajectory.read(trajectory.start[..., None]) for trajectory in trajectories]
    over_time = _at_times(plan, setting, trajectories, grid, status)
    if not with_means:
        return {}, over_time, status

    def integrand(starts: Array, ends: Array, coarse: Array) -> dict[str, Array]:
        means = [trajectory.between(starts[0], ends[0], coarse) for trajectory in trajectories]
        sliced = _measures(plan, setting, means, (starts + ends)[0] / 2)
        discount_factor = jnp.exp(-discount * starts[0]) * relative_expm1(-discount * (ends - starts)[0])
        return sliced | {"present_cost": discount_factor * sum(sliced.get(kind, 0.0) for kind in _RUNNING_COSTS)}

    series = _series(plan, setting)
    breaks = _breaks(plan, setting, trajectories, series)
    stretches = setting.sizes.stretches
    least, graded = _slicing(series, 16 * setting.sizes.fineness * max(setting.sizes.refinement, min(stretches, 4)))
    others = jnp.concatenate([breakpoints.times(system, setting), end * np.arange(1, stretches) / stretches])
    capacity = setting.sizes.breaks if breaks.clocks else len(gaps.CUTS)
    between = gaps.over_mission(breaks.firsts, breaks.strides, others, end, capacity)
    most = romberg.cases_for(len(between.starts), least)
    totals, overflow = romberg.integral(integrand, between, least, graded, most)
    totals |= _forced(plan, setting, trajectories, end)
    short = _measures(plan, setting, new, jnp.zeros(1))["unavailability"][0]
    status |= costs.status(plan, setting, end)
    means = _with_shared_error(
        averages.over_mission(totals, short, end), relative_error, status | {_TOO_MANY_BREAKS: overflow}
    )
    if system.has_costs:
        spent = functools.partial(costs.by_part, plan, setting, trajectories, end)
        means = _with_costs(plan, means, spent(0.0) / end, relative_error, status)
        discounted = _with_shared_error({"": _from_resolutions(spent(discount).sum((0, 2)))}, relative_error, status)
        lost = means["present_cost"].times(end) if totals.keys() & {*_RUNNING_COSTS} else Approximation(jnp.zeros(()))
        means["present_cost"] = discounted[""].plus(lost)
    return means, over_time, status | {_TOO_MANY_BREAKS: overflow}
