"""The best values of some of a model's numbers."""

import contextlib
import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence

import numpy as np

from jaxrel import tally
from jaxrel.analysis.optimize import gradient, stochastic
from jaxrel.analysis.optimize.answer import Optimum, Search, answer, answer_so_far, work_of_answer
from jaxrel.analysis.optimize.goal import Goal, Wishes, read_goal
from jaxrel.analysis.optimize.space import Space, policies_of
from jaxrel.analysis.optimize.trials import Exact, Sampled, Trials
from jaxrel.engines import points, select, variables
from jaxrel.engines.devices import with_device_and_progress
from jaxrel.engines.variables import Variable
from jaxrel.errors import Code, ModelError, Unavailable, code_of
from jaxrel.exact.renewal.visited_chains import OUT_OF_STEP, tied_intervals
from jaxrel.model import measures as known
from jaxrel.model.model import Model
from jaxrel.model.schema import paths
from jaxrel.runtime import Progress

__all__ = ["Optimum", "optimize"]

STORIES = 10_000
# Each choice of the whole numbers is a program to compile, so only this many are all tried.
MOST_TRIED = 16
_NOT_VARIED = ("jaxrel", "scenarios", "uncertainty")

Bounds = Mapping[str, Sequence[float | str]]  # The low and the high bound, by path.


@with_device_and_progress
def optimize(
    model: Model,
    vary: Mapping[str, Sequence[float | str]],
    *,
    minimize: str | None = None,
    maximize: str | None = None,
    subject_to: str | Iterable[str] = (),
    measures: str | Iterable[str] | None = None,
    method: str = "auto",
    stories: int = STORIES,
    seed: int = 0,
    progress: Progress | None = None,
    device: str | None = None,
) -> Optimum:
    """Finds the values of some of a model's numbers that minimise or maximise a measure.

    Args:
        model: From `load` or `Model`.
        vary: The bounds (low, high) by path: numbers in the unit that the model uses there, or text such as "6 months".
            In a path, `*` stands for any one name.
        minimize, maximize: The measure, such as "steady.cost_rate". Give one of the two.
        subject_to: One constraint or several, such as "steady.unavailability <= 0.001".
        measures: Further ones to give at the optimum.
        method: "exact", "simulate", or "auto", which is exact where it can be and simulates the rest.
        stories: The number of Monte Carlo samples, if it simulates.
        seed: The seed of the random numbers.
        progress: Called with the work done and the total.
        device: "cpu", "gpu", or one of them such as "gpu:0".

    Returns:
        A result with the `optimum` by path, the best `model`, its measures, and whether the search `converged`.
        After Ctrl-C it is `interrupted`, and holds the best plan so far.

    Raises:
        ModelError: If no plan within the bounds meets the constraints, or a measure cannot be had.

    >>> pump = {"failure": {"weibull": {"shape": 3, "scale": "2 yr"}}, "repair": "1 h", "repair_cost": 5000}
    >>> overhaul = {"of": "pump", "every": "2 yr", "clock": "age", "cost": 1000}
    >>> model = Model(components={"pump": pump}, system="pump", maintenance={"overhaul": overhaul})
    >>> best = optimize(model, {"maintenance.overhaul.every": (0.2, 4)}, minimize="steady.cost_rate")
    >>> round(best.optimum["maintenance.overhaul.every"].value, 1)
    1.0
    """
    points.check_request(model, method, stories, seed)
    bounds = _bounds(model, vary)
    further = known.checked(measures or ())
    searcher = _Searcher(Search(model, bounds, method, stories, seed), (minimize, maximize, subject_to))
    try:
        return answer(searcher.search(), further)
    except KeyboardInterrupt:
        return answer_so_far(searcher.state, further)


def _by_path(model: Model, vary: Bounds) -> Bounds:
    """Returns the bounds with patterns spelt out. A path that is also named by itself keeps its own bounds."""
    leaves = paths.walk({key: item for key, item in model.form.document.items() if key not in _NOT_VARIED})
    numbers = [*model.form.indices, *(path for path, leaf in leaves if type(leaf) is int)]
    by_path: dict[str, Sequence[float | str]] = {}
    for pattern, ends in vary.items():
        fitting = variables.matching(pattern, numbers) if isinstance(pattern, str) and "*" in pattern else [pattern]
        units = sorted({model.number(path).unit.text for path in fitting if path in model.form.indices})
        if len(units) > 1 and np.ndim(ends) == 1 and not any(isinstance(end, str) for end in ends):
            raise ModelError(
                f"these paths have different units ({', '.join(units)}), so give the bounds with one", pattern
            )
        by_path |= {path: vary.get(path, ends) for path in fitting}
    return by_path


def _bounds(model: Model, vary: Bounds) -> dict[Variable, np.ndarray]:
    if not isinstance(vary, Mapping) or not vary:
        raise ModelError("name the paths to vary, each with its bounds: {'maintenance.overhaul.every': (1, 10)}")
    bounds = {}
    for path, ends in _by_path(model, vary).items():
        if isinstance(ends, str | Mapping) or not hasattr(ends, "__len__") or len(ends) != 2:
            raise ModelError("expected two bounds, low and high", str(path))
        variable, found_ends = variables.read(model, path, list(ends))
        if found_ends[0] >= found_ends[1]:
            raise ModelError("the first bound must be below the second. Use --set to fix a value", path)
        bounds[variable] = found_ends
    return bounds


class _Searcher:
    """Tries choices of the whole numbers, and for each, searches the continuous ones."""

    def __init__(self, state: Search, wishes: Wishes) -> None:
        self.state = state
        self.continuous = [each for each in state.bounds if not each.is_whole]
        self.ends = np.array([state.bounds[each] for each in self.continuous]).reshape(-1, 2)
        self.wishes = wishes
        self._begin_choice: Callable[[int], None] = lambda _: None
        self._work_of_answer = 0.0
        self.refusals: dict[tuple[int, ...], ModelError] = {}
        self.goal: Goal | None = None

    def search(self) -> Search:
        state = self.state
        ranges = [range(int(state.bounds[each][0]), int(state.bounds[each][1]) + 1) for each in state.whole]
        start = tuple(int(self._start(each)) for each in state.whole)
        count = math.prod(map(len, ranges))
        if len(ranges) == 1:  # With several, some corners may be no model, as when `k` is above `count`.
            variables.check_ranges(state.model, {state.whole[0]: (ranges[0][0], ranges[0][-1])})
        with (
            tally.correcting(lambda total: total + self._work_of_answer),
            tally.in_parts(min(count, MOST_TRIED)) as begin,
        ):
            self._begin_choice = begin
            if count <= MOST_TRIED:
                for choice in sorted(itertools.product(*ranges), key=lambda choice: choice != start):
                    self._rank(choice)
            else:
                self._walk(start, ranges)
        if count > MOST_TRIED:
            state.notes.append(
                f"of the {count:,} choices of whole numbers, {len(state.tried)} were tried: no neighbour of the best "
                "is better, but one further off may be"
            )
        if not state.tried:
            raise next(iter(self.refusals.values()))
        for choice, refusal in list(self.refusals.items())[:1]:
            which = ", ".join(f"{each.path} = {value}" for each, value in zip(state.whole, choice, strict=True))
            state.notes.append(f"{len(self.refusals)} of the choices had no answer. With {which}: {refusal.message}")
        return state

    def _start(self, variable: Variable) -> float:
        present = variables.current(self.state.model, variable)
        low, high = self.state.bounds[variable]
        return float(np.clip((low + high) / 2 if present is None else present, low, high))

    def _walk(self, choice: tuple[int, ...], ranges: Sequence[range]) -> None:
        """Walks downhill by one whole number at a time, in steps that halve."""
        steps = [max(len(values) // 4, 1) for values in ranges]
        while True:
            around = [
                (*choice[:n], value, *choice[n + 1 :])
                for n, (values, step) in enumerate(zip(ranges, steps, strict=True))
                for value in (max(choice[n] - step, values[0]), min(choice[n] + step, values[-1]))
            ]
            if (best := min([choice, *around], key=self._rank)) == choice:
                if max(steps) == 1:
                    return
                steps = [max(step // 2, 1) for step in steps]
            choice = best

    def _rank(self, choice: tuple[int, ...]) -> float:
        """Returns the rank of the best plan with these whole numbers, and searches for that plan if it is not known."""
        state = self.state
        if choice not in state.tried and choice not in self.refusals:
            self._begin_choice(len(state.tried) + len(self.refusals) + 1)
            try:
                model = variables.at(state.model, state.whole, choice)
            except ModelError as refusal:
                self.refusals[choice] = refusal
            else:
                try:
                    state.choice = choice
                    state.tried[choice] = self._best_for(model)
                except Unavailable as refusal:
                    self.refusals[choice] = refusal
        return state.tried[choice].rank if choice in state.tried else math.inf

    def _best_for(self, model: Model) -> Trials:
        """Searches the continuous numbers: on exact gradients if it can, and else by simulation."""
        state = self.state
        variables.check_ranges(model, dict(zip(self.continuous, map(tuple, self.ends), strict=True)))
        model = variables.at(model, self.continuous, self.ends.mean(1))
        for each in self.continuous:
            if each.path not in model.form.indices:
                raise ModelError("this number shapes the model's structure, so it has no gradient. Sweep it", each.path)
        model = model.freeing(points.indices_of(model, self.continuous))
        goal = self.goal = self.goal or self._goal(model)
        space = Space(
            model, self.continuous, self.ends, any(name.startswith(("mean.", "final.")) for name in goal.needed)
        )
        start = np.array([self._start(each) for each in self.continuous])
        if (
            self.continuous
            and select.is_exact(model, goal.names, state.method)
            and not self._takes_calendars_out_of_step(model, goal)
        ):
            exact = state.current = Exact(model, space, goal)
            self._work_of_answer = work_of_answer(exact)
            with tally.expecting(gradient.planned_work(exact)):
                gradient.search(exact, start, state.seed)
            if exact.rank < math.inf:
                return exact
        sampled = state.current = Sampled(model, space, goal, state.stories)
        # One plan first, which shows at little cost whether these measures can be had.
        sampled.use(state.method, min(state.stories, 200) if self.continuous else state.stories, state.seed)
        with (
            tally.reporting(None) if self.continuous else contextlib.nullcontext()
        ):  # The work to come is not yet known.
            sampled.centre_on(start)
        for name in goal.needed:
            if name in sampled.reasons and not (
                self.continuous and code_of(sampled.reasons[name]) is Code.NO_FAILURE_SEEN
            ):
                raise _unavailable(model, name, sampled.reasons[name])
        self._work_of_answer = work_of_answer(sampled)
        if self.continuous:
            before = min(state.tried.values(), key=lambda trials: trials.rank, default=None)
            start = start if before is None else before.best
            stochastic.search(sampled, start, before is not None, state.method, state.stories, state.seed)
        if sampled.rank == math.inf:
            raise _unavailable(model, *next(iter(sampled.reasons.items())))
        return sampled

    def _takes_calendars_out_of_step(self, model: Model, goal: Goal) -> bool:
        """Returns whether the search would take a chain's calendars out of step, and if so, turns to simulation.

        Out of step, the chain has no exact long run.
        """
        varied = {policy.every for each in self.continuous for policy in policies_of(model, each.path)}
        if not (any(name.startswith("steady.") for name in goal.names) and varied & tied_intervals(model.system)):
            return False
        if self.state.method == "exact":
            raise Unavailable(f"with these intervals varied, {OUT_OF_STEP}", file=model.form.origin.file)
        self.state.method = "simulate"
        self.state.notes.append("it was simulated, because the exact long run needs these calendars to stay in step")
        return True

    def _goal(self, model: Model) -> Goal:
        goal = read_goal(model.system, self.wishes)
        # The front is an extra, and never the reason for a simulation.
        method = "exact" if select.is_exact(model, goal.needed, self.state.method) else "simulate"
        has_front = not any(select.why_unsupported(model, name, method) for name in goal.front)
        return goal if has_front else goal._replace(front=())


def _unavailable(model: Model, name: str, reason: str) -> Unavailable:
    instead = name.replace("steady.", "mean.")
    hint = f". Try '{instead}'" if instead != name and not select.why_unsupported(model, instead, "simulate") else ""
    return Unavailable(f"there is no '{name}': {reason}{hint}", file=model.form.origin.file)
