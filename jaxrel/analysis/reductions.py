"""Reductions to fewer parts or states. Each keeps the long-run probabilities and frequencies, and nothing else."""

from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrel.engines.running import require_model, solve
from jaxrel.errors import ModelError, suggest
from jaxrel.markov.chain import MarkovChain, _numbers, _refuse
from jaxrel.model.model import Model
from jaxrel.runtime import require_float64

RatePair = Sequence[ArrayLike] | np.ndarray | Array  # A failure rate and a repair rate.


class Rates(NamedTuple):
    """The rates of a two-state part that is down as often and as long as what it stands for."""

    failure: Array
    repair: Array


def _pairs(parts: Sequence[RatePair]) -> Array:
    """Returns the parts' rates as (parts, 2), after checking them."""
    require_float64()
    given = _numbers(parts, "rates")
    if given.ndim != 2 or given.shape[1] != 2:
        raise ModelError("give one or more parts, each as a pair (failure rate, repair rate)")
    return given * _refuse(_is_wrong(given), "rates must be finite and not negative, and repair rates above 0")


# The arithmetic is under `jit`, because outside it each operation would be compiled on its own.
@jax.jit
def _is_wrong(pairs: Array) -> Array:
    return ~(jnp.isfinite(pairs).all() & (pairs[:, 0] >= 0).all() & (pairs[:, 1] > 0).all())


@jax.jit
def _series(pairs: Array, suspend: bool) -> Rates:
    failure, repair = pairs.T
    odds = jnp.where(suspend, (failure / repair).sum(), jnp.expm1(jnp.log1p(failure / repair).sum()))
    return Rates(failure.sum(), failure.sum() / odds)


@jax.jit
def _parallel(pairs: Array) -> Rates:
    failure, repair = pairs.T
    down = failure / (failure + repair)
    # The probability that each is the first one up: their sum is the availability, with no subtraction.
    first_up = repair / (failure + repair) * jnp.cumprod(jnp.concatenate([jnp.ones(1), down[:-1]]))
    return Rates(repair.sum() * down.prod() / first_up.sum(), repair.sum())


@jax.jit
def _merged(rates: Array, stationary: Array, member: Array) -> tuple[Array, Array]:
    """Returns the rates between the groups of states, and whether some group is never entered."""
    # A state on its own keeps its rates, even if the long run never sees it.
    weights = jnp.where(member.sum(1, keepdims=True) == 1, member, member * stationary)
    totals = weights.sum(1, keepdims=True)
    return (weights / totals) @ rates @ member.T * (1 - np.eye(len(member))), (totals == 0).any()


def series_rates(*parts: RatePair, suspend: bool = False) -> Rates:
    """Gives the equivalent rates of independent parts in series.

    Args:
        *parts: Each a pair (failure rate, repair rate), all in one unit.
        suspend: Whether none fails while another is down, which gives the textbook's μ = Σλ / Σ(λ/μ).

    Returns:
        The pair `failure` and `repair` of one part that is down as often and as long.

    >>> [round(float(rate), 3) for rate in series_rates((1, 100), (2, 100), suspend=True)]
    [3.0, 100.0]
    """
    rates = _series(_pairs(parts), suspend)
    _refuse(rates.failure == 0, "no part ever fails, so there is no repair rate")
    return rates


def parallel_rates(*parts: RatePair) -> Rates:
    """Gives the equivalent rates of independent parts of which one is enough.

    Args:
        *parts: Each a pair (failure rate, repair rate), all in one unit.

    Returns:
        The pair `failure` and `repair` of one part that is down as often and as long.

    >>> float(parallel_rates((1, 100), (2, 100)).repair)
    200.0
    """
    return _parallel(_pairs(parts))


def merge_states(chain: MarkovChain, groups: Mapping[Hashable, Sequence[Hashable]]) -> MarkovChain:
    """Merges groups of states, and keeps their long-run frequencies and durations.

    Args:
        chain: The chain to reduce.
        groups: By the name of each new state, the states that it merges.

    Returns:
        The smaller chain, with each group in the position of its earliest state.

    Raises:
        ModelError: If a state is unknown or listed twice, or a group is never entered in the long run.

    >>> chain = MarkovChain({("up", "a"): 1, ("up", "b"): 2, ("a", "up"): 10, ("b", "up"): 10})
    >>> merge_states(chain, {"down": ["a", "b"]}).states
    ('up', 'down')
    """
    if not isinstance(chain, MarkovChain) or not isinstance(groups, Mapping):
        raise ModelError("expected a MarkovChain, and a mapping from each new state to the states that it merges")
    merged: dict[Hashable, Hashable] = {}
    for name, members in groups.items():
        if isinstance(members, str) or not np.iterable(members) or not len(members):
            raise ModelError(f"'{name}' must be a list of one or more states")
        for state in members:
            if state not in chain.states:
                raise ModelError(f"there is no state '{state}'. {suggest(state, chain.states)}")
            if state in merged:
                raise ModelError(f"the state '{state}' is listed twice")
            merged[state] = name
    if clashes := [state for state in chain.states if state in groups and state not in merged]:
        raise ModelError(f"'{clashes[0]}' names both a group and a state that is in no group")
    labels = [merged.get(state, state) for state in chain.states]
    names = list(dict.fromkeys(labels))
    member = np.array([[label == name for label in labels] for name in names], float)
    rates, unseen = _merged(chain.rates, chain.stationary(), member)
    _refuse(unseen, "in the long run a group is never entered, so its states have no weights")
    return MarkovChain(rates, names)


def equivalent_rates(model: Model, block: str | Mapping[str, object] | None = None) -> Rates:
    """Gives the equivalent rates of a model, per year. The model is down when it is short of its `demand`.

    Args:
        model: From `load` or `Model`.
        block: A block or a component to take alone as the system. By default, the whole.

    Returns:
        The pair `failure` and `repair` of one part that is down as often and as long.

    Raises:
        ModelError: If there is no exact long run, or it is always up or always down.

    >>> round(float(equivalent_rates(load("pumps"), "valve").failure), 6)
    0.3
    """
    require_model(model)
    if block is not None:
        # A price of energy needs a rating, which the block may lack.
        model = model.set({"system": block} | ({"costs": None} if "costs" in model.form.document else {}))
    steady = solve(model).steady
    frequency = steady.failure_frequency
    frequency *= _refuse(
        frequency == 0, "in the long run the system is always up or always down, so it has no such rates"
    )
    return Rates(frequency / steady.availability, frequency / steady.unavailability)
