"""Each measure as a function of the means of the stories' columns."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from jaxrel.model import measures
from jaxrel.model.model import Model
from jaxrel.model.system import System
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

    def value(self, means: dict[str, float]) -> float:
        return self.scale * means[self.column] / (1.0 if self.per is None else means[self.per])

    def gradient(self, means: dict[str, float], order: list[str]) -> np.ndarray:
        """Its derivative with respect to each mean, for its standard error."""
        gradient = {self.column: self.scale}
        if self.per is not None:
            gradient = {self.column: self.scale / means[self.per], self.per: -self.value(means) / means[self.per]}
        return np.array([gradient.get(column, 0.0) for column in order])


def why_unsupported(model: Model, name: str) -> str | None:
    """Why stories do not give this measure, if they do not."""
    if name.startswith("steady."):
        return "a simulation covers the mission, not the long run"
    if name == "final.failure_frequency":
        return "stories give no rate at one instant"
    return measures.meaningless(name, model.system)


def by_name(model: Model, names: Iterable[str]) -> dict[str, Observable]:
    system, inputs = model.system, model.inputs()
    hours = math.nan if system.mission is None else float(inputs.numbers[system.mission])
    return {name: _observable(system, name, hours, measures.hours_a_year(system, inputs.load)) for name in names}


def observable(model: Model, name: str) -> Observable:
    return by_name(model, [name])[name]


def _observable(system: System, name: str, hours: float, year: float) -> Observable:
    demand, (when, what) = kernel_of(system).demand, measures.split(name)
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
            return Observable("unserved", year * system.rating)
        case "eens":
            return Observable("mean.unavailability", year * system.rating * system.demand)
        case "cost_rate":
            return Observable("cost", year / hours)
        case "present_cost":
            return Observable("present_cost")
        case "derated" if not demand.has_level:
            return Observable(f"{when}.unavailability", 0.0)
    return Observable(name if demand.has_level else f"{when}.{_SAME.get(what, what)}")
