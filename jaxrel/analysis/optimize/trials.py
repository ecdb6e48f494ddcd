"""The plans that were tried for one choice of the whole numbers, and the two ways of evaluating them."""

import abc
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxrel.analysis.optimize.goal import Goal
from jaxrel.analysis.optimize.space import Space
from jaxrel.engines import points
from jaxrel.engines.points import Program
from jaxrel.model.model import Model
from jaxrel.simulation.driver.runner import Sampling


class Trials(abc.ABC):
    """Measures come in the order of `goal.names`, and are NaN where they could not be had."""

    def __init__(self, model: Model, space: Space, goal: Goal, count: Callable[[int], None]) -> None:
        self.model, self.space, self.goal, self._count = model, space, goal, count
        self.known: dict[tuple[float, ...], tuple[np.ndarray, ...]] = {}
        self.best, self.rank = space.high, np.inf
        self.converged = True

    @abc.abstractmethod
    def _compute(self, plans: np.ndarray) -> tuple[np.ndarray, ...]:
        """The measures, their errors, and whatever else comes with them."""

    def evaluate(self, plans: np.ndarray) -> list[np.ndarray]:
        """What `_compute` gives. No plan is computed twice."""
        keys = [tuple(plan) for plan in plans.tolist()]
        if fresh := list(dict.fromkeys(key for key in keys if key not in self.known)):
            computed = self._compute(np.array(fresh).reshape(len(fresh), len(self.space)))
            self.known.update(zip(fresh, zip(*computed, strict=True), strict=True))
            self._count(len(fresh))
        return [np.stack(each) for each in zip(*(self.known[key] for key in keys), strict=True)]

    def ranks(self, plans: np.ndarray, margin: Any = 1e-12) -> np.ndarray:
        """Also keeps the best plan, if it beats the one before by `margin`."""
        ranks = self.goal.ranks(self.evaluate(plans)[0])
        if ranks.min() < self.rank - margin:
            self.best, self.rank = plans[ranks.argmin()], float(ranks.min())
        return ranks

    def adopt(self, plan: np.ndarray) -> None:
        self.best, self.rank = plan, float(self.goal.ranks(self.evaluate(plan[None])[0])[0])


@functools.partial(jax.jit, static_argnums=(0, 1))
def _with_derivatives(program: Program, needed: int, model: Model, indices: Array, plans: Array) -> tuple[Array, ...]:
    """The measures, their errors, and the derivatives of the first `needed`."""

    def measured(plan: Array) -> tuple[Array, tuple[Array, Array]]:
        values, errors = program.results(model, indices, plan)
        return values[:needed], (values, errors)

    # A reverse pass for each measure gives any number of derivatives, but forward passes compile sooner.
    jacobian = jax.jacfwd if len(indices) <= needed else jax.jacrev
    derivatives, (values, errors) = jax.vmap(jacobian(measured, has_aux=True))(plans)
    return values, errors, derivatives


class Exact(Trials):
    """One compiled program gives measures and derivatives to every stage of the search."""

    @functools.cached_property
    def _batch(self) -> tuple[Callable[[Any], Any], int]:
        indices = points.indices_of(self.model, self.space.varied)
        program = Program.of(self.model, self.goal.names, indices, self.space.low, self.space.high)
        function = functools.partial(_with_derivatives, program, len(self.goal.needed), self.model, indices)
        return function, program.width(self.model, 1)

    def _compute(self, plans: np.ndarray) -> tuple[np.ndarray, ...]:
        function, width = self._batch
        values, errors, derivatives = map(np.concatenate, zip(*points.in_batches(function, plans, width), strict=True))
        return points.trusted(values, errors), errors, derivatives

    def gradients(self, plans: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The scores, and their slopes in the cube."""
        self.ranks(plans)
        values, _, derivatives = self.evaluate(plans)
        return self.goal.scores(values), self.goal.gradients(values, derivatives) * self.space.stretch(plans)[:, None]


class Sampled(Trials):
    """All plans share one seed, and so most of their random numbers. Errors are standard errors."""

    def __init__(self, model: Model, space: Space, goal: Goal, count: Callable[[int], None]) -> None:
        super().__init__(model, space, goal, count)
        self.method, self.stories, self.seed = "auto", 0, 0
        self.reasons: dict[str, str] = {}  # Why a measure could not be had.
        self.simulated: set[str] = set()

    def use(self, method: str, stories: int, seed: int) -> None:
        """Plans that were judged on other stories do not compare, and are forgotten."""
        if (method, stories, seed) != (self.method, self.stories, self.seed):
            self.method, self.stories, self.seed, self.known, self.rank = method, stories, seed, {}, np.inf

    def _compute(self, plans: np.ndarray) -> tuple[np.ndarray, ...]:
        names = self.goal.names
        sampling = Sampling(self.stories, self.seed)
        evaluated = points.evaluate_points(self.model, self.space.varied, plans, names, self.method, sampling)
        values, errors = evaluated.values, evaluated.accuracy
        for index, estimate in evaluated.simulated.items():
            errors[index] = max(estimate.stderr or 0.0, np.ptp(estimate.interval) / 4)
        self.reasons |= evaluated.reasons
        self.simulated |= {names[column] for _, column in evaluated.simulated}
        return values, errors
