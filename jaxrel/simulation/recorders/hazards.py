"""Failures less their hazard, weighted by the state of the plant. It takes a pass over all parts in each step.

    control = Σ over failures of w(t) r(t) / hazard(t)  -  ∫ Σ over working parts of w(t) r(t) dt

The mean is 0 for any r, so r is a rough hazard that takes a few instructions, and only a failure needs the true one.
The integral over a step is taken at one random time in it. The weight that matters most is for how long the part's
stage has no spare. Stories in vectors pass over all clocks anyway, so only they take this way.

The pass is in 32 bits, which is twice as fast. Its rounding moves a control's mean by about 1e-7 of the hazard.
"""

import functools
import math
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxrel.model.distributions import Weibull
from jaxrel.simulation import redundancy
from jaxrel.simulation.features import random_start
from jaxrel.simulation.features.jobs.bookings import Bookings
from jaxrel.simulation.features.parts import FirstClocks, Parts
from jaxrel.simulation.primitives import random, rows
from jaxrel.simulation.primitives.layout import as_one_task, barrier, together
from jaxrel.simulation.primitives.lookups import lookup
from jaxrel.simulation.primitives.rows import EVERYWHERE, NO_ROW, Amount, Index, Mask, Ticks
from jaxrel.simulation.primitives.state import Stored
from jaxrel.simulation.primitives.step import Event, Step
from jaxrel.simulation.primitives.tables import HazardTable, Tables
from jaxrel.simulation.redundancy import Stage

MOST_PARTS = 128  # With more, the pass takes longer than it saves.
_MOST_IN_A_LOOP = 24  # A loop over more parts is not vectorised, and takes ten times as long.
_MOST_SPARE = 4


class Excess(NamedTuple):
    """One step's failure less the hazard, with several weights."""

    by_weight: list[Amount]  # Times each of the parts' fixed weights.
    by_exposure: Amount  # Times the hours for which the part's stage has no spare.
    while_exposed: Amount
    by_wait: Amount  # Times the hours that the part's repair would wait for its crew.
    wait: Amount  # Those hours, for the part that fails.


class _Rates(NamedTuple):
    """The sums of some parts' hazards, with the weights of `Excess`."""

    by_weight: list[Amount]
    by_exposure: Amount
    while_exposed: Amount
    by_wait: Amount
    exposure: Amount  # The hours for which the stage of the failing part had no spare, at the last event.


class _Batch(NamedTuple):
    """Some parts whose hazards are worked out in one loop, and the stages that they make up."""

    parts: list[int]
    stages: list[Stage]


class Hazards:
    """A part is `covered` if its life is exponential or Weibull, under a constant stress."""

    def __init__(self, parts: Parts, bookings: Bookings, in_vectors: bool, is_steady: bool) -> None:
        self.parts, system = parts, parts.system
        is_simple = [part.life.name in ("exponential", "weibull") and not part.is_markov for part in system.parts]
        self.covered = np.array(is_simple) & ~np.array([system.varies(part) for part in system.parts])
        self.covered &= parts.has_exit[:, 0] & (in_vectors and parts.count <= MOST_PARTS)
        if is_steady:
            self.covered &= ~random_start.fail_for_good(system)
        self._wears = self.covered & np.array([part.wears for part in system.parts])
        self._starts_at_any_age = is_steady or system.starts_steady
        self.stages = [stage for stage in redundancy.outline(system).stages if self._is_usable(stage)]
        self._batches = _batches(self.stages, np.flatnonzero(self.covered).tolist())
        self.queues = {n: crew for n, crew in enumerate(bookings.crews.crews) if self.covered[list(crew.parts)].any()}
        self._bookings = bookings
        # For a working part, minus the hours since it was new. For one that is down, the hours until its next event.
        self._hours_left = Stored("hours that parts have worked, or will be down")  # NaN where they are not known.

    def _is_usable(self, stage: Stage) -> bool:
        parts = [part for member in stage.members for part in member]
        return stage.spare <= _MOST_SPARE and len(parts) <= _MOST_IN_A_LOOP and bool(self.covered[parts].any())

    def table(
        self, tables: Tables, longest_down: Float[Array, " parts"], weights: Float[Array, "weights parts"]
    ) -> HazardTable:
        entries = self.parts.main[:, 0]
        shape = jnp.where(self.parts.table.has_family(entries, [Weibull]), tables.parameters.values[0, entries], 1.0)
        per_scale = tables.ageing.factors[self.parts.stress, 0] / tables.parameters.scales[entries]
        log_rate = jnp.log(shape) + shape * jnp.log(per_scale)
        slope, offset = _line_of_logarithm(log_rate, shape - 1)
        return HazardTable(
            log_rate, shape - 1, _short(per_scale), slope, offset, _short(longest_down), tuple(_short(weights))
        )

    def start(self, step: Step, first: FirstClocks) -> None:
        worked = self._hours_worked(step, jnp.asarray(rows.column(self.parts.count)), first.ages)
        if self._starts_at_any_age:
            worked = jnp.where(self._wears[:, None], jnp.nan, worked)
        is_down = self.parts.failed.of(np.arange(self.parts.count))
        hours_left = jnp.where(is_down, _hours_until(step, first.in_real_time), -worked)
        self._hours_left.start(_short(jnp.broadcast_to(hours_left, first.in_real_time.shape)))

    def _hours_worked(self, step: Step, part: Index, age: Amount) -> Amount:
        factor = lookup(step.tables.ageing.factors[self.parts.stress, 0], part)
        return jnp.where(lookup(self._wears, part), age / factor, 0.0)

    def waits(self, step: Step) -> dict[int, Amount]:
        """Returns the hours from the last event until each crew has a free member. Ask before the event books one."""
        return barrier({crew: _short(self._bookings.hours_until_free(step, crew)) for crew in self.queues})

    def follow(self, table: HazardTable, failing: Index, waits: dict[int, Amount], step: Step, event: Event) -> Excess:
        """Lets the step's time pass, notes what the event has done to its part, and returns what the step adds.

        `failing` is the covered part whose life has just ended, or else `NO_ROW`.
        """
        parts, part = self.parts, event.part
        is_down = parts.failed[part] | parts.is_visited(part)
        worked = self._hours_worked(step, part, parts.age(step, part)) if parts.has_ages else 0.0
        hours = _short(jnp.where(is_down, _hours_until(step, parts.clocks[part]), -worked))
        changed = jnp.where(step.live & (is_down | event.starts_life), part, NO_ROW)
        passed = _hours_passed(step)
        # So the pass waits for the rest of the step. With many loops ready at once, XLA hands some to other threads.
        hours, changed, passed, sampled, failing = together(
            (hours, changed, passed, _random_share(step) * passed, failing), step.lanes
        )
        excess = self._excess(step, table, failing, waits, passed, sampled)
        # The hours pass the barrier too. So they change once all have read them, and need no copy.
        excess, hours_left = barrier((excess, self._hours_left.value))
        self._hours_left.value = jnp.where(rows.column(parts.count) == changed, hours, hours_left - passed)
        return excess

    def _excess(
        self, step: Step, table: HazardTable, failing: Index, waits: dict[int, Amount], passed: Amount, sampled: Amount
    ) -> Excess:
        """Returns the step's failure less the hazard. `sampled` is a random share of the hours that `passed`."""
        hours_left, weights = self._hours_left.value, table.weights
        failure, own_weights = as_one_task(
            lambda: (self._rough_over_true(table, failing, passed), [lookup(row, failing) for row in weights])
        )
        parts = self.parts.system.parts
        down_for = [
            _lesser(table.longest_down[part], left) if parts[part].hidden else left
            for part, left in enumerate(hours_left)
        ]

        def hazard_of(part: int) -> Amount:
            hazard = table.rate[part] if self.covered[part] else jnp.float32(0)
            if self._wears[part]:
                hazard = _rough_hazard(sampled - hours_left[part], table.slope[part], table.offset[part])
            return jnp.where(hours_left[part] <= 0, hazard, 0)

        def with_batch(so_far: _Rates | None, batch: _Batch) -> _Rates:
            hazard = functools.cache(hazard_of)
            by_weight = [_total(hazard(part) * row[part] for part in batch.parts) for row in weights]
            of_crews = (
                _greater(waits[number] - sampled, 0)
                * _total(hazard(part) for part in batch.parts if part in crew.parts)
                for number, crew in self.queues.items()
            )
            states = [
                (*_state_of(stage, down_for, hazard), _fails_in(stage, down_for, failing)) for stage in batch.stages
            ]
            sums = _Rates(
                by_weight,
                _total(rate * _greater(left - sampled, 0) for left, rate, _ in states),
                _total(jnp.where(left > sampled, rate, 0) for left, rate, _ in states),
                _total(of_crews),
                _total(jnp.where(fails, left, 0) for left, _, fails in states),
            )
            return together(sums if so_far is None else jax.tree.map(jnp.add, so_far, sums), step.lanes)

        rates = functools.reduce(with_batch, self._batches[1:], with_batch(None, self._batches[0]))
        exposure, crew = _greater(rates.exposure - passed, 0), lookup(self._bookings.crews.team, failing)
        wait = _greater(_total(jnp.where(crew == number, each, 0) for number, each in waits.items()) - passed, 0)
        excess = Excess(
            [failure * weight - passed * rate for weight, rate in zip(own_weights, rates.by_weight, strict=True)],
            failure * exposure - passed * rates.by_exposure,
            jnp.where(exposure > 0, failure, 0) - passed * rates.while_exposed,
            failure * wait - passed * rates.by_wait,
            wait,
        )
        return together(excess, step.lanes)

    def _rough_over_true(self, table: HazardTable, failing: Index, passed: Amount) -> Amount:
        """Returns what the step's failure counts for: the rough hazard over the true one, and 0 if there is none."""
        ratio = _short(failing >= 0)
        if not self._wears.any():
            return ratio
        hours = passed - rows.read(self._hours_left.value, failing)
        log_rate, power = barrier((lookup(table.log_rate, failing), lookup(table.power, failing)))
        per_hazard = barrier(random.exp(-barrier(log_rate + power * random.log(hours.astype(float)))))
        rough = _rough_hazard(hours, *_line_of_logarithm(log_rate, power))
        return jnp.where(lookup(self._wears, failing), jnp.where(hours > 0, _short(rough * per_hazard), 0), 1) * ratio


def _batches(stages: Sequence[Stage], covered: Sequence[int]) -> list[_Batch]:
    """Returns batches that hold each stage whole, and list each covered part once."""
    batches, size, left = [_Batch([], [])], 0, dict.fromkeys(covered)
    groups = [(sorted({part for member in stage.members for part in member}), [stage]) for stage in stages]
    for parts, own in [*groups, *(([part], []) for part in covered)]:
        if not (own or parts[0] in left):
            continue
        if size + len(parts) > _MOST_IN_A_LOOP:
            batches.append(_Batch([], []))
            size = 0
        size += len(parts)
        batches[-1].stages.extend(own)
        batches[-1].parts.extend(part for part in parts if left.pop(part, True) is None)
    return batches


def _line_of_logarithm(log_rate: Array, power: Array) -> tuple[Array, Array]:
    """Returns the slope and the offset for `_rough_hazard`. On average a float's bits are 0.057 below its logarithm."""
    # A hazard that falls is infinite at first, and one random time would not give its integral. A constant stands in.
    log_rate, power = log_rate / (1 + jnp.minimum(power, 0)), jnp.maximum(power, 0)
    octaves = log_rate / math.log(2) + (1 - power) * (127 - 0.057)
    return _short(power * 2.0**-8), _short(2.0**23 + 2.0**15 * octaves)


def _rough_hazard(hours: Amount, slope: Array, offset: Array) -> Amount:
    """Returns a power of the hours within a few per cent. The bits of a float, as a number, are nearly its logarithm.

    The offset puts the whole part of the new logarithm in the last bits, from where a shift makes a float of it.
    """
    logarithm = _short(lax.bitcast_convert_type(hours, jnp.int32)) * slope + offset
    least = 2.0**23 + 2.0**15 * 30  # Far above the numbers that a processor handles slowly.
    return lax.bitcast_convert_type(lax.bitcast_convert_type(_greater(logarithm, least), jnp.int32) << 8, jnp.float32)


def _random_share(step: Step) -> Amount:
    """Returns a number that is uniform in each step, and unrelated to the draws."""
    turn = step.draw.key.astype(jnp.uint32) + step.draw.events.astype(jnp.uint32) * np.uint32(0x9E3779B9)
    return lax.bitcast_convert_type(turn >> 9 | np.uint32(127 << 23), jnp.float32) - (1 - 2.0**-24)


def _short(value: Array) -> Array:
    return value.astype(jnp.float32)


def _hours_passed(step: Step) -> Amount:
    return _short(step.clocks.hours(step.now - step.since))


def _hours_until(step: Step, clock: Ticks) -> Amount:
    return step.clocks.hours(jnp.minimum(step.clocks.time(clock), step.clocks.end) - step.now)


def _total(terms: Iterable[Amount]) -> Amount:
    """Returns their sum, in one order on every device."""
    return functools.reduce(jnp.add, list(terms) or [jnp.float32(0)])


def _greater(first: Amount, second: Amount | float) -> Amount:
    """Returns the greater. Unlike `maximum`, it is one instruction, and passes over a first value that is NaN."""
    return jnp.where(first > second, first, second)


def _lesser(first: Amount, second: Amount) -> Amount:
    return jnp.where(first < second, first, second)


def _outage_of(member: Sequence[int], down_for: Sequence[Amount]) -> Amount:
    return functools.reduce(_greater, (down_for[part] for part in member))


def _works(member: Sequence[int], down_for: Sequence[Amount]) -> Mask:
    """Returns where the member works. One of a single part need not be asked, as it has no hazard while it is down."""
    return _outage_of(member, down_for) <= 0 if len(member) > 1 else EVERYWHERE


def _state_of(stage: Stage, down_for: Sequence[Amount], hazard: Callable[[int], Amount]) -> tuple[Amount, Amount]:
    """Returns the hours until the stage has a spare again, and the hazard of its working members."""
    longest: list[Amount] = [jnp.float32(0)] * stage.spare
    for outage in (_outage_of(member, down_for) for member in stage.members):
        for rank, held in enumerate(longest):
            longest[rank], outage = _greater(outage, held), _lesser(held, outage)
    of_members = (jnp.where(_works(each, down_for), _total(map(hazard, each)), 0) for each in stage.members)
    return longest[-1], _total(of_members)


def _fails_in(stage: Stage, down_for: Sequence[Amount], failing: Index) -> Mask:
    """Returns where the failing part is in one of the stage's working members."""
    if all(len(member) == 1 for member in stage.members):
        return _is_among([part for (part,) in stage.members], failing)
    return functools.reduce(operator.or_, (_works(each, down_for) & _is_among(each, failing) for each in stage.members))


def _is_among(parts: Sequence[int], part: Index) -> Mask:
    if max(parts) - min(parts) + 1 == len(set(parts)):
        return (part >= min(parts)) & (part <= max(parts))
    return functools.reduce(operator.or_, (part == each for each in parts))
