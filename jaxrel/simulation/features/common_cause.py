"""Common causes: a shock picks some members at random, or all, and fails those that work and are not suspended."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int64

from jaxrel.model.structure import suspenders
from jaxrel.model.system import CommonCause, System
from jaxrel.simulation.primitives import random, rows
from jaxrel.simulation.primitives.clocks import FAILING, Slots
from jaxrel.simulation.primitives.distributions import Distributions, Entry
from jaxrel.simulation.primitives.lookups import lookup
from jaxrel.simulation.primitives.rows import EVERYWHERE, NOWHERE, Index, Mask, Rows, Ticks
from jaxrel.simulation.primitives.step import Step
from jaxrel.simulation.primitives.structure import BitLevels


class CommonCauseState(NamedTuple):
    shocks: Int64[Array, "causes stories"]  # Clocks.


class CommonCauses:
    def __init__(self, system: System, slots: Slots, table: Distributions) -> None:
        self.system, self.causes, parts = system, system.common_causes, system.parts
        # The members' rates are equal, but may be separate parameters: each has its share in the derivative.
        entries = [Entry(tuple(parts[n].life for n in c.parts), c.share, 1 / c.share.size) for c in self.causes]
        self.entries = np.array([table.add(entry) for entry in entries], np.int32)
        self.stress = np.array([parts[cause.parts[0]].stress for cause in self.causes], np.int32)
        self.slots = slots.add_shared(len(self.causes))

    def _next_shock(self, step: Step, cause: Index, mask: Mask) -> Ticks:
        stress, bits = lookup(self.stress, cause), step.draw.bits(len(self.system.parts) + cause, mask)
        gain = step.draw.time(self.entries, cause, bits, mask, None, stress)
        return step.clock_after(step.hours_to_age(stress, gain), FAILING, cause + self.slots.start)

    def start(self, step: Step) -> CommonCauseState | None:
        every_cause = jnp.asarray(rows.column(len(self.causes)))
        return CommonCauseState(self._next_shock(step, every_cause, EVERYWHERE)) if self.causes else None

    def _picked(self, step: Step, index: int, cause: CommonCause, strikes: Mask) -> dict[int, Mask]:
        if cause.share.size == len(cause.parts):
            return dict.fromkeys(cause.parts, strikes)
        bits, wanted, picked = step.draw.bits(len(self.system.parts) + index, strikes), cause.share.size * strikes, {}
        for rank, part in enumerate(cause.parts):
            picked[part] = random.uniform(random.word(bits, rank)) * (len(cause.parts) - rank) < wanted
            wanted -= picked[part]
        return picked

    def strike(self, step: Step, causes: CommonCauseState, levels: BitLevels) -> tuple[CommonCauseState, Rows]:
        """Also returns which parts are struck."""
        strikes, cause, struck = step.is_in(self.slots), step.slot - self.slots.start, dict[int, Mask]()
        for index, group in enumerate(self.causes):
            for part, hit in self._picked(step, index, group, strikes & (cause == index)).items():
                hit = hit & levels.unsuspended(part) if part in suspenders(self.system) else hit
                struck[part] = struck[part] | hit if part in struck else hit
        shocks = rows.set_clock(causes.shocks, cause, strikes, self._next_shock(step, cause, strikes))
        return CommonCauseState(shocks), rows.stacked(len(self.system.parts), struck, NOWHERE, step.lanes)
