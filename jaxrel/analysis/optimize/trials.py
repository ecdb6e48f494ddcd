"""The plans that were tried for one choice of the whole numbers, and the two ways of evaluating them."""

import abc
import functools
import math
from collections.abc import Callable, Iterator, Sequence

import jax
import numpy as np
from jax import Array

from jaxrel import tally
from jaxrel.analysis.optimize.goal import Goal
from jaxrel.analysis.optimize.space import Space
from jaxrel.engines import points
from jaxrel.engines.points import Batches, Program
from jaxrel.errors import Code, code_of
from jaxrel.model.model import Model
from jaxrel.simulation.driver import runner, settling
from jaxrel.simulation.driver.paired import PairedRuns
from jaxrel.simulation.driver.runner import Sampling
from jaxrel.simulation.options import Options, by_run
from jaxrel.simulation.primitives.tables import Span

OPTIONS = Options(breakdown=True, paired=True)  # The answer needs these, so the search shares its program.
_FEWEST_PAIRS, _FEW_PATHS = 256, 8  # With few paths, there is time for four times as many.
# The paths times the relative standard error. Noise costs a plan about six times the square of that: here 0.2 %.
_QUIET = 0.02
# In the cube: the least step of a simulated slope, and the step for a measure that is exact beside simulated ones.
_LEAST_STEP, _EXACT_STEP = 0.04, 0.01


class Trials(abc.ABC):
    """The plans tried so far. Their measures are in the order of `goal.names`, and NaN where they cannot be had."""

    def __init__(self, model: Model, space: Space, goal: Goal) -> None:
        self.model, self.space, self.goal = model, space, goal
        self.known: dict[tuple[float, ...], tuple[np.ndarray, ...]] = {}
        self.best, self.rank = space.high, np.inf
        self.converged = True

    @abc.abstractmethod
    def _compute(self, plans: np.ndarray) -> tuple[np.ndarray, ...]:
        """Returns the plans' measures, their errors, and whatever else comes with them."""

    @abc.abstractmethod
    def work_of(self, plans: float = 0, gradients: float = 0, full_runs: float = 0) -> float:
        """Returns the work of trying so many plans, of so many gradients, and of judging plans on all the stories."""

    def evaluate(self, plans: np.ndarray) -> list[np.ndarray]:
        """Returns what `_compute` gives, and computes no plan twice."""
        keys = [tuple(plan) for plan in plans.tolist()]
        if fresh := list(dict.fromkeys(key for key in keys if key not in self.known)):
            computed = self._compute(np.array(fresh).reshape(len(fresh), len(self.space)))
            self.known.update(zip(fresh, zip(*computed, strict=True), strict=True))
        return [np.stack(each) for each in zip(*(self.known[key] for key in keys), strict=True)]

    def ranks(self, plans: np.ndarray, margin: float = 1e-12) -> np.ndarray:
        """Returns the plans' ranks, and keeps the best plan if it beats the best so far by `margin`."""
        ranks = self.goal.ranks(self.evaluate(plans)[0])
        if ranks.min() < self.rank - margin:
            self.best, self.rank = plans[ranks.argmin()], float(ranks.min())
        return ranks

    def adopt(self, plan: np.ndarray) -> None:
        self.best, self.rank = plan, float(self.goal.ranks(self.evaluate(plan[None])[0])[0])


@functools.partial(jax.jit, static_argnums=(0, 1))
def _with_derivatives(program: Program, needed: int, model: Model, indices: Array, plans: Array) -> tuple[Array, ...]:
    """Returns the measures, their errors, and the derivatives of the first `needed` measures."""

    def measured(plan: Array) -> tuple[Array, tuple[Array, Array]]:
        values, errors = program.results(model, indices, plan)
        return values[:needed], (values, errors)

    # A reverse pass for each measure gives any number of derivatives, but forward passes compile sooner.
    jacobian = jax.jacfwd if len(indices) <= needed else jax.jacrev
    derivatives, (values, errors) = jax.vmap(jacobian(measured, has_aux=True))(plans)
    return values, errors, derivatives


class Exact(Trials):
    """Trials by the exact engine. One compiled program gives measures and derivatives to every stage of the search."""

    @functools.cached_property
    def _batch(self) -> tuple[Callable[[np.ndarray], tuple[Array, ...]], Batches]:
        indices = points.indices_of(self.model, self.space.varied)
        program = Program.of(self.model, self.goal.names, indices, self.space.low, self.space.high)
        function = functools.partial(_with_derivatives, program, len(self.goal.needed), self.model, indices)
        return function, program.batches(self.model, 1)

    def _compute(self, plans: np.ndarray) -> tuple[np.ndarray, ...]:
        function, batches = self._batch
        show, outputs = tally.step(1), []
        for output in batches.of(function, plans):
            outputs.append(output)
            show(len(outputs), math.ceil(len(plans) / batches.width))
        values, errors, derivatives = map(np.concatenate, zip(*outputs, strict=True))
        return points.trusted(values, errors), errors, derivatives

    def work_of(self, plans: float = 0, gradients: float = 0, full_runs: float = 0) -> float:
        """Returns the work in batches. A gradient that is asked for alone takes a whole batch."""
        return plans / self._batch[1].width + gradients + full_runs

    def gradients(self, plans: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Returns the scores, and their slopes in the cube."""
        self.ranks(plans)
        values, _, derivatives = self.evaluate(plans)
        return self.goal.scores(values), self.goal.gradients(values, derivatives) * self.space.stretch(plans)[:, None]


class Sampled(Trials):
    """Trials by simulation, whose errors are standard errors. One plan, the centre, gets all the stories.

    Any other is set against it on a few stories that both share, and their difference has little noise.
    """

    def __init__(self, model: Model, space: Space, goal: Goal, stories: int) -> None:
        super().__init__(model, space, goal)
        self.stories = stories  # Of the search. Its first look takes fewer.
        self.method, self.sampling = "auto", Sampling(0, 0)
        self.reasons: dict[str, str] = {}  # Why a measure could not be had.
        self.simulated: set[str] = set()
        self.is_quiet = False  # See `judge_noise`.
        self._centre = space.high
        self._work_a_story: dict[tuple[str, ...], float] = {}  # By the measures of a run, before any doublings.
        self._by_centre: dict[tuple[float, ...], dict[tuple[float, ...], tuple[np.ndarray, ...]]] = {}

    def use(self, method: str, stories: int, seed: int) -> None:
        """Changes the stories. Plans that were judged on other stories do not compare, and are forgotten."""
        self.method, self.sampling, self._by_centre = method, self.sampling._replace(stories=stories, seed=seed), {}

    def centre_on(self, plan: np.ndarray) -> None:
        key = tuple(plan.tolist())
        if key not in self._by_centre:
            self._by_centre[key] = {key: tuple(each[0] for each in self._alone(plan[None], self.goal.names))}
        self._centre, self.known = plan, self._by_centre[key]
        self.adopt(plan)

    def judge_noise(self) -> None:
        """Finds from the best plan whether a search of many paths has more precision than it needs.

        Its time then goes by its count of plans. So it takes the fewest stories for each, and no control variates.
        """
        (values,), (errors,) = self.evaluate(self.best[None])
        noise = self.goal.noise(values, errors).max() * math.sqrt(self.sampling.stories / self.stories)
        self.is_quiet = len(self.space) > _FEW_PATHS and bool(len(self.space) * noise < _QUIET)
        self.sampling = self.sampling._replace(control_variates=not self.is_quiet)

    def fix_warm_up(self, plan: np.ndarray) -> None:
        """Finds the length of the warm-up by one trial at `plan`, which then serves all plans."""
        if any(name.startswith("steady.") for name in self.simulated):
            doublings = settling.doublings([self._at(plan)], OPTIONS._replace(steady=True), self.sampling)
            self.sampling = self.sampling._replace(doublings=doublings)

    def _alone(self, plans: np.ndarray, names: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
        evaluated = points.evaluate_points(
            self.model, self.space.varied, plans, names, self.method, self.sampling, OPTIONS
        )
        values, errors = evaluated.values, evaluated.accuracy
        for index, estimate in evaluated.simulated.items():
            errors[index] = max(estimate.stderr or 0.0, np.ptp(estimate.interval) / 4)
        self.reasons |= evaluated.reasons
        unseen = {name for name, reason in evaluated.reasons.items() if code_of(reason) is Code.NO_FAILURE_SEEN}
        self.simulated |= {names[column] for _, column in evaluated.simulated} | unseen
        return values, errors

    def _at(self, plan: np.ndarray) -> Model:
        values = np.array(self.model.values)
        values[points.indices_of(self.model, self.space.varied)] = plan
        return self.model.with_values(values)

    def _groups(self) -> Iterator[tuple[tuple[str, ...], float]]:
        """Yields each group of simulated measures, with the work of one of its stories."""
        for group in by_run(name for name in self.goal.names if name in self.simulated):
            if group not in self._work_a_story:
                runs = runner.runs_for(self._at(self._centre), group, OPTIONS)
                self._work_a_story[group] = sum(run.work for run in runs) or 1.0
            doublings = (self.sampling.doublings or 0) * group[0].startswith("steady.")
            yield group, self._work_a_story[group] * 2**doublings

    def _runs(self, stories: int | None = None) -> Iterator[tuple[PairedRuns, list[int]]]:
        """Yields the paired runs of each group of simulated measures, with the measures' columns."""
        names, indices = self.goal.names, points.indices_of(self.model, self.space.varied).tolist()
        sampling = self.sampling._replace(stories=stories or self.sampling.stories)
        for group, work in self._groups():
            work /= 1 + group[0].startswith("steady.")  # See `_span`.
            yield PairedRuns(self.model, group, indices, sampling, work, is_search=True), [*map(names.index, group)]

    def _stories_a_change(self, stories: int) -> int:
        fewest = _FEWEST_PAIRS * 4 if len(self.space) <= _FEW_PATHS else _FEWEST_PAIRS // (1 + self.is_quiet)
        return max(stories // (3 * len(self.space) - 1), min(stories, fewest))

    def work_of(self, plans: float = 0, gradients: float = 0, full_runs: float = 0) -> float:
        if not self.simulated:
            return plans + gradients * (2 * len(self.space) + 1) + full_runs
        work = full_runs * self.stories * sum(work for _, work in self._groups())
        for runs, _ in self._runs(self.stories) if len(self.space) else ():
            work += runs.work_of(gradients, plans, self._stories_a_change(self.stories))
        return work

    def _span(self, runs: PairedRuns, models: Sequence[Model]) -> Span | None:
        """Returns half the usual span, since what is left of the start is nearly the same in both stories of a pair."""
        span = settling.span_for(
            models, runs.study.options, self.sampling._replace(doublings=self.sampling.doublings or 0)
        )
        return span and span.doubled(-1)

    def _exact(self, plans: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Returns the measures that are not simulated, and their errors. The others are NaN."""
        names = self.goal.names
        values, errors = np.full((2, len(plans), len(names)), np.nan)
        if columns := [index for index, name in enumerate(names) if name not in self.simulated]:
            values[:, columns], errors[:, columns] = self._alone(plans, [names[index] for index in columns])
        return values, errors

    def _compute(self, plans: np.ndarray) -> tuple[np.ndarray, ...]:
        (values, errors), (level, level_errors) = self._exact(plans), self.known[tuple(self._centre.tolist())]
        centre, models = self._at(self._centre), [self._at(plan) for plan in plans]
        stories = self._stories_a_change(self.sampling.stories)
        for runs, columns in self._runs():
            spans = [self._span(runs, [centre, model]) for model in models]
            before, after, stderr = np.array(runs.changes(centre, models, spans, stories)).swapaxes(0, 1)
            with np.errstate(invalid="ignore", divide="ignore"):
                scaled = np.where(before > 0, after * level[columns] / before, after + level[columns])
            values[:, columns] = np.where(level[columns] > 0, scaled, after)
            errors[:, columns] = np.hypot(stderr, np.nan_to_num(level_errors[columns]))
        return values, errors

    def errors_of_change(self, plans: np.ndarray) -> np.ndarray:
        """Returns the standard errors of the plans' differences from the centre, without the centre's own error."""
        of_centre = np.nan_to_num(self.evaluate(self._centre[None])[1])
        return np.sqrt(np.maximum(self.evaluate(plans)[1] ** 2 - of_centre**2, 0.0))

    def gradients(self, plan: np.ndarray, seed: int) -> tuple[np.ndarray, np.ndarray]:
        """Returns rough scores and their slopes in the cube, from one run on stories of its own."""
        space, model = self.space, self._at(plan)
        values, derivatives = np.full(len(self.goal.names), np.nan), np.zeros((len(self.goal.names), len(space)))
        if self.simulated < {*self.goal.needed, *self.simulated}:
            shifts = _EXACT_STEP * np.eye(len(space))
            below, above = (space.from_cube(space.to_cube(plan) + way * shifts) for way in (-1, 1))
            exact = self._exact(np.concatenate([plan[None], below, above]))[0]
            values, derivatives = exact[0], np.subtract(*np.split(exact[1:], 2)).T / np.diag(below - above)
        least = np.where(space.is_log, 0.0, _LEAST_STEP * space.span)
        for runs, columns in self._runs():
            values[columns], derivatives[columns] = runs.trend(model, self._span(runs, [model]), seed, least)
        return self.goal.scores(values), self.goal.gradients(values, derivatives) * space.stretch(plan)
