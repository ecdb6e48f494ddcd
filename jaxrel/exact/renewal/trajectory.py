"""What a solver's modules do over time, in a form that can be averaged over any stretch.

    mean over (a, b) = (X(b) - X(a)) / (b - a),    where X is a field's integral from 0

Fields are the rows of an `Occupancy`, or what stands for them. An axis of length 2 holds the fine resolution and the
coarse one.
"""

import abc
import functools
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxrel.errors import Unavailable
from jaxrel.exact.renewal.mesh import NO_PAUSE, Mesh
from jaxrel.exact.solvers.base import Occupancy, Setting, Solver
from jaxrel.markov import elimination
from jaxrel.model.distributions import relative_expm1
from jaxrel.numerics.arrays import Flag, Scalar
from jaxrel.numerics.instants import INSTANT_SHARE, slack

# What a visit can cost, in the order of the last axis of `Trajectory.part_costs`.
PART_COSTS = ("repairs", "maintenance", "inspections")

_NODES, _WEIGHTS = (values / 2 for values in np.polynomial.legendre.leggauss(3))
_NODES = _NODES + 0.5
_SHARES = np.linspace(0, 1, 128) ** 3


Status = dict[str, Flag]  # Reasons why a solution may not hold, and whether each applies.


class Calendar(NamedTuple):
    """The dates at which each row's trajectory breaks: `first` and every `period` on, and `pause` after each."""

    first: Array
    period: Array
    pause: Array
    breaks: tuple[Array, ...] = ()  # Further times after each date, as `Mesh` has them.

    def edges(self, mesh: Mesh) -> Float[Array, "rows edges"]:
        return mesh.edges(self.pause, self.period, self.breaks)


class Calendars(NamedTuple):
    """The calendars of rows that have several, as (rows, calendars). Each makes `turns` visits in its row's cycle."""

    first: Array
    period: Array
    turns: Array


@dataclass(kw_only=True)
class Trajectory(abc.ABC):
    """The course of a solver's modules over time, with a row for each module."""

    read: Callable[[Array], Occupancy]  # Turns fields, as (rows, fields, times), into an occupancy.
    # Does the same, but counts a part that is down for a visit as in the state in which the visit found it.
    read_forced: Callable[[Array], Occupancy] | None = None
    start: Float[Array, "rows fields"]  # At time 0, before any visit.
    prices: Float[Array, "rows kinds"] | None = None  # The cost of each unit of the last field.
    calendar: Calendar | None = None
    calendars: Calendars | None = None
    relative_error: Array | float = 0.0  # A relative error that the two resolutions share.
    # A factor on the difference of the resolutions, for errors that fall slower than the square of a cell.
    margin: Array | float = 1.0
    unresolved: Callable[[Array], Array] | None = None  # A further relative error, which depends on the time.
    status: Status = field(default_factory=dict)

    @abc.abstractmethod
    def accrued(self, end: Scalar | None, discount: Array | float) -> Array:
        """Returns discounted integrals up to `end`, or for None long-run means, as (rows, 2, fields)."""

    @property
    def rows(self) -> np.ndarray:
        return np.arange(len(self.start))

    @abc.abstractmethod
    def between(self, starts: Array, ends: Array, coarse: Array) -> Occupancy:
        """Returns the mean occupancy over stretches, whose bounds broadcast to (rows, stretches)."""

    @abc.abstractmethod
    def at(self, times: Array, coarse: Array, rows: np.ndarray | None = None) -> Occupancy:
        """Returns the occupancy just after anything that happens at `times`."""

    def relative_error_at(self, times: Array) -> Array | float:
        return self.relative_error + (0.0 if self.unresolved is None else self.unresolved(lax.stop_gradient(times)))

    def relative_error_of_mean(self, end: Scalar | None) -> Array | float:
        """Returns the shared relative error of a mean up to `end`, or for None, of a long-run mean."""
        span = self.calendar.period.max() if end is None and self.calendar is not None else end
        if self.unresolved is None or span is None:
            return self.relative_error
        # Parts that swing together are down together, so a system may feel more than each part's share.
        return self.relative_error + 4 * jnp.diff(_SHARES) @ self.unresolved(lax.stop_gradient(span) * _SHARES[:-1])

    def part_costs(self, end: Scalar | None, discount: Array | float) -> Array:
        """Returns what visits cost, in the terms of `accrued`, as (rows, 2, PART_COSTS)."""
        if self.prices is None:
            return jnp.zeros((len(self.rows), 2, len(PART_COSTS)))
        return self.accrued(end, discount)[..., -1:] * self.prices[:, None]

    def costs_by_part(self, end: Scalar | None, discount: Array | float) -> Array:
        """Returns `part_costs` for each part of a module, as (rows, parts, 2, PART_COSTS)."""
        return self.part_costs(end, discount)[:, None]


class Integrated(Trajectory):
    """A trajectory that is known by its integrals."""

    @abc.abstractmethod
    def until(self, times: Array, coarse: Array, rows: np.ndarray) -> Array:
        """Returns the fields' integrals from 0, as (rows, times, fields). `times` is (rows, times)."""

    def between(self, starts: Array, ends: Array, coarse: Array) -> Occupancy:
        bounds = [jnp.broadcast_to(times, (len(self.rows), len(coarse))) for times in (starts, ends)]
        before, after = jnp.split(self.until(jnp.concatenate(bounds, 1), jnp.tile(coarse, 2), self.rows), 2, 1)
        return self.read(((after - before) / (bounds[1] - bounds[0])[..., None]).swapaxes(1, 2))

    def at(self, times: Array, coarse: Array, rows: np.ndarray | None = None) -> Occupancy:
        rows = self.rows if rows is None else rows
        times = jnp.broadcast_to(times * (1 + INSTANT_SHARE), (len(rows), len(coarse)))
        fields = jax.jvp(lambda times: self.until(times, coarse, rows), (times,), (jnp.ones_like(times),))[1]
        return self.read(fields.swapaxes(1, 2))


@dataclass(kw_only=True)
class Flat(Integrated):
    """A trajectory that is the same at all times."""

    def until(self, times: Array, coarse: Array, rows: np.ndarray) -> Array:
        return times[..., None] * self.start[rows, None]

    def between(self, starts: Array, ends: Array, coarse: Array) -> Occupancy:
        return self.read(jnp.repeat(self.start[..., None], len(coarse), -1))

    def accrued(self, end: Scalar | None, discount: Array | float) -> Array:
        return jnp.stack([self.start] * 2, 1) * self.hours(end, discount)

    @staticmethod
    def hours(end: Scalar | None, discount: Array | float) -> Array | float:
        return 1.0 if end is None else end * relative_expm1(-discount * end)


@dataclass(kw_only=True)
class Table(Integrated):
    """A trajectory of masses in cells. Its stretches are the `opening` up to the first visit, and each period.

    Without an opening there is one stretch, which repeats for ever.
    """

    mesh: Mesh
    masses: Float[Array, "rows 2 stretches cells fields"]
    opening: Array | None
    visit_costs: Float[Array, "rows 2 periods kinds"] | None = None  # Of the visit at the start of each period.

    def __post_init__(self) -> None:
        cubics = self.mesh.cubics(self.masses)
        gains = cubics.sum(-2).reshape(*cubics.shape[:2], -1, cubics.shape[-1])
        totals = jnp.cumsum(gains, 2)
        self._total = totals[:, :, -1]
        before = jnp.pad(totals[:, :, :-1], ((0, 0), (0, 0), (1, 0), (0, 0))).reshape(self.masses.shape)
        self._cubics = jnp.concatenate([before[..., None, :], cubics], -2)

    def until(self, times: Array, coarse: Array, rows: np.ndarray) -> Array:
        turn = jnp.zeros(times.shape)
        rounding = slack(times)
        breaks = tuple[Array, ...]()
        if self.calendar is not None:
            first, length, pause, breaks = jax.tree.map(lambda dates: dates[rows, None], self.calendar)
            rounding += slack(length) * (self.opening is None)
            turn = jnp.floor(lax.stop_gradient((times + rounding - first) / length))
            phase = times - first - turn * length
        if self.opening is not None:
            opening = self.opening[rows, None]
            if self.calendar is None:
                phase = times
                length = opening
                pause = opening * NO_PAUSE
            else:
                early = turn < 0
                turn = jnp.clip(turn + 1, 0, self.masses.shape[2] - 1)
                phase, length = jnp.where(early, times, phase), jnp.where(early, opening, length)
                pause = jnp.where(early, opening * NO_PAUSE, pause)
                breaks = jax.tree.map(functools.partial(jnp.where, early), self.mesh.opening_breaks(pause), breaks)
        cell, z = self.mesh.locate(phase, pause, length, breaks, rounding)
        stretch = 0 if self.opening is None else turn.astype(int)
        before, a, b, c = jnp.moveaxis(self._cubics[rows[:, None], coarse, stretch, cell], -2, 0)
        integral = before + z[..., None] * (a + z[..., None] * (b + z[..., None] * c))
        return integral + turn[..., None] * self._total[rows[:, None], coarse] if self.opening is None else integral

    def _dates(self) -> Array:
        assert self.calendar is not None
        return self.calendar.first[:, None] + self.calendar.period[:, None] * np.arange(self.masses.shape[2] - 1)

    def accrued(self, end: Scalar | None, discount: Array | float) -> Array:
        if self.opening is None or end is None:
            assert self.calendar is not None
            return self._total / self.calendar.period[:, None, None]
        edges = self.mesh.edges(self.opening * NO_PAUSE, self.opening)[:, None]
        starts = edges[..., :-1]
        widths = jnp.diff(edges)
        if self.calendar is not None:
            edges = self.calendar.edges(self.mesh)[:, None]
            dates = self._dates()[..., None]
            starts = jnp.concatenate([starts, dates + edges[..., :-1]], 1)
            widths = jnp.concatenate([widths, jnp.diff(edges) + 0 * dates], 1)
        reached = jnp.clip((end - starts) / widths, 0.0, 1.0)[..., None]
        z = reached * _NODES
        discount_factor = reached * _WEIGHTS * jnp.exp(-discount * (starts[..., None] + widths[..., None] * z))
        weights = jnp.stack(
            [discount_factor.sum(-1), (2 * z * discount_factor).sum(-1), (3 * z * z * discount_factor).sum(-1)], -1
        )
        return (weights[:, None, ..., None] * self._cubics[..., 1:, :]).sum((2, 3, 4))

    def part_costs(self, end: Scalar | None, discount: Array | float) -> Array:
        running = super().part_costs(end, discount)
        if self.visit_costs is None or self.calendar is None:
            return running
        if end is None:
            return running + self.visit_costs[:, :, 0] / self.calendar.period[:, None, None]
        return running + (discount_factor(self._dates(), end, discount)[:, None, :, None] * self.visit_costs).sum(2)


def discount_factor(dates: Array, end: Scalar, discount: Array | float) -> Array:
    """Returns the present value of 1 paid at each date, and 0 for dates from the end on."""
    return jnp.where(dates < end * (1 - INSTANT_SHARE), jnp.exp(-discount * dates), 0.0)


def extrapolated(fine: Array, coarse: Array) -> Array:
    """Returns Richardson's extrapolation, for errors that fall with the square of the cells' width."""
    return fine + (fine - coarse) / 3


def states_at_turns(turn: Array, start: Array, count: int | None) -> Array:
    """Returns the distributions of chains after 0 to `count` - 1 turns, as (chains, turns, states).

    `turn` has each chain's transition matrix. With a `count` of None, there is one distribution: that of the long run.
    """
    if count is None:
        return jax.vmap(elimination.long_run)(turn * (1 - np.eye(turn.shape[-1])), start)[:, None]
    return lax.scan(lambda now, _: ((now[:, None] @ turn)[:, 0], now), start, length=count)[1].swapaxes(0, 1)


class Scheduled(Solver):
    """A solver that finds its modules' whole trajectory at once."""

    # For each row whose long run is periodic, a mark that is the same for rows that always have the same period.
    clocks: Sequence[Hashable] = ()
    # Whether other modules may be in step with its own, so that their means do not make the system's.
    in_step = False

    @abc.abstractmethod
    def cycle(self, setting: Setting) -> Trajectory:
        """Returns the trajectory of the long run, which repeats for ever."""

    @abc.abstractmethod
    def trajectory(self, setting: Setting, end: Scalar) -> Trajectory:
        """Returns the trajectory from a new start up to `end`."""

    def long_run(self, setting: Setting) -> Occupancy:
        """Returns the mean occupancy over a period."""
        if self.no_long_run or self.in_step:
            raise Unavailable(self.no_long_run or "parts that follow a calendar or the weather are in step")
        cycle = self.cycle(setting)
        means = cycle.accrued(None, 0.0)
        return _unless_failed(cycle, cycle.read(extrapolated(means[:, 0], means[:, 1])[..., None]))

    def at(self, setting: Setting, times: Array) -> Occupancy:
        if self.no_mission:
            raise Unavailable(self.no_mission)
        trajectory = self.trajectory(setting, jnp.maximum(times.max(), 1e-6))
        both = trajectory.at(jnp.tile(times, 2), jnp.repeat(jnp.arange(2), len(times)))
        return _unless_failed(trajectory, jax.tree.map(lambda rows: extrapolated(*jnp.split(rows, 2, -1)), both))


def merged_status(*statuses: Status) -> Status:
    """Returns the status in which a reason applies if it does in any of `statuses`."""
    merged: Status = {}
    for status in statuses:
        merged |= {reason: applies | merged.get(reason, False) for reason, applies in status.items()}
    return merged


def has_failed(status: Status) -> Flag:
    return jnp.array([False, *status.values()]).any()


def _unless_failed(trajectory: Trajectory, occupancy: Occupancy) -> Occupancy:
    factor = jnp.where(has_failed(trajectory.status), jnp.nan, 1.0)
    return jax.tree.map(lambda rows: rows * factor, occupancy)


def as_fields(occupancy: Occupancy) -> tuple[Array, Callable[[Array], Occupancy]]:
    """Returns an occupancy as fields, and the function that turns such fields back into an occupancy."""
    outcomes = occupancy.probability.shape[1]
    return jnp.concatenate(occupancy, 1), lambda fields: Occupancy(*jnp.split(fields, [outcomes, 2 * outcomes], 1))
