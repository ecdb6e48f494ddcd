"""A shortfall, split by the state of each part. Importance measures are ratios of these columns' means."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxrel.model import measures
from jaxrel.model.structure import all_or_nothing
from jaxrel.model.system import System
from jaxrel.simulation.features.demand import Status
from jaxrel.simulation.primitives import rows
from jaxrel.simulation.primitives.lookups import lookup
from jaxrel.simulation.primitives.rows import NOWHERE, Amount, Mask
from jaxrel.simulation.primitives.step import Step
from jaxrel.simulation.primitives.structure import BitLevels
from jaxrel.simulation.recorders.base import Observation, Recorder, Results, window_ticks, with_components

COLUMN = "by state"
# The shortfall; the time that the part is at its worst and the shortfall then; the same below its best; and the
# shortfall while a minimal cut set with the part has failed.
ROWS = ("loss", "worst", "loss at worst", "impaired", "loss impaired", "loss in cut set")


class ByState(NamedTuple):
    flags: Bool[Array, "3 parts stories"]  # At its worst, below its best, and in a cut set that has failed.
    totals: Float[Array, "rows parts stories"]


def shows_cut_sets(system: System) -> bool:
    """In a tree of blocks that work or not, a part's cut set has failed if the part and all above it are down."""
    inputs = [member for block in system.blocks for member in block.inputs]
    is_tree = len(inputs) == len(set(inputs)) and not system.stores and not any(block.links for block in system.blocks)
    is_tree = is_tree and all(block.requires is None for block in system.blocks)
    return is_tree and system.load_step is None and system.need <= 1 and all(all_or_nothing(system))


class Importance(Recorder[ByState]):
    def __init__(self, system: System, name: str) -> None:
        self.system, self.count, (self.when, self.what) = system, len(system.parts), measures.split(name)
        states = max(len(part.levels) for part in system.parts)
        self.levels = np.array([(part.levels * states)[:states] for part in system.parts])

    def start(self, step: Step) -> ByState:
        shape = len(self.system.part_names), step.lanes
        return ByState(jnp.zeros((3, *shape), bool), jnp.zeros((len(ROWS), *shape)))

    def restart(self, step: Step, record: ByState) -> ByState:
        return self.start(step)._replace(flags=record.flags)

    def _flags(self, step: Step, levels: BitLevels) -> Bool[Array, "3 parts stories"]:
        worst = impaired = rows.unpack(levels.down, np.arange(self.count))
        if levels.state is not None:
            level = lookup(self.levels, rows.column(self.count) * self.levels.shape[1] + levels.state)
            worst, impaired = (
                worst | (level == self.levels.min(1)[:, None]),
                worst | (level < self.levels.max(1)[:, None]),
            )
        all_down: dict[int, Mask] = {}
        for index in reversed(range(len(self.system.blocks))) if shows_cut_sets(self.system) else ():
            all_down[index] = all_down.get(index, ~NOWHERE) & ~levels.works(index)
            all_down |= dict.fromkeys(self.system.blocks[index].members, all_down[index])
        by_part = {self.system.blocks[index].part: mask for index, mask in all_down.items()}
        flags = worst, impaired, rows.stacked(self.count, by_part, NOWHERE, step.lanes)
        return jnp.stack([with_components(self.system, each.astype(jnp.int32)) > 0 for each in flags])

    def _rows(self, flags: Bool[Array, "3 parts stories"], status: Status, unserved: Amount | float) -> Array:
        is_down = status.is_short if status.level is None or self.what != "down" else status.level == 0
        loss, (worst, impaired, in_cut_set) = unserved if self.what == "eens" else is_down * 1.0, flags
        every_part = loss + jnp.zeros(worst.shape)
        return jnp.stack([every_part, worst, worst * loss, impaired, impaired * loss, in_cut_set * loss])

    def record(self, step: Step, record: ByState, seen: Observation) -> ByState:
        gains = self._rows(record.flags, seen.before, seen.unserved) * (step.now - step.since)
        return ByState(self._flags(step, seen.levels), record.totals + gains)

    def results(self, step: Step, record: ByState, status: Status) -> Results:
        means = self._rows(record.flags, status, 0.0) if self.when == "final" else record.totals / window_ticks(step)
        return Results({COLUMN: means.T})
