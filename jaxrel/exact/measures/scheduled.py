"""The averages of a system whose modules have courses. Rates and costs are per hour, as in `averages`."""

from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.exact.measures import averages, costs, gaps, romberg
from jaxrel.exact.measures.averages import Figure
from jaxrel.exact.measures.tabulated import course_of, cycle_of
from jaxrel.exact.plan import Plan
from jaxrel.exact.renewal import regimes
from jaxrel.exact.renewal.periodic import WEATHER
from jaxrel.exact.renewal.trajectory import FEES, Course, extrapolated
from jaxrel.exact.renewal.two_state import SHORTEST_OPENING, Tended
from jaxrel.exact.solvers import breakpoints
from jaxrel.exact.solvers.base import Behaviour, Setting
from jaxrel.model.distributions import relative_expm1
from jaxrel.numerics.instants import INSTANT_SHARE, just_before

_LOAD = "load"
_MOST_AXES = 4
_BREAKS_IN_CYCLES = 4096
_MOST_CASES = 2**19
_SHORT_STEP = 24.0  # Hours. Little happens within so short a step of a series, so it is cut into few and even slices.

# The error in one of these is the error in its complement too.
_SHARES = ("availability", "unavailability", "up", "derated", "down", "production")

_TOO_MANY_BREAKS = "the mission holds more visits and steps of series than there is room for"
_TOO_LONG_A_CYCLE = (
    "the calendars take too long to come back into step, or too many of them hold several parts and are not in step"
)

Faults = dict[str, Array]


class _Doubt(NamedTuple):
    """What the difference of the two resolutions does not show."""

    relative: Array | float
    margin: Array

    @staticmethod
    def of(courses: Sequence[Course], shares: Iterable[Array | float]) -> "_Doubt":
        return _Doubt(sum(shares), jnp.array([course.margin for course in courses]).max())


class _Breaks(NamedTuple):
    """Dates at which something breaks, as sequences: each has a first date, a stride, and that many in a period."""

    firsts: Array
    strides: Array
    counts: np.ndarray
    clocks: list[Hashable]


def _series(plan: Plan, setting: Setting) -> dict[Hashable, tuple[float, int]]:
    found: dict[Hashable, tuple[float, int]] = {}
    if any(solver.follows_weather for solver in plan.solvers):
        found[WEATHER] = plan.system.weather_step, setting.ageing.factors.shape[1]
    if setting.load is not None and plan.system.load_step is not None:
        found[_LOAD] = plan.system.load_step, len(setting.load)
    return found


def _breaks(plan: Plan, courses: Sequence[Course], series: dict[Hashable, tuple[float, int]]) -> _Breaks:
    firsts, strides = [jnp.zeros(len(series))], [jnp.array([step for step, _ in series.values()], float)]
    clocks = list(series)
    for solver, course in zip(plan.solvers, courses, strict=True):
        if isinstance(solver, Tended) and solver.visits[0].has_visits and course.calendar is not None:
            (first, period, pause), paused = course.calendar, np.flatnonzero(solver.pauses)
            firsts += [first, (first + pause)[paused]]
            strides += [period, period[paused]]
            clocks += [solver.visits[row].clock for row in (*course.rows, *paused)]
    counts = np.array([series[clock][1] if clock in series else 1 for clock in clocks])
    return _Breaks(jnp.concatenate(firsts), jnp.concatenate(strides), counts, clocks)


def _measures(plan: Plan, setting: Setting, behaviours: Sequence[Behaviour], times: Array) -> dict[str, Array]:
    found = averages.at_times(plan, setting, plan.joined(behaviours), times)
    return {what: values for what, values in found.items() if what not in ("parts", "repairs")}


def _slicing(series: dict[Hashable, tuple[float, int]], least: int) -> tuple[int, bool]:
    return (4, False) if any(step <= _SHORT_STEP for step, _ in series.values()) else (min(least, 128), True)


def _judged(figures: dict[str, Figure], doubt: _Doubt, faults: Faults) -> dict[str, Figure]:
    """With the error that resolutions share, and an infinite one if there is a fault."""
    broken = jnp.array([False, *faults.values()]).any()
    judged = {}
    for what, (value, error) in figures.items():
        size = jnp.abs(jnp.minimum(value, 1 - value) if what in _SHARES else value)
        value = jnp.where(value < 0, 0.0, jnp.where(value > 1, 1.0, value) if what in _SHARES else value)
        judged[what] = Figure(
            value, jnp.where(broken, jnp.inf, jax.lax.stop_gradient(error * doubt.margin + doubt.relative * size))
        )
    return judged


def _flaws(courses: Sequence[Course], end: Array | None) -> tuple[_Doubt, Faults]:
    faults: Faults = {}
    for course in courses:
        faults |= {reason: flag | faults.get(reason, False) for reason, flag in course.faults.items()}
    return _Doubt.of(courses, (course.doubt_of_mean(end) for course in courses)), faults


def _forced(plan: Plan, setting: Setting, courses: Sequence[Course], end: Array | None) -> dict[str, Figure]:
    """The shortfall that failures began, if visits begin others. It holds for a system of one part.

    It is a total up to `end`, or with None, a share of the long run.
    """
    if not any(course.read_forced for course in courses) or not regimes.has_one_part(plan.system):
        return {}
    span = 1.0 if end is None else end
    means = [(course.read_forced or course.read)(course.accrued(end, 0.0).swapaxes(1, 2) / span) for course in courses]
    return {"forced": _of_two(_measures(plan, setting, means, jnp.zeros(2))["unavailability"] * span)}


def _on_grid(course: Course, times: Array, is_new: bool) -> Behaviour:
    """At each time twice, at the fine resolution and the coarse one."""
    later = course.at(jnp.maximum(times, 2 * SHORTEST_OPENING), jnp.arange(len(times)) % 2)
    if not is_new:
        return later
    untouched = (times == 0) & (True if course.calendar is None else course.calendar.first[:, None, None] > 0)
    return later._replace(chance=jnp.where(untouched, course.read(course.start[..., None]).chance, later.chance))


def _of_two(values: Array) -> Figure:
    """From the fine resolution and the coarse one, along the last axis."""
    return Figure(extrapolated(values[..., 0], values[..., 1]), jnp.abs(values[..., 0] - values[..., 1]) / 2)


def _with_bills(
    plan: Plan, figures: dict[str, Figure], fees: Array, doubt: _Doubt, faults: Faults
) -> dict[str, Figure]:
    own = {"parts": _of_two(fees.sum(2))} | {k: _of_two(fees[..., n].sum(0)) for n, k in enumerate(FEES)}
    return figures | (_judged(own, doubt, faults) if plan.system.has_costs else {})


def long_run(plan: Plan, setting: Setting) -> tuple[dict[str, Figure], Faults]:
    courses, series = [cycle_of(solver, setting) for solver in plan.solvers], _series(plan, setting)
    means = [course.read(course.accrued(None, 0.0).swapaxes(1, 2)) for course in courses]
    clocks = [getattr(solver, "clocks", ()) for solver in plan.solvers]
    # A demand series cannot be averaged by itself, so it counts as more than one module.
    followers = Counter(clocks[m.solver][m.row] for m in plan.modules if clocks[m.solver] and m.levels)
    followers[_LOAD] += 2 * (_LOAD in series)
    (doubt, faults), overflow = _flaws(courses, None), {}
    if followers.total() > 1:
        figures, overflow[_TOO_LONG_A_CYCLE] = _over_cycles(plan, setting, courses, clocks, followers)
    else:
        figures = {what: _of_two(both) for what, both in _measures(plan, setting, means, jnp.zeros(2)).items()}
    figures |= _forced(plan, setting, courses, None)
    fees = costs.by_part(plan, setting, courses, None, 0.0)
    return _with_bills(plan, _judged(figures, doubt, faults | overflow), fees, doubt, faults), faults | overflow


def _over_cycles(
    plan: Plan, setting: Setting, courses: Sequence[Course], clocks: list[Any], followers: Counter[Hashable]
) -> tuple[dict[str, Figure], Array]:
    """Clocks in step share an axis, which runs once through their common cycle. The axes are independent."""
    series = _series(plan, setting)
    breaks = _breaks(plan, courses, series)
    places = {clock: place for place, clock in enumerate(dict.fromkeys(breaks.clocks))}
    owner = np.array([places[clock] for clock in breaks.clocks])
    periods = (breaks.strides * breaks.counts)[np.unique(owner, return_index=True)[1]]
    axes = max(min(len(places), followers.total() // 2, _MOST_AXES), 1)
    classes = gaps.classes(periods, np.array([followers[clock] for clock in places]), axes)
    room = int(breaks.counts.sum()) if len(places) == 1 else 4 * int(breaks.counts.sum()) + _BREAKS_IN_CYCLES
    counts = breaks.counts * classes.turns[owner]
    found = gaps.over_cycles(breaks.firsts / breaks.strides, counts, classes.axis[owner], axes, room)

    def hours(shares: Array, otherwise: float) -> Array:
        """Each clock's own time. One whose phase does not matter runs through a whole period in every slice."""
        own = shares[jnp.maximum(classes.axis, 0)] * classes.turns[:, None]
        return jnp.where(classes.axis[:, None] >= 0, own, otherwise) * periods[:, None]

    def integrand(starts: Array, ends: Array, coarse: Array) -> dict[str, Array]:
        starts, ends = hours(starts, 0.0), hours(ends, 1.0)
        rows = [np.array([places[clock] for clock in own] or [0]) for own in clocks]
        means = [course.between(starts[own], ends[own], coarse) for course, own in zip(courses, rows, strict=True)]
        return _measures(plan, setting, means, (starts + ends)[places.get(_LOAD, 0)] / 2)

    least, graded = _slicing(series, 4 * setting.sizes.refinement)
    most = max(romberg.cases_for(room, least), _MOST_CASES if axes > 1 else 0)
    figures, overflow = romberg.integral(integrand, found, least, graded, most)
    return figures, overflow | classes.overflow


def _at_times(
    plan: Plan, setting: Setting, courses: Sequence[Course], grid: Array, faults: Faults
) -> dict[str, Figure]:
    times = jnp.minimum(grid, just_before(grid[-1]))
    # The two resolutions can cross at any one time, so they are also compared a little earlier.
    periods = [course.calendar.period.min() for course in courses if course.calendar is not None]
    cell = jax.lax.stop_gradient(jnp.minimum(jnp.array([grid[-1], *periods]).min() / 40, times / 4))
    probes = jnp.repeat(times[:, None] - cell[:, None] * np.array([0, 0.4, 1]), 2)
    states = [_on_grid(course, probes, not plan.system.starts_steady) for course in courses]
    figures = {}
    for what, values in _measures(plan, setting, states, jnp.repeat(times, 6) * (1 + INSTANT_SHARE)).items():
        value, error = _of_two(values.reshape(-1, 3, 2))
        figures[what] = Figure(value[:, 0], 1.5 * error.max(1))
    return _judged(figures, _Doubt.of(courses, (course.doubt_at(times) for course in courses)), faults)


def mission(
    plan: Plan, setting: Setting, grid: Array, with_means: bool
) -> tuple[dict[str, Figure], dict[str, Figure], Faults]:
    """The means over the mission, which ends with `grid`, and the values on the grid."""
    system, end, discount = plan.system, grid[-1], setting.numbers[int(plan.system.discount)]
    courses = [
        cycle_of(s, setting) if system.starts_steady else course_of(s, setting, end, system) for s in plan.solvers
    ]
    (doubt, faults), new = _flaws(courses, end), [course.read(course.start[..., None]) for course in courses]
    over_time = _at_times(plan, setting, courses, grid, faults)
    if not with_means:
        return {}, over_time, faults

    def integrand(starts: Array, ends: Array, coarse: Array) -> dict[str, Array]:
        means = [course.between(starts[0], ends[0], coarse) for course in courses]
        found = _measures(plan, setting, means, (starts + ends)[0] / 2)
        worth = jnp.exp(-discount * starts[0]) * relative_expm1(-discount * (ends - starts)[0])
        return found | {"present_cost": worth * (found.get("downtime", 0.0) + found.get("energy", 0.0))}

    series = _series(plan, setting)
    breaks, stretches = _breaks(plan, courses, series), setting.sizes.stretches
    least, graded = _slicing(series, 16 * max(setting.sizes.refinement, min(stretches, 4)))
    others = jnp.concatenate([breakpoints.times(system, setting), end * np.arange(1, stretches) / stretches])
    room = setting.sizes.breaks if breaks.clocks else len(gaps.CUTS)
    between = gaps.over_mission(breaks.firsts, breaks.strides, others, end, room)
    totals, overflow = romberg.integral(
        integrand, between, least, graded, romberg.cases_for(len(between.starts), least)
    )
    totals |= _forced(plan, setting, courses, end)
    # Starting short is a failure too.
    short = _measures(plan, setting, new, jnp.zeros(1))["unavailability"][0]
    totals["failing"] = totals["failing"]._replace(value=totals["failing"].value + short)
    faults |= costs.faults(plan, setting, end)
    means = {what: total.times(1 / end) for what, total in totals.items()}
    means = _judged(means, doubt, faults | {_TOO_MANY_BREAKS: overflow})
    if system.has_costs:
        means = _with_bills(plan, means, costs.by_part(plan, setting, courses, end, 0.0) / end, doubt, faults)
        own = _judged({"": _of_two(costs.by_part(plan, setting, courses, end, discount).sum((0, 2)))}, doubt, faults)
        lost = means["present_cost"].times(end) if totals.keys() & {"downtime", "energy"} else Figure(0.0)
        means["present_cost"] = own[""].plus(lost)
    return means, over_time, faults | {_TOO_MANY_BREAKS: overflow}
