"""The exact engine as users call it: lazily and differentiably, or for a whole result."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.engines import capacities, variables
from jaxrel.engines.sizing import arguments, known_numbers, sizes
from jaxrel.errors import Code, ModelError, Unavailable, coded, some
from jaxrel.exact import engine, second_derivatives
from jaxrel.exact.engine import Answer
from jaxrel.exact.plan import plan
from jaxrel.exact.renewal import choice
from jaxrel.exact.solvers import formulas
from jaxrel.model import measures, tracing
from jaxrel.model.model import Model
from jaxrel.model.schema.grammar import is_traced
from jaxrel.results import Curve, Estimate, Measures, Result, keyed_costs
from jaxrel.runtime import is_transforming

# A numerical method whose estimated relative error is larger than this gives no answer.
WORST_ACCURACY = 5e-3
_LUCK = 16  # A finer mesh is tried if it would do, were it to gain this much more than is usual.
_ROUNDING = 1e-11  # Of a probability near 1.
_OUT_OF_RANGE = "the solver broke down: some rates, times or stress factors are beyond the range of floating point"


def why_not_exact(model: Model, name: str) -> str | None:
    """Returns why the exact engine cannot give this measure, or None if it can. Nothing is solved."""
    reason = measures.meaningless(name, system := model.system) or engine.why_unsupported(system, name)
    if reason or not name.startswith("mean.") or not formulas.has_jumps(system):
        return reason
    if system.load_step is not None or plan(system).needs_trajectories(from_new=True):
        return "a formula jumps in time, and there are series, visits or wearing parts too"
    return formulas.no_mean(system, known_numbers(model))


def converged(model: Model, names: Sequence[str], points: int = 0) -> tuple[Answer, int]:
    """Solves a model that is not traced, on finer meshes for as long as that is needed, helps and can be afforded.

    Returns the last answer, and the `Sizes.fineness` that gave it.
    """
    fineness, excess_before = 1, np.inf
    while True:
        system, _, _, capacity, _ = given = arguments(model, names, points, fineness)
        answer = jax.device_get(engine.evaluate.outermost(*given))
        if not (excesses := _excess_errors(answer)):
            return answer, fineness
        # Errors fall with the square of the cells' width, or faster while a narrow life is not yet resolved.
        most = choice.most_fineness(system, capacity) // fineness
        excess = max((each for each in excesses if each < _LUCK * most**2), default=np.inf)
        if most == 1 or not excess < excess_before / 2:
            return answer, fineness
        fineness, excess_before = fineness * min(2 ** math.ceil(math.log2(1.2 * excess) / 2), most), excess


@np.errstate(all="ignore")
def _excess_errors(answer: Answer) -> list[float]:
    """Returns the errors that are too large, as multiples of what is allowed."""
    ratios = [error / (WORST_ACCURACY * abs(value)) for value, error in answer.results.values()]
    ratios += [errors.max() / _allowed_error(values) for values, errors in answer.curves.values()]
    return [float(ratio) for ratio in ratios if ratio > 1]


def _allowed_error(curve: Array) -> Array:
    """Returns the error that a curve may have. It goes by the range, so a curve near 1 is held to its complement's."""
    return WORST_ACCURACY * min(curve.max(), 1 - curve.min()) + _ROUNDING


def _fineness_of_narrow_lives(model: Model, name: str) -> int:
    """Returns the fineness that the model's last known numbers need, since a traced solve cannot try again.

    That takes a solve of its own, so it is done only where it is often needed: for a narrow life, at one time.
    """
    if not name.startswith("final.") or model.form.functions or is_traced(model.series):
        return 1
    known = model.with_values(model.form.values_as_built) if is_traced(model.values) else model
    with jax.core.eval_context():  # Steps outside of any transformation.
        if np.isnan(known.values).any():
            return 1
        capacity = sizes(known)
        return converged(known, [name])[1] if max(capacity.stretches, capacity.refinement) > 1 else 1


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
    values, errors = answer.curves[what]
    status = [reason for reason, applies in answer.status.get("final", {}).items() if applies]
    if status and not np.isfinite(errors).all():
        return status[0]
    if not np.isfinite(values).all():
        return _OUT_OF_RANGE
    if not errors.max() <= _allowed_error(values):
        return f"the numerical method did not converge: its error is up to {errors.max():.1g}"
    return None


class Derivative(NamedTuple):
    """The derivative of a measure, per unit of one number as the model writes it."""

    value: Array
    stderr: Array


def paths_for(model: Model, wrt: str | Iterable[str]) -> list[str]:
    """Returns the paths of the parameters that these paths or patterns name."""
    if model.values.ndim > 1:
        raise ModelError("a gradient is of one model. Use jax.vmap for many")
    patterns = [wrt] if isinstance(wrt, str) else list(wrt)
    if not patterns:
        raise ModelError("'wrt' must name at least one number of the model")
    return list(dict.fromkeys(path for each in patterns for path in variables.matching(each, model.form.indices)))


class Errors(Measures):
    """Standard errors, which are read as their measures are."""

    def __init__(self, of_measure: Callable[[str], Array]) -> None:
        self._of_measure = of_measure

    def __getitem__(self, name: str) -> Array:
        return self._of_measure(name)

    def __repr__(self) -> str:
        return "<Standard errors, each worked out when it is read, as in .mean.availability>"


def described(model: Model, how: str) -> str:
    """Returns what a solution shows of itself. It names no measure's value, since that would take a solve."""
    return f"<Solution of {model.name!r}, {how}. Read a measure such as .mean.availability, or its .stderr>"


class Solution(eqx.Module, Measures):
    """A model's exact measures as JAX arrays. Each is computed when it is read, so JAX's transformations apply.

    A measure that the solver fails on raises an error, or is NaN under a transformation.
    """

    model: Model

    def __repr__(self) -> str:
        return described(self.model, "exact")

    @property
    def stderr(self) -> Errors:
        return Errors(lambda name: jnp.zeros_like(self[name]))

    def gradient(self, measure: str, wrt: str | Iterable[str]) -> dict[str, Derivative]:
        """Returns the derivatives that `jax.grad` gives by these paths, each with a standard error of 0."""
        values = {path: jnp.asarray(self.model.parameters[path], float) for path in paths_for(self.model, wrt)}
        slopes = jax.grad(lambda changes: Solution(self.model.set(changes))[measure])(values)
        return {path: Derivative(slopes[path], jnp.zeros(())) for path in values}

    def __getitem__(self, name: str) -> Array:
        (name,) = measures.checked(name)
        if self.model.values.ndim > 1:
            return jax.vmap(lambda solution: solution[name])(self)
        system = self.model.system
        if system.free and not tracing.is_known(self.model.values) and not capacities.is_cheap(system, name):
            return capacities.as_built(self.model, name, lambda fixed: Solution(fixed)[name])
        if system.free and not is_traced(self.model.values) and why_not_exact(self.model, name):
            return Solution(self.model.set({}))[name]  # Built anew, with its capacities as they now are.
        if reason := why_not_exact(self.model, name):
            raise Unavailable(f"there is no exact '{name}': {reason}", file=self.model.form.origin.file)
        when, what = measures.split(name)
        # These come from one distribution at no extra cost, so they share one compiled program.
        together = [f"{when}.{other}" for other in engine.CURVES] if what in engine.CURVES else [name]
        is_valid = self.model.is_valid()
        fineness = _fineness_of_narrow_lives(self.model, name) if is_transforming() else 1
        *static, inputs = arguments(self.model, together, 0, fineness)
        if is_traced(self.model.values):
            inputs = second_derivatives.without_rough(system, name, inputs)
        answer = engine.evaluate(*static, inputs)
        value, error = answer.results[name]
        if is_traced((value, is_valid)):
            return value * jnp.where(is_valid & ~(error > WORST_ACCURACY * jnp.abs(value)), 1.0, jnp.nan)
        if why_untrusted(name, answer):
            answer = converged(self.model, [name])[0]
        if reason := why_untrusted(name, answer):
            raise Unavailable(f"there is no exact '{name}': {reason}", file=self.model.form.origin.file)
        return jnp.asarray(answer.results[name].value)


def exact_result(model: Model, names: Sequence[str], points: int) -> Result:
    """Returns those of `names` that can be had exactly. The others are in `omitted`."""
    result, system = Result(model), model.system
    result.omitted = {name: reason for name in names if (reason := why_not_exact(model, name))}
    if not (possible := [name for name in names if name not in result.omitted]):
        return result
    answer = converged(model, possible, points)[0]
    for name in possible:
        computed = answer.results[name]
        if reason := why_untrusted(name, answer):
            result.omitted[name] = reason
        else:
            result.measures[name] = Estimate.solved(*computed, measures.unit(name, system))
    for what, (values, errors) in answer.curves.items():
        if reason := _why_curve_untrusted(what, answer):
            result.omitted_curves[what] = reason
        else:
            hours = np.linspace(0, model.inputs().numbers[system.mission], points)
            result.curves[what] = Curve(hours, np.asarray(values), None, "exact").with_accuracy(np.asarray(errors))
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
