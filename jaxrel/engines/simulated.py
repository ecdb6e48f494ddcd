"""The simulation as a JAX function: its measures are arrays, whose derivatives are those of the expectation."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, NoReturn, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import sequential_vmap
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree

from jaxrel.engines import select
from jaxrel.engines.solution import Errors, Solution, described
from jaxrel.errors import ModelError, Unavailable
from jaxrel.model import measures, tracing
from jaxrel.model.inputs import Inputs
from jaxrel.model.model import Model
from jaxrel.model.schema.grammar import is_traced
from jaxrel.model.stress.factors import stress_factors
from jaxrel.model.supply import Supply
from jaxrel.model.system import ZERO, System
from jaxrel.numerics import compiling
from jaxrel.results import Measures
from jaxrel.runtime import default_devices
from jaxrel.simulation import expectation, observables, preparation, warm_up
from jaxrel.simulation.derivatives import closures, differences, steps
from jaxrel.simulation.derivatives.closures import Factors, LawFactors
from jaxrel.simulation.derivatives.steps import Point, Variable
from jaxrel.simulation.driver import chunks, paired, runner
from jaxrel.simulation.expectation import Means, Study
from jaxrel.simulation.options import Options

_ROUGHEST = 0.3  # The relative error of a count of about ten.

Output = TypeVar("Output")
Laws = Callable[[Sequence[Array], Array], LawFactors]  # From what they close over, and the model's values.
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


def _variables(model: Model, laws: Callable[[Array], LawFactors]) -> tuple[tuple[Variable, ...], Array, Point]:
    """Returns the traced parameters, their values, and the point. Its numbers are NaN if some are out of range."""
    indices = tracing.indices(model.values)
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


def _may_be_rare(name: str, system: System) -> bool:
    """Returns whether an event that no story saw could matter to the measure."""
    of_events = {
        "repair_cost": any(part.repair_cost != ZERO for part in system.parts),
        "maintenance_cost": any(policy.when and policy.cost != ZERO for policy in system.policies),
        "downtime_cost": system.downtime_cost != ZERO,
        "energy_cost": system.energy_cost != ZERO,
    }
    if (what := measures.split(name)[1]) in measures.COSTS:
        return of_events.get(what, False)
    if what in ("cost_rate", "present_cost"):
        return any(of_events.values())
    return observables.by_name(system, [name], 1.0, 1.0)[name].scale != 0


def _are_too_few(name: str, names: Sequence[str], means: Means) -> Array:
    """Returns whether so few stories differ from the others that their standard error says nothing."""
    (when, what), row = measures.split(name), names.index(name)
    if what == "outage_duration":
        return _are_too_few(f"{when}.failure_frequency", names, means)
    value, stderr = means.values[row], means.stderr[row]
    size = value if measures.UNITS[what] or what == "present_cost" else jnp.minimum(value, 1 - value)
    return (stderr == 0) | (stderr > _ROUGHEST * size)


@jax.tree_util.register_pytree_node_class
class SimulatedSolution(Measures):
    """A model's measures as JAX arrays, simulated when they are read; with the method 'auto', unless they are exact.

    A measure that the stories cannot give raises an error, or is NaN under a transformation.
    """

    def __init__(self, model: Model, seed: int | Array, method: str, stories: int) -> None:
        self.model, self.seed, self.method, self.stories = model, seed, method, stories
        self._means: dict[Study, Means] = {}
        self._jacobians: dict[tuple[Study, tuple[Variable, ...], int], Array] = {}

    def tree_flatten(self) -> tuple[tuple[Model, int | Array], tuple[str, int]]:
        return (self.model, self.seed), (self.method, self.stories)

    @classmethod
    def tree_unflatten(cls, static: tuple[str, int], leaves: tuple[Model, Array]) -> "SimulatedSolution":
        return cls(*leaves, *static)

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
        if not is_traced(means) and _is_valid(point):  # A tracer must not outlive its transformation.
            self._means[study] = means
            if not (means.finished and means.settled):
                raise Unavailable(warm_up.NO_LONG_RUN if means.finished else runner.why_unfinished(study.system))
            if study.options.until_failure and not np.isfinite(means.values).all():
                raise Unavailable(runner.NEVER_FAILED)
        return means

    def _jacobian(self, name: str, variables: tuple[Variable, ...], point: Point, means: Means, seed: Array) -> Array:
        def static(is_wide: bool) -> tuple[Study, tuple[Variable, ...], int]:
            study = self._study(name, True, is_wide)
            lanes = differences.lanes_for(self.stories, max(differences.orders(study, variables)), study.lanes)
            return study._replace(lanes=lanes), variables, self.stories

        if (jacobian := self._jacobians.get(key := static(False))) is None:
            jacobian = _call(differences.jacobian, static, point, means.span, seed)
        if not is_traced(jacobian):
            self._jacobians[key] = jacobian
        return jacobian

    def _simulated(self, name: str) -> tuple[Array, Array]:
        system = warm_up.system_for(self.model.system, Options().giving([name], self.model.system))
        if reason := observables.why_unsupported(self.model, name) or preparation.why_unsupported(system):
            raise Unavailable(reason)
        study, (laws, closed_over) = self._study(name, is_paired=False), _laws_of(self.model)
        variables, values, point = _variables(self.model, functools.partial(laws, lax.stop_gradient(closed_over)))
        row, may_be_rare = study.names.index(name), _may_be_rare(name, system)

        @jax.custom_jvp
        def estimate(given: _Arguments) -> _Estimated:
            means = self._run(name, given.point, given.seed)
            is_sound = _is_valid(given.point) & means.finished & means.settled & jnp.isfinite(means.values[row])
            return jnp.where(is_sound, means.values[row], jnp.nan), means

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
                gradient = self._jacobian(name, moved, lax.stop_gradient(point), fixed, given.seed)[row]
                # Stories that all came out alike, as when none saw a failure, show no derivative.
                is_unseen = (fixed.stderr[row] == 0) & ~gradient.any() & may_be_rare
                gradient = jnp.where(is_unseen | jnp.isnan(value), jnp.nan, gradient)
                change = _last_derivative(gradient, (given.values, given.closed_over)) @ changes
            return (value, means), (change, jax.tree.map(_no_tangent, means))

        parameters, seed = lax.stop_gradient(jnp.asarray(self.model.values)), jnp.asarray(self.seed, jnp.int64)
        supply = _traced_supply(self.model.with_values(parameters))
        value, means = estimate(_Arguments(values, closed_over, supply, parameters, point, seed))
        if not is_traced(value) and np.isnan(value):
            raise Unavailable("no story saw a failure")
        means = lax.stop_gradient(means)
        is_unknown = jnp.isnan(value) | (_are_too_few(name, study.names, means) & may_be_rare)
        return value, jnp.where(is_unknown, jnp.nan, means.stderr[row])


def _no_tangent(leaf: Array) -> Array | np.ndarray:
    return jnp.zeros_like(leaf) if jnp.issubdtype(leaf.dtype, jnp.floating) else np.zeros(leaf.shape, jax.dtypes.float0)


def check_seed(seed: int | Array) -> None:
    if is_traced(seed) and (np.ndim(seed) or not jnp.issubdtype(jnp.result_type(seed), jnp.integer)):
        raise ModelError("'seed' must be one whole number, and not a JAX key. Use jax.vmap for many")
