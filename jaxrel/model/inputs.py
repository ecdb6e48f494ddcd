"""The numbers that the engines compute with, and the distributions that they stand for."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.model import distributions
from jaxrel.model.distributions import Distribution
from jaxrel.model.system import Ref, Share, Term
from jaxrel.numerics.indexing import take


class Inputs(NamedTuple):
    """All that a model holds besides its `System`, in base units."""

    numbers: Array  # What `Ref`s point into.
    series: tuple[Array, ...]  # The environment's series.
    functions: dict[int, Array]  # The product of the Python laws, over time, by index into `System.stresses`.
    load: Array | None  # A demand series, as fractions of `System.rating`.
    outputs: tuple[Array, ...] = ()  # The series under `output`, as fractions of their capacities.


Item = TypeVar("Item")


def refs_of(tree: object) -> list[Ref]:
    """Returns the `Ref`s in a record, or in any nest of tuples."""
    return [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, Ref)]


def alike(items: Sequence[Item], numbers: Array) -> Iterator[tuple[np.ndarray, Item]]:
    """Groups items that differ only in their `Ref`s, so that a thousand parts trace as one.

    Yields their indices and the first of them, with each `Ref` replaced by the vector of the group's numbers.
    """
    groups = defaultdict(list)
    for index, item in enumerate(items):
        groups[jax.tree.map(lambda leaf: ... if isinstance(leaf, Ref) else leaf, item)].append(index)
    for indices in groups.values():
        leaves, structure = jax.tree.flatten(items[indices[0]])
        vectors = iter(take(numbers, np.transpose([refs_of(items[index]) for index in indices])))
        yield (
            np.array(indices),
            jax.tree.unflatten(structure, [next(vectors) if isinstance(x, Ref) else x for x in leaves]),
        )


def families(terms: Sequence[Term], numbers: Array) -> Iterator[tuple[np.ndarray, Distribution]]:
    """Yields the distributions of `terms` by groups: their indices, and one object with vectors as parameters."""
    for indices, term in alike(terms, numbers):
        yield indices, distributions.build(term.name, **dict(term.arguments))


def rates(terms: Sequence[Term], numbers: Array) -> Array:
    """Returns the rates of exponential terms."""
    given = take(numbers, [term.arguments[0][1] for term in terms])
    is_mean = np.array([term.arguments[0][0] == "mean" for term in terms], bool)
    return jnp.where(is_mean, 1 / jnp.where(is_mean, given, 1.0), given) if is_mean.any() else given


def shares(wanted: Sequence[Share | None], numbers: Array) -> Array:
    """Returns the value of each share. None is the whole rate."""
    # All sizes of one common cause are worked out as one vector, so compiling does not grow with its members.
    starts: dict[Share, int] = {}
    values = [jnp.ones(1)]
    count = 1
    for cause in dict.fromkeys(share._replace(size=1) for share in wanted if share):
        starts[cause] = count
        values.append(_shares_by_size(cause, take(numbers, cause.factors)))
        count += cause.members
    indices = [starts[share._replace(size=1)] + share.size - 1 if share else 0 for share in wanted]
    return take(jnp.concatenate(values), indices)


def _shares_by_size(cause: Share, factors: Array) -> Array:
    """Returns the shares of the events that strike 1, 2, ... members, by the formulas of NUREG/CR-5485."""
    sizes = np.arange(1, cause.members + 1)
    match cause.model:
        case "beta":
            return (1 - factors) * (sizes == 1) + factors * (sizes == cause.members)
        case "alpha":
            return factors * sizes / (factors @ sizes)
        case "staggered alpha":
            return factors
    at_least = jnp.cumprod(jnp.concatenate([np.ones(1), factors]))
    return at_least * (1 - jnp.append(factors, 0.0))
