"""How far a pair of stories moves each number: far enough to show, yet within its range and short of any jump."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxrel.model import spreads
from jaxrel.model.inputs import Inputs, families, refs_of
from jaxrel.model.model import Model
from jaxrel.model.rules.calendars import first_date
from jaxrel.model.stress.factors import stress_factors
from jaxrel.model.system import CONSTANTS, TOLERANCE, ZERO, Ref, System
from jaxrel.numerics.arrays import Scalar
from jaxrel.numerics.indexing import take
from jaxrel.simulation.primitives.tables import Span
from jaxrel.simulation.warm_up import fixed_periods

RELATIVE_STEP = 0.1
_LEAST_RELATIVE_STEP = 0.02
_STEP_WITH_STORES = 0.005
_KELVINS = 3.0
_UNLIKELY = 1e-3  # A jump that so few stories share is smaller than their noise.
_TURNS_OF_PHASE = 4

ByVariable = Float[Array, " variables"]
ByRef = Float[Array, " refs"]

TIMING = "timing"  # The dimension of a variable that shifts a Python law's ageing in time. See `closures`.


class Variable(NamedTuple):
    """A variable is a number to differentiate by, in base units. One that a Python law closes over has no ref."""

    ref: int = ZERO
    dimension: str = "plain"
    low: float = -np.inf
    high: float = np.inf


class Point(NamedTuple):
    """Where derivatives are taken, with those of the logarithms of what is no plain number of the model."""

    inputs: Inputs
    values: ByVariable
    functions: Mapping[int, Float[Array, "steps variables"]]
    load: ByVariable

    def moved(self, variables: Sequence[Variable], change: ByVariable) -> Inputs:
        inputs, refs = self.inputs, np.array([each.ref for each in variables], int)
        functions = {
            index: factor * jnp.exp(self.functions[index] @ change) for index, factor in inputs.functions.items()
        }
        load = None if inputs.load is None else inputs.load * (1 + self.load @ change)
        numbers = jnp.asarray(inputs.numbers).at[refs[refs != ZERO]].add(change[refs != ZERO], unique_indices=True)
        return inputs._replace(numbers=numbers, functions=functions, load=load)


class Design(NamedTuple):
    """A pair's stories lie at `centre` ± `half`, with the signs in each variable's column of a Hadamard matrix."""

    centre: ByVariable
    half: ByVariable  # 0 for a variable that this design holds still.
    column: Int[Array, " variables"]


def variables_of(model: Model, indices: Sequence[int]) -> tuple[Variable, ...]:
    numbers = {index + len(CONSTANTS): model.form.parameters[index] for index in indices}
    return tuple(Variable(ref, each.unit.dimension, each.low, each.high) for ref, each in numbers.items())


def point_of(
    model: Model, indices: Sequence[int], values: Array, laws: Callable[[Array], dict[int, Array]] | None = None
) -> Point:
    """Returns the point at which to differentiate. `laws` gives the Python laws' factors after a change."""
    chosen = np.array(indices, int)

    def own_laws(change: Array) -> dict[int, Array]:
        scales = np.array([model.form.parameters[index].unit.scale for index in indices])
        return (
            model.with_values(jnp.asarray(model.values).at[chosen].add(change / scales, unique_indices=True))
            .inputs()
            .functions
        )

    inputs, functions = model.inputs(), {}
    if inputs.functions:
        slopes = jax.jacfwd(laws or own_laws)(jnp.zeros(len(values)))
        functions = {
            index: slopes[index] / jnp.where(f > 0, f, jnp.inf)[:, None] for index, f in inputs.functions.items()
        }
    is_peak = np.pad(chosen == model.form.indices.get("demand.peak"), (0, len(values) - len(chosen)))
    return Point(inputs, values, functions, is_peak / (values + ~is_peak * (values == 0)))


def groups(system: System, variables: Sequence[Variable]) -> list[np.ndarray]:
    """Returns the groups of variables that one design moves together. Each shares in the noise of its whole group.

    Intervals reorder the events, which would drown the effect of a price. So would the prices of an outage.
    """
    intervals, priced = {policy.every for policy in system.policies}, system.prices
    intervals |= {policy.opportunity.after for policy in system.policies if policy.opportunity}
    short, sharing = _with_short_steps(system), _with_unlike_shares(system)
    marks = intervals, priced, short, {system.downtime_cost, system.energy_cost}
    kinds = np.array([sum((each.ref in refs) << bit for bit, refs in enumerate(marks)) for each in variables])
    # Each of these moves alone: its step may cross a jump, beyond which the others have other slopes.
    kinds += 2 ** len(marks) * np.array([each.ref * (each.ref in sharing) for each in variables], int)
    kinds = np.where([each.dimension == TIMING for each in variables], -1, kinds)
    return [np.flatnonzero(kinds == kind) for kind in np.unique(kinds)]


def _with_short_steps(system: System) -> set[Ref]:
    """Returns the numbers at whose round values measures jump, as some level of output then just meets the demand."""
    return {*system.free, *(store.rate for store in system.stores)} - _with_unlike_shares(system)


def _with_unlike_shares(system: System) -> set[Ref]:
    """Returns the capacities that share out a load unequally. They move events, which the shortest steps miss."""
    by_block = ({block.capacity for member in each.members for block in member} - {ZERO} for each in system.sharings)
    return {ref for refs in by_block if len(refs) > 1 and not system.stores for ref in refs}


def calendars(system: System) -> list[int]:
    return sorted({policy.every for policy in system.policies if not policy.by_age})


def _in_simple_ratio(first: Array, second: Array) -> Array:
    ratios = first[:, None] / second
    multiples = jnp.maximum(ratios, 1 / ratios)[..., None] * np.arange(1, 13)
    return (jnp.abs(multiples - multiples.round()) < 1e-11 * multiples).any(-1)


def in_step(system: System, variables: Sequence[Variable], numbers: Array) -> Bool[Array, " variables"]:
    """Returns which variables are calendars' intervals that are in a simple ratio with another's."""
    refs, others = np.array([each.ref for each in variables], int), np.array(calendars(system), int)
    is_simple = _in_simple_ratio(take(numbers, refs), take(numbers, others))  # type: ignore[arg-type]
    return (is_simple & (refs[:, None] != others)).any(1) & np.isin(refs, others)


def least_changes(
    system: System, variables: Sequence[Variable], point: Point, span: Span | None, moves: Bool[Array, " variables"]
) -> ByVariable:
    """Returns how far each calendar that `moves` must move to leave its phase with the cycles that stay as they are.

    In the long run, it then meets them in all phases alike over the stories' starting dates.
    """
    refs, others = np.array([each.ref for each in variables], int), np.array(calendars(system), int)
    if span is None:
        return jnp.zeros(len(refs))
    fixed = jnp.array(fixed_periods(system, point.inputs))
    periods = jnp.concatenate([take(point.inputs.numbers, others), fixed])  # type: ignore[arg-type]
    stays = jnp.append(~(moves[:, None] & (refs[:, None] == others)).any(0), jnp.ones(len(fixed), bool))
    is_bound = _in_simple_ratio(point.values, periods) & stays & np.isin(refs, others)[:, None]
    common = jnp.where(is_bound, jnp.minimum(point.values[:, None], periods), 0.0).max(1, initial=0.0)
    return _TURNS_OF_PHASE * common / jnp.maximum(span.dates, 1.0) * point.values


def _least(count: int, pairs: Sequence[tuple[int, int]], values: Array) -> ByRef:
    """Returns for each ref the least of the values that it is paired with."""
    refs, indices = np.array(pairs, int).reshape(-1, 2).T
    return jnp.full(count, jnp.inf).at[refs].min(values[indices]).at[ZERO].set(jnp.inf)


def _sizes(system: System, variables: Sequence[Variable], point: Point, hours: Scalar) -> tuple[ByVariable, ByVariable]:
    """Returns each variable's usual step, and that as a share of its value. A narrow life calls for a short one."""
    numbers, refs = jnp.asarray(point.inputs.numbers), np.array([each.ref for each in variables], int)
    lives = spreads.of([part.life for part in system.parts], numbers, jnp)
    shares = jnp.clip(jnp.nan_to_num(lives.width / lives.centre, nan=1.0) / 2, _LEAST_RELATIVE_STEP, RELATIVE_STEP)
    uses = [(ref, n) for n, part in enumerate(system.parts) for ref in refs_of([part.life, part.age, system.mission])]
    uses += [
        (ref, part) for policy in system.policies for ref in (policy.every, policy.offset) for part in policy.parts
    ]
    share = jnp.minimum(_least(len(numbers), uses, shares)[refs], RELATIVE_STEP)
    # A number that is 0 has no size of its own.
    dimensions = np.array([each.dimension for each in variables])
    usual = jnp.where(dimensions == "time", hours / 50, jnp.where(dimensions == "rate", 1 / hours, 0.2))
    size = share * jnp.where(point.values == 0, usual, jnp.abs(point.values))
    size = jnp.where(np.char.startswith(dimensions, "temperature"), _KELVINS, size)
    if len(system.stresses) > 1:
        factors = stress_factors(system, point.inputs)
        slopes = jax.jacfwd(lambda change: stress_factors(system, point.moved(variables, change)))(0 * point.values)
        relative = jnp.abs(jnp.nan_to_num(slopes)).sum(1) / jnp.where(factors.any(1), factors.sum(1), jnp.inf)[:, None]
        size = jnp.minimum(size, shares.min() / relative.max(0))
    return size, share


def _room(system: System, variables: Sequence[Variable], point: Point) -> tuple[ByVariable, ByVariable]:
    """Returns how far each variable may go down and up in its range."""
    numbers, refs = jnp.asarray(point.inputs.numbers), np.array([each.ref for each in variables], int)
    terms = [time for part in system.parts for time in (part.repair_delay, *(each.time for each in part.transitions))]
    terms += [policy.duration for policy in system.policies] + [pool.lead_time for pool in system.pools]
    terms += [time for crew in system.crews if crew.charter for time in (crew.charter.mobilisation, crew.charter.stay)]
    bounded = [dict(term.arguments) for term in set(terms) if term and term.name in ("uniform", "triangular")]
    corners = [[given[key] for key in ("low", "mode", "high") if key in given] for given in bounded]
    corners += [[value for value, _ in curve.points] for _, curve in system.curves]
    lower, upper = np.array(sorted(pair for each in corners for pair in itertools.pairwise(each)), int).reshape(-1, 2).T
    gaps = (numbers[upper] - numbers[lower]) / 2
    down, up = (jnp.full(len(numbers), jnp.inf).at[each].min(gaps)[refs] for each in (upper, lower))
    low, high = np.array([(each.low, each.high) for each in variables]).T
    return jnp.minimum(down, point.values - low), jnp.minimum(up, high - point.values)


def _room_before_jumps(system: System, numbers: Array, refs: np.ndarray) -> tuple[ByVariable, ByVariable]:
    """Returns how far each number may go down and up before a visit crosses the mission's end, where measures jump."""
    visits = system.visits
    if system.mission is None or not visits:
        return jnp.full(len(refs), jnp.inf), jnp.full(len(refs), jnp.inf)
    policies, parts = [system.policies[v.policy] for v in visits], [system.parts[v.parts[0]] for v in visits]
    every, offset = (take(numbers, [getattr(policy, key) for policy in policies]) for key in ("every", "offset"))
    by_age, end = np.array([policy.by_age for policy in policies]), numbers[int(system.mission)]
    stagger = np.array([visit.stagger for visit in visits])
    first = jnp.where(by_age, every - take(numbers, [part.age for part in parts]), first_date(offset, every, stagger))
    stride = every + by_age * spreads.of([policy.duration for policy in policies], numbers, jnp).centre
    made = jnp.maximum(jnp.ceil((end - first) / stride - 1e-9), 0.0)
    after = jnp.maximum(first + made * stride - end, 0.0)
    before = jnp.where(made > 0, stride - after, jnp.inf)
    # An age clock keeps those dates only in the stories in which its part never fails.
    hazard = jnp.zeros(len(visits))
    for indices, life in families([part.life for part in parts], numbers):
        hazard = hazard.at[indices].set(life.cumulative_hazard(every[indices]))
    is_rare = by_age & (made * hazard > -np.log(_UNLIKELY))
    # How much later the dates near the end fall, by variable and visit.
    shift = (refs[:, None] == [policy.every for policy in policies]) * (made + stagger + by_age)
    shift += (refs[:, None] == [-1 if policy.by_age else policy.offset for policy in policies]) * 1.0
    shift += np.array([[ref in refs_of(each.duration) for each in policies] for ref in refs]) * by_age * made
    shift -= (refs[:, None] == [part.age for part in parts]) * by_age + 1.0 * (refs == system.mission)[:, None]
    shift = jnp.where(is_rare | (refs == ZERO)[:, None], 0.0, shift)
    weight = jnp.abs(shift) * jnp.maximum((shift != 0).sum(0) - 1, 1)  # Some of them move at once.
    sides = (jnp.where(shift > 0, after, before), jnp.where(shift > 0, before, after))
    down, up = (jnp.where(shift != 0, side / weight, jnp.inf).min(1) for side in sides)
    return down, up


def _within(size: Array, down: Array, up: Array) -> tuple[Array, Array]:
    """Returns the centre and half-width of a pair that also fits when doubled. Near an edge, it lies to one side."""
    both, one = jnp.minimum(size, 0.45 * jnp.minimum(down, up)), jnp.minimum(size / 2, 0.22 * jnp.maximum(down, up))
    is_central = both >= one / 3
    return jnp.where(is_central, 0.0, jnp.where(up > down, one, -one)), jnp.where(is_central, both, one)


def designs(system: System, variables: Sequence[Variable], point: Point, hours: Scalar) -> Design:
    """Returns a design for each of `groups`, stacked. A last one scales the calendars that are in step alike."""
    numbers, refs = jnp.asarray(point.inputs.numbers), np.array([each.ref for each in variables], int)
    (size, share), room = _sizes(system, variables, point, hours), _room(system, variables, point)
    down, up = map(jnp.minimum, room, _room_before_jumps(system, numbers, refs))
    # No two shares are alike, so that no moved calendars are in step by chance.
    centre, half = (each * (1 - 0.05 * (np.arange(len(refs)) * 0.5**0.5 % 1)) for each in _within(size, down, up))
    is_short = np.isin(refs, list(_with_short_steps(system)))
    if system.stores:  # Times to empty and fill change too, and the order of events with them.
        short = _STEP_WITH_STORES / 2 * point.values * np.where(refs == system.constant_demand, -1, 1)
        centre, half = jnp.where(is_short, short, centre), jnp.where(is_short, jnp.abs(short), half)
    else:  # No event changes, so a step may stay within what counts as meeting the demand.
        centre, half = jnp.where(is_short, 0.0, centre), jnp.where(is_short, TOLERANCE / 10 * point.values, half)
    stacked = []
    for group in groups(system, variables):
        is_in = np.isin(np.arange(len(refs)), group)
        stacked.append(Design(centre * is_in, half * is_in, jnp.asarray(np.maximum(is_in.cumsum() - 1, 0))))
    tied = in_step(system, variables, numbers)
    tied &= tied.sum() > 1
    shares = (jnp.where(tied, each, jnp.inf).min() for each in (share, down / point.values, up / point.values))
    centre, half = (jnp.where(tied, each * point.values, 0.0) for each in _within(*shares))
    stacked.append(Design(centre, half, jnp.zeros(len(refs), int)))
    return jax.tree.map(lambda *each: jnp.stack(each), *stacked)


def wide_design(
    system: System, variables: Sequence[Variable], point: Point, hours: Scalar, least: ByVariable
) -> Design:
    """Returns a design that moves all variables by at least `least`. A search wants the trend across jumps."""
    down, up = _room(system, variables, point)
    size = jnp.maximum(_sizes(system, variables, point, hours)[0], least)
    return Design(*_within(size, 2 * down, 2 * up), jnp.arange(len(variables)))
