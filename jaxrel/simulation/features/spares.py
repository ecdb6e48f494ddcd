"""Pools of spares. Each failure takes a spare or waits for one, and orders another."""

import jax.numpy as jnp
import numpy as np

from jaxrel.model.system import System
from jaxrel.numerics.indexing import take
from jaxrel.simulation.primitives import rows
from jaxrel.simulation.primitives.clocks import ENDING, UNSET, Slots
from jaxrel.simulation.primitives.distributions import Distributions
from jaxrel.simulation.primitives.lookups import lookup
from jaxrel.simulation.primitives.min_trees import MinTrees, one_tree
from jaxrel.simulation.primitives.rows import EVERYWHERE, NO_ROW, Index, Mask
from jaxrel.simulation.primitives.state import Column, Variable
from jaxrel.simulation.primitives.step import Event, Step


class Spares:
    """The pools of spares. A pool has a row for each order that can be under way."""

    def __init__(self, system: System, slots: Slots, table: Distributions) -> None:
        self.pools, self.pool = system.pools, rows.owners(len(system.parts), [pool.parts for pool in system.pools])
        self.stock = np.array([pool.stock for pool in self.pools], np.int32)
        most_orders = np.array([pool.stock + len(pool.parts) for pool in self.pools], np.int32)
        self.order_pool = np.repeat(np.arange(len(self.pools), dtype=np.int32), most_orders)
        self.first_row = (most_orders.cumsum() - most_orders).astype(np.int32)
        self.lead_time = table.add_each(pool.lead_time for pool in self.pools)
        self.prices = [pool.holding_cost for pool in self.pools]
        self.slots = slots.add_shared(len(self.order_pool))
        self.first_stream = len(system.parts) + len(system.common_causes)

        self.orders = one_tree("orders", len(self.order_pool))
        self.queue = MinTrees("waiting for spares", self.pool, len(self.pools))
        self.holding_cost = Variable("holding cost")  # The cost a year of all the stock that is on hand.
        self._on_order = Column("spares on order")
        self._free_rows = Column("free rows of orders")  # A stack for each pool, whose top is at its number on order.

    def start(self, step: Step) -> None:
        self.orders.start_empty(step.lanes)
        self.queue.start_empty(step.lanes)
        self.holding_cost.start(jnp.full(step.lanes, (take(step.tables.numbers, self.prices) * self.stock).sum()))
        self._on_order.start(rows.filled(len(self.pools), step.lanes, 0, jnp.int32))
        self._free_rows.start(rows.filled(len(self.order_pool), step.lanes, np.arange(len(self.order_pool)), jnp.int32))

    def waits(self, part: Index) -> Mask:
        return self.queue[part] != UNSET

    def deliver(self, step: Step, event: Event) -> Event:
        """Lets an order come in. The event's part is then the first that waited for it, if any did."""
        row = step.slot - self.slots.start
        pool = lookup(self.order_pool, row)
        on_order, first = self._on_order[pool] - 1, self.queue.least(pool)
        is_taken, part = first != UNSET, step.clocks.slot(first)
        self.orders.set(row, UNSET)
        self._on_order.set(pool, on_order)
        self._free_rows.set(lookup(self.first_row, pool) + on_order, row)
        self.queue.set(part, UNSET, is_taken)
        self.holding_cost.add(jnp.where(is_taken, 0.0, step.number(self.prices, pool)))
        return event._replace(part=jnp.where(is_taken, part, NO_ROW), gets_spare=is_taken)

    def take(self, step: Step, part: Index) -> None:
        """Gives the part a spare or a place in the queue, and orders another."""
        pool = lookup(self.pool, part)
        on_order = self._on_order[pool]
        is_on_hand, row = on_order < lookup(self.stock, pool), self._free_rows[lookup(self.first_row, pool) + on_order]
        self._on_order.set(pool, on_order + 1)
        self.queue.set(part, step.ticket(part, len(self.pool)), ~is_on_hand)
        self.holding_cost.add(jnp.where(is_on_hand, -step.number(self.prices, pool), 0.0))
        hours = step.draw.fresh_time(self.lead_time, pool, self.first_stream + pool, EVERYWHERE)
        self.orders.set(row, step.clock_after(hours, ENDING, row + self.slots.start))
