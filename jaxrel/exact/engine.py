"""The exact engine's measures, as one JAX function of the numbers."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxrel.errors import Unavailable
from jaxrel.exact.measures import averages, reliability_index, scheduled
from jaxrel.exact.measures.averages import Figure
from jaxrel.exact.measures.first_failure import first_failure
from jaxrel.exact.plan import plan
from jaxrel.exact.renewal import regimes
from jaxrel.exact.solvers import breakpoints
from jaxrel.exact.solvers.base import Setting, Sizes
from jaxrel.exact.solvers.markov import Chains, Lasting
from jaxrel.model import measures
from jaxrel.model.inputs import Inputs
from jaxrel.model.system import System
from jaxrel.model.units import HOURS_A_YEAR
from jaxrel.numerics.compiling import jit_with_tables

CURVES = ("availability", "unavailability", "up", "derated", "down", "production")
_NO_CONVERGENCE = "the iteration on a large Markov chain did not converge within its limit of work"


class Answer(NamedTuple):
    figures: dict[str, Figure]  # By measure, in its unit.
    curves: dict[str, Figure]
    costs: dict[str, dict[str, Array]]  # Cost a year by `when`: by each of COST_KINDS, and under 'parts' a vector.
    faults: dict[str, dict[str, Array]]  # By `when`: reasons for an infinite error, and whether each applies.


def obstacle(system: System, name: str) -> str | None:
    """Why this engine cannot give the measure, if it cannot. Nothing is solved."""
    when, what = measures.split(name)
    try:
        if what == "reliability_index":
            reliability_index.index(system)
            return None
        if what in ("reliability", "mttf"):
            first_failure(system)
            return None
        solving = plan(system)
    except Unavailable as refusal:
        return refusal.message
    from_new = when != "steady" and not system.starts_steady
    reasons = [solver.no_mission if from_new else solver.no_long_run for solver in solving.solvers]
    if when != "steady" and system.starts_steady and regimes.keeps_calendar(system):
        reasons.append("parts that are visited on a calendar have no one steady state to start from")
    if what in ("failure_frequency", "outage_duration"):
        reasons.append(solving.no_frequency)
        if system.load_step is not None and solving.needs_courses(from_new):
            reasons.append("the demand changes over time, and some parts wear, are visited or follow the weather")
    if what == "outage_duration" and regimes.has_planned_outages(system):
        if not regimes.has_one_part(system):
            reasons.append("a visit to one part can begin a shortfall, or prolong one that another's failure began")
        if when != "steady" and system.starts_steady:
            reasons.append("the mission may start during a visit, which then counts as a failure")
    return next(filter(None, reasons), None)


@jit_with_tables(static=4)
def evaluate(system: System, names: Sequence[str], points: int, sizes: Sizes, inputs: Inputs) -> Answer:
    """The measures `names`, and with `points`, their curves at that many even times over the mission."""
    setting, answer = Setting.of(system, inputs, sizes), Answer({}, {}, {}, {})
    wanted: dict[str, list[str]] = {}
    for when, what in map(measures.split, names):
        wanted.setdefault(what if what in ("reliability", "mttf", "reliability_index") else when, []).append(what)
    mission: Any = None if system.mission is None else inputs.numbers[int(system.mission)]
    grid: Any = None if mission is None else mission * (jnp.linspace(0, 1, points) if points else jnp.ones(1))
    found: dict[str, dict[str, Figure]] = {}
    is_constant = system.starts_steady or system.is_static
    long_run = functools.cache(lambda: plan(system).long_run(setting))
    if "steady" in wanted and plan(system).needs_courses(from_new=False):
        found["steady"], answer.faults["steady"] = scheduled.long_run(plan(system), setting)
    elif "steady" in wanted:
        found["steady"] = averages.long_run(plan(system), setting, long_run())
    if wanted.keys() & {"mean", "final"}:
        if plan(system).needs_courses(from_new=not is_constant):
            found["mean"], over_time, faults = scheduled.mission(plan(system), setting, grid, "mean" in wanted)
            answer.faults.update(mean=faults, final=faults)
        else:
            constant = long_run() if is_constant else None
            found["mean"], values = averages.mission(plan(system), setting, grid, constant, "mean" in wanted)
            over_time = {what: Figure(each, jnp.zeros(len(grid))) for what, each in values.items()}
        found["final"] = {what: Figure(value[-1], error[-1]) for what, (value, error) in over_time.items()}
        answer.curves.update({what: over_time[what] for what in CURVES if points})
    for when, figures in found.items():
        answer.figures.update(
            {f"{when}.{what}": _measure(system, setting, what, figures) for what in wanted.get(when, ())}
        )
        if "cost_rate" in wanted.get(when, ()):
            kinds = (*measures.COST_KINDS, "parts")
            answer.costs[when] = {
                kind: figures[kind].value * _year(system, setting) for kind in kinds if kind in figures
            }
    if "reliability" in wanted:
        curve = first_failure(system).reliability(setting, grid)
        answer.figures["final.reliability"] = Figure(curve[-1])
        answer.curves.update({"reliability": Figure(curve, jnp.zeros(len(grid)))} if points else {})
    if "mttf" in wanted:
        answer.figures["mttf"] = Figure(*first_failure(system).mttf(setting)).times(1 / _year(system, setting))
    _allow_for_iteration(system, found, answer)
    if "reliability_index" in wanted:
        _add_index(system, setting, grid, "mean.reliability_index" in names, answer)
    _allow_for_narrow_lives(system, setting, answer)
    return answer


def _add_index(system: System, setting: Setting, grid: Any, with_mean: bool, answer: Answer) -> None:
    curve, mean, found = reliability_index.index(system).measures(setting, grid, with_mean)
    answer.figures["final.reliability_index"] = Figure(curve.value[-1], curve.error[-1])
    answer.figures.update({"mean.reliability_index": mean} if mean else {})
    answer.curves.update({"reliability_index": curve} if len(grid) > 1 else {})
    for when in ("mean", "final"):
        faults = answer.faults[when] = dict(answer.faults.get(when, {}))
        faults |= {reason: applies | faults.get(reason, False) for reason, applies in found.items()}


def _allow_for_iteration(system: System, found: dict[str, dict[str, Figure]], answer: Answer) -> None:
    """A large chain's solvers keep within their accuracy, or else give NaN."""
    for name, figure in answer.figures.items():
        when, what = measures.split(name)
        if what in ("reliability", "mttf"):
            accuracy = sum(batch.accuracy for batch in first_failure(system).batches if isinstance(batch, Lasting))
        else:
            solvers = (plan(system).solvers[module.solver] for module in plan(system).modules)
            accuracy = sum(solver.chain.accuracy for solver in solvers if isinstance(solver, Chains))
        if accuracy:
            # A system that never fails has an outage duration of NaN too.
            lost = jnp.isnan(found[when]["unavailability"].value if what == "outage_duration" else figure.value)
            error = figure.error + accuracy * jnp.where(jnp.isfinite(figure.value), jnp.abs(figure.value), 0.0)
            answer.figures[name] = Figure(figure.value, jnp.where(lost, jnp.inf, error))
            faults = answer.faults[when] = dict(answer.faults.get(when, {}))
            faults[_NO_CONVERGENCE] = faults.get(_NO_CONVERGENCE, False) | lost
            if (curve := answer.curves.get(what)) is not None:
                error = jnp.maximum(curve.error, accuracy * jnp.minimum(curve.value, 1 - curve.value))
                answer.curves[what] = Figure(curve.value, jnp.where(jnp.isnan(curve.value), jnp.inf, error))


def _allow_for_narrow_lives(system: System, setting: Setting, answer: Answer) -> None:
    """For the integrals over time from a new start."""
    names = [
        name for name in answer.figures if name == "mttf" or (name.startswith("mean.") and not system.starts_steady)
    ]
    if not names or not breakpoints.has_others(system, setting.sizes):
        return
    missed = breakpoints.are_missed(system, setting)
    for name in names:
        value, error = answer.figures[name]
        answer.figures[name], when = Figure(value, jnp.where(missed, jnp.inf, error)), measures.split(name)[0]
        answer.faults[when] = answer.faults.get(when, {}) | {breakpoints.TOO_NARROW: missed}


def _year(system: System, setting: Setting) -> float:
    return HOURS_A_YEAR if setting.load is None else measures.hours_a_year(system, setting.load)


def _measure(system: System, setting: Setting, what: str, figures: dict[str, Figure]) -> Figure:
    year = _year(system, setting)
    match what:
        case "failure_frequency":
            return figures["failing"].times(year)
        case "outage_duration":
            return figures.get("forced", figures["unavailability"]).over(figures["failing"])
        case "lole":
            return figures["unavailability"].times(year)
        case "eens":
            return figures["unserved"].times(year * system.rating)
        case "cost_rate":
            kinds = [figures[kind] for kind in measures.COST_KINDS if kind in figures]
            return Figure(sum(kind.value for kind in kinds), sum(kind.error for kind in kinds)).times(year)
    return figures[what]
