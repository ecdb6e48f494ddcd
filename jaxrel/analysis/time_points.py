"""What importance and cut sets share: which shortfall they look at, and when."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxrel.engines import sizing, solution
from jaxrel.errors import ModelError, Unavailable
from jaxrel.exact.importance import states
from jaxrel.exact.measures.averages import mission_panels
from jaxrel.exact.plan import split
from jaxrel.exact.renewal import regimes
from jaxrel.exact.renewal.trajectory import Scheduled
from jaxrel.exact.renewal.two_state import Maintained
from jaxrel.exact.renewal.visited_chains import VisitedChains
from jaxrel.exact.solvers.base import Setting, Sizes
from jaxrel.model import measures
from jaxrel.model.inputs import Inputs
from jaxrel.model.model import Model
from jaxrel.model.rules.features import LIVES, PROBABILITIES, SUPPLY, TIES, Feature, features_of
from jaxrel.model.system import System
from jaxrel.numerics.compiling import jit_with_tables
from jaxrel.numerics.instants import common_cycle, just_before
from jaxrel.numerics.quadrature import Panels
from jaxrel.results import Estimate

# Each measure that can be taken apart by the parts' states, and the shortfall that stands for it.
_SHORTFALLS = {"availability": "unavailability"} | {what: what for what in ("unavailability", "down", "lole", "eens")}
_MOST_VISITS = 1000
_MOST_VALUES = 5_000_000


class TimePoints(NamedTuple):
    """The parts' states at the times that a measure covers. Without `panels`, all times have the same weight."""

    groups: list[states.Group]
    panels: Panels | None
    value: Estimate | None  # The exact engine's value of the measure, if it takes a numerical method.

    def mean(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Returns the mean over the last axis, and its estimated error."""
        if self.panels is None:
            return values.mean(-1), np.zeros(values.shape[:-1])
        with np.errstate(invalid="ignore"):
            return self.panels.mean(values)  # type: ignore[arg-type, return-value]

    def relative_error(self, value: float | None = None) -> float:
        """Returns the relative error of the parts' probabilities.

        It is judged by the engine's own error, and by how far `value`, computed from them, lies from the engine's
        value.
        """
        if self.value is None or not self.value.value:
            return 0.0
        difference = 0.0 if value is None else abs(value - self.value.value)
        return max(self.value.accuracy or 0.0, difference) / self.value.value


def chosen(model: Model, measure: str | None) -> str:
    """Returns the measure to take apart by the parts' states.

    The default is the steady unavailability, or the final one if there is no steady state.
    """
    system, file = model.system, model.form.origin.file
    if measure is None:
        settles = system.mission is None if system.is_static else _settles(system)
        measure = "steady.unavailability" if settles else "final.unavailability"
    when, what = measures.split(*measures.checked([measure]))
    if reason := measures.meaningless(measure, system):
        raise Unavailable(f"there is no '{measure}': {reason}", file=file)
    if what == "reliability" and _never_recovers(system):
        what = "unavailability"
    if what not in _SHORTFALLS:
        raise ModelError(
            f"'{measure}' does not follow from the parts' states at one time. Choose from {', '.join(_SHORTFALLS)}, "
            "or see what drives it with 'sensitivity'",
            file=file,
        )
    return f"{when}.{_SHORTFALLS[what]}"


def _never_recovers(system: System) -> bool:
    """Returns whether a shortfall is sure to last, so that the reliability is the availability."""
    lasting = LIVES | PROBABILITIES | TIES | SUPPLY | Feature.HIDDEN_FAILURE | Feature.ON_OUTAGE | Feature.SHIFTS
    lasting |= Feature.VARYING_STRESS | Feature.FLOW | Feature.EXCESS_DEMAND | Feature.STEADY_START
    features = features_of(system)
    return features in lasting and (system.is_static or not features & (Feature.SERIES | Feature.STANDBY))


def _settles(system: System) -> bool:
    """Returns whether no part that the system uses stays down for good."""
    visited = {part: policy for policy in system.policies for part in policy.parts}
    for index in system.parts_under(system.top, with_required=True):
        part = system.parts[index]
        can_fail = part.transitions and 0.0 in part.levels
        if can_fail and (not part.is_repairable or (part.hidden and index not in visited)):
            return False
    return not system.is_timed


def time_points(model: Model, measure: str) -> TimePoints:
    """Solves the parts' states at the times that the measure covers, or raises `Unavailable`."""
    system = model.system
    inputs = model.inputs()
    when = measures.split(measure)[0]
    solvers = split(system, True, True)[1]
    sizes = sizing.sizes(model, when != "steady")
    from_new = when != "steady" and not system.starts_steady and not system.is_static
    value = None
    if any(isinstance(solver, Scheduled) for solver in solvers) or (when == "mean" and system.is_timed):
        # The engine knows when its numerical methods hold, and how well.
        if reason := solution.why_not_exact(model, measure):
            raise Unavailable(reason)
        answer, fineness = solution.converged(model, [measure])
        if reason := solution.why_untrusted(measure, answer):
            raise Unavailable(reason)
        value = Estimate.solved(*answer.results[measure])
        sizes = replace(sizes, fineness=fineness)
    times, panels = None, None
    if from_new and when == "final":
        times = np.array([just_before(inputs.numbers[system.mission])])
    elif from_new:
        if any(solver.follows_weather for solver in solvers):
            raise Unavailable("parts follow the weather, so choose a steady or a final measure")
        panels = _over_mission(model, sizes)
    elif in_step := [solver for solver in solvers if isinstance(solver, Scheduled) and solver.in_step]:
        if system.load_step is None and all(solver.follows_weather for solver in in_step):
            times = system.weather_step * (np.arange(system.weather_steps) + 0.5)
        else:
            panels = _over_cycle(model, in_step)
    times = times if panels is None else np.asarray(panels.times)
    if times is not None and len(times) * len(system.parts) > _MOST_VALUES:
        message = f"the parts' states are needed at {len(times):,} times, past the limit of {_MOST_VALUES:,} in all"
        raise Unavailable(message)
    return TimePoints(states.groups(system, inputs, sizes, times, from_new), panels, value)


def _over_mission(model: Model, sizes: Sizes) -> Panels:
    system, numbers = model.system, model.inputs().numbers
    end = numbers[system.mission]
    edges = np.unique(_mission_edges.outermost(system, sizes, model.inputs()))
    # The swings of a life that hardly varies need as many panels as its mesh has stretches.
    edges = np.union1d(edges, np.linspace(0, end, sizes.stretches + 1))
    visits = [visit for of_part in regimes.visits_by_part(system).acting.values() for visit in of_part]
    return _cut_at_visits(edges, regimes.dates(visits, numbers, np)) if visits else Panels(edges)  # type: ignore[arg-type]


@jit_with_tables(static=2)
def _mission_edges(system: System, sizes: Sizes, inputs: Inputs) -> Array:
    return mission_panels(system, Setting.of(system, inputs, sizes), inputs.numbers[system.mission]).edges


def _over_cycle(model: Model, solvers: Sequence[Scheduled]) -> Panels:
    """Returns panels over the calendars' common cycle.

    Parts that are visited together are down together, so their means do not tell the system's.
    """
    if model.system.load_step is not None or any(solver.follows_weather for solver in solvers):
        raise Unavailable("visits on a calendar fall in step with the weather or the demand")
    on_calendars = [solver for solver in solvers if isinstance(solver, Maintained | VisitedChains)]
    dates = regimes.dates([visit for solver in on_calendars for visit in solver.visits], model.inputs().numbers, np)
    cycle, is_in_step = common_cycle(dates.period, np)
    if not is_in_step:
        raise Unavailable("the calendars take too long to come back into step. Choose a mean or a final measure")
    first = dates.first % dates.period - dates.period
    return _cut_at_visits(np.array([0.0, cycle]), dates._replace(first=first))


def _cut_at_visits(edges: np.ndarray, dates: regimes.Dates) -> Panels:
    rows = np.unique(np.column_stack(dates), axis=0)
    if (edges[-1] / rows[:, 1]).sum() > _MOST_VISITS:
        raise Unavailable(f"the time to average over has more visits than the limit of {_MOST_VISITS:,}")
    cuts = [np.arange(first + delay, edges[-1], period) for first, period, outage in rows for delay in (0, outage)]
    edges = np.unique(np.clip(np.concatenate([edges, *cuts]), 0, edges[-1]))
    edges = edges[np.append(np.diff(edges) > 1e-9 * edges[1:], True)]
    # The repairs that a visit sets off die away soon after it.
    graded = edges[:-1, None] + np.diff(edges)[:, None] * [0, 1 / 256, 1 / 32, 1 / 4]
    return Panels(np.append(graded, edges[-1]))  # type: ignore[arg-type]
