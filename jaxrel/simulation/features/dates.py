"""Conditions on the date and the weather that the network reads. Each change of one is an event."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxrel.simulation.features.conditions import Conditions
from jaxrel.simulation.primitives import rows
from jaxrel.simulation.primitives.clocks import ENDING, Slots
from jaxrel.simulation.primitives.lookups import lookup
from jaxrel.simulation.primitives.rows import Index, Ticks
from jaxrel.simulation.primitives.state import Lists, Variable
from jaxrel.simulation.primitives.step import Step
from jaxrel.simulation.primitives.tables import DateTable


class Dates:
    def __init__(self, conditions: Conditions, slots: Slots) -> None:
        """Takes the conditions on the date from the network, so all its nodes must have been asked for."""
        self.conditions, self.watched = conditions, list(conditions.network.dates)
        self._nodes = np.array(list(conditions.network.dates.values()), np.int32)
        self.slots = slots.add_shared(bool(self.watched))
        self.clock = Variable("the next change of a condition on the date")

    @staticmethod
    def _table(step: Step) -> DateTable:
        assert step.tables.dates is not None
        return step.tables.dates

    def _locate(self, step: Step) -> tuple[Index, Ticks]:
        """Returns the present step of the table, and the clock of the next change."""
        table = self._table(step)
        number = rows.quotient(step.now, table.step)
        place = rows.remainder(number, len(table.steps_to_change))
        ahead = jnp.minimum(lookup(table.steps_to_change, place), step.clocks.end // table.step + 1)
        # Work that fills its window ends before the window does, so this is the last of the endings.
        return place, step.clocks.at((number + ahead) * table.step, ENDING, self.slots.start)

    def start(self, step: Step) -> Bool[Array, "conditions stories"]:
        """Returns whether each condition holds at the start."""
        place, clock = self._locate(step)
        self.clock.start(clock)
        return self._table(step).truths[:, place]

    def advance(self, step: Step) -> None:
        truths, (place, clock) = self._table(step).truths, self._locate(step)

        def update(row: Index) -> None:
            self.conditions.set_node(lookup(self._nodes, row), lookup(truths.ravel(), row * truths.shape[1] + place))

        self.clock.set(clock)
        Lists.of([range(len(self._nodes))]).for_each(jnp.zeros(step.lanes, jnp.int32), update)
