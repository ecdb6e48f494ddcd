"""A shortfall, split by the state of each part. Importance measures are ratios of these columns' means."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxrel.model import measures
from jaxrel.model.structure import all_or_nothing
from jaxrel.model.system import System
from jaxrel.simulation.features.demand import Status
from jaxrel.simulation.features.parts import Parts
from jaxrel.simulation.primitives import rows
from jaxrel.simulation.primitives.lookups import lookup
from jaxrel.simulation.primitives.rows import NOWHERE, Amount, Index, Mask, Rows
from jaxrel.simulation.primitives.state import when
from jaxrel.simulation.primitives.step import Step
from jaxrel.simulation.primitives.structure import BitLevels
from jaxrel.simulation.recorders.base import Observation, Recorder, Results, window_ticks, with_components

COLUMN = "by state"
# The shortfall; the time that the part is at its worst and the shortfall then; the same below its best; and the
# shortfall while a minimal cut set with the part has failed.
ROWS = ("loss", "worst", "loss at worst", "impaired", "loss impaired", "loss in cut set")

_AT_WORST, _IMPAIRED = 1, 2  # The bits of a part's standing.


class ByState(NamedTuple):
    """A part's total is its offset, plus the plant's total so far while the part is in that state."""

    ticks: Amount
    loss: Amount
    standings: Rows
    offsets: tuple[Float[Array, "parts stories"], ...]  # For the four rows of `ROWS` after the first.
    in_cut_set: Float[Array, "parts stories"] | None


def shows_cut_sets(system: System) -> bool:
    """Returns whether the system is a tree of blocks that work or not.

    A part's cut set has then failed if the part and all above it are down.
    """
    inputs = [member for block in system.blocks for member in block.inputs]
    is_tree = len(inputs) == len(set(inputs)) and not system.stores and not any(block.links for block in system.blocks)
    is_tree = is_tree and all(block.requires is None and not block.latches for block in system.blocks)
    return is_tree and system.load_step is None and system.need <= 1 and all(all_or_nothing(system))


class Importance(Recorder[ByState]):
    def __init__(self, parts: Parts, name: str) -> None:
        self.parts, self.system, (self.when, self.what) = parts, parts.system, measures.split(name)
        worst, best = ([[extreme(part.levels)] for part in self.system.parts] for extreme in (min, max))
        self.by_state = (_AT_WORST * (parts.levels == worst) + _IMPAIRED * (parts.levels < best)).astype(np.int32)

    def _standing(self, part: Index, state: Index, is_visited: Mask) -> Index:
        return jnp.where(is_visited, _AT_WORST | _IMPAIRED, lookup(self.by_state, part * self.parts.states + state))

    def start(self, step: Step) -> ByState:
        parts, everyone, zero = self.parts, np.arange(self.parts.count), jnp.zeros(step.lanes)
        states = parts.state.value if parts.is_markov else parts.failed.of(everyone)
        standings = self._standing(jnp.asarray(rows.column(parts.count)), states, parts.visited.of(everyone))
        none = jnp.zeros(standings.shape)
        return ByState(zero, zero, standings, (none,) * 4, none if shows_cut_sets(self.system) else None)

    def _in_cut_set(self, down: Rows) -> Bool[Array, "parts stories"]:
        levels, all_down = BitLevels(self.system, rows.pack(down), None), dict[int, Mask]()
        for index in reversed(range(len(self.system.blocks))):
            all_down[index] = all_down.get(index, ~NOWHERE) & ~levels.works(index)
            all_down |= dict.fromkeys(self.system.blocks[index].members, all_down[index])
        by_part = {self.system.blocks[index].part: mask for index, mask in all_down.items()}
        return rows.stacked(self.parts.count, by_part, NOWHERE, down.shape[1])

    def _loss(self, status: Status, unserved: Amount | float) -> Amount:
        is_down = status.is_short if status.level is None or self.what != "down" else status.level == 0
        return jnp.asarray(unserved) if self.what == "eens" else is_down * 1.0

    def record(self, step: Step, record: ByState, seen: Observation) -> ByState:
        passed, in_cut_set = step.now - step.since, record.in_cut_set
        lost = self._loss(seen.before, seen.flows.unserved) * passed
        if (so_far := in_cut_set) is not None:  # Only while the system is down does an event take all parts.
            in_cut_set = when(
                lost > 0, lambda: so_far + lost * self._in_cut_set(record.standings & _IMPAIRED != 0), so_far
            )
        ticks, loss = record.ticks + passed, record.loss + lost
        part = self.parts.mode_that_keeps_down(seen.event.part)
        before = rows.read(record.standings, part)
        after = jnp.where(part >= 0, self._standing(part, self.parts.state_of(part), self.parts.visited[part]), before)
        pairs = zip(record.offsets, _in_state(before, ticks, loss), _in_state(after, ticks, loss), strict=True)
        offsets = tuple(rows.add(offset, part, old - new) for offset, old, new in pairs)
        return ByState(ticks, loss, rows.write(record.standings, part, part >= 0, after), offsets, in_cut_set)

    def results(self, step: Step, record: ByState, status: Status) -> Results:
        standings, in_cut_set = record.standings, record.in_cut_set
        if self.when == "final":
            loss = self._loss(status, 0.0) + jnp.zeros(step.lanes)
            by_part = _in_state(standings, jnp.ones(step.lanes), loss)
            in_cut_set = None if in_cut_set is None else loss * self._in_cut_set(standings & _IMPAIRED != 0)
        else:
            window = window_ticks(step)
            totals = zip(record.offsets, _in_state(standings, record.ticks, record.loss), strict=True)
            loss, by_part = record.loss / window, [(offset + so_far) / window for offset, so_far in totals]
            in_cut_set = None if in_cut_set is None else in_cut_set / window
        by_part.append(jnp.zeros(standings.shape) if in_cut_set is None else in_cut_set)
        # No two modes of a component are down at once, so its figures are the sums of theirs.
        by_name = [with_components(self.system, each) for each in by_part]
        return Results({COLUMN: jnp.stack([loss + jnp.zeros_like(by_name[0]), *by_name]).T})


def _in_state(standing: Array, ticks: Amount, loss: Amount) -> list[Amount]:
    """Returns the time and the loss for a part at its worst, and then for one that is impaired; or 0 if it is not."""
    return [jnp.where(standing & bit != 0, total, 0.0) for bit in (_AT_WORST, _IMPAIRED) for total in (ticks, loss)]
