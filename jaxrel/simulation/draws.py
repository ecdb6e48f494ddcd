"""Random times and choices. With `Options.scores`, each also adds the gradient of its log-likelihood to the story's."""

import enum
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.model.distributions import Distribution, Exponential, Gamma, Weibull
from jaxrel.simulation import random, rows
from jaxrel.simulation.clocks import once
from jaxrel.simulation.laws import PARAMETERS, field_count
from jaxrel.simulation.layout import Layout
from jaxrel.simulation.stories import Turn
from jaxrel.simulation.tables import Tables

_DRAWS_A_TURN = 2**24


class Purpose(enum.IntEnum):
    WEAR = 0
    REPAIR = 1
    OTHER = 2


def scored(tables: Tables) -> Array:
    """The vector that scores are gradients with respect to."""
    return jnp.concatenate(
        [*tables.laws.parameters, tables.laws.shares.ravel(), tables.ageing.factors[:, 0], tables.numbers]
    )


def _starts(layout: Layout) -> list[int]:
    """Of the shares, the stress factors and the numbers in that vector."""
    laws = len(layout.laws.laws)
    return np.cumsum([PARAMETERS * laws, laws * layout.laws.moves, len(layout.system.stresses)]).tolist()


def bits(turn: Turn, stream: Any, mask: Any, purpose: Any = Purpose.OTHER) -> Array:
    """Random bits for each story; or for each row and story, if `stream` is a column of different streams."""
    stories, many = turn.stories, np.ndim(stream) == 2
    if not turn.options.paired:
        turn.drawn += len(stream) if many else 1
        place = turn.drawn - 1 - (np.arange(len(stream))[:, None] if many else 0)
        return random.word(stories.key, stories.events * _DRAWS_A_TURN + place)
    row = jnp.maximum(stream * len(Purpose) + purpose, 0) + np.zeros(turn.lanes, np.int32)
    count = rows.read(stories.draws, row)
    stories.draws = rows.add(stories.draws, row, jnp.asarray(mask, jnp.int32))
    return random.word(
        random.mix(stories.key ^ rows.lookup(turn.layout.streams, row // len(Purpose))), count * len(Purpose) + purpose
    )


def distributions(turn: Turn, law: Array, among: np.ndarray) -> list[tuple[Any, Distribution]]:
    """For each family that the laws `among` have: where it is the one of `law`, and the distribution."""
    found, families = [], turn.layout.laws.families_among(among)
    for number, family in families.items():
        mine = np.True_ if len(families) == 1 else rows.lookup(turn.layout.laws.family, law) == number
        fields = (once(rows.lookup(turn.tables.laws.parameters[n], law)) for n in range(field_count(family)))
        found.append((mine, family(*(jnp.where(mine, field, 1.0) for field in fields))))
    return found


def time(
    turn: Turn, law: Array, among: np.ndarray, random_bits: Array, mask: Any, age: Any = None, stress: Any = 0
) -> Array:
    """Hours of age, drawn from each story's `law`, given that `age` has been reached."""
    standard, found = once(random.exponential(random_bits)), jnp.zeros(random_bits.shape)
    law = once(law) if len(turn.layout.laws.families_among(among)) > 1 else law
    candidates = distributions(turn, law, among)
    for mine, distribution in candidates:
        if isinstance(distribution, Exponential):
            own = standard * rows.lookup(turn.tables.laws.means, law)
        elif age is not None:
            own = distribution.remaining(age, standard)
        elif isinstance(distribution, Gamma):
            own = distribution.scale * random.gamma(random_bits, distribution.shape)
        elif isinstance(distribution, Weibull):
            own = distribution.scale * random.exp(once(random.log(standard) / distribution.shape))
        else:
            own = distribution.time_at(standard)
        found = jnp.where(mine, once(own), found)
    if turn.options.scores:
        for mine, distribution in candidates:
            _score_time(turn, law, distribution, mine & mask, found, 0.0 if age is None else age, stress)
    return found


def _score_time(
    turn: Turn, law: Array, distribution: Distribution, mask: Any, drawn: Array, age: Any, stress: Any
) -> None:
    if not distribution.smooth:
        return
    ageing, stress = turn.tables.ageing, jnp.asarray(stress)
    # Of a time that runs past the end, only that fact can matter; scoring no more keeps the variance low.
    reach = ageing.by(stress, turn.clocks.hours(turn.clocks.end)) - ageing.by(stress, turn.hours)
    cut = drawn > reach
    until = age + jnp.where(cut, reach, drawn)

    def gradient(likelihood: Any) -> Any:
        def total(own: Distribution, speed: Array) -> Array:
            return (likelihood(own, speed) + own.cumulative_hazard(speed * age)).sum()

        full = jax.tree.map(lambda field: jnp.broadcast_to(field, drawn.shape), distribution)
        return jax.tree.leaves(jax.grad(total, (0, 1))(full, jnp.ones_like(drawn)))

    ended = gradient(lambda own, speed: jnp.log(speed) + own.log_density(speed * until))
    lasted = gradient(lambda own, speed: -own.cumulative_hazard(speed * until))
    *by_field, by_speed = (jnp.where(mask, jnp.where(cut, b, a), 0.0) for a, b in zip(ended, lasted, strict=True))
    for field, value in enumerate(by_field):
        _add_score(turn, field * len(turn.layout.laws.laws) + law, value)
    if len(turn.system.stresses) > 1:
        _add_score(turn, _starts(turn.layout)[1] + stress, by_speed / ageing.factors[stress, 0])


def _add_score(turn: Turn, row: Any, value: Array) -> None:
    # What is not finite belongs to a number at the edge of its range, whose score is not used.
    value = jnp.where(jnp.isfinite(value), value, 0.0)
    turn.stories.score = rows.add(turn.stories.score, jnp.broadcast_to(row, value.shape), value)


def winner(turn: Turn, law: Array, random_bits: Array, mask: Any) -> Array:
    """Which move of a race ended it."""
    moves, shares, chance = turn.layout.laws.moves, turn.tables.laws.shares, random.uniform(random_bits)
    below = jnp.cumsum(shares, 1)
    place = sum((rows.lookup(below[:, move], law) < chance for move in range(moves - 1)), jnp.zeros_like(law))
    if turn.options.scores:
        _add_score(turn, _starts(turn.layout)[0] + law * moves + place, jnp.where(mask, 1 / shares[law, place], 0.0))
    return place


def happens(turn: Turn, refs: list[Any], parts: list[int], mask: Any) -> Array:
    """A trial for each of `parts`, with the chance at its ref: (parts, stories)."""
    places = np.array(refs, int)[:, None]
    chance = turn.tables.numbers[places]
    found = random.uniform(bits(turn, np.array(parts)[:, None], mask)) < chance
    if turn.options.scores:
        _add_score(
            turn,
            _starts(turn.layout)[2] + places,
            jnp.where(mask, jnp.where(found, 1 / chance, -1 / (1 - chance)), 0.0),
        )
    return found & mask


def hazard(turn: Turn, law: Array, among: np.ndarray, age: Array) -> Array:
    found = jnp.zeros(age.shape)
    for mine, own in distributions(turn, law, among):
        rate = own.rate if isinstance(own, Exponential) else jnp.exp(own.log_density(age) + own.cumulative_hazard(age))
        found = jnp.where(mine, rate, found)
    return found
