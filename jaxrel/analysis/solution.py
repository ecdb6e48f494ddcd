"""The exact engine as users call it: lazily and differentiably, or for a whole result."""

from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.errors import Unavailable
from jaxrel.exact import engine
from jaxrel.exact.averages import Figure
from jaxrel.model import measures
from jaxrel.model.grammar import is_traced
from jaxrel.model.model import Model
from jaxrel.model.results import Curve, Estimate, Measures, Result

# A numerical method whose estimated relative error is larger than this gives no answer.
WORST_ACCURACY = 5e-3


def exact_obstacle(model: Model, name: str) -> str | None:
    """Why the exact engine cannot give this measure, if it cannot. Nothing is solved."""
    return measures.meaningless(name, model.system) or engine.obstacle(model.system, name)


def evaluate(model: Model, names: Sequence[str], points: int = 0) -> engine.Answer:
    return engine.evaluate(model.system, tuple(names), points, model.inputs())


def _flaw(name: str, figure: Figure) -> str | None:
    value, error = float(figure.value), float(figure.error)
    if np.isnan(value) and name.endswith("outage_duration"):
        return "the system never fails"
    if np.isnan(value):
        return "the solver broke down: some rates or stress factors are beyond the range of floating point"
    if error > WORST_ACCURACY * abs(value):
        return f"the numerical method did not converge: it gave {value:.3g} with an error of up to {error:.1g}"
    return None


class Solution(eqx.Module, Measures):
    """A model's exact measures as JAX arrays. Each is computed when it is read, so JAX's transformations apply.

    A measure that the solver fails on raises an error, or is NaN under a transformation.
    """

    model: Model

    def __getitem__(self, name: str) -> Array:
        (name,) = measures.checked(name)
        if self.model.values.ndim > 1:
            return jax.vmap(lambda solution: solution[name])(self)
        if reason := exact_obstacle(self.model, name):
            raise Unavailable(f"there is no exact '{name}': {reason}", file=self.model.form.origin.file)
        when, what = measures.split(name)
        # These come from one distribution at no extra cost, so they share one compiled program.
        together = [f"{when}.{other}" for other in engine.CURVES] if what in engine.CURVES else [name]
        figure = evaluate(self.model, together).figures[name]
        if is_traced(figure):
            return figure.value * jnp.where(figure.error > WORST_ACCURACY * jnp.abs(figure.value), jnp.nan, 1.0)
        if reason := _flaw(name, figure):
            raise Unavailable(f"there is no exact '{name}': {reason}", file=self.model.form.origin.file)
        return figure.value


def exact_result(model: Model, names: Sequence[str], points: int) -> Result:
    """Those of `names` that can be had exactly. The others are in `omitted`."""
    result, system = Result(model), model.system
    result.omitted = {name: reason for name in names if (reason := exact_obstacle(model, name))}
    if not (possible := [name for name in names if name not in result.omitted]):
        return result
    answer = jax.device_get(evaluate(model, possible, points))
    for name in possible:
        figure = answer.figures[name]
        if reason := _flaw(name, figure):
            result.omitted[name] = reason
        else:
            accuracy = float(figure.error) if 0 < figure.error < np.inf else None
            result.measures[name] = Estimate(float(figure.value) + 0.0, measures.unit(name, system), accuracy=accuracy)
    for what, values in answer.curves.items():
        if np.isfinite(values).all():
            hours = np.linspace(0, model.inputs().numbers[system.mission], points)
            result.curves[what] = Curve(hours, values, None, "exact")
    for when, costs in answer.costs.items():
        if f"{when}.cost_rate" in result.measures:
            found = {("kind", kind): costs[kind] for kind in measures.COST_KINDS if kind in costs}
            found |= {("part", part.name): cost for part, cost in zip(system.parts, costs["parts"], strict=True)}
            result.costs[when] = {key: Estimate(float(cost), "/yr") for key, cost in found.items() if cost}
    return result
