"""The profile likelihood of one parameter: the best likelihood that the others can give at each of its values.

Its signed root is ± sqrt(2 × the loss of log-likelihood). That is about standard normal at the true value, even where
the likelihood is skewed.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import interpolate

from jaxrel.analysis.fit.estimates import Maximum, Problem
from jaxrel.analysis.fit.likelihood import Likelihood
from jaxrel.analysis.fit.newton import Quadratic, maximise

_MAX_ROOT = 3.0  # A profile is followed up to this signed root.
_ROOT_STEP = 1.05  # The rise of the signed root that a step aims at.
_FARTHEST = 50.0  # From the maximum, in logarithms. A parameter that gets so far has no limit.
_MAX_STEPS = 60


class _Knot(NamedTuple):
    root: float
    log: float  # Of the parameter.
    slope: float  # Of the logarithm, by the signed root.


class Profile:
    """The logarithm of the problem's key with this `index`, as a function of the signed root.

    `ends` are the least and the greatest root that it reaches. They are infinite unless the profile levels off.
    """

    def __init__(self, problem: Problem, likelihood: Likelihood, maximum: Maximum, index: int) -> None:
        below, above = (list(_follow(problem, likelihood, maximum, index, side)) for side in (-1, 1))
        sd = math.sqrt(maximum.covariance[index, index])
        knots = [*reversed(below), _Knot(0.0, maximum.logs[index], sd), *above]
        if len(knots) == 1:  # A spline needs two.
            knots.append(_Knot(1e-9, maximum.logs[index] + 1e-9 * sd, sd))
        roots, logs, slopes = np.array(knots).T
        chords = np.diff(logs) / np.diff(roots)
        steepest = 3 * np.minimum([chords[0], *chords], [*chords, chords[-1]])  # Keeps the cubic monotone.
        self._spline = interpolate.CubicHermiteSpline(roots, logs, np.clip(slopes, 0, steepest))
        self._range = roots[0], roots[-1]
        self._slopes_outside = chords[[0, -1]] * (np.abs(self._range) >= _MAX_ROOT)
        self.ends = tuple(math.copysign(math.inf, end) if abs(end) >= _MAX_ROOT else end for end in self._range)

    def __call__(self, roots: np.ndarray) -> np.ndarray:
        """Returns the parameter's logarithm. Past an end at which the profile levels off, it stays there."""
        inside = np.clip(roots, *self._range)
        return self._spline(inside) + (roots - inside) * np.where(roots < 0, *self._slopes_outside)


def _follow(problem: Problem, likelihood: Likelihood, maximum: Maximum, index: int, side: int) -> Iterator[_Knot]:
    """Yields knots of the profile, outwards from the maximum. `side` is -1 or 1."""
    key = list(problem.units)[index]
    jacobian = problem.logs(maximum.point)[1]
    # Each key is linear in one coordinate, which is solved for. A derived mean takes that of the rate or the median.
    pivot = problem.free.index(key) if key in problem.free else 0
    per_pivot = jacobian[index, pivot]
    is_free = np.arange(len(maximum.point)) != pivot
    best = likelihood.at(maximum.point).value
    variance = maximum.covariance[index, index]

    root, log = 0.0, maximum.logs[index]
    others = maximum.point[is_free]
    others_per_log = np.linalg.lstsq(jacobian, maximum.covariance[index] / variance)[0][is_free]
    step = side * min(_ROOT_STEP * math.sqrt(variance), 2.0)
    loss_per_log: dict[float, float] = {}  # At each point that was tried, by its log-likelihood.

    def with_key_held(free: np.ndarray) -> Quadratic:
        """Returns the log-likelihood as a function of the other coordinates, with the key at `log + step`."""
        point = np.zeros(len(is_free))
        point[is_free] = free
        logs, gradients = problem.logs(point)
        point[pivot] = (log + step - logs[index]) / per_pivot
        value, gradient, information = likelihood.at(point)
        loss_per_log[value] = -gradient[pivot] / per_pivot
        directions = (np.eye(len(point)) - np.outer(~is_free, gradients[index]) / per_pivot)[:, is_free]
        return Quadratic(value, gradient @ directions, directions.T @ information @ directions)

    for _ in range(_MAX_STEPS):
        with np.errstate(all="ignore"):
            reached, (value, *_), _ = maximise(with_key_held, others + others_per_log * step, least_gain=1e-5)
        if np.abs(reached - maximum.point[is_free]).max(initial=0) > 2 * _FARTHEST:
            return  # Another parameter runs away, and its overflow would pass for a limit.
        rise = math.sqrt(2 * max(best - value, 0.0)) - root if math.isfinite(value) else math.inf
        if rise > 1.6 * _ROOT_STEP:
            step /= 2
            continue
        log += step
        others_per_log = (reached - others) / step
        others = reached
        if rise > 1e-3:
            root += rise
            slope = side * root / loss_per_log[value] if side * loss_per_log[value] > 0 else math.inf
            yield _Knot(side * root, log, slope)
        if root >= _MAX_ROOT or abs(log - maximum.logs[index]) > _FARTHEST:
            return
        step *= min(_ROOT_STEP / max(rise, 1e-9), 2.0)
