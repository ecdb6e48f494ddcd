"""Crespo's reliability index: a working part scores its survival function at its age, and a failed one scores 0.

    index(t) = E[structure function of (works_i × S_i(age_i))]

A score is read as the probability that a working part *counts*. The expected index is then the probability that the
system works on the parts that count, while `requires` looks at all that work. So each part has three outcomes (it
counts, it only works, it is down), and the usual circuit joins them.
"""

import functools
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, replace
from types import ModuleType
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel.errors import Unavailable
from jaxrel.exact.bdd.circuit import FIRST_INPUT, Circuit
from jaxrel.exact.bdd.joining import Source, join
from jaxrel.exact.measures import index_scores as scores
from jaxrel.exact.measures.averages import Approximation
from jaxrel.exact.plan import blocks_of_parts, remembered
from jaxrel.exact.renewal import choice
from jaxrel.exact.renewal.regimes import Visited
from jaxrel.exact.renewal.trajectory import Integrated, Scheduled, Status, has_failed, merged_status
from jaxrel.exact.renewal.two_state import TOO_MANY_VISITS
from jaxrel.exact.solvers import breakpoints
from jaxrel.exact.solvers.base import Setting
from jaxrel.exact.state_space import dependence
from jaxrel.model.rules.calendars import first_date
from jaxrel.model.rules.features import INERT_ALONE, LIVES, PARTS, RATES, VISITS, Feature, features_of, obstacle
from jaxrel.model.system import INSTANT, ONE, ZERO, Block, Part, Ref, System
from jaxrel.numerics.arrays import Scalar, Times, Values
from jaxrel.numerics.instants import INSTANT_SHARE, just_before
from jaxrel.numerics.quadrature import Panels

SUPPORTS = PARTS | Feature.SERIES | Feature.FREE_CAPACITY | Feature.EXCESS_DEMAND
# The features of a part that can be scored: by a closed form for constant rates or for no repair, or else by a renewal
# equation.
_CONSTANT = (RATES & ~Feature.IMPERFECT_REPAIR) | VISITS | INERT_ALONE
_UNREPAIRED = (LIVES & ~Feature.FIXED_LIFE) | VISITS | INERT_ALONE
_SCORED = _CONSTANT | _UNREPAIRED | Feature.NON_EXPONENTIAL_REPAIR | Feature.REPAIR_DELAY

MAX_VISITS = 2**14
_TIMES_AT_ONCE = 512
_COUNTS, _WORKS = np.array([1.0, 0.0, 0.0]), np.array([1.0, 1.0, 0.0])

ClosedForm = Literal["constant", "unrepaired"]


class Calendar(NamedTuple):
    """A calendar of visits that make a working part as new."""

    every: Ref
    offset: Ref
    share: float  # The share of an interval by which the visits are staggered.


class ScoredPart(NamedTuple):
    """A part and the calendars that renew it. It holds no names, so that alike parts share one row."""

    part: Part
    calendars: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class IndexPlan:
    """The distinct parts that are scored, the methods that score them, and the circuit that joins the scores."""

    system: System
    rows: list[ScoredPart]
    solvers: list[tuple[slice, ClosedForm | Scheduled]]  # Each run of rows, and what solves it.
    copies: np.ndarray  # The number of parts that share each row.
    calendars: list[Calendar]
    levels: np.ndarray
    circuit: Circuit

    def measures(
        self, setting: Setting, grid: Times, with_mean: bool
    ) -> tuple[Approximation, Approximation | None, Status]:
        """Returns the curve on a grid that ends with the mission, the mean, and the reasons for an infinite error."""
        end = grid[-1]
        trajectories: dict[int, Integrated] = {}
        for number, (_, solver) in enumerate(self.solvers):
            if isinstance(solver, Scheduled):
                trajectory = solver.trajectory(setting, end)
                assert isinstance(trajectory, Integrated)
                trajectories[number] = trajectory
        status = merged_status(*(trajectory.status for trajectory in trajectories.values()))

        first, every = _dates(self.calendars, setting.numbers)[:, :, None]

        def at(times: Times, visits: Array) -> Array:
            latest = jnp.where(visits > 0, first + (visits - 1) * every, -1.0)
            return self._at(setting, trajectories, times, jnp.broadcast_to(latest, (len(first), len(times))), end)

        def on_grid(times: Times) -> Array:
            # Just after any visit at those times, but nothing happens at the end itself.
            nudged = jnp.minimum(times * (1 + INSTANT_SHARE), end * (1 - INSTANT_SHARE))
            return at(times, jnp.floor((nudged - first) / every) + 1)

        def checked(computed: Array) -> Approximation:
            return Approximation(computed[0], jnp.where(has_failed(status), jnp.inf, computed[1]))

        if trajectories and len(grid) > _TIMES_AT_ONCE:
            batches = jnp.pad(grid, (0, -len(grid) % _TIMES_AT_ONCE), mode="edge").reshape(-1, _TIMES_AT_ONCE)
            curve = checked(lax.map(on_grid, batches).swapaxes(0, 1).reshape(2, -1)[:, : len(grid)])
        else:
            curve = checked(on_grid(grid))
        if not with_mean:
            return curve, None, status
        dates = first + every * np.arange(setting.sizes.renewals + 1)
        inside = dates < end * (1 - INSTANT_SHARE)
        status[TOO_MANY_VISITS] = inside[:, -1].any() | status.get(TOO_MANY_VISITS, False)
        # The swings of a life that hardly varies need as many panels as its mesh has stretches.
        even = 10 if not trajectories else 2 + max(32, setting.sizes.stretches)
        cuts = breakpoints.times(self.system, setting)
        fixed = Panels.from_zero(end, even=even).cut_at(jnp.pad(cuts, (0, -len(cuts) % 8)))
        return curve, checked(_mean(at, dates[:, :-1], inside[:, :-1], fixed.edges)), status

    def _at(
        self, setting: Setting, trajectories: dict[int, Integrated], times: Times, latest: Array, end: Scalar
    ) -> Array:
        """Returns the index and its error. `latest` is the time of each calendar's last visit, or negative."""
        latest = jnp.pad(latest, ((0, 1), (0, 0)), constant_values=-1.0)
        most = max(len(row.calendars) for row in self.rows) or 1
        visited = latest[np.array([(*row.calendars, *[-1] * most)[:most] for row in self.rows])].max(1)
        outcomes = []
        error = jnp.zeros(len(times))
        for number, (rows, solver) in enumerate(self.solvers):
            parts = [row.part for row in self.rows[rows]]
            if solver == "constant":
                outcomes.append(scores.constant_rates(parts, setting, times, visited[rows]))
            elif solver == "unrepaired":
                outcomes.append(scores.unrepaired(parts, setting, times))
            else:
                before_end = jnp.minimum(times, just_before(end))
                probabilities, errors = scores.renewed(parts, trajectories[number], setting, before_end, visited[rows])
                # The index moves by no more than any one score does.
                outcomes = [*outcomes, probabilities]
                error = error + self.copies[rows] @ errors
        return jnp.stack([(self.levels > 0) @ self.circuit(jnp.concatenate(outcomes).reshape(-1, len(times))), error])


def _mean(at: Callable[[Array, Array], Array], dates: Array, inside: Array, fixed: Array) -> Array:
    """Returns the mean index and its error.

    Each stretch between two visits has panels of its own, because scores fall fastest just after a visit.
    """
    end = fixed[-1]
    edges = jnp.concatenate([jnp.where(inside, dates, end).ravel(), fixed])
    owners = jnp.where(inside, np.arange(len(dates))[:, None], -1).ravel()
    order = jnp.argsort(edges)
    # Visits are counted in that order, not by the time: a stretch of no length still adds to the derivative.
    visits = jnp.cumsum(jnp.pad(owners, (0, len(fixed)), constant_values=-1)[order, None] == np.arange(len(dates)), 0)

    @jax.checkpoint
    def stretch(given: tuple[Array, Array, Array]) -> Array:
        start, stop, visits = given
        panels = Panels.from_zero(stop - start, shrinking=4 if len(dates) else 0, even=2)
        (value, error), (quadrature_error, _) = panels.integral(at(start + panels.times, visits[:, None]))
        return jnp.stack([value, error + quadrature_error])

    # Their number is a multiple of 8, so that one batch is compiled.
    return lax.map(stretch, (edges[order[:-1]], edges[order[1:]], visits[:-1]), batch_size=8).sum(0) / end


def _dates(calendars: list[Calendar], numbers: Values, xp: ModuleType = jnp) -> Array:
    """Returns the date of each calendar's first visit, and its interval."""
    every, offset = (numbers[np.array([calendar[field] for calendar in calendars], int)] for field in (0, 1))
    return xp.stack([first_date(offset, every, np.array([calendar.share for calendar in calendars])), every])


@functools.lru_cache(maxsize=32)
def _visits(system: System) -> dict[int, list[Calendar | str]]:
    """Returns, for each part, the calendars that renew it, or the reasons why its visits cannot be scored."""
    by_part: dict[int, list[Calendar | str]] = defaultdict(list)
    for visit in system.visits:
        policy = system.policies[visit.policy]
        for index in visit.parts if policy.when is None or "up" in policy.when else ():
            if policy.duration != INSTANT:
                by_part[index].append("has visits that take time")
            elif policy.restores == ZERO:
                continue
            elif policy.restores != ONE:
                by_part[index].append("has visits that restore a share of a random age")
            elif policy.by_age:
                by_part[index].append("has visits on an age clock")
            elif policy.when is not None and policy.detection != ONE:
                by_part[index].append("has visits that can miss it")
            else:
                by_part[index].append(Calendar(policy.every, policy.offset, visit.stagger))
    return dict(by_part)


def _calendars(system: System, part: int) -> list[Calendar]:
    return [visit for visit in _visits(system).get(part, ()) if isinstance(visit, Calendar)]


def _why_unscored(system: System, index: int) -> str | None:
    reasons = [visit for visit in _visits(system).get(index, []) if isinstance(visit, str)]
    return next(iter(reasons + [feature.phrase for feature in features_of(system, [index]) & ~_SCORED]), None)


def _scored(system: System) -> System:
    """Returns the system with each block twice: as it works, and as it counts. Each delivers all or nothing."""

    def plain(block: Block, shift: int) -> Block:
        kind = "parallel" if block.kind == "sum" else "k_of_n" if block.kind == "standby" else block.kind
        members = tuple(member + shift for member in block.members)
        return block._replace(kind=kind, members=members, weights=(1.0,) * len(members), limit=float("inf"))

    blocks = tuple(plain(block, shift) for shift in (0, len(system.blocks)) for block in system.blocks)
    return replace(system, blocks=blocks, top=system.top + len(system.blocks), free=())


def scored_parts(system: System) -> list[int]:
    return list(blocks_of_parts(system))


@functools.lru_cache(maxsize=16)
def joined(system: System, rows: tuple[int, ...]) -> tuple[np.ndarray, Circuit]:
    """Returns the system's levels, and the circuit from three outcomes a row to them. `rows` has each part's row."""
    holders = zip(rows, blocks_of_parts(system).values(), strict=True)
    shift = len(system.blocks)
    sources = [Source({n: _WORKS, n + shift: _COUNTS}, FIRST_INPUT + 3 * row + np.arange(3)) for row, n in holders]
    return join(_scored(system), sources, 3 * (max(rows) + 1))[:2]


@remembered
def plan_index(system: System) -> IndexPlan:
    """Returns the plan for the index, or raises `Unavailable` if there is no exact index."""
    if cause := obstacle(system, SUPPORTS):
        raise Unavailable(cause)
    holders = blocks_of_parts(system)
    for group in dependence.groups(system):
        if len(group) > 1 and not holders.keys().isdisjoint(group):
            a, b = (system.parts[index].name for index in group[:2])
            raise Unavailable(f"the exact index needs independent parts, and '{a}' and '{b}' depend on each other")
    calendars: dict[Calendar, int] = {}
    row_of: dict[int, ScoredPart] = {}
    by_method = defaultdict[ClosedForm | choice.Batch, dict[ScoredPart, Visited | None]](dict)
    for index in holders:
        if reason := _why_unscored(system, index):
            raise Unavailable(f"the exact index cannot score '{system.parts[index].name}', which {reason}")
        visits = tuple(calendars.setdefault(visit, len(calendars)) for visit in _calendars(system, index))
        row_of[index] = ScoredPart(system.parts[index]._replace(name="", path=""), visits)
        if features_of(system, [index]) in _CONSTANT:
            by_method["constant"][row_of[index]] = None
        elif chosen := choice.choose(system, index):
            by_method[chosen[0]][row_of[index]] = chosen[1]
        else:
            choice.require(system, _UNREPAIRED, [index])
            by_method["unrepaired"][row_of[index]] = None
    rows: dict[ScoredPart, int] = {}
    solvers: list[tuple[slice, ClosedForm | Scheduled]] = []
    for method, alike in by_method.items():
        solver = method if isinstance(method, str) else method([visit for visit in alike.values() if visit])
        if isinstance(solver, Scheduled) and solver.no_mission:
            raise Unavailable(solver.no_mission)
        solvers.append((slice(len(rows), len(rows) + len(alike)), solver))
        rows |= {row: number for number, row in enumerate(alike, len(rows))}
    by_part = tuple(rows[row] for row in row_of.values())
    return IndexPlan(system, list(rows), solvers, np.bincount(by_part), list(calendars), *joined(system, by_part))


def capacity_for_visits(system: System, numbers: np.ndarray) -> int:
    """Returns room for the visits on each calendar. It takes few values, so that it seldom forces a new compile.

    `numbers` are NaN where they are not known.
    """
    calendars = list({calendar for part in _visits(system) for calendar in _calendars(system, part)})
    if not calendars or system.mission is None:
        return 0
    need = 1.1 * numbers[system.mission] / _dates(calendars, numbers, np)[1].min() + 1
    return 256 if np.isnan(need) else next((capacity for capacity in (64, 256, 2048) if need <= capacity), MAX_VISITS)
