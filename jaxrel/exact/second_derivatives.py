"""Marks the second derivatives that cannot be trusted, so that they come out as NaN.

These are the derivatives of a `final` measure by a number that moves its time among the cells of the mesh. The solution
is a low polynomial in time within a cell, so its curvature there can be far from the true one.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool

from jaxrel.exact.measures.reliability_index import plan_index
from jaxrel.exact.plan import plan
from jaxrel.exact.renewal.periodic import VaryingChains
from jaxrel.exact.renewal.two_state import Maintained
from jaxrel.model.inputs import Inputs, refs_of
from jaxrel.model.system import Ref, System


def without_rough(system: System, name: str, inputs: Inputs) -> Inputs:
    """Returns the same inputs, marked so that the measure's Hessian is NaN in the rows and columns of such numbers."""
    if not name.startswith("final.") or name == "final.reliability" or not (dates := _dates(system, name)):
        return inputs
    return inputs._replace(numbers=_marked(inputs.numbers, np.isin(np.arange(len(inputs.numbers)), dates)))


def _dates(system: System, name: str) -> list[Ref]:
    """Returns the numbers that move the mission's end among the cells."""
    is_index = name == "final.reliability_index"
    dates: list[object] = []
    for solver in [solver for _, solver in plan_index(system).solvers] if is_index else plan(system).solvers:
        if isinstance(solver, VaryingChains):
            dates.append(system.mission)
        elif isinstance(solver, Maintained) and not system.starts_steady:
            for visit in solver.visits:
                dates += [system.mission, visit.policy.every, visit.policy.offset]
                dates += [visit.part.age] if visit.policy.by_age else []
                # The cells follow the bounds of the times that a visit starts.
                times = [visit.duration, *(visit.downtime if visit.is_repaired_in_step else ())]
                dates += [time for time in times if time.name in ("fixed", "uniform", "triangular")]
    return refs_of(dates)


@jax.custom_jvp
def _marked(numbers: Array, is_date: Bool[Array, " numbers"]) -> Array:
    return numbers


@_marked.defjvp
def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    numbers, is_date = primals
    # Unequal weights, so that two changes do not cancel.
    change = (numbers - lax.stop_gradient(numbers)) * np.exp(np.linspace(0, 1, len(numbers)))
    other = jnp.where(is_date, change.sum(), jnp.where(is_date, change, 0.0).sum())

    def identity(tangent: Array) -> Array:
        """Passes on the tangent. JAX calls this only to differentiate the solve, which is the second derivative."""
        return tangent + _nan_unless_zero(jnp.where(tangent == 0, 0.0, other))

    return _marked(numbers, is_date), lax.custom_linear_solve(identity, tangents[0], lambda _, x: x, symmetric=True)


def _nan_unless_zero(values: Array) -> Array:
    """Returns 0 for 0 and NaN otherwise. It is written as a linear solve, so that JAX can transpose it."""
    return lax.custom_linear_solve(lambda x: x, values, lambda _, x: jnp.where(x == 0, 0.0, jnp.nan), symmetric=True)
