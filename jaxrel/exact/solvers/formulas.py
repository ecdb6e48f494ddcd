"""The solver for parts whose probability is a formula, and the dates at which periodic tests make it jump."""

import functools
from collections.abc import Iterator, Sequence
from types import ModuleType
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.exact.solvers.base import Occupancy, Setting, Solver, two_states
from jaxrel.model.formula_values import JUMPING, values
from jaxrel.model.rules.features import INERT_ALONE, Feature
from jaxrel.model.system import CLOCK, Part, System, Term, reads_clock
from jaxrel.numerics.arrays import Times, Values
from jaxrel.numerics.quadrature import Panels

MAX_DATES = 4096
# Tests that fall together are set this share of the time apart, so that each jump moves with its own interval.
_APART = 4e-13
# Shares of an interval after a test, at which panels are cut while the repairs that it started die away.
_SETTLING = (1 / 256, 1 / 32, 1 / 4)


class Formulas(Solver):
    supports = Feature.FORMULA | INERT_ALONE
    description = "a formula"

    def __init__(self, parts: Sequence[Part]) -> None:
        self._terms = [part.formula for part in parts if part.formula]

    def long_run(self, setting: Setting) -> Occupancy:
        """Returns the probabilities at any one time, since a model with a formula of time has no steady measures."""
        return self.at(setting, jnp.zeros(1))

    def at(self, setting: Setting, times: Times) -> Occupancy:
        clock_rates = _clock_rates(self._terms)
        by_term = (
            times * np.array([clock_rates.get(term, 1.0) for term in self._terms] if clock_rates else [1])[:, None]
        )
        down = values(self._terms, jnp.asarray(setting.numbers), by_term, jnp)
        down = down * jnp.where((down < 0) | (down > 1), jnp.nan, 1.0)
        return two_states(1 - down, down, jnp.zeros_like(down))


def _jumps(term: Term) -> Iterator[Term]:
    """Yields the periodic tests in a formula."""
    if reads_clock(term):
        yield from [term] if term.name in JUMPING else ()
        for _, item in term.arguments:
            yield from _jumps(item)


def _clock_rates(terms: Sequence[Term | None]) -> dict[Term, float]:
    """Returns how fast the clock runs for each formula that jumps. Each is slowed a little, to set it apart."""
    jumping = sorted({term for term in terms if term and any(_jumps(term))}, key=repr)
    return {term: 1 - _APART * (1 + index % 512) for index, term in enumerate(jumping)}


class _Schedules(NamedTuple):
    """Sequences of dates: each has a first date, and then one at every interval."""

    offsets: list[Term]
    intervals: list[Term]
    delays: np.ndarray  # In intervals.
    clock_rates: np.ndarray

    def dates(self, numbers: Values, xp: ModuleType) -> tuple[Array, Array]:
        """Returns the first dates and the intervals."""
        offset, every = (values(terms, numbers, xp.zeros((1, 1)), xp)[:, 0] for terms in self[:2])
        return (offset + self.delays * every) / self.clock_rates, every / self.clock_rates


@functools.lru_cache(maxsize=16)
def _schedules(system: System) -> _Schedules | str | None:
    """Returns the tests' dates, None if no formula jumps, or the reason why the jumps cannot be found."""
    rows = []
    for term, clock_rate in _clock_rates([part.formula for part in system.parts]).items():
        test, *others = _jumps(term)
        given = dict(test.arguments)
        if others or given.pop("time", None) != CLOCK or any(map(reads_clock, given.values())):
            name = next(part.name for part in system.parts if part.formula == term)
            return f"the probability of '{name}' jumps at times other than those of one periodic test"
        delays = (0.0, *_SETTLING) if "repair_rate" in given else (0.0,)
        rows += [(given.get("offset", given["every"]), given["every"], delay, clock_rate) for delay in delays]
    if not rows:
        return None
    offsets, intervals, *shares = zip(*rows, strict=True)
    return _Schedules(list(offsets), list(intervals), *map(np.array, shares))


def has_jumps(system: System) -> bool:
    return system.is_timed and _schedules(system) is not None


def _count(schedules: _Schedules, system: System, numbers: np.ndarray) -> float:
    first, every = schedules.dates(numbers, np)
    return np.maximum(np.ceil((numbers[system.mission] - first) / every), 0).sum()


def no_mean(system: System, numbers: np.ndarray) -> str | None:
    """Returns why there is no mean over the mission, or None if there is one."""
    if not isinstance(schedules := _schedules(system), _Schedules):
        return schedules
    if _count(schedules, system, numbers) > MAX_DATES:
        return f"the periodic tests cut the mission into more pieces than the limit of {MAX_DATES:,}"
    return None


def capacity_for_tests(system: System, numbers: np.ndarray) -> int:
    """Returns room for the tests' dates, with some to spare since the numbers may change under a transformation."""
    if not system.is_timed or not isinstance(schedules := _schedules(system), _Schedules):
        return 0
    count = np.nan_to_num(_count(schedules, system, numbers), nan=512)
    return int(min(2 ** np.ceil(np.log2(2 * count + 64)), MAX_DATES))


def cut_at_tests(panels: Panels, system: System, numbers: Array, capacity: int) -> Panels:
    """Returns the panels with an edge at every test. The edges are NaN if there are more tests than `capacity`."""
    if not system.is_timed or not isinstance(schedules := _schedules(system), _Schedules):
        return panels
    first, every = schedules.dates(jnp.asarray(numbers), jnp)
    dates = jnp.sort((first[:, None] + every[:, None] * np.arange(capacity + 1)).ravel())
    end = panels.edges[-1]
    edges = jnp.sort(jnp.concatenate([panels.edges, jnp.where(dates[:capacity] < end, dates[:capacity], end)]))
    return Panels(edges * jnp.where(dates[capacity] < end, jnp.nan, 1.0))
