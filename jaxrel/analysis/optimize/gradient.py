"""The search on exact gradients: a scan, Adam from several starts at once, a polish, and a look along each line."""

import math
from collections.abc import Iterator

import jax
import numpy as np
import optax
from jax import Array
from scipy import optimize, stats

from jaxrel.analysis.optimize import lines
from jaxrel.analysis.optimize.goal import INFEASIBLE
from jaxrel.analysis.optimize.space import Space
from jaxrel.analysis.optimize.trials import Exact, Trials

_SCANNED, _RESTARTS, _STEPS = 32, 8, 24
MOST_ITERATIONS, MOST_ROUNDS = 100, 12
_PENALTY = 30.0
# The polish aims this far inside a limit, in relative terms, so that rounding leaves it met.
_MARGIN = 1e-8

# With so short a memory, each variable's step follows its own gradient's sign, however little it adds to the total.
_ADAM = optax.adam(optax.exponential_decay(0.12, _STEPS, 0.04), b1=0.4, b2=0.7, eps=1e-14)


@jax.jit
def _step(points: np.ndarray | Array, gradients: np.ndarray, state: optax.OptState) -> tuple[Array, optax.OptState]:
    updates, state = _ADAM.update(gradients, state)
    return optax.projections.projection_box(optax.apply_updates(points, updates), 0.0, 1.0), state


def settings_a_line(space: Space) -> int:
    return 41 if len(space) <= 2 else 17 if len(space) <= 8 else 9


def scan(space: Space, start: np.ndarray, count: int, seed: int) -> np.ndarray:
    """Returns plans spread over the bounds, with the present one and some in which all variables move together."""
    spread = stats.qmc.Sobol(len(space), seed=seed).random(count)
    even = np.linspace(0, 1, 5)[:, None] * np.ones(len(space))
    plans = space.from_cube(np.concatenate([even, spread]))
    return np.concatenate([start[None], space.on_jumps(plans, space.has_jumps)])


def planned_work(trials: Exact) -> float:
    """Returns the work of a usual search, whose polishes take some ten steps each."""
    size = len(trials.space)
    return trials.work_of(
        _SCANNED + _RESTARTS * _STEPS + 2 * size * settings_a_line(trials.space), gradients=10 * min(size, 4)
    )


def search(trials: Exact, start: np.ndarray, seed: int) -> None:
    """Searches from `start`, and leaves the best plan in `trials`."""
    space = trials.space
    plans = scan(space, start, _SCANNED, seed)
    ranks = trials.ranks(plans)
    if trials.rank == np.inf:
        return
    # Over a mission, a calendar's cost comes in jumps, so its gradient knows only the benefit of a visit.
    moving = ~(space.has_jumps & space.is_calendar)
    if moving.any():
        ends = _descend(trials, plans[np.argsort(ranks, kind="stable")[:_RESTARTS]], moving)
        for end in _distinct(space, ends[np.argsort(trials.ranks(ends), kind="stable")], 2):
            _polish(trials, end)
    for _ in range(MOST_ROUNDS):
        settled = _polish(trials, trials.best)
        _bring_into_step(trials)
        plan, rank = trials.best, trials.rank
        trials.ranks(lines.improvements(trials, plan, lines.through(trials, plan, settings_a_line(space))), 1e-9)
        _close_in_on_jumps(trials)
        if trials.rank == rank:
            break
    trials.converged = settled and trials.rank == rank


def _close_in_on_jumps(trials: Exact) -> None:
    """Finds the edges at which a capacity just meets the demand, by ever finer scans. No gradient sees those jumps."""
    space = trials.space
    for axis in np.flatnonzero(space.is_capacity).tolist():
        for reach in 8.0 ** -np.arange(1, 8):
            shares = space.to_cube(trials.best)[axis] + reach * np.linspace(-1, 1, 17)
            trials.ranks(lines.with_one(trials.best, axis, space.along(axis, shares.clip(0, 1))), 1e-9)


def _descend(trials: Exact, plans: np.ndarray, moving: np.ndarray) -> np.ndarray:
    """Descends from each of `plans` by Adam, in the variables that are `moving`. Returns the best plan on each way."""
    space = trials.space
    best = plans.copy()
    ranks = trials.ranks(plans)
    points = space.to_cube(plans)
    state = jax.jit(_ADAM.init)(points)
    for _ in range(_STEPS):
        scores, gradients = trials.gradients(plans)
        weights = np.concatenate([np.ones((len(plans), 1)), _PENALTY * np.nan_to_num(scores[:, 1:]).clip(0, 1)], 1)
        points, state = _step(points, np.einsum("ps,psv->pv", weights, gradients) * moving, state)
        plans = np.where(moving, space.from_cube(np.asarray(points)), plans)
        better = (new_ranks := trials.ranks(plans)) < ranks
        best[better] = plans[better]
        ranks[better] = new_ranks[better]
    return best


def _distinct(space: Space, plans: np.ndarray, most: int) -> list[np.ndarray]:
    kept: list[np.ndarray] = []
    for plan in plans:
        if all(np.abs(space.to_cube(plan) - space.to_cube(other)).max() > 0.1 for other in kept):
            kept.append(plan)
    return kept[:most]


def _polish(trials: Exact, plan: np.ndarray, tied: np.ndarray | None = None) -> bool:
    """Improves a plan by sequential quadratic programming, which lands on a limit exactly. Returns whether it settled.

    The variables that are `tied` keep their ratios.
    """
    space = trials.space
    tied = in_step(space, plan) if tied is None else tied
    low, high = space.between_jumps(plan)
    directions = np.eye(len(space))[~tied]
    directions = np.concatenate([directions, [tied / space.span]]) if tied.any() else directions
    origin = space.to_cube(plan)
    with np.errstate(divide="ignore", invalid="ignore"):
        least, most = ((space.to_cube(end) - origin) / np.where(directions, directions, np.nan) for end in (low, high))
    least = np.minimum(np.nanmax(least, 1), 0.0)
    most = np.maximum(np.nanmin(most, 1), 0.0)

    def at(moves: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        shift = moves @ directions
        moved = np.where(shift == 0, plan, space.from_cube(origin + shift))
        # A bound is met exactly, whatever the rounding on the way.
        moved = np.where(moved <= low + 1e-10 * np.abs(low), low, np.minimum(moved, high))
        scores, gradients = trials.gradients(moved[None])
        return np.nan_to_num(scores[0], nan=1e3), gradients[0] @ directions.T

    # Variables mostly act apart, so one step in all of them gives each one's curvature, by which it is scaled.
    first, gradients = at(np.zeros(len(directions)))
    step = np.where(most > -least, np.minimum(most, 0.02), np.maximum(least, -0.02))
    curvature = (at(step)[1] - gradients) / np.where(step, step, 1.0)
    weights = np.concatenate([[1.0], first[1:] > -0.3])
    scale = np.sqrt(weights @ np.maximum(np.abs(curvature), np.abs(gradients))).clip(1e-5, 1e4)
    limits = {"type": "ineq", "fun": lambda y: -at(y / scale)[0][1:] - _MARGIN}
    limits["jac"] = lambda y: -at(y / scale)[1][1:] / scale
    outcome = optimize.minimize(
        lambda y: (at(y / scale)[0][0] - first[0], at(y / scale)[1][0] / scale),
        np.zeros(len(directions)),
        jac=True,
        method="SLSQP",
        bounds=optimize.Bounds(least * scale, most * scale),
        constraints=[limits] if trials.goal.limits else [],
        options={"maxiter": MOST_ITERATIONS if trials.rank < INFEASIBLE else MOST_ITERATIONS // 4, "ftol": 1e-12},
    )
    # 9 is the limit of iterations. Any other end is a point that it could not improve.
    return bool(outcome.status != 9)


def in_step(space: Space, plan: np.ndarray) -> np.ndarray:
    """Returns which calendars have intervals in a simple ratio with another's, other than on bounds or jumps."""
    free = space.is_calendar & ~space.has_jumps & (plan > space.low) & (plan < space.high)
    hours = np.where(free, plan * [each.unit.scale for each in space.varied], np.nan)
    ratios = (hours[:, None] / hours)[..., None] * np.arange(1, 13)
    pairs = (np.abs(ratios - ratios.round()) < 1e-11 * ratios).any(-1) & ~np.eye(len(plan), dtype=bool)
    return np.asarray((pairs | pairs.T).any(0))


def multiples(trials: Trials, plan: np.ndarray) -> Iterator[np.ndarray]:
    """Yields plans near `plan` whose calendars' intervals are whole multiples of one period, or fractions of it."""
    space, system = trials.space, trials.model.system
    scales = np.array([each.unit.scale for each in space.varied])
    numbers = trials.model.inputs().numbers
    intervals = np.sort((plan * scales)[space.is_calendar])
    varied = {trials.model.form.indices[each.path] + len(numbers) - len(trials.model.values) for each in space.varied}
    fixed = {float(numbers[p.every]) for p in system.policies if not p.by_age and p.every not in varied}
    periods = [*sorted(fixed)[:4], *(intervals[0] * 2 ** np.linspace(-1, 0.75, 8) if len(intervals) > 1 else ())]
    for period in [*periods, *([math.exp(np.log(intervals).mean()), *intervals[-3:]] if len(intervals) > 1 else ())]:
        ratios = np.where(space.is_calendar, plan * scales / period, 1.0)
        for whole in (np.floor, np.round, np.ceil) if period in fixed else (np.round,):
            times = whole(np.maximum(ratios, 1 / ratios))
            stepped = period / scales * np.where(ratios < 1, 1 / times, times)
            yield np.where(space.is_calendar & (stepped >= space.low) & (stepped <= space.high), stepped, plan)


def _bring_into_step(trials: Exact) -> None:
    """Tries plans whose intervals are in exact ratios, which no descent hits. Visits that coincide share an outage."""
    if not trials.space.is_calendar.any() or not (candidates := list(multiples(trials, trials.best))):
        return
    plans = trials.space.on_jumps(np.array(candidates), trials.space.has_jumps & trials.space.is_calendar)
    scores = trials.gradients(plans)[0]
    merits = np.nan_to_num(scores[:, 0] + np.maximum(scores[:, 1:], 0).sum(1), nan=np.inf)
    for index in np.argsort(merits, kind="stable")[:2]:
        if in_step(trials.space, plans[index]).any():
            _polish(trials, plans[index])
