"""From a failure until its part is ready for repair: the failure shows, its delay runs, and its spare comes."""

import jax.numpy as jnp
import numpy as np

from jaxrel.simulation.features.parts import Parts
from jaxrel.simulation.features.spares import Spares
from jaxrel.simulation.primitives.distributions import NO_TIME
from jaxrel.simulation.primitives.lookups import lookup
from jaxrel.simulation.primitives.rows import Index, Mask
from jaxrel.simulation.primitives.state import PartFlags, when
from jaxrel.simulation.primitives.step import Event, Step, charged


class Repair:
    def __init__(self, parts: Parts, spares: Spares) -> None:
        self.parts, self.spares, self.system = parts, spares, parts.system
        self.is_hidden = np.array([part.hidden for part in self.system.parts])
        self.undetected, self.delayed = PartFlags("undetected"), PartFlags("delayed")

    def start(self) -> None:
        for flags, is_needed in ((self.undetected, self.is_hidden.any()), (self.delayed, self.parts.delay.any())):
            if is_needed:
                flags.start(jnp.zeros_like(self.parts.failed.value))

    def is_known_down(self, part: Index) -> Mask:
        """Returns whether the part's component is down, as far as anyone knows."""
        mode = self.parts.failed_mode_or(part)
        return (self.parts.failed[mode] & ~self.undetected[mode]) | self.parts.is_visited(part)

    def prepare(self, step: Step, event: Event) -> Event:
        """Takes the event's part one stage nearer to its repair, if it has failed, been found, or ended a wait."""
        part, shows = event.part, event.fails
        if self.undetected.exists:
            hides = event.fails & lookup(self.is_hidden, part)
            self.undetected.set(part, hides, hides | event.detected)
            shows = (event.fails & ~hides) | event.detected
        price = step.number([each.repair_cost for each in self.system.parts], part)
        event = event._replace(shows=shows, repair_cost=charged(shows, price))
        is_ready = shows | event.gets_spare | event.ends_delay
        if self.delayed.exists:
            starts = shows & lookup(self.parts.delay != NO_TIME, part)
            self.delayed.set(part, starts, starts | event.ends_delay)
            event, is_ready = event._replace(starts_delay=starts), is_ready & ~self.delayed[part]
        if self.spares.pools:
            needs_spare = lookup(self.spares.pool, part) >= 0
            when(shows & needs_spare, lambda: self.spares.take(step, part))
            is_ready &= ~(needs_spare & self.spares.waits(part))
        return event._replace(is_ready=is_ready, starts_repair=event.starts_repair | is_ready)
