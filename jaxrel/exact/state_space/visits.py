"""Chains whose parts are visited, in no time: the states that visits lead to, and what each visit finds in each state.

A hidden failure has two states: as it happened, and a later one in which a visit has found it.
"""

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxrel.errors import Unavailable
from jaxrel.exact.state_space import chains
from jaxrel.exact.state_space.symbols import Symbol
from jaxrel.exact.state_space.transitions import Dynamics, Edges
from jaxrel.model.system import INSTANT, ONE, Part, System, Visit

MAX_STATES = 1500


class Findings(NamedTuple):
    """What one visit finds and does in each state, if it misses nothing. If it does miss, the state stays."""

    targets: np.ndarray  # The state after the visit.
    can_miss: np.ndarray
    part: np.ndarray  # The column of the mode that has failed, or else of the first that the visit covers.
    inspects: np.ndarray  # Whether the visit is made: the part is not already known to have failed.
    acts: np.ndarray  # Whether it maintains the part.
    finds: np.ndarray  # Whether it finds a hidden failure.


def _with_found_states(part: Part, has_queue: bool) -> Part:
    """Returns the part with a twin of each failed state, in which the failure is known and its repair runs."""
    working = sum(level > 0 for level in part.levels)
    failed = len(part.levels) - working
    if not part.is_markov and part.repair == INSTANT and not has_queue:
        return part._replace(transitions=part.transitions[:1], hidden=False)

    def shifted(state: int) -> int:
        return state + failed * (state >= working)

    transitions = tuple(
        each._replace(source=shifted(each.source), target=shifted(each.target)) if part.is_repair(each) else each
        for each in part.transitions
    )
    states = part.states + part.states[working:]
    levels = part.levels + part.levels[working:]
    return part._replace(states=states, levels=levels, transitions=transitions, hidden=False)


@functools.lru_cache(maxsize=16)
def _between_visits(system: System) -> System:
    """Returns the system as it moves between visits: with no policies, and with states for found failures."""
    queued = {part for crew in system.crews if system.is_too_small(crew) for part in crew.parts}
    parts = tuple(_with_found_states(p, n in queued) if p.hidden else p for n, p in enumerate(system.parts))
    return replace(system, parts=parts, policies=())


class _VisitedDynamics(Dynamics):
    """Dynamics in which a visit is an edge of rate 0, so that the states that it leads to are explored."""

    def __init__(self, system: System, parts: tuple[int, ...], visits: Sequence[Visit]) -> None:
        super().__init__(_between_visits(system), parts, lump=False)
        self._whole = system
        self._visits = visits
        self._explored = 0
        own = np.array([len(system.parts[index].levels) for index in parts])
        self._first_known = np.where([system.parts[index].hidden for index in parts], own, self._working)
        self._found_states = np.array([len(part.levels) for part in self.parts]) - own

    @property
    def is_plain(self) -> bool:
        return False

    def successors(self, states: np.ndarray) -> tuple[Edges, np.ndarray]:
        self._explored += len(states)
        if self._explored > MAX_STATES:
            group = f"'{self.parts[0].name}' and the parts tied to it"
            raise Unavailable(
                f"the Markov chain of {group} has visits, and more states than the limit of {MAX_STATES:,}"
            )
        by_rates, failures = super().successors(states)
        edges = [by_rates]
        never = self.symbols.number(Symbol(factor=0.0))
        for visit in self._visits:
            after = self.findings(visit, states).targets
            rows = np.flatnonzero((after != states).any(1))
            edges.append(Edges(rows, after[rows], np.full(len(rows), never, np.int32)))
        return Edges.joined(edges), failures

    def findings(self, visit: Visit, states: np.ndarray) -> Findings:
        """Returns what the visit finds in `states`, with whole states for targets."""
        policy = self._whole.policies[visit.policy]
        rows = np.arange(len(states))
        covered, modes = (
            np.searchsorted(self.indices, each) for each in (visit.parts, self._whole.modes_of(visit.parts[0]))
        )
        failed = self.failed(states)[:, modes]
        column = np.where(failed.any(1), modes[failed.argmax(1)], covered[0])
        state = states[rows, column]
        works = ~failed.any(1)
        covers = np.isin(column, covered)
        inspects = state < self._first_known[column]
        finds = inspects & ~works & covers
        acts = inspects
        if policy.when is not None:
            names = self._whole.parts[visit.parts[0]].states
            acts = (
                inspects & covers & np.isin(state, [index for index, name in enumerate(names) if name in policy.when])
            )
        found = np.where(self._found_states[column] > 0, state + self._found_states[column], 0)
        after = states.copy()
        after[rows, column] = np.where(finds, found, np.where(works & acts & (policy.restores == ONE), 0, state))
        self.requeue(states, after)
        return Findings(after, finds | (policy.when is not None), column, inspects, acts, finds)


def explore(system: System, parts: tuple[int, ...], visits: Sequence[Visit]) -> tuple[chains.Chain, list[Findings]]:
    """Returns the chain of the parts between visits, and what each visit finds in its states."""
    chains.require_markov(_between_visits(system), parts)
    dynamics = _VisitedDynamics(system, parts, visits)
    chain = chains.explore_by(dynamics)
    numbers = {state.tobytes(): number for number, state in enumerate(chain.states)}
    found = (dynamics.findings(visit, chain.states) for visit in visits)
    return chain, [each._replace(targets=np.array([numbers[s.tobytes()] for s in each.targets])) for each in found]
