"""Reliability and the mean time to the first failure.

    R(t) = Π_factors R_k(t),    MTTF = ∫ R(t) dt

The system lasts as long as each of its independent factors does. A factor in which no repair can matter lasts as long
as it is available without repairs. Any other needs a Markov chain, but only of the states that meet the demand.
"""

import functools
from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import dataclass, replace

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel.errors import Unavailable
from jaxrel.exact.bdd.diagram import Diagram, with_diagram
from jaxrel.exact.measures.survival import InspectedSurvival, OverhauledSurvival, VaryingSurvival
from jaxrel.exact.plan import Plan, blocks_of_parts, plan, remembered
from jaxrel.exact.renewal import inspected, periodic, regimes
from jaxrel.exact.solvers import breakpoints
from jaxrel.exact.solvers.base import Setting
from jaxrel.exact.solvers.markov import ChainSurvival
from jaxrel.exact.state_space import chains, dependence
from jaxrel.model.graphs import connected
from jaxrel.model.rules.features import COUPLING, PARTS, QUEUEING, TWO_STATE, Feature, features_of, obstacle
from jaxrel.model.structure import Levels
from jaxrel.model.system import ANY_OUTPUT, ONE, Part, System
from jaxrel.numerics.arrays import Times
from jaxrel.numerics.indexing import take
from jaxrel.numerics.quadrature import Panels

SUPPORTS = PARTS | COUPLING | QUEUEING | Feature.SHIFTS | Feature.FLOW | Feature.STEADY_START
_WORDING = {
    Feature.STORES: "a store rides through some failures",
    Feature.FREE_CAPACITY: "a capacity is traced, and the states that count as a failure change with it",
    Feature.NOT_GATE: "with a 'not' block, a repair can bring the system down",
    Feature.EXCESS_DEMAND: "the demand is above the system's rating, so it is short from the start",
}
# With these features, a part works until its first failure, and only a repair brings it back.
_FAILS_OUTRIGHT = TWO_STATE | Feature.SHIFTS | Feature.VARYING_STRESS

_NODES_TO_SPLIT = 2**19
_PARTS_TO_SPLIT = 300

# Hours at which the tail of the lives is probed, up to near the end of floating point.
_PROBES = 2.0 ** np.concatenate([np.arange(-30, 110), np.arange(110, 900, 4)])
_PANELS = 48

Survival = ChainSurvival | OverhauledSurvival | InspectedSurvival | VaryingSurvival
Need = tuple[int, float]  # A block, and the least that it must deliver.


@dataclass(frozen=True, eq=False)
class FirstFailure:
    """The independent factors of a system's reliability."""

    system: System
    unrepaired: Plan | None  # For all the factors in which no repair can matter.
    batches: list[Survival]  # For the others.

    def _unrepaired_survival(self, setting: Setting, times: Times) -> Array:
        if self.unrepaired is None:
            return jnp.ones_like(times)
        meeting_demand = np.flatnonzero(self.unrepaired.levels >= self.unrepaired.system.need)
        return take(self.unrepaired.probabilities_at(setting, times), meeting_demand).sum(0)

    def reliability(self, setting: Setting, times: Times) -> Array:
        survival = self._unrepaired_survival(setting, times)
        for batch in self.batches:
            each = batch.reliability(setting, times)
            for copies in np.unique(batch.copies).tolist():
                survival = survival * take(each, np.flatnonzero(batch.copies == copies)).prod(0) ** copies
        return survival

    def mttf(self, setting: Setting) -> tuple[Array, Array]:
        """Returns the mean time to the first failure in hours, and its estimated error."""
        absorption = [batch.mean(setting) for batch in self.batches]
        if self.unrepaired is None and [batch.copies.tolist() for batch in self.batches] == [[1]]:
            return absorption[0][0][0], jnp.zeros(())
        # A chain is at least as likely as not to end within twice its longest mean, from any state.
        ends = [jnp.where(jnp.isinf(mean), jnp.inf, 64 * longest).min() for mean, longest in absorption]
        surviving = lax.stop_gradient(self._unrepaired_survival(setting, jnp.asarray(_PROBES)))
        weight = surviving * _PROBES
        matters = weight > 1e-15 * lax.cummax(weight)
        ends.append(jnp.where(matters[-1], jnp.inf, jnp.where(matters[:-1], _PROBES[1:], _PROBES[0]).max()))
        end = lax.stop_gradient(jnp.array(ends).min())
        is_endless = jnp.isinf(end)
        end = jnp.where(jnp.isinf(end), 1.0, end)
        # Over the logarithm of time, in which a long tail is as smooth as a short one.
        start = 1e-9 * jnp.clip(weight.max(), _PROBES[0], end / 64)
        cuts = jnp.log(jnp.maximum(breakpoints.times(self.system, setting), start / 2))
        # The hazard rises and falls with each visit, and the derivative in an interval magnifies that.
        has_visits = any(isinstance(batch, OverhauledSurvival | InspectedSurvival) for batch in self.batches)
        count = _PANELS * (32 if has_visits else 1)
        panels = Panels(jnp.linspace(jnp.log(start), jnp.log(end), count + 1)).cut_at(cuts)
        times = jnp.concatenate([jnp.zeros(1), jnp.exp(panels.times)])
        reliability = self.reliability(setting, times)
        value, error = panels.integral((times * reliability)[1:])
        value = value + start * reliability[1]
        error = error + start * jnp.abs(reliability[0] - reliability[1])
        # A tail that still falls at the last probe has a mean, but one that no float can hold.
        endless = jnp.where(surviving[-1] >= 0.999 * surviving[-2], jnp.inf, jnp.nan)
        is_endless &= value > 0
        return jnp.where(is_endless, endless, value), jnp.where(is_endless, 0.0, error)


@remembered
def first_failure(system: System) -> FirstFailure:
    """Splits the system into factors and chooses a method for each, or raises `Unavailable`."""
    wording = {Feature.SERIES: f"{system.series_name} changes over time"} | _WORDING
    if cause := obstacle(system, SUPPORTS, wording=wording):
        raise Unavailable(cause)
    whole = system
    system, visits, _ = regimes.visits_by_part(system)
    if regimes.has_planned_outages(whole) and len(whole.parts_under(whole.top, with_required=True)) > 1:
        raise Unavailable("a part can fail while another is down for a visit, which is no failure of the system")
    visited = {part for part, of_part in visits.items() if not all(map(regimes.leaves_life, of_part))}
    maintained: dict[tuple, Counter[regimes.Visited]] = defaultdict(Counter)
    plain: set[int] = set()
    explored, surviving = [], []
    for parts, needs, ignores_repair in _factors(system):
        if ignores_repair and visited.isdisjoint(parts):
            plain.update(parts)
            continue

        def survives(levels: Levels, needs: list[Need] = needs) -> np.ndarray:
            return np.all([levels[block] >= least for block, least in needs], axis=0)

        if len(parts) == 1 and parts[0] in visited and not system.starts_steady:
            visit, kept = _lone_visit(whole, parts[0], survives)
            maintained[kept and (inspected.shape_of(visit), kept)][visit] += 1
            continue
        if system.starts_steady:
            chain = chains.explore(system, parts)
        else:
            chain = chains.explore(periodic.with_constant_stress(system), parts, survives)
        explored.append(chain)
        surviving.append(survives(chain.dynamics.levels(chain.states)) if system.starts_steady else None)
    batches: list[Survival] = []
    for key, rows in maintained.items():
        of_part = list(rows)
        copies = np.array(list(rows.values()))
        batches.append(
            InspectedSurvival(of_part, copies, np.array(key[1])) if key else OverhauledSurvival(of_part, copies)
        )
    varies = [any(map(system.varies, chain.dynamics.parts)) for chain in explored]
    marks = [varying if kept is None else kept.tobytes() for varying, kept in zip(varies, surviving, strict=True)]
    for indices in chains.batches(explored, marks):
        alike = defaultdict(list)
        for index in indices:
            alike[tuple(explored[index].dynamics.symbols)].append(explored[index])
        copies = np.array([len(same) for same in alike.values()])
        firsts = [same[0] for same in alike.values()]
        is_varying = varies[indices[0]]
        kept_states = surviving[indices[0]]
        batches.append(VaryingSurvival(firsts, copies) if is_varying else ChainSurvival(firsts, copies, kept_states))
    return FirstFailure(whole, plan(_without_repairs(system, plain)) if plain else None, batches)


def _lone_visit(
    system: System, index: int, survives: Callable[[Levels], np.ndarray]
) -> tuple[regimes.Visited, tuple[bool, ...]]:
    """Returns the visits of a part that is a factor by itself and, for a Markov component, its surviving states."""
    visit = regimes.only_visit(system, index)
    part, name = visit.part, system.parts[index].name
    if cause := obstacle(system, (InspectedSurvival if part.is_markov else OverhauledSurvival).supports, [index]):
        raise Unavailable(f"{cause}, and is {'a Markov component that is ' * part.is_markov}visited")
    if visit.policy.by_age and len({system.parts[mode].age for mode in system.modes_of(index)}) > 1:
        raise Unavailable(f"'{name}' is on an age clock, and its part's modes start at different ages")
    if visit.duration.name != "fixed":
        raise Unavailable(f"'{name}' has visits of random duration")
    if not part.is_markov:
        if visit.restores != ONE and visit.life.name != "exponential":
            raise Unavailable(f"'{name}' has visits that do not make it new")
        return visit, ()
    levels = np.array(part.levels)
    by_state = Levels(system, lambda other: levels if other == index else np.ones(len(levels)), np)
    return visit, tuple(survives(by_state).tolist())


def _without_repairs(system: System, kept: set[int]) -> System:
    """Returns the system in which the `kept` parts are never repaired, and no others fail."""
    parts = tuple(
        part.unrepaired()._replace(mode="") if index in kept else Part(part.name, part.path)
        for index, part in enumerate(system.parts)
    )
    blocks = tuple(b._replace(suspend=False, kind="k_of_n" if b.kind == "standby" else b.kind) for b in system.blocks)
    return replace(system, parts=parts, blocks=blocks, common_causes=(), crews=(), pools=(), policies=())


def _needs(system: System) -> list[Need]:
    """Returns what blocks must deliver to meet the demand, which is passed down through series blocks."""
    seen = {}
    waiting = [(system.top, system.need)]
    while waiting:
        index, least = need = waiting.pop()
        block = system.blocks[index]
        if need not in seen:
            seen[need] = block.kind != "series"
            if block.kind == "series":
                waiting += [(m, least / w) for m, w in zip(block.members, block.weights, strict=True)]
                waiting += [] if block.requires is None else [(block.requires, ANY_OUTPUT)]
    return [need for need, is_last in seen.items() if is_last]


def _factors(system: System) -> list[tuple[tuple[int, ...], list[Need], bool]]:
    """Returns independent groups of parts, the needs that each touches, and whether no repair in it can matter."""
    everyone = range(len(system.parts))
    needs = _needs(system)
    under = [system.parts_under(block, with_required=True) for block, _ in needs]
    needs_of = defaultdict(list)
    for need, parts in zip(needs, under, strict=True):
        needs_of[parts[0]].append(need)
    pieces = []
    touching = {}
    for group in connected({part for parts in under for part in parts}, under):
        touched = [need for part in group for need in needs_of[part]]
        for piece in _split(system, group, touched):
            pieces.append(piece)
            touching[piece[0]] = touched
    two_state = [features_of(system, [part]) in _FAILS_OUTRIGHT for part in everyone]
    # Where a part's first failure is the system's, its repair never comes into it.
    fatal = {piece[0] for piece in pieces if len(piece) == 1 and two_state[piece[0]] and not system.starts_steady}
    # What the other modes do after one has failed matters only if the component comes back.
    failing = dependence.ties_in_failing(system) + [
        modes
        for modes in dependence.ties_of_modes(system)
        if not fatal.issuperset(modes) and (system.starts_steady or any(system.parts[n].is_repairable for n in modes))
    ]
    tied = {part for tie in failing if len(tie) > 1 for part in tie}
    repairing = [[part for part in tie if part not in fatal - tied] for tie in dependence.ties_in_repair(system)]
    factors = []
    for group in connected(everyone, [*pieces, *failing, *repairing]):
        if touched := list(dict.fromkeys(need for part in group for need in touching.get(part, ()))):
            surviving = (part in fatal or (two_state[part] and not system.parts[part].is_repairable) for part in group)
            factors.append((group, touched, tied.isdisjoint(group) and all(surviving)))
    return factors


def _split(system: System, parts: tuple[int, ...], needs: list[Need]) -> list[tuple[int, ...]]:
    """Splits parts further where their logic allows, and drops those that cannot matter."""
    if not 1 < len(parts) <= _PARTS_TO_SPLIT or not any(system.parts[part].is_repairable for part in parts):
        return [parts]
    holders = blocks_of_parts(system)
    variables = [{holders[part]: np.unique(system.parts[part].levels)} for part in parts]

    def conjuncts(diagram: Diagram) -> list[list[int]]:
        met = (diagram.at_least(diagram.ladder(block), least) for block, least in needs)
        return diagram.conjuncts(functools.reduce(lambda a, b: a & b, met))

    try:
        return [tuple(parts[n] for n in piece) for piece in with_diagram(system, variables, conjuncts, _NODES_TO_SPLIT)]
    except Unavailable:
        return [parts]
