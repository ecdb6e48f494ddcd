"""The simulation as a JAX function: its measures are arrays, whose derivatives are those of the expectation."""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple, NoReturn, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import sequential_vmap
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree

from jaxrel.engines import rare_events, select
from jaxrel.engines.solution import Derivative, Errors, Solution, described, paths_for
from jaxrel.errors import ModelError, Unavailable
from jaxrel.model import measures, tracing
from jaxrel.model.inputs import Inputs
from jaxrel.model.model import Model
from jaxrel.model.schema.grammar import is_traced
from jaxrel.model.stress.factors import stress_factors
from jaxrel.model.supply import Supply
from jaxrel.model.system import System
from jaxrel.numerics import compiling
from jaxrel.results import Measures
from jaxrel.runtime import default_devices
from jaxrel.simulation import expectation, observables, preparation, warm_up
from jaxrel.simulation.derivatives import closures, differences, estimators, likelihood_ratio, steps
from jaxrel.simulation.derivatives.closures import Factors, LawFactors
from jaxrel.simulation.derivatives.steps import Point, Variable
from jaxrel.simulation.driver import chunks, paired, runner
from jaxrel.simulation.expectation import Means, Study
from jaxrel.simulation.options import Options
from jaxrel.simulation.primitives import layout
from jaxrel.simulation.recorders import controls

Output = TypeVar("Output")
Laws = Callable[[Sequence[Array], Array], LawFactors]  # From what they close over, and the model's values.
_Static = Callable[[bool], tuple[object, ...]]  # Gives the static arguments, for an accelerator or not.
_Estimated = tuple[Array, Means]  # One measure, and all that the same stories give.


class _Arguments(NamedTuple):
    """A simulated measure is differentiated by the first two of these, and refuses to be by the third."""

    values: Array  # Of the traced parameters, in base units.
    closed_over: list[Array]  # By the stress laws: the environment's traced series, and what Python laws hold.
    supply: dict[str, object]  # The series of demand and output.
    parameters: Array
    point: Point
    seed: Array


@functools.lru_cache(maxsize=32)
def _compiled(function: Callable[..., Output], static: tuple[object, ...], is_outermost: bool) -> Callable[..., Output]:
    """Returns the compiled function. It runs a batch of models in turn, since each fills the device with stories."""
    options = compiling.for_stories() if is_outermost and jax.default_backend() == "cpu" else None

    def traced(*arguments: object) -> Output:
        with layout.with_compiler_options(is_outermost):
            return function(*static, *arguments)

    return jax.jit(sequential_vmap(traced), compiler_options=options)


def _call(function: Callable[..., Output], static: _Static, *arguments: object) -> Output:
    """Calls the function, compiled for the device that it will run on."""
    # Inside another `jit`, even this sum is traced. XLA then takes no options, and the platform is not yet known.
    if not is_traced((arguments, jnp.add(0, 0))):
        return _compiled(function, static(chunks.is_wide(default_devices())), True)(*arguments)
    on_cpu, otherwise = (_compiled(function, static(is_wide), False) for is_wide in (False, True))
    return lax.platform_dependent(*arguments, cpu=on_cpu, default=otherwise)


@jax.custom_jvp
def _last_derivative(jacobian: Array, arguments: object) -> Array:
    return jacobian


@_last_derivative.defjvp
def _(primals: tuple[Array, object], tangents: tuple[Array, object]) -> NoReturn:
    raise Unavailable(
        "a simulated measure has no second derivative. Use method='exact', or take differences of the first"
    )


def _laws_of(model: Model) -> tuple[Laws, list[Array]]:
    """Returns the factors of its stress laws as a pure function, and all that they close over."""
    weather = {samples.traced_at for samples in model.form.weather.values()} & model.series.keys()
    if not (model.form.functions or weather):
        return lambda closed_over, values: LawFactors({}, {}), []
    # No law reads a series of demand or output, so those must not count as closed over.
    model = eqx.tree_at(lambda model: model.series, model, {path: model.series[path] for path in weather})

    def factors(values: Array) -> LawFactors:
        inputs = model.with_values(values).inputs()
        return LawFactors(inputs.functions, _named_factors(model.form.system, inputs) if weather else {})

    traced, shapes = jax.make_jaxpr(factors, return_shape=True)(model.values)
    program, structure = traced.jaxpr, jax.tree.structure(shapes)

    def laws(closed_over: Sequence[Array], values: Array) -> LawFactors:
        return jax.tree.unflatten(structure, jax.core.eval_jaxpr(program, closed_over, values))

    return laws, list(traced.consts)


def _named_factors(system: System, inputs: Inputs) -> Factors:
    """Returns the factors of the named laws, for the stresses that read a series."""
    factors = stress_factors(system, inputs._replace(functions={}))
    return {
        index: factors[index] if stress.is_varying else factors[index, :1]
        for index, stress in enumerate(system.stresses)
        if stress.laws and any(each.series is not None for each in stress.environment)
    }


def _variables(
    model: Model, indices: Sequence[int], laws: Callable[[Array], LawFactors]
) -> tuple[tuple[Variable, ...], Array, Point]:
    """Returns these parameters, their values, and the point. Its numbers are NaN if some are out of range."""
    chosen, units = np.array(indices, int), [model.form.parameters[index].unit for index in indices]
    scales, shifts = np.array([(unit.scale, unit.shift) for unit in units]).reshape(-1, 2).T
    values = jnp.asarray(model.values)[chosen] * scales + shifts
    fixed = lax.stop_gradient(jnp.asarray(model.values))

    def moved_laws(change: Array) -> Factors:
        return laws(fixed.at[chosen].add(change / scales, unique_indices=True)).python

    numbers = jnp.where(model.is_valid(), 1.0, jnp.nan) * model.inputs().numbers
    point = steps.point_of(model.with_values(fixed), indices, lax.stop_gradient(values), moved_laws)
    point = point._replace(inputs=point.inputs._replace(numbers=numbers))
    return steps.variables_of(model, indices), values, lax.stop_gradient(point)


def _is_valid(point: Point) -> Array:
    return ~jnp.isnan(point.inputs.numbers[0])


def _is_sound(point: Point, means: Means, row: int) -> Array:
    return _is_valid(point) & means.finished & means.settled & jnp.isfinite(means.values[row])


def _moving(
    laws: Laws, closed_over: Sequence[Array], changes: Sequence[Array | SymbolicZero], values: Array
) -> tuple[Callable[[Array], LawFactors], Array, Array]:
    """Returns the laws as a function of one vector, which holds all that is differentiated; that vector; its change."""
    places = [place for place, change in enumerate(changes) if not isinstance(change, SymbolicZero)]
    numbers, unravel = ravel_pytree({place: closed_over[place] for place in places})

    def of_numbers(given: Array) -> LawFactors:
        moved = unravel(given.astype(numbers.dtype))
        return laws([moved.get(place, each) for place, each in enumerate(closed_over)], values)

    return of_numbers, numbers.astype(float), ravel_pytree([changes[place] for place in places])[0].astype(float)


def _is_zero(tangents: object) -> bool:
    return all(isinstance(each, SymbolicZero) for each in jax.tree.leaves(tangents))


def _traced_supply(model: Model) -> dict[str, object]:
    """Returns the series of demand and of output by their keys, if they may follow a traced series."""
    if not model.series:
        return {}
    supply = Supply.of(model.form.system, model.inputs())
    return {"output": supply.outputs, "demand": supply.demand}


def _refuse_supply(tangents: dict[str, object]) -> None:
    for key in ("output", "demand"):  # A demand may follow the output.
        if not _is_zero(tangents.get(key)):
            raise Unavailable(
                f"a simulated measure has no derivative by a series that the '{key}' follows. "
                "Use method='exact', or take differences with one seed"
            )


@jax.tree_util.register_pytree_node_class
class SimulatedSolution(Measures):
    """A model's measures as JAX arrays, simulated when they are read; with the method 'auto', unless they are exact.

    A measure that the stories cannot give raises an error, or is NaN under a transformation.
    """

    def __init__(self, model: Model, seed: int | Array, method: str, stories: int, control_variates: bool) -> None:
        self.model, self.seed = model, seed
        self.method, self.stories, self.control_variates = method, stories, control_variates
        self._means: dict[Study, Means] = {}
        self._jacobians: dict[tuple[object, ...], Array] = {}

    def tree_flatten(self) -> tuple[tuple[Model, int | Array], tuple[str, int, bool]]:
        return (self.model, self.seed), (self.method, self.stories, self.control_variates)

    @classmethod
    def tree_unflatten(cls, static: tuple[str, int, bool], leaves: tuple[Model, Array]) -> "SimulatedSolution":
        model, seed = leaves
        return cls(model, seed, *static)

    def __repr__(self) -> str:
        how = f"from {self.stories:,} stories"
        return described(self.model, f"exact or else {how}" if self.method == "auto" else how)

    @property
    def stderr(self) -> Errors:
        return Errors(lambda name: self._estimate(name)[1])

    def __getitem__(self, name: str) -> Array:
        return self._estimate(name)[0]

    def _estimate(self, name: str) -> tuple[Array, Array]:
        (name,) = measures.checked(name)
        if self.model.values.ndim > 1:
            axes = 0, 0 if np.ndim(self.seed) else None
            leaves, static = self.tree_flatten()
            return jax.vmap(lambda model, seed: type(self)(model, seed, *static)._estimate(name), axes)(*leaves)
        answers, reasons = select.answers(
            self.method, lambda: (Solution(self.model)[name], jnp.zeros(())), lambda: self._simulated(name)
        )
        if not answers:
            raise Unavailable(f"there is no simulated '{name}': {reasons[-1]}", file=self.model.form.origin.file)
        return answers[0]

    def _study(self, name: str, options: Options) -> Study:
        """Returns the study of all measures that the same stories give."""
        system = self.model.system
        alike = [each for each in measures.NAMES if options.giving([each], system) == options.giving([name], system)]
        takes_controls = self.control_variates and controls.pay(system, self.stories) and not options.scores
        names = [each for each in alike if not observables.why_unsupported(self.model, each)]
        study = paired.study_of(self.model, names, default_devices(), options._replace(controls=takes_controls))
        return study._replace(lanes=chunks.lanes_for(self.stories, study.lanes)) if options.is_wide else study

    def _run(self, name: str, point: Point, seed: Array) -> Means:
        def static(is_wide: bool) -> tuple[Study]:
            return (self._study(name, Options(is_wide=is_wide)),)

        (study,), stories = static(False), np.int64(self.stories)
        means = self._means.get(study) or _call(expectation.means, static, point.inputs, seed, stories)
        if not is_traced(means) and _is_valid(point):  # A tracer must not outlive its transformation.
            self._means[study] = means
            if not (means.finished and means.settled):
                raise Unavailable(warm_up.NO_LONG_RUN if means.finished else runner.why_unfinished(study.system))
            if study.options.until_failure and not np.isfinite(means.values).all():
                raise Unavailable(runner.NEVER_FAILED)
        return means

    def _by_paired_runs(
        self, name: str, variables: tuple[Variable, ...], point: Point, means: Means, seed: Array
    ) -> Array:
        def static(is_wide: bool) -> tuple[Study, tuple[Variable, ...], int]:
            study = self._study(name, Options(paired=True, is_wide=is_wide))
            lanes = differences.lanes_for(self.stories, max(differences.orders(study, variables)), study.lanes)
            return study._replace(lanes=lanes), variables, self.stories

        return self._remembered(differences.jacobian, static, point, means.span, seed)

    def _by_likelihood_ratio(
        self, name: str, variables: tuple[Variable, ...], point: Point, means: Means, seed: Array
    ) -> Array:
        def static(is_wide: bool) -> tuple[Study, tuple[Variable, ...], int]:
            return self._study(name, Options(scores=True, is_wide=is_wide)), variables, self.stories

        return self._remembered(likelihood_ratio.derivatives, static, point, means, seed)

    def _remembered(self, function: Callable[..., tuple[Array, Array]], static: _Static, *arguments: object) -> Array:
        """Returns the derivatives of all of a study's measures, stacked on their standard errors."""
        if (found := self._jacobians.get(key := static(False))) is None:
            found = jnp.stack(_call(function, static, *arguments))
        if not is_traced(found):
            self._jacobians[key] = found
        return found

    def _derivatives(
        self, name: str, variables: tuple[Variable, ...], point: Point, means: Means, seed: Array
    ) -> Array:
        """Returns the derivatives, stacked on their standard errors, by the estimators of `sensitivity`."""
        study, given = self._study(name, Options()), (name, variables, point, means, seed)
        by_use = estimators.by_use(self.model, study.system, name, [each.ref for each in variables])
        is_scored = np.array(by_use) == estimators.LIKELIHOOD_RATIO
        is_paired = np.array(by_use) == estimators.PAIRED_RUNS
        found = jnp.zeros((2, len(study.names), len(variables)))
        if is_scored.any():
            found = jnp.where(is_scored, self._by_likelihood_ratio(*given), found)
        needs_pairs = is_paired | (is_scored & ~estimators.can_be_scored(study.system, variables, point))
        if is_paired.any() or (not is_traced(needs_pairs) and needs_pairs.any()):
            found = jnp.where(needs_pairs, self._by_paired_runs(*given), found)
        elif is_traced(needs_pairs) and is_scored.any():
            by_pairs = lax.cond(needs_pairs.any(), lambda: self._by_paired_runs(*given), lambda: found)
            found = jnp.where(needs_pairs, by_pairs, found)
        row = study.names.index(name)
        # Stories that all came out alike, as when none saw a failure, show no derivative.
        is_unseen = (means.stderr[row] == 0) & ~found[0, row].any() & rare_events.may_be_rare(name, study.system)
        return jnp.where(is_unseen | ~_is_sound(point, means, row), jnp.nan, found[:, row])

    def gradient(self, measure: str, wrt: str | Iterable[str]) -> dict[str, Derivative]:
        """Returns the derivatives that `jax.grad` gives by these paths, each with its standard error."""
        (name,), paths = measures.checked(measure), paths_for(self.model, wrt)
        answers, reasons = select.answers(
            self.method, lambda: Solution(self.model).gradient(name, paths), lambda: self._gradient(name, paths)
        )
        if not answers:
            raise Unavailable(f"there is no simulated '{name}': {reasons[-1]}", file=self.model.form.origin.file)
        return answers[0]

    def _gradient(self, name: str, paths: Sequence[str]) -> dict[str, Derivative]:
        indices = sorted(self.model.form.indices[path] for path in paths)
        model = lax.stop_gradient(self.model).freeing(indices) if is_traced(self.model) else self.model.freeing(indices)
        freed = type(self)(model, self.seed, self.method, self.stories, self.control_variates)
        freed._check_supported(name)
        laws, closed_over = _laws_of(model)
        variables, _, point = _variables(model, indices, functools.partial(laws, closed_over))
        seed = jnp.asarray(self.seed, jnp.int64)
        found = freed._derivatives(name, variables, point, freed._run(name, point, seed), seed)
        found = _last_derivative(found, self.model) * np.array([model.form.parameters[n].unit.scale for n in indices])
        return {path: Derivative(*found[:, indices.index(model.form.indices[path])]) for path in paths}

    def _check_supported(self, name: str) -> None:
        system = warm_up.system_for(self.model.system, Options().giving([name], self.model.system))
        if reason := observables.why_unsupported(self.model, name) or preparation.why_unsupported(system):
            raise Unavailable(reason)

    def _simulated(self, name: str) -> tuple[Array, Array]:
        self._check_supported(name)
        study = self._study(name, Options())
        laws, closed_over = _laws_of(self.model)
        of_values = functools.partial(laws, lax.stop_gradient(closed_over))
        variables, values, point = _variables(self.model, tracing.indices(self.model.values), of_values)
        row = study.names.index(name)

        @jax.custom_jvp
        def estimate(given: _Arguments) -> _Estimated:
            means = self._run(name, given.point, given.seed)
            return jnp.where(_is_sound(given.point, means, row), means.values[row], jnp.nan), means

        @functools.partial(estimate.defjvp, symbolic_zeros=True)
        def _(primals: tuple[_Arguments], tangents: tuple[_Arguments]) -> tuple[_Estimated, _Estimated]:
            (given,), (tangent,), (value, means) = primals, tangents, estimate(*primals)
            _refuse_supply(tangent.supply)
            fixed, change = lax.stop_gradient(means), jnp.zeros(())
            moved, point = variables, given.point
            changes = jnp.zeros(len(variables)) if isinstance(tangent.values, SymbolicZero) else tangent.values
            if not _is_zero(tangent.closed_over):
                more = closures.extend(point, *_moving(laws, given.closed_over, tangent.closed_over, given.parameters))
                moved, point, changes = moved + more.variables, more.point, jnp.append(changes, more.changes)
            if moved:
                gradient, _ = self._derivatives(name, moved, lax.stop_gradient(point), fixed, given.seed)
                change = _last_derivative(gradient, (given.values, given.closed_over)) @ changes
            return (value, means), (change, jax.tree.map(_no_tangent, means))

        parameters, seed = lax.stop_gradient(jnp.asarray(self.model.values)), jnp.asarray(self.seed, jnp.int64)
        supply = _traced_supply(self.model.with_values(parameters))
        value, means = estimate(_Arguments(values, closed_over, supply, parameters, point, seed))
        if not is_traced(value) and np.isnan(value):
            raise Unavailable("no story saw a failure")
        means = lax.stop_gradient(means)
        saw_too_few = rare_events.are_too_few(name, study.names, means) & rare_events.may_be_rare(name, study.system)
        return value, jnp.where(jnp.isnan(value) | saw_too_few, jnp.nan, means.stderr[row])


def _no_tangent(leaf: Array) -> Array | np.ndarray:
    return jnp.zeros_like(leaf) if jnp.issubdtype(leaf.dtype, jnp.floating) else np.zeros(leaf.shape, jax.dtypes.float0)


def seed_of(seed: int | Array) -> int | Array:
    """Returns the whole number that a seed stands for, which may be a JAX key of either kind."""
    if isinstance(seed, jax.Array):
        is_typed_key = jnp.issubdtype(seed.dtype, jax.dtypes.prng_key)
        if seed.shape == () if is_typed_key else (seed.shape, seed.dtype) == ((2,), jnp.uint32):
            return (jax.random.bits(seed, (), jnp.uint64) >> 1).astype(jnp.int64)
        if seed.ndim or not jnp.issubdtype(seed.dtype, jnp.integer):
            raise ModelError("'seed' must be one whole number or one JAX key. Use jax.vmap for many")
    return seed
