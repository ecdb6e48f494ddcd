"""The reliability index in the kernel. It falls between events, so each story halts now and then to be scored.

Looks at the points of the curve give the curve. The mean comes from other looks, one at random in each of some equal
stretches of the mission: the curve's points would bias it, as where each of them falls on a visit.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel.exact.bdd.circuit import CERTAIN, FIRST_INPUT, Circuit
from jaxrel.exact.measures import reliability_index
from jaxrel.model.inputs import families
from jaxrel.simulation import random, rows, tallies
from jaxrel.simulation.clocks import NEVER, nearest, once
from jaxrel.simulation.layout import Options
from jaxrel.simulation.stories import Turn

_STRETCHES = 32
_MOST_TERMS_INLINE = 3 * 1000


def count(options: Options) -> int:
    """The looks at one story."""
    return (_STRETCHES + max(options.points, 1)) * options.looks


def begin(turn: Turn, counted: Array) -> None:
    tally, nothing = turn.stories.tally, jnp.zeros(turn.lanes)
    tally |= {"index": nothing, "index total": nothing}
    tally["points seen"] = jnp.where(counted, 0, max(turn.options.points, 1))
    tally["stretches seen"] = jnp.where(counted, 0, _STRETCHES)
    turn.stories.halt = jnp.minimum(jnp.minimum(*_next_looks(turn)), turn.clocks.end)


def _next_looks(turn: Turn) -> tuple[Array, Array]:
    """For the curve, and for the mean."""
    tally, end, points = turn.stories.tally, turn.clocks.end, turn.options.points
    point, stretch = tally["points seen"], tally["stretches seen"]
    at_point = jnp.where(point < points - 1, nearest(point * (end / max(points - 1, 1))), end)
    share = (stretch + random.uniform(random.word(turn.stories.key, -2 - stretch))) / _STRETCHES
    at_random = jnp.minimum(nearest(share * end), end - 1)
    return jnp.where(point < max(points, 1), at_point, NEVER), jnp.where(stretch < _STRETCHES, at_random, NEVER)


def look(turn: Turn) -> None:
    """Scores the stories that have no event left before their halt, and lets them go on to the next."""
    stories, tally = turn.stories, turn.stories.tally
    halted = turn.clocks.time(stories.next) >= turn.horizon
    # A look costs as much as several turns, however few stories it scores.
    is_worthwhile = halted.sum() >= 0.4 * turn.lanes
    halted &= is_worthwhile
    for_curve, for_mean = (halted & (time == stories.halt) for time in _next_looks(turn))
    score = lax.cond(is_worthwhile, lambda: _score(turn), lambda: jnp.zeros(turn.lanes))
    before = tallies.curve_values(turn)
    tally["index"] = jnp.where(for_curve, score, tally["index"])
    tally["index total"] += jnp.where(for_mean, score, 0.0)
    if turn.options.points:
        tallies.record(turn, before, jnp.minimum(tally["points seen"], turn.options.points - 1))
    tally["points seen"] += for_curve
    tally["stretches seen"] += for_mean
    stories.halt = jnp.minimum(jnp.minimum(*_next_looks(turn)), turn.clocks.end)


def _score(turn: Turn) -> Array:
    system, stories, hours = turn.system, turn.stories, turn.clocks.hours(turn.stories.halt)
    places = np.array(reliability_index.scored_parts(system))
    order, counts = [], []
    for alike, life in families([system.parts[place].moves[0].time for place in places], turn.tables.numbers):
        own = places[alike]
        so_far = hours if len(system.stresses) == 1 else turn.tables.ageing.by(turn.layout.stress[own, None], hours)
        ages = jnp.maximum(stories.age[own] + stories.pace[own] * so_far, 0.0)
        counts.append(jax.tree.map(lambda field: field[:, None], life).survival(once(ages)))
        order += alike.tolist()
    scores = once(jnp.concatenate(counts))
    levels, circuit = reliability_index.joined(system, tuple(np.argsort(order).tolist()))
    if circuit.terms.size > _MOST_TERMS_INLINE:
        outcomes = _outcomes(scores, rows.unpack(turn.down(), places[order]))
        found = circuit(jnp.stack(outcomes, 1).reshape(-1, turn.lanes))
    else:
        each = (
            _outcomes(score, rows.unpack(turn.down(), places[[n]])[0]) for n, score in zip(order, scores, strict=True)
        )
        found = _inline(circuit, [chance for outcomes in each for chance in outcomes])
    return sum((found[level] for level in np.flatnonzero(levels > 0)), jnp.zeros(turn.lanes))


def _outcomes(score: Array, down: Array) -> list[Array]:
    """The chances that a part counts, only works, or is down."""
    return [jnp.where(down, 0.0, score), jnp.where(down, 0.0, 1 - score), jnp.where(down, 1.0, 0.0)]


def _inline(circuit: Circuit, inputs: list[Array]) -> Any:
    """The circuit as one formula, which is ten times faster than its loop."""
    values: dict[int, Any] = {CERTAIN: 1.0} | dict(enumerate(inputs, FIRST_INPUT))
    for target, left, right in circuit.terms.swapaxes(1, 2).reshape(-1, 3).tolist():
        if left in values and right in values:
            product = values[left] * values[right]
            values[target] = values[target] + product if target in values else product
    return [values.get(register, 0.0) for register in circuit.outputs.tolist()]


def columns(turn: Turn) -> dict[str, Array]:
    tally = turn.stories.tally
    return {"mean.reliability_index": tally["index total"] / _STRETCHES, "final.reliability_index": tally["index"]}
