"""The plan for solving a system: its modules, their solvers, and the circuit that joins them."""

import functools
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrel.errors import Unavailable
from jaxrel.exact.bdd.circuit import FIRST_INPUT, Circuit
from jaxrel.exact.bdd.joining import Source, join
from jaxrel.exact.renewal import choice, modes, periodic, regimes, visited_chains
from jaxrel.exact.renewal.trajectory import Scheduled
from jaxrel.exact.solvers import base
from jaxrel.exact.solvers.base import Occupancy, Setting, Solver
from jaxrel.exact.solvers.formulas import Formulas
from jaxrel.exact.solvers.markov import Chains, outcomes
from jaxrel.exact.state_space import chains, dependence, visits
from jaxrel.model.rules.features import (
    COUPLING,
    INERT_ALONE,
    PARTS,
    QUEUEING,
    RATES,
    STATES,
    STRUCTURE,
    SUPPLY,
    Feature,
    features_of,
    obstacle,
)
from jaxrel.model.structure import Levels, has_uneven_varying_standby
from jaxrel.model.system import ZERO, Part, System
from jaxrel.model.variation import varies
from jaxrel.numerics.arrays import Times
from jaxrel.numerics.indexing import take

T = TypeVar("T")

# What a plan can hold, if each module has a solver that supports it.
SUPPORTS = PARTS | COUPLING | QUEUEING | STRUCTURE | SUPPLY | Feature.STEADY_START
_WORDING = {Feature.STORES: "what a store holds depends on all that went before"}
_CLOSED_FORMS = (base.FixedProbabilities, Formulas, base.Unrepaired, base.VaryingUnrepaired, base.ConstantRates)

_FEW_PARTS = 5  # Groups up to this size keep alike parts apart for their costs. A larger chain would be too big.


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
    """A module is a group of parts that depend on each other and on no others."""

    parts: tuple[int, ...]
    solver: int  # An index into `Plan.solvers`.
    row: int  # Its row in that solver's `Occupancy`. Alike modules share one.
    levels: dict[int, np.ndarray]  # What its outermost blocks deliver in each outcome.
    outcomes: int
    is_lumped: bool  # Whether alike parts are only counted.


class Snapshot(NamedTuple):
    """The probabilities of the system's levels of output at some times, and its rates of failing."""

    probability: Float[Array, "levels times"]  # In the order of `joining.Joined`.
    flux: Float[Array, "levels times"]  # How fast those probabilities change through failures and wear alone.
    failures: Float[Array, "parts times"]  # How often each part fails, per hour.


@dataclass(frozen=True, eq=False)
class Plan:
    """A system split into independent modules. The last four fields are those of `joining.Joined`."""

    system: System
    modules: list[Module]
    solvers: list[Solver]
    levels: np.ndarray
    circuit: Circuit
    firm: int | None
    outcomes: dict[int, np.ndarray]

    @property
    def outcome_count(self) -> int:
        return len(self.circuit.outputs) - len(self.levels)

    @property
    def no_frequency(self) -> str | None:
        """Says why the system's frequency of failure cannot be found, or is None if it can."""
        if not self.system.is_coherent:
            return "with a 'not' block, a repair can bring the system down"
        if has_uneven_varying_standby(self.system):
            return "a standby's members vary in what they deliver, so a repair can begin a shortfall"
        return next((solver.no_frequency for solver in self.solvers if solver.no_frequency), None)

    @property
    def is_periodic(self) -> bool:
        """Tells whether some module's long run follows a calendar or the weather."""
        return any(isinstance(solver, Scheduled) and solver.clocks for solver in self.solvers)

    @property
    def averaged_parts(self) -> list[int]:
        """Lists the alike parts whose repair costs differ by their places in a queue, but are known only together."""
        system = self.system
        marks = dependence.likeness(self.system)
        groups = (m.parts for m in self.modules if m.is_lumped and dependence.queues_by_rank(system, m.parts))
        counts = Counter(marks[part] for group in groups for part in group if system.parts[part].repair_cost != ZERO)
        return [part for part, mark in enumerate(marks) if counts[mark] > 1] if counts else []

    def needs_trajectories(self, from_new: bool) -> bool:
        """Tells whether averages must come from `measures.scheduled`, because states at single times do not suffice."""
        visited = regimes.visits_by_part(self.system)
        scheduled = any(isinstance(s, Scheduled) for s in self.solvers)
        # Failures at a fixed time, or at a rate that changes by the hour, slip between the nodes of a quadrature.
        uneven = any(isinstance(s, base.Unrepaired) and (s.follows_weather or s.no_frequency) for s in self.solvers)
        changing = scheduled or (uneven and self.system.has_costs)
        return bool(visited.acting or visited.idle) or self.is_periodic or (from_new and changing)

    def long_run(self, setting: Setting) -> Snapshot:
        return self.joined([solver.long_run(setting) for solver in self.solvers])

    def at(self, setting: Setting, times: Times) -> Snapshot:
        return self.joined([solver.at(setting, times) for solver in self.solvers])

    def probabilities_at(self, setting: Setting, times: Times) -> Float[Array, "levels times"]:
        return self.circuit(_stacked([solver.at(setting, times).probability for solver in self.solvers]))

    def joined(self, occupancies: Sequence[Occupancy]) -> Snapshot:
        """Returns the system's snapshot, given the occupancy that each solver found."""
        probability = _stacked([b.probability for b in occupancies])
        flux = _stacked([b.flux for b in occupancies])
        # The system is multilinear in its modules, so its rate of falling is a directional derivative.
        probability, flux = jax.jvp(self.circuit, (probability,), (flux,))
        return Snapshot(probability, flux, self.failures(occupancies))

    def failures(self, occupancies: Sequence[Occupancy]) -> Array:
        """Returns how often each part fails, as (parts, times). A part that is in no module gets 0."""
        failures = _stacked([each.failures for each in occupancies])
        starts = np.cumsum([0, *(len(each.failures) * each.failures.shape[1] for each in occupancies)])
        rows = np.full(len(self.system.parts), len(failures))
        for module in self.modules:
            first = starts[module.solver] + module.row * len(module.parts)
            rows[list(module.parts)] = first + np.arange(len(module.parts))
        return take(jnp.pad(failures, ((0, 1), (0, 0))), rows)


def _stacked(fields: Sequence[Array]) -> Array:
    return jnp.concatenate([field.reshape(-1, field.shape[-1]) for field in fields])


@remembered
def plan(system: System) -> Plan:
    """Returns the system's plan, or raises `Unavailable` with the reason why it has none."""
    modules, solvers = split(system, True)
    sizes = [0] * len(solvers)
    for module in modules:
        sizes[module.solver] = max(sizes[module.solver], (module.row + 1) * module.outcomes)
    starts = FIRST_INPUT + np.cumsum([0, *sizes])
    sources = [Source(m.levels, starts[m.solver] + m.row * m.outcomes + np.arange(m.outcomes)) for m in modules]
    return Plan(system, modules, solvers, *join(system, sources, sum(sizes)))


class _ChainBatch(NamedTuple):
    """Chains with the same `_ChainBatch` are solved together. Calling it with them makes their solver."""

    solver: Callable[..., Solver]
    shape: Hashable

    def __call__(self, members: Sequence[tuple[object, np.ndarray, np.ndarray]]) -> Solver:
        return self.solver([chain for chain, _, _ in members], *members[0][1:])


class _ModesBatch(NamedTuple):
    kinds: tuple[regimes.Kind, ...]

    def __call__(self, components: Sequence[modes.Component]) -> Solver:
        return modes.Modes(components)


_Batch = choice.Batch | _ChainBatch | _ModesBatch | Callable[[Sequence[Part]], Solver]


class _Member(NamedTuple):
    """A module in the form that its solver takes."""

    batch: _Batch
    identity: Hashable  # The same for alike modules.
    description: object  # What `batch` takes a list of.
    levels: np.ndarray  # (outcomes, blocks)
    is_lumped: bool = False


@remembered
def split(system: System, share: bool, by_part: bool = False) -> tuple[list[Module], list[Solver]]:
    """Returns the system's independent modules, and the solvers that serve them.

    With `share`, alike modules share a row and alike parts are lumped. Without it, every part keeps its identity. With
    `by_part`, a module's outcomes also tell what each of its parts delivers.
    """
    if cause := obstacle(system, SUPPORTS, wording=_WORDING):
        raise Unavailable(cause)
    whole, system = system, regimes.visits_by_part(system).system
    holders = blocks_of_parts(system) if by_part else {}
    batches: dict[_Batch, tuple[int, dict[Hashable, tuple[int, object]]]] = {}
    explored = dict[Hashable, chains.Chain]()
    modules = []
    for group in dependence.groups(system):
        outer = _outermost_blocks(system).get(group[0], [])
        blocks = list(dict.fromkeys([*outer, *(holders[part] for part in group if part in holders)]))
        keeps_parts = by_part or (len(group) <= _FEW_PARTS and _has_repair_costs(system, group))
        lump = share and not (keeps_parts and dependence.queues_by_rank(system, group))
        member = _by_mode(whole, group, blocks) or _in_visited_chain(whole, group, blocks)
        member = member or _alone(whole, system, group) or _in_chain(system, group, blocks, lump, explored)
        solver, rows = batches.setdefault(member.batch, (len(batches), {}))
        row, _ = rows.setdefault(member.identity if share else group, (len(rows), member.description))
        levels = dict(zip(blocks, member.levels.T, strict=False))
        modules.append(Module(group, solver, row, levels, len(member.levels), member.is_lumped))
    solvers = [batch([description for _, description in rows.values()]) for batch, (_, rows) in batches.items()]  # type: ignore[misc]
    followers = [s for m in modules if m.levels and isinstance(s := solvers[m.solver], Scheduled) and s.clocks]
    for follower in followers:
        follower.in_step = len(followers) > 1 or system.load_step is not None
    return modules, solvers


@functools.lru_cache(maxsize=16)
def blocks_of_parts(system: System) -> Mapping[int, int]:
    """Returns the block that holds each part, for the parts that the system uses."""
    return {block.part: index for index, block in enumerate(system.blocks) if block.kind == "part"}


def _has_repair_costs(system: System, group: tuple[int, ...]) -> bool:
    return any(system.parts[part].repair_cost != ZERO for part in group)


def _alone(whole: System, system: System, group: tuple[int, ...]) -> _Member | None:
    """Describes a single part that a renewal equation or a closed form solves. Returns None for any other group."""
    if len(group) == 1 and (chosen := choice.choose(whole, group[0])):
        return _Member(chosen[0], chosen[1], *chosen[1:])
    part = system.parts[group[0]]
    features = features_of(system, group)
    form = next((form for form in _CLOSED_FORMS if len(group) == 1 and features in form.supports), None)
    return form and _Member(form, part._replace(name="", path=""), part, np.array([[1.0], [0.0]]))


def _by_mode(system: System, group: tuple[int, ...], blocks: list[int]) -> _Member | None:
    """Describes a component whose failure modes are renewal processes. Returns None for any other group."""
    if not (component := modes.choose(system, group)):
        return None
    works = dict(zip(group, 1 - np.eye(len(group) + 1)[1:], strict=True))
    levels = Levels(system, works.__getitem__, np)
    by_outcome = np.array([levels[block] for block in blocks]).reshape(-1, len(group) + 1).T
    return _Member(_ModesBatch(tuple(kind for kind, _ in component)), component, component, by_outcome)


def _in_visited_chain(system: System, group: tuple[int, ...], blocks: list[int]) -> _Member | None:
    """Describes a group whose Markov chain is visited on calendars. Returns None for any other group."""
    if not (made := visited_chains.visits_by_group(system).get(group)):
        return None
    chains.require_markov(regimes.visits_by_part(system).system, group, visited_chains.VisitedChains.supports)
    visited = visited_chains.VisitedChain.of(system, made, *visits.explore(system, group, made))
    outcome, levels = _outcomes(visited.chain, blocks)
    batch = _ChainBatch(visited_chains.VisitedChains, (visited.shape, outcome.tobytes(), levels.tobytes(), len(group)))
    return _Member(batch, visited.identity, (visited, outcome, levels), levels)


def _outcomes(chain: chains.Chain, blocks: list[int]) -> tuple[np.ndarray, np.ndarray]:
    first, *others = chain.dynamics.parts
    return outcomes(chain, blocks if others else [np.array(first.levels)[chain.states[:, 0]]])


def _in_chain(
    system: System, group: tuple[int, ...], blocks: list[int], lump: bool, explored: dict[Hashable, chains.Chain]
) -> _Member:
    """Describes a group as a Markov chain, which is the last resort. `explored` keeps the chains found so far."""
    part = system.parts[group[0]]
    features = features_of(system, group)
    solver = periodic.VaryingChains if Feature.VARYING_STRESS in features else Chains
    chains.require_markov(system, group, solver.supports)
    is_alone = len(group) == 1 and features in RATES | STATES | INERT_ALONE
    if (key := part._replace(name="", path="") if is_alone else group) not in explored:
        explored[key] = chains.explore(periodic.with_constant_stress(system), group, lump=lump)
    chain = explored[key]
    outcome, levels = _outcomes(chain, blocks)
    shape = chain.shape, outcome.tobytes(), levels.tobytes(), len(group)
    return _Member(_ChainBatch(solver, shape), tuple(chain.dynamics.symbols), (chain, outcome, levels), levels, lump)


@functools.lru_cache(maxsize=16)
def _outermost_blocks(system: System) -> dict[int, list[int]]:
    """Returns the largest blocks that lie wholly in each group, by the group's first part.

    A part on its own has only the block that holds it.
    """
    group_of = {part: group for group in dependence.groups(system) for part in group}
    owner: list[int | None] = []
    for block, is_varying in zip(system.blocks, varies(system), strict=True):
        if block.kind == "part":
            owner.append(group_of[block.part][0])
        else:
            first, *others = {owner[member] for member in block.inputs}
            owner.append(None if others or is_varying or first is None or len(group_of[first]) == 1 else first)
    exposed = {m for block, leader in zip(system.blocks, owner, strict=True) if leader is None for m in block.inputs}
    by_group = defaultdict(list)
    for index in sorted(exposed | {system.top}):
        if (leader := owner[index]) is not None:
            by_group[leader].append(index)
    return by_group
