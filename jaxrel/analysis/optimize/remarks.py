"""What a planner must be told besides the numbers."""

from collections.abc import Sequence

import numpy as np

from jaxrel.analysis.optimize import gradient
from jaxrel.analysis.optimize.baselines import Plan
from jaxrel.analysis.optimize.lines import NEAR, Line, with_one
from jaxrel.analysis.optimize.space import policies_of
from jaxrel.analysis.optimize.trials import Exact, Sampled, Trials
from jaxrel.model import measures
from jaxrel.model.model import Model


def maintenance_pays(plans: dict[str, Plan]) -> bool | None:
    """Returns whether the optimum clearly beats no maintenance, or None if the two were not compared."""
    if (none := plans.get("no_maintenance")) is None or none.saving is None:
        return None
    return not none.meets_constraints or none.saving.interval[0] > 0


def _can_help(model: Model, path: str) -> bool:
    """Returns whether visits can help: they cannot if failures show at once and grow no more frequent with age."""
    numbers = model.inputs().numbers
    for part in (model.system.parts[index] for policy in policies_of(model, path) for index in policy.parts):
        name, given = part.life
        never_rises = name == "exponential" or (name in ("weibull", "gamma") and numbers[dict(given)["shape"]] <= 1)
        if part.hidden or part.is_markov or not never_rises:
            return True
    return False


def on_noise(trials: Sampled, drawn: Sequence[Line]) -> list[str]:
    """Returns a note if the stories cannot tell the best plan from one that is 1 % worse."""
    plans = np.concatenate([with_one(trials.best, axis, line.settings) for axis, line in enumerate(drawn)])
    noise = trials.goal.noise(trials.evaluate(plans)[0], trials.errors_of_change(plans))[:, 0]
    if not (noise > 0).any() or (usual := np.median(noise[noise > 0])) <= NEAR:
        return []
    return [
        f"the stories tell two plans apart only if {trials.goal.name} differs by about {200 * usual:.0f} % or more, so "
        "the optimum is rough, and its range 'within 1 %' may be far too narrow. More stories would tell"
    ]


def remarks_on(trials: Trials, at_upper: Sequence[str], plans: dict[str, Plan], pays: bool | None) -> list[str]:
    """Returns the notes on an optimum. `at_upper` has the paths that are best at their upper bounds."""
    space = trials.space
    name = trials.goal.name
    model = plans["optimum"].result.model
    remarks = []
    if pays is False:
        none = plans["no_maintenance"].saving
        assert none is not None
        how = "is better than" if none.interval[1] < 0 else "cannot be told from"
        remarks.append(f"maintenance does not pay: in {name}, none at all {how} the best plan within the bounds")
    longest = [path for path in at_upper if policies_of(model, path)]
    if (useless := [path for path in longest if not _can_help(model, path)]) and pays is not False:
        remarks.append(f"maintenance does not pay for {', '.join(useless)}: those parts do not wear")
    longest = [path for path in longest if path not in useless]
    if longest and pays is not False:
        either = "" if len(trials.model.system.policies) == 1 and pays else "Either these visits do not pay at all, or "
        remarks.append(
            f"visiting more often than the upper bound does not pay for {', '.join(longest)}. "
            + f"{either}the best interval may lie beyond it".capitalize()
        )
    if isinstance(trials, Exact) and (tied := gradient.in_step(space, trials.best)).any():
        paths = ", ".join(each.path for each, is_tied in zip(space.varied, tied, strict=True) if is_tied)
        remarks.append(f"these intervals are in step, so that visits coincide, and should be changed together: {paths}")
    jumping = [each for each in trials.goal.needed if measures.jumps_with_capacity(each, model.system)]
    if jumping and space.is_capacity.sum() > isinstance(trials, Exact):
        remarks.append(
            f"{jumping[0]} jumps where a capacity just meets the demand, so a better plan may lie at another jump. "
            "Energy not served is smoother to choose by"
        )
    at_optimum = plans["optimum"].result.measures
    for limit in trials.goal.limits:
        if not plans["optimum"].meets_constraints and not limit.is_met(at_optimum[limit.name].value):
            remarks.append(f"evaluated afresh, the plan does not meet the constraint {limit}")
        elif at_optimum[limit.name].stderr and not all(limit.is_met(end) for end in at_optimum[limit.name].interval):
            remarks.append(f"the constraint {limit} is met only within the simulation's error. More stories would tell")
    present = plans.get("present")
    if present and present.meets_constraints and present.saving and present.saving.interval[1] < 0:
        remarks.append("the present plan is better than the best that was found within the bounds")
    return remarks
