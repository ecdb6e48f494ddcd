"""Random times and choices. A time ends when its cumulative hazard has gained a standard exponential.

For likelihood ratios, each draw also adds the gradient of its log-likelihood to the story's score.
"""

import enum
import functools
import zlib
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import ArrayLike

from jaxrel.model.distributions import Distribution, Exponential, Fixed, Gamma, Lognormal, Weibull
from jaxrel.model.system import System
from jaxrel.numerics.arrays import Values
from jaxrel.simulation.primitives import random, rows
from jaxrel.simulation.primitives.distributions import Distributions, field_count
from jaxrel.simulation.primitives.layout import barrier
from jaxrel.simulation.primitives.lookups import lookup, lookup_through
from jaxrel.simulation.primitives.rows import EVERYWHERE, NOWHERE, Amount, Index, Mask, Rows, Ticks
from jaxrel.simulation.primitives.state import Column, when
from jaxrel.simulation.primitives.tables import Tables

_DRAWS_A_STEP = 2**24


class Purpose(enum.IntEnum):
    WEAR = 0
    REPAIR = 1
    OTHER = 2


class Turn(NamedTuple):
    """Tells apart the turns of a loop within one step."""

    number: Values
    among: int


DRAW_COUNTS = Column("draws")  # In a paired run: how many each stream has made, for each purpose.
SCORE = Column("score")  # The gradient of the log-likelihood with respect to `Tables.scored`.


class Streams:
    """Numbers the random streams of a paired run. They go by name, so they are the same in another scenario."""

    def __init__(self, system: System) -> None:
        """Begins with the streams of the parts, the common causes and the pools."""
        self._names = [part.name for part in system.parts]
        self.add(f".{c.name}" if c.share.model == "beta" else f".{c.name}.{c.share.size}" for c in system.common_causes)
        self.add(f"..{pool.name}" for pool in system.pools)

    def add(self, names: Iterable[str]) -> range:
        first = len(self._names)
        self._names += names
        return range(first, len(self._names))

    def keys(self) -> np.ndarray:
        return np.array(
            [zlib.crc32(name.encode()) << 32 | zlib.adler32(name.encode()) for name in self._names], np.uint64
        )


def _weibull_time(scale: Amount, power: Amount, standard: Amount, age: Amount | None) -> Amount:
    """Returns what `Weibull.remaining` does, by code that is vectorised. `power` is one over the shape."""
    hazard = standard
    if age is not None:
        so_far = random.exp(barrier(random.log(barrier(age / scale)) / power))
        hazard = barrier(standard + jnp.where(age > 0, so_far, 0.0))
    time = barrier(random.exp(barrier(random.log(hazard) * power))) * scale
    return time if age is None else jnp.maximum(time - age, 0.0)


def _new_time(distribution: Distribution, bits: Array, standard: Amount) -> Amount:
    """Returns a time from the age 0. Inverting a gamma or a lognormal would take longer than the rest of a step."""
    if isinstance(distribution, Gamma):
        return distribution.scale * random.gamma(bits, distribution.shape)
    if isinstance(distribution, Lognormal):
        return distribution.median * barrier(random.exp(barrier(distribution.sigma * random.normal(bits, standard))))
    return barrier(distribution.time_at(standard))


@dataclass
class Sampler:
    """The random numbers of one step. Like any generator it counts its draws, so their order fixes the stories."""

    table: Distributions
    streams: np.ndarray
    tables: Tables
    key: Array
    events: Ticks
    now: Ticks
    drawn: int = 0

    def bits(
        self, stream: ArrayLike, mask: Mask = EVERYWHERE, purpose: ArrayLike = Purpose.OTHER, turn: Turn | None = None
    ) -> Array:
        """Returns bits for each story; or for each row and story, if `stream` is a column of different streams.

        A draw inside a loop must say which `turn` it is, or all turns would get the same bits.
        """
        if not DRAW_COUNTS.exists:
            if np.ndim(stream) == 2:
                turn = Turn(rows.column(np.size(stream)), np.size(stream))
            number, count = turn or (0, 1)
            self.drawn += count
            return random.word(self.key, self.events * _DRAWS_A_STEP + (self.drawn - 1 - number))
        row = jnp.maximum(stream * len(Purpose) + purpose, 0).astype(jnp.int32) + np.zeros(len(self.key), np.int32)
        so_far = DRAW_COUNTS[row]
        if mask is not NOWHERE and row.ndim > 1:
            DRAW_COUNTS.add(row, 1, mask)
        elif mask is not NOWHERE:
            DRAW_COUNTS.set(row, so_far + 1, mask)
        key = random.mix(self.key ^ lookup(self.streams, jnp.maximum(stream, 0)))
        return random.word(key, so_far * len(Purpose) + purpose)

    def uniform(self, stream: ArrayLike, mask: Mask = EVERYWHERE, turn: Turn | None = None) -> Amount:
        return random.uniform(self.bits(stream, mask, turn=turn))

    def _lookup(self, table: Array, entries: np.ndarray, row: Index, *families: type[Distribution]) -> Amount:
        """Returns each story's value in `table`, if its entry has one of `families`. Others are left out, for speed."""
        is_wanted = self.table.has_family(entries, families)
        return lookup_through(table, np.where(is_wanted, entries, entries[is_wanted][0]), row)

    def _candidates(self, entries: np.ndarray, row: Index) -> list[tuple[Mask, Distribution]]:
        """Returns, for each family among `entries`, the stories whose entry has it, and their distribution."""
        candidates, families = [], self.table.families_among(entries).values()
        for family in families:
            applies = EVERYWHERE if len(families) == 1 else lookup(self.table.has_family(entries, [family]), row)
            tables = self.tables.parameters.values[: field_count(family)]
            fields = (jnp.broadcast_to(barrier(self._lookup(each, entries, row, family)), row.shape) for each in tables)
            candidates.append((applies, family(*(jnp.where(applies, field, 1.0) for field in fields))))
        return candidates

    def time(
        self,
        entries: np.ndarray,
        row: Index,
        bits: Array,
        mask: Mask,
        age: Amount | None = None,
        stress: ArrayLike = 0,
        can_age: np.ndarray | bool = True,
    ) -> Amount:
        """Draws the hours of age that are left, from each story's own among `entries`, given that `age` is reached.

        Where the entry is not one that `can_age`, the age must be 0.
        """
        standard, hours = barrier(random.exponential(bits)), jnp.zeros(bits.shape)
        candidates, scale = self._candidates(entries, row), jnp.ones(())
        if self.table.has_family(entries, [Exponential, Weibull]).any():
            scale = self._lookup(self.tables.parameters.scales, entries, row, Exponential, Weibull)

        def drawn(applies: Mask, distribution: Distribution) -> Amount:
            reached = age if (self.table.has_family(entries, [type(distribution)]) & can_age).any() else None
            if isinstance(distribution, Exponential):
                return standard * scale
            if isinstance(distribution, Weibull):
                power = self._lookup(self.tables.parameters.powers, entries, row, Weibull)
                return _weibull_time(scale, power, standard, reached)
            if reached is None:
                return _new_time(distribution, bits, standard)
            if isinstance(distribution, Gamma):
                # Its inverse takes a hundred times as long as the rest of a step.
                return lax.cond(
                    (applies & mask).any(), Gamma.remaining, lambda *_: standard, distribution, reached, standard
                )
            return barrier(distribution.remaining(reached, standard))

        for applies, distribution in candidates:
            draw = functools.partial(drawn, applies, distribution)
            is_quick = isinstance(distribution, Exponential | Fixed)  # Quicker than a branch.
            hours = jnp.where(applies, draw(), hours) if is_quick else when(applies, draw, hours)
        hours = barrier(hours)
        for applies, distribution in candidates:
            if SCORE.exists and distribution.smooth:
                drawn_from = lookup(entries, row), distribution, mask, hours, 0.0 if age is None else age, stress
                when(applies, functools.partial(self._score_time, *drawn_from))
        return hours

    def fresh_time(self, entries: np.ndarray, row: Index, stream: ArrayLike, mask: Mask) -> Amount:
        is_fixed = self.table.has_family(entries, [Fixed]).all()  # Then no stream need count the draw.
        return self.time(entries, row, self.bits(stream, NOWHERE if is_fixed else mask), mask)

    def residual_time(self, entries: np.ndarray, row: Index, bits: Array, hours: Amount) -> Amount:
        """Returns the time left at a random moment, by bisection on its density S(t) / mean.

        An exponential time has no memory, so it keeps its `hours`.
        """

        def inverse(distribution: Distribution) -> Amount:
            mean, share = distribution.mean(), random.uniform(bits)

            def halve(turn: Array, power: Array) -> Array:
                is_below = distribution.restricted_mean(mean * jnp.exp2(power)) < share * mean
                return power + jnp.where(is_below, 32.0, -32.0) * 0.5**turn

            return mean * jnp.exp2(lax.fori_loop(0, 48, halve, jnp.zeros_like(share)))

        for applies, candidate in self._candidates(entries, row):
            hours = hours if isinstance(candidate, Exponential) else jnp.where(applies, inverse(candidate), hours)
        return hours

    def hazard(self, entries: np.ndarray, row: Index, age: Amount) -> Amount:
        rate = jnp.zeros(age.shape)
        for applies, life in self._candidates(entries, row):
            is_constant = isinstance(life, Exponential)
            hazard = jnp.exp(life.log_density(age) + life.cumulative_hazard(age))
            rate = jnp.where(applies, jax.tree.leaves(life)[0] if is_constant else hazard, rate)
        return rate

    def winner(self, entry: Index, bits: Array, mask: Mask) -> Index:
        """Draws which transition of a race ended it."""
        (values, shares, *_), drawn = self.tables.parameters, random.uniform(bits)
        winner = sum((lookup(below, entry) < drawn for below in jnp.cumsum(shares, 1).T[:-1]), 0 * entry)
        if SCORE.exists:
            self._add_score(values.size + entry * self.table.racers + winner, mask, 1 / shares[entry, winner])
        return winner

    def happens(self, refs: Sequence[int], parts: Sequence[int], mask: Mask) -> Rows:
        """Draws a trial for each of `parts`, with the probability that its entry in `refs` points to."""
        return self.trial(np.array(refs, int)[:, None], np.array(parts)[:, None], mask)

    def trial(self, ref: Values, stream: ArrayLike, mask: Mask, turn: Turn | None = None) -> Mask:
        probability = lookup(self.tables.numbers, ref)
        outcome = self.uniform(stream, mask, turn) < probability
        if SCORE.exists:
            score = jnp.where(outcome, 1 / probability, -1 / (1 - probability))
            self._add_score(len(SCORE.value) - len(self.tables.numbers) + ref, mask, score)
        return outcome & mask

    def _score_time(
        self, entry: Index, distribution: Distribution, mask: Mask, drawn: Amount, age: ArrayLike, stress: ArrayLike
    ) -> None:
        (values, shares, *_), ageing, clocks = self.tables.parameters, self.tables.ageing, self.tables.clocks
        # Of a time that runs past the end, only that fact can matter; scoring no more keeps the variance low.
        reach = ageing.by(stress, clocks.hours(clocks.end)) - ageing.by(stress, clocks.hours(self.now))
        # A random start shortens its first times, so in the long run all of a time matters.
        reach = reach if self.tables.span is None else jnp.inf + reach
        if self.tables.has_cases is not None:  # The stress at the draw does not tell how much age can be gained.
            reach = jnp.where(self.tables.has_cases[stress], jnp.inf, reach)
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
        # What is not finite belongs to a number at the edge of its range, whose score is not used.
        SCORE.add(jnp.broadcast_to(row, score.shape), score, mask & jnp.isfinite(score))
