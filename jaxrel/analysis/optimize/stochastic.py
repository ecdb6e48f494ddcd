"""The search where measures are simulated.

Single comparisons would chase noise. So each round fits a parabola along each variable, on common random numbers, and
goes to the best point of the fit. Rounds use ever more stories, and narrow where the differences stand out.
"""

import numpy as np
from scipy import optimize

from jaxrel.analysis.optimize import lines
from jaxrel.analysis.optimize.gradient import scan
from jaxrel.analysis.optimize.trials import Sampled

SETTINGS_A_LINE = 9
_SHARES = (1 / 8, 1 / 4, 1 / 2, 1)  # Of the stories, in each round.
_MORE_ROUNDS = 4
_FEWEST_STORIES = 200
# The search aims this many standard errors inside a limit, so that fresh stories are likely to meet it too.
_MARGIN = 2.0


def search(trials: Sampled, start: np.ndarray, is_near: bool, method: str, stories: int, seed: int) -> None:
    """`is_near` says that `start` was the best for other whole numbers."""
    space, plan = trials.space, start
    counts = [min(max(int(stories * share), _FEWEST_STORIES), stories) for share in _SHARES]
    if not is_near:
        trials.use(method, counts[0], seed)
        trials.ranks(scan(space, start, 16, seed))
        plan = trials.best
    reach = np.full(len(space), 0.15 if is_near else 0.3)
    for turn, count in enumerate([*counts[-2 if is_near else 0 :], *[stories] * _MORE_ROUNDS]):
        trials.use(method, count, seed)
        plan, reach, trials.converged = _round(trials, plan, reach)
        if trials.converged and count == stories and turn >= (1 if is_near else len(counts) - 1):
            break
    trials.adopt(plan)
    _settle_on_jumps(trials)


def noise(trials: Sampled, plan: np.ndarray) -> np.ndarray:
    """The standard errors of a plan's scores."""
    (values,), (errors,) = trials.evaluate(plan[None])
    return np.abs(trials.goal.gradients(values, errors[:, None]))[:, 0]


def _round(trials: Sampled, plan: np.ndarray, reach: np.ndarray) -> tuple[np.ndarray, np.ndarray, bool]:
    """The next plan, the next half-widths of the windows, and whether the best of the fit lay inside them."""
    space, goal = trials.space, trials.goal
    centre, tolerance = space.to_cube(plan), noise(trials, plan)
    first = np.clip(centre - reach, 0, np.maximum(1 - 2 * reach, 0))
    last = np.minimum(first + 2 * reach, 1)
    # By score, variable and power: the change of the score from the plan's.
    fits, levels, rises = np.zeros((len(tolerance), len(plan), 2)), [], np.zeros(len(plan))
    for axis in range(len(plan)):
        settings = space.along(axis, np.linspace(first[axis], last[axis], 5))
        # On the jumps, the parabola follows the lower edge of the saw.
        if len(np.unique(on_jumps := space.nearest_jump(axis, settings))) > 2:
            settings = on_jumps
        settings = np.unique([*settings, space.nearest_jump(axis, plan[[axis]])[0]])
        scores = goal.scores(trials.evaluate(lines.with_one(plan, axis, settings))[0])
        # A logarithm of 0, where no story saw an event, says nothing about the shape.
        had = (np.abs(scores) < 500).all(1)
        if had.sum() < 3:
            continue
        steps = space.share(axis, settings[had]) - centre[axis]
        level, *powers = np.polynomial.polynomial.polyfit(steps, scores[had], 2)
        fits[:, axis], rises[axis] = np.transpose(powers), (np.ptp(scores[had], axis=0) / (0.04 + 8 * tolerance)).max()
        levels.append(level)
    if not levels:
        trials.ranks(lines.improvements(trials, plan, lines.through(trials, plan, SETTINGS_A_LINE)))
        return trials.best, reach, bool(np.array_equal(trials.best, plan))

    def fitted(step: np.ndarray) -> np.ndarray:
        return np.mean(levels, 0) + fits[..., 0] @ step + fits[..., 1] @ step**2

    def merit(step: np.ndarray) -> float:
        scores = fitted(step)
        return float(scores[0] + 100 * np.maximum(scores[1:] + _MARGIN * tolerance[1:], 0).sum())

    bounds = optimize.Bounds(first - centre, last - centre)
    limits = [{"type": "ineq", "fun": lambda step: -fitted(step)[1:] - _MARGIN * tolerance[1:]}] if goal.limits else []
    options = {"method": "SLSQP", "bounds": bounds, "constraints": limits, "options": {"ftol": 1e-12}}
    starts = (np.zeros(len(plan)), bounds.lb, bounds.ub)
    ends = [optimize.minimize(lambda step: 100 * fitted(step)[0], start, **options).x for start in starts]
    step = min([starts[0], *ends], key=merit)
    point = centre + step
    at_edge = ((point < first + 1e-6) & (first > 0)) | ((point > last - 1e-6) & (last < 1))
    gains = merit(np.where(at_edge, 0.0, step)) - merit(step)
    reach = np.where(at_edge, np.minimum(1.3 * reach, 0.5), reach / np.sqrt(rises).clip(1, 2))
    return space.from_cube(point), reach, bool(gains <= tolerance[0] + 1e-4)


def _settle_on_jumps(trials: Sampled) -> None:
    """Each interval takes the best of its own value and the jumps on either side."""
    space = trials.space
    for axis in np.flatnonzero(space.has_jumps).tolist():
        index = np.searchsorted(space.jumps[axis], trials.best[axis])
        settings = np.array([*space.jumps[axis][max(index - 1, 0) : index + 1], trials.best[axis]])
        plans = lines.with_one(trials.best, axis, settings)
        trials.adopt(plans[cautious_ranks(trials, plans).argmin()])


def cautious_ranks(trials: Sampled, plans: np.ndarray) -> np.ndarray:
    """As if each limited measure were one standard error worse than it seems."""
    goal, (values, errors) = trials.goal, trials.evaluate(plans)
    worse = values.copy()
    for limit in goal.limits:
        if column := goal.names.index(limit.name):
            worse[:, column] += limit.sign * errors[:, column]
    return goal.ranks(worse)


def scan_lines(trials: Sampled) -> None:
    """Moves to any plan on the lines that is clearly better, as one in another valley may be."""
    for _ in range(3):
        plan = trials.best
        plans = lines.improvements(trials, plan, lines.through(trials, plan, SETTINGS_A_LINE))
        ranks = cautious_ranks(trials, plans)
        if not ranks.min() < trials.rank - noise(trials, plan)[0] - 1e-9:
            return
        trials.adopt(plans[ranks.argmin()])
    trials.converged = False
