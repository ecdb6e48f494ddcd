"""The reliability index. It falls between events, so each story halts at observation times to be scored.

Those at the points of the curve give the curve. The mean comes from others, one at random in each of some equal strata
of the mission: the curve's points would bias it, as where each of them falls on a visit.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrel.exact.bdd.circuit import CERTAIN, FIRST_INPUT, Circuit
from jaxrel.exact.measures import reliability_index
from jaxrel.model.inputs import families
from jaxrel.simulation.features.parts import Parts
from jaxrel.simulation.primitives import random, rows
from jaxrel.simulation.primitives.clocks import UNSET
from jaxrel.simulation.primitives.layout import Layout, barrier
from jaxrel.simulation.primitives.rows import Amount, Index, Mask, Ticks, nearest
from jaxrel.simulation.primitives.step import Step
from jaxrel.simulation.recorders.base import Results
from jaxrel.simulation.recorders.curves import Changes, add_changes, in_shares, no_changes, summed

_STRATA = 32
_MOST_TERMS_INLINE = 3 * 1000


class IndexRecord(NamedTuple):
    points: Index  # Observed so far,
    strata: Index  # as are these.
    latest: Amount  # At a point.
    total: Amount  # Over the strata.
    curve: Changes


class ReliabilityIndex:
    def __init__(self, parts: Parts, points: int, layout: Layout) -> None:
        self.layout = layout
        self.parts, self.system, self.points = parts, parts.system, max(points, 1)
        self.observations = _STRATA + self.points  # Of one story.

    def start(self, step: Step) -> IndexRecord:
        points, strata = jnp.where(step.live, 0, self.points), jnp.where(step.live, 0, _STRATA)
        zero = jnp.zeros(step.lanes)
        return IndexRecord(points, strata, zero, zero, no_changes(self.points, 2, step.lanes, self.layout))

    def _next_times(self, step: Step, record: IndexRecord) -> tuple[Ticks, Ticks]:
        """Returns the times of the next observations for the curve and for the mean."""
        point, stratum, end = record.points, record.strata, step.clocks.end
        at_point = jnp.where(point < self.points - 1, nearest(point * (end / max(self.points - 1, 1))), end)
        share = (stratum + random.uniform(random.word(step.draw.key, -2 - stratum))) / _STRATA
        at_random = jnp.minimum(nearest(share * end), end - 1)
        return jnp.where(point < self.points, at_point, UNSET), jnp.where(stratum < _STRATA, at_random, UNSET)

    def halt(self, step: Step, record: IndexRecord) -> Ticks:
        return jnp.minimum(jnp.minimum(*self._next_times(step, record)), step.clocks.end)

    def observe(self, step: Step, record: IndexRecord, halt: Ticks) -> IndexRecord:
        """Scores the stories that have no event left before their halt."""
        # That costs as much as several steps, however few stories it scores.
        is_worthwhile = (~step.live).sum() >= 0.4 * step.lanes
        at_point, in_stratum = (~step.live & is_worthwhile & (time == halt) for time in self._next_times(step, record))
        score = lax.cond(is_worthwhile, lambda: self._score(step._replace(now=halt)), lambda: jnp.zeros(step.lanes))
        latest, total = jnp.where(at_point, score, record.latest), record.total + jnp.where(in_stratum, score, 0.0)
        point = jnp.minimum(record.points, self.points - 1)
        curve = add_changes(record.curve, point, in_shares(record.latest), in_shares(latest))
        return IndexRecord(record.points + at_point, record.strata + in_stratum, latest, total, curve)

    def _score(self, step: Step) -> Amount:
        parts, ages, down = (
            np.array(reliability_index.scored_parts(self.system)),
            self.parts.ages(step),
            self.parts.down(),
        )
        order, survivals = [], []
        for alike, life in families([self.system.parts[part].life for part in parts], step.tables.numbers):
            survivals.append(jax.tree.map(lambda field: field[:, None], life).survival(barrier(ages[parts[alike]])))
            order += alike.tolist()
        scores = barrier(jnp.concatenate(survivals))
        levels, circuit = reliability_index.joined(self.system, tuple(np.argsort(order).tolist()))
        if circuit.terms.size > _MOST_TERMS_INLINE:
            inputs = jnp.stack(_outcomes(scores, rows.unpack(down, parts[order])), 1)
            by_level = list(circuit(inputs.reshape(-1, step.lanes)))
        else:
            each = (_outcomes(score, rows.unpack(down, parts[[n]])[0]) for n, score in zip(order, scores, strict=True))
            by_level = _inline(circuit, [probability for outcomes in each for probability in outcomes])
        return sum((by_level[level] for level in np.flatnonzero(levels > 0)), jnp.zeros(step.lanes))

    def results(self, record: IndexRecord) -> Results:
        columns = {"mean.reliability_index": record.total / _STRATA, "final.reliability_index": record.latest}
        return Results(columns, curves=dict(zip(("index", "index squared"), summed(record.curve), strict=True)))


def _outcomes(score: Amount, is_down: Mask) -> list[Amount]:
    """Returns the probabilities that a part counts, only works, or is down."""
    return [jnp.where(is_down, 0.0, score), jnp.where(is_down, 0.0, 1 - score), jnp.where(is_down, 1.0, 0.0)]


def _inline(circuit: Circuit, inputs: list[Amount]) -> list[Amount]:
    """Evaluates the circuit as one formula, which is ten times faster than its loop."""
    values = {CERTAIN: jnp.ones(())} | dict(enumerate(inputs, FIRST_INPUT))
    for target, left, right in circuit.terms.swapaxes(1, 2).reshape(-1, 3).tolist():
        if left in values and right in values:
            product = values[left] * values[right]
            values[target] = values[target] + product if target in values else product
    return [values.get(register, jnp.zeros(())) for register in circuit.outputs.tolist()]
