"""Newton's method for a maximum, which tells a clear maximum from a function that only levels off."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

_MAX_STEPS = 300
_MAX_HALVINGS = 40
_MAX_STALLS = 10  # Steps that gain next to nothing.
_LONGEST_STEP = 2.0
_CONVERGED_STEP = 1e-7
_LEAST_CURVATURE = 1e-4  # Of a clear maximum.
_FARTHEST = 250.0  # The coordinates are logarithms.


class Quadratic(NamedTuple):
    """A function near a point."""

    value: float
    gradient: np.ndarray
    information: np.ndarray  # Minus the Hessian.

    @property
    def is_finite(self) -> bool:
        return all(np.isfinite(each).all() for each in self)


Function = Callable[[np.ndarray], Quadratic]


def maximise(function: Function, point: np.ndarray, least_gain: float = 0.0) -> tuple[np.ndarray, Quadratic, bool]:
    """Returns the last point, the function there, and whether that is a clear maximum.

    The search stops early if a step promises less than `least_gain`.
    """
    here = function(point)
    if not (len(point) and here.is_finite):
        return point, here, False
    stalls = 0
    for _ in range(_MAX_STEPS):
        curvatures, axes = np.linalg.eigh(here.information)
        step = axes @ (axes.T @ here.gradient / np.maximum(np.abs(curvatures), 1e-12))
        # Where the function only levels off, the gradient vanishes too, but Newton's step stays long.
        if np.abs(step).max() < _CONVERGED_STEP:
            return point + step, here, curvatures.min() >= _LEAST_CURVATURE
        promised_gain = step @ here.gradient / 2
        if promised_gain < least_gain:
            break
        step /= max(1.0, np.abs(step).max() / _LONGEST_STEP)
        if not (accepted := _line_search(function, point, step, here.value)):
            break
        stalls += min(promised_gain, accepted[1].value - here.value) < 1e-8
        point, here = accepted
        if np.abs(point).max() > _FARTHEST or stalls > _MAX_STALLS:
            break
    return point, here, False


def _line_search(
    function: Function, point: np.ndarray, step: np.ndarray, value: float
) -> tuple[np.ndarray, Quadratic] | None:
    """Halves the step until it loses no more than rounding does. Returns that point, and the function there."""
    for _ in range(_MAX_HALVINGS):
        trial = function(point + step)
        if trial.is_finite and trial.value >= value - 1e-12 * (1 + abs(value)):
            return point + step, trial
        step = step / 2
    return None
