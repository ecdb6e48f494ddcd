"""What the exact engine is called with: a model's structure, its numbers, and the room that they need."""

from collections.abc import Sequence
from dataclasses import replace

import jax
import numpy as np

from jaxrel.exact.measures import reliability_index
from jaxrel.exact.renewal import choice
from jaxrel.exact.solvers import breakpoints, formulas
from jaxrel.exact.solvers.base import Sizes
from jaxrel.model.inputs import Inputs
from jaxrel.model.model import Model
from jaxrel.model.schema.grammar import is_traced
from jaxrel.model.stress.factors import stress_factors
from jaxrel.model.system import CONSTANTS, System


def arguments(
    model: Model, names: Sequence[str], points: int, fineness: int = 1
) -> tuple[System, tuple[str, ...], int, Sizes, Inputs]:
    capacity = sizes(model, any(not name.startswith("steady.") for name in names))
    return model.system, tuple(names), points, replace(capacity, fineness=fineness), model.inputs()


def sizes(model: Model, over_mission: bool = True) -> Sizes:
    """Returns the sizes of the solvers' arrays for the model's numbers, or for its last untraced ones."""
    system, known = model.system, known_numbers(model)
    return replace(
        choice.sizes(system, known, _speeds(model), system.weather_steps, over_mission),
        renewals=reliability_index.capacity_for_visits(system, known),
        tests=formulas.capacity_for_tests(system, known),
        narrow=breakpoints.narrow_parts(system, known),
    )


def _speeds(model: Model) -> np.ndarray:
    """Returns the factor of each stress, if some mesh depends on one."""
    if not choice.needs_speeds(model.system):
        return np.ones(len(model.system.stresses))
    if is_traced(model.values):
        model = model.with_values(model.form.values_as_built)
    with jax.ensure_compile_time_eval():
        factors = _stress_factors(model.system, model.inputs()._replace(load=None, outputs=()))
    # A series may be traced, and a Python law may hold traced numbers of its own.
    return np.ones(len(factors)) if is_traced(factors) else np.asarray(factors)[:, 0]


_stress_factors = jax.jit(stress_factors, static_argnums=0)


def known_numbers(model: Model) -> np.ndarray:
    parameters = model.form.parameters
    if is_traced(model.values):
        known = np.array([number.base_value for number in parameters])
    else:
        known = np.asarray(model.values) * [n.unit.scale for n in parameters] + [n.unit.shift for n in parameters]
    return np.concatenate([CONSTANTS, known])
