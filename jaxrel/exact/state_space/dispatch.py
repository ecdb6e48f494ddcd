"""Crews that choose their next repairs together, applied to many states of a chain at once."""

from collections.abc import Mapping

import numpy as np

from jaxrel.model.rules import jobs
from jaxrel.model.system import System


class Dispatch:
    """The queue of one group of crews. A part's position in it is 0 unless it waits, and just 1 under priority."""

    def __init__(self, system: System, group: jobs.CrewGroup, column_of: Mapping[int, int]) -> None:
        repaired = group.ranking or sorted({part for crew in group.crews for part in system.crews[crew].parts})
        needs = {part: dict(jobs.repair_needs(system).get(part, ())) for part in repaired if part in column_of}
        needs = {part: own for part, own in needs.items() if not own.keys().isdisjoint(group.crews)}
        self.columns = np.array([column_of[part] for part in needs], int)
        self.by_priority = bool(group.ranking)
        self._needs = np.array([[own.get(crew, 0) for crew in group.crews] for own in needs.values()], int)
        self._sizes = np.array([system.crews[crew].size for crew in group.crews])

    def joined(self, positions: np.ndarray, joins: np.ndarray) -> np.ndarray:
        """Returns the positions once more parts have joined the queue."""
        last = 1 if self.by_priority else positions.max(1, keepdims=True) + joins.cumsum(1)
        return np.where(joins, last, positions)

    def started(self, positions: np.ndarray, await_repair: np.ndarray) -> np.ndarray:
        """Returns the positions once each repair that finds enough free members has started, in order."""
        waits = positions > 0
        rows = np.arange(len(positions))
        free = self._sizes - (await_repair & ~waits) @ self._needs
        order = np.argsort(np.where(waits, positions, np.inf), 1, kind="stable")
        after = np.zeros_like(positions)
        passed = np.zeros(len(rows), positions.dtype)
        for column in order.T[: waits.sum(1).max(initial=0)]:
            starts = waits[rows, column] & (self._needs[column] <= free).all(1)
            stays = waits[rows, column] & ~starts
            free -= starts[:, None] * self._needs[column]
            passed += stays
            after[rows, column] = stays * (1 if self.by_priority else passed)
        return after
