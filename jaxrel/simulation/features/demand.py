"""The system against its demand: whether it is short, and whether that is a failure."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int64

from jaxrel.model.structure import all_or_nothing
from jaxrel.model.system import TOLERANCE, System
from jaxrel.simulation.primitives import rows
from jaxrel.simulation.primitives.clocks import FAILING, UNSET, Slots
from jaxrel.simulation.primitives.rows import NOWHERE, Amount, Mask, Ticks
from jaxrel.simulation.primitives.step import Step
from jaxrel.simulation.primitives.structure import BitLevels


class Status(NamedTuple):
    is_short: Mask
    first_failure: Ticks
    level: Amount | None  # What the system delivers, unless that is all or nothing.
    is_planned: Mask | None  # Whether a visit began the latest shortfall.
    next_demand: Int64[Array, "1 stories"] | None  # A clock, for a demand series.


class Demand:
    def __init__(self, system: System, slots: Slots, has_planned_outages: bool) -> None:
        self.system, self.has_planned_outages = system, has_planned_outages
        self.has_level = system.load_step is not None or system.need > 1 or not all_or_nothing(system)[system.top]
        self.slots = slots.add_shared(system.load_step is not None)

    def start(self, step: Step) -> Status:
        """The story is taken to meet the demand in full just before it starts, so that starting short is a failure."""
        no, level = jnp.zeros(step.lanes, bool), jnp.ones(step.lanes) if self.has_level else None
        return Status(no, jnp.full(step.lanes, UNSET), level, no if self.has_planned_outages else None, None)

    def _step_length(self, step: Step) -> Ticks:
        return jnp.maximum(jnp.round(step.clocks.per_hour * (self.system.load_step or 0)).astype(jnp.int64), 1)

    def at(self, step: Step, ticks: Ticks) -> Amount | float:
        peaks = step.tables.peaks
        return self.system.demand if peaks is None else peaks[0, ticks // self._step_length(step) % peaks.shape[1]]

    def judge(
        self, step: Step, status: Status, levels: BitLevels, is_judged: Mask, by_visit: Mask
    ) -> tuple[Status, Mask]:
        """Also returns where a failure of the system begins."""
        level, is_planned, system = status.level, status.is_planned, self.system
        if level is None:
            is_short = ~levels.works(system.top)
        else:
            level = jnp.where(is_judged, levels[system.top], level)
            is_short = level < (system.need if system.load_step is None else self.at(step, step.now) * (1 - TOLERANCE))
        is_short = jnp.where(is_judged, rows.barrier(is_short), status.is_short)
        begins = is_short & ~status.is_short
        fails = begins & ~(NOWHERE if is_planned is None else by_visit)
        first = jnp.where(fails, jnp.minimum(status.first_failure, step.now), status.first_failure)
        is_planned = None if is_planned is None else jnp.where(begins, by_visit, is_planned)
        status = Status(is_short, first, level, is_planned, None)
        return status._replace(next_demand=self._next_demand(step, status)), fails

    def _next_demand(self, step: Step, status: Status) -> Array | None:
        """While the demand is met, only the next step that would miss it is an event. Otherwise each one is."""
        if (peaks := step.tables.peaks) is None or status.level is None:
            return None
        length, steps = self._step_length(step), peaks.shape[1]
        ahead = first = ((step.now // length + 1) % steps).astype(jnp.int32)
        for power in reversed(range(len(peaks))):
            is_met = ~status.is_short & (rows.lookup(peaks[power], ahead % steps) * (1 - TOLERANCE) <= status.level)
            ahead = ahead + is_met * np.int32(2**power)
        return step.clocks.at((step.now // length + 1 + ahead - first) * length, FAILING, self.slots.start)[None]


def peaks(load: Array) -> Array:
    """Row b has the greatest demand in the 2^b steps from each step on."""
    table = [load]
    while 2 ** len(table) < len(load):
        table.append(jnp.maximum(table[-1], jnp.roll(table[-1], -(2 ** (len(table) - 1)))))
    return jnp.stack(table)
