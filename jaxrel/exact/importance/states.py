"""The probabilities of the parts' own levels: together, where parts depend on each other."""

from collections import defaultdict
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.exact.plan import blocks_of_parts, split
from jaxrel.exact.renewal.trajectory import Scheduled, extrapolated
from jaxrel.exact.solvers.base import Setting, Sizes, Solver
from jaxrel.exact.state_space import dependence
from jaxrel.model.inputs import Inputs
from jaxrel.model.system import System
from jaxrel.numerics.arrays import Times
from jaxrel.numerics.compiling import jit_with_tables


class Group(NamedTuple):
    """An independent module, with those of its parts that the system uses."""

    parts: list[int]
    levels: np.ndarray  # (outcomes, parts)
    probability: np.ndarray  # (outcomes, times)
    blocks: dict[int, np.ndarray]  # What its outermost blocks deliver in each outcome.
    # Columns of parts that can swap places. One outcome may stand for all their swaps, so only means over them hold.
    classes: list[list[int]]
    is_alone: bool


@jit_with_tables(static=2)
def _probabilities(system: System, from_new: bool, sizes: Sizes, inputs: Inputs, times: Array | None) -> list[Array]:
    setting = Setting.of(system, inputs, sizes)
    solvers = split(system, True, True)[1]
    if times is None:
        return [solver.long_run(setting).probability for solver in solvers]
    return [s.at(setting, times).probability if from_new else _in_cycle(s, setting, times) for s in solvers]


def _in_cycle(solver: Solver, setting: Setting, times: Times) -> Array:
    if not isinstance(solver, Scheduled) or not solver.clocks:
        return jnp.repeat(solver.long_run(setting).probability, len(times), -1)
    both = solver.cycle(setting).at(jnp.tile(times, 2), jnp.repeat(jnp.arange(2), len(times))).probability
    return extrapolated(*jnp.split(both, 2, -1))


def groups(system: System, inputs: Inputs, sizes: Sizes, times: np.ndarray | None, from_new: bool) -> list[Group]:
    """Returns the groups at `times` after a new start or in the long run's cycle, or for None, their long-run means."""
    modules = split(system, True, True)[0]
    solved = jax.device_get(_probabilities.outermost(system, from_new, sizes, inputs, times))
    probabilities = [np.maximum(probability, 0.0) for probability in solved]
    holder = blocks_of_parts(system)
    tied = {index: module for module in modules for index in module.levels}
    exposed = set()
    waiting = [system.top]
    while waiting:
        if (index := waiting.pop()) not in exposed:
            exposed.add(index)
            waiting += () if index in tied else system.blocks[index].inputs
    modules_used = []
    for module in modules:
        if parts := [part for part in module.parts if part in holder]:
            alike = defaultdict(list)
            lumped = len(parts) > 1 and module.is_lumped
            for column, part in enumerate(parts):
                alike[dependence.likeness(system)[part] if lumped else part].append(column)
            levels = np.column_stack([module.levels[holder[part]] for part in parts])
            blocks = {index: delivered for index, delivered in module.levels.items() if index in exposed}
            probability = probabilities[module.solver][module.row]
            modules_used.append(Group(parts, levels, probability, blocks, list(alike.values()), len(module.parts) == 1))
    return modules_used


def at_most(group: Group, limits: dict[int, float]) -> np.ndarray:
    """Returns the probability that the parts in `limits` all deliver no more than their limits."""
    share = np.ones(len(group.levels))
    for columns in group.classes:
        # Of all the swaps that an outcome stands for, the share that puts the right parts low enough.
        for taken, limit in enumerate(sorted(limits[p] for c in columns if (p := group.parts[c]) in limits)):
            share *= np.maximum((group.levels[:, columns] <= limit).sum(1) - taken, 0) / (len(columns) - taken)
    return share @ group.probability
