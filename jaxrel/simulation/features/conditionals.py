"""Transitions whose clocks run only while a condition holds. Each is drawn when its part enters the state it leaves."""

import jax.numpy as jnp
import numpy as np

from jaxrel.model.conditions import opposite
from jaxrel.model.rules.effects import Conditional, Speed, Timing, conditionals, triggers
from jaxrel.model.system import INSTANT, Transition
from jaxrel.simulation.features.parts import Parts
from jaxrel.simulation.primitives import rows
from jaxrel.simulation.primitives.clocks import ENDING, FAILING, UNSET, VISITING, Slots
from jaxrel.simulation.primitives.lookups import lookup
from jaxrel.simulation.primitives.rows import NO_INDEX, NO_ROW, Index, Mask, Rows, Ticks
from jaxrel.simulation.primitives.sampler import Streams, Turn
from jaxrel.simulation.primitives.state import Lists, when
from jaxrel.simulation.primitives.step import Event, Step


class Conditionals:
    """The conditional transitions, with a row for each. A trigger that waits for the end of its instant is one too."""

    def __init__(self, parts: Parts, slots: Slots, streams: Streams) -> None:
        self.parts, system = parts, parts.system
        timed = conditionals(system)
        last = [
            Conditional(each.part, Transition(*each.moves[0], INSTANT), Speed(opposite(each.onset)))
            for each in triggers(system)
            if each.timing is Timing.LAST
        ]
        listed = [*timed, *last]
        wears = np.array([*(system.parts[part].is_wear(move) for part, move, _ in timed), *[False] * len(last)], bool)
        self._part = np.array([each.part for each in listed], np.int32)
        self._source = np.array([each.transition.source for each in listed], np.int32)
        self._target = np.array([each.transition.target for each in listed], np.int32)
        self._stress = parts.stress[self._part] * wears
        self._priority = np.where(np.arange(len(listed)) >= len(timed), VISITING, np.where(wears, FAILING, ENDING))
        self._entries = parts.table.add_each(each.transition.time for each in listed)
        self._members = parts.speeds.add(
            [parts.speeds.member(part, speed, is_wear) for (part, _, speed), is_wear in zip(listed, wears, strict=True)]
        )
        self._streams = streams.add(
            f"{system.parts[part].name}.{move.source}.{move.target}" for part, move, _ in listed
        )
        self._of_part = Lists(parts.count, ((part, row) for row, part in enumerate(self._part.tolist())))
        self.slots = slots.add(self._part.tolist())

    def _drawn(self, step: Step, row: Index, runs: Mask, turn: Turn | None) -> Ticks:
        stress, bits = lookup(self._stress, row), step.draw.bits(self._streams.start + row, runs, turn=turn)
        gain = step.draw.time(self._entries, row, bits, runs, None, stress)
        hours = self.parts.at_full_speed(step, stress, gain)
        clock = self.parts.speeds.clock(step, hours, lookup(self._priority, row), self.slots.start + row)
        return jnp.where(runs, clock, UNSET)

    def start(self, step: Step, states: Rows) -> Rows:
        """Returns the clocks in their own time."""
        runs = states[self._part] == self._source[:, None]
        return self._drawn(step, jnp.asarray(rows.column(len(self._part))), runs, None)

    def target(self, step: Step) -> Index:
        """Returns the state that the step's clock leads to if it is one of these, and else `NO_ROW`."""
        if not self.slots:
            return NO_INDEX
        return jnp.where(step.is_in(self.slots), lookup(self._target, step.slot - self.slots.start), NO_ROW)

    def restart(self, step: Step, event: Event, has_moved: Mask) -> None:
        """Draws the times out of the state that the event's part has entered, and drops the others."""
        part = event.part

        def restart(row: Index) -> None:
            runs = (self.parts.state_of(part) == lookup(self._source, row)) & ~self.parts.is_visited(part)
            clock = when(
                runs, lambda: self._drawn(step, row, runs, Turn(row, len(self._part))), jnp.full(step.lanes, UNSET)
            )
            self.parts.speeds.set(step, lookup(self._members, row), clock)

        when(has_moved | event.starts_life | event.starts_visit, lambda: self._of_part.for_each(part, restart))
