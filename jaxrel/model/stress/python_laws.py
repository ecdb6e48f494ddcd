"""Calls a stress law that the user wrote in Python, and checks what it gives."""

import functools
import operator
from collections.abc import Callable, Mapping, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.errors import ModelError
from jaxrel.model.schema.grammar import is_traced, shown
from jaxrel.model.stress.base import Environment
from jaxrel.model.stress.factors import Surroundings
from jaxrel.model.system import System
from jaxrel.numerics.arrays import Values

PythonLaw = Callable[[Environment], object]


def factors(
    system: System, laws: Mapping[str, PythonLaw], numbers: Array, series: Sequence[Values]
) -> dict[int, Array]:
    """Returns the product of the Python laws of each stress that has any. `laws` are by their paths."""
    surroundings = Surroundings(system, numbers, series, jnp)
    listed = list(laws.items())
    steps = max(system.weather_steps, 1)
    products = {}
    for index, stress in enumerate(system.stresses):
        if stress.functions:
            around = surroundings.of(stress)
            each = (surroundings.gated(_factor(*listed[n], around, steps), during) for n, during in stress.functions)
            products[index] = jnp.asarray(functools.reduce(operator.mul, each))
    return products


def _factor(path: str, law: PythonLaw, around: Environment, steps: int) -> Array:
    """Returns one factor, or one for each of the series' `steps`. A traced factor that is out of range becomes NaN."""
    try:
        values = _as_vector(law(around), path)
    except ModelError as error:
        raise ModelError(error.message, path) from error
    if values.shape not in ((1,), (steps,)):
        wanted = f"one number, or one for each of the environment's {steps:,} steps"
        wanted = wanted if steps > 1 else "one number, since the environment has no series"
        raise ModelError(f"the law gave an array of the shape {values.shape}. It must give {wanted}", path)
    if is_traced(values):
        return values * jnp.where(_is_in_range(values), 1.0, jnp.nan)
    if not _is_in_range(np.asarray(values)):
        raise ModelError("the law gave a factor that is negative or not finite", path)
    return values


def _as_vector(given: object, path: str) -> Array:
    try:
        array = jnp.atleast_1d(jnp.asarray(given))
    except (TypeError, ValueError):
        array = None
    if array is None or jnp.iscomplexobj(array):
        raise ModelError(f"the law must give real numbers, and it gave {shown(given)}", path)
    return array.astype(float)


def _is_in_range(values: Array | np.ndarray) -> Array | np.bool_:
    return ((values >= 0) & (values < np.inf)).all()
