"""The search where measures are simulated: a scan, Adam down the gradients, `compass`, and a look along each line.

Each step takes all derivatives from one run on fresh stories, and the answer is the mean of the later steps.
Constraints enter by an augmented Lagrangian, whose weight for a score c is max(0, λ + ρ c).
"""

from typing import NamedTuple

import jax
import numpy as np
import optax

from jaxrel import tally
from jaxrel.analysis.optimize import compass, lines
from jaxrel.analysis.optimize.compass import MARGIN, WORTHWHILE
from jaxrel.analysis.optimize.gradient import multiples, scan
from jaxrel.analysis.optimize.space import Space
from jaxrel.analysis.optimize.trials import Sampled
from jaxrel.simulation.driver.paired import FEWEST_ROWS

STEPS, MOST_ROUNDS = 16, 4
_PENALTY = 2.0
_FIRST_SETTINGS = 5
_SCANNED_AT_ONCE = 3  # Few, so that Ctrl-C finds the best of them.

_ADAM = optax.scale_by_adam(b1=0.4, b2=0.85, eps=1e-12)
_start, _direction = jax.jit(_ADAM.init), jax.jit(_ADAM.update)


class _Descent(NamedTuple):
    plan: np.ndarray
    slopes: np.ndarray  # Of the limits' scores.
    multipliers: np.ndarray
    settled: bool


def settings_a_line(space: Space) -> int:
    return 9 if len(space) <= 8 else 6


def work_after_descent(trials: Sampled) -> float:
    """Returns the work of a usual ending: two rounds of the compass, and a look to either side of each jump."""
    space = trials.space
    plans = 4 * len(space) + 2 * int(space.has_jumps.sum())
    return trials.work_of(plans, full_runs=1 + bool(space.has_jumps.any()) + 2 * bool(trials.goal.limits))


def search(trials: Sampled, start: np.ndarray, is_near: bool, method: str, stories: int, seed: int) -> None:
    """Searches from `start`, and leaves the best plan in `trials`.

    `is_near` says that `start` was the best plan for other whole numbers.
    """
    space = trials.space
    trials.judge_noise()
    scanned = start[None][:0] if is_near else scan(space, start, 16, seed)
    on_lines = _FIRST_SETTINGS * len(space) * (len(space) > FEWEST_ROWS and not is_near)
    with tally.followed_by(trials.work_of(len(scanned) + on_lines, STEPS, 1) + work_after_descent(trials)):
        trials.fix_warm_up(start)
    trials.use(method, stories, seed)
    ending = work_after_descent(trials)
    with tally.followed_by(trials.work_of(len(scanned) + on_lines, STEPS) + ending):
        trials.centre_on(start)
    with tally.expecting(trials.work_of(len(scanned) + on_lines, STEPS) + ending):
        for first in range(0, len(scanned), _SCANNED_AT_ONCE):
            trials.ranks(scanned[first : first + _SCANNED_AT_ONCE])
        if on_lines:
            _leave_plateaus(trials)
    descent = _Descent(trials.best, np.zeros(0), np.zeros(len(trials.goal.limits)), False)
    for turn in range(MOST_ROUNDS):
        with tally.expecting(trials.work_of(gradients=STEPS) + ending):
            descent = _descend(trials, descent, 0.04 if is_near or on_lines or turn else 0.08, seed + 2 + turn * STEPS)
        if descent.settled:
            break
    trials.converged = descent.settled
    with tally.expecting(ending):
        trials.centre_on(descent.plan)
        _land_on_limits(trials, descent)
        _settle_on_jumps(trials)
        trials.converged &= compass.search(trials)
        # No gradient leads to a plan whose calendars are in step, and the first may have been one.
        _move_if_better(trials, start)


def _leave_plateaus(trials: Sampled) -> None:
    """Gives each path the best of a few values over its range.

    With many paths each slope is mixed with others, which hides the faint one of an interval far beyond a part's life.
    """
    trials.centre_on(trials.best)
    trials.ranks(lines.improvements(trials, trials.best, lines.through(trials, trials.best, _FIRST_SETTINGS)))


def _descend(trials: Sampled, before: _Descent, first_rate: float, seed: int) -> _Descent:
    """Takes one round of Adam's steps from where `before` ended, each on fresh stories."""
    space, point, multipliers = trials.space, trials.space.to_cube(before.plan), before.multipliers
    last_rate = 0.015 * np.where(space.is_log, np.minimum(3 / space.span, 1.0), 1.0)
    state, points, gradients, slopes = _start(point), list[np.ndarray](), list[np.ndarray](), list[np.ndarray]()
    for step in range(STEPS):
        scores, by_score = trials.gradients(space.from_cube(point), (seed + step) % 2**63)
        weights = np.maximum(multipliers + _PENALTY * np.nan_to_num(scores[1:]).clip(-1, 1), 0.0)
        multipliers, gradient = (multipliers + weights) / 2, by_score[0] + weights @ by_score[1:]
        direction, state = _direction(gradient, state)
        point = np.clip(point - first_rate * (last_rate / first_rate) ** (step / STEPS) * np.asarray(direction), 0, 1)
        points, gradients, slopes = [*points, point], [*gradients, gradient], [*slopes, by_score[1:]]
        trials.best = space.from_cube(np.mean(points[len(points) // 2 :], 0))  # For Ctrl-C.
    later, gradient = np.array(points[STEPS // 2 :]), np.array(gradients[STEPS // 2 :])
    middle = np.median(later, 0)
    point = np.where(np.isin(middle, (0.0, 1.0)), middle, later.mean(0))
    mean, stderr = gradient.mean(0), gradient.std(0) / np.sqrt(len(gradient))
    is_pulled = (np.abs(mean) > 3 * stderr) & np.where(mean > 0, point > 0, point < 1)
    # It has settled if its slopes promise little for a twentieth of each range further on.
    settled = 0.05 * np.abs(mean[is_pulled & ~space.has_jumps]).sum() < WORTHWHILE
    return _Descent(space.from_cube(point), np.mean(slopes[STEPS // 2 :], 0), multipliers, bool(settled))


def noise(trials: Sampled, plan: np.ndarray) -> np.ndarray:
    """Returns the standard errors of a plan's scores."""
    (values,), (errors,) = trials.evaluate(plan[None])
    return trials.goal.noise(values, errors)


def _land_on_limits(trials: Sampled, descent: _Descent) -> None:
    """Takes Newton's steps to just inside each limit that binds."""
    space = trials.space
    for _ in range(4 if trials.goal.limits else 0):
        point, tolerance = space.to_cube(trials.best), noise(trials, trials.best)[1:] + 2e-4
        excess = trials.goal.scores(trials.evaluate(trials.best[None])[0][0])[1:] + (MARGIN + 0.5) * tolerance
        binds = np.isfinite(excess) & ((excess > 0) | (descent.multipliers > 0.01))
        if (np.abs(excess[binds]) <= tolerance[binds] / 2).all():
            return
        # A variable on a bound stays there, unless that alone can meet a limit.
        slopes, is_inside = descent.slopes[binds], (point > 0) & (point < 1)
        step = np.linalg.lstsq(slopes * (is_inside if is_inside.any() else excess.max() > 0), -excess[binds])[0]
        trials.centre_on(space.from_cube(point + step.clip(-0.1, 0.1)))


def _settle_on_jumps(trials: Sampled) -> None:
    """Gives each interval the best of its own value and the jumps on either side, for as long as that moves it."""
    space = trials.space
    for axis in np.flatnonzero(space.has_jumps).tolist():
        for _ in range(8 if space.is_calendar[axis] else 1):
            jumps, value = space.jumps[axis], trials.best[axis]
            plans = lines.with_one(
                trials.best, axis, np.array([value, *jumps[jumps < value][-1:], *jumps[jumps > value][:1]])
            )
            trials.adopt(plans[cautious_ranks(trials, plans).argmin()])
            if trials.best[axis] == value:
                break
    trials.centre_on(trials.best)


def cautious_ranks(trials: Sampled, plans: np.ndarray) -> np.ndarray:
    """Returns the plans' ranks as if each limited measure were one standard error worse than it seems."""
    goal, (values, errors) = trials.goal, trials.evaluate(plans)
    worse = values.copy()
    for limit in goal.limits:
        if column := goal.names.index(limit.name):
            worse[:, column] += limit.sign * errors[:, column]
    return goal.ranks(worse)


def _least_gain(trials: Sampled, by_chance: float) -> float:
    """Returns the least gain that is worth a move. With many paths and little noise, each move costs many plans."""
    return max(by_chance, WORTHWHILE * trials.is_quiet) + 1e-9


def _move_if_better(trials: Sampled, plan: np.ndarray) -> bool:
    """Moves to `plan` if it is clearly better, and returns whether it did.

    Both plans get all the stories, since a few stories flatter the plan that they chose.
    """
    before, to_beat = trials.best, trials.rank - _least_gain(trials, noise(trials, trials.best)[0])
    trials.centre_on(plan)
    if not (is_better := bool(cautious_ranks(trials, plan[None])[0] < to_beat)):
        trials.centre_on(before)
    return is_better


def scan_lines(trials: Sampled) -> None:
    """Moves to any plan on the lines that is clearly better, as one in another valley may be, or one in step."""
    space = trials.space
    for _ in range(3):
        plan = trials.best
        plans = lines.improvements(trials, plan, lines.through(trials, plan, settings_a_line(space)))
        if space.is_calendar.any() and (in_step := list(multiples(trials, plan))):
            plans = np.concatenate([plans, space.on_jumps(np.array(in_step), space.has_jumps & space.is_calendar)])
        ranks = cautious_ranks(trials, plans)
        best = plans[ranks.argmin()]
        least_gain = _least_gain(trials, 2 * noise(trials, best)[0])
        if not (ranks.min() < trials.rank - least_gain and _move_if_better(trials, best)):
            return
        trials.converged &= compass.search(trials)
    trials.converged = False
