"""Charts of a measure over the mission."""

import math

import numpy as np

from jaxrel.model import measures
from jaxrel.model.model import Model
from jaxrel.model.system import INSTANT, Policy
from jaxrel.model.units import HOURS_A_YEAR
from jaxrel.report.content import Line, Lines, labelled
from jaxrel.results import Curve

_NEAR_ONE = ("availability", "up", "production")


def _lone_peaks(shortfall: np.ndarray, stderr: np.ndarray | None) -> np.ndarray:
    """Returns for each point whether it stands far above its neighbours, as one that falls on a visit does."""
    around = np.maximum(np.append(shortfall[1:], 0), np.append(0, shortfall[:-1]))
    floor = np.maximum(around, np.quantile(shortfall, 0.25))
    return (shortfall > 10 * floor) & (shortfall > (1e-12 if stderr is None else 5 * stderr))


def _is_in_step(model: Model, policy: Policy, step: float) -> bool:
    """Returns whether every point of a curve with this step falls on one of the task's visits."""
    every, offset = (float(model.inputs().numbers[ref]) for ref in (policy.every, policy.offset))
    return not policy.by_age and all(abs(math.remainder(time, every)) < 1e-9 * every for time in (step, offset))


def chart(model: Model, what: str, curve: Curve) -> Lines:
    """Returns the chart of one measure over the mission, with its 95 % band if it was simulated."""
    title = f"{what.capitalize().replace('_', ' ')} over the mission"
    kept = np.ones(len(curve.hours), bool)
    visits = [policy for policy in model.system.policies if policy.duration != INSTANT]
    # The points meet a few planned outages by chance and miss the rest. Drawn, those few would pass for all there are.
    if visits and not what.startswith("reliability"):
        shortfall = 1 - curve.values if what in _NEAR_ONE else curve.values
        if model.system.load_step is None and not model.system.is_timed:  # Otherwise peaks have other causes too.
            kept = ~_lone_peaks(shortfall, curve.stderr)
        if any(_is_in_step(model, policy, curve.hours[1]) for policy in visits):
            title += ", at times that all fall on maintenance visits"
        elif not kept.all():
            title += ", between planned outages"
    hours, unit = (HOURS_A_YEAR, "yr") if curve.hours[-1] >= 2 * HOURS_A_YEAR else (1.0, "h")
    values = curve.values[kept]
    band = None
    how = "exact"
    if curve.stderr is not None:
        reach = 1.96 * curve.stderr[kept]
        how = "simulated, with its 95 % band"
        band = np.clip(values - reach, 0, None), values + reach
    line = Line(what, curve.hours[kept] / hours, values, band)
    label = labelled(what, measures.UNITS[what])
    return Lines(f"{title} ({how})", f"time ({unit})", label, [line], from_zero=what not in _NEAR_ONE)
