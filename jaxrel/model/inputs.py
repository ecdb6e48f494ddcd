"""The numbers that the engines compute with, and the distributions and stress factors that they stand for."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.model import distributions
from jaxrel.model.distributions import Distribution
from jaxrel.model.stress.laws import LAWS, Environment
from jaxrel.model.system import Condition, Ref, Share, System, Term


class Inputs(NamedTuple):
    numbers: Array  # What `Ref`s point into.
    series: tuple[Array, ...]
    functions: dict[int, Array]  # The product of the Python laws, over time, by index into `System.stresses`.
    load: Array | None  # A demand series, as fractions of `System.rating`.
    outputs: tuple[Array, ...] = ()


def refs_of(tree: Any) -> list[Ref]:
    return [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, Ref)]


def take(numbers: Array, refs: Sequence[int]) -> Array:
    return jnp.asarray(numbers)[np.asarray(refs, int)]


def _alike(items: Sequence[Any], numbers: Array) -> Iterator[tuple[np.ndarray, Any]]:
    """Groups items that differ only in their `Ref`s, so that a thousand parts trace as one.

    Yields their indices and the first of them, with each `Ref` replaced by the vector of the group's numbers.
    """
    groups = defaultdict(list)
    for index, item in enumerate(items):
        groups[jax.tree.map(lambda leaf: ... if isinstance(leaf, Ref) else leaf, item)].append(index)
    for indices in groups.values():
        group = [items[index] for index in indices]
        stacked = jax.tree.map(lambda *each: take(numbers, each) if isinstance(each[0], Ref) else each[0], *group)
        yield np.array(indices), stacked


def families(terms: Sequence[Term], numbers: Array) -> Iterator[tuple[np.ndarray, Distribution]]:
    """The distributions of `terms`, a group at a time: their indices, and one object with vectors for parameters."""
    for indices, term in _alike(terms, numbers):
        yield indices, distributions.build(term.name, **dict(term.arguments))


def distribution(term: Term, numbers: Array) -> Distribution:
    return distributions.build(term.name, **{key: numbers[int(ref)] for key, ref in term.arguments})


def rates(terms: Sequence[Term], numbers: Array) -> Array:
    """The rates of exponential terms."""
    given = take(numbers, [term.arguments[0][1] for term in terms])
    is_mean = np.array([term.arguments[0][0] == "mean" for term in terms], bool)
    return jnp.where(is_mean, 1 / jnp.where(is_mean, given, 1.0), given)


def shares(wanted: Sequence[Share | None], numbers: Array) -> Array:
    """Their values, by the formulas of NUREG/CR-5485. None is the whole rate."""
    values: dict[Share | None, Array] = {None: jnp.ones(())}
    for share in dict.fromkeys(filter(None, wanted)):
        factors = take(numbers, share.factors)
        if share.model == "beta":
            values[share] = 1 - factors[0] if share.size == 1 else factors[0]
        elif share.model == "alpha":
            values[share] = share.size * factors[share.size - 1] / (np.arange(1, share.members + 1) @ factors)
        else:
            values[share] = factors[: share.size - 1].prod() * (1 - jnp.append(factors, 0.0)[share.size - 1])
    indices = {share: index for index, share in enumerate(values)}
    return jnp.stack(list(values.values()))[np.array([indices[share] for share in wanted])]


def environment(conditions: Sequence[Condition], numbers: Array, series: Sequence[Array], step: float) -> Environment:
    steps = max((len(series[c.series]) for c in conditions if c.series is not None), default=1)
    values = {c.name: numbers[int(c.value)] + (0.0 if c.series is None else series[c.series]) for c in conditions}
    return Environment({name: jnp.broadcast_to(value, (steps,)) for name, value in values.items()}, step)


def stress_factors(system: System, inputs: Inputs) -> Array:
    """The factor of each of `system.stresses` at each step of the weather. With no series there is one step."""
    steps = max((len(series) for series in inputs.series), default=1)
    factors = jnp.ones((len(system.stresses), steps))
    settings: dict[tuple[Condition, ...], list[tuple[int, Term]]] = defaultdict(list)
    for index, stress in enumerate(system.stresses):
        settings[stress.environment] += [(index, law) for law in stress.laws]
    for conditions, uses in settings.items():
        around = environment(conditions, inputs.numbers, inputs.series, system.weather_step)
        owners = np.array([index for index, _ in uses], int)
        for indices, term in _alike([law for _, law in uses], inputs.numbers):
            by_law = jnp.broadcast_to(_law_factors(term, around, len(indices)), (len(indices), steps))
            # A product by scatter has no derivative where indices repeat, so take them in rounds.
            waiting = np.arange(len(indices))
            while len(waiting):
                rows, first = np.unique(owners[indices[waiting]], return_index=True)
                factors = factors.at[rows].multiply(by_law[waiting[first]], unique_indices=True)
                waiting = np.delete(waiting, first)
    for index, factor in inputs.functions.items():
        factors = factors.at[index].multiply(factor)
    return factors


def _law_factors(term: Term, around: Environment, count: int) -> Array:
    def one(index: Array) -> Array:
        arguments = jax.tree.map(lambda leaf: leaf[index] if isinstance(leaf, Array) else leaf, term.arguments)
        return jnp.atleast_1d(LAWS[term.name].factor(around, **dict(arguments)))

    return jax.vmap(one)(jnp.arange(count))
