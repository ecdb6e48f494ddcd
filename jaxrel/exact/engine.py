"""The exact engine's measures, as one JAX function of the numbers."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxrel.errors import Unavailable
from jaxrel.exact import averages
from jaxrel.exact.averages import Figure
from jaxrel.exact.first_failure import first_failure
from jaxrel.exact.plan import plan
from jaxrel.exact.solvers import Setting
from jaxrel.model import measures
from jaxrel.model.inputs import Inputs
from jaxrel.model.system import System
from jaxrel.model.units import HOURS_A_YEAR

CURVES = ("availability", "unavailability", "up", "derated", "down", "production")


class Answer(NamedTuple):
    figures: dict[str, Figure]  # By measure, in its unit.
    curves: dict[str, Array]
    costs: dict[str, dict[str, Array]]  # Cost a year by `when`: by each of COST_KINDS, and under 'parts' a vector.


def obstacle(system: System, name: str) -> str | None:
    """Why this engine cannot give the measure, if it cannot. Nothing is solved."""
    when, what = measures.split(name)
    try:
        if what in ("reliability", "mttf"):
            first_failure(system)
            return None
        no_frequency = plan(system).no_frequency
    except Unavailable as refusal:
        return refusal.message
    if when == "mean" and system.load_step is not None and not system.starts_steady:
        return "the demand changes over time, and the start is not steady"
    return no_frequency if what in ("failure_frequency", "outage_duration") else None


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def evaluate(system: System, names: Sequence[str], points: int, inputs: Inputs) -> Answer:
    """The measures `names`, and with `points`, their curves at that many even times over the mission."""
    setting, answer = Setting.of(system, inputs), Answer({}, {}, {})
    wanted: dict[str, list[str]] = {}
    for when, what in map(measures.split, names):
        wanted.setdefault(what if what in ("reliability", "mttf") else when, []).append(what)
    mission: Any = None if system.mission is None else inputs.numbers[int(system.mission)]
    grid = None if mission is None else mission * (jnp.linspace(0, 1, points) if points else jnp.ones(1))
    found: dict[str, dict[str, Figure]] = {}
    if "steady" in wanted or (system.starts_steady and wanted.keys() & {"mean", "final"}):
        long_run = plan(system).long_run(setting)
        found["steady"] = averages.long_run(plan(system), setting, long_run)
    if wanted.keys() & {"mean", "final"}:
        constant = long_run if system.starts_steady else None
        found["mean"], over_time = averages.mission(plan(system), setting, grid, constant, "mean" in wanted)
        found["final"] = {what: Figure(values[-1]) for what, values in over_time.items()}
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
        answer.curves.update({"reliability": curve} if points else {})
    if "mttf" in wanted:
        answer.figures["mttf"] = Figure(*first_failure(system).mttf(setting)).times(1 / _year(system, setting))
    return answer


def _year(system: System, setting: Setting) -> float:
    return HOURS_A_YEAR if setting.load is None else measures.hours_a_year(system, setting.load)


def _measure(system: System, setting: Setting, what: str, figures: dict[str, Figure]) -> Figure:
    year = _year(system, setting)
    match what:
        case "failure_frequency":
            return figures["failing"].times(year)
        case "outage_duration":
            return figures["unavailability"].over(figures["failing"])
        case "lole":
            return figures["unavailability"].times(year)
        case "eens":
            return figures["unserved"].times(year * system.rating)
        case "cost_rate":
            kinds = [figures[kind] for kind in measures.COST_KINDS if kind in figures]
            return Figure(sum(kind.value for kind in kinds), sum(kind.error for kind in kinds)).times(year)
    return figures[what]
