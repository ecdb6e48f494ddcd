"""The exact engine as users call it: lazily and differentiably, or for a whole result."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.engines import capacities
from jaxrel.errors import Code, Unavailable, coded, some
from jaxrel.exact import engine
from jaxrel.exact.engine import Answer
from jaxrel.exact.measures import reliability_index
from jaxrel.exact.plan import plan
from jaxrel.exact.renewal import choice
from jaxrel.exact.solvers import breakpoints, formulas
from jaxrel.exact.solvers.base import Sizes
from jaxrel.model import measures, tracing
from jaxrel.model.inputs import Inputs, stress_factors
from jaxrel.model.measures import Names
from jaxrel.model.model import Model
from jaxrel.model.schema.grammar import is_traced
from jaxrel.model.system import CONSTANTS, Ref, System
from jaxrel.numerics.compiling import jit_with_tables
from jaxrel.results import Curve, Estimate, Measures, Result, keyed_costs

# A numerical method whose estimated relative error is larger than this gives no answer.
WORST_ACCURACY = 5e-3
_ROUNDING = 1e-11  # Of a probability near 1.
_OUT_OF_RANGE = "the solver broke down: some rates, times or stress factors are beyond the range of floating point"


def why_not_exact(model: Model, name: str) -> str | None:
    """Why the exact engine cannot give this measure, if it cannot. Nothing is solved."""
    reason = measures.meaningless(name, system := model.system) or engine.why_unsupported(system, name)
    if reason or not name.startswith("mean.") or not formulas.has_jumps(system):
        return reason
    if system.load_step is not None or plan(system).needs_trajectories(from_new=True):
        return "a formula jumps in time, and there are series, visits or wearing parts too"
    return formulas.no_mean(system, _known(model))


def evaluate(model: Model, names: Sequence[str], points: int = 0) -> Answer:
    return engine.evaluate(*_arguments(model, names, points))


def _arguments(model: Model, names: Sequence[str], points: int) -> tuple[System, tuple[str, ...], int, Sizes, Inputs]:
    capacity = sizes(model, any(not name.startswith("steady.") for name in names))
    return model.system, tuple(names), points, capacity, model.inputs()


def differentiate(model: Model, name: str, indices: Iterable[int]) -> tuple[Array, Answer, dict[int, str]]:
    """The measure's gradient with respect to `model.values`, by a reverse pass, and the measure.

    Capacities count only if they are among `indices`. Those that have no exact derivative come last, with the reason.
    """
    wanted = {index + len(CONSTANTS) for index in indices}
    refs = tuple(ref for ref, _ in model.system.capacities if ref in wanted and ref not in model.system.free)
    static = _arguments(model, [name], 0)[:4]
    systems, _ = capacities.groups(model.form.system, name, refs)
    if len(systems) == 1 and systems[0].free == refs and not model.system.free:  # One pass gives all.
        static, refs = (systems[0], *static[1:]), ()
    inputs = model.inputs()
    gradients, answer = _gradient_program(static, inputs)(*static, inputs)
    of_capacities, reasons = _capacity_gradient(static, inputs, refs)
    if refs:
        is_capacity = np.isin(np.arange(len(inputs.numbers)), refs)
        gradients = gradients._replace(numbers=np.where(is_capacity, of_capacities, gradients.numbers))  # type: ignore[arg-type]
    # Python laws stay outside `jit`, as they do in `Model.inputs`.
    gradient = (_for_values.function if model.form.functions else _for_values.outermost)(model, gradients)
    return gradient, answer, {ref - len(CONSTANTS): reason for ref, reason in reasons.items()}


Static = tuple[System, tuple[str, ...], int, Sizes]


def _gradient_program(static: Static, inputs: Inputs) -> Callable[..., tuple[Inputs, Answer]]:
    is_plain = not is_traced(inputs) and engine.evaluate.is_small(*static, inputs)
    return _gradient.outermost if is_plain else _gradient.function


def _capacity_gradient(
    static: Static, inputs: Inputs, refs: Iterable[Ref]
) -> tuple[Array | np.ndarray, dict[Ref, str]]:
    """By ref, for capacities that are not free in the system. It is NaN for those that have a reason."""
    system, (name,), *rest = static
    systems, reasons = capacities.groups(system, name, tuple(refs))
    gradient: Array | np.ndarray = np.where(np.isin(np.arange(len(inputs.numbers)), list(reasons)), np.nan, 0.0)
    for freed in systems:
        own: Static = freed, (name,), *rest  # type: ignore[assignment]
        numbers = _gradient_program(own, inputs)(*own, inputs)[0].numbers
        gradient = jnp.where(np.isin(np.arange(len(numbers)), freed.free), numbers, gradient)
    return gradient, reasons


@jit_with_tables(static=4)
def _gradient(system: System, names: Names, points: int, capacity: Sizes, inputs: Inputs) -> tuple[Inputs, Answer]:
    def measure(inputs: Inputs) -> tuple[Array, Answer]:
        answer = engine.evaluate(system, names, points, capacity, inputs)
        return answer.results[names[0]].value, answer

    return jax.grad(measure, has_aux=True)(inputs)


@jit_with_tables(static=0)
def _for_values(model: Model, gradients: Inputs) -> Array:
    return jax.vjp(lambda values: model.with_values(values).inputs(), model.values)[1](gradients)[0]


def sizes(model: Model, over_mission: bool = True) -> Sizes:
    """Room for the model's numbers or, while they are traced, for those that it last had."""
    steps = max((len(samples.values) for samples in model.form.weather.values()), default=0)
    system, known = model.system, _known(model)
    return replace(
        choice.sizes(system, known, _speeds(model), steps, over_mission),
        renewals=reliability_index.capacity_for_visits(system, known),
        tests=formulas.capacity_for_tests(system, known),
        narrow=breakpoints.narrow_parts(system, known),
    )


def _speeds(model: Model) -> np.ndarray:
    """The factor of each stress, if some mesh depends on one."""
    if not choice.needs_speeds(model.system):
        return np.ones(len(model.system.stresses))
    if is_traced(model.values):
        model = model.with_values(np.array([number.value for number in model.form.parameters]))
    with jax.ensure_compile_time_eval():
        factors = _stress_factors(model.system, model.inputs())
    # A Python law may hold traced numbers of its own.
    return np.ones(len(factors)) if is_traced(factors) else np.asarray(factors)[:, 0]


_stress_factors = jax.jit(stress_factors, static_argnums=0)


def _known(model: Model) -> np.ndarray:
    parameters = model.form.parameters
    if is_traced(model.values):
        known = np.array([number.base_value for number in parameters])
    else:
        known = np.asarray(model.values) * [n.unit.scale for n in parameters] + [n.unit.shift for n in parameters]
    return np.concatenate([CONSTANTS, known])


def why_untrusted(name: str, answer: Answer) -> str | None:
    value, error = map(float, answer.results[name])
    status = [reason for reason, applies in answer.status.get(measures.split(name)[0], {}).items() if applies]
    if status and not np.isfinite(error):
        return status[0]
    if np.isnan(value) and name.endswith("outage_duration"):
        return coded(Code.NEVER_FAILS, "the system never fails")
    if np.isnan(value):
        return _OUT_OF_RANGE
    if not error <= WORST_ACCURACY * abs(value):
        return f"the numerical method did not converge: it gave {value:.3g} with an error of up to {error:.1g}"
    return None


def _why_curve_untrusted(what: str, answer: Answer) -> str | None:
    """A curve is judged by its worst point, beside its range: one near 1 must be as good as its complement."""
    values, errors = answer.curves[what]
    status = [reason for reason, applies in answer.status.get("final", {}).items() if applies]
    if status and not np.isfinite(errors).all():
        return status[0]
    if not np.isfinite(values).all():
        return _OUT_OF_RANGE
    if not errors.max() <= WORST_ACCURACY * min(values.max(), 1 - values.min()) + _ROUNDING:
        return f"the numerical method did not converge: its error is up to {errors.max():.1g}"
    return None


class Errors(Measures):
    """Standard errors, which are read as their measures are."""

    def __init__(self, of_measure: Callable[[str], Array]) -> None:
        self._of_measure = of_measure

    def __getitem__(self, name: str) -> Array:
        return self._of_measure(name)


class Solution(eqx.Module, Measures):
    """A model's exact measures as JAX arrays. Each is computed when it is read, so JAX's transformations apply.

    A measure that the solver fails on raises an error, or is NaN under a transformation.
    """

    model: Model

    @property
    def stderr(self) -> Errors:
        return Errors(lambda name: jnp.zeros_like(self[name]))

    def __getitem__(self, name: str) -> Array:
        (name,) = measures.checked(name)
        if self.model.values.ndim > 1:
            return jax.vmap(lambda solution: solution[name])(self)
        system = self.model.system
        if system.free and not tracing.is_known(self.model.values) and not capacities.is_cheap(system, name):
            return _as_built(self.model, name)
        if system.free and not is_traced(self.model.values) and why_not_exact(self.model, name):
            return Solution(self.model.set({}))[name]  # Built anew, with its capacities as they now are.
        if reason := why_not_exact(self.model, name):
            raise Unavailable(f"there is no exact '{name}': {reason}", file=self.model.form.origin.file)
        when, what = measures.split(name)
        # These come from one distribution at no extra cost, so they share one compiled program.
        together = [f"{when}.{other}" for other in engine.CURVES] if what in engine.CURVES else [name]
        answer = evaluate(self.model, together)
        computed = answer.results[name]
        if is_traced(computed):
            return computed.value * jnp.where(computed.error > WORST_ACCURACY * jnp.abs(computed.value), jnp.nan, 1.0)
        if reason := why_untrusted(name, answer):
            raise Unavailable(f"there is no exact '{name}': {reason}", file=self.model.form.origin.file)
        return computed.value


def _as_built(model: Model, name: str) -> Array:
    """For a model that is traced as a whole, and is too large with all its capacities free.

    It is solved with the capacities that it was built with, and is NaN with any others.
    """
    fixed, refs = model.with_fixed_capacities(), np.array(model.system.free)
    static, indices = _arguments(fixed, [name], 0)[:4], refs - len(CONSTANTS)
    built_with = np.array([model.form.parameters[index].value for index in indices])
    values = jnp.asarray(model.values)
    fixed = fixed.with_values(values.at[indices].set(built_with))
    value = Solution(fixed)[name]

    @jax.custom_jvp
    def change(numbers: Array, inputs: Inputs) -> Array:
        return jnp.zeros(())

    @change.defjvp
    def _(primals: tuple[Array, Inputs], tangents: tuple[Array, Inputs]) -> tuple[Array, Array]:
        return jnp.zeros(()), _capacity_gradient(static, primals[1], map(Ref, refs))[0][refs] @ tangents[0]

    value += change(model.inputs().numbers[refs], fixed.inputs())
    return value * jnp.where((values[indices] == built_with).all(), 1.0, jnp.nan)


def exact_result(model: Model, names: Sequence[str], points: int) -> Result:
    """Those of `names` that can be had exactly. The others are in `omitted`."""
    result, system = Result(model), model.system
    result.omitted = {name: reason for name in names if (reason := why_not_exact(model, name))}
    if not (possible := [name for name in names if name not in result.omitted]):
        return result
    answer = jax.device_get(engine.evaluate.outermost(*_arguments(model, possible, points)))
    for name in possible:
        computed = answer.results[name]
        if reason := why_untrusted(name, answer):
            result.omitted[name] = reason
        else:
            accuracy = float(computed.error) if 0 < computed.error < np.inf else None
            unit = measures.unit(name, system)
            result.measures[name] = Estimate(float(computed.value) + 0.0, unit, accuracy=accuracy)
    for what, (values, errors) in answer.curves.items():
        if reason := _why_curve_untrusted(what, answer):
            result.omitted_curves[what] = reason
        else:
            hours = np.linspace(0, model.inputs().numbers[system.mission], points)
            result.curves[what] = Curve(hours, values, None, "exact").with_accuracy(errors if errors.any() else None)
    for when, costs in answer.costs.items():
        if f"{when}.cost_rate" in result.measures:
            by_kind = {("kind", kind): costs[kind] for kind in measures.COST_KINDS if kind in costs}
            spent = [*costs["parts"], *(costs["parts"][np.array(parts)].sum() for parts in system.modes.values())]
            by_part = {
                n: Estimate(float(cost), "/yr") for n, cost in zip(system.part_names, spent, strict=True) if cost
            }
            result.costs[when] = {key: Estimate(float(cost), "/yr") for key, cost in by_kind.items() if cost}
            result.costs[when] |= keyed_costs(system, by_part)
    if result.costs and (averaged := [system.parts[part].name for part in plan(system).averaged_parts]):
        result.notes.append(
            f"the costs of {some(averaged)} are means over the parts that are alike, though their crew serves some "
            "before others. The simulation gives each its own"
        )
    return result
