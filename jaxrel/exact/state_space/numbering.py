"""Gives states their numbers as they are found."""

import abc
import math
from collections.abc import Callable

import numpy as np

from jaxrel.exact.state_space.transitions import Dynamics, Edges
from jaxrel.model.structure import Levels

# An edge's target when it ends the exploration.
ABSORBED = -1
_LARGEST_TABLE = 2**25

GoesOn = Callable[[Levels], np.ndarray] | None


class Numbering(abc.ABC):
    """Numbers the states of a chain in the order in which they are found."""

    def __init__(self, dynamics: Dynamics, goes_on: GoesOn) -> None:
        self.dynamics, self._goes_on = dynamics, goes_on
        self.found: list[np.ndarray] = []  # The states, in the order of their numbers.
        self.count = 0

    def kept(self, states: np.ndarray) -> np.ndarray:
        """Returns the indices of the states in which the exploration goes on."""
        if self._goes_on is None:
            return np.arange(len(states))
        return np.flatnonzero(self._goes_on(self.dynamics.levels(states)))

    def _add(self, states: np.ndarray) -> None:
        self.found.append(states)
        self.count += len(states)

    @abc.abstractmethod
    def numbers(self, states: np.ndarray) -> np.ndarray:
        """Returns each state's number, or `ABSORBED`. States that are new are added to `found`."""

    def edges(self, states: np.ndarray) -> tuple[Edges, np.ndarray]:
        """Returns the edges out of `states`, with numbers for targets, and their failures as in `Chain`."""
        edges, failures = self.dynamics.successors(states)
        return edges._replace(targets=self.numbers(edges.targets)), failures


class ByName(Numbering):
    """Numbers any states, through a dictionary of their bytes."""

    def __init__(self, dynamics: Dynamics, goes_on: GoesOn) -> None:
        super().__init__(dynamics, goes_on)
        self._known: dict[bytes, int] = {}

    def numbers(self, states: np.ndarray) -> np.ndarray:
        states, numbers, known = self.dynamics.canonical(states), np.full(len(states), ABSORBED, np.int32), self._known
        kept = self.kept(states)
        names = states[kept].view(np.dtype((np.void, states.itemsize * self.dynamics.width))).ravel().tolist()
        numbers[kept] = [known.setdefault(name, len(known)) for name in names]
        fresh = np.flatnonzero(numbers >= self.count)
        indices = np.zeros(len(known) - self.count, int)
        indices[numbers[fresh] - self.count] = fresh
        self._add(states[indices])
        return numbers


class ByCode(Numbering):
    """Numbers the states of plain dynamics through a table, which is ten times as fast as `ByName`.

    A state's code has a digit for each part, and a transition adds a constant to the code.
    """

    def __init__(self, dynamics: Dynamics, goes_on: GoesOn) -> None:
        super().__init__(dynamics, goes_on)
        self._bases = [len(part.levels) for part in dynamics.parts]
        self._units = np.cumprod([1, *self._bases[:-1]])
        transitions = dynamics.transitions
        self._steps = (transitions.targets - transitions.sources) * self._units[transitions.columns]
        self._table = np.zeros(math.prod(self._bases), np.int32)  # Each state's number plus 2, or 0 until it is seen.

    def numbers(self, states: np.ndarray) -> np.ndarray:
        return self._numbers(states @ self._units)

    def _numbers(self, codes: np.ndarray) -> np.ndarray:
        fresh = np.sort(codes[self._table[codes] == 0].astype(np.int32))
        rest = fresh = fresh[np.diff(fresh, prepend=-1) > 0]
        states = np.empty((len(fresh), len(self._bases)), self.dynamics.dtype)
        for column, base in enumerate(self._bases):
            higher = rest // base
            states[:, column] = rest - higher * base
            rest = higher
        kept = self.kept(states)
        self._table[fresh] = ABSORBED + 2
        self._table[fresh[kept]] = self.count + 2 + np.arange(len(kept))
        self._add(states[kept])
        return self._table[codes] - 2

    def edges(self, states: np.ndarray) -> tuple[Edges, np.ndarray]:
        if self.dynamics.system.has_costs:
            return super().edges(states)
        levels = self.dynamics.levels(states)
        single = self.dynamics.single_transitions(states, levels)
        shocks = self.dynamics.shocks(states, levels)
        single = single._replace(targets=(states @ self._units)[single.sources] + self._steps[single.targets])
        edges = Edges.joined([single, *(shock._replace(targets=shock.targets @ self._units) for shock in shocks)])
        return edges._replace(targets=self._numbers(edges.targets)), np.zeros((0, 2), int)


def numbering_for(dynamics: Dynamics, goes_on: GoesOn) -> Numbering:
    coded = dynamics.is_plain and math.prod(len(part.levels) for part in dynamics.parts) <= _LARGEST_TABLE
    return (ByCode if coded else ByName)(dynamics, goes_on)
