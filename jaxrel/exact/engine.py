"""The exact engine's measures, as one JAX function of the numbers."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxrel.errors import Unavailable
from jaxrel.exact.measures import averages, reliability_index, scheduled
from jaxrel.exact.measures.averages import Approximation, Results
from jaxrel.exact.measures.first_failure import first_failure
from jaxrel.exact.plan import plan
from jaxrel.exact.renewal import regimes
from jaxrel.exact.renewal.trajectory import merged_status
from jaxrel.exact.solvers import breakpoints
from jaxrel.exact.solvers.base import Setting, Sizes
from jaxrel.exact.solvers.markov import Chains, ChainSurvival
from jaxrel.model import measures
from jaxrel.model.inputs import Inputs
from jaxrel.model.rules.calendars import Ageing
from jaxrel.model.system import System
from jaxrel.model.variation import without_outputs
from jaxrel.numerics.arrays import Times
from jaxrel.numerics.compiling import jit_with_tables

CURVES = ("availability", "unavailability", "up", "derated", "down", "production")
MAX_STEPS_IN_OUTCOMES = 2**24
_NO_CONVERGENCE = "the iteration on a large Markov chain did not converge within its limit of work"


class Answer(NamedTuple):
    """Everything that one evaluation gives. The keys called `when` are 'steady', 'mean' and 'final'."""

    results: Results  # By measure, in its unit.
    curves: Results  # By measure, on the grid of times.
    costs: dict[str, dict[str, Array]]  # Cost a year by `when`: by each of COST_KINDS, and under 'parts' a vector.
    status: dict[str, dict[str, Array]]  # By `when`: reasons for an infinite error, and whether each applies.


def why_unsupported(system: System, name: str) -> str | None:
    """Returns why this engine cannot give the measure, or None if it can. Nothing is solved."""
    when, what = measures.split(name)
    if what == "time_availability" and system.has_outputs:
        return why_unsupported(without_outputs(system), name)
    try:
        if what == "reliability_index":
            reliability_index.plan_index(system)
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
    if not from_new and max(solving.outcome_count, 1) * system.load_steps > MAX_STEPS_IN_OUTCOMES:
        reasons.append(
            f"its series repeat together after {system.load_steps:,} steps, each with {solving.outcome_count:,} "
            f"outcomes, past the limit of {MAX_STEPS_IN_OUTCOMES:,} in all"
        )
    if what in ("cost_rate", "present_cost", "maintenance_cost"):
        reasons.append(regimes.why_no_costs(system))
    if what in ("failure_frequency", "outage_duration"):
        reasons.append(solving.no_frequency)
        if system.load_step is not None and solving.needs_trajectories(from_new):
            reasons.append(
                f"{system.series_name} changes over time, and some parts wear, are visited or follow the weather"
            )
    if what == "outage_duration" and regimes.has_planned_outages(system):
        if not regimes.has_one_part(system):
            reasons.append("a visit to one part can begin a shortfall, or prolong one that another's failure began")
        if when != "steady" and system.starts_steady:
            reasons.append("the mission may start during a visit, which then counts as a failure")
    return next(filter(None, reasons), None)


@jit_with_tables(static=4)
def evaluate(system: System, names: Sequence[str], points: int, sizes: Sizes, inputs: Inputs) -> Answer:
    """Returns the measures `names` and, if `points` is not 0, their curves at that many even times."""
    by_time = [name for name in names if name.endswith(".time_availability") and system.has_outputs]
    # Time availability ignores the series of output, so it is solved on the system without them.
    answer = _evaluate(system, [name for name in names if name not in by_time], points, sizes, inputs)
    if by_time:
        other = _evaluate(without_outputs(system), by_time, 0, sizes, inputs._replace(load=None, outputs=()))
        answer.results.update(other.results)
        for when, status in other.status.items():
            answer.status[when] = status | answer.status.get(when, {})
    return answer


def _evaluate(system: System, names: Sequence[str], points: int, sizes: Sizes, inputs: Inputs) -> Answer:
    setting = Setting.of(system, inputs, sizes)
    answer = Answer({}, {}, {}, {})
    wanted: dict[str, list[str]] = {}
    for when, what in map(measures.split, names):
        wanted.setdefault(what if what in ("reliability", "mttf", "reliability_index") else when, []).append(what)
    grid = inputs.numbers[int(system.mission or 0)] * (jnp.linspace(0, 1, points) if points else jnp.ones(1))
    by_when: dict[str, Results] = {}
    is_constant = system.starts_steady or system.is_static
    long_run = functools.cache(lambda: plan(system).long_run(setting))
    if "steady" in wanted and plan(system).needs_trajectories(from_new=False):
        by_when["steady"], answer.status["steady"] = scheduled.long_run(plan(system), setting)
    elif "steady" in wanted:
        by_when["steady"] = averages.long_run(plan(system), setting, long_run())
    if wanted.keys() & {"mean", "final"}:
        if plan(system).needs_trajectories(from_new=not is_constant):
            by_when["mean"], over_time, status = scheduled.mission(plan(system), setting, grid, "mean" in wanted)
            answer.status.update(mean=status, final=status)
        else:
            constant = long_run() if is_constant else None
            by_when["mean"], values = averages.mission(plan(system), setting, grid, constant, "mean" in wanted)
            over_time = {what: Approximation(each, jnp.zeros(len(grid))) for what, each in values.items()}
        by_when["final"] = {what: Approximation(value[-1], error[-1]) for what, (value, error) in over_time.items()}
        answer.curves.update({what: over_time[what] for what in CURVES if points})
    for when, results in by_when.items():
        for what in wanted.get(when, ()):
            answer.results[f"{when}.{what}"] = _measure(system, setting, when, what, results)
        if "cost_rate" in wanted.get(when, ()):
            kinds = (*measures.COST_KINDS, "parts")
            answer.costs[when] = {k: results[k].value * _hours_a_year(system, setting) for k in kinds if k in results}
    if "reliability" in wanted:
        curve = first_failure(system).reliability(setting, grid)
        answer.results["final.reliability"] = Approximation(curve[-1])
        answer.curves.update({"reliability": Approximation(curve, jnp.zeros(len(grid)))} if points else {})
    if "mttf" in wanted:
        answer.results["mttf"] = Approximation(*first_failure(system).mttf(setting)).times(
            1 / _hours_a_year(system, setting)
        )
    _allow_for_iteration(system, by_when, answer)
    if "reliability_index" in wanted:
        _add_index(system, setting, grid, "mean.reliability_index" in names, answer)
    _allow_for_narrow_lives(system, setting, answer)
    return answer


def _add_index(system: System, setting: Setting, grid: Times, with_mean: bool, answer: Answer) -> None:
    """Adds the reliability index, its curve and its status to `answer`."""
    curve, mean, index_status = reliability_index.plan_index(system).measures(setting, grid, with_mean)
    answer.results["final.reliability_index"] = Approximation(curve.value[-1], curve.error[-1])
    answer.results.update({"mean.reliability_index": mean} if mean else {})
    answer.curves.update({"reliability_index": curve} if len(grid) > 1 else {})
    for when in ("mean", "final"):
        answer.status[when] = merged_status(answer.status.get(when, {}), index_status)


def _allow_for_iteration(system: System, by_when: dict[str, Results], answer: Answer) -> None:
    """Adds the error of large chains' iterations to `answer`. An iteration that does not converge gives NaN."""
    for name, computed in answer.results.items():
        when, what = measures.split(name)
        if what in ("reliability", "mttf"):
            accuracy = sum(b.accuracy for b in first_failure(system).batches if isinstance(b, ChainSurvival))
        else:
            solvers = (plan(system).solvers[module.solver] for module in plan(system).modules)
            accuracy = sum(solver.chain.accuracy for solver in solvers if isinstance(solver, Chains))
        if accuracy:
            # A system that never fails has an outage duration of NaN too.
            has_diverged = jnp.isnan(
                by_when[when]["unavailability"].value if what == "outage_duration" else computed.value
            )
            error = computed.error + accuracy * jnp.where(jnp.isfinite(computed.value), jnp.abs(computed.value), 0.0)
            answer.results[name] = Approximation(computed.value, jnp.where(has_diverged, jnp.inf, error))
            status = answer.status[when] = dict(answer.status.get(when, {}))
            status[_NO_CONVERGENCE] = status.get(_NO_CONVERGENCE, False) | has_diverged
            if (curve := answer.curves.get(what)) is not None:
                error = jnp.maximum(curve.error, accuracy * jnp.minimum(curve.value, 1 - curve.value))
                answer.curves[what] = Approximation(curve.value, jnp.where(jnp.isnan(curve.value), jnp.inf, error))


def _allow_for_narrow_lives(system: System, setting: Setting, answer: Answer) -> None:
    """Makes the error of integrals from a new start infinite, if the quadrature may have stepped over a life."""
    names = [n for n in answer.results if n == "mttf" or (n.startswith("mean.") and not system.starts_steady)]
    if not names or not breakpoints.has_others(system, setting.sizes):
        return
    missed = breakpoints.are_missed(system, setting)
    for name in names:
        value, error = answer.results[name]
        answer.results[name] = Approximation(value, jnp.where(missed, jnp.inf, error))
        when = measures.split(name)[0]
        answer.status[when] = answer.status.get(when, {}) | {breakpoints.TOO_NARROW: missed}


def _hours_a_year(system: System, setting: Setting) -> float:
    return measures.hours_a_year(system, setting.supply.demand)


def _mean_potential(system: System, setting: Setting, when: str) -> Array | float:
    """Returns the mean output of the system if nothing ever failed, as a share of its rating."""
    if system.load_step is None or not system.has_outputs:
        return 1.0
    potential = setting.supply.potential(system)
    if when == "steady":
        return potential.mean()
    end = setting.numbers[int(system.mission or 0)]
    return Ageing.under(potential[None], system.load_step).by(0, end) / end


def _measure(system: System, setting: Setting, when: str, what: str, results: Results) -> Approximation:
    """Returns the measure `what` in its own unit, from results that are per hour."""
    year = _hours_a_year(system, setting)
    match what:
        case "failure_frequency":
            return results["failing"].times(year)
        case "outage_duration":
            return results.get("forced", results["unavailability"]).over(results["failing"])
        case "time_availability":
            return results["production"]
        case "production_availability":
            return results["production"].times(1 / _mean_potential(system, setting, when))
        case "lole":
            return results["unavailability"].times(year)
        case "eens":
            return results["unserved"].times(measures.delivered_in(year, system) * setting.supply.rating)
        case "cost_rate":
            kinds = [results[kind] for kind in measures.COST_KINDS if kind in results]
            return functools.reduce(Approximation.plus, kinds).times(year)
    if what in measures.COSTS:
        return results.get(measures.COSTS[what], Approximation(jnp.zeros(()))).times(year)
    return results[what]
