"""The load, the temperature and the speed of ageing of parts whose stress follows the state of the plant."""

import functools

import numpy as np

from jaxrel.model.conditions import ComponentDown, Condition
from jaxrel.model.model import Model
from jaxrel.model.stress.factors import Surroundings, stress_factors
from jaxrel.model.units import ZERO_CELSIUS
from jaxrel.numerics.compiling import jit_with_tables

TEMPERATURE, LOAD, AGEING = "temperature", "load", "ageing"


class Exposures:
    """Works out the figures of each of a model's stresses, once."""

    def __init__(self, model: Model) -> None:
        self._system = model.system
        self._inputs = model.inputs()
        self.under = functools.cache(self._under)

    @functools.cached_property
    def _surroundings(self) -> Surroundings:
        return Surroundings(self._system, self._inputs.numbers, self._inputs.series, np)

    @functools.cached_property
    def _factors(self) -> np.ndarray:
        return np.asarray(jit_with_tables(static=1)(stress_factors).outermost(self._system, self._inputs))

    def _under(self, stress: int) -> dict[str, np.ndarray]:
        """Returns the ageing factor, and the temperature in Celsius and the load where a law reads them, over time."""
        read = self._surroundings.of(self._system.stresses[stress])
        figures = {name: np.asarray(read[name]) for name in (TEMPERATURE, LOAD) if name in read}
        if TEMPERATURE in figures:
            figures[TEMPERATURE] = figures[TEMPERATURE] - ZERO_CELSIUS
        return figures | {AGEING: self._factors[stress]}

    def ranges(self, index: int) -> dict[str, tuple[float, float]]:
        """Returns the least and the greatest of each figure that the part can see while it works."""
        seen = [self.under(stress) for stress in self._stresses_at_work(index)]
        return {
            name: (min(float(each[name].min()) for each in seen), max(float(each[name].max()) for each in seen))
            for name in seen[0]
        }

    def _stresses_at_work(self, index: int) -> list[int]:
        """Returns the stresses that the part can be under while it is up and carries a load."""
        system = self._system
        part = self._system.parts[index]
        if part.stress_case is None:
            return [part.stress]
        own = {ComponentDown(mode) for mode in system.modes_of(index)}
        weights: dict[Condition, int] = {}
        for condition, weight in zip(part.stress_case.conditions, part.stress_case.weights, strict=True):
            weights[condition] = weights.get(condition, 0) + weight
        cases = 1  # Bit n says that the case n can hold.
        for condition, weight in weights.items():
            is_own = condition in own or set(getattr(condition, "conditions", ())) == own
            cases |= 0 if is_own else cases << weight
        rows = (row for case, row in enumerate(part.stress_rows) if cases >> case & 1)
        return [row for row in rows if not system.stresses[row].is_unloaded]


def in_words(figures: dict[str, str]) -> str:
    """Returns the figures, which are text already, with their names and units."""
    forms = {TEMPERATURE: "{} C", LOAD: "load {}", AGEING: "ageing x {}"}
    return ", ".join(forms[name].format(text) for name, text in figures.items())
