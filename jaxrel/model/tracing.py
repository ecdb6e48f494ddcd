"""Which of a model's parameters JAX traces. They share one vector, so the tracer itself does not tell.

A simulated derivative costs more for each parameter, and is taken for these alone. The record goes by the tracer's
identity and not in the model, where it would outlive the transformation.
"""

import weakref
from collections.abc import Iterable

from jax import Array

from jaxrel.model.schema.grammar import is_traced

_INDICES: dict[int, list[int]] = {}


def mark(values: Array, indices: Iterable[int]) -> None:
    if is_traced(values):
        _INDICES[id(values)] = sorted(set(indices))
        weakref.finalize(values, _INDICES.pop, id(values), None)


def is_known(values: Array) -> bool:
    return not is_traced(values) or id(values) in _INDICES


def indices(values: Array) -> list[int]:
    """All of them, where it is not known."""
    return _INDICES.get(id(values), list(range(len(values)))) if is_traced(values) else []
