"""The system against its demand: whether it is short, and whether that is a failure."""

from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int64

from jaxrel.model.rules.calendars import Ageing
from jaxrel.model.structure import Levels, all_or_nothing
from jaxrel.model.supply import Supply, need_of, nothing_down
from jaxrel.model.system import TOLERANCE, ZERO, System
from jaxrel.simulation.features import storage
from jaxrel.simulation.features.storage import StoreState
from jaxrel.simulation.options import Options
from jaxrel.simulation.primitives import rows
from jaxrel.simulation.primitives.clocks import FAILING, UNSET, Slots
from jaxrel.simulation.primitives.layout import barrier, together
from jaxrel.simulation.primitives.lookups import lookup
from jaxrel.simulation.primitives.rows import NOWHERE, Amount, Index, Mask, Ticks
from jaxrel.simulation.primitives.state import when
from jaxrel.simulation.primitives.step import Step
from jaxrel.simulation.primitives.tables import ScaledOutput, steps_to_change

_MANY_STEPS = 2**12


class Status(NamedTuple):
    """How the system stands against its demand after an event."""

    is_short: Mask
    first_failure: Ticks
    level: Amount | None  # What the plant delivers without its stores, unless that is all or nothing.
    is_planned: Mask | None  # Whether a visit began the latest shortfall.
    stores: StoreState | None
    clock: Int64[Array, "1 stories"] | None = None  # For the next step of a series that matters, or a store's limit.
    unscaled: Amount | None = None  # What the plant would deliver if every output were 1, where that is needed.
    output_so_far: Amount | None = None  # The integral of an output that scales the whole plant.


class Flows(NamedTuple):
    """Means over the time from the event before, as fractions of the rating. Stores count only for `unserved`."""

    unserved: Amount
    delivered: Amount | float
    potential: Amount | float  # It is 1 unless the run asks for more.


class Verdict(NamedTuple):
    status: Status
    fails: Mask  # Where a failure of the system begins.
    cause: Index  # The cause of a shortfall that begins.


class Demand:
    def __init__(self, system: System, options: Options, slots: Slots, has_planned_outages: bool) -> None:
        self.system, self.options, self.has_planned_outages = system, options, has_planned_outages
        has_clock = system.load_step is not None or bool(system.stores)
        is_binary = system.need <= 1 and all_or_nothing(system)[system.top] and not system.free
        self.has_level, self.slots = has_clock or not is_binary, slots.add_shared(has_clock)

    def start(self, step: Step) -> Status:
        """Returns a status that meets the demand in full, so that starting short counts as a failure."""
        no, level = jnp.zeros(step.lanes, bool), jnp.ones(step.lanes) if self.has_level else None
        # A charge that the plant could never make again would outlast any warm-up.
        stores = (given := step.tables.supply.stores) and storage.start(step, given, not self.options.steady)
        status = Status(
            no, jnp.full(step.lanes, UNSET), level, no if self.has_planned_outages else None, stores or None
        )
        if (scaled := step.tables.scaled) is not None:
            return status._replace(unscaled=level, output_so_far=scaled.integral.by(0, step.hours))
        return status._replace(unscaled=level) if self.options.with_shares else status

    def _step_length(self, step: Step) -> Ticks:
        return jnp.maximum(step.clocks.ticks(jnp.asarray(self.system.load_step)), 1)

    def _series_step(self, step: Step, ticks: Ticks) -> Ticks:
        return rows.quotient(ticks, self._step_length(step)) if self.system.load_step else ticks

    def outputs(self, step: Step, ticks: Ticks) -> list[Amount]:
        return [self._in_step(series, self._series_step(step, ticks)) for series in step.tables.supply.outputs]

    def flows(self, step: Step, before: Status, after: Status) -> Flows:
        system, supply = self.system, step.tables.supply
        delivered: Amount | float = 0.0 if before.level is None else before.level
        potential: Amount | float = 1.0
        if before.output_so_far is not None and after.output_so_far is not None and before.unscaled is not None:
            hours = step.clocks.hours(step.now - step.since)
            potential = (after.output_so_far - before.output_so_far) / jnp.where(hours > 0, hours, 1.0)
            delivered = before.unscaled * potential
            demand = potential if system.demands_potential else supply.demand
        else:
            demand = self._in_step(supply.demand, self._series_step(step, step.since))
            if system.has_outputs and (self.options.with_shares or self.options.losses):
                potential = supply.delivered(system, nothing_down(system), self.outputs(step, step.since))
        unserved = before.is_short * (
            demand - (delivered + (0.0 if before.stores is None else before.stores.discharge))
        )
        unserved = unserved * (supply.rating / system.rating) if system.free else unserved
        return Flows(unserved, 1.0 - before.is_short if before.level is None else delivered, potential)

    @staticmethod
    def _in_step(series: Array, number: Ticks) -> Amount:
        return lookup(series, rows.remainder(number, len(series))) if np.ndim(series) else series

    def judge(
        self, step: Step, status: Status, levels: Levels, is_judged: Mask, by_visit: Mask, cause: Index
    ) -> Verdict:
        """Sets the system against its demand in the stories where the event `is_judged`."""
        (level, is_planned, stores), system, supply = status[2:5], self.system, step.tables.supply
        number, unscaled, scaled = self._series_step(step, step.now), status.unscaled, step.tables.scaled
        if level is None:
            is_short = ~levels.works(system.top)
        else:
            outputs = self.outputs(step, step.now)
            if unscaled is not None:
                unscaled = jnp.where(is_judged, supply.delivered(system, levels, [1.0] * len(outputs)), unscaled)
            level = jnp.where(is_judged, supply.delivered(system, levels, outputs), level)
            demand = self._in_step(supply.demand, number)
            is_short = level < need_of(system, demand)
            if stores is not None and supply.stores is not None:
                stores, by_visit, cause = self._with_deficit(step, stores, is_judged, is_short, by_visit, cause)
                stores = storage.advance(step, supply.stores, stores)
                gain = storage.dispatch(step, supply.stores, stores.charge, level, demand)
                stores = barrier(stores._replace(gain=jnp.where(is_judged, gain, stores.gain)))
                is_short = level + stores.discharge < need_of(system, demand)
        is_short = jnp.where(is_judged, is_short, status.is_short)
        begins = is_short & ~status.is_short
        fails = begins & ~(NOWHERE if is_planned is None else by_visit)
        is_planned = None if is_planned is None else jnp.where(begins, by_visit, is_planned)
        is_short, fails, is_planned = together((is_short, fails, is_planned), step.lanes)
        first = jnp.where(fails, jnp.minimum(status.first_failure, step.now), status.first_failure)
        output_so_far = None if scaled is None else scaled.integral.by(0, step.hours)
        after = Status(is_short, first, level, is_planned, stores, None, unscaled, output_so_far)
        if scaled is None or status.clock is None:
            return Verdict(after._replace(clock=self._clock(step, after, levels, number)), fails, cause)
        is_outdated = step.is_in(self.slots) | (_can_be_full(after) != _can_be_full(status))
        clock = when(is_outdated, lambda: cast(Ticks, self._clock(step, after, levels, number)), status.clock)
        return Verdict(after._replace(clock=clock), fails, cause)

    def _with_deficit(
        self, step: Step, stores: StoreState, is_judged: Mask, has_deficit: Mask, by_visit: Mask, cause: Index
    ) -> tuple[StoreState, Mask, Index]:
        """Notes what began the latest deficit, and returns this event's cause.

        When stores give out, the shortfall is due to what began the deficit.
        """
        has_deficit = jnp.where(is_judged, has_deficit, stores.has_deficit)
        begins, is_own = has_deficit & ~stores.has_deficit, step.slot != self.slots.start
        first_cause = jnp.where(begins, cause, stores.cause).astype(jnp.int32)
        is_planned = jnp.where(begins, by_visit, stores.is_planned)
        stores = stores._replace(has_deficit=has_deficit, cause=first_cause, is_planned=is_planned)
        return stores, jnp.where(is_own, by_visit, is_planned), jnp.where(is_own, cause, first_cause)

    def _clock(self, step: Step, status: Status, levels: Levels, number: Ticks) -> Array | None:
        if not self.slots:
            return None
        stores, is_quiet, dates = step.tables.supply.stores, ~status.is_short, []
        if stores is not None and status.stores is not None:
            dates.append(storage.next_limit(step, stores, status.stores))
            is_quiet &= storage.are_full(stores, status.stores)
        if self.system.load_step is not None:
            if step.tables.scaled is not None:
                skipped = self._steps_alike(step, step.tables.scaled, status, number)
            elif self.options.with_output or self.system.demands_potential:
                skipped = jnp.zeros((), jnp.int32)
            else:
                skipped = self._steps_met(step, status, levels, number, is_quiet)
            length = self._step_length(step)
            dates.append((number + 1 + jnp.minimum(skipped, step.clocks.end // length)) * length)
        return step.clocks.at(jnp.minimum(dates[0], dates[-1]), FAILING, self.slots.start)[None]

    def _steps_alike(self, step: Step, scaled: ScaledOutput, status: Status, number: Ticks) -> Ticks:
        """Returns how many of the next steps change only how much is delivered, and hold no point of the curves."""
        steps, length, end = scaled.steps_to_change.shape[1], self._step_length(step), step.clocks.end
        can_be_full = _can_be_full(status)
        ahead = lookup(scaled.steps_to_change.ravel(), can_be_full * np.int32(steps) + rows.remainder(number, steps))
        spacing = end / max(self.options.points - 1, 1)
        point = rows.nearest(jnp.ceil((rows.as_float((number + 1) * length) - 0.5) / spacing) * spacing)
        to_point = rows.quotient(jnp.minimum(point, end - 1), length) - number
        return jnp.maximum(jnp.minimum(ahead, to_point) - 1, 0)

    def _steps_met(self, step: Step, status: Status, levels: Levels, number: Ticks, is_quiet: Mask) -> Index:
        """Returns how many of the next steps are sure to be met, and so need be no events."""
        (supply, peaks), system, least = (step.tables.supply, step.tables.peaks), self.system, status.level
        if system.has_outputs:
            least = supply.delivered(system, levels, list(step.tables.least_outputs))
        if peaks is None:
            return jnp.where(is_quiet & (need_of(system, supply.demand) <= least), _MANY_STEPS, 0)
        steps, (least, is_quiet) = peaks.shape[1] // 3, barrier((least, is_quiet))
        ahead = first = barrier(rows.remainder(number + 1, steps))
        for power in reversed(range(len(peaks))):
            is_met = is_quiet & (need_of(system, lookup(peaks[power], ahead)) <= least)
            ahead = barrier(ahead + is_met * np.int32(2**power))
        return ahead - first


def _can_be_full(status: Status) -> Mask:
    assert status.unscaled is not None
    return status.unscaled >= 1 - TOLERANCE


def is_scaled(system: System, has_demand_series: bool) -> bool:
    """Returns whether one output scales the whole plant, and only its being 0 or full can decide a shortfall."""
    has_one_output = [n for n, block in enumerate(system.blocks) if block.output is not None] == [system.top]
    is_amount = has_demand_series or system.constant_demand != ZERO
    is_discounted = system.discount != ZERO and system.energy_cost != ZERO
    return has_one_output and not (system.stores or is_amount or is_discounted)


def scaled_output(system: System, supply: Supply) -> ScaledOutput:
    output = supply.outputs[system.blocks[system.top].output or 0]
    kinds = jnp.stack([output == 0, output >= 1 - TOLERANCE])
    changes = jnp.stack([steps_to_change(kinds[:1]), steps_to_change(kinds)])
    return ScaledOutput(Ageing.under(output[None], system.load_step or 1.0), changes)


def peaks(load: Array) -> Array:
    """Returns a table whose row b has the greatest demand in the 2^b steps from each step on.

    The steps stand three times over, so that no search wraps.
    """
    table = [load]
    while 2 ** len(table) < len(load):
        table.append(jnp.maximum(table[-1], jnp.roll(table[-1], -(2 ** (len(table) - 1)))))
    return jnp.tile(jnp.stack(table), 3)
