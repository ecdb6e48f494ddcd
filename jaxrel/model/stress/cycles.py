"""Wear by thermal cycles: rainflow counting of a temperature that repeats, and the law of Coffin and Manson.

A series that repeats has only whole cycles, one for each peak. The cycle's low is the higher of the two lowest values
that lie between the peak and the next higher value on either side (Rychlik's definition of the rainflow count).
"""

import operator
from collections.abc import Callable, Iterator
from types import ModuleType

import numpy as np
from jax import Array

from jaxrel.errors import ModelError
from jaxrel.model.schema.grammar import Record
from jaxrel.model.schema.quantities import POSITIVE, POSITIVE_TIME, TEMPERATURE, Quantity
from jaxrel.model.stress.base import BOLTZMANN, Environment, Law, power


def _lowest_before(xp: ModuleType, values: Array, direction: int, is_passed: Callable[[Array, Array], Array]) -> Array:
    """Returns the lowest value from each step on, in one direction, up to the first value that is not passed."""
    steps = len(values)
    highs, lows = [values], [values]  # Over 1, 2, 4, ... steps from each step.
    while 2 ** len(highs) <= steps:
        shift = -direction * 2 ** (len(highs) - 1)
        highs.append(xp.maximum(highs[-1], xp.roll(highs[-1], shift)))
        lows.append(xp.minimum(lows[-1], xp.roll(lows[-1], shift)))
    place = (xp.arange(steps) + direction) % steps
    lowest = values
    for doublings in reversed(range(len(highs))):
        passes = is_passed(highs[doublings][place], values)
        low = lows[doublings][place]
        lowest = xp.where(passes & (low < lowest), low, lowest)
        place = xp.where(passes, (place + direction * 2**doublings) % steps, place)
    return lowest


def cycle_lows(xp: ModuleType, values: Array) -> Array:
    """Returns the low of the cycle that has its peak at each step. Where there is no peak, it is the step's value."""
    later = _lowest_before(xp, values, 1, operator.le)
    earlier = _lowest_before(xp, values, -1, operator.lt)
    return xp.where(later > earlier, later, earlier)


def coffin_manson(
    around: Environment,
    exponent: Array,
    swing: Array,
    every: Array,
    activation_energy: Array | None = None,
    reference: Array | None = None,
) -> Array:
    """Returns the mean damage in the time `every`."""
    xp, highs = around.xp, around.kelvin
    lows = cycle_lows(xp, highs)
    damage = power(xp, (highs - lows) / swing, exponent)
    if activation_energy is not None and reference is not None:
        damage *= xp.exp(activation_energy / BOLTZMANN * (1 / reference - 2 / (highs + lows)))
    return damage.mean() * every / around.step


def _warnings(around: Environment, **keys: Array) -> Iterator[str]:
    if np.ptp(around.kelvin) == 0:
        yield "the part's temperature follows no series, so there are no cycles to count and the factor is 0"


def _check(keys: dict[str, object], path: str) -> None:
    if ("activation_energy" in keys) != ("reference" in keys):
        raise ModelError("'activation_energy' and 'reference' go together", path)


_KEYS = {
    "exponent": POSITIVE,
    "swing": Quantity(("temperature difference",), above_low=True),
    "every": POSITIVE_TIME,
    "activation_energy": Quantity(("energy",)),
    "reference": TEMPERATURE,
}
LAW = Law(Record(_KEYS, ("exponent", "swing", "every"), check=_check), coffin_manson, warnings=_warnings, is_mean=True)
