"""Records which of a model's parameters JAX traces. They share one vector, so the tracer itself does not tell.

A simulated derivative costs more for each parameter, so it is taken for the traced ones alone. The record is kept by
the tracer's identity. In the model, it would outlive the transformation.
"""

import weakref
from collections.abc import Iterable

from jax import Array

from jaxrel.model.schema.grammar import is_traced

_INDICES: dict[int, list[int]] = {}


def mark(values: Array, indices: Iterable[int]) -> None:
    """Records that only the parameters at these indices of a traced vector depend on what JAX transforms."""
    if is_traced(values):
        _INDICES[id(values)] = sorted(set(indices))
        weakref.finalize(values, _INDICES.pop, id(values), None)


def is_known(values: Array) -> bool:
    """Returns whether it is known which parameters of the vector are traced."""
    return not is_traced(values) or id(values) in _INDICES


def indices(values: Array) -> list[int]:
    """Returns the indices of the traced parameters. Where that is not known, it returns all indices."""
    return _INDICES.get(id(values), list(range(len(values)))) if is_traced(values) else []
