"""Each variable's line through the best plan. Lines find what gradients miss, and are what the planner is shown."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.interpolate import PchipInterpolator

from jaxrel.analysis.optimize.goal import INFEASIBLE, size
from jaxrel.analysis.optimize.space import BELOW, Space
from jaxrel.analysis.optimize.trials import Trials

NEAR = 0.01  # A plan this close to the best is as good, for a planner.
_PRICES = np.geomspace(0.03, 300, 13)


class Line(NamedTuple):
    """The measures along one variable, with the others held."""

    settings: np.ndarray  # Rising.
    values: np.ndarray  # By setting and measure.
    errors: np.ndarray


def with_one(plan: np.ndarray, axis: int, settings: np.ndarray) -> np.ndarray:
    """Returns a copy of the plan for each of the `settings` of one variable."""
    plans = np.tile(plan, (len(settings), 1))
    plans[:, axis] = settings
    return plans


def _settings(space: Space, axis: int, value: float, count: int) -> np.ndarray:
    grid = space.along(axis, np.linspace(0, 1, count))
    if not space.has_jumps[axis]:
        return np.unique([*grid, value])
    jumps = space.jumps[axis]
    reach = max(count // 6, 1)
    index = np.searchsorted(jumps, value, "right")
    near = jumps[max(index - reach - 1, 0) : index + reach]
    # Where jumps lie close, the next ones are a small step, so some are added at greater distances.
    further = space.nearest_jump(axis, value * np.array([0.85, 0.95, 1.05, 1.15]))
    plain = grid[np.abs(space.share(axis, space.nearest_jump(axis, grid)) - space.share(axis, grid)) > 0.4 / count]
    settings = np.unique([*space.nearest_jump(axis, grid), *plain, *near, *(near * BELOW), *further, value])
    return settings[(settings >= space.low[axis]) & (settings <= space.high[axis])]


def through(trials: Trials, plan: np.ndarray, count: int) -> list[Line]:
    """Returns each variable's line through `plan`, with about `count` settings."""
    settings = [_settings(trials.space, axis, values, count) for axis, values in enumerate(plan)]
    if settings:
        trials.evaluate(np.concatenate([with_one(plan, axis, values) for axis, values in enumerate(settings)]))
    return [Line(values, *trials.evaluate(with_one(plan, axis, values))[:2]) for axis, values in enumerate(settings)]


def _finer(space: Space, axis: int, line: Line, smooth: bool) -> tuple[np.ndarray, np.ndarray]:
    """Returns a line's settings and values. If `smooth`, they are interpolated onto a finer grid."""
    had = np.isfinite(line.values).all(1)
    settings = line.settings[had]
    values = line.values[had]
    shares, first = np.unique(space.share(axis, settings), return_index=True)
    if not smooth or space.has_jumps[axis] or len(shares) < 3:
        return settings, values
    fine = np.linspace(shares[0], shares[-1], 101)
    return space.along(axis, fine), PchipInterpolator(shares, values[first])(fine)


def trades(
    trials: Trials, plan: np.ndarray, lines: Sequence[Line], pair: Sequence[tuple[str, int]], smooth: bool = False
) -> np.ndarray:
    """Returns the best plans for various prices of the second measure in the first, if the lines' effects add up.

    Each measure comes with 1 if less is better, or else -1. With one measure there is one plan.
    """
    columns = [trials.goal.names.index(name) for name, _ in pair]
    at_plan = trials.evaluate(plan[None])[0][0]
    weights = np.array([[1.0]] if len(pair) == 1 else [[1.0, 0.0], *([1.0, price] for price in _PRICES), [0.0, 1.0]])
    sizes = np.array([size(name, at_plan[column]) for (name, _), column in zip(pair, columns, strict=True)])
    weights = weights * [sign for _, sign in pair] / np.where(sizes > 0, sizes, 1.0)
    plans = np.tile(plan, (len(weights), 1))
    for axis, line in enumerate(lines):
        settings, values = _finer(trials.space, axis, line, smooth)
        if len(settings):
            plans[:, axis] = settings[(values[:, columns] @ weights.T).argmin(0)]
    return plans


def improvements(trials: Trials, plan: np.ndarray, lines: Sequence[Line]) -> np.ndarray:
    """Returns the plans on the lines, and those that take the best of several lines at once."""
    goal = trials.goal
    pairs = [[(goal.name, goal.sign), (limit.name, limit.sign)] for limit in goal.limits] or [[(goal.name, goal.sign)]]
    joint = [trades(trials, plan, lines, pair) for pair in pairs if len(lines) > 1]
    return np.concatenate([*joint, *(with_one(plan, axis, line.settings) for axis, line in enumerate(lines))])


def excess(trials: Trials, best: float, values: np.ndarray) -> np.ndarray:
    """Returns a number that is positive where a plan is not nearly as good as the best.

    It is about linear in the distance from a smooth optimum.
    """
    goal = trials.goal
    allowed = max(NEAR * size(goal.name, best), 1e-300)
    with np.errstate(invalid="ignore", over="ignore"):
        loss = np.where(values[..., 0] == best, 0.0, goal.sign * (values[..., 0] - best))
        over = np.sqrt(np.clip(loss / allowed, 0, 1e6)) - 1
    broken = goal.scores(values)[..., 1:].max(-1, initial=-np.inf)
    over = np.where(goal.ranks(values) < INFEASIBLE, np.maximum(over, np.minimum(broken / NEAR, 0)), broken / NEAR)
    return np.where(goal.ranks(values) < np.inf, over, 1e3)


def near_ranges(trials: Trials, lines: Sequence[Line], steps: int) -> list[list[float]]:
    """Returns each variable's range around the best plan, in which it is within 1 % of it and meets the limits."""
    plan, space = trials.best, trials.space
    best = trials.evaluate(plan[None])[0][0, 0]
    ranges = [[float(space.low[axis]), float(space.high[axis])] for axis in range(len(plan))]
    brackets = {}
    for axis, line in enumerate(lines):
        over = excess(trials, best, line.values)
        position = int(np.searchsorted(line.settings, plan[axis]))
        for side, way in enumerate((-1, 1)):
            outside = [n for n in np.flatnonzero(over > 0)[::way] if way * (n - position) > 0][:1]
            for n in outside:
                brackets[axis, side] = [(line.settings[n - way], min(over[n - way], 0.0)), (line.settings[n], over[n])]

    def crossing(bracket: list[tuple[float, float]], least: float) -> float:
        (inside, below), (outside, above) = bracket
        share = np.clip(below / (below - above), least, 1 - least)
        return inside if abs(outside - inside) <= 2 * (1 - BELOW) * abs(inside) else inside + share * (outside - inside)

    for _ in range(steps if brackets else 0):
        tried = {key: crossing(bracket, 0.02) for key, bracket in brackets.items()}
        plans = np.concatenate([with_one(plan, axis, np.array([position])) for (axis, _), position in tried.items()])
        for (key, setting), above in zip(tried.items(), excess(trials, best, trials.evaluate(plans)[0]), strict=True):
            brackets[key][int(above > 0)] = setting, above
    for (axis, side), bracket in brackets.items():
        ranges[axis][side] = crossing(bracket, 0.0)
    return ranges
