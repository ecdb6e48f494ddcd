"""How each life and each repair differs from what was to be expected when it was drawn. Controls are made of these."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrel.model.distributions import Exponential
from jaxrel.simulation.primitives import random
from jaxrel.simulation.primitives.layout import together
from jaxrel.simulation.primitives.lookups import lookup, lookup_through
from jaxrel.simulation.primitives.rows import EVERYWHERE, Amount, Index, Mask, Rows
from jaxrel.simulation.primitives.state import Column, Variable, when
from jaxrel.simulation.primitives.step import Step


class RepairSurprise(NamedTuple):
    hours: Amount  # The time, less its mean.
    half_square: Amount  # Half the square of the time, less its mean. Only the exponential has more than its slope.


class Surprises:
    """Nothing is kept until `start_repairs` or `start_lives` is called."""

    def __init__(self, wears: np.ndarray) -> None:
        self._wears = wears
        self.failures = Column("failures less their cumulative hazard")  # By part.
        self._hours = Variable("the last repair's time less its mean")
        self._half_square = Variable("half the square of the last repair's time less its mean")

    def start_repairs(self, lanes: int) -> None:
        self._hours.start(jnp.zeros(lanes))
        self._half_square.start(jnp.zeros(lanes))

    def start_lives(self, step: Step, first_bits: Rows) -> None:
        assert step.tables.controls is not None
        self.failures.start(_failure_less_hazard(first_bits, step.tables.controls.hazard_of_life[:, None]))

    @property
    def last_repair(self) -> RepairSurprise:
        return RepairSurprise(self._hours.value, self._half_square.value)

    def note_life(self, step: Step, part: Index, bits: Array, where: Mask = EVERYWHERE) -> None:
        """Adds whether the life ends before a visit or the mission does, roughly, less the hazard that it runs."""
        if not self.failures.exists or (table := step.tables.controls) is None:
            return

        def add() -> None:
            hazard = lookup(table.hazard_of_life, part)
            if step.tables.span is None:
                left = jnp.minimum(step.clocks.hours(step.clocks.end - step.now) / lookup(table.horizon, part), 1.0)
                hazard *= left * jnp.where(lookup(self._wears, part), left, 1.0)
            self.failures.add(part, _failure_less_hazard(bits, hazard))

        when(where, add)

    def note_repair(self, step: Step, entries: np.ndarray, row: Index, hours: Amount) -> None:
        """Keeps how the time that was drawn from each story's own among `entries` differs from its mean."""
        if not self._hours.exists or (table := step.tables.controls) is None:
            return
        # So the tables are read after the draw. With many loops ready at once, XLA hands some to other threads.
        row, hours = together((row, hours), step.lanes)
        mean = lookup_through(table.means, entries, row)
        is_exponential = lookup(step.draw.table.has_family(entries, [Exponential]), row)
        half_square = jnp.where(is_exponential, hours * hours / 2 - mean * mean, mean * (hours - mean))
        self._hours.set(jnp.where(mean < jnp.inf, hours - mean, 0.0))
        self._half_square.set(jnp.where(mean < jnp.inf, half_square, 0.0))


def _failure_less_hazard(bits: Array, hazard: Amount) -> Amount:
    """Returns whether a life ends within that cumulative hazard, less the hazard that it runs. The mean is 0."""
    standard = random.exponential(bits)
    return (standard < hazard) - jnp.minimum(standard, hazard)
