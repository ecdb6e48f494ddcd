"""Simulated measures and their standard errors as one JAX function, in memory that does not grow with the stories.

Each measure is a ratio of two means, of which the second is often 1.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxrel.model import measures
from jaxrel.model.inputs import Inputs
from jaxrel.model.system import System
from jaxrel.numerics.arrays import Flag, Values
from jaxrel.simulation import blocks, observables, regression, stepping, warm_up
from jaxrel.simulation.kernel import Kernel, kernel_of
from jaxrel.simulation.observables import Observable
from jaxrel.simulation.options import Options
from jaxrel.simulation.preparation import hours_measured, prepare
from jaxrel.simulation.primitives.tables import Span
from jaxrel.simulation.recorders import controls
from jaxrel.simulation.regression import Halves

ByMeasure = Float[Array, " measures"]


class Stories(NamedTuple):
    """What a block of stories gives. In the long run, the mean number of parts that are down follows the measures."""

    terms: Float[Array, "measures 4 stories"]  # The numerator and the denominator, then the drifts of the two.
    controls: Float[Array, "controls stories"]
    failures: Float[Array, " stories"]
    scores: Float[Array, "stories scores"] | None
    finished: Flag


class Study(NamedTuple):
    """What is static: the measures of one group of `by_run`, and the stories in a block."""

    system: System
    names: tuple[str, ...]
    options: Options
    lanes: int

    @property
    def kernel(self) -> Kernel:
        return kernel_of(self.system, self.options)

    @property
    def takes_controls(self) -> np.ndarray:
        """Whether each row of `Stories.terms` does."""
        return controls.apply_to([*self.names, *[warm_up.PARTS_DOWN] * self.options.steady])

    def block(self, inputs: Inputs, span: Span | None, seed: ArrayLike, first: ArrayLike, stop: ArrayLike) -> Stories:
        hours = hours_measured(self.system, self.options, inputs, span)
        year = measures.hours_a_year(self.system, inputs.load)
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
        of_controls = jnp.array([columns[name] for name in controls.among(columns)]).reshape(-1, self.lanes)
        failures = columns.get("failures", zero)
        return Stories(jnp.array(terms), of_controls, failures, block.scores, is_possible & block.finished)


class Means(NamedTuple):
    values: ByMeasure
    stderr: ByMeasure
    span: Span | None
    finished: Flag
    settled: Flag


def ratio_weights(means: Float[Array, "measures 2"]) -> Float[Array, "measures 2"]:
    """Returns the derivatives of each ratio by its numerator and its denominator."""
    return jnp.stack([1 / means[:, 1], -means[:, 0] / means[:, 1] ** 2], 1)


class _Sums(NamedTuple):
    centre: Float[Array, "measures 4"]  # Moments are taken about one story, so that equal stories give exactly 0.
    sums: Float[Array, "measures 4"]
    products: Float[Array, "measures 4 4"]
    halves: Halves
    finished: Flag


def _sums(study: Study, inputs: Inputs, span: Span | None, seed: Array, stories: Array) -> _Sums:
    @jax.jit  # It keeps the trace, so that finding the shapes does not cost a second one.
    def of_block(index: Array, centre: Array, stop: Array) -> _Sums:
        block = study.block(inputs, span, seed, index * study.lanes, stop)
        counts = index * study.lanes + jnp.arange(study.lanes) < stories
        centre = jnp.where(index == 0, block.terms[..., 0], centre)
        terms = jnp.where(counts, block.terms - centre[..., None], 0.0)
        failures, of_controls = (jnp.where(counts, each, 0.0) for each in (block.failures, block.controls))
        halves = Halves.of(1.0 * counts, failures, of_controls, terms.reshape(-1, study.lanes))
        return _Sums(centre, terms.sum(-1), terms @ terms.mT, halves, block.finished)

    def add(index: Array, so_far: _Sums) -> _Sums:
        new = of_block(index, so_far.centre, jnp.where(so_far.finished, stories, 0))
        sums, products, halves = jax.tree.map(jnp.add, so_far[1:-1], new[1:-1])
        return _Sums(new.centre, sums, products, halves, so_far.finished & new.finished)

    like = jax.eval_shape(of_block, stories, jnp.zeros((len(study.takes_controls), 4)), stories)
    blank = jax.tree.map(jnp.zeros_like, like)._replace(finished=jnp.array(True))
    return lax.fori_loop(jnp.zeros_like(stories), -(-stories // study.lanes), add, blank)


def by_measure(products: Float[Values, "*batch values values"], size: int) -> Float[Array, "*batch measures size size"]:
    """Returns the products among each measure's own values, which lie side by side."""
    count = products.shape[-1] // size
    return jnp.einsum("...mimj->...mij", products.reshape(*products.shape[:-2], count, size, count, size))


def _means(study: Study, inputs: Inputs, span: Span | None, seed: Array, stories: Array) -> Means:
    def covariance_of(sums: Array, products: Array) -> Array:
        return (products - sums[:, None] * sums[..., None] / stories) / stories / (stories - 1)

    centre, sums, products, halves, finished = _sums(study, inputs, span, seed, stories)
    covariances = [covariance_of(sums, products)] * 2
    if study.options.controls:
        of_controls = regression.weights(halves.about_means(), jnp) * study.takes_controls.repeat(4)
        sums -= jnp.einsum("hc,hcv->v", halves.controls, of_controls).reshape(-1, 4)
        covariances[0] = covariance_of(sums, products - by_measure(regression.explained(halves, of_controls), 4))
    means = centre + sums / stories
    values, weights = means[:, 0] / means[:, 1], ratio_weights(means)

    def stderr_of(terms: slice) -> Array:
        own, plain = (jnp.einsum("mi,mij,mj->m", weights, each[:, terms, terms], weights) for each in covariances)
        return jnp.sqrt(jnp.maximum(regression.at_least(own, plain, jnp), 0.0))

    stderr, drift_stderr = stderr_of(slice(2)), stderr_of(slice(2, 4))
    drift = (weights * means[:, 2:]).sum(1)
    drifts = warm_up.drifts(drift, drift_stderr, values, stderr, 4)
    return Means(values[: len(study.names)], stderr[: len(study.names)], span, finished, ~jnp.any(drifts))


def means(study: Study, inputs: Inputs, seed: Array, stories: Array) -> Means:
    """Returns the measures. The long run is simulated again with twice the warm-up for as long as the stories drift."""
    if not study.options.steady:
        return _means(study, inputs, None, seed, stories)
    span, zero = warm_up.first_span(study.system, inputs), jnp.zeros(len(study.names))

    def again(before: tuple[Array, Means]) -> tuple[Array, Means]:
        return before[0] + 1, _means(study, inputs, span.doubled(before[0]), seed, stories)

    def goes_on(before: tuple[Array, Means]) -> Flag:
        return (before[0] <= warm_up.MOST_DOUBLINGS) & before[1].finished & ~before[1].settled

    return lax.while_loop(goes_on, again, (jnp.array(0), Means(zero, zero, span, jnp.array(True), jnp.array(False))))[1]
