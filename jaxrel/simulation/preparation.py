"""Whether a system can be simulated, and the tables for its numbers."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrel.errors import Unavailable
from jaxrel.model.conditions import ALWAYS, Condition
from jaxrel.model.inputs import Inputs, families
from jaxrel.model.rules import calendars
from jaxrel.model.rules.calendars import Ageing, WorkingHours
from jaxrel.model.rules.effects import wear_speeds
from jaxrel.model.rules.features import (
    COUPLING,
    INSPECTIONS,
    LOGISTICS,
    OPERATIONS,
    PARTS,
    RATES,
    REPAIRS,
    STATES,
    SUPPLY,
    TIES,
    Feature,
    features_of,
    obstacle,
)
from jaxrel.model.stress.factors import stress_factors
from jaxrel.model.supply import Supply
from jaxrel.model.system import INSTANT, ZERO, Part, System
from jaxrel.model.units import HOURS_A_WEEK, HOURS_A_YEAR
from jaxrel.numerics.arrays import Scalar
from jaxrel.numerics.indexing import take
from jaxrel.simulation.features import demand, steady_start
from jaxrel.simulation.kernel import kernel_of
from jaxrel.simulation.options import Options
from jaxrel.simulation.primitives.clocks import Clocks
from jaxrel.simulation.primitives.tables import DateTable, Span, Tables, steps_to_change

SUPPORTS = (PARTS & ~Feature.FORMULA) | LOGISTICS | COUPLING | OPERATIONS | SUPPLY | Feature.STORES
SUPPORTS |= Feature.FLOW | Feature.EXCESS_DEMAND | Feature.STEADY_START
_WORDING = {
    Feature.NOT_GATE: "a 'not' block cannot be simulated",
    Feature.FORMULA: "a probability that is a formula cannot be simulated",
}
_BIASING_SUPPORTS = RATES | REPAIRS | STATES | TIES | INSPECTIONS | LOGISTICS | Feature.WEAR | Feature.VARYING_STRESS
_BIASING_SUPPORTS |= Feature.AGE_VISIT | Feature.SPARES | Feature.ON_OUTAGE | Feature.FLOW

MAX_CLOCKS = 200_000
LONGEST_LIFE = 100_000  # Years for which a story is followed to its first failure.


def why_unsupported(system: System) -> str | None:
    """Returns why the system cannot be simulated, or None if it can."""
    if cause := obstacle(system, SUPPORTS, wording=_WORDING):
        return cause
    clocks = len(system.parts) + len(system.visits) * (1 + any(policy.can_wait for policy in system.policies))
    if (clocks := clocks + sum(len(pool.parts) + pool.stock for pool in system.pools)) > MAX_CLOCKS:
        return f"its parts, visits and spares need {clocks:,} clocks, past the simulation's limit of {MAX_CLOCKS:,}"
    try:
        if system.starts_steady:
            steady_start.independent_groups(system)
    except Unavailable as refusal:
        return refusal.message
    return None


def hours_measured(system: System, options: Options, inputs: Inputs, span: Span | None) -> Scalar | float:
    """Returns the hours over which a story is measured: a year if there is no mission and no window."""
    if options.until_failure or (span is None and system.mission is None):
        return HOURS_A_YEAR * (LONGEST_LIFE if options.until_failure else 1)
    return inputs.numbers[int(system.mission or 0)] if span is None else span.window


def can_be_biased(system: System) -> bool:
    """Returns whether the system starts in a regeneration state, and only clocks that have a rate lead out of it."""
    features = features_of(system)
    # A recovery can change which parts age, which is a way out of that state that has no rate.
    recovery_matters = Feature.RECOVERY in features and features & (Feature.STANDBY | Feature.SUSPEND | Feature.MODES)
    return features in _BIASING_SUPPORTS and not recovery_matters


def _never_rests(part: Part) -> bool:
    return part.repair == INSTANT and part.repair_restores == ZERO and not (part.hidden or part.repair_delay)


def _beyond_the_end(system: System, numbers: Array) -> Scalar | float:
    """Returns the hours past the end in which dates still matter: to an opportunity, or to work that is paused."""
    policies = [policy for policy in system.policies if policy.opportunity]
    ahead = take(numbers, [p.offset for p in policies]) + 2 * take(numbers, [p.every for p in policies])
    week = HOURS_A_WEEK * any(crew.shifts or crew.only_while != ALWAYS for crew in system.crews)
    return jnp.maximum(ahead.max(), week) if policies else week


def _truths(conditions: list[Condition], system: System, inputs: Inputs) -> tuple[Array, float]:
    """Returns whether each condition on the date holds in each step, and the hours of a step."""
    grid = calendars.grid_for(conditions, system)
    return jnp.stack(
        [calendars.truth(c, grid, system, inputs.numbers, inputs.series, jnp) for c in conditions]
    ), grid.step


def _with_calendars(tables: Tables, system: System, inputs: Inputs) -> Tables:
    """Adds the tables for what follows the date, and for stresses that follow the state."""
    kernel, per_hour = kernel_of(system), tables.clocks.per_hour
    if len(kernel.crews.calendars) > 1:
        on_duty, step = _truths(kernel.crews.calendars, system, inputs)
        tables = tables._replace(working_hours=WorkingHours.of(on_duty, step * per_hour))
    if kernel.dates.watched:
        truths, step = _truths(kernel.dates.watched, system, inputs)
        ticks = jnp.maximum(jnp.round(step * per_hour), 1).astype(jnp.int64)
        tables = tables._replace(dates=DateTable(truths, steps_to_change(truths), ticks))
    if demand.is_scaled(system, inputs.load is not None):
        tables = tables._replace(scaled=demand.scaled_output(system, tables.supply))
    if kernel.speeds.has_cases:
        has_cases = np.isin(np.arange(len(system.stresses)), [part.stress for part in system.parts if part.stress_case])
        unit = jnp.where(has_cases & (tables.greatest_stress == 0), 1.0, tables.greatest_stress)
        tables = tables._replace(has_cases=jnp.asarray(has_cases), greatest_stress=unit)
    return tables


@functools.partial(jax.jit, static_argnums=0)
def prepare(system: System, inputs: Inputs, hours: ArrayLike, span: Span | None = None) -> tuple[Tables, Scalar]:
    """Returns the tables for stories that are measured for `hours`, and a rough count of the events in one."""
    kernel, ageing = kernel_of(system), Ageing.under(stress_factors(system, inputs), system.weather_step)
    supply = Supply.of(system, inputs)
    series = None if inputs.load is None else demand.peaks(supply.demand), tuple(map(jnp.min, supply.outputs))
    steady = steady_start.distributions(system, inputs) if system.starts_steady else []
    window, hours = hours, hours if span is None else span.warm_up + hours
    end = hours if span is None else 1.001 * (span.dates + span.warm_up / 4 + hours)
    clocks = Clocks.spanning(kernel.slots.bits, end, end + _beyond_the_end(system, inputs.numbers))
    ticks = clocks.end if span is None else clocks.ticks(jnp.asarray(window))
    parameters = kernel.table.tabulate(inputs.numbers)
    tables = Tables(
        inputs.numbers, parameters, ageing, ageing.factors.max(1), clocks, supply, *series, steady, ticks, span
    )
    tables = _with_calendars(tables, system, inputs)
    # Each part is taken to go once through each state that it can leave, again and again.
    leaves = kernel.parts.has_exit
    cycle = jnp.where(leaves, kernel.parts.mean_stays(tables), 0.0).sum(1)
    returns = np.array([part.is_repairable for part in system.parts]) | (kernel.parts.recovery_row >= 0)
    events = (leaves.sum(1) * jnp.where(returns & leaves.any(1), hours / cycle, 1.0)).sum()
    if (dates := tables.dates) is not None:
        events += hours * clocks.per_hour / dates.step * (dates.steps_to_change == 1).mean()
    if (scaled := tables.scaled) is not None:
        events += hours / scaled.integral.step * (scaled.steps_to_change[0] == 1).mean()
    shocks = kernel.common_causes
    events += hours * tables.parameters.values[0, shocks.entries] @ ageing.factors.mean(1)[shocks.stress]
    maintenance = kernel.maintenance
    steps = (1 + maintenance.has_outages + 2 * (maintenance.queue.group >= 0)) * ~maintenance.rounds.follows
    visits = steps @ (hours / take(inputs.numbers, [policy.every for policy in maintenance.policies]))
    resting = (policy for policy in system.policies if policy.restores != ZERO or policy.duration != INSTANT)
    interrupted = set(wear_speeds(system)).union(*(policy.parts for policy in resting))
    minimal = [p for n, p in enumerate(system.parts) if n not in interrupted and _never_rests(p)]
    for alike, life in families([part.life for part in minimal], inputs.numbers):  # These fail ever faster.
        events += life.cumulative_hazard(
            ageing.by(np.array([minimal[n].stress for n in alike]), jnp.asarray(hours))
        ).sum()
    # Stress factors that are not finite make this NaN, which the caller refuses.
    return tables, events + visits + 0 * ageing.totals[:, -1].sum()
