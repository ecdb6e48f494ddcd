"""Exact derivatives. Freeing a capacity splits levels that were equal, so a few are freed at a time."""

import functools
from collections.abc import Callable, Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.engines.sizing import arguments
from jaxrel.exact import engine
from jaxrel.exact.engine import Answer
from jaxrel.exact.plan import plan
from jaxrel.exact.solvers.base import Sizes
from jaxrel.model import measures
from jaxrel.model.inputs import Inputs
from jaxrel.model.measures import Names
from jaxrel.model.model import Model
from jaxrel.model.rules.features import Feature
from jaxrel.model.schema.grammar import is_traced
from jaxrel.model.system import CONSTANTS, Ref, System
from jaxrel.model.variation import sharing_capacities, with_free
from jaxrel.numerics.compiling import jit_with_tables

_FEW_OUTCOMES = 512


class Groups(NamedTuple):
    systems: dict[tuple[Ref, ...], System]  # The system that gives the derivatives by some of the capacities.
    reasons: dict[Ref, str]  # Why the others have no exact derivative.


def is_cheap(system: System, name: str) -> bool:
    return not engine.why_unsupported(system, name) and (
        measures.split(name)[1] == "reliability_index" or plan(system).outcome_count <= _FEW_OUTCOMES
    )


@functools.lru_cache(maxsize=32)
def groups(system: System, name: str, refs: tuple[Ref, ...]) -> Groups:
    """Groups `refs`, which are capacities of a system that has none free."""
    if not refs:
        return Groups({}, {})
    if not measures.is_continuous(name):
        # Between its jumps it follows a capacity only through a shared load, which needs no capacity to be free.
        fixed = {ref for sharing in system.sharings for ref in sharing.fixed}
        shared = tuple(ref for ref in refs if ref in sharing_capacities(system) - fixed)
        refusal = f"the system {Feature.FREE_SHARE.phrase}"
        return Groups({shared: system} if shared else {}, {ref: refusal for ref in refs if ref in fixed})
    freed = with_free(system, refs)
    if len(refs) == 1 or is_cheap(freed, name):
        reason = engine.why_unsupported(freed, name)
        return Groups({}, {refs[0]: reason}) if reason else Groups({refs: freed}, {})
    first, second = (groups(system, name, half) for half in (refs[: len(refs) // 2], refs[len(refs) // 2 :]))
    return Groups(first.systems | second.systems, first.reasons | second.reasons)


def differentiate(
    model: Model, name: str, indices: Iterable[int], fineness: int = 1
) -> tuple[Array, Answer, dict[int, str]]:
    """Returns the measure's gradient with respect to `model.values`, by a reverse pass, and the measure.

    Capacities count only if they are among `indices`. Those that have no exact derivative come last, with the reason.
    """
    wanted = {index + len(CONSTANTS) for index in indices}
    refs = tuple(ref for ref, _ in model.system.capacities if ref in wanted and ref not in model.system.free)
    static = arguments(model, [name], 0, fineness)[:4]
    systems, _ = groups(model.form.system, name, refs)
    if refs in systems and not model.system.free:  # One pass gives all.
        static, refs = (systems[refs], *static[1:]), ()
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
    return _small_gradient.outermost if is_plain else functools.partial(_gradient, engine.evaluate)


def _capacity_gradient(
    static: Static, inputs: Inputs, refs: Iterable[Ref]
) -> tuple[Array | np.ndarray, dict[Ref, str]]:
    """Returns the derivatives by capacities that are not free in the system, and the reasons for those that are NaN."""
    system, (name,), *rest = static
    systems, reasons = groups(system, name, tuple(refs))
    gradient: Array | np.ndarray = np.where(np.isin(np.arange(len(inputs.numbers)), list(reasons)), np.nan, 0.0)
    for own_refs, freed in systems.items():
        own: Static = freed, (name,), *rest  # type: ignore[assignment]
        numbers = _gradient_program(own, inputs)(*own, inputs)[0].numbers
        gradient = jnp.where(np.isin(np.arange(len(numbers)), own_refs), numbers, gradient)
    return gradient, reasons


@jit_with_tables(static=4)
def _small_gradient(system: System, names: Names, points: int, room: Sizes, inputs: Inputs) -> tuple[Inputs, Answer]:
    return _gradient(engine.evaluate.inline, system, names, points, room, inputs)


def _gradient(
    evaluate: Callable[..., Answer], system: System, names: Names, points: int, room: Sizes, inputs: Inputs
) -> tuple[Inputs, Answer]:
    def measure(inputs: Inputs) -> tuple[Array, Answer]:
        answer = evaluate(system, names, points, room, inputs)
        return answer.results[names[0]].value, answer

    return jax.grad(measure, has_aux=True)(inputs)


@jit_with_tables(static=0)
def _for_values(model: Model, gradients: Inputs) -> Array:
    return jax.vjp(lambda values: model.with_values(values).inputs(), model.values)[1](gradients)[0]


def as_built(model: Model, name: str, solve: Callable[[Model], Array]) -> Array:
    """Returns the measure of a model that is traced as a whole, and is too large with all its capacities free.

    It is solved with the capacities that it was built with, and is NaN with any others.
    """
    fixed, refs = model.with_fixed_capacities(), np.array(model.system.free)
    static, indices = arguments(fixed, [name], 0)[:4], refs - len(CONSTANTS)
    built_with = model.form.values_as_built[indices]
    values = jnp.asarray(model.values)
    fixed = fixed.with_values(values.at[indices].set(built_with))
    value = solve(fixed)

    @jax.custom_jvp
    def change(numbers: Array, inputs: Inputs) -> Array:
        return jnp.zeros(())

    @change.defjvp
    def _(primals: tuple[Array, Inputs], tangents: tuple[Array, Inputs]) -> tuple[Array, Array]:
        return jnp.zeros(()), _capacity_gradient(static, primals[1], map(Ref, refs))[0][refs] @ tangents[0]

    value += change(model.inputs().numbers[refs], fixed.inputs())
    return value * jnp.where((values[indices] == built_with).all(), 1.0, jnp.nan)
