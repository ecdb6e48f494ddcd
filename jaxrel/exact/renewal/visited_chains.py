"""Markov chains of dependent parts that are visited on calendars, such as the channels of a safety function.

    p(k + 1) = p(k) V(k) exp(Q (t(k + 1) - t(k))),    where V(k) is what the visits on the date t(k) do

In the long run, p comes back to itself after the calendars' common cycle.
"""

import functools
import itertools
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jaxrel.exact.renewal import regimes
from jaxrel.exact.renewal.regimes import Visited
from jaxrel.exact.renewal.trajectory import Calendars, Integrated, Scheduled, Status, as_fields, discount_factor
from jaxrel.exact.renewal.two_state import TOO_MANY_VISITS
from jaxrel.exact.solvers.base import Setting
from jaxrel.exact.solvers.markov import Chains
from jaxrel.exact.state_space import chains, dependence
from jaxrel.exact.state_space.visits import Findings
from jaxrel.markov import elimination, stretches
from jaxrel.markov.stretches import Squares
from jaxrel.model.rules.features import INSPECTIONS, MARKOVIAN, Feature
from jaxrel.model.system import Ref, System, Visit
from jaxrel.numerics.arrays import Scalar
from jaxrel.numerics.instants import INSTANT_SHARE, common_cycle, slack
from jaxrel.numerics.loops import for_any

MAX_DATES = 4096

OUT_OF_STEP = (
    "one Markov chain is visited on calendars that are not in step, or only after too many visits. "
    "Make each interval a multiple of the shortest, or take the mean over a mission"
)
_SEVERAL_LONG_RUNS = "a visited Markov chain has several long runs, and which it reaches is a matter of chance"
_TOO_STIFF = "a visited Markov chain has a rate that is more than eight million times that of its visits"

_LEAST_ERROR = 1e-8  # Relative.
_PANELS = np.array([0, 1 / 256, 1 / 16, 1 / 4, 1 / 2, 1])  # Shares of a stretch, for discounting.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)
_SHARES = (_PANELS[:-1, None] + np.diff(_PANELS)[:, None] * (_NODES + 1) / 2).ravel()
_SHARE_WEIGHTS = (np.diff(_PANELS)[:, None] * _WEIGHTS / 2).ravel()


@functools.lru_cache(maxsize=32)
def visits_by_group(system: System) -> dict[tuple[int, ...], list[Visit]]:
    """Returns the visits of each group that this solver takes.

    A part on its own is left to a simpler solver, if that can follow its visits.
    """
    reduced, acting, _ = regimes.visits_by_part(system)
    group_of = {part: group for group in dependence.groups(reduced) for part in group} if acting else {}
    by_group: dict[tuple[int, ...], list[Visit]] = {}
    for visit in system.visits:
        if (group := group_of.get(visit.parts[0])) and not acting.keys().isdisjoint(visit.parts):
            own = acting.get(group[0], [])
            if len(group) > 1 or (not own[0].part.wears and (len(own) > 1 or own[0].can_miss)):
                by_group.setdefault(group, []).append(visit)
    return by_group


def _calendar_numbers(visits: Sequence[Visit]) -> list[int]:
    """Returns the number of each visit's calendar. Visits that always fall together share one."""
    numbers: dict[tuple[int, float], int] = {}
    return [numbers.setdefault((visit.policy, visit.stagger), len(numbers)) for visit in visits]


def calendars_of(system: System, visits: Sequence[Visit]) -> tuple[Visited, ...]:
    by_number = dict(zip(_calendar_numbers(visits), visits, strict=True))
    return tuple(regimes.visited(system, visit, visit.parts[0]) for visit in by_number.values())


def tied_intervals(system: System) -> set[Ref]:
    """Returns the intervals that cannot change alone in the long run, because a chain would then have no cycle."""
    by_chain = (
        {system.policies[visit.policy].every for visit in visits} for visits in visits_by_group(system).values()
    )
    return {ref for intervals in by_chain if len(intervals) > 1 for ref in intervals}


class VisitedChain(NamedTuple):
    chain: chains.Chain
    findings: list[Findings]
    calendar_of: list[int]  # For each of the findings.
    calendars: tuple[Visited, ...]

    @staticmethod
    def of(system: System, visits: Sequence[Visit], chain: chains.Chain, findings: list[Findings]) -> "VisitedChain":
        return VisitedChain(chain, findings, _calendar_numbers(visits), calendars_of(system, visits))

    @property
    def shape(self) -> Hashable:
        """Returns a key that is equal for chains that differ only in their numbers."""
        return self.chain.shape, np.array(self.findings).tobytes(), tuple(self.calendar_of)

    @property
    def identity(self) -> Hashable:
        return tuple(self.chain.dynamics.symbols), self.calendars, self.repair_costs

    @property
    def repair_costs(self) -> tuple[int, ...]:
        return tuple(part.repair_cost for part in self.chain.dynamics.parts)


class _Dates(NamedTuple):
    """The stretches between visits. The first begins at 0, and the others at visits. Any past the end are unused."""

    starts: Float[Array, " stretches"]
    lengths: Float[Array, " stretches"]
    calendar: Int[Array, " stretches"]
    has_visit: Bool[Array, " stretches"]
    overflow: Array


def _dates(first: Array, stride: Array, end: Scalar, capacity: int) -> _Dates:
    dates = (first[:, None] + stride[:, None] * np.arange(capacity + 1)).ravel()
    calendar = np.repeat(np.arange(len(first)), capacity + 1)
    # Visits on one date go in the order of their calendars, whatever the rounding.
    order = jnp.argsort(lax.stop_gradient(dates + end * INSTANT_SHARE / 100 * calendar))[: capacity + 1]
    is_used = dates[order] < end * (1 - INSTANT_SHARE)
    edges = jnp.concatenate([jnp.zeros(1), jnp.where(is_used, dates[order], end)[:-1], end[None]])
    has_visit = jnp.pad(is_used[:-1], (1, 0))
    return _Dates(edges[:-1], jnp.diff(edges), jnp.pad(order[:-1] // (capacity + 1), (1, 0)), has_visit, is_used[-1])


def _follow(squares: Squares, visits: Array, dates: _Dates, rows: Array) -> tuple[Array, tuple[Array, Array]]:
    """Returns the distributions `rows` at the end, and the first of them just before and just after each visit."""

    def onward(rows: Array, calendar: Array, has_visit: Array, hours: Array) -> tuple[Array, Array]:
        after = jnp.where(has_visit, rows @ visits[calendar], rows)
        return squares.advance(after, hours), after[0]

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def stretch(rows: Array, given: tuple[Array, Array, Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        later, after = lax.cond(for_any(given[0]), onward, lambda rows, *_: (rows, rows[0]), rows, *given[1:])
        return later, (rows[0], after)

    return lax.scan(stretch, rows, (dates.has_visit.at[0].set(True), dates.calendar, dates.has_visit, dates.lengths))


@dataclass(kw_only=True)
class _Stretches(Integrated):
    """A trajectory over the stretches between visits. With a `cycle`, they repeat for ever from `origin` on."""

    dates: _Dates
    step: Float[Array, " rows"]
    tables: Float[Array, "rows tables nodes stretches 3 fields"]
    visit_costs: Float[Array, "rows stretches parts kinds"]
    origin: Float[Array, " rows"]
    cycle: Float[Array, " rows"] | None

    def __post_init__(self) -> None:
        row = self.rows[:, None, None]
        lengths = self.dates.lengths[:, None]
        stretch = np.arange(lengths.shape[-1])
        coarse = np.arange(2)[:, None]
        gains = stretches.accrued(self.tables, row, self.step[row], stretch, lengths, coarse)
        self._before = jnp.pad(jnp.cumsum(gains, 2), ((0, 0), (0, 0), (1, 0), (0, 0)))
        starts = jnp.where(self.dates.has_visit | (stretch == 0), lax.stop_gradient(self.dates.starts), jnp.inf)
        self._starts = lax.cummax(starts, 1)

    def until(self, times: Array, coarse: Array, rows: np.ndarray) -> Array:
        row = rows[:, None]
        turns = jnp.zeros(times.shape)
        rounding = slack(times)
        if self.cycle is not None:
            rounding += slack(self.cycle[row] + self.origin[row])
            turns = jnp.floor(lax.stop_gradient((times + rounding - self.origin[row]) / self.cycle[row]))
            times = times - self.origin[row] - turns * self.cycle[row]
        passed = jax.vmap(functools.partial(jnp.searchsorted, side="right"))
        stretch = jnp.maximum(passed(self._starts[rows], lax.stop_gradient(times + rounding)) - 1, 0)
        hours = times - self.dates.starts[row, stretch]
        within = stretches.accrued(self.tables, row, self.step[row], stretch, hours, coarse)
        return within + self._before[row, coarse, stretch] + turns[..., None] * self._before[row, coarse, -1]

    def accrued(self, end: Scalar | None, discount: Array | float) -> Array:
        total = self._before[:, :, -1]
        if self.cycle is not None or end is None:
            assert self.cycle is not None
            return total / self.cycle[:, None, None]
        if isinstance(discount, float) and not discount:
            return total
        # Integrate by parts, since what has accrued is far smoother than its rate.
        starts = self.dates.starts[..., None]
        lengths = self.dates.lengths[..., None]
        times = (starts + lengths * _SHARES).reshape(len(total), -1)
        weights = (lengths * _SHARE_WEIGHTS).reshape(times.shape) * discount * jnp.exp(-discount * times)
        so_far = self.until(times, jnp.zeros(times.shape[1], int), self.rows)
        return total * jnp.exp(-discount * end) + (weights[..., None] * so_far).sum(1)[:, None]

    def costs_by_part(self, end: Scalar | None, discount: Array | float) -> Array:
        if self.cycle is not None:
            spent = self.visit_costs.sum(1) / self.cycle[:, None, None]
        else:
            assert end is not None
            spent = (discount_factor(self.dates.starts, end, discount)[..., None, None] * self.visit_costs).sum(1)
        return jnp.stack([spent] * 2, 2)


class VisitedChains(Scheduled):
    """Solves visited chains of one shape. Repairs must be exponential, or take no time at a visit."""

    supports = MARKOVIAN | INSPECTIONS | Feature.HIDDEN_FAILURE | Feature.NON_EXPONENTIAL_REPAIR

    def __init__(self, alike: Sequence[VisitedChain], outcome: np.ndarray, levels: np.ndarray) -> None:
        self._alike = alike
        self._constant = Chains([each.chain for each in alike], outcome, levels)
        self.description = f"a Markov chain of {alike[0].chain.size:,} states between visits"
        self.no_frequency = self._constant.no_frequency
        self.visits = list(itertools.chain.from_iterable(each.calendars for each in alike))
        self.clocks = [frozenset(visit.policy.every for visit in each.calendars) for each in alike]

    def cycle(self, setting: Setting) -> _Stretches:
        return self._stretches(setting, None)

    def trajectory(self, setting: Setting, end: Scalar) -> _Stretches:
        return self._stretches(setting, jnp.asarray(end))

    def _visits(self, numbers: Array, repair_costs: Array) -> tuple[Array, Array]:
        """Returns each calendar's transition matrix, and what its visits cost in each state, by part and kind.

        `numbers` has each calendar's detection and prices.
        """
        chain, findings, calendar_of, calendars = self._alike[0]
        parts = np.arange(len(repair_costs))
        matrices = [jnp.eye(chain.size)] * len(calendars)
        costs = [jnp.zeros((chain.size, len(parts), 3))] * len(calendars)
        for found, number in reversed(list(zip(findings, calendar_of, strict=True))):
            detection, action, inspection, setup = numbers[number]
            seen = jnp.where(found.can_miss, detection, 1.0)
            acts = found.acts * (1.0 if calendars[number].policy.when is None else detection)
            prices = found.finds * detection * repair_costs[found.part], acts * action, found.inspects * inspection
            own = jnp.stack(prices, 1).at[:, 1].add(found.inspects * setup)
            for later in (matrices, costs):
                chance = seen.reshape(-1, *[1] * (later[number].ndim - 1))
                later[number] = chance * later[number][found.targets] + (1 - chance) * later[number]
            costs[number] += (found.part[:, None] == parts)[..., None] * own[:, None]
        return jnp.stack(matrices), jnp.stack(costs)

    def _stretches(self, setting: Setting, end: Scalar | None) -> _Stretches:
        chain = self._alike[0].chain
        numbers = jnp.asarray(setting.numbers)
        rows = len(self._alike)
        symbols = chains.batch_values([each.chain for each in self._alike], numbers, setting.stress)
        rates = jax.vmap(chain.matrix)(symbols)[0]
        start = jax.vmap(chain.first)(symbols)
        refs = np.array([(visit.policy.detection, *visit.policy.prices) for visit in self.visits], int)
        repair_costs = numbers[np.array([each.repair_costs for each in self._alike], int)]
        visits, costs = jax.vmap(self._visits)(numbers[refs.reshape(rows, -1, 4)], repair_costs)
        first, stride = (each.reshape(rows, -1) for each in regimes.dates(self.visits, numbers)[:2])
        cycle, is_in_step = jax.vmap(common_cycle)(stride)
        calendars = Calendars(first, stride, jnp.round(lax.stop_gradient(cycle[:, None] / stride)))
        status = Status()
        if end is None:
            later = first - first[:, :1]
            phases = later - stride * jnp.floor(lax.stop_gradient(later / stride) + INSTANT_SHARE)
            dates = jax.vmap(_dates, (0, 0, 0, None))(phases, stride, cycle, setting.sizes.dates_in_cycle)
            status[OUT_OF_STEP] = (~is_in_step | dates.overflow).any()
        else:
            dates = jax.vmap(_dates, (0, 0, None, None))(first, stride, end, setting.sizes.dates_in_mission)
            status[TOO_MANY_VISITS] = dates.overflow.any()
        squares = jax.vmap(Squares.of)(rates, dates.lengths.max(1))
        status[_TOO_STIFF] = jax.vmap(lambda each: each.is_too_stiff)(squares).any()
        if end is None:
            turn = jax.vmap(_follow, (0, 0, 0, None))(squares, visits, dates, jnp.eye(chain.size))[0]
            turn = jnp.where(np.eye(chain.size, dtype=bool), 0.0, turn)
            status[_SEVERAL_LONG_RUNS] = (jax.vmap(elimination.closed_classes)(turn) > 1).any()
            start = jax.vmap(elimination.long_run)(turn, start)
        before, after = jax.vmap(_follow)(squares, visits, dates, start[:, None])[1]
        rewards, read = as_fields(self._constant.by_state(setting))
        is_made = dates.has_visit[..., None] & (dates.calendar[..., None] == np.arange(visits.shape[1]))
        return _Stretches(
            read=read,
            start=(rewards @ start[..., None])[..., 0],
            calendars=calendars,
            relative_error=_LEAST_ERROR,
            status=status,
            dates=dates,
            step=squares.step,
            tables=jax.vmap(Squares.tabulate)(squares, after, rewards.swapaxes(1, 2)),
            visit_costs=jnp.einsum("mkc,mks,mcspf->mkpf", is_made * 1.0, before, costs),
            origin=first[:, 0],
            cycle=cycle if end is None else None,
        )
