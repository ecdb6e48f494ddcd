"""Every distribution that a system draws from, in one table, so that a step makes one draw whatever its event."""

import dataclasses
import functools
from collections.abc import Collection, Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrel.model.distributions import FAMILIES, Distribution, Weibull
from jaxrel.model.inputs import families, rates, shares
from jaxrel.model.system import ENDLESS, Share, Term

PARAMETERS = 3  # The most that a distribution has.
NO_TIME = 0  # The index of the entry whose rate is 0.


class Entry(NamedTuple):
    """One distribution, or a race of exponential ones, whose rate is multiplied by `scale` and `share`."""

    terms: tuple[Term, ...] = (ENDLESS,)
    share: Share | None = None
    scale: float = 1.0


class Parameters(NamedTuple):
    """The numbers of all entries, in the form that a draw reads."""

    values: Float[Array, "parameters entries"]
    shares: Float[Array, "entries racers"]  # The probability that each transition of a race wins.
    # An exponential or Weibull time is scale * E ** power, so that one lookup serves both, and nothing is divided.
    scales: Float[Array, " entries"]
    powers: Float[Array, " entries"]


class Distributions:
    """The table of a system's distributions. Features add their entries while they are built."""

    def __init__(self) -> None:
        self.entries = {Entry(): NO_TIME}
        self.racers = 1  # The most transitions in a race whose winner matters.

    def add(self, entry: Entry, has_winner: bool = False) -> int:
        self.racers = max(self.racers, len(entry.terms) * has_winner)
        return self.entries.setdefault(entry, len(self.entries))

    def add_each(self, terms: Iterable[Term | None]) -> np.ndarray:
        return np.array([NO_TIME if term is None else self.add(Entry((term,))) for term in terms], np.int32)

    @functools.cached_property
    def family(self) -> np.ndarray:
        return np.array([list(FAMILIES).index(entry.terms[0].name) for entry in self.entries], np.int32)

    def families_among(self, entries: np.ndarray) -> dict[int, type[Distribution]]:
        return {int(family): list(FAMILIES.values())[family] for family in np.unique(self.family[entries])}

    def has_family(self, entries: np.ndarray, wanted: Collection[type[Distribution]]) -> np.ndarray:
        return np.array([family in wanted for family in FAMILIES.values()])[self.family[entries]]

    def tabulate(self, numbers: Array) -> Parameters:
        terms, parts_of_rate, scales = zip(*self.entries, strict=True)
        racing = [index for index, race in enumerate(terms) if race[0].name == "exponential"]
        owners, ranks = np.array([(index, rank) for index in racing for rank in range(len(terms[index]))]).T
        each = rates([term for index in racing for term in terms[index]], numbers)
        by_rank = jnp.zeros((len(terms), ranks.max() + 1)).at[owners, ranks].set(each, unique_indices=True)
        total = by_rank.sum(1)
        chances = jnp.zeros((len(terms), self.racers))
        chances = chances.at[owners, ranks].set(each / jnp.where(total > 0, total, 1.0)[owners], mode="drop")
        values = jnp.ones((PARAMETERS, len(terms)))
        values = values.at[0].set(total * (np.array(scales) * shares(parts_of_rate, numbers)))
        others = np.setdiff1d(np.arange(len(terms)), racing)
        for indices, distribution in families([terms[index][0] for index in others], numbers):
            fields = jnp.stack(jax.tree.leaves(distribution))
            values = values.at[: len(fields), others[indices]].set(fields)
        is_weibull = self.has_family(np.arange(len(terms)), [Weibull])
        return Parameters(values, chances, jnp.where(is_weibull, values[1], 1 / values[0]), 1 / values[0])

    def means(self, parameters: Parameters) -> Float[Array, " entries"]:
        means = jnp.zeros(len(self.entries))
        for number, family in self.families_among(np.arange(len(self.entries))).items():
            indices = np.flatnonzero(self.family == number)
            means = means.at[indices].set(family(*parameters.values[: field_count(family), indices]).mean())
        return means


def field_count(family: type[Distribution]) -> int:
    return len(dataclasses.fields(family))
