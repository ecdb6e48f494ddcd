"""The simulation as a JAX function: its measures are arrays, whose derivatives are those of the expectation."""

import functools
from collections.abc import Callable
from typing import NoReturn, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import sequential_vmap
from jax.flatten_util import ravel_pytree

from jaxrel.engines import select
from jaxrel.engines.solution import Errors, Solution
from jaxrel.errors import ModelError, Unavailable
from jaxrel.model import measures, tracing
from jaxrel.model.model import Model
from jaxrel.model.schema.grammar import is_traced
from jaxrel.numerics import compiling
from jaxrel.results import Measures
from jaxrel.runtime import default_devices
from jaxrel.simulation import expectation, observables, preparation, warm_up
from jaxrel.simulation.derivatives import differences, steps
from jaxrel.simulation.derivatives.steps import Point, Variable
from jaxrel.simulation.driver import chunks, paired, runner
from jaxrel.simulation.expectation import Means, Study
from jaxrel.simulation.options import Options

Output = TypeVar("Output")


@functools.lru_cache(maxsize=32)
def _compiled(function: Callable[..., Output], static: tuple[object, ...], is_outermost: bool) -> Callable[..., Output]:
    """A batch of models runs one after another, since each fills the device with its own stories."""
    options = compiling.for_stories() if is_outermost and jax.default_backend() == "cpu" else None
    return jax.jit(sequential_vmap(functools.partial(function, *static)), compiler_options=options)


def _call(function: Callable[..., Output], static: Callable[[bool], tuple[object, ...]], *arguments: object) -> Output:
    """`static` gives the first arguments, for an accelerator or not."""
    # Inside another `jit`, even this sum is traced. XLA then takes no options, and the platform is not yet known.
    if not is_traced((arguments, jnp.add(0, 0))):
        return _compiled(function, static(chunks.is_wide(default_devices())), True)(*arguments)
    on_cpu, otherwise = (_compiled(function, static(is_wide), False) for is_wide in (False, True))
    return lax.platform_dependent(*arguments, cpu=on_cpu, default=otherwise)


@jax.custom_jvp
def _last_derivative(jacobian: Array, values: Array) -> Array:
    return jacobian


@_last_derivative.defjvp
def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> NoReturn:
    raise Unavailable(
        "a simulated measure has no second derivative. Use method='exact', or take differences of the first"
    )


def _variables(model: Model) -> tuple[tuple[Variable, ...], Array, Point]:
    """The traced parameters and the traced numbers that Python laws close over; their values; and the point."""
    indices = tracing.indices(model.values)
    chosen, units = np.array(indices, int), [model.form.parameters[index].unit for index in indices]
    scales, shifts = np.array([(unit.scale, unit.shift) for unit in units]).reshape(-1, 2).T
    laws, closed_over = None, list[Array]()
    if model.form.functions:
        laws, closed_over = jax.closure_convert(
            lambda values: model.with_values(values).inputs().functions, model.values
        )
    others, unravel = ravel_pytree(closed_over)
    values = jnp.concatenate([jnp.asarray(model.values)[chosen] * scales + shifts, others.astype(float)])
    fixed, fixed_others = lax.stop_gradient((jnp.asarray(model.values), others))

    def moved_laws(change: Array) -> dict[int, Array]:
        assert laws is not None
        own, rest = jnp.split(change, [len(chosen)])
        return laws(
            fixed.at[chosen].add(own / scales, unique_indices=True),
            *unravel((fixed_others + rest).astype(others.dtype)),
        )

    point = steps.point_of(model.with_values(fixed), indices, lax.stop_gradient(values), moved_laws)
    return steps.variables_of(model, indices) + (Variable(),) * len(others), values, lax.stop_gradient(point)


@jax.tree_util.register_pytree_node_class
class SimulatedSolution(Measures):
    """A model's measures as JAX arrays, simulated when they are read; with the method 'auto', unless they are exact.

    A measure that the stories cannot give raises an error, or is NaN under a transformation.
    """

    def __init__(self, model: Model, seed: int | Array, method: str, stories: int) -> None:
        self.model, self.seed, self.method, self.stories = model, seed, method, stories
        self._means: dict[Study, Means] = {}
        self._jacobians: dict[Study, Array] = {}

    def tree_flatten(self) -> tuple[tuple[Model, int | Array], tuple[str, int]]:
        return (self.model, self.seed), (self.method, self.stories)

    @classmethod
    def tree_unflatten(cls, static: tuple[str, int], leaves: tuple[Model, Array]) -> "SimulatedSolution":
        return cls(*leaves, *static)

    @property
    def stderr(self) -> Errors:
        return Errors(lambda name: self._estimate(name)[1])

    def __getitem__(self, name: str) -> Array:
        return self._estimate(name)[0]

    def _estimate(self, name: str) -> tuple[Array, Array]:
        (name,) = measures.checked(name)
        if self.model.values.ndim > 1:
            axes = 0, 0 if np.ndim(self.seed) else None
            return jax.vmap(
                lambda model, seed: type(self)(model, seed, self.method, self.stories)._estimate(name), axes
            )(self.model, self.seed)
        answers, reasons = select.answers(
            self.method, lambda: (Solution(self.model)[name], jnp.zeros(())), lambda: self._simulated(name)
        )
        if not answers:
            raise Unavailable(f"there is no simulated '{name}': {reasons[-1]}", file=self.model.form.origin.file)
        return answers[0]

    def _study(self, name: str, is_paired: bool, is_wide: bool = False) -> Study:
        """Of all measures that the same stories give."""
        options = Options().giving([name], self.model.system)
        alike = [each for each in measures.NAMES if Options().giving([each], self.model.system) == options]
        names = [each for each in alike if not observables.why_unsupported(self.model, each)]
        study = paired.study_of(self.model, names, default_devices(), is_paired, is_wide)
        return study._replace(lanes=chunks.lanes_for(self.stories, study.lanes)) if is_wide else study

    def _run(self, name: str, point: Point, seed: Array) -> Means:
        def static(is_wide: bool) -> tuple[Study]:
            return (self._study(name, False, is_wide),)

        (study,), stories = static(False), np.int64(self.stories)
        means = self._means.get(study) or _call(expectation.means, static, point.inputs, seed, stories)
        if not is_traced(means):  # A tracer must not outlive its transformation.
            self._means[study] = means
            if not (means.finished and means.settled):
                raise Unavailable(warm_up.NO_LONG_RUN if means.finished else runner.ENDLESS)
            if study.options.until_failure and not np.isfinite(means.values).all():
                raise Unavailable(runner.NEVER_FAILED)
        return means

    def _jacobian(self, name: str, variables: tuple[Variable, ...], point: Point, means: Means, seed: Array) -> Array:
        def static(is_wide: bool) -> tuple[Study, tuple[Variable, ...], int]:
            study = self._study(name, True, is_wide)
            lanes = differences.lanes_for(self.stories, max(differences.orders(study, variables)), study.lanes)
            return study._replace(lanes=lanes), variables, self.stories

        if (jacobian := self._jacobians.get(study := static(False)[0])) is None:
            jacobian = _call(differences.jacobian, static, point, means.span, seed)
        if not is_traced(jacobian):
            self._jacobians[study] = jacobian
        return jacobian

    def _simulated(self, name: str) -> tuple[Array, Array]:
        system = warm_up.system_for(self.model.system, Options().giving([name], self.model.system))
        if reason := observables.why_unsupported(self.model, name) or preparation.why_unsupported(system):
            raise Unavailable(reason)
        study, (variables, values, point) = self._study(name, is_paired=False), _variables(self.model)
        row = study.names.index(name)

        @jax.custom_jvp
        def estimate(values: Array, point: Point, seed: Array) -> tuple[Array, Means]:
            means = self._run(name, point, seed)
            is_sound = means.finished & means.settled & jnp.isfinite(means.values[row])
            return jnp.where(is_sound, jnp.stack([means.values[row], means.stderr[row]]), jnp.nan), means

        @estimate.defjvp
        def _(
            primals: tuple[Array, Point, Array], tangents: tuple[Array, Point, Array]
        ) -> tuple[tuple[Array, Means], tuple[Array, Means]]:
            (values, point, seed), (figures, means) = primals, estimate(*primals)
            fixed, change = lax.stop_gradient(means), jnp.zeros(())
            if variables:
                gradient = self._jacobian(name, variables, point, fixed, seed)[row]
                # Stories that all came out alike, as when none saw a failure, show no derivative.
                is_unseen = (fixed.stderr[row] == 0) & ~gradient.any() & ("cost" not in name and "derated" not in name)
                gradient = jnp.where(is_unseen | jnp.isnan(figures[0]), jnp.nan, gradient)
                change = _last_derivative(gradient, values) @ tangents[0]
            return (figures, means), (jnp.stack([change, jnp.zeros(())]), jax.tree.map(_no_tangent, means))

        figures, _means = estimate(values, point, jnp.asarray(self.seed, jnp.int64))
        if not is_traced(figures) and np.isnan(figures[0]):
            raise Unavailable("no story saw a failure")
        return figures[0], lax.stop_gradient(figures[1])


def _no_tangent(leaf: Array) -> Array | np.ndarray:
    return jnp.zeros_like(leaf) if jnp.issubdtype(leaf.dtype, jnp.floating) else np.zeros(leaf.shape, jax.dtypes.float0)


def check_seed(seed: int | Array) -> None:
    if is_traced(seed) and (np.ndim(seed) or not jnp.issubdtype(jnp.result_type(seed), jnp.integer)):
        raise ModelError("'seed' must be one whole number, and not a JAX key. Use jax.vmap for many")
