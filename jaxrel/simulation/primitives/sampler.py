"""Random times and choices, by inversion: a time ends when its cumulative hazard has gained a standard exponential.

For likelihood ratios, each draw also adds the gradient of its log-likelihood to the story's score.
"""

import enum
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import ArrayLike, Float, Int32

from jaxrel.model.distributions import Distribution, Exponential, Gamma, Weibull
from jaxrel.model.system import System
from jaxrel.simulation.primitives import random, rows
from jaxrel.simulation.primitives.distributions import Distributions, field_count
from jaxrel.simulation.primitives.rows import EVERYWHERE, Amount, Index, Mask, Rows, Ticks, barrier
from jaxrel.simulation.primitives.tables import Tables

_DRAWS_A_STEP = 2**24


class Purpose(enum.IntEnum):
    WEAR = 0
    REPAIR = 1
    OTHER = 2


class Draws(NamedTuple):
    counts: Int32[Array, "streams stories"] | None  # In a paired run.
    score: Float[Array, "scores stories"] | None


def stream_keys(system: System) -> np.ndarray:
    """For each part, common cause and pool. They go by name, so they are the same in another scenario."""
    names = [part.name for part in system.parts] + [
        f".{name}" if share.model == "beta" else f".{name}.{share.size}" for name, _, share in system.common_causes
    ]
    names += [f"..{pool.name}" for pool in system.pools]
    return np.array([zlib.crc32(name.encode()) << 32 | zlib.adler32(name.encode()) for name in names], np.uint64)


@dataclass
class Sampler:
    """The random numbers of one step. Like any generator it counts its draws, so their order fixes the stories."""

    table: Distributions
    streams: np.ndarray
    tables: Tables
    key: Array
    events: Ticks
    now: Ticks
    draws: Draws
    drawn: int = 0

    def bits(self, stream: ArrayLike, mask: Mask = EVERYWHERE, purpose: ArrayLike = Purpose.OTHER) -> Array:
        """For each story; or for each row and story, if `stream` is a column of different streams."""
        if (counts := self.draws.counts) is None:
            many = np.ndim(stream) == 2
            self.drawn += np.size(stream) if many else 1
            number = self.drawn - 1 - (np.arange(np.size(stream))[:, None] if many else 0)
            return random.word(self.key, self.events * _DRAWS_A_STEP + number)
        row = jnp.maximum(stream * len(Purpose) + purpose, 0) + np.zeros(len(self.key), np.int32)
        self.draws = self.draws._replace(counts=rows.add(counts, row, jnp.asarray(mask, jnp.int32)))
        key = random.mix(self.key ^ rows.lookup(self.streams, row // len(Purpose)))
        return random.word(key, rows.read(counts, row) * len(Purpose) + purpose)

    def uniform(self, stream: ArrayLike, mask: Mask = EVERYWHERE) -> Amount:
        return random.uniform(self.bits(stream, mask))

    def _candidates(self, entry: Index, among: np.ndarray) -> list[tuple[Mask, Distribution]]:
        """For each family that the entries `among` have: where it is the one of `entry`, and the distribution."""
        candidates, families = [], self.table.families_among(among)
        for number, family in families.items():
            applies = EVERYWHERE if len(families) == 1 else rows.lookup(self.table.family, entry) == number
            fields = (barrier(rows.lookup(row, entry)) for row in self.tables.parameters.values[: field_count(family)])
            candidates.append((applies, family(*(jnp.where(applies, field, 1.0) for field in fields))))
        return candidates

    def time(
        self, entry: Index, among: np.ndarray, bits: Array, mask: Mask, age: Amount | None = None, stress: ArrayLike = 0
    ) -> Amount:
        """Hours of age, drawn from each story's `entry`, given that `age` has been reached."""
        standard, hours = barrier(random.exponential(bits)), jnp.zeros(bits.shape)
        entry = barrier(entry) if len(self.table.families_among(among)) > 1 else entry
        candidates = self._candidates(entry, among)
        for applies, distribution in candidates:
            if isinstance(distribution, Exponential):
                drawn = standard * rows.lookup(self.tables.parameters.means, entry)
            elif age is not None and isinstance(distribution, Gamma):
                # Its inverse takes a hundred times as long as the rest of a step.
                drawn = lax.cond(
                    (applies & mask).any(), Gamma.remaining, lambda *_: standard, distribution, age, standard
                )
            elif age is not None:
                drawn = distribution.remaining(age, standard)
            elif isinstance(distribution, Gamma):
                drawn = distribution.scale * random.gamma(bits, distribution.shape)
            elif isinstance(distribution, Weibull):
                drawn = distribution.scale * random.exp(barrier(random.log(standard) / distribution.shape))
            else:
                drawn = distribution.time_at(standard)
            hours = jnp.where(applies, barrier(drawn), hours)
        for applies, distribution in candidates:
            if self.draws.score is not None and distribution.smooth:
                self._score_time(entry, distribution, applies & mask, hours, 0.0 if age is None else age, stress)
        return hours

    def fresh_time(self, entries: np.ndarray, row: Index, stream: ArrayLike, mask: Mask) -> Amount:
        """Hours from each story's own among `entries`."""
        return self.time(rows.lookup(entries, row), entries, self.bits(stream, mask), mask)

    def residual_time(self, entry: Index, among: np.ndarray, bits: Array, hours: Amount) -> Amount:
        """In place of `hours`, the time left at a random moment. Its density S(t) / mean is inverted by bisection."""

        def inverse(distribution: Distribution) -> Amount:
            mean, share = distribution.mean(), random.uniform(bits)

            def halve(turn: Array, power: Array) -> Array:
                is_below = distribution.restricted_mean(mean * jnp.exp2(power)) < share * mean
                return power + jnp.where(is_below, 32.0, -32.0) * 0.5**turn

            return mean * jnp.exp2(lax.fori_loop(0, 48, halve, jnp.zeros_like(share)))

        for applies, candidate in self._candidates(entry, among):
            hours = hours if isinstance(candidate, Exponential) else jnp.where(applies, inverse(candidate), hours)
        return hours

    def hazard(self, entry: Index, among: np.ndarray, age: Amount) -> Amount:
        rate = jnp.zeros(age.shape)
        for applies, life in self._candidates(entry, among):
            is_constant = isinstance(life, Exponential)
            hazard = jnp.exp(life.log_density(age) + life.cumulative_hazard(age))
            rate = jnp.where(applies, jax.tree.leaves(life)[0] if is_constant else hazard, rate)
        return rate

    def winner(self, entry: Index, bits: Array, mask: Mask) -> Index:
        """Which transition of a race ended it."""
        (values, shares, _), drawn = self.tables.parameters, random.uniform(bits)
        winner = sum((rows.lookup(below, entry) < drawn for below in jnp.cumsum(shares, 1).T[:-1]), 0 * entry)
        if self.draws.score is not None:
            self._add_score(values.size + entry * self.table.racers + winner, mask, 1 / shares[entry, winner])
        return winner

    def happens(self, refs: Sequence[int], parts: Sequence[int], mask: Mask) -> Rows:
        """A trial for each of `parts`, with the probability at its ref."""
        return self.trial(np.array(refs, int)[:, None], np.array(parts)[:, None], mask)

    def trial(self, ref: ArrayLike, stream: ArrayLike, mask: Mask) -> Mask:
        probability = self.tables.numbers[ref]
        outcome = self.uniform(stream, mask) < probability
        if self.draws.score is not None:
            score = jnp.where(outcome, 1 / probability, -1 / (1 - probability))
            self._add_score(len(self.draws.score) - len(self.tables.numbers) + ref, mask, score)
        return outcome & mask

    def _score_time(
        self, entry: Index, distribution: Distribution, mask: Mask, drawn: Amount, age: ArrayLike, stress: ArrayLike
    ) -> None:
        (values, shares, _), ageing, clocks = self.tables.parameters, self.tables.ageing, self.tables.clocks
        # Of a time that runs past the end, only that fact can matter; scoring no more keeps the variance low.
        reach = ageing.by(stress, clocks.hours(clocks.end)) - ageing.by(stress, clocks.hours(self.now))
        # A random start shortens its first times, so in the long run all of a time matters.
        reach = reach if self.tables.span is None else jnp.inf + reach
        until = age + jnp.where(drawn > reach, reach, drawn)

        def gradient(log_likelihood: Callable[[Distribution, Array], Array]) -> list[Array]:
            def total(life: Distribution, speed: Array) -> Array:
                return (log_likelihood(life, speed) + life.cumulative_hazard(speed * age)).sum()

            by_story = jax.tree.map(lambda field: jnp.broadcast_to(field, drawn.shape), distribution)
            return jax.tree.leaves(jax.grad(total, (0, 1))(by_story, jnp.ones_like(drawn)))

        ended = gradient(lambda life, speed: jnp.log(speed) + life.log_density(speed * until))
        censored = gradient(lambda life, speed: -life.cumulative_hazard(speed * until))
        *by_field, by_speed = (jnp.where(drawn > reach, *pair) for pair in zip(censored, ended, strict=True))
        for field, score in enumerate(by_field):
            self._add_score(field * values.shape[1] + entry, mask, score)
        if len(ageing.factors) > 1:
            self._add_score(values.size + shares.size + stress, mask, by_speed / ageing.factors[stress, 0])

    def _add_score(self, row: ArrayLike, mask: Mask, score: Amount) -> None:
        assert self.draws.score is not None
        # What is not finite belongs to a number at the edge of its range, whose score is not used.
        score = jnp.where(mask & jnp.isfinite(score), score, 0.0)
        self.draws = self.draws._replace(score=rows.add(self.draws.score, jnp.broadcast_to(row, score.shape), score))
