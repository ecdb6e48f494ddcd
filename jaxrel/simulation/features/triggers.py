"""Transitions that a condition sets off. They come in rounds: conditions are looked at once the last has settled."""

import jax.numpy as jnp
import numpy as np

from jaxrel.model.rules.effects import Timing, triggers
from jaxrel.model.system import ONE
from jaxrel.simulation.features.conditions import Conditions, Onsets
from jaxrel.simulation.features.parts import Parts
from jaxrel.simulation.primitives.lookups import lookup
from jaxrel.simulation.primitives.rows import NO_ROW, Index
from jaxrel.simulation.primitives.sampler import Turn
from jaxrel.simulation.primitives.state import Variable, when
from jaxrel.simulation.primitives.step import Event, Step


class Triggers:
    def __init__(self, parts: Parts, conditions: Conditions) -> None:
        self.parts, self.conditions = parts, conditions
        self.triggers = [trigger for trigger in triggers(parts.system) if trigger.timing is not Timing.LAST]
        self._onsets = Onsets("triggers", conditions, [trigger.onset for trigger in self.triggers])
        self._provided = np.array([conditions.node_of(trigger.provided) for trigger in self.triggers], np.int32)
        self._targets = np.full((len(self.triggers), parts.states), NO_ROW, np.int32)
        for targets, trigger in zip(self._targets, self.triggers, strict=True):
            for source, target in trigger.moves:
                targets[source] = target
        self._has_failure = Variable("a part failed in this round")

    def _table(self, key: str) -> np.ndarray:
        return np.array([getattr(trigger, key) for trigger in self.triggers], np.int32)

    def start(self, step: Step) -> None:
        """Starts watching, and fires the triggers that act at the start. The parts' clocks must have started."""
        act_at_start = [trigger.timing is Timing.AT_ONCE for trigger in self.triggers]
        self._onsets.start(step.lanes, act_at_start)
        self._has_failure.start(jnp.zeros(step.lanes, bool))
        if any(act_at_start):
            self._onsets.for_each(lambda trigger: self._try(step, trigger))

    def fire(self, step: Step, event: Event) -> None:
        self._has_failure.set(self._has_failure.value | event.fails)

        def next_round() -> None:
            self._onsets.for_each(lambda trigger: self._try(step, trigger))
            self._has_failure.set(False)

        when(step.live & self.parts.is_settled(), next_round)

    def _try(self, step: Step, trigger: Index) -> None:
        part, probabilities = lookup(self._table("part"), trigger), self._table("probability")
        target = lookup(self._targets, trigger * self.parts.states + self.parts.state_of(part))
        acts = (target != NO_ROW) & self.conditions.holds(lookup(self._provided, trigger))
        acts &= self._has_failure.value | (lookup(self._table("needs_failure"), trigger) == 0)
        if (probabilities != ONE).any():
            probability = lookup(probabilities, trigger)
            is_drawn = acts & (probability != ONE)
            acts &= ~is_drawn | step.draw.trial(probability, part, is_drawn, Turn(trigger, len(self.triggers)))
        when(acts, lambda: self.parts.force(step, part, target, rank=trigger))
