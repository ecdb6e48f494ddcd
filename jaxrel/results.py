"""What the engines return."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from statistics import NormalDist
from typing import Any, NamedTuple, SupportsFloat, TypeVar

import numpy as np

from jaxrel.errors import Unavailable
from jaxrel.model import measures
from jaxrel.model.model import Model
from jaxrel.model.rules.copies import by_common_name
from jaxrel.model.system import System
from jaxrel.showing import Shown

_Z95 = NormalDist().inv_cdf(0.975)

Figure = TypeVar("Figure")


@dataclass(frozen=True)
class Estimate:
    """A computed number, and how far to trust it."""

    value: float
    unit: str = ""
    method: str = "exact"  # or "simulation"
    stderr: float | None = None
    accuracy: float | None = None  # The estimated absolute error of a numerical method.
    # Bounds at 95 %, for when no event was seen or all stories agree. The standard error is then 0, and says nothing.
    lower_bound: float | None = None
    upper_bound: float | None = None
    spread: tuple[float, float, float] | None = None  # P10, P50 and P90 of the stories.

    @staticmethod
    def solved(value: SupportsFloat, error: SupportsFloat, unit: str = "") -> "Estimate":
        """Returns an exact result. It keeps an `accuracy` of 0, so that no key comes and goes with the method."""
        accuracy = float(error) if math.isfinite(error) else 0.0 if math.isinf(value) else None
        return Estimate(float(value) + 0.0, unit, accuracy=accuracy)

    @property
    def interval(self) -> tuple[float, float]:
        """The 95 % confidence interval; for an exact result, the value within its accuracy."""
        reach = (self.accuracy or 0.0) if self.stderr is None else _Z95 * self.stderr
        reach = 0.0 if math.isinf(self.value) else reach
        low = self.value - reach if self.lower_bound is None else self.lower_bound
        return low, self.value + reach if self.upper_bound is None else self.upper_bound

    def __float__(self) -> float:
        return self.value


def total(estimates: Sequence[Estimate], weight: float = 1.0) -> Estimate:
    """Returns the sum, times a weight. Errors are added too, which is an upper bound however they are correlated."""

    def summed(numbers: Sequence[float | None]) -> float | None:
        known = [number for number in numbers if number is not None]
        return weight * sum(known) if known else None

    value = weight * sum(each.value for each in estimates)
    first = estimates[0]
    stderr, accuracy = summed([each.stderr for each in estimates]), summed([each.accuracy for each in estimates])
    return Estimate(value, first.unit, first.method, stderr, accuracy)


class _Points(NamedTuple):
    hours: np.ndarray
    values: np.ndarray
    stderr: np.ndarray | None
    method: str


class Curve(_Points):
    """A measure over the mission."""

    # The estimated absolute error of a numerical method at each point. It is not a field, so a curve unpacks into four.
    accuracy: np.ndarray | None = None

    def with_accuracy(self, accuracy: np.ndarray) -> "Curve":
        curve = Curve(*self)
        curve.accuracy = accuracy
        return curve


class Resources(NamedTuple):
    """The device, processes and checkpoint that a run was given. Further work for its report must respect them."""

    device: str | None = None  # As the user named it.
    processes: int = 1
    has_checkpoint: bool = False


class When:
    """Spells the measure 'mean.availability' as `result.mean.availability`."""

    def __init__(self, when: str, get: Callable[[str], Any]) -> None:
        self._when, self._get = when, get

    def __getattr__(self, what: str) -> Any:
        if what.startswith("_"):
            raise AttributeError(what)
        return self._get(f"{self._when}.{what}")

    def __repr__(self) -> str:
        return f"<The {self._when} measures: {', '.join(dir(self))}>"

    def __dir__(self) -> list[str]:
        return [what for when, what in map(measures.split, measures.NAMES) if when == self._when]


class Measures:
    """Measures as attributes, for a class that has them by name."""

    def __getitem__(self, name: str) -> Any:
        raise NotImplementedError

    @property
    def steady(self) -> When:
        return When("steady", self.__getitem__)

    @property
    def mean(self) -> When:
        return When("mean", self.__getitem__)

    @property
    def final(self) -> When:
        return When("final", self.__getitem__)

    @property
    def mttf(self) -> Any:
        return self["mttf"]


@dataclass(repr=False)
class Result(Measures, Shown):
    """The measures of one model. All dictionaries of measures are keyed by names such as 'mean.unavailability'."""

    model: Model
    measures: dict[str, Estimate] = field(default_factory=dict)
    omitted: dict[str, str] = field(default_factory=dict)  # Why each missing measure could not be given.
    # With the method "both", the simulation's estimates.
    cross_check: dict[str, Estimate] = field(default_factory=dict)
    curves: dict[str, Curve] = field(default_factory=dict)  # By `what`, such as 'unavailability'.
    # Hours a year short of demand, by the part whose failure began it; also by 'maintenance.NAME' and '(demand)'.
    causes: dict[str, Estimate] = field(default_factory=dict)
    # Costs a year, by `when`, and then by ('kind', one of COST_KINDS), ('part', name) or ('mode', 'part/mode').
    costs: dict[str, dict[tuple[str, str], Estimate]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    stories: int | None = None
    seed: int | None = None
    interrupted: bool = False
    device: str = ""
    omitted_curves: dict[str, str] = field(default_factory=dict)  # Why the exact engine did not give a curve.

    resources: Resources = field(default_factory=Resources)
    causes_by_mode: dict[str, Estimate] = field(default_factory=dict)  # As `causes`, by 'part/mode'.
    # Each crew's hours of work a year, where a plan's report asks for them.
    crew_hours: dict[str, Estimate] = field(default_factory=dict)
    # Shares of the lost production, by part, 'part/mode' or task. Copies are added up.
    losses: dict[str, Estimate] = field(default_factory=dict)
    # Where a plan's report asks for them, by chartered crew: its charters a year, and its days a year on site.
    charters: dict[str, Estimate] = field(default_factory=dict)
    days_on_site: dict[str, Estimate] = field(default_factory=dict)
    # What the stories gave for each group of copies, by 'causes', 'mean costs' and so on. `added_up` reads it.
    sums_of_copies: dict[str, dict[str, Estimate]] = field(default_factory=dict)
    kept: dict[str, np.ndarray] = field(default_factory=dict)  # Each story's value, of the measures in `keep`.

    def added_up(self, key: str, figures: Mapping[str, Estimate]) -> dict[str, Estimate]:
        """Returns some of the figures of the breakdown `key` by their common names, with their copies added up."""
        simulated = self.sums_of_copies.get(key, {})
        sums = {}
        for common, names in by_common_name(self.model.system, figures).items():
            copies = [figures[name] for name in names]
            is_simulated = copies[0].stderr is not None and common in simulated
            sums[common] = simulated[common] if is_simulated else total(copies)
        return sums

    def __getitem__(self, name: str) -> Estimate:
        if name not in self.measures:
            measures.checked(name)
            raise Unavailable(f"this result has no '{name}': {self.omitted.get(name, 'it was not asked for')}")
        return self.measures[name]


def by_part_and_mode(system: System, figures: Mapping[str, Figure]) -> tuple[dict[str, Figure], dict[str, Figure]]:
    """Returns the figures of parts and the figures of failure modes, as two dictionaries."""
    modes = {part.name for part in system.parts if part.mode}
    by_part = {name: figure for name, figure in figures.items() if name not in modes}
    return by_part, {name: figure for name, figure in figures.items() if name in modes}


def keyed_costs(system: System, costs: Mapping[str, Estimate]) -> dict[tuple[str, str], Estimate]:
    """Returns the costs keyed by ('part', name) or ('mode', name), as `Result.costs` has them."""
    split = zip(("part", "mode"), by_part_and_mode(system, costs), strict=True)
    return {(by, name): cost for by, named in split for name, cost in named.items()}
