"""What blocks deliver in many states of a chain at once."""

import functools
from collections.abc import Iterable

import numpy as np

from jaxrel.model.conditions import Condition, Count
from jaxrel.model.structure import Levels, finish
from jaxrel.model.system import Block, System


class Outputs:
    """The levels of a group's parts, which are the columns of a state. Other parts stay in their first state."""

    def __init__(self, system: System, indices: tuple[int, ...]) -> None:
        self.system = system
        self.columns = {index: column for column, index in enumerate(indices)}
        listed = [system.parts[index].levels for index in indices]
        most = max(map(len, listed))
        self.table = np.array([levels + (0.0,) * (most - len(levels)) for levels in listed])
        self.members = functools.cache(self._members)

    def _members(self, members: tuple[int, ...], weights: tuple[float, ...]) -> tuple[np.ndarray, np.ndarray] | None:
        """Returns the members' columns and what each gives the block in each state, or None unless all are parts."""
        parts = [self.system.blocks[member].part for member in members]
        if min(parts) < 0:
            return None
        columns = np.array([self.columns.get(part, -1) for part in parts])
        return columns, np.where(columns[:, None] < 0, 1.0, self.table[columns]) * np.array(weights)[:, None]


class StateLevels(Levels):
    """The levels of blocks in many states. A block of parts takes one step, by counting, however many it has."""

    def __init__(self, outputs: Outputs, states: np.ndarray) -> None:
        def of_part(index: int) -> np.ndarray:
            column = outputs.columns.get(index)
            return np.ones(len(states)) if column is None else outputs.table[column][states[:, column]]

        super().__init__(outputs.system, of_part, np)
        self._outputs, self._states = outputs, states
        self.truths: dict[Condition | Count, np.ndarray] = {}

    def state_of(self, part: int) -> np.ndarray:
        return self._states[:, self._outputs.columns[part]]

    def work_out(self, block: Block) -> np.ndarray:
        counted = block.kind in ("series", "parallel", "k_of_n", "sum")
        if not counted or not (members := self._outputs.members(block.members, block.weights)):
            return super().work_out(block)
        columns, gives = members
        states = self._states[:, columns]
        value = np.zeros(len(self._states))
        if block.kind == "sum":
            value = sum(((states == state) @ gives[:, state] for state in range(gives.shape[1])), value)
        else:
            least = {"series": len(columns), "parallel": 1, "k_of_n": block.k}[block.kind]
            for level in np.unique(gives[gives > 0]):
                # States go from best to worst, so those that give this much come first.
                enough = (gives >= level).sum(1).astype(states.dtype)
                value[(states < enough).sum(1, np.int32) >= least] = level
        return finish(block, value, None if block.requires is None else self[block.requires], np)


def patterns(columns: Iterable[np.ndarray], length: int) -> tuple[np.ndarray, np.ndarray]:
    """Returns an index of each distinct row, in sorted order, and each row's number.

    `np.unique` is far slower on rows.
    """
    numbers = np.zeros(length, int)
    for column in columns:
        values = np.unique(column)
        numbers = numbers * len(values) + np.searchsorted(values, column)
        numbers = np.searchsorted(np.unique(numbers), numbers)
    indices = np.zeros(numbers.max(initial=-1) + 1, int)
    indices[numbers] = np.arange(length)
    return indices, numbers
