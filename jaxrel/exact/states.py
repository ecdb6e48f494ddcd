"""The chances of the parts' own levels: together, where parts depend on each other."""

import functools
from collections import defaultdict
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxrel.exact import dependence
from jaxrel.exact.plan import split
from jaxrel.exact.solvers import Setting
from jaxrel.model.inputs import Inputs
from jaxrel.model.system import System


class Group(NamedTuple):
    """An independent module, with those of its parts that the system uses."""

    parts: list[int]
    levels: np.ndarray  # (outcomes, parts)
    chance: np.ndarray  # (outcomes, times)
    blocks: dict[int, np.ndarray]  # What its outermost blocks deliver in each outcome.
    # Columns of parts that can swap places. One outcome may stand for all their swaps, so only means over them hold.
    classes: list[list[int]]
    is_alone: bool


@functools.partial(jax.jit, static_argnums=0)
def _chances(system: System, inputs: Inputs, times: Array | None) -> list[Array]:
    setting, solvers = Setting.of(system, inputs), split(system, True, True)[1]
    return [(solver.long_run(setting) if times is None else solver.at(setting, times)).chance for solver in solvers]


def groups(system: System, inputs: Inputs, times: np.ndarray | None) -> list[Group]:
    """At `times`, or in the long run."""
    modules, chances = split(system, True, True)[0], jax.device_get(_chances(system, inputs, times))
    holder = {block.part: place for place, block in enumerate(system.blocks)}
    tied = {place: module for module in modules for place in module.levels}
    exposed, waiting = set(), [system.top]
    while waiting:
        if (place := waiting.pop()) not in exposed:
            exposed.add(place)
            waiting += () if place in tied else system.blocks[place].inputs
    found = []
    for module in modules:
        if parts := [part for part in module.parts if part in holder]:
            alike = defaultdict(list)
            for column, part in enumerate(parts):
                alike[dependence.likeness(system)[part] if len(parts) > 1 else 0].append(column)
            levels = np.column_stack([module.levels[holder[part]] for part in parts])
            blocks = {place: own for place, own in module.levels.items() if place in exposed}
            chance = chances[module.solver][module.row]
            found.append(Group(parts, levels, chance, blocks, list(alike.values()), len(module.parts) == 1))
    return found


def at_most(group: Group, limits: dict[int, float]) -> np.ndarray:
    """The chance that some of the group's parts all deliver no more than their `limits`."""
    share = np.ones(len(group.levels))
    for columns in group.classes:
        # Of all the swaps that an outcome stands for, the share that puts the right parts low enough.
        for taken, limit in enumerate(sorted(limits[p] for c in columns if (p := group.parts[c]) in limits)):
            share *= np.maximum((group.levels[:, columns] <= limit).sum(1) - taken, 0) / (len(columns) - taken)
    return share @ group.chance
