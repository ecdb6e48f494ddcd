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
from jaxrel.exact.solvers.base import Behaviour, ConstantRates, FixedChances, Setting, Solver, Unrepaired, Weathering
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
        if isinstance(found := attempt(*arguments), str):
            raise Unavailable(found)
        return found

    return recall


class Module(NamedTuple):
    """Parts that depend on each other and on no others."""

    parts: tuple[int, ...]
    solver: int  # A place in `Plan.solvers`.
    row: int  # Its row in that solver's `Behaviour`. Alike modules share one.
    levels: dict[int, np.ndarray]  # What its outermost blocks deliver in each outcome.
    outcomes: int


class Snapshot(NamedTuple):
    """The system at some times."""

    chance: Array  # (levels, times)
    falling: Array  # How fast those chances change through failures and wear alone.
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

    def needs_courses(self, from_new: bool) -> bool:
        """Whether averages must come from `renewal.overall`, because states at single times do not tell them."""
        care, scheduled = regimes.upkeep(self.system), any(isinstance(s, Scheduled) for s in self.solvers)
        # Failures at a fixed time, or at a rate that changes by the hour, slip between the nodes of a quadrature.
        uneven = any(isinstance(s, Unrepaired) and (s.follows_weather or s.no_frequency) for s in self.solvers)
        changing = scheduled or (uneven and self.system.has_costs)
        return bool(care.acting or care.idle) or self.is_periodic or (from_new and changing)

    def long_run(self, setting: Setting) -> Snapshot:
        return self.joined([solver.long_run(setting) for solver in self.solvers])

    def at(self, setting: Setting, times: Array) -> Snapshot:
        return self.joined([solver.at(setting, times) for solver in self.solvers])

    def joined(self, behaviours: Sequence[Behaviour]) -> Snapshot:
        chance, falling = _stacked([b.chance for b in behaviours]), _stacked([b.falling for b in behaviours])
        # The system is multilinear in its modules, so its rate of falling is a directional derivative.
        chance, falling = jax.jvp(self.circuit, (chance,), (falling,))
        return Snapshot(chance, falling, self.failures(behaviours))

    def failures(self, behaviours: Sequence[Behaviour]) -> Array:
        """(parts, times)"""
        failures = _stacked([found.failures for found in behaviours])
        starts = np.cumsum([0, *(len(found.failures) * found.failures.shape[1] for found in behaviours)])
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
    whole, system = system, regimes.upkeep(system).system
    holders = {block.part: place for place, block in enumerate(system.blocks) if by_part}
    groups, outer = dependence.groups(system), _outermost_blocks(system)
    kinds: dict[Any, dict[Any, Any]] = defaultdict(dict)
    explored: dict[Any, chains.Chain] = {}
    listed: list[Any] = []
    for group in groups:
        blocks, part = outer.get(group[0], []), system.parts[group[0]]
        blocks = list(dict.fromkeys([*blocks, *(holders[place] for place in group if place in holders)]))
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
                explored[mark if alone else group] = chains.explore(periodic.becalmed(system), group, lump=lump)
            item = explored[mark if alone else group]
            outcome, levels = outcomes(item, [np.array(part.levels)[item.states[:, 0]]] if len(group) == 1 else blocks)
            solver = periodic.Weathered if any(system.varies(system.parts[place]) for place in group) else Chains
            key = solver, item.shape, outcome.tobytes(), levels.tobytes(), len(group)
            mark = tuple(item.dynamics.symbols)
            item = item, outcome, levels
        row, _ = kinds[key].setdefault(mark if share else group, (len(kinds[key]), item))
        listed.append((group, key, row, dict(zip(blocks, levels.T, strict=False)), len(levels)))
    places = {key: place for place, key in enumerate(kinds)}
    solvers = [_solver(key, [item for _, item in rows.values()]) for key, rows in kinds.items()]
    modules = [Module(group, places[key], *rest) for group, key, *rest in listed]
    followers = [s for m in modules if m.levels and isinstance(s := solvers[m.solver], Scheduled) and s.clocks]
    for follower in followers:
        follower.in_step = len(followers) > 1 or system.load_step is not None
    return modules, solvers


def _closed_form(system: System, place: int) -> Callable[[Sequence[Part]], Solver] | None:
    part = system.parts[place]
    if part.is_markov or part.on_outage:
        return None
    if not part.moves:
        return Formulas if part.formula else FixedChances
    if not part.is_repairable and not any(place in policy.parts for policy in system.policies):
        return Weathering if system.varies(part) else Unrepaired
    return None if dependence.not_markov(system, [place]) else ConstantRates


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
    exposed = {m for block, own in zip(system.blocks, owner, strict=True) if own is None for m in block.inputs}
    found = defaultdict(list)
    for place in sorted(exposed | {system.top}):
        if (own := owner[place]) is not None:
            found[own].append(place)
    return found
