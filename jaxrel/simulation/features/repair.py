"""From a failure until its part is ready for repair: the failure shows, and its delay runs."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxrel.simulation.features.parts import Parts, PartState
from jaxrel.simulation.primitives import rows
from jaxrel.simulation.primitives.clocks import UNSET
from jaxrel.simulation.primitives.distributions import NO_TIME
from jaxrel.simulation.primitives.lookups import lookup
from jaxrel.simulation.primitives.rows import NOWHERE, Flags, Mask
from jaxrel.simulation.primitives.step import Event, Step


class RepairState(NamedTuple):
    undetected: Flags | None
    delayed: Flags | None


class Repair:
    def __init__(self, parts: Parts) -> None:
        self.parts, self.system = parts, parts.system
        self.is_hidden = np.array([part.hidden for part in self.system.parts])

    def start(self, parts: PartState) -> RepairState:
        none = jnp.zeros_like(parts.failed)
        return RepairState(none if self.is_hidden.any() else None, none if self.parts.delay.any() else None)

    def detect(self, step: Step, repair: RepairState, event: Event) -> tuple[RepairState, Event, Mask]:
        """Also returns where a failure shows."""
        shows = event.fails
        if repair.undetected is not None:
            hides = event.fails & lookup(self.is_hidden, event.part)
            undetected = rows.set_flag(repair.undetected, event.part, hides | event.detected, hides)
            repair = repair._replace(undetected=undetected)
            shows = (event.fails & ~hides) | event.detected
        price = step.number([part.repair_cost for part in self.system.parts], event.part)
        return repair, event.paying("repairs", shows, price), shows

    def delay(
        self, step: Step, repair: RepairState, parts: PartState, event: Event, shows: Mask
    ) -> tuple[RepairState, PartState, Event, Mask]:
        """Also returns where a delay ends."""
        if repair.delayed is None:
            return repair, parts, event, NOWHERE
        ends = step.is_in(self.parts.slots) & rows.flag(repair.delayed, event.part)
        starts = shows & lookup(self.parts.delay != NO_TIME, event.part)
        repair = repair._replace(delayed=rows.set_flag(repair.delayed, event.part, ends | starts, starts))
        parts = parts._replace(clock=rows.set_clock(parts.clock, event.part, ends, UNSET))
        return repair, parts, event._replace(starts_delay=starts), ends
