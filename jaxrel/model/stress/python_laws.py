"""Calls a stress law that the user wrote in Python, and checks what it gives."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.errors import ModelError
from jaxrel.model.schema.grammar import is_traced, shown
from jaxrel.model.stress.base import Environment


def factor(path: str, law: Callable[[Environment], object], around: Environment, steps: int) -> Array:
    """Returns one factor, or one for each of the series' `steps`. A traced factor that is out of range becomes NaN."""
    try:
        factors = _as_vector(law(around), path)
    except ModelError as error:
        raise ModelError(error.message, path) from error
    if factors.shape not in ((1,), (steps,)):
        wanted = f"one number, or one for each of the environment's {steps:,} steps"
        wanted = wanted if steps > 1 else "one number, since the environment has no series"
        raise ModelError(f"the law gave an array of the shape {factors.shape}. It must give {wanted}", path)
    if is_traced(factors):
        return factors * jnp.where(_is_in_range(factors), 1.0, jnp.nan)
    if not _is_in_range(np.asarray(factors)):
        raise ModelError("the law gave a factor that is negative or not finite", path)
    return factors


def _as_vector(given: object, path: str) -> Array:
    try:
        array = jnp.atleast_1d(jnp.asarray(given))
    except (TypeError, ValueError):
        array = None
    if array is None or jnp.iscomplexobj(array):
        raise ModelError(f"the law must give real numbers, and it gave {shown(given)}", path)
    return array.astype(float)


def _is_in_range(factors: Array | np.ndarray) -> Array | np.bool_:
    return ((factors >= 0) & (factors < np.inf)).all()
