"""The public Markov chain."""

from collections.abc import Callable, Hashable, Mapping, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrel.errors import ModelError, suggest
from jaxrel.markov import elimination, transient
from jaxrel.runtime import require_float64

MAX_DENSE_STATES = 2500
_DOUBLINGS = 96  # They reach 1e27 jumps.

States = Hashable | Sequence[Hashable]

_long_run = jax.jit(elimination.long_run)
_closed_classes = jax.jit(elimination.closed_classes)
_time_to_absorption = jax.jit(elimination.time_to_absorption)
_transient = jax.jit(transient.transient, static_argnames=("doublings", "average"))
_survival = jax.jit(transient.survival, static_argnames="doublings")


def _refuse(wrong: Array | np.bool_, message: str) -> Array:
    """Raises if `wrong` is known to hold. Returns a factor that is NaN if it holds under a JAX transformation."""
    if not isinstance(wrong, jax.core.Tracer) and wrong:
        raise ModelError(message)
    return jnp.where(wrong, jnp.nan, 1.0)


def _numbers(given: object, what: str) -> Array:
    try:
        return jnp.asarray(given, float)
    except (TypeError, ValueError):
        raise ModelError(f"{what} must be plain numbers, in rows of one length") from None


class MarkovChain(eqx.Module):
    """A continuous-time Markov chain. What would raise an error gives NaN under `jit` or `vmap`.

    Rates and times are plain numbers in any one unit. The methods' `start` is a state or a distribution, by default the
    first state, and `failed` and `states` are a state or a list of them.

    Args:
        rates: `{(source, target): rate}`, or a generator matrix whose rows are sources.
        states: Their names, in order. By default, those of the mapping as they come, or the rows' numbers.

    >>> chain = MarkovChain({("up", "down"): 1.0, ("down", "up"): 9.0})
    >>> [round(probability, 6) for probability in chain.stationary().tolist()]
    [0.9, 0.1]
    """

    rates: Array
    states: tuple[Hashable, ...] = eqx.field(static=True)

    def __init__(
        self, rates: ArrayLike | Mapping[tuple[Hashable, Hashable], ArrayLike], states: Sequence[Hashable] | None = None
    ) -> None:
        require_float64()
        if isinstance(rates, Mapping):
            if not rates or any(not isinstance(pair, tuple) or len(pair) != 2 or pair[0] == pair[1] for pair in rates):
                raise ModelError("each key must be a pair (source, target) of two different states")
            self.states = tuple(dict.fromkeys(s for pair in rates for s in pair) if states is None else states)
            self._check_size(len(self.states))
            sources, targets = np.array([[self._index(state) for state in pair] for pair in rates]).T
            values = _numbers([*rates.values()], "rates")
            matrix = jnp.zeros((len(self.states),) * 2).at[sources, targets].set(values)
        else:
            matrix = _numbers(rates, "rates")
            if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.size:
                raise ModelError(f"a generator is a square matrix, not one of shape {matrix.shape}")
            self._check_size(len(matrix))
            self.states = tuple(range(len(matrix)) if states is None else states)
        if not len(set(self.states)) == len(self.states) == len(matrix):
            raise ModelError(f"'states' must be {len(matrix)} different names")
        diagonal = jnp.diag(matrix)
        transitions = jnp.where(np.eye(len(matrix), dtype=bool), 0.0, matrix)
        leaving = transitions.sum(1)
        unbalanced = (diagonal != 0).any() & ~(jnp.abs(diagonal + leaving) <= 1e-6 * leaving).all()
        is_in_range = (jnp.isfinite(transitions) & (transitions >= 0)).all()
        valid = _refuse(~is_in_range, "rates must be finite and not negative")
        valid *= _refuse(unbalanced, "each row of a generator adds up to 0 (rows are sources); or leave the diagonal 0")
        self.rates = transitions * valid

    @staticmethod
    def _check_size(size: int) -> None:
        if size > MAX_DENSE_STATES:
            raise ModelError(f"the chain has {size:,} states, past the limit of {MAX_DENSE_STATES:,}")

    def _index(self, state: Hashable) -> int:
        if state not in self.states:
            raise ModelError(f"there is no state '{state}'. {suggest(state, self.states)}")
        return self.states.index(state)

    def _is_state(self, given: object) -> bool:
        """Returns whether it is meant as one state, and not as a list of states or a distribution."""
        if isinstance(given, tuple | frozenset | range):
            return given in self.states
        return isinstance(given, Hashable) and not isinstance(given, Array)

    def _start(self, start: object) -> Array:
        if start is None or self._is_state(start):
            return jnp.zeros(len(self.states)).at[0 if start is None else self._index(start)].set(1.0)
        start = _numbers(start, "the probabilities in 'start'")
        if start.shape != (len(self.states),):
            raise ModelError(f"'start' must be a state, or {len(self.states)} probabilities")
        wrong = ~((start >= 0).all() & (jnp.abs(start.sum() - 1) < 1e-9))
        return start * _refuse(wrong, "the probabilities in 'start' must add up to 1, and none be negative")

    def _among(self, states: States) -> np.ndarray:
        """Returns whether each state of the chain is one of these."""
        listed = [states] if self._is_state(states) else states.tolist() if isinstance(states, Array) else states
        return np.isin(np.arange(len(self.states)), [self._index(state) for state in listed])  # type: ignore[union-attr]

    def _at_times(self, time: ArrayLike, solve: Callable[[Array], Array]) -> Array:
        """Returns `solve` of a vector of times, for times of any shape."""
        times = _numbers(time, "times")
        times = times * _refuse(~(jnp.isfinite(times) & (times >= 0)).all(), "times must be finite and not negative")
        solved = solve(times.ravel())
        solved = solved * _refuse(jnp.isnan(solved).any(), "the fastest rate times the time is past the limit of 1e27")
        return solved.reshape(times.shape + solved.shape[1:])

    def stationary(self, start: object = None) -> Array:
        """Returns the long-run distribution. A chain with several closed classes needs a `start`."""
        message = "the chain has several closed classes, so its long run depends on where it begins: give 'start'"
        known = 1.0 if start is not None else _refuse(_closed_classes(self.rates) > 1, message)
        distribution = _long_run(self.rates, self._start(start)) * known
        overflows = ~jnp.isfinite(distribution).all()
        return distribution * _refuse(overflows, "the rates' ratios are beyond the range of floating point")

    def transient(self, time: ArrayLike, start: object = None) -> Array:
        """Returns the distribution at a time, or at each of an array of times."""
        return self._at_times(
            time, lambda times: _transient(self.rates, self._start(start), times, doublings=_DOUBLINGS)
        )

    def average(self, time: ArrayLike, start: object = None) -> Array:
        """Returns the share of [0, time] spent in each state."""
        return self._at_times(
            time, lambda t: _transient(self.rates, self._start(start), t, doublings=_DOUBLINGS, average=True)
        )

    def _absorbing(self, failed: States, start: object) -> tuple[Array, Array, Array]:
        """Returns, for the states that are not failed, their rates to each other and to failure, and the start."""
        down = self._among(failed)
        if down.all() or not down.any():
            raise ModelError("'failed' must hold some of the states, and not all")
        return self.rates[np.ix_(~down, ~down)], self.rates[np.ix_(~down, down)].sum(1), self._start(start)[~down]

    def reliability(self, time: ArrayLike, failed: States, start: object = None) -> Array:
        """Returns the probability that no state of `failed` has been entered by `time`."""
        return self._at_times(
            time, lambda times: _survival(*self._absorbing(failed, start), times, doublings=_DOUBLINGS)
        )

    def mttf(self, failed: States, start: object = None) -> Array:
        """Returns the mean time until a state of `failed` is first entered. It is infinite if that may never happen."""
        return _time_to_absorption(*self._absorbing(failed, start))[0]

    def frequency(self, states: States, start: object = None) -> Array:
        """Returns how often this set of states is entered in the long run."""
        inside = self._among(states)
        return self.stationary(start)[~inside] @ self.rates[np.ix_(~inside, inside)].sum(1)

    def duration(self, states: States, start: object = None) -> Array:
        """Returns the mean length of a stay in this set of states, in the long run."""
        frequency = self.frequency(states, start)
        known = _refuse(frequency == 0, "in the long run these states are never entered, so a stay has no mean length")
        return self.stationary(start)[self._among(states)].sum() / frequency * known
