"""Measures over a line or a grid of values."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np

from jaxrel.engines import points, variables
from jaxrel.engines.devices import with_device_and_progress
from jaxrel.engines.running import STORIES
from jaxrel.errors import ModelError, Unavailable
from jaxrel.interrupts import Interrupted
from jaxrel.model import measures as known
from jaxrel.model.model import Model
from jaxrel.results import Estimate, Measures
from jaxrel.runtime import Progress
from jaxrel.showing import Shown
from jaxrel.simulation.driver.runner import Sampling

MAX_POINTS = 1_000_000


@dataclass(repr=False)
class Sweep(Measures, Shown):
    """Measures at each point of a grid.

    `sweep.steady.availability` is an array with an axis for each path, and NaN where a point has no answer.
    """

    model: Model
    axes: dict[str, np.ndarray]  # The values of each path.
    units: dict[str, str]  # The unit of each path's values.
    measures: dict[str, list[Estimate | None]]  # By measure, with the last path's values changing fastest.
    omitted: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    stories: int | None = None
    seed: int | None = None
    device: str = ""
    interrupted: bool = False

    def __getitem__(self, name: str) -> np.ndarray:
        if name not in self.measures:
            known.checked(name)
            raise Unavailable(f"this sweep has no '{name}': {self.omitted.get(name, 'it was not asked for')}")
        values = [np.nan if estimate is None else estimate.value for estimate in self.measures[name]]
        return np.reshape(values, [len(axis) for axis in self.axes.values()])


@with_device_and_progress
def sweep(
    model: Model,
    vary: Mapping[str, Iterable[float | str]],
    *,
    measures: str | Iterable[str] | None = None,
    method: str = "auto",
    stories: int = STORIES,
    seed: int = 0,
    progress: Progress | None = None,
    device: str | None = None,
) -> Sweep:
    """Gives measures at each value of one path, or each pair of values of two. Simulated points share random numbers.

    Args:
        model: From `load` or `Model`.
        vary: The values by path: numbers in the unit that the model uses there, or text such as "8 h".
        measures: A name such as "mean.unavailability", or several. By default, a few key ones.
        method: "exact", "simulate", or "auto", which is exact where it can be and simulates the rest.
        stories: The number of Monte Carlo samples, if it simulates.
        seed: The seed of the random numbers.
        progress: Called with the work done and the total.
        device: "cpu", "gpu", or one of them such as "gpu:0".

    Returns:
        A sweep whose `steady.availability` and so on are arrays with an axis for each path. `axes` has the values.
        After Ctrl-C it is `interrupted`, and the points that were not reached are NaN.

    Raises:
        ModelError: If a value makes no valid model, or a measure that was named cannot be had at any point.

    >>> swept = sweep(load("pumps"), {"types.pump.repair": [4, 5]}, measures="steady.unavailability")
    >>> swept.steady.unavailability.round(3).tolist()
    [0.007, 0.009]
    """
    points.check_request(model, method, stories, seed)
    if not isinstance(vary, Mapping) or len(vary) not in (1, 2):
        raise ModelError("a sweep varies one path or two, each over some values: {'environment.temperature': [27, 50]}")
    given = {path: _listed(path, values) for path, values in vary.items()}
    if (count := math.prod(map(len, given.values()))) > MAX_POINTS:
        raise ModelError(f"the sweep has {count:,} points, past the limit of {MAX_POINTS:,}")
    axes = dict(variables.read(model, path, values) for path, values in given.items())
    varied = list(axes)
    variables.check_ranges(model, {each: (values.min(), values.max()) for each, values in axes.items()})
    rows = np.stack([grid.ravel() for grid in np.meshgrid(*axes.values(), indexing="ij")], 1)
    asked = known.checked(measures or ())
    names = asked or points.key_measures(variables.at(model, varied, rows.max(0)), method, varied)
    try:
        evaluated = points.evaluate_points(model, varied, rows, names, method, Sampling(stories, seed))
        interrupted = False
    except Interrupted as stop:
        evaluated = stop.so_far
        interrupted = True
        if np.isnan(evaluated.values).all():
            raise KeyboardInterrupt from None

    by_path = {each.path: values.astype(int) if each.is_whole else values for each, values in axes.items()}
    result = Sweep(model, by_path, {each.path: each.unit.text for each in varied}, {})
    if interrupted:
        result.interrupted = True
        result.notes.append(f"it was interrupted after {evaluated.is_done.sum():,} of the {count:,} points")
    for name, is_missing in zip(names, np.isnan(evaluated.values).T, strict=True):
        reason = evaluated.reasons.get(name, "it was interrupted")
        if is_missing.all() and not interrupted and (asked or np.isnan(evaluated.values).all()):
            raise Unavailable(f"there is no '{name}': {reason}", file=model.form.origin.file)
        if is_missing.all():
            result.omitted[name] = reason
            continue
        result.measures[name] = [evaluated.estimate(point, name) for point in range(count)]
        if missing := (is_missing & evaluated.is_done).sum():
            result.notes.append(f"there is no '{name}' at {missing:,} of the {count:,} points: {reason}")
    if evaluated.simulated:
        result.stories, result.seed = stories, seed
    return result


def _listed(path: str, values: Iterable[float | str]) -> list[float | str]:
    listed = np.asarray(values).tolist() if hasattr(values, "__array__") else values
    if isinstance(listed, str | Mapping) or not isinstance(listed, Iterable) or not (listed := list(listed)):
        raise ModelError("expected a list or an array of values, with at least one", str(path))
    return listed
