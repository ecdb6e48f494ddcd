"""The best plan, evaluated afresh beside the present one and beside no maintenance."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from jaxrel.analysis.optimize.goal import Goal
from jaxrel.analysis.optimize.trials import OPTIONS
from jaxrel.engines import select
from jaxrel.engines.devices import describe_devices
from jaxrel.errors import Unavailable
from jaxrel.model import measures
from jaxrel.model.model import Model
from jaxrel.model.schema import paths
from jaxrel.results import Estimate, Result
from jaxrel.simulation.driver.runner import Sampling

_USUAL = ("cost_rate", "availability", "unavailability", "failure_frequency")


class Plan(NamedTuple):
    """A plan's measures, and how it compares with the optimum."""

    result: Result
    meets_constraints: bool  # As far as its errors tell.
    saving: Estimate | None = None  # How much better the optimum is, in the objective.


def without_maintenance(model: Model) -> Model:
    split_paths = (path.split(".") for path, _ in paths.walk(model.form.document))
    policies = {
        ".".join(steps[:-1]) for steps in split_paths if steps[-3:-2] == ["maintenance"] and steps[-1] == "every"
    }
    return without(model, [path for path in policies if not path.startswith(("scenarios.", "uncertainty."))])


def without(model: Model, policies: Sequence[str]) -> Model:
    """Returns the model without the policies at these paths."""
    changes: dict[str, object] = dict.fromkeys(policies)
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
    sampling: Sampling,
    in_haste: bool = False,
) -> tuple[dict[str, Plan], list[str]]:
    """Evaluates the best plan, the present one and no maintenance, and returns them by name, with notes.

    `in_haste`, no plan of another structure is compiled, and the stories that are done at Ctrl-C will do.
    """
    models = {"optimum": best, "present": present}
    models |= {"no_maintenance": without_maintenance(best)} if best.system.policies else {}
    models = {key: model for key, model in models.items() if not in_haste or model.system == best.system}
    usual = [name for what in _USUAL if (name := f"{measures.split(goal.name)[0]}.{what}") in measures.NAMES]
    needed = list(dict.fromkeys([*goal.needed, *further]))
    names = list(dict.fromkeys([*needed, *usual]))
    evaluated = select.evaluate(list(models.values()), names, method, OPTIONS, sampling, needed=needed)
    results = dict(zip(models, evaluated.results, strict=True))
    differences = dict(zip(models, evaluated.differences, strict=True))
    ours = results.pop("optimum")
    is_whole = all(name in ours.measures for name in needed)
    if any(result.interrupted for result in evaluated.results) and not (in_haste and is_whole):
        raise KeyboardInterrupt
    for name in needed:
        if name not in ours.measures:
            raise Unavailable(f"at the optimum there is no '{name}': {ours.omitted[name]}", file=best.form.origin.file)
    ours.measures = {n: ours[n] for n in names if n in ours.measures}
    ours.device = describe_devices()
    notes = list(ours.notes)
    plans = {"optimum": Plan(ours, _meets(goal, ours))}
    for key, result in results.items():
        if missing := [name for name in goal.needed if name not in result.measures]:
            which = "the present plan" if key == "present" else "no maintenance"
            reason = result.omitted.get(missing[0], "it was interrupted")
            notes.append(f"with {which}, there is no '{missing[0]}' to compare: {reason}")
        else:
            gain = saving(goal, ours[goal.name], result[goal.name], differences[key].get(goal.name))
            plans[key] = Plan(result, _meets(goal, result), gain)
    return plans, notes


def _meets(goal: Goal, result: Result) -> bool:
    return all(any(limit.is_met(end) for end in result[limit.name].interval) for limit in goal.limits)


def saving(goal: Goal, ours: Estimate, theirs: Estimate, paired: Estimate | None) -> Estimate:
    """Returns how much better `ours` is than `theirs`. `paired` is their difference on shared stories, if known."""
    value = 0.0 if ours.value == theirs.value else goal.sign * (theirs.value - ours.value)
    if ours.stderr is None and theirs.stderr is None:
        rounding = 1e-12 * abs(ours.value) if math.isfinite(ours.value) else 0.0
        return Estimate.solved(value, (ours.accuracy or 0.0) + (theirs.accuracy or 0.0) + rounding, ours.unit)
    if paired and ours.method == theirs.method:
        return Estimate(value, ours.unit, "simulation", paired.stderr)
    return Estimate(value, ours.unit, "simulation", math.hypot(ours.stderr or 0.0, theirs.stderr or 0.0))
