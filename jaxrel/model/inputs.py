"""The numbers that the engines compute with, and the distributions and stress factors that they stand for."""

import functools
import itertools
import operator
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel.model import distributions
from jaxrel.model.distributions import Distribution
from jaxrel.model.stress.laws import LAWS, Environment
from jaxrel.model.system import Condition, Ref, Share, System, Term
from jaxrel.numerics.indexing import take


class Inputs(NamedTuple):
    numbers: Array  # What `Ref`s point into.
    series: tuple[Array, ...]
    functions: dict[int, Array]  # The product of the Python laws, over time, by index into `System.stresses`.
    load: Array | None  # A demand series, as fractions of `System.rating`.
    outputs: tuple[Array, ...] = ()


def refs_of(tree: Any) -> list[Ref]:
    return [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, Ref)]


def _alike(items: Sequence[Any], numbers: Array) -> Iterator[tuple[np.ndarray, Any]]:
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
    """The distributions of `terms`, a group at a time: their indices, and one object with vectors for parameters."""
    for indices, term in _alike(terms, numbers):
        yield indices, distributions.build(term.name, **dict(term.arguments))


def rates(terms: Sequence[Term], numbers: Array) -> Array:
    """The rates of exponential terms."""
    given = take(numbers, [term.arguments[0][1] for term in terms])
    is_mean = np.array([term.arguments[0][0] == "mean" for term in terms], bool)
    return jnp.where(is_mean, 1 / jnp.where(is_mean, given, 1.0), given) if is_mean.any() else given


def shares(wanted: Sequence[Share | None], numbers: Array) -> Array:
    """Returns the value of each share. None is the whole rate."""
    # All sizes of one common cause are worked out as one vector, so compiling does not grow with its members.
    starts: dict[Share, int] = {}
    values, count = [jnp.ones(1)], 1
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


def environment(conditions: Sequence[Condition], numbers: Array, series: Sequence[Array], step: float) -> Environment:
    steps = max((len(series[c.series]) for c in conditions if c.series is not None), default=1)
    values = {c.name: take(numbers, c.value) + (0.0 if c.series is None else series[c.series]) for c in conditions}
    return Environment({name: jnp.broadcast_to(value, (steps,)) for name, value in values.items()}, step)


def stress_factors(system: System, inputs: Inputs) -> Array:
    """The factor of each of `system.stresses` at each step of the weather. With no series there is one step."""
    steps = max((len(series) for series in inputs.series), default=1)
    settings: dict[tuple[Condition, ...], list[tuple[int, Term]]] = defaultdict(list)
    for index, stress in enumerate(system.stresses):
        for law in stress.laws:
            settings[stress.environment].append((index, law))
    rows: list[Array] = []
    owners: list[int] = []
    for conditions, uses in settings.items():
        around = environment(conditions, inputs.numbers, inputs.series, system.weather_step)
        for indices, term in _alike([law for _, law in uses], inputs.numbers):
            rows.append(jnp.broadcast_to(_law_factors(term, around, len(indices)), (len(indices), steps)))
            owners += [uses[index][0] for index in indices]
    rows += [jnp.broadcast_to(factor, (1, steps)) for factor in inputs.functions.values()]
    return _products(rows, [*owners, *inputs.functions], (len(system.stresses), steps))


def _products(factors: Sequence[Array], owners: Sequence[int], shape: tuple[int, int]) -> Array:
    """Each row of the result is the product of the rows of `factors` that it owns."""
    if not owners:
        return jnp.ones(shape)
    owned: list[list[int]] = [[] for _ in range(shape[0])]
    for row, owner in enumerate(owners):
        owned[owner].append(row)
    with_ones = lax.concatenate([*factors, np.ones((1, shape[1]))], 0)
    rounds = itertools.zip_longest(*owned, fillvalue=len(owners))
    return functools.reduce(operator.mul, (take(with_ones, rows) for rows in rounds))


def _law_factors(term: Term, around: Environment, count: int) -> Array:
    leaves, structure = jax.tree.flatten(term.arguments)

    def one(numbers: list[Array]) -> Array:
        own = iter(numbers)
        arguments = jax.tree.unflatten(structure, [next(own) if isinstance(leaf, Array) else leaf for leaf in leaves])
        return jnp.atleast_1d(LAWS[term.name].factor(around, **dict(arguments)))

    return jax.vmap(one, axis_size=count)([leaf for leaf in leaves if isinstance(leaf, Array)])
