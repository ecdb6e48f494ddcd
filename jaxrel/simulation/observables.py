"""Each measure as a function of the means of the stories' columns."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from jaxrel.model import measures
from jaxrel.model.model import Model
from jaxrel.model.system import System
from jaxrel.simulation import warm_up
from jaxrel.simulation.blocks import drift_of
from jaxrel.simulation.kernel import kernel_of

# In a system that cannot be derated, these repeat another column.
_SAME = {"up": "availability", "production": "availability", "down": "unavailability"}


class Observable(NamedTuple):
    """`scale` times the mean of `column`, divided by that of `per` if there is one."""

    column: str
    scale: float = 1.0
    per: str | None = None

    @property
    def columns(self) -> tuple[str, ...]:
        return (self.column,) if self.per is None else (self.column, self.per)

    def drift(self, means: dict[str, float], order: list[str]) -> np.ndarray:
        """Returns the weights of the means that give how far the measure differed in the warm-up."""
        weights = dict(zip(map(drift_of, order), self.gradient(means, order), strict=True))
        return np.array([weights.get(column, 0.0) for column in order])

    def value(self, means: dict[str, float]) -> float:
        return self.scale * means[self.column] / (1.0 if self.per is None else means[self.per])

    def gradient(self, means: dict[str, float], order: list[str]) -> np.ndarray:
        """Returns the measure's derivative with respect to each mean, for its standard error."""
        gradient = {self.column: self.scale}
        if self.per is not None:
            gradient = {self.column: self.scale / means[self.per], self.per: -self.value(means) / means[self.per]}
        return np.array([gradient.get(column, 0.0) for column in order])


def why_unsupported(model: Model, name: str) -> str | None:
    """Returns why stories do not give this measure, or None if they do."""
    if name == "final.failure_frequency":
        return "stories give no rate at one instant"
    is_steady = name.startswith("steady.")
    return measures.meaningless(name, model.system) or (warm_up.why_unsupported(model.system) if is_steady else None)


def by_name(system: System, names: Iterable[str], hours: float, year: float) -> dict[str, Observable]:
    """Returns how each measure follows from the columns of stories that are measured for that many hours."""
    return {name: _observable(system, name, hours, year) for name in names}


def _observable(system: System, name: str, hours: float, year: float) -> Observable:
    demand, (when, what) = kernel_of(system).demand, measures.split(name)
    if what in measures.PRODUCTION and not system.has_outputs:
        what = "production"
    if when == "steady" and what == "production_availability":  # The potential differs from story to story.
        return Observable("mean.production", per="mean.potential")
    when = when.replace("steady", "mean")
    if what in measures.COSTS:
        return Observable(measures.COSTS[what], year / hours)
    match what:
        case "mttf":
            return Observable("first failure", 1 / year)
        case "failure_frequency":
            return Observable("failures", year / hours)
        case "outage_duration":
            return Observable("unplanned" if demand.has_planned_outages else "mean.unavailability", hours, "failures")
        case "lole":
            return Observable("mean.unavailability", year)
        case "eens" if demand.has_level:
            return Observable("unserved", measures.delivered_in(year, system) * system.rating)
        case "eens":
            return Observable(
                "mean.unavailability", measures.delivered_in(year, system) * system.rating * system.demand
            )
        case "cost_rate":
            return Observable("cost", year / hours)
        case "present_cost":
            return Observable("present_cost")
        case "derated" if not demand.has_level:
            return Observable(f"{when}.unavailability", 0.0)
    return Observable(f"{when}.{what if demand.has_level else _SAME.get(what, what)}")
