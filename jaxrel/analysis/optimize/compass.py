"""The end of a simulated search: a compass search on the values themselves.

A slope over a wide step rounds off a kink, so a descent stops short of an optimum that lies on one. Here each variable
tries a step down and a step up on shared stories, and takes one that is clearly better. Otherwise its step is halved.
A convex measure cannot fall faster on one side than it rises on the other, so a variable is done once both rises are
small or lost in the noise. At a smooth optimum that is so at once.
"""

import numpy as np

from jaxrel.analysis.optimize import lines
from jaxrel.analysis.optimize.gradient import in_step
from jaxrel.analysis.optimize.space import Space
from jaxrel.analysis.optimize.trials import Sampled

# The search aims this many standard errors inside a limit, so that fresh stories are likely to meet it too.
MARGIN = 2.0
WORTHWHILE = 2e-3  # The least gain that is worth a further step, as a share of the objective.

_MOST_ROUNDS = 32
_FIRST_STEP, _LEAST_STEP = 0.04, 4e-5  # As shares of a value.
_SIGNIFICANT = 2.5  # Standard errors.
_LIMIT_TOLERANCE = 2e-4  # Of a limit's score.


def search(trials: Sampled) -> bool:
    """Moves the best plan, and returns whether it came to rest."""
    space = trials.space
    # Any step would take calendars out of step, which makes a jump and not a slope.
    steps = np.where(in_step(space, trials.best), 0.0, _FIRST_STEP)
    for _ in range(_MOST_ROUNDS):
        if not len(axes := np.flatnonzero(steps >= _LEAST_STEP)):
            return True
        centre = trials.best
        plans = np.concatenate([_either_side(space, centre, axis, steps[axis]) for axis in axes.tolist()])
        gains, rises, is_blocked = (each.reshape(-1, 2) for each in _against_centre(trials, plans))
        moves = gains.max(1) > 0
        may_gain = ((rises[:, ::-1] > WORTHWHILE / len(space)) & ~is_blocked).any(1)
        steps[axes] *= np.where(moves, 1.0, may_gain / 2)
        if moves.any():
            singles = plans.reshape(len(axes), 2, -1)[moves, gains[moves].argmax(1)]
            joint = centre.copy()
            joint[axes[moves]] = singles[np.arange(len(singles)), axes[moves]]
            candidates = np.concatenate([singles, joint[None]])
            trials.centre_on(candidates[_against_centre(trials, candidates)[0].argmax()])
    return False


def _either_side(space: Space, plan: np.ndarray, axis: int, step: float) -> np.ndarray:
    """Returns the plans with one variable a step down and a step up. One that belongs on a jump stays on jumps."""
    value = plan[axis]
    size = value if space.is_log[axis] else space.span[axis]
    settings = np.clip(value + step * size * np.array([-1, 1]), space.low[axis], space.high[axis])
    if space.is_calendar[axis] or value in space.jumps[axis]:
        settings = space.nearest_jump(axis, settings)
    return lines.with_one(plan, axis, settings)


def _against_centre(trials: Sampled, plans: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Returns what each plan clearly gains, by how much it is clearly worse, and whether a binding limit rules it out.

    While the centre breaks a limit, the only gain is to break it less.
    """
    goal = trials.goal
    (at_centre, *values), (errors, *_) = trials.evaluate(np.concatenate([trials.best[None], plans]))
    level = goal.scores(at_centre)
    level_noise = goal.noise(at_centre, errors)
    scores = goal.scores(np.array(values))
    noise = goal.noise(np.array(values), trials.errors_of_change(plans))
    changes = np.where(np.abs(scores - level) > _SIGNIFICANT * noise + 1e-9, scores - level, 0.0)

    excess = level[1:] + MARGIN * level_noise[1:]
    breaks = scores[:, 1:] + MARGIN * level_noise[1:] > np.maximum(excess, 0.0) + 1e-9
    binds = excess > -2 * (level_noise[1:] + _LIMIT_TOLERANCE)
    is_broken = level[1:] > 0
    gains = -changes[:, 1:] @ is_broken if is_broken.any() else -changes[:, 0]
    is_allowed = ~(breaks.any(1) | np.isnan(scores).any(1))
    rises = np.maximum(changes[:, 0], 0.0)
    return np.where(is_allowed, np.maximum(gains, 0.0), 0.0), rises, (breaks & binds).any(1)
