"""The thesis's rules in closed form: the mean and the spread that infinitely many of its stories would give.

It needs only the model's numbers, so it also checks the library's index.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

import jaxrel
from experiments.combined_cycle.cases import TURBINES, Case, rates


class Score(NamedTuple):
    """Over stories: the chance that a block works, and the means of its score and of the square of that."""

    works: np.ndarray
    mean: np.ndarray
    square: np.ndarray

    @property
    def spread(self) -> np.ndarray:
        return np.sqrt(np.maximum(self.square - self.mean**2, 0.0))


def _series(*members: Score) -> Score:
    return Score(*(functools.reduce(np.multiply, field) for field in zip(*members, strict=True)))


def _pair(one: Score) -> Score:
    mean = 1 - (1 - one.mean) ** 2
    return Score(1 - (1 - one.works) ** 2, mean, (1 - 2 * one.mean + one.square) ** 2 - 1 + 2 * mean)


def _generation(gas: Score, steam: Score) -> Score:
    """A story scores g + s (G - g), where G is 1 while the gas side works."""
    square = gas.square + 2 * steam.mean * (gas.mean - gas.square)
    square += steam.square * (gas.works - 2 * gas.mean + gas.square)
    return Score(gas.works, gas.mean + steam.mean * (gas.works - gas.mean), square)


def _fading(failure: float, repair: float, years: np.ndarray, visited: np.ndarray) -> Callable[[float], np.ndarray]:
    """As a function of r, the mean of exp(-r age), counting 0 while the part is down."""
    total, age = failure + repair, years - visited
    down, unsettled = failure / total, np.exp(-total * visited)

    def mean(rate: float) -> np.ndarray:
        lasting = np.exp(-(failure + rate) * age)
        settling = unsettled * (np.exp(-total * age) - lasting) / (rate - repair)
        return (1 - down * (1 - unsettled)) * lasting + repair * down * ((1 - lasting) / (failure + rate) - settling)

    return mean


def plant_score(case: Case, model: jaxrel.Model, years: np.ndarray, of_availability: bool = False) -> Score:
    """A working part scores exp(-λ age) or, `of_availability`, A(age) of eq. 3.34."""
    parts, given = {}, rates(model)
    for kind, (failure, repair) in given.items():
        is_visited = case.scenario == "total_maintenance" or kind in ("types.transformer", *TURBINES)
        fading = _fading(failure, repair, years, years - years % case.every if case.every and is_visited else 0 * years)
        share, rate = (failure / (failure + repair), failure + repair) if of_availability else (1.0, failure)
        works, once, twice = (fading(power * rate) for power in range(3))
        square = (1 - share) ** 2 * works + 2 * share * (1 - share) * once + share**2 * twice
        parts[kind.partition(".")[2]] = Score(works, (1 - share) * works + share * once, square)
    bay = _series(parts["breaker"], parts["transformer"], parts["breaker"])
    bays = bay if case.scenario == "no_redundancy" else _pair(bay)
    if case.scenario == "standby":
        # Eq. 3.47 while both bays work. That its time is the mission's is inferred.
        hazard = (2 * given["types.breaker"][0] + given["types.transformer"][0]) * years
        both, alone = (1 + hazard) * np.exp(-hazard), 2 * (1 - bay.works)
        bays = Score(bays.works, bay.works**2 * both + alone * bay.mean, (bay.works * both) ** 2 + alone * bay.square)
    stage = _series(bays, _pair(parts["bus"]))
    gas, steam = _series(stage, parts["gas_turbine"]), _series(stage, parts["cooling_tower"], parts["steam_turbine"])
    return _series(parts["bus"], stage, _generation(gas, steam), *([parts["svc"]] if "svc" in parts else []))
