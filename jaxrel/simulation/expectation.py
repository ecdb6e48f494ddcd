"""Simulated measures and their standard errors as one JAX function, in memory that does not grow with the stories.

Each measure is a ratio of two means, of which the second is often 1.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxrel.model import measures
from jaxrel.model.inputs import Inputs
from jaxrel.model.system import System
from jaxrel.numerics.arrays import Flag
from jaxrel.simulation import blocks, observables, stepping, warm_up
from jaxrel.simulation.kernel import Kernel, kernel_of
from jaxrel.simulation.observables import Observable
from jaxrel.simulation.options import Options
from jaxrel.simulation.preparation import hours_measured, prepare
from jaxrel.simulation.primitives.tables import Span

ByMeasure = Float[Array, " measures"]


class Study(NamedTuple):
    """What is static: the measures of one group of `by_run`, and the stories in a block."""

    system: System
    names: tuple[str, ...]
    options: Options
    lanes: int

    @property
    def kernel(self) -> Kernel:
        return kernel_of(self.system, self.options)

    def block(
        self, inputs: Inputs, span: Span | None, seed: ArrayLike, first: ArrayLike, stop: ArrayLike
    ) -> tuple[Float[Array, "measures 4 stories"], Flag]:
        """Each story's numerator and denominator, then the drifts of the two; and whether all stories ended.

        In the long run, the mean number of parts that are down follows the measures.
        """
        hours, year = (
            hours_measured(self.system, self.options, inputs, span),
            measures.hours_a_year(self.system, inputs.load),
        )
        tables, events = prepare(self.system, inputs, hours, span)
        is_possible = ~jnp.isnan(events) & (self.options.until_failure | (events <= stepping.MAX_STEPS / 2))
        is_possible &= True if span is None else warm_up.is_resolved(self.system, tables)
        block = blocks.simulate(self.kernel, self.lanes, tables, seed, first, jnp.where(is_possible, stop, first))
        columns, zero, terms = block.columns, jnp.zeros(self.lanes), []
        wanted = observables.by_name(self.system, self.names, hours, year).values()  # type: ignore[arg-type]
        for column, scale, per in [*wanted, *[Observable(warm_up.PARTS_DOWN)] * self.options.steady]:
            drifts = (columns.get(blocks.drift_of(each or ""), zero) for each in (column, per))
            terms.append(
                [scale * columns[column], columns[per] if per else zero + 1, scale * next(drifts), next(drifts)]
            )
        return jnp.array(terms), is_possible & block.finished


class Means(NamedTuple):
    values: ByMeasure
    stderr: ByMeasure
    span: Span | None
    finished: Flag
    settled: Flag


def ratio_weights(means: Float[Array, "measures 2"]) -> Float[Array, "measures 2"]:
    """The derivatives of each ratio by its numerator and its denominator."""
    return jnp.stack([1 / means[:, 1], -means[:, 0] / means[:, 1] ** 2], 1)


def _means(study: Study, inputs: Inputs, span: Span | None, seed: Array, stories: Array) -> Means:
    def add(index: Array, so_far: tuple[Array, Array, Array, Flag]) -> tuple[Array, Array, Array, Flag]:
        centre, sums, products, finished = so_far
        terms, ended = study.block(inputs, span, seed, index * study.lanes, jnp.where(finished, stories, 0))
        # Moments are taken about one story, so that equal stories give exactly 0.
        centre = jnp.where(index == 0, terms[..., 0], centre)
        terms = jnp.where(index * study.lanes + jnp.arange(study.lanes) < stories, terms - centre[..., None], 0.0)
        return centre, sums + terms.sum(-1), products + terms @ terms.mT, finished & ended

    zero = jnp.zeros((len(study.names) + study.options.steady, 4))
    blank = zero, zero, jnp.zeros((*zero.shape, 4)), jnp.array(True)
    centre, sums, products, finished = lax.fori_loop(0, -(-stories // study.lanes), add, blank)
    means = centre + sums / stories
    covariance = (products - sums[:, None] * sums[..., None] / stories) / stories / (stories - 1)
    values, weights = means[:, 0] / means[:, 1], ratio_weights(means)
    variances = (
        jnp.einsum("mi,mij,mj->m", weights, each, weights) for each in (covariance[:, :2, :2], covariance[:, 2:, 2:])
    )
    stderr, drift_stderr = (jnp.sqrt(jnp.maximum(variance, 0.0)) for variance in variances)
    drift = (weights * means[:, 2:]).sum(1)
    drifts = warm_up.drifts(drift, drift_stderr, values, stderr, 4)
    return Means(values[: len(study.names)], stderr[: len(study.names)], span, finished, ~jnp.any(drifts))


def means(study: Study, inputs: Inputs, seed: Array, stories: Array) -> Means:
    """The long run is simulated again with twice the warm-up for as long as the stories drift."""
    if not study.options.steady:
        return _means(study, inputs, None, seed, stories)
    span, zero = warm_up.first_span(study.system, inputs), jnp.zeros(len(study.names))

    def again(before: tuple[Array, Means]) -> tuple[Array, Means]:
        return before[0] + 1, _means(study, inputs, span.doubled(before[0]), seed, stories)

    def goes_on(before: tuple[Array, Means]) -> Flag:
        return (before[0] <= warm_up.MOST_DOUBLINGS) & before[1].finished & ~before[1].settled

    return lax.while_loop(goes_on, again, (jnp.array(0), Means(zero, zero, span, jnp.array(True), jnp.array(False))))[1]
