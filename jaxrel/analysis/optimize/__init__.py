"""The best values of some of a model's numbers."""

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxrel.analysis.optimize import gradient, stochastic
from jaxrel.analysis.optimize.answer import Optimum, Search, answer
from jaxrel.analysis.optimize.goal import Goal, read_goal
from jaxrel.analysis.optimize.space import Space
from jaxrel.analysis.optimize.trials import Exact, Sampled, Trials
from jaxrel.engines import points, variables
from jaxrel.engines.running import Progress
from jaxrel.engines.solution import exact_obstacle
from jaxrel.engines.variables import Variable
from jaxrel.errors import ModelError, Unavailable
from jaxrel.model import measures as known
from jaxrel.model.model import Model
from jaxrel.simulation import formulas

__all__ = ["Optimum", "optimize"]

STORIES = 10_000
# Each choice of the whole numbers is a program to compile, so only this many are all tried.
MOST_TRIED = 16


def optimize(
    model: Model,
    vary: Mapping[str, Sequence[Any]],
    *,
    minimize: str | None = None,
    maximize: str | None = None,
    subject_to: str | Iterable[str] = (),
    measures: str | Iterable[str] | None = None,
    method: str = "auto",
    stories: int = STORIES,
    seed: int = 0,
    progress: Progress | None = None,
) -> Optimum:
    """The values, each within its (low, high), that minimise or maximise a measure.

    A bound is a number in the unit that the model uses at that path, or text such as "6 months". A constraint is text
    such as "steady.unavailability <= 0.001". `measures` are further ones to give at the optimum.
    """
    points.check_request(model, method, stories, seed)
    bounds, further = _bounds(model, vary), known.checked(measures or ())
    searcher = _Searcher(model, bounds, method, stories, seed, progress, (minimize, maximize, subject_to))
    return answer(searcher.search(), further)


def _bounds(model: Model, vary: Any) -> dict[Variable, np.ndarray]:
    if not isinstance(vary, Mapping) or not vary:
        raise ModelError("name the paths to vary, each with its bounds: {'maintenance.overhaul.every': (1, 10)}")
    found = {}
    for path, ends in vary.items():
        if isinstance(ends, str | Mapping) or not hasattr(ends, "__len__") or len(ends) != 2:
            raise ModelError("expected two bounds, low and high", str(path))
        variable, found_ends = variables.read(model, path, list(ends))
        if found_ends[0] >= found_ends[1]:
            raise ModelError("the first bound must be below the second. Use --set to fix a value", path)
        found[variable] = found_ends
    return found


class _Searcher:
    def __init__(
        self,
        model: Model,
        bounds: dict[Variable, np.ndarray],
        method: str,
        stories: int,
        seed: int,
        progress: Progress | None,
        wishes: tuple[Any, Any, Any],
    ) -> None:
        self.found = Search(model, bounds, method, stories, seed)
        self.smooth = [each for each in bounds if not each.is_whole]
        self.ends = np.array([bounds[each] for each in self.smooth]).reshape(-1, 2)
        self.progress, self.wishes, self.done, self.expected = progress, wishes, 0, 1
        self.refusals: dict[tuple[int, ...], ModelError] = {}
        self.goal: Goal | None = None

    def search(self) -> Search:
        found = self.found
        ranges = [range(int(found.bounds[each][0]), int(found.bounds[each][1]) + 1) for each in found.whole]
        start = tuple(int(self._start(each)) for each in found.whole)
        count = math.prod(map(len, ranges))
        # A rough count of the plans to come, for the progress that is shown.
        self.expected = (min(count, MOST_TRIED) + 2) * max(20 * len(self.smooth), 1)
        if len(ranges) == 1:  # With several, some corners may be no model, as when `k` is above `count`.
            variables.check_ranges(found.model, {found.whole[0]: (ranges[0][0], ranges[0][-1])})
        if count <= MOST_TRIED:
            for choice in sorted(itertools.product(*ranges), key=lambda choice: choice != start):
                self._rank(choice)
        else:
            self._walk(start, ranges)
            found.notes.append(
                f"of the {count:,} choices of whole numbers, {len(found.tried)} were tried: no neighbour of the best "
                "is better, but one further off may be"
            )
        if not found.tried:
            raise next(iter(self.refusals.values()))
        for choice, refusal in list(self.refusals.items())[:1]:
            which = ", ".join(f"{each.path} = {value}" for each, value in zip(found.whole, choice, strict=True))
            found.notes.append(f"{len(self.refusals)} of the choices had no answer. With {which}: {refusal.message}")
        return found

    def _start(self, variable: Variable) -> float:
        own, (low, high) = variables.current(self.found.model, variable), self.found.bounds[variable]
        return float(np.clip((low + high) / 2 if own is None else own, low, high))

    def _walk(self, choice: tuple[int, ...], ranges: Sequence[range]) -> None:
        """Downhill by one number at a time, in steps that halve."""
        steps = [max(len(own) // 4, 1) for own in ranges]
        while True:
            around = [
                (*choice[:n], value, *choice[n + 1 :])
                for n, (own, step) in enumerate(zip(ranges, steps, strict=True))
                for value in (max(choice[n] - step, own[0]), min(choice[n] + step, own[-1]))
            ]
            if (best := min([choice, *around], key=self._rank)) == choice:
                if max(steps) == 1:
                    return
                steps = [max(step // 2, 1) for step in steps]
            choice = best

    def _rank(self, choice: tuple[int, ...]) -> float:
        found = self.found
        if choice not in found.tried and choice not in self.refusals:
            try:
                model = variables.at(found.model, found.whole, choice)
            except ModelError as refusal:
                self.refusals[choice] = refusal
            else:
                try:
                    found.tried[choice] = self._best_for(model)
                except Unavailable as refusal:
                    self.refusals[choice] = refusal
        return found.tried[choice].rank if choice in found.tried else math.inf

    def _count(self, plans: int) -> None:
        self.done += plans
        self.expected = max(self.expected, math.ceil(1.1 * self.done) + 1)
        if self.progress:
            self.progress(self.done, self.expected)

    def _best_for(self, model: Model) -> Trials:
        found = self.found
        variables.check_ranges(model, dict(zip(self.smooth, map(tuple, self.ends), strict=True)))
        model = variables.at(model, self.smooth, self.ends.mean(1))
        for each in self.smooth:
            if each.path not in model.form.places:
                raise ModelError("this number shapes the model's structure, so it has no gradient. Sweep it", each.path)
        goal = self.goal = self.goal or self._goal(model)
        space = Space(model, self.smooth, self.ends, any(name.startswith(("mean.", "final.")) for name in goal.needed))
        start = np.array([self._start(each) for each in self.smooth])
        obstacles = {name: exact_obstacle(model, name) for name in goal.names if found.method != "simulate"}
        if self.smooth and obstacles and not any(obstacles.values()):
            gradient.search(exact := Exact(model, space, goal, self._count), start, found.seed)
            if exact.rank < math.inf:
                return exact
        sampled = Sampled(model, space, goal, self._count)
        # One plan first, which tells at little cost if there is no way to these measures.
        sampled.use(found.method, min(found.stories, 200) if self.smooth else found.stories, found.seed)
        sampled.adopt(start)
        for name in goal.needed:
            if name in sampled.reasons and not (self.smooth and "no story saw" in sampled.reasons[name]):
                raise _no_way(model, name, sampled.reasons[name])
        if self.smooth:
            before = min(found.tried.values(), key=lambda trials: trials.rank, default=None)
            start = start if before is None else before.best
            stochastic.search(sampled, start, before is not None, found.method, found.stories, found.seed)
        if sampled.rank == math.inf:
            raise _no_way(model, *next(iter(sampled.reasons.items())))
        return sampled

    def _goal(self, model: Model) -> Goal:
        goal = read_goal(model.system, *self.wishes)
        # The front is an extra, and never the reason for a simulation.
        is_exact = not any(exact_obstacle(model, name) for name in goal.needed)
        obstacle = exact_obstacle if is_exact and self.found.method != "simulate" else formulas.obstacle
        return goal._replace(front=()) if any(obstacle(model, name) for name in goal.front) else goal


def _no_way(model: Model, name: str, reason: str) -> Unavailable:
    instead = name.replace("steady.", "mean.")
    hint = f". Try '{instead}'" if instead != name and not formulas.obstacle(model, instead) else ""
    return Unavailable(f"there is no '{name}': {reason}{hint}", file=model.form.origin.file)
