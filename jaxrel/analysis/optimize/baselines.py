"""The best plan, evaluated afresh beside the present one and beside no maintenance."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from jaxrel.analysis import engines
from jaxrel.analysis.optimize.goal import Goal
from jaxrel.analysis.solution import exact_obstacle
from jaxrel.errors import Unavailable
from jaxrel.model import measures, paths
from jaxrel.model.model import Model
from jaxrel.model.results import Estimate, Result
from jaxrel.simulation import formulas

_USUAL = ("cost_rate", "availability", "unavailability", "failure_frequency")


class Plan(NamedTuple):
    result: Result
    meets_constraints: bool  # As far as its errors tell.
    saving: Estimate | None = None  # How much better the optimum is, in the objective.


def without_maintenance(model: Model) -> Model:
    found = (path.split(".") for path, _ in paths.walk(model.form.document))
    groups = {".".join(steps[:-2]) for steps in found if steps[-3:-2] == ["maintenance"] and steps[-1] == "every"}
    changes: dict[str, object] = {path: {} for path in groups if not path.startswith(("scenarios.", "uncertainty."))}
    # A price of 0 keeps cost a measure of a model in which only maintenance costs anything.
    if model.system.has_costs and "downtime" not in model.form.document.get("costs", {}):
        changes["costs.downtime"] = "0 /h"
    return model.edit(changes | ({"uncertainty": None} if "uncertainty" in model.form.document else {}))


def judged(
    present: Model,
    best: Model,
    goal: Goal,
    further: Sequence[str],
    method: str,
    stories: int,
    seed: int,
    notes: list[str],
) -> dict[str, Plan]:
    is_exact = method != "simulate" and not any(exact_obstacle(best, name) for name in goal.needed)
    obstacle = exact_obstacle if is_exact else formulas.obstacle
    usual = [name for what in _USUAL if (name := f"{measures.split(goal.name)[0]}.{what}") in measures.NAMES]
    names = [*goal.needed, *further]

    def run(model: Model) -> Result:
        extra = [name for name in usual if not obstacle(model, name)]
        options = {"method": method, "stories": stories, "seed": seed, "points": 0}
        try:
            result = engines.run(model, measures=[*names, *extra], **options)  # type: ignore[arg-type]
        except Unavailable:
            result = engines.run(model, measures=names, **options)  # type: ignore[arg-type]
        if result.interrupted:
            raise KeyboardInterrupt
        return result

    results = {"optimum": run(best)}
    notes += results["optimum"].notes
    others = {"present": present} | ({"no_maintenance": without_maintenance(best)} if best.system.policies else {})
    for key, model in others.items():
        try:
            results[key] = run(model)
        except Unavailable as refusal:
            notes.append(
                f"{'the present plan' if key == 'present' else 'no maintenance'} is left out: {refusal.message}"
            )
    return {
        key: Plan(result, _meets(goal, result), None if key == "optimum" else _saving(goal, results["optimum"], result))
        for key, result in results.items()
    }


def _meets(goal: Goal, result: Result) -> bool:
    return all(any(limit.is_met(end) for end in result[limit.name].interval) for limit in goal.limits)


def _saving(goal: Goal, best: Result, other: Result) -> Estimate:
    ours, theirs = best[goal.name], other[goal.name]
    value = 0.0 if ours.value == theirs.value else goal.sign * (theirs.value - ours.value)
    if ours.stderr is None and theirs.stderr is None:
        rounding = 1e-12 * abs(ours.value) if math.isfinite(ours.value) else 0.0
        return Estimate(value, ours.unit, accuracy=(ours.accuracy or 0.0) + (theirs.accuracy or 0.0) + rounding or None)
    return Estimate(value, ours.unit, "simulation", math.hypot(ours.stderr or 0.0, theirs.stderr or 0.0))
