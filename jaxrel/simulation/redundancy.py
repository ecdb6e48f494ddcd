"""A rough outline of a structure: what each part's loss costs by itself, and which parts stand in for each other.

It is for choosing weights, so no result depends on its being right.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from jaxrel.model.graphs import reachable
from jaxrel.model.system import TOLERANCE, Block, System


class Stage(NamedTuple):
    """A group that needs all but some of its members."""

    members: tuple[tuple[int, ...], ...]  # Each is some parts in series.
    spare: int


class Outline(NamedTuple):
    losses: np.ndarray  # For each part, the share of the rating that is lost while it alone is down.
    stages: tuple[Stage, ...]


@functools.lru_cache(maxsize=32)
def outline(system: System) -> Outline:
    """Returns the outline, by following the loss of the top block down to the parts."""
    of_blocks, of_parts, stages = np.zeros(len(system.blocks)), np.zeros(len(system.parts)), []
    of_blocks[system.top] = 1.0
    for index, block in reversed(list(enumerate(system.blocks))):
        if not (loss := of_blocks[index]):
            continue
        if block.kind == "part":
            of_parts[block.part] = loss
            continue
        for member, share in zip(block.inputs, (*_shares_lost(block), 1.0), strict=False):
            of_blocks[member] = max(of_blocks[member], loss * share)
        if spare := _spare(block, system.need):
            members = tuple(filter(None, (_in_series(system, member) for member in block.members)))
            stages += [Stage(members, spare)] if len(members) > spare else []
    return Outline(of_parts, tuple(stages))


def _shares_lost(block: Block) -> list[float]:
    """Returns the share of the block that is lost with each of its members."""
    if block.kind != "sum":
        return [float(not _spare(block, 1.0))] * len(block.members)
    total = sum(block.weights)
    return [float(np.clip(1 - (total - weight) / min(total, block.limit), 0, 1)) for weight in block.weights]


def _spare(block: Block, need: float) -> int:
    """Returns how many members the block can lose and still deliver that share of its rating."""
    match block.kind:
        case "sum":
            return max(math.floor((sum(block.weights) - need) / max(block.weights) + TOLERANCE), 0)
        case "k_of_n" | "standby":
            return len(block.members) - block.k
        case "parallel":
            return len(block.members) - 1
        case "network" | "flow":
            return int(len(block.members) > 1)
    return 0


def _in_series(system: System, index: int) -> tuple[int, ...]:
    """Returns the parts that the block cannot do without."""
    blocks = system.blocks
    needed = reachable(index, lambda each: blocks[each].inputs if blocks[each].kind == "series" else ())
    return tuple(sorted(blocks[each].part for each in needed if blocks[each].kind == "part"))
