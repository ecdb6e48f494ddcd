"""Pools of spares. Each failure takes a spare or waits for one, and orders another."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int32, Int64

from jaxrel.model.system import System
from jaxrel.simulation.primitives import rows
from jaxrel.simulation.primitives.clocks import ENDING, UNSET, Slots, first_in_queue
from jaxrel.simulation.primitives.distributions import Distributions
from jaxrel.simulation.primitives.lookups import lookup
from jaxrel.simulation.primitives.rows import Index, Mask
from jaxrel.simulation.primitives.step import Step


class SpareState(NamedTuple):
    orders: Int64[Array, "orders stories"]  # Clocks.
    stock: Int32[Array, "pools stories"]
    queue: Int64[Array, "parts stories"]  # Tickets of the parts that wait for a spare.


class Spares:
    def __init__(self, system: System, slots: Slots, table: Distributions) -> None:
        self.pools, self.pool = system.pools, rows.owners(len(system.parts), [pool.parts for pool in system.pools])
        self.order_pool = np.repeat(np.arange(len(self.pools)), [pool.stock + len(pool.parts) for pool in self.pools])
        self.lead_time = table.add_each(pool.lead_time for pool in self.pools)
        self.slots = slots.add_shared(len(self.order_pool))
        self.first_stream = len(system.parts) + len(system.common_causes)

    def start(self, step: Step) -> SpareState | None:
        if not self.pools:
            return None
        orders, queue = (rows.filled(len(table), step.lanes, UNSET) for table in (self.order_pool, self.pool))
        stock = rows.filled(len(self.pools), step.lanes, [pool.stock for pool in self.pools], jnp.int32)
        return SpareState(orders, stock, queue)

    def deliver(self, step: Step, spares: SpareState, part: Index) -> tuple[SpareState, Index, Mask]:
        """An order comes in. Returns the event's part, which is now any that waited for it, and where one did."""
        arrives, row = step.is_in(self.slots), step.slot - self.slots.start
        pool = lookup(self.order_pool, row)
        first = first_in_queue(spares.queue, self.pool, pool)
        is_taken = arrives & (first != UNSET)
        part = jnp.where(is_taken, step.clocks.slot(first), part)
        orders = rows.set_clock(spares.orders, row, arrives, UNSET)
        queue = rows.write(spares.queue, part, is_taken, UNSET)
        stock = rows.change(spares.stock, pool, arrives & ~is_taken, lambda stock: stock + 1)
        return SpareState(orders, stock, queue), part, is_taken

    def take(self, step: Step, spares: SpareState, part: Index, shows: Mask) -> tuple[SpareState, Mask]:
        """For a failure that `shows`. Also returns where the part lacks no spare."""
        pool = lookup(self.pool, part)
        needs, on_hand = shows & (pool >= 0), rows.read(spares.stock, pool) > 0
        stock = rows.change(spares.stock, pool, needs & on_hand, lambda stock: stock - 1)
        queue = rows.write(spares.queue, part, needs & ~on_hand, step.ticket(part, len(self.pool)))
        unused = jnp.where(spares.orders == UNSET, np.arange(len(self.order_pool))[:, None], UNSET)
        row = first_in_queue(unused, self.order_pool, pool).astype(jnp.int32)
        hours = step.draw.fresh_time(self.lead_time, pool, self.first_stream + pool, needs)
        orders = rows.set_clock(spares.orders, row, needs, step.clock_after(hours, ENDING, row + self.slots.start))
        return SpareState(orders, stock, queue), rows.read(queue, part) == UNSET
