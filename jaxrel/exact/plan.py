"""How a system is solved: its modules, their solvers, and the circuit that joins them. Worked out once."""

import functools
from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.errors import Unavailable
from jaxrel.exact.bdd.circuit import FIRST_INPUT, Circuit
from jaxrel.exact.bdd.joining import Source, join
from jaxrel.exact.renewal import choice, periodic, regimes
from jaxrel.exact.renewal.trajectory import Scheduled
from jaxrel.exact.solvers.base import (
    ConstantRates,
    FixedProbabilities,
    Occupancy,
    Setting,
    Solver,
    Unrepaired,
    VaryingUnrepaired,
)
from jaxrel.exact.solvers.formulas import Formulas
from jaxrel.exact.solvers.markov import Chains, outcomes
from jaxrel.exact.state_space import chains, dependence
from jaxrel.model.system import Part, System

T = TypeVar("T")


def remembered(work: Callable[..., T]) -> Callable[..., T]:
    """Caches refusals as well as results: finding that a model is too large takes time too."""

    @functools.lru_cache(maxsize=16)
    def attempt(*arguments: Hashable) -> T | str:
        try:
            return work(*arguments)
        except Unavailable as refusal:
            return refusal.message

    @functools.wraps(work)
    def recall(*arguments: Hashable) -> T:
        if isinstance(outcome := attempt(*arguments), str):
            raise Unavailable(outcome)
        return outcome

    return recall


class Module(NamedTuple):
    """Parts that depend on each other and on no others."""

    parts: tuple[int, ...]
    solver: int  # A place in `Plan.solvers`.
    row: int  # Its row in that solver's `Occupancy`. Alike modules share one.
    levels: dict[int, np.ndarray]  # What its outermost blocks deliver in each outcome.
    outcomes: int


class Snapshot(NamedTuple):
    """The system at some times."""

    probability: Array  # (levels, times)
    flux: Array  # How fast those probabilities change through failures and wear alone.
    failures: Array  # (parts, times)


@dataclass(frozen=True, eq=False)
class Plan:
    system: System
    modules: list[Module]
    solvers: list[Solver]
    levels: np.ndarray
    circuit: Circuit

    @property
    def no_frequency(self) -> str | None:
        if not self.system.is_coherent:
            return "with a 'not' block, a repair can bring the system down"
        return next((solver.no_frequency for solver in self.solvers if solver.no_frequency), None)

    @property
    def is_periodic(self) -> bool:
        """Whether some module's long run follows a calendar or the weather."""
        return any(isinstance(solver, Scheduled) and solver.clocks for solver in self.solvers)

    def needs_trajectories(self, from_new: bool) -> bool:
        """Whether averages must come from `renewal.overall`, because states at single times do not tell them."""
        visited, scheduled = regimes.visits_by_part(self.system), any(isinstance(s, Scheduled) for s in self.solvers)
        # Failures at a fixed time, or at a rate that changes by the hour, slip between the nodes of a quadrature.
        uneven = any(isinstance(s, Unrepaired) and (s.follows_weather or s.no_frequency) for s in self.solvers)
        changing = scheduled or (uneven and self.system.has_costs)
        return bool(visited.acting or visited.idle) or self.is_periodic or (from_new and changing)

    def long_run(self, setting: Setting) -> Snapshot:
        return self.joined([solver.long_run(setting) for solver in self.solvers])

    def at(self, setting: Setting, times: Array) -> Snapshot:
        return self.joined([solver.at(setting, times) for solver in self.solvers])

    def joined(self, occupancies: Sequence[Occupancy]) -> Snapshot:
        probability, flux = _stacked([b.probability for b in occupancies]), _stacked([b.flux for b in occupancies])
        # The system is multilinear in its modules, so its rate of falling is a directional derivative.
        probability, flux = jax.jvp(self.circuit, (probability,), (flux,))
        return Snapshot(probability, flux, self.failures(occupancies))

    def failures(self, occupancies: Sequence[Occupancy]) -> Array:
        """(parts, times)"""
        failures = _stacked([each.failures for each in occupancies])
        starts = np.cumsum([0, *(len(each.failures) * each.failures.shape[1] for each in occupancies)])
        rows = np.full(len(self.system.parts), len(failures))
        for module in self.modules:
            rows[list(module.parts)] = (
                starts[module.solver] + module.row * len(module.parts) + np.arange(len(module.parts))
            )
        return jnp.pad(failures, ((0, 1), (0, 0)))[rows]


def _stacked(fields: Sequence[Array]) -> Array:
    return jnp.concatenate([field.reshape(-1, field.shape[-1]) for field in fields])


@remembered
def plan(system: System) -> Plan:
    modules, solvers = split(system, True)
    sizes = [0] * len(solvers)
    for module in modules:
        sizes[module.solver] = max(sizes[module.solver], (module.row + 1) * module.outcomes)
    starts = FIRST_INPUT + np.cumsum([0, *sizes])
    sources = [Source(m.levels, starts[m.solver] + m.row * m.outcomes + np.arange(m.outcomes)) for m in modules]
    return Plan(system, modules, solvers, *join(system, sources, sum(sizes)))


@remembered
def split(system: System, share: bool, by_part: bool = False) -> tuple[list[Module], list[Solver]]:
    """With `share`, alike modules share a row and alike parts are lumped; without, every part keeps its identity.

    With `by_part`, a module's outcomes also tell what each of its parts delivers.
    """
    whole, system = system, regimes.visits_by_part(system).system
    holders = {block.part: index for index, block in enumerate(system.blocks) if by_part}
    groups, outer = dependence.groups(system), _outermost_blocks(system)
    kinds: dict[Any, dict[Any, Any]] = defaultdict(dict)
    explored: dict[Any, chains.Chain] = {}
    listed: list[Any] = []
    for group in groups:
        blocks, part = outer.get(group[0], []), system.parts[group[0]]
        blocks = list(dict.fromkeys([*blocks, *(holders[index] for index in group if index in holders)]))
        mark: Any = part._replace(name="", path="")
        key: Any
        item: Any
        if len(group) == 1 and (chosen := choice.choose(whole, group[0])):
            key, item, levels = chosen
            mark, levels = item, levels[:, : len(blocks)]
        elif len(group) == 1 and (kind := _closed_form(system, group[0])):
            key, item, levels = kind, part, np.array([[1.0], [0.0]])[:, : len(blocks)]
        else:
            alone = len(group) == 1 and not part.on_outage and not dependence.not_markov(system, group)
            if not alone or mark not in explored:
                lump = share and not (by_part and dependence.queues_by_rank(system, group))
                explored[mark if alone else group] = chains.explore(
                    periodic.with_constant_stress(system), group, lump=lump
                )
            item = explored[mark if alone else group]
            outcome, levels = outcomes(item, [np.array(part.levels)[item.states[:, 0]]] if len(group) == 1 else blocks)
            solver = periodic.VaryingChains if any(system.varies(system.parts[index]) for index in group) else Chains
            key = solver, item.shape, outcome.tobytes(), levels.tobytes(), len(group)
            mark = tuple(item.dynamics.symbols)
            item = item, outcome, levels
        row, _ = kinds[key].setdefault(mark if share else group, (len(kinds[key]), item))
        listed.append((group, key, row, dict(zip(blocks, levels.T, strict=False)), len(levels)))
    indices = {key: index for index, key in enumerate(kinds)}
    solvers = [_solver(key, [item for _, item in rows.values()]) for key, rows in kinds.items()]
    modules = [Module(group, indices[key], *rest) for group, key, *rest in listed]
    followers = [s for m in modules if m.levels and isinstance(s := solvers[m.solver], Scheduled) and s.clocks]
    for follower in followers:
        follower.in_step = len(followers) > 1 or system.load_step is not None
    return modules, solvers


def _closed_form(system: System, index: int) -> Callable[[Sequence[Part]], Solver] | None:
    part = system.parts[index]
    if part.is_markov or part.on_outage:
        return None
    if not part.transitions:
        return Formulas if part.formula else FixedProbabilities
    if not part.is_repairable and not any(index in policy.parts for policy in system.policies):
        return VaryingUnrepaired if system.varies(part) else Unrepaired
    return None if dependence.not_markov(system, [index]) else ConstantRates


def _solver(key: Any, items: list[Any]) -> Solver:
    return key(items) if callable(key) else key[0]([chain for chain, _, _ in items], *items[0][1:])


@functools.lru_cache(maxsize=16)
def _outermost_blocks(system: System) -> dict[int, list[int]]:
    """For each group, by its first part: the largest blocks that lie wholly in it. For a lone part, that is itself."""
    group_of = {part: group for group in dependence.groups(system) for part in group}
    owner: list[int | None] = []
    for block in system.blocks:
        if block.kind == "part":
            owner.append(group_of[block.part][0])
        else:
            first, *others = {owner[member] for member in block.inputs}
            owner.append(None if others or first is None or len(group_of[first]) == 1 else first)
    exposed = {m for block, leader in zip(system.blocks, owner, strict=True) if leader is None for m in block.inputs}
    by_group = defaultdict(list)
    for index in sorted(exposed | {system.top}):
        if (leader := owner[index]) is not None:
            by_group[leader].append(index)
    return by_group
