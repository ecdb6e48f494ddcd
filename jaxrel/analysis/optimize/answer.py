"""Turns a search into an answer that a planner can use."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np

from jaxrel import interrupts, tally
from jaxrel.analysis.optimize import gradient, lines, remarks, stochastic
from jaxrel.analysis.optimize.baselines import Plan, judged
from jaxrel.analysis.optimize.goal import INFEASIBLE, Goal
from jaxrel.analysis.optimize.lines import Line
from jaxrel.analysis.optimize.trials import Exact, Sampled, Trials
from jaxrel.engines import variables
from jaxrel.engines.variables import Variable
from jaxrel.errors import Unavailable
from jaxrel.model import measures
from jaxrel.model.model import Model
from jaxrel.results import Estimate, Measures, Result
from jaxrel.showing import Shown
from jaxrel.simulation.driver.runner import Sampling

_MOST_ON_THE_FRONT = 12
_STORIES_IN_HASTE, _SECONDS_IN_HASTE = 2000, 5.0


@dataclass
class Search:
    """What a search was asked, and what it has tried so far."""

    model: Model
    bounds: dict[Variable, np.ndarray]
    method: str
    stories: int
    seed: int
    tried: dict[tuple[int, ...], Trials] = field(default_factory=dict)  # By the values of the whole numbers.
    notes: list[str] = field(default_factory=list)
    choice: tuple[int, ...] = ()  # The whole numbers that are being tried.
    current: Trials | None = None  # Their plans so far.

    @property
    def whole(self) -> list[Variable]:
        return [each for each in self.bounds if each.is_whole]


class Choice(NamedTuple):
    """The best value at one path, in the model's unit there."""

    value: float
    unit: str
    at_bound: Literal["lower", "upper"] | None
    present: float | None
    near: tuple[float, float]  # The range within 1 % of the best and within the constraints, with the other paths held.
    settings: np.ndarray  # The values that were tried.
    curve: list[Estimate | None]  # The objective at each setting.
    allowed: np.ndarray  # Whether each setting meets the constraints.


class FrontPoint(NamedTuple):
    """A plan that is the cheapest for some price of unavailability."""

    at: dict[str, float]
    measures: dict[str, Estimate]


class _TriedPlan(NamedTuple):
    """A candidate for the front."""

    cost: float
    unavailability: float
    choice: tuple[int, ...]  # Its whole numbers.
    plan: tuple[float, ...]  # Its continuous numbers.


@dataclass(repr=False)
class Optimum(Measures, Shown):
    """The best plan. `model` holds the best values, and `optimum.steady.cost_rate` is a measure there."""

    model: Model
    goal: Goal
    optimum: dict[str, Choice]
    plans: dict[str, Plan]  # 'optimum', and where they apply 'present' and 'no_maintenance'.
    front: list[FrontPoint]  # Cheapest first.
    converged: bool
    maintenance_pays: bool | None
    notes: list[str]
    stories: int | None
    seed: int
    device: str
    interrupted: bool = False

    @property
    def measures(self) -> dict[str, Estimate]:
        return self.plans["optimum"].result.measures

    def __getitem__(self, name: str) -> Estimate:
        return self.plans["optimum"].result[name]


def work_of_answer(trials: Trials) -> float:
    """Returns the work that `answer` takes, if no plan on the lines is better."""
    return trials.work_of(_plans_on_lines(trials)) + _work_of_judging(trials)


def _plans_on_lines(trials: Trials) -> int:
    """Returns the number of plans on the lines: their settings, more about jumps, and a few for the near ranges."""
    space = trials.space
    count = (gradient if isinstance(trials, Exact) else stochastic).settings_a_line(space)
    return len(space) * (count + 5) + int(space.has_jumps.sum()) * count


def _work_of_judging(trials: Trials) -> float:
    return trials.work_of(full_runs=2 + bool(trials.model.system.policies))


def answer(search: Search, further: Sequence[str]) -> Optimum:
    """Returns the best plan of a finished search, judged on fresh stories, with the `further` measures."""
    choice, trials = min(search.tried.items(), key=lambda item: item[1].rank)
    goal, space, notes = trials.goal, trials.space, search.notes
    with tally.followed_by(_work_of_judging(trials)), tally.expecting(trials.work_of(_plans_on_lines(trials))):
        choices = _choices(search, choice, trials)
    best = variables.at(search.model, list(choices), [setting.value for setting in choices.values()])
    # Fresh stories, since those of the search flatter the plan that they chose.
    fresh = Sampling(search.stories, (search.seed + 1) % 2**63)
    if isinstance(trials, Sampled):
        fresh = fresh._replace(control_variates=trials.sampling.control_variates)
    plans, of_plans = judged(search.model, best, goal, further, search.method, fresh)
    pays = remarks.maintenance_pays(plans) if space.is_interval.any() else None
    at_upper = [each.path for each, setting in choices.items() if setting.at_bound == "upper"]
    notes += of_plans + remarks.remarks_on(trials, at_upper, plans, pays)
    converged = all(each.converged for each in search.tried.values()) and plans["optimum"].meets_constraints
    if not all(each.converged for each in search.tried.values()):
        notes.append("the search did not converge: this is the best plan that it found. Try narrower bounds")
    if failed := sum(np.isnan(evaluated[0][: len(goal.needed)]).any() for evaluated in trials.known.values()):
        notes.append(f"the solver had no answer for {failed:,} of the {len(trials.known):,} plans tried")
    result = plans["optimum"].result
    optimum = {each.path: choices[each] for each in search.bounds}
    front = _front(search, goal)
    stories, device = result.stories, result.device
    return Optimum(best, goal, optimum, plans, front, converged, pays, notes, stories, search.seed, device)


def _choices(search: Search, choice: tuple[int, ...], trials: Trials) -> dict[Variable, Choice]:
    """Returns each variable's best value, with its line."""
    goal, space = trials.goal, trials.space
    if isinstance(trials, Sampled) and len(space):
        stochastic.scan_lines(trials)
    _require_feasible(search, choice, trials)
    count = (gradient if isinstance(trials, Exact) else stochastic).settings_a_line(space)
    _break_ties(search, trials, count)
    drawn = lines.through(trials, trials.best, count)
    ranges = lines.near_ranges(trials, drawn, 4 if isinstance(trials, Exact) else 2)
    by_axis = zip(space.varied, trials.best, drawn, ranges, strict=True)
    choices = {each: _choice(search, trials, each, value, line, near) for each, value, line, near in by_axis}
    for axis, each in enumerate(search.whole):
        choices[each] = _choice(search, trials, each, choice[axis], *_whole_line(search, choice, axis))
    if isinstance(trials, Sampled) and len(space):
        search.notes += remarks.on_noise(trials, drawn)
    if goal.front and len(space) > 1:
        trials.evaluate(lines.trades(trials, trials.best, drawn, [(name, 1) for name in goal.front], True))
    return choices


def answer_so_far(search: Search, further: Sequence[str]) -> Optimum:
    """Returns the best plan that was reached before Ctrl-C, judged on a few fresh stories if that is quick."""
    started = {search.choice: search.current} if search.current else {}
    choice, trials = min((started | search.tried).items(), key=lambda item: item[1].rank, default=((), None))
    if trials is None or trials.rank == math.inf:
        raise KeyboardInterrupt
    goal = trials.goal
    fresh = Sampling(min(search.stories, _STORIES_IN_HASTE), (search.seed + 1) % 2**63)
    if isinstance(trials, Sampled):
        fresh = fresh._replace(doublings=trials.sampling.doublings, control_variates=trials.sampling.control_variates)

    def with_model(plan: Sequence[float]) -> tuple[dict[str, float], Model]:
        at = _at(search, choice, trials, plan)
        return at, variables.at(search.model, list(search.bounds), list(at.values()))

    try:
        at, best = with_model(trials.best.tolist())
        with tally.reporting(None), interrupts.after(_SECONDS_IN_HASTE):
            plans, notes = judged(search.model, best, goal, further, search.method, fresh, in_haste=True)
    except KeyboardInterrupt:
        plan = min(trials.known, key=lambda plan: float(goal.ranks(trials.known[plan][0])))
        at, best = with_model(plan)
        plans = {"optimum": _as_searched(trials, plan, best)}
        notes = ["there was no time to judge it afresh, so its measures are the search's own, which may flatter it"]
    ours = plans["optimum"]
    optimum = {}
    for each, value in zip(search.bounds, at.values(), strict=True):
        where = _at_bound(search, each, value), variables.current(search.model, each), (value, value)
        curve = np.array([value]), [ours.result.measures.get(goal.name)], np.array([ours.meets_constraints])
        optimum[each.path] = Choice(value, each.unit.text, *where, *curve)
    notes.insert(0, "the search was interrupted: this is its best plan so far, and no range around it was worked out")
    stories, device = ours.result.stories, ours.result.device
    return Optimum(best, goal, optimum, plans, [], False, None, notes, stories, search.seed, device, interrupted=True)


def _as_searched(trials: Trials, plan: tuple[float, ...], model: Model) -> Plan:
    """Returns the plan with the measures that the search itself saw."""
    values, errors = trials.known[plan][:2]
    figures = zip(trials.goal.names, values, errors, strict=True)
    estimates = {name: _estimate(trials, name, value, error) for name, value, error in figures if not np.isnan(value)}
    return Plan(Result(model, estimates), bool(trials.goal.ranks(values) < INFEASIBLE))


def _at_bound(search: Search, variable: Variable, value: float) -> Literal["lower", "upper"] | None:
    low, high = search.bounds[variable]
    return "lower" if value == low else "upper" if value == high else None


def _at(search: Search, choice: Sequence[int], trials: Trials, plan: Sequence[float]) -> dict[str, float]:
    by_variable = dict(zip([*search.whole, *trials.space.varied], [*choice, *plan], strict=True))
    return {each.path: by_variable[each] for each in search.bounds}


def _require_feasible(search: Search, choice: Sequence[int], trials: Trials) -> None:
    if trials.rank < INFEASIBLE:
        return
    (values,), (errors,) = trials.evaluate(trials.best[None])[:2]
    goal = trials.goal
    tolerance = 2 * errors * isinstance(trials, Sampled)
    indices = {limit: goal.names.index(limit.name) for limit in goal.limits}
    if broken := [limit for limit, n in indices.items() if not limit.is_met(values[n], tolerance[n])]:
        reached = ", ".join(f"{limit.name} = {values[indices[limit]]:.6g}" for limit in broken)
        at = list(_at(search, choice, trials, trials.best.tolist()).items())
        where = ", ".join(f"{path} = {value:.4g}" for path, value in at[:4]) + (", ..." if len(at) > 4 else "")
        raise Unavailable(
            f"infeasible: no plan was found within the bounds that meets the constraint"
            f"{'s' * (len(goal.limits) > 1)} {' and '.join(map(str, goal.limits))}. The nearest has {reached}, "
            f"at {where}. Widen the bounds or relax a constraint"
        )


def _break_ties(search: Search, trials: Trials, count: int) -> None:
    """Moves an interval to its upper bound, and any other number to its present value, if that makes no difference."""
    space = trials.space
    for axis, (each, line) in enumerate(zip(space.varied, lines.through(trials, trials.best, count), strict=True)):
        is_flat = np.ptp(line.values[:, 0]) <= 1e-12 * np.abs(line.values[:, 0]).max() < math.inf
        if is_flat:
            search.notes.append(f"{each.path} has no effect on {trials.goal.name}")
        preferred = space.high[axis] if space.is_interval[axis] else variables.current(search.model, each)
        can_move = is_flat or space.is_interval[axis]
        if preferred is None or not can_move or not space.low[axis] <= preferred <= space.high[axis]:
            continue
        plan = lines.with_one(trials.best, axis, np.array([preferred]))
        # The tolerance follows the best plan's error, which is known better than that of any other.
        (values,) = trials.evaluate(plan)[0]
        (errors,) = trials.evaluate(trials.best[None])[1]
        tolerance = abs(trials.goal.gradients(values, errors[:, None])[0, 0])
        tolerance = tolerance / 4 if isinstance(trials, Sampled) else min(tolerance, 1e-6)
        if isinstance(trials, Sampled) and trials.is_quiet:  # Of many paths, some would seem tied by chance.
            tolerance -= 2 * trials.goal.noise(values, trials.errors_of_change(plan)[0])[0]
        if trials.goal.ranks(values) <= trials.rank + tolerance + 1e-10:
            trials.adopt(plan[0])


def _estimate(trials: Trials, name: str, value: float, error: float) -> Estimate:
    unit = measures.unit(name, trials.model.system)
    if isinstance(trials, Sampled) and name in trials.simulated:
        return Estimate(float(value), unit, "simulation", float(error))
    return Estimate.solved(value, error, unit)


def _choice(
    search: Search, trials: Trials, variable: Variable, value: float, line: Line, near: Sequence[float]
) -> Choice:
    at_bound = _at_bound(search, variable, value)
    kind = int if variable.is_whole else float
    samples = zip(line.values[:, 0], line.errors[:, 0], strict=True)
    curve = [None if np.isnan(y) else _estimate(trials, trials.goal.name, y, error) for y, error in samples]
    present = variables.current(search.model, variable)
    allowed = trials.goal.ranks(line.values) < INFEASIBLE
    ends = kind(near[0]), kind(near[1])
    return Choice(kind(value), variable.unit.text, at_bound, present, ends, line.settings, curve, allowed)


def _whole_line(search: Search, best: tuple[int, ...], axis: int) -> tuple[lines.Line, list[int]]:
    """Returns a whole number's line and near range. At each value, the continuous numbers are at their best."""
    rest = best[:axis], best[axis + 1 :]
    by_value = {c[axis]: trials for c, trials in sorted(search.tried.items()) if (c[:axis], c[axis + 1 :]) == rest}
    evaluated = [trials.evaluate(trials.best[None]) for trials in by_value.values()]
    line = lines.Line(np.array(list(by_value)), *(np.concatenate([each[n] for each in evaluated]) for n in (0, 1)))
    over = lines.excess(search.tried[best], line.values[list(by_value).index(best[axis]), 0], line.values)
    good = set(line.settings[over <= 0].tolist())
    near = [best[axis]] * 2
    for side, way in enumerate((-1, 1)):
        while near[side] + way in good:
            near[side] += way
    return line, near


def _front(search: Search, goal: Goal) -> list[FrontPoint]:
    """Returns the plans tried that are the cheapest for some price of unavailability. Constraints do not apply."""
    columns = [goal.names.index(name) for name in goal.front]
    tried = [
        _TriedPlan(evaluated[0][columns[0]], evaluated[0][columns[1]], choice, plan)
        for choice, trials in search.tried.items()
        for plan, evaluated in trials.known.items()
        if columns and np.isfinite(evaluated[0][columns]).all()
    ]
    hull: list[_TriedPlan] = []
    for point in sorted(tried):
        if hull and not point.unavailability < 0.999 * hull[-1].unavailability:
            continue
        while len(hull) > 1 and _price(hull[-2], hull[-1]) >= _price(hull[-1], point):
            hull.pop()
        hull.append(point)
    if len(hull) < 2:
        return []
    logs = np.log(np.maximum([point[:2] for point in hull], 1e-300))
    length = np.concatenate([[0], np.hypot(*(np.diff(logs, axis=0) / np.ptp(logs, axis=0).clip(1e-9)).T).cumsum()])
    marks = np.linspace(0, length[-1], _MOST_ON_THE_FRONT)
    front = []
    for *_, choice, plan in (hull[n] for n in np.unique(np.abs(length - marks[:, None]).argmin(1))):
        trials = search.tried[choice]
        values, errors = trials.known[plan][:2]
        named = zip(goal.front, columns, strict=True)
        evaluated = {name: _estimate(trials, name, values[n], errors[n]) for name, n in named}
        front.append(FrontPoint(_at(search, choice, trials, plan), evaluated))
    return front


def _price(cheaper: _TriedPlan, dearer: _TriedPlan) -> float:
    """Returns what the dearer plan pays for each unit of unavailability that it saves."""
    return (dearer.cost - cheaper.cost) / (cheaper.unavailability - dearer.unavailability)
