"""How long a story must run to forget its start, and whether it has.

    warm-up = 4 (the longest memory + the time for the stores to fill)

A part's memory is the time to renew its age and to come back from a failure. A repair queue's is its time to fill.

That is a first guess. It is doubled while the second half of the warm-up differs from the window that follows, in a
measure or in the number of parts that are down. An outage may be too rare to show a drift, but every story has that.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrel.model import conditions, spreads
from jaxrel.model.inputs import Inputs
from jaxrel.model.rules import calendars
from jaxrel.model.rules.features import COUPLING, LOGISTICS, OPERATIONS, PARTS, STRUCTURE, SUPPLY, Feature, obstacle
from jaxrel.model.structure import Levels, standby_routes
from jaxrel.model.system import INSTANT, TOLERANCE, ZERO, Crew, System, Term
from jaxrel.model.units import HOURS_A_WEEK, HOURS_A_YEAR
from jaxrel.numerics.arrays import Scalar, Values
from jaxrel.numerics.indexing import take
from jaxrel.simulation import preparation, queues
from jaxrel.simulation.features.random_start import fail_for_good
from jaxrel.simulation.kernel import kernel_of
from jaxrel.simulation.options import Options
from jaxrel.simulation.primitives.tables import WINDOW, Span, Tables

NEVER = 1e15  # Hours. An interval that stands for no visits at all.
PARTS_DOWN = "mean.parts_down"  # A column of every story of the long run.
MOST_DOUBLINGS = 8
NO_LONG_RUN = (
    f"the stories show no long run: they still drift after a warm-up {2**MOST_DOUBLINGS} times as long as the parts' "
    "own times call for"
)
TOO_COARSE = "its longest times are so long that the simulation's clock cannot resolve its shortest"

_CYCLES = 4
_FEWEST_EVENTS = 8  # In a warm-up, so that starting a story is not most of its work.
_LONGEST_FOR_EVENTS = 10_000 * HOURS_A_YEAR
_PERIODS = 1024  # Of the longest calendar or series, over which the starting dates are spread.
_FEWEST_TICKS = 100

ByPart = Float[Array, " parts"]


@functools.lru_cache(maxsize=32)
def system_for(system: System, options: Options) -> System:
    """Returns the system to simulate. The long run depends on neither the mission nor the start, so both go."""
    if not options.steady:
        return system
    parts = tuple(part._replace(age=ZERO) for part in system.parts)
    return dataclasses.replace(system, parts=parts, mission=None, starts_steady=False, discount=ZERO)


@functools.lru_cache(maxsize=32)
def why_unsupported(system: System) -> str | None:
    """Returns why stories cannot give the system's long run, or None if they can."""
    if reason := preparation.why_unsupported(system_for(system, Options(steady=True))):
        return reason
    known = PARTS | LOGISTICS | COUPLING | OPERATIONS | STRUCTURE | SUPPLY | Feature.STORES | Feature.STEADY_START
    if cause := obstacle(system, known):
        return f"{cause}, so it is not known how long a story takes to forget its start"
    for block in (block for block in system.blocks if block.latches):
        for index in (part for member in block.members for part in system.parts_under(member)):
            if fail_for_good(system)[index]:
                return (
                    f"'{system.parts[index].name}' is never repaired, so a 'priority_and' never forgets when it failed"
                )
    visited = {part for policy in system.policies for part in policy.parts}
    restored = {part for policy in system.policies if policy.restores != ZERO for part in policy.parts}
    for index, (part, is_doomed) in enumerate(zip(system.parts, fail_for_good(system), strict=True)):
        if part.repair_restores == ZERO and part.life.name != "exponential" and not (is_doomed or index in restored):
            return f"'{part.name}' has no long run: nothing renews it, so it ages without end"
        has_trap = len({transition.source for transition in part.transitions}) < len(part.levels)
        if part.is_markov and has_trap and (index in visited or not all(map(part.is_wear, part.transitions))):
            return f"'{part.name}' ends in a state that it never leaves, after a time that no warm-up is sure to cover"
    return None


def fixed_periods(system: System, inputs: Inputs) -> list[float]:
    """Returns the hours after which each series repeats, and the working week if there is one."""
    kernel, grids = kernel_of(system), [calendars.weather_grid(system)] * bool(system.weather_steps)
    leaves = frozenset().union(*map(conditions.leaves, (*kernel.crews.calendars, *kernel.dates.watched)))
    grids += [calendars.DAYS_OF_A_YEAR] * any(isinstance(leaf, conditions.InMonths) for leaf in leaves)
    load = [] if system.load_step is None else [system.load_step * system.load_steps]
    return [step * steps for step, steps in grids] + load + [HOURS_A_WEEK] * any(crew.shifts for crew in system.crews)


@functools.partial(jax.jit, static_argnums=0)
def first_span(system: System, inputs: Inputs) -> Span:
    """Returns the first guess of the span. It is rounded up, so that models that differ a little share stories."""
    hours = 100 * _LONGEST_FOR_EVENTS
    tables, events = preparation.prepare(system, inputs, hours)
    load = [] if system.load_step is None else [system.load_step * system.load_steps]
    intervals = take(inputs.numbers, [policy.every for policy in system.policies if not policy.by_age])
    period = jnp.append(intervals * (intervals < NEVER), max(fixed_periods(system, inputs), default=0.0)).max()
    for_events = jnp.minimum(max(_FEWEST_EVENTS, len(system.parts)) * hours / events, min([*load, _LONGEST_FOR_EVENTS]))
    memory = jnp.maximum(_memories(system, tables).max(), queues.time_to_fill(system, tables))
    span = Span(_PERIODS * period, jnp.maximum(_CYCLES * (memory + _time_to_fill(system, tables)), for_events))
    return Span(*(jnp.exp2(jnp.ceil(4 * jnp.log2(each)) / 4) for each in span))


def _time_to_fill(system: System, tables: Tables) -> Scalar | float:
    """Returns the hours in which a plant that never fails fills all its stores, one after another."""
    if (stores := (supply := tables.supply).stores) is None:
        return 0.0
    steps = jnp.arange(max(np.size(series) for series in (supply.demand, *supply.outputs)))
    level = supply.delivered(system, Levels(system, lambda _: 1.0, jnp), supply.outputs_at(steps))
    surplus = jnp.broadcast_to(level - supply.demand_at(steps), steps.shape)
    charging = jnp.clip(jnp.where(surplus > TOLERANCE, surplus, 0.0), 0.0, stores.rate[:, None]).mean(1)
    return _finite(stores.size / (stores.efficiency * charging)).sum()


def _finite(hours: Array) -> Array:
    return jnp.where(jnp.isfinite(hours), hours, 0.0)


def _lengths(terms: list[Term], numbers: Array) -> Array:
    """Estimates the mean time left at a random moment, which a long tail makes far longer than the mean."""
    centre, _, reach = spreads.of(terms, numbers, jnp)
    return jnp.maximum(centre, jnp.sqrt(centre * reach / 16))


def _in_hours(terms: list[Term], crews: list[Crew | None], numbers: Array) -> Array:
    """Returns the `_lengths` of work that is done only in each crew's shifts."""
    on_duty = np.array([crew.share_on_duty if crew else 1.0 for crew in crews])
    return _lengths(terms, numbers) / on_duty + (on_duty < 1) * HOURS_A_WEEK / 2


def _use(system: System, numbers: Array, unavailability: ByPart) -> ByPart:
    """Estimates the pace at which each part ages. A cold standby takes many lives' time to use up one."""
    use = jnp.ones(len(system.parts))
    for part, routes in standby_routes(system).items():
        if system.parts[part].life.name == "exponential" and not (system.parts[part].is_markov or system.policies):
            continue
        pace = jnp.ones(())
        for index, position in routes[0]:
            block = system.blocks[index]
            ahead = np.array([each for member in block.members[:position] for each in system.parts_under(member)], int)
            needed = unavailability[ahead].max(initial=0.0) ** max(position - block.k + 1, 0)
            pace *= jnp.maximum(numbers[int(block.dormant)], needed)
        use = use.at[part].set(pace)
    return use


def _memories(system: System, tables: Tables) -> ByPart:
    """Estimates the hours for which each part's state says something about its future."""
    parts, numbers, kernel = system.parts, tables.numbers, kernel_of(system)
    speed, doomed = kernel.parts.mean_stress(tables), fail_for_good(system)
    leads = {part: pool.lead_time for pool in system.pools for part in pool.parts}
    waits = _lengths([leads.get(index, INSTANT) for index in range(len(parts))], numbers)
    waits += _lengths([part.repair_delay or INSTANT for part in parts], numbers)
    policies = [policy for policy in system.policies for _ in policy.parts]
    visited = np.array([part for policy in system.policies for part in policy.parts], int)
    every, restores, detection = (
        take(numbers, [getattr(each, key) for each in policies]) for key in ("every", "restores", "detection")
    )
    on_age = np.array([policy.by_age for policy in policies], bool)

    def least(by_visit: Array) -> ByPart:
        return jnp.full(len(parts), jnp.inf).at[visited].min(by_visit)

    visitors = [system.crews[policy.needs[0][0]] if policy.needs else None for policy in policies]
    waits += jnp.zeros(len(parts)).at[visited].max(_in_hours([each.duration for each in policies], visitors, numbers))
    waits += _finite(least(every / detection)) * np.array([part.hidden or part.is_markov for part in parts])
    crews = {part: crew for crew in system.crews for part in crew.parts}
    if charters := {part: crew.charter for crew in system.crews if crew.charter for part in crew.parts}:
        for key in ("mobilisation", "stay"):
            waits += _lengths([getattr(charters.get(index), key, INSTANT) for index in range(len(parts))], numbers)
    life = _lengths([part.life for part in parts], numbers) / speed
    repair = _in_hours([part.repair for part in parts], [crews.get(index) for index in range(len(parts))], numbers)
    use = _use(system, numbers, jnp.where(doomed, 1.0, jnp.nan_to_num(1 / (1 + life / (repair + waits)))))
    renewal = life / use / take(numbers, [part.repair_restores for part in parts])
    interval = every / jnp.where(on_age, use[visited], 1.0)
    wear = jnp.minimum(renewal, least(interval / restores)) * np.array([p.life.name != "exponential" for p in parts])
    by_age = on_age * (every < NEVER) * _finite(jnp.minimum(interval, renewal[visited]))
    by_age = jnp.zeros(len(parts)).at[visited].max(by_age)
    # A Markov chain forgets in the time that it takes to come back to the state in which it stays longest.
    stays = kernel.parts.mean_stays(tables) / jnp.where(kernel.parts.is_failed, 1.0, use[:, None])
    stays = 1 / (1 / stays + 1 / kernel.table.means(tables.parameters)[kernel.parts.recovery])
    has_state = np.arange(stays.shape[1]) < np.array([len(part.levels) for part in parts])[:, None]
    returns = _finite(jnp.sort(jnp.where(has_state, stays, 0.0))[:, :-1]).sum(1)
    recovery = jnp.where(np.array([part.is_memoryless for part in parts]), returns, _finite(repair))
    recovery += np.array([index in crews and bool(crews[index].shifts) for index in range(len(parts))]) * _finite(
        repair
    )
    # A part whose states are not exponential forgets only after a whole round of them.
    is_timed = np.array([part.is_markov and not part.is_memoryless for part in parts])
    recovery += is_timed * _finite(jnp.where(has_state, stays, 0.0)).sum(1)
    return jnp.where(doomed, 0.0, jnp.maximum(_finite(wear), by_age) + recovery + _finite(waits))


@functools.partial(jax.jit, static_argnums=0)
def is_resolved(system: System, tables: Tables) -> Scalar:
    """Returns whether the clock's ticks are fine enough for the system's shortest times."""
    centres = spreads.of(
        [term for entry in kernel_of(system).table.entries for term in entry.terms], tables.numbers, jnp
    )
    ticks = centres.centre * tables.clocks.per_hour
    return ((ticks >= _FEWEST_TICKS) | (centres.centre < 1 / 60)).all() & (tables.clocks.per_hour >= 1)


def drifts(drift: Values, its_stderr: Values, value: Values, stderr: Values, standard_errors: float) -> Values:
    """Returns whether the warm-up's second half differs from the window by more than chance.

    If events are rare, that half may have seen none, so its error is also worked out from the window's.
    """
    least = standard_errors * (1 + 2 * WINDOW) ** 0.5 * stderr + 1e-6 * value
    return (drift * drift > (standard_errors * its_stderr) ** 2) & (drift * drift > least * least)
