"""Solvers for two-state parts with any distributions of life and repair.

    Long run on an age clock T:    up = ∫_0^T S / (∫_0^T S + F(T) × repair + S(T) × visit)    (renewal reward)
    Minimal repair:                expected failures = H(age at the end) - H(age at the start)
    Otherwise:                     the renewal equations of `equations`

Their fields are: up, down after a failure, failures, down for a visit if that takes time, and visits if priced.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel.exact.renewal import curves, equations, regimes
from jaxrel.exact.renewal.curves import Curve
from jaxrel.exact.renewal.equations import PartTimes, Shape, Solved
from jaxrel.exact.renewal.mesh import NARROWEST, NO_PAUSE, Mesh
from jaxrel.exact.renewal.regimes import Dates, Kind, Visited
from jaxrel.exact.renewal.resolution import Cycle
from jaxrel.exact.renewal.trajectory import Calendar, Flat, Scheduled, Status, Table, Trajectory
from jaxrel.exact.solvers.base import Occupancy, Setting, Sizes, two_states
from jaxrel.model.distributions import Distribution, Fixed
from jaxrel.model.rules.features import INERT_ALONE, LIVES, RATES, REPAIRS, VISITS, Feature
from jaxrel.model.system import INSTANT, ZERO, Term
from jaxrel.numerics.arrays import Scalar, Times
from jaxrel.numerics.indexing import take
from jaxrel.numerics.instants import INSTANT_SHARE

# The share of repairs or lives that may outlast the periods through which they are followed.
_NEGLIGIBLE = 1e-6
SHORTEST_OPENING = 1e-6  # Hours. Cells need some width even if the first visit falls at 0.
_ROWS_AT_ONCE = 64
_LEAST_ERROR = 1e-5  # Relative. Two meshes can agree more closely than this by chance.

TOO_MANY_VISITS = "the mission holds more visits than there is room for"
OVERLAP = "a visit can last until the next one"


def _read(fields: Array) -> Occupancy:
    return two_states(fields[:, 0], fields[:, 1], fields[:, 2])


def _read_with_visits(fields: Array) -> Occupancy:
    return two_states(fields[:, 0], fields[:, 1] + fields[:, 3], fields[:, 2])


def _read_forced(fields: Array) -> Occupancy:
    return two_states(fields[:, 0] + fields[:, 3], fields[:, 1], fields[:, 2])


def _fields(up: Array, forced: Array, failures: Array, *others: Array | None) -> Array:
    return jnp.stack([up, forced, failures, *(field for field in others if field is not None)], -1)


def _means(terms: Sequence[Term], numbers: Array) -> Array:
    return curves.by_family(terms, numbers, lambda _, distribution: (distribution.mean(),))[0]


class Maintained(Scheduled):
    """The base of the solvers for parts that may be visited: their dates, their mesh and their status."""

    def __init__(self, visits: Sequence[Visited], on_calendar: bool) -> None:
        self.visits = visits
        self.pauses = [visit.duration != INSTANT for visit in visits]
        self.break_rows: list[np.ndarray] = []  # For each of its calendar's `breaks`, the rows that have it.
        self.clocks = [visit.clock for visit in visits] if on_calendar else ()
        self._is_fixed = np.array([visit.duration.name == "fixed" for visit in visits])
        self._read = _read_with_visits if any(self.pauses) else _read
        self._read_forced = _read_forced if any(self.pauses) else None

    def _mesh(self, refinement: int = 1) -> Mesh:
        return Mesh(8 if self._is_fixed.all() else 32, 48 * refinement) if self.visits[0].has_visits else Mesh(8, 120)

    def _if_paused(self, hours: Array) -> Array | None:
        return hours if any(self.pauses) else None

    def _speeds(self, setting: Setting) -> Array:
        return take(setting.stress, [visit.part.stress for visit in self.visits])

    def _calendar(self, setting: Setting) -> tuple[Dates, Calendar]:
        def length(_: np.ndarray, distribution: Distribution) -> tuple[Array]:
            is_fixed = isinstance(distribution, Fixed)
            long = jnp.asarray(10.0)
            return (distribution.mean() if is_fixed else lax.stop_gradient(distribution).time_at(long),)

        dates = regimes.dates(self.visits, setting.numbers)
        (pause,) = curves.by_family([visit.duration for visit in self.visits], setting.numbers, length)
        pause = jnp.minimum(pause, dates.period * np.where(self._is_fixed, 1 - 1e-6, 0.5))
        return dates, Calendar(dates.first, dates.period, jnp.where(pause > 0, pause, dates.period * NO_PAUSE))

    def _opening(self, dates: Dates, end: Scalar) -> Array:
        if not self.visits[0].has_visits:
            return jnp.full(len(self.visits), end)
        return jnp.maximum(dates.first, SHORTEST_OPENING)

    def _status(self, setting: Setting, dates: Dates, end: Scalar | None) -> Status:
        if not self.visits[0].has_visits:
            return {}
        status = {OVERLAP: (dates.outage >= dates.period).any()}
        if end is not None:
            last = dates.first + setting.sizes.visits * dates.period
            status[TOO_MANY_VISITS] = (last < end * (1 + INSTANT_SHARE)).any()
        return status

    def _fields_when_new(self, fields: int) -> Array:
        return jnp.zeros((len(self.visits), fields)).at[:, 0].set(1.0)


def cell_widths(mesh: Mesh, calendar: Calendar, opening: Array | None, periods: int) -> Array:
    """Returns the width of each cell, as (rows, stretches, cells)."""
    edges = [] if opening is None else [mesh.edges(opening * NO_PAUSE, opening)[:, None]]
    edges.append(jnp.repeat(calendar.edges(mesh)[:, None], periods, 1))
    return jnp.diff(jnp.concatenate(edges, 1))


class Renewing(Maintained):
    """Solves parts that a repair makes as new."""

    supports = LIVES | RATES | REPAIRS | VISITS | INERT_ALONE

    def __init__(self, kind: Kind, visits: Sequence[Visited]) -> None:
        self.kind = kind
        self._hidden = visits[0].part.hidden
        self._repairable = visits[0].part.is_repairable
        super().__init__(visits, kind in ("renewing", "ageing") and self._repairable)
        self.description = "its renewal equations"
        self._repaired_in_step = np.array([visit.is_repaired_in_step for visit in visits])
        self._released_in_step = np.array([visit.is_released_in_step for visit in visits])
        self.break_rows = [np.flatnonzero(has) for has in (self._repaired_in_step, self._released_in_step) if has.any()]
        if any(visit.life.name == "fixed" for visit in visits):
            self.no_mission = "a repaired part fails at a fixed time"
        elif kind == "by_age" and (self._hidden or not self._is_fixed.all()):
            self.no_mission = "a part on an age clock has hidden failures, or visits of random duration"
        if self._repairable and any(map(self._is_clockwork, visits)):
            self.no_long_run = "a part's cycle may always take the same time, so that it never forgets its start"

    def _cycles(self, setting: Setting) -> Cycle:
        return Cycle.of(self.visits, *lax.stop_gradient((setting.numbers, self._speeds(setting))), jnp)

    def _calendar(self, setting: Setting) -> tuple[Dates, Calendar]:
        dates, calendar = super()._calendar(setting)
        times = []
        if self._repaired_in_step.any():
            shortest = self._wait(setting.numbers).start
            usual = self._cycles(setting).shortest_usual_wait
            times.append(jnp.where(usual > shortest * (1 + NARROWEST), usual, shortest))
        if self._released_in_step.any():
            times.append(curves.waits([visit.duration for visit in self.visits], setting.numbers).start)
        shares = (time / dates.period % 1 for time in times)
        shares = (jnp.where((share > NARROWEST) & (share < 1 - NARROWEST), share, NO_PAUSE / 2) for share in shares)
        return dates, calendar._replace(breaks=tuple(share * dates.period for share in shares))

    def _is_clockwork(self, visit: Visited) -> bool:
        """Tells whether the part's cycle may always take the same time, so that it has no long run."""
        if self.clocks:
            # A life between two bounds may always be found by the same one of the visits that follow.
            return self.kind == "ageing" and self._hidden and visit.life.name in ("uniform", "triangular")
        times = [*visit.downtime, visit.duration, *([] if self._hidden else [visit.life])]
        return all(term.name == "fixed" for term in times)

    def _long_run_unrepaired(self, setting: Setting) -> Trajectory:
        """Returns the long run of parts that are never repaired, and so are down in the end."""
        hours = self._speeds(setting) * regimes.dates(self.visits, setting.numbers).period
        hours = hours if self.kind != "ageing" else hours * 1e6
        probability = -jnp.expm1(-curves.cumulative_hazards(self._lives, setting.numbers, hours))
        status = {"a part that is never repaired cannot fail between its visits": (probability == 0).any()}
        return Flat(read=_read, start=jnp.roll(self._fields_when_new(3), 1, 1), status=status)

    @property
    def _lives(self) -> list[Term]:
        return [visit.life for visit in self.visits]

    def _renewal_reward(self, setting: Setting) -> Trajectory:
        """Returns the long run of parts with no calendar: what one cycle holds, divided by its mean length."""
        numbers = setting.numbers
        speed = self._speeds(setting)
        repair = _means([visit.part.repair for visit in self.visits], numbers)
        repair += _means([visit.part.repair_delay or INSTANT for visit in self.visits], numbers)
        if self.kind == "alone":
            failing = speed / _means(self._lives, numbers)
            hours = jnp.stack([jnp.ones_like(failing), failing * repair, failing], 1)
            return Flat(read=_read, start=hours / (1 + failing * repair)[:, None])
        every = take(numbers, [v.policy.every for v in self.visits])
        duration = [v.duration for v in self.visits]

        def one_life(indices: np.ndarray, distribution: Distribution) -> tuple[Array, ...]:
            age = jnp.maximum(speed * every, 1e-100)[indices]
            # The hours that a hidden failure waits are summed directly, as they may be a tiny share.
            nodes, weights = np.polynomial.legendre.leggauss(64)
            nodes = (nodes[:, None] + 1) / 2
            undetected = jnp.asarray(weights * 2 * nodes[:, 0] ** 3) @ distribution.cdf(age * nodes**4)
            working = distribution.restricted_mean(age) / age
            return working, distribution.cdf(age), distribution.survival(age), undetected

        up, failed, lasted, undetected = curves.by_family(self._lives, numbers, one_life)
        forced = failed * repair + self._hidden * every * undetected
        planned = lasted * _means(duration, numbers)
        length = every * up + forced + planned
        part_costs = lasted[:, None] * regimes.prices(self.visits, numbers, 0)
        part_costs += self._hidden * failed[:, None] * regimes.prices(self.visits, numbers, 1)
        in_step = ((failed == 0) & self._is_fixed & np.array(self.pauses)).any()
        return Flat(
            read=self._read,
            read_forced=self._read_forced,
            start=_fields(every * up, forced, failed, self._if_paused(planned), jnp.ones_like(up)) / length[:, None],
            prices=part_costs,
            relative_error=self._hidden * (jnp.abs(1 - up - undetected) / (undetected + 1e-6)).max(),
            status={"a part on an age clock cannot fail, so it never forgets its start": in_step},
        )

    def cycle(self, setting: Setting) -> Trajectory:
        if not self._repairable:
            return self._long_run_unrepaired(setting)
        if not self.clocks:
            return self._renewal_reward(setting)
        # Parts that differ only by their stagger go through the same period, each at its own dates.
        distinct: dict[Visited, int] = {}
        rows = np.array([distinct.setdefault(visit._replace(share=0.0), len(distinct)) for visit in self.visits])
        table = Renewing(self.kind, list(distinct))._table(setting, None)
        assert table.visit_costs is not None
        by_row = {"start": table.start[rows], "masses": table.masses[rows], "visit_costs": table.visit_costs[rows]}
        return replace(table, calendar=self._calendar(setting)[1], **by_row)  # type: ignore[arg-type]

    def trajectory(self, setting: Setting, end: Scalar) -> Trajectory:
        return self._table(setting, end)

    def _stretches(self, cycles: Cycle, sizes: Sizes, end: Scalar) -> tuple[Dates, Calendar]:
        """Returns equal stretches for parts with no visits, as many as each needs. They may run on past the end."""
        needed = jnp.nan_to_num(cycles.stretches(lax.stop_gradient(end), jnp))
        length = end / jnp.clip(needed, 1, max(sizes.stretches - 0.5, 1))
        length = jnp.where(needed > 1, lax.stop_gradient(length), length) if sizes.stretches > 1 else length
        return Dates(length, length, 0 * length), Calendar(length, length, length * NO_PAUSE)

    def _shape(self, setting: Setting, periods: int | None) -> Shape:
        sizes = setting.sizes
        if self.kind == "alone":
            lives, waits = sizes.life_stretches, sizes.wait_stretches
        else:
            lives = {"ageing": sizes.lives, "by_age": 1}.get(self.kind, 0)
            waits = sizes.waits if self._repairable else sizes.visits
        if periods is not None:
            lives, waits = min(lives, periods), min(waits, periods)
        mesh = self._mesh(sizes.refinement)
        mesh = replace(mesh, running=mesh.running * sizes.fineness, breaks=len(self.break_rows))
        return Shape(self.kind, self._hidden, mesh, lives, waits)

    def _wait(self, numbers: Array) -> Curve:
        """Returns the survival function of the time from a known failure until the part is back."""
        if not self._repairable:
            return curves.fixed(jnp.full(len(self.visits), curves.ENDLESS_HOURS))
        repair = curves.waits([visit.part.repair for visit in self.visits], numbers)
        delay = curves.waits([visit.part.repair_delay or INSTANT for visit in self.visits], numbers)
        if repair.pieces is None or delay.pieces is None:
            return (repair if delay.pieces is None else delay)._replace(start=repair.start + delay.start)
        return jax.vmap(curves.in_turn)(repair, delay)

    def _table(self, setting: Setting, end: Scalar | None) -> Table:
        """Solves the renewal equations from a new start up to `end`, or for None, in the long run."""
        numbers = setting.numbers
        sizes = setting.sizes
        speed = self._speeds(setting)
        alone = self.kind == "alone"
        cycles = self._cycles(setting)
        dates, calendar = self._stretches(cycles, sizes, end) if alone and end is not None else self._calendar(setting)
        periods = None if end is None else sizes.stretches - 1 if alone else sizes.visits
        shape = self._shape(setting, periods)
        opening = None if end is None else self._opening(dates, dates.first)
        span = (shape.lives + 1) * dates.period + (0.0 if opening is None or alone else opening)
        is_fine = (sizes.stretches if alone else sizes.refinement) > 2 or sizes.fineness > 1
        pieces = curves.PIECES * (4 if is_fine else 1)
        life = first_life = curves.lives(self._lives, numbers, speed, jnp.zeros_like(speed), span, pieces)
        visit_duration = curves.waits([visit.duration for visit in self.visits], numbers)
        wait = self._wait(numbers)
        row = PartTimes(
            life,
            wait,
            visit_duration,
            dates.period,
            calendar.pause,
            dates.outage,
            jnp.asarray(self._is_fixed),
            calendar.breaks,
        )
        if periods is None:
            solved = _solve_each(functools.partial(equations.periodic, shape), row)
            solved = before = jax.tree.map(lambda field: field[:, :, None], solved)
        else:
            ages = [visit.part.age for visit in self.visits]
            if any(age != ZERO for age in ages):
                first_life = curves.lives(self._lives, numbers, speed, take(numbers, ages), span, pieces)
            if alone:
                solved = _solve_each(
                    functools.partial(equations.unvisited, shape, stretches=periods + 1), row, first_life
                )
            else:
                solved = _solve_each(
                    functools.partial(equations.from_new, shape, periods=periods), row, first_life, opening
                )
            before = jax.tree.map(lambda field: field[:, :, :-1], solved)
        widths = cell_widths(shape.mesh, calendar, opening, 1 if periods is None else periods)[:, None]
        up = widths - solved.forced - solved.planned
        visits = solved.visits if self.kind == "by_age" else None
        masses = _fields(up, solved.forced, solved.failures, self._if_paused(solved.planned), visits)
        working, failed = (regimes.prices(self.visits, numbers, state)[:, None, None] for state in (0, 1))
        detected = self._hidden * before.failures.sum(-1)
        lost, status = self._cut_off(shape, row, first_life, periods, end)
        if self._repaired_in_step.any():
            lost += self._repaired_in_step * cycles.unresolved_returns(shape.mesh, lax.stop_gradient(dates.period))
        return Table(
            read=self._read,
            read_forced=self._read_forced,
            start=self._fields_when_new(masses.shape[-1]),
            prices=working[:, 0, 0] if self.kind == "by_age" else None,
            calendar=None if periods == 0 else calendar,
            relative_error=_LEAST_ERROR
            + jnp.max(lost + sum(c.relative_error for c in (life, first_life, wait, visit_duration))),
            margin=cycles.margin,
            unresolved=functools.partial(self._unresolved, cycles, shape.mesh, calendar, opening),
            status=self._status(setting, dates, end) | status,
            mesh=shape.mesh,
            masses=masses,
            opening=opening,
            visit_costs=None if alone else before.alive[..., None] * working + detected[..., None] * failed,
        )

    def _unresolved(self, cycles: Cycle, mesh: Mesh, calendar: Calendar, opening: Array | None, times: Times) -> Array:
        """Returns the relative error at `times` that comes from a life too narrow for the mesh."""
        first, period = (lax.stop_gradient(dates)[:, None] for dates in calendar[:2])
        early = False if opening is None else times < first
        length = jnp.where(early, first, period)
        phase = jnp.where(early, times, (times - first) % period)
        if self.kind in ("renewing", "by_age"):
            since = phase
        elif opening is None:
            return 0 * times  # The swings of a life that no visit renews have died away.
        else:
            since = times + 0 * phase
            phase = jnp.where(early, phase, length)
        return cycles.unresolved(since, mesh.widest(phase, length)).sum(0)

    def _cut_off(
        self, shape: Shape, row: PartTimes, first_life: Curve, periods: int | None, end: Scalar | None
    ) -> tuple[Array | float, Status]:
        """Returns the error from times that outlast the periods through which they are followed, and the status."""

        def at(curve: Curve, times: Times) -> Array:
            return jax.vmap(Curve.__call__)(lax.stop_gradient(curve), lax.stop_gradient(times))[0]

        def counted(stretches: int) -> Array | float:
            """Returns 0 for the parts whose `stretches` reach the mission's end, so that nothing is cut off."""
            return 1.0 if self.kind != "alone" or end is None else stretches * row.period < end

        lost = {} if self.kind == "alone" else {OVERLAP: (at(row.visit_duration, row.period), 1)}
        if shape.waits != periods:
            reason = "a repair can last for more intervals than there is room for"
            lost[reason] = at(row.wait, shape.waits * row.period) * counted(shape.waits + 1), shape.waits
        if self.kind in ("ageing", "alone") and shape.lives != periods:
            reason = "a life can last through more intervals than there is room for"
            hours = shape.lives * (row.period - row.outage)
            surviving = 1 - jnp.minimum(at(row.life, hours), at(first_life, hours))
            lost[reason] = surviving * counted(shape.lives + 1), shape.lives
        error = sum(jnp.abs(probability) * (periods or count) for probability, count in lost.values())
        return error, {reason: (probability > _NEGLIGIBLE).any() for reason, (probability, _) in lost.items()}


def _solve_each(solve: Callable[..., Solved], row: PartTimes, *more: Curve | Array | None) -> Solved:
    if len(row.period) <= _ROWS_AT_ONCE:
        return jax.vmap(solve)(row, *more)
    return lax.map(jax.checkpoint(lambda each: solve(*each)), (row, *more), batch_size=_ROWS_AT_ONCE)


class Minimal(Maintained):
    """Solves parts whose repairs take no time and leave their age. Failures follow the hazard at that age."""

    supports = LIVES | RATES | VISITS | INERT_ALONE | Feature.NON_EXPONENTIAL_REPAIR | Feature.REPAIR_DELAY
    description = "its cumulative hazard"

    def __init__(self, visits: Sequence[Visited]) -> None:
        super().__init__(visits, visits[0].has_visits)
        if any(visit.restores == ZERO and visit.life.name != "exponential" for visit in visits):
            self.no_long_run = "a part with minimal repairs is never made younger, so it ages for ever"

    def cycle(self, setting: Setting) -> Trajectory:
        return self._table(setting, None)

    def trajectory(self, setting: Setting, end: Scalar) -> Trajectory:
        return self._table(setting, end)

    def _table(self, setting: Setting, end: Scalar | None) -> Table:
        numbers = setting.numbers
        dates, calendar = self._calendar(setting)
        speed = self._speeds(setting)
        kept = 1 - take(numbers, [v.restores for v in self.visits])
        gain = speed * (dates.period - dates.outage)
        periods = 1 if end is None else setting.sizes.visits * self.visits[0].has_visits
        opening = None if end is None else self._opening(dates, end)
        mesh = self._mesh()
        widths = cell_widths(mesh, calendar, opening, periods)
        paused = np.array(self.pauses)[:, None, None] & (np.arange(mesh.size) < mesh.paused)
        if opening is None:
            ages = (gain * kept / jnp.where(kept < 1, 1 - kept, 1.0))[None]
        else:
            first = take(numbers, [visit.part.age for visit in self.visits])
            later = lax.scan(lambda age, _: (age * kept + gain, age * kept), first + speed * opening, length=periods)[1]
            ages = jnp.concatenate([first[None], later])
            paused = paused & (np.arange(periods + 1) > 0)[:, None]
        running = jnp.where(paused, 0.0, widths)
        ages = ages + speed * jnp.pad(jnp.cumsum(running, -1), ((0, 0), (0, 0), (1, 0))).T
        lives = [visit.life for visit in self.visits]
        hazard = curves.cumulative_hazards(lives, numbers, ages)
        masses = _fields(running, 0 * running, jnp.diff(hazard.T), self._if_paused(widths - running))
        price = regimes.prices(self.visits, numbers, 0)[:, None, None]
        return Table(
            read=self._read,
            read_forced=self._read_forced,
            start=self._fields_when_new(masses.shape[-1]),
            calendar=calendar if self.visits[0].has_visits else None,
            status=self._status(setting, dates, end),
            mesh=mesh,
            masses=jnp.stack([masses] * 2, 1),
            opening=opening,
            visit_costs=jnp.broadcast_to(price, (len(price), 2, periods, price.shape[-1])),
        )
