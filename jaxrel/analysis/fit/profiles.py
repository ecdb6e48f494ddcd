"""The profile likelihood of one parameter: how far it can go, with the others at their best, for a loss of likelihood.

Its score is ± sqrt(2 × loss), which is about standard normal at the true value, even where the likelihood is skewed.
"""

import math
from collections.abc import Iterator

import numpy as np
from scipy import interpolate

from jaxrel.analysis.fit.estimates import Peak, Problem
from jaxrel.analysis.fit.likelihood import Likelihood, Local, climb

_REACH = 3.0  # The score up to which a profile is followed.
_STRIDE = 1.05  # The rise of the score that a step aims at.
_FARTHEST = 50.0  # From the peak, in logarithms. A parameter that gets so far has no limit.
_MAX_STEPS = 60


class Profile:
    """Of the problem's key with this `index`. `ends` are the scores that it reaches before it levels off."""

    def __init__(self, problem: Problem, likelihood: Likelihood, peak: Peak, index: int) -> None:
        below, above = (list(_follow(problem, likelihood, peak, index, side)) for side in (-1, 1))
        sd = math.sqrt(peak.covariance[index, index])
        knots = [*reversed(below), (0.0, peak.logs[index], sd), *above]
        knots += [(1e-9, peak.logs[index] + 1e-9 * sd, sd)] * (len(knots) == 1)
        scores, logs, slopes = np.array(knots).T
        chords = np.diff(logs) / np.diff(scores)
        steepest = 3 * np.minimum([chords[0], *chords], [*chords, chords[-1]])  # Keeps the cubic monotone.
        self._curve = interpolate.CubicHermiteSpline(scores, logs, np.clip(slopes, 0, steepest))
        self._chords, self._range = chords[[0, -1]] * (np.abs(scores[[0, -1]]) >= _REACH), (scores[0], scores[-1])
        self.ends = tuple(math.copysign(math.inf, end) if abs(end) >= _REACH else end for end in self._range)

    def __call__(self, scores: np.ndarray) -> np.ndarray:
        """The parameter's logarithm. Past an end at which the profile levels off, it stays there."""
        inside = np.clip(scores, *self._range)
        return self._curve(inside) + (scores - inside) * np.where(scores < 0, *self._chords)


def _follow(
    problem: Problem, likelihood: Likelihood, peak: Peak, index: int, side: int
) -> Iterator[tuple[float, float, float]]:
    """Outwards from the peak: scores, the logarithms there, and their derivatives by the score."""
    key, gradients = list(problem.units)[index], problem.logs(peak.point)[1]
    # Each key is linear in one coordinate, which is solved for. A derived mean takes that of the rate or the median.
    pivot = problem.free.index(key) if key in problem.free else 0
    is_free, per_pivot = np.arange(len(peak.point)) != pivot, gradients[index, pivot]
    top, log, score, free = likelihood.at(peak.point)[0], peak.logs[index], 0.0, peak.point[is_free]
    variance = peak.covariance[index, index]
    drift = np.linalg.lstsq(gradients, peak.covariance[index] / variance)[0][is_free]
    step, falls = side * min(_STRIDE * math.sqrt(variance), 2.0), {}

    def held(others: np.ndarray) -> Local:
        point = np.zeros(len(is_free))
        point[is_free] = others
        logs, gradients = problem.logs(point)
        point[pivot] = (log + step - logs[index]) / per_pivot
        height, gradient, information = likelihood.at(point)
        falls[height] = -gradient[pivot] / per_pivot
        along = (np.eye(len(point)) - np.outer(~is_free, gradients[index]) / per_pivot)[:, is_free]
        return Local(height, gradient @ along, along.T @ information @ along)

    for _ in range(_MAX_STEPS):
        with np.errstate(all="ignore"):
            reached, (height, *_), _ = climb(held, free + drift * step, enough=1e-5)
        if np.abs(reached - peak.point[is_free]).max(initial=0) > 2 * _FARTHEST:
            return  # Another parameter runs away, and its overflow would pass for a limit.
        rise = math.sqrt(2 * max(top - height, 0.0)) - score if math.isfinite(height) else math.inf
        if rise > 1.6 * _STRIDE:
            step /= 2
            continue
        log, free, drift = log + step, reached, (reached - free) / step
        if rise > 1e-3:
            score += rise
            yield side * score, log, side * score / falls[height] if side * falls[height] > 0 else math.inf
        if score >= _REACH or abs(log - peak.logs[index]) > _FARTHEST:
            return
        step *= min(_STRIDE / max(rise, 1e-9), 2.0)
