"""The temperature and the load that each stress stands for, and its factor on the speed of ageing.

load = the environment's load × Π (sum of the members' ratings / what they deliver),    over the blocks that share it
temperature = the environment's temperature + Σ by × load ^ load_exponent,              over the heating that applies
"""

import functools
import itertools
import operator
from collections import defaultdict
from collections.abc import Sequence
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel.model.conditions import ALWAYS, Condition
from jaxrel.model.inputs import Inputs, alike
from jaxrel.model.rules import calendars
from jaxrel.model.stress.base import Environment, power
from jaxrel.model.stress.laws import LAWS
from jaxrel.model.supply import rating_of_top
from jaxrel.model.system import ZERO, Ambient, Heating, LoadSharing, Stress, System, Term
from jaxrel.numerics.arrays import Values
from jaxrel.numerics.indexing import take


class Surroundings:
    """Works out what the laws of a system's stresses read. `xp` is NumPy or `jax.numpy`."""

    def __init__(self, system: System, numbers: Values, series: Sequence[Values], xp: ModuleType) -> None:
        self._system = system
        self._numbers = xp.asarray(numbers)
        self._series = series
        self._xp = xp
        self._load_factors = [self._by_case(sharing) for sharing in system.sharings]
        self.applies = functools.cache(self._applies)

    def _by_case(self, sharing: LoadSharing) -> Values:
        """Returns what the load is multiplied by in each case of a block that shares it."""
        ratings = self._xp.stack([rating_of_top(blocks, self._numbers, self._xp) for blocks in sharing.members])
        total = ratings @ np.array(sharing.counts, float)
        return total / (total - np.array(sharing.missing) @ ratings)

    def _applies(self, condition: Condition) -> Values:
        """Returns whether a condition on the date holds in each step of the weather."""
        grid = calendars.weather_grid(self._system)
        return calendars.truth(condition, grid, self._system, self._numbers, self._series, self._xp)

    def load_factors(self, stresses: Sequence[Stress]) -> Values:
        """Returns what the environment's load is multiplied by under each of the stresses."""
        factors = np.array([not stress.is_unloaded for stress in stresses], float)
        for number, by_case in enumerate(self._load_factors):
            cases = np.array([dict(stress.load_cases).get(number, 0) for stress in stresses])
            factors = factors * by_case[cases]
        return factors

    def heated(self, ambient: Sequence[Ambient], load_factor: Values | None, heating: Sequence[Heating]) -> Environment:
        """Returns what a law reads. Here `heating` holds numbers in place of its `Ref`s, and None for a default."""
        xp = self._xp
        step = self._system.weather_step
        values = {each.name: self._numbers[int(each.value)] for each in ambient}
        values |= {
            each.name: values[each.name] + self._series[each.series] for each in ambient if each.series is not None
        }
        if load_factor is not None and "load" in values:
            values["load"] = values["load"] * load_factor
        for by, exponent, during in heating if "temperature" in values else ():
            rise = by if exponent is None else by * power(xp, abs(values["load"]), exponent)
            values["temperature"] = values["temperature"] + (rise if during == ALWAYS else rise * self.applies(during))
        steps = max(map(np.size, values.values()), default=1)
        return Environment({name: xp.broadcast_to(value, (steps,)) for name, value in values.items()}, step, xp)

    def of(self, stress: Stress) -> Environment:
        """Returns what the laws of one stress read."""
        heating = jax.tree.map(
            lambda x: self._numbers[int(x)] if isinstance(x, int) else x, _with_optional_exponents(stress.heating)
        )
        is_shared = stress.load_cases or stress.is_unloaded
        return self.heated(stress.environment, self.load_factors([stress])[0] if is_shared else None, heating)

    def gated(self, factor: Values, during: Condition) -> Values:
        """Returns the factor of a law that counts only while a condition on the date holds."""
        return factor if during == ALWAYS else self._xp.where(self.applies(during), factor, 1.0)


def _with_optional_exponents(heating: Sequence[Heating]) -> tuple[Heating, ...]:
    """Returns the heating with None for each exponent that is not given, since it then needs no load."""
    return tuple(each._replace(load_exponent=None) if each.load_exponent == ZERO else each for each in heating)  # type: ignore[arg-type]


def stress_factors(system: System, inputs: Inputs) -> Array:
    """Returns the factor of each of `system.stresses` at each step of the weather. If none varies there is one step."""
    steps = system.weather_steps if any(stress.is_varying for stress in system.stresses) else 1
    surroundings = Surroundings(system, inputs.numbers, inputs.series, jnp)
    settings = defaultdict[tuple[Ambient, ...], list[tuple[int, tuple[Term, Condition, tuple[Heating, ...]]]]](list)
    for index, stress in enumerate(system.stresses):
        for law, during in stress.laws:
            settings[stress.environment].append((index, (law, during, _with_optional_exponents(stress.heating))))
    rows: list[Array] = []
    owners: list[int] = []
    for ambient, uses in settings.items():
        for indices, (law, during, heating) in alike([use for _, use in uses], inputs.numbers):
            stresses = [uses[index][0] for index in indices]
            loads = surroundings.load_factors([system.stresses[n] for n in stresses]) if system.sharings else None
            factors = _law_factors(surroundings, ambient, law, heating, loads, len(indices))
            rows.append(jnp.broadcast_to(surroundings.gated(factors, during)[:, :steps], (len(indices), steps)))
            owners += stresses
    for index, factor in inputs.functions.items():
        rows.append(jnp.broadcast_to(factor[:steps], (1, steps)))
        owners.append(index)
    return _products(rows, owners, (len(system.stresses), steps))


def _products(factors: Sequence[Array], owners: Sequence[int], shape: tuple[int, int]) -> Array:
    """Returns the product of the factors of each stress. `owners` has the stress of each row of `factors`."""
    if not owners:
        return jnp.ones(shape)
    owned: list[list[int]] = [[] for _ in range(shape[0])]
    for row, owner in enumerate(owners):
        owned[owner].append(row)
    with_ones = lax.concatenate([*factors, np.ones((1, shape[1]))], 0)
    rounds = itertools.zip_longest(*owned, fillvalue=len(owners))
    return functools.reduce(operator.mul, (take(with_ones, rows) for rows in rounds))


def _law_factors(
    surroundings: Surroundings,
    ambient: Sequence[Ambient],
    law: Term,
    heating: Sequence[Heating],
    load_factors: Values | None,
    count: int,
) -> Array:
    """Returns the factors of `count` uses of one law, whose numbers are vectors."""
    leaves, structure = jax.tree.flatten((law.arguments, heating))

    def one(numbers: list[Array], load_factor: Values | None) -> Array:
        own = iter(numbers)
        keys, heat = jax.tree.unflatten(structure, [next(own) if isinstance(leaf, Array) else leaf for leaf in leaves])
        return jnp.atleast_1d(LAWS[law.name].factor(surroundings.heated(ambient, load_factor, heat), **dict(keys)))

    return jax.vmap(one, axis_size=count)([leaf for leaf in leaves if isinstance(leaf, Array)], load_factors)
